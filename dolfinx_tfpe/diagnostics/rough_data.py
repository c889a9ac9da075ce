"""Finds the cells in which data jump. A higher degree gains little there, and may gain nothing."""

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from ..arrays import Floats
from ..expressions.compiling import compile_expression
from ..expressions.symbols import is_steady, terminals
from ..meshes.geometry import owned_cells
from ..model.conditions import Mobile, Value
from ..model.data import Data
from ..model.problem import Problem
from ..model.starts import is_start
from ..parallel import largest, total
from .indicators import beyond_degree

# A parabola misses a jump by at least this share of the datum's range in the cell, and a kink by
# less.
JUMP = 0.15
# A jump along a face harms nothing that is integrated, so those data are read just inside.
INSIDE = 1e-6
# A sliver of up to this share of a cell may be lost on the finer run too.
SLIVER = 0.03
_BATCH = 5000
_MEDIUM = "diffusivity", "friction"


def cells_with_jumps(problem: Problem, times: Floats, least: float) -> NDArray[np.bool_]:
    """Among the owned cells: a row for any datum, and one for the medium alone.

    Jumps below the share `least` of a datum's size do not count.
    """
    data, mesh, cells = Data(problem._data), problem.mesh, owned_cells(problem.mesh)
    named = {key: e for key, e in data.named.items() if key != "exact"}
    if not is_start(problem.initial):
        named["initial"] = data.add("initial", problem.initial)
    entries = [
        (key, e[index] if index else e)
        for key, e in named.items()
        if _varies(e) and not key.startswith(("observables", "functionals"))
        for index in np.ndindex(e.ufl_shape)
    ]
    found = np.zeros((2, len(cells)), dtype=bool)
    if not entries:
        return found
    keys, vector = [key for key, _ in entries], ufl.as_vector([e for _, e in entries])
    across = 8 if mesh.topology.dim == 1 else 4
    lattice = basix.create_lattice(mesh.basix_cell(), across, basix.LatticeType.equispaced, True)
    inner = lattice + INSIDE * (lattice.mean(axis=0) - lattice)
    expression = compile_expression(mesh, vector, np.vstack([inner, lattice]))
    remainder = beyond_degree(mesh, 2, lattice, np.ones(len(lattice)))
    at_nodes = np.isin(keys, ["initial", *data.given(Value, Mobile)])
    applies = np.array([_where(problem, key) for key in keys]).T
    for t in times[: 1 if is_steady(vector) else None]:
        data.set_time(float(t))
        missed, ranges, sizes = np.zeros((3, len(cells), len(keys)))
        for start in range(0, len(cells), _BATCH):
            batch = cells[start : start + _BATCH]
            both = expression.eval(mesh, batch).reshape(len(batch), 2, len(lattice), len(keys))
            values = np.nan_to_num(np.where(at_nodes, both[:, 1], both[:, 0]), posinf=0, neginf=0)
            missed[batch] = abs(remainder @ values).max(axis=1)
            ranges[batch], sizes[batch] = np.ptp(values, axis=1), abs(values).max(axis=1)
        scales = _scales(problem, keys, sizes * applies)
        jumps = applies & (missed > JUMP * ranges) & (missed > least * scales)
        found |= [jumps.any(axis=1), jumps[:, np.isin(keys, _MEDIUM)].any(axis=1)]
    return found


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


def _varies(e: ufl.core.expr.Expr) -> bool:
    """Functions are polynomials in each cell, but what is made of them need not be."""
    return bool(terminals(e, (ufl.SpatialCoordinate, fem.Function)))


def _where(problem: Problem, key: str) -> NDArray[np.bool_]:
    """The owned cells that read this datum."""
    topology, count = problem.mesh.topology, len(owned_cells(problem.mesh))
    for part in problem._data.parts:
        if key == f"boundary.{part.name}":
            topology.create_connectivity(topology.dim - 1, topology.dim)
            links = topology.connectivity(topology.dim - 1, topology.dim)
            return np.isin(np.arange(count), links.array[links.offsets[part.facets]])
    return np.ones(count, dtype=bool)


def _scales(problem: Problem, keys: list[str], sizes: Floats) -> Floats:
    """A datum's largest component anywhere. The medium matters most where it is small."""
    same = np.equal.outer(keys, keys)
    in_cell = (sizes[:, None, :] * same).max(axis=2)
    overall = total(problem.mesh.comm, in_cell.max(axis=0, initial=0), MPI.MAX)
    return np.where(np.isin(keys, _MEDIUM), in_cell, overall)
