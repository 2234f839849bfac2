"""The groups that some labels make of a table's rows."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxcontract.logs.tally import Places
from jaxcontract.system.text import brief
from jaxcontract.tables.labels import is_text, printed, to_series
from jaxcontract.tables.request import normalised


def tidied(label: pa.Array) -> pa.Array:
    """The same for every format: blanks are null, and the 12 of a CSV is the number 12."""
    if pa.types.is_nested(label.type):
        label = printed(label)
    if is_text(label.type):
        label = pc.utf8_trim_whitespace(label)
        label = pc.if_else(pc.equal(label, ""), None, label)
        is_whole = pc.match_substring_regex(pc.unique(label), r"^(0|-?[1-9]\d{0,14})(\.0)?$")
        label = label.cast(pa.float64()) if pc.all(is_whole).as_py() else label
    if pa.types.is_floating(label.type):
        label = pc.if_else(pc.is_nan(label), None, label)
        with suppress(pa.ArrowInvalid):
            return label.cast(pa.int64())
    return label


def find_groups(labels: Mapping[str, pa.Array]) -> tuple[pd.DataFrame, list[Places]]:
    """The sorted combinations of some labels that have no gaps, and the rows of each in order."""
    frame = pd.DataFrame({name: to_series(label) for name, label in labels.items()})
    codes = frame.groupby(list(labels), observed=True).ngroup().to_numpy()
    # NumPy sorts short integers by their digits, many times as fast.
    order = np.argsort(codes.astype(np.min_scalar_type(codes.max())), kind="stable")
    rows = np.split(order, np.cumsum(np.bincount(codes))[:-1])
    return frame.iloc[[each[0] for each in rows]].reset_index(drop=True), rows


def no_groups() -> pd.DataFrame:
    return pd.DataFrame(index=range(1))


def group_keys(groups: pd.DataFrame) -> list[tuple[str, ...]]:
    """Each group as text, which is equal wherever its labels were read from."""
    columns = (printed(pa.array(groups[name])).to_pylist() for name in groups)
    return list(zip(*columns, strict=True))


def describe_group(groups: pd.DataFrame, place: int, before: str = "") -> str:
    """Such as "site = campus". Without groups it is empty, and so is what stands `before`."""
    pairs = [f"{name} = {brief(groups[name].iloc[place])}" for name in groups]
    return before * bool(pairs) + ", ".join(pairs)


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
    """The names that `with_groups` may give a label."""
    return name, f"group_{name}", f"group_{place + 1}"


def _is_free(name: str, taken: set[str], is_taken: Callable[[str], bool]) -> bool:
    return normalised(name) not in taken and not is_taken(normalised(name))
