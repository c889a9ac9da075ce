"""Measured data on a rectangular grid, such as an image, as a function of its coordinates.

A grid is composed of operations that the evaluator knows: a table for each axis turns a coordinate
into a fractional index, and the array is interpolated at those indices.
"""

import os
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..files.grid_size import check_shape
from ..files.grids import read_grid
from .multilinear import Multilinear
from .symbols import Expr
from .tables import Table, tables_in

# A point that gives a gap less weight than this lies on the gap's edge, but for rounding.
EDGE_OF_GAP = 1e-9


class Grid:
    """The function that is linear along each axis between the points of a grid.

    Call it as `grid(x[0], x[1])`, `grid(x)` or `grid(x, t)`, with UFL expressions, numbers or
    arrays. Reading it outside its box or at a gap is an error.

    Args:
        values: An array with up to three indices, of which the first is x. NaN marks a gap.
        axes: The coordinates along each index, rising or falling.
        lower, upper: In place of `axes`: the corners of a box, on which the array's ends lie.
        image: Take `values` as an image, whose pixels fill the box, with the first row on top.
            A stack of images has the page as its first index, and as the last argument.
        name: For messages.
    """

    def __init__(
        self,
        values: Any,
        axes: Sequence[Any] | None = None,
        *,
        lower: Any = None,
        upper: Any = None,
        image: bool = False,
        name: str = "grid",
    ) -> None:
        self.name = name
        try:
            values = _checked_values(values, image)
            self._axes = [
                _Axis(xs, ys, self, place)
                for place, (xs, ys) in enumerate(_indices(values.shape, axes, lower, upper, image))
            ]
        except InputError as error:
            raise InputError(error.reason, f"tables.{name}") from None
        self.arity, self.rows = values.ndim, values.shape[-1]
        is_gap = np.isnan(values)
        self._array = Multilinear(np.where(is_gap, 0.0, values))
        self._gaps = Multilinear(is_gap, marks_gaps=True) if is_gap.any() else None
        self._off_gaps = _Axis([0, EDGE_OF_GAP], [0, 0], self, None)

    @classmethod
    def read(
        cls,
        file: str | os.PathLike[str],
        lower: Any = None,
        upper: Any = None,
        *,
        variable: str | None = None,
        channel: str | None = None,
        missing: Sequence[float] = (),
    ) -> "Grid":
        """Read a TIFF or PNG image, a .npy array or a NetCDF variable, as `[tables]` does."""
        path = Path(file)
        values, axes, is_image = read_grid(path, variable, channel, missing)
        return cls(values, axes, lower=lower, upper=upper, image=is_image, name=path.stem)

    def __call__(self, *arguments: Any) -> Any:
        coordinates = [
            a
            for given in arguments
            for a in (given if getattr(given, "ufl_shape", ()) else [given])
        ]
        if len(coordinates) != self.arity:
            reason = f"the table {self.name} takes {self.arity} arguments, not {len(coordinates)}"
            raise InputError(reason)
        indices = [axis(a) for axis, a in zip(self._axes, coordinates)]
        values = self._array(*indices)
        if self._gaps is None:
            return values
        return values + self._off_gaps(self._gaps(*indices))

    def __repr__(self) -> str:
        return f"Grid({self.name!r}, {' × '.join(map(str, self._array.values.shape))} values)"

    def checksum(self, rows: int) -> int:
        """A checksum of so many of the first slices along the last axis, which may be time."""
        *others, last = (np.column_stack([axis.xs, axis.ys]) for axis in self._axes)
        arrays = [a.values[..., :rows] for a in (self._array, self._gaps) if a]
        found = 0
        for part in *others, last[:rows], *arrays:
            found = zlib.crc32(np.ascontiguousarray(part, dtype="<f8").data, found)
        return found


class _Axis(Table):
    """A table within a grid, from the coordinate at this `place` to its index.

    With no place, it guards the gaps: it takes their weight, and its range ends just above 0.
    """

    is_of_grid = True

    def __init__(self, xs: Any, ys: Any, grid: Grid, place: int | None) -> None:
        super().__init__(xs, ys, grid.name)
        self._grid, self._place = grid, place

    @property
    def source(self) -> Grid:
        return self._grid

    def complaint(self, argument: float) -> str:
        if self._place is None:
            return (
                f"reads the table '{self.name}' at a gap in its values. Fill the gaps, or keep "
                f"away from them with where(condition, {self.name}(...), 0)"
            )
        first, last = f"{self.xs[0]:.12g}", f"{self.xs[-1]:.12g}"
        return (
            f"reads the table '{self.name}' at {argument:.12g} in its "
            f"{('first', 'second', 'third')[self._place]} argument, outside its range from {first} "
            f"to {last}. Check its extent, or hold its edge with min(max(..., {first}), {last})"
        )

    def _with_rows(self, xs: Floats, ys: Floats) -> Table:
        return _Axis(xs, ys, self._grid, self._place)


def _checked_values(given: Any, image: bool) -> Floats:
    """As floats, with x as the first index."""
    try:
        given = np.ma.asarray(given)
    except ValueError:
        raise InputError("needs an array of numbers, with rows of equal length") from None
    if given.dtype.kind not in "biuf":
        raise InputError(f"needs an array of real numbers, not of {given.dtype}")
    if image and given.ndim < 2:
        raise InputError("needs rows and columns to be an image")
    check_shape(given.shape)
    values = given.astype(float, copy=False).filled(np.nan)
    if np.isinf(values).any():
        raise InputError("has a value that is infinite. Mark a gap by NaN")
    return values[..., ::-1, :].T if image else values


def _indices(
    shape: tuple[int, ...], axes: Any, lower: Any, upper: Any, image: bool
) -> list[tuple[Floats, Floats]]:
    """For each axis, its coordinates and the index at each."""
    if axes is None:
        low, high = _box(lower, upper, shape)
        return [_even_axis(n, low[i], high[i], image and i < 2) for i, n in enumerate(shape)]
    if lower is not None or upper is not None or image:
        raise InputError("has axes of its own, so it takes no lower and upper")
    axes = [np.asarray(axis, dtype=float) for axis in axes]
    if [axis.shape for axis in axes] != [(count,) for count in shape]:
        lengths = tuple(axis.size for axis in axes)
        raise InputError(f"has values of shape {shape}, but axes of lengths {lengths}")
    for place, axis in enumerate(axes, start=1):
        if not ((np.diff(axis) > 0).all() or (np.diff(axis) < 0).all()):
            raise InputError(f"needs coordinates that only rise or only fall, unlike axis {place}")
    return [(axis, np.arange(len(axis), dtype=float)) for axis in axes]


def _box(lower: Any, upper: Any, shape: tuple[int, ...]) -> Floats:
    try:
        box = np.array([np.ravel(lower), np.ravel(upper)], dtype=float)
    except (TypeError, ValueError):
        box = np.zeros(0)
    if box.shape != (2, len(shape)) or not np.isfinite(box).all():
        raise InputError(
            f"has {' × '.join(map(str, shape))} values, so it needs lower and upper, the corners "
            f"of its box, with {len(shape)} number(s) each"
            + ". If one index is the colour, choose a channel"
            * (len(shape) == 3 and min(shape) < 5)
        )
    if (box[0] >= box[1]).any():
        raise InputError("needs each number of upper to be above that of lower")
    return box


def _even_axis(count: int, low: float, high: float, are_pixels: bool) -> tuple[Floats, Floats]:
    indices = np.arange(count, dtype=float)
    if not are_pixels:
        return np.linspace(low, high, count), indices
    # A pixel's value is that at its centre. The outer ones hold theirs up to the edge.
    centres = low + (indices + 0.5) * (high - low) / count
    return np.r_[low, centres, high], np.r_[0, indices, count - 1]


def reads_grid(e: Expr) -> bool:
    return any(isinstance(table, Grid) for table in tables_in(e))
