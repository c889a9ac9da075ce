"""A study as a problem file states it."""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ...errors import InputError
from ...parallel import Comm
from ...problem_file.fit_table import FitTable, Measured
from ...problem_file.reader import ProblemFile, file_keys
from ...running.ensemble import should_spread
from .coordinates import Coordinates, Values
from .data import Curve, DataSet, Events, Positions
from .experiment import Setting
from .forward import ForwardModel
from .study import Study


def study_of_file(
    path: Path, overrides: Sequence[str], comm: Comm, may_spread: bool = True
) -> Study:
    with file_keys():
        table = FitTable(path, overrides, comm)
        is_spread = may_spread and comm.size > 1 and _should_spread(table.file)
        return Study(
            [_data_set(measured) for measured in table.data],
            Coordinates(table.parameters),
            functools.partial(_setting, table, MPI.COMM_SELF if is_spread else comm),
            comm,
            is_spread,
            table.max_evaluations,
            table.starts,
            table.priors,
            table.fitted_text,
            [measured.rows.path for measured in table.data],
            file_keys,
        )


def _data_set(measured: Measured) -> DataSet:
    rows = measured.rows
    times, *others = rows.columns
    common: dict[str, Any] = {
        "set": measured.changes,
        "name": rows.path.name,
        "skipped": rows.skipped,
    }
    try:
        if measured.kind == "events":
            return Events(times, *rows.texts, lines=rows.lines, **common)
        if measured.kind == "positions":
            return Positions(times, rows.columns[1:].T, lines=rows.lines, **common)
        labels = rows.names[0] or "t", rows.names[1]
        return Curve(times, others[0], labels=labels, **measured.options, **common)
    except InputError as error:
        key = f"{measured.key}.{error.key}" if error.key in measured.options else measured.key
        raise InputError(error.reason, key) from None


def _should_spread(file: ProblemFile) -> bool:
    try:
        problem = file.problem()
    except InputError:
        # It may have fewer cells than there are ranks. Any other fault will show again.
        return True
    may_grow = file.mesh_options["mesh_tolerance"] is not None and problem.mesh.topology.dim > 2
    return should_spread(file.comm, problem.space.dofmap.index_map.size_global) and not may_grow


def _setting(table: FitTable, comm: Comm, changes: Mapping[str, Any], start: Values) -> Setting:
    changes = dict(changes)
    first = ProblemFile(table.file.path, comm=comm, tables=table.tables_for(start, changes))

    @functools.lru_cache(maxsize=32)
    def varied(*values: tuple[str, float]) -> ProblemFile:
        return first.varied(tables=table.tables_for(dict(values), changes))

    def pose(values: Values) -> tuple[Any, dict[str, Any]]:
        file = varied(*values.items())
        return file.problem(), file.options | file.mesh_options

    return Setting(
        ForwardModel(pose, start),
        table.used_by_run(changes),
        lambda values: varied(*values.items()).numbers,
        first.names.tables,
    )
