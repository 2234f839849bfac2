"""Collects the user's own demands for a sweep: from Python, a sweep file, or the groups of a log.

Each demand has a name, which is then one more choice of `scheduled_family` and `bursty_family`. A
sweep file defines its demands in a section of their own::

    scheduled_family = ["three", "measured"]

    [demands]
    three = { values = [20, 30, 45], weights = [1, 2, 1] }
    skewed = { scipy = "gamma", a = 14, scale = 2 }
    measured = { file = "usage.csv", column = "subscribers" }
"""

import re
import warnings
from collections.abc import Container, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcontract.demand.catalog import FAMILIES
from jaxcontract.demand.curve import Curve, Curves
from jaxcontract.demand.own import Discrete, OwnDemand, as_demand, tabulate
from jaxcontract.settings.factors import TableRows
from jaxcontract.settings.parameters import as_codes
from jaxcontract.system.errors import InputError, check_choice, suggest
from jaxcontract.system.text import quoted
from jaxcontract.tables.request import Request, normalised

if TYPE_CHECKING:
    import pyarrow as pa

_NAME = re.compile(r"[a-z0-9_]{1,32}")
_READING_KEYS = ("decimal", "encoding", "sheet")
_FORMS = (
    '{ values = [20, 30], weights = [1, 3] }, { scipy = "gamma", a = 14, scale = 2 } or '
    '{ file = "usage.csv", column = "subscribers" }'
)


class LogDemands(NamedTuple):
    """The demand that each group of a log has seen."""

    labels: Mapping[str, "pa.Array"]
    """The labels that tell the groups apart, such as the site, with one value for each group."""
    by_kind: Mapping[str, Sequence[Discrete]]
    """The `scheduled` and the `bursty` demand of each group."""

    def named(self) -> dict[str, OwnDemand]:
        """Give each demand a name, such as `log_bursty_0` for the first group's bursty demand."""
        return {
            f"log_{kind}_{group}": demand
            for kind, demands in self.by_kind.items()
            for group, demand in enumerate(demands)
        }

    def crossed_with(
        self, table: TableRows | None, choices: Mapping[str, Sequence[str]]
    ) -> TableRows:
        """Make a row of settings for each group and each row of the table, if there is a table.

        The `choices` of the two families must include the names from `named`, in their order.
        """
        table_rows = 1 if table is None else len(table)
        groups, rows = np.divmod(np.arange(len(self.by_kind["bursty"]) * table_rows), table_rows)
        columns = {} if table is None else table.take(rows)
        for kind in FAMILIES:
            families = choices[f"{kind}_family"]
            columns[f"{kind}_family"] = as_codes(families.index(f"log_{kind}_0") + groups, families)
        labels = {name: label.take(groups) for name, label in self.labels.items()}
        for name, label in ({} if table is None else table.labels).items():
            if name in labels:
                raise InputError(f"Both the log and the settings have a column {name}. Rename one.")
            labels[name] = label.take(rows)
        return TableRows(columns, labels, choices)


def named_demands(
    given: object, folder: Path = Path(), stored: Container[str] = ()
) -> dict[str, OwnDemand]:
    """Check the demands that a user gave, and return them under their normalised names.

    Args:
        given: None, or a mapping from names to demands. Each is one of our demands, one of SciPy's
            distributions, or a mapping as in a sweep file.
        folder: The folder to which the paths of files are relative.
        stored: The names of the demands that the results folder holds. Such a demand is left out
            if its file is gone, so that the sweep can still be resumed.
    """
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(
            f"demands must give each demand a name, as in {{'three': Discrete([20, 30, 45])}}, not "
            f"{quoted(given)}."
        )
    found: dict[str, OwnDemand] = {}
    for key, value in given.items():
        name = normalised(key)
        if name in found or any(name in each for each in FAMILIES.values()):
            raise InputError(f"The name {quoted(key)} is taken. Give your demand another.")
        if not _NAME.fullmatch(name):
            raise InputError(
                f"A demand's name has up to 32 letters from a to z, digits and underscores. Rename "
                f"{quoted(key)}."
            )
        is_in_file = isinstance(value, Mapping) and "file" in value
        if is_in_file and name in stored and not _file_of(value, folder).exists():
            continue
        try:
            demand = _from_entry(value, folder) if isinstance(value, Mapping) else as_demand(value)
        except InputError as error:
            raise InputError(f"The demand {name}: {error}") from None
        if not isinstance(demand, OwnDemand):
            raise InputError(
                f"The demand {name} is {quoted(value)}. Give Discrete(values), one of SciPy's "
                f"distributions, or in a sweep file {_FORMS}."
            )
        found[name] = demand
    return found


def with_stored(demands: Mapping[str, OwnDemand], stored: Curves) -> dict[str, OwnDemand]:
    """Add the curves that a results folder has `stored` to the demands that are given now.

    A stored curve also replaces a given demand that differs from it only by rounding, so that a
    sweep which is resumed on another machine goes on with the same numbers.
    """
    kept = {
        name: OwnDemand.of_curves(name, curves, demands.get(name))
        for name, curves in stored.items()
        if name not in demands or all(_is_alike(demands[name], *each) for each in curves.items())
    }
    return {**demands, **kept}


def _is_alike(demand: OwnDemand, kind: str, curve: Curve) -> bool:
    """Whether a demand, used as this `kind`, has the stored `curve` up to rounding."""
    try:
        return curve.is_like(demand.curve(kind))
    except InputError:
        return False


def _from_entry(entry: Mapping[str, Any], folder: Path) -> OwnDemand:
    """Make a demand from its entry in a sweep file, which has one of the three `_FORMS`."""
    if "scipy" in entry:
        return _from_scipy(**{str(key): value for key, value in entry.items()})
    if "values" not in entry and not {"file", "column"} <= entry.keys():
        raise InputError(f"Write it as {_FORMS}.")
    allowed = ("values", "weights") if "values" in entry else ("file", "column", *_READING_KEYS)
    for key in entry:
        check_choice("key", key, allowed)
    if "values" in entry:
        return Discrete(**entry)
    reading = {key: str(entry[key]) for key in _READING_KEYS if key in entry}
    try:
        return _from_column(_file_of(entry, folder), str(entry["column"]), reading)
    except InputError as error:
        # A reader's advice may name a flag such as --decimal, which is for the file of settings.
        keys = [key for key in _READING_KEYS if f"--{key}" in str(error)]
        advice = "".join(f" For a demand, write {key} = in its entry." for key in keys)
        raise InputError(f"{error}{advice}") from None


def _file_of(entry: Mapping[str, Any], folder: Path) -> Path:
    return folder / Path(str(entry["file"])).expanduser()


def _from_scipy(
    scipy: object, low: Any = None, high: Any = None, **parameters: object
) -> OwnDemand:
    """Tabulate the distribution that is named `scipy` in `scipy.stats`, from `low` to `high`.

    A sweep file must not be able to run code. So only distributions are looked up, and only numbers
    are passed to them.
    """
    from scipy import stats

    def is_family(thing: object) -> bool:
        # SciPy's newer distributions, such as Normal, are classes. Its older ones are instances.
        is_new = isinstance(thing, type) and hasattr(thing, "iccdf") and thing is not stats.Mixture
        return is_new or isinstance(thing, stats.rv_continuous | stats.rv_discrete)

    families = {name: each for name, each in vars(stats).items() if is_family(each)}
    if not isinstance(scipy, str) or scipy not in families:
        advice = suggest(scipy, families)
        advice = advice if advice.startswith("Did") else "Name one such as gamma or lognorm."
        raise InputError(f"scipy.stats has no distribution {quoted(scipy)}. {advice}")
    for name, value in parameters.items():
        if isinstance(value, bool) or not isinstance(value, Real):
            raise InputError(f"Its parameter {name} must be one number, not {quoted(value)}.")
    try:
        distribution = families[scipy](**parameters)
    except (TypeError, ValueError):
        shapes = getattr(families[scipy], "shapes", None)
        wanted = f"It needs {shapes}." if shapes else "See its page in SciPy's manual."
        raise InputError(
            f"{scipy} cannot have the parameters {list(parameters)}. {wanted}"
        ) from None
    return tabulate(distribution, low, high)


def _from_column(path: Path, column: str, reading: Mapping[str, Any]) -> Discrete:
    """Read a column of a table as a discrete demand. `reading` has options such as the sheet."""
    from jaxcontract.tables.cells import find_column, to_table
    from jaxcontract.tables.read import read_cells

    name = normalised(column)
    request = Request(noun="demand", row="value", is_series=True, numbers=[name], **reading)
    cells = read_cells(path, request)
    table = to_table(cells.only(find_column(cells, column, "the demand")), request)
    values = table.columns[name]
    if bad_rows := np.flatnonzero((values < 0) | np.isinf(values)).tolist():
        raise InputError(
            f"{table.locate(name, bad_rows[0])}: demand cannot be {values[bad_rows[0]]:g}. Correct "
            "the cell, or leave it empty."
        )
    if blanks := int(np.isnan(values).sum()):
        warnings.warn(
            f"{cells.source}: blank cells of {column} are left out: {blanks:,}.", stacklevel=1
        )
    return Discrete(values[~np.isnan(values)])
