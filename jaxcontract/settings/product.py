"""A sweep's rows, never materialised: any stretch of them follows from its row numbers."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from jaxcontract.demand.catalog import FAMILIES, REQUIRED, NoDefault
from jaxcontract.demand.curve import Curves, digests_of
from jaxcontract.demand.own import OwnDemand
from jaxcontract.model.terms import FINITE_MENU, ITEMS, PRICES
from jaxcontract.settings.block import BLOCK_ROWS, Block
from jaxcontract.settings.factors import Columns, Listed, Positions, TableRows, sample_column
from jaxcontract.settings.items import check_items, is_finite_menu
from jaxcontract.settings.options import check_rows
from jaxcontract.settings.parameters import (
    BOUNDS,
    PARAMETERS,
    WITH_ITEMS,
    WORDS,
    as_codes,
    defaults_by_family,
    words_with,
)
from jaxcontract.settings.samples import Samples
from jaxcontract.settings.spec import Factor
from jaxcontract.system.errors import InputError

if TYPE_CHECKING:
    import pyarrow as pa

Defaults = dict[str, float | str | None]

_THINNED_RUNS = 256


class Settings:
    """The product of some factors. The first varies slowest."""

    def __init__(self, factors: Sequence[Factor], demands: Mapping[str, OwnDemand] = {}) -> None:
        """The factors' words are places among `words_with` these `demands`."""
        self._factors, self._words = tuple(factors), words_with(demands)
        self._givers = {name: factor for factor in factors for name in factor.names}
        self.rows = math.prod(map(len, factors))
        check_rows(self.rows)
        self._table = next((each for each in factors if isinstance(each, TableRows)), None)
        self._labels = self._table.labels if self._table else {}
        self.label_types = {name: each.type for name, each in self._labels.items()}
        self._design = next((each for each in factors if isinstance(each, Samples)), None)
        if self._design is not None and (name := sample_column(self._labels)):
            import pyarrow as pa

            self.label_types[name] = pa.int64()
        self.parameters = WITH_ITEMS if self._has_items() else PARAMETERS
        self.defaulted: Defaults = dict(self._defaults())
        """The parameters in use that were not given, with their values. A bound's is None."""
        self.curves: Curves = {}
        """Those of the user's own demands that some row uses."""
        for kind in FAMILIES:
            for name in filter(demands.__contains__, self._words_in_use(f"{kind}_family")):
                self.curves.setdefault(name, {})[kind] = demands[name].curve(kind)
        # As plain data, which can travel. The unused ones only keep their places.
        self._demands = {
            name: OwnDemand.of_curves(name, self.curves.get(name, {})) for name in demands
        }

    def block(self, start: int, stop: int) -> Block:
        given: Columns = {}
        for factor, positions in self._positions(start, stop):
            is_whole = isinstance(factor, TableRows) and len(factor) == self.rows and positions.ndim
            given |= factor.take(slice(start, stop) if is_whole else positions)  # type: ignore[arg-type]
        words = {name: as_codes(given.get(name, 0), self._words[name]) for name in WORDS}
        numbers = {
            name: np.asarray(
                given[name] if name in given else _default(name, words, self._words), float
            )
            for name in self.parameters
            if name not in WORDS
        }
        return Block(
            rows=stop - start,
            start=start,
            sweep_rows=self.rows,
            numbers=numbers,
            words=words,
            labels=self.labels(start, stop),
            demands=self._demands,
        )

    def thinned(self, rows: int) -> "Settings":
        """So many of the rows, in short runs from all over the sweep. Labels may be left out."""
        if rows == self.rows:
            return self
        runs = min(rows, _THINNED_RUNS)
        kept = [rows * run // runs for run in range(runs + 1)]
        # At random places, since even ones can fall in step with an axis of a grid.
        skipped = sorted(
            np.random.default_rng(0).integers(self.rows - rows + 1, size=runs).tolist()
        )
        spans = zip(pairwise(kept), skipped, strict=True)
        blocks = [self.block(start + before, stop + before) for (start, stop), before in spans]

        def column(name: str) -> np.ndarray:
            return np.concatenate([_whole_column(block, name) for block in blocks])

        names = [name for name in self.parameters if name in self._givers or name == "policy"]
        columns = {name: column(name) for name in names}
        if not is_finite_menu(columns["policy"]).any():
            columns.pop(ITEMS, None)
        return Settings([TableRows(columns, words=self._words)], self._demands)

    def promise(self, start: int, stop: int) -> Callable[[], Block]:
        """A block for later or elsewhere. It travels as these settings, if they are smaller."""
        listed = (each for each in self._factors if isinstance(each, Listed | TableRows))
        if not self.curves and sum(len(each) * len(each.names) for each in listed) <= BLOCK_ROWS:
            return partial(self.block, start, stop)
        block = self.block(start, stop)
        used = {self._words[name][code] for name in WORDS for code in np.unique(block.words[name])}
        demands = {
            name: each if name in used else OwnDemand.of_curves(name, {})
            for name, each in self._demands.items()
        }
        return partial(replace, block, demands=demands)

    def labels(self, start: int, stop: int) -> dict[str, "pa.Array"]:
        if not self.label_types:
            return {}
        from jaxcontract.tables.labels import to_arrow

        found: dict[str, pa.Array] = {}
        for factor, positions in self._positions(start, stop):
            if factor is self._table or factor is self._design:
                places = to_arrow(np.broadcast_to(positions, stop - start).astype(np.int64))
            if factor is self._table:
                found |= {name: label.take(places) for name, label in self._labels.items()}
            elif factor is self._design and (name := sample_column(self._labels)):
                found[name] = places
        return found

    def empty_bounds(self) -> dict[str, NDArray[np.bool_]]:
        """For each bound that a table gives, the table's rows that leave it to its default."""
        columns = self._table.columns if self._table else {}
        return {name: np.isnan(columns[name]) for name in BOUNDS if name in columns}

    def describe(self) -> dict[str, Any]:
        """The sweep in plain values. Two sweeps with the same description have the same rows."""
        fixed = {name: value for name, value in self.defaulted.items() if value is not None}
        axes = []
        for factor in self._factors:
            if isinstance(factor, Listed) and len(factor) == 1:
                fixed[factor.name] = factor.describe()["values"][0]
            else:
                axes.append(factor.describe())
        found = {"axes": axes, "fixed": {name: fixed[name] for name in WITH_ITEMS if name in fixed}}
        return found | ({"demands": digests_of(self.curves)} if self.curves else {})

    def _positions(self, start: int, stop: int) -> Iterator[tuple[Factor, Positions]]:
        stride = self.rows
        for factor in self._factors:
            stride //= len(factor)
            first, last = start // stride, (stop - 1) // stride
            if first == last or len(factor) == 1:
                yield factor, np.array(first % len(factor))
            elif len(factor) == self.rows:
                yield factor, np.arange(start, stop)
            else:
                yield factor, np.arange(start, stop) // stride % len(factor)

    def _words_in_use(self, name: str) -> list[str]:
        giver = self._givers.get(name)
        codes = giver.take(np.arange(len(giver)))[name] if giver else [0]
        return [self._words[name][code] for code in np.flatnonzero(np.bincount(codes))]

    def _has_items(self) -> bool:
        """Also refuses them where they are missing, given in vain, or out of range."""
        giver, policies = self._givers.get(ITEMS), self._words_in_use("policy")
        if FINITE_MENU not in policies:
            if giver is not None:
                raise InputError(
                    f"items is given, but policy {' and '.join(policies)} does not use it. Set "
                    "policy to finite_menu, or leave items out."
                )
            return False
        if giver is None:
            raise InputError(
                "policy finite_menu needs items, which has no default. Give it a value."
            )
        if isinstance(giver, Samples):
            raise InputError("items cannot be sampled. List whole numbers, such as items=1,2,3.")
        if giver is not self._table:
            count = len(giver) if isinstance(giver, Listed) else min(len(giver), BLOCK_ROWS)
            check_items(giver.take(np.arange(count))[ITEMS], True, lambda place: ITEMS)
        return True

    def _defaults(self) -> Iterator[tuple[str, float | str | None]]:
        """Also refuses a parameter that is missing, or that was given in vain."""
        in_use = {name: self._words_in_use(name) for name in WORDS}
        for name in PARAMETERS:
            giver, by_family = self._givers.get(name), defaults_by_family(name)
            if by_family is None:
                if giver is None:
                    yield name, PRICES[name] if name in PRICES else WORDS[name][0]
                continue
            word, defaults = by_family
            users = [family for family in in_use[word] if family in defaults]
            if giver is not None and not users and giver is not self._table:
                raise InputError(
                    f"{name} is given, but {word} {' and '.join(in_use[word])} does not use it. "
                    f"Set {word} to {' or '.join(defaults)}, or leave {name} out."
                )
            if giver is None and users:
                for family in users:
                    if defaults[family] is REQUIRED:
                        raise InputError(
                            f"{word} {family} needs {name}, which has no default. Give it a value."
                        )
                default = defaults[users[0]]
                yield name, None if isinstance(default, NoDefault) else float(default)


def _whole_column(block: Block, name: str) -> np.ndarray:
    values: np.ndarray = block.words[name] if name in WORDS else block.numbers[name]
    return np.broadcast_to(values, block.rows)


def _default(name: str, words: Columns, choices: Mapping[str, Sequence[str]]) -> float | np.ndarray:
    by_family = defaults_by_family(name)
    if by_family is None:
        return PRICES[name]
    word, defaults = by_family
    values = [defaults.get(family, np.nan) for family in choices[word]]
    return np.array([np.nan if isinstance(each, NoDefault) else each for each in values])[
        words[word]
    ]
