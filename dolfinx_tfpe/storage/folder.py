"""A folder of results: claiming it, and writing and reading its files."""

import csv
import io
import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..files.cells import as_text, from_text, write_table
from ..files.folder import locked, remove, replacing, writing
from ..parallel import Comm, together

Content = TypeVar("Content")


class Unreadable(InputError):
    """A stored file is missing or damaged."""


class Folder:
    """The folder of a run, a fit or a sweep.

    All ranks call each method together. Rank 0 touches the files, and every rank learns of a
    failure. A file is written under another name and then renamed, so none is ever half-done.
    """

    def __init__(self, path: str | PathLike[str], comm: Comm) -> None:
        self.path, self.comm = Path(path), comm

    @contextmanager
    def claim(
        self,
        results: Sequence[str] | Callable[[], Iterable[Path]],
        resume: bool | None = None,
        overwrite: bool = False,
    ) -> Iterator[list[Path]]:
        """Create and lock the folder, and give the earlier results in it. Nothing is removed.

        Args:
            results: The names of the files that count as results, or a function that finds them.
            resume, overwrite: Without one of them, earlier results are an error. Work that
                cannot be resumed leaves `resume` out.
        """
        check_mode(bool(resume), overwrite)

        def existing() -> list[Path]:
            paths = results() if callable(results) else (self.path / name for name in results)
            return [path for path in paths if path.exists()]

        with locked(self.path, self.comm):
            earlier = self._from_rank_0(existing)
            if earlier and not (resume or overwrite):
                flags = "--overwrite" if resume is None else "--resume or --overwrite"
                raise InputError(
                    f"{self.path} holds earlier results ({earlier[0].relative_to(self.path)}). "
                    f"Choose another folder, or pass {flags}."
                )
            yield earlier

    def has(self, name: str) -> bool:
        return self._from_rank_0((self.path / name).exists)

    def remove(self, paths: Iterable[Path]) -> None:
        self.write(".", lambda folder: remove(folder, list(paths)))

    def write(self, name: str, writer: Callable[[Path], object]) -> None:
        """Call `writer` with the file's path."""
        with writing(self.path, self.comm):
            if self.comm.rank == 0:
                writer(self.path / name)

    def write_text(self, name: str, text: str) -> None:
        def writer(path: Path) -> None:
            with replacing(path) as file:
                file.write(text.encode(errors="replace"))

        self.write(name, writer)

    def write_json(self, name: str, content: Mapping[str, Any]) -> None:
        """JSON has no NaN or infinity, so they become null."""
        text = json.dumps(_finite(content), indent=2, ensure_ascii=False, default=str)
        self.write_text(name, text + "\n")

    def write_table(self, name: str, rows: Iterable[Iterable[str | float | None]]) -> None:
        """A CSV file for spreadsheets: text stays text, and None and NaN are empty cells."""
        self.write(name, lambda path: write_table(path, rows))

    def write_columns(self, name: str, columns: Mapping[str, Floats]) -> None:
        """A CSV file of numbers, in the form of observables.csv."""
        self.write_text(name, csv_heading(columns) + csv_lines(zip(*columns.values())))

    def read(self, name: str, reader: Callable[[Path], Content]) -> Content:
        """What `reader` makes of the file's path. If it fails, the file is `Unreadable`."""
        return self._from_rank_0(lambda: read_file(self.path / name, reader))

    def read_json(self, name: str) -> dict[str, Any]:
        return self.read(name, lambda path: {**json.loads(path.read_bytes())})

    def read_table(self, name: str) -> list[dict[str, str]]:
        """Each row by the headings. A last line that was cut short is left out."""
        return self.read(name, _table)

    def read_columns(self, name: str) -> dict[str, Floats]:
        """A CSV file of numbers. An empty cell is NaN."""
        return self.read(name, _columns)

    def _from_rank_0(self, find: Callable[[], Content]) -> Content:
        with together(self.comm):
            found = find() if self.comm.rank == 0 else None
        return self.comm.bcast(found) if self.comm.size > 1 else found  # type: ignore[return-value]


def check_mode(resume: bool, overwrite: bool) -> None:
    if resume and overwrite:
        raise InputError("resume and overwrite contradict each other: give one of the two")


def read_file(path: Path, reader: Callable[[Path], Content]) -> Content:
    """What `reader` makes of the file, on this rank alone."""
    try:
        if not path.exists():
            raise Unreadable(f"{path} is missing")
        if not (path.is_file() or path.is_dir()):
            raise Unreadable(f"{path} is not an ordinary file")
        return reader(path)
    except (Unreadable, MemoryError):
        raise
    except OSError as error:
        raise Unreadable(f"{path} cannot be read: {error.strerror or error}") from None
    except Exception as error:
        # Each library's parser has its own exceptions for bytes that it does not expect.
        raise Unreadable(f"{path} is damaged") from error


def csv_heading(names: Iterable[str]) -> str:
    """The names as they are, after an apostrophe where a spreadsheet would run them."""
    text, cells = io.StringIO(), ("'" * (len(as_text(name)) - len(name)) + name for name in names)
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue()


def csv_lines(rows: Iterable[Iterable[float]]) -> str:
    """Numbers at full precision."""
    return "".join(",".join(map(repr, map(float, row))) + "\n" for row in rows)


def _whole_lines(path: Path) -> list[str]:
    lines = io.StringIO(path.read_text(encoding="utf-8-sig"))
    return [line for line in lines if line.endswith("\n") and line.strip()]


def _table(path: Path) -> list[dict[str, str]]:
    names, *rows = ([*map(from_text, row)] for row in csv.reader(_whole_lines(path)))
    return [dict(zip(names, row, strict=True)) for row in rows]


def _columns(path: Path) -> dict[str, Floats]:
    names, *rows = csv.reader(_whole_lines(path))
    numbers = [[float(cell or "nan") for cell in row] for row in rows]
    return dict(zip(map(from_text, names), np.reshape(numbers, (len(rows), len(names))).T))


def _finite(content: Any) -> Any:
    if isinstance(content, Mapping):
        return {key: _finite(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [_finite(entry) for entry in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content
