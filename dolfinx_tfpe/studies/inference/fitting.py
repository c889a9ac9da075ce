"""A fit from start to end: find the minimum, judge it, and keep the best point if it is stopped."""

import math
import signal
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from ...errors import AccuracyWarning, InputError, Stopped
from ...parallel import Comm
from ...plots.fit_series import ConfidenceBand
from ...storage.folder import Folder
from .diagnosis import diagnose, why_unconverged
from .distributions import distributions
from .evaluations import JOURNAL
from .likelihood import has_pattern
from .objective import Objective, Point, Progress
from .profiles import Profiler
from .quadratic import QuadraticModel
from .result import FitResult
from .result_files import FILES, write_result
from .study import Study

# The half-width of a 95% band, in standard errors.
BAND = 1.96


def run_fit(
    study: Study,
    path: Path | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    profile: bool = False,
    progress: Progress | None = None,
    keeps_journal: bool = False,
) -> FitResult:
    """`keeps_journal` is for a fit that is part of a longer work, which may yet be killed."""
    folder = None if path is None else Folder(path, study.comm)
    with study.running(folder, FILES, resume, overwrite) as objective:
        objective.progress = progress
        try:
            if folder:
                _open_journal(objective, folder, resume, overwrite)
            result = _fit(study, objective, profile)
        except KeyboardInterrupt as interruption:
            # A second Ctrl-C comes at any moment, and under MPI not on all ranks at the same one.
            if not isinstance(interruption, Stopped) and MPI.COMM_WORLD.size > 1:
                raise
            number = getattr(interruption, "signal", signal.SIGINT)
            raise _stopped(study, objective, folder, number) from None
        _keep(study, result, folder)
        if folder and not (keeps_journal or objective.is_exhausted):
            remove_journal(folder)
    return result


def _open_journal(objective: Objective, folder: Folder, resume: bool, overwrite: bool) -> None:
    if overwrite or not objective.evaluations.keep_journal(folder):
        if resume:
            raise InputError(
                "the problem or the measured times have changed since this fit was stopped, so it "
                "cannot resume. Pass --overwrite to start again."
            )
        remove_journal(folder)
        objective.evaluations.keep_journal(folder)


def remove_journal(folder: Folder) -> None:
    folder.write(JOURNAL, lambda path: path.unlink(missing_ok=True))


def _fit(study: Study, objective: Objective, profile: bool) -> FitResult:
    minimum, others = study.minimise(objective)
    model = minimum.model
    if objective.is_exhausted:
        limit = f"the limit of {objective.most_evaluations} evaluations was reached"
        return _unfinished(objective, model.point, f"{limit}. Raise fit.max_evaluations")
    reason, notes = why_unconverged(minimum), list(diagnose(minimum, others))
    notes[:0] = [f"the fit has not converged: {reason}."] * bool(reason)
    result = _result(objective, model.point, None if minimum.runaways else model, notes)
    result = replace(
        result,
        converged=not reason,
        has_pattern=not reason and has_pattern(model.point.score, deviations=3),
        distributions=distributions(objective, model.point.z),
    )
    if profile and (minimum.runaways or not reason):
        objective.most_evaluations, profiler = math.inf, Profiler(model)
        profiles = {name: profiler.profile(k) for k, name in enumerate(objective.names)}
        notes, count = result.warnings + profiler.warnings, objective.evaluations.count
        result = replace(result, profiles=profiles, warnings=notes, evaluations=count)
    return result


def _stopped(study: Study, objective: Objective, folder: Folder | None, number: int) -> Stopped:
    message = (
        f"stopped by {signal.Signals(number).name} after {objective.evaluations.count} evaluations"
    )
    if objective.best is None:
        return Stopped(f"{message}, with nothing to keep.", number)
    result = _unfinished(objective, objective.best, f"it was {message}")
    _keep(study, result, folder)
    going_on = " Pass --resume to go on." * bool(folder)
    stopped = Stopped(f"{message}. The best point so far is kept.{going_on}", number)
    stopped.result = result  # type: ignore[attr-defined]
    return stopped


def _unfinished(objective: Objective, point: Point, reason: str) -> FitResult:
    point = replace(point, score=objective.likelihood.score(point.score.compared))
    note = f"the fit has not converged: {reason}. This is the best point so far."
    return _result(objective, point, None, [note])


def _result(
    objective: Objective, point: Point, model: QuadraticModel | None, notes: list[str]
) -> FitResult:
    """Without the quadratic model there are no errors."""
    coordinates, likelihood, score = objective.coordinates, objective.likelihood, point.score
    names, curves = coordinates.names, likelihood.curves
    covariance = model.covariance if model else np.full((len(names), len(names)), np.nan)
    errors = np.sqrt(covariance.diagonal())
    correlations = np.clip(covariance / np.outer(errors, errors), -1, 1).tolist()
    chi_square, freedom = likelihood.chi_square(score), likelihood.curve_rows - len(names)
    estimated = len(names) + likelihood.noise_parameters
    return FitResult(
        values=point.values,
        stderr=dict(
            zip(names, (errors * coordinates.slopes(coordinates.of(point.values))).tolist())
        ),
        correlations={a: dict(zip(names, row)) for a, row in zip(names, correlations)},
        chi_square=chi_square,
        reduced_chi_square=chi_square / freedom if freedom > 0 else math.nan,
        evaluations=objective.evaluations.count,
        converged=False,
        warnings=list(dict.fromkeys(notes)),
        curves=list(curves.values()),
        models=[point.models[k] for k in curves],
        has_pattern=False,
        log_likelihood=score.log_likelihood,
        aic=2 * (estimated - score.log_likelihood) - likelihood.aic_constant,
        estimated=estimated,
        points=likelihood.rows,
        skipped=sum(data.skipped for data in likelihood.data),
        method=" and ".join(sorted({prediction.method for prediction in point.predictions})),
        noise=[
            {"size": score.sizes[k], "correlation_time": n.time, "independent_share": n.share}
            for k, n in score.noises.items()
        ],
        data=likelihood.data,
        bands=[_band(model, k) for k in curves] if model else [],
    )


def _band(model: QuadraticModel, place: int) -> ConfidenceBand:
    """Of the model itself, by propagating the parameters' errors."""
    curve, middle = model.objective.likelihood.curves[place], model.point.score.compared[place]
    half = BAND * np.linalg.norm(model.slopes[place] @ model.axes.T, axis=1)
    return ConfidenceBand(curve.off_scale(middle - half), curve.off_scale(middle + half))


def _keep(study: Study, result: FitResult, folder: Folder | None) -> None:
    if folder:
        if study.fitted_text:
            folder.write_text("fitted.toml", study.fitted_text(result.values, folder.path))
        write_result(folder, result)
    give_warnings(result.warnings, study.comm)


def give_warnings(messages: Iterable[str], comm: Comm) -> None:
    for message in messages if comm.rank == 0 else ():
        warnings.warn(message, AccuracyWarning, stacklevel=1)
