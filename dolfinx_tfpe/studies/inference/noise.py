"""The noise of a measured curve: independent, or an Ornstein–Uhlenbeck process plus white noise.

Residuals at times tᵢ and tⱼ correlate as (1 − η) exp(−|tᵢ − tⱼ| / τ), where τ is the correlation
time and η the independent share. Taking ρᵢ = exp(−Δtᵢ / τ) times each residual from the next
leaves a tridiagonal covariance, so the likelihood costs O(n) for any spacing of the times.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...arrays import Floats

# Below this share of the shortest gap, τ leaves no correlation to speak of.
SHORTEST_TIME = 0.1
# Beyond so many times the record's length, the noise is a random walk whatever τ is.
LONGEST_TIME = 30.0
# An independent share below this is as good as none, and keeps the covariance definite.
LEAST_SHARE = 1e-7


@functools.cache
def _lapack() -> Any:
    """Imported on first use, since a run that fits nothing should not wait for it."""
    from scipy.linalg import lapack

    return lapack


class Replicates:
    """Splits residuals at sorted times into the mean at each time and the scatter about it."""

    def __init__(self, times: Floats) -> None:
        distinct, self._first, self.counts = np.unique(times, return_index=True, return_counts=True)
        self.gaps, self.size = np.diff(distinct), len(times)

    def split(self, r: Floats) -> tuple[Floats, Floats]:
        """`r` has a column for each vector of residuals."""
        if len(self.counts) == self.size:
            return r, r[:0]
        means = np.add.reduceat(r, self._first) / self.counts[:, None]
        return means, r - np.repeat(means, self.counts, axis=0)

    @property
    def limits(self) -> list[tuple[float, float]]:
        """Of ln τ and ln η."""
        shortest, longest = SHORTEST_TIME * self.gaps.min(), LONGEST_TIME * self.gaps.sum()
        return [(math.log(shortest), math.log(longest)), (math.log(LEAST_SHARE), 0.0)]

    @functools.cached_property
    def starts(self) -> "Noises":
        """For the search. At η = 1 τ has no effect, and near η = 0 ln η has none."""
        times = np.exp(np.linspace(*self.limits[0], 9)[1:-1])
        return Noises([Noise(self, t, share) for t in times for share in (1e-4, 0.01, 0.1, 0.6)])

    def grid(self, spacings: Sequence[float]) -> list["Noise"]:
        """Noises that cover the limits, with about these spacings of ln τ and ln η."""
        counts = [math.ceil((high - low) / s) + 1 for (low, high), s in zip(self.limits, spacings)]
        nodes = itertools.product(*map(np.linspace, *zip(*self.limits), counts))
        return [Noise(self, *np.exp(node)) for node in nodes]


class Noise:
    """The correlation matrix R of one curve's residuals, in factored form. By default R = I."""

    def __init__(self, replicates: Replicates, time: float = 0.0, share: float = 1.0) -> None:
        self.replicates, self.time, self.share = replicates, time, share
        gaps, counts = replicates.gaps, replicates.counts
        self._rho = rho = np.exp(-gaps / time) if time else np.zeros(len(gaps))
        white, variances = share / counts, share / counts
        self._band = np.zeros((2, len(counts)), order="F")
        if time:
            fresh = (1 - share) * -np.expm1(-2 * gaps / time) + rho**2 * white[:-1]
            diagonal = white + np.append(1 - share, fresh)
            variances, self._band[1, :-1], _ = _lapack().dpttrf(diagonal, -rho * white[:-1])
        self._deviations = np.sqrt(variances)[:, None]
        scattered = (replicates.size - len(counts)) * math.log(share)
        self.log_determinant = float(np.log(variances * counts).sum()) + scattered

    def whiten(self, r: Floats) -> Floats:
        """e with eᵀe = rᵀR⁻¹r, for each column of r. Its first rows are for the distinct times."""
        means, scatter = self.replicates.split(r.reshape(len(r), -1))
        if self.time:
            means = np.vstack([means[:1], means[1:] - self._rho[:, None] * means[:-1]])
            means, _ = _lapack().dtbtrs(self._band, means, uplo="L", diag="U")
        e = np.vstack([means / self._deviations, scatter / math.sqrt(self.share)])
        return e.reshape(-1, *r.shape[1:])

    def deviance(self, r: Floats) -> float:
        """−2 ln L at the likeliest size of the noise, less a constant."""
        e = self.whiten(r)
        return len(r) * math.log(max(float(e @ e), np.finfo(float).tiny)) + self.log_determinant


class Noises:
    """Many noises of one curve, as one block-diagonal system."""

    def __init__(self, noises: Sequence[Noise]) -> None:
        self.noises = noises
        self._rho = np.array([noise._rho for noise in noises])
        self._band = np.asfortranarray(np.hstack([noise._band for noise in noises]))
        self._deviations = np.array([noise._deviations[:, 0] for noise in noises])
        self._shares = np.array([noise.share for noise in noises])
        self._log_determinants = np.array([noise.log_determinant for noise in noises])

    def deviances(self, r: Floats) -> Floats:
        """`Noise.deviance` for each."""
        means, scatter = self.noises[0].replicates.split(r[:, None])
        fresh = np.tile(means.T, (len(self.noises), 1))
        fresh[:, 1:] -= self._rho * means[:-1, 0]
        e, _ = _lapack().dtbtrs(self._band, fresh.reshape(-1, 1), uplo="L", diag="U")
        squares = np.sum((e.reshape(fresh.shape) / self._deviations) ** 2, axis=1)
        squares += np.sum(scatter**2) / self._shares + np.finfo(float).tiny
        return len(r) * np.log(squares) + self._log_determinants


def likeliest_noise(replicates: Replicates, r: Floats) -> Noise:
    """τ and η by maximum likelihood. A coarse grid comes first, since there may be two maxima."""
    start = replicates.starts.noises[int(replicates.starts.deviances(r).argmin())]
    return best_noise(lambda noise: noise.deviance(r), start)


def best_noise(deviance: Callable[[Noise], float], start: Noise) -> Noise:
    from scipy.optimize import minimize

    def noise(logarithms: Any) -> Noise:
        return Noise(start.replicates, *np.exp(logarithms))

    first, limits = np.log([start.time, start.share]), start.replicates.limits
    found = minimize(lambda x: deviance(noise(x)), first, bounds=limits, options={"eps": 1e-6})
    # The search slows down as ln η falls, and may end short of its limit.
    return min(noise(found.x), noise([found.x[0], limits[1][0]]), key=deviance)
