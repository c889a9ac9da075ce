"""How to solve: the scheme, the steps, and the times to stop at."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError, finite_number, one_of, positive_number, suggestion, whole_number
from ..expressions.formulas.formula import constant
from ..fractional.collocation import MAX_STAGES, Collocation
from ..fractional.control import (
    SHORTEST_FIRST_STEP,
    AdaptiveSteps,
    FixedSteps,
    StepController,
    graded_grid,
)
from ..fractional.fast_history import FastHistory
from ..fractional.history import DirectHistory, History

QUANTITIES = "u", "w", "flux"
# The options that may be given as formulas, such as "2*pi".
_NUMERIC = "end", "tolerance", "steps", "grading", "grid", "breakpoints", "max_step", "times"
MAX_STEPS = 100_000_000
TIGHTEST_TOLERANCE = 1e-12
# Times that agree to this share are the same, but for rounding.
SAME_TIME = 1e-14
# A subspace's share of the tolerance, and the limits of its error where the steps are given.
PROJECTION_SHARE = 0.05
# Given steps err by about steps^-(stages + 1) at best, and a subspace may add this share of that.
SHARE_OF_GRID = 1e-2
FINEST_PROJECTION, COARSEST_PROJECTION = 2e-11, 1e-8


@dataclass(frozen=True, eq=False)
class Settings:
    """The checked options of `evolve`, which documents them."""

    end: Any = None
    tolerance: float | None = None
    steps: int | None = None
    grading: float | None = None
    grid: Any = None
    controller: StepController | None = None
    stages: int = 3
    history: str | Callable[[Collocation, int], History] = "fast"
    space: str = "auto"
    method: str = "auto"
    source_points: int | None = None
    breakpoints: Sequence[float] = ()
    max_step: float | None = None
    times: Sequence[float] | None = None
    probes: Sequence[Any] = ()
    quantities: Sequence[str] = ("u",)
    petsc_options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, **options: Any) -> "Settings":
        known = [entry.name for entry in fields(cls)]
        for key in options.keys() - set(known):
            raise InputError(f"is not an option. {suggestion(key, [*known, 'output'])}", key)
        return cls(**{key: value for key, value in options.items() if value is not None})

    def __post_init__(self) -> None:
        def settle(key: str, check: Callable[..., Any], *limits: Any) -> None:
            if getattr(self, key) is not None:
                object.__setattr__(self, key, check(getattr(self, key), key, *limits))

        for key in _NUMERIC:
            settle(key, constant)
        settle("grid", _grid)
        if self.end is None and self.grid is not None:
            object.__setattr__(self, "end", self.grid[-1])
        if self.end is None:
            raise InputError("is missing", "end")
        for key in "end", "tolerance", "grading", "max_step":
            settle(key, positive_number)
        settle("stages", whole_number, 1, MAX_STAGES)
        settle("steps", whole_number, 1, MAX_STEPS)
        settle("source_points", whole_number, 1, 100)
        settle("times", _times, self.end)
        settle("breakpoints", _times, math.inf)
        settle("quantities", _quantities)
        settle("space", one_of, ["auto", "full", "subspace"])
        settle("method", one_of, ["auto", "steps", "laplace"])
        if not callable(self.history):
            settle("history", one_of, ["fast", "direct"])
        self._check_together()

    def _check_together(self) -> None:
        ways = ("steps", "grid", "controller", "tolerance")
        given = [key for key in ways if getattr(self, key) is not None]
        if len(given) > 1:
            raise InputError(f"cannot be combined with {given[0]}: give one of the two", given[1])
        if self.max_step is not None and not self.is_adaptive:
            raise InputError(f"is for adaptive steps, and cannot go with {given[0]}", "max_step")
        if self.max_step is not None and self.end / self.max_step > MAX_STEPS:
            raise InputError(f"would take more than {MAX_STEPS:,} steps", "max_step")
        if self.grading is not None and self.steps is None:
            raise InputError("needs steps", "grading")
        if self.tolerance is not None and not TIGHTEST_TOLERANCE <= self.tolerance < 1:
            raise InputError(f"must be at least {TIGHTEST_TOLERANCE:g} and below 1", "tolerance")
        if self.grid is not None and not math.isclose(self.grid[-1], self.end, rel_tol=SAME_TIME):
            raise InputError(f"ends at {self.grid[-1]:g}, but end is {self.end:g}", "grid")
        if not 1e-100 <= self.end <= 1e100:
            raise InputError("must lie between 1e-100 and 1e100", "end")

    @property
    def is_adaptive(self) -> bool:
        return self.steps is None and self.grid is None and self.controller is None

    @property
    def target(self) -> float:
        """The tolerance. A first-order scheme would need a million steps for the usual one."""
        return self.tolerance or (1e-6 if self.stages > 1 else 1e-3)

    @property
    def planned_steps(self) -> int | None:
        return self.steps if self.grid is None else len(self.grid) - 1

    @property
    def projection_tolerance(self) -> float:
        """The relative error that a subspace may add. On a given grid, far less than the grid's."""
        if self.is_adaptive:
            return PROJECTION_SHARE * self.target
        steps = self.planned_steps or 1
        share = SHARE_OF_GRID * steps ** -(self.stages + 1)
        return min(max(share, FINEST_PROJECTION), COARSEST_PROJECTION)

    def make_history(self, scheme: Collocation, size: int, controller: StepController) -> History:
        if callable(self.history):
            return self.history(scheme, size)
        if self.history == "direct":
            return DirectHistory(scheme, size)
        return FastHistory(
            scheme, size, controller.grid if type(controller) is FixedSteps else None
        )

    def make_controller(self, scheme: Collocation) -> StepController:
        if self.controller is not None:
            return self.controller
        if self.grid is not None:
            return FixedSteps(self.grid)
        if self.steps is None:
            return AdaptiveSteps(scheme, self.target, self.max_step or math.inf)
        steepest = math.log(self.end / SHORTEST_FIRST_STEP) / math.log(max(self.steps, 2))
        if (self.grading or 0) > steepest:
            raise InputError(f"makes the first step shorter than {SHORTEST_FIRST_STEP}", "grading")
        grading = self.grading or min(scheme.grading, steepest)
        return FixedSteps(graded_grid(self.end, self.steps, grading))


def _times(values: Any, key: str, end: float) -> list[float]:
    times = sorted({finite_number(t, key) for t in np.atleast_1d(values).tolist()})
    if times and not 0 <= times[0] <= times[-1] <= end * (1 + SAME_TIME):
        wrong = times[0] if times[0] < 0 else times[-1]
        raise InputError(f"must lie between 0 and the end time, unlike {wrong:g}", key)
    return sorted({end if t > end * (1 - SAME_TIME) else t for t in times})


def _quantities(given: Any, key: str) -> tuple[str, ...]:
    names = given if isinstance(given, list | tuple | set) else [given]
    if not (chosen := {one_of(name, key, QUANTITIES) for name in names}):
        raise InputError('must name a field. To save none, give fields = "none"', key)
    return tuple(name for name in QUANTITIES if name in chosen)


def _grid(values: Any, key: str) -> Floats:
    grid = np.array([finite_number(t, key) for t in np.atleast_1d(values).tolist()])
    if len(grid) < 2 or grid[0] != 0 or np.any(np.diff(grid) <= 0):
        raise InputError("must be increasing times that start at 0", key)
    return grid
