"""From any Φ(s) to its sum of exponentials.

Write s/Φ(s) = const + impulse · s − ∫ dμ(λ) / (s + λ), so that −K′(t) = ∫ e^{−λt} dμ(λ). In log λ,
e^{−λt} has so few high frequencies that L(x) = sinc(x/h) e^{−x²/2} interpolates it from the
lattice, for all t at once. So the rate λ_m gets the weight ∫ L(log λ/λ_m) dμ(λ). L is entire, and
Cauchy's theorem moves that integral from the negative axis to a ray, where Φ can be evaluated.
"""

import dataclasses
import functools
import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..arrays import Complexes, Floats
from .memory import ExponentialSum, Memory, lattice, power_law, power_law_sum
from .memory_samples import LOWEST_ORDER, MemoryFunction, MemorySamples, refuse

# The lattice's spacing h, the ray's angle to the negative axis, and its points for each rate. The
# error is about e^{−π²/2h}, and rounding grows by e^{π angle/h}.
NEAR_AXIS = 0.18, 0.3, 4
# The same for a ray that passes singularities off the axis.
OFF_AXIS = 0.15, 0.7, 3
# The relative error at which a sum of exponentials is taken at once.
AIM = 1e-9
# The relative error beyond which it is refused.
WORST = 1e-7
# The distance in log λ at which L has died out.
REACH = 10.8
# In log s, how far the effects of an end of the lattice or of Φ's usable range reach.
MARGIN = 21.0


def memory_of(alpha: float | None, function: MemoryFunction | None, decay: float = 0.0) -> Memory:
    """The memory with Φ = `function`, or else Φ = s^alpha, for a substance that decays."""
    if function is None:
        assert alpha is not None
        return power_law(alpha).with_decay(decay)
    is_fixed = getattr(function, "is_fixed", False)
    return (_of_formula if is_fixed else _of_function)(function).with_decay(decay)


@functools.lru_cache(16)
def _of_formula(function: MemoryFunction) -> Memory:
    """Sampling refuses what is no memory. The sum of exponentials waits until it is needed."""
    samples = MemorySamples(function)
    return Memory(
        samples.phi,
        functools.cache(lambda: expand(samples)),
        samples.at_start,
        samples.final_share,
    )


def _of_function(function: MemoryFunction) -> Memory:
    """A user's function may change later, as a lambda in a loop does, so it is expanded now."""
    samples = MemorySamples(function)
    exponentials = expand(samples)

    def phi(s: Complexes) -> Complexes:
        return (samples if samples.is_current() else exponentials).phi(s)

    return Memory(phi, lambda: exponentials, samples.at_start, samples.final_share)


def expand(samples: MemorySamples) -> ExponentialSum:
    # With rates counted from the gap, a tail that fades exponentially keeps its relative accuracy.
    # Nor is Φ then needed at small s, where most ways of writing it lose their digits.
    gap = samples.gap()
    if gap == math.inf and samples.orders.min() > 0.5:
        best = samples.noise.argmin()
        floor = samples.s[best] / samples.values[best]
        return dataclasses.replace(power_law_sum(1.0), floor=floor)
    gap = gap if gap < math.inf else float(samples.s[samples.noise.argmin()])
    # Singularities off the axis must lie behind the ray, as seen from its start.
    for shift, choice in (gap, NEAR_AXIS), (gap / 50, OFF_AXIS):
        memory = _on_lattice(samples, shift, *choice)
        s, errors = _errors(memory, samples)
        if errors.max() < AIM:
            return memory
    failed = s[~(errors < WORST)]
    if not len(failed):
        return memory
    if not (gap or samples.is_settled_below) and failed[-1] < samples.s[0] * math.exp(MARGIN):
        return dataclasses.replace(memory, longest=1 / failed[-1])
    refuse(
        "cannot be inverted accurately. For complex s "
        "it has zeros, poles or a branch cut far from the negative axis, or it grows "
        "exponentially, as with a fixed delay or waiting times that are nearly all alike"
    )


def amounts_on_lattice(
    symbol: MemoryFunction, slowest: float, count: int, spacing: float, angle: float, points: int
) -> Floats:
    """The amounts of so many rates from the `slowest` on, for the `symbol` s/Φ(s)."""
    step, reach = spacing / points, round(points * REACH / spacing)
    along = np.arange(-reach, points * (count - 1) + reach + 1)
    ray: Complexes = -np.exp(math.log(slowest) + step * along - 1j * angle)
    x = step * np.arange(-reach, reach + 1) - 1j * angle
    weights = step / math.pi * np.sinc(x / spacing) * np.exp(x - x**2 / 2)
    return np.einsum("ij,j", sliding_window_view(symbol(ray), len(x))[::points], weights).imag


def _on_lattice(
    samples: MemorySamples, gap: float, spacing: float, angle: float, points: int
) -> ExponentialSum:
    rates = lattice(spacing)
    # Below the gap there is only rounding to find.
    first = int(rates.searchsorted(gap * math.exp(-2 * REACH)))
    amounts = np.zeros(len(rates))
    with np.errstate(all="ignore"):
        amounts[first:] = amounts_on_lattice(
            lambda s: samples.symbol(s - gap),
            rates[first],
            len(rates) - first,
            spacing,
            angle,
            points,
        )
        amounts *= rates / (rates + gap)

        # The two constants follow from Φ at a small and at a large s.
        low = max(rates[0] * math.exp(MARGIN), gap)
        if not (gap or samples.is_settled_below):
            low = samples.s[0] * math.exp(MARGIN / 2)
        s = np.array([low, max(rates[-1] * math.exp(-MARGIN), 10 * low)])
        symbol = samples.symbol(s + 0j).real
        rest = symbol - s[:, None] / (s[:, None] + rates + gap) @ amounts
        impulse = (rest[1] - rest[0]) / (s[1] - s[0])
        floor = rest[0] - impulse * s[0]
    # Where all the mass ends up at rest, rounding must not keep it moving.
    floor = floor if abs(floor) > AIM * symbol[0] else 0.0
    orders = np.log(samples.s), np.clip(samples.orders, LOWEST_ORDER, 1)
    return ExponentialSum(spacing, amounts, floor, impulse, orders, shift=gap)


def _errors(memory: ExponentialSum, samples: MemorySamples) -> tuple[Floats, Floats]:
    """On the imaginary axis, the relative error in s/Φ is like that in K at t = 1/|s|."""
    rates, h = lattice(memory.spacing), memory.spacing
    is_checked = (samples.s > max(rates[0] * math.exp(2 * MARGIN), memory.shift / 100)) & (
        samples.s < rates[-1] * math.exp(-2 * MARGIN)
    )
    errors = []
    with np.errstate(all="ignore"):
        heights = samples.s[is_checked]
        s = 1j * heights - memory.shift
        for part in np.array_split(s, 1 + len(s) // 32):
            first, last = np.log(part.imag[[0, -1]]) + MARGIN * np.array([-0.2, 1.4])
            window = memory.window(round(first / h), round(last / h))
            transform = window.impulse + 1 / (part[:, None] + window.rates) @ window.amounts
            errors.append(memory.floor + part * transform)
        relative = abs(np.concatenate(errors) / samples.symbol(s) - 1)
    return heights, np.nan_to_num(relative - 100 * samples.noise[is_checked], nan=math.inf)
