"""Arrays with a column for each dof, stored a file per rank and read on any number of ranks."""

import functools
import os
import zlib
from pathlib import Path
from typing import IO, Any

from mpi4py import MPI

import numpy as np

from ...arrays import Floats, Indices
from ...errors import InputError
from ...fem.nodes import random_values
from ...files.folder import writing
from ...parallel import Comm, anywhere, together, total

# This bounds a message, and the memory that reading takes beside its result.
_NUMBERS_AT_ONCE = 1 << 23

Checksums = dict[str, int]
"""The CRC-32 of some files, by name."""


class DamagedFile(InputError):
    """A stored file is missing, or is not as it was written."""


class _ChecksumWriter:
    """Writes to a file, and keeps the CRC-32 of all that it has written."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.checksum = file, 0

    def write(self, content: Any) -> None:
        self.checksum = zlib.crc32(content, self.checksum)
        self._file.write(content)


def save_array(path: Path, *blocks: Floats) -> Checksums:
    """Stack the blocks into a .npy file, which is on the disk when this returns."""
    shape = (sum(len(block) for block in blocks), blocks[0].shape[1])
    with path.open("wb") as file:
        writer = _ChecksumWriter(file)
        header = {"descr": "<f8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(writer, header)
        for block in blocks:
            writer.write(np.ascontiguousarray(block, dtype="<f8").ravel().data)
        file.flush()
        os.fsync(file.fileno())
    return {path.name: writer.checksum}


def _mapped(path: Path) -> Floats:
    """A .npy file as a memory map. np.load would open it three times, which is slow on NFS."""
    with path.open("rb") as file:
        np.lib.format.read_magic(file)
        shape = np.lib.format.read_array_header_1_0(file)[0]
        return np.memmap(file, "<f8", "r", file.tell(), shape) if all(shape) else np.zeros(shape)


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
    """Saves and loads distributed arrays. The first row of each file has its dofs' labels."""

    def __init__(self, root: Path, labels: Indices, comm: Comm) -> None:
        self._root, self._labels, self._comm = root, labels, comm

    def save(self, folder: Path, stem: str, *blocks: Floats) -> Checksums:
        labels = self._labels[None].astype(float)
        with writing(self._root, self._comm):
            folder.mkdir(parents=True, exist_ok=True)
            mine = save_array(folder / f"{stem}-{self._comm.rank}.npy", labels, *blocks)
        return {name: crc for part in self._comm.allgather(mine) for name, crc in part.items()}

    def load(self, folder: Path, checksums: Checksums) -> Floats:
        """This rank's columns. Each file is read by one rank, which sends them to their owners."""
        comm, names = self._comm, list(checksums)
        rows, filled = np.zeros((0, 0)), 0
        for first in range(0, len(names), comm.size):
            stored = np.zeros((1, 0))
            with together(comm):
                if first + comm.rank < len(names):
                    stored = _mapped(folder / names[first + comm.rank])
            count, width = map(int, total(comm, stored.shape, MPI.MAX))
            rows = rows if first else np.empty((count - 1, len(self._labels)))
            ranks, places = self._owners(stored[0].astype(np.int64))
            sent = _by_rank(ranks, comm.size)
            arriving = np.concatenate(comm.alltoall([places[columns] for columns in sent]))
            step = max(_NUMBERS_AT_ONCE // max(width, 1), 1)
            for start in range(0, count - 1, step):
                block = rows[start : start + step]
                source = stored[1 + start :][:step] if stored.size else np.zeros((len(block), 0))
                parts = comm.alltoall([np.asarray(source[:, columns]) for columns in sent])
                block[:, arriving] = np.hstack(parts)
            filled += len(arriving)
        if anywhere(comm, filled != len(self._labels)):
            raise InputError("cannot resume: the mesh is numbered unlike the stored one")
        return rows

    def _by_directory(self, labels: Indices) -> list[Indices]:
        """For each rank, the labels that it lists in a directory that is spread by a hash."""
        return _by_rank((random_values(labels, 0) * self._comm.size).astype(int), self._comm.size)

    @functools.cached_property
    def _directory(self) -> Indices:
        """This rank's part: sorted rows of a label, its owner and its place, and a sentinel."""
        labels, comm = self._labels, self._comm
        mine = np.column_stack([labels, np.full(len(labels), comm.rank), np.arange(len(labels))])
        records = np.concatenate(comm.alltoall([mine[some] for some in self._by_directory(labels)]))
        return np.vstack([records[np.argsort(records[:, 0])], [np.iinfo(np.int64).max, -1, -1]])

    def _owners(self, labels: Indices) -> Indices:
        """The rank that owns each label, and its place there, or −1."""
        comm, records, asked = self._comm, self._directory, self._by_directory(labels)
        answers, known = [], np.ascontiguousarray(records[:, 0])
        for wanted in comm.alltoall([labels[some] for some in asked]):
            found = np.searchsorted(known, wanted)
            answers.append(records[np.where(known[found] == wanted, found, -1), 1:])
        homes = np.empty((len(labels), 2), dtype=np.int64)
        homes[np.concatenate(asked)] = np.concatenate(comm.alltoall(answers))
        return homes.T


def _by_rank(ranks: Indices, size: int) -> list[Indices]:
    order = np.argsort(ranks, kind="stable")
    return [*np.split(order, np.searchsorted(ranks[order], np.arange(size)))[1:]]
