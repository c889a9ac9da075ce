"""Diffusion and drift as exchanges along the edges of cells, for the positive scheme.

With t the vector along an edge and ω its weight, ⟨κ ∇w, ∇v⟩ = Σ ω (∇w·t) (∇v·t) for linear w
and v. The drift gets the same weights, so that on each edge its ratio to diffusion is
∫ F·dl / (κ μ): the exponent of Boltzmann's factor between the two ends.
"""

from collections.abc import Iterator

import basix
import numpy as np
import ufl
from dolfinx import fem

from .. import compat
from ..arrays import Floats
from ..errors import InputError
from ..expressions.compiling import compile_expression
from ..expressions.separation import separate
from ..expressions.symbols import Expr, Labels, depends_on_space
from ..meshes.cell_map import geometry_element, is_simplex
from ..meshes.geometry import owned_cells
from ..model.coefficients import Coefficients
from ..model.data import Data
from ..model.forms import WeakForm
from ..model.problem import Problem
from ..parallel import anywhere

# Gauss points along an edge. They give the work of a force of degree 7 exactly.
EDGE_POINTS = 4
# A cell is a rectangle if its corners and angles are right to this share of its sides.
SKEW = 1e-8


def check_positive(problem: Problem) -> None:
    """Refuse what the scheme cannot cover."""
    form, reason = problem.form, None
    if problem.degree > 1:
        reason = (
            f"needs degree 1, since elements of degree {problem.degree} can dip below zero "
            "between their nodes. Use more cells instead"
        )
    elif problem.family != "Lagrange":
        reason = "needs continuous elements, not DG"
    elif form.mass is not WeakForm.mass or form.operator is not WeakForm.operator:
        reason = "has a mass and an operator of its own, so `form` may change only the other terms"
    elif problem.projection == "ritz":
        reason = 'cannot start from the "ritz" projection, which can be negative: use "l2"'
    elif not is_simplex(problem.mesh.basix_cell()):
        if problem._data.diffusivity.ufl_shape:
            reason = "needs triangles or tetrahedra where the diffusivity is a matrix"
        elif anywhere(problem.mesh.comm, not _are_rectangles(problem._data)):
            reason = "needs triangles, tetrahedra or rectangular cells, and these are skewed"
    if reason:
        raise InputError(reason, "positive")


def _are_rectangles(data: Coefficients) -> bool:
    mesh, dimension = data.mesh, data.mesh.topology.dim
    reference = geometry_element(mesh).points
    nodes = mesh.geometry.x[compat.geometry_dofmap(mesh)[owned_cells(mesh)]]
    nodes = nodes - nodes[:, :1]
    sides = nodes[:, 2 ** np.arange(dimension)]
    lengths = np.linalg.norm(sides, axis=2, keepdims=True)
    cosines = (sides / lengths) @ (sides / lengths).swapaxes(1, 2) - np.eye(dimension)
    warp = (nodes - reference @ sides) / lengths.max(axis=1, keepdims=True)
    return bool((abs(cosines) <= SKEW).all() and (abs(warp) <= SKEW).all())


class EdgeForms:
    """Diffusion and drift as UFL forms that couple only the two ends of each edge.

    Attributes:
        diffusion, drift: The two forms. κ, μ and the volume's weight are constant on each cell.
        varying: Functions in them that `sample` must set for each time.
    """

    def __init__(self, space: fem.FunctionSpace, data: Data) -> None:
        self._mesh = mesh = data.mesh
        self.varying: list[tuple[fem.Function, fem.Expression]] = []
        self._corners = corners = basix.geometry(mesh.basix_cell())
        self._is_simplex = is_simplex(mesh.basix_cell())
        w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        of_cells = fem.functionspace(mesh, ("DG", 0))
        kappa = self._sampled(data.volume * data.diffusivity, of_cells)
        mobility = self._sampled(data.volume / data.friction, of_cells)
        # On a rectangle, the rule of its corners couples only the ends of each edge.
        points = corners.mean(axis=0, keepdims=True) if self._is_simplex else corners
        dx = self._measure(points, np.full(len(points), 1 / len(points)))
        self.diffusion = ufl.dot(kappa * ufl.grad(w), ufl.grad(v)) * dx

        force, count = data.force, EDGE_POINTS
        if depends_on_space(data.potential):
            force, count = -ufl.grad(self._sampled(data.potential, space)), 2
        K, J = ufl.JacobianInverse(mesh), ufl.Jacobian(mesh)
        # In reference coordinates, this holds on surfaces too. A scalar κ cancels.
        metric, pull = K * K.T, J.T * force
        if kappa.ufl_shape:
            metric = K * ufl.sym(kappa) * K.T
            pull = ufl.inv(metric) * (K * force)
        fractions, weights = basix.make_quadrature(basix.CellType.interval, 2 * count - 1)
        self.drift = ufl.Form([])
        for start, step, weight in self._edges(metric):
            points, shares = start + fractions * step, weights
            if not self._is_simplex:
                # FFCx takes a derivative that is constant along one edge to be so on the whole
                # cell, and uses it for the other edges. A point inside, of no weight, stops that.
                points, shares = np.vstack([points, corners.mean(axis=0)]), np.append(shares, 0)
            dx, along = self._measure(points, shares), _vector(step)
            rise = ufl.dot(ufl.grad(v), J * along)
            self.drift += -weight * mobility * ufl.dot(pull, along) * w * rise * dx

    def _edges(self, metric: Expr) -> Iterator[tuple[Floats, Floats, Expr]]:
        """Where each edge of the reference cell starts, its direction, and its weight ω."""
        corners = self._corners
        dimension = corners.shape[1]
        slopes = np.vstack([-np.ones(dimension), np.eye(dimension)])
        for i, j in basix.topology(self._mesh.basix_cell())[1]:
            step = corners[j] - corners[i]
            if self._is_simplex:
                weight = -ufl.dot(_vector(slopes[i]), metric * _vector(slopes[j]))
            else:
                weight = ufl.dot(_vector(step), metric * _vector(step)) / 2 ** (dimension - 1)
            yield corners[i], step, weight

    def _measure(self, points: Floats, shares: Floats) -> ufl.Measure:
        weights = shares * basix.cell.volume(self._mesh.basix_cell())
        rule = {
            "quadrature_rule": "custom",
            "quadrature_points": np.ascontiguousarray(points).view(compat.MetadataArray),
            "quadrature_weights": weights.view(compat.MetadataArray),
        }
        return ufl.Measure("dx", self._mesh, metadata=rule)

    def _sampled(self, e: Expr, space: fem.FunctionSpace) -> Expr:
        """The interpolant. A sum of a(t)·b(x) stays one, and is assembled only once."""
        if not depends_on_space(e):
            return e
        if e.ufl_shape:
            return ufl.as_tensor([self._sampled(e[i, ...], space) for i in range(e.ufl_shape[0])])
        points, terms = space.ufl_element().basix_element.points, []
        for (a, _), form in separate(e * ufl.dx(self._mesh), inputs_vary=True).items():
            b = form.integrals()[0].integrand()
            if not depends_on_space(b):
                terms.append(b if a is None else a * b)
                continue
            function = fem.Function(space) if a is None else Labels(space)
            expression = compile_expression(self._mesh, b, points)
            _interpolate(function, expression)
            if a is None:
                self.varying.append((function, expression))
            terms.append(function if a is None else a * function)
        return sum(terms)

    def sample(self) -> None:
        """At the time that is set."""
        for function, expression in self.varying:
            _interpolate(function, expression)


def _interpolate(function: fem.Function, expression: fem.Expression) -> None:
    function.interpolate(expression)
    function.x.scatter_forward()


def _vector(whole_numbers: Floats) -> Expr:
    return ufl.as_vector([int(number) for number in whole_numbers])
