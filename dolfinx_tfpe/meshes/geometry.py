"""A mesh from arrays, and the sizes of a mesh and its cells."""

from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from .. import compat
from ..arrays import Floats, Indices
from ..parallel import Comm, total


def distribute(comm: Comm, shape: str, degree: int, cells: Indices, points: Floats) -> Any:
    """Build a mesh from the arrays on rank 0. `points` has a column for each dimension."""
    dimension = points.shape[1]
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", shape, degree, variant, shape=(dimension,))
    keep = slice(None if comm.rank == 0 else 0)
    cells = np.ascontiguousarray(cells[keep], dtype=np.int64)
    return compat.create_mesh(comm, cells, np.ascontiguousarray(points[keep]), ufl.Mesh(element))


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
