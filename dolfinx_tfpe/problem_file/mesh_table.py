"""`[mesh]`: its keys, and the mesh that they describe."""

from pathlib import Path
from typing import Annotated, Any

import dolfinx
import numpy as np
from pydantic import PlainValidator

from ..errors import InputError
from ..meshes.boxes import box, interval
from ..meshes.formats.reading import read_refined
from ..meshes.provisional import starting_cells
from ..parallel import Comm
from .keys import Flag, Scalar, Scalars, TomlTable, listed

# The keys whose values are no formulas.
WORDS = "file", "cell_type", "coordinates", "positive"


def _names(value: Any) -> str | list[str]:
    names = value if isinstance(value, list) else [value]
    if not (names and all(isinstance(name, str) for name in names)):
        raise ValueError("must be a file's name in quotes, or a list: the mesh, then its tags")
    return value


class Mesh(TomlTable):
    section = "mesh"
    lower: Scalars | None = None
    upper: Scalars | None = None
    cells: Scalars | None = None
    cell_type: str | None = None
    nodes: Scalars | None = None
    file: Annotated[Any, PlainValidator(_names)] = None
    degree: Scalar = 1
    quadrature_degree: Scalar = None
    tolerance: Scalar = None
    max_unknowns: Scalar = None
    coordinates: str | None = None
    positive: Flag | None = None


def build_mesh(given: dict[str, Any], folder: Path, comm: Comm, halvings: int) -> dolfinx.mesh.Mesh:
    """From the keys' values, with the cells halved so many times."""
    refinement = 2**halvings
    ways = ["file", "nodes", "lower", "upper", "cells", "cell_type"]
    present = [key for key in ways if given[key] is not None]
    if present[:1] in (["file"], ["nodes"]) and len(present) > 1:
        raise InputError(f"cannot be combined with mesh.{present[0]}", present[1])
    if given["file"] is not None:
        paths = [folder / name.strip().replace("\\", "/") for name in listed(given["file"])]
        return read_refined(paths if len(paths) > 1 else paths[0], comm, halvings)
    if (nodes := given["nodes"]) is not None:
        places = np.arange(max(len(nodes) - 1, 0) * refinement + 1) / refinement
        finer = np.interp(places, np.arange(len(nodes)), nodes) if refinement > 1 else nodes
        return interval(nodes=finer, comm=comm)
    for key in "lower", "upper":
        if key not in present:
            raise InputError("is missing: give lower and upper, or nodes, or file", key)
    lower, upper, cells = given["lower"], given["upper"], given["cells"]
    if cells is not None or halvings:
        counts = starting_cells(lower, upper) if cells is None else cells
        cells = [count * refinement for count in counts]
    return box(lower, upper, cells, cell_type=given["cell_type"], comm=comm)
