"""Arrays with a column for each dof, stored a file per rank and read on any number of ranks."""

import os
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..arrays import Floats, Indices
from ..errors import InputError
from ..files.folder import writing
from ..parallel import Comm, together

Checksums = dict[str, int]
"""The CRC-32 of some files, by name."""


class DamagedFile(InputError):
    """A stored file is missing, or is not as it was written."""


class _Summing:
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.checksum = file, 0

    def write(self, content: Any) -> None:
        self.checksum = zlib.crc32(content, self.checksum)
        self._file.write(content)


def save_array(path: Path, *blocks: Floats) -> Checksums:
    """Stack the blocks into a .npy file, which is on the disk when this returns."""
    shape = (sum(len(block) for block in blocks), blocks[0].shape[1])
    with path.open("wb") as file:
        summing = _Summing(file)
        header = {"descr": "<f8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(summing, header)
        for block in blocks:
            summing.write(np.ascontiguousarray(block, dtype="<f8").ravel().data)
        file.flush()
        os.fsync(file.fileno())
    return {path.name: summing.checksum}


def verify(folder: Path, checksums: Checksums, comm: Comm) -> None:
    with together(comm):
        for name, expected in list(checksums.items())[comm.rank :: comm.size]:
            found = 0
            try:
                with (folder / name).open("rb") as file:
                    while chunk := file.read(1 << 22):
                        found = zlib.crc32(chunk, found)
            except OSError as error:
                raise DamagedFile(f"{folder / name} cannot be read: {error.strerror}") from None
            if found != expected:
                raise DamagedFile(f"{folder / name} is damaged: its checksum is wrong")


class Shards:
    """The first row of each file has the labels of its dofs."""

    def __init__(self, root: Path, labels: Indices, comm: Comm) -> None:
        self._root, self._labels, self._comm = root, labels.astype(float), comm
        self._order = np.argsort(self._labels)

    def save(self, folder: Path, stem: str, *blocks: Floats) -> Checksums:
        with writing(self._root, self._comm):
            folder.mkdir(parents=True, exist_ok=True)
            mine = save_array(folder / f"{stem}-{self._comm.rank}.npy", self._labels[None], *blocks)
        return {name: crc for part in self._comm.allgather(mine) for name, crc in part.items()}

    def load(self, folder: Path, checksums: Checksums) -> Floats:
        """Only this rank's columns are ever in memory."""
        ordered = np.append(self._labels[self._order], np.inf)
        rows, filled = np.zeros((0, 0)), 0
        with together(self._comm):
            for name in checksums:
                stored = np.load(folder / name, mmap_mode="r", allow_pickle=False)
                if not rows.size:
                    rows = np.empty((len(stored) - 1, len(self._labels)))
                places = np.searchsorted(ordered, stored[0])
                columns = np.flatnonzero(ordered[places] == stored[0])
                for row, source in zip(rows, stored[1:]):
                    row[self._order[places[columns]]] = source[columns]
                filled += len(columns)
            if filled != len(self._labels):
                raise InputError("cannot resume: the mesh is numbered unlike the stored one")
        return rows
