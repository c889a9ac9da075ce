"""Particles that have been waiting for some time when the run starts.

After a wait of length a, the initial density moves as K(t + a) u₀ and not as K(t) u₀. For a = ∞
the traps are in equilibrium, and K(∞) = 1/Φ′(0) is the share that moves.
"""

import math
from typing import Any

import numpy as np

from ..arrays import Complexes, Floats
from .collocation import Collocation
from .history import History
from .kernel import FORGOTTEN
from .memory import SLOWEST, Memory, lattice
from .polynomials import exponential_moments

# A window's slow rates stand in for others to rounding, in a transform at so many times their s.
MARGIN = 100.0


class AgedHistory:
    """Adds (K(t + age) − K(t)) e^{−decay · t} u₀ to the w of another history."""

    def __init__(self, history: History, scheme: Collocation, size: int, age: float) -> None:
        self._history, self._nodes, self._start = history, scheme.nodes, np.zeros(size)
        rates, self._lacking, self._impulse = _lacking(scheme.memory, age)
        self._rates = rates + scheme.memory.decay

    def begin(self, u: Floats) -> None:
        self._start = u.copy()

    def increments(self, t: float, k: float) -> Floats:
        lasting = self._rates * t < 700
        rates, spans = self._rates[lasting], k * self._nodes
        means = exponential_moments((spans[:, None] * rates).ravel(), 1).reshape(len(spans), -1)
        lacking = spans * (means @ (self._lacking[lasting] * np.exp(-rates * t)))
        lacking += self._impulse * (t == 0)
        return self._history.increments(t, k) - lacking[:, None] * self._start

    def append(self, t: float, U: Floats) -> None:
        self._history.append(t, U)

    def state(self) -> tuple[dict[str, Any], Floats]:
        facts, rows = self._history.state()
        return facts, np.vstack([self._start, rows])

    def restore(self, facts: dict[str, Any], rows: Floats) -> None:
        self._start = rows[0].copy()
        self._history.restore(facts, rows[1:])


def _lacking(memory: Memory, age: float) -> tuple[Floats, Floats, float]:
    """K(t) − K(t + age) before any decay: its rates, their amounts, and its impulse."""
    kernel = memory.expand()
    rates = lattice(kernel.spacing) + kernel.shift
    with np.errstate(over="ignore"):
        return rates, -kernel.amounts * np.expm1(-rates * age), kernel.impulse


def mobile_share(memory: Memory, age: float) -> float:
    """K(age), which is w/u at the start."""
    if not age:
        return memory.at_start
    kernel = memory.expand()
    if age == math.inf:
        return kernel.floor
    with np.errstate(over="ignore"):
        ages = (lattice(kernel.spacing) + kernel.shift) * age
    return kernel.floor + float(kernel.amounts @ np.exp(-ages))


def released_share(memory: Memory, age: float, s: Complexes) -> Complexes:
    """Φ times the transform of K(t + age), at s + decay. It multiplies M u₀, and is 1 at age 0."""
    p = s + memory.decay
    if age == math.inf:
        slowest = np.full(1, math.exp(SLOWEST), dtype=complex)
        return memory.phi(s) / p * (slowest / memory.function(slowest)).real
    kernel = memory.expand()
    longest = MARGIN * max(age, float(1 / abs(p).min()))
    rates, amounts, _ = kernel.window(*kernel.span(longest, age))
    lasting = rates * age < FORGOTTEN
    rates, amounts = rates[lasting], amounts[lasting] * np.exp(-rates[lasting] * age)
    return memory.phi(s) * (kernel.floor / p + 1 / (p[:, None] + rates) @ amounts)
