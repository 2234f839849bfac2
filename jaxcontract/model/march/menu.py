"""The menu's even types, filled in between the nodes as the march passes them."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.model.march.course import Course
from jaxcontract.model.march.node import ORDER, Node
from jaxcontract.model.profits import Usage, device_value
from jaxcontract.numerics import taylor
from jaxcontract.numerics.fusion import together
from jaxcontract.numerics.hermite import Cell, Sum
from jaxcontract.numerics.pytree import pytree, static
from jaxcontract.numerics.taylor import Series

LEAST_CELLS = 32
"""A menu's march has at least this many, which bounds the types in one."""


class Item(NamedTuple):
    """What a margin adds to a type's item, in powers of depth."""

    margin: Series
    value: Series
    """To V."""
    rent_slope: Series
    """To U′, for each cell."""


class Curve(NamedTuple):
    """A function of the type, down to the latest node."""

    table: Array
    """A line for each type from the highest down, and spare lines for one cell more."""
    series: Series
    error: Array
    """The largest between any two nodes."""


@pytree
class Menu:
    types: int = static()
    db_bears_risk: Array
    margin: Curve
    fee: Curve
    """A margin's value, plus the rent from this type up to the highest."""
    rent: Sum

    @classmethod
    def blank(cls, types: int, db_bears_risk: Array, like: Array) -> Self:
        zero, lines = jnp.zeros_like(like), types + (types - 1) // LEAST_CELLS + 1
        curve = Curve(jnp.zeros((lines, len(like)), like.dtype), [zero] * (ORDER + 1), zero)
        rent = Sum(zero, zero, zero)
        return cls(types=types, db_bears_risk=db_bears_risk, margin=curve, fee=curve, rent=rent)

    def item_at(self, course: Course, node: Node) -> Item:
        market = course.setting.market
        per_served = device_value(market, self.db_bears_risk, Usage(0.0, 1.0, 0.0))
        per_margin = device_value(market, self.db_bears_risk, Usage(0.0, 0.0, 1.0))
        pairs = zip(node.served, node.margin, strict=True)
        value = [per_served * served + per_margin * margin for served, margin in pairs]
        return Item(node.margin, value, [course.cell * each for each in node.rent_slope])

    def extended(
        self, course: Course, index: Array, item: Item, steps: tuple[Array, Array], is_on_grid: Any
    ) -> Self:
        """This menu down to node `index`, given the steps to that node and from it."""
        rent = self.rent.arriving(item.rent_slope, steps[0])
        rents = taylor.antiderivative(rent.value, item.rent_slope[:-1])
        fee = [value + rent for value, rent in zip(item.value, rents, strict=True)]
        cells = Cell.between(self.margin.series, item.margin), Cell.between(self.fee.series, fee)
        cells, fee, rent = together((cells, fee, rent.leaving(item.rent_slope, steps[1])))
        line, places = self._types_above(course, index)

        def extend(curve: Curve, series: Series, cell: Cell) -> Curve:
            table = lax.dynamic_update_slice_in_dim(curve.table, cell.at(places), line, 0)
            error = jnp.where(is_on_grid & (steps[0] == 1), cell.error(), 0)
            return Curve(table, series, jnp.maximum(curve.error, error))

        margin = extend(self.margin, item.margin, cells[0])
        return replace(self, margin=margin, fee=extend(self.fee, fee, cells[1]), rent=rent)

    def _types_above(self, course: Course, index: Array) -> tuple[Array, Array]:
        """The first line of the cell above a node, and where it and the next few lie in that cell.

        Those past the cell are written again at the next node. Rows that have left the grid write
        only over types below their cutoff.
        """
        cells, gaps = course.cells.astype(index.dtype), self.types - 1
        top = jnp.maximum(index - 1, 0) * gaps  # in units of a cell over `gaps`
        first = -(-top // cells)
        lines = first + jnp.arange(len(self.margin.table) - self.types, dtype=index.dtype)
        return first, (lines * cells - top).astype(course.cell.dtype) / gaps

    def by_type(self, curve: Curve) -> Array:
        """With a row for each market, and the lowest type first."""
        return curve.table[self.types - 1 :: -1].T
