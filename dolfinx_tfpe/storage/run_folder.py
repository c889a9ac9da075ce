"""The folder of one run: which files it has, how they are written, and how they are read."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any

from dolfinx import fem

from ..arrays import Floats
from ..errors import InputError
from ..parallel import Comm
from .folder import Folder, Unreadable
from .readers import FieldReader
from .result import Fields, Result
from .writers import FieldWriter, GrowingTable, field_writers

OBSERVABLES, SUMMARY = "observables.csv", "summary.json"
ERRORS, CURVES = "errors.csv", "curves.csv"

_SHARD = r"(state|\d+)-\d+\.npy"
_CHECKPOINT_FILES = [
    rf"checkpoint/(\d+(\.partial)?|fields)/({_SHARD}|(observables|strip)\.npy|manifest\.json)",
    r"checkpoint/(curve_)?levels\.npz",
]
_RESULT_FILES = [
    r"(observables|errors|curves|profiles)\.csv",
    r"(observables|curves|solution|mesh)\.png",
    r"summary\.json|refined\.msh|solution\.pvd",
    r"fields/solution_\d+(_\d+)?\.p?vtu",
    r"solution\.bp/(data\.\d+|m?md\.\w+|profiling\.json)",
]
_HEADINGS = {"errors": rb"t,mass,mean_x,", "curves": rb"t,.*_error"}


def checkpoint_files(folder: Path) -> list[Path]:
    return _matching(folder, ["checkpoint/*", "checkpoint/*/*"], _CHECKPOINT_FILES)


def run_files(folder: Path) -> list[Path]:
    """All the files that a run has written here. The checkpoints come last."""
    results = _matching(folder, ["*", "fields/*", "solution.bp/*"], _RESULT_FILES)
    return [path for path in results if not _is_foreign(path)] + checkpoint_files(folder)


def _is_foreign(path: Path) -> bool:
    """Whether a file with one of our commoner names is a user's own, or is not there."""
    if path.stem not in _HEADINGS:
        return False
    with suppress(OSError), path.with_suffix(".csv").open("rb") as file:
        return not re.match(_HEADINGS[path.stem], file.readline(10_000))
    return True


def _matching(folder: Path, globs: list[str], names: list[str]) -> list[Path]:
    pattern = re.compile(rf"({'|'.join(names)})(\.partial)?")
    paths = (path for glob in globs for path in folder.glob(glob))
    return sorted(path for path in paths if pattern.fullmatch(path.relative_to(folder).as_posix()))


class RunFolder(Folder):
    """Writes a run's tables and fields as it goes, and reads them back as a `Result`."""

    def __init__(self, path: str | PathLike[str], comm: Comm) -> None:
        super().__init__(path, comm)
        self._table: GrowingTable | None = None
        self._writers: list[FieldWriter] | None = None

    @contextmanager
    def claim_run(self, mesh: object, resume: bool, overwrite: bool) -> Iterator[list[Path]]:
        """As `claim`. A file from which the mesh was read does not count as a result."""
        inputs = getattr(mesh, "files", ())

        def results() -> list[Path]:
            return [path for path in run_files(self.path) if path.resolve() not in inputs]

        with self.claim(results, resume, overwrite) as earlier:
            # If it is there but empty, the run was killed before its first checkpoint.
            if resume and not self.has("checkpoint"):
                raise InputError(f"cannot resume: {self.path} has no checkpoint")
            yield earlier

    def clear(self, earlier: list[Path], keeps_checkpoints: bool, kept: Collection[str]) -> None:
        """Remove earlier results, but for the files with the `kept` names."""
        removed = [path for path in earlier if path.name not in kept]
        stored = [path for path in removed if self.path / "checkpoint" in path.parents]
        # The checkpoints go first, so that none is left that has lost its fields.
        self.remove(p for p in stored if not keeps_checkpoints or p.parent.suffix == ".partial")
        self.remove(set(removed) - set(stored))

    def begin_table(self, names: Iterable[str]) -> None:
        self._table = GrowingTable(self, OBSERVABLES, names)

    def add_rows(self, rows: Iterable[Iterable[float]]) -> None:
        assert self._table is not None
        self._table.add(rows)

    def add_fields(self, t: float, fields: Mapping[str, fem.Function], kind: str) -> None:
        """Write the fields of one saved time. `kind` is "vtk", "vtx" or "none"."""
        if self._writers is None:
            self._writers = field_writers(self, kind, fields)
        for writer in self._writers:
            writer.write(t, fields)

    def close_fields(self) -> None:
        for writer in self._writers or ():
            writer.close()

    def close_table(self) -> None:
        """Close observables.csv. It does not communicate, so it is safe after any error."""
        if self._table is not None:
            self._table.close()

    def read_result(self, with_fields: bool = True) -> Result:
        """All that can be read. `Result.missing` says what cannot. Each rank gets whole fields."""
        missing: list[str] = []

        def attempt(read: Callable[[], Any], loss: str = "") -> Any:
            try:
                return read()
            except Unreadable as error:
                missing.append(f"{error}{loss}")
                return {}

        columns = attempt(self._read_observables)
        summary = attempt(self._read_summary)
        status = summary.get("status", "unfinished")
        errors = attempt(lambda: self._read_extra(ERRORS, bool(summary.get("curve_errors"))))
        curves = attempt(lambda: self._read_extra(CURVES, summary.get("has_curves", False)))
        if errors and (errors.keys() != columns.keys() or len(errors["t"]) != len(columns["t"])):
            missing.append(f"{self.path / ERRORS} does not match {OBSERVABLES}")
            errors = {}
        fields: dict[str, Fields] = {}
        if has_fields := with_fields and summary.get("fields") != "none":
            reader = FieldReader(self.path, sum(f"var_{x}" in columns for x in "xyz") or None)
            for t, read in attempt(reader.index).items():
                for name, field in attempt(read, f", so the field at t = {t:g} is lost").items():
                    fields.setdefault(name, {})[t] = field
        last_row = float(columns["t"][-1]) if columns else -math.inf
        t = summary.get("t", max([last_row, *(t for saved in fields.values() for t in saved)]))
        if columns and last_row < t:
            missing.append(f"{self.path / OBSERVABLES} ends at t = {last_row:g}, and not at {t:g}")
        lacks_end = has_fields and not any(t in saved for saved in fields.values())
        if lacks_end and status == "done" and not missing:
            missing.append(f"{self.path} has no field at the end, t = {t:g}")
        if status != "done" and t > -math.inf:
            ended = "has not finished" if status == "unfinished" else status
            missing.append(f"the run {ended}, and reached t = {t:g}")
        densities = fields.pop("u", {})
        return Result(
            t=t if t > -math.inf else math.nan,
            u=densities.get(t),  # type: ignore[arg-type]
            observables=columns,
            fields=densities,
            steps=summary.get("steps", len(columns.get("t", [0])) - 1),
            rejected_steps=summary.get("rejected_steps", 0),
            warnings=summary.get("warnings", []),
            seconds=summary.get("seconds", {}),
            mesh_error=summary.get("mesh_error"),
            space=summary.get("space", "full"),
            quantities=fields,
            coordinates=summary.get("coordinates", "cartesian"),
            status=status,
            missing=missing,
            errors=errors,
            curve_errors=summary.get("curve_errors", {}),
            resolved_from=summary.get("resolved_from"),
            curves=curves,
        )

    def _read_observables(self) -> dict[str, Floats]:
        columns = self.read_columns(OBSERVABLES)
        if not ({"t", "mass", "var_x"} <= columns.keys() and len(columns["t"])):
            raise Unreadable(f"{self.path / OBSERVABLES} has no rows of observables")
        return columns

    def _read_extra(self, name: str, is_expected: bool) -> dict[str, Floats]:
        """A table that only some runs write."""
        if not is_expected and self._from_rank_0(lambda: _is_foreign(self.path / name)):
            return {}
        if not len((columns := self.read_columns(name)).get("t", ())):
            raise Unreadable(f"{self.path / name} has no rows")
        return columns

    def _read_summary(self) -> dict[str, Any]:
        """The entries that a `Result` needs, each with its proper type."""
        summary = self.read_json(SUMMARY)
        try:
            problem = summary["problem"]
            return {
                "status": str(summary["status"]),
                "t": float(summary["t"]),
                "steps": int(summary["steps"]),
                "rejected_steps": int(summary["rejected_steps"]),
                "warnings": [*map(str, summary["warnings"])],
                "seconds": {k: float(v) for k, v in summary["seconds"].items() if k != "total"},
                "mesh_error": _optional(summary.get("mesh_error")),
                "space": str(summary.get("space", "full")),
                "coordinates": str(problem["mesh"].get("coordinates", "cartesian")).lower(),
                "curve_errors": {
                    k: float("nan" if v is None else v)
                    for k, v in summary.get("curve_errors", {}).items()
                },
                "resolved_from": _optional(summary.get("resolved_from")),
                "has_curves": "curves" in problem and summary["status"] == "done",
                "fields": str(problem.get("output", {}).get("fields")).lower(),
            }
        except (KeyError, TypeError, ValueError, AttributeError):
            raise Unreadable(f"{self.path / SUMMARY} is damaged") from None


def _optional(number: Any) -> float | None:
    return None if number is None else float(number)
