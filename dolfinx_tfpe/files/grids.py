"""Reads values on a grid from images, NumPy arrays and NetCDF files."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, suggestion
from .grid_size import check_shape
from .images import read_image

IMAGES = ".png", ".tif", ".tiff"
NETCDF = ".nc", ".nc4", ".cdf"
SUFFIXES = (*IMAGES, ".npy", *NETCDF)
# What NetCDF dimensions are commonly called, in the order of a table's arguments.
_AXES = ("x", "lon", "longitude"), ("y", "lat", "latitude"), ("z",), ("t", "time")


class GridData(NamedTuple):
    """The content of a file: `values` whose gaps are masked, and the `axes` if it has any."""

    values: Any
    axes: list[Any] | None = None
    is_image: bool = False


def read_grid(
    path: Path, variable: str | None, channel: str | None, missing: Sequence[float]
) -> GridData:
    """It looks at the size before it reads any value. Those in `missing` are gaps."""
    suffix = path.suffix.lower()
    try:
        if not path.is_file():
            raise InputError("is not a file" if path.exists() else "does not exist")
        if suffix not in SUFFIXES:
            raise InputError(f"is no grid: its name must end in one of {', '.join(SUFFIXES)}")
        if variable is not None and suffix not in NETCDF:
            raise InputError("is no NetCDF file, so it takes no `variable`")
        if channel is not None and suffix not in IMAGES:
            raise InputError("is no image, so it takes no `channel`")
        if suffix in IMAGES:
            found = GridData(read_image(path, channel), is_image=True)
        else:
            found = _netcdf(path, variable) if suffix in NETCDF else GridData(_array(path))
    except InputError as error:
        raise InputError(f"{path} {error.reason}") from None
    except Exception as error:
        # The libraries raise errors of many kinds for a file that is cut short.
        raise InputError(f"{path} is damaged, or is no {suffix} file: {error}") from None
    stored = np.ma.getdata(found.values)
    marks = np.array(missing, dtype=stored.dtype if stored.dtype.kind == "f" else float)
    return found._replace(values=np.ma.masked_where(np.isin(stored, marks), found.values))


def _array(path: Path) -> Any:
    mapped = np.lib.format.open_memmap(path, mode="r")
    check_shape(mapped.shape)
    return np.array(mapped)


def _netcdf(path: Path, name: str | None) -> GridData:
    import netCDF4

    with netCDF4.Dataset(path.resolve()) as file:
        variable = _chosen(file.variables, name)
        lengths = dict(zip(variable.dimensions, variable.shape))
        stored = [dimension for dimension, length in lengths.items() if length != 1]
        check_shape([lengths[dimension] for dimension in stored])
        coordinates: Any = {dimension: file.variables.get(dimension) for dimension in stored}
        order = _in_order(coordinates)
        values = np.ma.squeeze(variable[...]).transpose([stored.index(d) for d in order])
        absent = [d for d in order if getattr(coordinates[d], "dimensions", None) != (d,)]
        if 0 < len(absent) < len(order):
            raise InputError(f"has no coordinates for the dimension '{absent[0]}'")
        units = [getattr(coordinates[d], "units", "") for d in order]
        arguments = ", ".join(f"{d} [{unit}]" if unit else d for d, unit in zip(order, units))
        logging.getLogger(__name__).info(f"{path.name}: {variable.name}({arguments})")
        return GridData(values, None if absent else [_decimal(coordinates[d][:]) for d in order])


def _chosen(variables: dict[str, Any], name: str | None) -> Any:
    names = [key for key, v in variables.items() if v.ndim and v.dimensions != (key,)]
    if name is None and len(names) != 1:
        raise InputError(f"needs `variable` to choose among its variables: {', '.join(names)}")
    if name is not None and name not in names:
        raise InputError(f"has no variable '{name}'. {suggestion(name, names)}")
    return variables[name or names[0]]


def _in_order(coordinates: dict[str, Any]) -> list[str]:
    """The dimensions as x, y, z, t. Unless all are known, only time moves, to the end."""

    def place(dimension: str) -> int | None:
        words = {dimension.lower(), str(getattr(coordinates[dimension], "axis", "")).lower()}
        if " since " in str(getattr(coordinates[dimension], "units", "")):
            words = {"t"}
        return next((i for i, names in enumerate(_AXES) if words & set(names)), None)

    places = {dimension: place(dimension) for dimension in coordinates}
    if None in places.values():
        return sorted(places, key=lambda dimension: places[dimension] == len(_AXES) - 1)
    return sorted(places, key=lambda dimension: places[dimension] or 0)


def _decimal(axis: Any) -> Any:
    """In single precision 25.6 is 25.600000381, which would put a mesh's edge outside."""
    is_single = axis.dtype == np.float32
    return np.ma.filled((axis.astype(str) if is_single else axis).astype(float), np.nan)
