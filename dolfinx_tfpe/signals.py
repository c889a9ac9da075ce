"""What signals do: in a run that can save itself, they ask it to stop after the current step."""

import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType

# Open MPI's launcher passes the last two on to its ranks, and leaves those time to save.
STOPPING = signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2


def _may_handle() -> bool:
    return threading.current_thread() is threading.main_thread()


def take_back_from_petsc() -> None:
    """As it loads, PETSc puts a crash report in the place of Python's handlers for these."""
    for number in signal.SIGTERM, signal.SIGPIPE, signal.SIGHUP, signal.SIGQUIT:
        if _may_handle():
            signal.signal(number, signal.getsignal(number) or signal.SIG_DFL)


@contextmanager
def handling(
    numbers: Iterable[int], handler: Callable[[int, FrameType | None], None]
) -> Iterator[None]:
    previous = {number: signal.signal(number, handler) for number in numbers if _may_handle()}
    try:
        yield
    finally:
        for number, its in previous.items() if _may_handle() else ():
            signal.signal(number, its or signal.SIG_DFL)


class StopRequest:
    """`signal` is the number of the one received, or 0. A second Ctrl-C stops at once.

    Requests may lie within each other, and then all hear the same signal.
    """

    def __init__(self) -> None:
        self.signal, self._since = 0, 0.0
        self._outer: StopRequest | None = None
        self._stack = ExitStack()

    def __enter__(self) -> "StopRequest":
        outer = getattr(signal.getsignal(signal.SIGTERM), "__self__", None)
        self._outer = outer if isinstance(outer, StopRequest) else None
        self._stack.enter_context(handling(STOPPING, self._receive))
        if self._outer and self._outer.signal:
            self.signal, self._since = self._outer.signal, self._outer._since
        return self

    def __exit__(self, *failure: object) -> None:
        self._stack.close()

    def _receive(self, number: int, frame: FrameType | None) -> None:
        if not self.signal:
            self.signal, self._since = number, time.monotonic()
            if self._outer:
                self._outer._receive(number, frame)
        # A terminal and a launcher may both pass on the same key press.
        elif number == signal.SIGINT and time.monotonic() > self._since + 1:
            raise KeyboardInterrupt
