"""Reads Exodus II, with its blocks, side sets and node sets. meshio keeps only the last."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError
from .content import SIDES, Label, MeshData, sides, vtk_block

_SHAPES = {"TRI": "triangle", "TET": "tetrahedron", "HEX": "hexahedron", "SPH": "point"}
_SHAPES |= dict.fromkeys(["QUA", "SHE"], "quadrilateral")
_SHAPES |= dict.fromkeys(["BAR", "BEA", "TRU", "EDG"], "interval")
# Where VTK's nodes of a curved hexahedron are among those of Exodus.
_HEXAHEDRON_27 = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15, 23, 24, 25, 26, 21, 22, 20]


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
        nodes = nodes[:, _HEXAHEDRON_27] if nodes.shape[1] == 27 else nodes
        data.blocks.append(replace(vtk_block(shape, nodes, kind), groups=[label]))
        # Sides 1 and 2 of a shell are its faces. Among three axes a TRI is one, but a QUAD is not.
        is_shell = "SHELL" in kind or (shape == "triangle" and data.points.shape[1] == 3)
        elements.append((kind, shape, nodes, 3 if is_shell else 1))
    for label, key in _sets(stored, "ss", "elem_ss"):
        rows, numbers = stored[key][:] - 1, stored[key.replace("elem", "side")][:]
        for kind, shape, nodes, first in elements:
            inside = (rows >= 0) & (rows < len(nodes)) & (numbers >= first)
            if inside.any():
                places = numbers[inside] - first
                if shape not in SIDES or places.max() >= len(SIDES[shape][1]):
                    side = numbers[inside].max()
                    raise InputError(f"has a side set on side {side} of a {kind}, which has none")
                data.blocks.append(sides(shape, nodes[rows[inside]], places, label))
            rows = rows - len(nodes)
    for label, key in _sets(stored, "ns", "node_ns"):
        data.node_sets[label] = stored[key][:].astype(np.int64) - 1
    return data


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
