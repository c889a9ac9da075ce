"""Many runs of like problems: for convergence studies, mesh levels, sweeps, fits and sampling."""

import math
import warnings
from collections.abc import Callable, Hashable, Sequence
from contextlib import ExitStack
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..errors import AccuracyWarning, Error, SolverError, Stopped
from ..notebook import progress
from ..parallel import Comm, one_blas_thread_per_rank
from ..signals import StopRequest, check_stop, stopped_by
from .run import Series

# A run on each rank is quickest, but with more unknowns they may not all fit into the memory.
MOST_UNKNOWNS_PER_RANK = 300_000

Case = TypeVar("Case")
Outcome = TypeVar("Outcome")
Shared = TypeVar("Shared")


def should_spread(comm: Comm, unknowns: int, cases: float = math.inf) -> bool:
    """Whether each rank should make runs of its own, rather than all ranks each run."""
    return comm.size > 1 and cases > 1 and unknowns <= MOST_UNKNOWNS_PER_RANK


class Ensemble:
    """Runs many cases. It shares their set-up, deals them out to the ranks, and can be stopped.

    Use it as a context manager, within which a signal ends the current run after its step.

    Args:
        comm: All the ranks.
        is_spread: Whether each rank makes runs of its own, or all make each run together.

    Attributes:
        team: The ranks that make one run.
        count, failures: How many cases `map` has run, and the errors of those that failed.
    """

    def __init__(self, comm: Comm, is_spread: bool = False) -> None:
        self.comm, self.team = comm, MPI.COMM_SELF if is_spread else comm
        self._dealer = comm if is_spread else MPI.COMM_SELF
        self.count = 0
        self.failures: list[Error] = []
        self._shared: dict[Hashable, Any] = {}
        self._stack = ExitStack()
        self._show: Callable[[str], None] = lambda text: None

    def __enter__(self) -> "Ensemble":
        self._stack.enter_context(StopRequest())
        self._stack.enter_context(one_blas_thread_per_rank())
        self._show = self._stack.enter_context(progress())
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        with self._stack:
            # Destroying is collective, and only these are known to be raised on every rank.
            if error is None or isinstance(error, Error | Stopped):
                for shared in self._shared.values():
                    if hasattr(shared, "destroy"):
                        shared.destroy()
            self._shared.clear()

    def shared(self, key: Hashable, make: Callable[[], Shared]) -> Shared:
        """The set-up that all cases with this key share. It is made when first asked for."""
        if key not in self._shared:
            self._shared[key] = make()
        return self._shared[key]

    @property
    def series(self) -> Series:
        """The set-up that runs share, if the cases need no more than one."""
        return self.shared(None, Series)

    def map(
        self,
        work: Callable[[Case], Outcome],
        cases: Sequence[Case],
        recall: Callable[[Case], Outcome | Error | None] = lambda case: None,
    ) -> list[Outcome | Error]:
        """For each case, what `work` returns or the error that it raises, on every rank.

        Args:
            work: Runs one case on the ranks of `team`. Its warnings are not shown.
            recall: Gives the outcome of a case that need not be run again, or else None.

        Raises:
            Stopped: After a signal. Its `outcomes` have a `Stopped` for each case that was cut
                short, and None for each that was not begun.
        """
        outcomes: list[Any] = [recall(case) for case in cases]
        new = [index for index, outcome in enumerate(outcomes) if outcome is None]
        mine: dict[int, Any] = {}
        signal = 0
        try:
            for index in new[self._dealer.rank :: self._dealer.size]:
                check_stop(self.team)
                self._show(f"run {self.count + len(mine) + 1}")
                mine[index] = outcome = _attempt(work, cases[index])
                if isinstance(outcome, Stopped):
                    raise outcome
        except Stopped as stopped:
            signal = stopped.signal
        shares = [(signal, mine)]
        if new and self._dealer.size > 1:
            shares = self._dealer.allgather(shares[0])
        for _, share in shares:
            for index, outcome in share.items():
                outcomes[index] = outcome
        made = [outcomes[i] for i in new if not isinstance(outcomes[i], Stopped | None)]
        self.count += len(made)
        self.failures += [outcome for outcome in made if isinstance(outcome, Error)]
        if signal := max(signal for signal, _ in shares):
            stop = stopped_by(signal)
            stop.outcomes = outcomes
            raise stop
        return outcomes


def _attempt(work: Callable[[Case], Outcome], case: Case) -> Outcome | Error | Stopped:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)
            # Far from sensible parameters, NumPy warns of the overflows that then fail the run.
            warnings.simplefilter("ignore", RuntimeWarning)
            return work(case)
    except (Error, Stopped) as error:
        return error.with_traceback(None)
    except (ArithmeticError, np.linalg.LinAlgError, PETSc.Error) as error:
        return SolverError(f"{type(error).__name__}: {error}")
