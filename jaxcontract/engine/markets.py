"""Converting between a `Block` of settings and a `Market`.

A block has a column for every parameter of every demand family, and its rows may differ in their
families. A market has one family for each demand. So a block is first grouped by its *words*, the
parameters that are not numbers (risk, policy and the two families), and each group is one market.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxcontract.demand.catalog import FAMILIES
from jaxcontract.demand.own import OwnDemand
from jaxcontract.engine.compiler import own_settings
from jaxcontract.engine.devices import local_devices
from jaxcontract.model.market import Market
from jaxcontract.model.terms import PRICES
from jaxcontract.settings.block import BLOCK_ROWS, Block
from jaxcontract.settings.load import Source, load_settings
from jaxcontract.settings.options import Options, check_in_memory
from jaxcontract.settings.parameters import WORDS, words_with
from jaxcontract.system.errors import InputError

RowNumbers = NDArray[np.intp]
"""The numbers of some rows, as an array with one axis."""
RowIndex = RowNumbers | slice
"""What picks some rows out of an array."""


class RowGroup(NamedTuple):
    """Rows of a block that agree in some word parameters."""

    rows: RowNumbers
    """The numbers of the rows within the block, in rising order."""
    words: dict[str, str]
    """The value that the rows share for each of those parameters, such as {"risk": "db"}."""


def group_by_words(block: Block, names: tuple[str, ...] = tuple(WORDS)) -> Iterator[RowGroup]:
    """Yield a group for each combination of the word parameters `names` that the block has."""
    choices = [block.choices[name] for name in names]
    sizes = [len(words) for words in choices]
    # Each combination gets one code. If all rows agree, `codes` is a single number.
    codes = np.ravel_multi_index([block.words[name] for name in names], sizes)
    # Counting is far quicker than sorting, unless the groups of a log make the words many.
    if math.prod(sizes) <= BLOCK_ROWS:
        present = np.flatnonzero(np.bincount(np.ravel(codes)))
    else:
        present = np.unique(codes)
    for code in present:
        indices = np.unravel_index(code, sizes)
        values = [words[index] for words, index in zip(choices, indices, strict=True)]
        rows = np.flatnonzero(codes == code) if codes.ndim else np.arange(block.rows)
        yield RowGroup(rows, dict(zip(names, values, strict=True)))


def market_of(block: Block, rows: RowIndex | int, words: dict[str, str]) -> Market:
    """Return some rows as a market of the families in `words`. An empty bound stays NaN."""

    def column(name: str) -> np.ndarray:
        return np.broadcast_to(block.numbers[name], block.rows)[rows]

    fields: dict[str, Any] = {name: column(name) for name in PRICES}
    for kind, families in FAMILIES.items():
        word = words[f"{kind}_family"]
        if word in block.demands:
            fields[kind] = block.demands[word]
        else:
            parameters = {name: column(f"{kind}_{name}") for name in families[word].fields}
            fields[kind] = families[word].load()(**parameters)
    return Market(**fields)


def block_of(market: Market, dtype: np.dtype, **words: str) -> Block:
    """Return a block with a row for each element of a market, in NumPy's usual order.

    The numbers are rounded to `dtype` and then held as float64. `words` gives the word parameters
    that a market lacks, which are `risk` and `policy`.
    """
    shape = market.shape

    def column(value: ArrayLike) -> np.ndarray:
        with np.errstate(over="ignore"):
            rounded = np.asarray(value).astype(dtype, copy=False).astype(float, copy=False)
        return rounded.reshape(()) if rounded.size == 1 else np.broadcast_to(rounded, shape).ravel()

    demands: dict[str, OwnDemand] = {}
    numbers = {name: column(getattr(market, name)) for name in PRICES}
    for kind, families in FAMILIES.items():
        demand = getattr(market, kind)
        if isinstance(demand, OwnDemand):
            # A block names each such demand by a word, for which its kind will do.
            demands[kind] = demand
            words[f"{kind}_family"] = kind
            continue
        word_of_class = {family.load(): word for word, family in families.items()}
        words[f"{kind}_family"] = word_of_class[type(demand)]
        for name, value in vars(demand).items():
            # In a block, NaN leaves a bound to its default. In a market only None does, and NaN is
            # invalid. So a market's NaN becomes −∞, which is invalid in a block too.
            given = np.array(np.nan) if value is None else column(value)
            is_invalid = np.isnan(given) & (value is not None)
            numbers[f"{kind}_{name}"] = np.where(is_invalid, -np.inf, given)
    choices = words_with(demands)
    codes = {name: np.array(choices[name].index(word), np.int8) for name, word in words.items()}
    return Block(rows=math.prod(shape), numbers=numbers, words=codes, demands=demands)


def market_from_table(source: Source) -> Market:
    """Read settings as one market with a row for each. This is the body of `Market.from_table`.

    The market holds float64 NumPy arrays, which JAX later takes in the user's precision.
    """
    settings = load_settings(source)
    check_in_memory(settings.rows, Options(), "Sweep them instead.")
    block = settings.block(0, settings.rows)
    _check_words_agree(block)
    with own_settings():
        market, words = single_market(block)
    scheduled: Any = market.scheduled
    if not isinstance(scheduled, OwnDemand):
        # A bound that no row gives stays None, so that it keeps following the other parameters.
        unset_bounds = {
            name: None
            for name in FAMILIES["scheduled"][words["scheduled_family"]].derived_bounds
            if np.isnan(block.numbers[f"scheduled_{name}"]).all()
        }
        market = replace(market, scheduled=replace(scheduled, **unset_bounds))
    return jax.tree.map(np.array, market)


def _check_words_agree(block: Block) -> None:
    """Refuse rows that differ in a demand family, and warn if they differ in risk or policy."""
    for name, codes in block.words.items():
        if codes.min() < codes.max():
            values = " and ".join(block.choices[name][code] for code in np.unique(codes))
            split = f"Make a market of each part of table.groupby({name!r})."
            if name.endswith("_family"):
                raise InputError(f"A Market has one {name}, but these rows have {values}. {split}")
            warnings.warn(
                f"These rows have the {name} {values}, but a Market has none, and solve takes one "
                f"for all rows. {split}",
                stacklevel=4,  # the line that called Market.from_table
            )


def single_market(
    block: Block, rows: RowIndex | int = slice(None)
) -> tuple[Market, dict[str, str]]:
    """Return rows of a block as a market with its bounds filled in, and the first row's words.

    All rows of the block must share their demand families.
    """
    local_devices()  # if JAX cannot start, this explains why
    words = {name: block.choices[name][codes.flat[0]] for name, codes in block.words.items()}
    return with_default_bounds(market_of(block, rows, words), words["scheduled_family"]), words


def with_default_bounds(market: Market, scheduled_family: str) -> Market:
    """Replace each NaN bound of scheduled demand by its default, which may use the other bound."""
    if scheduled_family not in FAMILIES["scheduled"]:
        return market  # demand of one's own has no bounds to fill in
    family = FAMILIES["scheduled"][scheduled_family]
    fields = dict(vars(market.scheduled))
    for name in family.derived_bounds:
        default = family.default_bound(name, fields)
        fields[name] = jnp.where(jnp.isnan(fields[name]), default, fields[name])
    scheduled: Any = family.load()(**fields)
    return replace(market, scheduled=scheduled)
