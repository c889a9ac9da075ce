"""Keeping MPI ranks in step when something fails on only some of them."""

import functools
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from types import TracebackType
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Floats
from .errors import Error, InputError, SolverError, Stopped

Comm = MPI.Intracomm
PATIENCE_SECONDS = 5.0


def total(comm: Comm, local: Any, op: MPI.Op = MPI.SUM) -> Floats:
    """Reduce an array over the ranks."""
    result = np.array(local, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def largest(comm: Comm, local: ArrayLike) -> float:
    """The largest magnitude on any rank; infinity if any entry is not finite."""
    size = np.abs(local).max(initial=0.0)
    return float(total(comm, size if np.isfinite(size) else np.inf, MPI.MAX))


def anywhere(comm: Comm, condition: bool | np.bool_) -> bool:
    return bool(total(comm, condition))


def wait_for_all(comm: Comm, purpose: str) -> None:
    """A barrier for calls that a script may wrongly make on one rank. It says why it waits."""
    if comm.size == 1:
        return
    request, deadline = comm.Ibarrier(), time.monotonic() + 2 * PATIENCE_SECONDS
    while not request.Test():
        if time.monotonic() > deadline:
            note = f"rank {comm.rank} is waiting: all ranks must {purpose} together"
            print(note, file=sys.stderr, flush=True)
            request.Wait()
        time.sleep(0.001)


@contextmanager
def together(comm: Comm, patience: float = np.inf) -> Iterator[None]:
    """Raise on every rank if the block raises on any.

    The block should not communicate. If it does, the other ranks may be waiting inside it for
    the one that failed, which then aborts the job after `patience` seconds.
    """
    if comm.size == 1:
        yield
        return
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    failed = np.array([failure is not None], dtype=np.int32)
    request = comm.Iallreduce(MPI.IN_PLACE, failed)
    deadline = time.monotonic() + patience
    while failure is not None and not request.Test():
        if time.monotonic() > deadline:
            traceback.print_exception(failure)
            abort(comm)
        time.sleep(0.001)
    request.Wait()
    if failed[0]:
        report = failure
        if failure is not None and not isinstance(failure, Error | OSError):
            report = SolverError(f"{type(failure).__name__} on rank {comm.rank}: {failure}")
        first = next(error for error in comm.allgather(report) if error is not None)
        raise first from failure


@contextmanager
def user_code(comm: Comm, key: str, t: float | None = None) -> Iterator[None]:
    """Run the function that the user passed as `key`, during set-up or at time `t`."""
    with together(comm, PATIENCE_SECONDS):
        try:
            yield
        except Error:
            raise
        except Exception as error:
            rank = f" on rank {comm.rank}" if comm.size > 1 else ""
            reason = f"raised {type(error).__name__}{rank}: {error}"
            if t is None:
                raise InputError(reason, key) from error
            raise SolverError(f"at t = {t:.6g}, {key} {reason}") from error


def one_blas_thread_per_rank() -> AbstractContextManager[object]:
    """BLAS threads would fight the other ranks for their cores."""
    if MPI.COMM_WORLD.size == 1:
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, "blas")


def abort(comm: Comm, status: int = 1) -> None:
    sys.stderr.flush()
    # Give mpiexec time to pass the message on before it kills the job.
    time.sleep(0.2)
    comm.Abort(status)


@functools.cache
def end_all_ranks_on_uncaught_errors() -> None:
    """A script that dies on one rank would otherwise leave the others waiting for ever."""
    world = MPI.COMM_WORLD
    report = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        if world.rank > 0 and isinstance(error, Error | Stopped):
            # Rank 0 has the same error to report, unless the problem is on a subcommunicator.
            time.sleep(PATIENCE_SECONDS)
        report(kind, error, trace)
        abort(world, 128 + error.signal if isinstance(error, Stopped) else 1)

    if world.size > 1:
        sys.excepthook = hook
