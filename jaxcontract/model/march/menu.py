"""The menu's even types, filled in between the nodes as the march passes them."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.model.march.course import Course
from jaxcontract.model.march.node import ORDER, Node
from jaxcontract.numerics import taylor
from jaxcontract.numerics.hermite import Cell, Sum, weights_at
from jaxcontract.numerics.pytree import Flag
from jaxcontract.numerics.taylor import Series

LEAST_CELLS = 28
"""A menu's march has at least this many, which bounds the types in one."""

Tables = tuple[Array, ...]
"""The margin and the fee of a `NodeItem`, with a `Grid`'s lines and a column for each row."""


class NodeItem(NamedTuple):
    """What a margin adds to the item of a node's type, in powers of depth."""

    margin: Series
    fee: Series
    """Its value to the device, plus the rent from this type up to the highest."""
    rent: Sum
    """That rent, with the next cell opened."""
    errors: tuple[Array, ...]
    """The largest between any two nodes so far, of the margin and of the fee."""

    @classmethod
    def blank(cls, zero: Array) -> Self:
        return cls([zero] * (ORDER + 1), [zero] * ORDER, Sum(zero, zero, zero), (zero, zero))

    def following(
        self, course: Course, node: Node, before: Array, after: Array, is_on_grid: Flag
    ) -> "NodeItem":
        """At the next node, given the steps to it and from it."""
        slope = [course.cell * each for each in node.rent_slope]
        rent = self.rent.arriving(slope, before)
        rents = taylor.antiderivative(rent.value, slope[:-1])
        fee = [
            course.rents.b * served - course.price_per_margin * margin + paid
            for served, margin, paid in zip(node.served, node.margin[:-1], rents, strict=True)
        ]
        item = NodeItem(node.margin, fee, rent.leaving(slope, after), self.errors)
        errors = (
            jnp.where(is_on_grid & (before == 1), each.error(), 0) for each in self.cells_to(item)
        )
        return item._replace(errors=tuple(map(jnp.maximum, self.errors, errors)))

    def cells_to(self, following: "NodeItem") -> tuple[Cell, Cell]:
        return Cell(self.margin, following.margin), Cell(self.fee, following.fee)


class Grid(NamedTuple):
    """Where a menu's types lie among the cells. It is the same for every row.

    There is a line for each type from the highest down, and spare lines for one cell more.
    """

    types: int
    cells: Array
    weights: tuple[Array, ...]
    """Of each line within its cell, for the series of `NodeItem.margin` and of `NodeItem.fee`."""

    @classmethod
    def of(cls, types: int, cells: Array) -> Self:
        gaps, count = types - 1, cells.astype(jnp.int32)
        lines = jnp.arange(types + gaps // LEAST_CELLS + 1, dtype=jnp.int32)
        depths = lines * count  # times `gaps`
        places = (depths - gaps * jnp.minimum(depths // gaps, count - 1)).astype(cells.dtype) / gaps
        return cls(types, count, tuple(weights_at(places, order) for order in (ORDER, ORDER - 1)))

    def blank(self, zero: Array) -> Tables:
        return tuple(jnp.zeros((len(each), len(zero)), zero.dtype) for each in self.weights)

    def extended(self, tables: Tables, node: Array, cells: tuple[Cell, ...]) -> Tables:
        """With the cell above a node.

        Lines past the cell are written again at the next node. Rows that have left the grid write
        only over types below their cutoff.
        """
        first = -(-jnp.maximum(node - 1, 0) * (self.types - 1) // self.cells)

        def extend(table: Array, weights: Array, cell: Cell) -> Array:
            values = cell.at(lax.dynamic_slice_in_dim(weights, first, len(weights) - self.types))
            return lax.dynamic_update_slice_in_dim(table, values, first, 0)

        return tuple(map(extend, tables, self.weights, cells))


def by_type(table: Array, types: int) -> Array:
    """With a row for each market, and the lowest type first."""
    return table[types - 1 :: -1].T
