"""The `tfpe` command: arguments in, messages and an exit status out."""

import math
import signal
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import click

from . import __version__
from .errors import AccuracyWarning, Error, InputError, InstallationError, Stopped
from .progress import progress_bar


def _world() -> Any:
    return getattr(sys.modules.get("mpi4py.MPI"), "COMM_WORLD", None)


def _is_first_rank() -> bool:
    return _world() is None or _world().rank == 0


def _say(text: str, error: bool = False) -> None:
    if _is_first_rank():
        # A name from a user's file must not be able to steer the terminal.
        click.echo("".join(c if c.isprintable() or c == "\n" else "?" for c in text), err=error)


def _show_version(context: click.Context, parameter: object, wanted: bool) -> None:
    if not wanted:
        return
    try:
        from .compat import versions

        stack = "DOLFINx {dolfinx}, PETSc {petsc}, {mpi}".format(**versions())
    except InstallationError as error:
        stack = str(error)
    _say(f"tfpe {__version__}\n{stack}")
    context.exit()


def _show_help(context: click.Context, parameter: object, wanted: bool) -> None:
    if wanted:
        _say(context.get_help())
        context.exit()


def _eager(*names: str, callback: Callable[..., None], help: str) -> Any:
    return click.option(
        *names, is_flag=True, is_eager=True, expose_value=False, callback=callback, help=help
    )


_help = _eager("-h", "--help", callback=_show_help, help="Show this message.")
_file = click.argument("path", metavar="PROBLEM.toml", type=click.Path(path_type=Path))
_overrides = click.option(
    "--set",
    "overrides",
    multiple=True,
    metavar="SECTION.KEY=VALUE",
    help="Change a key of the file. The value is TOML, or else a string. No value removes the key.",
)


def _run_options(command: Callable[..., None]) -> Callable[..., None]:
    options = [
        click.option(
            "--out", type=click.Path(path_type=Path), metavar="DIR", help="By default results/NAME."
        ),
        _overrides,
        click.option("--resume", is_flag=True, help="Go on from the folder's checkpoint."),
        click.option("--overwrite", is_flag=True, help="Replace earlier results in the folder."),
        click.option("--quiet", is_flag=True, help="Print only warnings and errors."),
        _help,
    ]
    for option in reversed(options):
        command = option(command)
    return command


@click.group(context_settings={"help_option_names": []})
@_eager("--version", callback=_show_version, help="Show the versions in use.")
@_help
def tfpe() -> None:
    """Solve the time-fractional Fokker-Planck equation. Every command also runs under mpiexec."""
    from . import compat  # noqa: F401


@tfpe.command()
@_file
@_run_options
def run(path: Path, out: Path | None, **options: Any) -> None:
    """Solve the problem in a file."""
    _run(path, out or Path("results") / path.stem, **options)


@tfpe.command()
@click.argument("name", required=False)
@_run_options
def demo(name: str | None, out: Path | None, **options: Any) -> None:
    """List the shipped problems, or run one and leave its file beside the results."""
    from .io.shipped import ShippedProblem, shipped_titles

    if name is None:
        _say("\n".join(f"{name:<12} {title}" for name, title in shipped_titles().items()))
        return
    shipped = ShippedProblem(name)
    folder = out or Path("results") / shipped.path.stem
    if not options["overwrite"]:
        shipped.check_room(folder)
    _run(shipped.path, folder, **options, once_started=lambda: shipped.copy_to(folder))


def _run(
    path: Path,
    folder: Path,
    overrides: Sequence[str],
    resume: bool,
    overwrite: bool,
    quiet: bool,
    once_started: Callable[[], None] = lambda: None,
) -> None:
    from .io.problem_file import ProblemFile, file_keys
    from .stepping.solve import Step, evolve, finish

    with file_keys():
        file = ProblemFile(path, overrides)
        output = file.output(folder, resume, overwrite)
        steps = evolve(file.problem(), output=output, **file.options)
        with progress_bar(file.end, file.options["steps"], _is_first_rank() and not quiet) as show:

            def each(step: Step) -> None:
                if step.t == 0:
                    once_started()
                show(step.t)

            result = finish(steps, each)
    if not quiet:
        last = {name: values[-1] for name, values in result.observables.items()}
        shown = [name for name in last if name.startswith(("mass", "mean_", "var_", "error_l2"))]
        _say(
            f"t = {result.t:g} after {result.steps} steps, in {sum(result.seconds.values()):.1f} s"
        )
        _say(", ".join(f"{name} = {last[name]:.6g}" for name in shown))
        _say(f"Results are in {folder}")


@tfpe.command()
@_file
@click.option(
    "--refine",
    "direction",
    type=click.Choice(["time", "space"], case_sensitive=False),
    default="time",
    show_default=True,
    help="Double the steps, or halve the cells.",
)
@click.option("--levels", type=click.IntRange(2, 20), default=4, show_default=True, help="Runs.")
@_overrides
@_help
def converge(path: Path, direction: str, levels: int, overrides: Sequence[str]) -> None:
    """Refine in time or space, and print errors and rates.

    With an exact solution, the error is the largest L2 error of any step. Without one, it is
    the L2 distance at the end time from the run before.
    """
    from .io.convergence import refine
    from .io.problem_file import ProblemFile, file_keys

    with file_keys():
        for number, level in enumerate(refine(ProblemFile(path, overrides), direction, levels)):
            if number == 0:
                kind = "error" if level.is_exact else "change"
                _say(f"{'steps':>8} {'dofs':>10} {kind:>11}   rate")
            error = "" if math.isnan(level.error) else f"{level.error:.3e}"
            rate = "" if math.isnan(level.rate) else f"{level.rate:.2f}"
            _say(f"{level.steps:>8} {level.dofs:>10} {error:>11} {rate:>6}".rstrip())


def _show_warning(message: Warning | str, category: type[Warning], *place: Any, **_: Any) -> None:
    _say(f"warning: {message}", error=True)


def main() -> NoReturn:
    """Exit status: 0 done, 2 bad input, 1 the computation failed, 128 + signal when stopped."""
    warnings.showwarning = _show_warning
    warnings.simplefilter("default", AccuracyWarning)
    status = 0
    try:
        tfpe.main(prog_name="tfpe", standalone_mode=False)
    except click.ClickException as error:
        if _is_first_rank():
            error.show()
        status = 2
    except Error as error:
        _say(f"error: {error}", error=True)
        status = 2 if isinstance(error, InputError) else 1
    except click.Abort as abort:
        if not isinstance(stop := abort.__cause__ or abort.__context__, Stopped):
            _end_alone("interrupted", 128 + signal.SIGINT)
        _say(str(stop), error=True)
        status = 128 + stop.signal
    except MemoryError:
        _end_alone("error: out of memory. Use a coarser mesh, fewer stages or more nodes.", 1)
    except Exception:
        _end_alone(traceback.format_exc(), 1)
    if _world() is not None:
        # A launcher kills the other ranks when the first one exits, message and all.
        _world().Barrier()
    sys.exit(status)


def _end_alone(message: str, status: int) -> NoReturn:
    """For what may have happened on this rank only."""
    click.echo(message, err=True)
    if _world() is not None and _world().size > 1:
        from .parallel import abort

        abort(_world(), status)
    sys.exit(status)
