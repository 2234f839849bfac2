"""The picture of one menu: each type's reservation, and the fee for each reservation."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcontract.demand.catalog import FAMILIES
from jaxcontract.demand.own import OwnDemand
from jaxcontract.model.terms import FINITE_MENU, PRICES, Status
from jaxcontract.plots.selection import PlotRows, select_from_frame, select_from_table
from jaxcontract.plots.style import axis_label, label_axes, line_style, phrase, tidy
from jaxcontract.results.results import Results
from jaxcontract.results.rows import Menus, columns_without_menus, menus_of
from jaxcontract.settings.parameters import WORDS
from jaxcontract.store.columns import settings_in
from jaxcontract.system.errors import InputError, check_count

_JUMP_RATIO = 5
"""K jumps where it rises by this many times the step in ξ, and its own rise on either side."""


class DrawnMenu(NamedTuple):
    """One market's menu, as points in rising order of type."""

    xi: np.ndarray
    """The type ξ of each point."""
    reservation: np.ndarray
    """The reservation K that each type takes."""
    fee: np.ndarray
    """The fee P that each type pays."""
    policy: str
    """The policy that made the menu, which gives it its colour."""
    risk: str
    """Who bears the risk, which decides whether the line is dashed."""
    cutoff: float | None = None
    """The type at which margins begin, where K may jump."""
    is_discrete: bool = False
    """Whether the points are the only types that there are, so that no line may join them."""


def menu_of_row(results: Results | pd.DataFrame, row: int | None) -> tuple[DrawnMenu, list[str]]:
    """The menu of one row, and phrases for its title. A menu that was not kept is solved again.

    `row` may be None if there is only one.
    """
    rows, menus = _select_row(results, row)
    (setting,) = rows.table.astype(object).where(rows.table.notna(), None).to_dict("records")
    if setting["status"] != "ok":
        raise InputError(
            f"Row {setting['row']} has no menu to draw, since its status is {setting['status']}."
        )
    demands = results.demands if isinstance(results, Results) else {}
    scheduled = demands.get(setting.get("scheduled_family", ""))
    is_discrete = (
        scheduled is not None
        and scheduled.curve("scheduled").is_discrete
        and setting["policy"] != FINITE_MENU
    )
    if is_discrete:  # a sweep's evenly spaced types could miss some of the real ones
        menus = _solve_at_discrete_types(results, setting["row"])
    elif menus is None:
        menus = _solve_again(rows, setting, demands)

    menu = DrawnMenu(
        xi=menus.xi[0],
        reservation=menus.reservation[0],
        fee=menus.fee[0],
        policy=setting["policy"],
        risk=setting["risk"],
        cutoff=setting.get("cutoff"),
        is_discrete=is_discrete,
    )
    names = list(dict.fromkeys(["row", "policy", "risk", *rows.swept]))
    used = [name for name in names if setting[name] is not None]
    notes = [phrase(name, setting[name]) for name in used]
    return menu, notes + rows.title_notes(shown=names)


def menu_of_solution(solution: Any, row: int | None) -> tuple[DrawnMenu, list[str]]:
    """The menu of a `Solution` or a `FiniteMenu`, and phrases for its title.

    `row` counts the markets of a batch, and may be None if there is only one.
    """
    statuses = np.ravel(solution.status)
    if row is None and len(statuses) > 1:
        raise InputError(f"This is a batch of {len(statuses):,} markets. Choose one with row=.")
    market = check_count("row", row or 0, 0, len(statuses) - 1)
    status = Status(int(statuses[market]))
    if status != Status.OK:
        raise InputError(f"There is no menu to draw, since its status is {status}.")

    def field(name: str) -> np.ndarray:
        return np.reshape(getattr(solution, name), (len(statuses), -1))[market]

    policy, risk = getattr(solution, "policy", FINITE_MENU), solution.risk
    reservation, fee = field("reservation"), field("fee")
    if policy == FINITE_MENU:
        # Each item that some type takes is a step, with a point at either end.
        is_taken = field("share") > 0
        xi = np.column_stack([field("lowest_type"), field("highest_type")])[is_taken].ravel()
        menu = DrawnMenu(xi, reservation[is_taken].repeat(2), fee[is_taken].repeat(2), policy, risk)
    else:
        cutoff = field("cutoff")[0]
        menu = DrawnMenu(field("xi"), reservation, fee, policy, risk, cutoff, solution._is_discrete)
    notes = [] if row is None else [phrase("row", row)]
    return menu, [*notes, phrase("policy", policy), phrase("risk", risk)]


def draw_menu(menu: DrawnMenu, target: Axes | Figure) -> list[Axes]:
    """Draw P against K on one Axes. A figure gets K against ξ as well. Returns the panels."""
    if isinstance(target, Figure):
        target.set_size_inches(9, 4)
        left, right = target.subplots(1, 2)
        charts = [(left, "xi", "reservation"), (right, "reservation", "fee")]
    else:
        charts = [(target, "reservation", "fee")]

    style = line_style(menu.policy, menu.risk) | {"markevery": max(1, len(menu.xi) // 12)}
    if menu.is_discrete:
        style |= {"linestyle": "none", "marker": "o", "markevery": 1}
    # No line may bridge a jump, since no item lies in between.
    stretches = np.split(np.arange(len(menu.xi)), [] if menu.is_discrete else _jumps(menu))
    for ax, x, y in charts:
        for points in stretches:
            if len(points):
                ax.plot(getattr(menu, x)[points], getattr(menu, y)[points], markersize=4, **style)
        label_axes(ax, axis_label(x), axis_label(y))
        tidy(ax)
    return [ax for ax, _, _ in charts]


def _jumps(menu: DrawnMenu) -> list[int]:
    """The number of the first point after each jump in the reservation, in rising order."""
    rises = np.diff(menu.reservation)
    if menu.policy == FINITE_MENU:
        return (1 + np.flatnonzero(rises)).tolist()
    # Demand of one's own can give jumps at other types than the cutoff.
    padded = np.pad(rises, 1)
    rise_beside = np.maximum(padded[:-2], padded[2:])
    is_jump = rises > _JUMP_RATIO * np.maximum(rise_beside, np.diff(menu.xi))
    jumps = set((1 + np.flatnonzero(is_jump)).tolist())
    if menu.cutoff is not None:
        jumps.add(int((menu.xi < menu.cutoff).sum()))
    return sorted(jumps)


def _select_row(results: Results | pd.DataFrame, row: int | None) -> tuple[PlotRows, Menus | None]:
    """One row, with its menu if the sweep kept it."""
    if isinstance(results, pd.DataFrame):
        rows = select_from_frame(results)
        table = rows.table if row is None else rows.table[rows.matching("row", row)][:1]
        return replace(rows, table=table, swept=rows.varying(rows.swept)), None
    table = results.rows([row or 0])
    if not len(table):
        raise InputError(f"Row {row or 0} is not finished yet. Run the sweep's command again.")
    menus = menus_of(table, results.options.types) if results.options.menus else None
    return select_from_table(results, table.select(columns_without_menus(results))), menus


def _solve_again(
    rows: PlotRows, setting: Mapping[str, Any], demands: Mapping[str, OwnDemand]
) -> Menus:
    """Sweep one row again, with menus. `setting` holds the row's values by column."""
    from jaxcontract.jobs.sweep import sweep

    for name in (*PRICES, *WORDS):
        if name not in setting:
            raise InputError(f"To solve this menu again, the DataFrame needs its column {name}.")
    for kind, families in FAMILIES.items():
        family = setting[f"{kind}_family"]
        if family not in (*families, *demands):
            raise InputError(
                f"A DataFrame does not hold the demand {family}. To draw this menu, plot the "
                "Results themselves."
            )
    settings = rows.table[list(rows.parameters)]
    return sweep(settings, menus=True, progress=False, demands=demands).menus()


def _solve_at_discrete_types(results: Results, row: int) -> Menus:
    """Solve a row whose scheduled demand is discrete, with an item for each of its values."""
    from jaxcontract.api.solving import solve
    from jaxcontract.engine.compiler import own_settings
    from jaxcontract.engine.markets import single_market

    with own_settings():
        market, words = single_market(settings_in(results.rows([row]), results.demands))
        solution = solve(market, risk=words["risk"], policy=words["policy"])
    return Menus(
        np.asarray(solution.xi), np.asarray(solution.reservation), np.asarray(solution.fee)
    )
