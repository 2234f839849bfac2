"""The march itself: from node to node, adding up the expectations and filling in the menu."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcontract.model.march.course import Course
from jaxcontract.model.march.ending import Ending
from jaxcontract.model.march.menu import Menu
from jaxcontract.model.march.node import Leg, Node, Place, Root
from jaxcontract.numerics.control import anywhere
from jaxcontract.numerics.fusion import together
from jaxcontract.numerics.hermite import Sum

_SPARE_STEPS = 5
"""For closing in on a cutoff that lies in the last cell."""


class Trail(NamedTuple):
    """A march so far."""

    leg: Leg
    ending: Ending
    integrals: tuple[Sum, ...]
    """Of `Node.integrands`."""
    margin_error: Array
    """The largest at any node, like the next."""
    cdf_error: Array


def descend(course: Course, kind: type[Ending], menu: Menu | None) -> tuple[Trail, Menu | None]:
    """March every row to its end."""

    def goes_on(state: tuple[Array, Trail, Menu | None]) -> Array:
        index, trail, _ = state
        is_moving = (index == 0) | anywhere(trail.leg.step != 0)
        return is_moving & (index <= course.cells + _SPARE_STEPS)

    def step(state: tuple[Array, Trail, Menu | None]) -> tuple[Array, Trail, Menu | None]:
        index, last, menu = state
        node, trail = _next_node(course, last)
        if menu is None:
            return index + 1, together(trail), None
        trail, item = together((trail, menu.item_at(course, node)))
        steps = last.leg.step, trail.leg.step
        return index + 1, trail, menu.extended(course, index, item, steps, last.ending.is_on_grid())

    (ending, depth), zero = kind.ahead(course), jnp.zeros_like(course.cell)
    first = Trail(Leg.to_top(course, depth), ending, (Sum(zero, zero, zero),) * 3, zero, zero)
    return lax.while_loop(goes_on, step, (jnp.int32(0), first, menu))[1:]


def _next_node(course: Course, trail: Trail) -> tuple[Node, Trail]:
    """Finish a leg, and begin the next. Divisions lie between the stages, and would split them."""
    place = together(Place.after(course, trail.leg))
    root = together(Root.near(course, place))
    node = Node.at(course, place, root)
    ending, step, guess = trail.ending.plan(course, place, root, node)
    return node, Trail(
        leg=place.leg(course, step, guess),
        ending=ending,
        integrals=tuple(
            integral.arriving(series, trail.leg.step).leaving(series, step)
            for integral, series in zip(trail.integrals, node.integrands(), strict=True)
        ),
        margin_error=jnp.maximum(trail.margin_error, root.density.stretch * root.u_error),
        cdf_error=jnp.maximum(trail.cdf_error, root.surplus_error),
    )
