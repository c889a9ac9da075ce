"""The stage equations, projected on a rational Krylov basis that grows by one rule.

1. Solve the step's small dense system, and estimate the error that its residual r leaves.
2. If that is small enough, the step is done.
3. If the step's matrix has moved too far from the pole K, make it the pole. Otherwise add K⁻¹ r and
   its next few Krylov vectors to the basis. Then go back to 1.

A run leaves for the full space when the basis is full, or has stopped helping.
"""

from collections import deque

from mpi4py import MPI

import numpy as np

from ..arrays import Floats
from ..errors import SolverError
from ..fractional.collocation import Collocation
from ..linear.basis import CAPACITY, FREE, GIVEN_U, GIVEN_W, Outgrown
from ..linear.solver import Solver
from ..parallel import largest, total
from ..reduced.interpolation import InterpolatedOperator
from ..reduced.model import ReducedModel
from ..reduced.sketch import PROBES, Sketch
from .full_space import same_matrix
from .iterative_refinement import EPSILON, allowed_rounding
from .settings import Settings
from .sources import Load
from .stage_operators import StageOperators
from .trial_space import CANCELLED, StageEquations

# No step is asked for a smaller relative error, since rounding would hide it.
LEAST_ERROR = 1e-12
# The n-th step may claim 1 / (n + this) of the tolerance, or its share of the time so far.
EARLY_STEPS = 30
# A solution changes its shape within about this many steps.
HORIZON = 30
# The error in Z, from which w and the rates come, may be this much larger than that in U.
SLACK_OF_Z = 10.0
# A pole serves while the step's matrix differs from it by no more than this, up to a factor.
SPREAD = 3.0
# Steps tend to grow, so a pole is set for a k^α that is this much larger.
AHEAD = 5.0
# The levels of the Krylov recurrence that are added at a time.
DEPTH = 4
# A recurrence with more vectors at each level would fill the basis.
WIDEST_BLOCK = 4
# The residuals that are solved for at a time.
WIDTH = 2
# Such a vector need only point the right way, so its solve reduces the residual by this factor.
REDUCTION = 1e-2
# The basis has stopped helping if so many rounds have not halved the error.
PATIENCE = 15
# Each round of refinement gives Z about 14 more digits.
MOST_ROUNDS = 12
# The share of the tolerance for an operator that is interpolated in time.
SHARE_OF_OPERATOR = 0.1
# A basis of this many vectors is compressed, each time that t has grown by the factor ERA.
LARGE = 48
ERA = 2.0
# With this many it is compressed at once, which leaves room for one step.
NEARLY_FULL = CAPACITY - 48
# Compression keeps what the history and this many steps need.
RECENT_STEPS = 12
# It may lose this share of the error that one step is allowed.
SHARE_OF_COMPRESSION = 0.03


class Subspace:
    """Vectors are coefficients, and the same on all ranks.

    A residual holds its values for the model's test functions, and then for the sketch's.

    Attributes:
        tolerance: The relative error that the projection may add to the whole run.
        steps: How many the run has taken.
    """

    size = CAPACITY

    def __init__(
        self,
        model: ReducedModel,
        operators: StageOperators,
        scheme: Collocation,
        settings: Settings,
    ) -> None:
        self.model, self.basis, self._system = model, model.basis, model.system
        self._operators, self._scheme = operators, scheme
        self.tolerance = self._allowed = settings.projection_tolerance
        self.steps = 0
        self._rounding = allowed_rounding(settings.target)
        self._B = InterpolatedOperator(model, SHARE_OF_OPERATOR * self.tolerance, settings.end)
        self._sketch: Sketch | None = None
        self._walls: Floats | None = None
        self._tested = self._factored = self._table = np.zeros(0)
        self._poles, self._compressed_at = 0, 0.0
        self._recent: deque[Floats] = deque(maxlen=2 * RECENT_STEPS)
        self._krylov: Floats | None = None

    @property
    def solver(self) -> Solver:
        return self.model.solver

    def solve(self, equations: StageEquations) -> tuple[Floats, Floats]:
        self._set(equations)
        try:
            return self._solve_to_tolerance(equations)
        except SolverError as error:
            raise Outgrown(str(error)) from None

    def _solve_to_tolerance(self, equations: StageEquations) -> tuple[Floats, Floats]:
        share = max(1 - equations.t / equations.t_new, 1 / (self.steps + EARLY_STEPS))
        self._allowed = allowed = max(self.tolerance * share, LEAST_ERROR)
        # A residual that lasts for N steps leaves N times what it would on a step N times as long.
        exponent = self._scheme.exponent(equations.t_new - equations.t)
        longer = self._stretched(self._weights, min(1 / share, HORIZON) ** exponent)
        errors, is_pole_new = list[float](), self._sketch is None
        if is_pole_new:
            self._krylov = self._krylov_starts()
            self._move_pole(longer)
        while True:
            U, Z = self._project(equations)
            assert self._sketch is not None
            sketched = equations.residual(self, equations.u, U, Z)[:, -PROBES:]
            size = min(np.linalg.norm(U), SLACK_OF_Z * np.linalg.norm(Z) / equations.reach)
            least, most = self._sketch.gains(longer)
            error = largest(self._system.comm, np.linalg.norm(sketched)) / least
            if error <= largest(self._system.comm, allowed * size) < np.inf:
                self._check_rounding()
                self._recent.extend([U, Z])
                return U, Z
            if (most > SPREAD or least * AHEAD * SPREAD < 1) and not is_pole_new:
                self._move_pole(longer)
                is_pole_new = True
                continue
            errors.append(error)
            if error == np.inf or (len(errors) > PATIENCE and error > errors[-1 - PATIENCE] / 2):
                raise Outgrown("more vectors do not lower its error")
            if len(errors) > 1 and error > errors[-2] / 2:
                self._krylov = None
            if self._krylov is None:
                self.model.add_krylov(self._residuals(equations, U, Z, sketched), 1, REDUCTION)
            else:
                self._krylov = self.model.add_krylov(self._krylov, DEPTH)

    def _set(self, equations: StageEquations) -> None:
        """Find the C_q in this step's matrix Σ_q C_q ⊗ P_q, and its values on the walls."""
        dirichlet, basis = self._system.dirichlet, self.basis
        if self._system.refresh(equations.times[0]):
            self.model.start_over()
            self._sketch = None
        self._operators.set_times(equations.times)
        self._B.cover(equations.t, equations.t_new)
        self._factors = self._B.factors(equations.times)
        of_B = np.einsum("ilj,lq->qij", equations.matrix[:, 1:], self._factors)
        self._coefficients = np.concatenate([equations.matrix[None, :, 0], of_B])
        self._weights = self._coefficients.trace(axis1=1, axis2=2) / self._scheme.stages
        if self._walls is None or not dirichlet.is_steady:
            self._walls = np.array(
                [
                    basis.absorb(values[~dirichlet.mobile], GIVEN_U)
                    + basis.absorb(values[dirichlet.mobile], GIVEN_W)
                    for values in dirichlet.at(equations.times)
                ]
            )

    def _stretched(self, weights: Floats, factor: float) -> Floats:
        """The weights of a step whose k^α is larger by this factor."""
        return weights * np.where(np.arange(len(weights)) < self.model.media, 1, factor)

    def _move_pole(self, weights: Floats) -> None:
        self.model.set_pole(self._stretched(weights, AHEAD))
        self._poles, self._sketch, self._tested = self._poles + 1, None, np.zeros(0)
        self._sketch = Sketch(self.model, self._poles)

    def _krylov_starts(self) -> Floats | None:
        """The loads that the start, the walls and the sources give, if they are few."""
        model, system = self.model, self._system
        if len(model.free) + len(system.load.parts) > WIDEST_BLOCK:
            return None
        vectors = self.basis.vectors
        walls = model.images(vectors[self.basis.kinds != FREE], [False])[0, model.media :]
        return np.vstack([system.M @ vectors, *walls, system.load.parts[:, : system.size]])

    def _residuals(
        self, equations: StageEquations, U: Floats, Z: Floats, sketched: Floats
    ) -> Floats:
        """The nodal residual, in the combination of stages that leaves the largest error."""
        stages = np.linalg.svd(sketched, full_matrices=False)[0].T[:WIDTH]
        terms = stages @ equations.residual(_Terms(self._factors), equations.u, U, Z)
        of_load, of_parts = np.split(terms, [len(U)], axis=1)
        residual = self.model.combine(of_parts.reshape(len(terms), -1, CAPACITY).transpose(1, 0, 2))
        if equations.G.weights.size or equations.G.remainder is not None:
            residual += (of_load @ equations.G.values)[:, : self._system.size]
        return residual

    def _project(self, equations: StageEquations) -> tuple[Floats, Floats]:
        """The step's solution in the present basis."""
        assert self._sketch is not None and self._walls is not None
        model, sketch, G = self.model, self._sketch, equations.G
        self._factorise()
        self._load = G.weights @ np.hstack([model.loads, sketch.loads])
        if G.remainder is not None:
            rest = G.remainder[:, : self._system.size]
            self._load += np.hstack([model.tested(rest), sketch.tested(rest)])
        kinds = self.basis.kinds
        fixed = np.flatnonzero(kinds != FREE)
        U, Z = equations.start(fixed, self._walls[:, fixed], np.flatnonzero(kinds == GIVEN_W))
        for done in range(MOST_ROUNDS):
            change = self.solve_roughly(equations.residual(self, equations.u, U, Z))
            equations.move(U, Z, change)
            # The second round makes the mass exact.
            if done and not abs(Z).max() < CANCELLED * equations.reach * abs(change).max():
                break
        return U, Z

    def _factorise(self) -> None:
        """The dense LU of Σ_q C_q ⊗ P_q."""
        from scipy.linalg import lapack

        assert self._sketch is not None
        tested, C = self.model.operators, self._coefficients
        if tested is not self._tested:
            self._tested, self._free = tested, self.model.free
            self._table = np.hstack([tested, self._sketch.operators])
            self._square = np.ascontiguousarray(tested[:, :, self._free].transpose(0, 2, 1))
        elif same_matrix(C, self._factored):
            return
        self._factored, stages, m = C, C.shape[1], len(self._free)
        if m:
            # The transpose, which LAPACK reads without a copy.
            K = np.empty((stages, m, stages, m))
            for i in range(stages):
                K[:, :, i] = (C[:, i].T @ self._square.reshape(len(C), -1)).reshape(stages, m, m)
            self._lu = lapack.dgetrf(K.reshape(stages * m, -1).T, overwrite_a=True)[:2]

    def solve_roughly(self, R: Floats) -> Floats:
        from scipy.linalg import lapack

        X = np.zeros((len(R), CAPACITY))
        if len(self._free):
            X[:, self._free] = lapack.dgetrs(*self._lu, R[:, :-PROBES].ravel())[0].reshape(
                len(R), -1
            )
        return X

    def _check_rounding(self) -> None:
        """Rounding in the projected B acts as a source, which the sketch shares and cannot see."""
        rounding = EPSILON * abs(self._weights @ self.model.stiffnesses)
        if rounding > self._rounding and len(self._free) > 1:
            source = np.ones((self._scheme.stages, self._table.shape[1]))
            source[:, 0] = 0
            response = largest(self._system.comm, self.solve_roughly(source))
            if rounding * response > self._rounding:
                raise Outgrown("rounding would swamp the slowest process")

    def load(self, G: Load) -> Floats:
        return self._load

    def apply_M(self, X: Floats) -> Floats:
        return X[:, : self._table.shape[2]].dot(self._table[0].T)

    def apply_B(self, Z: Floats) -> Floats:
        return self._apply(self._factors, Z)

    def apply_B_at(self, t: float, z: Floats) -> Floats:
        factors = self._B.factors(np.array([t]))
        if factors.shape[1] >= len(self._table):
            assert self._sketch is not None
            self._table = np.hstack([self.model.operators, self._sketch.operators])
        return self._apply(factors, z[None])[0]

    def _apply(self, factors: Floats, Z: Floats) -> Floats:
        parts = self._table[1:][: factors.shape[1]]
        return np.einsum("qal,lq->la", parts @ Z[:, : parts.shape[2]].T, factors)

    def B_varies_from(self, t: float) -> bool:
        return self._operators.differ_from(t)

    def norms(self, vectors: Floats) -> Floats:
        M = self.model.galerkin[0]
        X = vectors[:, : len(M)]
        # Ranks on unlike processors may round differently, yet must decide alike.
        return np.sqrt(total(self._system.comm, abs(((X @ M) * X).sum(axis=1)), MPI.MAX))

    def masses(self, vectors: Floats) -> Floats:
        masses = self.model.masses
        return vectors[..., : len(masses)] @ masses

    def outflow(self, G: Load, change: Floats, A: Floats, Z: Floats) -> Floats:
        system, booked = self._system, self.model.booked
        m, parts = booked.shape[1], booked[1:][: self._factors.shape[1]]
        moved = np.einsum("lq,qlc->lc", self._factors, Z[:, :m] @ parts)
        left = G.weights @ self.model.load_accounts + change[:, :m] @ booked[0] + A @ moved
        if G.remainder is not None:
            left += total(system.comm, G.remainder[:, system.size :])
        return left

    def noise(self, w: Floats) -> Floats:
        """The error that each account's rate may have, when this is the mobile part."""
        booked = self.model.booked[1:, self._free][: self._factors.shape[1]].T @ self._factors[-1]
        return self.tolerance * np.sqrt(w.dot(w) * (booked * booked).sum(axis=1))

    def nodal(self, vectors: Floats) -> Floats:
        return self.basis.nodal(vectors)

    def from_nodal(self, values: Floats) -> Floats:
        return self.basis.embed(values)

    def from_stored(self, rows: Floats) -> Floats:
        """For a history's rows, which need not be kept to the last digit."""
        negligible = SHARE_OF_COMPRESSION * self.tolerance / EARLY_STEPS
        return np.reshape([self.basis.embed(row, negligible) for row in rows], (-1, CAPACITY))

    def is_due_for_compression(self, t: float) -> bool:
        is_new_era = t > ERA * self._compressed_at and self._krylov is None
        return self.basis.count >= (LARGE if is_new_era else NEARLY_FULL)

    def compress(self, t: float, u: Floats, history: Floats) -> Floats:
        """Drop what the run has left behind. Returns the matrix that converts coefficients."""
        rows = np.vstack([history, u, *self._recent])
        conversion = self.model.compress(u, rows, SHARE_OF_COMPRESSION * self._allowed)
        self._recent = deque((X @ conversion for X in self._recent), self._recent.maxlen)
        self._compressed_at, self._walls, self._krylov = t, None, None
        if self._sketch is not None:
            self._sketch.forget()
        return conversion


class _Terms:
    """A residual as the weights with which G_1 … G_s and each P_q v_b enter it."""

    def __init__(self, factors: Floats) -> None:
        self._stages, parts = factors.shape
        self._of_M, self._of_B = np.eye(1, 1 + parts), np.pad(factors, ((0, 0), (1, 0)))

    def load(self, G: Load) -> Floats:
        return np.eye(self._stages, self._stages + self._of_M.size * CAPACITY)

    def apply_M(self, X: Floats) -> Floats:
        return self._terms(self._of_M, X)

    def apply_B(self, Z: Floats) -> Floats:
        return self._terms(self._of_B, Z)

    def _terms(self, weights: Floats, X: Floats) -> Floats:
        terms = (weights[:, :, None] * X[:, None]).reshape(len(X), -1)
        return np.pad(terms, ((0, 0), (self._stages, 0)))
