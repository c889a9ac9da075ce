"""Reads the Medit files of Mmg, FreeFEM and Gmsh, as text or binary, with their references.

meshio fails on text with keywords that it does not know, and drops curved cells from binary files.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...files.text import decode
from .content import SUPPORTED, Block, Label, MeshData, tagged, vtk_block
from .gmsh import dolfinx_order

# Each keyword's shape and number of nodes.
_CELLS = {
    "Edges": ("interval", 2),
    "Triangles": ("triangle", 3),
    "Quadrilaterals": ("quadrilateral", 4),
    "Tetrahedra": ("tetrahedron", 4),
    "Hexahedra": ("hexahedron", 8),
    "TrianglesP2": ("triangle", 6),
    "EdgesP2": ("interval", 3),
    "QuadrilateralsQ2": ("quadrilateral", 9),
    "TetrahedraP2": ("tetrahedron", 10),
}
# Other cells, and other orders of their nodes. Any keyword beyond these leaves the mesh as it is.
_REFUSED = re.compile(
    r"(Edges|Triangles|Quadrilaterals|Tetrahedra|Hexahedra)[PQ]\d(Ordering)?"
    r"|(Prisms|Pyramids|Pentahedra|Polygons|Polyhedra).*"
)
_GMSH_HEXAHEDRON_27 = 12
_Sections = Iterator[tuple[str, np.ndarray]]
"""Each keyword of the mesh, and its table, whose last column holds the references."""


def read_medit(content: bytes) -> MeshData:
    if content.lstrip().startswith(b"MFEM"):
        raise InputError("is in MFEM's format, but a .mesh file must be in Medit's")
    is_binary = content[:4] in (b"\1\0\0\0", b"\0\0\0\1")
    data = MeshData(np.zeros((0, 3)), [])
    for keyword, table in _binary(content) if is_binary else _text(decode(content)):
        if keyword == "Vertices":
            data.points = table[:, :-1].astype(float)
            continue
        shape, nodes = _CELLS[keyword][0], table[:, :-1].astype(np.int64) - 1
        # Gmsh writes curved cells under the keywords of straight ones, in its own order.
        if (keyword, nodes.shape[1]) == ("Hexahedra", 27):
            block = Block(shape, 2, nodes[:, dolfinx_order(_GMSH_HEXAHEDRON_27)], [])
        elif (keyword, nodes.shape[1]) == ("Tetrahedra", 10):
            raise InputError("has Tetrahedra with 10 nodes, whose order is open: save it as .msh")
        else:
            block = vtk_block(shape, nodes, keyword)
        data.blocks.append(block)
        for part in tagged(block, table[:, -1].astype(np.int64), ""):
            data.blocks += [
                replace(part, groups=[Label(g.number)]) for g in part.groups if g.number
            ]
    if not len(data.points):
        raise InputError("is not a Medit mesh: it has no Vertices")
    return data


def _is_wanted(keyword: str, count: int) -> bool:
    if count and keyword not in _CELLS and _REFUSED.fullmatch(keyword):
        raise InputError(f"has {keyword}, which are not supported. {SUPPORTED}, up to order 2")
    return count > 0 and keyword in (*_CELLS, "Vertices")


def _text(text: str) -> _Sections:
    _, *pieces = re.split(r"(?<!\S)([A-Z]\w\w+)(?!\S)", re.sub(r'#.*|"[^"]*"', "", text))
    real = "f8"
    for keyword, body in zip(pieces[::2], pieces[1::2]):
        keyword, words = keyword.replace("Hexaedra", "Hexahedra"), body.split()
        count = int(words[0]) if words and words[0].isdecimal() else 0
        if keyword == "MeshVersionFormatted" and count < 2:
            real = "f4"
        if _is_wanted(keyword, count):
            kind = real if keyword == "Vertices" else "i8"
            yield keyword, np.array(words[1:], dtype=kind).reshape(count, -1)


def _binary(content: bytes) -> _Sections:
    """Each section starts with its keyword's number and the place of the next one."""
    from meshio.medit._medit_internal import medit_codes

    order = "<" if content[0] else ">"

    def numbers(kind: str, start: int, count: int = 1) -> np.ndarray:
        return np.frombuffer(content, order + kind, count, start)

    version = numbers("i4", 4)[0]
    real, place = "f4" if version == 1 else "f8", "i4" if version < 3 else "i8"
    whole, start, dimension = "i4" if version < 4 else "i8", 8, 0
    while start < len(content):
        body = start + 4 + int(place[1])
        keyword = medit_codes.get(numbers("i4", start)[0], ("",))[0].removeprefix("Gmf")
        if keyword == "End":
            break
        if keyword == "Dimension":
            dimension = numbers("i4", body)[0]
        elif _is_wanted(keyword, count := int(numbers(whole, body)[0])):
            first = body + int(whole[1])
            if keyword == "Vertices":
                record = [("x", order + real, (dimension,)), ("reference", order + whole)]
                table = np.frombuffer(content, record, count, first)
                yield keyword, np.column_stack([table["x"], table["reference"]])
            else:
                width = _CELLS[keyword][1] + 1
                yield keyword, numbers(whole, first, count * width).reshape(count, width)
        if (after := int(numbers(place, start + 4)[0])) <= start:
            break
        start = after
