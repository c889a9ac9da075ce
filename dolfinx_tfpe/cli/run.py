"""`tfpe run`."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from .messages import is_first_rank, say
from .options import problem_argument, run_options
from .progress import LevelTable, progress_bar


@click.command()
@problem_argument
@run_options
def run(path: Path, out: Path | None, **options: Any) -> None:
    """Solve the problem in a file."""
    run_file(path, out or Path("results") / path.stem, **options)


def run_file(
    path: Path,
    folder: Path,
    overrides: Sequence[str],
    resume: bool,
    overwrite: bool,
    quiet: bool,
    once_started: Callable[[], None] = lambda: None,
) -> None:
    from ..problem_file.reader import ProblemFile, file_keys
    from ..running.run import finish
    from ..solving import evolve
    from ..stepping.result import Step

    with file_keys():
        file = ProblemFile(path, overrides)
        output = file.output(folder, resume, overwrite)
        table = LevelTable(quiet)
        options: dict[str, Any] = file.options | file.mesh_options | {"curves": file.curves}
        steps = evolve(file.problem(), output=output, each_level=table.add, **options)
        with progress_bar(file.end, file.options["steps"], is_first_rank() and not quiet) as show:

            def each(step: Step) -> None:
                if step.t == 0:
                    once_started()
                show(step.t)
                table.restart()

            result = finish(steps, each)
    if not quiet:
        last = {name: values[-1] for name, values in result.observables.items()}
        shown = [name for name in last if name.startswith(("mass", "mean_", "var_", "error_l2"))]
        say(f"t = {result.t:g} after {result.steps} steps, in {sum(result.seconds.values()):.1f} s")
        say(", ".join(f"{name} = {last[name]:.6g}" for name in shown))
        say(f"Results are in {folder}")
        if file.curves:
            say(_worst_asked_for(result.curves, file.curves))
        if result.mesh_error is not None:
            tolerance = file.resolved["time"].get("tolerance")
            in_time = f", time tolerance = {tolerance:g}" if tolerance else ""
            say(f"Relative errors: mesh_error = {result.mesh_error:.2g}{in_time}. {_worst(result)}")


def _worst_asked_for(table: dict[str, Any], request: dict[str, Any]) -> str:
    import numpy as np

    errors = {}
    for name in request["columns"]:
        sizes = np.nan_to_num(abs(table[name]))
        scales = np.maximum(sizes, request["floor"] * sizes.max()).clip(1e-300)
        errors[name] = np.nan_to_num(table[f"{name}_error"] / scales).max()
    name = max(errors, key=errors.__getitem__)
    return f"In curves.csv, the worst curve is {name}, with a relative error of {errors[name]:.1e}."


def _worst(result: Any) -> str:
    """The curve with the largest error, and from when on all can be trusted."""
    name, error = max(result.curve_errors.items(), key=lambda item: item[1])
    since = f"are resolved from t = {result.resolved_from or 0:.2g}"
    if result.resolved_from is None:
        since = "are not all resolved: see errors.csv"
    return f"The worst curve is {name}, within {error:.1e} of its peak. The curves {since}."
