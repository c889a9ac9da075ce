"""What the command line shows while a run goes on."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from .messages import say


class LevelTable:
    """A row for each mesh that is tried."""

    def __init__(self, quiet: bool) -> None:
        self._quiet, self._count = quiet, 0

    def restart(self) -> None:
        """The next level begins another table."""
        self._count = 0

    def add(self, level: Any) -> None:
        if self._quiet:
            return
        if self._count == 0:
            size = f"{'cells':>10} {'degree':>6} {'unknowns':>10}"
            say(f"{'level':>5} {size} {'mesh error':>11}  worst curve")
        error = f"{level.error:.1e}" if math.isfinite(level.error) else "unknown"
        size = f"{level.cells:>10} {level.degree:>6} {level.unknowns:>10}"
        curve = f"  {level.curve_error:.1e} in {level.curve}" if level.curve else ""
        say(f"{self._count:>5} {size} {error:>11}{curve}")
        self._count += 1


@contextmanager
def progress_bar(end: float, steps: int | None, show: bool) -> Iterator[Callable[[float], None]]:
    """Gives a function to call with each step's time. Only a terminal gets a bar."""
    if not (show and sys.stderr.isatty()):
        yield lambda t: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as progress:
        task, count = progress.add_task("starting", total=1.0), 0

        def advance(t: float) -> None:
            nonlocal count
            count += t > 0
            done = max(t / end, count / steps if steps else 0)
            progress.update(task, completed=done, description=f"t = {t:<9.3g} of {end:g}")

        yield advance
