"""The syntax of an Abaqus input file: keyword lines, each with its rows of data."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError
from ...files.text import decode, read_bytes

# A longer chain of included files is taken for a circle.
_DEEPEST_INCLUDE = 10


class Card(NamedTuple):
    """A keyword line and its rows. The keyword and the options' names are in lower case."""

    keyword: str
    options: dict[str, str]
    rows: list[list[str]]


def read_cards(content: bytes, folder: Path) -> list[Card]:
    lines: list[str] = []
    for line in _lines(content, folder, 0):
        # A keyword line that ends in a comma goes on, unless data follow.
        if lines and lines[-1].startswith("*") and lines[-1].endswith(",") and line[0].isalpha():
            lines[-1] += line
        else:
            lines.append(line)
    cards: list[Card] = []
    for line in lines:
        words = [word.strip().strip('"') for word in line.rstrip(", ").split(",")]
        if line.startswith("*"):
            pairs = (word.partition("=") for word in words[1:])
            options = {_plain(key): value.strip().strip('"') for key, _, value in pairs}
            cards.append(Card(_plain(words[0][1:]), options, []))
        elif cards:
            cards[-1].rows.append(words)
    return cards


def _plain(word: str) -> str:
    return "".join(word.lower().split())


def _lines(content: bytes, folder: Path, depth: int) -> Iterator[str]:
    """Those that are no comments, with the included files in their places."""
    for line in map(str.strip, decode(content).split("\n")):
        if include := re.match(r'\*include\s*,\s*input\s*=\s*"?([^",]+)', line, re.IGNORECASE):
            if depth == _DEEPEST_INCLUDE:
                raise InputError("has an *INCLUDE that leads in a circle")
            try:
                included = read_bytes(folder / include[1].strip().replace("\\", "/"))
            except InputError as error:
                raise InputError(f"has an *INCLUDE, and {error.reason}") from None
            yield from _lines(included, folder, depth + 1)
        elif line and not line.startswith("**"):
            yield line
