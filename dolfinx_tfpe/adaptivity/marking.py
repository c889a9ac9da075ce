"""From the errors in the cells to the next mesh: where to bisect, how often, and in what degree."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Indices
from ..meshes.bisection import Focus, contain
from ..meshes.whole import WholeMesh
from .indicators import CellShares, steepness
from .reference import MeshPair

# By dimension. A cell's error says little about its children beyond so many bisections.
DEEPEST = {1: 5, 2: 4, 3: 3}
# About what one more degree gains where the solution is smooth.
GAIN_OF_A_DEGREE = 4.0
# A vertex is singular if its cells hold this share of the error of all cells that touch them.
CONCENTRATED = 0.8
# Only so many vertices, those with the largest errors, are tested for a singularity.
MOST_CORNERS = 64


@dataclass(frozen=True)
class RefinementPlan:
    """The next mesh: its degree, and how often to bisect each cell and at some points."""

    degree: int
    depths: Indices
    foci: list[Focus]


def useful_degree(dimension: int, tolerance: float) -> int:
    """Beyond it, more cells are the cheaper way to this many digits."""
    lowest, highest = {1: (4, 6), 2: (2, 5), 3: (2, 3)}[dimension]
    return min(max(math.ceil(-math.log10(tolerance) / 2 - 1e-9) + 1, lowest), highest)


class Marking:
    """Equidistributes each goal's error over the fewest cells, and joins the resulting meshes."""

    def __init__(self, pair: MeshPair, goals: Sequence[CellShares]) -> None:
        whole = pair.mesh.whole
        self._goals, self._jumps, self._dimension = goals, pair.jumps, whole.cells.shape[1] - 1
        corners = whole.points[whole.cells]
        squares = np.max([goal.excess**2 * goal.shares for goal in goals], axis=0)
        vertices = _singular_vertices(whole, squares * steepness(pair), pair.points)
        # Each point has its cells, and the power of h as which their error falls.
        self._points = [(p, contain(corners, p), 2 - self._dimension / 2) for p in pair.points]
        self._points += [(point, cells, 1.0) for point, cells in vertices]
        self._singular = np.any([pair.jumps, *(cells for _, cells, _ in self._points)], axis=0)

    def plan(self, aim: float, most_gain: float, degree: int, highest: int) -> RefinementPlan:
        """To bring each excess to `aim`. The degree rises while that saves unknowns."""
        plans = []
        for higher in range(degree, max(degree, highest) + 1):
            gains = np.where(self._singular, higher / degree, GAIN_OF_A_DEGREE ** (higher - degree))
            depths = [
                self._depths(g.shares / gains**2, min(g.excess / aim, most_gain) ** -2, higher)
                for g in self._goals
            ]
            of_cells, of_points = (np.max(own, axis=0) for own in zip(*depths))
            foci = [(point, int(depth)) for (point, *_), depth in zip(self._points, of_points)]
            plans.append(RefinementPlan(higher, of_cells, foci))
        best = min(plans, key=lambda p: np.sum(2.0**p.depths) * p.degree**self._dimension)
        return RefinementPlan(
            best.degree, np.minimum(best.depths, DEEPEST[self._dimension]), best.foci
        )

    def _depths(self, squares: Floats, allowed: float, degree: int) -> tuple[Indices, list[int]]:
        """How often to bisect each cell and at each point, so that the squares sum to `allowed`."""
        d = self._dimension
        # By how many powers of 2 one bisection divides the sum of the children's squares.
        falls = 2 * np.where(self._jumps, 1, degree + 1) / d
        logs = np.log2(np.maximum(squares, 1e-300))

        def depths(each: float) -> Indices:
            return np.maximum(np.ceil((logs - each) / (falls + 1)), 0).astype(np.int64)

        low, high = logs.max() - 100, logs.max()
        for _ in range(12):
            middle = (low + high) / 2
            is_enough = np.sum(squares * 2 ** (-falls * depths(middle))) <= allowed
            low, high = (middle, high) if is_enough else (low, middle)

        def at_point(cells: np.ndarray, rate: float) -> int:
            enough = max(2**low * cells.sum(), allowed / (4 * len(self._points)))
            return math.ceil(math.log2(max(squares[cells].sum() / enough, 1)) * d / (2 * rate))

        return depths(low), [at_point(cells, rate) for _, cells, rate in self._points]


def _singular_vertices(
    whole: WholeMesh, squares: Floats, releases: list[Floats]
) -> list[tuple[Floats, np.ndarray]]:
    """Each with its cells. They are re-entrant corners, or where conditions or regions meet."""
    own = np.bincount(whole.cells.ravel(), np.repeat(squares, whole.cells.shape[1]))
    largest_near = np.zeros(len(own))
    np.maximum.at(largest_near, whole.cells, own[whole.cells].max(axis=1, keepdims=True))
    found = []
    for vertex in np.argsort(-own)[:MOST_CORNERS]:
        if own[vertex] < largest_near[vertex]:
            continue
        cells = (whole.cells == vertex).any(axis=1)
        around = np.isin(whole.cells, whole.cells[cells]).any(axis=1)
        is_release = any(contain(whole.points[whole.cells[cells]], p).any() for p in releases)
        if own[vertex] > CONCENTRATED * squares[around].sum() and not is_release:
            found.append((whole.points[vertex], cells))
    return found
