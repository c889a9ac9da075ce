"""Reads Exodus II, with its blocks, side sets and node sets. meshio keeps only the last."""

from typing import Any

import numpy as np

from ...arrays import Indices
from ...errors import InputError
from .content import DIMENSIONS, SUPPORTED, Block, Label, MeshData, from_vtk_order

_SHAPES = {"TRI": "triangle", "TET": "tetrahedron", "HEX": "hexahedron", "SPH": "point"}
_SHAPES |= dict.fromkeys(["QUA", "SHE"], "quadrilateral")
_SHAPES |= dict.fromkeys(["BAR", "BEA", "TRU", "EDG"], "interval")
_DEGREES = {
    "point": {1: 1},
    "interval": {2: 1, 3: 2},
    "triangle": {3: 1, 6: 2},
    "quadrilateral": {4: 1, 9: 2},
    "tetrahedron": {4: 1, 10: 2},
    "hexahedron": {8: 1, 27: 2},
}
# Where VTK's nodes of a curved hexahedron are among those of Exodus.
_HEXAHEDRON_27 = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15, 23, 24, 25, 26, 21, 22, 20]
# The shape of a cell's sides, and their vertices in the order of the sides' numbers.
SIDES = {
    "interval": ("point", ["0", "1"]),
    "triangle": ("interval", ["01", "12", "20"]),
    "quadrilateral": ("interval", ["01", "12", "23", "30"]),
    "tetrahedron": ("triangle", ["013", "123", "032", "021"]),
    "hexahedron": ("quadrilateral", ["0154", "1265", "2376", "0473", "0321", "4567"]),
}


def read_exodus(content: bytes) -> MeshData:
    import netCDF4

    try:
        with netCDF4.Dataset("mesh", memory=content) as file:
            file.set_auto_mask(False)
            file.set_auto_chartostring(False)
            return _read(file.variables)
    except (OSError, KeyError, AttributeError, RuntimeError) as error:
        raise InputError(f"is damaged, or is not Exodus II: {error}") from None


def _read(stored: dict[str, Any]) -> MeshData:
    axes = [stored[f"coord{axis}"][:] for axis in "xyz" if f"coord{axis}" in stored]
    data = MeshData(np.array(axes or stored["coord"][:], dtype=float).T, [])
    elements = []
    for label, key in _sets(stored, "eb", "connect"):
        kind, nodes = stored[key].elem_type.upper(), stored[key][:].astype(np.int64) - 1
        shape = _SHAPES.get(kind[:3], "")
        if nodes.shape[-1] not in _DEGREES.get(shape, ()):
            raise InputError(
                f"has {kind} elements with {nodes.shape[-1]} nodes, which are not supported. "
                f"{SUPPORTED}, up to order 2"
            )
        nodes = nodes[:, _HEXAHEDRON_27] if nodes.shape[1] == 27 else nodes
        degree = _DEGREES[shape][nodes.shape[1]]
        data.blocks.append(Block(shape, degree, from_vtk_order(shape, nodes), [label]))
        # The first two sides of a shell are its faces.
        is_shell = DIMENSIONS[shape] == 2 and ("SHELL" in kind or data.points.shape[1] == 3)
        elements.append((shape, nodes, 3 if is_shell else 1))
    for label, key in _sets(stored, "ss", "elem_ss"):
        rows, numbers = stored[key][:] - 1, stored[key.replace("elem", "side")][:]
        for shape, nodes, first in elements:
            inside = (rows >= 0) & (rows < len(nodes)) & (numbers >= first)
            if inside.any():
                data.blocks.append(
                    sides(shape, nodes[rows[inside]], numbers[inside] - first, label)
                )
            rows = rows - len(nodes)
    for label, key in _sets(stored, "ns", "node_ns"):
        data.node_sets[label] = stored[key][:].astype(np.int64) - 1
    return data


def sides(shape: str, cells: Indices, numbers: Indices, label: Label) -> Block:
    """One side of each cell, counted from 0. The cells' nodes are in VTK's order."""
    facet, corners = SIDES[shape]
    table = np.array([[int(corner) for corner in side] for side in corners])
    nodes = np.take_along_axis(cells, table[numbers], axis=1)
    return Block(facet, 1, from_vtk_order(facet, nodes), [label])


def _sets(stored: dict[str, Any], kind: str, prefix: str) -> list[tuple[Label, str]]:
    """The label of each block or set that is not empty, and the name of its array."""
    numbers = stored[f"{kind}_prop1"][:].tolist() if f"{kind}_prop1" in stored else []
    count = sum(key.startswith(prefix) for key in stored)
    names = stored[f"{kind}_names"][:] if f"{kind}_names" in stored else []
    names = [row.tobytes().partition(b"\0")[0].decode(errors="replace").strip() for row in names]
    origin = {"eb": "block", "ss": "sideset", "ns": "nodeset"}[kind]
    return [
        (Label(number, "".join(names[place : place + 1]), origin), f"{prefix}{place + 1}")
        for place, number in enumerate(numbers if len(numbers) >= count else range(1, count + 1))
        if f"{prefix}{place + 1}" in stored
    ]
