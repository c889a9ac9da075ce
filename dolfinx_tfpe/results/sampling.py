"""The solution on regular grids, gathered for pictures."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from ..arrays import Floats
from ..fem.points import Points
from ..meshes.geometry import bounds
from ..parallel import total

STRIP_POINTS = 401
STRIP_ROWS = 1000


class Strip:
    """A 1D solution over time, thinned out so that its size stays bounded.

    Attributes:
        rows: The step's number, its time, then u at each of `x`.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self._comm = space.mesh.comm
        lower, upper = bounds(space.mesh)
        self.x = np.linspace(lower[0], upper[0], STRIP_POINTS)
        self._points = Points(space, self.x[:, None])
        self.rows: list[Floats] = []

    def add(self, number: int, t: float, u: fem.Function, is_last: bool) -> None:
        stride = 1 << (number // STRIP_ROWS).bit_length()
        if number % stride == 0 or is_last:
            values = total(self._comm, self._points.local_values(u.x.array))
            if len(self.rows) >= STRIP_ROWS:
                self.rows = [row for row in self.rows if row[0] % stride == 0]
            self.rows.append(np.concatenate([[number, t], values]))


@dataclass(frozen=True)
class Picture:
    """`values` has a row for each step along the second axis, and NaN outside the mesh."""

    t: float
    axes: tuple[int, int]
    extent: tuple[float, float, float, float]
    cut: str
    values: Floats


class Plane:
    """A 2D mesh, or the slice of a 3D mesh along two axes and through a point."""

    def __init__(self, space: fem.FunctionSpace, axes: tuple[int, int], through: Floats) -> None:
        self._comm, self._axes = space.mesh.comm, axes
        lower, upper = bounds(space.mesh)
        sides = (upper - lower)[list(axes)]
        pixels = 360 if len(lower) == 2 else 150
        counts = np.maximum(pixels * sides / sides.max(), 60).astype(int)
        centres = [lower[a] + (np.arange(n) + 0.5) / n * s for a, n, s in zip(axes, counts, sides)]
        points = np.tile(through, (counts[1], counts[0], 1))
        points[..., axes[0]], points[..., axes[1]] = np.meshgrid(*centres)
        self._shape, self._points = points.shape[:2], Points(space, points.reshape(-1, len(lower)))
        self._extent = lower[axes[0]], upper[axes[0]], lower[axes[1]], upper[axes[1]]
        across = [axis for axis in range(len(lower)) if axis not in axes]
        self._cut = "".join(
            f"{'xyz'[a]} = {round(through[a] / sides.max(), 3) * sides.max() + 0:.3g}"
            for a in across
        )

    def picture(self, t: float, u: fem.Function) -> Picture:
        values = total(self._comm, self._points.local_values(u.x.array))
        values = np.where(self._points.found, values, np.nan).reshape(self._shape)
        return Picture(t, self._axes, self._extent, self._cut, values)


def planes(space: fem.FunctionSpace, u: fem.Function) -> list[Plane]:
    """In 3D, three slices through the node at which u is largest, kept off the walls."""
    lower, upper = bounds(space.mesh)
    if len(lower) == 2:
        return [Plane(space, (0, 1), lower)]
    size, x = abs(u.x.array), space.tabulate_dof_coordinates()
    mine = (size.max(), *x[size.argmax()]) if len(size) else (-1.0, 0.0, 0.0, 0.0)
    peak = np.array(max(space.mesh.comm.allgather(mine))[1:])
    peak = np.clip(peak, lower + 0.01 * (upper - lower), upper - 0.01 * (upper - lower))
    return [Plane(space, axes, peak) for axes in ((0, 1), (0, 2), (1, 2))]
