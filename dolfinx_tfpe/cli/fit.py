"""`tfpe fit`, `tfpe sample` and `tfpe compare`."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from ..errors import SolverError, Stopped
from .messages import is_first_rank, say, world
from .options import problem_argument, run_options

# Where there is no terminal, a line is printed this often.
LOG_SECONDS = 5.0


@click.command()
@problem_argument
@click.option("--profile", is_flag=True, help="Also find 95% intervals by profile likelihood.")
@run_options
def fit(path: Path, out: Path | None, **options: Any) -> None:
    """Fit a file's parameters to the measurements in its table [fit]."""
    _fit(path, out or Path("results") / path.stem, **options)


def _fit(path: Path, folder: Path, overrides: Sequence[str], quiet: bool, **options: Any) -> None:
    from ..studies.inference.fitting import run_fit

    started, study = time.perf_counter(), _study(path, overrides)
    try:
        with _progress(_fit_line, quiet) as show:
            result = run_fit(study, folder, progress=show, **options)
    except Stopped as stopped:
        if hasattr(stopped, "result") and not quiet:
            say(f"{stopped.result}\nResults are in {folder}")
        raise
    _report(str(result), result.evaluations, started, folder, quiet)
    if not result.converged:
        raise SolverError(f"the fit has not converged. The best point is in {folder}")


@click.command()
@problem_argument
@click.option("--seed", type=int, metavar="N", help="For the random numbers. By default 0.")
@click.option(
    "--max-proposals", type=int, metavar="N", help="By default 20,000 for each parameter."
)
@run_options
def sample(
    path: Path, out: Path | None, overrides: Sequence[str], quiet: bool, **options: Any
) -> None:
    """Draw from the posterior of the parameters in a file's table [fit]."""
    from ..studies.inference.sampling import run_sampling

    folder, started = out or Path("results") / path.stem, time.perf_counter()
    study = _study(path, overrides)
    with _progress(_sampling_line, quiet) as show:
        posterior = run_sampling(study, folder, progress=show, **options)
    _report(str(posterior), posterior.evaluations, started, folder, quiet)
    if not posterior.converged:
        raise SolverError(f"there are too few effective samples. Those so far are in {folder}")


@click.command()
@click.argument(
    "paths", metavar="A.toml B.toml ...", nargs=-1, required=True, type=click.Path(path_type=Path)
)
@run_options
def compare(
    paths: Sequence[Path], out: Path | None, overrides: Sequence[str], **options: Any
) -> None:
    """Fit several files to the same data, and rank them. NAME is "comparison"."""
    from ..studies.inference.comparison import model_names

    studies = {name: _study(path, overrides) for name, path in zip(model_names(paths), paths)}
    _compare(studies, out or Path("results/comparison"), {}, **options)


def fit_demo(shipped: Any, folder: Path, overrides: Sequence[str], **options: Any) -> None:
    """Fit a shipped problem, and compare it with any other models that come with it."""
    from ..files.folder import locked

    with locked(folder, world()):
        shipped.copy_to(folder)
    if not shipped.rivals:
        _fit(folder / shipped.path.name, folder, overrides, **options)
        return
    name = "power_law"
    studies = {name: _study(folder / shipped.path.name, overrides)}
    studies |= {model: _study(folder / file.name, ()) for model, file in shipped.rivals.items()}
    if not _compare(studies, folder, {name: "."}, **options).fits[name].converged:
        raise SolverError(f"the fit has not converged. The best point is in {folder}")


def _compare(
    studies: dict[str, Any], folder: Path, places: dict[str, str], quiet: bool, **options: Any
) -> Any:
    from ..studies.inference.comparison import run_comparison

    started = time.perf_counter()
    with _progress(_fit_line, quiet) as show:
        comparison = run_comparison(studies, folder, places, progress=show, **options)
    tables = [f"{name}\n{comparison.fits[name].table}" for name in studies]
    evaluations = sum(result.evaluations for result in comparison.fits.values())
    _report("\n\n".join([*tables, str(comparison)]), evaluations, started, folder, quiet)
    return comparison


def _study(path: Path, overrides: Sequence[str]) -> Any:
    from ..studies.inference.from_file import study_of_file

    return study_of_file(path, overrides, world())


def _report(table: str, evaluations: int, started: float, folder: Path, quiet: bool) -> None:
    if not quiet:
        seconds = time.perf_counter() - started
        say(f"{table}\n{evaluations} evaluations in {seconds:.1f} s. Results are in {folder}")


def _fit_line(activity: str, runs: int, misfit: float, values: dict[str, float]) -> str:
    shown = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
    return f"{activity}, evaluation {runs}: misfit {misfit:.5g} at {shown}"


def _sampling_line(activity: str, runs: int, effective: float) -> str:
    return f"{activity}, evaluation {runs}" + f": {effective:.0f} effective samples" * (
        effective > 0
    )


@contextmanager
def _progress(line: Callable[..., str], quiet: bool) -> Iterator[Callable[..., None] | None]:
    if quiet or not is_first_rank():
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
