"""Intervals and boxes."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from ..arrays import Floats
from ..errors import InputError, finite_number, one_of, whole_number
from ..expressions.formulas.formula import constant
from ..parallel import Comm
from .capacity import MAX_CELLS, check_size
from .geometry import distribute
from .provisional import ProvisionalMesh, starting_cells

_SHAPES = {1: ["interval"], 2: ["triangle", "quadrilateral"], 3: ["tetrahedron", "hexahedron"]}


def interval(
    lower: float | None = None,
    upper: float | None = None,
    cells: int | None = None,
    *,
    nodes: Sequence[float] | Floats | None = None,
    comm: Comm = MPI.COMM_WORLD,
) -> dolfinx.mesh.Mesh:
    """A 1D mesh: `cells` equal cells from `lower` to `upper`, or the cells between `nodes`."""
    if nodes is None:
        return box([lower], [upper], None if cells is None else [cells], comm=comm)
    if (lower, upper, cells) != (None, None, None):
        raise InputError("cannot be combined with lower, upper or cells", "nodes")
    points = np.array([finite_number(node, "nodes") for node in constant(nodes, "nodes")])
    if len(points) < 2 or np.any(np.diff(points) <= 0):
        raise InputError("must be two or more numbers in increasing order", "nodes")
    return _line(comm, points)


def box(
    lower: Sequence[Any],
    upper: Sequence[Any],
    cells: Sequence[Any] | int | None = None,
    *,
    cell_type: str | None = None,
    comm: Comm = MPI.COMM_WORLD,
) -> dolfinx.mesh.Mesh:
    """A box in 1D to 3D, with `cells` divisions along each axis.

    `cell_type` is "triangle" or "tetrahedron" by default, or "quadrilateral" or "hexahedron".
    Without `cells`, a run refines the mesh to a tolerance.
    """
    low = [finite_number(x, "lower") for x in constant(lower, "lower")]
    high = [finite_number(x, "upper") for x in constant(upper, "upper")]
    dimension = len(low)
    if dimension not in _SHAPES:
        raise InputError(f"needs 1 to 3 entries, not {dimension}", "lower")
    if cells is None:
        start = starting_cells(low, high)
        return ProvisionalMesh(box(low, high, start, cell_type=cell_type, comm=comm))
    cells = constant(cells, "cells")
    counts = [cells] * dimension if np.ndim(cells) == 0 else cells
    counts = [whole_number(n, "cells", 1, MAX_CELLS) for n in counts]
    _check_length("upper", high, dimension)
    _check_length("cells", counts, dimension)
    for a, b, n in zip(low, high, counts):
        if not (b - a) / n > 1e-14 * max(abs(a), abs(b)):
            raise InputError(f"must exceed lower, but the range is {a:g} to {b:g}", "upper")
    shape = one_of(cell_type or _SHAPES[dimension][0], "cell_type", _SHAPES[dimension])
    check_size(comm, math.prod(counts), "cells")
    if dimension == 1:
        return _line(comm, np.linspace(low[0], high[0], counts[0] + 1))
    if math.prod(counts) == 1 and shape == _SHAPES[dimension][1]:
        # DOLFINx's own boxes would hand this lone cell to a partitioner that may fail on it.
        corners = np.array(list(itertools.product(*zip(low[::-1], high[::-1]))))[:, ::-1]
        return distribute(comm, shape, 1, np.arange(len(corners))[None], corners)
    create = dolfinx.mesh.create_rectangle if dimension == 2 else dolfinx.mesh.create_box
    return create(comm, np.array([low, high]), counts, getattr(dolfinx.mesh.CellType, shape))


def _check_length(key: str, entries: Sequence[Any], dimension: int) -> None:
    if len(entries) != dimension:
        raise InputError(f"has {len(entries)} entries, but lower has {dimension}", key)


def _line(comm: Comm, nodes: Floats) -> dolfinx.mesh.Mesh:
    cells = np.arange(len(nodes) - 1)[:, None] + np.arange(2)
    return distribute(comm, "interval", 1, cells, nodes[:, None])
