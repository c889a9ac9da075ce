"""Which dofs are one and the same, because they face each other across a periodic box."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from ..arrays import Floats, Indices
from ..errors import InputError
from ..model.data import Data
from ..model.sides import Box
from ..parallel import anywhere
from .nodes import facet_dofs, facet_midpoints

# Two points face each other if they miss by this share of the way to the next point,
NEARLY_OPPOSITE = 1e-4
# or by this share of the largest coordinate, which covers the digits that a mesh file drops.
COORDINATE_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Seam:
    """Two periodic sides, the lower one first.

    Attributes:
        accounts: Their places among the boundaries.
        dofs: The owned dofs on each.
        pairs: The global numbers of all dofs that face each other, with shape (2, pairs).
    """

    accounts: list[int]
    dofs: list[Indices]
    pairs: Indices


def find_seams(space: fem.FunctionSpace, data: Data) -> list[Seam]:
    if not data.periodic_axes:
        return []
    mesh, first = space.mesh, space.dofmap.index_map.local_range[0]
    box, x = Box.around(mesh), space.tabulate_dof_coordinates()[:, : mesh.geometry.dim]

    def gathered(mine: Any) -> Any:
        return np.concatenate(mesh.comm.allgather(mine))

    seams = []
    for axis in data.periodic_axes:
        sides = [box.facets_at(axis, corner[axis]) for corner in (box.lower, box.upper)]
        accounts = [_account(data, facets) for facets in sides]
        low, key = data.parts[accounts[0]].name, f"boundary.{data.parts[accounts[1]].name}"
        if space.ufl_element().discontinuous:
            raise InputError('"periodic" needs continuous elements, not DG', key)
        dofs = [facet_dofs(space, facets) for facets in sides]
        facing = _facing([gathered(x[own]) for own in dofs], axis)
        # The nodes may match where the diagonals between them do not.
        middles = [gathered(facet_midpoints(mesh, facets)) for facets in sides]
        if facing is None or _facing(middles, axis) is None:
            reason = f"is \"periodic\", but its cells do not match those of '{low}'"
            cure = "Use a box, or make the mesh periodic, as Gmsh's Periodic command does."
            raise InputError(f"{reason}. {cure}", key)
        lower, upper = (gathered(own.astype(np.int64) + first) for own in dofs)
        seams.append(Seam(accounts, dofs, np.array([lower[facing], upper])))
    return seams


def _account(data: Data, side: Indices) -> int:
    """The boundary that these facets belong to."""
    comm = data.mesh.comm
    found = [i for i, p in enumerate(data.parts) if anywhere(comm, np.isin(side, p.facets).any())]
    if len(found) > 1:
        first, second = (data.parts[i].name for i in found[:2])
        reason = f"shares a periodic side with '{first}': give the whole side one name"
        raise InputError(reason, f"boundary.{second}")
    return found[0]


def _facing(points: list[Floats], axis: int) -> Indices | None:
    """For each upper point, the lower one across from it. None unless they pair off."""
    lower, upper = points
    if len(lower) != len(upper):
        return None
    if len(lower) == 1 and lower.shape[1] == 1:
        return np.zeros(1, dtype=np.int64)
    from scipy.spatial import KDTree

    lower, upper = np.delete(lower, axis, axis=1), np.delete(upper, axis, axis=1)
    distances, nearest = KDTree(lower).query(upper, k=2)
    slack = NEARLY_OPPOSITE * distances[:, 1] + COORDINATE_ROUNDING * abs(lower).max()
    pair_off = (distances[:, 0] <= slack).all() and len(np.unique(nearest[:, 0])) == len(lower)
    return nearest[:, 0] if pair_off else None
