"""fit(), objective(), sample() and compare()."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..errors import InputError
from ..model.problem import Problem
from ..parallel import Comm
from ..storage.folder import Folder
from .inference import comparison, sampling
from .inference.comparison import ModelComparison
from .inference.data import Curve, DataSet, Events, Positions
from .inference.fitting import run_fit
from .inference.from_python import study_of_function
from .inference.objective import Objective, Progress
from .inference.posterior import Posterior
from .inference.result import FitResult
from .inference.study import Study

__all__ = ["Curve", "Events", "FitResult", "Positions", "compare", "fit", "objective", "sample"]

PathLike = str | os.PathLike[str]


def fit(
    problem: Callable[..., Problem] | PathLike,
    curves: DataSet | Sequence[DataSet] = (),
    parameters: Mapping[str, Sequence[float]] | None = None,
    *,
    folder: PathLike | None = None,
    overwrite: bool = False,
    resume: bool = False,
    profile: bool = False,
    max_evaluations: int | None = None,
    starts: int | None = None,
    progress: Progress | None = None,
    comm: Comm = MPI.COMM_WORLD,
    **options: Any,
) -> FitResult:
    """Find the parameters under which the data are likeliest, and their standard errors.

    Ctrl-C raises `Stopped`, whose `result` holds the best point so far.

    Args:
        problem: A function from parameters to a `Problem`. It gets those that it names, and the
            others need no new run. Build the mesh outside it, so that runs share their set-up.
            Or the path of a problem file with a table [fit], which says all the rest.
        curves: The data: a `Curve`, `Events` or `Positions`, or a list of any of them.
        parameters: `name: (start, lower bound, upper bound)` for each free one.
        folder, overwrite: Where to write what `tfpe fit` does, and whether to replace that.
        resume: Whether to go on with the fit that was stopped or killed in `folder`.
        profile: Whether to find each parameter's 95% interval by profile likelihood too.
        max_evaluations: A limit on the runs of the solver.
        starts: The most points to descend from, by default 6. With 1 the search stays local.
        progress: Called with what is going on, the runs so far, and the best misfit and
            parameters. The misfit is χ² for plain least squares, and else −2 ln L.
        comm: The ranks that call this together. If each has the whole mesh, on `MPI.COMM_SELF`,
            they share out the runs.
        options: Those of `solve`, such as `probes`. `end` defaults to the last measured time.
    """
    study = _study(problem, curves, parameters, comm, options)
    study = _with(study, max_evaluations=max_evaluations, starts=starts)
    return run_fit(
        study, _path(folder), resume=resume, overwrite=overwrite, profile=profile, progress=progress
    )


def objective(
    problem: Callable[..., Problem] | PathLike,
    curves: DataSet | Sequence[DataSet] = (),
    parameters: Mapping[str, Sequence[float]] | None = None,
    *,
    comm: Comm = MPI.COMM_WORLD,
    **options: Any,
) -> Objective:
    """The log-likelihood that `fit` maximises, for any optimiser or sampler.

    It takes the problem, the data and the parameters as `fit` does. Call what it returns with a
    dictionary of the parameters, or with an array in the order of its `names`. All the ranks
    that share the mesh call it together.
    """
    study = _study(problem, curves, parameters, comm, options, may_spread=False)
    found = study.objective()
    with study.naming_keys():
        found.prepare()
        # A failure at the start is worth more than −inf.
        found.at(found.coordinates.start)
    return found


def sample(
    problem: Callable[..., Problem] | PathLike,
    curves: DataSet | Sequence[DataSet] = (),
    parameters: Mapping[str, Sequence[float]] | None = None,
    *,
    priors: Mapping[str, Any] | None = None,
    seed: int | None = None,
    effective_samples: int = sampling.EFFECTIVE_SAMPLES,
    max_proposals: int | None = None,
    folder: PathLike | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: sampling.SamplingProgress | None = None,
    comm: Comm = MPI.COMM_WORLD,
    **options: Any,
) -> Posterior:
    """Draw from the posterior of the parameters. The other arguments are those of `fit`.

    Args:
        priors: By parameter: "log_uniform", {"normal": (mean, sd)} or {"lognormal": (mu, sigma)},
            cut off at the bounds. The default is uniform within them.
        seed: The same seed gives the same samples. The default is 0.
        effective_samples: It runs until each parameter has so many.
        max_proposals: Or until it has tried so many points, by default 20,000 for each parameter.
        progress: Called with what is going on, the runs so far, and the fewest effective samples.
    """
    return sampling.run_sampling(
        _with(_study(problem, curves, parameters, comm, options), priors=priors),
        _path(folder),
        seed=seed,
        effective_samples=effective_samples,
        max_proposals=max_proposals,
        resume=resume,
        overwrite=overwrite,
        progress=progress,
    )


def compare(
    models: Sequence[PathLike] | Mapping[str, FitResult],
    *,
    folder: PathLike | None = None,
    overwrite: bool = False,
    resume: bool = False,
    comm: Comm = MPI.COMM_WORLD,
) -> ModelComparison:
    """Rank models of the same data by Akaike's criterion.

    Args:
        models: Problem files, which are fitted first. Or the results of `fit`, by name.
        folder, overwrite, resume: Where to write what `tfpe compare` does, as for `fit`.
    """
    if isinstance(models, Mapping) and all(isinstance(m, FitResult) for m in models.values()):
        ranked = ModelComparison.of(models)
        if folder is not None:
            with (own := Folder(folder, comm)).claim(comparison.FILES, resume, overwrite):
                ranked.write(own)
        return ranked
    if isinstance(models, str | Mapping) or not all(
        isinstance(m, str | os.PathLike) for m in models
    ):
        raise InputError("must be a list of problem files, or results of fit by name", "models")
    paths = [Path(model) for model in models]
    studies = [_study(path, (), None, comm, {}) for path in paths]
    named = dict(zip(comparison.model_names(paths), studies))
    return comparison.run_comparison(named, _path(folder), resume=resume, overwrite=overwrite)


def _study(
    problem: Callable[..., Problem] | PathLike,
    curves: DataSet | Sequence[DataSet],
    parameters: Mapping[str, Sequence[float]] | None,
    comm: Comm,
    options: dict[str, Any],
    may_spread: bool = True,
) -> Study:
    if not isinstance(problem, str | os.PathLike):
        return study_of_function(problem, curves, parameters, comm, options, may_spread)
    if curves or parameters or options:
        raise InputError("a problem file holds the curves, the parameters and the options")
    # Reading problem files takes a while to import.
    from .inference.from_file import study_of_file

    return study_of_file(Path(problem), (), comm, may_spread)


def _with(study: Study, **given: Any) -> Study:
    return replace(study, **{key: value for key, value in given.items() if value is not None})


def _path(folder: PathLike | None) -> Path | None:
    return None if folder is None else Path(folder)
