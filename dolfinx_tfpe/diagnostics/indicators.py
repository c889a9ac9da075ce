"""Norms of a Function in each cell, and of what one degree less could not hold of it."""

import basix
import dolfinx
import numpy as np

from ..arrays import Floats
from ..meshes.cell_map import CellMap, gauss_rule, tabulate
from ..meshes.geometry import owned_cells
from ..model.coordinates import volume_weight
from ..model.problem import Problem


def beyond_degree(mesh: dolfinx.mesh.Mesh, degree: int, points: Floats, weights: Floats) -> Floats:
    """The matrix that takes from values at a cell's points their best polynomial of this degree."""
    kind = basix.PolynomialType.legendre
    basis = basix.tabulate_polynomials(kind, mesh.basix_cell(), degree, points).T
    root = np.sqrt(abs(weights))
    return np.eye(len(points)) - basis @ (np.linalg.pinv(root[:, None] * basis) * root)


class CellNorms:
    """Squared L2 norms in each owned cell. The methods take the array of a Function."""

    def __init__(self, problem: Problem, space: dolfinx.fem.FunctionSpace) -> None:
        mesh, cells = problem.mesh, owned_cells(problem.mesh)
        points, weights = rule = gauss_rule(mesh.basix_cell(), 2 * problem.degree + 1)
        x, volumes = CellMap.of(mesh, cells).quadrature(rule)
        self._weights = volumes * volume_weight(problem.coordinates, x[0])
        self._dofs = space.dofmap.list[cells]
        self._basis = tabulate(space.ufl_element().basix_element, points)[0]
        self._top = beyond_degree(mesh, problem.degree - 1, points, weights) @ self._basis

    def whole(self, u: Floats) -> Floats:
        return self._integrate(u[self._dofs] @ self._basis.T)

    def top_degree(self, u: Floats) -> Floats:
        return self._integrate(u[self._dofs] @ self._top.T)

    def _integrate(self, values: Floats) -> Floats:
        return abs(np.einsum("cq,cq,cq->c", values, values, self._weights))
