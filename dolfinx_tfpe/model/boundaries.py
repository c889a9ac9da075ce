"""Boundary conditions, and the parts of the boundary that they apply to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import dolfinx
import numpy as np

from ..arrays import Indices
from ..errors import InputError, one_of, suggestion
from ..meshes.geometry import bounds
from ..meshes.groups import FacetGroup
from ..parallel import anywhere, total, user_code

_SIDES = [("left", "right"), ("bottom", "top"), ("back", "front")]


@dataclass(frozen=True)
class Value:
    """u = value(x, t). "absorbing" is Value(0)."""

    value: Any


@dataclass(frozen=True)
class Inflow:
    """J·n = −rate(x, t). "reflecting" is Inflow(0)."""

    rate: Any


@dataclass(frozen=True)
class Robin:
    """J·n = rate(x, t) ∂_t^{1−α} u: a wall that absorbs in part."""

    rate: Any


Condition = Value | Inflow | Robin
_BY_WORD: dict[str, Condition] = {"absorbing": Value(0), "reflecting": Inflow(0)}


@dataclass(frozen=True, eq=False)
class BoundaryPart(FacetGroup):
    """No facet is in two parts. `facets` are those that this rank owns."""

    condition: Condition


_Named = TypeVar("_Named", bound=FacetGroup)


def divide_boundary(
    mesh: dolfinx.mesh.Mesh, conditions: Mapping[str | int, Any], facets: Any
) -> list[BoundaryPart]:
    """Give every boundary facet one name and one condition.

    Where groups overlap, one with a condition of its own comes first, then the smaller one.
    """
    comm, dimension = mesh.comm, mesh.topology.dim
    mesh.topology.create_connectivity(dimension - 1, dimension)
    exterior = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    owned = mesh.topology.index_map(dimension - 1).size_local
    groups = _groups(mesh, facets)
    rest = np.setdiff1d(exterior, np.concatenate([exterior[:0], *(g.facets for g in groups)]))
    if anywhere(comm, len(rest) > 0):
        name = "other"
        while any(group.name.lower() == name for group in groups):
            name += "_"
        groups.append(FacetGroup(name, None, rest))

    default, chosen = _match(conditions, groups)
    sizes = {group: float(total(comm, np.sum(group.facets < owned))) for group in groups}
    taken: dict[FacetGroup, Indices] = {}
    for group in sorted(groups, key=lambda group: (group not in chosen, sizes[group])):
        mine = np.intersect1d(group.facets, exterior)
        if group in chosen and not 0 < total(comm, len(mine)) == sizes[group]:
            reason = "is empty, or lies inside the mesh and not on its boundary"
            raise InputError(reason, f"boundary.{group.name}")
        for earlier, its in taken.items():
            differ = group in chosen and chosen[group] != chosen[earlier]
            if differ and anywhere(comm, np.isin(mine, its).any()):
                reason = f"overlaps '{earlier.name}', which has another condition"
                raise InputError(reason, f"boundary.{group.name}")
            mine = np.setdiff1d(mine, its)
        taken[group] = mine.astype(np.int32)
    return [
        BoundaryPart(group.name, group.number, taken[group], chosen.get(group, default))
        for group in groups
        if anywhere(comm, len(taken[group]) > 0)
    ]


def _match(
    conditions: Mapping[str | int, Any], groups: list[FacetGroup]
) -> tuple[Condition, dict[FacetGroup, Condition]]:
    """The default condition, and those given for a group by its name or number."""
    default, chosen = _BY_WORD["absorbing"], {}
    for label, condition in conditions.items():
        word, key = str(label).strip(), f"boundary.{label}"
        if not isinstance(condition, Condition):
            condition = _BY_WORD[one_of(condition, key, _BY_WORD)]
        if word.lower() == "default":
            default = condition
            continue
        group = by_label(label, groups, key, "default")
        if group in chosen:
            raise InputError(f"'{group.name}' has a condition already", key)
        chosen[group] = condition
    return default, chosen


def by_label(label: object, groups: Sequence[_Named], key: str, *also_known: str) -> _Named:
    """By name, then by name in any letter case, then by number."""
    word = str(label).strip()
    found = (
        [group for group in groups if group.name == word]
        or [group for group in groups if group.name.casefold() == word.casefold()]
        or [group for group in groups if group.number is not None and str(group.number) == word]
    )
    if len(found) != 1:
        known = [
            g.name if str(g.number) in (g.name, "None") else f"{g.name} ({g.number})"
            for g in groups
        ]
        reason = "fits several groups" if found else "the mesh has no such boundary"
        raise InputError(f"{reason}. {suggestion(word, [*known, *also_known])}", key)
    return found[0]


def _groups(mesh: dolfinx.mesh.Mesh, facets: Any) -> list[FacetGroup]:
    dimension = mesh.topology.dim - 1
    if isinstance(facets, Mapping):
        return [FacetGroup(str(name), None, _locate(mesh, at)) for name, at in facets.items()]
    if facets is not None:
        if getattr(facets, "dim", None) != dimension:
            raise InputError("must be MeshTags of facets, or a dictionary of names", "facets")
        numbers = np.unique(np.concatenate(mesh.comm.allgather(np.unique(facets.values))))
        return [FacetGroup(str(n), int(n), facets.find(n)) for n in numbers]
    return list(getattr(mesh, "groups", None) or _sides(mesh))


def _locate(mesh: dolfinx.mesh.Mesh, where: Any) -> Indices:
    if not callable(where):
        return np.unique(np.asarray(where, dtype=np.int32))
    with user_code(mesh.comm, "facets"):
        return dolfinx.mesh.locate_entities_boundary(mesh, mesh.topology.dim - 1, where)


def _sides(mesh: dolfinx.mesh.Mesh) -> list[FacetGroup]:
    """The facets that lie in a face of the bounding box."""
    lower, upper = bounds(mesh)
    groups = []
    for axis, names in enumerate(_SIDES[: len(lower)]):
        slack = 1e-14 * max(abs(lower[axis]), abs(upper[axis])) + 1e-12 * (upper - lower)[axis]
        for name, at in zip(names, (lower[axis], upper[axis])):
            found = _locate(mesh, lambda x, i=axis, at=at, slack=slack: abs(x[i] - at) <= slack)
            if anywhere(mesh.comm, len(found) > 0):
                groups.append(FacetGroup(name, None, found))
    return groups
