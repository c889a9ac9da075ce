"""The parts of the boundary, each with its name and its condition."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np

from ..arrays import Indices
from ..errors import InputError
from ..meshes.groups import FacetGroup, by_label
from ..parallel import anywhere, total, user_code
from .conditions import (
    ABSORBING,
    REFLECTING,
    Condition,
    Inflow,
    Mobile,
    Outlet,
    Periodic,
    Robin,
    Value,
    as_condition,
)
from .sides import Box

__all__ = ["Condition", "Inflow", "Mobile", "Outlet", "Periodic", "Robin", "Value"]


@dataclass(frozen=True, eq=False)
class BoundaryPart(FacetGroup):
    """No facet is in two parts. `facets` are those that this rank owns."""

    condition: Condition


def facet_groups(mesh: dolfinx.mesh.Mesh, facets: Any) -> list[FacetGroup]:
    """The user's, or else the mesh's own, or else the sides of its box. Then all the rest."""
    dimension = mesh.topology.dim - 1
    mesh.topology.create_connectivity(dimension, dimension + 1)
    exterior = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    if isinstance(facets, Mapping):
        groups = [FacetGroup(str(name), None, _locate(mesh, at)) for name, at in facets.items()]
    elif facets is not None:
        if getattr(facets, "dim", None) != dimension:
            raise InputError("must be MeshTags of facets, or a dictionary of names", "facets")
        numbers = np.unique(np.concatenate(mesh.comm.allgather(np.unique(facets.values))))
        groups = [FacetGroup(str(n), int(n), facets.find(n)) for n in numbers]
    else:
        groups = list(getattr(mesh, "groups", ()))
        if not anywhere(mesh.comm, any(np.isin(g.facets, exterior).any() for g in groups)):
            named = {group.name.lower() for group in groups}
            groups += [side for side in Box.around(mesh).sides() if side.name not in named]
    rest = np.setdiff1d(exterior, np.concatenate([exterior[:0], *(g.facets for g in groups)]))
    if anywhere(mesh.comm, len(rest) > 0):
        groups.append(FacetGroup(_unused("other", groups), None, rest))
    return groups


def divide_boundary(
    mesh: dolfinx.mesh.Mesh,
    conditions: Mapping[str | int, Any],
    groups: list[FacetGroup],
    has_axis: bool = False,
) -> list[BoundaryPart]:
    """Give every boundary facet one name and one condition.

    Where groups overlap, one with a condition of its own comes first, then the smaller one.
    """
    comm = mesh.comm
    exterior = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    owned = mesh.topology.index_map(mesh.topology.dim - 1).size_local
    default, chosen = _match(mesh, conditions, groups)
    for group in chosen:
        check_on_boundary(mesh, group, f"boundary.{group.name}")
    taken: dict[FacetGroup, Indices] = {}
    if axis := _axis(mesh, groups, chosen) if has_axis else None:
        groups = groups if axis in groups else [*groups, axis]
        chosen[axis], taken[axis] = REFLECTING, np.intersect1d(axis.facets, exterior)
        exterior = np.setdiff1d(exterior, axis.facets)
    sizes = {group: float(total(comm, np.sum(group.facets < owned))) for group in groups}
    for group in sorted(groups, key=lambda group: (group not in chosen, sizes[group])):
        mine = np.intersect1d(group.facets, exterior)
        for earlier, its in taken.items():
            differ = group in chosen and chosen[group] != chosen[earlier]
            if differ and anywhere(comm, np.isin(mine, its).any()):
                reason = f"overlaps '{earlier.name}', which has another condition"
                raise InputError(reason, f"boundary.{group.name}")
            mine = np.setdiff1d(mine, its)
        taken.setdefault(group, mine)
    return [
        BoundaryPart(
            g.name, g.number, taken[g].astype(np.int32), chosen.get(g, default), aliases=g.aliases
        )
        for g in groups
        if anywhere(comm, len(taken[g]) > 0)
    ]


def check_on_boundary(mesh: dolfinx.mesh.Mesh, group: FacetGroup, key: str) -> None:
    owned = group.facets[group.facets < mesh.topology.index_map(mesh.topology.dim - 1).size_local]
    is_outer = np.isin(owned, dolfinx.mesh.exterior_facet_indices(mesh.topology))
    count, inner = map(int, total(mesh.comm, [len(owned), np.sum(~is_outer)]))
    if count == 0:
        raise InputError(f"'{group.name}' has no facets in the mesh", key)
    if inner:
        share = "all" if inner == count else f"{inner} of"
        raise InputError(
            f"{share} the {count} facet(s) of '{group.name}' lie inside the mesh, between two "
            "cells. Keep only facets of the boundary in the group, or cut the mesh open there.",
            key,
        )


def _axis(
    mesh: dolfinx.mesh.Mesh, groups: list[FacetGroup], chosen: dict[FacetGroup, Condition]
) -> FacetGroup | None:
    """The facets at radius 0, which have no area. Under the name of a group that is just these."""
    comm, facets = mesh.comm, Box.around(mesh).facets_at(0, 0.0)
    if not anywhere(comm, len(facets) > 0):
        return None
    exterior = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    axis = FacetGroup(_unused("axis", groups), None, facets)
    for group in reversed(groups):
        own = np.intersect1d(group.facets, exterior)
        if anywhere(comm, not np.isin(own, facets).all()):
            continue
        if chosen.get(group, REFLECTING) != REFLECTING:
            raise InputError(
                "lies at radius 0, which has no area and takes no condition. Leave it out, or "
                "start the mesh at a radius above 0.",
                f"boundary.{group.name}",
            )
        if not anywhere(comm, len(own) < len(facets)):
            axis = group
    return axis


def _match(
    mesh: dolfinx.mesh.Mesh, conditions: Mapping[str | int, Any], groups: list[FacetGroup]
) -> tuple[Condition, dict[FacetGroup, Condition]]:
    """The default condition, and those given for a group by its name or number."""
    default: Condition = ABSORBING
    chosen = {}
    for label, given in conditions.items():
        key = f"boundary.{label}"
        condition = as_condition(given, key)
        if str(label).strip().lower() == "default":
            default = condition
            continue
        group = by_label(label, groups, key, "default", mesh=mesh)
        if group in chosen:
            raise InputError(f"'{group.name}' has a condition already", key)
        chosen[group] = condition
    return default, chosen


def _unused(name: str, groups: list[FacetGroup]) -> str:
    while any(group.name.lower() == name for group in groups):
        name += "_"
    return name


def _locate(mesh: dolfinx.mesh.Mesh, where: Any) -> Indices:
    if not callable(where):
        return np.unique(np.asarray(where, dtype=np.int32))
    with user_code(mesh.comm, "facets"):
        return dolfinx.mesh.locate_entities_boundary(mesh, mesh.topology.dim - 1, where)
