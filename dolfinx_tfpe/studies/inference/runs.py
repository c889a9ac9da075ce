"""The runs of a fit: remembered, spread over the ranks, and allowed to fail."""

import functools
import itertools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ...arrays import Floats
from ...errors import AccuracyWarning, Error, InputError, SolverError, Stopped
from ...parallel import Comm, total
from ...running.run import Series
from ...signals import StopRequest
from ...stepping.result import Step
from ...stepping.settings import SAME_TIME, Settings
from ..building import without_mesh_options
from .coordinates import Values
from .curves import Experiment
from .meshes import MeshChoice
from .steps import FrozenSteps, landings, read_at

# Data are rarely better than this, and the steps are halved at the end if these are.
TOLERANCE, ONE_STAGE_TOLERANCE = 1e-4, 1e-2
# A trial point is given up after so many times the steps that the first run took.
RUNAWAY = 30
REMEMBERED = 100
# A run takes over the last one's basis if no parameter has changed by more than this share.
NEAR = 0.01


@dataclass(frozen=True, eq=False)
class Resolution:
    """How finely one experiment is solved. Without `steps`, the run chooses them."""

    mesh: MeshChoice
    steps: FrozenSteps | None = None


@dataclass(frozen=True)
class Task:
    experiment: Experiment
    values: Values
    resolution: Resolution
    checks: bool = False

    @property
    def used_values(self) -> list[float]:
        return [self.values[name] for name in self.experiment.uses]

    @property
    def key(self) -> tuple[Any, ...]:
        resolution = self.resolution
        return self.experiment, resolution.mesh, resolution.steps, self.checks, *self.used_values


@dataclass(frozen=True)
class Outcome:
    """`columns` holds the observables at the measured times."""

    columns: dict[str, Floats]
    steps: FrozenSteps
    warnings: list[str]


class Runs:
    """
    Args:
        comm: The ranks that share out the tasks. Each has the whole mesh, if there are several.

    Attributes:
        count, failures: How many runs were made, and the errors of those that failed.
    """

    def __init__(self, comm: Comm, stop: StopRequest) -> None:
        self._comm, self._stop = comm, stop
        self._series: dict[tuple[Experiment, int], Series] = {}
        self._last_values: dict[tuple[Experiment, int], list[float]] = {}
        self._known: dict[tuple[Any, ...], Outcome | Error] = {}
        self._most_steps: dict[Experiment, int] = {}
        self.count = 0
        self.failures: list[Error] = []

    def __call__(self, tasks: Sequence[Task]) -> list[Outcome | Error]:
        new = list({task.key: task for task in tasks if task.key not in self._known}.values())
        rank, size = self._comm.rank, self._comm.size
        mine: list[Outcome | Error] = []
        number = 0
        try:
            mine.extend(map(self._attempt, new[rank::size]))
        except Stopped as stopped:
            number = stopped.signal
        shares = self._comm.allgather((number, mine)) if new else []
        if number := max((number for number, _ in shares), default=0):
            raise Stopped("stopped", number)
        for place, task in enumerate(new):
            outcome = self._known[task.key] = shares[place % size][1][place // size]
            self.count += 1
            if isinstance(outcome, Error):
                self.failures.append(outcome)
            else:
                self._most_steps.setdefault(task.experiment, RUNAWAY * len(outcome.steps.grid))
        outcomes = [self._known[task.key] for task in tasks]
        for key in list(self._known)[: -max(REMEMBERED, 2 * len(tasks))]:
            del self._known[key]
        return outcomes

    def _attempt(self, task: Task) -> Outcome | Error:
        try:
            with warnings.catch_warnings():
                # What matters is what the run at the optimum warns of, and that is passed on.
                warnings.simplefilter("ignore", AccuracyWarning)
                warnings.simplefilter("ignore", RuntimeWarning)
                return self._solve(task)
        except Error as error:
            return error.with_traceback(None)
        except (ArithmeticError, np.linalg.LinAlgError, PETSc.Error) as error:
            return SolverError(f"{type(error).__name__}: {error}")

    def _solve(self, task: Task) -> Outcome:
        experiment, frozen, times = task.experiment, task.resolution.steps, task.experiment.times
        problem, options = experiment.pose(task.values)
        problem = task.resolution.mesh.apply(problem)
        settings = settings_for(times, options)
        most = self._most_steps.get(experiment, math.inf)
        if frozen or not settings.is_adaptive:
            most = math.inf
        if frozen and settings.is_adaptive:
            settings = replace(settings, tolerance=None, max_step=None, controller=frozen)
        elif frozen:
            settings = replace(
                settings, steps=None, grading=None, controller=None, grid=frozen.grid
            )
        # A check on a finer mesh must not cost the search its set-up.
        key = experiment, task.resolution.mesh.levels
        series, values = self._series.setdefault(key, Series()), task.used_values
        is_near = np.allclose(values, self._last_values.get(key, values), rtol=NEAR, atol=0)
        self._last_values[key] = values
        each = functools.partial(self._watch, problem.mesh.comm, itertools.count(), most)
        result = series.solve(problem, settings, task.checks, each, is_near)
        grid = result.observables["t"]
        table = np.array(list(result.observables.values())).T
        columns = dict(zip(result.observables, read_at(times, grid, table, list(series.jumps)).T))
        return Outcome(columns | {"t": times}, FrozenSteps(grid, series.stops), result.warnings)

    def _watch(self, comm: Comm, steps: "itertools.count[int]", most: float, step: Step) -> None:
        if number := int(total(comm, self._stop.signal, MPI.MAX)):
            raise Stopped("stopped", number)
        if next(steps) > most:
            raise SolverError(f"the run was given up after {most} steps, at t = {step.t:.6g}")

    def destroy(self) -> None:
        for series in self._series.values():
            series.destroy()


def settings_for(times: Floats, options: dict[str, Any]) -> Settings:
    """Adaptive steps end with the data, whatever the end time."""
    last = float(times[-1])
    if last == 0:
        raise InputError("needs a time after 0", "fit.data")
    given = without_mesh_options(options) | {"times": None}
    if given.get("end") is None and given.get("grid") is None:
        given["end"] = last
    settings = Settings.of(**given)
    if settings.end < last * (1 - SAME_TIME):
        raise InputError(f"is {settings.end:g}, but the data go on to {last:g}", "end")
    if not settings.is_adaptive:
        return replace(settings, times=[])
    tolerance = settings.tolerance or (TOLERANCE if settings.stages > 1 else ONE_STAGE_TOLERANCE)
    return replace(settings, end=last, times=landings(times), tolerance=tolerance)
