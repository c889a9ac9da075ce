"""Integrals of a past step's Lagrange basis against ω_α and against exponentials.

Inside a past step, σ runs backwards from 0 at its end to 1 at its start. Every integral has a
closed form that is stable near the step, and a Gauss rule that is exact to rounding away from it.
"""

import math

import numpy as np
from numpy.polynomial import legendre

from ..arrays import Floats
from .collocation import Collocation, lagrange_coefficients, lagrange_values

_POINTS, _WEIGHTS = legendre.leggauss(12)
_SIGMA = (_POINTS + 1) / 2


class Kernel:
    def __init__(self, scheme: Collocation) -> None:
        self._alpha = scheme.alpha
        self._monomials = lagrange_coefficients(1 - scheme.nodes)
        self._gauss = _WEIGHTS[:, None] / 2 * lagrange_values(1 - scheme.nodes, _SIGMA)

    def increments(self, grid: Floats, offsets: Floats) -> Floats:
        """How the weight of each past stage value changes from t = grid[-1] to t + offsets[i].

        That is ∫ [ω_α(t + offset − τ) − ω_α(t − τ)] ℓ(τ) dτ over each step of `grid`: for one
        stage, the paper's ω_nj − ω_{n−1,j}. The shape is (offsets, steps × stages).
        """
        alpha = self._alpha
        lengths = grid[1:] - grid[:-1]
        distance = (grid[-1] - grid[1:]) / lengths
        shift = offsets[:, None] / lengths
        lag = distance[:, None] + _SIGMA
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
            return (distance + _SIGMA) ** (alpha - 1) @ self._gauss
        far_end = (1 + distance) ** alpha
        moments = [(far_end - distance**alpha) / alpha]
        for m in range(1, len(self._monomials)):
            moments.append((far_end - m * distance * moments[-1]) / (alpha + m))
        return np.dot(moments, self._monomials)

    def exponential_weights(self, grid: Floats, rates: Floats) -> Floats:
        """∫ e^{−λ (t − τ)} ℓ(τ) dτ over each step, t = grid[-1]; shape (rates, steps × stages)."""
        lengths = grid[1:] - grid[:-1]
        z = rates[:, None] * lengths
        weights = np.exp(-z[..., None] * _SIGMA) @ self._gauss
        steep = z > 4
        z = z[steep]
        moments = [-np.expm1(-z) / z]
        for m in range(1, len(self._monomials)):
            moments.append((m * moments[-1] - np.exp(-z)) / z)
        weights[steep] = np.transpose(moments) @ self._monomials
        weights *= (lengths * np.exp(-rates[:, None] * (grid[-1] - grid[1:])))[..., None]
        return weights.reshape(len(rates), -1)
