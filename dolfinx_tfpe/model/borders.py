"""Where a mesh should have nodes on the borders in the data, and how well it follows them."""

import itertools
import math
from collections.abc import Iterable

import dolfinx
import numpy as np

from ..arrays import Floats
from ..expressions.symbols import Expr
from ..meshes.cell_map import centre
from ..meshes.geometry import bounds
from ..parallel import total
from .jumps import Jumps
from .places import Place
from .switches import Switches, switches_in

# A border is a plane if it strays from one by less than this share of the box's width.
THIN = 1e-10
# That is tested this share of the box away, along the other axes.
ALONG = 1e-3
# Positions are rounded to so many digits of the box's width, so that 0.2 stays 0.2.
DIGITS = 13


def fixed_borders(expressions: Iterable[Expr]) -> list[Switches]:
    """The switches of those that have any, if they read x alone. They then serve on any mesh."""
    found = filter(None, map(switches_in, expressions))
    return [
        each for each in found if not each.move and all(isinstance(x, int) for x in each.leaves)
    ]


def misplaced(mesh: dolfinx.mesh.Mesh, region: Switches) -> Floats:
    """For each owned cell, its volume across the region's border from its midpoint.

    It is a share of the region's volume, or of the rest's if that is less.
    """
    place, middle = Place(mesh), centre(mesh.basix_cell())[None]
    jumps, wrong, volumes = Jumps(place, region, 0.0), np.zeros(len(place.cells)), np.zeros(2)
    for owners, points, weights in itertools.chain(jumps.quadrature(1), jumps.elsewhere(1)):
        inside, by_cell = (
            at.values(region.program, 0.0)[0] != 0 for at in (points, place.points(owners, middle))
        )
        np.add.at(wrong, owners, (weights * (inside != by_cell)).sum(axis=1))
        volumes += (weights * inside).sum(), (weights * ~inside).sum()
    return wrong / (total(mesh.comm, volumes).min() or 1)


def border_planes(mesh: dolfinx.mesh.Mesh, expressions: Iterable[Expr]) -> list[Floats]:
    """For each axis, in order: where steady borders cross cells in a plane normal to it."""
    place, (lower, upper) = Place(mesh), bounds(mesh)
    widths = upper - lower
    found: list[list[float]] = [[] for _ in widths]
    for switches in fixed_borders(expressions):
        x = Jumps(place, switches, 0.0).samples()[1]
        for axis, positions in enumerate(found):
            positions += x[axis, _is_plane(switches, x, axis, widths)].tolist()
    planes = []
    for positions, width in zip(found, widths):
        at = np.sort(np.concatenate(mesh.comm.allgather(positions)))
        at = at[np.diff(at, prepend=-np.inf) > THIN * width]
        planes.append(np.round(at, DIGITS - math.ceil(math.log10(width))))
    return planes


def _is_plane(switches: Switches, x: Floats, axis: int, widths: Floats) -> np.ndarray:
    """Is the border through each of these points still there, a little way along the others?"""
    is_normal = np.arange(len(x)) == axis
    # Unequal steps, so as not to follow a diagonal.
    moved = x + (~is_normal * ALONG * widths / np.sqrt(1 + np.arange(len(x))))[:, None]
    ends = moved[..., None] + np.outer(is_normal * THIN * widths, [-1, 1])[:, None]
    sides = switches.side(dict(enumerate(ends)), with_kinks=False)
    return np.ptp(np.broadcast_to(sides, ends.shape[1:]), axis=1) > 0
