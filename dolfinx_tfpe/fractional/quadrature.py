"""Integrals of sources over a time step, including sources like t^{α−1}.

In the variable log t a power of t is an exponential, so the same adaptive Chebyshev rule serves
the singular first step, the nearly singular ones after it, and smooth data.
"""

import functools
import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ..arrays import Floats

Integrand = Callable[[Floats], Floats]
"""Takes n times and returns values with shape (n, components)."""

# Data are read this far inside a step, relative to t, so a jump at its end is not seen.
INSIDE = 8 * np.finfo(float).eps
# The relative accuracy of an integral.
ACCURACY = 1e-12
# Halving stops after so many panels.
MAX_PANELS = 400
# Each cut allows so many more.
SPARE_PANELS = 20
# A time that stands for "just after 0".
EARLIEST = 1e-280
# Up to so many panels are quicker one by one.
FEW_PANELS = 4

_DEGREE = 12
_NODES = -np.cos(np.linspace(0, np.pi, _DEGREE + 1))
_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_ANTIDERIVATIVE = chebyshev.chebint(_SERIES, lbnd=-1)
_ORDERS = np.arange(_DEGREE + 2)
_leggauss = functools.cache(legendre.leggauss)


def gauss_integrals(f: Integrand, start: float, ends: Floats, points: int) -> Floats:
    """∫ f from `start` to each of `ends`, by one Gauss–Legendre rule each."""
    nodes, weights = _leggauss(points)
    return np.array([h * weights @ f(start + h * (nodes + 1)) for h in (ends - start) / 2])


class AdaptiveIntegrals:
    """Adaptive Clenshaw–Curtis quadrature of f in log t, from `start` to each of `ends`.

    Args:
        size: The largest magnitude in an array, the same on all ranks.
        cuts: Times in between where f may jump or peak.
        batch: So many panels between cuts are tried at once.

    Attributes:
        values: The integrals, with shape (ends, components).
        error: An estimate of their error. Infinite if f cannot be integrated from 0.
        scale: The size of ∫ |f|, to compare the error with.
    """

    def __init__(
        self,
        f: Integrand,
        start: float,
        ends: Floats,
        size: Callable[[Floats], float],
        cuts: Sequence[float] | Floats = (),
        batch: int = 1,
    ) -> None:
        self._f, self._ends, self._size = f, ends, size
        self.values = np.zeros((len(ends), 1))
        self.error = self.scale = 0.0
        self._panels = -SPARE_PANELS * len(cuts)
        edges = [start, *cuts, ends[-1]]
        if start == 0:
            edges[0] = min(edges[1], ends[0]) / 2
        for first in range(0, len(edges) - 1, batch):
            self._add_many(edges[first : first + batch + 1])
        if start == 0:
            self._add_from_zero(edges[0])

    def _add_many(self, edges: list[float]) -> None:
        """All at once, if none of the panels is rough and no end falls among them."""
        if len(edges) <= FEW_PANELS:
            for a, b in pairwise(edges):
                self._add(a, b)
            return
        if not ((self._ends > edges[0]) & (self._ends < edges[-1])).any():
            halves = np.diff(edges)[:, None] / 2
            low, high = np.array(edges[:-1])[:, None], np.array(edges[1:])[:, None]
            times = np.clip(low + halves * (_NODES + 1), low * (1 + INSIDE), high * (1 - INSIDE))
            samples = self._f(times.ravel()).reshape(*times.shape, -1) * halves[..., None]
            parts = _ANTIDERIVATIVE.sum(axis=0) @ samples
            error = self._size(abs(_SERIES[-2:] @ samples).sum(axis=0))
            scale = self._size(abs(parts).sum(axis=0))
            if error <= max(ACCURACY, INSIDE * edges[-1] / halves.mean()) * scale:
                self.values = self.values + np.outer(self._ends >= edges[-1], parts.sum(axis=0))
                self.error, self.scale = self.error + error, max(self.scale, scale)
                return
        self._add_many(edges[: len(edges) // 2 + 1])
        self._add_many(edges[len(edges) // 2 :])

    def _add(self, a: float, b: float) -> Floats:
        """Add the integral over (a, b), and return t·f(t) at a."""
        half = math.log1p((b - a) / a) / 2
        times = np.minimum(a * np.exp(np.maximum(half * (_NODES + 1), INSIDE)), b * (1 - INSIDE))
        samples = self._f(times) * times[:, None]
        self._panels += 1
        # Without the ends, where a singularity would make any error look small.
        height = self._size(samples[1:-1])
        self.scale = max(self.scale, half * height)
        error = half * self._size(_SERIES[-2:] @ samples)
        # Rounding the times alone causes an error of about INSIDE·height.
        is_rough = error > max(ACCURACY * self.scale, INSIDE * height)
        if is_rough and self._panels < MAX_PANELS and half > 4 * INSIDE:
            middle = a * math.exp(half)
            self._add(middle, b)
            return self._add(a, middle)
        reached = np.log1p((np.clip(self._ends, a, b) - a) / a) / half - 1
        basis = np.cos(np.arccos(np.minimum(reached, 1))[:, None] * _ORDERS)
        basis[reached == -1] = 0
        self.values = self.values + (half * basis @ _ANTIDERIVATIVE) @ samples
        self.error += error
        return samples[0]

    def _add_from_zero(self, b: float) -> None:
        """Go down in log t until t·f(t) has died out, or has shown which power of t it is."""
        width, previous, runaway = 4.0, np.inf, 1e60 * self.scale or np.inf
        while True:
            a = b * math.exp(-width)
            last = self._add(a, b)
            current = self._size(last)
            if width > 16 and current <= 1e-3 * ACCURACY * self.scale:
                return
            if width > 16 and (a < 1e30 * EARLIEST or current > runaway):
                break
            b, previous, width = a, current, min(2 * width, 32.0)
        power = math.log(previous / current) / width if previous > 0 else 0.0
        if power > 1e-3:
            self.values = self.values + last / power
        else:
            self.error = np.inf
