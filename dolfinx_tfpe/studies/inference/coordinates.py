"""The free parameters, and the coordinates in which the search moves them."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ...arrays import Floats
from ...errors import InputError, finite_number

# A parameter of one sign moves by factors, down to this share of its start. Below that it moves
# by differences, so that it can reach zero.
LINEAR_BELOW = 0.003
# Nothing is tried farther from the start than e^this times, which keeps every value finite.
FARTHEST = 40.0
Values = dict[str, float]


class Coordinates:
    """The coordinates z = asinh(value / scale) / unit, in which 1 is a large step in any units.

    Args:
        parameters: The start, the lower bound and the upper bound of each.
        scales: For some, a value at which they begin to matter. By default the start tells.

    Attributes:
        start, lower, upper: In these coordinates.
    """

    def __init__(
        self, parameters: Mapping[str, Sequence[float]], scales: Mapping[str, float] | None = None
    ) -> None:
        if not isinstance(parameters, Mapping) or not parameters:
            raise InputError("must name at least one free parameter", "fit.parameters")
        self.names = list(parameters)
        self.given = {name: _checked(name, given) for name, given in parameters.items()}
        start, low, high = np.array(list(self.given.values())).T
        self._limits = low, high
        self._scale = np.array([(scales or {}).get(k, _scale(*v)) for k, v in self.given.items()])
        middle, lower, upper = np.arcsinh(np.array([start, low, high]) / self._scale)
        self._unit = np.minimum(upper - lower, 1)
        self._start, self.start = start, middle / self._unit
        self._ends = lower / self._unit, upper / self._unit
        self.lower = np.maximum(self._ends[0], self.start - FARTHEST)
        self.upper = np.minimum(self._ends[1], self.start + FARTHEST)

    def values(self, z: Floats) -> Values:
        return dict(zip(self.names, self.array(z).tolist()))

    def array(self, z: Floats) -> Floats:
        """The values, along the last axis. The start and the bounds come back exactly."""
        values = np.clip(self._scale * np.sinh(z * self._unit), *self._limits)
        for place, exact in zip((*self._ends, self.start), (*self._limits, self._start)):
            values = np.where(z == place, exact, values)
        return values

    def of(self, values: Mapping[str, float]) -> Floats:
        return (
            np.arcsinh(np.array([values[name] for name in self.names]) / self._scale) / self._unit
        )

    def rescaled(self, values: Mapping[str, float]) -> "Coordinates | None":
        """Coordinates in which parameters that have become small move by factors again, if any."""
        scales = dict(zip(self.names, self._scale.tolist()))
        small = {
            name: LINEAR_BELOW * abs(values[name])
            for index, name in enumerate(self.names)
            if self.keeps_sign(index) and 0 < abs(values[name]) < scales[name]
        }
        return Coordinates(self.given, scales | small) if small else None

    def clip(self, z: Floats) -> Floats:
        """Within the bounds, and exactly on one that it misses only by rounding."""
        z = np.where(z < self.lower + 1e-12, self.lower, z)
        return np.where(z > self.upper - 1e-12, self.upper, z)

    def slopes(self, z: Floats) -> Floats:
        """d value / dz."""
        return self._scale * self._unit * np.cosh(z * self._unit)

    def keeps_sign(self, index: int) -> bool:
        return bool(self._limits[0][index] >= 0 or self._limits[1][index] <= 0)

    def around_start(self, count: int, reach: float) -> Floats:
        """A Latin hypercube: each parameter's range is covered evenly. It is always the same."""
        from scipy.stats import qmc

        shares = qmc.LatinHypercube(len(self.names), scramble=False, seed=0).random(count)
        lower = np.maximum(self.lower, self.start - reach)
        return lower + shares * (np.minimum(self.upper, self.start + reach) - lower)


def _checked(name: str, given: Sequence[float]) -> tuple[float, float, float]:
    key = f"fit.parameters.{name}"
    try:
        start, low, high = given
    except (TypeError, ValueError):
        raise InputError(f"must be (start, lower bound, upper bound), not {given!r}", key) from None
    start = finite_number(start, key)
    low, high = (b if b in (-math.inf, math.inf) else finite_number(b, key) for b in (low, high))
    if not low < high:
        raise InputError(f"its lower bound {low:g} must lie below its upper bound {high:g}", key)
    if not low <= start <= high:
        raise InputError(f"starts from {start:g}, outside its bounds [{low:g}, {high:g}]", key)
    return start, low, high


def _scale(start: float, low: float, high: float) -> float:
    if start == 0:
        # A guess from the bounds, until the model has been asked.
        return 0.1 * min((abs(b) for b in (low, high) if 0 < abs(b) < math.inf), default=10.0)
    return abs(start) * (1.0 if low < 0 < high else LINEAR_BELOW)
