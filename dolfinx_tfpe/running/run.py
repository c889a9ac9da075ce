"""The steps of one run, recorded on their way."""

from collections.abc import Callable, Collection, Generator, Mapping
from contextlib import nullcontext
from typing import Any

from petsc4py import PETSc

from ..errors import Error, Stopped
from ..model.problem import Problem
from ..parallel import end_all_ranks_on_uncaught_errors, one_blas_thread_per_rank
from ..stepping.result import Fields, Result, Step
from ..stepping.settings import Settings
from .output import Output
from .recording import recording
from .simulation import Simulation


def start(
    problem: Problem,
    settings: Settings,
    output: Output | None,
    checks: bool = True,
    extras: Mapping[str, Any] | None = None,
    warnings: Mapping[str, str] | None = None,
    ignored: Collection[str] = (),
) -> Generator[Step, None, Result]:
    """Set up now, so that bad input is refused before the first step is asked for.

    `extras` go into the summary, and `warnings`, by their kinds, are given as the run's own.
    Those of the `ignored` kinds are not.
    """
    _prepare(problem)
    simulation = Simulation(problem, settings, checks, ignored=ignored)
    simulation.extras |= extras or {}
    for kind, message in (warnings or {}).items():
        simulation.warn(kind, message)
    return _steps(simulation, output)


def _prepare(problem: Problem) -> None:
    end_all_ranks_on_uncaught_errors()
    # PETSc frees what an abandoned run left behind only when all ranks ask for it together.
    PETSc.garbage_cleanup(problem.mesh.comm)


def _steps(simulation: Simulation, output: Output | None) -> Generator[Step, None, Result]:
    fields: Fields = {}
    wanted = set(simulation.settings.times or ())
    recorded = recording(output, simulation, fields) if output else nullcontext(lambda step: None)
    try:
        with one_blas_thread_per_rank(), recorded as record:
            for step in simulation.run():
                fields.update((t, u) for t, u in step.fields.items() if t in wanted)
                record(step)
                yield step
    except (Error, Stopped):
        # Destroying is collective, and only these are known to be raised on every rank.
        simulation.destroy()
        raise
    simulation.destroy()
    return simulation.result(fields)


class Series:
    """Runs of like problems. While the mesh stays the same, they share their set-up and basis.

    Attributes:
        stops, jumps: The times at which the last run's steps had to end, and its data jumped.
    """

    def __init__(self) -> None:
        self.stops: list[float] = []
        self.jumps: set[float] = set()
        self._last: Simulation | None = None

    def solve(
        self,
        problem: Problem,
        settings: Settings,
        checks: bool = False,
        each: Callable[[Step], object] = lambda step: None,
        is_near: bool = True,
    ) -> Result:
        """
        Args:
            each: Sees every step. It may end the run by an error that all ranks raise.
            is_near: Whether the solution will be much like the last. If not, that one's basis
                would be dead weight.
        """
        _prepare(problem)
        is_like = self._last is not None and self._last.problem.mesh is problem.mesh
        earlier = self._last if is_like else None
        if earlier and not is_near:
            earlier.loop.spaces.stop_sharing()
        self._last = Simulation(problem, settings, checks, earlier, in_series=True)
        schedule = self._last.loop.schedule
        self.stops, self.jumps = schedule.stops, schedule.jumps
        return finish(_steps(self._last, None), each)

    def destroy(self) -> None:
        self._last = None


def finish(
    steps: Generator[Step, None, Result], each: Callable[[Step], object] = lambda step: None
) -> Result:
    while True:
        try:
            step = next(steps)
        except StopIteration as finished:
            return finished.value
        try:
            each(step)
        except (Error, Stopped) as error:
            steps.throw(error)
