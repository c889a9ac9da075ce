"""Finds a table's columns by their names, as loosely as people spell them."""

import re
from collections.abc import Callable

from ..errors import InputError, suggestion
from .cells import is_word, tidy
from .layout import Layout, Row


class Headings:
    """The names above the columns. In a legacy code page, only their ASCII letters count."""

    def __init__(self, layout: Layout, is_legacy: bool) -> None:
        self._layout, self._rows, self._is_legacy = layout, layout.headers, is_legacy

    def find(self, name: str) -> tuple[Row, list[int]] | None:
        """The nearest row above the data that has this name, and where."""
        spellings: list[Callable[[str], str]] = [str, str.casefold]
        spellings.append(lambda text: re.sub(r"[\s_]", "", text.casefold()))
        if self._is_legacy:
            spellings.append(lambda text: re.sub(r"[^\x00-\x7f]+", "?", text))
        for spell in spellings:
            wanted = spell(tidy(name))
            for row in self._rows:
                if found := [i for i, c in enumerate(row.cells) if c and spell(c) == wanted]:
                    return row, found
        return None

    def index(self, column: str | int) -> int:
        """From 0, for a column's name or its number from 1."""
        if isinstance(column, bool) or not isinstance(column, str | int):
            raise InputError(f"a column is given by its name or its number, not by {column!r}")
        if isinstance(column, str) and (match := self.find(column)):
            row, found = match
            if len(found) > 1:
                self._layout.fail(
                    row.line, f"two columns are called '{column}'. Give its number instead"
                )
            return found[0]
        if isinstance(column, str) and not re.fullmatch(r"\s*[0-9]{1,9}\s*", column):
            names = [cell for row in self._rows[:2] for cell in row.cells if cell]
            hint = suggestion(column, names) if names else "No names were found: give its number"
            raise InputError(f"{self._layout.path} has no column '{column}'. {hint}")
        if not 1 <= int(column) <= self._layout.width:
            raise InputError(
                f"{self._layout.path} has columns 1 to {self._layout.width}, and no {column}"
            )
        return int(column) - 1

    def name(self, index: int, asked: object = None) -> str:
        """The name by which the column was asked for, or else its own, if it has one."""
        if isinstance(asked, str) and self.find(asked):
            return asked
        # Names may have units below them, or a title above. The row with more words has the names.
        rows = [row for row in self._rows[:2] if len(row.cells) == self._layout.width]
        rows = [row for row in reversed(rows) if not row.is_comment] or self._rows[:1]
        return max(rows, key=lambda row: sum(map(is_word, row.cells))).at(index) if rows else ""

    def called(self, index: int, asked: object = None) -> str:
        """The column's name or number, for a message."""
        return f"'{name[:40]}'" if (name := self.name(index, asked)) else f"column {index + 1}"
