"""A problem on a mesh that meets a tolerance, and its run."""

import functools
import warnings
from collections.abc import Callable, Generator
from dataclasses import asdict, dataclass

from ..errors import AccuracyWarning, InputError, positive_number
from ..meshes.nested import Nested
from ..meshes.provisional import default_tolerance
from ..model.problem import Problem
from ..running.output import Output
from ..running.run import start
from ..running.simulation import Simulation
from ..stepping.result import Step
from ..stepping.settings import Settings
from ..storage.result import Result
from .comparison import Measure, compare
from .levels import Levels, MeshLevel
from .restating import Restated
from .saved_levels import SavedLevels


@dataclass(frozen=True)
class Refined:
    """A problem on its refined mesh. `warning` says why a tolerance was not met."""

    problem: Problem
    error: float | None = None
    warning: str | None = None
    mesh: Nested | None = None


def refined(
    problem: Problem,
    settings: Settings,
    mesh_tolerance: float | None = None,
    max_unknowns: int | None = None,
) -> Refined:
    levels = levels_for(problem, settings, mesh_tolerance, max_unknowns)
    if levels is None:
        return Refined(problem)
    for _ in levels.run(_measure_of(levels)):
        pass
    return Refined(levels.problem, levels.error, _shortfall(levels), levels.mesh)


def levels_for(
    problem: Problem, settings: Settings, tolerance: float | None, max_unknowns: int | None
) -> Levels | None:
    """None if the mesh is fixed."""
    tolerance = default_tolerance(problem.mesh) if tolerance is None else tolerance
    if tolerance is None:
        if max_unknowns is not None:
            raise InputError("needs a tolerance for the mesh", "max_unknowns")
        return None
    levels = Levels(problem, settings, positive_number(tolerance, "mesh_tolerance"), max_unknowns)
    # The short runs check nothing, so bad input is refused here.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        Simulation(levels.problem, settings).destroy()
    return levels


def _measure_of(levels: Levels) -> Measure:
    return functools.partial(
        compare, settings=levels.settings, timetable=levels.timetable, tolerance=levels.tolerance
    )


def _shortfall(levels: Levels) -> str | None:
    unmet = levels.shortfall()
    return unmet and f"the mesh tolerance of {levels.tolerance:g} was not reached{unmet}"


def start_refined(
    levels: Levels, output: Output | None, each_level: Callable[[MeshLevel], object]
) -> Generator[Step, None, Result]:
    """Refine now, and then start the run."""
    saved = None if output is None else SavedLevels(output, levels)
    for level in (saved or levels).run(_measure_of(levels)):
        each_level(level)
    restated = Restated(levels.original, levels.mesh, levels.degree)
    shortfall = _shortfall(levels)
    extras = {
        "mesh_error": levels.error if levels.curves else None,
        "mesh_degree": levels.degree,
        "mesh_levels": [asdict(level) for level in levels.history],
    }
    steps = start(
        restated.problem,
        levels.settings,
        saved.output if saved else None,
        extras=extras,
        warnings={"mesh tolerance": shortfall} if shortfall else None,
        mesh_errors=levels.curves,
    )
    return _followed(steps, restated, saved)


def _followed(
    steps: Generator[Step, None, Result], restated: Restated, saved: SavedLevels | None
) -> Generator[Step, None, Result]:
    try:
        while True:
            try:
                step = next(steps)
            except StopIteration as finished:
                if saved:
                    saved.keep_result()
                return finished.value
            if saved:
                saved.keep_result()
            yield step
            restated.refresh()
    finally:
        steps.close()
