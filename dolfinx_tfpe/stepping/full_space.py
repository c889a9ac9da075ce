"""The whole finite element space, as in the paper: one KSP solve for each step."""

import math
from contextlib import suppress

import numpy as np

from ..arrays import Floats
from ..errors import SolverError
from ..fem.discretisation import Discretisation
from ..fractional.collocation import Collocation
from ..fractional.prediction import Predictor
from ..parallel import total
from .settings import Settings
from .sources import Load
from .space import StageSystem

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


class FullSpace:
    def __init__(self, discrete: Discretisation, scheme: Collocation, settings: Settings) -> None:
        self._discrete, self._scheme, self.size = discrete, scheme, discrete.size
        self.solver = discrete.solver(
            scheme.stages, discrete.dirichlet.dofs, settings.petsc_options
        )
        self._accuracy = min(LOOSEST_SOLVE, max(SOLVE_SHARE * settings.target, TIGHTEST_SOLVE))
        self._matrix = np.zeros((scheme.stages, 1 + scheme.stages, scheme.stages))
        self._predictor = Predictor(scheme)

    def solve(self, system: StageSystem) -> tuple[Floats, Floats]:
        discrete, dirichlet, u = self._discrete, self._discrete.dirichlet, system.u
        if discrete.set_times(system.times) or not same_matrix(system.matrix, self._matrix):
            self._matrix = system.matrix
            self.solver.set(system.matrix, discrete.matrices)
        U = u[None].repeat(len(system.times), axis=0)
        U[:, dirichlet.dofs] = dirichlet.at(system.times)
        R = system.residual(self, u, U, system.past + system.present.dot(U))
        R[:, dirichlet.dofs] = 0
        weighted = discrete.mass_diagonal * u
        negligible = self._accuracy * float(total(discrete.comm, weighted @ weighted)) ** 0.5
        guess = self._predictor.change(system.t, system.times) if self.solver.iterates else None
        U += self.solver.solve(R, relative=GREATEST_REDUCTION, absolute=negligible, guess=guess)
        U += self._mass_correction(system, U, system.past + system.present.dot(U))
        self._predictor.add(system.t, system.t_new, U)
        return U, system.past + system.present.dot(U)

    def _mass_correction(self, system: StageSystem, U: Floats, Z: Floats) -> Floats:
        """For each U_i, the multiple of |U_s| that makes its residual sum to zero.

        The scheme conserves mass, but a solve does so only up to its residual. On a step with
        k^α B ≈ 1e12 M, rounding alone would change the fourth digit.
        """
        discrete = self._discrete
        free, sums = discrete.dirichlet.free, discrete.free_sums
        shape = abs(U[-1]) * free
        gained = self.load(system.G).dot(free) - (U - system.u).dot(sums[0])
        defect = gained - self._scheme.A.dot([a.dot(z) for a, z in zip(sums[1:], Z)])
        reduced = total(
            discrete.comm, [*defect, *sums.dot(shape), discrete.mass_diagonal.dot(shape)]
        )
        if not math.isfinite(reduced[-1]):
            raise SolverError("the solution is no longer finite")
        stages = len(U)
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

    def try_solver(self) -> None:
        """Make PETSc read its options, by a solve with M alone."""
        discrete, stages = self._discrete, self._scheme.stages
        mass_alone = np.zeros_like(self._matrix)
        mass_alone[:, 0] = np.eye(stages)
        self.solver.set(mass_alone, discrete.matrices)
        free = np.tile(discrete.dirichlet.free, (stages, 1))
        with suppress(SolverError):
            self.solver.solve(free * discrete.mass_diagonal, relative=0.1)
        self.solver.start_over()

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

    def nodal(self, vectors: Floats) -> Floats:
        return vectors

    def destroy(self) -> None:
        self.solver.destroy()


def same_matrix(new: Floats, old: Floats) -> bool:
    return bool((abs(new - old) <= SAME_MATRIX * abs(new)).all())
