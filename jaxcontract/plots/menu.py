"""A picture of one row's menu."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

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
    if menus is None:
        from jaxcontract.jobs.sweep import sweep

        if missing := [name for name in _ALWAYS_USED if name not in setting]:
            raise InputError(
                f"To solve this menu again, the DataFrame needs its column {missing[0]}."
            )
        menus = sweep(rows.table[list(rows.given)], menus=True, progress=False).menus()

    xi, reservation, fee = (each[0] for each in menus)
    panels = _draw_items(target, setting, xi, reservation, fee)
    names = dict.fromkeys(["row", "policy", "risk", *rows.swept])
    notes = [phrase(name, setting[name]) for name in names if setting[name] is not None]
    return panels, [*notes, *rows.title(list(names))]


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
    setting["cutoff"] = own("cutoff")[0]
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
    if setting["policy"] == FINITE_MENU:
        jumps = (1 + np.flatnonzero(np.diff(reservation))).tolist()
    style = line_style(setting["policy"], setting["risk"])
    for ax, (x, y, x_name, y_name) in zip(panels, curves, strict=True):
        for part in zip(np.split(x, jumps), np.split(y, jumps), strict=True):
            if len(part[0]):
                ax.plot(*part, markevery=max(1, len(xi) // 12), markersize=4, **style)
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
