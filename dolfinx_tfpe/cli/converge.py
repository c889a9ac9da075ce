"""`tfpe converge`."""

import math
from collections.abc import Sequence
from pathlib import Path

import click

from .messages import say
from .options import help_option, overrides_option, problem_argument


@click.command()
@problem_argument
@click.option(
    "--refine",
    "direction",
    type=click.Choice(["time", "space"], case_sensitive=False),
    default="time",
    show_default=True,
    help="Double the steps, or halve the cells.",
)
@click.option("--levels", type=click.IntRange(2, 20), default=4, show_default=True, help="Runs.")
@overrides_option
@help_option
def converge(path: Path, direction: str, levels: int, overrides: Sequence[str]) -> None:
    """Refine in time or space, and print errors and rates.

    With an exact solution, the error is the largest L2 error of any step. Without one, it is
    the L2 distance at the end time from the run before.
    """
    from ..problem_file.reader import ProblemFile, file_keys
    from ..studies.converge import refine

    with file_keys():
        for number, level in enumerate(refine(ProblemFile(path, overrides), direction, levels)):
            if number == 0:
                kind = "error" if level.is_exact else "change"
                say(f"{'steps':>8} {'dofs':>10} {kind:>11}   rate", is_result=True)
            error = "" if math.isnan(level.error) else f"{level.error:.3e}"
            rate = "" if math.isnan(level.rate) else f"{level.rate:.2f}"
            say(f"{level.steps:>8} {level.dofs:>10} {error:>11} {rate:>6}".rstrip(), is_result=True)
