"""The weights that past steps have in K ∗ U. Inside a past step, σ runs from 0 at its end to 1."""

import math
from collections.abc import Sequence

import numpy as np

from ..arrays import Floats
from .collocation import Collocation
from .polynomials import (
    GAUSS_POINTS,
    GAUSS_WEIGHTS,
    exponential_moments,
    lagrange_coefficients,
    lagrange_values,
)

# A mode is gone after λ t has reached this, and exponentials that underflow are slow.
FORGOTTEN = 200.0
# The first stage lies at least this far into a step. Modes must act as an impulse up to there.
_STAGE_SHARE = 1e9


class PowerKernel:
    """The weights for K = ω_α: closed forms near a step, and a Gauss rule away from it."""

    def __init__(self, scheme: Collocation) -> None:
        self._alpha, self._nodes = scheme.alpha, scheme.nodes
        self._monomials = lagrange_coefficients(1 - scheme.nodes)
        self._gauss = GAUSS_WEIGHTS[:, None] * lagrange_values(1 - scheme.nodes, GAUSS_POINTS)

    def increments(self, times: Sequence[float], k: float) -> Floats:
        """How the weight of each past stage value changes from t = times[-1] to t + c_i k.

        That is ∫ [K(t + c_i k − τ) − K(t − τ)] ℓ(τ) dτ over each step of `times`: for one stage,
        the paper's ω_nj − ω_{n−1,j}. The shape is (stages, steps × stages).
        """
        alpha, grid, offsets = self._alpha, np.array(times), k * self._nodes
        lengths = grid[1:] - grid[:-1]
        distance = (grid[-1] - grid[1:]) / lengths
        shift = offsets[:, None] / lengths
        lag = distance[:, None] + GAUSS_POINTS
        # A first step of 1e-24 is ordinary, and its two weights agree to 24 digits.
        change = lag ** (alpha - 1) * np.expm1((alpha - 1) * np.log1p(shift[..., None] / lag))
        weights = change @ self._gauss
        for j in np.flatnonzero(distance < 1):
            before = self._power_integrals(distance[j])
            for i, later in enumerate(distance[j] + shift[:, j]):
                weights[i, j] = self._power_integrals(later) - before
        weights *= (lengths**alpha / math.gamma(alpha))[:, None]
        return weights.reshape(len(offsets), -1)

    def _power_integrals(self, distance: float) -> Floats:
        """∫₀¹ (distance + σ)^{α−1} ℓ_j dσ for each j."""
        alpha = self._alpha
        if distance >= 1:
            return (distance + GAUSS_POINTS) ** (alpha - 1) @ self._gauss
        far_end = (1 + distance) ** alpha
        moments = [(far_end - distance**alpha) / alpha]
        for m in range(1, len(self._monomials)):
            moments.append((far_end - m * distance * moments[-1]) / (alpha + m))
        return np.dot(moments, self._monomials)


class ExponentialKernel:
    """The weights for any sum of exponentials. Each step's share of a mode is kept, and fades."""

    def __init__(self, scheme: Collocation) -> None:
        self._memory, self._nodes = scheme.memory, scheme.nodes[:, None]
        self._monomials = lagrange_coefficients(1 - scheme.nodes).T.copy()
        self._span = (0, 0)
        self._times: list[float] = []
        self._shares = np.zeros((0, 0))
        self._latest = (math.nan, np.zeros(0), np.zeros(0))

    def increments(self, times: Sequence[float], k: float) -> Floats:
        """As `PowerKernel.increments`."""
        if len(times) < 2:
            return np.zeros((len(self._nodes), 0))
        span = self._memory.span(times[-1] + k, min(times[-1] - times[-2], _STAGE_SHARE * k))
        rates, amounts, impulse = self._memory.window(*span)
        if span != self._span or times != self._times:
            self._follow(times, span, rates)
        change = np.expm1(self._nodes * np.maximum(-k * rates, -FORGOTTEN * 100))
        weights = (change * amounts).dot(self._shares.T)
        weights[:, -1] -= impulse
        return weights

    def _follow(self, times: Sequence[float], span: tuple[int, int], rates: Floats) -> None:
        kept, stages = len(times) - 2, len(self._nodes)
        if span == self._span and kept and times[:-1] == self._times[-kept - 1 :]:
            length = times[-1] - times[-2]
            if length != self._latest[0]:
                moments = exponential_moments(length * rates, stages)
                self._latest = length, length * self._monomials.dot(moments), fading(length * rates)
            _, new, factor = self._latest
            self._shares = np.concatenate([self._shares[-kept * stages :] * factor, new])
        else:
            self._shares = self.shares(np.array(times), rates)
            self._latest = (math.nan, *self._latest[1:])
        self._span, self._times = span, list(times)

    def shares(self, grid: Floats, rates: Floats) -> Floats:
        """∫ e^{−λ (t − τ)} ℓ(τ) dτ over each step, t = grid[-1]; shape (steps × stages, rates)."""
        lengths, stages = (grid[1:] - grid[:-1])[:, None], len(self._nodes)
        own = self._monomials.dot(exponential_moments((lengths * rates).ravel(), stages))
        faded = lengths * fading((grid[-1] - grid[1:])[:, None] * rates)
        return (own.reshape(stages, *faded.shape) * faded).swapaxes(0, 1).reshape(-1, len(rates))


def fading(z: Floats) -> Floats:
    """e^{−z}, but zero where products of it would end as slow, denormal numbers."""
    return np.exp(-np.minimum(z, FORGOTTEN)) * (z < FORGOTTEN)
