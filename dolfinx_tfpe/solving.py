"""evolve() and solve()."""

import os
from collections.abc import Callable, Generator
from pathlib import Path
from typing import Any

from .adaptivity.levels import MeshLevel
from .adaptivity.refinement import levels_for, start_refined
from .errors import InputError
from .model.problem import Problem
from .notebook import progress
from .running.output import Output
from .running.run import Series, finish, start
from .stepping.result import Step
from .stepping.settings import Settings
from .storage.result import Result


def evolve(
    problem: Problem | str | os.PathLike[str],
    end: float | None = None,
    *,
    output: Output | None = None,
    mesh_tolerance: float | None = None,
    max_unknowns: int | None = None,
    each_level: Callable[[MeshLevel], object] = lambda level: None,
    **options: Any,
) -> Generator[Step, None, Result]:
    """Yield a `Step` for t = 0 and then for each step. A resumed run yields the new ones only.

    Args:
        problem: A `Problem`, or the path of a problem file. Options given here replace the file's.
        end: The final time.
        output: An `Output`, to write results and checkpoints, or to resume.
        tolerance: For adaptive steps, which are the default: the bound on the relative L2 error
            from time stepping. It is 1e-6, or 1e-3 for one stage.
        mesh_tolerance: The bound on the relative L2 error from the mesh, at `times` and at the
            end. Cells are split and the degree is raised to meet it, before the first step, so
            the solution may live on another mesh than the problem's. A box without `cells` has
            1e-5 in 1D, 1e-3 in 2D and 1e-2 in 3D. Any other mesh stays as it is by default.
        max_unknowns: Where refinement stops. By default, what the memory holds.
        each_level: Called with the `cells`, `degree`, `unknowns` and `error` of each mesh tried,
            as the attributes of one argument.
        steps, grading: Instead, t_n = end (n / steps)^grading. The default grading gives the
            scheme its full order.
        grid: Instead, all the times, from 0 on.
        controller: Instead, your own `StepController`.
        stages: 1 to 5, by default 3. One stage is the paper's scheme.
        history: "fast", "direct", or your own `History` class.
        space: Where steps are solved: "full" on all unknowns, "subspace" on a basis that grows
            as needed, or by default "auto", whichever is cheaper.
        source_points: Integrate sources in time by a Gauss rule with so many points. By default
            they are integrated accurately, even where they are singular at t = 0.
        breakpoints: Times at which data jump. A step ends at each.
        max_step: The longest adaptive step.
        times: When to save the solution. Adaptive steps land on them; on a given grid, the
            scheme's own polynomial is evaluated.
        quantities: The fields to save: any of "u", "w" and "flux". By default, u alone.
        probes: Points at which the solution is recorded.
        petsc_options: For the KSP, such as {"pc_type": "lu"}. They win over the defaults.
    """
    if output is not None and not isinstance(output, Output):
        raise InputError('must be an Output, such as Output("results")', "output")
    options |= {"end": end, "output": output, "each_level": each_level}
    options |= {"mesh_tolerance": mesh_tolerance, "max_unknowns": max_unknowns}
    if isinstance(problem, Problem):
        return set_up(problem, None, **options)
    if not isinstance(problem, str | os.PathLike):
        kind = type(problem).__name__
        raise InputError(f"must be a Problem or the path of a problem file, not {kind}", "problem")
    # Reading problem files takes a while to import.
    from .problem_file.arguments import file_arguments
    from .problem_file.reader import file_keys

    with file_keys():
        problem, options = file_arguments(Path(problem), options)
        return set_up(problem, None, **options)


def set_up(
    problem: Problem,
    series: Series | None,
    /,
    output: Output | None = None,
    mesh_tolerance: float | None = None,
    max_unknowns: int | None = None,
    each_level: Callable[[MeshLevel], object] = lambda level: None,
    **options: Any,
) -> Generator[Step, None, Result]:
    """As `evolve`. On a fixed mesh, a run in a `series` takes over the last one's set-up."""
    settings = Settings.of(**options)
    if levels := levels_for(problem, settings, mesh_tolerance, max_unknowns):
        return start_refined(levels, output, each_level)
    return start(problem, settings, output, series=series)


def solve(
    problem: Problem | str | os.PathLike[str], end: float | None = None, **options: Any
) -> Result:
    """Run `evolve`, which lists the options, to its end."""
    # A notebook then shows one line of progress for all the meshes that are tried.
    with progress():
        return finish(evolve(problem, end, **options))
