"""The finer problem against which a mesh is measured, and the short runs that are made on both.

It has the next degree. Where the solution is not smooth that may be no better, so it also has
smaller cells there.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ..arrays import Floats
from ..diagnostics.rough_data import cells_with_jumps
from ..errors import InputError
from ..expressions.time_events import ODD_SHARES
from ..fem.initial import point_masses
from ..fractional.collocation import Collocation
from ..fractional.control import AdaptiveSteps, StepController
from ..meshes.bisection import can_bisect, contain
from ..meshes.nested import Nested
from ..model.data import Data
from ..model.problem import Problem
from ..running.curve_errors import Timetable
from ..stepping.settings import Settings
from .restating import Restated, first_mesh, with_start_as_function

# The error is taken as this multiple of the distance, which measures 0.7 to 1.1 of it.
SAFETY = 1.5
# The time tolerance of the short runs is this multiple of the mesh's. Its errors cancel.
TIME_TOLERANCE_FACTOR = 100
# The least and the greatest time tolerance of the short runs.
TIME_TOLERANCES = 1e-5, 1e-3
# Steps count as early before this share of the first time at which the mesh's tolerance holds.
EARLY = 0.03
# Early steps may err by up to this factor more.
LOOSER_AT_FIRST = 10.0
# The two runs have different subspaces, whose errors may be this share of the mesh's tolerance.
# A far wall's rate feels them a thousand times as much as the density, and no mesh would mend that.
PROJECTION_SHARE = 1e-3
# A mesh is measured at least this finely, however loose its tolerance.
FINEST_MEASURE = 1e-3
# The share of the first wanted time that stands for just after 0.
JUST_AFTER = 1e-9
# By dimension, how often the reference bisects the cells with a jump.
JUMP_DEPTHS = {1: 4, 2: 3, 3: 3}
# By dimension, how often it bisects the cells at a point release or source.
POINT_DEPTHS = {1: 3, 2: 4, 3: 6}
# On so few cells, a symmetric solution may gain nothing from the next degree.
FEW_CELLS = 8
# Near a thin well u varies as log r, which no degree follows across such a ratio of radii.
THIN = 8.0


def timetable_of(problem: Problem, settings: Settings) -> tuple[Timetable, Floats]:
    """When the tolerance holds, and some times at which to look at the data."""
    end, events = settings.end, Data(problem._data).events(settings.end)
    wanted = np.array(sorted({*(settings.times or ()), end} - {0.0}))
    jumps = np.unique([0.0, *events.times, *(t for t in settings.breakpoints if t < end)])
    some = wanted[:: math.ceil(len(wanted) / 4)]
    samples = [JUST_AFTER * wanted[0], *some, *events.telling_times(end)[:8], *(end * ODD_SHARES)]
    return Timetable(jumps, wanted), np.array(samples)


def singular_points(problem: Problem) -> list[Floats]:
    """The point releases and point sources."""
    points = [mass.point for mass in point_masses(problem.initial)]
    return [np.array(p, float, ndmin=1) for p in (*points, *problem._data.source_points.values())]


def thin_cells(problem: Problem, mesh: Nested) -> np.ndarray:
    """Those that reach from a thin well far out."""
    radii = mesh.whole.points[mesh.whole.cells, 0]
    inner, well = radii.min(axis=1), radii.min()
    is_radial = problem.coordinates != "cartesian" and well > 0
    return is_radial & (radii.max(axis=1) > THIN * inner)


def finer(problem: Problem) -> Problem:
    """One degree higher, or with halved cells if it is `positive`."""
    mesh, degree = first_mesh(problem), problem.degree
    if not problem.positive:
        degree += 1
    elif mesh.whole.degree == 1:
        mesh = mesh.halved()
    else:
        raise InputError("has curved cells, which only its mesher can refine", "mesh")
    return Restated(with_start_as_function(problem), mesh, degree).problem


class MeshPair:
    """A problem on one mesh, and its reference.

    Attributes:
        mesh, finer: The two meshes. The second may be the first.
        jumps: The cells in which data jump, or that reach out from a thin well.
        is_cut: The owned cells in which the medium jumps.
    """

    def __init__(
        self, original: Problem, mesh: Nested, degree: int, times: Floats, tolerance: float
    ) -> None:
        self._original, self.mesh = original, mesh
        self.problem = Restated(original, mesh, degree, exact=None).problem
        least = min(tolerance, FINEST_MEASURE)
        has_jump, self.is_cut = cells_with_jumps(self.problem, times, least)
        self.jumps = mesh.collect(has_jump) | thin_cells(original, mesh)
        self.points, self.finer = singular_points(original), mesh
        whole, dimension = mesh.whole, original.mesh.topology.dim
        if can_bisect(whole):
            is_few = len(mesh) < FEW_CELLS
            depths = np.maximum(JUMP_DEPTHS[dimension] * self.jumps, dimension * is_few)
            corners = whole.points[whole.cells]
            foci = [(p, POINT_DEPTHS[dimension]) for p in self.points if contain(corners, p).any()]
            if depths.any() or foci:
                self.finer = mesh.bisected(depths, foci)

    def reference(self) -> Problem:
        degree = self.problem.degree + 1
        return Restated(self._original, self.finer, degree, positive=False, exact=None).problem

    @property
    def safety(self) -> tuple[float, float]:
        """The factors for errors that stay where they are made, and for those that spread.

        If the error falls as p^−r, the distance to the next degree is about r / (p + 2) of it. A
        corner's error spreads with r ≥ 2. A jump in a cell that cannot be split gives r = 1.
        """
        degree, has_corners = self.problem.degree, self.problem.mesh.topology.dim > 1
        at_corners = max(SAFETY, 0.6 * (degree + 2) * has_corners)
        if can_bisect(self.mesh.whole):
            return SAFETY, at_corners
        if self.jumps.any():
            return degree + 2, degree + 2
        return at_corners if self.points else SAFETY, at_corners

    def on_mesh(self, by_finer_cell: Floats) -> Floats:
        """Squared errors of the reference's owned cells, as those of all the mesh's cells."""
        squares = self.finer.collect(by_finer_cell)
        if self.finer is self.mesh:
            return squares
        # A child's error is smaller than its parent's by about the ratio of their widths.
        widths = np.bincount(self.finer.parents) ** (1 / self.problem.mesh.topology.dim)
        return widths**2 * np.bincount(self.finer.parents, squares)


@dataclass(frozen=True, eq=False)
class ShortRun(Settings):
    """The settings of a run that measures a mesh. It takes few steps."""

    mesh_tolerance: float = 1.0

    @classmethod
    def of_run(cls, settings: Settings, timetable: Timetable, tolerance: float) -> "ShortRun":
        """Steps that the user fixed stay. A controller or history of theirs may hold a state."""
        options: dict[str, Any] = {f.name: getattr(settings, f.name) for f in fields(Settings)}
        options |= {"controller": None, "history": "fast", "times": []}
        if settings.steps is None and settings.grid is None:
            onsets = timetable.jumps + timetable.onset
            onsets = onsets[onsets < np.append(timetable.jumps[1:], settings.end)]
            loose = float(np.clip(TIME_TOLERANCE_FACTOR * tolerance, *TIME_TOLERANCES))
            options |= {"stages": 3, "tolerance": loose, "times": [*timetable.wanted, *onsets]}
        return cls(**options, mesh_tolerance=tolerance)

    @property
    def projection_tolerance(self) -> float:
        return PROJECTION_SHARE * min(self.mesh_tolerance, FINEST_MEASURE)

    def make_controller(self, scheme: Collocation) -> StepController:
        if not self.is_adaptive:
            return super().make_controller(scheme)
        until = EARLY * (self.times or [self.end])[0]
        return LooseAtFirst(scheme, self.target, self.max_step or math.inf, until)

    def following(self, leader: Callable[[], float]) -> "ShortRun":
        """For a run whose every step ends where another has just arrived."""
        if not self.is_adaptive:
            return self
        return replace(self, controller=Follower(leader), tolerance=None, max_step=None)


class LooseAtFirst(AdaptiveSteps):
    """Adaptive steps that spend less on the many decades after a release, up to a time."""

    def __init__(
        self, scheme: Collocation, tolerance: float, max_step: float, until: float
    ) -> None:
        super().__init__(scheme, tolerance, max_step)
        self._until = until

    def accept(self, t: float, t_new: float, error: Callable[[], float]) -> bool:
        share = min(max(t_new / self._until, 1 / LOOSER_AT_FIRST), 1)
        return super().accept(t, t_new, lambda: share * error())


@dataclass(frozen=True)
class Follower:
    """A `StepController` that steps to the time that `leader` gives."""

    leader: Callable[[], float]

    def propose(self, t: float, stop: float) -> float:
        return self.leader()

    def accept(self, t: float, t_new: float, error: Callable[[], float]) -> bool:
        return True

    def state(self) -> dict[str, Any]:
        return {}

    def restore(self, facts: dict[str, Any]) -> None:
        """It has no state of its own."""
