"""The files that grow during a run: tables, and series of fields."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import IO, Protocol

import basix
import dolfinx
import numpy as np
from dolfinx import fem

from ..errors import SolverError
from ..fem.fields import ROUNDING, cell_points, cell_values
from ..files.folder import writing
from .folder import Folder, csv_heading, csv_lines
from .vtk import Equispaced, VtkWriter

SERIES = "solution.bp"


class FieldWriter(Protocol):
    """Writes some fields at each saved time. The first of them say what spaces they live in."""

    def write(self, t: float, fields: Mapping[str, fem.Function]) -> None: ...

    def close(self) -> None: ...


class GrowingTable:
    """A CSV file of numbers, to which rank 0 adds rows. Every rank learns of a failure."""

    def __init__(self, folder: Folder, name: str, columns: Iterable[str]) -> None:
        self._folder = folder
        self._file: IO[str] | None = None
        with writing(folder.path, folder.comm):
            if folder.comm.rank == 0:
                self._file = (folder.path / name).open("w", encoding="utf-8", newline="")
                self._file.write(csv_heading(columns))

    def add(self, rows: Iterable[Iterable[float]]) -> None:
        with writing(self._folder.path, self._folder.comm):
            if self._file is not None:
                self._file.write(csv_lines(rows))
                self._file.flush()

    def close(self) -> None:
        """Close the file. Errors are ignored, since `add` has flushed and reported them."""
        if self._file is not None:
            with suppress(OSError):
                self._file.close()


class ProfileWriter(GrowingTable):
    """1D fields at their nodes, from left to right. Where a field can jump, x has two rows."""

    def __init__(self, folder: Folder, first: Mapping[str, fem.Function]) -> None:
        super().__init__(folder, "profiles.csv", ["t", "x", *first])
        spaces = [u.function_space for u in first.values()]
        degree = spaces[0].ufl_element().degree
        self._X = basix.create_lattice(basix.CellType.interval, degree, basix.LatticeType.gll, True)
        x = cell_points(spaces[0].mesh, self._X)[..., 0]
        by_cell = np.argsort(x, axis=1) + x.shape[1] * np.arange(len(x))[:, None]
        order = by_cell[np.argsort(x.mean(axis=1))]
        is_repeat = np.zeros(x.shape, dtype=bool)
        if not any(space.ufl_element().discontinuous for space in spaces):
            gaps = x.flat[order[1:, 0]] - x.flat[order[:-1, -1]]
            is_repeat[1:, 0] = gaps <= ROUNDING * abs(x).max()
        self._order = order[~is_repeat]
        self._x = x.flat[self._order]

    def write(self, t: float, fields: Mapping[str, fem.Function]) -> None:
        columns = [cell_values(u, self._X).flat[self._order] for u in fields.values()]
        self.add((t, *row) for row in zip(self._x, *columns))


class VtxWriter:
    """An ADIOS2 series for ParaView, which is one folder for all times and ranks."""

    def __init__(self, folder: Folder, first: Mapping[str, fem.Function]) -> None:
        self._path, self._even = folder.path / SERIES, Equispaced(first)
        self._writer = dolfinx.io.VTXWriter(folder.comm, self._path, [*self._even.fields.values()])

    def write(self, t: float, fields: Mapping[str, fem.Function]) -> None:
        self._even.set(fields)
        try:
            self._writer.write(t)
        except RuntimeError as error:
            raise SolverError(f"cannot write to {self._path}: {error}") from error

    def close(self) -> None:
        self._writer.close()


def field_writers(
    folder: Folder, kind: str, first: Mapping[str, fem.Function]
) -> list[FieldWriter]:
    """The writers for a `kind` of "vtk", "vtx" or "none". In 1D, profiles.csv is written too."""
    if kind == "none":
        return []
    writers: list[FieldWriter] = [(VtkWriter if kind == "vtk" else VtxWriter)(folder, first)]
    is_1d = next(iter(first.values())).function_space.mesh.topology.dim == 1
    return [*writers, ProfileWriter(folder, first)] if is_1d else writers
