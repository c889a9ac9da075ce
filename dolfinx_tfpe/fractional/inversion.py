"""Numerical inversion of Laplace transforms, by a filtered Fourier series on a Bromwich line.

The trapezoid rule on the line Re s = γ gives the Fourier series of e^{−γt} f(t) with a period P.
It converges slowly only because f is not smooth at t = 0. A smooth filter confines the effect of
that to a short time, and beyond it the series converges exponentially. No node lies left of the
line, so strong drift does no harm, and the result is linear in the transform.

Each interval of times (T/3, T] has a series of its own, so that tails keep their relative accuracy.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Complexes, Floats, Indices

# The ratio of an interval's ends. The nodes needed for a decade are fewest near e.
RATIO = 3.0
# P / T. A longer period needs more nodes, and a shorter one amplifies rounding by e^{γT}.
PERIOD = 5.0
# γ P. The later periods add e^{−γP} f(t + P), which is rounding.
DAMPING = 35.0
# The numbers of nodes that an interval may have, by its level.
NODE_COUNTS = 192, 256, 384, 512, 768, 1024, 1536, 2048, 3072, 4096
# The series that shows the error of truncation has this share of the nodes.
FEWER = 0.75
# A filter lets e^{−this} of the singularity at t = 0 through, at best. More would be rounding.
STEEPEST_FILTER = 38.0
# A table has so many entries for each node, so that it can be interpolated accurately.
OVERSAMPLING = 8
# A table is interpolated by polynomials through so many entries.
STENCIL = 8
# Such a polynomial errs by this multiple of the table's differences of order STENCIL.
INTERPOLATION = 1.1e-3
# The relative error that rounding leaves in a transform, if it is smooth and so shows as no noise.
ROUNDING = 1e-12
# A Gauss rule with STENCIL points integrates across so many entries of a table.
PANEL = 16

_STENCIL_WEIGHTS = np.linalg.inv(np.vander(np.arange(STENCIL) - (STENCIL - 1) / 2, increasing=True))


class NotInvertible(Exception):
    """Inversion cannot give these curves. The message says why."""


class Inverse(NamedTuple):
    """Inverse transforms on one interval, and two estimates of the largest error of each.

    Attributes:
        table: Their values at equal distances, to be read by `Tables`.
        truncation: The change from a series with fewer nodes, and the error of reading the table.
        noise: What the series has just before t = 0, where it should vanish. That shows rounding,
            and any pole right of the line.
    """

    table: Floats
    truncation: Floats
    noise: Floats


def intervals_of(times: Floats, last: float) -> Indices:
    """The j for which each time lies in (last / 3^(j+1), last / 3^j]."""
    return np.maximum(np.floor(np.log(last / times) / math.log(RATIO)), 0).astype(int)


def nodes_of(interval: int, level: int, last: float) -> Complexes:
    """The s at which the transform is needed for one interval."""
    period = PERIOD * last / RATIO**interval
    return (DAMPING + 2j * np.pi * np.arange(NODE_COUNTS[level], dtype=complex)) / period


def invert(transform: Complexes, s: Complexes) -> Inverse:
    """From the transforms at the nodes s of one interval, which are the last axis."""
    filters, entries, quiet, growth = _series(len(s))
    both = transform[..., None, :] * (filters * (s[0].real / DAMPING))
    best, fewer = np.moveaxis(np.fft.irfft(both, OVERSAMPLING * len(s)), -2, 0)
    table = best[..., entries] * growth
    truncation = abs(table - fewer[..., entries] * growth).max(axis=-1)
    truncation += INTERPOLATION * abs(np.diff(table, STENCIL)).max(axis=-1)
    noise = abs(best[..., quiet]).max(axis=-1) * growth[-1]
    return Inverse(table, truncation, noise + ROUNDING * abs(table).max(axis=-1))


def largest_values(transform: Complexes, s: Complexes) -> Floats:
    """The largest size of each inverse on the interval, so that no change of sign hides it."""
    filters, entries, _, growth = _series(len(s))
    series = np.fft.irfft(transform * (filters[0] * (s[0].real / DAMPING)), OVERSAMPLING * len(s))
    return abs(series[..., entries] * growth).max(axis=-1)


def joined(inverses: Mapping[int, Inverse]) -> Inverse:
    """The tables end to end, and the errors with a last axis for the intervals.

    The noise gains the alias of f(t + P), which lies two intervals later.
    """
    tables, truncations, noises = zip(*inverses.values())
    later = [abs(inverses.get(j - 2, own).table).max(axis=-1) for j, own in inverses.items()]
    noise = np.stack(noises, axis=-1) + 2 * math.exp(-DAMPING) * np.stack(later, axis=-1)
    return Inverse(np.concatenate(tables, axis=-1), np.stack(truncations, axis=-1), noise)


@functools.cache
def _series(count: int) -> tuple[Floats, slice, slice, Floats]:
    """The constants of a series with `count` nodes.

    They are the filters for all nodes and for fewer, the entries of a period that make the table,
    those just before t = 0 that show the noise, and e^{γt} on the table.
    """
    size = OVERSAMPLING * count
    first = math.floor(size / PERIOD / RATIO) - STENCIL // 2
    last = math.ceil(size / PERIOD) + STENCIL // 2 + 1
    filters = np.array([_filter(count, share * count, first / size) for share in (1, FEWER)])
    growth = np.exp(DAMPING * np.arange(first, last) / size)
    return size * filters, slice(first, last), slice(-first * 3 // 2, -first), growth


def _filter(count: int, cutoff: float, shortest: float) -> Floats:
    """It falls from 1 to 0 as the integral of Kaiser's window, in its exponential form.

    Its kernel is negligible at lags beyond the share `shortest` of the period.
    """
    steepness = min(math.pi * cutoff * shortest, STEEPEST_FILTER)
    half_width = steepness / (2 * math.pi * shortest)
    x = (np.arange(count) + 0.5 - cutoff) / half_width + 1
    slope = np.exp(steepness * (np.sqrt(np.maximum(1 - x * x, 0)) - 1)) * (abs(x) < 1)
    return np.cumsum(slope[::-1])[::-1] / slope.sum()


class Tables:
    """The layout of the tables of some intervals, put end to end, and how to read them.

    Args:
        levels: For each interval, by its number.
        last: The time at which the interval 0 ends.

    Attributes:
        size: The number of entries.
    """

    def __init__(self, levels: Mapping[int, int], last: float) -> None:
        self.levels, self.last = levels, last
        self._spacings = np.full(max(levels) + 1, np.nan)
        self._origins, self._places = np.zeros((2, max(levels) + 1), dtype=int)
        self.size = 0
        for place, (j, level) in enumerate(levels.items()):
            entries = _series(NODE_COUNTS[level])[1]
            self._spacings[j] = PERIOD * last / RATIO**j / (OVERSAMPLING * NODE_COUNTS[level])
            self._origins[j], self._places[j] = self.size - entries.start, place
            self.size += entries.stop - entries.start

    def places(self, times: Floats) -> Indices:
        """Which of the intervals holds each time, counted in the order of `levels`."""
        return self._places[intervals_of(times, self.last)]

    def panels(self) -> Floats:
        """Times that cut the intervals into pieces on which a Gauss rule can integrate f."""
        cuts = []
        for j in self.levels:
            end = self.last / RATIO**j
            count = math.ceil(end * (1 - 1 / RATIO) / (PANEL * self._spacings[j]))
            cuts.append(np.linspace(end / RATIO, end, count + 1))
        return np.unique(np.concatenate(cuts))

    def reading(self, times: Floats) -> Any:
        """The sparse matrix that takes the tables to f at these times."""
        from scipy.sparse import csr_array

        j = intervals_of(times, self.last)
        whole, within = np.divmod(times / self._spacings[j], 1)
        weights = np.vander(within - 0.5, STENCIL, increasing=True) @ _STENCIL_WEIGHTS
        first = self._origins[j] + whole.astype(int) - (STENCIL // 2 - 1)
        columns = first[:, None] + np.arange(STENCIL)
        rows = STENCIL * np.arange(len(times) + 1)
        return csr_array((weights.ravel(), columns.ravel(), rows), (len(times), self.size))
