"""Reads the MED files of Salome, Code_Aster and Gmsh, with their groups.

meshio fails on a family that is in no group, and on curved quadrilaterals and hexahedra.
"""

import io
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError
from .content import Label, MeshData, vtk_block

# By the start of the name of a type, such as TR3 or T10.
_SHAPES = {"PO1": "point", "SE": "interval", "TR": "triangle", "QU": "quadrilateral"}
_SHAPES |= {"TE": "tetrahedron", "T1": "tetrahedron", "H": "hexahedron"}
# MED's cells are the mirror images of VTK's, which is harmless. Only these faces' nodes differ.
_HEXAHEDRON_27 = [*range(20), 24, 22, 21, 23, 20, 25, 26]


def read_med(content: bytes) -> MeshData:
    import h5py

    try:
        with h5py.File(io.BytesIO(content)) as file:
            return _read(file)
    except (OSError, KeyError) as error:
        raise InputError(f"is damaged, or is not a MED file: {error}") from None


def _read(file: Any) -> MeshData:
    name = _only_member(file["ENS_MAA"], "meshes")
    mesh = file["ENS_MAA"][name]
    if mesh.attrs.get("TYP", 0) or mesh.attrs.get("REP", 0):
        raise InputError("has a structured grid or curvilinear axes, which are not supported")
    step = mesh if "NOE" in mesh else mesh[_only_member(mesh, "time steps")]
    families = step["FAS"] if "FAS" in step else file.get(f"FAS/{name}", {})
    data = MeshData(_table(step["NOE/COO"]).astype(float), [])
    groups = _groups(families.get("ELEME", {}))
    for kind, elements in step.get("MAI", {}).items():
        shape = next((shape for start, shape in _SHAPES.items() if kind.startswith(start)), "")
        if not shape or "NOD" not in elements:
            raise InputError(f"has cells of the type {kind}, which is not supported")
        nodes = _table(elements["NOD"]).astype(np.int64) - 1
        block = vtk_block(shape, nodes[:, _HEXAHEDRON_27] if kind == "H27" else nodes, kind)
        data.blocks.append(block)
        for label, numbers in groups.items() if "FAM" in elements else ():
            members = block.nodes[np.isin(elements["FAM"], numbers)]
            data.blocks.append(replace(block, nodes=members, groups=[label]))
    for label, numbers in _groups(families.get("NOEUD", {})).items():
        data.node_sets[label] = np.flatnonzero(np.isin(step.get("NOE/FAM", []), numbers))
    return data


def _only_member(group: Any, what: str) -> str:
    if len(group) != 1:
        raise InputError(f"holds {len(group)} {what}: save the one that you want by itself")
    return next(iter(group))


def _table(dataset: Any) -> np.ndarray:
    """A row for each node or element. MED stores them column by column."""
    return dataset[()].reshape(-1, dataset.attrs["NBR"]).T


def _groups(families: Any) -> dict[Label, list[int]]:
    """The families in each group. A family is all that lies in the same groups."""
    groups: dict[Label, list[int]] = {}
    for family in sorted(families.values(), key=lambda family: family.attrs["NUM"]):
        for name in family["GRO/NOM"][()] if "GRO" in family else ():
            text = bytes(name).partition(b"\0")[0].decode(errors="replace").strip()
            groups.setdefault(Label(None, text), []).append(family.attrs["NUM"])
    return groups
