"""Reads the XML of legacy DOLFIN: a mesh with its domains, or the markers for a mesh.

meshio reads neither the domains nor the markers of facets.
"""

from xml.etree.ElementTree import Element

import numpy as np

from ...arrays import Indices
from ...errors import InputError
from ..rows import row_keys
from .content import DIMENSIONS, VERTICES, Block, MeshData, parse_xml, tagged

_SIMPLICES = ["point", "interval", "triangle", "tetrahedron"]


def read_dolfin(content: bytes, name: str, mesh: MeshData | None) -> MeshData:
    root = parse_xml(content, "DOLFIN XML")
    if (own := root.find("mesh")) is not None:
        data = mesh = _mesh(own)
    elif root.tag != "dolfin" or mesh is None:
        raise InputError("holds no DOLFIN mesh. If it holds markers, list it after the mesh's file")
    else:
        data = MeshData(mesh.points, [])
    # DOLFIN sorts each cell's vertices, and numbers a facet like the vertex that it lacks.
    cells = np.sort(mesh.blocks[0].nodes)
    dimension = DIMENSIONS[mesh.blocks[0].shape]
    if cells.shape[1] != dimension + 1:
        raise InputError("holds markers for a DOLFIN mesh, and the first file is not one")
    facets = np.stack([np.delete(cells, k, axis=1) for k in range(dimension + 1)], axis=1)
    facets = facets[:, ::-1] if dimension == 1 else facets
    for markers in *root.iter("mesh_value_collection"), *root.iter("mesh_function"):
        level = int(markers.get("dim", "-1"))
        if level < max(dimension - 1, 0) or markers.get("type") == "double":
            continue
        if markers.tag == "mesh_value_collection":
            cell, side, tags = _table(markers, "value", "cell_index", "local_entity", "value").T
            nodes = cells[cell] if level == dimension else facets[cell, side]
        elif markers.find("entity") is not None:
            index, tags = _table(markers, "entity", "index", "value").T
            if level == dimension:
                nodes = cells[index]
            else:
                nodes = _numbered_facets(facets, index, tags, mesh) if level else index[:, None]
        else:
            continue
        block = Block(_SIMPLICES[level], 1, nodes[tags >= 0], [])
        data.blocks += tagged(block, tags[tags >= 0], name)
    return data


def _table(parent: Element, tag: str, *names: str) -> Indices:
    """These attributes of all such elements. The largest size_t means no mark, and becomes −1."""
    rows = [[int(entry.get(name, "")) for name in names] for entry in parent.iter(tag)]
    return np.array(
        [[n if n < 2**32 - 1 else -1 for n in row] for row in rows], dtype=np.int64
    ).reshape(-1, len(names))


def _mesh(mesh: Element) -> MeshData:
    shape, axes = mesh.get("celltype", ""), "xyz"[: int(mesh.get("dim", "3"))]
    if shape not in _SIMPLICES[1:]:
        raise InputError(f"has {shape} cells, but only simplices are read from DOLFIN XML")
    vertices = [[v.get(name, "") for name in ("index", *axes)] for v in mesh.iter("vertex")]
    table = np.array(vertices, dtype=float)
    cells = _table(mesh, shape, "index", *(f"v{k}" for k in range(VERTICES[shape])))
    points, cells = table[np.argsort(table[:, 0]), 1:], cells[np.argsort(cells[:, 0]), 1:]
    return MeshData(points, [Block(shape, 1, cells, [])])


def _numbered_facets(facets: Indices, index: Indices, tags: Indices, mesh: MeshData) -> Indices:
    """The vertices of the facets with these numbers.

    Versions of DOLFIN number facets in sorted order, or as they come in the cells. The right way
    is the one under which the marked facets lie on the boundary or between regions.
    """
    flat = facets.reshape(-1, facets.shape[2])
    _, first, inverse, uses = np.unique(row_keys(flat), True, True, True)
    if len(first) != len(index):
        raise InputError(f"marks {len(index)} facets, but the mesh has {len(first)}")
    is_border = uses == 1
    for region in mesh.blocks[1:]:
        if region.nodes.shape[1] == facets.shape[1]:
            keys = row_keys(np.concatenate([mesh.blocks[0].nodes, region.nodes]))
            inside = np.isin(keys[: len(facets)], keys[len(facets) :])
            its = inverse.reshape(len(facets), -1)[inside].ravel()
            is_border |= np.bincount(its, minlength=len(first)) == 1
    values, counts = np.unique(tags, return_counts=True)
    marked = index[tags != values[counts.argmax()]]
    orders = [np.arange(len(first)), np.argsort(first)]
    fitting = [order for order in orders if is_border[order[marked]].all()]
    if not fitting or np.any(fitting[0][marked] != fitting[-1][marked]):
        raise InputError(
            "marks facets by numbers that depend on the version of DOLFIN, and cannot be placed "
            "with certainty. List the file of its regions before it, or write it as XDMF"
        )
    return flat[first[fitting[0][index]]]
