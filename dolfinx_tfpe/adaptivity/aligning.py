"""Puts nodes on the jumps of the data that lie along the axes, as all do in 1D.

Bisection comes near a jump only slowly. With nodes on it, the jump costs no order of accuracy.
"""

from collections.abc import Sequence

import dolfinx
import ufl

from ..expressions.formulas.formula import Formula
from ..expressions.symbols import Clock
from ..meshes.bisection import can_bisect
from ..meshes.nested import Nested
from ..meshes.provisional import ProvisionalMesh
from ..model.borders import border_planes
from ..model.data import Data
from ..model.problem import Problem
from ..model.starts import is_start

# By dimension: with more borders along an axis, bisection is left to find those that matter.
MOST_PLANES = {1: 1000, 2: 24, 3: 6}


def aligned(problem: Problem, first: Nested) -> Nested:
    """`first` is the problem's own mesh, which comes back if there is nothing to cut."""
    if not can_bisect(first.whole):
        return first
    data, most = Data(problem._data), MOST_PLANES[problem.mesh.topology.dim]
    if not is_start(problem.initial):
        data.add("initial", problem.initial)
    planes = border_planes(problem.mesh, (e for key, e in data.named.items() if key != "exact"))
    return first.cut([at if len(at) <= most else at[:0] for at in planes])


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
