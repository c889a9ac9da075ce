"""The forward model: from parameters to the solver's curves, on a frozen mesh and frozen steps.

Two adaptive solves differ by their choices, which would drown a small change in a parameter. So
the choices are made once, at parameters that a `Resolution` names, and then held.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...adaptivity.refinement import finer, refined
from ...arrays import Floats
from ...fem.system import discretise
from ...laplace.request import CurveRequest
from ...meshes.provisional import default_tolerance
from ...model.conditions import Inflow, Periodic
from ...model.problem import Problem
from ...running.curves import CurveSolver
from ...running.stepped_curves import settings_for
from ..building import without_mesh_options
from .coordinates import Values

# Data are rarely better than this, and the fit tightens it where its errors would matter.
TOLERANCE = 1e-4
# The paper's scheme, of one stage, would take too many steps for that.
ONE_STAGE_TOLERANCE = 1e-2
# Each level of refinement divides a tolerance by this, or halves steps that the user fixed.
TIGHTENING = 16.0
# So many frozen solvers are kept for each experiment.
KEPT = 6
# No particle leaves by these. A reflecting wall is an inflow of 0.
CLOSED = Inflow, Periodic


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `CurveSolver`. `mesh_from` is another request, whose mesh will do."""

    times: Floats
    columns: list[str]
    floor: float
    points: Floats | None = None
    mesh_from: "Request | None" = None


class Resolution(NamedTuple):
    """How finely the model is solved.

    Attributes:
        mesh_at, steps_at: The parameters for which the mesh was refined, and the steps chosen.
        mesh_level, time_level: How many times each was tightened since the fit began.
        is_finer: Whether to go one degree higher than that mesh, to measure its error.
        checks: Whether to run the solver's diagnostics.
    """

    mesh_at: tuple[float, ...]
    steps_at: tuple[float, ...]
    mesh_level: int = 0
    time_level: int = 0
    is_finer: bool = False
    checks: bool = False


class Prediction(NamedTuple):
    columns: dict[str, Floats]
    method: str
    warnings: list[str]


class ForwardModel:
    """
    Args:
        pose: From the parameters to the problem, and the options of `solve`.
        start: All the parameters, where the fit starts.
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
        self._mesh_tolerance = options.get("mesh_tolerance")
        if self._mesh_tolerance is None:
            self._mesh_tolerance = default_tolerance(problem.mesh)
        self.may_refine = self._mesh_tolerance is not None
        self._meshes: dict[Hashable, Any] = {}
        self._solvers: dict[Hashable, tuple[CurveSolver, tuple[float, ...] | None]] = {}

    def __call__(self, request: Request, values: Values, resolution: Resolution) -> Prediction:
        mesh = self._mesh(request.mesh_from or request, resolution)

        def posed(values: Values) -> Problem:
            problem = mesh.like(self._pose(values)[0]) if mesh else self._pose(values)[0]
            return finer(problem) if resolution.is_finer else problem

        key = request, resolution._replace(steps_at=(), checks=False)
        solver, frozen_at = self._solvers.pop(key, None) or (self._solver(*key, values), None)
        self._solvers[key] = solver, frozen_at
        if len(self._solvers) > KEPT:
            self._solvers.pop(next(iter(self._solvers)))[0].destroy()
        if frozen_at != resolution.steps_at:
            self._solvers[key] = solver, None
            solver.thaw()
            solver(posed(dict(zip(self._names, resolution.steps_at))))
            solver.freeze()
            self._solvers[key] = solver, resolution.steps_at
        curves = solver(posed(values), checks=resolution.checks)
        shortfall = [mesh.warning] if mesh and mesh.warning else []
        return Prediction(curves.values, curves.method, curves.warnings + shortfall)

    def _mesh(self, request: Request, resolution: Resolution) -> Any:
        key = resolution.mesh_at, resolution.mesh_level
        if self.may_refine and key not in self._meshes:
            problem, options = self._pose(dict(zip(self._names, resolution.mesh_at)))
            tolerance = self._mesh_tolerance / TIGHTENING**resolution.mesh_level
            wanted = CurveRequest(request.times, (), TOLERANCE, 1.0)
            settings = settings_for(wanted, without_mesh_options(options))
            self._meshes[key] = refined(problem, settings, tolerance, options.get("max_unknowns"))
        return self._meshes.get(key)

    def _solver(self, request: Request, resolution: Resolution, values: Values) -> CurveSolver:
        options, level = without_mesh_options(self._pose(values)[1]), resolution.time_level
        tolerance = ONE_STAGE_TOLERANCE if options.get("stages") == 1 else TOLERANCE
        if level and options.get("steps") is not None:
            options["steps"] *= 2**level
        if level and (grid := options.get("grid")) is not None:
            places = np.arange((len(grid) - 1) * 2**level + 1) / 2**level
            options["grid"] = np.interp(places, np.arange(len(grid)), grid)
        tolerance /= TIGHTENING**level
        return CurveSolver(
            request.times, request.columns, tolerance, request.floor, options, request.points
        )

    def destroy(self) -> None:
        for solver, _ in self._solvers.values():
            solver.destroy()
