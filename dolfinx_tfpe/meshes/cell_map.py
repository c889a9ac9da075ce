"""The map x = F(X) from the reference cell to the cells of a mesh, in NumPy.

Reference points X have the shape (points, dimension) if all cells share them, and otherwise
(cells, points, dimension). Results have their components first, and (cells, points) last.
"""

import functools
from typing import Any

import basix
import dolfinx
import numpy as np

from .. import compat
from ..arrays import Floats, Indices

Rule = tuple[Floats, Floats]
"""The points and weights of a quadrature rule."""

# A point this far outside a cell counts as in it. In reference coordinates, so free of units.
SLACK = 1e-8
# Newton's method for the pull-back stops after so many steps,
_NEWTON_STEPS = 12
# or at a step this small.
_NEWTON_TOLERANCE = 1e-13


class CellMap:
    """The isoparametric map of some cells.

    Args:
        element: The Basix element of the geometry.
        nodes: Its coefficients, with shape (axes, cells, nodes).

    Attributes:
        origins: Each cell's first vertex. Lengths are measured from it, so that a small cell far
            from zero keeps its digits.
    """

    def __init__(self, element: Any, nodes: Floats) -> None:
        self.element, self.shape = element, element.cell_type
        self.origins = nodes[:, :, :1]
        self._nodes = nodes - self.origins
        self.is_affine = element.dim == dimension_of(self.shape) + 1

    @classmethod
    def of(cls, mesh: dolfinx.mesh.Mesh, cells: Indices | slice) -> "CellMap":
        nodes = compat.geometry_dofmap(mesh)[cells]
        x = mesh.geometry.x
        by_axis = np.array([x[:, axis][nodes] for axis in range(mesh.geometry.dim)])
        return cls(geometry_element(mesh), by_axis)

    @classmethod
    def through(cls, shape: basix.CellType, vertices: Floats) -> "CellMap":
        """Cells with straight edges, from vertices of shape (cells, vertices, axes)."""
        return cls(vertex_element(shape), np.moveaxis(vertices, 2, 0))

    def points(self, X: Floats) -> Floats:
        """With shape (axes, cells, points)."""
        return self.origins + self.offsets(X)

    def offsets(self, X: Floats) -> Floats:
        """The same, from the `origins`."""
        if self.is_affine and X.ndim == 3:
            terms = (self._nodes[..., 1 + i, None] * X[..., i] for i in range(X.shape[2]))
            return functools.reduce(np.add, terms)
        return self._combined(tabulate(self.element, X)[0])

    def jacobians(self, X: Floats) -> Floats:
        """With shape (axes, dimension, cells, points). An affine map has them at one point."""
        if self.is_affine:
            return np.moveaxis(self._nodes[..., 1:], 2, 1)[..., None]
        return np.stack([self._combined(s) for s in tabulate(self.element, X, 1)[1:]], axis=1)

    def quadrature(self, rule: Rule) -> Rule:
        """A rule of the reference cell, or of parts of it, as points and weights in space."""
        X, weights = rule
        return self.points(X), stretch(self.jacobians(X)) * weights

    def pull_back(self, x: Floats) -> Floats:
        """X for one point in each cell, both as rows. On a surface, that of the nearest point.

        Far outside a curved cell, where Newton's method may fail, it is just some point outside.
        """
        targets = x.T[..., None] - self.origins
        X = np.tile(centre(self.shape), (len(x), 1))
        if self.is_affine:
            return np.einsum("dxcp,xcp->cd", inverse(self.jacobians(X)), targets)
        steps, active = np.zeros_like(X), np.arange(len(X))
        for iteration in range(_NEWTON_STEPS):
            moving, at = CellMap(self.element, self._nodes[:, active]), X[active, None]
            misses = moving.offsets(at) - targets[:, active]
            steps[active] = np.einsum("dxcp,xcp->cd", inverse(moving.jacobians(at)), misses)
            X[active] = np.clip(X[active] - steps[active], -0.5, 1.5)
            is_far = (abs(X[active] - 0.5) == 1).any(axis=1) & (iteration > 0)
            active = active[(abs(steps[active]).max(axis=1) >= _NEWTON_TOLERANCE) & ~is_far]
            if not len(active):
                break
        is_surface = x.shape[1] > X.shape[1]
        return np.where(is_surface | (abs(steps).max(axis=1, keepdims=True) < SLACK), X, 1.5)

    def _combined(self, table: Floats) -> Floats:
        if table.ndim == 2:
            return self._nodes @ table.T
        return np.einsum("xcn,cpn->xcp", self._nodes, table)


def stretch(J: Floats) -> Floats:
    """The length, area or volume that the columns of these Jacobians span: √det(JᵀJ)."""
    axes, dimension = J.shape[:2]
    if dimension == 0:
        return np.ones(J.shape[2:])
    if dimension == axes == 2:
        return abs(J[0, 0] * J[1, 1] - J[1, 0] * J[0, 1])
    spanned = J[:, 0] if dimension == 1 else _cross(J[:, 0], J[:, 1])
    if dimension == 3:
        return abs((spanned * J[:, 2]).sum(axis=0))
    return functools.reduce(np.hypot, abs(spanned))


def inverse(J: Floats) -> Floats:
    """Of Jacobians, by Cramer's rule, which is far quicker than LAPACK for so small a matrix.

    On a surface it is the pseudo-inverse. It is not finite where a cell is flat.
    """
    if len(J) == 1:
        rows = np.ones_like(J)
    elif len(J) == 2:
        rows = np.array([[J[1, 1], -J[0, 1]], [-J[1, 0], J[0, 0]]])
    else:
        a, b = J[:, 0], J[:, 1]
        normal = _cross(a, b)
        c = J[:, 2] if J.shape[1] == 3 else normal
        rows = np.array([_cross(b, c), _cross(c, a), normal][: J.shape[1]])
    with np.errstate(all="ignore"):
        return rows / (rows[0] * J[:, 0]).sum(axis=0)


def _cross(a: Floats, b: Floats) -> Floats:
    return np.array([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])


def geometry_element(mesh: dolfinx.mesh.Mesh) -> Any:
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def tabulate(element: Any, X: Floats, derivatives: int = 0) -> Floats:
    """With shape (the value and each first derivative, the points' shape, basis functions)."""
    shape = 1 + derivatives * X.shape[-1], *X.shape[:-1], element.dim
    if X.size == 0:
        return np.zeros(shape)
    rows = np.ascontiguousarray(X.reshape(-1, X.shape[-1]))
    return element.tabulate(derivatives, rows).reshape(shape)


@functools.cache
def gauss_rule(shape: basix.CellType, degree: int) -> Rule:
    """The rule that the forms use for this degree."""
    points, weights = basix.make_quadrature(shape, degree)
    return np.asarray(points), np.asarray(weights)


def interior_degree(shape: basix.CellType, degree: int) -> int:
    """The least from this one on whose rule has positive weights, and no points on the faces.

    Some rules on tetrahedra have such points, which may read a jump there from the wrong side.
    """
    points, weights = gauss_rule(shape, degree)
    is_interior = contains(shape, points, -SLACK).all() and (weights > 0).all()
    return degree if is_interior else interior_degree(shape, degree + 1)


@functools.cache
def vertex_element(shape: basix.CellType) -> Any:
    return basix.create_element(basix.ElementFamily.P, shape, 1)


def dimension_of(shape: basix.CellType) -> int:
    return len(basix.topology(shape)) - 1


def centre(shape: basix.CellType) -> Floats:
    return np.mean(basix.geometry(shape), axis=0)


def is_simplex(shape: basix.CellType) -> bool:
    return len(basix.geometry(shape)) == dimension_of(shape) + 1


def contains(shape: basix.CellType, X: Floats, slack: float = SLACK) -> Any:
    """Which of these rows lie in the reference cell?"""
    reach = functools.reduce(np.add if is_simplex(shape) else np.maximum, X.T)
    return (functools.reduce(np.minimum, X.T) >= -slack) & (reach <= 1 + slack)


def moved_inside(shape: basix.CellType, X: Floats) -> Floats:
    """Rows that lie outside the reference cell come to lie on its boundary."""
    if not is_simplex(shape):
        return np.clip(X, 0, 1)
    shares = np.maximum(np.column_stack([1 - X.sum(axis=1), X]), 0)
    return shares[:, 1:] / shares.sum(axis=1, keepdims=True)
