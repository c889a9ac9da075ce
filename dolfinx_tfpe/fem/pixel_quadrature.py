"""Gauss rules with a point or more for each pixel of an image that is finer than the mesh.

The forms' own rule would take a few pixels for all those in a cell, with their noise.
"""

from collections.abc import Iterator

import numpy as np

from ..arrays import Floats
from ..expressions.grids import reads_grid
from ..expressions.multilinear import Multilinear
from ..expressions.pixels import by_size
from ..expressions.program import TIME, Program
from ..expressions.symbols import Expr
from ..meshes.cell_map import gauss_rule, stretch
from ..model.cell_points import CellPoints, can_read
from ..model.places import Place
from ..parallel import anywhere, total

# A small image gets more than one point for each pixel, up to so many in all: about a second.
CHEAP_POINTS = 4_000_000
# More points than these across a pixel gain little.
MOST_PER_PIXEL = 4


def points_for_pixels(place: Place, e: Expr, degree: int) -> Floats | None:
    """How many points to take across each cell, or None if the rule of this degree is to do.

    It is to do on facets, and for grids that change in time, which are read at every step.
    """
    if place.sides is not None or not reads_grid(e):
        return None
    program, comm, d = Program([e]), place.mesh.comm, place.mesh.topology.dim
    varying = _grids_with_values(program)
    if not varying or any(varying) or not all(map(can_read, program.unknowns)):
        return None
    pixels, fewest = place.pixels(program, 0.0), degree // 2 + 1
    if not anywhere(comm, (pixels > fewest).any()):
        return None
    affordable = (CHEAP_POINTS / total(comm, (pixels**d).sum())) ** (1 / d)
    return np.maximum(np.clip(affordable, 1, MOST_PER_PIXEL) * pixels, fewest)


def _grids_with_values(program: Program) -> list[bool]:
    """For each grid that is more than a mask in a comparison: does it depend on the time?"""
    reached, found = set(program.results), []
    for slot, (operation, arguments, _, depends) in reversed(list(enumerate(program.steps))):
        if slot in reached and operation and not operation.is_discrete:
            reached.update(arguments)
            found += [bool(depends & TIME)] * isinstance(operation, Multilinear)
    return found


def pixel_quadrature(place: Place, across: Floats) -> Iterator[tuple[CellPoints, Floats]]:
    """Batches of points with their weights. Cells with no points `across` are left out."""
    for size, chosen in by_size(across, place.mesh.topology.dim):
        X, weights = gauss_rule(place.shape, 2 * size - 1)
        points = place.points(chosen, X)
        yield points, stretch(points.jacobians) * weights
