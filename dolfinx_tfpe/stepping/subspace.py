"""The stage equations, projected on a basis that grows until their error is small enough.

All the solutions of a run lie close to a space of a hundred vectors or so, whatever the mesh.
A step solves a small dense system there. Only if that falls short does a KSP find one more vector.

A residual is held as the weights with which G_1 … G_s and each P_q v_b enter it, where the P_q
are M and the parts of B. It can then be tested with the basis or a sketch, or be made nodal.
"""

from collections import deque
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from ..arrays import Floats
from ..errors import SolverError
from ..fem.system import SemidiscreteSystem
from ..fractional.collocation import Collocation
from ..linear.basis import CAPACITY, FREE, Basis, Outgrown
from ..linear.bordered import Bordered
from ..parallel import total
from .enrichment import Enrichment
from .full_space import FullSpace, same_matrix
from .iterative_refinement import BLIND, EPSILON, Exchanges, allowed_rounding, stiffness
from .projection import Projection
from .settings import Settings
from .sketch import Sketch
from .sources import Load
from .thrift import Thrift
from .trial_space import CANCELLED, StageEquations

# No step is asked for a smaller relative error, since rounding would hide it.
LEAST_ERROR = 1e-12
# The n-th step may claim 1 / (n + this) of the tolerance, or its share of the time so far.
EARLY_STEPS = 30
# A solution changes its shape within about this many steps.
HORIZON = 30
# The error in Z, from which w and the rates come, may be this much larger than that in U.
SLACK_OF_Z = 10.0
# The basis has stopped helping if so many new vectors have not halved the error.
PATIENCE = 15
# Each round of refinement gives Z about 14 more digits.
MOST_ROUNDS = 12
# If the basis can hold less than this share of a vector's ∫|v| as mass, it gets the constant.
LEAST_MASS = 1e-2
# Compressing keeps the last so many steps, and loses this share of one step's error.
RECENT_STEPS, SHARE_OF_COMPRESSION = 12, 0.03


class Subspace:
    """Vectors are coefficients, and the same on all ranks.

    Args:
        shared: The basis and the sketches that a series of runs has in common.
    """

    size = CAPACITY

    def __init__(
        self,
        system: SemidiscreteSystem,
        full: FullSpace,
        scheme: Collocation,
        settings: Settings,
        shared: tuple[Basis, list[Sketch]] | None,
    ) -> None:
        self._system, self._scheme, self._stages = system, scheme, scheme.stages
        self.basis, sketches = shared or (new_basis(system), None)
        self._projection = Projection(system, self.basis, full.volumes)
        self._enrichment = Enrichment(
            system, self.basis, self._projection, settings.petsc_options, sketches
        )
        self.solver, self._operators = self._enrichment.solver, full.operators
        self._exchanges = Exchanges(system, full.operators)
        self.thrift = Thrift(system, settings, self.solver, len(self._projection.parts))
        self.tolerance = self._allowed = settings.projection_tolerance
        self._rounding = allowed_rounding(settings.target)
        self._recent: deque[Floats] = deque(maxlen=2 * RECENT_STEPS)
        self._walls: Floats | None = None
        self._small: Bordered | None = None
        self._last_nodal = b"", np.zeros(0)
        self.steps = 0

    def solve(self, equations: StageEquations) -> tuple[Floats, Floats]:
        self._set(equations)
        walls, errors = self._wall_values(equations), list[float]()
        while True:
            self.thrift.check()
            U, Z = self._project(equations, walls)
            error, better = self._check(equations, U, Z, is_first=not errors)
            if error <= 1:
                self._recent.extend([U, Z])
                is_cold = bool(U.any() and not equations.u.any())
                self.thrift.count_step(self.basis.count, is_cold)
                return U, Z
            errors.append(error)
            has_stalled = len(errors) > PATIENCE and not error < errors[-1 - PATIENCE] / 2
            if has_stalled or error == np.inf:
                raise Outgrown
            self.basis.absorb(better(), FREE)
            self.thrift.count_vector(self.basis.count)

    def _set(self, equations: StageEquations) -> None:
        system, share = self._system, 1 - equations.t / equations.t_new
        share = max(share, 1 / (self.steps + EARLY_STEPS))
        self._allowed = max(self.tolerance * share, LEAST_ERROR)
        if system.refresh(equations.times[0]):
            self._start_over()
            self.thrift.count_projection(self.basis.count)
        self._operators.set_times(equations.times)
        self._factors = self._operators.weights
        of_B = np.einsum("ilj,lq->qij", equations.matrix[:, 1:], self._factors)
        self._coefficients = np.concatenate([equations.matrix[None, :, 0], of_B])
        self._weights = self._coefficients.trace(axis1=1, axis2=2) / self._stages
        # A residual that lasts for N steps leaves N times what it would on a step N times as long.
        k = equations.t_new - equations.t
        self._longer = self._weights * min(1 / share, HORIZON) ** self._scheme.exponent(k)
        self._longer[0] = self._weights[0]

    def _start_over(self) -> None:
        self._projection.start_over()
        self._enrichment.start_over()
        self._small, self._last_nodal = None, (b"", np.zeros(0))

    def _wall_values(self, equations: StageEquations) -> Floats:
        dirichlet = self._system.dirichlet
        if self._walls is None or not dirichlet.is_steady:
            self._walls = np.array(
                [
                    self.basis.absorb(values[~dirichlet.mobile], 1)
                    + self.basis.absorb(values[dirichlet.mobile], 2)
                    for values in dirichlet.at(equations.times)
                ]
            )
        return self._walls

    def _project(self, equations: StageEquations, walls: Floats) -> tuple[Floats, Floats]:
        self._factorise()
        kinds = self.basis.kinds
        fixed = np.flatnonzero(kinds != FREE)
        U, Z = equations.start(fixed, walls[:, fixed], np.flatnonzero(kinds == 2))
        self._tested_load = self._projection.load(equations.G)
        for done in range(MOST_ROUNDS):
            change = self.solve_roughly(equations.residual(self, equations.u, U, Z))
            equations.move(U, Z, change)
            # The second round makes the mass exact.
            if done and not abs(Z).max() < CANCELLED * equations.reach * abs(change).max():
                break
        return U, Z

    def _factorise(self) -> None:
        basis, projection, small = self.basis, self._projection, self._small
        if projection.count < basis.count:
            projection.catch_up()
            free = np.flatnonzero(basis.kinds == FREE)
            extent = projection.extents[free].max(initial=0)
            if np.linalg.norm(projection.sums[0, free]) < LEAST_MASS * extent:
                basis.absorb(self._system.dirichlet.free, FREE)
                projection.catch_up()
        elif small and same_matrix(self._coefficients, small.coefficients):
            return
        self._free = free = np.flatnonzero(basis.kinds == FREE)
        matrices = projection.galerkin[:, free[:, None], free].transpose(0, 2, 1)
        self._small = Bordered(self._coefficients, matrices, projection.sums[:, free])
        self.thrift.count_factorisation(basis.count)

    def _check(
        self, equations: StageEquations, U: Floats, Z: Floats, is_first: bool
    ) -> tuple[float, Callable[[], Floats]]:
        """The error as a share of what is allowed, and a way to get the vector that lowers it."""
        enrichment, system = self._enrichment, self._system
        size = min(np.linalg.norm(U), SLACK_OF_Z * np.linalg.norm(Z) / equations.reach)
        try:
            if is_first:
                enrichment.prepare(self._longer, U[-1], self.thrift.vector(self.basis.count))
            of_load, of_parts = self._split(equations.residual(self, equations.u, U, Z))
            error, stages = enrichment.error(equations.G, of_load, of_parts)
        except SolverError:
            raise Outgrown from None

        def better() -> Floats:
            residual = self._projection.combine(np.tensordot(stages, of_parts, 1))
            if equations.G.weights.size or equations.G.remainder is not None:
                residual += (stages @ of_load @ equations.G.values)[: system.size]
            return self._solve_on_mesh(residual)

        if self._is_swamped(U[-1]):
            true = self._error_by_exchanges(equations, U, Z)
            error = float(system.norms(true[None])[0])
            better = true.copy
        share = error / (self._allowed * size) if size else np.finfo(float).max * (error > 0)
        return float(total(system.comm, np.nan_to_num(share, nan=np.inf), MPI.MAX)), better

    def _solve_on_mesh(self, residual: Floats) -> Floats:
        try:
            return self._enrichment.solve(residual)
        except SolverError:
            raise Outgrown from None

    def _is_swamped(self, u: Floats) -> bool:
        """Might rounding in the projected B matter, which the sketch shares and cannot see?"""
        if EPSILON * self._enrichment.fastest(self._weights) < self._rounding / 10:
            return False
        diagonal = self._weights @ self._projection.diagonals
        rounding = EPSILON * stiffness(self._system, diagonal, self.nodal(u)) / self._weights[0]
        if rounding > BLIND:
            raise Outgrown
        return rounding > self._rounding

    def _error_by_exchanges(self, equations: StageEquations, U: Floats, Z: Floats) -> Floats:
        self._operators.form()
        R = equations.residual(self._exchanges, *map(self.nodal, (equations.u, U, Z)))
        self.thrift.count_vector(self.basis.count)
        return self._solve_on_mesh(R[-1])

    def _split(self, R: Floats) -> tuple[Floats, Floats]:
        """The weights of the G_i, and those of the P_q v_b, indexed [row, q, b]."""
        shape = len(R), len(self._coefficients), self.basis.count
        return R[:, : self._stages], R[:, self._stages :].reshape(shape)

    def _terms(self, start: int, weights: Floats, X: Floats) -> Floats:
        """Σ_q weights[l, q] P_{start + q} X_l for each row l."""
        count, first = self.basis.count, self._stages
        R = np.zeros((len(X), first + len(self._coefficients) * count))
        terms = (weights[:, :, None] * X[:, None, :count]).reshape(len(X), -1)
        R[:, first + start * count :][:, : terms.shape[1]] = terms
        return R

    def load(self, G: Load) -> Floats:
        return np.eye(self._stages, self._stages + len(self._coefficients) * self.basis.count)

    def apply_M(self, X: Floats) -> Floats:
        return self._terms(0, np.ones((1, 1)), X)

    def apply_B(self, Z: Floats) -> Floats:
        return self._terms(1, self._factors, Z)

    def apply_B_at(self, t: float, z: Floats) -> Floats:
        return self._terms(1, self._system.operator.factors(np.array([t])), z[None])[0]

    def B_varies_from(self, t: float) -> bool:
        return self._operators.differ_from(t)

    def solve_roughly(self, R: Floats) -> Floats:
        assert self._small is not None
        projection, m, (load, load_sums) = self._projection, self.basis.count, self._tested_load
        of_load, of_parts = self._split(R)
        by_part = of_parts.transpose(1, 0, 2)
        tested = of_load @ load + (by_part @ projection.galerkin[:, :m, :m]).sum(axis=0)
        sums = of_load @ load_sums + (of_parts * projection.sums[:, :m]).sum(axis=(1, 2))
        X = np.zeros((self._stages, CAPACITY))
        X[:, self._free] = self._small.solve(tested[:, self._free], sums)
        return X

    def norms(self, vectors: Floats) -> Floats:
        m = self.basis.count
        X = vectors[:, :m]
        squares = ((X @ self._projection.galerkin[0, :m, :m]) * X).sum(axis=1)
        # Ranks on unlike processors may round differently, yet must decide alike.
        return np.sqrt(total(self._system.comm, abs(squares), MPI.MAX))

    def masses(self, vectors: Floats) -> Floats:
        return vectors @ self._projection.masses

    def outflow(self, G: Load, change: Floats, A: Floats, Z: Floats) -> Floats:
        booked = self._projection.booked
        moved = np.einsum("lq,qlc->lc", self._factors, Z @ booked[1:])
        return self._projection.load_accounts(G) + change @ booked[0] + A @ moved

    def noise(self, w: Floats) -> Floats:
        """The error that each account's rate may have, when this is the mobile part."""
        booked = self._projection.booked[1:, self._free].T @ self._factors[-1]
        return self.tolerance * np.sqrt(w.dot(w) * (booked * booked).sum(axis=1))

    def nodal(self, vectors: Floats) -> Floats:
        """The check for rounding and the observables ask for the same one."""
        if vectors.ndim > 1:
            return self.basis.nodal(vectors)
        if self._last_nodal[0] != (key := vectors.tobytes()):
            self._last_nodal = key, self.basis.nodal(vectors)
        return self._last_nodal[1]

    def from_nodal(self, values: Floats) -> Floats:
        return self.basis.embed(values)

    def from_stored(self, rows: Floats) -> Floats:
        """For a history's rows, which need not be kept to the last digit."""
        negligible = SHARE_OF_COMPRESSION * self.tolerance / EARLY_STEPS
        return np.reshape([self.basis.embed(row, negligible) for row in rows], (-1, CAPACITY))

    def compress(self, u: Floats, history: Floats) -> Floats:
        """Drop what the run has left behind. Returns the matrix that converts coefficients."""
        rows = np.vstack([history, u, *self._recent])
        conversion = self.basis.compress(u, rows, SHARE_OF_COMPRESSION * self._allowed)
        self._recent = deque((X @ conversion for X in self._recent), self._recent.maxlen)
        self._walls = None
        self._start_over()
        self.thrift.count_projection(self.basis.count)
        return conversion

    def destroy(self) -> None:
        self._enrichment.destroy()
        self._projection.destroy()


def new_basis(system: SemidiscreteSystem) -> Basis:
    dofs, mobile = system.dirichlet.dofs, system.dirichlet.mobile
    return Basis(system.comm, system.mass_diagonal.copy(), [dofs[~mobile], dofs[mobile]])
