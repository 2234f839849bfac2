"""Results as an xarray Dataset."""

from typing import TYPE_CHECKING

import numpy as np

from jaxcontract.model.terms import MENUS, OUTPUTS
from jaxcontract.results.rows import ResultRows
from jaxcontract.results.summary import unfinished
from jaxcontract.settings.factors import axis_length, axis_names, axis_values
from jaxcontract.store.columns import label_names
from jaxcontract.system.errors import InputError, import_extra
from jaxcontract.tables.labels import to_series

if TYPE_CHECKING:
    import xarray as xr


def to_dataset(results: ResultRows) -> "xr.Dataset":
    """Answers are variables. Parameters and labels are coordinates, along the axes they vary on."""
    xarray = import_extra("xarray", "xarray", "to_xarray")
    if not results.is_finished:
        raise InputError(f"{unfinished(results)} Until then, use to_pandas.")
    axes = results.sweep["axes"]
    dimensions = [axis.get("name", "setting" if "table" in axis else "sample") for axis in axes]
    given = {name for axis in axes for name in axis_names(axis)}
    dimensions = [
        f"{name}_index" if name in given and "name" not in axis else name
        for name, axis in zip(dimensions, axes, strict=True)
    ]
    shape = [axis_length(axis) for axis in axes]
    table = results.to_arrow([name for name in results.columns if name not in MENUS])

    def grid(name: str) -> np.ndarray:
        if name not in label_names(results.columns):
            return np.array(table[name].to_numpy()).reshape(shape)
        series = to_series(table[name])
        if isinstance(series.dtype, np.dtype):
            return np.array(series).reshape(shape)
        return series.astype(object).where(series.notna(), None).to_numpy(copy=True).reshape(shape)

    variables = {name: (dimensions, grid(name)) for name in (*OUTPUTS, "status")}
    if results.options.menus:
        for name, values in results.menus()._asdict().items():
            variables[name] = [*dimensions, "type"], values.reshape(*shape, -1)
    coordinates: dict[str, object] = {
        axis["name"]: axis_values(axis) for axis in axes if "name" in axis
    }
    for name in table.column_names:
        is_used = name in given or table[name].null_count < len(table)
        if is_used and name not in (*variables, *coordinates, "row"):
            own = [
                name in (*axis_names(axis), each)
                for axis, each in zip(axes, dimensions, strict=True)
            ]
            coordinates[name] = _along_varying(grid(name), dimensions, own)
    return xarray.Dataset(variables, coordinates)


def _along_varying(
    values: np.ndarray, dimensions: list[str], own: list[bool]
) -> tuple[list[str], np.ndarray]:
    """Drop each dimension along which the values do not change, unless it is their own."""
    kept: list[str] = []
    for dimension, is_own in zip(dimensions, own, strict=True):
        first = values.take([0], axis=len(kept))
        if is_own or not ((values == first) | ((values != values) & (first != first))).all():
            kept.append(dimension)
        else:
            values = first.squeeze(len(kept))
    return kept, values
