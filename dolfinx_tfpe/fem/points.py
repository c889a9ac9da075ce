"""Finite element functions at given points: for probes, Dirac masses and pictures."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem

from .. import compat
from ..arrays import Floats, Indices
from ..errors import InputError, finite_number
from ..expressions.formulas.formula import constant
from ..meshes.cell_map import SLACK, CellMap, contains, geometry_element, moved_inside, tabulate
from ..meshes.geometry import bounds, cell_sizes, owned_cells
from ..model.coordinates import is_surface
from ..parallel import total

# Flat cells cut a curved surface short. A point may lie this share of a cell's size off them.
OFF_SURFACE = 0.25
# A curved cell can bulge out of the box around its nodes, by this share of its size.
_BULGE = 0.1
# For so few points, looking through all cells is cheaper than a search tree of all cells.
_FEW = 30
# Points at a time: their pairs with cells stay in the processor's cache.
_BATCH = 5000


@dataclass(frozen=True)
class Sites:
    """Pairs of a point and an owned cell that holds it. A point on a facet is in several.

    Attributes:
        reference: The point's coordinates in the cell.
    """

    points: Indices
    cells: Indices
    reference: Floats


class Points:
    """Points located in a mesh. Each belongs to one cell on one rank, even where cells meet.

    Attributes:
        found: Which points lie in the mesh.
        mine: The indices of the points on this rank.
        dofs, basis: For each of those, its cell's dofs and their basis functions' values.
        sites: All the cells on this rank that hold a point.
    """

    def __init__(self, space: fem.FunctionSpace, points: Floats) -> None:
        mesh = space.mesh
        self.sites = sites = _locate(mesh, points)
        # The first cell in the order of input wins, whichever rank holds it.
        labels = np.asarray(mesh.topology.original_cell_index)[sites.cells]
        winners = _least(mesh, len(points), sites.points, labels)
        self.found = np.isfinite(winners)
        won = np.flatnonzero(labels == winners[sites.points])
        self.mine = sites.points[won]
        self.dofs = space.dofmap.list[sites.cells[won]]
        self.basis = tabulate(space.ufl_element().basix_element, sites.reference[won])[0]

    @classmethod
    def inside(cls, space: fem.FunctionSpace, given: Iterable[Any], key: str) -> "Points":
        """Points from the user, which must all lie in the mesh."""
        dimension = space.mesh.geometry.dim
        lists = (np.atleast_1d(constant(point, key)).tolist() for point in given)
        rows = [[finite_number(x, key) for x in point] for point in lists]
        for row in rows:
            if len(row) != dimension:
                raise InputError(f"the point {row} needs {dimension} coordinate(s)", key)
        points = cls(space, np.reshape(rows, (-1, dimension)))
        if not points.found.all():
            where = "off the surface" if is_surface(space.mesh) else "outside the mesh"
            spans = (f"{x} = {a:g} to {b:g}" for x, a, b in zip("xyz", *bounds(space.mesh)))
            reason = f"the point {rows[np.argmin(points.found)]} is {where}"
            raise InputError(f"{reason}, which lies within {', '.join(spans)}", key)
        return points

    def local_values(self, u: Floats) -> Floats:
        """Values from an array with ghosts. Summed over the ranks, they are those of u."""
        values = np.zeros(len(self.found))
        values[self.mine] = (self.basis * u[self.dofs]).sum(axis=1)
        return values

    def vector(self, point: int, size: int) -> Floats:
        """What multiplies an array with ghosts to give this rank's share of one point's value."""
        is_it = self.mine == point
        return np.bincount(self.dofs[is_it].ravel(), self.basis[is_it].ravel(), size).astype(float)


def _least(mesh: dolfinx.mesh.Mesh, count: int, points: Indices, values: Any) -> Floats:
    """The least of each point's values, over all ranks."""
    least = np.full(count, np.inf)
    np.minimum.at(least, points, values.astype(float))
    return total(mesh.comm, least, MPI.MIN)


def _locate(mesh: dolfinx.mesh.Mesh, points: Floats) -> Sites:
    found = [(np.zeros(0, int), np.zeros(0, int), np.zeros((0, mesh.topology.dim)), np.zeros(0))]
    if len(points) and len(owned_cells(mesh)):
        found += _search(mesh, points)
    point, cell, reference, distance = map(np.concatenate, zip(*found))
    nearest: Any = slice(None)
    if is_surface(mesh):
        slack = SLACK * mesh.h(mesh.topology.dim, cell.astype(np.int32))
        nearest = distance <= _least(mesh, len(points), point, distance)[point] + slack
    return Sites(point[nearest], cell[nearest], reference[nearest])


def _search(mesh: dolfinx.mesh.Mesh, points: Floats) -> Iterable[tuple[Any, Any, Any, Any]]:
    """The fields of `Sites` and each point's distance from its cell, in batches."""
    reach = OFF_SURFACE * is_surface(mesh) + _BULGE * (geometry_element(mesh).degree > 1)
    padding = reach * cell_sizes(mesh).max() if reach else SLACK * np.ptp(mesh.geometry.x, 0).sum()
    boxes = zip(points, points) if len(points) <= _FEW else [(points.min(0), points.max(0))]
    near = [_cells_meeting(mesh, lower - padding, upper + padding) for lower, upper in boxes]
    cells = np.unique(np.concatenate(near)).astype(np.int32)
    if len(cells) == 0:
        return
    tree = dolfinx.geometry.bb_tree(mesh, mesh.topology.dim, entities=cells, padding=padding)
    for start in range(0, len(points), _BATCH):
        batch = points[start : start + _BATCH]
        in_3d = np.pad(batch, ((0, 0), (0, 3 - batch.shape[1])))
        pairs = dolfinx.geometry.compute_collisions_points(tree, in_3d)
        point, cell = np.repeat(np.arange(len(batch)), np.diff(pairs.offsets)), pairs.array
        cell_map = CellMap.of(mesh, cell)
        X = cell_map.pull_back(batch[point])
        hits, distance = contains(cell_map.shape, X), np.zeros(len(X))
        if is_surface(mesh):
            X = moved_inside(cell_map.shape, X)
            distance = np.linalg.norm(cell_map.points(X[:, None])[..., 0].T - batch[point], axis=1)
            hits = distance <= OFF_SURFACE * mesh.h(mesh.topology.dim, cell)
        yield start + point[hits], cell[hits], X[hits], distance[hits]


def _cells_meeting(mesh: dolfinx.mesh.Mesh, lower: Floats, upper: Floats) -> Indices:
    """The owned cells whose nodes are not all beyond one side of this box."""
    x = mesh.geometry.x[:, : len(lower)]
    beyond = np.hstack([x < lower, x > upper]) @ (1 << np.arange(2 * len(lower), dtype=np.uint8))
    first, *others = compat.geometry_dofmap(mesh)[: len(owned_cells(mesh))].T
    shared = beyond[first]
    for nodes in others:
        shared &= beyond[nodes]
    return np.flatnonzero(shared == 0)
