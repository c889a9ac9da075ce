"""Splits simplices at their longest edges until no node hangs (Rivara's method).

It works on the whole mesh, so the result is the same on any number of ranks. Unlike DOLFINx's
refinement it keeps overlapping groups, and opposite faces that match.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import basix
import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Indices
from .cell_map import CellMap, contains
from .groups import Group
from .whole import WholeMesh

SIMPLICES = "interval", "triangle", "tetrahedron"
# Of the mesh's largest coordinate. In smaller cells, rounding outweighs what they resolve.
SHORTEST_EDGE = 1e-10
# In barycentric coordinates: a point this near to a cell counts as in it.
NEAR = 1e-4
# A node this near to a plane, as a share of its cells' width, counts as on it.
ON_PLANE = 1e-6
# Lengths are measured after this slight shear, so that equal edges rank alike wherever they lie.
_SHEAR = np.eye(3) + 1e-4 * np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]])
# An edge's key is its lower vertex times this, plus its higher one.
_SHIFT = 2**31

Focus = tuple[Floats, int]
"""A point, and how often to bisect the cells at it."""


def can_bisect(whole: WholeMesh) -> bool:
    return whole.shape in SIMPLICES and whole.degree == 1


def bisect(
    whole: WholeMesh, depths: Indices, foci: Sequence[Focus] = (), periodic: Sequence[int] = ()
) -> tuple[WholeMesh, Indices]:
    """Bisect each cell at least so often. Returns the mesh, and each new cell's old one.

    Along the `periodic` axes, an edge in a side of the box is split together with its twin.
    """
    edges = _Edges(whole.points, periodic)
    cells: Indices = whole.cells.astype(np.int64)
    parents = np.arange(len(cells))
    done = np.zeros(len(cells), dtype=np.int64)
    shortest = SHORTEST_EDGE * abs(whole.points).max()
    changed = parents
    while len(changed):
        keys = _keys(cells[changed])
        which, length = edges.longest(keys)
        wanted = depths[parents[changed]]
        for point, depth in foci:
            wanted = np.maximum(wanted, depth * contain(edges.points[cells[changed]], point))
        is_due = (done[changed] < wanted) & (length > shortest)
        is_due |= (edges.midpoints(keys) >= 0).any(axis=1)
        rows, which = changed[is_due], which[is_due]
        touched = edges.split(keys[is_due, which])
        cells = _halves(cells, rows, which, edges)
        done[rows] += 1
        parents, done = np.append(parents, parents[rows]), np.append(done, done[rows])
        changed = np.flatnonzero(touched[cells].any(axis=1))
    facets = {group: _follow(facets, edges) for group, facets in whole.facet_groups.items()}
    return with_children(whole, cells, edges.points, facets, parents)


def cut(whole: WholeMesh, axis: int, position: float) -> tuple[WholeMesh, Indices]:
    """Split the edges that cross a plane, where they do. Returns the same as `bisect`."""
    x, widths = whole.points[:, axis], np.full(len(whole.points), np.inf)
    np.minimum.at(widths, whole.cells, np.ptp(x[whole.cells], axis=1)[:, None])
    heights = np.where(abs(x - position) > ON_PLANE * widths, x - position, 0)
    a, b = edges_in(whole)
    crosses = np.sign(heights[a]) * np.sign(heights[b]) < 0
    a, b = a[crosses], b[crosses]
    finer, parents = split_edges(whole, a, b, heights[a] / (heights[a] - heights[b]))
    finer.points[len(x) :, axis] = position
    return finer, parents


def edges_in(whole: WholeMesh) -> tuple[Indices, Indices]:
    """The two ends of each edge, in a fixed order."""
    return np.divmod(np.unique(_keys(whole.cells.astype(np.int64))), _SHIFT)


def split_edges(
    whole: WholeMesh, a: Indices, b: Indices, shares: Floats
) -> tuple[WholeMesh, Indices]:
    """Split some of `edges_in`, each at its share of the way from a to b.

    Every simplex splits its longest such edge first, so that neighbours agree on their face.
    """
    x, edges = whole.points, _Edges(whole.points, ())
    edges.split(_key(a, b))
    edges.points[len(x) :] = x[a] + shares[:, None] * (x[b] - x[a])

    def divided(simplices: Indices) -> tuple[Indices, Indices]:
        simplices, parents = simplices.astype(np.int64), np.arange(len(simplices))
        while simplices.shape[1] > 1 and (is_split := edges.midpoints(_keys(simplices)) >= 0).any():
            rows = np.flatnonzero(is_split.any(axis=1))
            # An edge from point 0 to itself is never the longest.
            which = edges.longest((_keys(simplices) * is_split)[rows])[0]
            simplices, parents = (
                _halves(simplices, rows, which, edges),
                np.append(parents, parents[rows]),
            )
        return simplices, parents

    cells, parents = divided(whole.cells)
    facets = {group: divided(facets)[0] for group, facets in whole.facet_groups.items()}
    return with_children(whole, cells, edges.points, facets, parents)


def with_children(
    whole: WholeMesh, cells: Indices, points: Floats, facets: dict[Group, Indices], parents: Indices
) -> tuple[WholeMesh, Indices]:
    """A mesh of these cells, in their parents' order and groups. Then those parents."""
    order = np.argsort(parents, kind="stable")
    cells, parents = cells[order], parents[order]
    groups: dict[Group, Indices] = {
        g: np.flatnonzero(np.isin(parents, m)) for g, m in whole.cell_groups.items()
    }
    finer = replace(whole, cells=cells, points=points, facet_groups=facets, cell_groups=groups)
    return finer, parents


def contain(corners: Floats, point: Floats) -> NDArray[np.bool_]:
    """Which simplices, of shape (cells, vertices, coordinates), hold the point?"""
    low, high = corners.min(axis=1), corners.max(axis=1)
    margin = NEAR * (high - low).max(axis=1, keepdims=True)
    if corners.shape[1] <= corners.shape[2]:
        margin = 0.25 / NEAR * margin  # A point on a curved surface lies beside its flat cells.
    found = ((low - margin <= point) & (point <= high + margin)).all(axis=1)
    if found.any():
        shape = getattr(basix.CellType, SIMPLICES[corners.shape[1] - 2])
        X = CellMap.through(shape, corners[found]).pull_back(np.tile(point, (int(found.sum()), 1)))
        found[found] = contains(shape, X, NEAR)
    return found


def _pairs(simplices: Indices) -> Indices:
    return np.array(list(itertools.combinations(range(simplices.shape[1]), 2)))


def _key(a: Indices, b: Indices) -> Indices:
    return np.minimum(a, b) * _SHIFT + np.maximum(a, b)


def _keys(simplices: Indices) -> Indices:
    """A number for each edge of each simplex."""
    first, second = _pairs(simplices).T
    return _key(simplices[:, first], simplices[:, second])


class _Edges:
    """The edges that have been split, and the points with their midpoints added."""

    def __init__(self, points: Floats, periodic: Sequence[int]) -> None:
        self.points = points
        self._keys = np.array([np.iinfo(np.int64).max])
        self._midpoints = np.array([-1])
        self._twins = {axis: _twins(points, axis) for axis in periodic}

    def longest(self, keys: Indices) -> tuple[Indices, Floats]:
        """For each row, which edge, and its length. Neighbours must agree to the last bit."""
        a, b = np.divmod(keys, _SHIFT)
        along = np.moveaxis(self.points[b] - self.points[a], -1, 0)
        squares = sum(sum(s * d for s, d in zip(row, along)) ** 2 for row in _SHEAR)
        most = np.max(squares, axis=1, keepdims=True)
        return np.where(squares == most, keys, -1).argmax(axis=1), np.sqrt(most[:, 0])

    def midpoints(self, keys: Indices) -> Indices:
        """−1 for an edge that is whole."""
        places = np.searchsorted(self._keys, keys)
        return np.where(self._keys[places] == keys, self._midpoints[places], -1)

    def split(self, keys: Indices) -> NDArray[np.bool_]:
        """Returns which points are ends of these edges or of their twins."""
        for axis in self._twins:
            keys = np.append(keys, self._opposite(keys, axis)[1])
        new = np.unique(keys[self.midpoints(keys) < 0])
        numbers = len(self.points) + np.arange(len(new))
        self.points = np.vstack(
            [self.points, (self.points[np.array(np.divmod(new, _SHIFT))]).mean(0)]
        )
        places = np.searchsorted(self._keys, new)
        self._keys = np.insert(self._keys, places, new)
        self._midpoints = np.insert(self._midpoints, places, numbers)
        for axis, twins in self._twins.items():
            has_twin, opposite = self._opposite(new, axis)
            self._twins[axis] = np.append(twins, np.full(len(new), -1))
            self._twins[axis][numbers[has_twin]] = self.midpoints(opposite)
        touched = np.zeros(len(self.points), dtype=bool)
        touched[np.array(np.divmod(keys, _SHIFT))] = True
        return touched

    def _opposite(self, keys: Indices, axis: int) -> tuple[NDArray[np.bool_], Indices]:
        """Which edges lie in a side, and their twins in the other."""
        ends = np.array(np.divmod(keys, _SHIFT))
        twins, x = self._twins[axis][ends], self.points[:, axis]
        goes_up = x[twins] > x[ends]
        in_side = (twins >= 0).all(axis=0) & (goes_up[0] == goes_up[1])
        return in_side, _key(*twins[:, in_side])


def _twins(points: Floats, axis: int) -> Indices:
    """For each point in a side of the box the one opposite, and −1 for the others."""
    from scipy.spatial import KDTree

    x = points[:, axis]
    slack = 0.01 * SHORTEST_EDGE * abs(x).max()
    low, high = (np.flatnonzero(abs(x - side) <= slack) for side in (x.min(), x.max()))
    flat = points * (np.arange(points.shape[1]) != axis)
    opposite = high[KDTree(flat[high]).query(flat[low])[1]]
    twins = np.full(len(points), -1)
    twins[low], twins[opposite] = opposite, low
    return twins


def _halves(simplices: Indices, rows: Indices, which: Indices, edges: _Edges) -> Indices:
    """One half takes the row's place, and the other is appended. Both keep the orientation."""
    first, second = _pairs(simplices)[which].T
    middle = edges.midpoints(_key(simplices[rows, first], simplices[rows, second]))
    both = np.vstack([simplices, simplices[rows]])
    both[rows, first] = both[len(simplices) + np.arange(len(rows)), second] = middle
    return both


def _follow(facets: Indices, edges: _Edges) -> Indices:
    """A cell's longest edge is that of its facets too, so they split as they did within it."""
    facets = facets.astype(np.int64)
    while facets.shape[1] > 1 and len(facets):
        keys = _keys(facets)
        rows = np.flatnonzero((edges.midpoints(keys) >= 0).any(axis=1))
        if not len(rows):
            break
        facets = _halves(facets, rows, edges.longest(keys[rows])[0], edges)
    return facets
