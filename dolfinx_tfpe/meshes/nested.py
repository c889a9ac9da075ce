"""A mesh that remembers which cell of the user's mesh each of its cells came from."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import dolfinx
import numpy as np

from ..arrays import Floats, Indices
from ..parallel import Comm
from .bisection import Focus, bisect, cut, split_edges, with_children
from .geometry import owned_cells
from .groups import CellGroup, FacetGroup, NamedMesh
from .halving import halve
from .whole import WholeMesh, gather, scatter


@dataclass(frozen=True, eq=False)
class Nested:
    """A mesh in a hierarchy of refinements. Every rank holds all of it.

    Arrays over cells are in the order of `whole`.

    Attributes:
        origins, parents: Each cell's ancestor in the first mesh, and in the one before.
        periodic: The axes along which opposite faces must keep matching.
        given: The user's mesh, if this is the first.
    """

    comm: Comm
    whole: WholeMesh
    origins: Indices
    parents: Indices
    periodic: Sequence[int] = ()
    given: dolfinx.mesh.Mesh | None = None

    @classmethod
    def first(
        cls,
        mesh: dolfinx.mesh.Mesh,
        facet_groups: Sequence[FacetGroup],
        cell_groups: Sequence[CellGroup],
        periodic: Sequence[int],
    ) -> "Nested":
        named = NamedMesh(mesh, facet_groups, cell_groups, getattr(mesh, "warnings", ()))
        whole = mesh.comm.bcast(gather(named))
        own = np.arange(len(whole.cells))
        return cls(mesh.comm, whole, own, own, periodic, mesh)

    @cached_property
    def mesh(self) -> dolfinx.mesh.Mesh:
        return scatter(self.comm, self.whole) if self.given is None else self.given

    @property
    def named(self) -> dolfinx.mesh.Mesh:
        """With the problem's groups, which the user's own mesh may lack."""
        return self.mesh if self.given is None else scatter(self.comm, self.whole)

    def __len__(self) -> int:
        return len(self.whole.cells)

    def bisected(self, depths: Indices, foci: Sequence[Focus] = ()) -> "Nested":
        return self._child(*bisect(self.whole, depths, foci, self.periodic))

    def halved(self) -> "Nested":
        whole, count = self.whole, 2**self.mesh.topology.dim
        cells, points, facets = halve(
            whole.shape, whole.cells, whole.points, list(whole.facet_groups.values())
        )
        groups = dict(zip(whole.facet_groups, facets))
        return self._child(
            *with_children(whole, cells, points, groups, np.arange(len(cells)) // count)
        )

    def cut(self, planes: Sequence[Floats]) -> "Nested":
        """With faces in these planes, which are given for each axis."""
        whole, parents = self.whole, np.arange(len(self))
        for axis, positions in enumerate(planes):
            for position in positions:
                whole, within = cut(whole, axis, position)
                parents = parents[within]
        return self._child(whole, parents) if len(parents) > len(self) else self

    def split(
        self, find: Iterable[Callable[[WholeMesh], tuple[Indices, Indices, Floats]]]
    ) -> "Nested":
        """With the edges split that each of these finds in turn, as `split_edges` takes them."""
        whole, parents = self.whole, np.arange(len(self))
        for edges in find:
            whole, within = split_edges(whole, *edges(whole))
            parents = parents[within]
        return self._child(whole, parents) if len(parents) > len(self) else self

    def _child(self, whole: WholeMesh, parents: Indices) -> "Nested":
        return Nested(self.comm, whole, self.origins[parents], parents, self.periodic)

    def collect(self, by_owned_cell: np.ndarray) -> np.ndarray:
        """Each rank's entries, as one array over all cells."""
        rows = np.asarray(self.mesh.topology.original_cell_index)[owned_cells(self.mesh)]
        order = np.argsort(np.concatenate(self.comm.allgather(rows)))
        return np.concatenate(self.comm.allgather(by_owned_cell))[order]
