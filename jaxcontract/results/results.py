"""What a sweep returns, and what `open_results` reads."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from jaxcontract.results import summary
from jaxcontract.results.export import export
from jaxcontract.results.given import settings_frame
from jaxcontract.results.grid import to_dataset
from jaxcontract.results.rows import ResultRows
from jaxcontract.system.files import as_path

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Results(ResultRows):
    """The rows of a sweep, in memory or in a folder, from `sweep` or `open_results`.

    `len` counts the rows that are there. A folder is read only when rows are wanted, and a damaged
    part then raises `JobError`. Where a method takes `columns`, the default is all of them, and an
    unknown one raises `InputError`.

    Example:
        >>> results = jc.sweep({"w": [0.4, 0.5]}, menus=True)
        >>> results.to_pandas()["db_profit"].round(2).tolist(), results.menus().fee.shape
        ([30.95, 31.43], (2, 257))
    """

    def summary(self) -> str:
        """Each status with its count and remedy, the devices, and the defaults taken."""
        return summary.describe(self, self._parts.engines, self._parts.defaulted, self._solved)

    def to_xarray(self) -> "xr.Dataset":
        """An xarray Dataset with a dimension for each swept parameter, and `type` for menus.

        A table or a sampled design is one dimension.

        Raises:
            InputError: The folder is unfinished, or the `xarray` extra is not installed.
        """
        return to_dataset(self)

    def settings(self) -> "pd.DataFrame":
        """The labels and parameters of each row, as a DataFrame to change and sweep again.

        A bound that was derived is empty here, so it follows a new mean, std or scale. Where a
        folder of version 0.1.0 cannot tell whether it was, the value is kept, with a warning.
        """
        return settings_frame(self)

    def price_lists(self) -> "pd.DataFrame":
        """A DataFrame with a row for each item of each price list whose status is `ok`.

        A contract for discrete types counts as one.

        It has the list's `row` and settings, the item's number, `reservation`, `fee`, types and
        `share`, and the list's profits. Lists are solved again where the items were not kept.

        Raises:
            InputError: The sweep has no such list.
        """
        from jaxcontract.jobs.price_lists import items_of

        return items_of(self)

    def export(
        self,
        file: str | Path,
        *,
        menus: bool = False,
        overwrite: bool = False,
        settings: bool = False,
    ) -> None:
        """Write one file, whole or not at all.

        Args:
            file: Ending in `.csv`, `.tsv`, `.xlsx` or `.parquet`.
            menus: Give each type a row, with its reservation and fee.
            overwrite: Replace the file if it exists.
            settings: Write what `settings()` gives, and no answers.

        Raises:
            InputError: The file is in the way, or its format cannot hold the rows or a label.
            JobError: Writing failed.
        """
        export(self, file, menus=menus, overwrite=overwrite, settings=settings)

    def __repr__(self) -> str:
        return f"{summary.preview(self)}\n{self.summary()}"

    def _repr_html_(self) -> str:
        return summary.preview_html(self, self.summary())


def open_results(folder: str | Path) -> Results:
    """The results that a sweep wrote to a folder, with this release or any earlier one.

    Args:
        folder: What was given to `sweep` as `out`.

    Returns:
        `Results`. If the folder is unfinished a warning says so, and they have fewer rows.

    Raises:
        InputError: The folder holds no results, its manifest is damaged, or its format is newer.

    Example:
        >>> _ = jc.sweep({"w": [0.4, 0.5]}, out="two")
        >>> len(jc.open_results("two"))
        2
    """
    from jaxcontract.store.reader import StoredParts

    results = Results(StoredParts(as_path(folder, "folder")))
    if not results.is_finished:
        warnings.warn(summary.unfinished(results), stacklevel=2)
    return results
