"""Norms of a Function in each cell, and of what one degree less could not hold of it."""

import basix
import dolfinx
import numpy as np

from .. import compat
from ..arrays import Floats, Indices
from ..meshes.geometry import owned_cells
from ..model.problem import Problem

_POWER_OF_RADIUS = {"cylindrical": 1, "spherical": 2}


def quadrature_weights(problem: Problem, cells: Indices, points: Floats, weights: Floats) -> Floats:
    """In each of these cells, for the true volume up to a constant factor."""
    mesh = problem.mesh
    table = mesh.ufl_domain().ufl_coordinate_element().basix_element.tabulate(1, points)[..., 0]
    nodes = mesh.geometry.x[compat.geometry_dofmap(mesh)[cells], : mesh.geometry.dim]
    is_affine = nodes.shape[1] == mesh.topology.dim + 1
    slopes = table[1:, :1] if is_affine else table[1:]
    jacobians = slopes.transpose(1, 0, 2) @ (nodes - nodes[:, :1])[:, None]
    scales = np.sqrt(abs(np.linalg.det(jacobians @ jacobians.swapaxes(-1, -2))))
    radii = abs(nodes[..., 0] @ table[0].T)
    return scales * weights * radii ** _POWER_OF_RADIUS.get(problem.coordinates, 0)


def beyond_degree(mesh: dolfinx.mesh.Mesh, degree: int, points: Floats, weights: Floats) -> Floats:
    """The matrix that takes from values at a cell's points their best polynomial of this degree."""
    kind = basix.PolynomialType.legendre
    basis = basix.tabulate_polynomials(kind, mesh.basix_cell(), degree, points).T
    root = np.sqrt(abs(weights))
    return np.eye(len(points)) - basis @ (np.linalg.pinv(root[:, None] * basis) * root)


class CellNorms:
    """Each method takes the array of a Function, and gives a square for each owned cell."""

    def __init__(self, problem: Problem) -> None:
        mesh, cells = problem.mesh, owned_cells(problem.mesh)
        points, weights = basix.make_quadrature(mesh.basix_cell(), 2 * problem.degree + 1)
        self._weights = quadrature_weights(problem, cells, points, weights)
        self._dofs = problem.space.dofmap.list[cells]
        self._basis = problem.space.ufl_element().basix_element.tabulate(0, points)[0, :, :, 0]
        self._top = beyond_degree(mesh, problem.degree - 1, points, weights) @ self._basis

    def whole(self, u: Floats) -> Floats:
        return self._integrate(u[self._dofs] @ self._basis.T)

    def top_degree(self, u: Floats) -> Floats:
        return self._integrate(u[self._dofs] @ self._top.T)

    def _integrate(self, values: Floats) -> Floats:
        return abs(np.einsum("cq,cq,cq->c", values, values, self._weights))
