"""Reads Gmsh 2.2 and 4.1, as text or binary, with NumPy alone.

meshio refuses files with no physical groups in some entities, and keeps only the first group of
an entity in several. Gmsh's own module needs graphics libraries.
"""

import json
import re

import dolfinx
import numpy as np

from ...arrays import Floats, Indices
from ...errors import InputError
from ...files.text import decode, wide_encoding
from .content import DIMENSIONS, Block, Label, MeshData, rows_of
from .gmsh_numbers import Format, Numbers, counted, sections

# Gmsh's element type: shape, degree and nodes.
TYPES = {
    15: ("point", 1, 1),
    **{number: ("interval", p, p + 1) for p, number in enumerate((1, 8, 26), 1)},
    **{number: ("triangle", p, (p + 1) * (p + 2) // 2) for p, number in enumerate((2, 9, 21), 1)},
    **{number: ("quadrilateral", p, (p + 1) ** 2) for p, number in enumerate((3, 10, 36), 1)},
    4: ("tetrahedron", 1, 4),
    11: ("tetrahedron", 2, 10),
    29: ("tetrahedron", 3, 20),
    5: ("hexahedron", 1, 8),
    12: ("hexahedron", 2, 27),
}
_OTHER_TYPES = dict.fromkeys((6, 13, 18), " (prisms)") | dict.fromkeys((7, 14, 19), " (pyramids)")
_Elements = list[tuple[int, Indices, list[int]]]
"""For each block: the element type, the nodes' tags and the physical groups."""
_ByEntity = dict[tuple[int, int], list[int]]


def read_gmsh(content: bytes) -> MeshData:
    """The file's mesh. A section may come several times, and then adds to the earlier ones."""
    layout, nodes, elements, warnings = None, [], [], []
    entities: _ByEntity = {}
    labels: dict[tuple[int, int], Label] = {}
    for name, body in sections(decode(content).encode() if wide_encoding(content) else content):
        if name == "meshformat":
            layout = Format.of(body)
        elif name == "physicalnames":
            labels |= _names(body)
        elif name == "grouplabels":
            labels |= {(d, tag): Label(n, s, aliases=(*a,)) for d, tag, n, s, a in json.loads(body)}
        elif name == "partitionedentities":
            raise InputError("is partitioned: save it whole, and it will be partitioned on reading")
        elif layout is None:
            continue
        elif name == "entities":
            entities |= _entities(Numbers(body, layout))
        elif name in ("nodes", "parametricnodes"):
            is_old = layout.version < 4
            nodes += [_nodes_2(body, layout, name != "nodes")] if is_old else _nodes_4(body, layout)
        elif name == "elements":
            is_old = layout.version < 4
            elements += _elements_2(body, layout) if is_old else _elements_4(body, layout, entities)
        elif name == "periodic" and body[:4].strip(b"0\0 \r\n"):
            warnings.append(
                "has a $Periodic section, but its sides are not joined: they are ordinary "
                'boundaries. Only a box can be "periodic"'
            )
    for name, found in ("MeshFormat", layout), ("Nodes", nodes), ("Elements", elements):
        if not found:
            raise InputError(f"is not a whole Gmsh mesh of format 2.2 or 4.1: it has no ${name}")

    tags, points = (np.concatenate(parts) for parts in zip(*nodes))
    differ = (points[rows_of(tags, tags, "node")] != points).any(axis=1)
    if differ.any() and np.isfinite(points).all():
        raise InputError(f"gives two places for node {tags[differ][0]}: renumber the nodes")
    rows = rows_of(np.concatenate([its.ravel() for _, its, _ in elements]), tags, "node")
    blocks, start = [], 0
    for kind, its_tags, numbers in elements:
        shape, degree, count = TYPES[kind]
        its_rows, start = rows[start : start + its_tags.size], start + its_tags.size
        groups = [labels.get((DIMENSIONS[shape], n), Label(n)) for n in numbers]
        ordered = its_rows.reshape(-1, count)[:, dolfinx_order(kind)]
        blocks.append(Block(shape, degree, ordered, groups))
    return MeshData(points, blocks, warnings=warnings + _lost_groups(labels, blocks))


def dolfinx_order(kind: int) -> Indices:
    """For each of DOLFINx's nodes of an element, its place among Gmsh's."""
    shape, _, count = TYPES[kind]
    if shape == "point":
        return np.zeros(1, dtype=int)
    return np.array(dolfinx.cpp.io.perm_gmsh(getattr(dolfinx.mesh.CellType, shape), count))


def _lost_groups(labels: dict[tuple[int, int], Label], blocks: list[Block]) -> list[str]:
    if not labels or any(block.groups for block in blocks):
        return []
    names = ", ".join(f"'{label.name}'" for label in labels.values())
    return [
        f"names the groups {names}, but has no element in them. Format 2.2 loses them under "
        "Mesh.SaveAll: save it as 4.1, or with Mesh.SaveAll = 0"
    ]


def _names(body: bytes) -> dict[tuple[int, int], Label]:
    labels = {}
    for dimension, number, name in re.findall(rb'(\d+)\s+-?(\d+)\s+"([^\r\n]*)"', body):
        try:
            text = name.decode()
        except UnicodeDecodeError:
            # A wrong guess cannot pass unseen: the name would then not match the problem file.
            text = name.decode("cp1252", errors="replace")
        labels[int(dimension), int(number)] = Label(int(number), text.strip())
    return labels


def _element_type(number: int) -> tuple[str, int, int]:
    if number not in TYPES:
        raise InputError(
            f"has elements of Gmsh type {number}{_OTHER_TYPES.get(number, '')}. Lines, triangles, "
            "quadrangles and tetrahedra are read up to order 3, and hexahedra up to order 2, with "
            "Mesh.SecondOrderIncomplete = 0"
        )
    return TYPES[number]


def _nodes_2(body: bytes, layout: Format, is_parametric: bool) -> tuple[Indices, Floats]:
    count, numbers = counted(body, layout)
    if is_parametric:
        table = np.empty((min(count, len(body)), 4))
        for row in table:
            row[0], row[1:] = numbers.one("i4"), numbers.take("f8", 3)
            # Then come the node's entity, and its coordinates on that curve or surface.
            numbers.take("f8", numbers.take("i4", 2)[0] % 3)
    elif layout.order:
        record = np.dtype([("tag", f"{layout.order}i4"), ("x", f"{layout.order}f8", 3)])
        nodes = numbers.records(record, count)
        table = np.column_stack([nodes["tag"], nodes["x"]])
    else:
        table = numbers.take("f8", 4 * count).reshape(-1, 4)
    numbers.finish()
    return table[:, 0].astype(np.int64), table[:, 1:]


def _elements_2(body: bytes, layout: Format) -> _Elements:
    """The elements of format 2, by type and group. Checkpoints rely on their order."""
    left, numbers = counted(body, layout)
    rows: dict[tuple[int, int], list[Indices]] = {}
    while left > 0:
        first, second, labels = map(int, numbers.ahead(3))
        kind = first if layout.order else second
        nodes = _element_type(kind)[2]
        # In binary, Gmsh gives each element a header, and other programs give one to many.
        has_own_headers = bool(layout.order) and second == 1
        head = 4 if has_own_headers else 1 if layout.order else 3
        width = head + labels + nodes
        if head == 1:
            count = int(numbers.take("i4", 3)[1])
        else:
            count = min(numbers.run_length(width, slice(0 if layout.order else 1, 3)), left)
        table = numbers.take("i4", count * width).reshape(count, width)
        physical = table[:, head] if labels else np.zeros(count, dtype=int)
        for number in (dict.fromkeys if has_own_headers else set)(physical.tolist()):
            rows.setdefault((kind, number), []).append(table[physical == number, -nodes:])
        left -= count
    numbers.finish()
    return [
        (kind, np.concatenate(parts), [abs(n)] if n else []) for (kind, n), parts in rows.items()
    ]


def _entities(numbers: Numbers) -> _ByEntity:
    """The physical groups of each entity, by its dimension and tag."""
    groups = {}
    for dimension, count in enumerate(numbers.take("size", 4).tolist()):
        for _ in range(count):
            tag = numbers.one("i4")
            numbers.take("f8", 6 if dimension else 3)
            groups[dimension, tag] = abs(numbers.take("i4", numbers.one("size"))).tolist()
            if dimension:
                numbers.take("i4", numbers.one("size"))
    return groups


def _nodes_4(body: bytes, layout: Format) -> list[tuple[Indices, Floats]]:
    numbers, blocks = Numbers(body, layout), []
    for _ in range(numbers.take("size", 4)[0]):
        dimension, _, is_parametric = numbers.take("i4", 3).tolist()
        count, width = numbers.one("size"), 3 + dimension * is_parametric
        tags = numbers.take("size", count)
        blocks.append((tags, numbers.take("f8", count * width).reshape(count, width)[:, :3]))
    numbers.finish()
    return blocks


def _elements_4(body: bytes, layout: Format, groups: _ByEntity) -> _Elements:
    numbers, blocks = Numbers(body, layout), []
    for _ in range(numbers.take("size", 4)[0]):
        _, entity, kind = numbers.take("i4", 3).tolist()
        count, (shape, _, nodes) = numbers.one("size"), _element_type(kind)
        table = numbers.take("size", count * (1 + nodes)).reshape(count, 1 + nodes)
        blocks.append((kind, table[:, 1:], groups.get((DIMENSIONS[shape], entity), [])))
    numbers.finish()
    return blocks
