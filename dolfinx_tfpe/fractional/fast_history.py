"""A history with fixed work per step, by a sum of exponentials.

The trapezoid rule in log λ turns ω_α(τ) = (sin πα / π) ∫₀^∞ λ^{−α} e^{−λτ} dλ into a sum over the
rates λ_m = e^{mh}, for all integers m. Each rate has a mode y_m = ∫ e^{−λ_m (t − τ)} U(τ) dτ.
Only a moving window of them is stored, so neither the end time nor the shortest step need be
known in advance:

- The latest steps are summed directly. A mode that dies out across them is dropped.
- Where λ t < 1, y is a smooth function of λ. A few Chebyshev rates stand in for all of those
  modes, and the window takes new modes from their interpolant as t grows.
"""

import math
from typing import Any

import numpy as np

from ..arrays import Floats
from .collocation import Collocation, lagrange_values
from .history import DirectHistory
from .kernel import Kernel

# These give a relative error of about 1e-12 in the kernel's increments. The first two also fix
# the meaning of stored modes, so changing them needs a new checkpoint format.
SPACING = 0.3
SLOW_RATES = (1 - np.cos(np.linspace(0, np.pi, 11))) / 2
NEGLIGIBLE_DECAY = 33.0

# Steps move into the modes a block at a time, since one matrix product is far cheaper than many.
BLOCK_STEPS = 12
KEPT_STEPS = 3


def _rates(first: int, last: int) -> Floats:
    """The Chebyshev rates in [0, λ_{first−1}], then λ_first … λ_{last−1}."""
    lattice = np.exp(SPACING * np.arange(first - 1, last))
    return np.concatenate([lattice[0] * SLOW_RATES, lattice[1:]])


class FastHistory:
    """Given the `plan` of times that steps will end at, it reads its modes once for each block."""

    def __init__(self, scheme: Collocation, size: int, plan: Floats | None = None) -> None:
        self._scheme = scheme
        self._plan = np.zeros(0) if plan is None else plan
        self._ready: dict[tuple[float, float], Floats] = {}
        self._kernel = Kernel(scheme)
        self._recent = DirectHistory(scheme, size)
        self._modes = np.zeros((0, size))
        self._window = (0, 0)
        self._rates = self._weights = np.zeros(0)
        below = np.exp(-SPACING * np.arange(150))
        self._slow_weights = below ** (1 - scheme.alpha) @ lagrange_values(SLOW_RATES, below)

    def increments(self, t: float, k: float) -> Floats:
        result = self._recent.increments(t, k)
        if len(self._modes):
            if (t, k) not in self._ready:
                self._sum_modes(t, k)
            result += self._ready[t, k]
        return result

    def _sum_modes(self, t: float, k: float) -> None:
        """For this step, and the planned ones that follow it in this block."""
        first = self._plan.searchsorted(t, side="right")
        ends = self._plan[first:][: BLOCK_STEPS + KEPT_STEPS + 1 - len(self._recent.grid)]
        starts, lengths = np.append(t, ends[:-1]), np.append(k, np.diff(ends))
        self._reach(starts[-1] + lengths[-1])
        ages = (starts - self._recent.grid[0])[:, None, None]
        change = np.expm1(-np.outer(lengths, self._scheme.nodes)[..., None] * self._rates)
        weights = self._weights * np.exp(-self._rates * ages) * change
        sums = weights.reshape(-1, len(self._rates)) @ self._modes
        self._ready = dict(zip(zip(starts, lengths), np.split(sums, len(starts))))

    def append(self, t: float, U: Floats) -> None:
        if self._scheme.alpha == 1:
            return
        self._recent.append(t, U)
        if len(self._recent.grid) > BLOCK_STEPS + KEPT_STEPS:
            self._absorb_block(t)

    def _set_window(self, first: int, last: int) -> None:
        alpha = self._scheme.alpha
        self._window = (first, last)
        self._rates = _rates(first, last)
        weights = SPACING * math.sin(math.pi * (1 - alpha)) / math.pi * self._rates ** (1 - alpha)
        slow = len(SLOW_RATES)
        weights[:slow] = weights[slow - 1] * self._slow_weights
        self._weights = weights

    def _reach(self, t: float) -> None:
        """Lower the window until the Chebyshev rates have λ t ≤ 1."""
        slow = len(SLOW_RATES)
        slowest = self._rates[slow - 1]
        if slowest * t <= 1:
            return
        first, last = self._window
        lowered = math.floor(-math.log(2 * t) / SPACING)
        interpolation = lagrange_values(SLOW_RATES, _rates(lowered, first) / slowest)
        self._modes = np.concatenate([interpolation @ self._modes[:slow], self._modes[slow:]])
        self._set_window(lowered, last)

    def _absorb_block(self, t: float) -> None:
        self._ready = {}
        block = np.array(self._recent.grid[: BLOCK_STEPS + 1])
        first = self._window[0] if len(self._modes) else math.floor(-math.log(t) / SPACING)
        last = math.ceil(math.log(NEGLIGIBLE_DECAY / (t - block[-1])) / SPACING)
        self._set_window(first, last)
        values = self._recent.rows[: BLOCK_STEPS * self._scheme.stages]
        modes = self._kernel.exponential_weights(block, self._rates) @ values
        # A mode that joins at the fast end has already forgotten everything before this block.
        for mode, old, decay in zip(modes, self._modes, np.exp(-self._rates * np.ptp(block))):
            mode += decay * old
        self._modes = modes
        self._recent.forget(BLOCK_STEPS)

    def state(self) -> tuple[dict[str, Any], Floats]:
        facts, rows = self._recent.state()
        facts |= {"window": list(self._window), "modes": len(self._modes)}
        return facts, np.concatenate([self._modes, rows])

    def restore(self, facts: dict[str, Any], rows: Floats) -> None:
        self._modes = np.array(rows[: facts["modes"]])
        self._recent.restore(facts, rows[facts["modes"] :])
        self._set_window(*facts["window"])
