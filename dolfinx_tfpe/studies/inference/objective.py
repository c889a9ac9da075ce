"""The residuals as a function of the search's coordinates."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats
from ...errors import Error, SolverError
from .coordinates import Coordinates, Values
from .curves import Experiment
from .meshes import MeshChoice
from .runs import Outcome, Resolution, Runs, Task, settings_for

# For differences: far above the solver's noise on frozen steps, far below the model's curvature.
DIFFERENCE = 1e-4
# Frozen steps serve for parameters within a factor of 2 of those that they were chosen for.
FROZEN_REACH = math.log(2)
Progress = Callable[[str, int, float, Values], object]


class OutOfRuns(Exception):
    """The limit on evaluations is reached."""


@dataclass(frozen=True, eq=False)
class Point:
    """`model` and `residuals` = (value − model) / σ hold all curves, one after the other."""

    z: Floats
    model: Floats
    residuals: Floats

    @property
    def chi_square(self) -> float:
        return float(self.residuals @ self.residuals)


class Objective:
    """
    Attributes:
        resolutions: One for each experiment, as now in use.
        frozen_at: Where their steps were chosen.
        best: The best point so far.
        activity: What is going on, for `progress`.
    """

    def __init__(
        self,
        experiments: Sequence[Experiment],
        coordinates: Coordinates,
        runs: Runs,
        most_runs: int,
        progress: Progress | None,
    ) -> None:
        self.experiments, self.coordinates, self.runs = experiments, coordinates, runs
        self._most_runs, self._progress = most_runs, progress
        places = {place: c for e in experiments for place, c in e.curves.items()}
        self.curves = [places[place] for place in sorted(places)]
        self.values = np.concatenate([curve.values for curve in self.curves])
        self.sigma = np.concatenate([curve.sigma for curve in self.curves])
        used = {name for experiment in experiments for name in experiment.uses}
        self.needs_runs = np.array([name in used for name in coordinates.names])
        self.resolutions = [Resolution(MeshChoice()) for _ in experiments]
        self.frozen_at: Floats | None = None
        self.best: Point | None = None
        self.activity = "starting"

    def outcomes(
        self, points: Sequence[Floats], resolutions: Sequence[Resolution], checks: bool = False
    ) -> list[list[Outcome | Error]]:
        if self.runs.count >= self._most_runs and self.best is not None:
            raise OutOfRuns
        pairs = list(zip(self.experiments, resolutions))
        values = map(self.coordinates.values, points)
        flat = self.runs([Task(e, v, r, checks) for v in values for e, r in pairs])
        return [flat[at : at + len(pairs)] for at in range(0, len(flat), len(pairs))]

    def choose_meshes(self, z: Floats) -> None:
        """Refine those that have a tolerance, for these parameters."""
        values = self.coordinates.values(z)
        for place, experiment in enumerate(self.experiments):
            problem, options = experiment.pose(values)
            choice = MeshChoice.of(problem, settings_for(experiment.times, options), options)
            if choice.refined is not None:
                self.resolutions[place], self.frozen_at = Resolution(choice), None

    def adaptive(self) -> list[Resolution]:
        return [replace(resolution, steps=None) for resolution in self.resolutions]

    def fresh(self, z: Floats, checks: bool = False) -> list[Outcome]:
        """Runs that choose their own steps."""
        return _succeeded(self.outcomes([z], self.adaptive(), checks)[0])

    def freeze(self, z: Floats) -> None:
        steps = [outcome.steps for outcome in self.fresh(z)]
        self.resolutions = [replace(r, steps=s) for r, s in zip(self.resolutions, steps)]
        self.frozen_at = z

    def has_left_steps(self, z: Floats) -> bool:
        if self.frozen_at is None:
            return True
        return bool((abs(z - self.frozen_at)[self.needs_runs] > FROZEN_REACH).any())

    def at_all(
        self, points: Sequence[Floats], resolutions: Sequence[Resolution] | None = None
    ) -> list[Point | Error]:
        found: list[Point | Error] = []
        for z, outcomes in zip(points, self.outcomes(points, resolutions or self.resolutions)):
            try:
                point = self._point(np.array(z), _succeeded(outcomes))
            except Error as error:
                found.append(error)
                continue
            found.append(point)
            if self.best is None or point.chi_square < self.best.chi_square:
                self.best = point
        if self._progress and self.best:
            values = self.coordinates.values(self.best.z)
            self._progress(self.activity, self.runs.count, self.best.chi_square, values)
        return found

    def at(self, z: Floats, resolutions: Sequence[Resolution] | None = None) -> Point:
        (point,) = self.at_all([z], resolutions)
        if isinstance(point, Error):
            raise point
        return point

    def _point(self, z: Floats, outcomes: Sequence[Outcome]) -> Point:
        values = self.coordinates.values(z)
        models: dict[int, Floats] = {}
        for experiment, outcome in zip(self.experiments, outcomes):
            models |= experiment.predict(values, outcome.columns)
        for place, model in models.items():
            # The bound leaves room to square it.
            if not (is_fine := abs(model) / self.curves[place].sigma < 1e100).all():
                t = self.curves[place].times[~is_fine][0]
                raise SolverError(f"fit.data[{place + 1}].model is not finite at t = {t:g}")
        model = np.concatenate([models[place] for place in sorted(models)])
        return Point(z, model, (self.values - model) / self.sigma)

    def jacobian(self, point: Point) -> Floats:
        """d residuals / dz, by forward differences, or backward ones at a bound or a failure."""
        z = point.z
        steps = np.diag(np.where(z + DIFFERENCE > self.coordinates.upper, -DIFFERENCE, DIFFERENCE))
        columns = []
        for step, near in zip(steps, self.at_all(list(z + steps))):
            if isinstance(near, Error):
                step = -step
                if (
                    (z + step < self.coordinates.lower) | (z + step > self.coordinates.upper)
                ).any():
                    raise near
                near = self.at(z + step)
            columns.append((point.model - near.model) / self.sigma / step.sum())
        return np.array(columns).T


def _succeeded(outcomes: Sequence[Outcome | Error]) -> list[Outcome]:
    for outcome in outcomes:
        if isinstance(outcome, Error):
            raise outcome
    return [outcome for outcome in outcomes if isinstance(outcome, Outcome)]
