"""Finds the best minimum: SciPy's least squares, from more starts until the residuals convince."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ...errors import Error, SolverError
from .linearised import Linearised
from .objective import Objective, Point

# Distances are in `Coordinates`, where 1 is a factor of e.
# A descent this close to a known minimum has found that one again.
SAME_MINIMUM = 0.1
# Further starts lie within a factor of 4 of the given one.
START_REACH = math.log(4)
# A Jacobian serves again so near, and within so many standard errors.
JACOBIAN_REACH, JACOBIAN_ERRORS = 0.005, 1.0
SAMPLES_PER_PARAMETER = 6
# The search ends once so many starts agree on a minimum that leaves less than this share of the
# data's variance.
AGREEMENTS = (2, 0.01), (3, 0.1)
# A rough descent ends once its next step would remove less than 1% of χ²,
ROUGH_SHARE, ROUGH_TRIALS = 0.1, 25
# and the last one once that step is below this share of a standard error.
FINE_ERRORS, FINE_TRIALS = 0.03, 100
# A fit explains the data if it leaves less than this share of their variance,
EXPLAINS = 0.1
# and below this share nothing is left but the error of the steps and the mesh.
EXHAUSTS = 1e-6
# With fewer points no pattern would ever be significant, so the level stays at theirs.
FEW_POINTS = 25


class _Enough(Exception):
    """Leaves SciPy's loop, whose own tests know nothing of standard errors."""


class Descent:
    """Downhill from one start. `last` is where it has got to.

    Args:
        is_rough: Whether to end early, and to choose new steps as it moves.
        known: Minima found before. It ends on meeting one.
    """

    def __init__(
        self,
        objective: Objective,
        is_rough: bool,
        known: Sequence[Linearised] = (),
        last: Linearised | None = None,
    ) -> None:
        self._objective, self._is_rough, self._known, self.last = objective, is_rough, known, last
        self._trials = ROUGH_TRIALS if is_rough else FINE_TRIALS

    def run(self, z: Floats) -> Linearised:
        try:
            while True:
                if self._is_rough and self._objective.has_left_steps(z):
                    self._objective.freeze(z)
                z = self._on_frozen_steps(self._objective.at(z))
                if not (self._is_rough and self._objective.has_left_steps(z) and self._trials > 0):
                    break
        except Error:
            if self.last is None:
                raise
        assert self.last is not None
        return self.last

    def _on_frozen_steps(self, first: Point) -> Floats:
        from scipy.optimize import least_squares

        objective, coordinates = self._objective, self._objective.coordinates
        # SciPy's first step is as long as its start is far from the origin.
        x0 = np.full(len(first.z), len(first.z) ** -0.5)
        origin, unit = first.z - x0, math.sqrt(first.chi_square) or 1.0
        tried = reached = first
        is_first = True

        def residuals(x: Floats) -> Floats:
            nonlocal tried, is_first
            if not is_first:
                if self._trials <= 0:
                    raise _Enough
                self._trials -= 1
                (point,) = objective.at_all([origin + x])
                if isinstance(point, Error):
                    return np.full(len(first.residuals), np.inf)
                tried = point
            is_first = False
            return tried.residuals / unit

        def jacobian(x: Floats) -> Floats:
            nonlocal reached
            reached = tried
            if self._is_rough and self._objective.has_left_steps(reached.z):
                raise _Enough
            return self._arrive(reached).J / unit

        bounds = coordinates.lower - origin, coordinates.upper - origin
        x0 = np.clip(x0, *bounds)
        with suppress(_Enough), np.errstate(all="ignore"):
            least_squares(residuals, x0, jacobian, bounds, ftol=None, xtol=1e-9, gtol=None)
        if self._trials <= 0 and (self.last is None or self.last.point is not reached):
            self.last = Linearised.at(objective, reached)
        return reached.z

    def _arrive(self, point: Point) -> Linearised:
        for minimum in self._known:
            is_near = abs(point.z - minimum.point.z).max() < SAME_MINIMUM
            if is_near and point.chi_square > minimum.point.chi_square:
                self.last = minimum
                raise _Enough
        self.last = last = self._linearised(point)
        if last.is_within(FINE_ERRORS, ROUGH_SHARE * self._is_rough):
            raise _Enough
        return last

    def _linearised(self, point: Point) -> Linearised:
        if self.last is not None:
            old, move = replace(self.last, point=point), point.z - self.last.taken_at
            # Its error averages out against noise, but adds up against a pattern.
            gain = math.sqrt(len(point.residuals)) if has_pattern(self._objective, point) else 1
            is_near = gain * abs(move).max() < JACOBIAN_REACH
            if is_near and np.linalg.norm(old.J @ move) <= JACOBIAN_ERRORS * old.scatter:
                return old
        return Linearised.at(self._objective, point)


def search(objective: Objective, most_starts: int) -> list[Linearised]:
    """The minima that were found, roughly, and the best one first."""
    found: list[Linearised] = []
    failure: Error | None = None
    objective.activity = "descending"
    try:
        found.append(Descent(objective, True).run(objective.coordinates.start))
    except SolverError as error:
        failure = error
    is_done = most_starts == 1 or (found and _convinces(objective, found[0]))
    starts = [] if is_done else _promising_starts(objective, most_starts - 1)
    for number, start in enumerate(starts, start=2):
        objective.activity = f"start {number}"
        with suppress(Error):
            found.append(Descent(objective, True, found).run(start))
            found.sort(key=lambda minimum: minimum.point.chi_square)
            level = found[0].point.chi_square * (1 + 2 * ROUGH_SHARE**2)
            agreeing = sum(minimum.point.chi_square <= level for minimum in found)
            left = unexplained(objective, found[0].point)
            is_agreed = any(agreeing >= count and left < share for count, share in AGREEMENTS)
            if is_agreed or _convinces(objective, found[0]):
                break
    if not found:
        where = "the start" if is_done else "the start and all around it"
        raise SolverError(f"the model fails at {where}: {failure}")
    return found


def _promising_starts(objective: Objective, wanted: int) -> list[Floats]:
    objective.activity = "looking around"
    count = max(SAMPLES_PER_PARAMETER * (int(objective.needs_runs.sum()) + 1), 2 * wanted)
    samples = objective.coordinates.around_start(count, START_REACH)
    points = objective.at_all(list(samples), objective.adaptive())
    tuned = [_tuned(objective, point) for point in points if isinstance(point, Point)]
    return [point.z for point in sorted(tuned, key=lambda point: point.chi_square)[:wanted]]


def _tuned(objective: Objective, point: Point) -> Point:
    """With the best values, near their starts, of the parameters that need no new run."""
    from scipy.optimize import least_squares

    free, coordinates, adaptive = ~objective.needs_runs, objective.coordinates, objective.adaptive()

    def moved(x: Floats) -> Point:
        z = point.z.copy()
        z[free] = x
        return objective.at(z, adaptive)

    if free.all() or not free.any() or point.chi_square == 0:
        return point
    lower = np.maximum(coordinates.lower, coordinates.start - START_REACH)[free]
    upper = np.minimum(coordinates.upper, coordinates.start + START_REACH)[free]
    unit = math.sqrt(point.chi_square)
    with suppress(Error), np.errstate(all="ignore"):
        options = {"bounds": (lower, upper), "ftol": ROUGH_SHARE**2}
        return moved(least_squares(lambda x: moved(x).residuals / unit, point.z[free], **options).x)
    return point


def _convinces(objective: Objective, minimum: Linearised) -> bool:
    """No other minimum can be much better than one that leaves only noise."""
    left = unexplained(objective, minimum.point)
    return left < EXHAUSTS or (left < EXPLAINS and not has_pattern(objective, minimum.point))


def by_curve(objective: Objective, values: Floats) -> list[Floats]:
    return np.split(values, np.cumsum([len(curve.times) for curve in objective.curves])[:-1])


def unexplained(objective: Objective, point: Point) -> float:
    """χ², as a share of that of the best constant for each curve."""
    flat = 0.0
    for curve in objective.curves:
        mean = np.average(curve.values, weights=(curve.sigma.min() / curve.sigma) ** 2)
        flat += float(np.sum(((curve.values - mean) / curve.sigma) ** 2))
    return point.chi_square / flat if flat else math.inf


def has_pattern(objective: Objective, point: Point, deviations: float = 2) -> bool:
    """Whether neighbouring residuals are more alike than noise makes them."""
    alike = sum(float(r[1:] @ r[:-1]) for r in by_curve(objective, point.residuals))
    return alike > deviations / math.sqrt(max(len(point.residuals), FEW_POINTS)) * point.chi_square
