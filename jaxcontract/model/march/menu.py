"""The menu of a march: the reservations and fees of evenly spaced types.

A menu's types need not be nodes. At each node the march forms the Taylor series of the margin and
of the fee, `MenuSeries`. Hermite's polynomial through the series of two neighbouring nodes then
gives the types in the cell between them, which `MenuGrid` writes into `MenuTables`.

The fee is P = V − U. A margin adds b·L − p·z to V, where p is the price of an unused unit. It adds
R(cutoff) − R(ξ) to U, where R(ξ) is the integral of entry + b·G from ξ up to the highest type.
R(cutoff) is known only when the march has ended. So the tables hold b·L − p·z + R(ξ), and
`whole_menu` adds the rest.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.model.march.node import ORDER, MarchConstants, NodeSeries
from jaxcontract.model.profits import Usage, device_value
from jaxcontract.numerics import taylor
from jaxcontract.numerics.hermite import HermiteIntegral, HermitePolynomial, basis_at
from jaxcontract.numerics.pytree import Flag
from jaxcontract.numerics.taylor import Series

LEAST_CELLS = 28
"""The fewest cells that a march with a menu may have. This bounds the number of types in a cell."""


class MenuSeries(NamedTuple):
    """What a margin adds to the item of a node's type, in powers of the step in depth."""

    margin: Series
    """The margin z."""
    fee: Series
    """b·L − p·z + R, the part of the fee that depends on the margin."""
    rent: HermiteIntegral
    """R, the rent that margins cause from this type up to the highest, with the next cell open."""
    margin_error: Array
    """The largest estimated error of an interpolated margin, in any cell so far."""
    fee_error: Array
    """The largest estimated error of an interpolated fee, in any cell so far."""

    @classmethod
    def blank(cls, zero: Array) -> Self:
        """Return the zeros that stand before the first node. `zero` has the shape (rows,)."""
        rent = HermiteIntegral(zero, zero, zero)
        return cls([zero] * (ORDER + 1), [zero] * ORDER, rent, zero, zero)

    def at_next_node(
        self,
        constants: MarchConstants,
        series: NodeSeries,
        step_before: Array,
        step_after: Array,
        is_on_grid: Flag,
    ) -> "MenuSeries":
        """Return the record for the next node, given its `series` and the steps to and from it.

        `is_on_grid` is false for rows that have left the even nodes to close in on their cutoff.
        """
        rent_slope = [constants.cell_width * term for term in series.rent_slope]
        rent = self.rent.close_cell(rent_slope, step_before)
        rent_series = taylor.antiderivative(rent.value, rent_slope[:-1])
        fee = [
            constants.rents.b * served - constants.unused_price * margin + rent_term
            for served, margin, rent_term in zip(
                series.served, series.margin[:-1], rent_series, strict=True
            )
        ]

        def error_in_cell(upper: Series, lower: Series) -> Array:
            is_whole_cell = is_on_grid & (step_before == 1)
            return jnp.where(is_whole_cell, HermitePolynomial(upper, lower).error(), 0)

        return MenuSeries(
            margin=series.margin,
            fee=fee,
            rent=rent.open_cell(rent_slope, step_after),
            margin_error=jnp.maximum(self.margin_error, error_in_cell(self.margin, series.margin)),
            fee_error=jnp.maximum(self.fee_error, error_in_cell(self.fee, fee)),
        )


class MenuTables(NamedTuple):
    """The values of `MenuSeries` at a menu's types, each of shape (lines, rows).

    There is a line for each type from the highest down, and then spare lines for one more cell.
    """

    margin: Array
    """The margin z."""
    fee: Array
    """b·L − p·z + R, the part of the fee that depends on the margin."""


class MenuGrid(NamedTuple):
    """Where the lines of `MenuTables` lie among the cells, which is the same for every row."""

    types: int
    """The number of types in the menu."""
    cells: Array
    """The number of cells, as an integer."""
    margin_basis: Array
    """Hermite's basis for the margin's series, at each line's position within its cell."""
    fee_basis: Array
    """Hermite's basis for the fee's series, at each line's position within its cell."""

    @classmethod
    def of(cls, types: int, cells: Array) -> Self:
        """Place this many evenly spaced types among `cells`, a float of the march's precision."""
        gaps = types - 1
        cell_count = cells.astype(jnp.int32)
        most_types_in_cell = gaps // LEAST_CELLS + 1
        # Line j lies at the depth j·cells/gaps. Integers find its cell without rounding.
        depth_times_gaps = jnp.arange(types + most_types_in_cell, dtype=jnp.int32) * cell_count
        cell = jnp.minimum(depth_times_gaps // gaps, cell_count - 1)
        position = (depth_times_gaps - gaps * cell).astype(cells.dtype) / gaps
        return cls(types, cell_count, basis_at(position, ORDER), basis_at(position, ORDER - 1))

    def blank_tables(self, zero: Array) -> MenuTables:
        """Return tables of zeros, for the rows and the precision of `zero`."""
        shape = len(self.margin_basis), len(zero)
        return MenuTables(jnp.zeros(shape, zero.dtype), jnp.zeros(shape, zero.dtype))

    def fill_cell(
        self, tables: MenuTables, node: Array, upper: MenuSeries, lower: MenuSeries
    ) -> MenuTables:
        """Write the types in the cell that ends at node number `node`, from the series at its ends.

        A fixed number of lines is written, as many as a cell can hold. Those beyond this cell are
        written again at the next node. Rows that have left the even nodes write nonsense, but only
        over types below their cutoff.
        """
        cell = jnp.maximum(node - 1, 0)
        first_line = -(-cell * (self.types - 1) // self.cells)  # rounded up

        def fill(table: Array, basis: Array, polynomial: HermitePolynomial) -> Array:
            cell_basis = lax.dynamic_slice_in_dim(basis, first_line, len(basis) - self.types)
            return lax.dynamic_update_slice_in_dim(table, polynomial.at(cell_basis), first_line, 0)

        return MenuTables(
            fill(tables.margin, self.margin_basis, HermitePolynomial(upper.margin, lower.margin)),
            fill(tables.fee, self.fee_basis, HermitePolynomial(upper.fee, lower.fee)),
        )


def whole_menu(
    constants: MarchConstants,
    db_bears_risk: Flag,
    xi: Array,
    cutoff: Array,
    tables: MenuTables,
    total_rent: Array,
) -> tuple[Array, Array]:
    """Return K and P for the rising types `xi`, all of shape (rows, types), from finished tables.

    `cutoff` is the lowest type with a margin, and `total_rent` is R there. Both are columns.
    """
    market, rents = constants.problem.market, constants.rents
    margin, margin_fee = (table[xi.shape[1] - 1 :: -1].T for table in tables)
    has_margin = (xi >= cutoff) & rents.is_open
    value_without_margin = device_value(market, db_bears_risk, Usage(xi, 0.0, xi))
    profit_without_margin = market.min_profit + rents.base * (xi - market.scheduled.low)
    fee_without_margin = value_without_margin - profit_without_margin
    reservation = xi + jnp.where(has_margin, jnp.maximum(margin, 0), 0)
    return reservation, fee_without_margin + jnp.where(has_margin, margin_fee - total_rent, 0)
