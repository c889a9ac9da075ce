"""Divides cells into simplices, for the quadrature alone, until the borders in each are simple."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Indices
from ..expressions.interval_bounds import IntervalBounds
from ..expressions.operations import STEEP
from ..meshes.cut_cells import edges_of, scaled, split
from .switches import Switch, Switches

# By dimension: a gap is nearly linear if it bends by less than this share of its rise.
BEND = {1: 0.2, 2: 0.05, 3: 0.12}
# Below this share it is linear but for rounding, and a part can be cut exactly along its border.
STRAIGHT = 1e-6
# A curved border is parallel to another if the cosine between them is within this of 1.
PARALLEL = 1e-3
# By dimension: how often a part is halved for a corner between curved borders.
CORNER_HALVINGS = {1: 0, 2: 16, 3: 0}
# By dimension: a cell in which so many parts at once are still unresolved is divided no further.
MOST_PARTS = {1: 1000, 2: 128, 3: 512}
# Features are followed down to 2^−HALVINGS of a cell, in each direction.
HALVINGS = 30
# A part with more stripes than this, as `floor` makes them, is halved.
MOST_STRIPES = 8
# A border this near to a face, as a share of the part's size, lies on it.
ON_FACE = 1e-9


class Parts(NamedTuple):
    """Simplices in reference coordinates, and the place of each one's cell or facet."""

    simplices: Floats
    owners: Indices

    def at(self, chosen: Any) -> "Parts":
        return Parts(self.simplices[chosen], self.owners[chosen])


def joined(parts: list[Parts]) -> Parts:
    return Parts(*map(np.concatenate, zip(*parts)))


class _Samples(NamedTuple):
    """The samples of one switch on some parts: where its border lies, and how curved it is.

    Attributes:
        gaps: At the vertices, from the nearest threshold.
        bend: How far the gap is from linear, as a share of its rise.
        is_near, matters: Whether its border may touch the part, and may pass well through it.
    """

    gaps: Floats
    bend: Floats
    is_near: Any
    matters: Any


def subdivide(
    parts: Parts,
    switches: Switches,
    inputs: Callable[[Indices, Floats], dict[Any, Any]],
    positions: Callable[[Indices, Floats], Floats],
) -> tuple[Parts, Parts]:
    """The parts that no border crosses, and the others, with vertices 0 and 1 across the border.

    `inputs` and `positions` give the program's inputs, and x, at rows of points in some owners.
    """
    dimension = parts.simplices.shape[1] - 1
    plain, crossed = [parts.at(slice(0))], [parts.at(slice(0))]
    for depth in range(HALVINGS * dimension + 1):
        if not len(parts.owners):
            break
        with np.errstate(all="ignore"):
            sampled = _sample_switches(parts, switches, inputs)
            gaps, bend, is_corner = _straightest(sampled, BEND[dimension])
        is_near = np.any(
            [sample.is_near for sample, s in zip(sampled, switches.all) if s.jumps], axis=0
        )
        is_cut = is_corner & (bend <= STRAIGHT)
        is_bent = np.any(
            [sample.matters & (sample.bend > BEND[dimension]) for sample in sampled], axis=0
        )
        goes_on = is_near & (is_cut | is_bent | is_corner & (depth < CORNER_HALVINGS[dimension]))
        goes_on &= np.bincount(parts.owners, goes_on)[parts.owners] <= MOST_PARTS[dimension]
        goes_on &= depth < HALVINGS * dimension
        plain.append(parts.at(~is_near))
        crossed.append(_reordered(parts.at(is_near & ~goes_on), gaps[is_near & ~goes_on]))
        parts = _divided(parts.at(goes_on), gaps[goes_on], is_cut[goes_on], positions)
    return joined(plain), joined(crossed)


def _sample_switches(
    parts: Parts, switches: Switches, inputs: Callable[..., dict[Any, Any]]
) -> list[_Samples]:
    """From interval bounds, and from samples at the vertices and the middles of the edges."""
    inside, (a, b) = scaled(parts.simplices, -ON_FACE), edges_of(parts.simplices)
    X, count = np.hstack([inside, (inside[:, a] + inside[:, b]) / 2]), inside.shape[1]
    samples = inputs(parts.owners, X)
    values = switches.program.values(samples, switches.slots)
    boxes = {k: (v.min(1), v.max(1)) if np.ndim(v) else (v, v) for k, v in samples.items()}
    bounds = IntervalBounds(switches.program, boxes, switches.slots)

    def sample(switch: Switch) -> _Samples:
        ends, middles = np.hsplit(switch.gap(values) + np.zeros(X.shape[:2]), [count])
        bulge = abs(middles - (ends[:, a] + ends[:, b]) / 2).max(axis=1)
        gaps = ends - switch.nearest(ends.mean(axis=1, keepdims=True))
        reach = np.minimum(-gaps.min(axis=1), gaps.max(axis=1))
        is_irregular = sum(bounds.flags[i] & STEEP for i in switch.arguments) > 0
        is_irregular |= np.ptp(1.0 * switch.branch(ends), axis=1) > MOST_STRIPES
        bend = np.where(
            is_irregular | np.isnan(bulge), np.inf, bulge / (np.ptp(gaps, axis=1) + 1e-300)
        )
        is_open, is_bent = switch.may_flip(bounds), bend > BEND[count - 1]
        is_near, matters = (is_open & (is_bent | (reach > k * bulge)) for k in (-2, 1))
        return _Samples(np.nan_to_num(scaled(gaps, ON_FACE)), bend, is_near, matters)

    return [sample(switch) for switch in switches.all]


def _straightest(sampled: list[_Samples], limit: float) -> tuple[Floats, Floats, Any]:
    """The gaps and bend of each part's straightest border, and whether another may meet it."""
    gaps, bends, is_near, matters = map(np.array, zip(*sampled))
    # Straight ones tie, so that one of them is cut through before the next.
    ranks = np.clip(bends, STRAIGHT, 1) + 2 * ~matters + 2 * ~is_near
    chosen = ranks.argmin(axis=0), np.arange(ranks.shape[1])
    slopes = gaps - gaps.mean(axis=2, keepdims=True)
    slopes /= abs(slopes).max(axis=2, keepdims=True)
    slopes /= np.linalg.norm(slopes, axis=2, keepdims=True)
    slack = np.where(bends <= STRAIGHT, STRAIGHT**2, PARALLEL)
    is_parallel = (abs((slopes * slopes[chosen]).sum(axis=2)) >= 1 - slack) & (bends <= limit)
    return gaps[chosen], bends[chosen], (matters & ~is_parallel).any(axis=0)


def _divided(parts: Parts, gaps: Floats, is_cut: Any, positions: Callable[..., Floats]) -> Parts:
    """Each is cut where its straight border crosses an edge, or halved at its longest edge."""
    edges, x = edges_of(parts.simplices), positions(parts.owners, parts.simplices)
    longest = edges[:, ((x[..., edges[0]] - x[..., edges[1]]) ** 2).sum(axis=0).argmax(axis=1)]
    first, second = np.where(is_cut, [gaps.argmin(axis=1), gaps.argmax(axis=1)], longest)
    shares = np.full(len(gaps), 0.5)
    np.divide(-gaps.min(axis=1), np.ptp(gaps, axis=1), out=shares, where=is_cut)
    return Parts(split(parts.simplices, first, second, shares), np.tile(parts.owners, 2))


def _reordered(parts: Parts, gaps: Floats) -> Parts:
    """With the vertices of the least and the greatest gap first, and then the one most between."""
    order = np.argsort(gaps, axis=1)
    inner, middle = order[:, 1:-1], (gaps.min(axis=1) + gaps.max(axis=1))[:, None] / 2
    by_distance = np.argsort(abs(np.take_along_axis(gaps, inner, 1) - middle), axis=1)
    order = np.hstack([order[:, [0, -1]], np.take_along_axis(inner, by_distance, 1)])
    return Parts(np.take_along_axis(parts.simplices, order[..., None], axis=1), parts.owners)
