"""The solution on regular grids, gathered for pictures."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem

from ..arrays import Floats
from ..fem.fields import ROUNDING, cell_points, cell_values
from ..fem.points import Points
from ..meshes.cell_map import tabulate
from ..meshes.geometry import bounds, owned_cells
from ..model.coordinates import is_surface
from ..parallel import total
from ..stepping.result import Step
from .raster import Raster, Simplices, simplices, slice_of

STRIP_POINTS = 401
STRIP_ROWS = 1000
# A slice keeps this share of the mesh's size away from its sides,
_OFF_WALLS = 0.01
# and this share away from its nodes.
_OFF_NODES = 1e-9
# A surface is seen from the first of these directions that shows enough of its area,
_DIRECTIONS = np.array([[4, -7, 4], [7, 4, 4], [1, -4, 8]]) / 9
# which is this share of what the best one shows.
_WELL_SEEN = 0.7
_LAMP = np.array([-2, 3, 6]) / 7


class Strip:
    """A 1D solution over time, thinned out so that its size stays bounded.

    Attributes:
        rows: The step's number, its time, then u at each of `x`.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        self._comm = mesh.comm
        lower, upper = bounds(mesh)
        self.x = np.linspace(lower[0], upper[0], STRIP_POINTS)
        self._points: Points | None = None
        self.rows: list[Floats] = []

    def add(self, number: int, step: Step, is_last: bool) -> None:
        stride = 1 << (number // STRIP_ROWS).bit_length()
        if number % stride == 0 or is_last:
            self._points = self._points or Points(step.u.function_space, self.x[:, None])
            values = total(self._comm, self._points.local_values(step.u.x.array))
            if len(self.rows) >= STRIP_ROWS:
                self.rows = [row for row in self.rows if row[0] % stride == 0]
            self.rows.append(np.concatenate([[number, step.t], values]))


def profile(u: fem.Function, points: int) -> tuple[Floats, Floats]:
    """x and u along a 1D mesh. Each cell is sampled from end to end, so a jump stays sharp."""
    space = u.function_space
    cells = space.mesh.topology.index_map(1).size_global
    X = np.linspace(0, 1, max(points // cells, 2 * space.ufl_element().degree))[:, None]
    x = cell_points(space.mesh, X)[..., 0]
    order = np.argsort(x, axis=1)
    x, values = (np.take_along_axis(a.reshape(x.shape), order, 1) for a in (x, cell_values(u, X)))
    x, values = x[np.argsort(x[:, 0])], values[np.argsort(x[:, 0])]
    # The line breaks where the mesh has a gap.
    gaps = len(X) * (1 + np.flatnonzero(x[1:, 0] - x[:-1, -1] > ROUNDING * abs(x).max()))
    return np.insert(x.ravel(), gaps, np.nan), np.insert(values.ravel(), gaps, np.nan)


@dataclass(frozen=True)
class View:
    """One way to look at a mesh, as an image: from above, along a slice, or from a side.

    Attributes:
        names: Of the two axes. A surface has none, but a `frame` and the `light` at each pixel.
        is_mirrored: Whether it is half of a body of revolution, and drawn with the other half.
    """

    raster: Raster
    extent: Floats
    names: tuple[str, str] = ("", "")
    title: str = ""
    is_mirrored: bool = False
    frame: Floats | None = None
    light: Floats | None = None

    def images(self, functions: list[fem.Function]) -> list[Floats]:
        """Of functions in one space. A vector is shown by its length."""
        space, raster = functions[0].function_space, self.raster
        basis = tabulate(space.ufl_element().basix_element, raster.reference)[0]
        dofs = space.dofmap.list[raster.cells]
        size = space.dofmap.index_map_bs
        found = [
            np.einsum("pn,pnc->pc", basis, u.x.array.reshape(-1, size)[dofs]) for u in functions
        ]
        return [raster.image(v[:, 0] if size == 1 else np.linalg.norm(v, axis=1)) for v in found]


def views(
    mesh: dolfinx.mesh.Mesh, focus: Floats, pixels: int, coordinates: str = "cartesian"
) -> list[View]:
    """A 2D mesh, a surface from two sides, or three slices of a solid through the focus."""
    if is_surface(mesh):
        return _sides(mesh, focus, pixels)
    lower, upper = bounds(mesh)

    def along(flat: Simplices, axes: list[int], **looks: Any) -> View:
        extent = np.column_stack([lower, upper])[axes].ravel()
        frame = np.vstack([np.eye(3)[axes], np.zeros(3)])
        return View(Raster(mesh.comm, flat, frame, extent, _shape(extent, pixels)), extent, **looks)

    if len(lower) == 2:
        flat = simplices(mesh, owned_cells(mesh))
        if coordinates == "cartesian":
            return [along(flat, [0, 1], names=("x", "y"))]
        is_solid = lower[0] < upper[0] / pixels
        return [along(flat, [0, 1], names=("radius x", "axis y"), is_mirrored=is_solid)]
    margin, found = _OFF_WALLS * (upper - lower), []
    for axis, level in reversed(list(enumerate(np.clip(focus, lower + margin, upper - margin)))):
        axes = [other for other in range(3) if other != axis]
        title = f"{'xyz'[axis]} = {round(level / margin[axis], 1) * margin[axis] + 0:.3g}"
        names = tuple("xyz"[other] for other in axes)
        flat = slice_of(mesh, axis, level + _OFF_NODES * (upper - lower)[axis])
        found.append(along(flat, axes, names=names, title=title))
    return found


def _shape(extent: Floats, pixels: int) -> tuple[int, int]:
    sides = extent[1::2] - extent[::2]
    columns, rows = np.maximum(pixels * sides / sides.max(), pixels / 3).astype(int)
    return rows, columns


def _sides(mesh: dolfinx.mesh.Mesh, focus: Floats, pixels: int) -> list[View]:
    comm, flat = mesh.comm, simplices(mesh, owned_cells(mesh))
    normals = flat.normals
    shown = total(comm, abs(normals @ _DIRECTIONS.T).sum(axis=0))
    towards = _DIRECTIONS[np.argmax(shown > _WELL_SEEN * shown.max())]
    if towards @ (focus - np.mean(bounds(mesh), axis=0)) < 0:
        towards = -towards
    found = []
    for title, eye in ("front", towards), ("back", -towards):
        right = np.cross([0, 0, 1], eye) / np.hypot(*eye[:2])
        frame = np.array([right, np.cross(eye, right), eye])
        x = (flat.corners[..., :3] @ frame[:2].T).reshape(-1, 2)
        lower = total(comm, x.min(axis=0, initial=np.inf), MPI.MIN)
        extent = np.column_stack([lower, total(comm, x.max(axis=0, initial=-np.inf), MPI.MAX)])
        raster = Raster(comm, flat, frame, extent.ravel(), _shape(extent.ravel(), pixels))
        facing = normals[raster.triangles]
        light = raster.image(abs(facing @ (_LAMP @ frame)) / np.linalg.norm(facing, axis=1))
        found.append(View(raster, extent.ravel(), title=title, frame=frame, light=light))
    return found


def peak(u: fem.Function) -> Floats:
    """The node at which |u| is largest, if the choice of views depends on it."""
    space = u.function_space
    size = abs(u.x.array).reshape(-1, space.dofmap.index_map_bs).max(axis=1, initial=0)
    if space.mesh.geometry.dim < 3:
        return np.zeros(3)
    x = space.tabulate_dof_coordinates()
    mine = (size.max(), *x[size.argmax()]) if len(size) else (-1.0, 0.0, 0.0, 0.0)
    return np.array(max(space.mesh.comm.allgather(mine))[1:])
