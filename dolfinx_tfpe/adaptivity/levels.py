"""Refines a problem's mesh, level by level, until its error meets a tolerance."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from ..diagnostics.missed_data import cells_that_miss_data
from ..errors import AccuracyWarning, SolverError
from ..meshes.bisection import can_bisect
from ..meshes.capacity import most_unknowns
from ..meshes.nested import Nested
from ..meshes.provisional import ProvisionalMesh
from ..model.problem import MAX_DEGREE, Problem
from ..stepping.settings import Settings
from ..stepping.simulation import Simulation
from .comparison import Comparison, compare, releases, sample_times
from .marking import Marking, useful_degree
from .restating import Restated, first_mesh, with_start_as_function

# A level aims at this share of the tolerance, so that it seldom falls just short,
AIM = 0.5
# and at no more than this gain, since a mesh far too coarse says little of where cells must go.
LARGEST_GAIN = 40.0
# By dimension, for cells that cannot be bisected. Higher degrees take minutes to compile.
HIGHEST_DEGREES = {1: 10, 2: 8, 3: 4}
# If one more degree gains less, the solution is not smooth, and halving all cells is surer.
SMOOTH_GAIN = 1.5
# It ends when so many levels have gained less than PROGRESS, or twice as many while no digit is
# right: a coarse mesh may have to be refined several times before its error starts to fall.
PATIENCE, PROGRESS, UNRESOLVED = 3, 1.3, 0.1
# A mesh far too coarse for a drift can have modes that grow, until its run fails.
MOST_FAILURES = 4
# At the limit, a level must add this share of unknowns to be worth its runs.
LEAST_GROWTH = 0.1
# From so many unknowns on, it ends if the tolerance is out of reach even at this multiple of the
# rate at which the error fell while the unknowns grew by this factor.
COSTLY, OPTIMISM, FAIR_SPAN = 30_000, 1.5, 3


@dataclass(frozen=True)
class MeshLevel:
    """`error` is the estimated relative L2 error from this mesh, or infinity if a run failed."""

    cells: int
    degree: int
    unknowns: int
    error: float


class Levels:
    """
    Attributes:
        mesh, degree: What is to be measured next, or the result once `is_done`.
        history: The levels so far.
        error: That of the result.
        cause: Why it ended above the tolerance.
    """

    def __init__(
        self, problem: Problem, settings: Settings, tolerance: float, max_unknowns: int | None
    ) -> None:
        self.original = with_start_as_function(problem)
        self.first = self.mesh = first_mesh(problem)
        self.settings, self.tolerance, self._max_unknowns = settings, tolerance, max_unknowns
        self._dimension = problem.mesh.topology.dim
        self._useful = 1 if problem.positive else useful_degree(self._dimension, tolerance)
        self.degree = problem.degree
        if isinstance(problem.mesh, ProvisionalMesh) and problem.degree == 1:
            fitting = [p for p in range(1, self._useful + 1) if self._fits(self.mesh, p)]
            self.degree = max(fitting, default=1)
        self.history: list[MeshLevel] = []
        self.error, self.cause, self.is_done = math.inf, "", False
        self.evenly, self._planned_gain = False, 1.0
        self._best: tuple[float, Nested, int] | None = None

    def run(self, each_step: Callable[[], object] = lambda: None) -> Iterator[MeshLevel]:
        """Yields each level once the next one is chosen, so that it can be saved."""
        while not self.is_done:
            misses_data = self._uncover_data(each_step)
            if self._best is None:
                self._refuse_bad_input()
            found = self._measure(each_step)
            error = max(found.error if found else math.inf, 1.0 * misses_data)
            unknowns = self._unknowns(self.mesh, self.degree)
            self.history.append(MeshLevel(len(self.mesh), self.degree, unknowns, error))
            if self._best is None or min(error, 1) <= self._best[0]:
                self._best = error, self.mesh, self.degree
            if misses_data:
                self.cause = "the data have a feature that is too narrow for the cells"
            if self.cause or self.is_met(error) or not self._refine(found):
                (self.error, self.mesh, self.degree), self.is_done = self._best, True
            yield self.history[-1]

    def is_met(self, error: float) -> bool:
        return error <= self.tolerance or (self.tolerance >= 1 and error < math.inf)

    def measure_only(self, cause: str) -> None:
        """For a mesh that has to stay as it is."""
        self.cause, self.is_done, self._best = cause, False, None
        self.history = self.history[:-1]

    def _refuse_bad_input(self) -> None:
        """The runs of the levels check nothing."""
        problem = Restated(self.original, self.mesh, self.degree).problem
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)
            Simulation(problem, self.settings).destroy()

    def _uncover_data(self, each_step: Callable[[], object]) -> bool:
        """Split the cells that hide some of the data, on which any two runs would agree.

        Are there still such cells?
        """
        while True:
            problem = Restated(self.original, self.mesh, self.degree).problem
            times = sample_times(problem, self.settings)
            blind = self.mesh.collect(cells_that_miss_data(problem, times, self.tolerance))
            if not blind.any():
                return False
            if self.tolerance >= 1 or self.cause or self.mesh.whole.degree > 1:
                break
            each_step()
            if can_bisect(self.mesh.whole):
                finer = self.mesh.bisected(max(2, self._dimension) * blind)
            else:
                finer = self.mesh.halved()
            if len(finer) == len(self.mesh) or not self._fits(finer, self.degree):
                break
            self.mesh = finer
        return bool(self.mesh.collect(cells_that_miss_data(problem, times)).any())

    def _measure(self, each_step: Callable[[], object]) -> Comparison | None:
        if self.degree == MAX_DEGREE:
            self.cause = f"degree {MAX_DEGREE} has no higher one to be compared with"
            return None
        # The limit leaves memory to spare, which the second run's further cells may take.
        spare = 1.5 * self._room(self.degree) / self._unknowns(self.mesh, self.degree)
        arguments = self.original, self.mesh, self.degree, self.settings, self.tolerance
        try:
            if (found := compare(*arguments, spare * len(self.mesh), each_step)) is None:
                self.cause = "the memory cannot hold a run in the next degree"
            return found
        except SolverError as error:
            if any(level.error < UNRESOLVED for level in self.history):
                self.cause = f"a run on a finer mesh failed ({error})"
            elif (
                self.tolerance >= 1
                or sum(math.isinf(x.error) for x in self.history) >= MOST_FAILURES
            ):
                raise
            return None

    def _refine(self, found: Comparison | None) -> bool:
        """Choose the next level, or say why there is none."""
        errors = [level.error for level in self.history]
        patience = PATIENCE * (1 if min(errors) < UNRESOLVED else 2)
        if len(errors) > patience and PROGRESS * min(errors[-patience:]) > min(errors[:-patience]):
            self.cause = (
                "the error has stopped falling. It may be rounding, the data may be singular, or "
                "the solution may have died out by a wanted time"
            )
            return False
        if self._is_hopeless():
            self.cause = "the error falls too slowly to get there within the memory"
            if not can_bisect(self.mesh.whole):
                self.cause += ". Straight triangles or tetrahedra could be split where it arises"
            return False
        if len(errors) > 1 and errors[-1] > errors[-2] / self._planned_gain ** (1 / 4):
            self.evenly = True
        if can_bisect(self.mesh.whole):
            self.cause, choices = (
                "the cells are as small as rounding allows",
                self._bisections(found),
            )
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

    def _is_hopeless(self) -> bool:
        """Filling the memory takes hours. A user who gives `max_unknowns` has chosen to wait."""
        *earlier, last = self.history
        smaller = [x for x in earlier if FAIR_SPAN * x.unknowns <= last.unknowns]
        if self._max_unknowns or last.unknowns < COSTLY or not smaller:
            return False
        before = smaller[-1]
        if not last.error < before.error < 2 * UNRESOLVED:
            return False
        rate = math.log(before.error / last.error) / math.log(last.unknowns / before.unknowns)
        growth = self._room(self.degree) / last.unknowns
        return last.error / growth ** (OPTIMISM * rate) > self.tolerance

    def _bisections(self, found: Comparison | None) -> Iterator[tuple[Nested | None, int]]:
        """Ever more modest ones. None stands for one that is plainly too large."""
        if found is None:
            yield self.mesh.bisected(np.full(len(self.mesh), max(2, self._dimension))), self.degree
            return
        marking = Marking(self.mesh.whole, found, releases(self.original), self.evenly)
        self._planned_gain = min(found.error / (AIM * self.tolerance), LARGEST_GAIN)
        while self._planned_gain > 1 + LEAST_GROWTH:
            plan = marking.plan(self._planned_gain, self.degree, self._useful)
            cells = np.sum(2.0**plan.depths)
            if self._fewest_unknowns(cells, plan.degree) > self._most(plan.degree):
                yield None, plan.degree
            else:
                finer = self.mesh.bisected(plan.depths, plan.foci)
                yield finer if len(finer) > len(self.mesh) else self.mesh, plan.degree
            self._planned_gain **= 0.7

    def _degrees_then_halves(self) -> Iterator[tuple[Nested | None, int]]:
        highest = 1 if self.original.positive else HIGHEST_DEGREES[self._dimension]
        is_singular = any(
            after.degree > max(before.degree, 2) and SMOOTH_GAIN * after.error > before.error
            for before, after in itertools.pairwise(self.history)
        )
        if self.mesh.whole.degree == 1 and (is_singular or self.degree >= highest):
            fewest = self._fewest_unknowns(len(self.mesh) * 2**self._dimension, self.degree)
            yield None if fewest > self._most(self.degree) else self.mesh.halved(), self.degree
        if self.degree < highest:
            yield self.mesh, self.degree + 1

    def _fewest_unknowns(self, cells: float, degree: int) -> float:
        per_box = math.factorial(self._dimension) if can_bisect(self.mesh.whole) else 1
        return cells * degree**self._dimension / per_box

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
