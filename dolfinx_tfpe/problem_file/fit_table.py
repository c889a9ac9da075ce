"""`[fit]`: the free parameters, the measurements, and what differs between experiments."""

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
from ..parallel import Comm
from .data_file import DataFile
from .keys import Label, Scalar, TomlTable, listed, plain_key, validate
from .reader import ProblemFile, read_document
from .toml_text import apply_override
from .toml_writing import moved, toml_text, toml_value


class _Entry(DataFile):
    time: Scalar = None
    set: dict[str, Any] = {}

    def columns(self, file: ColumnFile) -> list[Column]:
        return [self.time]


class _EventsEntry(_Entry):
    exit: Label = None


class _PositionsEntry(_Entry):
    position: Annotated[list[Label], BeforeValidator(listed)] = [None]

    def columns(self, file: ColumnFile) -> list[Column]:
        return [self.time, *self.position]


class _CurveEntry(_Entry):
    value: Scalar = None
    model: str
    sigma: Scalar = None
    noise: str = "independent"
    scale: str = "linear"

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


class _Fit(TomlTable):
    parameters: dict[str, Any]
    data: Annotated[list[Any], BeforeValidator(listed)] = []
    events: Annotated[list[Any], BeforeValidator(listed)] = []
    positions: Annotated[list[Any], BeforeValidator(listed)] = []
    priors: dict[str, Any] = {}
    max_evaluations: Scalar = None
    starts: Scalar = None


_KINDS: dict[str, type[_Entry]] = {
    "data": _CurveEntry,
    "events": _EventsEntry,
    "positions": _PositionsEntry,
}


@dataclass(frozen=True)
class Measured:
    """One entry of [[fit.data]], [[fit.events]] or [[fit.positions]].

    Attributes:
        kind: Which of the three.
        changes: Its `set`, by full keys.
        options: For a curve: its `model`, `sigma`, `noise` and `scale`.
    """

    kind: str
    key: str
    rows: DataRows
    changes: dict[str, Any]
    options: dict[str, Any]


class FitTable:
    """The table [fit] of a problem file, with its data read.

    Attributes:
        file: The problem at the start, with `time.end` filled in.
        parameters: The start and the bounds of each free one.
        max_evaluations, starts, priors: Unchecked.
        data: The measurements.
    """

    def __init__(self, path: Path, overrides: Sequence[str], comm: Comm) -> None:
        tables = read_document(path, overrides, comm)
        if not (given := _section(copy.deepcopy(tables), "fit")):
            raise InputError(f"{path} needs [fit.parameters] and [[fit.data]] to say what to fit")
        fit = validate(_Fit, given, "fit")
        self.max_evaluations, self.starts = fit.max_evaluations, fit.starts
        entries = [
            (kind, key := f"fit.{kind}[{number}]", validate(table, entry, key))
            for kind, table in _KINDS.items()
            for number, entry in enumerate(getattr(fit, kind), start=1)
        ]
        if not entries:
            raise InputError("needs at least one curve, or events or positions", "fit.data")
        read = [_read(entry, key, path.parent, comm) for _, key, entry in entries]
        if not {"end", "grid"} & set(map(plain_key, _section(tables, "time"))):
            last = max(float(rows.columns[0].max()) for rows in read)
            if last == 0:
                raise InputError("needs a time after 0", "fit.data")
            _section(tables, "time")["end"] = last
        self.file = ProblemFile(path, comm=comm, tables=tables)
        self.parameters: dict[str, tuple[float, float, float]] = {}
        for name, bounds in fit.parameters.items():
            self._free(name, bounds)
        self.priors = {_name(name): self._prior(name, given) for name, given in fit.priors.items()}
        self.data = [self._measured(*entry, rows) for entry, rows in zip(entries, read)]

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

    def _prior(self, name: str, given: Any) -> Any:
        """Its numbers may be formulas, such as "log(0.5)"."""
        if not isinstance(given, dict):
            return given
        return self.file.names.constants(f"fit.priors.{name}", given.items())

    def _measured(self, kind: str, key: str, entry: _Entry, rows: DataRows) -> Measured:
        changes, options = dict(_by_full_keys(entry.set)), {}
        try:
            self.file.varied(tables=self.tables_for({}, changes))
        except InputError as error:
            reason = error.reason if error.key == "--set" else str(error)
            raise InputError(reason, f"{key}.set") from None
        if isinstance(entry, _CurveEntry):
            options = entry.model_dump(include={"model", "noise", "scale"})
            options["sigma"] = self._sigma(entry, key, rows)
            if entry.scale.strip().lower() == "log":
                hint = "Empty that cell, or compare on the linear scale"
                _check_positive(rows.columns[1], rows, "the value", hint, f"{key}.scale")
        return Measured(kind, key, rows, changes, options)

    def _sigma(self, entry: _CurveEntry, key: str, rows: DataRows) -> Floats:
        times, values, *rest = rows.columns
        if not rest:
            text = 1.0 if entry.sigma is None else entry.sigma
            formula = self.file.names.formula(text, f"{key}.sigma", "t", ["value"])
            if free := _words(text) & {name.casefold() for name in self.parameters} - {"value"}:
                raise InputError(f"must not depend on the free {min(free)}", f"{key}.sigma")
            rest = [formula.on_arrays({"t": times, "value": values})]
        hint = 'A floor helps, as in "sqrt(max(value, 1))"'
        _check_positive(rest[0], rows, "it", hint, f"{key}.sigma")
        return rest[0]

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

    def fitted_text(self, values: dict[str, float], folder: Path) -> str:
        """The file with these values, for a copy in `folder`."""
        tables = moved(self.tables_for(values, {}), self.file.path.parent, folder)
        return f"# {toml_value(self.file.path.name)}, with the fitted values.\n{toml_text(tables)}"


def _read(entry: _Entry, key: str, folder: Path, comm: Comm) -> DataRows:
    texts = [entry.exit] if isinstance(entry, _EventsEntry) and entry.exit is not None else []
    return entry.read(folder, comm, key, entry.columns, texts, from_zero=True)


def _check_positive(column: Floats, rows: DataRows, what: str, hint: str, key: str) -> None:
    for wrong in np.flatnonzero(~(np.isfinite(column) & (column > 0)))[:1]:
        reason = f"{what} is {column[wrong]:g}, and must be positive"
        raise InputError(f"{rows.path}, line {rows.lines[wrong]}: {reason}. {hint}", key)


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
