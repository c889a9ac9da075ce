"""Columns of numbers, from CSV files as people save them."""

import csv
import math
import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np

from ..arrays import Floats
from ..errors import InputError, suggestion
from .cells import is_missing, is_word, readings, tidy
from .text import decode, read_bytes, wide_encoding

MAX_BYTES = 50_000_000
# The layout is judged from so many rows, spread over the file.
SAMPLE_ROWS = 300
_SEPARATORS = "\t;|, "
_COMMENT = re.compile(r"(?i)\s*(#(?!n/a)|%|//)")


class Rows(NamedTuple):
    """
    Attributes:
        columns: One row for each column that was asked for, in the file's order of lines.
        lines: The line that each entry comes from.
        skipped: How many rows were left out because one of these cells is empty.
    """

    columns: Floats
    lines: list[int]
    skipped: int


class _Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class ColumnFile:
    """A table with any usual separator, decimal mark and encoding, and any title above it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        lines = self._text().split("\n")
        declared = re.fullmatch(r'(?i)"?sep=(.)"?[\s,;]*', lines[0])
        filled = [(n, line) for n, line in enumerate(lines, 1) if line.strip()][bool(declared) :]
        sample = filled[:: len(filled) // SAMPLE_ROWS + 1]
        self._separator = (
            declared[1] if declared else max(_SEPARATORS, key=lambda s: _merit(_split(sample, s)))
        )
        rows = _split(filled, self._separator)
        start = self._first_data_row(rows)
        self._headers = [row for row in reversed(rows[:start]) if len(row.cells) > 1]
        self._body = [row for row in rows[start:] if not row.is_comment]
        self._check_widths()

    def _text(self) -> str:
        content = read_bytes(self.path, MAX_BYTES)
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise InputError(f"{self.path} is a spreadsheet's own file: save it as CSV")
        text = decode(content)
        self._is_legacy = "\ufffd" in text and not wide_encoding(content)
        if self._is_legacy:
            # Digits are the same in all code pages, and `_matches` does not trust the letters.
            text = decode(content.decode("cp1252", errors="replace").encode())
        if "\0" in text:
            raise InputError(f"{self.path} is not a text file: save it as CSV")
        return text

    def _first_data_row(self, rows: list[_Row]) -> int:
        plain = [(index, row) for index, row in enumerate(rows) if not row.is_comment]
        sample = [row for _, row in plain[:: len(plain) // SAMPLE_ROWS + 1]]
        counts = Counter(i for row in sample for i, c in enumerate(row.cells) if readings(c))
        numeric = sorted(i for i, count in counts.items() if 4 * count >= max(counts.values()))
        if not numeric:
            raise InputError(f"{self.path} has no rows of numbers in columns")

        def numbers(row: _Row) -> int:
            return sum(bool(readings(row.at(i))) for i in numeric)

        # Rows of words, down to the first whole row of numbers, are titles, names and units.
        words = [-1]
        for index, row in plain:
            if is_word(row.at(numeric[0])) or not numbers(row):
                words += [index] * any(is_word(row.at(i)) for i in numeric)
            elif numbers(row) >= min(2, len(numeric)):
                break
        start = words[-1] + 1
        # Right below the names, a row with a number in it is data with a fault.
        if start > 1 and numbers(rows[start - 1]):
            start -= all(is_word(rows[start - 2].at(i)) for i in numeric)
        return next((index for index, _ in plain if index >= start), len(rows))

    def _check_widths(self) -> None:
        """A cell too many or too few would shift numbers into the wrong column."""
        named = [row for row in self._headers if not row.is_comment]
        widths = Counter(len(row.cells) for row in self._body)
        usual = widths.most_common(1)[0][0] if widths else 0
        self.width = usual
        if named and self._separator != " ":
            self.width = max(len(row.cells) for row in named[:2])
        for row in self._body:
            is_long = any(row.cells[self.width :])
            is_vague = self._separator == " " or (self._separator == "," and not named)
            is_short = is_vague and 1 < len(row.cells) < usual and not is_word(row.cells[0])
            if (is_long and not all(map(is_word, row.cells))) or is_short:
                cure = "With decimal commas, separate by ;" if is_long else "Write NA in a gap"
                self._fail(row, f"has {len(row.cells)} cells, not {self.width}. {cure}")
        if self._separator == " ":
            # Names with spaces in them cannot be matched to columns.
            self._headers = [row for row in self._headers if len(row.cells) == usual]

    def _fail(self, row: _Row, reason: str) -> NoReturn:
        raise InputError(f"{self.path}, line {row.line}: {reason}")

    def _matches(self, name: str) -> tuple[_Row, list[int]] | None:
        """The nearest row above the data that has this name, and where."""
        spellings: list[Callable[[str], str]] = [str, str.casefold]
        spellings.append(lambda text: re.sub(r"[\s_]", "", text.casefold()))
        if self._is_legacy:
            spellings.append(lambda text: re.sub(r"[^\x00-\x7f]+", "?", text))
        for spell in spellings:
            for row in self._headers:
                wanted = spell(tidy(name))
                if found := [
                    i for i, cell in enumerate(row.cells) if cell and spell(cell) == wanted
                ]:
                    return row, found
        return None

    def has(self, name: str) -> bool:
        return self._matches(name) is not None

    def index(self, column: str | int) -> int:
        """From 0, for a column's name or its number from 1."""
        if isinstance(column, bool) or not isinstance(column, str | int):
            raise InputError(f"a column is given by its name or its number, not by {column!r}")
        if isinstance(column, str) and (match := self._matches(column)):
            row, found = match
            if len(found) > 1:
                self._fail(row, f"two columns are called '{column}'. Give its number instead")
            return found[0]
        if isinstance(column, str) and not re.fullmatch(r"\s*[0-9]{1,9}\s*", column):
            names = [cell for row in self._headers[:2] for cell in row.cells if cell]
            hint = suggestion(column, names) if names else "No names were found: give its number"
            raise InputError(f"{self.path} has no column '{column}'. {hint}")
        if not 1 <= int(column) <= self.width:
            raise InputError(f"{self.path} has columns 1 to {self.width}, and no {column}")
        return int(column) - 1

    def name(self, column: str | int) -> str:
        """For a label: the name as the file has it, or "" if it has none."""
        index = self.index(column)
        if isinstance(column, str) and self.has(column):
            return column
        return self._headers[0].at(index) if self._headers else ""

    def numbers(self, *columns: str | int) -> Rows:
        indices = [self.index(column) for column in columns]
        marks = [self._decimal_marks(index) for index in indices]
        kept, lines = [], []
        for row in self._body:
            cells = [row.at(index) for index in indices]
            is_gap = any(map(is_missing, cells))
            # A note in one cell is no fault, since its row would be skipped anyway.
            values = [
                self._number(row, index, known)
                for cell, index, known in zip(cells, indices, marks)
                if not (is_missing(cell) or (is_gap and is_word(cell)))
            ]
            if not is_gap:
                kept.append(values)
                lines.append(row.line)
        if not kept:
            shown = " and ".join(repr(column) for column in columns)
            raise InputError(f"{self.path} has no row with numbers in {shown}")
        return Rows(np.array(kept).T.copy(), lines, len(self._body) - len(kept))

    def _decimal_marks(self, index: int) -> set[str]:
        """Those that the column, or else the file, shows in cells that can be read one way only."""
        own = [row.at(index) for row in self._body]
        for cells in own, (cell for row in self._body[:SAMPLE_ROWS] for cell in row.cells):
            if marks := {min(found) for found in map(readings, cells) if len(found) == 1}:
                return marks
        # 1.035 after 933 may be a German thousand, unless commas separate the cells.
        has_hundreds = any(re.fullmatch(r"-?[1-9][0-9]{2}", cell) for cell in own)
        is_open = self._separator == ";" or (has_hundreds and self._separator != ",")
        return set() if is_open or any("," in cell for cell in own) else {"."}

    def _number(self, row: _Row, index: int, marks: set[str]) -> float:
        cell = row.at(index)
        found = readings(cell)
        values = set(found.values())
        if len(values) > 1 and len(marks) == 1:
            values = {found[min(marks)]}
        place = f"'{cell[:40]}' in column {index + 1}"
        if len(values) > 1:
            low, high = sorted(values, key=abs)
            cure = "Save it without separators for thousands, or with one more decimal"
            self._fail(row, f"{place} could be {low:g} or {high:g}. {cure}")
        if not values or not math.isfinite(value := values.pop()):
            cure = "Mend it, empty the cell, or start the line with #"
            self._fail(row, f"{place} is not a finite number. {cure}")
        return value


def _split(lines: list[tuple[int, str]], separator: str) -> list[_Row]:
    """Line by line, so that a stray quote cannot swallow the rows after it."""
    rows: list[_Row] = []
    joined = -1
    for place, (number, line) in enumerate(lines):
        if place == joined:
            continue
        # A spreadsheet's header cell may hold a line break.
        after = lines[place + 1][1] if place + 1 < len(lines) else ""
        if line.count('"') % 2 and after.count('"') % 2 and is_word(line.lstrip('"')):
            line, joined = f"{line} {after}", place + 1
        comment = _COMMENT.match(line)
        line = line[comment.end() :] if comment else line
        line = " ".join(line.split()) if separator == " " else line
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            cells = [line]
        if any(cells := [tidy(cell) for cell in cells]):
            rows.append(_Row(number, cells, bool(comment)))
    return rows


def _merit(rows: list[_Row]) -> tuple[int, int]:
    """The right separator gives the most numbers, and the fewest cells of other kinds."""
    cells = [c for row in rows if len(row.cells) > 1 and not row.is_comment for c in row.cells if c]
    numbers = sum(bool(readings(cell)) for cell in cells)
    return numbers, -sum(not is_word(cell) and not readings(cell) for cell in cells)
