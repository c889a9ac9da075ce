"""Puts nodes on the jumps of the data that lie along the axes, and on the borders of regions.

Bisection comes near a jump only slowly. With nodes on it, the jump costs no order of accuracy.
"""

import functools
from collections.abc import Callable, Sequence

import dolfinx
import numpy as np
import ufl

from ..arrays import Floats, Indices
from ..expressions.formulas.formula import Formula
from ..expressions.symbols import Clock
from ..meshes.bisection import can_bisect, edges_in
from ..meshes.cut_cells import crossings
from ..meshes.nested import Nested
from ..meshes.provisional import DEFAULT_TOLERANCES, ProvisionalMesh
from ..meshes.whole import WholeMesh
from ..model.borders import border_planes, fixed_borders, misplaced
from ..model.data import Data
from ..model.problem import Problem
from ..model.starts import is_start
from ..model.switches import Switch, Switches

# By dimension: with more borders along an axis, bisection is left to find those that matter.
MOST_PLANES = {1: 1000, 2: 24, 3: 6}
# By dimension: the cells may misplace this many tolerances of a region. In 3D each costs far more.
MISPLACED_SHARE = {1: 0.2, 2: 0.2, 3: 0.9}
# No more cells are spent on following the regions' borders.
MOST_CELLS = 40_000
# A border that crosses an edge this near to its end is taken to pass through that end.
NEAR_END = 1e-3


def aligned(problem: Problem, first: Nested) -> Nested:
    """`first` is the problem's own mesh, which comes back if there is nothing to cut."""
    if not can_bisect(first.whole):
        return first
    data, most = Data(problem._data), MOST_PLANES[problem.mesh.topology.dim]
    if not is_start(problem.initial):
        data.add("initial", problem.initial)
    planes = border_planes(problem.mesh, (e for key, e in data.named.items() if key != "exact"))
    return first.cut([at if len(at) <= most else at[:0] for at in planes])


def fitted(
    problem: Problem, mesh: Nested, tolerance: float, fits: Callable[[Nested], bool]
) -> tuple[Nested, float]:
    """A mesh with faces along the regions' other borders, and the share of them that it misplaces.

    Cells at a border are bisected until its chords are close enough, and only then cut along it.
    Refining the result leaves the chords as they are.
    """
    regions, dimension = fixed_borders(problem._data.regions.interfaces), problem.mesh.topology.dim
    if not (regions and can_bisect(mesh.whole)):
        return mesh, 0.0
    allowed = MISPLACED_SHARE[dimension] * min(tolerance, DEFAULT_TOLERANCES[dimension])
    borders = [
        functools.partial(_crossed_edges, region, switch, mesh.periodic)
        for region in regions
        for switch in region.all
        if switch.jumps
    ]
    best = mesh, 0.0
    while fits(cut := mesh.split(borders)):
        wrong = cut.collect(np.sum([misplaced(cut.mesh, region) for region in regions], axis=0))
        best = cut, float(wrong.sum())
        if wrong.sum() <= allowed or 2 * len(cut) > MOST_CELLS:
            break
        wrong = wrong if cut is mesh else np.bincount(cut.parents, wrong)
        finer = mesh.bisected(1 * (wrong > allowed / np.count_nonzero(wrong)))
        if len(finer) == len(mesh):
            break
        mesh = finer
    return best


def _crossed_edges(
    region: Switches, switch: Switch, periodic: Sequence[int], whole: WholeMesh
) -> tuple[Indices, Indices, Floats]:
    """The ends of the edges along which a switch flips, and the share of the way to there."""

    def side(_: Indices, x: Floats) -> Floats:
        values = region.program.values(dict(enumerate(np.moveaxis(x, -1, 0))), region.slots)
        return 1.0 * switch.branch(switch.gap(values))

    (a, b), x = edges_in(whole), whole.points
    sides = side(a, x)
    is_crossed = sides[a] != sides[b]
    for axis in periodic:
        # Opposite sides must keep matching.
        is_crossed &= (x[a, axis] != x[b, axis]) | ~np.isin(
            x[a, axis], [x[:, axis].min(), x[:, axis].max()]
        )
    a, b = a[is_crossed], b[is_crossed]
    lines, shares = crossings(side, a, x[a], x[b])
    is_kept = (abs(shares - 0.5) < 0.5 - NEAR_END) & (np.diff(lines, prepend=-1) > 0)
    return a[lines[is_kept]], b[lines[is_kept]], shares[is_kept]


def with_nodes_on(line: dolfinx.mesh.Mesh, borders: Sequence[Formula]) -> dolfinx.mesh.Mesh:
    """A 1D mesh with its groups, and with a node wherever one of these formulas jumps."""
    x, t = ufl.SpatialCoordinate(line), Clock(line)
    planes = border_planes(line, (border(x, t) for border in borders))
    first = Nested.first(line, getattr(line, "groups", ()), getattr(line, "cell_groups", ()), ())
    if not can_bisect(first.whole) or (finer := first.cut(planes)) is first:
        return line
    if isinstance(line, ProvisionalMesh):
        return ProvisionalMesh(finer.mesh)
    finer.mesh.files = getattr(line, "files", [])
    return finer.mesh
