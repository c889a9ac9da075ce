"""Groups of cells, and data that differ from one to the next."""

from collections.abc import Mapping, Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from ..arrays import Indices
from ..errors import InputError, one_of
from ..expressions.symbols import Expr, Labels
from ..meshes.geometry import owned_cells
from ..meshes.groups import CellGroup, by_label
from ..parallel import anywhere, user_code

REGIONAL = ("diffusivity", "friction", "force", "reaction", "source", "initial")
OF_MEDIA = ("alpha", "memory", "decay", "age")


def cell_groups(mesh: dolfinx.mesh.Mesh, cells: Any) -> list[CellGroup]:
    """The user's, or else the mesh's own."""
    if cells is None:
        return list(getattr(mesh, "cell_groups", ()))
    if isinstance(cells, Mapping):
        return [CellGroup(str(name), None, _locate(mesh, at)) for name, at in cells.items()]
    if getattr(cells, "dim", None) != mesh.topology.dim:
        raise InputError("must be MeshTags of cells, or a dictionary of names", "cell_groups")
    numbers = np.unique(np.concatenate(mesh.comm.allgather(np.unique(cells.values))))
    return [CellGroup(str(n), int(n), cells.find(n)) for n in numbers]


def _locate(mesh: dolfinx.mesh.Mesh, where: Any) -> Indices:
    if not callable(where):
        return np.unique(np.asarray(where, dtype=np.int32))
    dimension = mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(dimension).size_local, dtype=np.int32)
    mesh.topology.create_connectivity(dimension, dimension)
    with user_code(mesh.comm, "cell_groups"):
        return cells[where(dolfinx.mesh.compute_midpoints(mesh, dimension, cells).T)]


class Regions:
    """
    Attributes:
        groups: All that the mesh has, with data or without.
        data: For each of `REGIONAL`, the groups that give it and what they give.
        media: The same for each of `OF_MEDIA`, which are no part of any form.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, cells: Any, given: Mapping[Any, Any]) -> None:
        self._mesh, self.groups = mesh, cell_groups(mesh, cells)
        self.data: dict[str, dict[CellGroup, Any]] = {}
        self.media: dict[str, dict[CellGroup, Any]] = {}
        if not isinstance(given, Mapping):
            raise InputError("must map the names of regions to their data", "regions")
        seen = set()
        for label, data in given.items():
            key = f"regions.{label}"
            group = self.find(label, key)
            if group in seen:
                raise InputError(f"'{group.name}' has its data already", key)
            seen.add(group)
            if not isinstance(data, Mapping):
                raise InputError(f"must be a table of any of {', '.join(REGIONAL + OF_MEDIA)}", key)
            for name, datum in data.items():
                name = one_of(name, key, REGIONAL + OF_MEDIA)
                (self.media if name in OF_MEDIA else self.data).setdefault(name, {})[group] = datum

    def find(self, label: object, key: str) -> CellGroup:
        if not self.groups:
            raise InputError(
                "the mesh has no groups of cells. Name them in a mesh file, or write the datum "
                'as one formula, such as "where(x < 0, 1, 0.1)".',
                key,
            )
        group = by_label(label, self.groups, key, kind="region")
        if not anywhere(self._mesh.comm, len(group.cells) > 0):
            raise InputError(f"'{group.name}' has no cells in the mesh", key)
        return group

    def labels(self, name: str) -> Labels:
        """In each cell, the place of its region among those that give this datum, from 1."""
        labels = Labels(fem.functionspace(self._mesh, ("DG", 0)))
        values, groups = labels.x.array, list((self.data | self.media).get(name, ()))
        for place, group in enumerate(groups, start=1):
            dofs = labels.function_space.dofmap.list[group.cells, 0]
            if earlier := int(max(self._mesh.comm.allgather(values[dofs].max(initial=0)))):
                reason = f"overlaps '{groups[earlier - 1].name}', which gives {name} too"
                raise InputError(reason, f"regions.{group.name}")
            values[dofs] = place
        labels.x.scatter_forward()
        return labels

    def places(self, name: str) -> Indices:
        """The `labels` of the owned cells."""
        labels = self.labels(name)
        dofs = labels.function_space.dofmap.list[owned_cells(self._mesh), 0]
        return labels.x.array[dofs].astype(np.int64)


def piecewise(labels: Labels, pieces: Sequence[Expr], first: int = 0) -> Expr:
    """pieces[label]. Unlike a sum of indicators, it lets a piece be undefined elsewhere."""
    if len(pieces) == 1:
        return pieces[0]
    half = len(pieces) // 2
    below, above = pieces[:half], pieces[half:]
    return ufl.conditional(
        ufl.lt(labels, first + half),
        piecewise(labels, below, first),
        piecewise(labels, above, first + half),
    )
