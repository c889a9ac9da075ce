"""The jumps of data that lie in planes along the axes, where a box can have nodes on them."""

import math
from collections.abc import Iterable

import dolfinx
import numpy as np

from ..arrays import Floats
from ..expressions.symbols import Expr
from ..meshes.geometry import bounds
from .jumps import Jumps
from .places import Place
from .switches import Switches, switches_in

# As shares of the box: a border is a plane if it stays this thin,
THIN = 1e-10
# over this distance along the other axes.
ALONG = 1e-3
# Positions are rounded to so many digits of the box's width, so that 0.2 stays 0.2.
DIGITS = 13


def border_planes(mesh: dolfinx.mesh.Mesh, expressions: Iterable[Expr]) -> list[Floats]:
    """For each axis, in order: where steady borders cross cells in a plane normal to it."""
    place, (lower, upper) = Place(mesh), bounds(mesh)
    widths = upper - lower
    found: list[list[float]] = [[] for _ in widths]
    for switches in filter(None, map(switches_in, expressions)):
        if all(isinstance(leaf, int) for leaf in switches.leaves):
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
