"""`[fit]`: the free parameters, the measured curves, and what differs between experiments."""

import copy
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from ..arrays import Floats
from ..errors import InputError, suggestion
from ..expressions.formulas.syntax import normalise
from ..files.columns import Column, ColumnFile, DataRows
from ..files.folder import replacing
from ..parallel import Comm
from .data_file import DataFile
from .keys import Scalar, Table, listed, plain_key, validate
from .reader import ProblemFile, read_document
from .toml_text import apply_override
from .toml_writing import moved, toml_text, toml_value


class _Data(DataFile):
    time: Scalar = None
    value: Scalar = None
    model: str
    sigma: Scalar = None
    set: dict[str, Any] = {}

    def columns(self, file: ColumnFile) -> list[Column]:
        """The time and the value, and σ if it is a column."""
        taken = file.indices([self.time, self.value])
        if isinstance(self.sigma, int):
            # A whole number is σ itself, unless it numbers one of the other columns.
            is_column = 1 <= self.sigma <= file.width and self.sigma - 1 not in taken
        else:
            # In a formula, `value` is the curve's own value, whatever column has that name.
            is_column = (
                isinstance(self.sigma, str) and self.sigma != "value" and file.has(self.sigma)
            )
        return [self.time, self.value, *[self.sigma] * is_column]


class _Fit(Table):
    parameters: dict[str, Any]
    data: Annotated[list[Any], BeforeValidator(listed)]
    max_evaluations: Scalar = None
    starts: Scalar = None


@dataclass(frozen=True)
class Measured:
    """`columns` are the times, the values and σ. `changes` is `set`, by full keys."""

    path: Path
    columns: Floats
    model: str
    changes: dict[str, Any]
    name: str
    labels: tuple[str, str]
    skipped: int


class FitTable:
    """
    Attributes:
        file: The problem at the start, with `time.end` filled in.
        parameters: The start and the bounds of each free one.
        limits: `max_evaluations` and `starts`, unchecked.
        data: The curves.
        experiments: Their different `changes`.
    """

    def __init__(self, path: Path, overrides: Sequence[str], comm: Comm) -> None:
        tables = read_document(path, overrides, comm)
        if not (given := _section(copy.deepcopy(tables), "fit")):
            raise InputError(f"{path} needs [fit.parameters] and [[fit.data]] to say what to fit")
        fit = validate(_Fit, given, "fit")
        if not fit.data:
            raise InputError("needs at least one curve", "fit.data")
        self.limits = fit.max_evaluations, fit.starts
        keys = [f"fit.data[{number}]" for number in range(1, len(fit.data) + 1)]
        entries = [validate(_Data, entry, key) for entry, key in zip(fit.data, keys)]
        read = [
            e.read(path.parent, comm, k, e.columns, from_zero=True) for e, k in zip(entries, keys)
        ]
        if not {"end", "grid"} & set(map(plain_key, _section(tables, "time"))):
            last = max(float(rows.columns[0].max()) for rows in read)
            if last == 0:
                raise InputError("needs a time after 0", "fit.data")
            _section(tables, "time")["end"] = last
        self.file = ProblemFile(path, comm=comm, tables=tables)
        self.parameters: dict[str, tuple[float, float, float]] = {}
        for name, bounds in fit.parameters.items():
            self._free(name, bounds)
        self.data = [self._measured(e, key, rows) for e, key, rows in zip(entries, keys, read)]
        changes = [data.changes for data in self.data]
        self.experiments = [c for place, c in enumerate(changes) if c not in changes[:place]]

    def _free(self, given: str, bounds: Any) -> None:
        key, numbers = f"fit.parameters.{given}", self.file.numbers
        name = _name(given)
        if name not in numbers:
            hint = "Give its start in [parameters], and use it by name"
            raise InputError(f"is not a parameter. {hint}. {suggestion(name, numbers)}", key)
        if name in self.parameters:
            raise InputError("is given twice", key)
        if not isinstance(bounds, list) or len(bounds) != 2:
            raise InputError("takes its two bounds, such as [0, inf]", key)
        low, high = (self._bound(bound, key) for bound in bounds)
        if name == "alpha" and "memory" not in self.file.resolved["equation"]:
            low, high = max(low, 0.0), min(high, 1.0)
        self.parameters[name] = numbers[name], low, high

    def _bound(self, bound: Any, key: str) -> float:
        if isinstance(bound, str) and re.fullmatch(r"(?i)\s*[-+]?inf(inity)?\s*", bound):
            return float(bound)
        bound = self.file.names.constant(bound, key)
        if isinstance(bound, bool) or not isinstance(bound, int | float) or bound != bound:
            raise InputError(f"its bounds must be numbers, unlike {bound!r}", key)
        return float(bound) if abs(bound) < 1e300 else math.inf if bound > 0 else -math.inf

    def _measured(self, entry: _Data, key: str, rows: DataRows) -> Measured:
        path, labels = rows.path, (rows.names[0] or "t", rows.names[1])
        times, values, *rest = rows.columns
        if not rest:
            text = 1.0 if entry.sigma is None else entry.sigma
            formula = self.file.names.formula(text, f"{key}.sigma", "t", ["value"])
            if free := _words(text) & {name.casefold() for name in self.parameters} - {"value"}:
                raise InputError(f"must not depend on the free {min(free)}", f"{key}.sigma")
            rest = [formula.on_arrays({"t": times, "value": values})]
        sigma = rest[0]
        for wrong in np.flatnonzero(~(np.isfinite(sigma) & (sigma > 0)))[:1]:
            hint = 'A floor helps, as in "sqrt(max(value, 1))"'
            reason = (
                f"{path}, line {rows.lines[wrong]}: it is {sigma[wrong]:g}, and must be positive"
            )
            raise InputError(f"{reason}. {hint}", f"{key}.sigma")
        changes = dict(_by_full_keys(entry.set))
        try:
            self.file.varied(tables=self.tables_for({}, changes))
        except InputError as error:
            reason = error.reason if error.key == "--set" else str(error)
            raise InputError(reason, f"{key}.set") from None
        columns = np.array([times, values, sigma])
        return Measured(path, columns, entry.model, changes, path.name, labels, rows.skipped)

    def tables_for(self, values: dict[str, float], changes: dict[str, Any]) -> dict[str, Any]:
        """With these parameters. In a change such as v = "2*v", v is the one that all share."""
        tables = copy.deepcopy(self.file.tables)
        for name, value in values.items():
            _assign(tables, name, value)
        shared = None
        for key, value in changes.items():
            name = _parameter_in(key) or ""
            if name and isinstance(value, str):
                shared = shared or self.file.varied(tables=self.tables_for(values, {})).names
                value = shared.constant(value, key)
            if name in self.file.numbers and isinstance(value, float):
                _assign(tables, name, value)
            else:
                apply_override(tables, f"{key}={'' if value == '' else toml_value(value)}")
        return tables

    def used_by_run(self, changes: dict[str, Any]) -> list[str]:
        """The free parameters that the problem names, itself or through other parameters."""
        tables = {plain_key(key): table for key, table in self.tables_for({}, changes).items()}
        definitions = [
            (_name(k), v) for k, v in _section(self.file.tables, "parameters", False).items()
        ]
        definitions += [(name, v) for k, v in changes.items() if (name := _parameter_in(k))]
        used = {"alpha"} | _words([v for k, v in tables.items() if k not in ("fit", "parameters")])
        while more := _words([v for name, v in definitions if name.casefold() in used]) - used:
            used |= more
        return [name for name in self.parameters if name.casefold() in used]

    def write_fitted(self, path: Path, values: dict[str, float]) -> None:
        tables = moved(self.tables_for(values, {}), self.file.path.parent, path.parent)
        with replacing(path) as file:
            title = f"# {toml_value(self.file.path.name)}, with the fitted values.\n"
            file.write((title + toml_text(tables)).encode(errors="replace"))


def _section(tables: dict[str, Any], name: str, may_add: bool = True) -> dict[str, Any]:
    key = next((key for key in tables if plain_key(key) == name), name)
    table = tables.setdefault(key, {}) if may_add else tables.get(key, {})
    if not isinstance(table, dict):
        raise InputError("must be a table", name)
    return table


def _name(key: str) -> str:
    word = normalise(key).strip()
    return "alpha" if word.lower() in ("alpha", "α") else word


def _assign(tables: dict[str, Any], name: str, value: float) -> None:
    table = _section(tables, "equation" if name == "alpha" else "parameters")
    table[next(key for key in table if _name(key) == name)] = value


def _parameter_in(key: str) -> str | None:
    section, _, rest = key.partition(".")
    is_alpha = plain_key(section) == "equation" and _name(rest) == "alpha"
    return _name(rest) if is_alpha or plain_key(section) == "parameters" else None


def _by_full_keys(changes: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Without quotes, TOML reads parameters.v = 1 as a table in a table."""
    for key, value in changes.items():
        if "." not in key and isinstance(value, dict):
            for inner, entry in value.items():
                if plain_key(key) == "regions" and isinstance(entry, dict):
                    yield from ((f"{key}.{inner}.{k}", v) for k, v in entry.items())
                else:
                    yield f"{key}.{inner}", entry
        else:
            yield key, value


def _words(value: Any) -> set[str]:
    """All that could be a parameter's name, in any letter case."""
    if isinstance(value, dict | list):
        return set().union(*map(_words, value.values() if isinstance(value, dict) else value))
    found = re.findall(r"[^\W\d]\w*", normalise(value)) if isinstance(value, str) else []
    return {_name(word).casefold() for word in found}
