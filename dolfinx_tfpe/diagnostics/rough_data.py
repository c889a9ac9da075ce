"""Finds the cells in which data jump. A higher degree gains little there, and may gain nothing."""

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from ..arrays import Floats, Indices
from ..expressions.symbols import Expr, is_steady, terminals
from ..meshes.cell_map import centre
from ..meshes.geometry import owned_cells
from ..model.borders import fixed_borders, misplaced
from ..model.conditions import Mobile, Value
from ..model.data import Data
from ..model.jumps import Jumps
from ..model.places import Place, place_of
from ..model.problem import Problem
from ..model.starts import is_start
from ..parallel import anywhere, largest, total
from .indicators import beyond_degree
from .sampling import Sampler, batches

# A parabola misses a jump by at least this share of the datum's range in the cell, a kink by less.
JUMP = 0.15
# A jump along a face harms nothing that is integrated, so such data are read this far inside.
INSIDE = 1e-6
# A sliver of up to this share of a cell may be lost on the finer run too.
SLIVER = 0.03
# By dimension: a mesh follows a region if it misplaces no more of it than this times `least`.
FOLLOWED = {1: 0, 2: 1, 3: 10}


def is_of_medium(key: str) -> bool:
    """Does this datum say how fast the density spreads? Regions with a memory do too."""
    return key in ("diffusivity", "friction") or key.endswith(".where")


def cells_with_jumps(problem: Problem, times: Floats, least: float) -> NDArray[np.bool_]:
    """Among the owned cells: a row for any datum, and one for the medium alone.

    A layer that is too steep for its cell counts. Jumps below the share `least` of a datum do not.
    """
    data = Data(problem._data)
    if not is_start(problem.initial):
        data.add("initial", problem.initial)
    found = np.zeros((2, len(owned_cells(data.mesh))), dtype=bool)
    for key, e in data.named.items():
        is_datum = key != "exact" and not key.startswith(("observables", "functionals"))
        if is_datum and terminals(e, (ufl.SpatialCoordinate, fem.Function)):
            for t in times[: 1 if is_steady(e) else None].tolist():
                data.set_time(t)
                found[: 1 + is_of_medium(key), _with_jumps(data, key, e, t, least)] = True
    for region in fixed_borders(data.regions.interfaces):
        share = total(data.mesh.comm, misplaced(data.mesh, region).sum())
        # Between a border and its chords lie slivers that no bisection would resolve.
        if 0 < share <= FOLLOWED[data.mesh.topology.dim] * least:
            found[:, Jumps(Place(data.mesh), region, 0.0).cut] = False
    return found


def _with_jumps(data: Data, key: str, e: Expr, t: float, least: float) -> Indices:
    """Those rough cells in which a parabola misses the datum's values on a lattice."""
    mesh, place = data.mesh, place_of(data, key)
    rough = place.cells[place.rough(place.program(e), t)]
    across, kind = 8 if mesh.topology.dim == 1 else 4, basix.LatticeType.equispaced
    lattice = np.asarray(basix.create_lattice(mesh.basix_cell(), across, kind, True))
    if key not in data.given(Value, Mobile):
        lattice = lattice + INSIDE * (centre(mesh.basix_cell()) - lattice)
    sampler, remainder = (
        Sampler(data, [e], lattice),
        beyond_degree(mesh, 2, lattice, np.ones(len(lattice))),
    )

    def values(cells: Indices) -> Floats:
        """With shape (components, cells, points)."""
        found = [np.broadcast_to(v, (len(cells), len(lattice))) for v in sampler(cells)]
        return np.nan_to_num(found, posinf=0, neginf=0)

    overall = 0.0
    if anywhere(mesh.comm, len(rough) > 0) and not is_of_medium(key):
        overall = largest(mesh.comm, [abs(values(cells)).max() for cells in batches(place.cells)])
    jumping = [rough[:0]]
    for cells in batches(rough):
        v = values(cells)
        missed = abs(v @ remainder.T).max(axis=2)
        # The medium matters most where it is small.
        size = abs(v).max(axis=(0, 2)) if is_of_medium(key) else overall
        jumping.append(
            cells[((missed > JUMP * np.ptp(v, axis=2)) & (missed > least * size)).any(0)]
        )
    return np.concatenate(jumping)


def sliver_error(u: fem.Function, is_cut: NDArray[np.bool_]) -> float:
    """The relative error that may hide where the medium jumps just inside these cells.

    No run sees a thin enough sliver. It misplaces the interface, and so shifts u by the sliver's
    share of its change across a cell nearby.
    """
    space, marks = u.function_space, fem.Function(u.function_space).x
    dofs = space.dofmap.list[: len(is_cut)]
    marks.array[dofs[is_cut]] = 1
    marks.scatter_reverse(dolfinx.la.InsertMode.add)
    marks.scatter_forward()
    changes = np.ptp(u.x.array[dofs[marks.array[dofs].any(axis=1)]], axis=1)
    return SLIVER * largest(space.mesh.comm, changes) / (largest(space.mesh.comm, u.x.array) or 1)
