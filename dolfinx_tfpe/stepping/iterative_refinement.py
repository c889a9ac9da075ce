"""Iterative refinement, for steps so long that rounding in k^α B rivals M.

B's columns sum to zero only up to rounding, which acts as a source at every node. That swamps
a slow exchange between two wells, or along a thin film. Such steps are refined against a residual
in which rounding only moves mass between neighbours.
"""

import math
from collections.abc import Callable

import numpy as np

from ..arrays import Floats
from ..errors import SolverError
from ..fem.system import SemidiscreteSystem
from ..parallel import largest, total
from .sources import Load
from .stage_operators import StageOperators
from .trial_space import CANCELLED, StageEquations

EPSILON = float(np.finfo(float).eps)
# Rounding may leave this share of the tolerance in each step.
SHARE = 1e-3
# It may always leave this relative error, which no refinement could remove.
LEAST_ERROR = 1e-13
# It may never leave more than this.
MOST_ERROR = 1e-9
# Refinement that stalls has still succeeded if it has come within this factor of its aim.
NEAR_ENOUGH = 100
# It has stalled if this many rounds have not halved the correction.
PATIENCE = 6
# A refinement that found nothing to correct vouches for steps up to this much stiffer.
FORESIGHT = 10.0
# With more rounding than this share of M, a solve may be blind to a slow mode.
BLIND = 1e-2
# A second start that differs from the first by this share shows such a mode.
NUDGE = 1e-2
# No row or column is longer, so no sum of leading parts needs more digits than there are.
LONGEST_ROW = 2**16


class ConservativeOperators:
    """The full space's operators, where each term B_ij z_j is given to i and taken from j."""

    def __init__(self, system: SemidiscreteSystem, operators: StageOperators) -> None:
        self._system, self._operators = system, operators

    def load(self, G: Load) -> Floats:
        return G.values[:, : self._system.size]

    def apply_M(self, X: Floats) -> Floats:
        return self._system.apply_M(X)

    def apply_B(self, Z: Floats) -> Floats:
        matrices, sums = self._operators.matrices, self._operators.free_sums
        return np.array(list(map(self._apply, matrices[1:], sums[1:], Z)))

    def _apply(self, B: Floats, leaks: Floats, z: Floats) -> Floats:
        pattern, free = self._system.pattern, self._system.dirichlet.free
        terms = B * pattern.with_ghosts(z)[pattern.local_columns] * free[pattern.rows]
        # The leading parts lie on one grid of multiples, so they add up without any rounding.
        shift = math.ldexp(LONGEST_ROW, math.frexp(largest(pattern.comm, terms))[1])
        leading = (terms + shift) - shift
        exact, rest = (
            pattern.sum_by_row(part) - pattern.sum_by_column(part)
            for part in (leading, terms - leading)
        )
        return exact + rest + leaks * z


def allowed_rounding(tolerance: float) -> float:
    return min(max(SHARE * tolerance, LEAST_ERROR), MOST_ERROR)


def stiffness(
    system: SemidiscreteSystem, B_diagonal: Floats, u: Floats, M_diagonal: Floats | None = None
) -> float:
    """How much larger B is than M, where the solution lies."""
    size, M_diagonal = abs(u), system.mass_diagonal if M_diagonal is None else M_diagonal
    of_B, of_M = total(system.comm, [B_diagonal.dot(size), M_diagonal.dot(size)])
    return abs(of_B) / of_M if of_M > 0 else 0.0


class IterativeRefinement:
    """Decides which steps need iterative refinement, and repeats it until it converges."""

    reduction = 1e-8

    def __init__(
        self, system: SemidiscreteSystem, operators: StageOperators, tolerance: float
    ) -> None:
        self._system, self._operators, self._aim = system, operators, allowed_rounding(tolerance)
        self._rounding, self._harmless = 0.0, self._aim

    def is_needed(self, equations: StageEquations, U: Floats, Z: Floats, change: Floats) -> bool:
        system, operators = self._system, self._operators
        diagonal = operators.flat[-1].take(system.pattern.diagonal)
        ratio = stiffness(system, diagonal, U[-1], operators.mass_diagonal)
        self._rounding = EPSILON * equations.reach * ratio
        if self._rounding > self._harmless:
            return True
        return self._rounding > EPSILON / CANCELLED and self._has_cancelled(equations, Z, change)

    def _size(self, X: Floats) -> float:
        return float(total(self._system.comm, abs(X).dot(self._operators.mass_diagonal).sum()))

    def _has_cancelled(self, equations: StageEquations, Z: Floats, change: Floats) -> bool:
        return self._size(Z) < CANCELLED * equations.reach * self._size(change)

    def converge(
        self,
        equations: StageEquations,
        U: Floats,
        Z: Floats,
        improve: Callable[[Floats, Floats], Floats],
    ) -> None:
        """Refine U and Z by calls of `improve`, which changes both and returns the change in U."""
        first = self._iterate(equations, U, Z, improve)
        foresight = min(FORESIGHT, self._aim / first) if first else FORESIGHT
        self._harmless = min(max(self._aim, foresight * self._rounding * (foresight > 1)), BLIND)
        if self._rounding > BLIND:
            random = np.random.default_rng(self._system.comm.rank)
            noise = random.standard_normal(U.shape[1]) * self._system.dirichlet.free
            other = U.copy(), Z.copy()
            equations.move(*other, NUDGE * noise * U)
            self._iterate(equations, *other, improve)
            if self._size(other[0] - U) > NEAR_ENOUGH * self._aim * self._scale(equations, U):
                raise self._failure(equations)

    def _scale(self, equations: StageEquations, U: Floats) -> float:
        system = self._system
        return max(
            self._size(U), float(total(system.comm, abs(equations.u) @ system.density_weights))
        )

    def _iterate(
        self,
        equations: StageEquations,
        U: Floats,
        Z: Floats,
        improve: Callable[[Floats, Floats], Floats],
    ) -> float:
        """Call `improve` until it converges. Returns the relative size of the first change."""
        sizes: list[float] = []
        while True:
            change = improve(U, Z)
            sizes.append(self._size(change) / (self._scale(equations, U) or 1.0))
            if sizes[-1] <= self._aim and not self._has_cancelled(equations, Z, change):
                return sizes[0]
            if len(sizes) > PATIENCE and not sizes[-1] < sizes[-1 - PATIENCE] / 2:
                if sizes[-1] <= NEAR_ENOUGH * self._aim:
                    return sizes[0]
                raise self._failure(equations)

    def _failure(self, equations: StageEquations) -> SolverError:
        return SolverError(
            f"rounding swamps the slowest process from t = {equations.t:.6g} on: diffusion "
            f"across a cell is {self._rounding / EPSILON:.0e} times as fast as this step, which is "
            "more than double precision can hold apart. A high barrier or a very thin domain does "
            "that. Stop earlier, use fewer or less stretched cells, or lower the barrier."
        )
