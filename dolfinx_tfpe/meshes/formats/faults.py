"""What is wrong with a mesh's cells, or with the way that they fit together."""

import basix
import dolfinx
import numpy as np

from ... import compat
from ...arrays import Floats, Indices
from ...errors import InputError
from ..geometry import owned_cells
from ..rows import row_keys
from ..whole import WholeMesh, facet_corners
from .content import DIMENSIONS, VERTICES

# A volume this small, against the product of the edges, is rounding.
FLAT = 1e-14
# A cell with more of its volume turned inside out than this is crossed, and not just dented.
CROSSED = 0.1
# A point touches a cell within this share of its size, as text keeps only some digits.
TOUCHING = 1e-4
_CELLS_AT_ONCE = 50_000


def place(point: Floats) -> str:
    return f"({', '.join(f'{x + 0:.6g}' for x in point)})"


def check_cells(whole: WholeMesh) -> list[str]:
    """Refuse flat and crossed cells, and warn of those that are inverted near an edge."""
    kind = getattr(basix.CellType, whole.shape)
    dimension, corners = DIMENSIONS[whole.shape], whole.cells[:, : VERTICES[whole.shape]]
    is_affine = whole.cells.shape[1] == dimension + 1
    inner, weights = basix.make_quadrature(kind, 0 if is_affine else 2 * whole.degree + 1)
    at = inner if is_affine else np.concatenate([inner, basix.geometry(kind)])
    element = basix.create_element(
        basix.ElementFamily.P, kind, whole.degree, basix.LagrangeVariant.equispaced
    )
    slopes, dented = element.tabulate(1, at)[1:, :, :, 0].transpose(1, 0, 2), []
    for start in range(0, len(corners), _CELLS_AT_ONCE):
        x = whole.points[whole.cells[start : start + _CELLS_AT_ONCE]]
        edges = np.einsum("qan,cnx->cqax", slopes, x - x[:, :1], optimize=True)
        volumes, sizes = _volumes(edges), np.sqrt((edges**2).sum(axis=3).prod(axis=2)).max(axis=1)
        ahead, behind = (np.maximum(s * volumes[:, : len(inner)], 0) @ weights for s in (1, -1))
        repeats = (np.diff(np.sort(corners[start : start + _CELLS_AT_ONCE])) == 0).any(axis=1)
        for faulty, words in [
            (ahead + behind <= FLAT * sizes * weights.sum(), "with no volume"),
            (repeats, "that has a node twice"),
            (np.minimum(ahead, behind) > CROSSED * (ahead + behind), "that crosses itself"),
        ]:
            if faulty.any():
                where = place(x[faulty.argmax()].mean(axis=0))
                raise InputError(f"has a cell {words}, at {where}: check its nodes and their order")
        oriented = volumes * np.sign(ahead - behind)[:, None]
        dented += list(x[oriented.min(axis=1) < -TOUCHING * sizes].mean(axis=1))
    if not dented:
        return []
    return [
        f"has {len(dented)} cells that fold over near an edge, as at {place(dented[0])}, and the "
        "integrals are wrong there. Mesh it finer there, or let the mesher optimise it"
    ]


def _volumes(edges: Floats) -> Floats:
    """Jacobian determinants. On a surface, their signs are against the first point's normal."""
    if edges.shape[2:] == (2, 3):
        normals = np.cross(edges[:, :, 0], edges[:, :, 1])
        signs = np.where((normals * normals[:, :1]).sum(axis=2) < 0, -1, 1)
        return signs * np.linalg.norm(normals, axis=2)
    if edges.shape[2] == 2:
        return edges[..., 0, 0] * edges[..., 1, 1] - edges[..., 0, 1] * edges[..., 1, 0]
    return np.linalg.det(edges)


class Facets:
    """The facets of a whole mesh, and the cells on their two sides.

    Attributes:
        vertices: Those of each facet, once.
        is_outer: Whether it belongs to one cell only.
    """

    def __init__(self, whole: WholeMesh) -> None:
        self._whole, corners = whole, facet_corners(whole.shape)
        every = whole.cells[:, corners].reshape(-1, corners.shape[1])
        keys = row_keys(every)
        order = np.argsort(keys)
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        uses = np.diff(starts, append=len(keys))
        self.vertices, self.is_outer = every[order[starts]], uses == 1
        if uses.max() > 2:
            where = place(whole.points[self.vertices[uses.argmax()]].mean(axis=0))
            raise InputError(
                f"has {uses.max()} cells that share one facet, at {where}, and two at most may. "
                "Remove the cells that overlap or branch off there"
            )
        self._cells = order[np.stack([starts, starts + uses - 1])] // len(corners)

    def folds(self) -> list[str]:
        """A warning if two cells lie on the same side of their facet, and so overlap."""
        whole, inner = self._whole, np.flatnonzero(~self.is_outer)
        if whole.points.shape[1] != DIMENSIONS[whole.shape] or whole.degree > 1:
            return []
        centres = sum(whole.points[column] for column in whole.cells.T) / whole.cells.shape[1]
        for chunk in np.array_split(inner, len(inner) // _CELLS_AT_ONCE + 1):
            x = whole.points[self.vertices[chunk]]
            middles = x.mean(axis=1)
            first, second = centres[self._cells[:, chunk]] - middles
            if (folded := (_across(x, first) * second).sum(axis=1) > 0).any():
                return [
                    f"is tangled: cells lie on top of each other at {place(middles[folded][0])}, "
                    "so some of its volume counts twice. Mesh it again"
                ]
        return []


def _across(facets: Floats, vectors: Floats) -> Floats:
    """The part of each vector that is normal to a facet, given by its vertices' coordinates."""
    pairs = {1: [], 2: [(0, 1)], 3: [(0, 1), (0, 2)], 4: [(0, 3), (1, 2)]}[facets.shape[-2]]
    done: list[Floats] = []
    for v in *(facets[..., b, :] - facets[..., a, :] for a, b in pairs), vectors:
        for u in done:
            v = v - u * ((u * v).sum(axis=-1) / (u * u).sum(axis=-1))[..., None]
        done.append(v)
    return done[-1]


def seams(mesh: dolfinx.mesh.Mesh) -> list[str]:
    """A warning if nodes are doubled or hang, or parts overlap.

    In a sound mesh, the middle of a boundary facet touches no cell but its own.
    """
    comm, topology, shape = mesh.comm, mesh.topology, mesh.topology.cell_name()
    dimension, cells = topology.dim, owned_cells(mesh)
    nodes = compat.geometry_dofmap(mesh)[:, : VERTICES[shape]]
    corners, numbers = facet_corners(shape), np.asarray(topology.original_cell_index)
    topology.create_connectivity(dimension, dimension - 1)
    facets = topology.connectivity(dimension, dimension - 1).array.reshape(-1, len(corners))
    cell, side = np.nonzero(np.isin(facets, dolfinx.mesh.exterior_facet_indices(topology)))
    outer = mesh.geometry.x[nodes[cell[:, None], corners[side]]]
    outer, owners = (np.concatenate(comm.allgather(part)) for part in (outer, numbers[cell]))
    middles, touching = outer.mean(axis=1), np.zeros(0, dtype=np.int64)
    padding = TOUCHING * float(np.median(mesh.h(dimension, cells))) if len(cells) else 0.0
    tree = dolfinx.geometry.bb_tree(mesh, dimension, padding=padding)
    if len(middles) and len(cells):
        near = dolfinx.geometry.compute_collisions_points(tree, middles)
        point = np.repeat(np.arange(len(middles)), np.diff(near.offsets))
        is_other = numbers[near.array] != owners[point]
        point, x = point[is_other], mesh.geometry.x[nodes[near.array[is_other]]]
        touching = point[_touches(middles[point], x, corners, dimension < mesh.geometry.dim)]
    touching = np.unique(np.concatenate(comm.allgather(touching)))
    if not len(touching):
        return []
    where = place(min(middles[touching].tolist())[: mesh.geometry.dim])
    return [
        f"has parts that touch or overlap but are not joined: nodes or facets coincide at {where}, "
        f"and {len(touching)} facets there act as boundaries. Unless a slit is meant, merge the "
        "nodes (in Gmsh: Coherence, BooleanFragments or Coherence Mesh)"
    ]


def _touches(points: Floats, cells: Floats, corners: Indices, is_surface: bool) -> np.ndarray:
    """Whether each point lies in or on its cell, given by the vertices' coordinates."""
    facets, centres = cells[:, corners], cells.mean(axis=1)
    middles = facets.mean(axis=2)
    inward = _across(facets, centres[:, None] - middles)
    heights = (inward**2).sum(axis=2)
    inside = (((points[:, None] - middles) * inward).sum(axis=2) >= -TOUCHING * heights).all(axis=1)
    if is_surface:
        # Within the plane of the cell, or on the middle of an edge if the cell is warped.
        off = (_across(cells, points - centres) ** 2).sum(axis=1)
        off = np.minimum(off, ((points[:, None] - middles) ** 2).sum(axis=2).min(axis=1))
        inside &= off <= TOUCHING**2 * heights.max(axis=1)
    return inside
