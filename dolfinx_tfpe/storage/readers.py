"""Reads the saved fields of any release, on one rank, from VTU files or an ADIOS2 series."""

import base64
import functools
import importlib.util
import io
import re
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import dolfinx
import numpy as np

from ..arrays import Floats, Indices
from ..fem.fields import CellNodes, Field, even_element
from ..model.problem import MAX_DEGREE
from ..stepping.settings import QUANTITIES
from . import dump_vtx
from .folder import Unreadable, read_file
from .vtk import INDEX, swap_edges
from .writers import SERIES

# By VTK's numbers for straight cells, and then for Lagrange cells of any degree.
_SHAPES = {3: "interval", 5: "triangle", 9: "quadrilateral", 10: "tetrahedron", 12: "hexahedron"}
_SHAPES |= dict(zip(range(68, 73), list(_SHAPES.values())))
# ADIOS2 is given so many seconds for each saved time.
VTX_SECONDS = 10
# It gets a second more for so many bytes of the series.
_BYTES_PER_SECOND = 10**7

Piece = tuple[CellNodes, dict[str, Floats]]
"""Some cells, and the values of each field by cell and node."""


class FieldReader:
    """The fields in a run's folder. Those of all times share one mesh.

    Args:
        dimension: Of space, if it is known. The files have three coordinates in any case.
    """

    def __init__(self, folder: Path, dimension: int | None) -> None:
        self._folder, self._dimension = folder, dimension
        self._nodes: CellNodes | None = None

    def index(self) -> dict[float, Callable[[], dict[str, Field]]]:
        """For each saved time, a function that reads its fields. Both may raise `Unreadable`."""
        series = self._folder / SERIES
        if (self._folder / INDEX).exists() or not series.exists():
            files = read_file(self._folder / INDEX, self._vtu_files)
            return {t: self._reading(path, self._vtu_pieces) for t, path in files.items()}
        if importlib.util.find_spec("adios2") is None:
            remedy = 'pip install "dolfinx-tfpe[vtx]"'
            raise Unreadable(f"{series} needs the package adios2. Install the extra: {remedy}")
        return {t: self._reading(series, f) for t, f in read_file(series, _vtx_readers).items()}

    def _reading(self, path: Path, read: Callable[[Path], list[Piece]]) -> Callable[[], Any]:
        return lambda: read_file(path, lambda path: self._joined(read(path)))

    def _joined(self, pieces: list[Piece]) -> dict[str, Field]:
        x = np.concatenate([nodes.x for nodes, _ in pieces])
        dimension = self._dimension or 1 + int(np.flatnonzero(x.any(axis=(0, 1)))[-1])
        x = x[..., :dimension]
        if self._nodes is None or not np.array_equal(self._nodes.x, x):
            self._nodes = replace(pieces[0][0], x=x)
        fields = {}
        for name in pieces[0][1]:
            values = np.concatenate([arrays[name] for _, arrays in pieces])
            values = values[..., :dimension] if name == "flux" else values[..., 0]
            fields[name] = self._nodes.field(values, name)
        return fields

    def _vtu_files(self, index: Path) -> dict[float, Path]:
        entries = (entry.attrib for entry in ElementTree.parse(index).iter("DataSet"))
        return {float(entry["timestep"]): self._path(entry["file"]) for entry in entries}

    def _vtu_pieces(self, path: Path) -> list[Piece]:
        paths = [path]
        if path.suffix == ".pvtu":
            paths = [self._path(p.attrib["Source"]) for p in ElementTree.parse(path).iter("Piece")]
        return [piece for its in paths if (piece := read_file(its, _vtu_piece))]

    def _path(self, name: str) -> Path:
        """The path of a file that an index names. It must be one of our own."""
        if not re.fullmatch(r"(fields/)?solution_[0-9_]+\.p?vtu", name):
            raise ValueError(name)
        return self._folder / "fields" / Path(name).name


def _piece(
    kind: int, cells: Indices, points: Floats, arrays: dict[Any, Floats], is_swapped: bool = False
) -> Piece:
    """From VTK's type of cell, its order of nodes, and arrays with a row for each point."""
    shape, count = _SHAPES[kind], cells.shape[1]
    degree = next(p for p in range(1, MAX_DEGREE + 1) if even_element(shape, p).dim == count)
    if shape == "hexahedron" and is_swapped:
        cells = swap_edges(cells, degree)
    cells = cells[:, dolfinx.cpp.io.perm_vtk(getattr(dolfinx.mesh.CellType, shape), count)]
    names = [name for name in QUANTITIES if name in arrays]
    values = {name: arrays[name].reshape(len(points), -1)[cells] for name in names}
    return CellNodes(shape, degree, points[cells]), values


def _vtu_piece(path: Path) -> Piece | None:
    """The cells and fields in one file, or None if its rank had no cells."""
    root = ElementTree.parse(path).getroot()
    arrays = {entry.get("Name"): _decoded(entry) for entry in root.iter("DataArray")}
    if len(types := arrays["types"]) == 0:
        return None
    cells, points = arrays["connectivity"].reshape(len(types), -1), arrays[None].reshape(-1, 3)
    return _piece(types[0], cells, points, arrays, root.get("version") == "1.0")


def _decoded(entry: Any) -> np.ndarray:
    content = base64.b64decode(entry.text, validate=True)
    if int.from_bytes(content[:8], "little") != len(content) - 8:
        raise ValueError("an array has another length than it states")
    return np.frombuffer(content, np.dtype(entry.get("type").lower()).newbyteorder("<"), offset=8)


def _vtx_readers(series: Path) -> dict[float, Callable[[Path], list[Piece]]]:
    """For each time, a function that gives its cells and fields, or fails if they are lost."""
    seconds = VTX_SECONDS + sum(p.stat().st_size for p in series.glob("*")) // _BYTES_PER_SECOND
    command = [sys.executable, "-P", dump_vtx.__file__, series.absolute(), seconds, *QUANTITIES]
    content = io.BytesIO(subprocess.run([*map(str, command)], capture_output=True).stdout)
    arrays = []
    with suppress(EOFError, ValueError):
        while True:
            arrays.append(np.load(content, allow_pickle=False))
    times, names, kind, cells, points, *values = arrays

    def pieces(step: int, path: Path) -> list[Piece]:
        fields = {name: values[step * len(names) + n] for n, name in enumerate(names)}
        return [_piece(int(kind), cells, points, fields)]

    return {t: functools.partial(pieces, step) for step, t in enumerate(times.tolist())}
