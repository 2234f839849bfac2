"""Settings from wherever the user keeps them."""

import os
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
from jaxcontract.settings.factors import Listed, TableRows
from jaxcontract.settings.items import check_items, is_finite_menu
from jaxcontract.settings.parameters import (
    NUMBERS,
    RESULT_NAMES,
    advice_on,
    nearest_parameter,
    words_with,
)
from jaxcontract.settings.product import Settings
from jaxcontract.settings.spec import Factor, Spec, factors_of, named, parse_assignments
from jaxcontract.settings.toml import check_keys
from jaxcontract.system.errors import InputError
from jaxcontract.system.files import as_path, reason
from jaxcontract.tables.decoding import decode
from jaxcontract.tables.request import Request, check_file, normalised

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "Mapping[str, object] | pd.DataFrame | str | os.PathLike[str] | None"

_PARAMETERS = Request(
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


class _OwnDemands(NamedTuple):
    named: dict[str, OwnDemand]
    log: LogDemands | None
    stored: Curves

    def all(self) -> dict[str, OwnDemand]:
        return with_stored(({} if self.log is None else self.log.named()) | self.named, self.stored)

    def settings(self, table: TableRows | None, factors: list[Factor]) -> Settings:
        demands = self.all()
        if self.log is not None:
            given = (name for each in (*factors, table) if each is not None for name in each.names)
            for name in (name for name in given if name.startswith(tuple(FAMILIES))):
                raise InputError(
                    f"The log's rows are the demand, so {name} does not apply. Leave it out."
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
    """NAME=VALUES override a mapping or a sweep file, and are crossed with a table.

    `demands` add to those of a sweep file, and those `stored` in a folder to both. The groups of a
    `log` are crossed with all else.
    """
    extra = parse_assignments(assignments)
    request = replace(_PARAMETERS, given=extra, decimal=decimal, encoding=encoding, sheet=sheet)
    own = _OwnDemands(named_demands(demands), log, stored or {})
    if source is None or isinstance(source, Mapping):
        return _from_spec(source or {}, extra, own, Path())
    pandas = sys.modules.get("pandas")  # if it is not loaded, this is no DataFrame
    if pandas and isinstance(source, pandas.DataFrame):
        return _from_table(source, request, extra, own)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            "Settings must be a DataFrame, a dict shaped like a sweep file, or the path of a sweep "
            f"file or table, not a {type(source).__name__}."
        )

    path = as_path(source, "file of settings")
    try:
        if path.suffix.lower() == ".toml" and not path.is_dir():
            return _load_sweep_file(path, extra, own, encoding)
        return _from_table(path, request, extra, own)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {reason(error)}. {request.remedy}") from error


def _load_sweep_file(path: Path, extra: Spec, own: _OwnDemands, encoding: str | None) -> Settings:
    check_file(path, path.stat().st_size, "sweep file")
    text = decode(path.read_bytes(), path, encoding)
    try:
        check_keys(text)
        spec = tomllib.loads(text)
        if not spec:
            raise InputError("The file sets no parameter. Add a line such as w = [0.4, 0.5].")
        return _from_spec(spec, extra, own, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. A line looks like w = 0.5, c = [0.1, 0.2], "
            'risk = "db" or w = { from = 0.25, to = 0.75, count = 11 }.'
        ) from None


def _from_table(
    source: "pd.DataFrame | Path", request: Request, extra: Spec, own: _OwnDemands
) -> Settings:
    from jaxcontract.tables.cells import to_table
    from jaxcontract.tables.read import read_cells, warn_of_folders

    words = words_with(own.all())
    request = replace(request, words=words)
    factors, with_items = factors_of(extra, words), replace(request, numbers=(*NUMBERS, ITEMS))
    listed = {each.name: each.values for each in factors if isinstance(each, Listed)}
    is_for_all = is_finite_menu(listed.get("policy", 0)).any()
    request = with_items if is_for_all else request
    found = to_table(cells := read_cells(source, request), request)
    is_used = is_finite_menu(found.columns.get("policy", 0)) | is_for_all
    if is_used.any() and ITEMS in map(normalised, found.labels):
        found = to_table(cells, with_items)
    if ITEMS in found.columns:
        check_items(found.columns[ITEMS], is_used, partial(found.locate, ITEMS))
    if is_used.any() and "may_decline" in map(normalised, found.labels):
        raise InputError(
            f"{cells.source}: may_decline is no parameter, since a sweep's price lists serve every "
            "type. Use finite_menu(market, may_decline=True), or rename the column."
        )
    warn_of_folders(source, found, request)
    table = TableRows(found.columns, found.labels, words)
    for name in extra:
        if name in table.names:
            raise InputError(
                f"{name} is both a column of the table and given as {name}=…. Remove one of them."
            )
    return own.settings(table, factors)


def _from_spec(
    entries: Mapping[str, object], extra: Spec, own: _OwnDemands, folder: Path
) -> Settings:
    spec = {key: value for key, value in entries.items() if key != "demands"}
    own = own._replace(named=named_demands(entries.get("demands"), folder, own.stored) | own.named)
    return own.settings(None, factors_of(named(spec.items()) | extra, words_with(own.all())))
