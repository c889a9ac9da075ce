"""How large a problem this machine and this PETSc can hold."""

import os

from mpi4py import MPI

from ..errors import InputError
from ..parallel import Comm, total

MAX_CELLS = 2_000_000_000
# Less than any run needs, so that what is refused could never have worked.
BYTES_PER_UNKNOWN = 400


def check_size(comm: Comm, unknowns: float, key: str) -> None:
    """Refuse a problem that cannot fit, before anything is allocated."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    memory = total(comm, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / node.size)
    node.Free()
    if unknowns * BYTES_PER_UNKNOWN > memory or unknowns > MAX_CELLS:
        raise InputError(
            f"{unknowns:.3g} unknowns are too many: they need over "
            f"{unknowns * BYTES_PER_UNKNOWN / 1e9:.3g} GB of memory and there are "
            f"{memory / 1e9:.3g} GB (the limit with any memory is {MAX_CELLS:.0e} unknowns)",
            key,
        )
