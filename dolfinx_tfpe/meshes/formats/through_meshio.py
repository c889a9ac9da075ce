"""Reads VTK files and plain surfaces, with the groups that meshio finds."""

import contextlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from .content import POLYGONS, SUPPORTED, Block, MeshData, tagged, vtk_block

SUFFIXES = ".vtu", ".vtk", ".stl", ".off", ".ply"
# The shape of each family of meshio's cell types.
_SHAPES = {"vertex": "point", "line": "interval", "curve": "interval"}
_SHAPES |= {"quad": "quadrilateral", "tetra": "tetrahedron"}


def read_through_meshio(content: bytes, suffix: str) -> MeshData:
    mesh = _parse(content, suffix)
    data = MeshData(np.asarray(mesh.points, dtype=float), [])
    names = [name for name in mesh.cell_data if not re.search("geometrical|^vtk", name)]
    for place, cells in enumerate(mesh.cells):
        block = _block(cells.type, np.asarray(cells.data, dtype=np.int64))
        data.blocks.append(block)
        for name in [name for name in names if "physical" in name] or names:
            tags = np.asarray(mesh.cell_data[name][place])
            if tags.size == len(block.nodes) and np.all(tags == np.rint(tags)):
                data.blocks += tagged(block, tags.astype(np.int64).ravel(), name)
    return data


def _parse(content: bytes, suffix: str) -> Any:
    import meshio

    if suffix == ".vtu":
        if content.partition(b"<AppendedData")[0].count(b"<Piece") > 1:
            raise InputError("has several pieces: merge them, as ParaView's Clean to Grid does")
        # meshio refuses version 2, which differs only in Lagrange hexahedra.
        content = re.sub(rb'(<VTKFile[^>]*version=")2\.\d', rb"\g<1>1.0", content, count=1)
    elif suffix == ".stl" and content.lstrip().startswith(b"solid") and content.isascii():
        # meshio fails on blank lines.
        content = b"".join(line + b"\n" for line in content.splitlines() if line.strip())
    elif suffix == ".off" and re.match(rb"\s*(ST)?C?N?OFF", content):
        content = _plain_off(content)
    said = io.StringIO()
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(said):
        copy = Path(folder) / f"mesh{suffix}"
        copy.write_bytes(content)
        try:
            # meshio.read would end the process on a bad file. Its test for binary STL overflows.
            with np.errstate(over="ignore"):
                mesh = getattr(meshio, suffix[1:]).read(str(copy))
        except MemoryError:
            raise
        except Exception as error:
            reason = f"{type(error).__name__}: {error}".rstrip(": ")
            raise InputError(f"is damaged, or meshio cannot read it ({reason})") from None
    if dropped := re.search(r"cannot\s+handle\s+\(type\s+(\d+)", said.getvalue()):
        raise InputError(f"has cells of VTK type {dropped[1]}, which is not supported. {SUPPORTED}")
    return mesh


def _plain_off(content: bytes) -> bytes:
    """The file without comments, colours and normals, which meshio takes for more numbers."""
    lines = re.sub(rb"#.*", b"", content.partition(b"OFF")[2]).splitlines()
    counts, *rows = (line.split() for line in lines if line.strip())
    points, faces = rows[: int(counts[0])], rows[int(counts[0]) :]
    if any(face[0] != b"3" for face in faces):
        raise InputError("has faces that are not triangles: export triangles, or OBJ")
    kept = [[b"OFF"], counts, *(row[:3] for row in points), *(row[:4] for row in faces)]
    return b"".join(b" ".join(row) + b"\n" for row in kept)


def _block(kind: str, nodes: np.ndarray) -> Block:
    if kind in ("pixel", "voxel"):
        return Block("quadrilateral" if kind == "pixel" else "hexahedron", 1, nodes, [])
    family = re.sub(r"^vtk_lagrange_|\d+$", "", kind.lower())
    shape = POLYGONS.get(nodes.shape[1], "") if kind == "polygon" else _SHAPES.get(family, family)
    # The order of a curved Lagrange hexahedron's nodes depends on the version of VTK.
    is_ambiguous = kind == "VTK_LAGRANGE_HEXAHEDRON" and nodes.shape[1] > 8
    return vtk_block("" if is_ambiguous else shape, nodes, kind)
