"""A sweep's rows, never materialised: any stretch of them follows from its row numbers."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcontract.demand.catalog import REQUIRED, NoDefault
from jaxcontract.model.terms import PRICES
from jaxcontract.settings.block import BLOCK_ROWS, Block
from jaxcontract.settings.factors import Columns, Listed, Positions, TableRows
from jaxcontract.settings.options import check_rows
from jaxcontract.settings.parameters import NUMBERS, PARAMETERS, WORDS, defaults_by_family
from jaxcontract.settings.spec import Factor
from jaxcontract.system.errors import InputError

if TYPE_CHECKING:
    import pyarrow as pa

Defaults = dict[str, float | str | None]


class Settings:
    """The product of some factors. The first varies slowest."""

    def __init__(self, factors: Sequence[Factor]) -> None:
        self._factors = tuple(factors)
        self._givers = {name: factor for factor in factors for name in factor.names}
        self.rows = math.prod(map(len, factors))
        check_rows(self.rows)
        self._table = next((each for each in factors if isinstance(each, TableRows)), None)
        self._labels = self._table.labels if self._table else {}
        self.label_types = {name: each.type for name, each in self._labels.items()}
        self.defaulted: Defaults = dict(self._defaults())
        """The parameters in use that were not given, with their values. A bound's is None."""

    def block(self, start: int, stop: int) -> Block:
        given: Columns = {}
        for factor, positions in self._positions(start, stop):
            is_whole = isinstance(factor, TableRows) and len(factor) == self.rows and positions.ndim
            given |= factor.take(slice(start, stop) if is_whole else positions)  # type: ignore[arg-type]
        words = {name: np.asarray(given.get(name, 0), np.int8) for name in WORDS}
        numbers = {
            name: np.asarray(given[name] if name in given else _default(name, words), float)
            for name in NUMBERS
        }
        place = {"rows": stop - start, "start": start, "sweep_rows": self.rows}
        return Block(**place, numbers=numbers, words=words, labels=self.labels(start, stop))

    def promise(self, start: int, stop: int) -> Callable[[], Block]:
        """A block for later or elsewhere. It travels as these settings, if they are smaller."""
        listed = (each for each in self._factors if isinstance(each, Listed | TableRows))
        if sum(len(each) * len(each.names) for each in listed) <= BLOCK_ROWS:
            return partial(self.block, start, stop)
        return partial(replace, self.block(start, stop))

    def labels(self, start: int, stop: int) -> dict[str, "pa.Array"]:
        if not self.label_types:
            return {}
        positions = next(at for factor, at in self._positions(start, stop) if factor is self._table)
        positions = np.broadcast_to(positions, stop - start).copy()
        return {name: label.take(positions) for name, label in self._labels.items()}

    def describe(self) -> dict[str, Any]:
        """The sweep in plain values. Two sweeps with the same description have the same rows."""
        fixed = {name: value for name, value in self.defaulted.items() if value is not None}
        axes = []
        for factor in self._factors:
            if isinstance(factor, Listed) and len(factor) == 1:
                fixed[factor.name] = factor.describe()["values"][0]
            else:
                axes.append(factor.describe())
        return {"axes": axes, "fixed": {name: fixed[name] for name in PARAMETERS if name in fixed}}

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
        return [WORDS[name][code] for code in np.flatnonzero(np.bincount(codes))]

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


def _default(name: str, words: Columns) -> float | np.ndarray:
    by_family = defaults_by_family(name)
    if by_family is None:
        return PRICES[name]
    word, defaults = by_family
    values = [defaults.get(family, np.nan) for family in WORDS[word]]
    return np.array([np.nan if isinstance(each, NoDefault) else each for each in values])[
        words[word]
    ]
