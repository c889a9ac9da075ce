"""The stage equations on a given basis, where they are a small dense system."""

from mpi4py import MPI

import numpy as np

from ..arrays import Floats
from ..linear.basis import CAPACITY, FREE, GIVEN_U, GIVEN_W
from ..parallel import largest, total
from ..reduced.interpolation import InterpolatedOperator
from ..reduced.model import ReducedModel
from ..reduced.sketch import SKETCH_SIZE, Sketch
from .full_space import same_matrix
from .iterative_refinement import EPSILON
from .sources import Load
from .stage_operators import StageOperators
from .trial_space import CANCELLED, StageEquations

# Each round of refinement gives Z about 14 more digits.
MOST_ROUNDS = 12


class ProjectedSpace:
    """A `Space` on a given basis. Its vectors are coefficients, alike on all ranks.

    `Subspace` adds the choice of the basis.
    A residual holds its values for the model's test functions, and then for the sketch's.

    Attributes:
        factors: Those of B's parts at the stage times, with shape (stages, parts).
        weights: The step's matrix is Σ_q C_q ⊗ P_q, and these are the C_q's mean eigenvalues.
    """

    size = CAPACITY

    def __init__(
        self, model: ReducedModel, operators: StageOperators, operator: InterpolatedOperator
    ) -> None:
        self.model, self.basis, self.sketch = model, model.basis, Sketch(model)
        self._system, self._operators, self._B = model.system, operators, operator
        self._walls: Floats | None = None
        self._tested = self._sketched = self._factored = np.zeros(0)

    def set_step(self, equations: StageEquations) -> None:
        dirichlet, basis = self._system.dirichlet, self.basis
        self._operators.set_times(equations.times)
        self.model.follow_changes()
        self._B.cover(equations.t, equations.t_new)
        self.factors = np.hstack([self._operators.weights, self._B.factors(equations.times)])
        of_B = np.einsum("ilj,lq->qij", equations.matrix[:, 1:], self.factors)
        self._C = np.concatenate([equations.matrix[None, :, 0], of_B])
        self.weights = self._C.trace(axis1=1, axis2=2) / len(equations.times)
        if self._walls is None or not dirichlet.is_steady:
            self._walls = np.array(
                [
                    basis.absorb(values[~dirichlet.mobile], GIVEN_U)
                    + basis.absorb(values[dirichlet.mobile], GIVEN_W)
                    for values in dirichlet.at(equations.times)
                ]
            )

    def project(self, equations: StageEquations) -> tuple[Floats, Floats, Floats]:
        """U and Z in the present basis, and the sketch of their residual."""
        assert self._walls is not None
        model, sketch, G = self.model, self.sketch, equations.G
        self._factorise()
        kinds = self.basis.kinds
        self._load = G.weights @ np.hstack([model.loads, sketch.loads])
        if G.remainder is not None:
            rest = G.remainder[:, : self._system.size]
            self._load += np.hstack([model.tested(rest), sketch.tested(rest)])
        fixed = np.flatnonzero(kinds != FREE)
        U, Z = equations.start(fixed, self._walls[:, fixed], np.flatnonzero(kinds == GIVEN_W))
        for done in range(MOST_ROUNDS):
            R = equations.residual(self, equations.u, U, Z)
            change = self.solve_roughly(R)
            equations.move(U, Z, change)
            # The second round makes the mass exact.
            if done and not abs(Z).max() < CANCELLED * equations.reach * abs(change).max():
                break
        return U, Z, R[:, -SKETCH_SIZE:]

    def _update_table(self) -> None:
        """Join the model's and the sketch's operators in one table, if either has changed."""
        tested, sketched = self.model.operators, self.sketch.operators
        is_new = tested is not self._tested
        if is_new:
            self._tested, self._free, self._factored = tested, self.model.free, np.zeros(0)
            self._square = tested[:, :, self._free].transpose(0, 2, 1).reshape(len(tested), -1)
        if is_new or sketched is not self._sketched:
            self._sketched, self._table = sketched, np.hstack([tested, sketched])

    def _factorise(self) -> None:
        from scipy.linalg import lapack

        self._update_table()
        C, stages, m = self._C, len(self.factors), len(self._free)
        if m and not (C.shape == self._factored.shape and same_matrix(C, self._factored)):
            # The transpose, which LAPACK reads without a copy.
            K = np.empty((stages, m, stages, m))
            for i in range(stages):
                K[:, :, i] = (C[:, i].T @ self._square).reshape(stages, m, m)
            *self._lu, _ = lapack.dgetrf(K.reshape(stages * m, -1).T, overwrite_a=True)
            self._factored = C

    def solve_roughly(self, R: Floats) -> Floats:
        from scipy.linalg import lapack

        X = np.zeros((len(R), CAPACITY))
        if len(self._free):
            solution, _ = lapack.dgetrs(*self._lu, R[:, :-SKETCH_SIZE].ravel())
            X[:, self._free] = solution.reshape(len(R), -1)
        return X

    def nodal_residual(self, equations: StageEquations, U: Floats, Z: Floats, of: Floats) -> Floats:
        """The stages' residuals on the mesh, combined with the weights `of`."""
        terms = of @ equations.residual(_ResidualWeights(self.factors), equations.u, U, Z)
        of_load, of_parts = np.split(terms, [len(U)])
        residual = self.model.combine(of_parts.reshape(-1, CAPACITY))
        if equations.G.weights.size or equations.G.remainder is not None:
            residual += (of_load @ equations.G.values)[: self._system.size]
        return residual

    def is_swamped(self, allowed: float) -> bool:
        """Does rounding in the projected B, which acts as a source, move U by more than this?"""
        rounding = EPSILON * abs(self.weights @ self.model.stiffnesses)
        if rounding <= allowed:
            return False
        source = np.full((len(self.factors), self._table.shape[1]), rounding)
        source[:, 0] = 0
        return largest(self._system.comm, self.solve_roughly(source)) > allowed

    def load(self, G: Load) -> Floats:
        return self._load

    def apply_M(self, X: Floats) -> Floats:
        return X[:, : self._table.shape[2]].dot(self._table[0].T)

    def apply_B(self, Z: Floats) -> Floats:
        return self._apply(self.factors, Z)

    def apply_B_at(self, t: float, z: Floats) -> Floats:
        times = np.array([t])
        factors = np.hstack([self._system.operator.factors(times), self._B.factors(times)])
        self._update_table()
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
        m, parts = booked.shape[1], booked[1:][: self.factors.shape[1]]
        moved = np.einsum("lq,qlc->lc", self.factors, Z[:, :m] @ parts)
        left = G.weights @ self.model.load_accounts + change[:, :m] @ booked[0] + A @ moved
        if G.remainder is not None:
            left += total(system.comm, G.remainder[:, system.size :])
        return left

    def nodal(self, vectors: Floats) -> Floats:
        return self.basis.nodal(vectors)

    def from_nodal(self, values: Floats) -> Floats:
        return self.basis.embed(values)


class _ResidualWeights:
    """Writes a residual as the weights with which G_1 … G_s and each P_q v_b enter it."""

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
