"""The front door: evolve(), solve() and curves()."""

import os
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from .adaptivity.curves import AdaptiveCurves
from .adaptivity.levels import MeshLevel
from .adaptivity.refinement import levels_for, start_refined
from .adaptivity.run_curves import RunCurves, of_curves, warn_of
from .errors import InputError
from .meshes.provisional import default_tolerance
from .model.problem import Problem
from .notebook import progress
from .running.curves import Curves
from .running.curves import _checked_times as checked_times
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
        mesh_tolerance: The bound on the relative L2 error from the mesh, from a thousandth of the
            run on. Curves are within 3 times that of their peak, or 10 times for rates, w and
            fluxes. Cells are split and the degree is raised to meet it, before the first step, so
            the solution may live on another mesh than the problem's. A box without `cells` has
            1e-5 in 1D, 1e-3 in 2D and 1e-2 in 3D. Any other mesh stays as it is by default.
        max_unknowns: Where refinement stops. By default, what the memory holds.
        each_level: Called with the `cells`, `degree`, `unknowns` and `error` of each mesh tried,
            as the attributes of one argument.
        curves: A dictionary with the `times`, `columns`, `tolerance` and `floor` of `tfpe.curves`.
            They are found after the last step, as `Result.curves`. `end` may then be left out.
        method: For those curves: "laplace", "steps", or by default "auto".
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
    with _arguments(problem, options) as (problem, options):
        return set_up(problem, None, **options)


@contextmanager
def _arguments(problem: Any, options: dict[str, Any]) -> Iterator[tuple[Problem, dict[str, Any]]]:
    """The problem and the options, also from a file. Errors within then name the file's keys."""
    if isinstance(problem, Problem):
        yield problem, options
        return
    if not isinstance(problem, str | os.PathLike):
        kind = type(problem).__name__
        raise InputError(f"must be a Problem or the path of a problem file, not {kind}", "problem")
    # Reading problem files takes a while to import.
    from .problem_file.arguments import file_arguments
    from .problem_file.reader import file_keys

    with file_keys():
        yield file_arguments(Path(problem), options)


def set_up(
    problem: Problem,
    series: Series | None,
    /,
    output: Output | None = None,
    mesh_tolerance: float | None = None,
    max_unknowns: int | None = None,
    each_level: Callable[[MeshLevel], object] = lambda level: None,
    curves: Mapping[str, Any] | None = None,
    **options: Any,
) -> Generator[Step, None, Result]:
    """As `evolve`. On a fixed mesh, a run in a `series` takes over the last one's set-up."""
    wanted = None if curves is None else RunCurves(problem, curves, options, max_unknowns)
    if wanted and options.get("end") is None and options.get("grid") is None:
        options["end"] = wanted.last_time
    settings = Settings.of(**options)
    if settings.method == "laplace" and not wanted:
        raise InputError(
            '"laplace" gives curves and fits. A run without them takes steps', "method"
        )
    if wanted and mesh_tolerance is None and default_tolerance(problem.mesh) is None:
        max_unknowns = None
    if levels := levels_for(problem, settings, mesh_tolerance, max_unknowns):
        steps = start_refined(levels, output, each_level)
    else:
        steps = start(problem, settings, output, series=series)
    return wanted.after(steps, output, each_level) if wanted else steps


def solve(
    problem: Problem | str | os.PathLike[str], end: float | None = None, **options: Any
) -> Result:
    """Run `evolve`, which lists the options, to its end."""
    # A notebook then shows one line of progress for all the meshes that are tried.
    with progress():
        return finish(evolve(problem, end, **options))


def curves(
    problem: Problem | str | os.PathLike[str],
    times: ArrayLike,
    columns: str | Sequence[str],
    *,
    tolerance: float = 1e-4,
    floor: float = 1e-3,
    method: str | None = None,
    each_level: Callable[[MeshLevel], object] = lambda level: None,
    **options: Any,
) -> Curves:
    """Some observables at given times, with their errors. No field is kept.

    The mesh is refined for these values alone, from the problem's own.

    Args:
        problem: A `Problem`, or the path of a problem file.
        times: In any order.
        columns: Names of columns of `observables.csv`.
        tolerance, floor: Each error, from time and mesh together, is below
            tolerance × max(|value|, floor × the curve's peak). A tiny floor follows a tail.
        method: "laplace" inverts the Laplace transform, and "steps" takes time steps. By default,
            "auto", it inverts where it can.
        options: Those of `evolve`, such as `probes` or `max_unknowns`.
    """
    if options.get("mesh_tolerance") is not None:
        raise InputError("is not needed: `tolerance` covers the mesh too", "mesh_tolerance")
    last = float(checked_times(times).max())
    options = {"end": None if "grid" in options else last, **options}
    options |= {"method": method, "times": []}
    with _arguments(problem, options) as (problem, options), progress():
        most = options.pop("max_unknowns", None)
        adaptive = AdaptiveCurves(times, columns, tolerance, floor, of_curves(options), None, most)
        found = adaptive.adapt(problem, each_level)
    adaptive.destroy()
    warn_of(found, problem)
    return found
