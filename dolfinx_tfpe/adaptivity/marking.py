"""From the errors in the cells to the next mesh: where to bisect, how often, and in what degree."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Indices
from ..meshes.bisection import Focus, contain
from ..meshes.whole import WholeMesh
from .comparison import Comparison

# By dimension. A cell's error says little about its children beyond so many bisections.
DEEPEST = {1: 5, 2: 4, 3: 3}
# About what one more degree gains where the solution is smooth.
GAIN_OF_A_DEGREE = 4.0
# A vertex is singular if its cells hold this share of the error of all cells that touch them.
CONCENTRATED = 0.8
MOST_CORNERS = 64


@dataclass(frozen=True)
class Plan:
    degree: int
    depths: Indices
    foci: list[Focus]


def useful_degree(dimension: int, tolerance: float) -> int:
    """Beyond it, more cells are the cheaper way to this many digits."""
    lowest, highest = {1: (4, 6), 2: (2, 5), 3: (2, 3)}[dimension]
    return min(max(math.ceil(-math.log10(tolerance) / 2 - 1e-9) + 1, lowest), highest)


class Marking:
    """
    Args:
        evenly: Whether to lay half of the error that spreads on all cells alike. A barrier's is
            made where the density is tiny, and no indicator shows it.
    """

    def __init__(
        self, whole: WholeMesh, found: Comparison, releases: list[Floats], evenly: bool
    ) -> None:
        corners = whole.points[whole.cells]
        self._dimension, self._jumps = whole.cells.shape[1] - 1, found.jumps
        self._releases = [(point, contain(corners, point)) for point in releases]
        # What spreads from a cell goes by its error in the gradient. That from a release does not.
        centres, widths = corners.mean(axis=1), np.ptp(corners, axis=1).max(axis=1)
        distances = [np.linalg.norm(centres - p, axis=1) for p in releases]
        away = np.min(distances, axis=0) if releases else 1.0
        steepness = (away / widths) ** 2
        shares = [found.spreading**2, found.spreading**2 * steepness, 1.0 * found.jumps]
        shares = [share / share.sum() for share in shares if share.any()]
        spread = np.mean(shares, axis=0) if shares else np.zeros(len(corners))
        if evenly:
            spread = (spread + 1 / len(spread)) / 2
        self._squares = found.local**2 + spread * np.sum(found.spreading**2)
        self._corners = _singular_vertices(whole, self._squares * steepness, releases)
        self._singular = found.jumps.copy()
        for _, cells in self._releases + self._corners:
            self._singular |= cells

    def plan(self, gain: float, degree: int, highest: int) -> Plan:
        """To divide the error by `gain`. The degree rises while that saves unknowns."""
        best, fewest = None, math.inf
        for higher in range(degree, max(degree, highest) + 1):
            smoother = np.where(
                self._singular, (degree / higher), GAIN_OF_A_DEGREE ** (degree - higher)
            )
            plan = self._plan(self._squares * smoother**2, self._squares.sum() / gain**2, higher)
            unknowns = np.sum(2.0**plan.depths) * higher**self._dimension
            if unknowns < fewest:
                best, fewest = plan, unknowns
        assert best is not None
        deepest = DEEPEST[self._dimension]
        return Plan(best.degree, np.minimum(best.depths, deepest), best.foci)

    def _plan(self, squares: Floats, allowed: float, degree: int) -> Plan:
        """The fewest cells for a total error: all then have the same."""
        d = self._dimension
        # By how many powers of 2 one bisection divides the sum of the children's squares.
        falls = 2 * np.where(self._jumps, 1, degree + 1) / d
        logs = np.log2(np.maximum(squares, 1e-300))

        def depths(each: float) -> Indices:
            return np.maximum(np.ceil((logs - each) / (falls + 1)), 0).astype(np.int64)

        low, high = logs.max() - 100, logs.max()
        for _ in range(20):
            middle = (low + high) / 2
            is_enough = np.sum(squares * 2 ** (-falls * depths(middle))) <= allowed
            low, high = (middle, high) if is_enough else (low, middle)

        def focus(point: Floats, cells: np.ndarray, rate: float) -> Focus:
            """The cells at a singular point keep an error of h^rate."""
            enough = max(2**low * cells.sum(), allowed / (4 * len(self._releases + self._corners)))
            excess = math.log2(max(squares[cells].sum() / (enough or 1), 1))
            return point, math.ceil(excess * d / (2 * rate))

        foci = [focus(*release, 2 - d / 2) for release in self._releases]
        return Plan(degree, depths(low), foci + [focus(*corner, 1) for corner in self._corners])


def _singular_vertices(
    whole: WholeMesh, squares: Floats, releases: list[Floats]
) -> list[tuple[Floats, np.ndarray]]:
    """Each with its cells. They are re-entrant corners, or where conditions or regions meet."""
    from scipy import sparse

    count, each = whole.cells.shape
    entries = np.ones(count * each), (whole.cells.ravel(), np.repeat(np.arange(count), each))
    cells_at = sparse.csr_array(entries)
    own = cells_at @ squares
    leading = np.argsort(-own)[:MOST_CORNERS]
    neighbours = cells_at[leading] @ cells_at.T
    around = (neighbours @ cells_at).astype(bool) @ squares
    is_peak = own[leading] >= neighbours.astype(bool).multiply(own).max(axis=1).toarray().ravel()
    found = leading[is_peak & (own[leading] > CONCENTRATED * around)]
    patches = [(whole.points[vertex], (whole.cells == vertex).any(axis=1)) for vertex in found]
    return [
        (point, cells)
        for point, cells in patches
        if not any(contain(whole.points[whole.cells[cells]], p).any() for p in releases)
    ]
