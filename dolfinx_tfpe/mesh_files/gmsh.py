"""Reads Gmsh 2.2 and 4.1, as text or binary, with NumPy alone.

meshio refuses files with no physical groups in some entities, and keeps only the first group of
an entity in several. Gmsh's own module needs graphics libraries.
"""

import re

import dolfinx
import numpy as np

from ..arrays import Floats, Indices
from ..errors import InputError
from ..files.text import decode, wide_encoding
from .content import DIMENSIONS, Block, MeshData

# Gmsh's element type: shape, degree and nodes.
_TYPES = {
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
_SECTION = re.compile(rb"\$(\w+)[ \t]*(?:\r?\n|\r)")


class _Numbers:
    """The numbers of one section, in order."""

    def __init__(self, body: bytes, byte_order: str | None) -> None:
        self._order, self._at = byte_order, 0
        self._body = body
        self._values = np.zeros(0) if byte_order else np.array(body.split(), dtype=float)

    def take(self, kind: str, count: int) -> np.ndarray:
        """`kind` is how a binary file stores them: i4, i8 or f8."""
        if self._order:
            return self.records(np.dtype(self._order + kind), count)
        values = self._values[self._at : self._at + count]
        if len(values) != count:
            raise ValueError("it holds fewer numbers than it announces")
        self._at += count
        return values if kind == "f8" else values.astype(np.int64)

    def records(self, dtype: np.dtype, count: int) -> np.ndarray:
        if not 0 <= count * dtype.itemsize <= len(self._body) - self._at:
            raise ValueError("it holds fewer numbers than it announces")
        self._at += count * dtype.itemsize
        return np.frombuffer(self._body, dtype, count, self._at - count * dtype.itemsize)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def run_length(self, width: int, columns: slice) -> int:
        """In text, how many of the coming records agree with the first in these columns."""
        ahead = self._values[self._at : self._at + 4096 * width]
        records = ahead[: len(ahead) // width * width].reshape(-1, width)[:, columns]
        return int(np.append((records == records[0]).all(axis=1), False).argmin())

    def peek(self, count: int) -> list[int]:
        return [int(value) for value in self._values[self._at : self._at + count]]

    def finish(self) -> None:
        if self._body[self._at :].strip() if self._order else self._at != len(self._values):
            raise ValueError("it holds more numbers than it announces")


def read_gmsh(content: bytes) -> MeshData:
    if wide_encoding(content):
        content = decode(content).encode()
    sections = _sections(content)
    for name in "meshformat", "nodes", "elements":
        if name not in sections:
            raise InputError(f"is not a whole Gmsh mesh: it has no ${name.title()} section")
    if "partitionedentities" in sections:
        raise InputError("is partitioned: save it whole, and it will be partitioned on reading")
    version, is_binary, size = sections["meshformat"].split()[:3]
    if float(version) not in (2, 2.1, 2.2, 4.1) or float(size) != 8:
        raise InputError(f"is in Gmsh format {version.decode()}: save it as 4.1 or 2.2")
    little = sections["meshformat"].partition(b"\n")[2].startswith(b"\x01")
    order = ("<" if little else ">") if float(is_binary) else None
    if float(version) < 4:
        tags, points = _nodes_2(sections["nodes"], order)
        blocks = _elements_2(sections["elements"], order)
    else:
        groups = _entities(_Numbers(sections["entities"], order)) if "entities" in sections else {}
        tags, points = _nodes_4(_Numbers(sections["nodes"], order))
        blocks = _elements_4(_Numbers(sections["elements"], order), groups)

    by_tag = np.argsort(tags)
    for block in blocks:
        rows = by_tag[np.searchsorted(tags, block.nodes, sorter=by_tag).clip(max=len(tags) - 1)]
        if not np.array_equal(tags[rows], block.nodes):
            raise InputError("has an element with a node that is not in the file")
        if block.shape != "point":
            shape = getattr(dolfinx.mesh.CellType, block.shape)
            rows = rows[:, dolfinx.cpp.io.perm_gmsh(shape, rows.shape[1])]
        block.nodes = rows
    return MeshData(points, blocks, _names(sections.get("physicalnames", b"")))


def _sections(content: bytes) -> dict[str, bytes]:
    sections, position = {}, 0
    while start := _SECTION.search(content, position):
        end = re.compile(rb"\$End" + start[1], re.IGNORECASE).search(content, start.end())
        if end is None:
            raise InputError(f"is truncated: its ${start[1].decode()} section does not end")
        sections[start[1].decode().lower()] = content[start.end() : end.start()]
        position = end.end()
    return sections


def _names(body: bytes) -> dict[tuple[int, int], str]:
    names = {}
    for dimension, number, name in re.findall(rb'(\d+)\s+(\d+)\s+"([^\r\n]*)"', body):
        try:
            text = name.decode()
        except UnicodeDecodeError:
            # A wrong guess cannot pass unseen: the name would then not match the problem file.
            text = name.decode("cp1252", errors="replace")
        names[int(dimension), int(number)] = text.strip()
    return names


def _element_type(number: int) -> tuple[str, int, int]:
    if number not in _TYPES:
        raise InputError(
            f"has elements of Gmsh type {number}. Lines, triangles, quadrangles and tetrahedra are "
            "read up to order 3, and hexahedra up to order 2, with Mesh.SecondOrderIncomplete = 0"
        )
    return _TYPES[number]


def _counted(body: bytes, order: str | None) -> tuple[int, _Numbers]:
    count = re.match(rb"\s*(\d+)[ \t]*\r?\n?", body)
    if count is None:
        raise ValueError("a section does not start with its size")
    return int(count[1]), _Numbers(body[count.end() :], order)


def _nodes_2(body: bytes, order: str | None) -> tuple[Indices, Floats]:
    count, numbers = _counted(body, order)
    if order:
        nodes = numbers.records(np.dtype([("tag", f"{order}i4"), ("x", f"{order}f8", 3)]), count)
        tags, points = nodes["tag"], nodes["x"]
    else:
        table = numbers.take("f8", 4 * count).reshape(-1, 4)
        tags, points = table[:, 0], table[:, 1:]
    numbers.finish()
    return tags.astype(np.int64), points.astype(float)


def _elements_2(body: bytes, order: str | None) -> list[Block]:
    left, numbers = _counted(body, order)
    rows: dict[tuple[int, int], list[Indices]] = {}
    while left > 0:
        if order:
            kind, count, labels = numbers.take("i4", 3).tolist()
        else:
            _, kind, labels = numbers.peek(3)
        head, nodes = 1 if order else 3, _element_type(kind)[2]
        width = head + labels + nodes
        count = count if order else min(numbers.run_length(width, slice(1, 3)), left)
        table = numbers.take("i4", count * width).reshape(count, width)
        physical = table[:, head] if labels else np.zeros(count, dtype=int)
        for number in set(physical.tolist()):
            rows.setdefault((kind, number), []).append(table[physical == number, -nodes:])
        left -= count
    numbers.finish()
    return [
        Block(*_TYPES[kind][:2], np.concatenate(parts), [abs(number)] if number else [])
        for (kind, number), parts in rows.items()
    ]


def _entities(numbers: _Numbers) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each entity, by its dimension and tag."""
    groups = {}
    for dimension, count in enumerate(numbers.take("i8", 4).tolist()):
        for _ in range(count):
            tag = numbers.one("i4")
            numbers.take("f8", 6 if dimension else 3)
            groups[dimension, tag] = abs(numbers.take("i4", numbers.one("i8"))).tolist()
            if dimension:
                numbers.take("i4", numbers.one("i8"))
    return groups


def _nodes_4(numbers: _Numbers) -> tuple[Indices, Floats]:
    tags, points = [], []
    for _ in range(numbers.take("i8", 4)[0]):
        dimension, _, is_parametric = numbers.take("i4", 3).tolist()
        count, width = numbers.one("i8"), 3 + dimension * is_parametric
        tags.append(numbers.take("i8", count))
        points.append(numbers.take("f8", count * width).reshape(count, width)[:, :3])
    numbers.finish()
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(numbers: _Numbers, groups: dict[tuple[int, int], list[int]]) -> list[Block]:
    blocks = []
    for _ in range(numbers.take("i8", 4)[0]):
        _, entity, kind = numbers.take("i4", 3).tolist()
        count, (shape, degree, nodes) = numbers.one("i8"), _element_type(kind)
        table = numbers.take("i8", count * (1 + nodes)).reshape(count, 1 + nodes)
        blocks.append(
            Block(shape, degree, table[:, 1:], groups.get((DIMENSIONS[shape], entity), []))
        )
    numbers.finish()
    return blocks
