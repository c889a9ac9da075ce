"""Quadrature on simplices that borders pass through, by reducing the dimension.

Gauss's rule runs along lines parallel to an edge, in pieces that end where a border crosses.
Where the lines start is decided by the same method one dimension down, with a break wherever a
border meets the face by which they enter or leave. That is exact for a flat border, and of high
order for one that the lines cross steeply.

A border is known only by a `Side`, which changes across it. Simplices are arrays of shape
(simplices, vertices, coordinates).
"""

import itertools
from collections.abc import Callable

import basix
import numpy as np

from ..arrays import Floats, Indices
from .cell_map import gauss_rule

Side = Callable[[Indices, Floats], Floats]
"""Takes the numbers of cells and a row of points in each, and labels each point's side."""

# A crossing is located to this share of its line.
PRECISION = 1e-13
# It is searched for in about so many points at a time, since smaller arrays take no less time.
_SEARCH_POINTS = 4000
# Along a border, rounding makes the side change at random. No line keeps more crossings.
_MOST_CROSSINGS = 64


def kuhn_simplices(dimension: int) -> Floats:
    """The simplices that fill the unit cube."""
    steps = np.eye(dimension)[list(itertools.permutations(range(dimension)))]
    return np.pad(steps.cumsum(axis=1), [(0, 0), (1, 0), (0, 0)])


def as_simplices(corners: Floats, dimension: int) -> tuple[Floats, Indices]:
    """Simplices that fill these simplices, squares or cubes, and the place of each one's cell."""
    if corners.shape[1] == dimension + 1:
        return corners, np.arange(len(corners))
    vertices = kuhn_simplices(dimension).astype(int) @ 2 ** np.arange(dimension)
    simplices = corners[:, vertices].reshape(-1, dimension + 1, corners.shape[2])
    return simplices, np.arange(len(corners)).repeat(len(vertices))


def edges_of(simplices: np.ndarray) -> Indices:
    """Two rows, with the first and the second vertex of each edge."""
    return np.transpose(list(itertools.combinations(range(simplices.shape[1]), 2)))


def split(simplices: Floats, first: Indices, second: Indices, shares: Floats) -> Floats:
    """Each in two, at this share of the way between two vertices. The first halves come first."""
    rows = np.arange(len(simplices))
    a, b = simplices[rows, first], simplices[rows, second]
    halves = np.array([simplices, simplices])
    halves[0, rows, second] = halves[1, rows, first] = a + shares[:, None] * (b - a)
    return halves.reshape(-1, *simplices.shape[1:])


def scaled(simplices: Floats, margin: float) -> Floats:
    """Larger by this share, or smaller if it is negative."""
    return simplices + margin * (simplices - simplices.mean(axis=1, keepdims=True))


def crossings(side: Side, cells: Indices, starts: Floats, ends: Floats) -> tuple[Indices, Floats]:
    """Where the side changes on some lines: the line, and the share of the way along it.

    `cells` has each line's cell. A border is found if the line's ends or first few samples
    differ, or if it lies on the way to another one.
    """
    lines, low, width, parts = np.arange(len(starts)), np.zeros(len(starts)), 1.0, 8
    directions = ends - starts
    # The sides at a bracket's ends are kept. Found again, they might differ by rounding.
    before, after = side(cells, np.stack([starts, ends], axis=1)).T
    while width > PRECISION and len(lines):
        width /= parts
        shares = low[:, None] + width * np.arange(parts)
        points = starts[lines, None] + shares[:, 1:, None] * directions[lines, None]
        sides = np.column_stack([before, side(cells[lines], points), after])
        rows, columns = np.nonzero(np.diff(sides))
        is_kept = np.arange(len(rows)) - np.searchsorted(lines[rows], lines[rows]) < _MOST_CROSSINGS
        rows, columns = rows[is_kept], columns[is_kept]
        lines, low = lines[rows], shares[rows, columns]
        before, after = sides[rows, columns], sides[rows, columns + 1]
        parts = int(np.clip(_SEARCH_POINTS // max(len(lines), 1), 2, 256))
    return lines, low + width / 2


def cut_rule(
    simplices: Floats, side: Side, cells: Indices, count: int
) -> tuple[Indices, Floats, Floats]:
    """A rule with `count` points on each piece of a line from vertex 0 towards vertex 1.

    Returns each piece's simplex, its points, and their weights as shares of that simplex.
    """
    owners, barycentric, weights = _reduced(simplices[:, None], side, cells, count)
    return owners, barycentric @ simplices[owners], weights


def _reduced(
    faces: Floats, side: Side, cells: Indices, count: int
) -> tuple[Indices, Floats, Floats]:
    """One rule for several faces of each simplex, with the breaks that any of them needs."""
    size, copies, vertices, coordinates = faces.shape
    if vertices == 1:
        return np.arange(size), np.ones((size, 1, 1)), np.ones((size, 1))
    entries, exits = np.delete(faces, 1, axis=2), np.delete(faces, 0, axis=2)
    owners, base, weights = _reduced(np.hstack([entries, exits]), side, cells, count)
    owners, base = owners.repeat(weights.shape[1]), base.reshape(-1, vertices - 1)
    starts, ends = (
        np.einsum("lv,lcvx->lcx", base, face[owners]).reshape(-1, coordinates)
        for face in (entries, exits)
    )
    crossed, at = crossings(side, cells[owners].repeat(copies), starts, ends)
    lines, low, lengths = _pieces(len(base), crossed // copies, at)

    nodes, gauss = gauss_rule(basix.CellType.interval, 2 * count - 1)
    along, length = low[:, None] + lengths[:, None] * nodes.T, base[lines, :1]
    rest = [np.broadcast_to(column[:, None], along.shape) for column in base[lines, 1:].T]
    barycentric = np.stack([length * (1 - along), length * along, *rest], axis=2)
    shares = (vertices - 1) * length * (weights.ravel()[lines] * lengths)[:, None] * gauss
    return owners[lines], barycentric, shares


def _pieces(count: int, crossed: Indices, at: Floats) -> tuple[Indices, Floats, Floats]:
    """So many lines, broken at their crossings: each piece's line, start and length."""
    lines, low = np.append(np.arange(count), crossed), np.append(np.zeros(count), at)
    order = np.lexsort((low, lines))
    lines, low = lines[order], low[order]
    lengths = np.where(np.diff(lines, append=count) > 0, 1, np.roll(low, -1)) - low
    is_piece = lengths > 0
    return lines[is_piece], low[is_piece], lengths[is_piece]
