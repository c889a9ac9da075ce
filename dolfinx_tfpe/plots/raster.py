"""Which cell shows at each pixel of a picture: of a 2D mesh, a surface, or a slice of a solid."""

from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np

from .. import compat
from ..arrays import Floats, Indices
from ..meshes.cell_map import CellMap, is_simplex
from ..meshes.cut_cells import kuhn_simplices
from ..meshes.geometry import owned_cells
from ..parallel import Comm, total

# A cell that is not affine is drawn as simplices, with at most so many along an edge,
_MOST_PER_EDGE = 4
# and so many in the whole picture.
_MOST_PIECES = 300_000
# In barycentric coordinates. It keeps a pixel on an edge from falling between two triangles.
_OVERLAP = 1e-9
# By the number of a tetrahedron's vertices below a plane: the edges that the cut's corners are on.
_CUTS = [(1, "01 02 03"), (2, "02 03 13"), (2, "02 13 12"), (3, "03 13 23")]


@dataclass(frozen=True)
class Simplices:
    """Straight triangles or tetrahedra that stand for cells in a picture.

    Attributes:
        cells: The cell that each belongs to.
        corners: The position in 3D of each vertex, and then its place in the reference cell.
    """

    cells: Indices
    corners: Floats

    @property
    def normals(self) -> Floats:
        """The normals of triangles, each as long as twice the area."""
        a, b, c = self.corners[..., :3].swapaxes(0, 1)
        return np.cross(b - a, c - a)


def simplices(mesh: dolfinx.mesh.Mesh, cells: Indices) -> Simplices:
    cell_map, dimension = CellMap.of(mesh, cells), mesh.topology.dim
    room = (_MOST_PIECES / 6 / max(int(total(mesh.comm, len(cells))), 1)) ** (1 / dimension)
    per_edge = 1 if cell_map.is_affine else int(np.clip(room, 1, _MOST_PER_EDGE))
    X = _lattice(dimension, per_edge, is_simplex(cell_map.shape))
    x = np.zeros((len(cells) * len(X), dimension + 1, 3))
    for axis, values in enumerate(cell_map.points(X.reshape(-1, dimension))):
        x[..., axis] = values.reshape(-1, dimension + 1)
    corners = np.concatenate([x, np.tile(X, (len(cells), 1, 1))], axis=2)
    return Simplices(np.repeat(cells, len(X)), corners)


def _lattice(dimension: int, per_edge: int, in_simplex: bool) -> Floats:
    """Kuhn's simplices of the unit cube, or those of them that fill one such simplex."""
    paths = kuhn_simplices(dimension)
    cubes = np.array(list(np.ndindex(*[per_edge] * dimension)))
    X = (cubes[:, None, None] + paths).reshape(-1, dimension + 1, dimension) / per_edge
    if not in_simplex:
        return X
    X = -np.diff(X, append=0)
    return X[(X >= 0).all(axis=(1, 2))]


def slice_of(mesh: dolfinx.mesh.Mesh, axis: int, level: float) -> Simplices:
    cells = owned_cells(mesh)
    below = (mesh.geometry.x[:, axis] < level)[compat.geometry_dofmap(mesh)[: len(cells)]]
    solids = simplices(mesh, cells[below.any(axis=1) & ~below.all(axis=1)])
    order = np.argsort(solids.corners[..., axis], axis=1)
    corners = np.take_along_axis(solids.corners, order[..., None], axis=1)
    counts, parts = (corners[..., axis] < level).sum(axis=1), []
    for count, edges in _CUTS:
        ends = np.array([[int(vertex) for vertex in edge] for edge in edges.split()])
        low, high = (corners[counts == count][:, end] for end in ends.T)
        share = (level - low[..., axis]) / (high[..., axis] - low[..., axis])
        parts.append((solids.cells[counts == count], low + share[..., None] * (high - low)))
    return Simplices(*map(np.concatenate, zip(*parts)))


class Raster:
    """A depth buffer: each pixel shows the nearest triangle on any rank.

    Args:
        frame: Its rows point to the right, upwards and towards the viewer.
        extent, shape: The picture's left, right, bottom and top, and its rows and columns.

    Attributes:
        pixels, triangles, cells, reference: This rank's pixels, and what shows at each.
    """

    def __init__(
        self, comm: Comm, flat: Simplices, frame: Floats, extent: Floats, shape: tuple[int, int]
    ) -> None:
        self._comm, self._shape = comm, shape
        x, size = flat.corners[..., :3] @ frame.T, shape[0] * shape[1]
        at = (x[..., :2] - extent[::2]) / (extent[1::2] - extent[::2]) * shape[::-1] - 0.5
        triangles, pixels, shares = _covered(at, shape)
        depths = np.einsum("pv,pv->p", shares, x[triangles, :, 2])
        nearest, winner = np.full(size, -np.inf), np.full(size, -1)
        np.maximum.at(nearest, pixels, depths)
        seen = np.flatnonzero(depths == total(comm, nearest, MPI.MAX)[pixels])
        winner[pixels[seen]] = seen
        owners = total(comm, np.where(winner < 0, -1, comm.rank), MPI.MAX)
        self._is_blank, mine = owners < 0, winner[owners == comm.rank]
        self.pixels, self.triangles = pixels[mine], triangles[mine]
        self.cells = flat.cells[self.triangles]
        self.reference = np.einsum("pv,pvx->px", shares[mine], flat.corners[self.triangles, :, 3:])

    def image(self, values: Floats) -> Floats:
        """The whole image, from a value for each of this rank's pixels. It is NaN off the mesh."""
        image = np.zeros(len(self._is_blank))
        image[self.pixels] = values
        return np.where(self._is_blank, np.nan, total(self._comm, image)).reshape(self._shape)


def _covered(at: Floats, shape: tuple[int, int]) -> tuple[Indices, Indices, Floats]:
    """Scanline rasterising: each triangle's pixels, and their barycentric coordinates in it."""
    edges = np.roll(at, -2, axis=1) - np.roll(at, -1, axis=1)
    areas = edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]
    top = np.where(areas == 0, -1, at[..., 1].max(axis=1))
    triangles, rows = _whole_numbers(at[..., 1].min(axis=1), top, shape[0])
    origins, edges = at[triangles, 0], edges[triangles] / areas[triangles, None, None]
    slopes, starts = -edges[..., 1], (1, 0, 0) + edges[..., 0] * (rows - origins[:, 1])[:, None]
    ends = origins[:, :1] - (starts + _OVERLAP) / np.where(slopes == 0, 1, slopes)
    left = np.where(slopes > 0, ends, -np.inf).max(axis=1)
    spans, columns = _whole_numbers(left, np.where(slopes < 0, ends, np.inf).min(axis=1), shape[1])
    shares = starts[spans] + slopes[spans] * (columns - origins[spans, 0])[:, None]
    return triangles[spans], rows[spans] * shape[1] + columns, shares


def _whole_numbers(low: Floats, high: Floats, limit: int) -> tuple[Indices, Indices]:
    """The integers in each range and below the limit, each after the index of its range."""
    first = np.ceil(low.clip(0, limit)).astype(int)
    counts = np.maximum(np.floor(high.clip(-1, limit - 1)).astype(int) + 1 - first, 0)
    places = np.repeat(np.arange(len(counts)), counts)
    return places, np.arange(len(places)) + (first - counts.cumsum() + counts)[places]
