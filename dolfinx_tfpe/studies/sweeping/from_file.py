"""A sweep over the keys of a problem file."""

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ...errors import Error, InputError
from ...model.problem import Problem
from ...parallel import Comm
from ...problem_file.data_file import file_path
from ...problem_file.keys import plain_key
from ...problem_file.reader import ProblemFile, file_keys, read_document
from ...problem_file.toml_writing import moved, toml_text, toml_value, with_paths
from ...running.ensemble import should_spread
from ...running.output import Output
from ..building import first_sound
from .cases import Case, combinations
from .runs import Sweep


class FileCases:
    """The problems of a sweep, from a problem file with some keys changed."""

    def __init__(self, path: Path, tables: dict[str, Any], comm: Comm, option: str) -> None:
        self._path, self._tables, self._comm, self._option = path, tables, comm, option
        self._first: ProblemFile | None = None
        self._digests: dict[str, str] = {}

    def _file(self, case: Case) -> ProblemFile:
        changes = [f"{key}={toml_value(_plain(value))}" for key, value in case.items()]
        try:
            with file_keys():
                if self._first is not None:
                    return self._first.varied(changes, self._tables)
                self._first = ProblemFile(self._path, changes, self._comm, self._tables)
                return self._first
        except InputError as error:
            raise (
                InputError(error.reason, self._option) if error.key == "--set" else error
            ) from None

    def pose(self, case: Case) -> tuple[Problem, dict[str, Any]]:
        file = self._file(case)
        with file_keys():
            return file.problem(), file.options | file.mesh_options | {"curves": file.curves} | {
                "curves": file.curves
            }

    def output(self, case: Case, folder: Path, resume: bool) -> Output:
        output = self._file(case).output(folder)
        return replace(output, resume=True) if resume else replace(output, overwrite=True)

    def stamp(self, case: Case, folder: Path) -> str:
        """The run's own problem file, and checksums of the files that it reads."""
        tables = {k: v for k, v in self._file(case).tables.items() if plain_key(k) != "fit"}
        names: list[str] = []
        with_paths(tables, lambda name: names.append(name) or name)  # type: ignore[func-returns-value]
        notes = "".join(f"# {toml_value(name)}: {self._digest(name)}\n" for name in names)
        return notes + toml_text(moved(tables, self._path.parent, folder))

    def explain(self, error: Error) -> str:
        with suppress(Error), file_keys():
            raise error
        return str(error)

    def _digest(self, name: str) -> str:
        if name not in self._digests:
            self._digests[name] = "unread"
            path = file_path(self._path.parent, name)
            if path.is_file():
                with suppress(OSError), path.open("rb") as file:
                    self._digests[name] = hashlib.file_digest(file, "sha256").hexdigest()[:16]
        return self._digests[name]


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return str(value) if isinstance(value, Path) else value


def file_sweep(
    path: Path,
    vary: Mapping[str, Any],
    overrides: Sequence[str],
    folder: Path | None,
    comm: Comm,
    option: str,
) -> Sweep:
    """`option` is what the user calls `vary`."""
    cases = combinations(vary, option)
    keys = [".".join(map(plain_key, key.split(".", 1))) for key in vary]
    for key, plain in zip(vary, keys):
        if keys.count(plain) > 1 and not plain.startswith("parameters."):
            raise InputError(f"{key} is given twice. Put its values in one list", option)
    tables = read_document(path, overrides, comm)
    source = FileCases(path, tables, comm, option)
    try:
        unknowns = first_sound(source.pose, cases).space.dofmap.index_map.size_global
        if not should_spread(comm, unknowns, len(cases)):
            return Sweep(source, cases, folder, comm, False)
    except InputError:
        # The mesh may have fewer cells than there are ranks. Any other fault will show again.
        if comm.size == 1:
            raise
    source = FileCases(path, tables, MPI.COMM_SELF, option)
    first_sound(source.pose, cases)
    return Sweep(source, cases, folder, comm, True)
