"""The cells of a table: numbers as people spell them, and text that must stay text."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from .folder import replacing

_MISSING = {"", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none"}
_DASHES = str.maketrans("−–—’", "---'")
_EXPONENT = r"(?:[eEdD][-+]?[0-9]+)?"
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other} '][0-9]{{3}})+)(?:[{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+){_EXPONENT}"
    )
    for mark, other in (".,", ",.")
}


def tidy(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", re.sub("[\u200b\ufeff]", "", cell)).translate(_DASHES)
    return " ".join(cell.split())


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_word(cell: str) -> bool:
    """Text that is not even an attempt at a number, as 33O and <0.1 are."""
    return not is_missing(cell) and not re.match(r"[-+<>~.,\s]*[0-9]", cell)


def readings(cell: str) -> dict[str, float]:
    """The cell's value for each decimal mark that makes it a number: 1,035 has two."""
    return {
        mark: float(re.sub(rf"[^-+0-9eEdD{mark}]", "", cell).lower().translate({44: 46, 100: 101}))
        for mark, spelling in _SPELLINGS.items()
        if spelling.fullmatch(cell)
    }


def as_text(text: str) -> str:
    """A spreadsheet would run a cell such as -x or =A1. An apostrophe before it prevents that."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    is_number = re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", text)
    is_formula = unicodedata.normalize("NFKC", text).lstrip().startswith(tuple("=+-@"))
    return f"'{text}" if is_formula and not is_number else text


def write_table(path: Path, rows: Iterable[Iterable[str | float | None]]) -> None:
    """A CSV file, with numbers at full precision. None and NaN become empty cells."""

    def cell(value: str | float | None) -> str:
        if isinstance(value, str):
            return as_text(value)
        if value is None or math.isnan(value):
            return ""
        return str(value) if isinstance(value, int) else repr(float(value))

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in rows)
    with replacing(path) as file:
        file.write(text.getvalue().encode())
