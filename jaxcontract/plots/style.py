"""The words and the look that all pictures share.

No picture shows a name from the code, such as `db_profit`. Columns and their values get plain words
and the symbols of docs/model.md. A user's own column names and labels are shown as they were typed.

The words are *marked* text, in matplotlib's notation: a symbol stands between dollar signs, and a
dollar sign of the user's has a backslash before it. So the two can share a line, and only the
symbol is read as mathematics. Draw such text with the properties `MARKED`.
"""

import os
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcontract.demand.catalog import FAMILIES
from jaxcontract.plots.files import publication_settings
from jaxcontract.settings.parameters import PARAMETERS, WORDS
from jaxcontract.system.text import brief

COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
"""Okabe and Ito's colour-blind-safe palette, with grey for its yellow, which fades on white."""

_MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")

POLICY_LOOKS = {
    "contract": (COLORS[0], "o"),
    "cutoff_contract": (COLORS[4], "D"),
    "centralized": (COLORS[6], "v"),
    "symmetric": (COLORS[2], "^"),
    "no_sharing": (COLORS[1], "s"),
    "finite_menu": (COLORS[3], "P"),
}
"""Each policy's colour, and a marker that tells it apart in grey print too."""

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text properties under which a label such as `$x$` is drawn as it was typed."""

MARKED: dict[str, Any] = {"parse_math": True, "usetex": False}
"""Text properties for marked text, whatever the user's `rcParams` say."""

_NOUNS = {
    "r": "subscriber price $r$",
    "s": "random-user price $s$",
    "w": "wholesale price $w$",
    "c": "reservation cost $c$",
    "min_profit": "device's least profit",
    "risk": "who bears the risk",
    "policy": "policy",
    "items": "items",
    "bursty_users": "number of random users",
    "bursty_power": "power of a random user",
    "bursty_noise": "noise power",
    "bursty_beta": "random users' tolerance of price",
    "db_profit": "database profit",
    "wsd_profit": "device profit",
    "network_profit": "network profit",
    "mean_reservation": "mean reservation",
    "cutoff": "lowest type with a margin",
    "error_estimate": "estimated error",
    "status": "outcome",
    "row": "row",
    "sample": "sample",
    "sample_index": "sample number",
    "xi": r"scheduled demand $\xi$",
    "reservation": "reservation $K$",
    "fee": "fee $P$",
    "lowest_type": "lowest type that takes the item",
    "highest_type": "highest type that takes the item",
}
"""The words for each column. A demand's parameter that is not listed is named after its field."""

_FIELD_NOUNS = {
    "family": "distribution",
    "std": "standard deviation",
    "low": "lower bound",
    "high": "upper bound",
    "df": "degrees of freedom",
}
"""The fields of demand families whose names are not plain words already."""

_VALUE_WORDS = {
    "risk": {"db": "database bears the risk", "wsd": "device bears the risk"},
    "policy": {"symmetric": "symmetric information"},
    "bursty_family": {"chi_square": "chi-square", "rayleigh": "Rayleigh"},
    "status": {"ok": "solved"},
    "dtype": {"float64": "double precision", "float32": "single precision"},
}
"""By column, the values that need more than a space for each underscore."""

DEMAND_SYMBOLS = {"scheduled": r"$\xi$", "bursty": r"$\varepsilon$"}

LOG_DEMAND = re.compile(r"log_(?:scheduled|bursty)_(\d+)")
"""The name under which a sweep holds the demand of one group of a log. Groups count from 0."""

_SYMBOL = re.compile(r"\$(.+?)\$")
_GREEK_LETTERS = {r"\xi": "ξ", r"\varepsilon": "ε"}
_BEYOND_MATH_FONTS = re.compile("[\u0530-\u1dff\u2c00-\ufffe\U00010000-\U0010ffff]")
"""Roughly, every script but Latin, Greek and Cyrillic."""


def as_typed(text: str) -> str:
    """Mark a user's text so that it is drawn as it is, and never read as mathematics."""
    return text.replace("$", r"\$")


def noun(column: str) -> str:
    """The words for a column within a sentence, such as "wholesale price $w$"."""
    if column in _NOUNS:
        return _NOUNS[column]
    if column not in PARAMETERS:
        return as_typed(column)
    kind, _, field = column.partition("_")
    return f"{_FIELD_NOUNS.get(field, field.replace('_', ' '))} of {kind} demand"


def axis_label(column: str) -> str:
    """The words for a column as a heading, such as "Wholesale price $w$"."""
    words = noun(column)
    is_ours = column in _NOUNS or column in PARAMETERS
    return words[0].upper() + words[1:] if is_ours else words


def term_words(column: str, term: str) -> str:
    """The words for one of the package's own terms, such as "no sharing" for that policy."""
    return _VALUE_WORDS.get(column, {}).get(term, term.replace("_", " "))


def value_words(column: str, value: object, digits: int = 10) -> str:
    """A value of a column as plain, unmarked text. A label or a user's demand keeps its name."""
    if column == "status" or value in WORDS.get(column, ()):
        return term_words(column, str(value))
    if column in WORDS and (logged := LOG_DEMAND.fullmatch(str(value))):
        return f"logged (group {int(logged[1]) + 1})"
    return brief(value, digits)


def phrase(column: str, value: object, digits: int = 10) -> str:
    """A column with its value, for a legend or a title.

    Examples are "wholesale price $w$ = 0.4", "no sharing" and "chi-square bursty demand".
    """
    words = as_typed(value_words(column, value, digits))
    if column not in WORDS:
        return f"{noun(column)} = {words}"
    kind = column.removesuffix("_family")
    return f"{words} {kind} demand" if kind in FAMILIES else words


def typeset(text: str, width: int) -> str:
    """Break marked text into lines of at most `width` characters, ready to be drawn."""
    # No break may part a dollar sign from its backslash, or a symbol or a number from its name.
    dollar, unbreakable = "\uffff", "\N{NO-BREAK SPACE}"
    text = text.replace(r"\$", dollar)
    text = re.sub(r" = (?=[-\d])", f"{unbreakable}={unbreakable}", text)
    text = text.replace(" $", f"{unbreakable}$")
    if _BEYOND_MATH_FONTS.search(text):
        # In a line that has mathematics, matplotlib tries no other font for a missing letter.
        text = _SYMBOL.sub(lambda symbol: _GREEK_LETTERS.get(symbol[1], symbol[1]), text)
    lines = [textwrap.fill(line, width) for line in text.split("\n")]
    return "\n".join(lines).replace(unbreakable, " ").replace(dollar, r"\$")


class PublicationFigure(Figure):
    """A figure whose own `savefig` embeds TrueType fonts, as the commands' files do."""

    def savefig(self, fname: Any, **options: Any) -> None:  # type: ignore[override]
        if isinstance(fname, str | os.PathLike) or hasattr(fname, "write"):
            with publication_settings():
                super().savefig(fname, **options)
        else:
            # `PdfPages` embeds its fonts when it is closed, and its pages must use the same type.
            super().savefig(fname, **options)


def new_figure(inches: tuple[float, float] = (6.8, 4.4)) -> Figure:
    """A figure outside pyplot, which needs no display."""
    return PublicationFigure(inches, layout="constrained")


def new_pyplot_figure() -> Figure:
    """A figure that pyplot manages, so that a notebook or `pyplot.show` displays it."""
    from matplotlib import pyplot

    return pyplot.figure(FigureClass=PublicationFigure, layout="constrained")


def one_or_array(panels: Sequence[Axes]) -> Axes | np.ndarray:
    """What the public functions return: a single Axes, or an array if there are several."""
    return panels[0] if len(panels) == 1 else np.array(panels)


def line_style(policy_or_number: str | int, risk: str | None = None) -> dict[str, Any]:
    """The keywords of `Axes.plot` for a policy's line, or for the line with this number.

    Where the device bears the risk, the line is dashed and its markers are open.
    """
    if isinstance(policy_or_number, str):
        color, marker = POLICY_LOOKS[policy_or_number]
    else:
        # Each time that the colours begin again, they are paired with other markers.
        cycle, place = divmod(policy_or_number, len(COLORS))
        color, marker = COLORS[place], _MARKERS[(place + cycle) % len(_MARKERS)]
    dashed = {"linestyle": (0, (4, 2)), "markerfacecolor": "none"} if risk == "wsd" else {}
    return {"color": color, "marker": marker, **dashed}


def label_axes(ax: Axes, x: str, y: str) -> None:
    """Label both axes with marked text."""
    ax.set_xlabel(x, **MARKED)
    ax.set_ylabel(y, **MARKED)


def tidy(ax: Axes) -> None:
    """Give the Axes a light grid, and no frame at the top or on the right."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92", linewidth=0.6)
    ax.set_axisbelow(True)


def add_legend(owner: Axes | Figure, handles: Sequence[Artist], **options: Any) -> None:
    """Add a legend of the handles' labels, which are marked text. `options` go to `legend`."""
    # The labels are put in afterwards, since matplotlib would leave out one that begins with `_`.
    legend = owner.legend(handles, [" "] * len(handles), handlelength=3.0, **options)
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), **MARKED)
    legend.get_title().set(**MARKED)
