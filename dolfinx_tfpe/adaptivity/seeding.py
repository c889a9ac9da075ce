"""Refinement before any run, where a mesh and its reference would agree and both be wrong."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..arrays import Floats
from ..diagnostics.missed_data import cells_that_miss_data
from ..meshes.bisection import can_bisect, contain
from ..meshes.nested import Nested
from ..model.problem import Problem
from ..model.quantities import PointValue
from ..signals import check_stop
from .reference import singular_points, thin_cells
from .restating import Restated

# A cell at a release is no wider than this share of the way to the nearest probe or wall.
APART = 0.5
# Points nearer than this share of the domain are the same point.
SAME_POINT = 1e-8


def grade_to_points(
    problem: Problem, mesh: Nested, probes: Sequence[Any], fits: Callable[[Nested], bool]
) -> Nested:
    """Split the cells at a release until they tell it from the probes and walls near it.

    What passes between them peaks early, and a wider cell shows nothing of that peak. In 1D, the
    cells at a thin well are split too.
    """
    whole, dimension = mesh.whole, problem.mesh.topology.dim
    if not can_bisect(whole):
        return mesh
    read = [q.at for q in problem.observables.values() if isinstance(q, PointValue)]
    others = [np.array(point, float, ndmin=1) for point in (*probes, *read)]
    low, high = whole.points.min(axis=0), whole.points.max(axis=0)
    widths = []
    for point in singular_points(problem):
        if point.shape == low.shape:
            gaps = [np.linalg.norm(point - p) for p in others if p.shape == point.shape]
            gaps += [*abs(point - low), *abs(high - point)] * (len(point) == dimension)
            apart = [gap for gap in gaps if gap > SAME_POINT * (high - low).max()]
            widths.append((point, APART * min(apart, default=np.inf)))
    finer = mesh
    while True:
        corners = finer.whole.points[finer.whole.cells]
        is_wide = thin_cells(problem, finer) & (dimension == 1)
        for point, width in widths:
            is_wide |= contain(corners, point) & (np.ptp(corners, axis=1).max(axis=1) > width)
        if not is_wide.any() or len(split := finer.bisected(1 * is_wide)) == len(finer):
            return finer if finer is mesh or fits(finer) else mesh
        finer = split


def uncover_data(
    original: Problem,
    mesh: Nested,
    degree: int,
    times: Floats,
    tolerance: float,
    fits: Callable[[Nested], bool],
) -> tuple[Nested, bool]:
    """Split the cells that hide some of the data. Also says whether there still are such cells."""
    while True:
        problem = Restated(original, mesh, degree).problem
        blind = mesh.collect(cells_that_miss_data(problem, times, tolerance))
        if not blind.any():
            return mesh, False
        if mesh.whole.degree > 1:
            break
        check_stop(mesh.comm)
        depth = max(2, original.mesh.topology.dim)
        finer = mesh.bisected(depth * blind) if can_bisect(mesh.whole) else mesh.halved()
        if len(finer) == len(mesh) or not fits(finer):
            break
        mesh = finer
    return mesh, bool(mesh.collect(cells_that_miss_data(problem, times)).any())
