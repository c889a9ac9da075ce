"""The keys that `[tables]` and the measurements of `[fit]` share, and the reading of their file."""

import logging
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

from ..errors import AccuracyWarning, InputError, one_of
from ..files.cells import readings, tidy
from ..files.columns import Column, ColumnFile, Conventions, DataRows
from ..files.stamps import UNITS, parse_stamp
from ..parallel import Comm, together
from .keys import Flag, Scalar, Scalars, TomlTable


def file_path(folder: Path, name: str) -> Path:
    return folder / name.strip().replace("\\", "/")


class DataFile(TomlTable):
    """An entry that names a file of measurements."""

    file: str
    missing: Scalars | None = None
    time_zero: Scalar = None
    time_unit: str | None = None
    day_first: Flag | None = None

    def read(
        self,
        folder: Path,
        comm: Comm,
        key: str,
        columns: Sequence[Column] | Callable[[ColumnFile], Sequence[Column]],
        texts: Sequence[str | int] = (),
        from_zero: bool = False,
    ) -> DataRows:
        """`ColumnFile.read` on one rank for all. It logs what it took, and errors name `key`."""
        conventions, rows = self._conventions(key), None
        try:
            with together(comm):
                if comm.rank == 0:
                    file = ColumnFile(file_path(folder, self.file), conventions)
                    rows = file.read(
                        columns(file) if callable(columns) else columns, texts, from_zero
                    )
        except InputError as error:
            raise InputError(error.reason, key) from None
        shared: DataRows = comm.bcast(rows)
        logging.getLogger(__name__).info(shared.note)
        for warning in shared.warnings:
            warnings.warn(warning, AccuracyWarning, stacklevel=2)
        return shared

    def _conventions(self, key: str) -> Conventions:
        zero = unit = missing = None
        if self.time_zero is not None and not (zero := parse_stamp(tidy(str(self.time_zero)))):
            reason = 'must be a date or a clock time, such as "2021-06-03 11:45:00"'
            raise InputError(reason, f"{key}.time_zero")
        if self.time_unit is not None:
            unit = one_of(self.time_unit, f"{key}.time_unit", UNITS)
        if self.missing is not None:
            marks = [tidy(mark) if isinstance(mark, str) else mark for mark in self.missing]
            missing = [readings(m).get(".", m) if isinstance(m, str) else m for m in marks]
        return Conventions(missing, zero, unit, self.day_first)
