"""The rows of a sweep, as the Cartesian product of its factors.

The rows are never all held in memory. A row's number gives its position in each factor, so any
stretch of rows can be made by itself. With the factors w = [0.4, 0.5] and c = [0.1, 0.2, 0.3], row
4 has the positions (1, 1), and so w = 0.5 and c = 0.2.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from jaxcontract.demand.catalog import FAMILIES, REQUIRED
from jaxcontract.demand.curve import Curves, digests_of
from jaxcontract.demand.own import OwnDemand
from jaxcontract.model.terms import FINITE_MENU, ITEMS, PRICES
from jaxcontract.settings.block import BLOCK_ROWS, Block
from jaxcontract.settings.factors import Factor, Listed, Samples, TableRows, sample_column
from jaxcontract.settings.parameters import (
    BOUNDS,
    PARAMETERS,
    WITH_ITEMS,
    WORDS,
    as_codes,
    check_items,
    defaults_by_family,
    family_parameter,
    is_finite_menu,
    words_with,
)
from jaxcontract.system.errors import InputError

if TYPE_CHECKING:
    import pyarrow as pa

Defaults = dict[str, float | str | None]
"""The default values of some parameters, by name. A derived bound has the value None."""

_MOST_ROWS = 10**12
_THINNED_RUNS = 256


class Settings:
    """The rows of a sweep: the product of some factors, of which the first varies slowest.

    Args:
        factors: The factors, among which are at most one table and one sampled design. The codes
            of their words refer to the choices `words_with(demands)`.
        demands: The user's own demands, by name.

    Raises:
        InputError: There are too many rows, a parameter without a default is missing, or a
            parameter is given that no row uses.
    """

    def __init__(self, factors: Sequence[Factor], demands: Mapping[str, OwnDemand]) -> None:
        self.rows = math.prod(map(len, factors))
        """The number of rows."""
        if self.rows > _MOST_ROWS:
            raise InputError(
                f"This sweep has {self.rows:,} rows, and the limit is {_MOST_ROWS:,}. Use fewer "
                "values for each parameter, or sample the ranges: samples=1000000 with "
                "NAME=FROM:TO."
            )
        self._factors, self._choices = tuple(factors), words_with(demands)
        self._factor_of = {name: factor for factor in factors for name in factor.names}
        self._table = next((each for each in factors if isinstance(each, TableRows)), None)

        table_labels = self._table.labels if self._table else {}
        self.label_types = {name: label.type for name, label in table_labels.items()}
        """The Arrow type of each label, including the column that numbers the samples."""
        is_sampled = any(isinstance(factor, Samples) for factor in factors)
        self._sample_column = sample_column(table_labels) if is_sampled else None
        if self._sample_column:
            import pyarrow as pa

            self.label_types[self._sample_column] = pa.int64()

        in_use = {name: self._words_in_use(name) for name in WORDS}
        self._check_items(in_use["policy"])
        self.parameters = WITH_ITEMS if FINITE_MENU in in_use["policy"] else PARAMETERS
        """The names of the sweep's parameters, in the order of the result columns."""
        self.defaulted = self._find_defaults(in_use)
        """The parameters that some row uses but the user did not give, with their defaults."""
        self.curves: Curves = {}
        """The curves of the user's own demands, for each demand that some row uses."""
        for kind in FAMILIES:
            for name in in_use[f"{kind}_family"]:
                if name in demands:
                    self.curves.setdefault(name, {})[kind] = demands[name].curve(kind)
        # Curves are plain data, which can be sent to workers. Unused demands only keep their codes.
        self._demands = {
            name: OwnDemand.of_curves(name, self.curves.get(name, {})) for name in demands
        }

    @property
    def has_slow_rows(self) -> bool:
        """Whether some row needs a search: for a price list, or for demand of one's own."""
        return ITEMS in self.parameters or bool(self.curves)

    def block(self, start: int, stop: int) -> Block:
        """Make the rows from `start` up to `stop`, with defaults for what was not given."""
        given: dict[str, np.ndarray] = {}
        for factor, positions in self._positions(start, stop):
            if isinstance(factor, TableRows) and len(factor) == self.rows and positions.ndim:
                given |= factor.take(slice(start, stop))  # A slice spares a copy.
            else:
                given |= factor.take(positions)
        words = {name: as_codes(given.get(name, 0), self._choices[name]) for name in WORDS}
        numbers = {
            name: np.asarray(given[name] if name in given else self._default(name, words), float)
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

    def promise(self, start: int, stop: int) -> Callable[[], Block]:
        """Give a function that returns `block(start, stop)`, and is small to send to a worker.

        The function holds the settings themselves if they are small, as a grid of ranges is.
        Otherwise it holds the finished block, with only the curves that the block uses.
        """
        listed = [factor for factor in self._factors if isinstance(factor, Listed | TableRows)]
        if not self.curves and sum(len(each) * len(each.names) for each in listed) <= BLOCK_ROWS:
            return partial(self.block, start, stop)
        block = self.block(start, stop)
        used = {self._choices[name][at] for name in WORDS for at in np.unique(block.words[name])}
        demands = {
            name: demand if name in used else OwnDemand.of_curves(name, {})
            for name, demand in self._demands.items()
        }
        return partial(replace, block, demands=demands)

    def labels(self, start: int, stop: int) -> dict[str, "pa.Array"]:
        """Give the labels of the rows from `start` up to `stop`, and their numbers as samples."""
        if not self.label_types:
            return {}
        from jaxcontract.tables.labels import to_arrow

        def for_each_row(positions: np.ndarray) -> "pa.Array":
            return to_arrow(np.broadcast_to(positions, stop - start).astype(np.int64))

        found: dict[str, pa.Array] = {}
        for factor, positions in self._positions(start, stop):
            if isinstance(factor, TableRows):
                rows = for_each_row(positions)
                found |= {name: label.take(rows) for name, label in factor.labels.items()}
            elif isinstance(factor, Samples) and self._sample_column:
                found[self._sample_column] = for_each_row(positions)
        return found

    def thinned(self, rows: int) -> "Settings":
        """Choose so many rows, in short runs from all over the sweep. Labels may be left out."""
        if rows == self.rows:
            return self
        runs = min(rows, _THINNED_RUNS)
        edges = [rows * run // runs for run in range(runs + 1)]
        # Each run is moved on by a random offset, since even ones can fall in step with a grid.
        offsets = np.random.default_rng(0).integers(self.rows - rows + 1, size=runs)
        spans = zip(pairwise(edges), sorted(offsets.tolist()), strict=True)
        blocks = [self.block(start + offset, stop + offset) for (start, stop), offset in spans]

        def column(block: Block, name: str) -> np.ndarray:
            return np.broadcast_to({**block.numbers, **block.words}[name], block.rows)

        names = [name for name in self.parameters if name in self._factor_of or name == "policy"]
        columns = {name: np.concatenate([column(each, name) for each in blocks]) for name in names}
        if not is_finite_menu(columns["policy"]).any():
            columns.pop(ITEMS, None)
        return Settings([TableRows(columns, {}, self._choices)], self._demands)

    def empty_bounds(self) -> dict[str, NDArray[np.bool_]]:
        """For each bound that is a column of the table, mark the rows that leave it empty."""
        columns = self._table.columns if self._table else {}
        return {name: np.isnan(columns[name]) for name in BOUNDS if name in columns}

    def describe(self) -> dict[str, Any]:
        """Describe the sweep in JSON's types. Two sweeps with one description have the same rows.

        `fixed` has the defaults and the parameters that were given a single value, `axes` has all
        other factors, and `demands` has the digests of the user's own demands if there are any.
        """
        fixed = {name: value for name, value in self.defaulted.items() if value is not None}
        axes = []
        for factor in self._factors:
            if isinstance(factor, Listed) and len(factor) == 1:
                fixed[factor.name] = factor.describe()["values"][0]
            else:
                axes.append(factor.describe())
        found = {"axes": axes, "fixed": {name: fixed[name] for name in WITH_ITEMS if name in fixed}}
        return found | ({"demands": digests_of(self.curves)} if self.curves else {})

    def _positions(self, start: int, stop: int) -> Iterator[tuple[Factor, np.ndarray]]:
        """Yield each factor with the position in it of each row, or a scalar if all share one."""
        stride = self.rows
        for factor in self._factors:
            stride //= len(factor)  # So many rows in a run share one value of this factor.
            first, last = start // stride, (stop - 1) // stride
            if first == last or len(factor) == 1:
                yield factor, np.array(first % len(factor))
            elif len(factor) == self.rows:
                yield factor, np.arange(start, stop)
            else:
                yield factor, np.arange(start, stop) // stride % len(factor)

    def _words_in_use(self, name: str) -> list[str]:
        """List the choices of a word parameter that some row has."""
        factor = self._factor_of.get(name)
        codes = factor.take(np.arange(len(factor)))[name] if factor else [0]
        return [self._choices[name][code] for code in np.flatnonzero(np.bincount(codes))]

    def _check_items(self, policies: list[str]) -> None:
        """Refuse `items` if these policies need it and it is missing or wrong, or if none does."""
        factor = self._factor_of.get(ITEMS)
        if factor is not None and FINITE_MENU not in policies:
            raise _unused_error(ITEMS, "policy", policies, [FINITE_MENU])
        if factor is None and FINITE_MENU in policies:
            raise _missing_error(ITEMS, "policy", FINITE_MENU)
        if isinstance(factor, Samples):
            raise InputError("items cannot be sampled. List whole numbers, such as items=1,2,3.")
        # A table's column was checked when it was read, where a message can name the cell.
        if factor is not None and factor is not self._table:
            count = len(factor) if isinstance(factor, Listed) else min(len(factor), BLOCK_ROWS)
            check_items(factor.take(np.arange(count))[ITEMS], True, lambda row: ITEMS)

    def _find_defaults(self, in_use: Mapping[str, list[str]]) -> Defaults:
        """Find what `defaulted` holds, given the choices that are in use for each word parameter.

        Raises:
            InputError: A family in use needs a parameter that is missing, or no family in use has
                a parameter that is given. A table may have such a column, as an export does.
        """
        found: dict[str, Any] = {}
        for name in PARAMETERS:
            factor, defaults = self._factor_of.get(name), defaults_by_family(name)
            if not defaults:
                if factor is None:
                    found[name] = PRICES[name] if name in PRICES else WORDS[name][0]
                continue
            word = family_parameter(name)
            families = [family for family in in_use[word] if family in defaults]
            if factor is not None and factor is not self._table and not families:
                raise _unused_error(name, word, in_use[word], list(defaults))
            if factor is None:
                for family in families:
                    if defaults[family] is REQUIRED:
                        raise _missing_error(name, word, family)
                    found.setdefault(name, defaults[family])
        return found

    def _default(self, name: str, words: Mapping[str, np.ndarray]) -> float | np.ndarray:
        """Give a numeric parameter's default in rows with these `words`, or NaN if it has none.

        A derived bound is NaN too. The engine fills it in with `Family.default_bound`.
        """
        if name in PRICES:
            return PRICES[name]
        word, defaults = family_parameter(name), defaults_by_family(name)
        usable = {family: value for family, value in defaults.items() if value is not REQUIRED}
        by_code = np.array([usable.get(family) for family in self._choices[word]], float)
        return by_code[words[word]]  # NumPy has turned None into NaN.


def _unused_error(name: str, word: str, in_use: list[str], users: list[str]) -> InputError:
    """Explain that a parameter is given in vain, since only `word`'s choices `users` have it."""
    return InputError(
        f"{name} is given, but {word} {' and '.join(in_use)} does not use it. Set {word} to "
        f"{' or '.join(users)}, or leave {name} out."
    )


def _missing_error(name: str, word: str, choice: str) -> InputError:
    """Explain that the parameter `name` is missing, although this `choice` of `word` needs it."""
    return InputError(f"{word} {choice} needs {name}, which has no default. Give it a value.")
