"""From the blocks of elements in some files to one whole mesh with its groups."""

from dataclasses import replace

import numpy as np

from ...arrays import Floats, Indices
from ...errors import InputError
from ..groups import Group
from ..rows import distinct, find_rows
from ..whole import WholeMesh
from .content import DIMENSIONS, VERTICES, Block, Label, MeshData
from .faults import Facets, check_cells, place
from .naming import name_groups

# A mesh that is thinner than this along the last axes, against its size, has no such axes.
FLAT = 1e-10
# Two files agree on a node to this share of the mesh's size, which single precision meets.
SAME_NODE = 1e-6


def check_nodes(data: MeshData) -> None:
    """DOLFINx trusts these arrays, and would read or write past their ends."""
    if data.points.ndim != 2 or data.points.shape[1] > 3:
        raise InputError("has nodes that do not have one to three coordinates")
    for nodes in *(block.nodes for block in data.blocks), *data.node_sets.values():
        if nodes.size and not 0 <= nodes.min() <= nodes.max() < len(data.points):
            raise InputError("has an element with a node that is not in the file")


def add_tags(mesh: MeshData, tags: MeshData, origin: str) -> None:
    """Give the mesh the groups of another file, whose nodes are matched by their places."""
    rows, dimension = _matching_nodes(mesh.points, tags.points), _dimension(mesh.blocks)
    blocks = [
        replace(b, nodes=rows[b.nodes], groups=[replace(g, origin=origin) for g in b.groups])
        for b in tags.blocks
        if b.groups and len(b.nodes) and DIMENSIONS[b.shape] >= dimension - 1
    ]
    if not (blocks or tags.node_sets):
        raise InputError("holds no tags of cells or facets. Only the first file is the mesh")
    for block in blocks:
        cells = [_vertices(b) for b in mesh.blocks if b.shape == block.shape]
        fits = bool(block.nodes.min() >= 0)
        if fits and DIMENSIONS[block.shape] >= dimension:
            places = find_rows(np.concatenate(cells), [_vertices(block)])[0] if cells else [-1]
            fits = -1 not in places
        if not fits:
            raise InputError("tags elements that are not in the mesh, which is the first file")
    mesh.blocks += blocks
    mesh.node_sets |= {label: rows[nodes] for label, nodes in tags.node_sets.items()}


def _matching_nodes(points: Floats, others: Floats) -> Indices:
    """For each of the others, the row of the point at its place, or −1."""
    points, others = (np.pad(x, [(0, 0), (0, 3 - x.shape[1])]) for x in (points, others))
    reach = SAME_NODE * np.ptp(points, axis=0).max()
    if points.shape == others.shape and abs(points - others).max() <= reach:
        return np.arange(len(points))
    from scipy.spatial import KDTree

    distances, rows = KDTree(points).query(others)
    return np.where(distances <= reach, rows, -1)


def _dimension(blocks: list[Block]) -> int:
    return max((DIMENSIONS[block.shape] for block in blocks if len(block.nodes)), default=0)


def _vertices(block: Block) -> Indices:
    return block.nodes[:, : VERTICES[block.shape]]


def assemble(data: MeshData) -> WholeMesh:
    """The elements of the highest dimension are the cells, and those one lower mark facets."""
    dimension = _dimension(data.blocks)
    if dimension == 0:
        raise InputError("has no cells")
    top = [block for block in data.blocks if DIMENSIONS[block.shape] == dimension]
    top = _of_one_kind([block for block in top if len(block.nodes)], data.points)
    # A cell is listed once for each of its groups.
    cells = distinct(np.concatenate([block.nodes for block in top]))
    is_used = np.bincount(cells.ravel(), minlength=len(data.points)) > 0
    rows = np.where(is_used, np.cumsum(is_used) - 1, is_used.sum())
    points = _in_its_space(data.points[is_used], dimension)
    whole = WholeMesh(top[0].shape, top[0].degree, rows[cells], points)
    warnings, facets = check_cells(whole), Facets(whole)

    in_cells = _members(top, cells[:, : VERTICES[whole.shape]], np.arange(len(rows)))
    below = [block for block in data.blocks if DIMENSIONS[block.shape] == dimension - 1]
    on_facets = _members(below, facets.vertices, rows)
    for label, found in on_facets.items():
        if found[0] < 0:
            on_facets[label] = found[1:]
            warnings.append(
                f"has elements in the group '{label.name or label.number}' that are not facets of "
                "its cells, and they are left out. Embed them, or save the cells beside them too"
            )
    outer = np.flatnonzero(facets.is_outer)
    for label, nodes in data.node_sets.items():
        found = outer[np.isin(facets.vertices[outer], rows[nodes[nodes >= 0]]).all(axis=1)]
        # Programs write a boundary's nodes beside its facets, and only the facets are exact.
        names = {other.name or other.number for other in on_facets}
        if len(found) and (label.name or label.number) not in names:
            on_facets[label] = found
    facet_groups: dict[Group, Indices] = name_groups(on_facets)
    return replace(
        whole,
        facet_groups={group: facets.vertices[found] for group, found in facet_groups.items()},
        cell_groups=name_groups(in_cells),
        warnings=list(dict.fromkeys([*data.warnings, *warnings, *facets.folds()])),
    )


def _members(blocks: list[Block], table: Indices, rows: Indices) -> dict[Label, Indices]:
    """Each group's rows in the table, in order, with −1 for any elements that are not there."""
    blocks = [block for block in blocks if block.groups and len(block.nodes)]
    fitting = [block for block in blocks if VERTICES[block.shape] == table.shape[1]]
    places = dict(zip(map(id, fitting), find_rows(table, [rows[_vertices(b)] for b in fitting])))
    parts: dict[Label, list[Indices]] = {}
    for block in blocks:
        for label in block.groups:
            parts.setdefault(label, []).append(places.get(id(block), np.array([-1])))
    counts = {label: np.bincount(np.concatenate(found) + 1) for label, found in parts.items()}
    return {label: np.flatnonzero(count) - 1 for label, count in counts.items()}


def _of_one_kind(blocks: list[Block], points: Floats) -> list[Block]:
    """The cells, all of one kind. Among straight triangles, each quadrilateral becomes two."""
    kinds = {(block.shape, block.degree) for block in blocks}
    if kinds == {("triangle", 1), ("quadrilateral", 1)}:
        return [b if b.shape == "triangle" else _split(b, points) for b in blocks]
    if len(kinds) > 1:
        names = ", ".join(f"{shape} of order {degree}" for shape, degree in sorted(kinds))
        raise InputError(f"mixes kinds of cell ({names}): mesh it with one")
    return blocks


def _split(block: Block, points: Floats) -> Block:
    """Cut quadrilaterals along the diagonal that gives the more even halves, so inside them."""
    x = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])[block.nodes]
    normals = np.cross(x[:, 3] - x[:, 0], x[:, 2] - x[:, 1])
    ways = np.array([[[0, 1, 3], [0, 3, 2]], [[0, 1, 2], [1, 3, 2]]])
    a, b, c = np.moveaxis(x[:, ways], 3, 0)
    smaller = np.einsum("cwtx,cx->cwt", np.cross(b - a, c - a), normals).min(axis=2)
    if (crossed := smaller.max(axis=1) <= 0).any():
        where = place(points[block.nodes[crossed.argmax()]].mean(axis=0))
        raise InputError(f"has a cell that is flat or crosses itself, at {where}: check its nodes")
    chosen = ways[smaller.argmax(axis=1)].reshape(-1, 6)
    nodes = np.take_along_axis(block.nodes, chosen, axis=1).reshape(-1, 3)
    return Block("triangle", 1, nodes, block.groups)


def _in_its_space(points: Floats, dimension: int) -> Floats:
    """The points without a constant z or y. Other meshes of 2D cells stay surfaces in 3D."""
    if not np.isfinite(points).all():
        raise InputError("has coordinates that are not finite")
    if points.shape[1] < dimension:
        raise InputError(f"has {dimension}D cells, but {points.shape[1]} coordinates for each node")
    extent = np.ptp(points, axis=0)
    if np.all(extent[dimension:] <= FLAT * extent.max()):
        return points[:, :dimension]
    if dimension == 1:
        raise InputError(
            "has 1D cells that leave the x axis. If it should have cells of a higher dimension, "
            "put them in a physical group too. If it holds tags, list it after the mesh's file"
        )
    return points
