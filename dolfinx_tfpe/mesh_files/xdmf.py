"""Reads XDMF as DOLFINx and meshio write it, with its data in HDF5 or in the XML itself."""

import re
from pathlib import Path
from xml.etree import ElementTree

import dolfinx
import numpy as np

from ..errors import InputError
from ..files.text import decode
from .content import DIMENSIONS, Block, MeshData

_TOPOLOGIES = {
    "polyvertex": ("point", 1, 1),
    "polyline": ("interval", 1, 2),
    "edge_3": ("interval", 2, 3),
    "triangle": ("triangle", 1, 3),
    "triangle_6": ("triangle", 2, 6),
    "quadrilateral": ("quadrilateral", 1, 4),
    "quadrilateral_9": ("quadrilateral", 2, 9),
    "tetrahedron": ("tetrahedron", 1, 4),
    "tetrahedron_10": ("tetrahedron", 2, 10),
    "hexahedron": ("hexahedron", 1, 8),
    "hexahedron_27": ("hexahedron", 2, 27),
}
# The codes in a mixed topology. The first two are followed by their number of nodes.
_MIXED = dict(zip((1, 2, 34, 4, 36, 5, 35, 6, 38, 9, 50), _TOPOLOGIES.values()))


def read_xdmf(content: bytes, folder: Path) -> MeshData:
    text = re.sub(r"^\s*<\?xml[^>]*>", "", decode(content))
    if "<!ENTITY" in text:
        raise InputError("defines XML entities, which are not supported")
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"is truncated, or is not XDMF: {error}") from None
    geometry = root.find(".//Geometry")
    if geometry is None:
        raise InputError("has no Geometry")
    points = _array(geometry, folder).astype(float)
    points = points.reshape(-1, len(geometry.get("GeometryType", geometry.get("Type", "XYZ"))))
    blocks = []
    for grid in root.iter("Grid"):
        topology, own = grid.find("Topology"), grid.find("Geometry")
        if topology is None:
            continue
        if own not in (None, geometry) and not np.array_equal(_array(own, folder), points):
            raise InputError("holds more than one mesh")
        labels = _labels(grid, folder)
        for (shape, degree, _), members, nodes in _elements(topology, folder):
            if shape != "point":
                kind = getattr(dolfinx.mesh.CellType, shape)
                nodes = nodes[:, dolfinx.cpp.io.perm_vtk(kind, nodes.shape[1])]
            if labels is None or DIMENSIONS[shape] == points.shape[1]:
                blocks.append(Block(shape, degree, nodes, []))
                continue
            for number in np.unique(labels[members]).tolist():
                blocks.append(Block(shape, degree, nodes[labels[members] == number], [number]))
    return MeshData(points, blocks, {})


def _labels(grid: ElementTree.Element, folder: Path) -> np.ndarray | None:
    found = [a for a in grid.findall("Attribute") if a.get("Center") == "Cell"]
    found.sort(key=lambda attribute: "physical" not in attribute.get("Name", ""))
    found = [attribute for attribute in found if "geometrical" not in attribute.get("Name", "")]
    labels = _array(found[0], folder).ravel() if found else None
    return labels.astype(int) if labels is not None and (labels % 1 == 0).all() else None


def _elements(
    topology: ElementTree.Element, folder: Path
) -> list[tuple[tuple[str, int, int], np.ndarray, np.ndarray]]:
    """For each kind of element: the kind, the elements' positions in the grid, their nodes."""
    name = topology.get("TopologyType", topology.get("Type", "")).lower()
    numbers = _array(topology, folder).astype(np.int64).ravel()
    if name in _TOPOLOGIES:
        nodes = numbers.reshape(-1, _TOPOLOGIES[name][2])
        return [(_TOPOLOGIES[name], np.arange(len(nodes)), nodes)]
    starts: dict[int, list[tuple[int, int]]] = {}
    position = count = 0
    while name == "mixed" and position < len(numbers) and numbers[position] in _MIXED:
        code = int(numbers[position])
        position += 2 if code in (1, 2) else 1
        starts.setdefault(code, []).append((count, position))
        position, count = position + _MIXED[code][2], count + 1
    if position != len(numbers):
        raise InputError(f"has cells of a kind that is not supported, in a {name} topology")
    tables = {_MIXED[code]: np.array(found) for code, found in starts.items()}
    return [(k, at[:, 0], numbers[at[:, 1:] + np.arange(k[2])]) for k, at in tables.items()]


def _array(parent: ElementTree.Element, folder: Path) -> np.ndarray:
    item = parent.find("DataItem")
    if item is None or not item.text:
        raise InputError(f"has a {parent.tag} with no data")
    if item.get("Format", "XML").upper() == "XML":
        shape = [int(n) for n in item.get("Dimensions", "-1").split()]
        return np.array(item.text.split(), dtype=float).reshape(shape)
    import h5py

    name, _, dataset = item.text.strip().rpartition(":")
    try:
        with h5py.File(folder / name, "r") as file:
            return file[dataset][()]
    except (OSError, KeyError) as error:
        raise InputError(f"keeps its data in {name}, which cannot be read: {error}") from None
