"""`finite_menu` and `evaluate`."""

import math
import os
import sys
import warnings
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cache, partial
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcontract.api.plain import accepted, call, is_plain
from jaxcontract.api.solving import answers_for, best_lists, in_shape
from jaxcontract.engine import stages
from jaxcontract.engine.backend import choose_backend
from jaxcontract.engine.calls import Caller
from jaxcontract.engine.kernels import Work
from jaxcontract.lists.evaluate import evaluate_rows
from jaxcontract.lists.offer import in_whole_steps
from jaxcontract.lists.own import traced as own
from jaxcontract.lists.own.answers import Lookups
from jaxcontract.lists.record import PriceList
from jaxcontract.lists.results import Evaluation, FiniteMenu
from jaxcontract.model.market import Market, has_own_demand
from jaxcontract.model.solve import Answers
from jaxcontract.model.terms import (
    ASSIGNING_POLICIES,
    BY_ITEM,
    ITEM_COLUMNS,
    MENUS,
    MOST_ITEMS,
    PRICES,
    PROFITS,
    RISKS,
    Status,
)
from jaxcontract.numerics.control import map_blocks
from jaxcontract.numerics.pytree import PyTree, common_shape, common_type, is_concrete
from jaxcontract.settings.options import Options
from jaxcontract.system.errors import InputError, check_choice, check_count
from jaxcontract.system.text import quoted

_PAIRS_AT_ONCE = 2**18
"""Of items, in a traced `evaluate`."""


def finite_menu(
    market: Market,
    *,
    items: int,
    risk: str = "db",
    may_decline: bool = False,
    fee_step: float | None = None,
) -> FiniteMenu:
    """The price list of a few items that earns the database most, within 0.1%.

    Profits have the right first derivatives, unless fees are rounded. Those of the items leave out
    the search.

    Args:
        market: One market, or a batch of any shape.
        items: From 1 to 32.
        risk: Who pays for reserved spectrum that goes unused: `db` or `wsd`.
        may_decline: Let the list price the lowest types out. Otherwise it serves every type.
        fee_step: Make every fee a whole multiple of this, such as 0.01, and report the profits of
            that list. A warning says so if the rounding costs more than `items` steps.

    Returns:
        A `FiniteMenu` with profits of the market's shape, and items of that shape plus `(items,)`.

    Raises:
        InputError: `items` or `fee_step` is out of range, or `risk` is unknown.

    Example:
        >>> print(f"{jc.finite_menu(jc.Market(), items=3).db_profit:.2f}")
        33.05
    """
    items = check_count("items", items, 1, MOST_ITEMS, "For more, use the policy cutoff_contract.")
    check_choice("risk", risk, RISKS)
    market, may_decline, fee_step = accepted(market), bool(may_decline), check_step(fee_step)
    best = best_lists(market, items, risk, may_decline)
    bound = answers_for(market, risk, "cutoff_contract", None)
    numpy = numpy_for((market, best))
    best, bound = jax.tree.map(numpy.asarray, (best, bound))

    found = {name: best[column][..., :items] for name, column in ITEM_COLUMNS.items()}
    found |= {name: best[name] for name in PROFITS}
    if may_decline:  # where every type is owed more than it could bring, all decline an empty item
        serves_none, high = best["db_profit"] <= 0, found["highest_type"][..., -1:]
        for name, values in found.items():
            is_empty = serves_none[..., None] if name in BY_ITEM else serves_none
            found[name] = numpy.where(is_empty, high if name.endswith("_type") else 0, values)
    statuses = [bound["status"], best["status"]]
    if fee_step is not None:
        exact = PriceList(reservation=found["reservation"], fee=found["fee"], tie=0.0)
        rounded = evaluate_list(
            market, replace(exact, fee=in_whole_steps(exact.fee, fee_step)), risk
        )
        statuses.append(rounded["status"])
        loss = found["db_profit"] - numpy.asarray(rounded["db_profit"])
        found = {name: rounded[name] for name in found} | {"rounding_loss": loss}
        warn_of_rounding(loss, items, fee_step)

    dtype = common_type(market)
    for name in PRICES:
        found[name] = numpy.broadcast_to(numpy.asarray(getattr(market, name), dtype), market.shape)
    most = bound["db_profit"] + may_decline * found["min_profit"].clip(min=0)
    with np.errstate(all="ignore"):
        found |= {"upper_bound": most, "share_of_bound": found["db_profit"] / most}
    found["status"] = numpy.stack(statuses).max(axis=0)
    found = jax.device_put(found) if numpy is np else found
    return FiniteMenu(**found, risk=risk, may_decline=may_decline, fee_step=fee_step)


def evaluate(market: Market, menu: Any, *, risk: str | None = None) -> Evaluation:
    """What a price list earns each party in any markets, whichever it was made for.

    Each type takes the item that leaves it most, or of equals the largest. If that is less than
    `min_profit` it declines, and nobody earns anything. The prices are always the market's.

    Works under `jit`, `vmap` and `grad`, in the market and in the items. Where a whole range of
    types is tied, as in the lists of `finite_menu`, the least change can make a profit jump. The
    gradient then holds those types' choices fixed, and says nothing of the jump.

    Args:
        market: One market, or a batch of any shape.
        menu: What `finite_menu`, `fit_menu` or `solve` of a contract returned, anything else with
            `reservation` and `fee`, or a table of those as a DataFrame or a path. Its leading axes
            broadcast with the market's.
        risk: `db` or `wsd`. By default the list's own, or else `db`.

    Returns:
        An `Evaluation` with profits of the broadcast shape, and items with one more axis.

    Raises:
        InputError: An item is malformed, a table holds several lists, the shapes do not
            broadcast, or `menu` is of a policy that offers no choice.

    Example:
        >>> menu = jc.finite_menu(jc.Market(), items=3)
        >>> found = jc.evaluate(jc.Market().replace(scheduled_mean=20), menu)
        >>> print(f"{found.db_profit:.2f}")
        21.21
    """
    market, (price_list, risk) = accepted(market), list_on_offer(menu, risk)
    return Evaluation(**evaluate_list(market, price_list, risk), risk=risk)


def take_list(menu: Any, by: Sequence[str] = (), others: Collection[str] = ()) -> PriceList:
    """Anything as a price list. `by` and `others` are as for `read_list`, if it is a table."""
    if isinstance(menu, PriceList):
        return menu
    if not _is_table(menu):
        return PriceList.of(menu)
    from jaxcontract.results.list_files import read_list

    return read_list(menu, by, others)


def list_on_offer(menu: Any, risk: str | None) -> tuple[PriceList, str]:
    """A list from which the devices of a market are to choose, and the risk that goes with it."""
    found = take_list(menu)
    if found.policy in ASSIGNING_POLICIES:
        raise InputError(
            f"Under {found.policy} each type is assigned its reservation, so that is no price list "
            "to choose from. Use the solution's own profits, or solve for a contract."
        )
    if _is_table(menu) and found.shape:
        raise InputError(
            f"This table holds {found.shape[0]:,} price lists, each for other prices. Keep the "
            "rows of one of them."
        )
    risk = (found.risk or RISKS[0]) if risk is None else risk
    check_choice("risk", risk, RISKS)
    return found, risk


def check_step(step: object) -> float | None:
    if step is None:
        return None
    if isinstance(step, bool) or not (isinstance(step, Real) and 0 < float(step) < math.inf):
        raise InputError(
            f"The fee step must be a positive number, such as 0.01, not {quoted(step)}."
        )
    return float(step)


def warn_of_rounding(loss: PyTree, items: int, step: float) -> None:
    """Rounding takes under one step from each increase of the fee. A greater loss moved types."""
    if is_concrete(loss) and (is_costly := np.asarray(loss) > items * step).any():
        where = f" for {is_costly.sum():,} of {loss.size:,} lists" * (loss.size > 1)
        warnings.warn(
            f"Rounding the fees to steps of {step:g} costs the database up to {np.nanmax(loss):.4g}"
            f"{where}, which is more than {items} such steps. The fees differ so little that "
            "rounding moves many types to other items. Choose a smaller step, or fewer items.",
            stacklevel=3,
        )


def evaluate_list(market: Market, menu: PriceList, risk: str) -> Answers:
    """The fields of an `Evaluation`."""
    numpy, dtype = numpy_for((market, menu.reservation, menu.fee)), common_type(market)
    shape = common_shape({"market": market, "menu": np.broadcast_to(0.0, menu.shape)})
    count, rows = menu.fee.shape[-1], math.prod(shape)

    def in_rows(values: PyTree, items: tuple[int, ...] = ()) -> Any:
        return numpy.broadcast_to(numpy.asarray(values, dtype), shape + items).reshape(rows, *items)

    order = numpy.lexsort((menu.fee, menu.reservation))
    # An item that repeats the last is never taken, so a few lengths can serve every list.
    room = count if numpy is jnp or count > MOST_ITEMS else max(1 << (count - 1).bit_length(), 4)
    padded = order[..., np.arange(room).clip(max=count - 1)]
    items = (numpy.take_along_axis(getattr(menu, name), padded, -1) for name in MENUS)
    bare, lookups = Lookups.taken_from(market)
    lists = jax.tree.map(in_rows, bare), *(in_rows(each, (room,)) for each in items)
    shared = np.bool_(risk == "db"), np.asarray(menu.tie, dtype)
    found: dict[str, Any]
    if has_own_demand(market):
        found = jax.tree.map(numpy.asarray, call(own.evaluate_lists, lists, *shared, lookups))
    else:
        found = (_on_kernels if numpy is np and rows else _traced)(lists, *shared)

    is_in_order = numpy is np and (order == np.arange(count)).all()
    places = in_rows(numpy.argsort(order), (count,)).astype(int) if not is_in_order else None
    for name in set(BY_ITEM) - set(MENUS):
        kept = found[name][:, :count]
        found[name] = kept if places is None else numpy.take_along_axis(kept, places, 1)
    found |= {name: in_rows(getattr(menu, name), (count,)) for name in MENUS}
    # A list that was made for an invalid market says why it has no items.
    reason = numpy.broadcast_to(menu.status, shape).ravel()
    is_blank = numpy.isnan(found["fee"][:, 0]) & (reason == Status.INVALID_DEMAND)
    found["status"] = numpy.where(is_blank, np.int8(Status.INVALID_DEMAND), found["status"])
    if numpy is np:
        return in_shape(found, shape)
    return {name: each.reshape(shape + each.shape[1:]) for name, each in found.items()}


@jax.jit
def _traced(lists: PyTree, *shared: PyTree) -> Answers:
    most_rows = max(_PAIRS_AT_ONCE // lists[1].shape[1] ** 2, 1)
    return map_blocks(lambda some: evaluate_rows(*some, *shared), lists, most_rows)


def _on_kernels(lists: PyTree, *shared: PyTree) -> dict[str, np.ndarray]:
    caller, (rows, room) = _caller().afresh(), lists[1].shape
    stage = stages.Stage(stages.evaluate_lists, lists[1].dtype.name, ())
    shape = caller.backend.evaluation_shape(room, rows)
    work = Work(stage, shape, stages.Packed.of_arrays(lists), shared)
    pieces = np.array_split(np.arange(rows), range(shape.rows, rows, shape.rows))
    found = [each.columns for each in caller.map(partial(caller.apply, work), pieces)]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *found)


@cache
def _caller() -> Caller:
    """On the default device alone, like a call under `jit`."""
    return Caller(choose_backend(Options(), most=1))


def numpy_for(arguments: PyTree) -> Any:
    """NumPy for a plain call, since each of JAX's own operations would be compiled."""
    return np if is_plain(arguments) else jnp


def _is_table(menu: object) -> bool:
    pandas = sys.modules.get("pandas")  # if it is not loaded, this is no DataFrame
    return isinstance(menu, str | os.PathLike) or bool(
        pandas and isinstance(menu, pandas.DataFrame)
    )
