"""The steps of one run, recorded on their way."""

from collections.abc import Callable, Generator
from contextlib import nullcontext

from petsc4py import PETSc

from ..errors import Error, Stopped
from ..model.problem import Problem
from ..parallel import end_all_ranks_on_uncaught_errors, one_blas_thread_per_rank
from ..stepping.result import Fields, Result, Step
from ..stepping.settings import Settings
from ..stepping.simulation import Simulation
from .output import Output
from .recording import recording


def start(
    problem: Problem, settings: Settings, output: Output | None
) -> Generator[Step, None, Result]:
    """Set up now, so that bad input is refused before the first step is asked for."""
    end_all_ranks_on_uncaught_errors()
    # PETSc frees what an abandoned run left behind only when all ranks ask for it together.
    PETSc.garbage_cleanup(problem.mesh.comm)
    return _steps(Simulation(problem, settings), output)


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
    return Result(
        t=simulation.stepper.t,
        u=simulation.function(simulation.stepper.u),
        observables=simulation.columns,
        fields=fields,
        steps=simulation.steps,
        rejected_steps=simulation.rejected_steps,
        warnings=list(simulation.warnings.values()),
        seconds=simulation.seconds,
    )


def finish(
    steps: Generator[Step, None, Result], each: Callable[[Step], object] = lambda step: None
) -> Result:
    while True:
        try:
            each(next(steps))
        except StopIteration as finished:
            return finished.value
