"""A fit as a problem file describes it."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ...errors import InputError
from ...files.folder import writing
from ...parallel import Comm
from ...problem_file.fit_table import FitTable
from ...problem_file.reader import ProblemFile, file_keys
from .conduct import conduct, keeping
from .coordinates import Coordinates, Values
from .curves import Curve, Experiment
from .objective import Progress
from .result import FILES, FitResult

# Up to here, ranks gain more from a run each than from a share of every run.
SMALL_UNKNOWNS = 50_000


def fit_file(
    path: Path,
    overrides: Sequence[str],
    folder: Path | None,
    overwrite: bool,
    comm: Comm,
    progress: Progress | None,
) -> FitResult:
    with file_keys():
        table = FitTable(path, overrides, comm)
        coordinates = Coordinates(table.parameters)
        if folder is not None:
            _spare_the_data(table, folder)
        is_spread = comm.size > 1 and _is_small(table.file)
        own = MPI.COMM_SELF if is_spread else comm
        experiments = [_experiment(table, changes, own) for changes in table.experiments]

        def write_problem(folder: Path, result: FitResult) -> None:
            table.write_fitted(folder / "fitted.toml", result.values)

        with keeping(folder, overwrite, comm, write_problem) as keep:
            sharing = comm if is_spread else MPI.COMM_SELF
            return conduct(experiments, coordinates, sharing, table.limits, progress, keep)


def fit_classical(
    path: Path, overrides: Sequence[str], folder: Path, fractional: FitResult, comm: Comm
) -> FitResult:
    """Fit again with α = 1, into a folder within `folder`, whose picture then shows both."""
    changes = [*overrides, "equation.alpha=1", "fit.parameters.alpha=", "fit.starts=1"]
    classical = fit_file(path, changes, folder / "classical", True, comm, None)
    with writing(folder, comm):
        if comm.rank == 0:
            from ...plots.study_plots import plot_fit

            models = {"fractional": fractional.models, "classical": classical.models}
            plot_fit(folder / "fit.png", fractional.curves, models)
    return classical


def _spare_the_data(table: FitTable, folder: Path) -> None:
    results = {(folder / name).resolve() for name in FILES}
    for data in table.data:
        if data.path.resolve() in results:
            raise InputError(f"the results would replace {data.path}. Choose another folder.")


def _is_small(file: ProblemFile) -> bool:
    try:
        problem = file.problem()
    except InputError:
        # It may have fewer cells than there are ranks. Any other fault will show again.
        return True
    may_grow = file.mesh_options["mesh_tolerance"] is not None and problem.mesh.topology.dim > 2
    return problem.space.dofmap.index_map.size_global <= SMALL_UNKNOWNS and not may_grow


def _experiment(table: FitTable, changes: dict[str, Any], comm: Comm) -> Experiment:
    start = {name: given[0] for name, given in table.parameters.items()}
    first = ProblemFile(table.file.path, comm=comm, tables=table.tables_for(start, changes))

    @functools.lru_cache(maxsize=1)
    def varied(*values: tuple[str, float]) -> ProblemFile:
        return first.varied(tables=table.tables_for(dict(values), changes))

    def pose(values: Values) -> tuple[Any, dict[str, Any]]:
        file = varied(*values.items())
        return file.problem(), file.options | file.mesh_options

    curves = {
        place: Curve(
            data.columns[0],
            data.columns[1],
            data.model,
            sigma=data.columns[2],
            name=data.name,
            labels=data.labels,
            skipped=data.skipped,
        )
        for place, data in enumerate(table.data)
        if data.changes == changes
    }
    return Experiment(
        curves,
        table.used_by_run(changes),
        pose,
        lambda values: varied(*values.items()).numbers,
        first.names.tables,
    )
