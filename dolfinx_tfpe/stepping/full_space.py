"""The whole finite element space, as in the paper: one KSP solve for each step."""

import functools
import math

import numpy as np

from ..arrays import Floats
from ..errors import SolverError
from ..fem.discretisation import Discretisation
from ..fractional.collocation import Collocation
from ..fractional.prediction import Predictor
from ..linear.solver import Solver
from ..parallel import total
from .rounding import Exchanges, Refinement
from .settings import Settings
from .sources import Load
from .space import Operators, StageSystem

# A solve leaves this error, relative to u: well below the tolerance, and within reach of doubles.
LOOSEST_SOLVE, TIGHTEST_SOLVE, SOLVE_SHARE = 1e-11, 1e-14, 1e-3
# No iteration can reduce a residual by more, in double precision.
GREATEST_REDUCTION = 1e-13
# An error estimate needs few digits.
ROUGH_REDUCTION = 1e-3
# Equal steps differ by this much, since their ends are rounded. They share a matrix.
SAME_MATRIX = 1e-11
# Where a correction moves less than this share of its own mass, it cannot mend the balance.
WEAKEST_RESPONSE = 1e-2
# Squares of smaller numbers underflow.
VANISHED = 1e-140


class FreeSums:
    """Each term summed over this rank's free rows, which gives the balance of mass."""

    def __init__(self, discrete: Discretisation) -> None:
        self._free, self._sums = discrete.dirichlet.free, discrete.free_sums

    def load(self, G: Load) -> Floats:
        is_empty = G.remainder is None and not len(G.parts)
        return np.zeros(1) if is_empty else G.values[:, : len(self._free)].dot(self._free)

    def apply_M(self, X: Floats) -> Floats:
        return X.dot(self._sums[0])

    def apply_B(self, Z: Floats) -> Floats:
        return np.array([sums.dot(z) for sums, z in zip(self._sums[1:], Z)])


class FullSpace:
    def __init__(self, discrete: Discretisation, scheme: Collocation, settings: Settings) -> None:
        self._discrete, self._scheme, self.size = discrete, scheme, discrete.size
        self._options = settings.petsc_options
        self._accuracy = min(LOOSEST_SOLVE, max(SOLVE_SHARE * settings.target, TIGHTEST_SOLVE))
        self._matrix = np.zeros((scheme.stages, 1 + scheme.stages, scheme.stages))
        self._predictor = Predictor(scheme)
        self._sums, self._exchanges = FreeSums(discrete), Exchanges(discrete)
        self._refinement = Refinement(discrete, settings.target)
        self._mobile = discrete.dirichlet.dofs[discrete.dirichlet.mobile]

    @functools.cached_property
    def solver(self) -> Solver:
        """Its matrix is large, and a run in a subspace never asks for it."""
        discrete = self._discrete
        return discrete.solver(self._scheme.stages, discrete.dirichlet.dofs, self._options)

    def solve(self, system: StageSystem) -> tuple[Floats, Floats]:
        discrete, dirichlet = self._discrete, self._discrete.dirichlet
        discrete.set_times(system.times)
        if discrete.form_B() or not same_matrix(system.matrix, self._matrix):
            self._matrix = system.matrix
            self.solver.set(system.matrix, discrete.matrices)
        U, Z = system.start(dirichlet.dofs, dirichlet.at(system.times), self._mobile)
        weighted = discrete.mass_diagonal * system.u
        negligible = self._accuracy * float(total(discrete.comm, weighted @ weighted)) ** 0.5
        guess = self._predictor.change(system.t, system.times) if self.solver.iterates else None
        R = self._residual(self, system, U, Z)
        change = self.solver.solve(R, GREATEST_REDUCTION, absolute=negligible, guess=guess)
        system.move(U, Z, change)
        system.move(U, Z, self._mass_correction(system, U, Z, abs(U[-1]) * dirichlet.free))
        if self._refinement.is_needed(system, U, Z, change):
            self._refine(system, U, Z)
        self._predictor.add(system.t, system.t_new, U)
        return U, Z

    def _residual(self, operators: Operators, system: StageSystem, U: Floats, Z: Floats) -> Floats:
        R = system.residual(operators, system.u, U, Z)
        R[:, self._discrete.dirichlet.dofs] = 0
        return R

    def _refine(self, system: StageSystem, U: Floats, Z: Floats) -> None:
        # What a long step cannot resolve is the amount of the equilibrium, so correct with that.
        shape = abs(self.solve_roughly(self._discrete.mass_diagonal * abs(U))[-1])

        def improve(U: Floats, Z: Floats) -> Floats:
            R = self._residual(self._exchanges, system, U, Z)
            change = self.solver.solve(R, self._refinement.reduction)
            system.move(U, Z, change)
            correction = self._mass_correction(system, U, Z, shape)
            system.move(U, Z, correction)
            return change + correction

        self._refinement.converge(system, U, Z, improve)

    def _mass_correction(self, system: StageSystem, U: Floats, Z: Floats, shape: Floats) -> Floats:
        """For each U_i, the multiple of `shape` that makes its residual sum to zero.

        The scheme conserves mass, but a solve does so only up to its residual. On a step with
        k^α B ≈ 1e12 M, rounding alone would change the fourth digit.
        """
        discrete, defect = self._discrete, system.residual(self._sums, system.u, U, Z)
        local = [*defect, *discrete.free_sums.dot(shape), discrete.mass_diagonal.dot(shape)]
        reduced, stages = total(discrete.comm, local), len(U)
        if not math.isfinite(reduced[-1]):
            raise SolverError("the solution is no longer finite")
        response = reduced[stages:-1].dot(self._matrix)
        smallest = max(WEAKEST_RESPONSE * reduced[-1], VANISHED)
        if stages == 1:
            # Calling LAPACK would add a tenth to the paper's step on 20,000 cells.
            weights = reduced[:1] / response[0] if abs(response[0, 0]) > smallest else np.zeros(1)
        else:
            left, sizes, right = np.linalg.svd(response)
            weights = reduced[:stages] @ left / np.where(sizes > smallest, sizes, np.inf) @ right
        return weights[:, None] * shape

    def solve_roughly(self, R: Floats) -> Floats:
        R[:, self._discrete.dirichlet.dofs] = 0
        return self.solver.solve(R, relative=ROUGH_REDUCTION)

    def load(self, G: Load) -> Floats:
        return G.values[:, : self.size]

    def apply_M(self, X: Floats) -> Floats:
        return self._discrete.M @ X

    def apply_B(self, Z: Floats) -> Floats:
        return self._discrete.apply_B(Z)

    def apply_B_at(self, t: float, z: Floats) -> Floats:
        return self._discrete.operator_at(t) @ z

    def B_varies_from(self, t: float) -> bool:
        return self._discrete.differs_at(t)

    def norms(self, vectors: Floats) -> Floats:
        return self._discrete.norms(vectors)

    def outflow(self, G: Load, change: Floats, A: Floats, Z: Floats) -> Floats:
        discrete, ledger = self._discrete, self._discrete.ledger
        stored = [ledger.of_mass(discrete.M.values, x) for x in change]
        moved = [ledger.of_operator(row, z) for row, z in zip(discrete.operator_rows, Z)]
        return total(discrete.comm, G.values[:, self.size :] + stored + A @ moved)

    @functools.cached_property
    def volumes(self) -> Floats:
        """The integral of each basis function."""
        return self._discrete.pattern.sum_by_column(self._discrete.M.values)

    def masses(self, vectors: Floats) -> Floats:
        return total(self._discrete.comm, vectors.dot(self.volumes))

    def nodal(self, vectors: Floats) -> Floats:
        return vectors

    def from_nodal(self, values: Floats) -> Floats:
        return values

    def destroy(self) -> None:
        if "solver" in vars(self):
            self.solver.destroy()


def same_matrix(new: Floats, old: Floats) -> bool:
    return bool((abs(new - old) <= SAME_MATRIX * abs(new)).all())
