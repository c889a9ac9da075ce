"""Reads the mesh of an Abaqus or CalculiX input file, with its sets and surfaces.

meshio drops surfaces and an instance's position, and can give a set to the wrong elements.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Indices
from ...errors import InputError
from .abaqus_cards import Card, read_cards
from .content import SIDES, SUPPORTED, Block, Label, MeshData, rows_of, sides, vtk_block

_SHELL = "(S|DS)"
_MEMBRANE = "(M3D|R3D|SFM3D)"
_PLANE = f"(CPS|CPE|CPEG|CAX|DC2D|DCAX|AC2D|ACAX|{_MEMBRANE}|{_SHELL})"
# The start of a type's name, and the shape and the number of nodes that it stands for.
_TYPES = {
    "(C3D|DC3D|AC3D)4": ("tetrahedron", 4),
    "(C3D|DC3D|AC3D)10": ("tetrahedron", 10),
    "(C3D|DC3D|AC3D)8": ("hexahedron", 8),
    f"{_PLANE}3|STRI3": ("triangle", 3),
    f"{_PLANE}6|STRI65": ("triangle", 6),
    f"{_PLANE}4": ("quadrilateral", 4),
    f"{_PLANE}9": ("quadrilateral", 9),
    "(T2D|T3D|DC1D|R2D)2|B[23]1": ("interval", 2),
    "(T2D|T3D|DC1D)3|B[23]2": ("interval", 3),
}
# Point masses, springs and the like, which fill no space.
_LUMPED = re.compile("MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP")
# For each of Abaqus's faces of a solid, its place in SIDES.
_FACES = {"tetrahedron": [3, 0, 1, 2], "hexahedron": [4, 5, 0, 1, 2, 3]}
# These make, move or join nodes and elements.
_REFUSED = {"ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "tie", "import"}


class _Elements(NamedTuple):
    """The elements of one *ELEMENT card. `nodes` has their nodes' numbers, in VTK's order."""

    type: str
    shape: str
    numbers: Indices
    nodes: Indices


@dataclass
class _Set:
    """A set of nodes or elements, or a surface, which has `faces`: elements with a face's name."""

    name: str
    is_internal: bool = False
    members: list[int] = field(default_factory=list)
    faces: list[tuple[list[int], str]] = field(default_factory=list)


@dataclass
class _Scope:
    """A part or the assembly, each of which has numbers and names of its own.

    Attributes:
        sets: By their keyword and their name in lower case.
        instance: For an assembly, the name of its instance and the part that this places.
    """

    nodes: dict[int, list[float]] = field(default_factory=dict)
    elements: list[_Elements] = field(default_factory=list)
    lumped: set[int] = field(default_factory=set)
    sets: dict[tuple[str, str], _Set] = field(default_factory=dict)
    instance: "tuple[str, _Scope] | None" = None

    def add(self, card: Card) -> None:
        keyword, options, rows = card
        if keyword == "node":
            nodes = {int(row[0]): _numbers([*row, "", "", ""][1:4]) for row in rows}
            self.nodes |= nodes
            self._extend("nset", options.get("nset"), self._own("nset", list(nodes)))
        elif keyword == "element":
            numbers = self._add_elements(options.get("type", "").upper(), rows)
            self._extend("elset", options.get("elset"), self._own("elset", numbers))
        elif keyword in ("nset", "elset"):
            found = self._extend(keyword, options.get(keyword), self._listed(card))
            found.is_internal |= "internal" in options
        elif keyword == "surface" and (kind := options.get("type", "element").lower()) == "node":
            members = [n for row in rows for n in self._members("nset", row[0])]
            self._extend("nset", options.get("name"), members)
        elif keyword == "surface" and kind == "element":
            faces = self._extend(keyword, options.get("name", "surface"), []).faces
            if "combine" in options or "crop" in options:
                faces.append(([], ""))
            else:
                faces += [(self._members("elset", r[0]), "".join(r[1:2]).upper()) for r in rows]

    def _add_elements(self, name: str, rows: list[list[str]]) -> list[int]:
        if _LUMPED.match(name):
            self.lumped |= {int(row[0]) for row in rows}
            return []
        kinds = (
            kind for start, kind in _TYPES.items() if re.fullmatch(f"({start})([A-Z].*)?", name)
        )
        if not (kind := next(kinds, None)):
            raise InputError(
                f"has elements of the type {name}, which is not supported. {SUPPORTED}"
            )
        table = np.array([w for row in rows for w in row], dtype=np.int64).reshape(-1, kind[1] + 1)
        # A curved line lists its middle node second.
        nodes = table[:, [1, 3, 2]] if kind == ("interval", 3) else table[:, 1:]
        self.elements.append(_Elements(name, kind[0], table[:, 0], nodes))
        return table[:, 0].tolist()

    def _own(self, kind: str, numbers: list[int]) -> list[int]:
        """Those that belong to the mesh, unlike lumped elements and an assembly's own nodes."""
        apart = self.lumped if kind == "elset" else self.nodes if self.instance else ()
        return [number for number in numbers if number not in apart]

    def _extend(self, kind: str, name: str | None, members: list[int]) -> _Set:
        found = self.sets.setdefault((kind, name.casefold()), _Set(name)) if name else _Set("")
        found.members += members
        return found

    def _listed(self, card: Card) -> list[int]:
        kind, options, rows = card
        scope = self.instance[1] if self.instance and "instance" in options else self
        if kind == "nset" and "elset" in options:
            chosen = scope._members("elset", options["elset"])
            elements = (self.instance[1] if self.instance else self).elements
            return [int(n) for e in elements for n in e.nodes[np.isin(e.numbers, chosen)].flat]
        if "generate" in options:
            spans = ([*map(int, row), 1][:3] for row in rows)
            return scope._own(kind, [n for a, b, step in spans for n in range(a, b + 1, step)])
        return [n for row in rows for word in row if word for n in scope._members(kind, word)]

    def _members(self, kind: str, word: str) -> list[int]:
        """Those of a number or of a set's name, perhaps after the instance's name and a dot."""
        if word.isdecimal():
            return self._own(kind, [int(word)])
        if found := self.sets.get((kind, word.casefold())):
            return found.members
        if self.instance:
            name, part = self.instance
            return part._members(kind, re.sub(rf'(?i)^{re.escape(name)}"?\."?', "", word))
        raise InputError(f"refers to the {kind.upper()} {word}, which is not defined before")

    def visible_sets(self) -> list[tuple[str, Label, _Set]]:
        """With their keywords. A part's set that the assembly's hides goes by INSTANCE.NAME."""
        shown = [(kind, Label(None, s.name), s) for (kind, _), s in self.sets.items()]
        if self.instance:
            name, part = self.instance
            taken = {(kind == "elset", key) for kind, key in self.sets}
            for (kind, key), its in reversed(part.sets.items()):
                prefix = f"{name}." * ((kind == "elset", key) in taken)
                shown.insert(0, (kind, Label(None, prefix + its.name), its))
        return [entry for entry in shown if not entry[2].is_internal]


def read_abaqus(content: bytes, folder: Path) -> MeshData:
    assembly = scope = _Scope()
    parts: dict[str, _Scope] = {}
    position: list[list[float]] = []
    for card in read_cards(content, folder):
        _refuse_unsupported(card)
        name = card.options.get("name", "")
        if card.keyword == "part":
            scope = parts[name.casefold()] = _Scope()
        elif card.keyword == "instance":
            if assembly.instance:
                raise InputError("has more than one *INSTANCE: merge them into one part")
            part = card.options.get("part", "")
            if part.casefold() not in parts:
                raise InputError(f"has an *INSTANCE of the part '{part}', which is not in the file")
            scope, position = parts[part.casefold()], [_numbers(row) for row in card.rows]
            assembly.instance = name, scope
        elif card.keyword in ("assembly", "endinstance"):
            scope = assembly
        else:
            scope.add(card)
    if not assembly.instance and len(parts) > 1:
        raise InputError("has more than one *PART, and no *INSTANCE: merge them into one part")
    if parts and assembly.elements:
        raise InputError("has an *ELEMENT outside its part: move it into the part")
    top = assembly if assembly.instance else next(iter(parts.values()), assembly)
    return _mesh(top, position)


def _refuse_unsupported(card: Card) -> None:
    keyword, options, rows = card
    # A *SYSTEM without data only returns to the global axes.
    if keyword in _REFUSED or (keyword == "system" and rows):
        raise InputError(f"uses *{keyword.upper()}, which is not supported: list the mesh whole")
    if keyword in ("node", "element", "nset", "elset", "instance"):
        for name in "input", "system", "offset":
            if options.get(name, "r").lower() != "r":
                raise InputError(f"has a *{keyword.upper()} with {name.upper()}, not supported")
        if any(word.startswith("<") for row in rows for word in row):
            raise InputError(f"has a *PARAMETER in a *{keyword.upper()}: write its value there")


def _numbers(words: list[str]) -> list[float]:
    return [float(word.lower().replace("d", "e") or 0) for word in words]


def _mesh(top: _Scope, position: list[list[float]]) -> MeshData:
    part, sets = top.instance[1] if top.instance else top, top.visible_sets()
    if not (part.nodes and part.elements):
        raise InputError("is not an Abaqus mesh: it needs a *NODE and an *ELEMENT")
    # Checkpoints rely on this order of the nodes.
    numbers, points = np.array([*part.nodes])[::-1], np.array([*part.nodes.values()])[::-1]
    data = MeshData(_placed(points, position), [])
    for elements in part.elements:
        cells = rows_of(elements.nodes, numbers, "node")
        data.blocks.append(whole := vtk_block(elements.shape, cells, elements.type))
        for kind, label, its in sets:
            if kind == "elset":
                chosen = whole.nodes[np.isin(elements.numbers, its.members)]
                data.blocks.append(Block(whole.shape, whole.degree, chosen, [label]))
            for members, face in its.faces:
                chosen = cells[np.isin(elements.numbers, members)]
                if face and len(chosen) and (side := _side(elements, face)) is not None:
                    data.blocks.append(sides(whole.shape, chosen, [side] * len(chosen), label))
    for kind, label, its in sets:
        if kind == "nset":
            data.node_sets[label] = np.flatnonzero(np.isin(numbers, its.members))
        elif any(not face for _, face in its.faces):
            data.warnings.append(f"gives no face for the surface '{label.name}', which is left out")
    return data


def _side(elements: _Elements, face: str) -> int | None:
    """The face's place in SIDES, or None for the top or the bottom of a flat element."""
    count = len(SIDES[elements.shape][1])
    names: dict[str, int | None] = dict.fromkeys(["SPOS", "SNEG", "SP", "SN"])
    for number, side in enumerate(_FACES.get(elements.shape, range(count)), start=1):
        names[f"E{number}"] = names[f"END{number}"] = side
        if re.match(f"{_SHELL}[0-9]", elements.type):
            # CalculiX counts a shell's bottom and top first, and then its edges.
            names |= {"S1": None, "S2": None, f"S{number + 2}": side}
        elif not re.match(f"{_MEMBRANE}|STRI", elements.type):
            names[f"S{number}"] = side
    if face not in names:
        raise InputError(f"has a surface on the face {face} of {elements.type}, which is not known")
    return names[face]


def _placed(points: Floats, position: list[list[float]]) -> Floats:
    """An instance is moved, and then turned about the line through two points."""
    if position:
        points = points + [*position[0], 0, 0][:3]
    if len(position) > 1:
        from scipy.spatial.transform import Rotation

        start, end, degrees = np.split(np.array(position[1]), [3, 6])
        turn = Rotation.from_rotvec(degrees * (end - start) / np.linalg.norm(end - start), True)
        points = start + turn.apply(points - start)
    return points
