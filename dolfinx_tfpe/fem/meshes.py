"""Boxes, and meshes that carry names for the parts of their boundary."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from .. import compat
from ..arrays import Floats, Indices
from ..errors import InputError, finite_number, one_of, whole_number
from ..parallel import Comm, total

MAX_CELLS = 2_000_000_000
# Less than any run needs, so that what is refused could never have worked.
BYTES_PER_UNKNOWN = 400
_SHAPES = {1: ["interval"], 2: ["triangle", "quadrilateral"], 3: ["tetrahedron", "hexahedron"]}


@dataclass(frozen=True, eq=False)
class FacetGroup:
    """`number` is a second name. `facets` are local indices."""

    name: str
    number: int | None
    facets: Indices


class NamedMesh(dolfinx.mesh.Mesh):
    """A DOLFINx mesh with the groups that its file defines."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, groups: list[FacetGroup]) -> None:
        super().__init__(mesh._cpp_object, mesh.ufl_domain())
        self.groups = groups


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
        return box([lower], [upper], [cells], comm=comm)
    if (lower, upper, cells) != (None, None, None):
        raise InputError("cannot be combined with lower, upper or cells", "nodes")
    points = np.array([finite_number(node, "nodes") for node in nodes])
    if len(points) < 2 or np.any(np.diff(points) <= 0):
        raise InputError("must be two or more numbers in increasing order", "nodes")
    return _line(comm, points)


def box(
    lower: Sequence[Any],
    upper: Sequence[Any],
    cells: Sequence[Any] | int,
    *,
    cell_type: str | None = None,
    comm: Comm = MPI.COMM_WORLD,
) -> dolfinx.mesh.Mesh:
    """A box in 1D to 3D, with `cells` divisions along each axis.

    `cell_type` is "triangle" or "tetrahedron" by default, or "quadrilateral" or "hexahedron".
    """
    low = [finite_number(x, "lower") for x in lower]
    high = [finite_number(x, "upper") for x in upper]
    dimension = len(low)
    if dimension not in _SHAPES:
        raise InputError(f"needs 1 to 3 entries, not {dimension}", "lower")
    counts = [cells] * dimension if isinstance(cells, int | np.integer) else cells
    counts = [whole_number(n, "cells", 1, MAX_CELLS) for n in counts]
    for key, entries in ("upper", high), ("cells", counts):
        if len(entries) != dimension:
            raise InputError(f"has {len(entries)} entries, but lower has {dimension}", key)
    for a, b, n in zip(low, high, counts):
        if not (b - a) / n > 1e-14 * max(abs(a), abs(b)):
            raise InputError(f"must exceed lower, but the range is {a:g} to {b:g}", "upper")
    shape = one_of(cell_type or _SHAPES[dimension][0], "cell_type", _SHAPES[dimension])
    check_size(comm, math.prod(counts), "cells")
    if dimension == 1:
        return _line(comm, np.linspace(low[0], high[0], counts[0] + 1))
    create = dolfinx.mesh.create_rectangle if dimension == 2 else dolfinx.mesh.create_box
    return create(comm, np.array([low, high]), counts, getattr(dolfinx.mesh.CellType, shape))


def check_size(comm: Comm, unknowns: float, key: str) -> None:
    """Refuse a problem that cannot fit, before anything is allocated."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    memory = total(comm, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / node.size)
    node.Free()
    if unknowns * BYTES_PER_UNKNOWN > memory or unknowns > MAX_CELLS:
        raise InputError(
            f"{unknowns:.3g} unknowns are too many: they need over "
            f"{unknowns * BYTES_PER_UNKNOWN / 1e9:.3g} GB of memory and there are "
            f"{memory / 1e9:.3g} GB (the limit with any memory is {MAX_CELLS:.0e} unknowns)",
            key,
        )


def distribute(comm: Comm, shape: str, degree: int, cells: Indices, points: Floats) -> Any:
    """Build a mesh from the arrays on rank 0. `points` has a column for each dimension."""
    dimension = points.shape[1]
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", shape, degree, variant, shape=(dimension,))
    keep = slice(None if comm.rank == 0 else 0)
    cells = np.ascontiguousarray(cells[keep], dtype=np.int64)
    return compat.create_mesh(comm, cells, np.ascontiguousarray(points[keep]), ufl.Mesh(element))


def _line(comm: Comm, nodes: Floats) -> dolfinx.mesh.Mesh:
    cells = np.arange(len(nodes) - 1)[:, None] + np.arange(2)
    return distribute(comm, "interval", 1, cells, nodes[:, None])


def bounds(mesh: dolfinx.mesh.Mesh) -> tuple[Floats, Floats]:
    """The corners of the box around the whole mesh."""
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    lower = total(mesh.comm, x.min(axis=0, initial=np.inf), MPI.MIN)
    return lower, total(mesh.comm, x.max(axis=0, initial=-np.inf), MPI.MAX)


def owned_cells(mesh: dolfinx.mesh.Mesh) -> Indices:
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)


def cell_sizes(mesh: dolfinx.mesh.Mesh) -> Floats:
    """The diameters of the owned cells."""
    return mesh.h(mesh.topology.dim, owned_cells(mesh))
