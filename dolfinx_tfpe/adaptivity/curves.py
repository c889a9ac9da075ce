"""Chosen curves at chosen times, to a tolerance that covers time and mesh together."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..laplace.request import DENSITY as AT_POINTS
from ..laplace.request import CurveRequest
from ..meshes.bisection import can_bisect
from ..meshes.cell_map import CellMap
from ..meshes.nested import Nested
from ..model.problem import Problem
from ..parallel import anywhere
from ..running.curve_errors import ONE_DIGIT
from ..running.curves import Curves, CurveSolver
from ..running.frozen_steps import landings
from ..running.stepped_curves import settings_for
from ..signals import check_stop
from .comparison import Deviation, Measurement, short_run
from .indicators import CellShares, Indicators
from .levels import Levels, MeshLevel
from .reference import FINEST_MEASURE, MeshPair, ShortRun, finer
from .restating import Restated, first_mesh, with_start_as_function
from .targets import with_neighbours

# The share of the tolerance for the steps or the inversion. The mesh gets what they leave.
TIME_SHARE = 0.2
# The mesh gets at least this share of the tolerance, however large the error in time.
MESH_SHARE = 0.5


class AdaptiveCurves:
    """A `CurveSolver` on a mesh that is refined for its curves, and then kept for like problems.

    Args:
        times, columns, tolerance, floor, options, points: As for `CurveSolver`.
        max_unknowns: Where refinement stops.

    Attributes:
        solver: It gives the curves on the adapted mesh.
        levels: The meshes that were tried, once `begin` or `adapt` has been called.
        shortfall: Why the last `adapt` missed the tolerance, if it did.
    """

    def __init__(
        self,
        times: Any,
        columns: Sequence[str],
        tolerance: float = 1e-4,
        floor: float = 1e-3,
        options: Mapping[str, Any] | None = None,
        points: Any = None,
        max_unknowns: int | None = None,
    ) -> None:
        columns = [columns] if isinstance(columns, str) else list(dict.fromkeys(columns))
        if not columns and points is None:
            raise InputError("needs the name of an observable", "columns")
        self.solver, self._second = (
            CurveSolver(times, columns, tolerance, floor, options, points) for _ in range(2)
        )
        self.tolerance, self._max_unknowns = self.solver.tolerance, max_unknowns
        self._options = dict(options or {})
        self.levels: Levels | None = None
        self.shortfall: str | None = None
        self._found: tuple[Curves, dict[str, Floats]] | None = None

    @property
    def _request(self) -> CurveRequest:
        return replace(self.solver.request, tolerance=self.tolerance)

    def begin(self, problem: Problem) -> Levels:
        """Prepare to refine for this problem, from the mesh so far."""
        settings = settings_for(self._request, self._options)
        levels = Levels(problem, settings, self.tolerance, self._max_unknowns)
        if self.levels is not None:
            levels.mesh, levels.degree = self._mesh_for(problem), self.levels.degree
        self.levels, self._found = levels, None
        return levels

    def refine(self) -> Iterator[MeshLevel]:
        """After `begin`. Yields each level once the next one is chosen."""
        assert self.levels is not None
        for solver in self.solver, self._second:
            solver.tolerance = TIME_SHARE * self.tolerance
            solver.thaw()
        return self.levels.run(self._measure)

    def result(self) -> Curves:
        """After `refine`: the curves, with the errors from time and mesh."""
        assert self.levels is not None
        unmet = self.levels.shortfall()
        self.shortfall = (
            unmet and f"the curves' tolerance of {self.tolerance:g} was not reached{unmet}"
        )
        if self._found is None:
            curves = self.solver(self.levels.problem)
            self._found = curves, dict.fromkeys(curves.values, np.full(len(curves.t), math.inf))
        curves, in_space = self._found
        errors = {name: curves.errors[name] + in_space[name] for name in curves.values}
        warnings = [self.shortfall] if self.shortfall else []
        table = np.array(list(curves.values.values())), np.array(list(errors.values()))
        if not warnings and self._request.excess(*table).max() > 1:
            warnings = [
                f"the time steps miss the curves' tolerance: {self._request.worst(*table)}."
            ]
        # As in a run, a value that has no right digit is not shown, unless it is negligible.
        limits = np.maximum(ONE_DIGIT * abs(table[0]), self._request.allowed(table[0]))
        values = np.where(np.isfinite(table[1]) & (table[1] > limits), np.nan, table[0])
        return replace(curves, values=dict(zip(errors, values)), errors=errors, warnings=warnings)

    def adapt(
        self, problem: Problem, each_level: Callable[[MeshLevel], object] = lambda level: None
    ) -> Curves:
        """Refine until this problem's curves meet the tolerance, and give them."""
        self.begin(problem)
        for level in self.refine():
            each_level(level)
        return self.result()

    def _measure(self, pair: MeshPair, settled: Collection[str]) -> Measurement:
        request, reference = self._request, pair.reference()
        curves, better = self.solver(pair.problem), self._second(reference)
        times, first, places = np.unique(request.times, return_index=True, return_inverse=True)
        table = np.array(list(better.values.values()))
        allowed = np.maximum(request.allowed(table), 1e-300)
        in_space, misses, rows = {}, {}, []
        for name, limits in zip(request.names, allowed):
            change = np.nan_to_num(abs(curves.values[name] - better.values[name]))
            if name != AT_POINTS or request.points is None:
                change = (with_neighbours((change / limits)[first]) * limits[first])[places]
            in_space[name], in_time = pair.safety[1] * change, curves.errors[name]
            # The mesh is not to blame for what the errors in time can explain.
            blamed = np.maximum(in_space[name] - np.maximum(in_time - TIME_SHARE * limits, 0), 0)
            excess = blamed / np.maximum(limits - in_time, MESH_SHARE * limits)
            # At t = 0 the values are those of the start, which a release leaves undefined.
            excess[(request.times == 0) & bool(pair.points or pair.jumps.any())] = 0
            top = excess.argmax()
            error = float(self.tolerance * in_space[name][top] / limits[top])
            misses[name] = Deviation(error, float(excess[top]), float(request.times[top]))
            if name not in settled:
                rows += [(excess[i], name, request.times[i]) for i in np.flatnonzero(excess > 1)]
        self._found = curves, in_space
        goals = self._goals(pair, reference, rows, times[times > 0]) if rows else []
        return Measurement(max(miss.error for miss in misses.values()), misses, goals)

    def _goals(
        self,
        pair: MeshPair,
        reference: Problem,
        rows: list[tuple[float, str, float]],
        times: Floats,
    ) -> list[CellShares]:
        """A short run shows where the errors are made."""
        assert self.levels is not None
        timetable = replace(self.levels.timetable, wanted=np.array(landings(times)))
        settings = ShortRun.of_run(self.levels.settings, timetable, FINEST_MEASURE)
        with short_run(reference, settings) as run:
            indicators = Indicators(pair, run, timetable)
            for step in run.run():
                check_stop(run.comm)
                indicators.observe(step.t)
            return indicators.of_curves([(x, name, t or times[0]) for x, name, t in rows])

    def _mesh_for(self, problem: Problem) -> Nested:
        """The adapted mesh. If the problem's own has moved, the refinement moves with it."""
        assert self.levels is not None
        mesh, old = self.levels.mesh, self.levels.first
        if problem.mesh is old.given:
            return mesh
        nodes = problem.mesh.geometry.x, old.mesh.geometry.x
        if mesh is not old and not anywhere(old.comm, not np.array_equal(*nodes)):
            return mesh
        new = first_mesh(problem)
        if mesh is old:
            return new
        if not np.array_equal(new.whole.cells, old.whole.cells):
            reason = "cannot go with a mesh whose cells depend on a free parameter: give its cells"
            raise InputError(reason, "mesh_tolerance")
        if not can_bisect(new.whole):
            while len(new) < len(mesh):
                new = new.halved()
            return new
        points, origins = mesh.whole.points, np.empty(len(mesh.whole.points), dtype=np.int64)
        origins[mesh.whole.cells] = mesh.origins[:, None]
        before, after = (own.whole.points[own.whole.cells[origins]] for own in (old, new))
        X = CellMap.through(new.mesh.basix_cell(), before).pull_back(points)
        moved = after[:, 0] + np.einsum("pv,pvx->px", X, after[:, 1:] - after[:, :1])
        return replace(mesh, whole=replace(mesh.whole, points=moved))

    def restate(self, problem: Problem) -> Problem:
        """A like problem on the adapted mesh and in its degree. Before any `adapt`, it is kept."""
        if self.levels is None:
            return problem
        mesh = self._mesh_for(problem)
        return Restated(with_start_as_function(problem), mesh, self.levels.degree).problem

    def __call__(self, problem: Problem, **options: Any) -> Curves:
        """The curves on the adapted mesh. Their errors are those in time alone."""
        return self.solver(self.restate(problem), **options)

    def finer(self, problem: Problem) -> Curves:
        """The curves in the next degree, to check the mesh for another problem."""
        self._second.tolerance = self.solver.tolerance
        return self._second(finer(self.restate(problem)))

    def destroy(self) -> None:
        self.solver.destroy()
        self._second.destroy()
