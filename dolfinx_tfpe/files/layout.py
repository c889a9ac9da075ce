"""The layout of a table that is saved as text: its separator, its names and its rows of data."""

import csv
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple, NoReturn

from ..errors import InputError
from .cells import ERROR_CELL, is_missing, is_value, is_word, tidy
from .stamps import is_stamp

# Of two that fit equally well the earlier wins, since only the last two can stand in a number.
_SEPARATORS = "\t;|, "
_COMMENT = re.compile(rf"\s*(?!{ERROR_CELL}|#n/a)(#|%|//)")
# Lines that differ only in their digits split alike, and a long file has few such shapes.
_SHAPE = str.maketrans("023456789", "1" * 9)


class Row(NamedTuple):
    """A line of the file, with its number from 1, split into cells."""

    line: int
    cells: list[str]
    is_comment: bool

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class Layout:
    """The cells of a file, with the dialect that all its rows show.

    Attributes:
        headers: The rows above the data that may hold names, the nearest first.
        body: The rows of data.
        width: The number of columns.
        warnings: Where a second reading was less likely, but possible.
    """

    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        self.warnings: list[str] = []
        lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
        declared = lines and re.fullmatch(r'(?i)"?sep=(.)"?[\s,;]*', lines[0][1])
        self.separator = declared[1] if declared else self._best_separator(lines)
        rows = _split(lines[bool(declared) :], self.separator)
        start = self._first_data_row(rows)
        self.body = [row for row in rows[start:] if not row.is_comment]
        if not self.body:
            raise InputError(f"{path} has no rows of numbers in columns")
        usual = Counter(len(row.cells) for row in self.body).most_common(1)[0][0]
        headers = [_without_margin(row, usual) for row in reversed(rows[:start])]
        if headers and self._lacks_first_name(headers[0], usual, dict(lines)[self.body[0].line]):
            headers[0] = headers[0]._replace(cells=["", *headers[0].cells])
        self.headers = [row for row in headers if len(row.cells) >= min(2, usual)]
        if all(row.is_comment and len(row.cells) != usual for row in self.headers):
            self._take_numbered_header()
        self.width = self._checked_width(usual)

    def fail(self, line: int, reason: str) -> NoReturn:
        raise InputError(f"{self.path}, line {line}: {reason}")

    def _best_separator(self, lines: list[tuple[int, str]]) -> str:
        shapes = Counter(line.translate(_SHAPE) for _, line in lines if not _COMMENT.match(line))
        # Titles would vote for spaces, so lines that start with a word vote only if most do.
        voters = {shape: n for shape, n in shapes.items() if re.match(r"\W*1", shape)}
        if sum(voters.values()) < min(3, shapes.total() / 2):
            voters = shapes
        merits = {
            separator: sum(n * _merit(shape, separator) for shape, n in voters.items())
            for separator in _SEPARATORS
        }
        # Spaces split whatever tabs do. They win only if a row of numbers has no tab.
        if merits["\t"] and not any("\t" not in s and _merit(s, " ") == 3 for s in voters):
            merits[" "] = 0
        best = max(merits, key=merits.__getitem__)
        if not merits[best]:
            return "\t"
        line, text = lines[-1]
        if best != "," or merits[" "] < merits[","] or not re.search("[0-9] +[0-9]", text):
            return best
        # 0,5 900,0 is two numbers with decimal commas, or three. The names may tell.
        above = [title for _, title in lines if not is_value(_cells(title, ",")[0])]
        fitting = [
            separator
            for separator in ", "
            if len(_cells(text, separator))
            in {len(_cells(title.lstrip("#% "), separator)) for title in above}
        ]
        if len(fitting) != 1:
            self.fail(line, "commas or spaces could separate its cells. Add a line of names")
        return fitting[0]

    def _first_data_row(self, rows: list[Row]) -> int:
        plain = [(index, row) for index, row in enumerate(rows) if not row.is_comment]
        cells = Counter((i, c.translate(_SHAPE)) for _, r in plain for i, c in enumerate(r.cells))
        counts: Counter[int] = Counter()
        for (column, shape), count in cells.items():
            counts[column] += count * is_value(shape)
        # A column counts as one of numbers if it has a quarter as many as the fullest.
        numeric = sorted(i for i, n in counts.items() if n and 4 * n >= max(counts.values()))
        if not numeric:
            return len(rows)

        def values(row: Row) -> int:
            return sum(is_value(row.at(i)) for i in numeric)

        # Rows of words, down to the first whole row of numbers, are titles, names and units.
        start = 0
        for index, row in plain:
            if is_word(row.at(numeric[0])) or not values(row):
                start = index + 1 if any(is_word(row.at(i)) for i in numeric) else start
            elif values(row) >= min(2, len(numeric)):
                break
        # Right below the names, a row with a number in it is data with a fault.
        if start > 1 and values(rows[start - 1]):
            start -= all(is_word(rows[start - 2].at(i)) for i in numeric)
        return next((index for index, _ in plain if index >= start), len(rows))

    def _lacks_first_name(self, header: Row, usual: int, first_line: str) -> bool:
        """Whether the first column has no heading. R's row names have none, and neither has the
        date of a stamp that a space has cut in two.
        """
        if header.is_comment or len(header.cells) != usual - 1:
            return False
        if self.separator == " " and all(map(is_stamp, self.body[0].cells[:2])):
            return True
        names = [row.at(0) for row in self.body]
        if len(set(names)) < len(names) or not any(row.at(usual - 1) for row in self.body):
            return False
        # Without quotes, 1,0,5 under two names is more likely a decimal comma.
        is_split_rightly = self.separator != "," or "." in first_line
        is_counted = names == [str(number + 1) for number in range(len(names))]
        return first_line.startswith('"') or (is_counted and is_split_rightly)

    def _take_numbered_header(self) -> None:
        """pandas calls the columns of an array 0, 1, 2, which looks like a row of data."""
        first, *rest = self.body
        has_index = first.cells[0] == ""
        names = first.cells[has_index:]
        if len(first.cells) < 2 or not rest or names != [str(n) for n in range(len(names))]:
            return
        below = [cell for row in rest for cell in row.cells[has_index:] if cell]
        if not has_index and any(re.fullmatch("-?[0-9]+", cell) for cell in below):
            return
        is_sure = has_index or len(names) > 2
        # A program that writes 2.0 would not have written a point as 0,1.
        is_header = is_sure or any(re.fullmatch("-?[0-9]+[.,]0", cell) for cell in below)
        if is_header:
            self.body = rest
            self.headers = [first._replace(cells=["", *(f"({name})" for name in names)])][
                :has_index
            ]
        if not is_sure:
            taken = "the header that pandas gives an array" if is_header else "a point"
            other = "a point, put a line of names above it" if is_header else "a header, remove it"
            place = f"{self.path}, line {first.line}"
            self.warnings.append(f"{place}: 0 and 1 are taken for {taken}. If they are {other}")

    def _checked_width(self, usual: int) -> int:
        """A cell too many or too few would shift numbers into the wrong column."""
        named = [row for row in self.headers if not row.is_comment]
        width = usual
        if named and self.separator != " ":
            width = max(len(row.cells) for row in named[:2])
        may_shift = self.separator == " " or (self.separator == "," and not named)
        for row in self.body:
            is_long = any(row.cells[width:])
            is_short = may_shift and 1 < len(row.cells) < usual and not is_word(row.cells[0])
            if (is_long and not all(map(is_word, row.cells))) or is_short:
                cure = "With decimal commas, separate by ;" if is_long else "Write NA in a gap"
                self.fail(row.line, f"has {len(row.cells)} cells, not {width}. {cure}")
        if self.separator == " ":
            # Names with spaces in them cannot be matched to columns.
            self.headers = [row for row in self.headers if len(row.cells) == usual]
        return width


def _without_margin(header: Row, usual: int) -> Row:
    """A separator after the # of a header makes an empty cell, which may stand over no column."""
    names = list(header.cells)
    while len(names) > usual and not names[-1]:
        names.pop()
    has_margin = header.is_comment and not names[0] and len(names) > usual
    return header._replace(cells=names[1:]) if has_margin else header


def _split(lines: list[tuple[int, str]], separator: str) -> list[Row]:
    """Line by line, so that a stray quote cannot swallow the rows after it."""
    rows: list[Row] = []
    joined = -1
    for place, (number, line) in enumerate(lines):
        if place == joined:
            continue
        # A spreadsheet's header cell may hold a line break.
        after = lines[place + 1][1] if place + 1 < len(lines) else ""
        if line.count('"') % 2 and after.count('"') % 2 and is_word(line.lstrip('"')):
            line, joined = f"{line} {after}", place + 1
        comment = _COMMENT.match(line)
        if any(cells := _cells(line[comment.end() :] if comment else line, separator)):
            rows.append(Row(number, cells, bool(comment)))
    return rows


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = re.sub(r"(?i)(:[0-9.]+) ([ap]m)\b", r"\1\2", " ".join(line.split()))
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = []
    return [tidy(cell) for cell in cells or [line]]


def _merit(line: str, separator: str) -> int:
    """How well the separator splits the line: 3 into values, 2 with words too, 1 with faults."""
    cells = _cells(line, separator)
    # The commas in "1," and "11:45:00,3" more likely separate cells than mark decimals.
    doubtful = ",$|:.*," if separator == " " else ",$"
    values = [is_value(cell) and not re.search(doubtful, cell) for cell in cells]
    if len(cells) < 2 or not any(values):
        return 0
    rest = [cell for cell, is_good in zip(cells, values) if not (is_good or is_missing(cell))]
    return 3 if not rest else 2 if all(is_word(c) and c not in _SEPARATORS for c in rest) else 1
