"""The cells of a table: numbers as people spell them, and text that must stay text."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from .folder import replacing
from .stamps import is_stamp

_MISSING = {"", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none"}
# What a spreadsheet shows for a formula that failed, in any language: #VALUE!, #DIV/0!, #NV.
ERROR_CELL = r"#[¡¿]?[A-ZÀ-Ý][A-ZÀ-Ý/0.]*[!?]|#N/?[ABDV]\b|Err:[0-9]{3}"
_DASHES = str.maketrans("−–—’", "---'")
_EXPONENT = r"(?:[eEdD][-+]?[0-9]+)?"
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other} '][0-9]{{3}})+)(?:[{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+){_EXPONENT}"
    )
    for mark, other in (".,", ",.")
}
# Fortran writes 1D3. The characters between thousands are dropped.
_FOR_FLOAT = {mark: str.maketrans(f"{mark}dD", ".ee", f"{other} '") for mark, other in (".,", ",.")}


def tidy(cell: str) -> str:
    """The cell with plain dashes and single spaces, and without invisible characters."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", re.sub("[\u200b\ufeff]", "", cell)).translate(_DASHES)
    return " ".join(cell.split())


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or (cell[0] in "#E" and bool(re.fullmatch(ERROR_CELL, cell)))


def is_value(cell: str) -> bool:
    """Whether it is a number, a date or a clock time."""
    return any(spelling.fullmatch(cell) for spelling in _SPELLINGS.values()) or is_stamp(cell)


def is_word(cell: str) -> bool:
    """Whether it is text that is not even an attempt at a value, as 33O and <0.1 are."""
    return not (is_missing(cell) or re.match(r"[-+<>~.,\s]*[0-9]", cell) or is_stamp(cell))


def readings(cell: str) -> dict[str, float]:
    """The cell's value for each decimal mark that makes it a number: 1,035 has two."""
    return {
        mark: float(cell.translate(_FOR_FLOAT[mark]))
        for mark, spelling in _SPELLINGS.items()
        if spelling.fullmatch(cell)
    }


def as_text(text: str) -> str:
    """The text as a CSV cell. An apostrophe keeps a spreadsheet from running -x or =A1."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return f"'{text}" if _is_formula(text.lstrip("'")) else text


def from_text(cell: str) -> str:
    """The text that `as_text` was given."""
    return cell.removeprefix("'") if _is_formula(cell.lstrip("'")) else cell


def _is_formula(text: str) -> bool:
    is_number = re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", text)
    return unicodedata.normalize("NFKC", text).lstrip().startswith(tuple("=+-@")) and not is_number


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
