"""The output folder: which files in it are ours, and writing them so that none is half-done."""

import fcntl
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from ..errors import InputError, SolverError
from ..parallel import Comm, together

_PICTURES = (
    r"solution\.(pvd|png)|observables\.png|profiles\.csv|summary\.json|mesh\.png|refined\.msh"
)
_FIELDS = r"fields/solution_\d+(_\d+)?\.p?vtu|solution\.bp/(data\.\d+|m?md\.\w+|profiling\.json)"
_SHARD = r"(state|\d+)-\d+\.npy"
_CHECKPOINT = (
    rf"checkpoint/(\d+(\.partial)?|fields)/({_SHARD}|(observables|strip)\.npy|manifest\.json)"
)
_DERIVED = re.compile(rf"({_PICTURES}|{_FIELDS}|observables\.csv)(\.partial)?")
_STORED = re.compile(rf"{_CHECKPOINT}|checkpoint/levels\.npz(\.partial)?")


def own_files(folder: Path, stored: bool) -> list[Path]:
    """The checkpoint's files if `stored`, or else the results that can be made from them."""
    inside = ["checkpoint/*", "checkpoint/*/*"] if stored else ["*", "fields/*", "solution.bp/*"]
    pattern = _STORED if stored else _DERIVED
    paths = (path for glob in inside for path in folder.glob(glob))
    return sorted(path for path in paths if pattern.fullmatch(path.relative_to(folder).as_posix()))


def remove(folder: Path, paths: list[Path]) -> None:
    """Remove these files, and the folders below `folder` that this leaves empty."""
    for path in paths:
        path.unlink()
    parents = {parent for path in paths for parent in path.parents if folder in parent.parents}
    for parent in sorted(parents, reverse=True):
        with suppress(OSError):
            parent.rmdir()


@contextmanager
def locked(folder: Path, comm: Comm) -> Iterator[None]:
    """Create the folder, and keep other runs out of it."""
    descriptor = None
    try:
        with together(comm):
            if comm.rank == 0:
                descriptor = _lock(folder)
        yield
    finally:
        if descriptor is not None:
            os.close(descriptor)


def _lock(folder: Path) -> int:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK | os.X_OK):
            raise PermissionError(13, "Permission denied")
        descriptor = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise InputError(
            f"the output folder {folder} cannot be written: {error.strerror}"
        ) from None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise InputError(f"another run is writing to {folder}") from None
    except OSError:
        pass  # Some cluster file systems have no locks.
    return descriptor


@contextmanager
def writing(folder: Path, comm: Comm) -> Iterator[None]:
    """For a block that writes files and does not communicate."""
    with together(comm):
        try:
            yield
        except OSError as error:
            kept = any(folder.glob("checkpoint/*[0-9]/manifest.json"))
            raise SolverError(
                f"cannot write to {error.filename or folder}: {error.strerror or error}."
                + (" The last checkpoint is intact: mend that, then resume." if kept else "")
            ) from error


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    partial = path.with_name(f"{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):
            os.fsync(descriptor)
    finally:
        os.close(descriptor)
