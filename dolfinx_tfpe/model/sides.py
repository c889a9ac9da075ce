"""The sides of the box around a mesh: their facets, and which of them are periodic."""

from collections.abc import Sequence
from dataclasses import dataclass

import dolfinx
import numpy as np

from ..arrays import Indices
from ..errors import InputError
from ..meshes.geometry import bounds
from ..meshes.groups import FacetGroup
from ..parallel import anywhere

SIDES = [("left", "right"), ("bottom", "top"), ("back", "front")]
# A node of a side may be off it by this share of its coordinate, from rounding.
_ROUNDING = 1e-14
# A mesh generator may leave it off by this share of the box's width.
_SHARE_OF_WIDTH = 1e-12


@dataclass(frozen=True)
class Box:
    """The box around a mesh. A point within `slack` of a plane, by axis, counts as in it."""

    mesh: dolfinx.mesh.Mesh
    lower: np.ndarray
    upper: np.ndarray
    slack: np.ndarray

    @classmethod
    def around(cls, mesh: dolfinx.mesh.Mesh) -> "Box":
        lower, upper = bounds(mesh)
        slack = _ROUNDING * np.maximum(abs(lower), abs(upper)) + _SHARE_OF_WIDTH * (upper - lower)
        return cls(mesh, lower, upper, slack)

    def facets_at(self, axis: int, position: float) -> Indices:
        """The boundary facets in a plane, of those that this rank owns."""
        exterior = dolfinx.mesh.exterior_facet_indices(self.mesh.topology)
        found = dolfinx.mesh.locate_entities_boundary(
            self.mesh,
            self.mesh.topology.dim - 1,
            lambda x: abs(x[axis] - position) <= self.slack[axis],
        )
        return np.intersect1d(found, exterior).astype(np.int32)

    def sides(self) -> list[FacetGroup]:
        """Those that have facets. A flat surface has no sides in its own plane."""
        sides = [
            FacetGroup(name, None, self.facets_at(axis, at))
            for axis in np.flatnonzero(self.upper - self.lower > 2 * self.slack).tolist()
            for name, at in zip(SIDES[axis], (self.lower[axis], self.upper[axis]))
        ]
        return [side for side in sides if anywhere(self.mesh.comm, len(side.facets) > 0)]


def periodic_axes(
    mesh: dolfinx.mesh.Mesh, periodic: Sequence[FacetGroup], has_radius: bool
) -> tuple[int, ...]:
    """The directions that repeat. The periodic boundaries must be whole pairs of sides."""
    if not periodic:
        return ()
    comm, marked = mesh.comm, np.concatenate([part.facets for part in periodic])
    whole = {
        side.name: side.facets
        for side in Box.around(mesh).sides()
        if not anywhere(comm, not np.isin(side.facets, marked).all())
    }
    for part in periodic:
        key = f"boundary.{part.name}"
        if anywhere(comm, not np.isin(part.facets, np.concatenate([[], *whole.values()])).all()):
            raise InputError('"periodic" is only for whole sides of a box', key)
        for pair in SIDES:
            for name, opposite in pair, pair[::-1]:
                if not (name in whole and anywhere(comm, np.isin(whole[name], part.facets).any())):
                    continue
                if has_radius and pair == SIDES[0]:
                    raise InputError('cannot be "periodic": mesh.coordinates makes x a radius', key)
                if opposite not in whole:
                    reason = f'is "periodic", so the opposite side ({opposite}) must be too'
                    raise InputError(reason, key)
    return tuple(axis for axis, (name, _) in enumerate(SIDES) if name in whole)
