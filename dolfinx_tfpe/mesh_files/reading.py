"""From a mesh file to a distributed DOLFINx mesh with named boundaries."""

import os
from pathlib import Path

from mpi4py import MPI

import basix
import dolfinx
import numpy as np

from ..arrays import Floats, Indices
from ..errors import InputError
from ..files.text import read_bytes
from ..meshes.geometry import distribute
from ..meshes.groups import FacetGroup, NamedMesh
from ..meshes.halving import halve
from ..parallel import Comm, together
from .content import DIMENSIONS, MeshData
from .gmsh import read_gmsh
from .xdmf import read_xdmf

Groups = dict[tuple[int, str], Indices]
"""The vertices of each group's facets, by the group's number and name."""


def read_mesh(path: str | os.PathLike[str], comm: Comm = MPI.COMM_WORLD) -> dolfinx.mesh.Mesh:
    """Read a Gmsh (.msh) or XDMF file. Its groups of facets become the boundaries."""
    return read_refined(Path(path), comm, halvings=0)


def read_refined(path: Path, comm: Comm, halvings: int) -> dolfinx.mesh.Mesh:
    header = None
    with together(comm):
        if comm.rank == 0:
            shape, degree, cells, points, groups = _read(path)
            if halvings and degree > 1:
                raise InputError(
                    f"{path} has curved cells, which only its mesher can refine", "file"
                )
            for _ in range(halvings):
                cells, points, facets = halve(shape, cells, points, list(groups.values()))
                groups = dict(zip(groups, facets))
            header = shape, degree, cells[:0], points[:0], {k: v[:0] for k, v in groups.items()}
    header = comm.bcast(header)
    if comm.rank > 0:
        shape, degree, cells, points, groups = header
    mesh = distribute(comm, shape, degree, cells, points)
    dimension = mesh.topology.dim - 1
    mesh.topology.create_connectivity(dimension, dimension + 1)
    named = []
    for (number, name), vertices in groups.items():
        local, marks = dolfinx.io.utils.distribute_entity_data(
            mesh, dimension, vertices, np.ones(len(vertices), dtype=np.int32)
        )
        local = dolfinx.graph.adjacencylist(np.asarray(local, dtype=np.int32))
        tags = dolfinx.mesh.meshtags_from_entities(mesh, dimension, local, marks)
        named.append(FacetGroup(name, number, np.array(tags.indices)))
    return NamedMesh(mesh, named)


def _read(path: Path) -> tuple[str, int, Indices, Floats, Groups]:
    if path.suffix.lower() not in (".msh", ".msh2", ".msh4", ".xdmf", ".xmf"):
        raise InputError(f"{path} must be a Gmsh (.msh) or XDMF (.xdmf) file", "file")
    try:
        content = read_bytes(path)
    except InputError as error:
        raise InputError(error.reason, "file") from None
    try:
        is_gmsh = path.suffix.lower().startswith(".msh")
        return _prepare(read_gmsh(content) if is_gmsh else read_xdmf(content, path.parent))
    except InputError as error:
        raise InputError(f"{path} {error.reason}", "file") from None
    except (ValueError, IndexError, OverflowError) as error:
        raise InputError(f"{path} is damaged or truncated: {error}", "file") from None


def _prepare(data: MeshData) -> tuple[str, int, Indices, Floats, Groups]:
    blocks = [block for block in data.blocks if len(block.nodes)]
    dimension = max((DIMENSIONS[block.shape] for block in blocks), default=0)
    if dimension == 0:
        raise InputError("has no cells")
    top = [block for block in blocks if DIMENSIONS[block.shape] == dimension]
    if len({(block.shape, block.degree) for block in top}) > 1:
        raise InputError(
            f"mixes kinds of cell ({', '.join(sorted({b.shape for b in top}))}): use one"
        )
    shape, degree = top[0].shape, top[0].degree
    # A cell is listed once for each of its groups.
    cells = _distinct(np.concatenate([block.nodes for block in top]))
    if cells.min() < 0 or cells.max() >= len(data.points):
        raise InputError("has a cell with a node that is not in the file")
    used, renumbered = np.unique(cells, return_inverse=True)
    cells, points = renumbered.reshape(cells.shape), data.points[used]
    if not np.isfinite(points).all():
        raise InputError("has coordinates that are not finite")
    extent = np.ptp(points, axis=0)
    if np.any(extent[dimension:] > 1e-10 * extent.max()):
        raise InputError(
            f"has {dimension}D cells that leave the {['x axis', 'plane z = 0'][dimension - 1]}. If "
            "it should have cells of a higher dimension, put them in a physical group too"
        )
    points = points[:, :dimension]
    topology = basix.topology(getattr(basix.CellType, shape))
    _check_volumes(points[cells[:, [0, 1, 2, 3 if shape == "tetrahedron" else 4][: dimension + 1]]])

    corners = len(topology[dimension - 1][0])
    members: dict[int, list[Indices]] = {}
    for block in blocks:
        if DIMENSIONS[block.shape] == dimension - 1:
            vertices = block.nodes[:, :corners]
            vertices = np.searchsorted(used, vertices[np.isin(vertices, used).all(axis=1)])
            for number in block.groups:
                members.setdefault(number, []).append(vertices)
    groups = {
        (n, data.names.get((dimension - 1, n)) or str(n)): _distinct(np.concatenate(members[n]))
        for n in sorted(members)
    }
    if len({name for _, name in groups}) < len(groups):
        raise InputError("has two groups of facets with the same name")
    return shape, degree, cells, points, groups


def _distinct(rows: Indices) -> Indices:
    first = np.unique(np.sort(rows, axis=1), axis=0, return_index=True)[1]
    return np.ascontiguousarray(rows[np.sort(first)], dtype=np.int64)


def _check_volumes(corners: Floats) -> None:
    """`corners` holds each cell's first vertex and those next to it."""
    edges = corners[:, 1:] - corners[:, :1]
    flat = abs(np.linalg.det(edges)) <= 1e-14 * np.linalg.norm(edges, axis=2).prod(axis=1)
    if flat.any():
        raise InputError(f"has a cell with no volume, at {corners[flat.argmax(), 0].tolist()}")
