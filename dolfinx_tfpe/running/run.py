"""The steps of one run, recorded on their way."""

from collections.abc import Callable, Collection, Generator, Mapping
from contextlib import nullcontext
from typing import Any

from petsc4py import PETSc

from ..errors import Error, Stopped
from ..model.problem import Problem
from ..notebook import progress
from ..parallel import end_all_ranks_on_uncaught_errors, one_blas_thread_per_rank
from ..signals import check_stop
from ..stepping.result import Step
from ..stepping.settings import Settings
from ..storage.result import Result
from .curve_errors import MeshErrors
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
    series: "Series | None" = None,
    mesh_errors: MeshErrors | None = None,
) -> Generator[Step, None, Result]:
    """The steps of a run. It is set up at once, so bad input is refused before the first step.

    `extras` go into the summary, and `warnings`, by their kinds, are given as the run's own.
    Those of the `ignored` kinds are not. In a `series`, the run takes over the last one's set-up.
    """
    prepare(problem)
    series = series or Series()
    earlier = series.last_on_mesh_of(problem)
    simulation = Simulation(problem, settings, checks, earlier, False, ignored, mesh_errors)
    series.last = simulation
    simulation.extras |= extras or {}
    for kind, message in (warnings or {}).items():
        simulation.warn(kind, message)
    return _steps(simulation, output)


def prepare(problem: Problem) -> None:
    end_all_ranks_on_uncaught_errors()
    # PETSc frees what an abandoned run left behind only when all ranks ask for it together.
    PETSc.garbage_cleanup(problem.mesh.comm)


def _steps(simulation: Simulation, output: Output | None) -> Generator[Step, None, Result]:
    recorded = recording(output, simulation) if output else nullcontext(lambda step: None)
    end, can_resume = simulation.settings.end, bool(output and output.checkpoint)
    try:
        with one_blas_thread_per_rank(), recorded as record, progress() as show:
            for step in simulation.run():
                record(step)
                show(f"t = {step.t:.3g} of {end:g}")
                if 0 < step.t < end:
                    check_stop(simulation.comm, f"at t = {step.t:.6g}", can_resume)
                yield step
    except (Error, Stopped):
        # Destroying is collective, and only these are known to be raised on every rank.
        simulation.destroy()
        raise
    simulation.destroy()
    return simulation.result()


class Series:
    """Runs of like problems. While the mesh stays the same, they share their set-up and basis.

    Attributes:
        stops, jumps: The times at which the last run's steps had to end, and its data jumped.
    """

    def __init__(self) -> None:
        self.stops: list[float] = []
        self.jumps: set[float] = set()
        self.last: Simulation | None = None

    def last_on_mesh_of(self, problem: Problem) -> Simulation | None:
        """The last run if it had this mesh. If not, it is let go."""
        if self.last is not None and self.last.problem.mesh is not problem.mesh:
            self.last = None
        return self.last

    def solve(
        self,
        problem: Problem,
        settings: Settings,
        checks: bool = False,
        each: Callable[[Step], object] = lambda step: None,
        is_near: bool = True,
        ignored: Collection[str] = (),
    ) -> Result:
        """Solve the next problem of the series. The run also takes over the last one's basis.

        Args:
            each: Sees every step. It may end the run by an error that all ranks raise.
            is_near: Whether the solution will be much like the last. If not, that one's basis
                would be dead weight.
        """
        prepare(problem)
        earlier = self.last_on_mesh_of(problem)
        if earlier and not is_near:
            earlier.loop.spaces.stop_sharing()
        self.last = Simulation(problem, settings, checks, earlier, in_series=True, ignored=ignored)
        schedule = self.last.loop.schedule
        self.stops, self.jumps = schedule.stops, schedule.jumps
        return finish(_steps(self.last, None), each)

    def destroy(self) -> None:
        self.last = None


def finish(
    steps: Generator[Step, None, Result], each: Callable[[Step], object] = lambda step: None
) -> Result:
    """Take all the steps. An error that `each` raises on all ranks ends the run properly."""
    while True:
        try:
            step = next(steps)
        except StopIteration as finished:
            return finished.value
        try:
            each(step)
        except (Error, Stopped) as error:
            steps.throw(error)
