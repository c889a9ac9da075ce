"""Writes a problem file's tables as TOML, for a copy that runs from another folder."""

import json
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .data_file import file_path
from .keys import plain_key
from .toml_text import apply_override


def toml_text(tables: dict[str, Any], within: tuple[str, ...] = ()) -> str:
    """Tables at the top get a heading, and so do those of [fit] and [regions]."""
    has_headings = not within or (len(within) == 1 and plain_key(within[0]) in ("fit", "regions"))
    plain, headed = "", ""
    for key, value in tables.items():
        heading = ".".join(map(_key, (*within, key)))
        if has_headings and isinstance(value, dict):
            inner = toml_text(value, (*within, key))
            headed += inner if inner.startswith("\n[") else f"\n[{heading}]\n{inner}"
        elif has_headings and value and isinstance(value, list) and isinstance(value[0], dict):
            headed += "".join(f"\n[[{heading}]]\n{toml_text(v, (*within, key))}" for v in value)
        else:
            plain += f"{_key(key)} = {toml_value(value)}\n"
    return plain + headed


def toml_value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(k)} = {toml_value(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
    return str(value)


def split_values(text: str) -> list[Any]:
    """A,B,C, each read as `--set` would. A comma in brackets or quotes does not separate."""
    pieces, depth = [""], 0
    for token in re.findall(r""""[^"]*"|'[^']*'|.""", text, re.DOTALL):
        depth += (token in "([{") - (token in ")]}")
        if token == "," and depth <= 0:
            pieces.append("")
        else:
            pieces[-1] += token
    return [_value(piece) if piece.strip() else "" for piece in pieces]


def _value(text: str) -> Any:
    tables: dict[str, Any] = {}
    apply_override(tables, f"table.key={text}")
    return tables["table"]["key"]


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else toml_value(key)


def with_paths(value: Any, change: Callable[[str], str], keys: tuple[str, ...] = ()) -> Any:
    """A copy of a file's tables, with every path in them changed."""
    if isinstance(value, list):
        return [with_paths(entry, change, keys) for entry in value]
    if isinstance(value, dict):
        # What an experiment sets is named as it would be at the top.
        keys = () if keys[:1] + keys[2:] == ("fit", "set") else keys
        return {
            k: with_paths(v, change, (*keys, *plain_key(k).split("."))) for k, v in value.items()
        }
    is_table = keys[:1] == ("tables",) and keys[2:] in ((), ("file",))
    is_path = is_table or keys == ("mesh", "file") or keys[:1] + keys[2:] == ("fit", "file")
    return change(value) if is_path and isinstance(value, str) else value


def moved(tables: dict[str, Any], old: Path, new: Path) -> dict[str, Any]:
    """The tables of a file in the folder `old`, for one in `new`."""

    def change(name: str) -> str:
        if Path(name).is_absolute():
            return name
        target = file_path(old, name)
        return os.path.relpath(target.parent.resolve() / target.name, new.resolve())

    return with_paths(tables, change)
