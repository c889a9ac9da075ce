"""Columns of measurements, from CSV files as people and their instruments save them."""

import functools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from .cells import is_missing, is_word, readings
from .headings import Headings
from .layout import Layout, Row
from .stamps import DAY, UNITS, Stamp, StampError, elapsed_seconds, parse_stamp
from .text import decode, read_bytes, wide_encoding

MAX_BYTES = 50_000_000
# The headings of a column that may only count the rows, from pandas, R and loggers.
_INDEX_NAMES = "", "#", "unnamed: 0", "index"
_TIME_NAME = re.compile(r"(?i)(t|x)(?![a-z])|time|date")
# What instruments write in a gap: a run of nines, a limit of 16 bits, or a huge fill value.
_GAP_MARK = re.compile(r"-99(\.9+)?|-?(9{3,}(\.9+)?|[67]999|3276[78]|65535|.*e\+(3\d|\d{3}))")
# Such a number is suspect if it is so many times as far from 0 as any other on its side.
_GAP_MARK_DISTANCE = 3

# Spreadsheets store a date as the days since 1900.
_DAYS_TO_1970 = 25_569

# A name, a number from 1, or None for the default.
Column = str | int | None


@dataclass(frozen=True)
class Conventions:
    """How a file marks gaps and counts time: the keys of these names in a problem file."""

    missing: Sequence[float | str] | None = None
    time_zero: Stamp | None = None
    time_unit: str | None = None
    day_first: bool | None = None


@dataclass(frozen=True)
class DataRows:
    """The rows of a file that have all the numbers that were asked for, in the file's order.

    Attributes:
        columns: An array with a row for each column of numbers.
        texts: The cells of each column of text.
        lines: The line that each entry comes from.
        skipped: How many rows were left out, for a gap or for lying before `time_zero`.
        names: A label for each column of numbers, or "" if the file has none.
        note: One line that says what was taken.
        warnings: Where another reading of the file is possible.
    """

    path: Path
    columns: Floats
    texts: list[list[str]]
    lines: list[int]
    skipped: int
    names: list[str]
    note: str
    warnings: list[str]


class ColumnFile:
    """A table with any usual separator, decimal mark and encoding, and any title above it."""

    def __init__(self, path: Path, conventions: Conventions | None = None) -> None:
        self.path, self._conventions = path, conventions or Conventions()
        content = read_bytes(path, MAX_BYTES)
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise InputError(f"{path} is a spreadsheet's own file: save it as CSV")
        text = decode(content)
        is_legacy = "\ufffd" in text and not wide_encoding(content)
        if is_legacy:
            # Digits are the same in all code pages, and `Headings` does not trust the letters.
            text = decode(content.decode("cp1252", errors="replace").encode())
        if "\0" in text:
            raise InputError(f"{path} is not a text file: save it as CSV")
        self._layout = Layout(path, text)
        self._headings = Headings(self._layout, is_legacy)
        self._body, self._fail = self._layout.body, self._layout.fail
        self.width = self._layout.width

    def has(self, name: str) -> bool:
        return self._headings.find(name) is not None

    def indices(self, columns: Sequence[Column]) -> list[int]:
        """From 0. The default for the first column asked for is the first of data, and so on."""
        defaults = self._defaults(len(columns)) if None in columns else []
        return [
            self._headings.index(defaults[n] + 1 if c is None else c) for n, c in enumerate(columns)
        ]

    def read(
        self, columns: Sequence[Column], texts: Sequence[str | int] = (), from_zero: bool = False
    ) -> DataRows:
        """The rows that have no gap in these columns.

        Args:
            columns: Those of numbers. The first may hold dates and clock times instead.
            texts: Those that are wanted as they are written.
            from_zero: Whether the first is a time that must not be negative.
        """
        indices, text_indices = self.indices(columns), self.indices(texts)
        taken = indices + text_indices
        if twice := [index for index in taken if taken.count(index) > 1]:
            raise InputError(
                f"{self.path}: {self._headings.called(twice[0])} is the same column twice"
            )
        if len(taken) == 1:
            self._refuse_lone_decimal_commas()
        times, origin = self._times(indices[0])
        numbers = np.array([times, *map(self._numbers, indices[1:])])
        # A note in one cell is no fault if its row has a gap, and is skipped anyway.
        has_gap = np.isnan(numbers).any(axis=0)
        for place, column in np.argwhere(np.isinf(numbers).T):
            row, index = self._body[place], indices[column]
            if not (has_gap[place] and is_word(row.at(index))):
                kind = "date or clock time" if origin and not column else "finite number"
                cure = "Mend it, empty the cell, or start the line with #"
                self._fail(row.line, f"{_shown(row, index)} is not a {kind}. {cure}")
        is_early = (times < 0) & ~has_gap & from_zero
        is_kept = ~has_gap & ~(is_early & bool(origin))
        kept = [row for row, is_wanted in zip(self._body, is_kept) if is_wanted]
        names = [*map(self._headings.name, taken, [*columns, *texts])]
        called = " and ".join(map(self._headings.called, taken, [*columns, *texts]))
        if not kept:
            after = " after time_zero" * bool(is_early.any())
            raise InputError(f"{self.path} has no row with numbers in {called}{after}")
        numbers, lines = numbers[:, is_kept], [row.line for row in kept]
        if self._conventions.missing is None:
            self._refuse_gap_marks(numbers, lines, has_stamps=bool(origin))
        for early in np.flatnonzero(is_early & is_kept)[:1]:
            cure = "Count it from the start, or begin the line with #"
            self._fail(self._body[early].line, f"the time is negative. {cure}")
        note = f"{self.path.name}: {len(kept)} rows of {called}{origin}"
        for count, reason in (has_gap.sum(), "with a gap"), (is_early.sum(), "before time_zero"):
            note += f"; skipped {count} {reason}" * bool(count)
        names[0] = f"time ({self._conventions.time_unit or 's'})" if origin else names[0]
        cells = [[row.at(index) for row in kept] for index in text_indices]
        skipped = len(self._body) - len(kept)
        return DataRows(
            self.path,
            numbers,
            cells,
            lines,
            skipped,
            names[: len(columns)],
            note,
            self._layout.warnings,
        )

    def _defaults(self, count: int) -> list[int]:
        """Passes over an index of the rows, and over a clock time that goes with a date."""
        columns = [i for i in range(self.width) if self._stamp_columns(i)[0] == i]
        if self._starts_with_index(count):
            del columns[0]
        return [*columns, *range(self.width, self.width + count)]

    def _starts_with_index(self, count: int) -> bool:
        if not self._layout.headers or self._headings.name(0).casefold() not in _INDEX_NAMES:
            return False
        if not all(row.at(0).isdecimal() or is_word(row.at(0)) for row in self._body):
            return False
        if _TIME_NAME.match(self._headings.name(1)) or self._first_stamp(1):
            return True
        if self.width == 2 and count > 1:
            return False
        cure = "Say which columns to take, by their names or their numbers from 1"
        self._fail(self._body[0].line, f"column 1 could be data, or only number the rows. {cure}")

    def _refuse_lone_decimal_commas(self) -> None:
        layout = self._layout
        is_open = layout.separator == "," and self.width == 2 and not layout.headers
        if is_open and all("".join(row.cells).isdecimal() for row in self._body):
            cure = "For one, put sep=; on a line at the top. For two, name them"
            self._fail(
                self._body[0].line, f"could be one number with a decimal comma, or two. {cure}"
            )

    def _refuse_gap_marks(self, numbers: Floats, lines: list[int], has_stamps: bool) -> None:
        for column, values in list(enumerate(numbers))[has_stamps:]:
            # The last argument of a table may be far off on purpose, to hold its value.
            for mark in (values.min(), values.max())[: 1 + bool(column)]:
                others = np.sign(mark) * values[values != mark]
                is_far = len(others) > 2 and abs(mark) > _GAP_MARK_DISTANCE * others.max()
                if is_far and _GAP_MARK.fullmatch(shown := f"{mark:.15g}"):
                    first, *more = (lines[i] for i in np.flatnonzero(values == mark))
                    also = ", ".join(map(str, more[:5])) + ", …" * (len(more) > 5)
                    self._fail(
                        first,
                        f"{shown}{f', also in line {also},' * bool(more)} looks like a mark for "
                        f"a gap. If it is, add missing = [{shown}]. If not, add missing = []",
                    )

    def _first_stamp(self, index: int) -> Stamp | None:
        """That of the column's first cell with a value, if it is a stamp."""
        cells = (row.at(index) for row in self._body)
        return parse_stamp(next((c for c in cells if not (self._is_gap(c) or is_word(c))), ""))

    def _stamp_columns(self, index: int) -> list[int]:
        """The column, with its neighbour if the one has the date and the other the clock time."""
        for left in (index, index - 1)[: index + 1]:
            date, clock = self._first_stamp(left), self._first_stamp(left + 1)
            if date and clock and date.seconds is None and not clock.date:
                return [left, left + 1]
        return [index]

    def _times(self, index: int) -> tuple[Floats, str]:
        """As `_numbers`, and for stamps also the words that say how they are counted."""
        given = self._conventions
        if not self._first_stamp(index):
            if given.time_zero or given.time_unit:
                reason = "time_zero and time_unit go with dates and clock times"
                raise InputError(
                    f"{reason}, and {self.path} has none in {self._headings.called(index)}"
                )
            # Even where 0 marks a gap in the values, it is a time.
            times, called = self._numbers(index, may_lose_zero=False), self._headings.called(index)
            if "date" in called.lower() and (times > _DAYS_TO_1970).any():
                self._layout.warnings.append(
                    f"{self.path}: {called} holds plain numbers, which are t as they stand. "
                    "If they are a spreadsheet's dates, format them as dates and save it again"
                )
            return times, ""
        indices = self._stamp_columns(index)
        cells = [[row.at(i) for i in indices] for row in self._body]
        times = np.array([np.nan if any(map(self._is_gap, c)) else np.inf for c in cells])
        texts = {int(i): " ".join(cells[i]) for i in np.flatnonzero(np.isinf(times))}
        stamps = {i: stamp for i, text in texts.items() if (stamp := parse_stamp(text))}
        places, unit = list(stamps), given.time_unit or "s"
        if not stamps:
            return times, ", as stamps"
        try:
            seconds = elapsed_seconds(list(stamps.values()), given.time_zero, given.day_first)
        except StampError as error:
            place = places[error.place]
            self._fail(self._body[place].line, f"'{texts[place]}' {error.reason}")
        times[places] = seconds / UNITS[unit]
        zero = "time_zero" if given.time_zero else texts[places[seconds.argmin()]]
        is_short = re.fullmatch("[0-9]+:[0-9]+", texts[places[0]])
        for place in (p for p in places if is_short and (stamps[p].seconds or 0) > DAY):
            reason = "could be hours and minutes, or minutes and seconds. Write all three"
            self._fail(self._body[place].line, f"'{texts[place]}' {reason}")
        return times, f", in {unit} from {zero}" + " (hours:minutes)" * bool(is_short)

    def _is_gap(self, cell: str) -> bool:
        return is_missing(cell) or cell in (self._conventions.missing or ())

    def _numbers(self, index: int, may_lose_zero: bool = True) -> Floats:
        """A column, with NaN for a gap, and infinity for a cell that is no number."""
        marks = functools.cache(lambda: self._decimal_marks(index))
        gaps = [gap for gap in self._conventions.missing or () if not isinstance(gap, str)]

        def number(row: Row) -> float:
            if self._is_gap(cell := row.at(index)):
                return math.nan
            found = readings(cell)
            values = set(found.values())
            if len(values) > 1 and len(marks()) == 1:
                values = {found[min(marks())]}
            if len(values) > 1:
                low, high = sorted(values, key=abs)
                cure = "Save it without separators for thousands, or with one more decimal"
                self._fail(row.line, f"{_shown(row, index)} could be {low:g} or {high:g}. {cure}")
            return values.pop() if values else math.inf

        numbers = np.array([number(row) for row in self._body])
        return np.where(np.isin(numbers, gaps) & ((numbers != 0) | may_lose_zero), np.nan, numbers)

    def _decimal_marks(self, index: int) -> set[str]:
        """Those that the column, or else the file, shows in cells that can be read one way only."""
        own = [row.at(index) for row in self._body]
        for cells in own, (cell for row in self._body for cell in row.cells):
            if marks := {min(found) for found in map(readings, cells) if len(found) == 1}:
                return marks
        # 1.035 after 933 may be a German thousand, unless commas separate the cells.
        separator = self._layout.separator
        has_hundreds = any(re.fullmatch(r"-?[1-9][0-9]{2}", cell) for cell in own)
        is_open = separator == ";" or (has_hundreds and separator != ",")
        return set() if is_open or any("," in cell for cell in own) else {"."}


def _shown(row: Row, index: int) -> str:
    return f"'{row.at(index)[:40]}' in column {index + 1}"
