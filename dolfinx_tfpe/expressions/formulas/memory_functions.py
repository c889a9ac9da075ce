"""The named memories, and elementary functions that keep their digits for small complex z."""

import math

import numpy as np

from ...arrays import Complexes
from ...errors import InputError

# The trapezoid rule's step in log x, which gives 1e-15 for a pole at least π/4 away.
STEP = 0.125
# The angle of the ray along which it integrates, which keeps the poles that far away.
TILT = math.pi / 4
# Series take over where s is this many times smaller or larger than all the rates.
APART = 1e3
# So many of their terms then reach rounding.
TERMS = 6
# The largest β of a truncated power law.
STEEPEST_TAIL = 10.0


def log1p(z: Complexes) -> Complexes:
    """NumPy's own loses the real part of a small z."""
    x, y = np.real(z), np.imag(z)
    small = 0.5 * np.log1p(x * (2 + x) + y * y) + 1j * np.arctan2(y, 1 + x)
    return np.where(abs(z) < 0.5, small, np.log(1 + z))


def tempered(s: Complexes, a: float, rate: float) -> Complexes:
    """(s + rate)^a − rate^a."""
    if rate < 0:
        raise InputError(f"the rate of tempered(s, a, rate) must not be negative, not {rate:g}")
    if rate == 0:
        return s**a
    return np.where(
        abs(s) < rate, rate**a * np.expm1(a * log1p(s / rate)), (s + rate) ** a - rate**a
    )


def truncated(s: Complexes, beta: float, t1: float, t2: float) -> Complexes:
    """1/ψ̂(s) − 1, for ψ(t) ∝ e^{−t/t2} / (1 + t/t1)^{1+β}.

    ψ mixes exponentials of the rates r = (x + t1/t2) / t1 with the weights x^β e^{−x} dx. So
    Φ = s ∫ weight / (r (r + s)) / ∫ weight / (r + s), in which nothing cancels.
    """
    if not (-1 < beta <= STEEPEST_TAIL and t1 > 0 and t2 > 0 and 1e-50 < t1 / t2 < 1e50):
        raise InputError(
            f"truncated(s, beta, t1, t2) needs -1 < beta <= {STEEPEST_TAIL:g}, and positive times "
            f"within a factor of 1e50 of each other, not beta = {beta:g}, t1 = {t1:g}, t2 = {t2:g}"
        )
    cutoff, z = t1 / t2, t1 * (np.real(s) + 1j * abs(np.imag(s)))
    # Far below the cutoff only x^β varies, and the rule's remaining terms are a geometric series.
    lowest = math.log(min(cutoff, 1)) - 4 - 34 / (2 + beta)
    step = STEP / (1 + max(beta, 0) / 10)
    x = np.exp(np.arange(lowest, math.log(60 + 6 * beta), step) + 1j * TILT)
    weights = x ** (1 + beta) * np.exp(-x)
    weights[0] /= -math.expm1(-step * (1 + beta))
    rates = x + cutoff
    both = np.stack([weights / rates, weights], axis=1)

    sums = np.empty((*z.shape, 2), dtype=complex)
    small, large = abs(z) * APART < cutoff, abs(z) > APART * abs(rates[-1])
    middle, powers = ~(small | large), np.arange(TERMS)[:, None]
    sums[middle] = 1 / (z[middle, None] + rates) @ both
    # The ratio is all that matters, so each series may drop a common factor.
    for part, ratio, moments in (
        (small, -z[small] / cutoff, (cutoff / rates) ** (powers + 1)),
        (large, -rates[-1] / z[large], (rates / rates[-1]) ** powers),
    ):
        sums[part] = np.vander(ratio, TERMS, increasing=True) @ (moments @ both)
    found = z * (sums[..., 0] / sums[..., 1])
    return np.where(np.imag(s) < 0, found.conj(), found)
