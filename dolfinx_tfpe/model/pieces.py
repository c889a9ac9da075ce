"""Finds the data that are constant piece by piece, such as where(x < 0, 1, 2)."""

import basix
import dolfinx
import numpy as np

from ..arrays import Floats, Indices
from ..expressions.program import Program
from ..expressions.symbols import Expr
from ..parallel import Comm, anywhere
from .cell_points import CellPoints, can_read

# Besides its middle, a cell is sampled at this share of the way from there to each corner.
TOWARDS_CORNERS = 0.93


def reference_midpoint(mesh: dolfinx.mesh.Mesh) -> Floats:
    """The middle of the reference cell, as one row."""
    return np.mean(basix.geometry(mesh.basix_cell()), axis=0, keepdims=True)


def values_by_cell(mesh: dolfinx.mesh.Mesh, e: Expr, cells: Indices, most: int) -> Floats | None:
    """The value of e at each midpoint, or None if e takes others or more than `most` values."""
    program, middle = Program([e]), reference_midpoint(mesh)
    if not all(map(can_read, program.unknowns)):
        return None
    X = np.vstack([middle, middle + TOWARDS_CORNERS * (basix.geometry(mesh.basix_cell()) - middle)])
    with np.errstate(all="ignore"):
        (found,) = CellPoints(mesh, cells, X).values(program, 0.0)
    found = np.broadcast_to(found, (len(cells), len(X)))
    taken = np.unique(np.concatenate(mesh.comm.allgather(np.unique(found[:, 0])[: most + 1])))
    if len(taken) > most or not np.isfinite(taken).all():
        return None
    return None if anywhere(mesh.comm, not np.isin(found, taken).all()) else found[:, 0]


def distinct_rows(comm: Comm, rows: np.ndarray) -> tuple[np.ndarray, Indices]:
    """The different rows on all ranks, in order, and the place of each of ours among them."""
    own, places = np.unique(rows, axis=0, return_inverse=True)
    distinct = np.unique(np.concatenate(comm.allgather(own)), axis=0)
    among_all = (own[:, None] == distinct).all(axis=2).argmax(axis=1)
    return distinct, among_all[places.ravel()]
