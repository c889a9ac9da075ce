"""What a Jupyter notebook shows: summaries of results, and the progress of long calls."""

import html
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

# A call shows its progress once it has taken this long, and then updates it this often.
PROGRESS_SECONDS = 0.5
# A summary is short.
MOST_ROWS = 24


def html_summary(title: str, rows: Sequence[Sequence[str]], notes: Sequence[str] = ()) -> str:
    """A title, a table whose rows begin with their labels, and notes. All of it is plain text."""

    def tag(name: str, text: str) -> str:
        return f"<{name}>{html.escape(text)}</{name}>"

    if len(rows) > MOST_ROWS:
        rows = [*rows[: MOST_ROWS - 4], [f"… {len(rows) - MOST_ROWS + 1} more"], *rows[-3:]]
    lines = (tag("th", label) + "".join(tag("td", c) for c in cells) for label, *cells in rows)
    table = "".join(f"<tr>{line}</tr>" for line in lines)
    remarks = "".join(tag("p", note) for note in notes[:MOST_ROWS])
    return f"{tag('b', title)}<table>{table}</table>{remarks}"


class _StatusLine:
    """One line of a cell's output, with a part for each call that is under way."""

    def __init__(self) -> None:
        self.parts: dict[object, str] = {}
        self._display: Any = None
        self._began = self._shown = 0.0

    def add(self, call: object) -> None:
        if not self.parts:
            self._began = self._shown = time.monotonic()
        self.parts[call] = ""

    def update(self, call: object, text: str) -> None:
        self.parts[call], now = text, time.monotonic()
        if now >= self._shown + PROGRESS_SECONDS:
            self._shown = now
            self._show(
                f"{', '.join(filter(None, self.parts.values()))} ({now - self._began:.0f} s)"
            )

    def remove(self, call: object) -> None:
        del self.parts[call]
        if self._display is not None and not self.parts:
            self._show("")
            self._display = None

    def _show(self, text: str) -> None:
        from IPython.display import display

        if self._display is None:
            self._display = display({"text/plain": text}, raw=True, display_id=True)
        else:
            self._display.update({"text/plain": text}, raw=True)


_LINE = _StatusLine()


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """Gives a function that takes the state of a call in words. Only a notebook shows them."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if not hasattr(shell, "kernel"):
        yield lambda text: None
        return
    call = object()
    _LINE.add(call)
    try:
        yield lambda text: _LINE.update(call, text)
    finally:
        _LINE.remove(call)
