"""How the basis is built: one real pole for each band of times, and some vectors from each.

A plan can be carried out again for other parameters, and its result is smooth in them.
"""

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..fractional.inversion import RATIO

# A good pole for the interval that ends at T is Φ(this / T). The vectors of a higher one take
# many more steps to cross the domain, and a lower one only costs a few for the earliest times.
TYPICAL_RATE = 15.0
# One pole serves values of Φ within this ratio. A wider band needs more vectors than an LU costs.
BAND_WIDTH = 300.0
# A plan is made anew once its poles are off by this factor.
OUTDATED = 5.0
# Relative to the largest ratio B_ii / M_ii. Below it, σ M + B may be singular to rounding.
LEAST_POLE = 1e-11
# A band begins with so many Krylov steps.
FIRST_DEPTH = 8
# It grows by this share of its steps at a time.
GROWTH = 0.25
# The last extension, which estimates the error, has this share of the band's steps.
LAST_SHARE = 0.1
# Fewer steps than this may not halve the error.
LEAST_GROWTH = 4
# The nodes of an interval that matter most have about this angle to the real axis.
PROBE_ANGLE = 1.2


def typical_s(interval: float, last: float) -> float:
    return TYPICAL_RATE / last * RATIO**interval


@dataclass(frozen=True)
class Band:
    """Consecutive intervals of time that share one pole of the rational Krylov space.

    Attributes:
        slowest, count: The number of the slowest interval, and how many there are.
        pole: In units of the model's `stiffness`.
        s: The real s in its middle.
    """

    slowest: int
    count: int
    pole: float
    s: float

    def probe(self, share: float) -> complex:
        """An s this share of the way through the band, with an interval to spare at each end."""
        return cmath.rect(self.s * RATIO ** ((share - 0.5) * (self.count + 2)), PROBE_ANGLE)


@dataclass(frozen=True)
class BasisPlan:
    """The recipe for a rational Krylov basis.

    Attributes:
        bands: From the fastest on.
        extensions: In the order in which they are made: a band's index and its Krylov steps.
    """

    bands: tuple[Band, ...]
    extensions: tuple[tuple[int, int], ...]

    @classmethod
    def for_rates(cls, rates: Mapping[int, float], last: float) -> "BasisPlan":
        """From the typical |Φ| of each interval, in the units of the poles."""
        intervals = np.array(sorted(rates, reverse=True))
        logs = np.minimum.accumulate(np.log([max(rates[j], LEAST_POLE) for j in intervals]))
        count = max(math.ceil(np.ptp(logs) / math.log(BAND_WIDTH)), 1)
        places = np.minimum((count * (logs[0] - logs) / (np.ptp(logs) or 1)).astype(int), count - 1)
        bands = []
        for place in np.unique(places):
            own, pole = intervals[places == place].tolist(), math.exp(logs[places == place].mean())
            middle = typical_s((own[0] + own[-1]) / 2, last)
            bands.append(Band(own[-1], own[0] - own[-1] + 1, pole, middle))
        depths = FIRST_DEPTH, LEAST_GROWTH
        return cls(tuple(bands), tuple((i, depth) for i in range(len(bands)) for depth in depths))

    def band_of(self, interval: int) -> int:
        return sum(interval < band.slowest for band in self.bands[:-1])

    def suits(self, rates: Mapping[int, float]) -> bool:
        """Whether the poles still lie among the rates of their bands."""
        for index, band in enumerate(self.bands):
            own = [max(rate, LEAST_POLE) for j, rate in rates.items() if self.band_of(j) == index]
            if not own or abs(np.log(own).mean() - math.log(band.pole)) > math.log(OUTDATED):
                return False
        return True

    def continues(self, other: "BasisPlan") -> bool:
        """Whether its basis begins with the other's."""
        done = other.extensions
        return not done or (self.bands, self.extensions[: len(done)]) == (other.bands, done)

    def steps_before(self, place: int) -> int:
        """The Krylov steps that the band of this extension has had before it."""
        return sum(depth for i, depth in self.extensions[:place] if i == self.extensions[place][0])

    def grown(self, index: int) -> "BasisPlan":
        depth = sum(steps for i, steps in self.extensions if i == index)
        # The steps come in pairs, for the real and imaginary parts of residuals.
        more, last = (max(2 * round(g * depth / 2), LEAST_GROWTH) for g in (GROWTH, LAST_SHARE))
        new = [(index, steps) for steps in (more - last, last) if steps]
        return replace(self, extensions=(*self.extensions, *new))


NO_BASIS = BasisPlan((), ())
