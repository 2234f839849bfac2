"""One look for every picture: a style for each policy, and plain text."""

from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
"""Okabe and Ito's colour-blind-safe palette, with grey for its yellow, which fades on white."""

MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text properties under which a label such as `$x$` is drawn as it was typed."""


_POLICY_LOOKS = {
    "contract": (COLORS[0], "o"),
    "cutoff_contract": (COLORS[4], "D"),
    "centralized": (COLORS[6], "v"),
    "symmetric": (COLORS[2], "^"),
    "no_sharing": (COLORS[1], "s"),
    "finite_menu": (COLORS[3], "P"),
}
"""Colour tells policies apart, and so do the markers in grey print."""


def line_style(kind: str | int, risk: str | None = None) -> dict[str, Any]:
    """For a policy or a line's number. Where the device bears the risk, it is dashed and open."""
    if isinstance(kind, str):
        color, marker = _POLICY_LOOKS[kind]
    else:
        color, marker = COLORS[kind % 8], MARKERS[(kind + kind // 8) % 8]
    dashed = {"linestyle": (0, (4, 2)), "markerfacecolor": "none"} if risk == "wsd" else {}
    return {"color": color, "marker": marker, **dashed}


def new_figure(inches: tuple[float, float] = (6.8, 4.4)) -> Figure:
    """A figure outside pyplot, which needs no display."""
    return Figure(inches, layout="constrained")


def tidy(ax: Axes) -> None:
    """A light frame and grid, and ticks that show their whole value."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92", linewidth=0.6)
    ax.set_axisbelow(True)


def add_legend(
    owner: Axes | Figure | SubFigure, handles: Sequence[Artist], **placement: Any
) -> None:
    """A legend that shows each handle's label as it is, even one with `$` or a leading `_`."""
    legend = owner.legend(handles, [" "] * len(handles), handlelength=3.0, **placement)
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), **PLAIN)
