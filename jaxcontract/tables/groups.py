"""Splits a table's rows into groups by their labels, and matches and names those groups.

A set of groups is a DataFrame with a row for each group and a column for each label, such as the
site and the hour. A table that is not split is one group without labels.
"""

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

IndexArray = NDArray[np.intp]
"""Positions of rows or of groups, counted from 0."""

_MOST_NAMED_GROUPS = 4
_INTEGER = re.compile(r"(0|-?[1-9][0-9]{0,14})(\.0)?")
"""An integer that a float holds exactly, and that has no leading zero to lose."""


def tidied(label: pa.Array) -> pa.Array:
    """Bring a label to a form that does not depend on the format of its file.

    Text is stripped and its accents are composed. Blanks and NaN become null. If every value is a
    whole number, such as "12" in a CSV file or 12.0 in a DataFrame, the label becomes integers.
    """
    if pa.types.is_nested(label.type):
        label = printed(label)
    if is_text(label.type):
        encoded = label.dictionary_encode()
        distinct = encoded.dictionary.to_pylist()
        texts = [unicodedata.normalize("NFC", text).strip() or None for text in distinct]
        values = pa.array(texts, label.type)
        if all(_INTEGER.fullmatch(text) for text in texts if text):
            values = values.cast(pa.float64())
        label = values.take(encoded.indices)
    if pa.types.is_floating(label.type):
        label = pc.if_else(pc.is_nan(label), None, label)
        with suppress(pa.ArrowInvalid):  # The cast fails unless every value is whole.
            return label.cast(pa.int64())
    return label


def find_groups(labels: Mapping[str, pa.Array]) -> tuple[pd.DataFrame, list[IndexArray]]:
    """Group the rows by some labels. A row in which a label is null belongs to no group.

    Returns:
        The groups, sorted by their labels, and the rows of each group in the table's order.
    """
    frame = pd.DataFrame({name: to_series(label) for name, label in labels.items()})
    # The groups count from 1 here, and 0 collects the rows that have none.
    codes = (frame.groupby(list(labels), observed=True).ngroup() + 1).fillna(0).to_numpy(int)
    # NumPy has a radix sort for narrow integers, which is many times as fast.
    order = np.argsort(codes.astype(np.min_scalar_type(codes.max())), kind="stable")
    _, *rows_by_group = np.split(order, np.cumsum(np.bincount(codes))[:-1])
    first_rows = [rows[0] for rows in rows_by_group]
    groups = {name: to_series(label.take(first_rows)) for name, label in labels.items()}
    return pd.DataFrame(groups), rows_by_group


def no_groups() -> pd.DataFrame:
    """Give the groups of a table that is not split: one row and no columns."""
    return pd.DataFrame(index=range(1))


def match_groups(wanted: pd.DataFrame, offered: pd.DataFrame) -> IndexArray:
    """Find each wanted group's position among the offered groups, or −1 if it is not there.

    The two frames must have their labels in the same order. Equal texts match. A number or a time
    also matches its value however that is written, as 007 does 7, but only if no other group on
    either side has the same value.
    """
    wanted_texts = [tuple(map(str, row)) for row in wanted.itertuples(index=False)]
    by_text = {tuple(map(str, row)): at for at, row in enumerate(offered.itertuples(index=False))}
    values = {texts: tuple(map(_parse_label, texts)) for texts in {*wanted_texts, *by_text}}
    wanted_counts = Counter(values[texts] for texts in set(wanted_texts))
    offered_counts = Counter(values[texts] for texts in by_text)
    by_value = {
        values[texts]: place
        for texts, place in by_text.items()
        if wanted_counts[values[texts]] == offered_counts[values[texts]] == 1
    }
    return np.array([by_text.get(texts, by_value.get(values[texts], -1)) for texts in wanted_texts])


def _parse_label(text: str) -> object:
    """Read a text as a time, a duration or a number if it is one, and otherwise return it."""
    with suppress(ValueError, InvalidOperation):
        if re.match(r"\d{4}-\d\d-\d\d", text):
            return pd.Timestamp(text)
        return pd.Timedelta(text) if re.match(r"-?\d+ days", text) else Decimal(text)
    return text


def describe_group(groups: pd.DataFrame, place: int | np.integer, before: str = "") -> str:
    """Name one group, as in "site = campus", after the text `before`. Without labels, give ""."""
    pairs = [f"{name} = {brief(groups[name].iloc[place])}" for name in groups]
    return before + ", ".join(pairs) if pairs else ""


def name_groups(groups: pd.DataFrame, places: Sequence[int]) -> str:
    """Name some groups, as in " in 2 of 9 groups (site = a; site = b)". Without labels, give ""."""
    if not len(groups.columns):
        return ""
    names = "; ".join(describe_group(groups, place) for place in places[:_MOST_NAMED_GROUPS])
    more = "; …" if len(places) > _MOST_NAMED_GROUPS else ""
    return f" in {len(places):,} of {len(groups):,} groups ({names}{more})"


def with_groups(
    groups: pd.DataFrame,
    repeats: int | Sequence[int],
    table: pd.DataFrame,
    is_taken: Callable[[str], bool] = lambda name: False,
) -> pd.DataFrame:
    """Put the labels of each row's group in front of a table whose rows are in order of groups.

    Args:
        groups: The labels of each group.
        repeats: The number of the table's rows in each group.
        table: The rows of the first group, then the rows of the second, and so on.
        is_taken: Says which normalised names a label may not have, besides the table's own. A label
            gets the first of its `spellings` that is free.
    """
    in_table = set(map(normalised, table))

    def is_free(name: str) -> bool:
        return normalised(name) not in in_table and not is_taken(normalised(name))

    labels = groups.iloc[np.repeat(np.arange(len(groups)), repeats)].reset_index(drop=True)
    labels.columns = [next(filter(is_free, spellings(name, at))) for at, name in enumerate(groups)]
    return pd.concat([labels, table], axis=1)


def spellings(name: str, place: int) -> tuple[str, ...]:
    """List the names that `with_groups` may give the label at `place`, which a reader must try."""
    return name, f"group_{name}", f"group_{place + 1}"
