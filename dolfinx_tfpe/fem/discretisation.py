"""The problem in space: M, B(t), G(t) and the fixed dofs, as arrays on this rank."""

from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from ..arrays import Floats, Indices
from ..errors import InputError
from ..fractional.quadrature import EARLIEST, INSIDE
from ..linear.matrices import Matrix, Pattern
from ..linear.preconditioners import Options
from ..linear.solver import Solver
from ..model.boundaries import Inflow, Robin, Value
from ..model.problem import Problem
from ..parallel import largest, total, user_code
from ..symbolic.compiling import compile_form
from ..symbolic.symbols import Clock, terminals
from .assembly import Inputs, TimeDependentForm
from .dirichlet import Dirichlet
from .ledger import Ledger
from .nodes import assemble_owned

# Relative differences below this come from rounding alone.
ROUNDING = 1e-13


class Discretisation:
    """Vectors hold the owned dofs. Several of them are the rows of an array.

    Attributes:
        M, B: The mass matrix, and B at each time last passed to `set_times`.
        matrices: The values of M and those B, one in each row.
        free_sums: Their column sums over the free rows, for the balance of mass.
        operator, operator_rows: B(t) for any t, and those B. Each is a row of the matrix's
            values, its free sums, and what the `ledger` needs.
        load: G(t), followed by this rank's share of the ledger's accounts.
    """

    def __init__(self, problem: Problem, stages: int) -> None:
        self.problem, self.space, self.data = problem, problem.space, problem._data
        self.comm = problem.mesh.comm
        data, inputs_vary = self.data, problem.update is not None
        data.running = False
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        with user_code(self.comm, "form"):
            self.form = form = problem.form(data)
            mass, operator, load = form.mass(u, v), form.operator(u, v), form.load(v)
        mass, operator, load = map(data.ds.by_part, (mass, operator, load))
        if any(terminals(integral.integrand(), Clock) for integral in mass.integrals()):
            raise InputError("the mass matrix must not depend on time", "form")
        self._mass_inputs = Inputs(self.comm, mass.integrals())
        joins_cells = bool((mass + operator).integrals_by_type("interior_facet"))
        if problem.family == "DG" and not joins_cells:
            raise InputError("DG elements need a form with terms on interior facets", "family")
        ghosts = problem.mesh.topology.index_map(problem.mesh.topology.dim).num_ghosts
        if joins_cells and self.comm.size > 1 and not total(self.comm, ghosts):
            raise InputError("terms on interior facets need GhostMode.shared_facet", "mesh")

        compiled_mass = widest = compile_form(data.mesh, mass)
        if joins_cells:
            widest = compile_form(data.mesh, mass + ufl.avg(u) * ufl.avg(v) * data.dS)
        self.pattern = pattern = Pattern(widest)
        self.size = n = pattern.size
        self.dirichlet = Dirichlet(self.space, data)
        self._work = dolfinx.la.vector(self.space.dofmap.index_map)

        on_boundary = operator.integrals_by_type("exterior_facet")
        leaking = sorted({i.subdomain_id() for i in on_boundary})
        for index, part in enumerate(data.parts if problem.family == "DG" else ()):
            if isinstance(part.condition, Value) and index not in leaking:
                reason = "DG elements fix no dofs: the form must impose it on boundaries(Value)"
                raise InputError(reason, f"boundary.{part.name}")
        self.ledger = Ledger(pattern, self.dirichlet, leaking)
        self._table = np.zeros((stages + 2, pattern.entries + n + self.ledger.width))
        self._table[0] = self._assemble_matrix(compiled_mass, None)
        self.M, *self.B, self._spare = (
            Matrix(pattern, row[: pattern.entries]) for row in self._table
        )
        self.operator_rows = self._table[1:-1]
        self.matrices = self._table[:-1, : pattern.entries]
        self.free_sums = self._table[:-1, pattern.entries : pattern.entries + n]
        self.mass_diagonal = self.M.values[pattern.diagonal]

        keys = data.given("force", "potential", "diffusivity", "friction", Robin)
        self.operator = TimeDependentForm(
            data, operator, self._assemble_matrix, self._table.shape[1], keys, inputs_vary
        )
        keys = data.given("source", "flux_source", Inflow)
        self.load = TimeDependentForm(
            data, load, self._assemble_load, n + self.ledger.count, keys, inputs_vary
        )
        self.weights, self.reassembled = np.zeros(0), False

    def _assemble_matrix(self, form: fem.Form, boundary: int | None) -> Floats:
        pattern = self.pattern
        values = pattern.assemble(form)
        free_sums = pattern.column_sums(values, self.dirichlet.free)
        return np.concatenate([values, free_sums, self.ledger.leaks(values, boundary)])

    def _assemble_load(self, form: fem.Form, boundary: int | None) -> Floats:
        vector = assemble_owned(self.space, form, self._work)
        return np.concatenate([vector, self.ledger.of_load(vector, boundary)])

    def assemble_vector(self, form: ufl.Form) -> Floats:
        if not form.integrals():
            return np.zeros(self.size)
        return assemble_owned(self.space, compile_form(self.data.mesh, form), self._work).copy()

    def set_times(self, times: Floats) -> bool:
        """Make `B` the operators at these times. Have they changed?"""
        operator = self.operator
        if self._mass_inputs.have_changed():
            self.data.fail(None, "has a mass matrix whose Functions or Constants changed", times[0])
        self.load.refresh(times[0])
        self.reassembled = refreshed = operator.refresh(times[0])
        weights = operator.factors(times)
        if not (refreshed or operator.has_remainder) and np.array_equal(weights, self.weights):
            return False
        self.weights = weights
        operator.at(times, out=self._table[1:-1], factors=weights)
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
        solver = self.solver(1, fixed, {})
        weights = np.array([0.0, 1.0] if A else [1.0, 0.0]).reshape(1, 2, 1)
        solver.set(weights, np.array([self.M.values, (A or self.M).values]))
        x += solver.solve(residual[None], relative=1e-14)[0]
        solver.destroy()
        return x

    def gap_to_walls(self, t: float, u: Floats) -> Floats | None:
        """The least change that makes u meet the boundary values just after t, if it does not."""
        dirichlet = self.dirichlet
        just_after = max(t * (1 + INSIDE), EARLIEST)
        gap = dirichlet.at(np.array([just_after]))[0] - u[dirichlet.dofs]
        if largest(self.comm, gap) <= ROUNDING * largest(self.comm, u):
            return None
        return self.project(np.zeros(self.size), dirichlet.dofs, gap)

    def destroy(self) -> None:
        for matrix in self.M, *self.B, self._spare:
            matrix.destroy()
