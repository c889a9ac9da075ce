"""Reads the unstructured grids of an XDMF file, and their tags."""

from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ...arrays import Floats, Indices
from ...errors import InputError
from .content import DIMENSIONS, POLYGONS, SUPPORTED, Block, Label, MeshData, tagged, vtk_block
from .xdmf_items import XdmfFile, only, option

_TOPOLOGIES = {
    "polyvertex": ("point", 1),
    "polyline": ("interval", 2),
    "edge_3": ("interval", 3),
    "triangle": ("triangle", 3),
    "triangle_6": ("triangle", 6),
    "quadrilateral": ("quadrilateral", 4),
    "quadrilateral_9": ("quadrilateral", 9),
    "tetrahedron": ("tetrahedron", 4),
    "tetrahedron_10": ("tetrahedron", 10),
    "hexahedron": ("hexahedron", 8),
    "hexahedron_27": ("hexahedron", 27),
}
_SPELLINGS = {"tri_6": "triangle_6", "quad_9": "quadrilateral_9", "tet_10": "tetrahedron_10"}
_SPELLINGS |= {"hex_27": "hexahedron_27"}
# The codes in a mixed topology. Those of the poly kinds are followed by their number of nodes.
_MIXED = dict(zip((1, 2, 34, 4, 36, 5, 35, 6, 38, 9, 50), _TOPOLOGIES)) | {3: "polygon"}
_MIXED |= {7: "pyramid", 8: "wedge", 37: "quadrilateral_8", 48: "hexahedron_20"}


def read_xdmf(content: bytes, folder: Path, mesh: MeshData | None) -> MeshData:
    """The file's mesh. A file of tags with no Geometry of its own uses the nodes of `mesh`."""
    document = XdmfFile(content, folder)
    first = document.root.find(".//Geometry")
    if first is not None:
        data = MeshData(_points(document, first), [])
    elif mesh is not None:
        data = MeshData(mesh.points, [])
    else:
        raise InputError("has no Geometry. If it holds tags, list it after the mesh's file")
    for number, grid in enumerate(document.root.iter("Grid"), start=1):
        only(grid, "GridType", "uniform", "collection", "tree")
        topology, own = grid.find("Topology"), grid.find("Geometry")
        if own not in (None, first) and not np.array_equal(_points(document, own), data.points):
            raise InputError("holds more than one mesh: write the one that you want by itself")
        if topology is not None:
            _add_grid(data, document, grid, grid.get("Name") or f"grid_{number}")
    return data


def _points(document: XdmfFile, geometry: Element) -> Floats:
    geometry = document.follow(geometry)
    name = "GeometryType" if "GeometryType" in geometry.attrib else "Type"
    kind = only(geometry, name, "xyz", "xy", "x", "x_y_z", "x_y")
    arrays = [array.astype(float) for array in document.arrays(geometry)]
    if "_" in kind:
        points = np.column_stack([array.ravel() for array in arrays])
    elif arrays[0].ndim == 2 and arrays[0].shape[1] != len(kind):
        raise InputError(
            f"has {arrays[0].shape[1]} coordinates for each node of type {kind.upper()}"
        )
    else:
        points = arrays[0].reshape(-1, len(kind))
    if origin := geometry.get("Origin", "").split():
        return points + np.array(origin, dtype=float)[: points.shape[1]]
    return points


def _add_grid(data: MeshData, document: XdmfFile, grid: Element, origin: str) -> None:
    elements = _elements(document, document.follow(grid.findall("Topology")[0]))
    tags = _tags(document, grid, origin)
    count = sum(len(places) for _, places in elements)
    for name, values in tags.items():
        if len(values) != count:
            raise InputError(f"has {len(values)} tags in '{name}' for {count} elements")
    for block, places in elements:
        parts = [
            p for name, values in tags.items() for p in tagged(block, values[places], name, origin)
        ]
        # Cells keep the order in which they first come, and checkpoints rely on it.
        is_first = DIMENSIONS[block.shape] == data.points.shape[1]
        data.blocks += [block, *parts] if is_first else [*parts, block]
    for subset in map(document.follow, grid.findall("Set")):
        kind, label = option(subset, "SetType", "Type"), Label(None, subset.get("Name", "set"))
        members = document.arrays(subset)[0].astype(np.int64).ravel()
        if kind == "node":
            data.node_sets[label] = members
        for block, places in elements if kind == "cell" else ():
            chosen = block.nodes[np.isin(places, members)]
            data.blocks.append(Block(block.shape, block.degree, chosen, [label]))
    for part in *grid.findall("Set"), *grid.findall("Attribute"):
        if (kind := option(part, "SetType", "Center", "Type")) in ("face", "edge"):
            data.warnings.append(
                f"has the {part.tag} '{part.get('Name')}' on each cell's {kind}s, which is not "
                "read. Write tagged facets as a Grid of their own"
            )


def _tags(document: XdmfFile, grid: Element, origin: str) -> dict[str, Indices]:
    """Each scalar on the cells that is stored as integers. The first need only be whole."""
    found = [
        (attribute.get("Name") or origin, attribute)
        for attribute in map(document.follow, grid.findall("Attribute"))
        if option(attribute, "Center") == "cell"
        and option(attribute, "AttributeType", "Type", default="scalar") == "scalar"
        and "geometrical" not in attribute.get("Name", "")
    ]
    tags: dict[str, Indices] = {}
    for place, (name, attribute) in enumerate([f for f in found if "physical" in f[0]] or found):
        values = document.arrays(attribute)[0].ravel()
        if values.dtype.kind in "iu" or (place == 0 and np.all(values == np.rint(values))):
            tags[name] = values.astype(np.int64)
    return tags


def _kind(name: str, nodes: int | None) -> tuple[str, int]:
    name = _SPELLINGS.get(name, name)
    if name == "polygon":
        name = POLYGONS.get(nodes or 0, name)
    if name not in _TOPOLOGIES or nodes not in (None, _TOPOLOGIES[name][1]):
        size = f" with {nodes} nodes" if nodes else ""
        raise InputError(f"has cells of the type {name}{size}, which is not supported. {SUPPORTED}")
    return _TOPOLOGIES[name]


def _elements(document: XdmfFile, topology: Element) -> list[tuple[Block, Indices]]:
    """For each kind of element: its block, and the elements' places in the grid."""
    name = option(topology, "TopologyType", "Type")
    offset = int(topology.get("BaseOffset", topology.get("Offset", "0")))
    if name == "mixed":
        if topology.get("Order"):
            raise InputError("has a mixed Topology with an Order, which is not supported")
        tables = _mixed(document.arrays(topology)[0].astype(np.int64).ravel())
    else:
        kind = _kind(name, int(topology.get("NodesPerElement", "0")) or None)
        numbers = document.arrays(topology)[0].astype(np.int64)
        if numbers.ndim == 2 and numbers.shape[1] > 1:
            _kind(name, numbers.shape[1])
        nodes = numbers.reshape(-1, kind[1])
        if topology.get("Order", "").split() not in ([], [str(n) for n in range(kind[1])]):
            raise InputError("has a Topology with an Order, which is not supported")
        tables = [(kind, nodes, np.arange(len(nodes)))]
    return [(vtk_block(shape, nodes - offset, name), at) for (shape, _), nodes, at in tables]


def _mixed(numbers: Indices) -> list[tuple[tuple[str, int], Indices, Indices]]:
    starts: dict[tuple[str, int], list[tuple[int, int]]] = {}
    position, count, codes = 0, 0, numbers.tolist()
    while position < len(codes):
        name = _MIXED.get(codes[position], f"number {codes[position]}")
        is_counted = name.startswith("poly")
        kind = _kind(name, codes[position + 1] if is_counted else None)
        starts.setdefault(kind, []).append((count, position + 1 + is_counted))
        position, count = position + 1 + is_counted + kind[1], count + 1
    tables = {kind: np.array(found) for kind, found in starts.items()}
    return [(k, numbers[at[:, 1:] + np.arange(k[1])], at[:, 0]) for k, at in tables.items()]
