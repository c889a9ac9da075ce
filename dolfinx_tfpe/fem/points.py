"""Finite element functions at given points: for probes, Dirac masses and pictures."""

from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
from dolfinx import fem

from .. import compat
from ..arrays import Floats, Indices
from ..errors import InputError, finite_number
from ..meshes.geometry import cell_sizes, owned_cells
from ..parallel import total

# In reference coordinates, so it means the same in metres and in nanometres.
SLACK = 1e-8
_BATCH = 5000


class Points:
    """Each point belongs to one cell on one rank, even where cells or ranks meet.

    Attributes:
        found: Which points lie in the mesh.
        mine: The indices of the points on this rank.
        dofs, basis: For each of those, its cell's dofs and their basis functions' values.
    """

    def __init__(self, space: fem.FunctionSpace, points: Floats) -> None:
        mesh = space.mesh
        cells, reference = _locate(mesh, points)
        # The first cell in the order of input wins, whichever rank holds it.
        labels = np.append(np.asarray(mesh.topology.original_cell_index), np.inf)[cells]
        winners = total(mesh.comm, labels, MPI.MIN)
        self.found = np.isfinite(winners)
        self.mine = np.flatnonzero(self.found & (labels == winners))
        self.dofs = space.dofmap.list[cells[self.mine]]
        self.basis = _tabulate(space.ufl_element().basix_element, 0, reference[self.mine])[0]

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
            raise InputError(f"the point {rows[np.argmin(points.found)]} is outside the mesh", key)
        return points

    def local_values(self, u: Floats) -> Floats:
        """Values from an array with ghosts. Summed over the ranks, they are those of u."""
        values = np.zeros(len(self.found))
        values[self.mine] = (self.basis * u[self.dofs]).sum(axis=1)
        return values


def _tabulate(element: Any, derivatives: int, points: Floats) -> Floats:
    if len(points) == 0:
        return np.zeros((1 + derivatives * points.shape[1], 0, element.dim))
    return element.tabulate(derivatives, np.ascontiguousarray(points))[..., 0]


def _locate(mesh: dolfinx.mesh.Mesh, points: Floats) -> tuple[Indices, Floats]:
    """An owned cell for each point, or −1, and the point's reference coordinates in it."""
    cells, reference = np.full(len(points), -1), np.zeros_like(points)
    owned = owned_cells(mesh)
    if len(points) == 0 or len(owned) == 0:
        return cells, reference
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    # A curved cell can bulge out of the box around its nodes.
    padding = (SLACK if element.degree == 1 else 0.1) * cell_sizes(mesh).max()
    tree = dolfinx.geometry.bb_tree(mesh, mesh.topology.dim, entities=owned, padding=padding)
    original = np.asarray(mesh.topology.original_cell_index)
    for start in range(0, len(points), _BATCH):
        batch = points[start : start + _BATCH]
        in_3d = np.pad(batch, ((0, 0), (0, 3 - batch.shape[1])))
        near = dolfinx.geometry.compute_collisions_points(tree, in_3d)
        point, cell = np.repeat(np.arange(len(batch)), np.diff(near.offsets)), near.array
        nodes = mesh.geometry.x[compat.geometry_dofmap(mesh)[cell], : batch.shape[1]]
        X, inside = _pull_back(element, nodes - batch[point, None])
        hits = np.flatnonzero(inside)
        hits = hits[np.argsort(original[cell[hits]])]
        hits = hits[np.unique(point[hits], return_index=True)[1]]
        cells[start + point[hits]], reference[start + point[hits]] = cell[hits], X[hits]
    return cells, reference


def _pull_back(element: Any, nodes: Floats) -> tuple[Floats, Any]:
    """Newton's method for where each cell's map is zero, and whether that is in the cell."""
    corners = basix.geometry(element.cell_type)
    X = np.tile(corners.mean(axis=0), (len(nodes), 1))
    affine = element.dim == corners.shape[1] + 1
    step, active = np.zeros_like(X), np.arange(len(X))
    for iteration in range(1 if affine else 12):
        table, moving = _tabulate(element, 1, X[active]), nodes[active]
        jacobian = table[1:].transpose(1, 0, 2) @ moving
        jacobian[np.linalg.det(jacobian) == 0] = np.eye(X.shape[1])
        position = np.einsum("pn,pnx->px", table[0], moving)
        step[active] = np.linalg.solve(jacobian.swapaxes(1, 2), position[..., None])[..., 0]
        X[active] = np.clip(X[active] - step[active], -0.5, 1.5)
        is_far = (abs(X[active] - 0.5) == 1).any(axis=1) & (iteration > 0)
        active = active[(abs(step[active]).max(axis=1) >= 1e-13) & ~is_far]
        if not len(active):
            break
    is_simplex = len(corners) == corners.shape[1] + 1
    reach = X.sum(axis=1) if is_simplex else X.max(axis=1)
    converged = affine | (abs(step).max(axis=1) < SLACK)
    return X, converged & (X.min(axis=1) >= -SLACK) & (reach <= 1 + SLACK)
