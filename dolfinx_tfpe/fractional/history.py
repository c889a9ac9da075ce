"""What the stepper needs from the past, and the history that keeps all of it."""

from typing import Any, Protocol

import numpy as np

from ..arrays import Floats
from .collocation import Collocation
from .kernel import ExponentialKernel, PowerKernel


class History(Protocol):
    """The memory of the integral K ∗ U, which is I^α U for a power law. It is local to a rank.

    A history is built as `history(scheme, size)`: `scheme` has `alpha`, `stages` and `nodes`,
    and `size` counts the unknowns on this rank. `state` and `restore` serve checkpoints only.
    """

    def increments(self, t: float, k: float) -> Floats:
        """The past steps' share of (I^α U)(t + c_i k) − (I^α U)(t), with shape (stages, size).

        For one stage this is the paper's Σ_j (ω_nj − ω_{n−1,j}) Uʲ. The stepper multiplies it by
        today's Bⁿ. `t` ends the last appended step; `k` may differ from call to call.
        """

    def append(self, t: float, U: Floats) -> None:
        """Remember the step that ended at `t`, with stage values U of shape (stages, size)."""

    def state(self) -> tuple[dict[str, Any], Floats]:
        """Facts for JSON, the same on all ranks, and an array with a column for each unknown."""

    def restore(self, facts: dict[str, Any], rows: Floats) -> None:
        """Take back a `state`, whose columns may have moved between ranks."""


class DirectHistory:
    """Sums over every step, as the paper does: O(N²) work and O(N) memory for N steps."""

    def __init__(
        self, scheme: Collocation, size: int, kernel: ExponentialKernel | None = None
    ) -> None:
        self._scheme = scheme
        is_power = scheme.memory.alpha is not None
        self._kernel = kernel or (PowerKernel if is_power else ExponentialKernel)(scheme)
        self.grid = [0.0]
        self._storage = np.empty((0, size))

    @property
    def rows(self) -> Floats:
        """The stage values of every step in `grid`, oldest first."""
        return self._storage[: (len(self.grid) - 1) * self._scheme.stages]

    def increments(self, t: float, k: float) -> Floats:
        if self._scheme.memory.is_classical:
            return np.zeros((self._scheme.stages, self._storage.shape[1]))
        return self._kernel.increments(self.grid, k).dot(self.rows)

    def append(self, t: float, U: Floats) -> None:
        used = len(self.rows)
        if used == len(self._storage):
            grown = np.empty((2 * used + len(U), U.shape[1]))
            grown[:used] = self._storage
            self._storage = grown
        self._storage[used : used + len(U)] = U
        self.grid.append(t)

    def forget(self, steps: int) -> None:
        """Drop the oldest steps."""
        kept = self.rows[steps * self._scheme.stages :]
        self._storage[: len(kept)] = kept
        del self.grid[:steps]

    def state(self) -> tuple[dict[str, Any], Floats]:
        return {"grid": list(self.grid)}, self.rows

    def restore(self, facts: dict[str, Any], rows: Floats) -> None:
        self.grid = list(facts["grid"])
        self._storage = np.array(rows)
