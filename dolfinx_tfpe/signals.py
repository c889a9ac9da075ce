"""Turns SIGINT and SIGTERM into a request to stop after the current step."""

import signal
import threading
import time
from types import FrameType
from typing import Any


class StopRequest:
    """`signal` is the number of the one received, or 0. A second Ctrl-C stops at once."""

    def __init__(self) -> None:
        self.signal = 0
        self._since = 0.0
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "StopRequest":
        if threading.current_thread() is threading.main_thread():
            for number in signal.SIGINT, signal.SIGTERM:
                self._previous[number] = signal.signal(number, self._receive)
        return self

    def __exit__(self, *failure: object) -> None:
        if threading.current_thread() is threading.main_thread():
            for number, handler in self._previous.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _receive(self, number: int, frame: FrameType | None) -> None:
        if not self.signal:
            self.signal, self._since = number, time.monotonic()
        # A terminal and a launcher may both pass on the same key press.
        elif number == signal.SIGINT and time.monotonic() > self._since + 1:
            raise KeyboardInterrupt
