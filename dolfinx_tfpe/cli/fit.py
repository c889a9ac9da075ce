"""`tfpe fit`."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from ..errors import InputError, SolverError, Stopped
from .messages import is_first_rank, say
from .options import problem_argument, study_options

# Where there is no terminal, a line is printed this often.
LOG_SECONDS = 5.0


@click.command()
@problem_argument
@study_options
def fit(path: Path, out: Path | None, **options: Any) -> None:
    """Fit a file's parameters to the measured curves in its table [fit]."""
    fit_and_report(path, out or Path("results") / path.stem, **options)


def fit_demo(
    shipped: Any, folder: Path, overrides: Sequence[str], resume: bool, overwrite: bool, quiet: bool
) -> None:
    """Fit a shipped problem, and then the classical equation to the same data."""
    from mpi4py import MPI

    from ..files.folder import locked
    from ..studies.inference.from_file import fit_classical

    if resume:
        raise InputError(f"a fit has no checkpoint. Go on with: tfpe fit {folder}/fitted.toml")
    with locked(folder, MPI.COMM_WORLD):
        shipped.copy_to(folder)
    path = folder / shipped.path.name
    result = fit_and_report(path, folder, overrides, overwrite, quiet)
    if "alpha" in result.values and len(result.values) > 1:
        classical = fit_classical(path, overrides, folder, result, MPI.COMM_WORLD)
        if not quiet:
            say(
                f"The classical equation, with alpha = 1, reaches χ² = {classical.chi_square:.4g}, "
                f"AIC = {classical.aic:.4g}: {classical.chi_square / result.chi_square:.3g} times "
                f"the misfit. {folder / 'fit.png'} shows both."
            )


def fit_and_report(
    path: Path, folder: Path, overrides: Sequence[str], overwrite: bool, quiet: bool
) -> Any:
    from mpi4py import MPI

    from ..studies.inference.from_file import fit_file

    started = time.perf_counter()
    try:
        with _progress(is_first_rank() and not quiet) as show:
            result = fit_file(path, overrides, folder, overwrite, MPI.COMM_WORLD, show)
    except Stopped as stopped:
        if hasattr(stopped, "result") and not quiet:
            say(f"{stopped.result}\nResults are in {folder}")
        raise
    if not quiet:
        say(str(result))
        seconds = time.perf_counter() - started
        say(f"{result.evaluations} evaluations in {seconds:.1f} s. Results are in {folder}")
    if not result.converged:
        raise SolverError(f"the fit has not converged. The best point is in {folder}")
    return result


@contextmanager
def _progress(is_shown: bool) -> Iterator[Callable[..., None] | None]:
    def line(activity: str, runs: int, chi_square: float, values: dict[str, float]) -> str:
        shown = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
        return f"{activity}, evaluation {runs}: χ² = {chi_square:.5g} at {shown}"

    if not is_shown:
        yield None
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.text import Text

        with Console(stderr=True).status("starting") as status:
            yield lambda *facts: status.update(Text(line(*facts)))
    else:
        due = 0.0

        def log(*facts: Any) -> None:
            nonlocal due
            if time.monotonic() >= due:
                due = time.monotonic() + LOG_SECONDS
                say(line(*facts))

        yield log
