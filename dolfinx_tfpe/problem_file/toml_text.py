"""Reads TOML, forgiving what pasting does to it, and applies `--set`."""

import datetime
import re
import tomllib
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..files.text import decode, read_bytes
from .keys import plain_key

MAX_BYTES = 10_000_000
# The sections whose entries are tables.
_OF_TABLES = "regions", "tables", "observables", "fit"
_PASTED = str.maketrans(
    {"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": ""}
)
# Around a block that was copied from Markdown.
_FENCE = re.compile(r"(?m)^[ \t]*```.*")
_PIECE = re.compile(
    r'''(?P<string>"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:[^"\\\n]|\\.)*"|'[^'\n]*')'''
    r"""|(?P<comment>\#[^\n]*)|[“„”](?P<curly>[^“„”"\n]*)[”“]|[‘](?P<single>[^’"\n]*)’"""
    r"""|(?P<bare>[^"'\#“„”‘]+)"""
)


def read_toml(path: Path) -> dict[str, Any]:
    text = _tidy(_FENCE.sub("", decode(read_bytes(path, MAX_BYTES))))
    lines = text.split("\n")
    for number, line in enumerate(lines, start=1):
        if "\ufffd" in line:
            shown = line.strip()[:80]
            raise InputError(f"{path}, line {number} ({shown}) is not Unicode: save it as UTF-8")
    try:
        return _dates_as_text(tomllib.loads(text))
    except RecursionError:
        raise InputError(f"{path} is nested too deeply") from None
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        line = (lines[int(place[1]) - 1] if place else text.rstrip().rsplit("\n")[-1]).strip()
        raise InputError(f"{path}: {error}\n    {line[:200]}{_advice(line)}") from None


def _dates_as_text(value: Any) -> Any:
    """TOML's own dates and times become strings, which a checkpoint and a summary can hold."""
    if isinstance(value, dict):
        return {key: _dates_as_text(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_dates_as_text(entry) for entry in value]
    return str(value) if isinstance(value, datetime.date | datetime.time) else value


def _tidy(text: str) -> str:
    def mend(match: re.Match[str]) -> str:
        if match["string"] is not None:
            return match[0]
        if match["bare"] is None:
            return "" if match["comment"] else f'"{match["curly"] or match["single"] or ""}"'
        bare = re.sub(r"(?<![\w.])\.(?=\d)", "0.", match[0].translate(_PASTED))
        bare = re.sub(r"((?:=|,|\[)\s*[-+]?\d+\.)(?=[\s,\]}]|[eE][-+]?\d|$)", r"\g<1>0", bare)
        bare = re.sub(r"(?i)(?<==)\s*(true|false)\b", lambda word: word[0].lower(), bare)
        # TOML wants quotes around keys such as σ.
        return re.sub(
            r"(?m)^[ \t]*(\w+)(?=[ \t]*=)", lambda k: k[0] if k[1].isascii() else f'"{k[1]}"', bare
        )

    return _PIECE.sub(mend, text)


def _advice(line: str) -> str:
    if comma := re.search(r"=\s*([-+]?\d+),(\d+)", line):
        return (
            f"\nWrite {comma[1]}.{comma[2]} for a decimal number, and no separator for thousands."
        )
    if "\\" in line:
        return "\nWrite paths with / and not \\."
    if re.fullmatch(r"""[^=]+=\s*[^\s"'{][^"']*""", line):
        return '\nA formula or a word goes in quotes, and a product needs its *: "2*x".'
    return ""


def apply_override(tables: dict[str, Any], assignment: str) -> None:
    """`section.key=VALUE`, where VALUE is TOML or else a string. No value removes the key."""
    path, equals, text = assignment.partition("=")
    section, _, key = (part.strip() for part in path.partition("."))
    if not (equals and section and key):
        raise InputError(f"expected section.key=VALUE, not {assignment!r}", "--set")
    table = tables.setdefault(_spelling(tables, section), {})
    if not isinstance(table, dict):
        raise InputError("must be a table", section)
    table, key = _innermost(table, key, plain_key(section) in _OF_TABLES)
    if not text.strip():
        if table.pop(key, None) is None:
            raise InputError(f"cannot remove {path.strip()}, which is not set", "--set")
        return
    if plain_key(section) == "parameters" and key not in table:
        known = ", ".join(table) or "none"
        raise InputError(f"the file has no parameter '{key}'. It has: {known}", "--set")
    try:
        (table[key],) = _dates_as_text(tomllib.loads(_tidy(f"value = {text}"))).values()
    except (ValueError, RecursionError):
        table[key] = text.strip()


def _innermost(table: dict[str, Any], key: str, may_create: bool) -> tuple[dict[str, Any], str]:
    """Follow the dots in a key. A group's name may have dots of its own."""
    if _spelling(table, key) in table:
        return table, _spelling(table, key)
    for dot in reversed([place for place, letter in enumerate(key) if letter == "."]):
        if isinstance(inner := table.get(_spelling(table, key[:dot].strip(' "'))), dict):
            return _innermost(inner, key[dot + 1 :].strip(), False)
    outer, _, last = key.rpartition(".")
    if outer and may_create:
        table[outer] = {}
        return table[outer], last
    return table, key


def _spelling(table: dict[str, Any], key: str) -> str:
    if key in table:
        return key
    return next((known for known in table if plain_key(known) == plain_key(key)), key)
