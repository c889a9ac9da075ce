"""`[mesh]`: its keys, and the mesh that they describe."""

from pathlib import Path
from typing import Any

import dolfinx
import numpy as np

from ..errors import InputError
from ..mesh_files.reading import read_refined
from ..meshes.boxes import box, interval
from ..parallel import Comm
from .keys import Scalar, Scalars, Table


class Mesh(Table):
    section = "mesh"
    lower: Scalars | None = None
    upper: Scalars | None = None
    cells: Scalars | None = None
    cell_type: str | None = None
    nodes: Scalars | None = None
    file: str | None = None
    degree: Scalar = 1
    quadrature_degree: Scalar = None


def build_mesh(given: dict[str, Any], folder: Path, comm: Comm, halvings: int) -> dolfinx.mesh.Mesh:
    """From the keys' values, with the cells halved so many times."""
    refinement = 2**halvings
    ways = ["file", "nodes", "lower", "upper", "cells", "cell_type"]
    present = [key for key in ways if given[key] is not None]
    if present[:1] in (["file"], ["nodes"]) and len(present) > 1:
        raise InputError(f"cannot be combined with mesh.{present[0]}", present[1])
    if given["file"] is not None:
        name = given["file"].strip().replace("\\", "/")
        return read_refined(folder / name, comm, halvings)
    if (nodes := given["nodes"]) is not None:
        places = np.arange(max(len(nodes) - 1, 0) * refinement + 1) / refinement
        finer = np.interp(places, np.arange(len(nodes)), nodes) if refinement > 1 else nodes
        return interval(nodes=finer, comm=comm)
    for key in {"lower", "upper", "cells"} - set(present):
        raise InputError("is missing: give lower, upper and cells, or nodes, or file", key)
    cells = [count * refinement for count in given["cells"]]
    return box(given["lower"], given["upper"], cells, cell_type=given["cell_type"], comm=comm)
