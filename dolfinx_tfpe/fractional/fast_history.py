"""A history with fixed work per step, by a sum of exponentials.

Each rate λ_m of the memory has a mode y_m = ∫ e^{−λ_m (t − τ)} U(τ) dτ.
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
from .collocation import Collocation
from .history import DirectHistory
from .kernel import ExponentialKernel, fading
from .memory import SLOW_RATES, window_rates
from .polynomials import lagrange_values

# A mode with this λ t has fallen below the error of the sum of exponentials.
NEGLIGIBLE_DECAY = 33.0
# Steps move into the modes a block at a time, since one matrix product is far cheaper than many.
BLOCK_STEPS = 12
# So many of the latest steps always stay out of the modes.
KEPT_STEPS = 3


class FastHistory:
    """The history as a window of exponential modes, and the latest steps.

    Given the `plan` of times that steps will end at, it reads its modes once for each block.
    """

    def __init__(self, scheme: Collocation, size: int, plan: Floats | None = None) -> None:
        self._memory, self._nodes = scheme.memory, scheme.nodes[:, None]
        self._plan = plan
        self._ready: dict[tuple[float, float], Floats] = {}
        self._kernel = ExponentialKernel(scheme)
        self._recent = DirectHistory(scheme, size, self._kernel)
        self._modes = np.zeros((0, size))
        self._window = (0, 0)
        self._rates = self._amounts = np.zeros(0)

    def increments(self, t: float, k: float) -> Floats:
        result = self._recent.increments(t, k)
        if len(self._modes):
            result += self._sum_modes(t, k)
        return result

    def _sum_modes(self, t: float, k: float) -> Floats:
        """For this step, and the planned ones that follow it in this block."""
        if self._plan is None:
            self._reach(t + k)
            return self._weights(t, k).dot(self._modes)
        if (t, k) not in self._ready:
            first = self._plan.searchsorted(t, side="right")
            ends = self._plan[first:][: BLOCK_STEPS + KEPT_STEPS + 1 - len(self._recent.grid)]
            starts, lengths = np.append(t, ends[:-1]), np.append(k, np.diff(ends))
            self._reach(starts[-1] + lengths[-1])
            weights = self._weights(starts[:, None, None], lengths[:, None, None])
            sums = weights.reshape(-1, len(self._rates)) @ self._modes
            self._ready = dict(zip(zip(starts, lengths), sums.reshape(*weights.shape[:2], -1)))
        return self._ready[t, k]

    def _weights(self, t: Any, k: Any) -> Floats:
        faded = self._amounts * np.exp((self._recent.grid[0] - t) * self._rates)
        return faded * np.expm1(-k * self._nodes * self._rates)

    def append(self, t: float, U: Floats) -> None:
        if self._memory.is_classical:
            return
        self._recent.append(t, U)
        if len(self._recent.grid) > BLOCK_STEPS + KEPT_STEPS:
            self._absorb_block(t)

    def _set_window(self, first: int, last: int) -> None:
        self._window = (first, last)
        self._rates, self._amounts, _ = self._memory.window(first, last)

    def _reach(self, t: float) -> None:
        """Lower the window until the Chebyshev rates have λ t ≤ 1."""
        (first, last), spacing, slow = self._window, self._memory.spacing, len(SLOW_RATES)
        slowest = math.exp(spacing * (first - 1))
        if slowest * t <= 1:
            return
        lowered = math.floor(-math.log(2 * t) / spacing)
        interpolation = lagrange_values(SLOW_RATES, window_rates(spacing, lowered, first) / slowest)
        self._modes = np.concatenate([interpolation @ self._modes[:slow], self._modes[slow:]])
        self._set_window(lowered, last)

    def _absorb_block(self, t: float) -> None:
        self._ready, spacing = {}, self._memory.spacing
        block = np.array(self._recent.grid[: BLOCK_STEPS + 1])
        first = self._window[0] if len(self._modes) else math.floor(-math.log(t) / spacing)
        last = math.ceil(math.log(NEGLIGIBLE_DECAY / (t - block[-1])) / spacing)
        self._set_window(first, last)
        values = self._recent.rows[: BLOCK_STEPS * len(self._nodes)]
        modes = self._kernel.shares(block, self._rates).T @ values
        # A mode that joins at the fast end has already forgotten everything before this block.
        old = self._modes[: len(modes)]
        old *= fading((block[-1] - block[0]) * self._rates[: len(old), None])
        modes[: len(old)] += old
        self._modes = modes
        self._recent.forget(BLOCK_STEPS)

    def state(self) -> tuple[dict[str, Any], Floats]:
        facts, rows = self._recent.state()
        facts |= {"window": list(self._window), "modes": len(self._modes)}
        return facts, np.concatenate([self._modes, rows])

    def restore(self, facts: dict[str, Any], rows: Floats) -> None:
        self._ready = {}
        self._modes = np.array(rows[: facts["modes"]])
        self._recent.restore(facts, rows[facts["modes"] :])
        self._set_window(*facts["window"])
