"""How large a problem this machine and this PETSc can hold."""

import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..errors import InputError
from ..parallel import Comm, total

MAX_CELLS = 2_000_000_000
LARGEST_INDEX = int(np.iinfo(PETSc.IntType).max)
# Less than any run needs for each stage, so that what is refused could never have worked.
BYTES_PER_UNKNOWN = 400
# What a run with three stages and degree 1 takes in 1D, 2D and 3D, from docs/cluster.md.
USUAL_BYTES = 2900, 4900, 8100
# The rest is for the factors' fill, the mesh before this one, and other programs.
USABLE_SHARE = 0.5
CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def check_size(comm: Comm, unknowns: float, key: str, stages: int = 1, entries: float = 0) -> None:
    """Refuse, on all ranks, a problem that cannot fit. Call it before allocating.

    `entries` is the number of this rank's entries in the matrix of one stage.
    """
    memory = available_memory(comm)
    unknowns, entries = total(comm, [unknowns, entries], MPI.MAX)
    what = f"{unknowns:.3g} unknowns" + (f" in each of {stages} stages" if stages > 1 else "")
    cure = "Use fewer cells, a lower degree" + (", fewer stages" if stages > 1 else "")
    if (needed := unknowns * stages * BYTES_PER_UNKNOWN) > memory:
        raise InputError(
            f"{what} are too many: they need over {needed / 1e9:.3g} GB of memory, and this job "
            f"may use {memory / 1e9:.3g} GB. {cure} or more memory",
            key,
        )
    if unknowns * stages > LARGEST_INDEX or unknowns > MAX_CELLS:
        most = min(LARGEST_INDEX // stages, MAX_CELLS)
        raise InputError(
            f"{what} are too many for 32-bit indices, which reach {most:.3g}. {cure} or a PETSc "
            "with 64-bit indices",
            key,
        )
    if entries * stages**2 > LARGEST_INDEX:
        raise InputError(
            f"{what} are too many for 32-bit indices: one rank would hold "
            f"{entries * stages**2:.3g} entries of the matrix. {cure} or more ranks",
            key,
        )


def most_unknowns(comm: Comm, dimension: int, degree: int, stages: int) -> int:
    """How many unknowns a run can have with memory to spare. It is the same on all ranks."""
    longer_rows = 1 + (degree - 1) * dimension**2 / 12
    each = USUAL_BYTES[dimension - 1] * longer_rows * max((stages + 1) / 4, (stages / 3) ** 2)
    return int(min(USABLE_SHARE * available_memory(comm) / each, LARGEST_INDEX / stages))


def available_memory(comm: Comm) -> float:
    """The bytes that all ranks may use together. Ranks under one limit share it."""
    limits = {"node": os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), **dict(_cgroups())}
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    neighbours = node.allgather(set(limits))
    node.Free()
    shares = [limit / sum(name in its for its in neighbours) for name, limit in limits.items()]
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        shares.append(address_space)
    # The ranks get equal parts of the mesh, so the one with the least room sets the limit.
    return comm.size * float(total(comm, min(shares), MPI.MIN))


def _cgroups() -> Iterator[tuple[str, int]]:
    """The limits that a container or a batch system sets, on this process's group or above it."""
    try:
        entries = [line.split(":", 2) for line in OWN_CGROUPS.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in entries:
        if controllers and "memory" not in controllers.split(","):
            continue
        root = CGROUPS / "memory" if controllers else CGROUPS
        name, own = "memory.limit_in_bytes" if controllers else "memory.max", Path(path.lstrip("/"))
        for folder in own, *own.parents:
            # Where there is no limit, the file is missing or says "max".
            with suppress(OSError, ValueError):
                file = root / folder / name
                yield str(file.stat().st_ino), int(file.read_text())
