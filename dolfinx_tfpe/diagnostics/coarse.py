"""Warns of a fixed mesh that is plainly too coarse, from the solution alone.

This is Zienkiewicz and Zhu's gradient recovery: a cell errs by about its size times the gap between
its gradient and the mean of its neighbours'.
That compiles and solves nothing, and is right within a factor of two or three.
"""

import math
from collections.abc import Callable

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Conditional, MaxValue, MinValue
from ufl.corealg.traversal import unique_pre_traversal

from ..arrays import Floats, Indices
from ..expressions.symbols import depends_on_space
from ..fem.initial import point_masses
from ..fem.system import SemidiscreteSystem
from ..meshes.cell_map import CellMap, inverse, tabulate
from ..meshes.geometry import cell_sizes, owned_cells
from ..model.coefficients import Coefficients
from ..model.conditions import Inflow, Mobile, Value
from ..model.coordinates import volume_weight
from ..model.places import Place
from ..model.problem import Problem
from ..parallel import total
from .sampling import batches

# A little below the 5% that is promised, since the estimate is rough.
PLAINLY = 0.035
# By dimension: a cell's error as a share of the gap times its size, in degree 1.
SHARE_OF_GAP = {1: 0.2, 2: 0.26, 3: 0.33}
# No cell errs by more than this share of the range of its values.
SHARE_OF_RANGE = 0.3
# To bound the cost, a wanted time is looked at if it is this much later than the last one seen.
LATER = 8.0
# Below this share of its peak, a solution is of no interest and may be rounding.
DIED_OUT = 1e-9
# A release within this share of a cell from a node lies on it.
ON_NODE = 0.02
# One within a cell bends it, and this share of the bend counts as a gap.
SHARE_OF_BEND = 0.25
_PIECES = Conditional, MinValue, MaxValue, fem.Function


class Coarseness:
    """Estimates the error at the wanted times, and calls `warn(kind, message)` if it is large."""

    def __init__(
        self, system: SemidiscreteSystem, end: float, warn: Callable[[str, str], None]
    ) -> None:
        self._system, self._end, self._warn = system, end, warn
        self._is_free = not system.data.given("source", "reaction", Inflow, Mobile, Value)
        self._t = self._height = self._peak = self._next = 0.0

    def see(
        self, t: float, extremes: tuple[float, float], wanted: dict[float, fem.Function]
    ) -> None:
        """After each step, with the fields that the user asked for."""
        height = max(map(abs, extremes))
        for time, u in wanted.items():
            is_due = time >= self._next or (time == self._end and self._next < math.inf)
            if is_due and time > 0 and height > max(DIED_OUT * self._peak, 0.01 * self._height):
                error = rough_error(self._system, u, self._decay(t, height))
                self._next = math.inf if error > PLAINLY else LATER * time
                if error > PLAINLY:
                    share = (
                        f"roughly {100 * float(f'{error:.1g}'):.0f}%" if error < 0.5 else "a lot"
                    )
                    self._warn(
                        "coarse",
                        f"the mesh is too coarse: at t = {time:.3g} the density is off by {share}. "
                        "Set mesh.tolerance to measure that error and refine the mesh.",
                    )
        self._t, self._height, self._peak = t, height, max(self._peak, height)

    def _decay(self, t: float, height: float) -> float:
        """By how much an error in the rate of decay is magnified in u: −d log u / d log t."""
        if not (self._is_free and self._t > 0 and 0 < height < self._height):
            return 0.0
        fall = math.log(self._height / height) - self._system.memory.decay * (t - self._t)
        return max(fall, 0) / math.log(t / self._t)


def rough_error(system: SemidiscreteSystem, u: fem.Function, decay: float = 0.0) -> float:
    """The relative L2 error. `decay` is −d log u / d log t."""
    mesh, comm, problem = system.data.mesh, system.comm, system.assembler.problem
    cells, dimension = owned_cells(mesh), mesh.topology.dim
    # The cell is the last index, along which NumPy is fast.
    values = u.x.array[u.function_space.dofmap.list[cells].T]
    corners = Place(mesh).vertices.T
    sizes = cell_sizes(mesh) ** dimension
    if problem.coordinates != "cartesian":
        sizes = sizes * volume_weight(problem.coordinates, mesh.geometry.x[corners, 0].mean(axis=0))
    values /= total(comm, abs(values).max(initial=0), MPI.MAX) or 1
    bounds = sizes * (SHARE_OF_RANGE * np.ptp(values, axis=0)) ** 2
    square, bound = total(comm, [sizes @ (values**2).mean(axis=0), bounds.sum()])
    if not bound * max(decay, 1) > PLAINLY**2 * square:
        return 0.0
    gap, slope = total(comm, sizes @ np.column_stack(_gaps(problem, corners, values)))
    local = SHARE_OF_GAP[dimension] / problem.degree * math.sqrt(gap / square)
    # An eigenvalue errs by the square of the error in its mode's gradient. Up to a power of 1,
    # that is no more than the local error, and the peak may be a cusp that is only spreading.
    return math.hypot(local, max(decay - 1, 0) * gap / (3 * slope or 1))


def _gaps(problem: Problem, corners: Indices, values: Floats) -> tuple[Floats, Floats]:
    """For each cell, the squares of the gap and of the gradient, both along its edges."""
    mesh, points = problem.mesh, np.asarray(basix.geometry(problem.mesh.basix_cell()))
    slopes = tabulate(problem.space.ufl_element().basix_element, points, 1)[1:]
    # Cells are taken in batches, or the arrays below would set a run's peak memory.
    parts = batches(owned_cells(mesh))
    vector = dolfinx.la.vector(mesh.geometry.index_map(), 1 + mesh.geometry.dim)
    sums = vector.array.reshape(-1, 1 + mesh.geometry.dim).T
    # Indices: d for directions in the cell, v for its corners, i for coordinates, c for cells.
    for cells in parts:
        # A curved cell may have a straight angle at a corner.
        jacobians = CellMap.of(mesh, cells).jacobians(points)
        inverses = np.nan_to_num(inverse(jacobians), posinf=0, neginf=0)
        gradients = np.einsum("dicv,dvc->ivc", inverses, slopes @ values[:, cells])
        for row, term in zip(sums, [np.ones(gradients.shape[1:]), *gradients]):
            np.add.at(row, corners[:, cells].ravel(), term.ravel())
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    vector.scatter_forward()
    means, found = sums[1:] / np.maximum(sums[0], 1), np.zeros((2, values.shape[1]))
    has_interfaces = len(problem.materials) > 1 or _may_have_interfaces(problem._data)
    for cells in parts:
        own, rises = corners[:, cells], slopes @ values[:, cells]
        edges = CellMap.of(mesh, cells).jacobians(points).transpose(1, 0, 3, 2)
        gaps = ((rises - np.einsum("divc,ivc->dvc", edges, means[:, own])) ** 2).sum(axis=0)
        counts = sums[0, own] > 1
        # A solution has true kinks at a release in 1D, and where media meet.
        for mass in point_masses(problem.initial) if mesh.topology.dim == 1 else ():
            offsets = (mesh.geometry.x[own, 0] - np.ravel(mass.point)[0]) / edges[0, 0]
            counts &= abs(offsets) > ON_NODE
            holds_kink = (offsets[0] < -ON_NODE) & (offsets[1] > ON_NODE)
            gaps += holds_kink * (SHARE_OF_BEND * np.diff(rises[0], axis=0)) ** 2
        if has_interfaces:
            found[0, cells] = np.nan_to_num(np.where(counts, gaps, np.inf).min(axis=0), posinf=0)
        else:
            found[0, cells] = (gaps * counts).sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
        found[1, cells] = (rises**2).sum(axis=0).mean(axis=0)
    return found[0], found[1]


def _may_have_interfaces(data: Coefficients) -> bool:
    drifts = ufl.as_vector([*data.force, *data.flux_source, data.friction])
    is_pieced = any(isinstance(node, _PIECES) for node in unique_pre_traversal(drifts))
    return is_pieced or depends_on_space(data.diffusivity)
