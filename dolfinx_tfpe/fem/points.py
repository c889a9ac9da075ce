"""Finite element functions at given points: for probes, Dirac masses and pictures."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
from dolfinx import fem

from .. import compat
from ..arrays import Floats, Indices
from ..errors import InputError, finite_number
from ..meshes.geometry import bounds, cell_sizes, owned_cells
from ..model.coordinates import is_surface
from ..parallel import total

# In reference coordinates, so it means the same in metres and in nanometres.
SLACK = 1e-8
# Flat cells cut a curved surface short. A point may lie this share of a cell's size off them.
OFF_SURFACE = 0.25
# A curved cell can bulge out of the box around its nodes, by this share of its size.
_BULGE = 0.1
# For so few points, looking through all cells is cheaper than a search tree of all cells.
_FEW = 30
_BATCH = 5000
_NEWTON_STEPS, _NEWTON_TOLERANCE = 12, 1e-13


@dataclass(frozen=True)
class Sites:
    """Pairs of a point and an owned cell that holds it. A point on a facet is in several.

    Attributes:
        reference: The point's coordinates in the cell.
        distances: From the point to the cell, which is 0 unless the mesh is a surface.
    """

    points: Indices
    cells: Indices
    reference: Floats
    distances: Floats


class Points:
    """Each point belongs to one cell on one rank, even where cells or ranks meet.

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
        self.basis = tabulate(space.ufl_element().basix_element, 0, sites.reference[won])[0]

    @classmethod
    def inside(cls, space: fem.FunctionSpace, given: Iterable[Any], key: str) -> "Points":
        """Points from the user, which must all lie in the mesh."""
        dimension = space.mesh.geometry.dim
        rows = [[finite_number(x, key) for x in np.atleast_1d(point).tolist()] for point in given]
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


def tabulate(element: Any, derivatives: int, points: Floats) -> Floats:
    """With shape (the value and each derivative, points, basis functions)."""
    if len(points) == 0:
        return np.zeros((1 + derivatives * points.shape[1], 0, element.dim))
    return element.tabulate(derivatives, np.ascontiguousarray(points))[..., 0]


def _least(mesh: dolfinx.mesh.Mesh, count: int, points: Indices, values: Any) -> Floats:
    """For each point, over all ranks."""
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
    return Sites(point[nearest], cell[nearest], reference[nearest], distance[nearest])


def _search(mesh: dolfinx.mesh.Mesh, points: Floats) -> Iterable[tuple[Any, Any, Any, Any]]:
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    reach = OFF_SURFACE * is_surface(mesh) + _BULGE * (element.degree > 1)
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
        nodes = mesh.geometry.x[compat.geometry_dofmap(mesh)[cell], : batch.shape[1]]
        nodes -= batch[point, None]
        X, hits = _pull_back(element, nodes)
        distance = np.zeros(len(X))
        if is_surface(mesh):
            X = _into_cell(element, X)
            gaps = np.einsum("pn,pnx->px", tabulate(element, 0, X)[0], nodes)
            distance = np.linalg.norm(gaps, axis=1)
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


def _is_simplex(element: Any) -> bool:
    corners = basix.geometry(element.cell_type)
    return len(corners) == corners.shape[1] + 1


def _into_cell(element: Any, X: Floats) -> Floats:
    if not _is_simplex(element):
        return np.clip(X, 0, 1)
    shares = np.maximum(np.column_stack([1 - X.sum(axis=1), X]), 0)
    return shares[:, 1:] / shares.sum(axis=1, keepdims=True)


def _pull_back(element: Any, nodes: Floats) -> tuple[Floats, Any]:
    """Newton's method for where each cell's map is nearest zero, and whether that is inside."""
    corners = np.asarray(basix.geometry(element.cell_type))
    X = np.tile(corners.mean(axis=0), (len(nodes), 1))
    affine = element.dim == corners.shape[1] + 1
    step, active = np.zeros_like(X), np.arange(len(X))
    for iteration in range(1 if affine else _NEWTON_STEPS):
        table, moving = tabulate(element, 1, X[active]), nodes[active]
        tangents = table[1:].transpose(1, 0, 2) @ moving
        jacobian = tangents.swapaxes(1, 2)
        position = np.einsum("pn,pnx->px", table[0], moving)[..., None]
        if nodes.shape[2] > X.shape[1]:
            jacobian, position = tangents @ jacobian, tangents @ position
        jacobian[np.linalg.det(jacobian) == 0] = np.eye(X.shape[1])
        step[active] = np.linalg.solve(jacobian, position)[..., 0]
        X[active] = np.clip(X[active] - step[active], -0.5, 1.5)
        is_far = (abs(X[active] - 0.5) == 1).any(axis=1) & (iteration > 0)
        active = active[(abs(step[active]).max(axis=1) >= _NEWTON_TOLERANCE) & ~is_far]
        if not len(active):
            break
    reach = X.sum(axis=1) if _is_simplex(element) else X.max(axis=1)
    converged = affine | (abs(step).max(axis=1) < SLACK)
    return X, converged & (X.min(axis=1) >= -SLACK) & (reach <= 1 + SLACK)
