"""Downhill from one start: Fisher scoring in a trust region.

For curves this is the Levenberg–Marquardt method. SciPy's has no room for the likelihood of
particles or of correlated noise, nor for a test of convergence in standard errors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats
from ...errors import Error
from .likelihood import has_pattern
from .objective import Objective, Point
from .quadratic import QuadraticModel

# The trust region's first radius. Distances are in `Coordinates`, where 1 is a factor of e.
FIRST_RADIUS = 1.0
# No step changes the parameters by much more than a factor of e².
LARGEST_RADIUS = 2.0
# A descent ends once its trust region has shrunk to this.
SMALLEST_RADIUS = 1e-7
# The radius shrinks if a step achieves less than this share of the predicted gain.
POOR = 0.25
# The radius grows if a step achieves more than this share of the predicted gain.
GOOD = 0.75
# Once a step removes less than this share of χ², the residuals that stay large slow it down.
SLOW = 0.1
# A descent this close to a known minimum has found that one again.
SAME_MINIMUM = 0.1
# So has one in a flat valley, once the two models differ by less than this share of the residuals.
SAME_MODEL = 0.5
# Parameters run away if two of them slide this far along a flat valley, for little gain.
RUNAWAY_DISTANCE = 0.8
# A gain is little if −2 ln L falls by less than this.
RUNAWAY_GAIN = 1.0
# Where the model misfits anyway, a gain below this share of χ² is little too.
RUNAWAY_SHARE = 0.06


@dataclass(frozen=True)
class StoppingRule:
    """The stopping criterion of a descent.

    Attributes:
        errors, share: As `QuadraticModel.is_within` takes them.
        trials: The most steps to try.
    """

    errors: float
    share: float
    trials: int


# A rough descent ends once its next step would remove less than 1% of χ².
ROUGH = StoppingRule(errors=0.3, share=0.1, trials=25)
FINE = StoppingRule(errors=0.03, share=0.0, trials=200)


@dataclass(eq=False)
class Minimum:
    """The point at which a descent ended, and what is known about it.

    Attributes:
        runaways: The parameters that slide along a valley without end, and how far each has moved.
        shifts: For "time steps" and "mesh", how many standard errors they move each parameter by.
        warnings: Those of the solver at the minimum, and about checks that failed.
    """

    model: QuadraticModel
    runaways: dict[int, float] = field(default_factory=dict)
    shifts: dict[str, Floats] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def point(self) -> Point:
        return self.model.point


@dataclass(frozen=True, eq=False)
class Descent:
    """A local search for the minimum of −2 ln L.

    Attributes:
        free: Which parameters may move. By default all do.
        as_independent: Whether to ignore the noise's correlations.
        known: Minima found before. It ends on meeting one.
        may_rescale: Whether it may give the objective new coordinates, which outdates every z.
    """

    objective: Objective
    goal: StoppingRule
    free: NDArray[np.bool_] | None = None
    as_independent: bool = False
    known: Sequence[Minimum] = ()
    may_rescale: bool = False

    def run(self, z: Floats) -> Minimum:
        here, radius = self._arrive(z), FIRST_RADIUS
        guide, path = here, [here.point]
        for _ in range(self.goal.trials):
            if self.free is None and (runaways := _runaways(here, path)):
                return Minimum(here, runaways)
            if here.is_within(self.goal.errors, self.goal.share) or radius < SMALLEST_RADIUS:
                break
            if self.objective.is_exhausted:
                break
            step = guide.step(radius)
            length = min(float(np.linalg.norm(step)), radius)
            try:
                trial, achieved = self._try(guide, step, radius)
                if again := self._found_again(trial):
                    return again
                if achieved > 0:
                    here = self._arrive(trial.z)
                    guide = _guide(guide, here)
                    path.append(here.point)
            except Error:
                achieved = 0.0
            if achieved > GOOD:
                radius = min(max(radius, 2 * length), LARGEST_RADIUS)
            elif not achieved >= POOR:
                radius = length / 3
            may_rescale = self.may_rescale and not achieved > GOOD
            if may_rescale and (finer := self.objective.coordinates.rescaled(here.point.values)):
                self.objective.coordinates, radius = finer, FIRST_RADIUS
                guide = here = self._arrive(finer.of(here.point.values))
        return Minimum(here)

    def _at(self, z: Floats) -> Point:
        return self.objective.at(self.objective.coordinates.clip(z), None, self.as_independent)

    def _arrive(self, z: Floats) -> QuadraticModel:
        objective, before = self.objective, self.objective.resolution
        if self.free is None or objective.needs_solves[self.free].any():
            objective.resolution = objective.following(z)
        try:
            return QuadraticModel.at(objective, self._at(z), self.free)
        except Error:
            objective.resolution = before
            raise

    def _try(self, here: QuadraticModel, step: Floats, radius: float) -> tuple[Point, float]:
        """The point reached, and the share of the predicted gain that it achieves."""
        start, predicted = here.point, max(here.gain(step), np.finfo(float).tiny)
        trial = self._at(start.z + step)
        if start.deviance - trial.deviance < GOOD * predicted:
            # The trial shows how the model bends, and a second-order correction follows that.
            # In a curved valley it saves many Jacobians.
            bend = here.change(start, trial) - here.J @ step
            corrected = here.step(radius, here.residuals - bend)
            if np.linalg.norm(corrected - step) < np.linalg.norm(step):
                trial = min(trial, self._at(start.z + corrected), key=lambda p: p.deviance)
        return trial, (start.deviance - trial.deviance) / predicted

    def _found_again(self, point: Point) -> Minimum | None:
        for minimum in self.known:
            model = minimum.model
            is_near = abs(point.z - model.point.z).max() < SAME_MINIMUM
            if model.valley:
                change = np.linalg.norm(model.change(model.point, point))
                is_near = change < SAME_MODEL * np.linalg.norm(model.residuals)
            if is_near and point.deviance > model.point.deviance:
                return minimum
        return None


def _guide(last: QuadraticModel, here: QuadraticModel) -> QuadraticModel:
    """The model that proposes the next step. Along a curved valley, what it learns is outdated."""
    fall = last.point.deviance - here.point.deviance
    is_slow = fall < SLOW * here.objective.likelihood.rows
    return here.learning_from(last) if is_slow and not here.valley else here


def _runaways(here: QuadraticModel, path: Sequence[Point]) -> dict[int, float]:
    point, objective = here.point, here.objective
    share = RUNAWAY_SHARE * has_pattern(point.score)
    little = max(RUNAWAY_GAIN, share * objective.likelihood.rows)
    entered = next(earlier for earlier in path if earlier.deviance < point.deviance + little)
    moved = point.z - objective.coordinates.of(entered.values)
    distance = np.linalg.norm(moved)
    group = [k for k in here.valley if abs(moved[k]) > abs(moved).max() / 4]
    if np.sum(abs(moved[group]) > RUNAWAY_DISTANCE) < 2 or here.gain(here.remaining) > little:
        return {}
    is_blocked = not np.isnan(here.bounds_ahead[group]).all()
    goes_on = here.remaining @ moved > distance / 2
    return {k: float(moved[k]) for k in group} if is_blocked or goes_on else {}
