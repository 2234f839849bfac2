"""The groups that some labels make of a table's rows."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcontract.system.text import brief
from jaxcontract.tables.labels import is_text, printed, to_series
from jaxcontract.tables.request import normalised

Places = NDArray[np.intp]

_NAMED_GROUPS = 4
_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,14})(\.0)?")


def tidied(label: pa.Array) -> pa.Array:
    """The same for every format: blanks are null, and the 12 of a CSV is the number 12."""
    if pa.types.is_nested(label.type):
        label = printed(label)
    if is_text(label.type):
        encoded = label.dictionary_encode()
        texts = [
            unicodedata.normalize("NFC", each).strip() or None
            for each in encoded.dictionary.to_pylist()
        ]
        values, is_whole = (
            pa.array(texts, label.type),
            all(map(_WHOLE.fullmatch, filter(None, texts))),
        )
        label = (values.cast(pa.float64()) if is_whole else values).take(encoded.indices)
    if pa.types.is_floating(label.type):
        label = pc.if_else(pc.is_nan(label), None, label)
        with suppress(pa.ArrowInvalid):
            return label.cast(pa.int64())
    return label


def find_groups(labels: Mapping[str, pa.Array]) -> tuple[pd.DataFrame, list[Places]]:
    """The sorted combinations of some labels, and the rows of each in order. A gap has none."""
    frame = pd.DataFrame({name: to_series(label) for name, label in labels.items()})
    codes = (frame.groupby(list(labels), observed=True).ngroup() + 1).fillna(0).to_numpy(int)
    # NumPy sorts short integers by their digits, many times as fast.
    order = np.argsort(codes.astype(np.min_scalar_type(codes.max())), kind="stable")
    rows = np.split(order, np.cumsum(np.bincount(codes))[:-1])[1:]
    firsts = [each[0] for each in rows]
    return pd.DataFrame({name: to_series(each.take(firsts)) for name, each in labels.items()}), rows


def no_groups() -> pd.DataFrame:
    return pd.DataFrame(index=range(1))


def match_groups(wanted: pd.DataFrame, offered: pd.DataFrame) -> Places:
    """The place of each wanted group among those offered, or −1. Their columns correspond.

    Equal texts match. A number or a time also matches its value however that is written, as 007
    does 7, but only where no other group on either side has the same value.
    """
    own, theirs = (
        [tuple(map(str, row)) for row in each.itertuples(index=False)] for each in (wanted, offered)
    )
    places = {texts: place for place, texts in enumerate(theirs)}
    values = {texts: tuple(map(_meaning, texts)) for texts in {*own, *theirs}}
    own_counts, their_counts = (Counter(map(values.get, set(each))) for each in (own, theirs))
    by_value = {
        values[texts]: place
        for texts, place in places.items()
        if own_counts[values[texts]] == their_counts[values[texts]] == 1
    }
    return np.array([places.get(texts, by_value.get(values[texts], -1)) for texts in own])


def _meaning(text: str) -> object:
    with suppress(ValueError, InvalidOperation):
        if re.match(r"\d{4}-\d\d-\d\d", text):
            return pd.Timestamp(text)
        return pd.Timedelta(text) if re.match(r"-?\d+ days", text) else Decimal(text)
    return text


def describe_group(groups: pd.DataFrame, place: int | np.integer, before: str = "") -> str:
    """Such as "site = campus". Without groups it is empty, and so is what stands `before`."""
    pairs = [f"{name} = {brief(groups[name].iloc[place])}" for name in groups]
    return before * bool(pairs) + ", ".join(pairs)


def name_groups(groups: pd.DataFrame, places: Sequence[int]) -> str:
    """Such as " in 2 of 9 groups (site = a; site = b)". Without groups it is empty."""
    if not len(groups.columns):
        return ""
    names = "; ".join(describe_group(groups, place) for place in places[:_NAMED_GROUPS])
    more = "; …" * (len(places) > _NAMED_GROUPS)
    return f" in {len(places):,} of {len(groups):,} groups ({names}{more})"


def with_groups(
    groups: pd.DataFrame,
    repeats: int | Sequence[int],
    table: pd.DataFrame,
    is_taken: Callable[[str], bool] = lambda name: False,
) -> pd.DataFrame:
    """The table after the labels of its rows. A label whose name is taken becomes `group_NAME`."""
    labels = groups.iloc[np.repeat(np.arange(len(groups)), repeats)].reset_index(drop=True)
    taken = set(map(normalised, table))
    labels.columns = [
        next(each for each in spellings(name, place) if _is_free(each, taken, is_taken))
        for place, name in enumerate(groups)
    ]
    return pd.concat([labels, table], axis=1)


def spellings(name: str, place: int) -> tuple[str, ...]:
    """The names that `with_groups` may give a label, and that a reader of its tables must try."""
    return name, f"group_{name}", f"group_{place + 1}"


def _is_free(name: str, taken: set[str], is_taken: Callable[[str], bool]) -> bool:
    return normalised(name) not in taken and not is_taken(normalised(name))
