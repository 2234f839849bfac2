"""Where a march ends: at the lowest type, or at a cutoff on the way."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcontract.model.march.course import Course
from jaxcontract.model.march.node import Node, NodeRoot, Place
from jaxcontract.numerics.elementary import eps, polynomial
from jaxcontract.numerics.taylor import Series


class AtLowestType(NamedTuple):
    """For margins that only fade. All rows keep in step, which spares a third of the work."""

    @classmethod
    def ahead(cls, course: Course) -> tuple[Self, Array]:
        """This before the first step, and a depth of 0."""
        return cls(), jnp.zeros_like(course.cells)

    def plan(
        self, course: Course, place: Place, root: NodeRoot, node: Node
    ) -> tuple[Self, Array, Array]:
        """This at a node, the step from there, and a guess of the next root."""
        step = (place.depth < course.cells).astype(root.u.dtype)
        return self, step, polynomial(node.u, step)

    def is_on_grid(self) -> bool:
        return True

    def found(self, course: Course) -> tuple[Array, Array]:
        """Whether margins ended early, and how far in depth from the last node that may be."""
        return jnp.zeros_like(course.rents.fades), jnp.where(course.rents.fades, 0, jnp.nan)


class AtCutoff(NamedTuple):
    """A row that has passed its cutoff leaves the grid, and closes in on it by Halley's steps."""

    has_passed: Array
    depth_error: Array
    most_tail: Array
    """The largest `Place.tail` so far. Its error stays when the march turns back."""

    @classmethod
    def ahead(cls, course: Course) -> tuple[Self, Array]:
        zero = jnp.zeros_like(course.cell)
        return cls(zero > 0, zero, zero), zero

    def plan(
        self, course: Course, place: Place, root: NodeRoot, node: Node
    ) -> tuple[Self, Array, Array]:
        most_tail = jnp.maximum(self.most_tail, place.tail)
        detour = 2 * course.weight_per_depth * (most_tail - place.tail) / place.shape
        (room, slope, bend), room_error = _room(course, root, node, detour)
        has_passed, square = self.has_passed | (room <= 0), slope * slope
        inverse = slope / jnp.clip(square - room * bend, square / 2, 2 * square)
        halley = jnp.clip(-room * inverse, jnp.maximum(-1, -place.depth), 1)
        is_far = jnp.abs(halley) * course.cell > course.problem.spectrum_tolerance / 100
        goes_down = (place.depth < course.cells) & ~jnp.isnan(room)
        step = jnp.where(has_passed, jnp.where(is_far, halley, 0), goes_down)
        # A row that has arrived keeps its guess, so that waiting for others changes nothing.
        guess = jnp.where(step == 0, place.guess, polynomial(node.u, step))
        depth_error = jnp.abs(halley) + room_error * jnp.abs(inverse)
        return type(self)(has_passed, depth_error, most_tail), step, guess

    def is_on_grid(self) -> Array:
        return ~self.has_passed

    def found(self, course: Course) -> tuple[Array, Array]:
        return self.has_passed, jnp.where(self.has_passed, self.depth_error, 0)


Ending = AtLowestType | AtCutoff


def _room(course: Course, root: NodeRoot, node: Node, detour: Array) -> tuple[Series, Array]:
    """What falls to 0 at the cutoff, to second order, and its error.

    Where K jumps, that is the gain of the margin over none: L − γ·z − A·(entry/b + G). The margin
    maximises it, so it changes only through A. Elsewhere it is the height of u over its floor.
    `detour` is how much of A was added and taken off again on the way.
    """
    problem, weight = course.problem, node.weight
    rent, rent_rise = (each * course.per_b for each in node.rent_slope[:2])
    gain = [
        node.served[0] - course.shortage * node.margin[0] - weight[0] * rent,
        -weight[1] * rent,
        -weight[2] * rent - weight[1] * rent_rise / 2,
    ]
    cdf_error = root.surplus_error + 4 * eps(rent) * course.level
    gain_error = (jnp.abs(weight[0]) + course.served_per_cdf) * cdf_error
    gain_error += (root.weight_error + detour * course.noise.weight) * rent
    gain_error += jnp.abs(weight[0]) * course.noise.entry
    height_error = root.u_error * (1 + jnp.where(detour > 0, detour / jnp.abs(weight[0]), 0))
    height = [node.u[0] - problem.law.floor(problem.top.u), *node.u[1:3]]
    return jax.tree.map(
        lambda jump, corner: jnp.where(course.rents.jumps, jump, corner),
        (gain, gain_error),
        (height, height_error),
    )
