"""`tfpe demo`."""

from pathlib import Path
from typing import Any

import click

from .fit import fit_demo
from .messages import say
from .options import run_options
from .run import run_file


@click.command()
@click.argument("name", required=False)
@run_options
def demo(name: str | None, out: Path | None, **options: Any) -> None:
    """List the shipped problems, or run one and leave its file beside the results."""
    from ..problem_file.shipped import ShippedProblem, shipped_titles

    if name is None:
        say("\n".join(f"{name:<15} {title}" for name, title in shipped_titles().items()))
        return
    shipped = ShippedProblem(name)
    folder = out or Path("results") / shipped.path.stem
    if not options["overwrite"]:
        shipped.check_room(folder)
    if shipped.is_fit:
        fit_demo(shipped, folder, **options)
    else:
        run_file(shipped.path, folder, **options, once_started=lambda: shipped.copy_to(folder))
