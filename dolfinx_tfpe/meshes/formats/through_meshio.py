"""VTK, Medit and Salome files, and plain surfaces, with the groups that meshio finds."""

import contextlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from .content import SUPPORTED, Block, Label, MeshData, from_vtk_order, tagged

MODULES = {".vtu": "vtu", ".vtk": "vtk", ".mesh": "medit", ".meshb": "medit", ".med": "med"}
MODULES |= {".stl": "stl", ".obj": "obj", ".off": "off", ".ply": "ply"}
# By the number of nodes, the shape and degree of each family of meshio's cell types.
_FAMILIES = {
    "vertex": ("point", {1: 1}),
    "line|curve": ("interval", {2: 1, 3: 2}),
    "triangle": ("triangle", {3: 1, 6: 2}),
    "quad|quadrilateral": ("quadrilateral", {4: 1, 9: 2}),
    "tetra|tetrahedron": ("tetrahedron", {4: 1, 10: 2}),
    "hexahedron": ("hexahedron", {8: 1, 27: 2}),
}


def read_through_meshio(content: bytes, suffix: str) -> MeshData:
    mesh = _parse(content, suffix)
    data = MeshData(np.asarray(mesh.points, dtype=float), [])
    names = [name for name in mesh.cell_data if not re.search("geometrical|^vtk|^obj:", name)]
    for place, cells in enumerate(mesh.cells):
        block = _block(cells.type, np.asarray(cells.data, dtype=np.int64))
        data.blocks.append(block)
        for name in [name for name in names if "physical" in name] or names:
            tags = np.asarray(mesh.cell_data[name][place])
            if tags.size == len(block.nodes) and np.all(tags == np.rint(tags)):
                data.blocks += tagged(block, tags.astype(np.int64).ravel(), name)
    if suffix == ".med":
        _name_families(data, mesh)
    elif MODULES[suffix] == "medit":
        for block in data.blocks:
            block.groups = [Label(label.number) for label in block.groups if label.number]
    return data


def _parse(content: bytes, suffix: str) -> Any:
    import meshio

    if suffix == ".vtu":
        if content.partition(b"<AppendedData")[0].count(b"<Piece") > 1:
            raise InputError("has several pieces: merge them, as ParaView's Clean to Grid does")
        # meshio refuses version 2, which differs only in Lagrange hexahedra.
        content = re.sub(rb'(<VTKFile[^>]*version=")2\.\d', rb"\g<1>1.0", content, count=1)
    elif suffix == ".mesh" and content.lstrip().startswith(b"MFEM"):
        raise InputError("is in MFEM's format, but a .mesh file must be in Medit's")
    said = io.StringIO()
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(said):
        copy = Path(folder) / f"mesh{suffix}"
        copy.write_bytes(content)
        try:
            # meshio.read would end the process on a bad file.
            mesh = getattr(meshio, MODULES[suffix]).read(str(copy))
        except MemoryError:
            raise
        except Exception as error:
            reason = f"{type(error).__name__}: {error}".rstrip(": ")
            raise InputError(f"is damaged, or meshio cannot read it ({reason})") from None
    if dropped := re.search(r"cannot\s+handle\s+\(type\s+(\d+)", said.getvalue()):
        raise InputError(f"has cells of VTK type {dropped[1]}, which is not supported. {SUPPORTED}")
    return mesh


def _block(kind: str, nodes: np.ndarray) -> Block:
    if kind in ("pixel", "voxel"):
        return Block("quadrilateral" if kind == "pixel" else "hexahedron", 1, nodes, [])
    if kind == "polygon":
        kind = {3: "triangle", 4: "quad"}.get(nodes.shape[1], kind)
    for pattern, (shape, degrees) in _FAMILIES.items():
        is_of_family = re.fullmatch(rf"(vtk_lagrange_)?({pattern})\d*", kind.lower())
        # The order of a curved Lagrange hexahedron's nodes depends on the version of VTK.
        is_ambiguous = kind == "VTK_LAGRANGE_HEXAHEDRON" and nodes.shape[1] > 8
        if is_of_family and nodes.shape[1] in degrees and not is_ambiguous:
            return Block(shape, degrees[nodes.shape[1]], from_vtk_order(shape, nodes), [])
    raise InputError(
        f"has cells of the type {kind} with {nodes.shape[-1]} nodes, which is not supported. "
        f"{SUPPORTED}, up to order 2"
    )


def _name_families(data: MeshData, mesh: Any) -> None:
    """A MED family is the elements that are in the same groups. Its number means nothing."""
    for block in data.blocks:
        families = [label.number for label in block.groups if label.set == "cell_tags"]
        block.groups = [Label(None, name) for n in families for name in mesh.cell_tags.get(n, ())]
    for name in dict.fromkeys(name for names in mesh.point_tags.values() for name in names):
        numbers = [number for number, names in mesh.point_tags.items() if name in names]
        members = np.isin(mesh.point_data.get("point_tags", []), numbers)
        data.node_sets[Label(None, name)] = np.flatnonzero(members)
