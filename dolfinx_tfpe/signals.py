"""What signals do: in a run that can save itself, they ask it to stop after the current step."""

import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType
from typing import Any

from .errors import Stopped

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
    """A context in which a signal is only noted, for `check_stop`. A second Ctrl-C stops at once.

    Requests may lie within each other, and then all hear the same signal.

    Attributes:
        signal: The number of the one received, or 0.
    """

    def __init__(self) -> None:
        self.signal, self._since = 0, 0.0
        self._outer: StopRequest | None = None
        self._stack = ExitStack()

    def __enter__(self) -> "StopRequest":
        self._outer = _current_request()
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


def _current_request() -> StopRequest | None:
    owner = getattr(signal.getsignal(signal.SIGTERM), "__self__", None)
    return owner if isinstance(owner, StopRequest) else None


def check_stop(comm: Any, when: str = "", can_resume: bool = False) -> None:
    """Raise `Stopped` on all ranks of `comm`, if a `StopRequest` has noted a signal on any."""
    request = _current_request()
    number = request.signal if request else 0
    if comm.size > 1:
        number = comm.allreduce(number, max)
    if number:
        raise stopped_by(number, when, can_resume)


def stopped_by(number: int, when: str = "", can_resume: bool = False) -> Stopped:
    message = f"stopped by {signal.Signals(number).name} {when}".rstrip()
    return Stopped(f"{message}.{' Pass --resume to go on.' * can_resume}", number)
