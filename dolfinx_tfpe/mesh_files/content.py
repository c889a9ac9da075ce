"""What a mesh file holds, whatever its format."""

from dataclasses import dataclass

from ..arrays import Floats, Indices

DIMENSIONS = {
    "point": 0,
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
}


@dataclass
class Block:
    """Elements of one kind, all in the same numbered groups, with nodes in DOLFINx's order."""

    shape: str
    degree: int
    nodes: Indices
    groups: list[int]


@dataclass
class MeshData:
    """`names` are those of the groups, by dimension and number."""

    points: Floats
    blocks: list[Block]
    names: dict[tuple[int, int], str]
