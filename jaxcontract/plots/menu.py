"""A picture of one row's menu."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcontract.demand.catalog import FAMILIES
from jaxcontract.model.terms import FINITE_MENU, MENUS, PRICES, Status
from jaxcontract.plots.from_frame import select_from_frame
from jaxcontract.plots.from_sweep import columns_of, selection_of
from jaxcontract.plots.selection import Selection
from jaxcontract.plots.style import line_style, tidy
from jaxcontract.plots.words import meaning, phrase
from jaxcontract.results.results import Results
from jaxcontract.results.rows import Menus, menus_of
from jaxcontract.settings.parameters import WORDS
from jaxcontract.system.errors import InputError, check_count

_ALWAYS_USED = (*PRICES, *WORDS)


def draw_menu(
    results: Results | pd.DataFrame, row: int | None, target: Axes | Figure
) -> tuple[list[Axes], list[str]]:
    """P against K, and on a whole figure K against ξ too. Also returns notes for the title.

    A menu that was not stored is solved again.
    """
    rows, menus = _select(results, row)
    (setting,) = rows.table.astype(object).where(rows.table.notna(), None).to_dict("records")
    if setting["status"] != "ok":
        raise InputError(
            f"Row {setting['row']} has no menu to draw, since its status is {setting['status']}."
        )
    demands = {} if isinstance(results, pd.DataFrame) else results.demands
    own = demands.get(setting.get("scheduled_family", ""))
    is_discrete = own is not None and own.curve("scheduled").is_discrete
    if is_discrete and setting["policy"] != FINITE_MENU:  # even types could miss some of them
        menus = _at_discrete_types(results, setting)
    if menus is None:
        from jaxcontract.jobs.sweep import sweep

        if missing := [name for name in _ALWAYS_USED if name not in setting]:
            raise InputError(
                f"To solve this menu again, the DataFrame needs its column {missing[0]}."
            )
        for kind, families in FAMILIES.items():
            if (word := setting[f"{kind}_family"]) not in (*families, *demands):
                raise InputError(
                    f"A DataFrame does not hold the demand {word}. To draw this menu, plot the "
                    "Results themselves."
                )
        menus = sweep(
            rows.table[list(rows.given)], menus=True, progress=False, demands=demands
        ).menus()

    xi, reservation, fee = (each[0] for each in menus)
    panels = _draw_items(target, setting | {"is_discrete": is_discrete}, xi, reservation, fee)
    names = dict.fromkeys(["row", "policy", "risk", *rows.swept])
    notes = [phrase(name, setting[name]) for name in names if setting[name] is not None]
    return panels, [*notes, *rows.title(list(names))]


def _at_discrete_types(results: Any, setting: dict[str, Any]) -> Menus:
    from jaxcontract.api.solving import solve
    from jaxcontract.engine.compiler import own_settings
    from jaxcontract.engine.markets import single_market
    from jaxcontract.jobs.audit_rows import settings_in

    with own_settings():
        market, words = single_market(settings_in(results.rows([setting["row"]]), results.demands))
        solution = solve(market, risk=words["risk"], policy=words["policy"])
    return Menus(*(np.asarray(getattr(solution, name)) for name in Menus._fields))


def draw_solution(
    solution: Any, row: int | None, target: Axes | Figure
) -> tuple[list[Axes], list[str]]:
    """`draw_menu` for a `Solution` or a `FiniteMenu`. `row` counts the markets of a batch."""
    statuses = np.ravel(solution.status)
    if row is None and len(statuses) > 1:
        raise InputError(f"This is a batch of {len(statuses):,} markets. Choose one with row=.")
    place = check_count("row", row or 0, 0, len(statuses) - 1)
    if status := Status(int(statuses[place])):
        raise InputError(f"There is no menu to draw, since its status is {status}.")

    def own(name: str) -> np.ndarray:
        return np.reshape(getattr(solution, name), (len(statuses), -1))[place]

    setting = {"policy": getattr(solution, "policy", FINITE_MENU), "risk": solution.risk}
    notes = [phrase(*each) for each in ({} if row is None else {"row": row}).items()]
    notes += [phrase(*each) for each in setting.items()]
    if setting["policy"] == FINITE_MENU:
        has_types = own("share") > 0
        xi = np.column_stack([own("lowest_type"), own("highest_type")])[has_types].ravel()
        items = (own(name)[has_types].repeat(2) for name in MENUS)
        return _draw_items(target, setting, xi, *items), notes
    setting |= {"cutoff": own("cutoff")[0], "is_discrete": solution._is_discrete}
    return _draw_items(target, setting, *map(own, ("xi", *MENUS))), notes


def _draw_items(
    target: Axes | Figure,
    setting: dict[str, Any],
    xi: np.ndarray,
    reservation: np.ndarray,
    fee: np.ndarray,
) -> list[Axes]:
    curves = [(xi, reservation, "xi", "reservation"), (reservation, fee, *MENUS)]
    if isinstance(target, Figure):
        target.set_size_inches(9, 4)
        panels = list(target.subplots(1, 2))
    else:
        panels, curves = [target], curves[1:]
    # No line may bridge a jump, since no item lies in between.
    jumps = [] if setting.get("cutoff") is None else [int((xi < setting["cutoff"]).sum())]
    rises = np.diff(reservation)
    if setting["policy"] == FINITE_MENU:
        jumps = (1 + np.flatnonzero(rises)).tolist()
    elif len(rises):  # demand of one's own can have several
        beside = np.maximum(np.append(rises[1:], 0), np.append(0, rises[:-1]))
        jumps = sorted(
            {*jumps, *(1 + np.flatnonzero(rises > 5 * np.maximum(beside, np.diff(xi)))).tolist()}
        )
    style = line_style(setting["policy"], setting["risk"]) | {"markevery": max(1, len(xi) // 12)}
    if setting.get("is_discrete") and setting["policy"] != FINITE_MENU:
        jumps, style = [], style | {"linestyle": "none", "marker": "o", "markevery": 1}
    for ax, (x, y, x_name, y_name) in zip(panels, curves, strict=True):
        for part in zip(np.split(x, jumps), np.split(y, jumps), strict=True):
            if len(part[0]):
                ax.plot(*part, markersize=4, **style)
        ax.set(xlabel=meaning(x_name), ylabel=meaning(y_name))
        tidy(ax)
    return panels


def _select(results: Results | pd.DataFrame, row: int | None) -> tuple[Selection, Menus | None]:
    if isinstance(results, pd.DataFrame):
        rows = select_from_frame(results)
        swept = rows.varying(rows.swept)
        one = rows.table if row is None else rows.table[rows.matching("row", row)][:1]
        return replace(rows, table=one, swept=swept), None
    table = results.rows([row or 0])
    if not len(table):
        raise InputError(f"Row {row or 0} is not finished yet. Run the sweep's command again.")
    menus = menus_of(table, results.options.types) if results.options.menus else None
    return selection_of(results, table.select(columns_of(results))), menus
