"""Meshes that carry names for their parts."""

from dataclasses import dataclass

import dolfinx

from ..arrays import Indices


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
