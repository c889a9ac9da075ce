"""Steps in a rational Krylov basis, which grows by one rule.

1. Solve the step's small dense system, and estimate the error that its residual r leaves.
2. If that is small enough, the step is done.
3. If the step's matrix has passed the pole K, move the pole ahead of it. Otherwise add vectors:
   the next ones of the Krylov recurrence as long as those help, and from then on K⁻¹ r. Go to 1.

With a steady B, the recurrence always helps. Otherwise the basis is compressed from time to time.
"""

from collections import deque

import numpy as np

from ..arrays import Floats
from ..errors import SolverError
from ..fractional.collocation import Collocation
from ..linear.basis import CAPACITY, FREE, Outgrown
from ..linear.solver import Solver
from ..parallel import largest
from ..reduced.interpolation import InterpolatedOperator
from ..reduced.model import ReducedModel
from .estimate import SHARE_OF_COMING
from .iterative_refinement import allowed_rounding
from .projected import ProjectedSpace
from .settings import Settings
from .stage_operators import StageOperators
from .trial_space import StageEquations

# No step is asked for a smaller relative error, since rounding would hide it.
LEAST_ERROR = 1e-12
# The n-th step may claim 1 / (n + this) of the tolerance, or its share of the time so far.
EARLY_STEPS = 30
# A solution changes its shape within about this many steps.
HORIZON = 30
# The error in Z, from which w and the rates come, may be this much larger than that in U.
SLACK_OF_Z = 10.0
# The share of the tolerance for an operator that is interpolated in time.
SHARE_OF_OPERATOR = 0.1
# Steps tend to grow, so a pole is set for a k^α that is this much larger than the step's.
AHEAD = 1.5
# The Krylov recurrence converges so fast that its poles can be much further apart.
FAR_AHEAD = 30.0
# A pole serves until the steps have passed it by this factor.
SPREAD = 2.5
# The levels of the recurrence that are added at a time.
DEPTH = 4
# The recurrence is given up when it has failed to halve the error so many times.
MISSES = 2
# With more start vectors than this, it would fill the basis.
WIDEST_BLOCK = 2
# A vector from a residual need only point the right way, so its solve gains just this factor.
REDUCTION = 1e-2
# The basis has stopped helping if so many rounds have not halved the error.
PATIENCE = 15
# A basis of this many vectors is compressed, but only once in an era.
LARGE = 64
# An era ends when t has grown by this factor.
ERA = 8.0
# A basis of this many vectors is compressed at once, which leaves room for one step.
NEARLY_FULL = CAPACITY - 48
# Compression keeps what the history and this many steps need.
RECENT_STEPS = 30
# Compression may lose this share of the error that one step is allowed.
SHARE_OF_COMPRESSION = 0.03


class Subspace(ProjectedSpace):
    """A reduced basis that grows until each step meets the tolerance, or raises `Outgrown`.

    Attributes:
        tolerance: The relative error that it may add to the whole run.
        steps, added: How many steps the run has taken, and how many vectors they have needed.
    """

    def __init__(
        self, model: ReducedModel, B: StageOperators, scheme: Collocation, settings: Settings
    ) -> None:
        self.tolerance = self._allowed = settings.projection_tolerance
        operator = InterpolatedOperator(model, SHARE_OF_OPERATOR * self.tolerance, settings.end)
        super().__init__(model, B, operator)
        self._scheme, self._rounding = scheme, allowed_rounding(settings.target)
        self._recent: deque[Floats] = deque(maxlen=2 * RECENT_STEPS)
        self._krylov: Floats | None = None
        self.steps = self.added = self._misses = 0
        self._compressed_at = self._expected_size = self._expected_until = 0.0

    @property
    def solver(self) -> Solver:
        return self.model.shifted.solver

    def solve(self, equations: StageEquations) -> tuple[Floats, Floats]:
        self.set_step(equations)
        share = max(1 - equations.t / equations.t_new, 1 / (self.steps + EARLY_STEPS))
        self._allowed = max(self.tolerance * share, LEAST_ERROR)
        # A residual that lasts for N steps leaves N times what it would on a step N times as long.
        exponent = self._scheme.exponent(equations.t_new - equations.t)
        longer = _stretched(self.weights, min(1 / share, HORIZON) ** exponent)
        try:
            U, Z = self._converge(equations, longer)
        except SolverError as error:
            raise Outgrown(str(error)) from None
        if self.is_swamped(self._rounding):
            raise Outgrown("rounding would swamp the slowest process")
        if equations.t >= self._expected_until and not equations.u.any():
            self._expected_size, self._expected_until = self._size(equations, U, Z), equations.t_new
        self._recent.extend([U, Z])
        return U, Z

    def _converge(self, equations: StageEquations, weights: Floats) -> tuple[Floats, Floats]:
        """The rule at the top of this file. Errors are those for a matrix with these weights."""
        comm, errors = self._system.comm, list[float]()
        may_move_pole = self.sketch.is_current
        if not may_move_pole:
            self._krylov = self._krylov_starts(equations.u)
            self._move_pole(weights)
        while True:
            U, Z, sketched = self.project(equations)
            size = self._size(equations, U, Z)
            least, most = self.sketch.gains(weights)
            error = largest(comm, np.linalg.norm(sketched)) / least
            if self._krylov is not None and errors and error > errors[-1] / 2:
                self._misses += 1
                if self._misses == MISSES:
                    self._krylov, may_move_pole = None, True
            if error <= largest(comm, self._allowed * size) < np.inf:
                return U, Z
            if may_move_pole and (most > SPREAD or least * self._ahead * SPREAD < 1):
                self._move_pole(weights)
                may_move_pole, errors = False, []
                continue
            errors.append(error)
            if error == np.inf or (len(errors) > PATIENCE and error > errors[-1 - PATIENCE] / 2):
                raise Outgrown("more vectors do not lower its error")
            count = self.basis.count
            if self._krylov is not None:
                self._krylov = self.model.add_krylov(self._krylov, DEPTH)
            else:
                worst = np.linalg.svd(sketched, full_matrices=False)[0][:, 0]
                residual = self.nodal_residual(equations, U, Z, comm.bcast(worst))
                self.basis.absorb(self.model.shifted.solve(residual, REDUCTION), FREE)
            self.added += self.basis.count - count

    def _size(self, equations: StageEquations, U: Floats, Z: Floats) -> float:
        """The size that errors are relative to. From u = 0, refused steps show what to expect."""
        size = float(min(np.linalg.norm(U), SLACK_OF_Z * np.linalg.norm(Z) / equations.reach))
        return max(
            size, SHARE_OF_COMING * self._expected_size * (equations.t < self._expected_until)
        )

    @property
    def _ahead(self) -> float:
        return AHEAD if self._krylov is None else FAR_AHEAD

    def _move_pole(self, weights: Floats) -> None:
        self.model.set_pole(_stretched(weights, self._ahead))
        self.sketch.renew()
        self._misses = 0

    def _krylov_starts(self, u: Floats) -> Floats | None:
        """The loads that the start, the walls and the sources give, if they are few."""
        model, system = self.model, self._system
        assert self._walls is not None
        wall = self.nodal(self._walls[-1:])
        of_M, *of_B = model.images(wall, [False])[0, :, 0]
        start = system.M @ (self.nodal(u) * system.dirichlet.free)
        loads = [start, self.factors[-1] @ of_B, *system.load.parts[:, : system.size]]
        if not system.dirichlet.is_steady or system.dirichlet.has_mobile:
            loads.append(of_M)
        loads = [load for load in loads if largest(system.comm, load)]
        is_fresh = len(model.free) <= WIDEST_BLOCK
        return np.array(loads) if is_fresh and 0 < len(loads) <= WIDEST_BLOCK else None

    def is_due_for_compression(self, t: float) -> bool:
        is_new_era = t > ERA * self._compressed_at and self._krylov is None
        return self.basis.count >= (LARGE if is_new_era else NEARLY_FULL)

    def compress(self, t: float, u: Floats, history: Floats) -> Floats:
        """Drop what the run has left behind. Returns the matrix that converts coefficients."""
        rows = np.vstack([history, u, *self._recent])
        conversion = self.model.compress(u, rows, SHARE_OF_COMPRESSION * self._allowed)
        self._recent = deque((X @ conversion for X in self._recent), self._recent.maxlen)
        self._compressed_at, self._walls, self._krylov = t, None, None
        self.sketch.forget_vectors()
        return conversion

    def from_stored(self, rows: Floats) -> Floats:
        """The coefficients of a history's nodal rows, which need not be kept to the last digit."""
        negligible = SHARE_OF_COMPRESSION * self.tolerance / EARLY_STEPS
        return np.reshape([self.basis.embed(row, negligible) for row in rows], (-1, CAPACITY))

    def noise(self, w: Floats) -> Floats:
        """What an error of `tolerance` in the mobile part w would add to each account's rate."""
        booked = self.model.booked[1:, self._free][: self.factors.shape[1]].T @ self.factors[-1]
        return self.tolerance * np.sqrt(w.dot(w) * (booked * booked).sum(axis=1))


def _stretched(weights: Floats, factor: float) -> Floats:
    """The weights of a step whose k^α is larger by this factor."""
    return np.append(weights[0], factor * weights[1:])
