"""sweep(): one run for every combination of some values."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..errors import Error, InputError
from ..model.problem import Problem
from ..parallel import Comm
from ..running.output import Output
from .building import built, first_sound, is_option, takes
from .sweeping.cases import Case, SweepRun, combinations
from .sweeping.result import SweepResult
from .sweeping.runs import Progress, Sweep

__all__ = ["SweepResult", "SweepRun", "sweep"]


def sweep(
    problem: Callable[..., Problem] | str | os.PathLike[str],
    vary: Mapping[str, Any],
    *,
    output: Output | None = None,
    progress: Progress | None = None,
    comm: Comm = MPI.COMM_WORLD,
    **options: Any,
) -> SweepResult:
    """Run every combination of values. A run that fails is marked, and the rest go on.

    The result is a list of the runs, which also has `plot` and `to_xarray`.

    Args:
        problem: A function from the varied names to a `Problem`, or the path of a problem file.
        vary: A list of values for each name: an argument of the function, an option of `solve`,
            or a file's key such as "equation.alpha".
        output: To get the folder that `tfpe sweep` writes, or to resume. A problem file keeps
            its own [output] for each run.
        progress: Called after each run, on the rank that made it, with that `SweepRun`, its
            number from 1, and how many there are.
        comm: The ranks that call this together. If each has the whole mesh, on `MPI.COMM_SELF`,
            they share out the runs.
        options: Those of `solve`, such as `end`.
    """
    if output is not None and not isinstance(output, Output):
        raise InputError('must be an Output, such as Output("results")', "output")
    folder = None if output is None else Path(output.folder)
    if isinstance(problem, str | os.PathLike):
        if options:
            raise InputError("belongs in the problem file, or in vary", min(options))
        # Reading problem files takes a while to import.
        from .sweeping.from_file import file_sweep

        whole = file_sweep(Path(problem), vary, (), folder, comm, "vary")
    elif callable(problem):
        cases, source = combinations(vary, "vary"), _FunctionCases(problem, options, output)
        is_spread = first_sound(source.pose, cases).mesh.comm.size == 1
        whole = Sweep(source, cases, folder, comm, is_spread)
    else:
        raise InputError("must be a function that builds a Problem, or a file's path", "problem")
    return whole.run(bool(output and output.resume), bool(output and output.overwrite), progress)


@dataclass(frozen=True)
class _FunctionCases:
    """The problems of a sweep, from a function of the varied names."""

    build: Callable[..., Problem]
    options: dict[str, Any]
    template: Output | None

    def pose(self, case: Case) -> tuple[Problem, dict[str, Any]]:
        own = {k: v for k, v in case.items() if is_option(k) and not takes(self.build, k, False)}
        arguments = {k: v for k, v in case.items() if k not in own}
        return built(self.build, arguments), self.options | own

    def output(self, case: Case, folder: Path, resume: bool) -> Output:
        assert self.template is not None
        return replace(self.template, folder=folder, resume=resume, overwrite=not resume)

    def stamp(self, case: Case, folder: Path) -> None:
        """None, since a function may have changed in any way. Each run's checkpoint decides."""

    def explain(self, error: Error) -> str:
        return str(error)
