"""evolve() and solve()."""

from collections.abc import Callable, Generator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, Protocol

from dolfinx import fem
from petsc4py import PETSc

from ..arrays import Floats
from ..errors import Error, InputError, Stopped
from ..fem.problem import Problem
from ..parallel import end_all_ranks_on_uncaught_errors, one_blas_thread_per_rank
from .settings import Settings
from .simulation import Simulation, Step

Fields = dict[float, fem.Function]


@dataclass(frozen=True, eq=False)
class Result:
    """
    Attributes:
        t, u: The end time, and the solution then as a DOLFINx Function.
        observables: An array for each column of `observables.csv`, "t" included.
        fields: The solution at each of the `times` asked for.
        steps, rejected_steps: How many steps were kept and refused.
        warnings: The text of each `AccuracyWarning`.
        seconds: The time spent on "setup", "stepping" and "output".
    """

    t: float
    u: fem.Function
    observables: dict[str, Floats] = field(repr=False)
    fields: Fields = field(repr=False)
    steps: int
    rejected_steps: int
    warnings: list[str]
    seconds: dict[str, float]


class Recorder(Protocol):
    def _recording(
        self, simulation: Simulation, fields: Fields
    ) -> AbstractContextManager[Callable[[Step], None]]:
        """Gives a function that records a step. It may first restore both arguments."""


def evolve(
    problem: Problem, end: float | None = None, *, output: Recorder | None = None, **options: Any
) -> Generator[Step, None, Result]:
    """Yield a `Step` for t = 0 and then for each step. A resumed run yields the new ones only.

    Args:
        end: The final time.
        output: An `Output`, to write results and checkpoints, or to resume.
        tolerance: For adaptive steps, which are the default: the bound on the relative L2 error
            from time stepping. It is 1e-6, or 1e-3 for one stage.
        steps, grading: Instead, t_n = end (n / steps)^grading. The default grading gives the
            scheme its full order.
        grid: Instead, all the times, from 0 on.
        controller: Instead, your own `StepController`.
        stages: 1 to 5, by default 3. One stage is the paper's scheme.
        history: "fast", "direct", or your own `History` class.
        source_points: Integrate sources in time by a Gauss rule with so many points. By default
            they are integrated accurately, even where they are singular at t = 0.
        breakpoints: Times at which data jump. A step ends at each.
        max_step: The longest adaptive step.
        times: When to save the solution. Adaptive steps land on them; on a given grid, the
            scheme's own polynomial is evaluated.
        probes: Points at which the solution is recorded.
        petsc_options: For the KSP, such as {"pc_type": "lu"}. They win over the defaults.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"must be a Problem, not {type(problem).__name__}", "problem")
    if output is not None and not hasattr(output, "_recording"):
        raise InputError('must be an Output, such as Output("results")', "output")
    settings = Settings.of(end=end, **options)
    end_all_ranks_on_uncaught_errors()
    # PETSc frees what an abandoned run left behind only when all ranks ask for it together.
    PETSc.garbage_cleanup(problem.mesh.comm)
    return _steps(Simulation(problem, settings), output)


def _steps(simulation: Simulation, output: Recorder | None) -> Generator[Step, None, Result]:
    fields: Fields = {}
    wanted = set(simulation.settings.times or ())
    recording = output._recording(simulation, fields) if output else nullcontext(lambda step: None)
    try:
        with one_blas_thread_per_rank(), recording as record:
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


def solve(problem: Problem, end: float | None = None, **options: Any) -> Result:
    """Run `evolve`, which lists the options, to its end."""
    return finish(evolve(problem, end, **options))


def finish(
    steps: Generator[Step, None, Result], each: Callable[[Step], object] = lambda step: None
) -> Result:
    while True:
        try:
            each(next(steps))
        except StopIteration as finished:
            return finished.value
