"""The operation of interpolating an array at fractional indices."""

import functools
import hashlib
import itertools
from typing import Any

import numpy as np
import ufl

from ..arrays import Floats
from ..compat import CallOfC
from .intervals import Range, hull
from .operations import ROW, Operation
from .special import floor
from .symbols import Expr


class Multilinear(Operation):
    """Interpolates `values`, linearly along each axis. Indices must lie within the array.

    With `marks_gaps`, the values are 1 at the gaps of a grid, and 0 elsewhere.
    """

    def __init__(self, values: Any, marks_gaps: bool = False) -> None:
        super().__init__(
            "grid", None, self._values, self._bounds, arity=values.ndim, derivative=self._partials
        )
        self.marks_gaps = marks_gaps
        # As special.h reads it: the size, and then the entries.
        self._packed = np.empty(values.size + 1)
        self._packed[0] = values.size
        self.values = self._packed[1:].reshape(values.shape)
        self.values[...] = values

    def _values(self, *indices: Any) -> Floats:
        from scipy.ndimage import map_coordinates

        points = np.array(np.broadcast_arrays(*indices), dtype=float)
        flat = np.nan_to_num(points).reshape(self.arity, -1)
        found = map_coordinates(self.values, flat, order=1, mode="nearest")
        return np.where(np.isnan(points).any(axis=0), np.nan, found.reshape(points.shape[1:]))

    def roughness(self, *ranges: Range) -> Any:
        """A few samples follow it across one pixel, but not across several."""
        return ROW * (sum(high - low > 1 for low, high in ranges) > 0)

    def _partials(self, *indices: Expr) -> Any:
        partials = [
            differences(*indices[:axis], floor(indices[axis]), *indices[axis + 1 :])
            for axis, differences in enumerate(self._differences)
        ]
        return partials if self.arity > 1 else partials[0]

    @functools.cached_property
    def _differences(self) -> list["Multilinear"]:
        """Along each axis. The last is repeated, for a point on the far edge."""
        found = (np.diff(self.values, axis=axis) for axis in range(self.arity))
        return [Multilinear(np.append(d, d.take([-1], axis), axis)) for axis, d in enumerate(found)]

    def _bounds(self, *ranges: Range) -> Range:
        ends = np.array(np.broadcast_arrays(*itertools.chain(*ranges)), dtype=float)
        low, high = (ends[i::2].reshape(self.arity, -1) for i in (0, 1))
        is_small = ~((high - low).max(axis=0) > 1)
        found = np.empty((2, len(is_small)))
        found[:, is_small] = self._exact_bounds(low[:, is_small], high[:, is_small])
        found[:, ~is_small] = self._coarse_bounds(low[:, ~is_small], high[:, ~is_small])
        return found[0].reshape(ends.shape[1:]), found[1].reshape(ends.shape[1:])

    def _exact_bounds(self, low: Floats, high: Floats) -> Range:
        """One grid line at most crosses each axis, and the extremes lie on it or at an end."""
        candidates = [
            (a, np.minimum(np.ceil(a), b), b) if (a != b).any() else (a,) for a, b in zip(low, high)
        ]
        return hull(*(self._values(*point) for point in itertools.product(*candidates)))

    def _coarse_bounds(self, low: Floats, high: Floats) -> Floats:
        """From the level of the pyramid on which a box meets at most two blocks along each axis."""
        last = np.array(self.values.shape)[:, None] - 1
        first, final = (np.clip(a, 0, last).astype(int) for a in (np.floor(low), np.ceil(high)))
        levels = np.ceil(np.log2((final - first).max(axis=0, initial=1))).astype(int)
        found = np.empty((2, len(levels)))
        for level in np.unique(levels):
            chosen = levels == level
            blocks = itertools.product(*zip(first[:, chosen] >> level, final[:, chosen] >> level))
            found[:, chosen] = hull(*(a[at] for at in blocks for a in self._pyramid[level]))
        return found

    @functools.cached_property
    def _pyramid(self) -> list[Range]:
        """On each level, the least and the greatest value in blocks of 2^level entries across."""
        levels = [(self.values, self.values)]
        while levels[-1][0].size > 1:
            low, high = levels[-1]
            for axis, count in enumerate(low.shape):
                pairs = np.arange(0, count, 2)
                low = np.minimum.reduceat(low, pairs, axis)
                high = np.maximum.reduceat(high, pairs, axis)
            levels.append((low, high))
        return levels

    def in_c(self, *indices: Expr) -> Expr:
        """The same interpolation in UFL, which leaves to C only the reading of an entry."""
        shape, address = self.values.shape, ufl.as_ufl(-self._packed.ctypes.data)
        below = [ufl.min_value(floor(index), n - 2.0) for index, n in zip(indices, shape)]

        def blend(axis: int, place: Any) -> Expr:
            if axis == self.arity:
                return CallOfC(place, address)
            first = place * float(shape[axis]) + below[axis]
            a, b = blend(axis + 1, first), blend(axis + 1, first + 1)
            return a + (indices[axis] - below[axis]) * (b - a)

        return blend(0, 0)

    @functools.cached_property
    def signature(self) -> str:
        return f"{self.values.shape} {hashlib.sha256(self._packed.data).hexdigest()}"
