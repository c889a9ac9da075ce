"""Where a formula jumps inside cells, by how much, and a quadrature that follows its borders."""

import math
from collections.abc import Iterator
from typing import Any

import basix
import numpy as np

from ..arrays import Floats, Indices
from ..expressions.symbols import Expr
from ..meshes.cell_map import dimension_of, gauss_rule, interior_degree, stretch
from ..meshes.cut_cells import as_simplices, crossings, cut_rule, edges_of, scaled
from .cell_points import CellPoints
from .places import Place
from .subdivision import ON_FACE, Parts, joined, subdivide
from .switches import Switches, switches_in

# By dimension: a curved border needs so many Gauss points across, even for a constant.
FEWEST_POINTS = {1: 1, 2: 5, 3: 3}
# A jump on a face is found by looking this share of a cell beyond it.
BEYOND_FACES = 1e-6
# So many crossed parts are integrated at once, to bound the memory. Uncrossed parts and whole cells
# have fewer points, so their batches are larger.
_BATCH = 500
_SIMPLICES = basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron

Batch = tuple[Indices, CellPoints, Floats]
"""The places of some cells or facets, a row of points in each, and their weights in space."""


def jump_sizes(place: Place, e: Expr, t: float) -> Floats:
    """The largest jump of an expression in each cell or facet, or along its faces."""
    sizes = np.zeros(len(place.cells))
    if switches := switches_in(e):
        owners, _, found = Jumps(place, switches, np.float64(t), BEYOND_FACES).samples()
        np.maximum.at(sizes, owners, found)
    return sizes


class Jumps:
    """The borders of some switches in a place, at time t, on this rank.

    Args:
        margin: Cells count as larger by this share, which takes in the borders along their faces.

    Attributes:
        cut: The places of the cells or facets that a border may pass through.
    """

    def __init__(self, place: Place, switches: Switches, t: Any, margin: float = 0.0) -> None:
        self._place, self._switches, self._t = place, switches, t
        self._dimension, program = dimension_of(place.shape), switches.program
        self._unread = dict.fromkeys(leaf for leaf in program.inputs if leaf not in switches.leaves)
        suspects = place.suspects(
            program, t, lambda b, _: switches.may_jump(b), slots=switches.slots
        )
        simplices, owners = self._whole(suspects)
        plain, self._crossed = subdivide(
            Parts(scaled(simplices, margin), owners),
            switches,
            self._inputs,
            lambda owners, X: place.points(owners, X).x,
        )
        before, after = (np.bincount(o, minlength=len(place.cells)) for o in (owners, plain.owners))
        self.cut = np.union1d(self._crossed.owners, np.flatnonzero(after > before))
        self._plain = plain.at(np.isin(plain.owners, self.cut))

    def _whole(self, chosen: Indices) -> Parts:
        simplices, owners = as_simplices(self._place.reference(chosen), self._dimension)
        return Parts(simplices, chosen[owners])

    def _inputs(self, owners: Indices, X: Floats) -> dict[Any, Any]:
        return self._place.points(owners, X).inputs(self._switches.program, self._t, self._unread)

    def _side(self, owners: Indices, X: Floats) -> Floats:
        return np.broadcast_to(self._switches.side(self._inputs(owners, X)), X.shape[:2])

    def samples(self) -> tuple[Indices, Floats, Floats]:
        """Points all along the borders: each one's place, its x as a column, and the jump there."""
        simplices, owners = joined([self._plain, self._crossed])
        simplices, (a, b) = scaled(simplices, 100 * ON_FACE), edges_of(simplices)
        starts, ends = (simplices[:, end].reshape(-1, simplices.shape[2]) for end in (a, b))
        lines, at = crossings(self._side, owners.repeat(len(a)), starts, ends)
        either_side = np.add.outer(at, [-ON_FACE, ON_FACE])[..., None]
        owners = owners[lines // len(a)]
        points = self._place.points(
            owners, starts[lines, None] + either_side * (ends - starts)[lines, None]
        )
        values = np.broadcast_arrays(*points.values(self._switches.program, self._t), points.x[0])
        with np.errstate(invalid="ignore"):
            sizes = np.nan_to_num(np.ptp(values[:-1], axis=2), posinf=0).max(axis=0)
        return owners, points.x.mean(axis=2), sizes

    def quadrature(self, degree: int) -> Iterator[Batch]:
        """On the `cut` cells or facets."""
        yield from self._by_gauss(self._plain, degree)
        count = max((degree + 1) // 2, FEWEST_POINTS[self._dimension])
        for start in range(0, len(self._crossed.owners), _BATCH):
            parts = self._crossed.at(slice(start, start + _BATCH))
            # Just inside, so that no line runs along a border that lies on a face.
            inside = scaled(parts.simplices, -ON_FACE / 10)
            rows, X, shares = cut_rule(inside, self._side, parts.owners, count)
            yield self._weighted(parts.at(rows), X, shares / math.factorial(self._dimension))

    def elsewhere(self, degree: int) -> Iterator[Batch]:
        """A Gauss rule on all the others."""
        place = self._place
        others = np.setdiff1d(np.arange(len(place.cells)), self.cut, assume_unique=True)
        if place.sides is not None:
            yield from self._by_gauss(self._whole(others), degree)
            return
        X, weights = gauss_rule(place.shape, interior_degree(place.shape, degree))
        for start in range(0, len(others), 20 * _BATCH):
            chosen = others[start : start + 20 * _BATCH]
            points = place.points(chosen, X)
            yield chosen, points, stretch(points.jacobians) * weights

    def _by_gauss(self, parts: Parts, degree: int) -> Iterator[Batch]:
        shape = _SIMPLICES[self._dimension - 1]
        X, weights = gauss_rule(shape, interior_degree(shape, degree))
        barycentric = np.column_stack([1 - X.sum(axis=1), X])
        for start in range(0, len(parts.owners), 4 * _BATCH):
            some = parts.at(slice(start, start + 4 * _BATCH))
            yield self._weighted(some, barycentric @ some.simplices, weights)

    def _weighted(self, parts: Parts, X: Floats, weights: Floats) -> Batch:
        """`weights` are those of the unit simplex."""
        points = self._place.points(parts.owners, X)
        edges = parts.simplices[:, 1:] - parts.simplices[:, :1]
        spans = np.einsum("xdcp,ced->xecp", points.jacobians, edges)
        return parts.owners, points, stretch(spans) * weights
