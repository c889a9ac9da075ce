"""Turns the forms of a problem into matrices and vectors on the solver's unknowns."""

import functools
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..arrays import Floats, Indices
from ..expressions.symbols import Labels
from ..linear.matrices import Matrix
from ..linear.solver import Solver
from ..model.boundaries import Inflow, Robin
from ..model.data import Data
from ..model.forms import WeakForm
from ..model.problem import Problem
from ..parallel import anywhere, largest
from .assembly import Inputs, TimeDependentForm, compiled
from .assembly_cache import AssemblyCache, digest
from .densities import Densities
from .dirichlet import Dirichlet
from .edge_forms import EdgeForms
from .mass_balance import MassBalance
from .nodes import add_ghosts, assemble_owned
from .periodic import find_seams
from .points import Points
from .quadrature import CompiledForm
from .scharfetter_gummel import FittedOperator, lumped
from .terms import Terms, nonzero
from .unknowns import Unknowns

# A projection reduces its residual by this factor, so that it keeps moments up to rounding.
PROJECTION_REDUCTION = 1e-14
# Up to this degree, M is near its diagonal on any mesh: a few dozen iterations invert it.
WELL_CONDITIONED_DEGREE = 3
MASS_OPTIONS = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_norm_type": "unpreconditioned"}


class Assembler:
    """Assembles M, B(t) and G(t), and projects on the finite element space.

    A matrix is assembled into one flat array: its entries, then its column sums over the free
    rows, then what the `balance` of mass needs. So a combination of matrices combines all three.

    Args:
        earlier: That of another run. On the same mesh, all that is unchanged is taken from it.

    Attributes:
        data: This run's own copy of the problem's data, with its clock.
        M, mass: The mass matrix, and its flat array.
        cache: Results that a later run may take over.
    """

    def __init__(self, problem: Problem, earlier: "Assembler | None" = None) -> None:
        self.problem, self.space, self.comm = problem, problem.space, problem.mesh.comm
        self.data = data = Data(problem._data)
        self._terms = terms = Terms(problem, data)
        self.form = terms.form
        self._mass_inputs = Inputs(self.comm, terms.mass.integrals())
        mass = functools.cache(lambda: compiled(data, terms.mass))
        seams = find_seams(self.space, data)
        if earlier is not None and self._is_like(earlier) and earlier.unknowns.has_seams(seams):
            self.unknowns: Unknowns = earlier.unknowns
        else:
            widest = compiled(data, terms.widest) if terms.joins_cells else mass()
            self.unknowns, earlier = Unknowns(self.space, widest, seams), None
        self.pattern, self.size = self.unknowns.pattern, self.unknowns.size
        self.dirichlet = Dirichlet(
            self.space, data, self.unknowns, any(m.age for m in problem.materials)
        )
        self.densities = Densities(self.space, self.unknowns, problem.materials)
        self._layout: bytes = digest(
            self.dirichlet.dofs, self.dirichlet.shares, terms.losing, terms.removed, terms.mass
        )
        is_same = earlier is not None and not anywhere(self.comm, earlier._layout != self._layout)
        self.cache: AssemblyCache = AssemblyCache(
            self.comm, earlier.cache if earlier and is_same else None
        )
        self.balance = MassBalance(self.unknowns, self.dirichlet, terms.losing, terms.removed)
        self.mass = self.cache("M", b"", lambda: self._assemble_flat(mass(), None))
        self.M = Matrix(self.pattern, self.mass[: self.pattern.entries])

    def _is_like(self, other: "Assembler") -> bool:
        """Do the two have the same dofs, and the same pattern on them?"""
        new, old = (
            (a.problem.family, a.problem.degree, a.problem.positive, a._terms.joins_cells)
            for a in (self, other)
        )
        return self.problem.mesh is other.problem.mesh and new == old

    def load(self) -> TimeDependentForm:
        """G(t), followed by this rank's share of each account of the balance."""
        return TimeDependentForm(
            self.data,
            {None: self._terms.load},
            self._assemble_load,
            self.size + self.balance.count,
            self.data.given("source", "flux_source", Inflow),
            self.problem.update is not None,
            self.cache.section("G"),
            [(self.data.named[key], self._point_load(key)) for key in self.data.source_points],
        )

    def _point_load(self, key: str) -> Floats:
        points = Points.inside(self.space, [self.data.source_points[key]], key)
        shares = points.vector(0, len(fem.Function(self.space).x.array))
        return self._flat_load(add_ghosts(self.space, shares), None)

    def indicator(self, is_inside: np.ndarray) -> Labels:
        """The function that is 1 on some of the owned cells, and 0 elsewhere."""
        indicator = Labels(fem.functionspace(self.data.mesh, ("DG", 0)))
        indicator.x.array[indicator.function_space.dofmap.list[: len(is_inside), 0]] = is_inside
        return indicator

    def mass_of(self, is_inside: np.ndarray) -> Floats:
        """The mass matrix of some of the owned cells, as a flat array."""
        indicator = self.indicator(is_inside)
        integrals = self._terms.mass.integrals()
        form = ufl.Form([i.reconstruct(integrand=indicator * i.integrand()) for i in integrals])
        return self._assemble_flat(compiled(self.data, form), None)

    def operator(self) -> TimeDependentForm | FittedOperator:
        """B(t), with the reaction, as flat arrays."""
        data, pattern = self.data, self.unknowns.dof_pattern
        keys = data.given("force", "potential", "diffusivity", "friction", "reaction", Robin)
        inputs_vary, cache = self.problem.update is not None, self.cache.section
        forms, width = self._terms.operator, len(self.mass)
        B = TimeDependentForm(
            data, forms, self._assemble_flat, width, keys, inputs_vary, cache("B")
        )
        if not self.problem.positive:
            return B
        edges = EdgeForms(self.space, data)
        inputs_vary |= bool(edges.varying)

        def assemble(form: fem.Form, account: int | None) -> Floats:
            edges.sample()
            return pattern.assemble(form)

        diffusion, drift = (
            TimeDependentForm(
                data,
                {None: nonzero(form)},
                assemble,
                pattern.entries,
                keys,
                inputs_vary,
                cache(name),
            )
            for name, form in (("diffusion", edges.diffusion), ("drift", edges.drift))
        )
        return FittedOperator(pattern, diffusion, drift, B, lambda values: self._flat(values, None))

    def check_mass_is_unchanged(self, t: float) -> None:
        if self._mass_inputs.have_changed():
            self.data.fail(None, "has a mass matrix whose Functions or Constants changed", t)

    def _flat(self, on_dofs: Floats, account: int | None) -> Floats:
        values = self.unknowns.fold(on_dofs)
        free_sums = self.pattern.column_sums(values, self.dirichlet.free)
        return np.concatenate([values, free_sums, self.balance.leaks(on_dofs, account)])

    def _assemble_flat(self, form: fem.Form, account: int | None) -> Floats:
        pattern = self.unknowns.dof_pattern
        values = pattern.assemble(form)
        return self._flat(lumped(pattern, values) if self.problem.positive else values, account)

    def _assemble_load(self, form: CompiledForm, boundary: int | None) -> Floats:
        return self._flat_load(assemble_owned(self.space, form), boundary)

    def _flat_load(self, vector: Floats, boundary: int | None) -> Floats:
        accounts = self.balance.of_load(vector, boundary)
        return np.concatenate([self.unknowns.add_up(vector), accounts])

    def assemble_vector(self, form: ufl.Form) -> Floats:
        """A linear form, on the unknowns."""
        if not nonzero(form).integrals():
            return np.zeros(self.size)
        vector = assemble_owned(self.space, compiled(self.data, form))
        return self.unknowns.add_up(vector)

    def assemble_matrix(self, form: ufl.Form) -> Matrix:
        """A bilinear form, on the unknowns. The caller destroys it."""
        on_dofs = self.unknowns.dof_pattern.assemble(compiled(self.data, form))
        return Matrix(self.pattern, self.unknowns.fold(on_dofs).copy())

    def project(self, load: Floats, fixed: Indices, values: Any, A: Matrix | None = None) -> Floats:
        """Solve A x = load, or M x = load, where x has these values at the fixed dofs."""
        x = np.zeros(self.size)
        x[fixed] = values
        residual = load - (A or self.M) @ x
        residual[fixed] = 0
        if largest(self.comm, residual) == 0:
            return x
        is_plain = A is None and type(self.form).mass is WeakForm.mass
        is_easy = is_plain and self.problem.degree <= WELL_CONDITIONED_DEGREE
        options = MASS_OPTIONS if is_easy else {}
        solver = Solver(self.pattern, 1, fixed, self.data.mesh.topology.dim, options)
        if A is None:
            solver.set(np.ones((1, 1, 1)), self.M.values[None])
        else:
            solver.set(np.array([[[0.0], [1.0]]]), np.array([self.M.values, A.values]))
        x += solver.solve(residual[None], relative=PROJECTION_REDUCTION)[0]
        solver.destroy()
        return x

    def destroy(self) -> None:
        self.M.destroy()
