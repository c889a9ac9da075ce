"""The writers of saved fields, and of tables."""

import csv
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import IO, Protocol

import dolfinx
import numpy as np
from dolfinx import fem

from ..errors import SolverError
from ..fem.nodes import owned_size
from ..files.folder import writing
from ..parallel import Comm
from .vtk import Equispaced, VtkSeries


class FieldWriter(Protocol):
    def write(self, t: float, u: fem.Function) -> None: ...

    def close(self) -> None: ...


class CsvTable:
    """Numbers at full precision. Rank 0 writes, and every rank learns of a failure."""

    def __init__(self, path: Path, names: list[str], comm: Comm) -> None:
        self._folder, self._comm = path.parent, comm
        self._file: IO[str] | None = None
        with writing(self._folder, comm):
            if comm.rank == 0:
                self._file = path.open("w", encoding="utf-8", newline="")
                csv.writer(self._file, lineterminator="\n").writerow(names)

    def add(self, rows: Iterable[Iterable[float]]) -> None:
        with writing(self._folder, self._comm):
            if self._file is not None:
                self._file.writelines(",".join(map(repr, map(float, row))) + "\n" for row in rows)
                self._file.flush()

    def close(self) -> None:
        """`add` has flushed, and reported any failure."""
        if self._file is not None:
            with suppress(OSError):
                self._file.close()


class Profiles(CsvTable):
    """A 1D solution's nodal values, as rows of t, x and u."""

    def __init__(self, folder: Path, space: fem.FunctionSpace) -> None:
        super().__init__(folder / "profiles.csv", ["t", "x", "u"], space.mesh.comm)
        self._size = owned_size(space)
        x = self._gather(space.tabulate_dof_coordinates()[:, 0])
        self._order = np.argsort(x, kind="stable")
        self._x = x[self._order]

    def _gather(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate(self._comm.gather(values[: self._size]) or [[]])

    def write(self, t: float, u: fem.Function) -> None:
        self.add((t, x, value) for x, value in zip(self._x, self._gather(u.x.array)[self._order]))


class VtxSeries:
    def __init__(self, folder: Path, space: fem.FunctionSpace) -> None:
        self._path, self._field = folder / "solution.bp", Equispaced(space)
        self._writer = dolfinx.io.VTXWriter(space.mesh.comm, self._path, [self._field.u])

    def write(self, t: float, u: fem.Function) -> None:
        self._field.set(u)
        try:
            self._writer.write(t)
        except RuntimeError as error:
            raise SolverError(f"cannot write to {self._path}: {error}") from error

    def close(self) -> None:
        self._writer.close()


def field_writers(folder: Path, kind: str, space: fem.FunctionSpace) -> list[FieldWriter]:
    if kind == "none":
        return []
    writers: list[FieldWriter] = [(VtkSeries if kind == "vtk" else VtxSeries)(folder, space)]
    return [*writers, Profiles(folder, space)] if space.mesh.topology.dim == 1 else writers
