"""`tfpe sweep`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from ..errors import InputError, SolverError
from .messages import say
from .options import problem_argument, run_options


@click.command()
@problem_argument
@click.option(
    "--vary",
    multiple=True,
    required=True,
    metavar="SECTION.KEY=A,B,C",
    help="The values of a key, each as for --set. Give it again for more keys.",
)
@run_options
def sweep(
    path: Path,
    vary: Sequence[str],
    out: Path | None,
    overrides: Sequence[str],
    resume: bool,
    overwrite: bool,
    quiet: bool,
) -> None:
    """Run a file for every combination of values, and gather the results."""
    from mpi4py import MPI

    from ..problem_file.toml_writing import split_values
    from ..studies.sweeping.from_file import file_sweep

    lists: dict[str, list[Any]] = {}
    for assignment in vary:
        key, _, text = (part.strip() for part in assignment.partition("="))
        if "." not in key.strip(".") or "" in (values := split_values(text)):
            raise InputError(f"expected section.key=A,B,C, not {assignment!r}", "--vary")
        if lists.setdefault(key, values) is not values:
            raise InputError(f"{key} is given twice. Put its values in one list", "--vary")
    folder = out or Path("results") / path.stem
    whole = file_sweep(path, lists, overrides, folder, MPI.COMM_WORLD, "--vary")
    runs = whole.run(resume, overwrite, None if quiet else _show)
    failed = sum(run.status == "failed" for run in runs)
    if failed:
        raise SolverError(f"{failed} of {len(runs)} runs failed. The table is {folder}/sweep.csv")
    if not quiet:
        say(f"{len(runs)} of {len(runs)} runs are done. Results are in {folder}")


def _show(run: Any, number: int, count: int) -> None:
    """From whichever rank made the run."""
    label = "".join(letter if letter.isprintable() else "?" for letter in run.label)
    click.echo(f"run {number} of {count}, {label}: {run.status}")
