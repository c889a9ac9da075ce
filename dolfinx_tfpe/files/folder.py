"""Locking an output folder, and writing files so that none is ever half-done."""

import fcntl
import os
import socket
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from ..errors import InputError, SolverError
from ..parallel import Comm, together

# How long a network file system may take to show one node what another has written.
_SECONDS_TO_APPEAR = 3.0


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
    """Create the folder, see that all ranks share it, and keep other runs out of it."""
    with ExitStack() as stack:
        with together(comm):
            if comm.rank == 0:
                try:
                    folder.mkdir(parents=True, exist_ok=True)
                    stack.enter_context(_lock(folder / ".lock"))
                except OSError as error:
                    reason = f"the output folder {folder} cannot be written: {error.strerror}"
                    raise InputError(reason) from None
        if comm.size > 1:
            _check_shared(folder, comm)
        yield


@contextmanager
def _lock(path: Path) -> Iterator[None]:
    """Hold a lock on this file. It is opened for writing, since NFS can lock no other."""
    host, busy = socket.gethostname(), f"another run is writing to {path.parent}"
    with os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666), "r+b", 0) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(busy) from None
        except OSError:
            # Some cluster file systems have no locks. A run on this machine can still be seen.
            machine, _, process = file.read(300).decode(errors="replace").partition(" ")
            if machine == host and process.isdecimal() and Path("/proc", process).exists():
                raise InputError(f"{busy}. If none is, remove {path}") from None
        # The run before may have removed the file just after this one opened it.
        if not (path.exists() and os.path.samestat(path.stat(), os.fstat(file.fileno()))):
            raise InputError(busy)
        try:
            file.truncate(file.seek(0))
            file.write(f"{host} {os.getpid()}".encode())
            yield
        finally:
            with suppress(OSError):
                path.unlink()


def _check_shared(folder: Path, comm: Comm) -> None:
    mark = folder / comm.bcast(f".shared-{uuid.uuid4().hex}")
    try:
        with writing(folder, comm):
            if comm.rank == 0:
                mark.touch()
        deadline = time.monotonic() + _SECONDS_TO_APPEAR
        while not (is_seen := os.access(mark, os.F_OK)) and time.monotonic() < deadline:
            time.sleep(0.1)
            # Listing a folder makes NFS ask its server again.
            with suppress(OSError):
                any(next(filter(Path.is_dir, mark.absolute().parents)).iterdir())
        blind = comm.allgather(None if is_seen else socket.gethostname())
    finally:
        if comm.rank == 0:
            mark.unlink(missing_ok=True)
    for rank, host in enumerate(blind):
        if host is not None:
            raise InputError(
                f"the output folder {folder} is not shared by all ranks: rank {rank}, on {host}, "
                "does not see what rank 0 wrote there. Choose a folder on a shared file system, "
                "and not a node's own /tmp or scratch"
            )


@contextmanager
def writing(folder: Path, comm: Comm) -> Iterator[None]:
    """Turn a failure to write into an error on all ranks. The block must not communicate."""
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
    """A file that takes the place of `path` only once it is whole."""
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
