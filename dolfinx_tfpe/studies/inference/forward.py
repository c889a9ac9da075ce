"""The forward model: from parameters to the solver's curves, on a frozen mesh and frozen steps.

Two adaptive solves differ by their choices, which would drown a small change in a parameter. So
the choices are made once, at parameters that a `Resolution` names, and then held.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...adaptivity.curves import AdaptiveCurves
from ...adaptivity.reference import finer
from ...arrays import Floats
from ...errors import InputError, positive_number
from ...fem.system import discretise
from ...meshes.provisional import default_tolerance
from ...model.conditions import Inflow, Periodic
from ...model.problem import Problem
from ...running.curves import CurveSolver
from ...running.simulation import MEASURED
from ..building import without_mesh_options
from .coordinates import Values

# Data are rarely better than this, and the fit tightens it where its errors would matter.
TOLERANCE = 1e-4
# The paper's scheme, of one stage, would take too many steps for that.
ONE_STAGE_TOLERANCE = 1e-2
# Densities at n points in 2D or 3D are dear, and their errors average out. The worst is at first
# held to this share of the statistical error, 1/√n.
POSITION_TOLERANCE = 0.5
# Curves take no looser tolerance than this.
LOOSEST = 0.5
# Each level of refinement divides a tolerance by this, or halves steps that the user fixed.
TIGHTENING = 16.0
# So many frozen solvers are kept for each experiment.
KEPT = 6
# No particle leaves by these. A reflecting wall is an inflow of 0.
CLOSED = Inflow, Periodic


@dataclass(frozen=True, eq=False)
class Request:
    """The curves that an experiment needs. `mesh_from` is another request, whose mesh will do."""

    times: Floats
    columns: list[str]
    floor: float
    points: Floats | None = None
    mesh_from: "Request | None" = None

    def arguments(
        self, tolerance: float, options: dict[str, Any]
    ) -> tuple[Floats, list[str], float, float, dict[str, Any], Floats | None]:
        return self.times, self.columns, tolerance, self.floor, options, self.points


class Resolution(NamedTuple):
    """How finely the model is solved.

    Attributes:
        mesh_at, steps_at: The parameters for which the mesh was refined, and the steps chosen.
        mesh_level, time_level: How many times each is tightened, or loosened if negative.
        is_finer: Whether to go one degree higher than that mesh, to measure its error. Then
            nothing is frozen.
        checks: Whether to run the solver's diagnostics.
    """

    mesh_at: tuple[float, ...]
    steps_at: tuple[float, ...]
    mesh_level: int = 0
    time_level: int = 0
    is_finer: bool = False
    checks: bool = False


class Prediction(NamedTuple):
    """The curves from one solve, with the method that gave them and its warnings."""

    columns: dict[str, Floats]
    method: str
    warnings: list[str]


@dataclass(eq=False)
class _Frozen:
    """A solver, the mesh that it works on, and the parameters at which its choices were made."""

    solver: CurveSolver
    mesh: AdaptiveCurves | None
    steps_at: tuple[float, ...] | None = None


class ForwardModel:
    """Gives the solver's curves for any parameters, at a given `Resolution`.

    Args:
        pose: From the parameters to the problem, and the options of `solve`.
        start: All the parameters, where the fit starts.

    Attributes:
        columns, exits: The names of the observables, and of the boundaries that let particles out.
        may_refine: Whether the mesh has a tolerance. One that the user fixed stays as it is.
    """

    def __init__(
        self, pose: Callable[[Values], tuple[Problem, dict[str, Any]]], start: Values
    ) -> None:
        self._pose, self._names = pose, list(start)
        problem, options = pose(start)
        self.coordinates, self.dimension = problem.coordinates, problem.mesh.geometry.dim
        self.exits = [
            part.name for part in problem._data.parts if not isinstance(part.condition, CLOSED)
        ]
        system = discretise(problem, 0.0, options.get("probes") or ())
        self.columns = [name for name in system.observables.names if name != "t"]
        system.destroy()
        self._tolerance = ONE_STAGE_TOLERANCE if options.get("stages") == 1 else TOLERANCE
        given, default = options.get("mesh_tolerance"), default_tolerance(problem.mesh)
        self.may_refine = given is not None or default is not None
        self._mesh_tolerance, self._is_default = max(default or 0, self._tolerance), given is None
        if given is not None:
            self._mesh_tolerance = min(positive_number(given, "mesh_tolerance"), LOOSEST)
        elif options.get("max_unknowns") is not None and not self.may_refine:
            raise InputError("needs a tolerance for the mesh", "max_unknowns")
        self._frozen: dict[tuple[Request, Resolution], _Frozen] = {}

    def __call__(self, request: Request, values: Values, resolution: Resolution) -> Prediction:
        frozen = self._frozen_for(request, resolution._replace(steps_at=(), checks=False))
        solver, mesh = frozen.solver, frozen.mesh

        def posed(values: Values) -> Problem:
            problem, _ = self._pose(values)
            problem = mesh.restate(problem) if mesh else problem
            return finer(problem) if resolution.is_finer else problem

        if frozen.steps_at != resolution.steps_at and not resolution.is_finer:
            frozen.steps_at = None
            solver.thaw()
            solver(posed(dict(zip(self._names, resolution.steps_at))))
            solver.freeze()
            frozen.steps_at = resolution.steps_at
        curves = solver(posed(values), checks=resolution.checks)
        shortfall = [mesh.shortfall] if mesh and mesh.shortfall else []
        return Prediction(curves.values, curves.method, curves.warnings + shortfall)

    def _frozen_for(self, request: Request, resolution: Resolution) -> _Frozen:
        """The least recently used one makes room."""
        key = request, resolution
        if key not in self._frozen:
            options = self._pose(dict(zip(self._names, resolution.mesh_at)))[1]
            tolerance = min(self._tolerance / TIGHTENING**resolution.time_level, LOOSEST)
            options = _with_halved_steps(without_mesh_options(options), resolution.time_level)
            ignored = MEASURED if self.may_refine else ()
            solver = CurveSolver(*request.arguments(tolerance, options), ignored)
            self._frozen[key] = _Frozen(
                solver, self._mesh(request.mesh_from or request, resolution)
            )
        self._frozen[key] = self._frozen.pop(key)
        if len(self._frozen) > KEPT:
            self._frozen.pop(next(iter(self._frozen))).solver.destroy()
        return self._frozen[key]

    def _mesh(self, request: Request, resolution: Resolution) -> AdaptiveCurves | None:
        for (_, other), frozen in self._frozen.items():
            if (other.mesh_at, other.mesh_level) == (resolution.mesh_at, resolution.mesh_level):
                return frozen.mesh
        if not self.may_refine:
            return None
        problem, options = self._pose(dict(zip(self._names, resolution.mesh_at)))
        tolerance = self._mesh_tolerance
        if self._is_default and request.points is not None and self.dimension > 1:
            tolerance = max(tolerance, POSITION_TOLERANCE / len(request.times) ** 0.5)
        tolerance /= TIGHTENING**resolution.mesh_level
        arguments = request.arguments(tolerance, without_mesh_options(options))
        mesh = AdaptiveCurves(*arguments, options.get("max_unknowns"))
        mesh.adapt(problem)
        mesh.destroy()
        return mesh

    def destroy(self) -> None:
        for frozen in self._frozen.values():
            frozen.solver.destroy()


def _with_halved_steps(options: dict[str, Any], times: int) -> dict[str, Any]:
    """A tolerance has no hold on steps that the user fixed."""
    if times > 0 and options.get("steps") is not None:
        return options | {"steps": options["steps"] * 2**times}
    if times > 0 and (grid := options.get("grid")) is not None:
        places = np.arange((len(grid) - 1) * 2**times + 1) / 2**times
        return options | {"grid": np.interp(places, np.arange(len(grid)), grid)}
    return options
