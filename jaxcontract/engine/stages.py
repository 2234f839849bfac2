"""The stages of solving, and the packed form in which rows travel between them.

A stage is a JAX function `stage(*static_args, record, *shared)`. Its *record* is a pytree whose
arrays have a first axis of rows, and the `shared` arguments are the same for all rows. It returns a
`Found`. A built-in family goes through three stages:

    markets as given  --prepare-->  valid markets  --pose-->  problems  --solve-->  answers

On a CPU each has its own kernel, so that each is compiled once: every policy shares the first two,
and families that are solved as members of another share the last two. On a GPU `all_stages` joins
them in one kernel, so that nothing is copied between them.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from jaxcontract.engine.markets import with_default_bounds
from jaxcontract.lists.evaluate import evaluate_rows
from jaxcontract.lists.own.answers import Lookups, OwnRule, solve_rows
from jaxcontract.model.market import Market, is_valid_status
from jaxcontract.model.policies.rule import Effort, Problem, Rule
from jaxcontract.model.solve import apply_rule, blank_unless_ok
from jaxcontract.model.terms import Status
from jaxcontract.numerics.control import together
from jaxcontract.numerics.pytree import PyTree, Structure, columns, pytree, static


class Packing(NamedTuple):
    """How the arrays of a record lie in the lines of a `Packed`."""

    structure: Structure
    """The record's pytree structure."""
    widths: tuple[int, ...]
    """How many lines each of the record's arrays takes, in the order of its leaves."""


@pytree
class Packed:
    """A record of many arrays as one matrix, which is far cheaper to pass to a kernel.

    A *line* of the matrix holds one number, such as the price w, for every row of the record.
    """

    lines: Any
    """An array of shape (lines, rows), or a list of lines that are yet to be copied into one."""
    packing: Packing = static()
    """How to turn the lines back into the record."""

    @classmethod
    def of(cls, record: PyTree, dtype: DTypeLike) -> Self:
        """Pack, inside a stage, a record whose arrays each have one number for each row."""
        leaves, structure = jax.tree.flatten(record)
        lines = jnp.stack([leaf.ravel().astype(dtype) for leaf in leaves])
        return cls(lines=lines, packing=Packing(structure, (1,) * len(leaves)))

    @classmethod
    def of_rows(cls, rows: Sequence[PyTree]) -> Self:
        """Pack one pytree for each row. The leaves are numbers or NumPy arrays with one axis."""
        leaves, structure = jax.tree.flatten(rows[0])
        lines = np.column_stack([np.hstack(jax.tree.leaves(row)) for row in rows])
        return cls(lines=lines, packing=Packing(structure, tuple(map(np.size, leaves))))

    @classmethod
    def of_arrays(cls, record: PyTree) -> Self:
        """Pack NumPy arrays of shape (rows,) or (rows, width) as a list of views, with no copy."""
        leaves, structure = jax.tree.flatten(record)
        lines = [np.atleast_2d(leaf.T) for leaf in leaves]
        return cls(lines=list(chain(*lines)), packing=Packing(structure, tuple(map(len, lines))))

    def unpacked(self) -> PyTree:
        """Return the record that was packed, from `lines` that are one array.

        An array of width 1 gets the shape (rows,), and any other the shape (rows, width).
        """
        structure, widths = self.packing
        return structure.unflatten(
            self.lines[end - 1] if width == 1 else self.lines[end - width : end].T
            for end, width in zip(np.cumsum(widths), widths, strict=True)
        )


class Found(NamedTuple):
    """What a stage returns for its rows."""

    columns: dict[str, Any]
    """The results by name, each with the rows along its first axis."""
    record: Packed | None = None
    """The input of the next stage, if there is one."""


class Stage(NamedTuple):
    """A stage's function, with the arguments for which it is compiled."""

    function: Callable[..., Found]
    """The function, which is called as `function(*static_args, record, *shared)`."""
    dtype: str
    """The precision in which the function gets its record."""
    static_args: tuple[object, ...]
    """The function's first arguments. Other values of them need another kernel."""


def prepare(scheduled_family: str, given: Market) -> Found:
    """Judge which markets are valid, and bring them into the form that the solvers take.

    The columns are `status` and the bounds of scheduled demand, with defaults filled in. The record
    is the prepared markets, among which an invalid one has been given harmless values.
    """
    bounded = with_default_bounds(given, scheduled_family)
    market, status = bounded.prepared()
    market = replace(market, scheduled=market.scheduled.canonical())
    bounds = {"scheduled_low": bounded.scheduled.low, "scheduled_high": bounded.scheduled.high}
    return Found({"status": status, **bounds}, Packed.of(market, float))


def pose(dtype: str, prepared: Market) -> Found:
    """Round prepared markets to `dtype`, and work out the `Problem` of each as the next record.

    The one column, `is_representable`, is false where rounding has made a market invalid, as when
    float32 cannot tell w from s.
    """
    market = jax.tree.map(lambda leaf: leaf.astype(dtype), prepared)
    is_representable = jnp.ones(market.r.shape, bool)
    if market.r.dtype != prepared.r.dtype:
        market, status = market.prepared()
        is_representable = status == Status.OK
    problem = together(Problem.of(columns(market)))
    return Found({"is_representable": is_representable}, Packed.of(problem, dtype))


def solve(
    types: int | None,
    in_blocks: bool,
    problem: Problem,
    rule: Rule,
    attempts: Array,
    refines_fees: Array,
) -> Found:
    """Apply a rule to posed problems. The columns are `status`, `OUTPUTS` and any `MENU_FIELDS`.

    `types` is the length of each menu, or None for no menus. `attempts`, `refines_fees` and
    `in_blocks` are the fields of the solver's `Effort`.
    """
    problem = columns(problem)
    rule = jax.tree.map(lambda field: jnp.full(problem.total.shape, field), rule)
    answers = apply_rule(problem, rule, types, Effort(attempts, refines_fees, in_blocks))
    answers.pop("xi", None)  # it follows from the bounds
    return Found(answers)


def all_stages(
    scheduled_family: str, dtype: str, types: int | None, given: Market, *shared: Any
) -> Found:
    """Run `prepare`, `pose` and `solve` as one stage. `shared` is the rule and its effort.

    The columns are the answers and the bounds. A further one, `is_refused`, marks the rows that are
    invalid or beyond this precision, which no later pass can help.
    """
    status_and_bounds, markets = prepare(scheduled_family, given)
    assert markets is not None
    posed, problems = pose(dtype, markets.unpacked())
    assert problems is not None
    in_blocks = False  # a GPU works on all rows at once
    answers = solve(types, in_blocks, problems.unpacked(), *shared).columns

    status = status_and_bounds["status"]
    is_lost_to_rounding = (status == Status.OK) & ~posed["is_representable"]
    status = jnp.where(is_lost_to_rounding, np.int8(Status.INACCURATE), status)
    answers = blank_unless_ok(status, answers) | {"is_refused": status != Status.OK}
    return Found(status_and_bounds | answers)


def solve_own_demand(
    scheduled_family: str | None,
    types: int | None,
    at_once: bool,
    given: Market,
    rule: OwnRule,
    lookups: Lookups,
) -> Found:
    """Solve markets with demand of one's own, from their settings to their answers.

    The columns are the answers, the bounds, and `is_refused`, which marks the invalid rows.

    Args:
        scheduled_family: The built-in family of scheduled demand, or None if it is the user's own.
        types: The length of each menu, or None for no menus.
        at_once: Whether to solve all rows together, as suits a GPU, rather than in turn.
        given: The markets, with None in the place of each demand that is the user's own.
        rule: The policy, with the size of its search.
        lookups: The tables of the demands that are the user's own.
    """
    market = given if scheduled_family is None else with_default_bounds(given, scheduled_family)
    answers = solve_rows(market, lookups, rule, types, at_once=at_once)
    answers.pop("xi", None)
    # An invalid row records its bounds too.
    bounds = market.scheduled if lookups.scheduled is None else lookups.scheduled
    for name, bound in (("scheduled_low", bounds.low), ("scheduled_high", bounds.high)):
        answers[name] = jnp.broadcast_to(bound, given.r.shape)
    return Found(answers | {"is_refused": ~is_valid_status(answers["status"])})


def evaluate_lists(lists: tuple[Market, Array, Array], db_bears_risk: Array, tie: Array) -> Found:
    """Work out what a price list earns in each market. This stage serves `evaluate`.

    `lists` holds the markets as they were given, and the reservations and the fees of each one's
    list, both of shape (rows, items).
    """
    return Found(evaluate_rows(*lists, db_bears_risk, tie))
