"""Saves a mesh with its groups as binary Gmsh 4.1, from which `read_mesh` gives it back."""

import itertools
import json
import os
from collections.abc import Iterator
from pathlib import Path

import dolfinx
import numpy as np

from ...arrays import Indices
from ...errors import InputError
from ...files.folder import replacing, writing
from ..groups import Group
from ..whole import WholeMesh, gather
from .content import DIMENSIONS, SIDES
from .gmsh import TYPES, dolfinx_order

_KINDS = {(shape, degree): kind for kind, (shape, degree, _) in TYPES.items()}
_Entity = tuple[int, tuple[int, ...]]
"""A dimension, and the physical groups that some elements share."""


def write_mesh(mesh: dolfinx.mesh.Mesh, path: str | os.PathLike[str]) -> None:
    """Write the mesh, on a call from all ranks. Cells and nodes keep their order of input."""
    whole, path = gather(mesh), Path(path)
    with writing(path.parent, mesh.comm):
        if whole is not None:
            if (whole.shape, whole.degree) not in _KINDS:
                raise InputError(f"cannot save a {whole.shape} of order {whole.degree} in {path}")
            with replacing(path) as file:
                for name, body in _sections(whole):
                    file.write(b"$%s\n%s\n$End%s\n" % (name, body, name))


def _pack(kind: str, *numbers: object) -> bytes:
    return b"".join(np.asarray(entry, dtype=f"<{kind}").tobytes() for entry in numbers)


def _tags(groups: list[Group]) -> dict[Group, int]:
    """Each group's physical tag: its own number if that is positive and unique, or a spare one."""
    numbers = [group.number or 0 for group in groups]
    spare = (n for n in itertools.count(1) if n not in numbers)
    return {
        g: n if n > 0 and numbers.count(n) == 1 else next(spare) for g, n in zip(groups, numbers)
    }


def _sections(whole: WholeMesh) -> Iterator[tuple[bytes, bytes]]:
    top = DIMENSIONS[whole.shape]
    tags = {top - 1: _tags([*whole.facet_groups]), top: _tags([*whole.cell_groups])}
    groups = [(dimension, tag, g) for dimension, its in tags.items() for g, tag in its.items()]
    yield b"MeshFormat", b"4.1 1 8\n" + _pack("i4", 1)
    names = [f"{d} {tag} {json.dumps(g.name, ensure_ascii=False)}" for d, tag, g in groups]
    yield b"PhysicalNames", "\n".join([str(len(names)), *names]).encode()
    # Gmsh skips this section, which holds what its own cannot: aliases, and any number or none.
    labels = json.dumps([[d, tag, g.number, g.name, g.aliases] for d, tag, g in groups])
    yield b"GroupLabels", labels.replace("$", r"\u0024").encode()

    blocks = _blocks(whole, tags[top - 1], tags[top])
    entities = {e: n for n, e in enumerate(sorted({entity for entity, *_ in blocks}), start=1)}
    points = np.pad(whole.points, [(0, 0), (0, 3 - whole.points.shape[1])])
    box = np.concatenate([points.min(axis=0), points.max(axis=0)])
    body = [_pack("i8", np.bincount([dimension for dimension, _ in entities], minlength=4))]
    for (dimension, physical), number in entities.items():
        body += [_pack("i4", number), _pack("f8", box[: 6 if dimension else 3])]
        body += [_pack("i8", len(physical)), _pack("i4", physical), _pack("i8", [0][:dimension])]
    yield b"Entities", b"".join(body)

    count = len(points)
    body = [_pack("i8", 1, count, 1, count), _pack("i4", top, len(entities), 0), _pack("i8", count)]
    yield b"Nodes", b"".join([*body, _pack("i8", np.arange(count) + 1), _pack("f8", points)])

    count, done = sum(len(nodes) for *_, nodes in blocks), 0
    body = [_pack("i8", len(blocks), count, 1, count)]
    for entity, kind, nodes in blocks:
        table = np.column_stack(
            [done + np.arange(len(nodes)), nodes[:, np.argsort(dolfinx_order(kind))]]
        )
        body += [_pack("i4", entity[0], entities[entity], kind), _pack("i8", len(nodes), table + 1)]
        done += len(nodes)
    yield b"Elements", b"".join(body)


def _blocks(
    whole: WholeMesh, facet_tags: dict[Group, int], cell_tags: dict[Group, int]
) -> list[tuple[_Entity, int, Indices]]:
    """The facets group by group, and then each run of cells that are in the same groups."""
    top, facet_kind = DIMENSIONS[whole.shape], _KINDS[SIDES[whole.shape][0], 1]
    blocks: list[tuple[_Entity, int, Indices]] = [
        ((top - 1, (facet_tags[group],)), facet_kind, vertices)
        for group, vertices in whole.facet_groups.items()
    ]
    is_in = np.zeros((len(whole.cells), len(cell_tags)), dtype=bool)
    for column, rows in enumerate(whole.cell_groups.values()):
        is_in[rows, column] = True
    starts = np.flatnonzero(np.append(True, (is_in[1:] != is_in[:-1]).any(axis=1)))
    for start, cells in zip(starts, np.split(whole.cells, starts[1:])):
        physical = tuple(itertools.compress(cell_tags.values(), is_in[start]))
        blocks.append(((top, physical), _KINDS[whole.shape, whole.degree], cells))
    return blocks
