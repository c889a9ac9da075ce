"""fit()."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..errors import InputError
from ..model.problem import Problem
from ..parallel import Comm
from .building import built, takes
from .inference.conduct import conduct, keeping
from .inference.coordinates import Coordinates, Values
from .inference.curves import Curve, Experiment
from .inference.objective import Progress
from .inference.result import FitResult

__all__ = ["Curve", "FitResult", "fit"]


def fit(
    problem: Callable[..., Problem] | str | os.PathLike[str],
    curves: Curve | Sequence[Curve] = (),
    parameters: Mapping[str, Sequence[float]] | None = None,
    *,
    folder: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    max_evaluations: int | None = None,
    starts: int | None = None,
    progress: Progress | None = None,
    comm: Comm = MPI.COMM_WORLD,
    **options: Any,
) -> FitResult:
    """Find the parameters that fit measured curves best, and their standard errors.

    Ctrl-C raises `Stopped`, whose `result` holds the best point so far.

    Args:
        problem: A function from parameters to a `Problem`. It gets those that it names, and the
            others need no new run. Build the mesh outside it, so that runs share their set-up.
            Or the path of a problem file with a table [fit], which says all the rest.
        curves: The data.
        parameters: `name: (start, lower bound, upper bound)` for each free one.
        folder, overwrite: Where to write what `tfpe fit` does, and whether to replace that.
        max_evaluations: A limit on the runs of the solver.
        starts: The most points to descend from, by default 6. With 1 the search stays local.
        progress: Called with what is going on, the runs so far, and the best χ² and parameters.
        comm: The ranks that call this together. If each has the whole mesh, on `MPI.COMM_SELF`,
            they share out the runs.
        options: Those of `solve`, such as `probes`. `end` defaults to the last measured time.
    """
    path = None if folder is None else Path(folder)
    if isinstance(problem, str | os.PathLike):
        if curves or parameters or options:
            raise InputError("a problem file holds the curves, the parameters and the options")
        # Reading problem files takes a while to import.
        from .inference.from_file import fit_file

        given = {"max_evaluations": max_evaluations, "starts": starts}
        limits = [f"fit.{key}={limit}" for key, limit in given.items() if limit is not None]
        return fit_file(Path(problem), limits, path, overwrite, comm, progress)
    if not callable(problem):
        raise InputError("must be a function that builds a Problem, or a file's path", "problem")
    curves = [curves] if isinstance(curves, Curve) else list(curves)
    if not curves or not all(isinstance(curve, Curve) for curve in curves):
        raise InputError("must be one Curve or more", "curves")
    coordinates = Coordinates(parameters or {})
    groups: list[dict[int, Curve]] = []
    for place, curve in enumerate(curves):
        alike = [group for group in groups if _is_alike(next(iter(group.values())), curve)]
        groups += [] if alike else [{}]
        (alike or groups)[-1][place] = curve
    experiments = [_experiment(problem, group, coordinates.names, options) for group in groups]
    is_spread = experiments[0].pose(coordinates.values(coordinates.start))[0].mesh.comm.size == 1
    with keeping(path, overwrite, comm) as keep:
        sharing = comm if is_spread else MPI.COMM_SELF
        return conduct(experiments, coordinates, sharing, (max_evaluations, starts), progress, keep)


def _is_alike(a: Curve, b: Curve) -> bool:
    return a.set.keys() == b.set.keys() and all(
        value is b.set[key] or (isinstance(value, int | float | str) and value == b.set[key])
        for key, value in a.set.items()
    )


def _experiment(
    build: Callable[..., Problem],
    curves: dict[int, Curve],
    free: list[str],
    options: dict[str, Any],
) -> Experiment:
    changes = next(iter(curves.values())).set
    named = [name for name in free if takes(build, name)]

    def changed(values: Values) -> dict[str, Any]:
        return {k: v(dict(values)) if callable(v) else v for k, v in changes.items()}

    def pose(values: Values) -> tuple[Problem, dict[str, Any]]:
        own = {k: v for k, v in changed(values).items() if takes(build, k)}
        return built(build, {name: values[name] for name in named} | own), options

    def numbers(values: Values) -> Values:
        return values | {k: v for k, v in changed(values).items() if isinstance(v, int | float)}

    return Experiment(
        curves, free if any(map(callable, changes.values())) else named, pose, numbers
    )
