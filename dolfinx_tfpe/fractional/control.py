"""Step controllers: they choose where each step ends, and whether to keep it."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ..arrays import Floats
from ..errors import SolverError
from .collocation import Collocation

# Shorter steps would underflow in the weights k^α W and their products.
SHORTEST_FIRST_STEP = 1e-200
# A step shorter than this share of t is lost in the rounding of its ends.
SHORTEST_RELATIVE_STEP = 1e-13
# A step that is shorter than this share of t is crawling.
CRAWL = 1e-9
# A run that crawls for so many steps in a row has met a singularity.
MAX_CRAWLING_STEPS = 20_000
# The first step that is tried, as a share of the way to the first stop.
FIRST_SHARE = 1e-4
# Step sizes lie on a ladder with so many rungs to a doubling. Factorisations then last for several
# steps, and rounding differences between rank counts do not change the grid.
RUNGS = 4
# A size that falls short of a rung by this share of the way to the next is on it.
ON_RUNG = 1e-9
# The next step is this share of what the estimate allows.
SAFETY = 0.85
# A step is at most this many times as long as the one before.
MOST_GROWTH = 8
# After a first refusal, the step is this share of what the estimate allows.
RETRY_SAFETY = 0.8
# A first refusal leaves at least this share of the step.
DEEPEST_CUT = 0.1
# Further refusals aim at this share of the tolerance.
RETRY_AIM = 0.5
# Further refusals leave at most this share of the step.
LEAST_CUT = 0.7
# Further refusals leave at least this share of k^α.
DEEPEST_CUT_OF_REACH = 1e-3
# A step that is at most this many shortest steps long is always kept.
UNSHRINKABLE = 2.5
# Within this many shortest steps after a stop, a step may miss the tolerance.
NEAR_STOP = 2000
# Ratios are kept within this factor of 1, so that their powers are finite.
EXTREME = 1e30


class StepController(Protocol):
    """Chooses the steps, alike on all ranks. `state` and `restore` serve checkpoints only."""

    def propose(self, t: float, stop: float) -> float:
        """The end of the next step from `t`. One past `stop` is cut back to it."""

    def accept(self, t: float, t_new: float, error: Callable[[], float]) -> bool:
        """Keep the step just tried? `error()` estimates its relative L2 error, at some cost."""

    def state(self) -> dict[str, Any]:
        """Facts for JSON."""

    def restore(self, facts: dict[str, Any]) -> None:
        """Take back a `state`."""


def graded_grid(end: float, steps: int, grading: float) -> Floats:
    """t_n = end (n / steps)^grading."""
    return end * (np.arange(steps + 1) / steps) ** grading


class FixedSteps:
    """A controller that follows a given grid of times."""

    def __init__(self, grid: Floats) -> None:
        self.grid = grid

    def propose(self, t: float, stop: float) -> float:
        # A breakpoint that is a grid point but for rounding must not leave a sliver of a step.
        following = int(self.grid.searchsorted(t * (1 + SHORTEST_RELATIVE_STEP), side="right"))
        t_new = float(self.grid[min(following, len(self.grid) - 1)])
        return stop if t_new > stop * (1 - SHORTEST_RELATIVE_STEP) else t_new

    def accept(self, t: float, t_new: float, error: Callable[[], float]) -> bool:
        return True

    def state(self) -> dict[str, Any]:
        return {}

    def restore(self, facts: dict[str, Any]) -> None:
        """The grid is all there is to know."""


class AdaptiveSteps:
    """A controller that keeps the error estimate of every step below `tolerance`."""

    def __init__(self, scheme: Collocation, tolerance: float, max_step: float = math.inf) -> None:
        self._scheme = scheme
        self._tolerance = tolerance
        self._max_step = max_step
        self._step = 0.0
        self._stop = math.inf
        self._last_stop = 0.0
        self._crawling = 0
        self._rejected: tuple[float, float] | None = None

    def propose(self, t: float, stop: float) -> float:
        self._stop = stop
        wanted = self._step or FIRST_SHARE * stop
        k = min(2 ** (math.floor(RUNGS * math.log2(wanted) + ON_RUNG) / RUNGS), self._max_step)
        k = max(k, _shortest_step(t))
        if t + k >= stop - _shortest_step(t):
            return stop
        return t + min(k, (stop - t) / 2)

    def accept(self, t: float, t_new: float, error: Callable[[], float]) -> bool:
        k = t_new - t
        ratio = min(max(error() / self._tolerance, 1 / EXTREME), EXTREME)
        order = self._scheme.stages + (self._scheme.exponent(k) if self._scheme.stages > 1 else 0)
        if ratio > 1 and k > UNSHRINKABLE * _shortest_step(t):
            self._step = max(k * self._shrinking(k, ratio, order), _shortest_step(t))
            self._rejected = (k, ratio)
            return False
        # Just after a jump in the data, u moves like (t − t₀)^α, which floating-point times may
        # be too coarse to follow. What those steps get wrong fades like k / (t − t₀).
        is_stuck = ratio > 1 and t - self._last_stop > NEAR_STOP * _shortest_step(t)
        self._crawling = self._crawling + 1 if k < CRAWL * t else 0
        if is_stuck or self._crawling > MAX_CRAWLING_STEPS:
            raise SolverError(
                f"the step size collapsed to {k:.1e} at t = {t:.12g} without meeting the "
                "tolerance. The data may be singular there. If they only jump, add that time to "
                "`breakpoints`; otherwise loosen `tolerance`."
            )
        wanted = k * SAFETY * ratio ** (-1 / order)
        if self._rejected:
            wanted = min(wanted, k)
        # A step that was cut short to land on a stop says little about how long the next may be.
        self._step = max(min(wanted, max(MOST_GROWTH * k, self._step)), _shortest_step(t_new))
        self._rejected = None
        if t_new == self._stop:
            self._last_stop = t_new
        return True

    def _shrinking(self, k: float, ratio: float, order: float) -> float:
        """On a step that starts at a singularity, the error falls as slowly as k^α."""
        if self._rejected is None or self._rejected[0] <= k:
            return max(RETRY_SAFETY * ratio ** (-1 / order), DEEPEST_CUT)
        longer, its_ratio = self._rejected
        observed = math.log(its_ratio / ratio) / math.log(longer / k)
        least = self._scheme.exponent(k)
        order = min(max(observed, least), order)
        deepest = max(DEEPEST_CUT_OF_REACH ** (1 / least), 1 / EXTREME)
        return min(max((RETRY_AIM / ratio) ** (1 / order), deepest), LEAST_CUT)

    def state(self) -> dict[str, Any]:
        return {"step": self._step, "last_stop": self._last_stop}

    def restore(self, facts: dict[str, Any]) -> None:
        self._step = facts.get("step", 0.0)
        self._last_stop = facts.get("last_stop", 0.0)


def _shortest_step(t: float) -> float:
    return max(SHORTEST_RELATIVE_STEP * t, SHORTEST_FIRST_STEP)
