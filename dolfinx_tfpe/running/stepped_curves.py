"""Curves by time steps. Their error is found by halving the steps."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..fem.points import Points
from ..laplace.request import CurveRequest
from ..model.problem import Problem
from ..parallel import total
from ..stepping.result import Step
from ..stepping.settings import SAME_TIME, TIGHTEST_TOLERANCE, Settings
from .frozen_steps import FrozenSteps, landings, read_at
from .run import Series

# A first-order scheme would need thousands of steps for less.
ONE_STAGE_TOLERANCE = 1e-2
# Where halving the steps at least halves the error, the error is below twice the change.
SAFETY = 2.0
# Each halving doubles the cost.
MOST_HALVINGS = 4
# Even a first-order scheme leaves less than this share of its error after one.
LEAST_GAIN = 0.7
# Steps land on all the times if there are no more than this. Others are read between steps.
FEW_TIMES = 32
# A subspace errs by about this share of the density, so smaller errors need the full space.
SUBSPACE_NOISE = 1e-8


@dataclass(frozen=True, eq=False)
class CurveRun:
    """The curves of one run, and the steps that it took."""

    table: Floats
    steps: FrozenSteps
    warnings: list[str]


class SteppedCurves:
    """Gives curves by steps that are chosen for the density, and halved until the curves agree.

    Steps that the user gave stay as they are.
    """

    def __init__(self, options: Mapping[str, Any], ignored: Collection[str] = ()) -> None:
        self._options, self._ignored, self._series = options, ignored, Series()
        self._steps: FrozenSteps | None = None
        self._errors = np.zeros(0)

    def __call__(
        self,
        problem: Problem,
        request: CurveRequest,
        is_frozen: bool,
        checks: bool,
        each: Callable[[Step], object],
    ) -> tuple[Floats, Floats, list[str]]:
        """The table of curves, its errors, and the run's warnings."""
        settings = settings_for(request, self._options)

        def run(steps: FrozenSteps | None, checks: bool = False) -> CurveRun:
            return self._run(problem, request, _on_steps(settings, steps), checks, each)

        if is_frozen and self._steps is not None:
            repeated = run(self._steps, checks)
            return repeated.table, self._errors, repeated.warnings
        first = coarse = run(None, checks)
        excess = math.inf
        for remaining in reversed(range(MOST_HALVINGS + 1 if settings.is_adaptive else 1)):
            fine = run(coarse.steps.halved(1))
            errors = SAFETY * _with_neighbours(abs(fine.table - coarse.table), fine.table, request)
            before, excess = excess, float(request.excess(coarse.table, errors).max())
            # Where halving does not help, the values are lost in rounding.
            if not remaining or excess <= 1 or excess > before * LEAST_GAIN:
                break
            coarse = fine
        self._steps, self._errors = coarse.steps, errors
        return coarse.table, errors, first.warnings

    def _run(
        self,
        problem: Problem,
        request: CurveRequest,
        settings: Settings,
        checks: bool,
        each: Callable[[Step], object],
    ) -> CurveRun:
        densities = _DensityRecorder(request.points)

        def observe(step: Step) -> None:
            if step.t == 0:
                request.check_columns(list(step.observables))
            densities.observe(step)
            each(step)

        result = self._series.solve(problem, settings, checks, observe, ignored=self._ignored)
        grid, jumps = result.observables["t"], list(self._series.jumps)
        times, places = np.unique(request.times, return_inverse=True)
        columns = np.reshape([result.observables[c] for c in request.columns], (-1, len(grid)))
        table = read_at(times, grid, columns.T, jumps)[places].T
        if request.points is not None:
            weights = read_at(times, grid, np.eye(len(grid)), jumps)
            at_points = sum(weight[places] * u for weight, u in zip(weights.T, densities.rows))
            table = np.vstack([table, at_points])
        return CurveRun(table, FrozenSteps(grid, self._series.stops), result.warnings)

    def destroy(self) -> None:
        self._series.destroy()


class _DensityRecorder:
    """The density at some points, after each step. It is NaN outside the mesh."""

    def __init__(self, points: Floats | None) -> None:
        self._points = points
        self.rows: list[Floats] = []

    def observe(self, step: Step) -> None:
        if self._points is None:
            return
        space = step.u.function_space
        if not self.rows:
            self._located = Points(space, self._points)
        values = total(space.mesh.comm, self._located.local_values(step.u.x.array))
        self.rows.append(np.where(self._located.found, values, np.nan))


def settings_for(request: CurveRequest, options: Mapping[str, Any]) -> Settings:
    """Adaptive steps end with the curves, whatever the end time."""
    last, given = float(request.times.max()), {**options, "times": None}
    if given.get("end") is None and given.get("grid") is None:
        given["end"] = last
    if request.tolerance * request.floor < SUBSPACE_NOISE and given.get("space") is None:
        given["space"] = "full"
    settings = Settings.of(**given)
    if settings.end < last * (1 - SAME_TIME):
        raise InputError(f"is {settings.end:g}, but the data go on to {last:g}", "end")
    if not settings.is_adaptive:
        return replace(settings, times=[])
    tolerance = max(request.tolerance, TIGHTEST_TOLERANCE)
    tolerance = settings.tolerance or (tolerance if settings.stages > 1 else ONE_STAGE_TOLERANCE)
    times = np.unique(request.times)
    stops = times.tolist() if len(times) <= FEW_TIMES else landings(times)
    return replace(settings, end=last, times=stops, tolerance=tolerance)


def _on_steps(settings: Settings, steps: FrozenSteps | None) -> Settings:
    if steps is None:
        return settings
    if settings.is_adaptive:
        return replace(settings, tolerance=None, max_step=None, controller=steps)
    return replace(settings, steps=None, grading=None, controller=None, grid=steps.grid)


def _with_neighbours(changes: Floats, table: Floats, request: CurveRequest) -> Floats:
    """Two runs may agree by chance where their difference changes sign, but not nearby too."""
    _, first, places = np.unique(request.times, return_index=True, return_inverse=True)
    changes, columns = np.nan_to_num(changes, nan=0.0), slice(len(request.columns))
    allowed = request.allowed(table)[columns]
    shares = np.pad(changes[columns] / np.where(allowed > 0, allowed, np.inf), ((0, 0), (0, 1)))
    # The entry that was padded on stands in for the neighbours beyond each end.
    beside = np.concatenate([[-1], first, [-1]])
    nearby = np.maximum(shares[:, beside[:-2]], shares[:, beside[2:]])[:, places]
    changes[columns] = np.maximum(changes[columns], allowed * nearby / SAFETY)
    return changes
