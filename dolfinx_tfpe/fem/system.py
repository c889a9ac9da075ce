"""The problem in space: M, B(t), G(t) and the fixed dofs, as arrays on this rank."""

import functools
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from ..arrays import Floats, Indices
from ..fractional.quadrature import EARLIEST, INSIDE
from ..linear.matrices import Matrix
from ..linear.preconditioners import Options
from ..linear.solver import Solver
from ..model.boundaries import Inflow, Robin
from ..model.forms import WeakForm
from ..model.problem import Problem
from ..parallel import anywhere, largest, total
from .assembly import Inputs, TimeDependentForm, compiled
from .assembly_cache import AssemblyCache, digest
from .dirichlet import Dirichlet
from .edge_forms import EdgeForms
from .mass_balance import MassBalance
from .nodes import assemble_owned
from .periodic import find_seams
from .scharfetter_gummel import FittedOperator, lumped
from .terms import Terms, nonzero
from .unknowns import Unknowns

# Relative differences below this come from rounding alone.
ROUNDING = 1e-13
# A projection reduces its residual by this factor, so that it keeps moments up to rounding.
PROJECTION_REDUCTION = 1e-14
# Up to this degree, M is near its diagonal on any mesh: a few dozen iterations invert it.
WELL_CONDITIONED_DEGREE = 3
MASS_OPTIONS = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_norm_type": "unpreconditioned"}


class SemidiscreteSystem:
    """Vectors hold the owned `unknowns`. Several of them are the rows of an array.

    Args:
        earlier: That of another run. On the same mesh, all that is unchanged is taken from it.

    Attributes:
        M, B: The mass matrix, and B at each stage time as of the last `form_B`.
        matrices: The values of M and those B, one in each row.
        free_sums: Their column sums over the free rows, for the balance of mass.
        operator, operator_rows: B(t) for any t, and those B. Each is a row of the matrix's
            values, its free sums, and what the `balance` needs. The reaction is a part of B.
        load: G(t), followed by this rank's share of the ledger's accounts.
        reuse: Results that a later run may take over.
    """

    def __init__(
        self, problem: Problem, stages: int, earlier: "SemidiscreteSystem | None" = None
    ) -> None:
        self.problem, self.space, self.data = problem, problem.space, problem._data
        self.comm = problem.mesh.comm
        data = self.data
        data.running = False
        self._terms = terms = Terms(problem)
        self.form = terms.form
        self._mass_inputs = Inputs(self.comm, terms.mass.integrals())
        self._work = dolfinx.la.vector(self.space.dofmap.index_map)

        mass = functools.cache(lambda: compiled(data, terms.mass))
        seams = find_seams(self.space, data)
        if earlier is not None and self._is_like(earlier) and earlier.unknowns.has_seams(seams):
            self.unknowns: Unknowns = earlier.unknowns
        else:
            widest = compiled(data, terms.widest) if terms.joins_cells else mass()
            self.unknowns, earlier = Unknowns(self.space, widest, seams), None
        self.pattern = pattern = self.unknowns.pattern
        self.size = n = pattern.size
        self.dirichlet = Dirichlet(self.space, data, self.unknowns)
        self._layout: bytes = digest(
            self.dirichlet.dofs, self.dirichlet.shares, terms.losing, terms.removed, terms.mass
        )
        is_same = earlier is not None and not anywhere(self.comm, earlier._layout != self._layout)
        self.cache: AssemblyCache = AssemblyCache(
            self.comm, earlier.cache if earlier and is_same else None
        )

        self.balance = MassBalance(self.unknowns, self.dirichlet, terms.losing, terms.removed)
        self._table = np.zeros((stages + 2, pattern.entries + n + self.balance.width))
        self.cache("M", b"", lambda: self._assemble_row(mass(), None), out=self._table[0])
        self.balance.set_mass(self._table[0])
        self.M, *self.B, self._spare = (
            Matrix(pattern, row[: pattern.entries]) for row in self._table
        )
        self.operator_rows = self._table[1:-1]
        self.matrices = self._table[:-1, : pattern.entries]
        self.free_sums = self._table[:-1, pattern.entries : pattern.entries + n]
        self.mass_diagonal = self.M.values[pattern.diagonal]

        self.operator = self._operator()
        keys = data.given("source", "flux_source", Inflow)
        width, cache = n + self.balance.count, self.cache.section("G")
        inputs_vary = problem.update is not None
        self.load = TimeDependentForm(
            data, {None: terms.load}, self._assemble_load, width, keys, inputs_vary, cache
        )
        self.weights = self._formed = self._times = np.zeros(0)
        self.reassembled = self._is_stale = False

    def _is_like(self, other: "SemidiscreteSystem") -> bool:
        """Do the two have the same dofs, and the same pattern on them?"""
        new, old = (
            (d.problem.family, d.problem.degree, d.problem.positive, d._terms.joins_cells)
            for d in (self, other)
        )
        return self.problem.mesh is other.problem.mesh and new == old

    def _operator(self) -> TimeDependentForm | FittedOperator:
        data, pattern = self.data, self.unknowns.dof_pattern
        keys = data.given("force", "potential", "diffusivity", "friction", "reaction", Robin)
        inputs_vary, cache = self.problem.update is not None, self.cache.section
        forms, width = self._terms.operator, self._table.shape[1]
        B = TimeDependentForm(data, forms, self._assemble_row, width, keys, inputs_vary, cache("B"))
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
        return FittedOperator(pattern, diffusion, drift, B, lambda values: self._row(values, None))

    def _assemble(self, form: fem.Form) -> Floats:
        pattern = self.unknowns.dof_pattern
        values = pattern.assemble(form)
        return lumped(pattern, values) if self.problem.positive else values

    def _row(self, on_dofs: Floats, account: int | None) -> Floats:
        values = self.unknowns.fold(on_dofs)
        free_sums = self.pattern.column_sums(values, self.dirichlet.free)
        return np.concatenate([values, free_sums, self.balance.leaks(on_dofs, account)])

    def _assemble_row(self, form: fem.Form, account: int | None) -> Floats:
        return self._row(self._assemble(form), account)

    def _assemble_load(self, form: fem.Form, boundary: int | None) -> Floats:
        vector = assemble_owned(self.space, form, self._work)
        return np.concatenate(
            [self.unknowns.add_up(vector), self.balance.of_load(vector, boundary)]
        )

    def assemble_vector(self, form: ufl.Form) -> Floats:
        """A linear form, on the unknowns."""
        if not nonzero(form).integrals():
            return np.zeros(self.size)
        vector = assemble_owned(self.space, compiled(self.data, form), self._work)
        return self.unknowns.add_up(vector).copy()

    def assemble_matrix(self, form: ufl.Form) -> Matrix:
        """A bilinear form, on the unknowns. The caller destroys it."""
        on_dofs = self.unknowns.dof_pattern.assemble(compiled(self.data, form))
        return Matrix(self.pattern, self.unknowns.fold(on_dofs).copy())

    def refresh(self, t: float) -> bool:
        """Take in what the user has changed. Were parts of B or of G assembled again?"""
        if self._mass_inputs.have_changed():
            self.data.fail(None, "has a mass matrix whose Functions or Constants changed", t)
        load_changed, self.reassembled = self.load.refresh(t), self.operator.refresh(t)
        self._is_stale |= self.reassembled
        return load_changed or self.reassembled

    def set_times(self, times: Floats) -> None:
        """Make `weights` the factors of B's parts at these times."""
        self.refresh(times[0])
        self.reassembled, self._is_stale = self._is_stale, False
        self._times, self.weights = times, self.operator.factors(times)
        if self.reassembled:
            self._formed = np.zeros(0)

    def form_B(self) -> bool:
        """Make `B` the operators at those times. Have they changed?"""
        if np.array_equal(self.weights, self._formed) and not self.operator.has_remainder:
            return False
        self._formed = self.weights
        self.operator.at(self._times, out=self._table[1:-1], factors=self.weights)
        return True

    def apply_B(self, Z: Floats) -> Floats:
        """B_l Z_l for each stage."""
        products = np.empty_like(Z)
        for B, z, product in zip(self.B, Z, products):
            B.multiply(z, product)
        return products

    def differs_at(self, t: float) -> bool:
        """Might B(t) be other than all of `B`?"""
        operator = self.operator
        return operator.has_remainder or (operator.factors(np.array([t])) != self.weights).any()

    def operator_at(self, t: float) -> Matrix:
        """B(t), valid until the next call."""
        self.operator.at(np.array([t]), out=self._table[-1:])
        return self._spare

    def norms(self, vectors: Floats) -> Floats:
        """The L2 norm of each row."""
        return np.sqrt(abs(total(self.comm, np.einsum("ij,ij->i", vectors, self.M @ vectors))))

    def solver(self, stages: int, fixed: Indices, options: Options) -> Solver:
        return Solver(self.pattern, stages, fixed, self.data.mesh.topology.dim, options)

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
        solver = self.solver(1, fixed, MASS_OPTIONS if is_easy else {})
        if A is None:
            solver.set(np.ones((1, 1, 1)), self.M.values[None])
        else:
            solver.set(np.array([[[0.0], [1.0]]]), np.array([self.M.values, A.values]))
        x += solver.solve(residual[None], relative=PROJECTION_REDUCTION)[0]
        solver.destroy()
        return x

    def gap_to_walls(self, t: float, u: Floats) -> Floats | None:
        """The least change that makes u meet the boundary values just after t, if it does not."""
        dirichlet = self.dirichlet
        just_after = max(t * (1 + INSIDE), EARLIEST)
        gap = dirichlet.at(np.array([just_after]))[0] - u[dirichlet.dofs]
        gap[dirichlet.mobile] = 0
        if largest(self.comm, gap) <= ROUNDING * largest(self.comm, u):
            return None
        solve = functools.partial(self.project, np.zeros(self.size), dirichlet.dofs, gap)
        return self.cache("gap", digest(gap), solve).copy()

    def destroy(self) -> None:
        for matrix in self.M, *self.B, self._spare:
            matrix.destroy()
