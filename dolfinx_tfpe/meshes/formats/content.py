"""What a mesh file holds, whatever its format."""

import re
from dataclasses import dataclass, field, replace
from xml.etree import ElementTree

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Floats, Indices
from ...errors import InputError
from ...files.text import decode

DIMENSIONS = {
    "point": 0,
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
}
VERTICES = dict(zip(DIMENSIONS, (1, 2, 3, 4, 4, 8)))
POLYGONS = {3: "triangle", 4: "quadrilateral"}
# The number of nodes in a cell of degree 2.
_CURVED_NODES = dict(zip(DIMENSIONS, (1, 3, 6, 9, 10, 27)))
# The shape of a cell's sides, and their vertices in VTK's order. The sides are in that of Exodus.
SIDES = {
    "interval": ("point", ["0", "1"]),
    "triangle": ("interval", ["01", "12", "20"]),
    "quadrilateral": ("interval", ["01", "12", "23", "30"]),
    "tetrahedron": ("triangle", ["013", "123", "032", "021"]),
    "hexahedron": ("quadrilateral", ["0154", "1265", "2376", "0473", "0321", "4567"]),
}
# An array with more values than this numbers the cells, and does not group them.
MOST_TAGS = 1000
SUPPORTED = (
    "Lines, triangles, quadrilaterals, tetrahedra and hexahedra are read, with all their nodes"
)


@dataclass(frozen=True)
class Label:
    """What a file calls a group.

    Attributes:
        set: The name of the array of tags in which `number` is a value.
        origin: The grid or file, which tells apart sets of the same name.
    """

    number: int | None
    name: str = ""
    set: str = ""
    origin: str = ""
    aliases: tuple[str, ...] = ()


@dataclass
class Block:
    """Elements of one kind, all in the same groups, with nodes in DOLFINx's order."""

    shape: str
    degree: int
    nodes: Indices
    groups: list[Label]


@dataclass
class MeshData:
    """The nodes and elements of one file.

    A set of nodes stands for the boundary facets whose vertices are all in it.
    """

    points: Floats
    blocks: list[Block]
    node_sets: dict[Label, Indices] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def vtk_block(shape: str, nodes: Indices, called: str) -> Block:
    """A block of degree 1 or 2, from nodes in VTK's order. `called` is the file's name for it."""
    count = nodes.shape[-1]
    if shape not in DIMENSIONS or count not in (VERTICES[shape], _CURVED_NODES[shape]):
        raise InputError(
            f"has cells of the type {called} with {count} nodes, which is not supported. "
            f"{SUPPORTED}, up to order 2"
        )
    if shape != "point":
        nodes = nodes[:, dolfinx.cpp.io.perm_vtk(getattr(dolfinx.mesh.CellType, shape), count)]
    return Block(shape, 1 if count == VERTICES[shape] else 2, nodes, [])


def sides(shape: str, cells: Indices, places: ArrayLike, label: Label) -> Block:
    """One side of each cell, by its place in SIDES. The cells' nodes are in VTK's order."""
    facet, corners = SIDES[shape]
    table = np.array([[int(corner) for corner in side] for side in corners])
    nodes = np.take_along_axis(cells, table[np.asarray(places)], axis=1)
    return replace(vtk_block(facet, nodes, facet), groups=[label])


def tagged(block: Block, tags: Indices, name: str, origin: str = "") -> list[Block]:
    """A block for each value in an array with a tag for each element."""
    if len(tags) != len(block.nodes):
        raise InputError(f"has {len(tags)} tags in '{name}' for {len(block.nodes)} elements")
    numbers = np.unique(tags).tolist()
    return [
        Block(block.shape, block.degree, block.nodes[tags == n], [Label(n, "", name, origin)])
        for n in (numbers if len(numbers) <= MOST_TAGS else [])
    ]


def rows_of(wanted: Indices, numbers: Indices, what: str) -> Indices:
    """Where each wanted number is among the numbers that a file gives to its nodes or elements."""
    order = np.argsort(numbers, kind="stable")
    rows = order[np.searchsorted(numbers[order], wanted).clip(max=len(numbers) - 1)]
    if (missing := wanted[numbers[rows] != wanted]).size:
        raise InputError(f"refers to {what} {missing[0]}, which is not in the file")
    return rows


def parse_xml(content: bytes, kind: str) -> ElementTree.Element:
    text = re.sub(r"^\s*<\?xml[^>]*>", "", decode(content))
    if "<!ENTITY" in text:
        raise InputError("defines XML entities, which are not supported")
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"is truncated, or is not {kind}: {error}") from None
