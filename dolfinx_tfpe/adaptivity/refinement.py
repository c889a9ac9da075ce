"""A problem on a mesh that meets a tolerance, and its run."""

import math
from collections.abc import Callable, Generator
from dataclasses import asdict, dataclass

from ..errors import InputError, positive_number, whole_number
from ..meshes.capacity import MAX_CELLS
from ..meshes.nested import Nested
from ..meshes.provisional import default_tolerance
from ..model.problem import Problem
from ..running.output import Output
from ..running.run import start
from ..stepping.result import Result, Step
from ..stepping.settings import Settings
from .levels import Levels, MeshLevel
from .restating import Restated, first_mesh, with_start_as_function
from .saved_levels import SavedLevels

# These warn of what may spoil a mesh's accuracy, which has now been measured.
SETTLED_WARNINGS = "peclet", "coarse", "potential", "initial", "source", "missed"


@dataclass(frozen=True)
class Refined:
    """`error` is None without a tolerance, and `warning` says why one was not met."""

    problem: Problem
    error: float | None = None
    warning: str | None = None
    mesh: Nested | None = None

    def like(self, other: Problem) -> Problem:
        """Another problem from the same first mesh, on this mesh and in this degree."""
        if self.mesh is None:
            return other
        return Restated(with_start_as_function(other), self.mesh, self.problem.degree).problem


def finer(problem: Problem) -> Problem:
    """To check against: one degree higher, or with halved cells if it is `positive`."""
    mesh, degree = first_mesh(problem), problem.degree
    if not problem.positive:
        degree += 1
    elif mesh.whole.degree == 1:
        mesh = mesh.halved()
    else:
        raise InputError("has curved cells, which only its mesher can refine", "mesh")
    return Restated(with_start_as_function(problem), mesh, degree).problem


def refined(
    problem: Problem,
    settings: Settings,
    mesh_tolerance: float | None = None,
    max_unknowns: int | None = None,
) -> Refined:
    levels = levels_for(problem, settings, mesh_tolerance, max_unknowns)
    if levels is None:
        return Refined(problem)
    for _ in levels.run():
        pass
    final = Restated(levels.original, levels.mesh, levels.degree).problem
    return Refined(final, levels.error, _shortfall(levels), levels.mesh)


def levels_for(
    problem: Problem, settings: Settings, tolerance: float | None, max_unknowns: int | None
) -> Levels | None:
    """None if the mesh is fixed."""
    tolerance = default_tolerance(problem.mesh) if tolerance is None else tolerance
    if tolerance is None:
        if max_unknowns is not None:
            raise InputError("needs a tolerance for the mesh", "max_unknowns")
        return None
    if max_unknowns is not None:
        max_unknowns = whole_number(max_unknowns, "max_unknowns", 1, 1000 * MAX_CELLS)
    return Levels(problem, settings, positive_number(tolerance, "mesh_tolerance"), max_unknowns)


def _shortfall(levels: Levels) -> str | None:
    if levels.is_met(levels.error):
        return None
    reached = f"is {levels.error:.2g}" if levels.error < math.inf else "is not known"
    return (
        f"the mesh tolerance of {levels.tolerance:g} was not reached: {levels.cause}. The error "
        f"from the best mesh {reached}."
    )


def start_refined(
    levels: Levels, output: Output | None, each_level: Callable[[MeshLevel], object]
) -> Generator[Step, None, Result]:
    """Refine now, and then start the run."""
    saved = None if output is None else SavedLevels(output, levels)
    for level in saved.run() if saved else levels.run():
        each_level(level)
    restated = Restated(levels.original, levels.mesh, levels.degree)
    shortfall = _shortfall(levels)
    extras = {
        "mesh_error": _plain(levels.error),
        "mesh_degree": levels.degree,
        "mesh_levels": [asdict(x) | {"error": _plain(x.error)} for x in levels.history],
    }
    steps = start(
        restated.problem,
        levels.settings,
        saved.output if saved else None,
        extras=extras,
        warnings={"mesh tolerance": shortfall} if shortfall else None,
        ignored=SETTLED_WARNINGS if levels.error < 1 else (),
    )
    return _followed(steps, restated, saved)


def _plain(error: float) -> float | None:
    """JSON has no infinity."""
    return error if error < math.inf else None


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
