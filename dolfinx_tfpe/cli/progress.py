"""What the command line shows while a run goes on."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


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
