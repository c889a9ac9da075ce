"""Meshes that carry names for their parts."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import dolfinx

from ..arrays import Indices
from ..errors import InputError, suggestion


@dataclass(frozen=True, eq=False)
class Group:
    """A named part of a mesh. A problem may also call it by its `number`, or by an alias."""

    name: str
    number: int | None
    aliases: tuple[str, ...] = field(default=(), kw_only=True)

    def __str__(self) -> str:
        others = [str(n) for n in (self.number, *self.aliases) if str(n) not in (self.name, "None")]
        return f"{self.name} ({', '.join(others)})" if others else self.name


@dataclass(frozen=True, eq=False)
class FacetGroup(Group):
    """A boundary, or another set of `facets`, as local indices."""

    facets: Indices


@dataclass(frozen=True, eq=False)
class CellGroup(Group):
    """A region: its `cells` as local indices, in order, with the ghosts. Groups may overlap."""

    cells: Indices


class NamedMesh(dolfinx.mesh.Mesh):
    """A DOLFINx mesh with the groups that its file defines, and the warnings about that file."""

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        groups: Sequence[FacetGroup],
        cell_groups: Sequence[CellGroup] = (),
        warnings: Sequence[str] = (),
    ) -> None:
        super().__init__(mesh._cpp_object, mesh.ufl_domain())
        self.groups, self.cell_groups = list(groups), list(cell_groups)
        self.warnings = list(warnings)
        self.files: list[Path] = []


_Named = TypeVar("_Named", bound=Group)


def by_label(
    label: object,
    groups: Sequence[_Named],
    key: str,
    *also_known: str,
    kind: str = "boundary",
    mesh: dolfinx.mesh.Mesh | None = None,
) -> _Named:
    """Find a group by name, then by name or alias in any letter case, then by number.

    `mesh` lets a refusal say what became of a group that its file names.
    """
    word = str(label).strip()
    found = (
        [group for group in groups if group.name == word]
        or [group for group in groups if group.name.casefold() == word.casefold()]
        or [group for group in groups if word.casefold() in map(str.casefold, group.aliases)]
        or [group for group in groups if group.number is not None and str(group.number) == word]
    )
    if len(found) > 1:
        raise InputError(f"fits several groups: name one of {', '.join(map(str, found))}", key)
    if not found:
        known = suggestion(word, [*map(str, groups), *also_known])
        raise InputError(f"the mesh has no such {kind}. {known}{_whereabouts(word, mesh)}", key)
    return found[0]


def _whereabouts(word: str, mesh: dolfinx.mesh.Mesh | None) -> str:
    if not isinstance(mesh, NamedMesh):
        return ""
    notes = [warning for warning in mesh.warnings if f"'{word.casefold()}'" in warning.casefold()]
    if word.casefold() in (group.name.casefold() for group in mesh.cell_groups):
        notes.append(f"'{word}' is a group of {mesh.topology.dim}D cells")
        if mesh.topology.dim < mesh.geometry.dim:
            notes.append("If the mesh should be solid, put its volumes in a physical group too")
    return "".join(f". {note}" for note in notes)
