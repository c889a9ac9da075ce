"""The log-likelihood as a function of the parameters. Fits, profiles and sampling all take it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...errors import Error, InputError, SolverError, finite_number
from ...running.ensemble import Ensemble
from .coordinates import Coordinates, Values
from .data import Positions
from .evaluations import Evaluations
from .experiment import Experiment
from .forward import Prediction, Resolution
from .likelihood import Likelihood, Score

# Frozen steps and meshes serve for parameters within this factor of those they were chosen for.
REACH = math.log(2)
# The size of a parameter that starts from 0 is sought among the powers of ten up to this one.
FARTHEST_DECADE = 32.0
# Its size is the least that moves the model by this share of its distance from the data.
NOTICEABLE = 0.02
Progress = Callable[[str, int, float, Values], object]


@dataclass(frozen=True, eq=False)
class Point:
    """The model at the coordinates z: by experiment as solved, and by data set as measured."""

    z: Floats
    values: Values
    predictions: list[Prediction]
    models: list[Floats]
    score: Score

    @property
    def deviance(self) -> float:
        return -2 * self.score.log_likelihood


class Objective:
    """The log-likelihood of the data, for any optimiser or sampler.

    Call it with the parameters: as a dictionary, by name, or as an array in the order of `names`.
    The size of the noise and its correlation time take their likeliest values. It gives −inf
    outside the bounds, and where the solver fails. Within a factor of 2 of where it was called
    before, the mesh and the steps stay the same, so that it is smooth.

    Attributes:
        names: Of the free parameters.
        start, bounds: In that order, as `scipy.optimize.minimize` takes them.
    """

    def __init__(
        self, experiments: Sequence[Experiment], coordinates: Coordinates, ensemble: Ensemble
    ) -> None:
        self.experiments, self.coordinates, self.names = experiments, coordinates, coordinates.names
        self.start = np.array([start for start, _, _ in coordinates.given.values()])
        self.bounds = [(low, high) for _, low, high in coordinates.given.values()]
        by_place = {place: data for e in experiments for place, data in e.data.items()}
        self.likelihood = Likelihood([by_place[place] for place in sorted(by_place)])
        self.evaluations = Evaluations(experiments, coordinates.values(coordinates.start), ensemble)
        used = {name for experiment in experiments for name in experiment.setting.uses}
        self.needs_solves = np.array([name in used for name in self.names])
        self.resolution = self.resolution_for(coordinates.start)
        self._resolutions = [self.resolution]
        # What a fit shows and limits while it works.
        self.activity = "starting"
        self.progress: Progress | None = None
        self.most_evaluations = math.inf
        self.best: Point | None = None
        self._is_best_provisional = True

    def __call__(
        self, parameters: Mapping[str, float] | Sequence[float] | Floats = (), /, **named: float
    ) -> float:
        values = self._by_name(parameters, named)
        if not all(low <= values[k] <= high for k, (low, high) in zip(self.names, self.bounds)):
            return -math.inf
        z = self.coordinates.of(values)
        near = [r for r in self._resolutions if not self.is_far(z, r.mesh_at)]
        resolution = near[0] if near else self.resolution_for(z)
        try:
            models = self._models(values, self.evaluations([values], resolution)[0])
        except Error:
            return -math.inf
        self._resolutions += [] if near else [resolution]
        compared = self.likelihood.compared(models, is_floored=False)
        if not all(np.isfinite(one).all() for one in compared):
            return -math.inf
        return self.likelihood.score(compared).log_likelihood

    def _by_name(
        self, given: Mapping[str, float] | Sequence[float] | Floats, more: Values
    ) -> Values:
        if not isinstance(given, Mapping):
            numbers = np.ravel(given).tolist()
            given = dict(zip(self.names, numbers)) if len(numbers) <= len(self.names) else {}
        if (values := {**given, **more}).keys() != set(self.names):
            raise InputError(f"must be one number each for {', '.join(self.names)}", "parameters")
        return {name: finite_number(values[name], name) for name in self.names}

    @property
    def is_exhausted(self) -> bool:
        return self.evaluations.count >= self.most_evaluations

    def resolution_for(self, z: Floats) -> Resolution:
        at = tuple(self.coordinates.values(z).values())
        return Resolution(at, at)

    def is_far(self, z: Floats, chosen_at: Sequence[float]) -> bool:
        there = self.coordinates.of(dict(zip(self.names, chosen_at)))
        return bool((abs(z - there)[self.needs_solves] > REACH).any())

    def following(self, z: Floats, with_mesh: bool = False) -> Resolution:
        """The present resolution, chosen anew as far as z has left it behind."""
        resolution, at = self.resolution, self.resolution_for(z).mesh_at
        if with_mesh and self.is_far(z, resolution.mesh_at):
            return resolution._replace(mesh_at=at, steps_at=at)
        return (
            resolution._replace(steps_at=at) if self.is_far(z, resolution.steps_at) else resolution
        )

    def _models(self, values: Values, predictions: Sequence[Prediction | Error]) -> list[Floats]:
        models: dict[int, Floats] = {}
        for experiment, prediction in zip(self.experiments, predictions):
            if isinstance(prediction, Error):
                raise prediction
            models |= experiment.predict(values, prediction.columns)
        return [models[place] for place in sorted(models)]

    def models(
        self, points: Sequence[Floats], resolution: Resolution | None = None
    ) -> list[list[Floats] | Error]:
        """At several points at once, which the ranks share out."""
        values = [self.coordinates.values(z) for z in points]
        found: list[list[Floats] | Error] = []
        for own, predictions in zip(
            values, self.evaluations(values, resolution or self.resolution)
        ):
            try:
                found.append(self._models(own, predictions))
            except Error as error:
                found.append(error)
        return found

    def at(
        self, z: Floats, resolution: Resolution | None = None, as_independent: bool = False
    ) -> Point:
        """Raises what the solver raises. `as_independent` ignores the noise's correlations."""
        values = self.coordinates.values(z)
        (predictions,) = self.evaluations([values], resolution or self.resolution)
        models = self._models(values, predictions)
        score = self.likelihood.score(self.likelihood.compared(models), as_independent)
        point = Point(
            z, values, [p for p in predictions if isinstance(p, Prediction)], models, score
        )
        is_provisional = as_independent and bool(self.likelihood.correlated)
        rank = is_provisional, point.deviance
        if self.best is None or rank < (self._is_best_provisional, self.best.deviance):
            self.best, self._is_best_provisional = point, is_provisional
        if self.progress:
            best, misfit = self.best, self.best.deviance
            if self.likelihood.is_least_squares:
                misfit = self.likelihood.chi_square(best.score)
            self.progress(self.activity, self.evaluations.count, misfit, best.values)
        return point

    def prepare(self) -> None:
        """Refuse what is wrong at the start, and find the sizes of parameters that start from 0."""
        (models,) = self.models([self.coordinates.start])
        if isinstance(models, InputError):
            raise models
        if isinstance(models, Error):
            return
        for data, model in zip(self.likelihood.data, models):
            for row in np.flatnonzero(np.isnan(model))[:1] if isinstance(data, Positions) else ():
                reason = "this position lies outside the mesh, where no particle can be"
                raise InputError(f"{data.place(row)}: {reason}", "fit.positions")  # type: ignore[union-attr]
        given = self.coordinates.given
        score = self.likelihood.score(self.likelihood.compared(models), as_independent=True)
        sizes = {name: self._size(name, score) for name in given if given[name][0] == 0}
        self.coordinates = Coordinates(given, {k: size for k, size in sizes.items() if size})

    def _size(self, name: str, start: Score) -> float | None:
        """Bisects the decades, since 0 says nothing of the units. A failure counts as too large."""
        _, low, high = self.coordinates.given[name]
        sign, room = (1, high) if high > 0 else (-1, -low)
        small, large, size = -FARTHEST_DECADE, min(FARTHEST_DECADE, math.log10(room)), None
        enough = NOTICEABLE * np.linalg.norm(start.residuals)
        while large - small > 1:
            middle = (small + large) / 2
            values = dict(zip(self.names, self.start.tolist())) | {name: sign * 10**middle}
            try:
                models = self._models(values, self.evaluations([values], self.resolution)[0])
            except (InputError, SolverError):
                large = middle
                continue
            changes = [a - b for a, b in zip(self.likelihood.compared(models), start.compared)]
            if np.linalg.norm(start.weigh(changes)) > enough:
                large, size = middle, 10**middle
            else:
                small = middle
        return size
