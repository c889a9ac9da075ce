"""Measures a mesh's error as the distance between whole runs in two degrees.

Both runs take the same few steps, so their errors in time cancel. Where the solution is not
smooth the next degree may be no better, so the second run also has smaller cells there.
"""

import bisect
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from dolfinx import fem

from ..arrays import Floats
from ..diagnostics.indicators import CellNorms
from ..diagnostics.rough_data import cells_with_jumps, sliver_error
from ..expressions.time_events import ODD_SHARES
from ..fem.initial import point_masses
from ..fem.transfer import Transfer
from ..fractional.collocation import Collocation
from ..fractional.control import AdaptiveSteps, FixedSteps, StepController
from ..meshes.bisection import can_bisect, contain
from ..meshes.nested import Nested
from ..model.problem import Problem
from ..model.starts import is_start
from ..parallel import total
from ..running.run import start
from ..stepping.estimate import EXTINCT, SHARE_OF_EARLIER
from ..stepping.result import Step
from ..stepping.settings import Settings
from .restating import Restated

# The error is taken as this multiple of the distance, which measures 0.7 to 1.1 of it.
SAFETY = 1.5
# The time tolerance of both runs is this multiple of the mesh's, within these limits.
LOOSER, TIME_TOLERANCES = 100, (1e-5, 1e-3)
# A subspace may add this share of the mesh's tolerance, or of FINEST_MEASURE if that is less.
PROJECTION_SHARE, FINEST_MEASURE = 0.01, 1e-3
# Steps before this share of a wanted time may err the more the earlier they are.
EARLY = 0.03
# The share of the first wanted time that stands for just after 0.
EARLY_SHARE = 1e-9
# By dimension, how often the second run bisects the cells with a jump, and those at a release.
JUMP_DEPTHS, RELEASE_DEPTHS = {1: 4, 2: 3, 3: 3}, {1: 3, 2: 4, 3: 6}
# On so few cells, a symmetric solution may gain nothing from the next degree.
FEW_CELLS = 8
# Errors made before a wanted time count by (t / wanted)^FADING. At 1, the first instants after a
# release would draw all the cells.
FADING = 1.5
_UNOBSERVED: dict[str, Any] = {"exact": None, "observables": {}, "functionals": {}}


@dataclass(frozen=True)
class Comparison:
    """Errors are relative, and the largest of any wanted time. Arrays cover all cells.

    Attributes:
        local: The error that each cell makes in itself.
        spreading: Each cell's share of the rest, by how badly it held the solution on the way.
        jumps: The cells in which data jump.
    """

    error: float
    local: Floats
    spreading: Floats
    jumps: np.ndarray


def wanted_times(settings: Settings) -> list[float]:
    return sorted({*(settings.times or ()), settings.end})


def sample_times(problem: Problem, settings: Settings) -> Floats:
    """When to look at the data. The first is just after 0."""
    end, wanted = settings.end, [t for t in wanted_times(settings) if t > 0]
    later = [*problem._data.events(end).telling_times(end)[:8], *(end * ODD_SHARES)]
    return np.array([EARLY_SHARE * wanted[0], *wanted[:: math.ceil(len(wanted) / 4)], *later])


def releases(problem: Problem) -> list[Floats]:
    return [np.atleast_1d(mass.point).astype(float) for mass in point_masses(problem.initial)]


def compare(
    original: Problem,
    nested: Nested,
    degree: int,
    settings: Settings,
    tolerance: float,
    most_cells: float,
    each_step: Callable[[], object],
) -> Comparison | None:
    """None if the second run would need more than `most_cells`."""
    problem = Restated(original, nested, degree, **_UNOBSERVED).problem
    times = sample_times(problem, settings)
    has_jump, is_cut = cells_with_jumps(problem, times, min(tolerance, FINEST_MEASURE))
    jumps, cut = nested.collect(has_jump), nested.collect(is_cut)
    finer = _reference_mesh(problem, nested, jumps)
    if len(finer) > most_cells:
        return None
    reference = Restated(original, finer, degree + 1, positive=False, **_UNOBSERVED).problem
    wanted = wanted_times(settings)
    # A density with a jump has no error at t = 0 that a mesh could bring down.
    is_smooth = not (jumps.any() or is_start(problem.initial) or problem._data.regions.data)
    if not (is_smooth and problem.projection == "interpolation"):
        wanted = [t for t in wanted if t > 0]

    grid: list[float] = []
    solutions: dict[float, fem.Function] = {}
    for step in _steps(problem, _trial(settings, tolerance, None), each_step):
        grid.append(step.t)
        solutions |= {t: u for t, u in step.fields.items() if t in wanted}
    hidden = max(sliver_error(u, is_cut) for u in solutions.values()) if cut.any() else 0.0
    tally = _Tally(problem, reference, finer, solutions, _slowest(problem, nested, jumps))
    for step in _steps(reference, _trial(settings, tolerance, np.array(grid)), each_step):
        tally.add(step)
    by_cell = [finer.collect(errors) for errors in (tally.local, tally.spreading)]
    if finer is not nested:
        # A child's error is smaller than its parent's by about the ratio of their widths.
        widths = np.bincount(finer.parents) ** (1 / problem.mesh.topology.dim)
        by_cell = [widths * np.sqrt(np.bincount(finer.parents, e**2)) for e in by_cell]
    local = np.maximum(by_cell[0], hidden * cut / math.sqrt(cut.sum() or 1))
    return Comparison(max(tally.error, hidden), local, by_cell[1], jumps)


def _reference_mesh(problem: Problem, nested: Nested, jumps: np.ndarray) -> Nested:
    dimension, whole = problem.mesh.topology.dim, nested.whole
    if not can_bisect(whole):
        return nested
    depths = np.maximum(JUMP_DEPTHS[dimension] * jumps, dimension * (len(nested) < FEW_CELLS))
    foci = [(point, RELEASE_DEPTHS[dimension]) for point in releases(problem)]
    is_needed = depths.any() or any(contain(whole.points[whole.cells], p).any() for p, _ in foci)
    return nested.bisected(depths, foci) if is_needed else nested


def _slowest(problem: Problem, nested: Nested, jumps: np.ndarray) -> tuple[float, float]:
    """The safety factors for errors that stay where they are made, and for those that spread.

    If the error falls as p^−r, the distance to the next degree is about r / (p + 2) of it. A
    corner's error spreads with r ≥ 2. A jump in a cell that cannot be split gives r = 1.
    """
    at_corners = (
        max(SAFETY, 0.6 * (problem.degree + 2)) if problem.mesh.topology.dim > 1 else SAFETY
    )
    if can_bisect(nested.whole):
        return SAFETY, at_corners
    if jumps.any():
        return problem.degree + 2, problem.degree + 2
    return at_corners if releases(problem) else SAFETY, at_corners


class _Tally:
    """Follows the second run, and compares it with the first one's `solutions`."""

    def __init__(
        self,
        problem: Problem,
        reference: Problem,
        mesh: Nested,
        solutions: dict[float, fem.Function],
        safety: tuple[float, float],
    ) -> None:
        self._solutions, self._safety, self._comm = solutions, safety, mesh.comm
        self._transfer = Transfer(problem.space, reference.space, mesh.parents)
        self._norms = CellNorms(reference)
        zero = self._norms.whole(fem.Function(reference.space).x.array)
        self.error, self.local, self.spreading, self._on_the_way = 0.0, zero, zero, zero
        self._t = self._last_size = self._peak = 0.0

    def _norm(self, squares: Floats) -> float:
        return math.sqrt(total(self._comm, squares.sum()))

    def add(self, step: Step) -> None:
        u = step.u.x.array
        size = self._norm(self._norms.whole(u))
        if step.t > 0:
            share = np.sqrt(self._norms.top_degree(u)) / (size or math.inf)
            kept = (self._t / step.t) ** FADING
            self._on_the_way = kept * self._on_the_way + (1 - kept) * share
        for t, better in step.fields.items():
            if t in self._solutions:
                self._compare(self._solutions.pop(t), better.x.array)
        self._t, self._last_size, self._peak = step.t, size, max(self._peak, size)

    def _compare(self, solution: fem.Function, better: Floats) -> None:
        norms, values = self._norms, self._transfer(solution).x.array
        # As for the time steps, a solution may pass through zero or die out.
        floor = max(SHARE_OF_EARLIER * self._last_size, EXTINCT * self._peak)
        gap = self._norm(norms.whole(values - better))
        if gap == 0:
            return
        size = max(self._norm(norms.whole(better)), floor) or gap
        distance, local = gap / size, np.sqrt(norms.top_degree(better)) / size
        found = self._norm(local**2)
        # The best approximation is closer than Galerkin's, whose error is local all the same.
        near = min(distance, 2 * found)
        here, afar = self._safety[0] * near, self._safety[1] * math.sqrt(distance**2 - near**2)
        self.error = max(self.error, math.hypot(here, afar))
        self.local = np.maximum(self.local, local * here / (found or 1))
        way = self._on_the_way
        self.spreading = np.maximum(self.spreading, way * afar / (self._norm(way**2) or 1))


def _steps(problem: Problem, settings: Settings, each_step: Callable[[], object]) -> Iterator[Step]:
    for step in start(problem, settings, None, checks=False):
        each_step()
        yield step


@dataclass(frozen=True, eq=False)
class _TrialSettings(Settings):
    """`followed` is the grid that another run chose."""

    followed: Floats | None = None
    mesh_tolerance: float = 1.0

    @property
    def projection_tolerance(self) -> float:
        """The two runs have different subspaces, whose errors do not cancel."""
        return PROJECTION_SHARE * min(self.mesh_tolerance, FINEST_MEASURE)

    def make_controller(self, scheme: Collocation) -> StepController:
        if not self.is_adaptive:
            return super().make_controller(scheme)
        if self.followed is not None:
            return FixedSteps(self.followed)
        return _LooseAtFirst(scheme, self.target, self.max_step or math.inf, wanted_times(self))


class _LooseAtFirst(AdaptiveSteps):
    """Spends few steps on the decades after a release, which a wanted time has forgotten."""

    def __init__(
        self, scheme: Collocation, tolerance: float, max_step: float, wanted: list[float]
    ) -> None:
        super().__init__(scheme, tolerance, max_step)
        self._wanted = wanted

    def accept(self, t: float, t_new: float, error: Callable[[], float]) -> bool:
        coming = self._wanted[bisect.bisect_left(self._wanted, t_new)]
        return super().accept(t, t_new, lambda: error() * min(t_new / (EARLY * coming), 1))


def _trial(settings: Settings, tolerance: float, followed: Floats | None) -> Settings:
    """Steps that the user fixed stay. A controller or history of the user's may hold a state."""
    options = {entry.name: getattr(settings, entry.name) for entry in fields(Settings)}
    options |= {"controller": None, "history": "fast", "probes": (), "followed": followed}
    options |= {"times": wanted_times(settings), "mesh_tolerance": tolerance}
    if settings.steps is None and settings.grid is None:
        options |= {"stages": 3, "tolerance": float(np.clip(LOOSER * tolerance, *TIME_TOLERANCES))}
    return _TrialSettings(**options)
