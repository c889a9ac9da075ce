"""Results as xarray datasets."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError, InstallationError, whole_number
from ..fem.fields import Field, values_at
from ..meshes.geometry import bounds

# The points along each axis of a grid, by the dimension.
DEFAULT_POINTS = {1: 501, 2: 201, 3: 51}
# The corners of a grid are rounded to so many digits of its width.
BOX_DIGITS = 13
# A dataset of so many numbers takes 4 GB.
MOST_NUMBERS = 500_000_000


def dataset(
    variables: Mapping[str, Any], coords: Mapping[str, Any], attrs: Mapping[str, Any]
) -> Any:
    """An `xarray.Dataset`. Attributes that are None or empty are left out."""
    try:
        import xarray
    except ImportError:
        raise InstallationError(
            'to_xarray needs xarray. Install the extra: pip install "dolfinx-tfpe[xarray]"'
        ) from None
    given = {name: value for name, value in attrs.items() if value not in (None, "")}
    return xarray.Dataset(variables, coords, given)


def check_numbers(count: int, key: str) -> None:
    if count > MOST_NUMBERS:
        raise InputError(f"asks for {count:,} numbers, and the limit is {MOST_NUMBERS:,}", key)


def free_name(name: str, taken: Collection[str], prefix: str = "observables") -> str:
    """The name, with a prefix if something else has it already."""
    return f"{prefix}.{name}" if name in taken else name


def run_dataset(
    tables: Mapping[str, Mapping[str, Floats]],
    fields: Mapping[str, Mapping[float, Field]],
    shape: int | Sequence[int] | None,
    attrs: Mapping[str, Any],
) -> Any:
    """Tables by the name of their time axis, and fields on a regular grid along `t_saved`."""
    # Without xarray, say so before any work is done.
    dataset({}, {}, {})
    variables, coords = _on_grid(fields, shape) if fields else ({}, {})
    taken = {*variables, *coords, *tables}
    for axis, columns in tables.items():
        for name, values in columns.items():
            if name == "t":
                coords[axis] = values.copy()
            else:
                variables[free_name(name, taken)] = axis, values.copy()
    return dataset(variables, coords, attrs)


def _box_around(mesh: Any) -> tuple[list[float], list[float]]:
    """Its corners without rounding errors, so that grids of fresh and loaded results are equal."""
    lower, upper = bounds(mesh)
    decimals = BOX_DIGITS - math.floor(math.log10((upper - lower).max()))
    return [round(x, decimals) + 0 for x in lower.tolist()], [
        round(x, decimals) for x in upper.tolist()
    ]


def _on_grid(
    fields: Mapping[str, Mapping[float, Field]], shape: int | Sequence[int] | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The variables and the coordinates. At a time when it was not saved, a field is NaN."""
    times = sorted({t for saved in fields.values() for t in saved})
    mesh = next(u for saved in fields.values() for u in saved.values()).function_space.mesh
    dimension = mesh.geometry.dim
    given: Any = DEFAULT_POINTS[dimension] if shape is None else shape
    given = list(given) if np.ndim(given) else [given] * dimension
    if len(given) != dimension:
        raise InputError(f"needs a number for each of {dimension} axes, not {shape}", "shape")
    counts = [whole_number(count, "shape", 2, MOST_NUMBERS) for count in given]
    check_numbers(math.prod(counts) * (len(times) * len(fields) + dimension), "shape")
    axes = dict(zip("xyz", map(np.linspace, *_box_around(mesh), counts)))
    points = np.stack(np.meshgrid(*axes.values(), indexing="ij"), axis=-1)
    variables, coords = {}, {"t_saved": times, **axes}
    for name, saved in fields.items():
        found = values_at(list(saved.values()), points)
        values = np.full((len(times), *found.shape[1:]), np.nan)
        values[np.searchsorted(times, list(saved))] = found
        variables[name] = ("t_saved", *axes, "component")[: values.ndim], values
    if "flux" in fields:
        coords["component"] = list(axes)
    return variables, coords
