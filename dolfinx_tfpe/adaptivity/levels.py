"""The adaptive loop: solve, estimate, mark and refine, until a mesh meets its tolerance."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from ..errors import SolverError, whole_number
from ..meshes.bisection import can_bisect
from ..meshes.capacity import MAX_CELLS, most_unknowns
from ..meshes.nested import Nested
from ..meshes.provisional import ProvisionalMesh
from ..model.problem import MAX_DEGREE, Problem
from ..running.curve_errors import MeshErrors
from ..stepping.settings import Settings
from .aligning import aligned, fitted
from .comparison import DENSITY, Deviation, Measure, Measurement
from .marking import Marking, useful_degree
from .reference import MeshPair, timetable_of
from .restating import Restated, first_mesh, with_start_as_function
from .seeding import grade_to_points, uncover_data

# By dimension, a level aims at this share of the tolerance. In 1D, cells cost less than levels.
AIMS = {1: 0.1, 2: 0.5, 3: 0.5}
# The most by which a level aims to divide the error. A coarse mesh says little of where to refine.
LARGEST_GAINS = {1: 1000.0, 2: 40.0, 3: 40.0}
# By dimension, for cells that cannot be bisected. Higher degrees take minutes to compile.
HIGHEST_DEGREES = {1: 10, 2: 8, 3: 4}
# If one more degree gains less, the solution is not smooth, and halving all cells is surer.
SMOOTH_GAIN = 1.5
# An error is given up after so many levels without progress.
PATIENCE = 3
# An error has made progress if it has fallen by this factor.
PROGRESS = 1.3
# Above this relative error the patience is doubled, since a coarse mesh may not converge yet.
UNRESOLVED = 0.1
# A mesh far too coarse for a drift can have modes that grow, so this many runs may fail.
MOST_FAILURES = 4
# At the limit, a level must add this share of unknowns to be worth its runs.
LEAST_GROWTH = 0.1
# From so many unknowns on, an error is given up if it falls too slowly.
COSTLY = 10_000
# The rate of convergence is measured while the unknowns grow by at least this factor.
FAIR_SPAN = 3
# A rate is too slow if the tolerance would need more unknowns, unless `max_unknowns` is given.
AFFORDABLE = 500_000


@dataclass(frozen=True)
class MeshLevel:
    """One mesh that was tried.

    Attributes:
        error: The estimated relative L2 error from it, or infinity if a run failed.
        curve, curve_error: The curve that is furthest from its tolerance, and its relative error.
    """

    cells: int
    degree: int
    unknowns: int
    error: float
    curve: str = ""
    curve_error: float = 0.0


class Levels:
    """The adaptive loop for one problem, with the sequence of meshes that it has tried.

    Attributes:
        mesh, degree: What is to be measured next, or the result once `is_done`.
        history: The levels so far.
        error, misses, curves: The `Measurement` of the result.
        causes: Why each miss was given up. `cause` is why all the others were.
    """

    def __init__(
        self, problem: Problem, settings: Settings, tolerance: float, max_unknowns: int | None
    ) -> None:
        if max_unknowns is not None:
            max_unknowns = whole_number(max_unknowns, "max_unknowns", 1, 1000 * MAX_CELLS)
        self.original = with_start_as_function(problem)
        self.first = first_mesh(problem)
        self.mesh = aligned(problem, self.first) if tolerance < 1 else self.first
        self.settings, self.tolerance, self._max_unknowns = settings, tolerance, max_unknowns
        self.timetable, self._samples = timetable_of(problem, settings)
        self._dimension = problem.mesh.topology.dim
        self._useful = 1 if problem.positive else useful_degree(self._dimension, tolerance)
        self.degree = problem.degree
        self.mesh, self._misplaced = fitted(
            problem, self.mesh, tolerance, lambda m: tolerance < 1 and self._fits(m, self.degree)
        )
        if isinstance(problem.mesh, ProvisionalMesh) and problem.degree == 1:
            fitting = [p for p in range(1, self._useful + 1) if self._fits(self.mesh, p)]
            self.degree = max(fitting, default=1)
        self.history: list[MeshLevel] = []
        self.error, self.cause, self.is_done = math.inf, "", False
        self.misses: dict[str, Deviation] = {}
        self.causes: dict[str, str] = {}
        self.curves: MeshErrors | None = None
        self._trends: dict[str, list[tuple[int, Deviation]]] = {}

    @property
    def problem(self) -> Problem:
        return Restated(self.original, self.mesh, self.degree).problem

    def run(self, measure: Measure) -> Iterator[MeshLevel]:
        """Yields each level once the next one is chosen, so that it can be saved."""
        measured = self.mesh, self.degree
        while not self.is_done:
            misses_data = self._seed()
            pair = MeshPair(self.original, self.mesh, self.degree, self._samples, self.tolerance)
            found = self._measure(measure, pair)
            if found or not self.misses:
                measured = self.mesh, self.degree
            self._record(found, misses_data)
            if (
                self.cause
                or (found and not self._is_worth_refining())
                or not self._refine(pair, found)
            ):
                (self.mesh, self.degree), self.is_done = measured, True
            yield self.history[-1]

    def measure_again(self, why_kept: str = "") -> None:
        """After a resume, when the problem may have changed. With a reason, the mesh stays."""
        self.history = self.history[: -1 if self.is_done else None]
        self.cause, self.causes, self.is_done = why_kept, {}, False

    def shortfall(self) -> str | None:
        """What was not reached and why, as the end of a sentence."""
        if self.error == math.inf:
            return f": {self.cause}. The error from the best mesh is not known."
        by_cause: dict[str, list[str]] = {}
        for name, miss in sorted(self.misses.items(), key=lambda item: -item[1].excess):
            if miss.excess > 1 and self.tolerance < 1:
                words = f"{name} (off by {miss.error:.2g} at t = {miss.t:.3g})"
                by_cause.setdefault(self.causes.get(name, self.cause), []).append(words)
        sentences = [f"for {', '.join(names)}: {cause}" for cause, names in by_cause.items()]
        return " " + "; nor ".join(sentences) + "." if sentences else None

    def _seed(self) -> bool:
        """Refine where two runs would agree and both be wrong. Do cells still miss some data?"""
        may_refine = self.tolerance < 1 and not self.cause

        def fits(mesh: Nested) -> bool:
            return may_refine and self._fits(mesh, self.degree)

        if not self.history:
            self.mesh = grade_to_points(self.original, self.mesh, self.settings.probes, fits)
        self.mesh, misses_data = uncover_data(
            self.original, self.mesh, self.degree, self._samples, self.tolerance, fits
        )
        return misses_data

    def _measure(self, measure: Measure, pair: MeshPair) -> Measurement | None:
        # The limit leaves memory to spare, which the reference's further cells may take.
        spare = 1.5 * self._room(self.degree) / self._unknowns(self.mesh, self.degree)
        if self.degree == MAX_DEGREE:
            self.cause = f"degree {MAX_DEGREE} has no higher one to be compared with"
        elif len(pair.finer) > spare * len(self.mesh):
            self.cause = "the memory cannot hold a run in the next degree"
        else:
            try:
                return measure(pair, self.causes)
            except SolverError as error:
                failures = sum(math.isinf(level.error) for level in self.history)
                if any(level.error < UNRESOLVED for level in self.history):
                    self.cause = f"a run on a finer mesh failed ({error})"
                elif self.tolerance >= 1 or failures >= MOST_FAILURES:
                    raise
        return None

    def _record(self, found: Measurement | None, misses_data: bool) -> None:
        size = len(self.mesh), self.degree, self._unknowns(self.mesh, self.degree)
        if found is None:
            self.history.append(MeshLevel(*size, math.inf))
            return
        self.error, self.misses, self.curves = found.error, found.misses, found.curves
        # No comparison of two runs sees the slivers between a region's border and its chords.
        self.error = max(self.error, self._misplaced)
        if self._misplaced > self.tolerance:
            self.misses[DENSITY] = Deviation(self.error, self.error / self.tolerance, 0.0)
            self.causes.setdefault(DENSITY, "the border of a region would take too many cells")
        if misses_data:
            self.cause = "the data have a feature that is too narrow for the cells"
            self.error = max(self.error, 1.0)
            self.misses[DENSITY] = Deviation(self.error, self.error / self.tolerance, 0.0)
        curves = [(m.excess, name, m.error) for name, m in self.misses.items() if name != DENSITY]
        self.history.append(MeshLevel(*size, self.error, *max(curves, default=(0,))[1:]))
        for name, miss in self.misses.items():
            trend = self._trends.setdefault(name, [])
            trend[:] = [*trend, (size[2], miss)] if miss.excess > 1 else []
            if trend and (cause := self._why_hopeless(trend)):
                self.causes.setdefault(name, cause)

    def _is_worth_refining(self) -> bool:
        unmet = {name for name, miss in self.misses.items() if miss.excess > 1}
        return self.tolerance < 1 and bool(unmet - self.causes.keys())

    def _why_hopeless(self, trend: list[tuple[int, Deviation]]) -> str:
        """`trend` has the unknowns and the miss of each level since it was last met."""
        errors, (unknowns, last) = [miss.error * miss.scale for _, miss in trend], trend[-1]
        patience = PATIENCE * (1 if last.error < UNRESOLVED else 2)
        if len(errors) > patience and PROGRESS * min(errors[-patience:]) > min(errors[:-patience]):
            return "the error has stopped falling. It may be rounding, or the value may be infinite"
        smaller = [row for row, (n, _) in enumerate(trend) if FAIR_SPAN * n <= unknowns]
        if self._max_unknowns or unknowns < COSTLY or not smaller:
            return ""
        fewer, before = trend[smaller[-1]]
        if before.error > 2 * UNRESOLVED and unknowns < FAIR_SPAN * COSTLY:
            return ""
        rate = math.log(errors[smaller[-1]] / errors[-1]) / math.log(unknowns / fewer)
        if math.log(last.excess) <= rate * math.log(AFFORDABLE / unknowns):
            return ""
        cause = "the error falls too slowly. Give max_unknowns to go on regardless"
        if not can_bisect(self.mesh.whole):
            cause += ", or use straight triangles or tetrahedra, which can be split where it arises"
        return cause

    def _refine(self, pair: MeshPair, found: Measurement | None) -> bool:
        """Choose the next level, or say why there is none."""
        if can_bisect(self.mesh.whole):
            self.cause = "the cells are as small as rounding allows"
            choices = self._bisections(pair, found)
        else:
            self.cause, choices = "curved cells cannot be split", self._degrees_then_halves()
        unknowns, is_limited = self.history[-1].unknowns, False
        for mesh, degree in choices:
            if mesh is None or not self._fits(mesh, degree):
                self.cause, is_limited = self._limit(degree), True
            elif self._unknowns(mesh, degree) > unknowns * (1 + LEAST_GROWTH * is_limited):
                self.mesh, self.degree, self.cause = mesh, degree, ""
                return True
            else:
                break
        return False

    def _bisections(
        self, pair: MeshPair, found: Measurement | None
    ) -> Iterator[tuple[Nested | None, int]]:
        """Ever more modest ones. None stands for one that is plainly too large."""
        if found is None:
            yield self.mesh.bisected(np.full(len(self.mesh), max(2, self._dimension))), self.degree
            return
        marking, aim = Marking(pair, found.goals), AIMS[self._dimension]
        gain = min(max(goal.excess for goal in found.goals) / aim, LARGEST_GAINS[self._dimension])
        while gain > 1 + LEAST_GROWTH:
            plan = marking.plan(aim, gain, self.degree, self._useful)
            if self._is_too_many(np.sum(2.0**plan.depths), plan.degree):
                yield None, plan.degree
            else:
                finer = self.mesh.bisected(plan.depths, plan.foci)
                yield finer if len(finer) > len(self.mesh) else self.mesh, plan.degree
            gain **= 0.7

    def _degrees_then_halves(self) -> Iterator[tuple[Nested | None, int]]:
        highest = 1 if self.original.positive else HIGHEST_DEGREES[self._dimension]
        is_singular = any(
            after.degree > max(before.degree, 2) and SMOOTH_GAIN * after.error > before.error
            for before, after in itertools.pairwise(self.history)
        )
        if self.mesh.whole.degree == 1 and (is_singular or self.degree >= highest):
            is_too_many = self._is_too_many(len(self.mesh) * 2**self._dimension, self.degree)
            yield None if is_too_many else self.mesh.halved(), self.degree
        if self.degree < highest:
            yield self.mesh, self.degree + 1

    def _is_too_many(self, cells: float, degree: int) -> bool:
        """Whether so many cells cannot fit, as can be told before they are made."""
        per_box = math.factorial(self._dimension) if can_bisect(self.mesh.whole) else 1
        return cells * degree**self._dimension / per_box > self._most(degree)

    def _unknowns(self, mesh: Nested, degree: int) -> int:
        space = fem.functionspace(mesh.mesh, (self.original.family, degree))
        return int(space.dofmap.index_map.size_global)

    def _room(self, degree: int) -> int:
        """The unknowns in this degree for which the memory holds the run in the next."""
        stages = max(self.settings.stages, 3)
        most = most_unknowns(self.first.comm, self._dimension, degree + 1, stages)
        return int(most * (degree / (degree + 1)) ** self._dimension)

    def _most(self, degree: int) -> int:
        return min(self._room(degree), self._max_unknowns or self._room(degree))

    def _fits(self, mesh: Nested, degree: int) -> bool:
        return self._unknowns(mesh, degree) <= self._most(degree)

    def _limit(self, degree: int) -> str:
        most = self._most(degree)
        if most == self._max_unknowns:
            return f"a finer mesh would pass max_unknowns = {most:,}"
        return f"the memory holds no more than about {most:,} unknowns"
