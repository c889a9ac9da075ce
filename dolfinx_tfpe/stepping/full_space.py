"""The whole finite element space, as in the paper: one KSP solve for each step."""

import functools
import math

import numpy as np

from ..arrays import Floats
from ..errors import SolverError
from ..fem.system import SemidiscreteSystem
from ..fractional.collocation import Collocation
from ..fractional.prediction import Predictor
from ..linear.solver import Solver
from ..parallel import total
from .coupling import CoupledLaw
from .iterative_refinement import ConservativeOperators, IterativeRefinement
from .settings import Settings
from .sources import Load
from .stage_operators import StageOperators
from .trial_space import Operators, StageEquations

# A solve may leave this share of the tolerance as its error, relative to u.
SOLVE_SHARE = 1e-3
# It never leaves more than this, so that rank counts and solvers give the same digits.
LOOSEST_SOLVE = 1e-11
# It is never asked for less than this, which doubles can just reach.
TIGHTEST_SOLVE = 1e-14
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

    def __init__(self, system: SemidiscreteSystem, operators: StageOperators) -> None:
        self._free, self._sums = system.dirichlet.free, operators.free_sums
        self._of_mass = np.hstack(
            [m.flat[system.pattern.entries :][: system.size] for m in system.media]
        )

    def load(self, G: Load) -> Floats:
        is_empty = G.remainder is None and not len(G.parts)
        return np.zeros(1) if is_empty else G.values[:, : len(self._free)].dot(self._free)

    def apply_M(self, X: Floats) -> Floats:
        return X.dot(self._of_mass)

    def apply_B(self, Z: Floats) -> Floats:
        return np.array([sums.dot(z) for sums, z in zip(self._sums[1:], Z)])


class FullSpace:
    """Solves the stage equations for all the unknowns."""

    def __init__(self, system: SemidiscreteSystem, scheme: Collocation, settings: Settings) -> None:
        self._system, self._scheme, self.size = system, scheme, system.size
        self._options = settings.petsc_options
        self._accuracy = min(LOOSEST_SOLVE, max(SOLVE_SHARE * settings.target, TIGHTEST_SOLVE))
        self._matrix = np.zeros((scheme.stages, 1 + scheme.stages, scheme.stages))
        self._predictor = Predictor(scheme)
        self.operators = operators = StageOperators(system, scheme.stages)
        self._sums = FreeSums(system, operators)
        self._conservative = ConservativeOperators(system, operators)
        self._refinement = IterativeRefinement(system, operators, settings.target)
        self._mobile = system.dirichlet.dofs[system.dirichlet.mobile]

    @functools.cached_property
    def solver(self) -> Solver:
        """Its matrix is large, and a run in a subspace never asks for it."""
        system = self._system
        return system.solver(self._scheme.stages, system.dirichlet.dofs, self._options)

    def solve(self, equations: StageEquations) -> tuple[Floats, Floats]:
        system, dirichlet = self._system, self._system.dirichlet
        self.operators.set_times(equations.times)
        self._set_matrix(equations)
        U, Z = equations.start(dirichlet.dofs, dirichlet.at(equations.times), self._mobile)
        weighted = system.density_weights * equations.u
        negligible = self._accuracy * float(total(system.comm, weighted @ weighted)) ** 0.5
        guess = (
            self._predictor.change(equations.t, equations.times) if self.solver.iterates else None
        )
        R = self._residual(self, equations, U, Z)
        change = self.solver.solve(R, GREATEST_REDUCTION, absolute=negligible, guess=guess)
        equations.move(U, Z, change)
        equations.move(U, Z, self._mass_correction(equations, U, Z, abs(U[-1]) * dirichlet.free))
        if self._refinement.is_needed(equations, U, Z, change):
            self._refine(equations, U, Z)
        self._predictor.add(equations.t, equations.t_new, U)
        return U, Z

    def _set_matrix(self, equations: StageEquations) -> None:
        operators, matrix = self.operators, equations.matrix
        has_changed = operators.form()
        if isinstance(equations.law, CoupledLaw):
            matrix = np.concatenate([matrix, operators.scale_mass(equations.law)], axis=1)
        elif not has_changed and same_matrix(matrix, self._matrix):
            return
        self._matrix = matrix
        self.solver.set(matrix, operators.matrices)

    def _residual(
        self, operators: Operators, equations: StageEquations, U: Floats, Z: Floats
    ) -> Floats:
        R = equations.residual(operators, equations.u, U, Z)
        R[:, self._system.dirichlet.dofs] = 0
        return R

    def _refine(self, equations: StageEquations, U: Floats, Z: Floats) -> None:
        # What a long step cannot resolve is the amount of the equilibrium, so correct with that.
        shape = abs(self.solve_roughly(self.operators.mass_diagonal * abs(U))[-1])

        def improve(U: Floats, Z: Floats) -> Floats:
            R = self._residual(self._conservative, equations, U, Z)
            change = self.solver.solve(R, self._refinement.reduction)
            equations.move(U, Z, change)
            correction = self._mass_correction(equations, U, Z, shape)
            equations.move(U, Z, correction)
            return change + correction

        self._refinement.converge(equations, U, Z, improve)

    def _mass_correction(
        self, equations: StageEquations, U: Floats, Z: Floats, shape: Floats
    ) -> Floats:
        """For each U_i, the multiple of `shape` that makes its residual sum to zero.

        The scheme conserves mass, but a solve does so only up to its residual. On a step with
        k^α B ≈ 1e12 M, rounding alone would change the fourth digit.
        """
        system, defect = self._system, equations.residual(self._sums, equations.u, U, Z)
        local = [
            *defect,
            *self.operators.free_sums.dot(shape),
            self.operators.mass_diagonal.dot(shape),
        ]
        reduced, stages = total(system.comm, local), len(U)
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
        R[:, self._system.dirichlet.dofs] = 0
        return self.solver.solve(R, relative=ROUGH_REDUCTION)

    def load(self, G: Load) -> Floats:
        return G.values[:, : self.size]

    def apply_M(self, X: Floats) -> Floats:
        return self._system.apply_M(X)

    def apply_B(self, Z: Floats) -> Floats:
        return self.operators.apply(Z)

    def apply_B_at(self, t: float, z: Floats) -> Floats:
        return self.operators.at(t) @ z

    def B_varies_from(self, t: float) -> bool:
        return self.operators.differ_from(t)

    def norms(self, vectors: Floats) -> Floats:
        return self._system.density_norms(vectors)

    def outflow(self, G: Load, change: Floats, A: Floats, Z: Floats) -> Floats:
        system, balance = self._system, self._system.balance
        stored = [system.mass_left(x) for x in change]
        moved = [balance.of_operator(row, z) for row, z in zip(self.operators.flat, Z)]
        return total(system.comm, G.values[:, self.size :] + stored + A @ moved)

    @functools.cached_property
    def volumes(self) -> Floats:
        """The integral of each basis function over each medium."""
        pattern = self._system.pattern
        return np.hstack([pattern.sum_by_column(medium.M.values) for medium in self._system.media])

    def masses(self, vectors: Floats) -> Floats:
        return total(self._system.comm, vectors.dot(self.volumes))

    def nodal(self, vectors: Floats) -> Floats:
        return vectors

    def from_nodal(self, values: Floats) -> Floats:
        return values

    def destroy(self) -> None:
        self.operators.destroy()
        if "solver" in vars(self):
            self.solver.destroy()


def same_matrix(new: Floats, old: Floats) -> bool:
    return bool((abs(new - old) <= SAME_MATRIX * abs(new)).all())
