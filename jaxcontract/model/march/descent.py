"""The march itself: from node to node, adding up the expectations and filling in the menu."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.model.march.course import Course
from jaxcontract.model.march.ending import Ending
from jaxcontract.model.march.menu import Grid, NodeItem, Tables
from jaxcontract.model.march.node import Leg, Node, NodeRoot, Place
from jaxcontract.numerics.control import anywhere
from jaxcontract.numerics.fusion import together
from jaxcontract.numerics.hermite import Sum

_SPARE_STEPS = 5
"""For closing in on a cutoff that lies in the last cell."""


class Trail(NamedTuple):
    """What a march has gathered up to a node."""

    step: Array
    """From there to the next."""
    ending: Ending
    integrals: tuple[Sum, ...]
    """Of `Node.integrands`."""
    margin_error: Array
    """The largest at any node, like the next."""
    cdf_error: Array
    item: NodeItem | None


class Descent(NamedTuple):
    nodes: Array
    leg: Leg
    trail: Trail
    tables: Tables
    """Filled down to the latest node, if there is a menu."""


def descend(course: Course, kind: type[Ending], types: int | None) -> Descent:
    """March every row to its end."""

    def goes_on(state: Descent) -> Array:
        is_moving = (state.nodes == 0) | anywhere(state.leg.step != 0)
        return is_moving & (state.nodes <= course.cells + _SPARE_STEPS)

    (ending, depth), zero = kind.ahead(course), jnp.zeros_like(course.cell)
    grid = Grid.of(types, course.cells) if types else None
    item, tables = (NodeItem.blank(zero), grid.blank(zero)) if grid else (None, ())
    # The margin's error counts towards that of money too, so only its own needs a `tilt`.
    sums = Sum(zero, zero, zero, tilt=zero), Sum(zero, zero, zero), Sum(zero, zero, zero)
    trail = Trail(depth, ending, sums, zero, zero, item)
    first = Descent(jnp.int32(0), Leg.to_top(course, depth), trail, tables)
    return lax.while_loop(goes_on, lambda state: _next_node(course, grid, state), first)


def _next_node(course: Course, grid: Grid | None, state: Descent) -> Descent:
    """Finish a leg and begin the next, in a few loops over the rows with divisions between them."""
    place = together(Place.after(course, state.leg))
    # Passing the old trail through `together` copies it in this one loop. The new trail can then be
    # written straight into the state, where XLA would otherwise copy each array in a task apart.
    root, last = together((NodeRoot.near(course, place), state.trail))
    node = Node.at(course, place, root, is_shared=grid is not None)
    ending, step, guess = last.ending.plan(course, place, root, node)
    pairs = zip(last.integrals, node.integrands(), strict=True)
    trail = Trail(
        step,
        ending,
        integrals=tuple(integral.passing(series, last.step, step) for integral, series in pairs),
        margin_error=jnp.maximum(last.margin_error, root.density.dz_du * root.u_error),
        cdf_error=jnp.maximum(last.cdf_error, root.surplus_error),
        item=last.item
        and last.item.following(course, node, last.step, step, last.ending.is_on_grid()),
    )
    leg, trail = together((place.leg(course, step, guess), trail))

    tables = state.tables
    if grid and last.item and trail.item:
        tables = grid.extended(tables, state.nodes, last.item.cells_to(trail.item))
    return Descent(state.nodes + 1, leg, trail, tables)
