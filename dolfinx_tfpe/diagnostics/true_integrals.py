"""Integrals over cells in which a datum is rough, however narrow its features are.

Cells are halved until interval arithmetic shows the datum to be gentle in each part. Along a thin
layer there would be too many parts, so a random choice of them stands for the rest.
"""

import functools
from collections.abc import Callable
from typing import Any

import basix
import numpy as np

from ..arrays import Floats, Indices
from ..expressions.interval_bounds import IntervalBounds
from ..expressions.program import Program
from ..meshes.cell_map import CellMap, Rule, dimension_of, gauss_rule, tabulate
from ..model.coordinates import volume_weight
from ..model.places import Place

Measures = Callable[[Floats], Floats]
"""Takes a datum's values to what is integrated, along a new first axis: monotone, and ≥ 0."""

# So many parts are followed at a time.
MAX_PARTS = 2000
# Features are found down to 2^−HALVINGS of a cell, in each direction.
HALVINGS = 30
_CUBES = [basix.CellType.interval, basix.CellType.quadrilateral, basix.CellType.hexahedron]
# Any cell is a square or a cube, some of whose corners coincide.
_AS_CUBE = {"triangle": [0, 1, 2, 2], "tetrahedron": [0, 1, 2, 2, 3, 3, 3, 3]}


class Integrals:
    """Integrals of the `measures` of a datum at time t. Arrays are (measures, cells)."""

    def __init__(
        self, place: Place, program: Program, t: float, measures: Measures, coordinates: str
    ) -> None:
        self._place, self._program, self._t = place, program, np.float64(t)
        self._measures, self._coordinates = measures, coordinates
        self._dimension = dimension_of(place.shape)
        self._cube = _CUBES[self._dimension - 1]

    def by_rule(self, cells: Indices, rule: Rule) -> Floats:
        vertices = self._place.x[self._place.vertices[cells]]
        return self._sum(self._place.shape, vertices, cells, rule)

    def volumes(self, cells: Indices) -> Floats:
        return self._volumes(self._corners(cells))

    def values(self, x: Floats, cells: Indices) -> Floats:
        """At points with shape (cells, points, axes)."""
        program = self._program
        found = program.values(self._place.inputs(program, self._t, x, cells))[program.results[0]]
        return np.broadcast_to(found, x.shape[:2])

    def uncertainty(self, cells: Indices) -> Floats:
        """The most by which two ways to integrate can differ."""
        corners = self._corners(cells)
        low, high, _ = self._bounds(corners, cells)
        return (high - low) * self._volumes(corners)

    def refined(self, cells: Indices, accuracy: float, elsewhere: Floats) -> Floats:
        """To this `accuracy`, relative to their sum and to what each measure has `elsewhere`.

        It is a telescoping sum: each part adds the rise of its lower bound over its parent's, and
        the last parts add the rest. So the random choice acts only on what the bounds leave open.
        """
        corners, owners, weights = self._corners(cells), np.arange(len(cells)), np.ones(len(cells))
        found, floor = np.zeros((2, len(elsewhere), len(cells)))
        random, gauss = np.random.default_rng(0), gauss_rule(self._cube, 7)
        for left in range(HALVINGS * self._dimension, -1, -1):
            low, high, is_rough = self._bounds(corners, cells[owners])
            volumes = self._volumes(corners)
            gains, scale = (low - floor) * volumes, (elsewhere + found.sum(axis=1))[:, None]
            with np.errstate(all="ignore"):
                shares = np.nan_to_num((high - low) * volumes * weights / (scale + 1e-300))
                stakes = np.minimum(shares, 1e200).max(axis=0) * is_rough
            goes_on = (stakes > 0) & (left > 0) & (stakes.sum() > accuracy)
            last = ~goes_on
            exact = self._sum(self._cube, corners[last], cells[owners[last]], gauss)
            gains[:, last] = exact - floor[:, last] * volumes[last]
            found += [np.bincount(owners, gain * weights, len(cells)) for gain in gains]
            if not goes_on.any():
                break
            chances = _chances(stakes * goes_on)
            kept = np.flatnonzero(random.random(len(chances)) < chances)
            corners, weights = _halves(corners[kept]), np.tile(weights[kept] / chances[kept], 2)
            owners, floor = np.tile(owners[kept], 2), np.tile(low[:, kept], 2)
        return found

    def _corners(self, cells: Indices) -> Floats:
        vertices = self._place.vertices[cells]
        return self._place.x[vertices[:, _AS_CUBE.get(self._place.shape.name, slice(None))]]

    def _bounds(self, corners: Floats, cells: Indices) -> tuple[Floats, Floats, Any]:
        program, (slot,) = self._program, self._program.results
        boxes: dict[Any, Any] = dict(enumerate(zip(corners.min(axis=1).T, corners.max(axis=1).T)))
        boxes |= {u: (sum(self._place.range_of(u, cells)) / 2,) * 2 for u in program.unknowns}
        found = IntervalBounds(program, boxes | {"t": (self._t, self._t)})
        *ends, flags, _ = np.broadcast_arrays(*found.ranges[slot], found.flags[slot], cells)
        with np.errstate(all="ignore"):
            a, b = (self._measures(end) for end in ends)
        low = np.nan_to_num(np.minimum(a, b), posinf=0)
        return low, np.fmax(np.maximum(a, b), low), flags > 0

    def _volumes(self, corners: Floats) -> Floats:
        return self._mapped(self._cube, corners, gauss_rule(self._cube, 3))[1].sum(axis=1)

    def _sum(self, shape: basix.CellType, vertices: Floats, cells: Indices, rule: Rule) -> Floats:
        x, weights = self._mapped(shape, vertices, rule)
        with np.errstate(all="ignore"):
            values = np.nan_to_num(self._measures(self.values(x, cells)), posinf=0)
        return np.einsum("mcq,cq->mc", values, weights)

    def _mapped(self, shape: basix.CellType, vertices: Floats, rule: Rule) -> Rule:
        x, weights = CellMap.through(shape, vertices).quadrature(rule)
        return np.moveaxis(x, 0, 2), weights * volume_weight(self._coordinates, x[0])


@functools.cache
def nodal_rule(shape: basix.CellType, degree: int) -> Rule:
    """The rule that gives the integral of the interpolant."""
    kind = basix.LagrangeVariant.gll_warped
    element = basix.create_element(basix.ElementFamily.P, shape, degree, kind)
    points, weights = gauss_rule(shape, degree)
    return np.asarray(element.points), weights @ tabulate(element, points)[0]


def _chances(stakes: Floats) -> Floats:
    """In proportion to the stakes but at most 1, and with a sum of about MAX_PARTS."""
    if np.count_nonzero(stakes) <= MAX_PARTS:
        return (stakes > 0).astype(float)
    ordered = np.sort(stakes)
    # If the `certain` largest get 1, the others share the rest.
    certain = np.arange(MAX_PARTS)
    levels = np.cumsum(ordered)[::-1][:MAX_PARTS] / (MAX_PARTS - certain)
    level = levels[np.argmax(ordered[::-1][:MAX_PARTS] <= levels)]
    return np.minimum(stakes, level) / level


def _halves(corners: Floats) -> Floats:
    """Each is cut across its longest direction. The first halves come first."""
    numbers = np.arange(corners.shape[1])
    bits = 1 << np.arange(corners.shape[1].bit_length() - 1)
    lengths = [abs(corners - corners[:, numbers ^ bit]).sum(axis=(1, 2)) for bit in bits]
    bit = bits[np.argmax(lengths, axis=0)][:, None]
    middles = (corners + np.take_along_axis(corners, (numbers ^ bit)[..., None], axis=1)) / 2
    is_upper = (numbers & bit > 0)[..., None]
    return np.concatenate(
        [np.where(is_upper, middles, corners), np.where(is_upper, corners, middles)]
    )
