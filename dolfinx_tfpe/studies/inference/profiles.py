"""Profile likelihood: hold one parameter at values ever farther out, and fit the others.

The interval ends where −2 ln L has risen by the 95% level. The root of that rise is nearly
linear in the parameter, so a few secant steps find the place.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...errors import Error
from .descent import Descent, StoppingRule
from .quadratic import QuadraticModel

CONFIDENCE = 0.95
# An end is found once the root of the rise is within this share of its level.
PRECISION = 0.02
# An end is open if it is not within a factor of 10,000.
FARTHEST = math.log(1e4)
# No step out is longer than a factor of e, so that the others can follow.
LONGEST_STEP = 1.0
MOST_POINTS = 20
# A fall of −2 ln L by more than this is no error of the solver's, but a better minimum.
BETTER = 0.5
HELD = StoppingRule(errors=0.1, share=0.0, trials=30)


@dataclass(frozen=True)
class Profile:
    """The profile likelihood of one parameter.

    Attributes:
        values, rises: Where the parameter was held, in order, and the rise of −2 ln L there.
        level: The rise at the interval's ends.
        interval: None for an end that is open, or that was not found.
    """

    values: list[float]
    rises: list[float]
    level: float
    interval: tuple[float | None, float | None]


class Profiler:
    """Finds profiles around a minimum. `warnings` names ends that are unknown, and not open."""

    def __init__(self, best: QuadraticModel) -> None:
        from scipy.special import ndtri, stdtrit

        self._best, self._objective = best, best.objective
        self._resolution = best.objective.resolution
        self.warnings: list[str] = []
        rows, quantile = best.objective.likelihood.rows, (1 + CONFIDENCE) / 2
        self._level = float(ndtri(quantile)) ** 2
        if best.objective.likelihood.curves:
            # With this level, the interval of a linear model is Student's.
            freedom = rows - len(best.point.z)
            self._level = rows * math.log1p(stdtrit(freedom, quantile) ** 2 / freedom)

    def profile(self, index: int) -> Profile:
        self._objective.activity = f"profiling {self._objective.names[index]}"
        rises = {float(self._best.point.z[index]): 0.0}
        low, high = (self._end(index, sign, rises) for sign in (-1, 1))
        if min(rises.values()) < -BETTER:
            value = self._value(index, min(rises, key=rises.__getitem__))
            name = self._objective.names[index]
            self.warnings.append(
                f"the profile found a better fit at {name} = {value:.4g}. Start there."
            )
        held = sorted(rises)
        values = [self._value(index, z) for z in held]
        return Profile(values, [rises[z] for z in held], self._level, (low, high))

    def _value(self, index: int, z: float) -> float:
        coordinates = self._objective.coordinates
        return coordinates.values(np.full(len(coordinates.names), z))[coordinates.names[index]]

    def _end(self, index: int, sign: int, rises: dict[float, float]) -> float | None:
        objective, best, target = self._objective, self._best, math.sqrt(self._level)
        objective.resolution, centre = self._resolution, best.point.z
        bound = (objective.coordinates.upper if sign > 0 else objective.coordinates.lower)[index]
        room = min(abs(bound - centre[index]), FARTHEST)
        # The last point within the interval, and the nearest beyond it: distance and root.
        inner, outer = (0.0, 0.0), (math.inf, math.inf)
        reached = centre
        slope = sign * np.nan_to_num(best.covariance[index] / best.covariance[index, index])
        distance = float(np.fmin(target * best.errors[index] / 2, LONGEST_STEP / 2))
        reason = "its search did not settle"
        for _ in range(MOST_POINTS):
            if inner[0] >= room:
                return None
            distance = min(distance, room)
            z = reached + slope * (distance - inner[0])
            z[index] = centre[index] + sign * distance
            try:
                z, rise = self._fit_others(index, z, reached)
            except Error as error:
                distance, reason = (inner[0] + distance) / 2, str(error)
                continue
            rises[float(z[index])], root = rise, math.sqrt(max(rise, 0))
            if abs(root - target) < PRECISION * target:
                return self._value(
                    index, centre[index] + sign * min(distance * target / root, room)
                )
            earlier = inner
            if root < target:
                slope, reached, inner = (z - reached) / (distance - inner[0]), z, (distance, root)
            else:
                outer = distance, root
            distance = _next_distance(earlier, inner, outer, target)
        side = "upper" if sign > 0 else "lower"
        self.warnings.append(
            f"the {side} end of the interval of {objective.names[index]} was not found: {reason}"
        )
        return None

    def _fit_others(self, index: int, z: Floats, last: Floats) -> tuple[Floats, float]:
        """From the extrapolated z, or with the others as in `last` if that is better."""
        objective, free = self._objective, np.arange(len(z)) != index
        starts = [objective.coordinates.clip(start) for start in (np.where(free, last, z), z)]
        objective.resolution = objective.following(starts[0], with_mesh=True)
        deviances = [math.inf, math.inf]
        for place, start in enumerate(starts):
            with suppress(Error):
                deviances[place] = objective.at(start).deviance
        point = Descent(objective, HELD, free).run(starts[int(np.argmin(deviances))]).point
        return point.z, point.deviance - self._best.point.deviance


def _next_distance(
    earlier: tuple[float, float],
    inner: tuple[float, float],
    outer: tuple[float, float],
    target: float,
) -> float:
    """By the secant: between the two once the end is bracketed, and onward until then."""
    if outer[0] < math.inf:
        share = (target - inner[1]) / (outer[1] - inner[1])
        return inner[0] + min(max(share, 0.1), 0.98) * (outer[0] - inner[0])
    climb = max((inner[1] - earlier[1]) / (inner[0] - earlier[0]), 1e-9)
    return inner[0] + min((target - inner[1]) / climb, 2 * inner[0], LONGEST_STEP)
