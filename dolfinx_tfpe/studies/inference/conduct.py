"""A fit from start to end: search, polish, judge, and keep the best point if it is stopped."""

import signal
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from ...errors import AccuracyWarning, InputError, SolverError, Stopped, whole_number
from ...files.folder import locked, writing
from ...parallel import Comm, one_blas_thread_per_rank
from ...signals import StopRequest
from .coordinates import Coordinates
from .curves import Experiment
from .linearised import Linearised
from .objective import Objective, OutOfRuns, Point, Progress
from .polish import Polish
from .result import FILES, FitResult, write_result
from .runs import Runs
from .search import by_curve, has_pattern, search
from .verdict import doubts, is_settled

# The default limit on runs, for each experiment, and for each free parameter and one more.
RUNS_PER_PARAMETER = 300
MOST_STARTS = 6


def conduct(
    experiments: Sequence[Experiment],
    coordinates: Coordinates,
    sharing: Comm,
    limits: tuple[int | None, int | None],
    progress: Progress | None,
    keep: Callable[[FitResult], None],
) -> FitResult:
    """
    Args:
        sharing: The ranks that share out the runs.
        limits: On the runs, and on the starts.
        keep: Gets the result, however the fit ends.
    """
    free, (most_runs, starts) = len(coordinates.names), limits
    starts = whole_number(MOST_STARTS if starts is None else starts, "fit.starts", 1, 1000)
    if most_runs is None:
        most_runs = RUNS_PER_PARAMETER * (free + 1) * len(experiments)
    most_runs = whole_number(most_runs, "fit.max_evaluations", 1, 10**9)
    with StopRequest() as stop, one_blas_thread_per_rank():
        runs = Runs(sharing, stop)
        objective = Objective(experiments, coordinates, runs, most_runs, progress)
        if len(objective.values) <= free:
            reason = f"has {len(objective.values)} points, which cannot determine {free} parameters"
            raise InputError(f"{reason} and their errors", "fit.data")
        try:
            result = _best_fit(objective, starts)
        except OutOfRuns:
            reason = f"the limit of {most_runs} evaluations was reached. Raise fit.max_evaluations"
            result = _unfinished(objective, reason)
        except KeyboardInterrupt as interruption:
            # A second Ctrl-C comes at any moment, and under MPI not on all ranks at the same one.
            if not isinstance(interruption, Stopped) and MPI.COMM_WORLD.size > 1:
                raise
            number = getattr(interruption, "signal", signal.SIGINT)
            message = f"stopped by {signal.Signals(number).name} after {runs.count} evaluations"
            if objective.best is None:
                raise Stopped(f"{message}, with nothing to keep.", number) from None
            stopped = Stopped(f"{message}. The best point so far is kept.", number)
            stopped.result = _unfinished(objective, f"it was {message}")  # type: ignore[attr-defined]
            keep(stopped.result)  # type: ignore[attr-defined]
            raise stopped from None
        runs.destroy()
        keep(result)
    return result


def _best_fit(objective: Objective, starts: int) -> FitResult:
    with suppress(SolverError):
        objective.choose_meshes(objective.coordinates.start)
    first, *others = search(objective, starts)
    polish = Polish(objective, first)
    polish.run()
    minimum = polish.minimum
    notes = [*doubts(minimum, [o for o in others if o is not first], polish.shifts)]
    notes += polish.warnings
    notes += [r.mesh.warning for r in objective.resolutions if r.mesh.warning]
    if not (converged := is_settled(minimum)):
        reason = "χ² is not at a minimum, yet no step lowers it. Try another start"
        if not minimum.norms.any():
            reason = "no parameter changes the model here. Start where it resembles the data"
        elif failures := objective.runs.failures:
            reason += f". {len(failures)} runs failed, the last one with: {failures[-1]}"
        notes.insert(0, f"the fit has not converged: {reason}.")
    minimum = replace(minimum, point=polish.closer or minimum.point)
    return _result(objective, minimum.point, minimum, converged, notes)


def _unfinished(objective: Objective, reason: str) -> FitResult:
    assert objective.best is not None
    note = f"the fit has not converged: {reason}. This is the best point so far."
    return _result(objective, objective.best, None, False, [note])


def _result(
    objective: Objective,
    point: Point,
    minimum: Linearised | None,
    converged: bool,
    notes: list[str],
) -> FitResult:
    coordinates, names = objective.coordinates, objective.coordinates.names
    correlations = minimum.correlations if minimum else np.full((len(names), len(names)), np.nan)
    errors = (minimum.errors if minimum else np.nan) * coordinates.slopes(point.z)
    return FitResult(
        values=coordinates.values(point.z),
        stderr=dict(zip(names, errors.tolist())),
        correlations={a: dict(zip(names, row)) for a, row in zip(names, correlations.tolist())},
        chi_square=point.chi_square,
        evaluations=objective.runs.count,
        converged=converged,
        warnings=list(dict.fromkeys(notes)),
        curves=objective.curves,
        models=by_curve(objective, point.model),
        has_pattern=converged and has_pattern(objective, point, deviations=3),
    )


@contextmanager
def keeping(
    folder: Path | None,
    overwrite: bool,
    comm: Comm,
    write_more: Callable[[Path, FitResult], None] = lambda folder, result: None,
) -> Iterator[Callable[[FitResult], None]]:
    """Gives a function that saves a result and gives its warnings. Until then, files stay."""

    def keep(result: FitResult) -> None:
        if folder is not None:
            with writing(folder, comm):
                if comm.rank == 0:
                    write_more(folder, result)
                    write_result(folder, result)
        for message in result.warnings if comm.rank == 0 else ():
            warnings.warn(message, AccuracyWarning, stacklevel=1)

    if folder is None:
        yield keep
        return
    with locked(folder, comm):
        earlier = comm.bcast([name for name in FILES if (folder / name).exists()])
        if earlier and not overwrite:
            raise InputError(
                f"{folder} holds an earlier fit ({earlier[0]}). Choose another folder, or pass "
                "--overwrite."
            )
        yield keep
