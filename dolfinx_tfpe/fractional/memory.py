"""A memory: Φ(s) for Laplace inversion, and a sum of exponentials for the histories.

The mobile part is w = (K ∗ u)_t, where K has the transform 1/Φ. On the rates λ_m = e^{mh},

    K(t) = floor + impulse δ(t) + Σ_m amounts_m e^{−(λ_m + shift) t}.

For Φ = s^α, that is the trapezoid rule in log λ for ω_α(t) = (sin πα / π) ∫ λ^{−α} e^{−λt} dλ.
The lattice covers every time that a run can reach, and a step uses a window of it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..arrays import Complexes, Floats
from ..errors import InputError
from .polynomials import exponential_moments, lagrange_values

# Logarithms of the lattice's ends: 1e14 and more beyond the longest run and the shortest step.
SLOWEST, FASTEST = -288.0, 518.4
# The power law's h, for a relative error of 1e-12. With SLOW_RATES it fixes the meaning of
# stored modes, so changing either needs a new checkpoint format.
POWER_SPACING = 0.3
SLOW_RATES = (1 - np.cos(np.linspace(0, np.pi, 11))) / 2
# Modes that are e^36 times slower than a time scale are constant on it, to rounding.
CONSTANT_BELOW = 36.0
# Modes that are this many times faster than a step act on it as an impulse.
INSTANT = 1e12
# Windows move by this many rates at a time, so that they last for many steps.
WINDOW_STRIDE = 16


class Window(NamedTuple):
    """K(t) = floor + impulse δ(t) + Σ amounts e^{−rates t}, on a range of times."""

    rates: Floats
    amounts: Floats
    impulse: float


def lattice(spacing: float) -> Floats:
    return np.exp(spacing * np.arange(round(SLOWEST / spacing), round(FASTEST / spacing)))


def window_rates(spacing: float, first: int, last: int) -> Floats:
    """The Chebyshev rates in [0, λ_{first−1}], then λ_first … λ_{last−1}."""
    rates = np.exp(spacing * np.arange(first - 1, last))
    return np.concatenate([rates[0] * SLOW_RATES, rates[1:]])


@functools.cache
def _onto_slow_rates(spacing: float) -> Floats:
    below = np.exp(spacing * np.arange(-round(CONSTANT_BELOW / spacing), 1))
    return lagrange_values(SLOW_RATES, below)


@dataclass(frozen=True, eq=False)
class ExponentialSum:
    """The kernel K on the lattice of rates.

    Attributes:
        orders: log s, and d log Φ / d log s there.
        longest: The time beyond which Φ could not be evaluated well enough.
    """

    spacing: float
    amounts: Floats
    floor: float
    impulse: float
    orders: tuple[Floats, Floats]
    shift: float = 0.0
    longest: float = math.inf
    _windows: dict[tuple[int, int], Window] = field(default_factory=dict, init=False, repr=False)

    def with_decay(self, rate: float) -> "ExponentialSum":
        """s/Φ(s) becomes (s + rate)/Φ(s + rate): K′ gains the factor e^{−rate t}."""
        if not rate:
            return self
        before = lattice(self.spacing) + self.shift
        after = before + rate
        return dataclasses.replace(
            self,
            amounts=self.amounts * (before / after),
            floor=self.floor + self.impulse * rate + float(self.amounts @ (rate / after)),
            shift=self.shift + rate,
            longest=math.inf if rate * self.longest > 1 else self.longest,
        )

    def span(self, longest: float, shortest: float) -> tuple[int, int]:
        """The window for lags up to `longest`, and a step as short as `shortest`."""
        if longest > self.longest:
            raise InputError(
                f"loses too many digits below s = {1 / self.longest:.1e}, so it serves only up to "
                f"t = {self.longest:.1e}. Write it without a difference of nearly equal numbers, "
                "as expm1 and log1p allow",
                "memory",
            )
        stride = WINDOW_STRIDE * self.spacing
        fastest = math.log(INSTANT) - math.log(shortest)
        highest = math.floor(FASTEST / stride) - 1
        first = min(math.floor(-math.log(longest) / stride), highest - 1)
        return WINDOW_STRIDE * first, WINDOW_STRIDE * min(math.ceil(fastest / stride), highest)

    def phi(self, s: Complexes) -> Complexes:
        """Φ(s) from the sum itself, to about nine digits."""
        times = 1 / np.abs(s)
        rates, amounts, impulse = self.window(*self.span(float(times.max()), float(times.min())))
        return 1 / (self.floor / s + impulse + 1 / (s[..., None] + rates) @ amounts)

    def window(self, first: int, last: int) -> Window:
        """Where λ t < 1, e^{−λt} is smooth in λ, and a few rates stand in for all the slow ones."""
        if (first, last) not in self._windows:
            start = round(SLOWEST / self.spacing)
            # A mode beyond the lattice has no amount.
            amounts = np.append(self.amounts, np.zeros(max(last - start - len(self.amounts), 0)))
            below, within, above = np.split(amounts, [first - start, last - start])
            onto_slow = _onto_slow_rates(self.spacing)
            slow = below[-len(onto_slow) :] @ onto_slow
            slow[0] += below[: -len(onto_slow)].sum()
            faster = np.exp(self.spacing * np.arange(last, last + len(above))) + self.shift
            self._windows[first, last] = Window(
                window_rates(self.spacing, first, last) + self.shift,
                np.concatenate([slow, within]),
                self.impulse + float((above / faster).sum()),
            )
        return self._windows[first, last]


@dataclass(frozen=True, eq=False)
class Memory:
    """The relation ŵ = (s + decay) û / Φ(s + decay) between the density and its mobile part.

    Attributes:
        function: Φ before any decay, for complex s in the first quadrant.
        expand: Gives the sum of exponentials before any decay. That is slow, and only steps ask.
        at_start: K(0), which is w/u at t = 0.
        final_share: K(∞) = 1/Φ′(0), which is w/u in equilibrium. It is 0 if there is none.
        alpha: The α of Φ = s^α, if that is what was given and nothing decays.
    """

    function: Callable[[Complexes], Complexes]
    expand: Callable[[], ExponentialSum]
    at_start: float
    final_share: float
    alpha: float | None = None
    decay: float = 0.0

    def phi(self, s: Complexes) -> Complexes:
        """Φ(s + decay), for Re s > 0 and Im s ≥ 0. It is NaN where Φ has lost its digits."""
        return self.function(s + self.decay)

    def with_decay(self, rate: float) -> "Memory":
        return dataclasses.replace(self, alpha=None, decay=self.decay + rate) if rate else self

    @functools.cached_property
    def exponentials(self) -> ExponentialSum:
        return self.expand().with_decay(self.decay)

    @property
    def spacing(self) -> float:
        return self.exponentials.spacing

    @property
    def floor(self) -> float:
        return self.exponentials.floor

    @property
    def orders(self) -> tuple[Floats, Floats]:
        return self.exponentials.orders

    def span(self, longest: float, shortest: float) -> tuple[int, int]:
        return self.exponentials.span(longest, shortest)

    def window(self, first: int, last: int) -> Window:
        return self.exponentials.window(first, last)

    @functools.cached_property
    def is_classical(self) -> bool:
        """Whether w is a multiple of u, so that the past does not matter."""
        return not (self.exponentials.impulse or self.exponentials.amounts.any())

    def exponent(self, k: float) -> float:
        """The order α that the memory has on the time scale k."""
        if self.alpha is not None:
            return self.alpha
        order = float(np.interp(math.log(1 / k + self.decay), *self.orders))
        return 1 - (1 - order) / (1 + self.decay * k)

    def spread(self, t: float) -> float:
        """∫₀ᵗ K: free diffusion has the variance 2κ times this, if nothing decays."""
        if t <= 0:
            return 0.0
        rates, amounts, impulse = self.window(*self.span(t, t))
        return impulse + t * (self.floor + float(exponential_moments(t * rates, 1)[0] @ amounts))


def power_law(alpha: float) -> Memory:
    """Φ = s^α."""
    at_start = 1.0 if alpha == 1 else math.inf
    return Memory(
        lambda s: s**alpha, lambda: power_law_sum(alpha), at_start, float(alpha == 1), alpha
    )


def power_law_sum(alpha: float) -> ExponentialSum:
    """The modes beyond each end of the lattice sum as geometric series."""
    h, rates = POWER_SPACING, lattice(POWER_SPACING)
    orders = np.zeros(1), np.full(1, alpha)
    if alpha == 1:
        return ExponentialSum(h, 0 * rates, 1.0, 0.0, orders)
    amounts = h * math.sin(math.pi * min(alpha, 1 - alpha)) / math.pi * rates ** (1 - alpha)
    floor = amounts[0] / math.expm1(h * (1 - alpha))
    impulse = amounts[-1] / rates[-1] / math.expm1(h * alpha)
    return ExponentialSum(h, amounts, floor, impulse, orders)
