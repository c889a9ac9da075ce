"""Reads the mesh of an Abaqus or CalculiX input file, with its sets and surfaces.

meshio drops surfaces and an instance's position, and can give a set to the wrong elements.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...arrays import Indices
from ...errors import InputError
from ...files.text import decode, read_bytes
from .content import SUPPORTED, Block, Label, MeshData, from_vtk_order, rows_of
from .exodus import sides

_PLANE = "(CPS|CPE|CPEG|CAX|DC2D|DCAX|AC2D|ACAX|M3D|R3D|SFM3D|S|DS)"
# The start of a type's name, and the shape, degree and nodes that it stands for.
_TYPES = {
    "(C3D|DC3D|AC3D)4": ("tetrahedron", 1, 4),
    "(C3D|DC3D|AC3D)10": ("tetrahedron", 2, 10),
    "(C3D|DC3D|AC3D)8": ("hexahedron", 1, 8),
    f"{_PLANE}3|STRI3": ("triangle", 1, 3),
    f"{_PLANE}6|STRI65": ("triangle", 2, 6),
    f"{_PLANE}4": ("quadrilateral", 1, 4),
    f"{_PLANE}9": ("quadrilateral", 2, 9),
    "(T2D|T3D|DC1D|R2D)2|B[23]1": ("interval", 1, 2),
    "(T2D|T3D|DC1D)3|B[23]2": ("interval", 2, 3),
}
# For each of Abaqus's faces of a solid, its place among those of Exodus.
_FACES = {"tetrahedron": [3, 0, 1, 2], "hexahedron": [4, 5, 0, 1, 2, 3]}
# These make, move or join nodes and elements.
_REFUSED = {"ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system", "tie", "import"}
_DEEPEST_INCLUDE = 10
_Card = tuple[str, dict[str, str], list[list[str]]]


def read_abaqus(content: bytes, folder: Path) -> MeshData:
    deck, counts = _Deck(), {"part": 0, "instance": 0}
    for keyword, options, rows in _cards(_lines(content, folder, 0)):
        if keyword in counts:
            counts[keyword] += 1
        if max(counts.values()) > 1:
            raise InputError(f"has more than one *{keyword.upper()}: merge them into one part")
        if keyword in _REFUSED:
            raise InputError(
                f"uses *{keyword.upper()}, which is not supported: list the mesh whole"
            )
        for name in "input", "system", "offset":
            if keyword in ("node", "element") and options.get(name, "r").lower() != "r":
                raise InputError(f"has a *{keyword.upper()} with {name.upper()}, not supported")
        deck.add(keyword, options, rows)
    return deck.mesh()


def _lines(content: bytes, folder: Path, depth: int) -> Iterator[str]:
    for line in map(str.strip, decode(content).split("\n")):
        if include := re.match(r'\*include\s*,\s*input\s*=\s*"?([^",]+)', line, re.IGNORECASE):
            if depth == _DEEPEST_INCLUDE:
                raise InputError("has an *INCLUDE that leads in a circle")
            try:
                included = read_bytes(folder / include[1].strip().replace("\\", "/"))
            except InputError as error:
                raise InputError(f"has an *INCLUDE, and {error.reason}") from None
            yield from _lines(included, folder, depth + 1)
        elif line and not line.startswith("**"):
            yield line


def _cards(lines: Iterator[str]) -> list[_Card]:
    cards: list[_Card] = []
    for line in lines:
        while line.startswith("*") and line.endswith(",") and (more := next(lines, "")):
            if not re.match("[A-Za-z]", more):
                return cards + _cards(iter([line[:-1], more, *lines]))
            line += more
        words = [word.strip().strip('"') for word in line.rstrip(", ").split(",")]
        if line.startswith("*"):
            pairs = (word.partition("=") for word in words[1:])
            options = {key.strip().lower(): value.strip().strip('"') for key, _, value in pairs}
            cards.append((words[0][1:].strip().lower(), options, []))
        elif cards:
            cards[-1][2].append(words)
    return cards


class _Deck:
    """Names are the same in any letter case, and keep their first spelling."""

    def __init__(self) -> None:
        self._nodes: list[list[float]] = []
        self._elements: list[tuple[str, int, Indices]] = []
        self._sets: dict[str, dict[str, list[int]]] = {"nset": {}, "elset": {}}
        self._faces: list[tuple[Label, list[int], str]] = []
        self._labels: dict[str, Label] = {}
        self._internal: set[str] = set()
        self._position: list[list[float]] = []

    def add(self, keyword: str, options: dict[str, str], rows: list[list[str]]) -> None:
        if keyword == "node":
            nodes = [[float(word or 0) for word in [*row, "", "", ""][:4]] for row in rows]
            self._nodes += nodes
            self._extend("nset", options.get("nset"), [int(node[0]) for node in nodes])
        elif keyword == "element":
            shape, degree, count = _element_type(options.get("type", "").upper())
            table = np.array([w for row in rows for w in row], dtype=np.int64).reshape(
                -1, count + 1
            )
            numbers = table[:, 0].tolist()
            # A curved line lists its middle node second.
            self._elements.append(
                (
                    shape,
                    degree,
                    table[:, [0, 1, 3, 2]] if (shape, degree) == ("interval", 2) else table,
                )
            )
            self._extend("elset", options.get("elset"), numbers)
        elif keyword in self._sets:
            self._extend(keyword, options.get(keyword), self._listed(keyword, options, rows))
            self._internal |= (
                {options.get(keyword, "").casefold()} if "internal" in options else set()
            )
        elif keyword == "surface" and (kind := options.get("type", "element").lower()) == "node":
            members = [n for row in rows for n in self._members("nset", row[0])]
            self._extend("nset", options.get("name"), members)
        elif keyword == "surface" and kind == "element":
            label = self._label(options.get("name", "surface"))
            self._faces += [(label, self._members("elset", r[0]), "".join(r[1:2])) for r in rows]
        elif keyword == "instance":
            self._position = [[float(word or 0) for word in row] for row in rows]

    def _listed(self, kind: str, options: dict[str, str], rows: list[list[str]]) -> list[int]:
        if kind == "nset" and "elset" in options:
            chosen = self._members("elset", options["elset"])
            return [
                int(n) for *_, t in self._elements for n in t[np.isin(t[:, 0], chosen), 1:].flat
            ]
        if "generate" in options:
            spans = ([*map(int, row), 1][:3] for row in rows)
            return [n for first, last, step in spans for n in range(first, last + 1, step)]
        return [n for row in rows for word in row if word for n in self._members(kind, word)]

    def _label(self, name: str) -> Label:
        return self._labels.setdefault(name.casefold(), Label(None, name))

    def _extend(self, kind: str, name: str | None, members: list[int]) -> None:
        if name:
            self._label(name)
            self._sets[kind].setdefault(name.casefold(), []).extend(members)

    def _members(self, kind: str, word: str) -> list[int]:
        """A number or the name of a set, perhaps after its instance's name and a dot."""
        for name in word.casefold(), word.casefold().partition(".")[2]:
            if name.isdecimal() or name in self._sets[kind]:
                return [int(name)] if name.isdecimal() else self._sets[kind][name]
        raise InputError(f"refers to the {kind.upper()} {word}, which is not defined before")

    def mesh(self) -> MeshData:
        if not (self._nodes and self._elements):
            raise InputError("is not an Abaqus mesh: it needs a *NODE and an *ELEMENT")
        nodes = np.array(self._nodes)[::-1]  # Of two nodes with one number, the later counts.
        numbers, data = nodes[:, 0].astype(np.int64), MeshData(self._placed(nodes[:, 1:]), [])
        shown = {
            kind: {
                self._labels[name]: its for name, its in sets.items() if name not in self._internal
            }
            for kind, sets in self._sets.items()
        }
        for shape, degree, table in self._elements:
            cells = rows_of(table[:, 1:], numbers, "node")
            ordered = from_vtk_order(shape, cells)
            data.blocks.append(Block(shape, degree, ordered, []))
            for label, members in shown["elset"].items():
                is_in = np.isin(table[:, 0], members)
                data.blocks.append(Block(shape, degree, ordered[is_in], [label]))
            for label, members, face in self._faces:
                chosen = cells[np.isin(table[:, 0], members)]
                if len(chosen) and (side := re.fullmatch(r"[SE]([1-6])", face.upper())):
                    number = _FACES.get(shape, range(4))[int(side[1]) - 1]
                    data.blocks.append(sides(shape, chosen, np.full(len(chosen), number), label))
                elif len(chosen) and not face:
                    data.warnings.append(
                        f"gives no face for the surface '{label.name}', which is left out"
                    )
        for label, members in shown["nset"].items():
            data.node_sets[label] = rows_of(np.array(members, dtype=np.int64), numbers, "node")
        return data

    def _placed(self, points: np.ndarray) -> np.ndarray:
        """An instance is moved, and then turned about the line through two points."""
        if self._position:
            points = points + [*self._position[0], 0, 0][:3]
        if len(self._position) > 1:
            from scipy.spatial.transform import Rotation

            start, end, degrees = np.split(np.array(self._position[1]), [3, 6])
            axis = (end - start) / np.linalg.norm(end - start)
            points = start + Rotation.from_rotvec(degrees * axis, degrees=True).apply(
                points - start
            )
        return points


def _element_type(name: str) -> tuple[str, int, int]:
    for pattern, kind in _TYPES.items():
        if re.fullmatch(f"({pattern})([A-Z].*)?", name):
            return kind
    raise InputError(f"has elements of the type {name}, which is not supported. {SUPPORTED}")
