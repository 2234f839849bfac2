"""From rows of settings to markets, one for each pair of demand families, and back."""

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
from jaxcontract.settings.parameters import words_with
from jaxcontract.system.errors import InputError

RowNumbers = NDArray[np.intp]
Selection = RowNumbers | slice


class Group(NamedTuple):
    """Rows that agree in some words."""

    rows: RowNumbers
    words: dict[str, str]


def groups(block: Block, names: tuple[str, ...]) -> Iterator[Group]:
    """The rows of a block by their values of the word parameters `names`."""
    choices = [block.choices[name] for name in names]
    sizes = list(map(len, choices))
    codes = np.ravel_multi_index([block.words[name] for name in names], sizes)
    # Counting is far quicker than sorting, unless the groups of a log make the words many.
    is_few = math.prod(sizes) <= BLOCK_ROWS
    for code in np.flatnonzero(np.bincount(np.ravel(codes))) if is_few else np.unique(codes):
        places = zip(names, choices, np.unravel_index(code, sizes), strict=True)
        words = {name: own[place] for name, own, place in places}
        yield Group(np.flatnonzero(codes == code) if codes.ndim else np.arange(block.rows), words)


def market_of(block: Block, rows: Selection | int, words: dict[str, str]) -> Market:
    """The market of some rows that share their families. An empty bound is still NaN."""

    def column(name: str) -> np.ndarray:
        return np.broadcast_to(block.numbers[name], block.rows)[rows]

    fields: dict[str, Any] = {name: column(name) for name in PRICES}
    for kind, families in FAMILIES.items():
        if (word := words[f"{kind}_family"]) in block.demands:
            fields[kind] = block.demands[word]
            continue
        family = families[word]
        fields[kind] = family.load()(**{name: column(f"{kind}_{name}") for name in family.fields})
    return Market(**fields)


def block_of(market: Market, dtype: np.dtype, **words: str) -> Block:
    """A market as rows of settings, with the values that `dtype` holds."""
    shape = market.shape

    def column(value: ArrayLike) -> np.ndarray:
        with np.errstate(over="ignore"):
            held = np.asarray(value).astype(dtype, copy=False).astype(float, copy=False)
        return held.reshape(()) if held.size == 1 else np.broadcast_to(held, shape).ravel()

    demands: dict[str, OwnDemand] = {}
    numbers = {name: column(getattr(market, name)) for name in PRICES}
    for kind, families in FAMILIES.items():
        if isinstance(demand := getattr(market, kind), OwnDemand):
            demands[kind], words[f"{kind}_family"] = demand, kind
            continue
        names = {family.load(): word for word, family in families.items()}
        words[f"{kind}_family"] = names[type(demand)]
        for name, value in vars(demand).items():
            # In a table, NaN leaves a bound to its default. In a market only None does.
            given = np.array(np.nan) if value is None else column(value)
            is_invalid = np.isnan(given) & (value is not None)
            numbers[f"{kind}_{name}"] = np.where(is_invalid, -np.inf, given)
    codes = {
        name: np.array(words_with(demands)[name].index(word), np.int8)
        for name, word in words.items()
    }
    return Block(rows=math.prod(shape), numbers=numbers, words=codes, demands=demands)


def market_from_table(source: Source) -> Market:
    """With NumPy's float64 arrays, which JAX then takes in the caller's precision."""
    settings = load_settings(source)
    check_in_memory(settings.rows, Options(), "Sweep them instead.")
    block = settings.block(0, settings.rows)
    for name, codes in block.words.items():
        if codes.min() < codes.max():
            found = " and ".join(block.choices[name][code] for code in np.unique(codes))
            split = f"Make a market of each part of table.groupby({name!r})."
            if name.endswith("_family"):
                raise InputError(f"A Market has one {name}, but these rows have {found}. {split}")
            warnings.warn(
                f"These rows have the {name} {found}, but a Market has none, and solve takes one "
                f"for all rows. {split}",
                stacklevel=3,
            )
    with own_settings():
        market, words = single_market(block)
    if isinstance(market.scheduled, OwnDemand):
        return jax.tree.map(np.array, market)
    empty = {
        name: None
        for name in FAMILIES["scheduled"][words["scheduled_family"]].derived_bounds
        if np.isnan(block.numbers[f"scheduled_{name}"]).all()
    }
    scheduled: Any = market.scheduled
    return jax.tree.map(np.array, replace(market, scheduled=replace(scheduled, **empty)))


def single_market(
    block: Block, rows: Selection | int = slice(None)
) -> tuple[Market, dict[str, str]]:
    """The market of a block whose rows share their families, and the words of its first row."""
    local_devices()  # which explains it if JAX cannot start
    words = {name: block.choices[name][codes.flat[0]] for name, codes in block.words.items()}
    return with_default_bounds(market_of(block, rows, words), words["scheduled_family"]), words


def with_default_bounds(market: Market, scheduled_family: str) -> Market:
    """The market with each empty bound at its default, which may depend on the other bound."""
    if scheduled_family not in FAMILIES["scheduled"]:
        return market
    family, fields = FAMILIES["scheduled"][scheduled_family], dict(vars(market.scheduled))
    for name in family.derived_bounds:
        default = family.default_bound(name, fields)
        fields[name] = jnp.where(jnp.isnan(fields[name]), default, fields[name])
    scheduled: Any = family.load()(**fields)
    return replace(market, scheduled=scheduled)
