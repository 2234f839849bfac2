"""A picture of one row's menu."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcontract.model.terms import MENUS
from jaxcontract.plots.style import line_style, tidy
from jaxcontract.plots.words import meaning, phrase
from jaxcontract.results.results import Results
from jaxcontract.results.rows import menus_of
from jaxcontract.settings.factors import axis_names
from jaxcontract.settings.parameters import PARAMETERS
from jaxcontract.store.columns import label_names
from jaxcontract.system.errors import InputError
from jaxcontract.tables.labels import with_printed


def draw_menu(results: Results, row: int, target: Axes | Figure) -> tuple[list[Axes], list[str]]:
    """P against K, and on a whole figure K against ξ too. Also returns notes for the title.

    A menu that was not stored is solved again.
    """
    table = results.rows([row])
    if not len(table):
        raise InputError(f"Row {row} is not finished yet. Run the sweep's command again.")
    flat = table.drop_columns([name for name in MENUS if results.options.menus])
    (setting,) = with_printed(flat, label_names(results.columns)).to_pylist()
    if setting["status"] != "ok":
        raise InputError(f"Row {row} has no menu to draw, since its status is {setting['status']}.")
    if results.options.menus:
        menus = menus_of(table, results.options.types)
    else:
        from jaxcontract.jobs.sweep import sweep

        given = {name: setting[name] for name in PARAMETERS if setting.get(name) is not None}
        menus = sweep(given, menus=True, progress=False).menus()

    xi, reservation, fee = (each[0] for each in menus)
    curves = [(xi, reservation, "xi", "reservation"), (reservation, fee, *MENUS)]
    if isinstance(target, Figure):
        target.set_size_inches(9, 4)
        panels = list(target.subplots(1, 2))
    else:
        panels, curves = [target], curves[1:]
    # No line may bridge the jump at the cutoff, since no item lies in between.
    below = 0 if setting["cutoff"] is None else int((xi < setting["cutoff"]).sum())
    style = line_style(setting["policy"], setting["risk"])
    for ax, (x, y, x_name, y_name) in zip(panels, curves, strict=True):
        for part in (slice(below), slice(below, None)):
            if len(x[part]):
                ax.plot(x[part], y[part], markevery=max(1, len(xi) // 12), markersize=4, **style)
        ax.set(xlabel=meaning(x_name), ylabel=meaning(y_name))
        tidy(ax)
    swept = [name for axis in results.sweep["axes"] for name in axis_names(axis)]
    names = dict.fromkeys(["row", "policy", "risk", *swept])
    return panels, [phrase(name, setting[name]) for name in names if setting[name] is not None]
