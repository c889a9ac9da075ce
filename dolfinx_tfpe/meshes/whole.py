"""A whole mesh as arrays on one rank, and the ways between that and a distributed mesh."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import basix
import dolfinx
import numpy as np

from .. import compat
from ..arrays import Floats, Indices
from ..parallel import Comm
from .geometry import distribute, owned_cells
from .groups import CellGroup, FacetGroup, Group, NamedMesh


@dataclass(frozen=True)
class WholeMesh:
    """A mesh and its groups as plain arrays, which are not partitioned.

    Attributes:
        shape, degree: Of the cells, such as "triangle" and 1.
        cells: Each cell's nodes, in DOLFINx's order, so with its vertices first.
        points: A row for each node, and a column for each dimension of space.
        facet_groups: The vertices of each group's facets.
        cell_groups: The rows of `cells` in each group.
        warnings: What every run on this mesh should say.
    """

    shape: str
    degree: int
    cells: Indices
    points: Floats
    facet_groups: dict[Group, Indices] = field(default_factory=dict)
    cell_groups: dict[Group, Indices] = field(default_factory=dict)
    warnings: Sequence[str] = ()


def facet_corners(shape: str) -> Indices:
    """For each facet of a cell, its vertices among the cell's."""
    return np.array(basix.topology(getattr(basix.CellType, shape))[-2])


def scatter(comm: Comm, whole: WholeMesh | None) -> NamedMesh:
    """Partition rank 0's mesh. The other ranks may pass None."""
    outline = comm.bcast(_outline(whole) if whole and comm.rank == 0 else None)
    whole = whole if whole and comm.rank == 0 else outline
    mesh = distribute(comm, whole.shape, whole.degree, whole.cells, whole.points)
    dimension = mesh.topology.dim - 1
    mesh.topology.create_connectivity(dimension, dimension + 1)
    facet_groups = [
        FacetGroup(group.name, group.number, _local_facets(mesh, vertices), aliases=group.aliases)
        for group, vertices in whole.facet_groups.items()
    ]
    rows, cell_groups = np.asarray(mesh.topology.original_cell_index), []
    for group, members in whole.cell_groups.items():
        cells = np.flatnonzero(np.isin(rows, comm.bcast(members))).astype(np.int32)
        cell_groups.append(CellGroup(group.name, group.number, cells, aliases=group.aliases))
    return NamedMesh(mesh, facet_groups, cell_groups, whole.warnings)


def _outline(whole: WholeMesh) -> WholeMesh:
    return replace(
        whole,
        cells=whole.cells[:0],
        points=whole.points[:0],
        facet_groups={group: rows[:0] for group, rows in whole.facet_groups.items()},
        cell_groups={group: rows[:0] for group, rows in whole.cell_groups.items()},
    )


def _local_facets(mesh: dolfinx.mesh.Mesh, vertices: Indices) -> Indices:
    dimension = mesh.topology.dim - 1
    local, marks = dolfinx.io.utils.distribute_entity_data(
        mesh, dimension, np.ascontiguousarray(vertices, np.int64), np.ones(len(vertices), np.int32)
    )
    local = dolfinx.graph.adjacencylist(np.asarray(local, dtype=np.int32))
    return np.array(dolfinx.mesh.meshtags_from_entities(mesh, dimension, local, marks).indices)


def gather(mesh: dolfinx.mesh.Mesh) -> WholeMesh | None:
    """On rank 0, with cells and nodes in their order of input. The other ranks get None."""
    comm, topology, shape = mesh.comm, mesh.topology, mesh.topology.cell_name()
    count = len(owned_cells(mesh))
    rows = np.asarray(topology.original_cell_index, dtype=np.int64)[:count]
    numbers = np.asarray(mesh.geometry.input_global_indices, dtype=np.int64)
    nodes = numbers[compat.geometry_dofmap(mesh)[:count]]

    def joined(mine: np.ndarray) -> np.ndarray:
        return np.concatenate(comm.gather(mine) or [mine[:0]])

    def vertices(group: FacetGroup) -> Indices:
        topology.create_connectivity(topology.dim, topology.dim - 1)
        corners = facet_corners(shape)
        facets = topology.connectivity(topology.dim, topology.dim - 1).array
        cell, side = np.nonzero(np.isin(facets.reshape(-1, len(corners))[:count], group.facets))
        found = joined(nodes[cell[:, None], corners[side]])
        return found[np.unique(np.sort(found), axis=0, return_index=True)[1]]

    facet_groups = {_bare(group): vertices(group) for group in getattr(mesh, "groups", ())}
    cell_groups = {
        _bare(group): joined(rows[group.cells[group.cells < count]])
        for group in getattr(mesh, "cell_groups", ())
    }
    all_rows, cells = joined(rows), joined(nodes)
    used, first = np.unique(joined(numbers), return_index=True)
    points = joined(mesh.geometry.x[:, : mesh.geometry.dim])[first]
    if comm.rank > 0:
        return None
    order = np.argsort(all_rows)
    return WholeMesh(
        shape,
        mesh.ufl_domain().ufl_coordinate_element().degree,
        np.searchsorted(used, cells[order]),
        points,
        {group: np.searchsorted(used, found) for group, found in facet_groups.items()},
        {g: np.searchsorted(all_rows[order], np.sort(found)) for g, found in cell_groups.items()},
        getattr(mesh, "warnings", ()),
    )


def _bare(group: Group) -> Group:
    return Group(group.name, group.number, aliases=group.aliases)
