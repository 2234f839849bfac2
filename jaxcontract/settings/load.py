"""Loads the settings of a sweep from a mapping, a sweep file or a table.

A *sweep file* is TOML with an entry for each parameter, and a mapping has the same shape. A table
has a column for each parameter and a row for each setting.
"""

import os
import re
import sys
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from jaxcontract.demand.catalog import FAMILIES
from jaxcontract.demand.curve import Curves
from jaxcontract.demand.own import OwnDemand
from jaxcontract.model.terms import ITEMS
from jaxcontract.settings.demands import LogDemands, named_demands, with_stored
from jaxcontract.settings.factors import Factor, Listed, TableRows
from jaxcontract.settings.parameters import (
    NUMBERS,
    RESULT_NAMES,
    advice_on,
    check_items,
    is_finite_menu,
    nearest_parameter,
    words_with,
)
from jaxcontract.settings.product import Settings
from jaxcontract.settings.spec import Spec, factors_of, named, parse_assignments
from jaxcontract.system.errors import InputError
from jaxcontract.system.files import as_path, reason
from jaxcontract.tables.decoding import decode
from jaxcontract.tables.request import Request, check_file_size, normalised

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "Mapping[str, object] | pd.DataFrame | str | os.PathLike[str] | None"
"""What a user may give as settings: a mapping, a DataFrame, a path, or None for the defaults."""

_REQUEST = Request(
    noun="parameter",
    row="setting",
    remedy="Give a sweep file or a table, or write a parameter as NAME=VALUES.",
    numbers=NUMBERS,
    advise=advice_on,
    reserved=RESULT_NAMES,
    if_reserved=(
        "To sweep results again, start from results.settings() or `jaxcontract export DIR FILE "
        "--settings`, and not from their columns, whose bounds would stay fixed when demand "
        "changes. If this is a label, rename it."
    ),
    nearest=nearest_parameter,
)

_MOST_KEYS, _MOST_KEY_PARTS = 10_000, 8

# No pattern backtracks, and a quote may stay open, so the search for tokens takes linear time.
_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?)"""
_DOT = r"[ \t]*+\.[ \t]*+"
_COMMENT = r"\#.*+"
_LONG_STRING = r""" "{3}(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5} | '{3}(?:[^']|'(?!''))*+'{0,5} """
_TOML_TOKEN = re.compile(
    rf"""{_COMMENT} | {_LONG_STRING}
    | (?P<key> = | ^[ \t]*+\[ )
    | {_PART} (?:{_DOT}{_PART}){{0,{_MOST_KEY_PARTS - 1}}}+ (?P<more_parts> {_DOT}{_PART} )?
    """,
    re.VERBOSE | re.MULTILINE,
)
"""A token of TOML. The group `key` matches once for each key or section, and `more_parts` matches
in a key that has too many dotted parts."""


class _OwnDemands(NamedTuple):
    """The user's own demands, by where they come from."""

    named: dict[str, OwnDemand]
    """The demands that the user named, in Python or in a sweep file."""
    log: LogDemands | None
    """The demands of a log's groups, if the sweep is over a log."""
    stored: Curves
    """The curves that the results folder holds from an earlier run."""

    def merged(self) -> dict[str, OwnDemand]:
        """Give the demands from all three places by name."""
        return with_stored(({} if self.log is None else self.log.named()) | self.named, self.stored)

    def settings(self, table: TableRows | None, factors: list[Factor]) -> Settings:
        """Cross the groups of the log, the rows of a table and the other factors, in that order."""
        demands = self.merged()
        if self.log is not None:
            given = [name for each in (*factors, table) if each is not None for name in each.names]
            if clash := next((name for name in given if name.startswith(tuple(FAMILIES))), None):
                raise InputError(
                    f"The log's rows are the demand, so {clash} does not apply. Leave it out."
                )
            table = self.log.crossed_with(table, words_with(demands))
        return Settings(factors if table is None else [table, *factors], demands)


def load_settings(
    source: Source,
    assignments: Iterable[str] = (),
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    demands: object = None,
    log: LogDemands | None = None,
    stored: Curves | None = None,
) -> Settings:
    """Read and check the settings of a sweep.

    Args:
        source: A mapping, a DataFrame, or the path of a table or of a sweep file ending in .toml.
        assignments: Texts of the form NAME=VALUES. They override the entries of a mapping or a
            sweep file, and are crossed with the rows of a table.
        decimal: The decimal mark of a table, where it is in doubt.
        encoding: The encoding of a text file, where it is in doubt.
        sheet: The sheet of a workbook, where it is in doubt.
        demands: The user's own demands by name. They override the demands of a sweep file.
        log: The groups of a log, each of which is crossed with all other settings.
        stored: The curves in the results folder of a sweep that is being resumed.
    """
    assigned = parse_assignments(assignments)
    request = replace(_REQUEST, given=assigned, decimal=decimal, encoding=encoding, sheet=sheet)
    own = _OwnDemands(named_demands(demands), log, stored or {})
    if source is None or isinstance(source, Mapping):
        return _from_mapping(source or {}, assigned, own, Path())
    pandas = sys.modules.get("pandas")  # If pandas is not loaded, the source is no DataFrame.
    if pandas and isinstance(source, pandas.DataFrame):
        return _from_table(source, request, assigned, own)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            "Settings must be a DataFrame, a dict shaped like a sweep file, or the path of a sweep "
            f"file or table, not a {type(source).__name__}."
        )

    path = as_path(source, "file of settings")
    try:
        if path.suffix.lower() == ".toml" and not path.is_dir():
            return _from_toml(path, assigned, own, encoding)
        return _from_table(path, request, assigned, own)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {reason(error)}. {request.remedy}") from error


def _from_mapping(
    entries: Mapping[str, object], assigned: Spec, own: _OwnDemands, folder: Path
) -> Settings:
    """Load the entries of a mapping or a sweep file. Paths in them are relative to `folder`."""
    own = own._replace(named=named_demands(entries.get("demands"), folder, own.stored) | own.named)
    spec = named(entry for entry in entries.items() if entry[0] != "demands") | assigned
    return own.settings(None, factors_of(spec, words_with(own.merged())))


def _from_toml(path: Path, assigned: Spec, own: _OwnDemands, encoding: str | None) -> Settings:
    """Load a sweep file, and put its path in front of any complaint about its entries."""
    check_file_size(path, path.stat().st_size, "sweep file")
    text = decode(path.read_bytes(), path, encoding)
    try:
        _check_toml_keys(text)
        entries = tomllib.loads(text)
        if not entries:
            raise InputError("The file sets no parameter. Add a line such as w = [0.4, 0.5].")
        return _from_mapping(entries, assigned, own, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. A line looks like w = 0.5, c = [0.1, 0.2], "
            'risk = "db" or w = { from = 0.25, to = 0.75, count = 11 }.'
        ) from None


def _check_toml_keys(text: str) -> None:
    """Refuse TOML with more keys, or a more deeply dotted key, than any sweep needs.

    Python's parser takes about a kilobyte for each part of a key, and its time and memory grow with
    the square of a key's dotted parts. So a small file could exhaust the machine.
    """
    keys = 0
    for token in _TOML_TOKEN.finditer(text):
        if token.lastgroup == "more_parts":
            line = text.count("\n", 0, token.start()) + 1
            raise InputError(
                f"The key in line {line} has more than {_MOST_KEY_PARTS} dotted parts, which is "
                "the limit. A key is a parameter's name, such as w or w.from."
            )
        keys += token.lastgroup == "key"
        if keys > _MOST_KEYS:
            raise InputError(
                f"The file has more than {_MOST_KEYS:,} keys, which is the limit. Give each "
                "parameter once, with a list of values, or put the settings in a table."
            )


def _from_table(
    source: "pd.DataFrame | Path", request: Request, assigned: Spec, own: _OwnDemands
) -> Settings:
    """Load a table of settings, and cross its rows with the `assigned` values."""
    from jaxcontract.tables.cells import to_table
    from jaxcontract.tables.read import read_cells, warn_of_folders

    choices = words_with(own.merged())
    factors = factors_of(assigned, choices)

    # A column `items` is a parameter if some row has the policy finite_menu, and otherwise a label.
    # Unless that policy is assigned, this is known only after the table has been converted once.
    listed = {factor.name: factor.values for factor in factors if isinstance(factor, Listed)}
    all_use_items = is_finite_menu(listed.get("policy", 0)).any()
    with_items = replace(request, words=choices, numbers=(*NUMBERS, ITEMS))
    request = with_items if all_use_items else replace(request, words=choices)
    cells = read_cells(source, request)
    table = to_table(cells, request)
    uses_items = is_finite_menu(table.columns.get("policy", 0)) | all_use_items
    if uses_items.any() and ITEMS in map(normalised, table.labels):
        table = to_table(cells, with_items)
    if ITEMS in table.columns:
        check_items(table.columns[ITEMS], uses_items, partial(table.locate, ITEMS))

    if uses_items.any() and "may_decline" in map(normalised, table.labels):
        raise InputError(
            f"{cells.source}: may_decline is no parameter, since a sweep's price lists serve every "
            "type. Use finite_menu(market, may_decline=True), or rename the column."
        )
    warn_of_folders(source, table, request)
    for name in assigned:
        if name in table.columns:
            raise InputError(
                f"{name} is both a column of the table and given as {name}=…. Remove one of them."
            )
    return own.settings(TableRows(table.columns, table.labels, choices), factors)
