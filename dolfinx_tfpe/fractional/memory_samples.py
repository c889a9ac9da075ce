"""What can be learnt about a function Φ from its values alone, over all scales of s.

On a small circle, the Fourier coefficients of an analytic function are its Taylor coefficients,
and those of negative index vanish. So one probe gives the derivatives and the noise.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from ..arrays import Complexes, Floats
from ..errors import Error, InputError
from .memory import FASTEST, SLOWEST

MemoryFunction = Callable[[Complexes], Any]

# Φ is probed on small circles, which lie this far apart in log s.
PROBE_SPACING = 1.44
# A circle's radius, as a share of its centre.
PROBE_RADIUS = 0.1
PROBE_POINTS = 16
CHECKED_DERIVATIVES = 6
# The relative error of any evaluation.
ROUNDING = 1e-14
# Values with a larger relative error are not used. The power law that takes over is as good.
NOISIEST = 1e-9
# Φ has become a power law where its order changes by less than this from probe to probe.
SETTLED = 1e-6
# No run resolves times as short as 1 / this in any units, so Φ may overflow from here on.
IRRELEVANT = 1e100
FEWEST_PROBES = 5
# The error estimate and the graded grids take no order below this.
LOWEST_ORDER = 0.01


def refuse(reason: str) -> NoReturn:
    raise InputError(reason, "memory")


class MemorySamples:
    """Checks that Φ can be a memory, and continues it as a power law where it cannot be evaluated.

    Attributes:
        s, values, orders, noise: Φ, d log Φ / d log s, and Φ's relative error, where it is usable.
        is_settled_below: Whether the continuation to smaller s can be trusted.
    """

    def __init__(self, function: MemoryFunction) -> None:
        self._function = function
        s = np.exp(np.arange(SLOWEST, FASTEST + PROBE_SPACING, PROBE_SPACING))
        with np.errstate(all="ignore"):
            series = _fourier(self._values(s[:, None] * (1 + PROBE_RADIUS * _arc(PROBE_POINTS))))
            values = series[:, 0]
            series = series / abs(values[:, None])
        noise = abs(series[:, -2:]).max(axis=1)
        orders = series[:, 1] / PROBE_RADIUS
        part = _usable_part((noise < NOISIEST) & (abs(values) > 1e-290), orders, values)
        self.s, self.values, self.orders = s[part], values[part], orders[part]
        # One sample of noise may be small by chance.
        padded = np.pad(noise[part], 1, mode="edge")
        worst = np.max([padded[:-2], padded[1:-1], padded[2:]], axis=0)
        self.noise: Floats = np.asarray(worst + ROUNDING, dtype=np.float64)
        self._check_bernstein(series[part])
        drift = abs(np.diff(self.orders))
        self.is_settled_below = part.start == 0 or drift[0] < SETTLED
        if self.s[-1] < IRRELEVANT and drift[-1] >= SETTLED:
            refuse(
                f"cannot be inverted accurately: above s = {self.s[-1]:.1e} it overflows, loses "
                "its digits or is not smooth. Write it in a form that holds for large s, such as "
                "tanh in place of sinh/cosh"
            )

    def _values(self, s: Complexes) -> Complexes:
        """A function of single numbers serves too."""
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                found = np.asarray(self._function(s.flatten()), dtype=complex)
                return np.broadcast_to(found, s.size).reshape(s.shape)
            except Error:
                raise
            except Exception:
                return np.reshape([self._value(point) for point in s.ravel().tolist()], s.shape)

    def _value(self, s: Any) -> complex:
        try:
            return complex(self._function(s))
        except ArithmeticError:
            return math.nan
        except Exception as error:
            refuse(f"must take complex s, but raised {type(error).__name__}: {error}")

    def _check_bernstein(self, series: Floats) -> None:
        """Φ > 0, Φ′ ≥ 0, Φ″ ≤ 0, and so on. Otherwise densities turn negative."""
        signs = np.append(1, -((-1) ** np.arange(1, CHECKED_DERIVATIVES + 1)))
        faults = -signs * series[:, : len(signs)] - 100 * self.noise[:, None]
        for n in np.flatnonzero(faults.max(axis=0) > 0)[:1]:
            # Of the places where the fault is plain, the one nearest to s = 1 reads best.
            places = self.s[faults[:, n] >= faults[:, n].max() / 2]
            what = ["is negative", "falls as s grows", "curves upwards, as s^1.5 does,"]
            what += [f"has a derivative of order {n} with the wrong sign"]
            refuse(
                f"describes no random walk: it {what[min(n, 3)]} near s = "
                f"{places[abs(np.log(places)).argmin()]:.2g}. A memory is a Bernstein function: "
                "positive, rising, and with derivatives of alternating sign, like s^0.6"
            )
        if self.orders.max() < SETTLED:
            refuse('does not depend on s. Give a formula such as "s^0.6", or use alpha')

    def symbol(self, s: Complexes) -> Complexes:
        """s / Φ(s), in the upper half plane."""
        size, found = abs(s), np.empty_like(s)
        inside = (size >= self.s[0]) & (size <= self.s[-1])
        with np.errstate(all="ignore"):
            found[inside] = s[inside] / self._values(s[inside])
            # What overflows to a harmless infinity for real s may leave no number for complex s.
            failed = ~np.isfinite(found)
            low = (size < self.s[0]) | (failed & (size < 1 / IRRELEVANT))
            high = (size > self.s[-1]) | (failed & (size > IRRELEVANT))
            for beyond, end in (low, 0), (high, -1):
                power = 1 - self.limiting_order(end)
                turned = np.exp(power * (np.log(s[beyond]) - math.log(self.s[end])))
                found[beyond] = self.s[end] / self.values[end] * turned
        return found

    def phi(self, s: Complexes) -> Complexes:
        """Φ(s), or NaN where it has lost its digits and cannot be continued."""
        is_known = self.is_settled_below or abs(s) >= self.s[0]
        return np.where(is_known, s / self.symbol(s), math.nan)

    @property
    def at_start(self) -> float:
        """The limit of s / Φ(s) for large s."""
        if self.limiting_order(-1) != 1:
            return math.inf
        best = self.noise.argmin() if self.orders.min() > 1 - SETTLED else -1
        return float(self.s[best] / self.values[best])

    @property
    def final_share(self) -> float:
        """The limit of s / Φ(s) for small s: the share that moves when the traps are full."""
        return float(self.s[0] / self.values[0]) if self.limiting_order(0) == 1 else 0.0

    def is_current(self) -> bool:
        """Whether the function still has the values that were sampled."""
        change = abs(self._values(self.s + 0j) / self.values - 1)
        return bool((change < 100 * self.noise).all())

    def limiting_order(self, end: int) -> float:
        order = float(self.orders[end])
        return round(order) if abs(order - round(order)) < SETTLED else order

    def gap(self) -> float:
        """Nearly the radius within which s/Φ is analytic: the rate at which the memory fades."""
        if self.limiting_order(0) not in (0, 1):
            return 0.0
        is_analytic = self._is_analytic(self.s, 32, self.noise)
        if is_analytic.all():
            return math.inf
        passed = int(is_analytic.argmin())
        if not passed:
            return 0.0
        radius, noise = self.s[passed - 1 : passed], self.noise[passed - 1 : passed]
        for stride in 1.6, 0.8, 0.4, 0.2, 0.1, 0.05:
            if self._is_analytic(radius * math.exp(stride), 512, noise)[0]:
                radius = radius * math.exp(stride)
        return float(radius[0])

    def _is_analytic(self, radii: Floats, points: int, noise: Floats) -> Any:
        circles = radii[:, None] * _arc(points)
        with np.errstate(all="ignore"):
            values = circles / self._values(circles)
            return abs(_fourier(values)[:, -2:]).max(axis=1) < 10 * noise * abs(values).max(axis=1)


def _arc(points: int) -> Complexes:
    """The upper half of a circle's points. The lower half has the conjugate values."""
    return np.exp(2j * np.pi * (np.arange(points // 2) + 0.5) / points)


def _fourier(values: Complexes) -> Floats:
    """From values on an `_arc`, the coefficients of index 0, 1, … and, at the end, −2 and −1."""
    indices = np.array([*range(CHECKED_DERIVATIVES + 1), -2, -1])
    arc = _arc(2 * values.shape[1])
    return (values @ (arc[:, None] ** -indices / len(arc))).real


def _usable_part(is_clean: Any, orders: Floats, values: Floats) -> slice:
    """Beyond a stretch of noise, a term may have cancelled for good, and left a clean remnant."""
    edges = np.flatnonzero(np.diff(is_clean, prepend=False, append=False)).reshape(-1, 2)
    parts = [slice(*ends) for ends in edges.tolist() if ends[1] - ends[0] >= FEWEST_PROBES]
    if not parts:
        if not np.any(abs(values) > 0):
            refuse("is zero or undefined for every s")
        refuse("is not a smooth function of complex s that is real for s > 0")
    return max(parts, key=lambda part: (round(np.ptp(orders[part]), 3), part.stop - part.start))
