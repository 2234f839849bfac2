"""Draw the manual's pictures: python docs/draw_images.py.

The picture of the peers is drawn by benchmarks/against_peers.py instead.
"""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

from matplotlib import pyplot

import jaxcontract as jc
from jaxcontract.plots.files import save
from jaxcontract.plots.paper import draw_figures
from jaxcontract.plots.results import draw
from jaxcontract.plots.selection import Choices
from jaxcontract.plots.style import axis_label, label_axes, line_style, new_figure, phrase, tidy

IMAGES = Path(__file__).resolve().parent / "images"
CONTRACTS = ["contract", "cutoff_contract"]


def draw_profit() -> None:
    """Draw the picture that the README's two commands make."""
    prices = {"from": 0.25, "to": 0.75, "count": 51}
    results = jc.sweep({"w": prices, "risk": ["db", "wsd"], "policy": [*CONTRACTS, "no_sharing"]})
    figure = new_figure()
    draw(results, figure, Choices(), None)
    save(figure, IMAGES / "profit.png", dpi=100)


def draw_cutoff() -> None:
    """Draw the menus of the paper's contract and of the cutoff contract, at the defaults."""
    results, figure = jc.sweep({"policy": CONTRACTS}, menus=True), new_figure((8.4, 3.6))
    left, right = figure.subplots(1, 2)
    cutoffs = results.to_pandas()["cutoff"]
    for policy, cutoff, xi, reservation, fee in zip(
        CONTRACTS, cutoffs, *results.menus(), strict=True
    ):
        style = line_style(policy) | {"markevery": 24, "markersize": 4}
        for part, label in ((xi < cutoff, None), (xi >= cutoff, phrase("policy", policy))):
            left.plot(xi[part], reservation[part], label=label, **style)
            right.plot(reservation[part], fee[part], **style)
    label_axes(left, axis_label("xi"), axis_label("reservation"))
    label_axes(right, axis_label("reservation"), axis_label("fee"))
    left.legend(frameon=False)
    tidy(left)
    tidy(right)
    save(figure, IMAGES / "cutoff.png", dpi=100)


def draw_page(name: str, *pictures: str) -> None:
    """Run the Python blocks of the page `name`, and save its figures in order as `pictures`."""
    page = (IMAGES.parent / f"{name}.md").read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        pyplot.rcParams["figure.constrained_layout.use"] = True
        shutil.copytree(IMAGES.parents[1] / "examples", "examples")
        exec("\n".join(re.findall(r"(?s)```python\n(.*?)```", page)), {})
    for number, picture in enumerate(pictures, 1):
        save(pyplot.figure(number), IMAGES / f"{name}_{picture}.png", dpi=100)
    pyplot.close("all")


if __name__ == "__main__":
    draw_page("tutorial", "spread", "menu")
    draw_page("logs", "fit", "holdout", "list")
    draw_page("recipes", "regimes", "elasticities", "prices", "belief")
    draw_page("own-demand", "two", "peaks", "shapes", "chain")
    draw_profit()
    draw_cutoff()
    for number, _, paper_figure in draw_figures():
        save(paper_figure, IMAGES / f"figure_{number}.png", dpi=80)
