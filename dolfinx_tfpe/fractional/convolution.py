"""The response y = h ∗ a to an input a(t), from the transform H of the response to an impulse.

The transform of a is not used, since a jump in a would slow the series at all times near it. Just
before t, the input is a cubic, whose response is a sum of the inverses of H/s … H/s⁴ at one lag.
The rest of the integral is by Gauss rules, with h read from its tables. So nothing cancels long
after a pulse, and y is a fixed linear map of the tables.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ..arrays import Floats, Indices
from .inversion import STENCIL, NotInvertible, Tables, intervals_of

# The relative error that approximating the input may leave.
ACCURACY = 1e-10
# Where the input is below this share of its mean so far, it counts as that large.
SMALL = 1e-3
# It also counts as this share of its mean over all times, which ends the halving before a pulse.
NEGLIGIBLE = 1e-30
# Samples keep this share of t away from the end of a piece, where the input may jump.
INSIDE = 1e-13
# A shorter piece or lag, as a share of t, is rounding.
SHORTEST = 1e-11
# On each piece the input is sampled at so many Chebyshev points.
SAMPLES = 17
# A piece is halved until the input is a polynomial of this degree on it.
PIECE_DEGREE = 10
# The degree of the polynomial just before t. Each power costs one more inverse.
LOCAL_DEGREE = 3
# With more pieces than this, steps are quicker.
MOST_PIECES = 20_000
# With more Gauss points than this, over all times, steps are quicker.
MOST_POINTS = 5_000_000
# Cuts are sorted about so many at a time, to bound the memory.
BATCH = 50_000

_SHARES = (1 - np.cos(np.linspace(0, np.pi, SAMPLES))) / 2
_TAIL = np.linalg.inv(chebyshev.chebvander(2 * _SHARES - 1, SAMPLES - 1))[PIECE_DEGREE + 1 :].T
_POWERS = np.vander(_SHARES, LOCAL_DEGREE + 1, increasing=True)
_FIT = np.linalg.pinv(_POWERS)


class Weights(NamedTuple):
    """How the inverse of one H/sⁿ enters y at each time.

    Attributes:
        on_tables: The matrix that multiplies its tables.
        on_errors: The one that multiplies its largest error on each interval.
    """

    on_tables: Any
    on_errors: Floats


class Response:
    """The response to an input that is a polynomial in time, as a sum of inverse transforms.

    y(t_i) = Σ_n factors[n][i] × the inverse of H/sⁿ at lags[i].
    """

    def __init__(self, lags: Floats, factors: dict[int, Floats]) -> None:
        self.lags, self.factors = lags, factors

    @classmethod
    def of_power(cls, times: Floats, n: int) -> "Response":
        """To the input with the transform 1/sⁿ: an impulse for n = 0, and a step for n = 1."""
        return cls(times, {n: np.ones(len(times))})

    def is_like(self, other: "Response") -> bool:
        """Whether the two have the same weights."""
        mine, theirs = self._signature(), other._signature()
        return len(mine) == len(theirs) and all(map(np.array_equal, mine, theirs))

    def _signature(self) -> list[Floats]:
        return [self.lags, np.array(list(self.factors)), *self.factors.values()]

    def intervals(self, last: float) -> set[int]:
        """The intervals on which tables are needed."""
        return set(np.unique(intervals_of(self.lags, last)).tolist())

    def weights(self, tables: Tables) -> dict[int, Weights]:
        """For each power n of 1/s."""
        rows, count = np.arange(len(self.lags)), len(self.lags)
        return {n: _weights(tables, rows, count, self.lags, c) for n, c in self.factors.items()}


class Convolution(Response):
    """The response to an input that is given as a function of times, from t = 0 on.

    Args:
        cuts: Times between which the input is smooth, and hides no pulse.
    """

    def __init__(self, signal: Callable[[Floats], Floats], cuts: Floats, times: Floats) -> None:
        self._signal = signal
        self._edges, self._amounts = _partition(signal, cuts, times)
        self._samples = _sampled(signal, self._edges[:-1], self._edges[1:])
        # As in a run, a value at the time of a jump is the one before it.
        piece = self._edges.searchsorted(times * (1 - SHORTEST)) - 1
        self._times = np.minimum(times, self._edges[piece + 1])
        super().__init__(*self._cubics(piece))

    def _cubics(self, piece: Indices) -> tuple[Floats, dict[int, Floats]]:
        """The longest lags over which the input is a cubic, and the factors of its powers."""
        t, edges = self._times, self._edges
        floors = SMALL * np.append(0, np.cumsum(self._amounts))[piece] / t
        floors += NEGLIGIBLE * self._amounts.sum() / edges[-1]
        starts, cubics = edges[np.maximum(piece - 1, 0)], np.zeros((len(t), LOCAL_DEGREE + 1))
        todo = np.arange(len(t))
        while len(todo):
            values = _sampled(self._signal, starts[todo], t[todo])
            allowed = ACCURACY * np.maximum(abs(values).max(axis=1), floors[todo])
            fits = (values - values[:, :1]) @ _FIT.T
            fits[:, 0] += values[:, 0]
            cubics[todo], lags = fits, t[todo] - starts[todo]
            is_off = abs(fits @ _POWERS.T - values).max(axis=1) > allowed
            todo = todo[is_off & (lags > SHORTEST * t[todo])]
            edge = edges[piece[todo]]
            starts[todo] = np.where(starts[todo] < edge, edge, (starts[todo] + 2 * t[todo]) / 3)
        lags = t - starts
        # Rounding in a constant or a straight line must not cost tables of its own.
        cubics[abs(cubics) < ACCURACY * abs(cubics).max(axis=1, keepdims=True)] = 0
        powers = [k for k in range(LOCAL_DEGREE + 1) if k == 0 or cubics[:, k].any()]
        self._starts = starts
        return lags, {k + 1: cubics[:, k] * math.factorial(k) / lags**k for k in powers}

    def _signature(self) -> list[Floats]:
        return [*super()._signature(), self._edges, self._samples, self._times]

    def intervals(self, last: float) -> set[int]:
        ends = np.unique([intervals_of(self._times, last), intervals_of(self.lags, last)], axis=1)
        return {j for slow, fast in ends.T.tolist() for j in range(slow, fast + 1)}

    def weights(self, tables: Tables) -> dict[int, Weights]:
        from scipy.sparse import vstack

        parts = [_weights(tables, *rule) for rule in self._rules(tables.panels())]
        on_tables, on_errors = zip(*parts)
        return {0: Weights(vstack(on_tables), np.vstack(on_errors)), **super().weights(tables)}

    def _rules(self, panels: Floats) -> Iterator[tuple[Indices, int, Floats, Floats]]:
        """Gauss rules for ∫ h(t − τ) a(τ) dτ from 0 to each cubic's start, in batches of times."""
        nodes, shares = legendre.leggauss(STENCIL)
        batches, points = 1 + len(self.lags) * (len(panels) + len(self._edges)) // BATCH, 0
        for batch in np.array_split(np.arange(len(self.lags)), min(batches, len(self.lags))):
            t, lags = self._times[batch, None], self.lags[batch, None]
            cuts = np.hstack([t - panels, np.tile(self._edges, (len(batch), 1))])
            cuts = np.sort(np.clip(cuts, 0, self._starts[batch, None]))
            rows, columns = np.nonzero(np.diff(cuts))
            is_on = self._amounts[self._edges.searchsorted(cuts[rows, columns], "right") - 1] > 0
            rows, columns = rows[is_on], columns[is_on]
            if (points := points + STENCIL * len(rows)) > MOST_POINTS:
                raise NotInvertible("the data change too often for so many times")
            begin, half = cuts[rows, columns, None], np.diff(cuts)[rows, columns, None] / 2
            when = begin + half * (1 + nodes)
            weights = (half * shares).ravel() * self._signal(when.ravel())
            lags = np.maximum(t[rows] - when, lags[rows]).ravel()
            yield np.repeat(rows, STENCIL), len(batch), lags, weights


def _weights(tables: Tables, rows: Indices, count: int, lags: Floats, factors: Floats) -> Weights:
    """Of `count` sums. Each term adds a factor times the inverse at a lag to its row."""
    from scipy.sparse import csr_array

    starts, width = rows.searchsorted(np.arange(count + 1)), len(tables.levels)
    summing = csr_array((factors, np.arange(len(lags)), starts), (count, len(lags)))
    sizes = np.bincount(rows * width + tables.places(lags), abs(factors), count * width)
    return Weights(summing @ tables.reading(lags), sizes.reshape(count, width))


def _sampled(signal: Callable[[Floats], Floats], begin: Floats, end: Floats) -> Floats:
    """At Chebyshev points of each piece, ends included."""
    times = begin[:, None] + (end - begin)[:, None] * _SHARES
    times[:, 0], times[:, -1] = begin + INSIDE * np.where(begin, begin, end), end * (1 - INSIDE)
    return signal(times.ravel()).reshape(times.shape)


def _partition(
    signal: Callable[[Floats], Floats], cuts: Floats, times: Floats
) -> tuple[Floats, Floats]:
    """The edges of pieces on which the input is a polynomial, and about ∫|a| on each."""
    edges = np.unique([0.0, *cuts[cuts < times.max()], times.max()])
    values = _sampled(signal, edges[:-1], edges[1:])
    while len(edges) <= MOST_PIECES:
        lengths, misses = np.diff(edges), abs(values @ _TAIL).max(axis=1)
        amounts = lengths * abs(values[:, 1:-1]).mean(axis=1)
        so_far = np.cumsum(amounts)
        first = so_far[max(int(edges.searchsorted(times.min(), "right")) - 2, 0)]
        floors = np.maximum(SMALL * np.maximum(so_far, first), NEGLIGIBLE * so_far[-1])
        is_rough = misses > ACCURACY * np.maximum(abs(values).max(axis=1), floors / lengths)
        rough = np.flatnonzero(is_rough & (lengths > SHORTEST * edges[1:]))
        if not len(rough):
            return edges, amounts
        if lengths[0] < 1e-280:
            raise NotInvertible("the data are too singular at t = 0")
        middles = edges[rough] + lengths[rough] / 2
        values[rough] = _sampled(signal, edges[rough], middles)
        values = np.insert(values, rough + 1, _sampled(signal, middles, edges[rough + 1]), axis=0)
        edges = np.insert(edges, rough + 1, middles)
    raise NotInvertible("the data change too often")
