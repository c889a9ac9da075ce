"""`[parameters]` and `[tables]`: the names that a file defines for its formulas."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..expressions.formulas.formula import CONSTANTS, VARIABLES, Formula
from ..expressions.formulas.syntax import names_in, normalise
from ..expressions.grids import Grid
from ..expressions.tables import Table
from ..files.grids import SUFFIXES, read_grid
from ..parallel import Comm, together
from . import schema
from .data_file import file_path
from .keys import plain_key, validate

# Ordering them takes a time that grows as the square of their number.
MAX_PARAMETERS = 500


class Names:
    """Gives formulas their meaning.

    Attributes:
        numbers: The parameters, with alpha if the file has it as a constant.
    """

    def __init__(
        self, parameters: Mapping[str, Any], alpha: Any, tables: Mapping[str, Any]
    ) -> None:
        self.numbers: dict[str, float] = {}
        self.tables = tables
        pending: dict[str, tuple[Any, str]] = {}
        for name, value in parameters.items():
            key = f"parameters.{name}"
            pending[_new_name(name, key, [*pending, *tables])] = value, key
        if alpha is not None and not names_in(alpha, "equation.alpha") & {*VARIABLES}:
            pending["alpha"] = alpha, "equation.alpha"
        if len(pending) > MAX_PARAMETERS:
            raise InputError(f"has more than the limit of {MAX_PARAMETERS} entries", "parameters")
        self._define(pending)

    def _define(self, pending: dict[str, tuple[Any, str]]) -> None:
        """In any order, each in terms of the others."""
        while pending:
            waiting = {}
            for name, (value, key) in pending.items():
                known = {**dict.fromkeys(pending), **self.numbers}
                number = Formula(value, key, known, tables=self.tables).number
                if number is None:
                    waiting[name] = value, key
                else:
                    self.numbers[name] = number
            if len(waiting) == len(pending):
                raise InputError(f"{', '.join(waiting)} depend on each other", "parameters")
            pending = waiting

    def formula(
        self, text: Any, key: str, variables: str = "", fields: Sequence[str] = ()
    ) -> Formula:
        return Formula(text, key, self.numbers, variables, tables=self.tables, fields=fields)

    def constant(self, value: Any, key: str) -> Any:
        if isinstance(value, list):
            return [self.constant(entry, key) for entry in value]
        return self.formula(value, key).number if isinstance(value, str) else value

    def constants(
        self, section: str, table: Iterable[tuple[str, Any]], words: Sequence[str] = ()
    ) -> dict[str, Any]:
        """The values of a table's keys. Those of `words` are no formulas."""
        return {k: v if k in words else self.constant(v, f"{section}.{k}") for k, v in table}

    def datum(self, value: Any, key: str, variables: str) -> Any:
        """As `Problem` takes it."""
        if isinstance(value, list):
            return [self.datum(entry, key, variables) for entry in value]
        formula = None if value is None else self.formula(value, key, variables)
        return formula if formula is None or formula.number is None else formula.number


def _new_name(name: str, key: str, taken: Sequence[str]) -> str:
    word = normalise(name).strip()
    if word in (*VARIABLES, *CONSTANTS, "π") or word.lower() in ("alpha", "α"):
        raise InputError("is a name that formulas have already: rename it", key)
    if not re.fullmatch(r"[^\W\d]\w*", word):
        raise InputError("needs a name in letters, digits and _, with no digit first", key)
    if word in taken:
        raise InputError("is the name of another parameter or table: rename one", key)
    return word


def read_tables(entries: Mapping[str, Any], folder: Path, comm: Comm) -> dict[str, Table | Grid]:
    tables: dict[str, Table | Grid] = {}
    for name, given in entries.items():
        key = f"tables.{name}"
        word = _new_name(name, key, list(tables))
        if not isinstance(given, str | dict):
            example = '{ file = "a.csv", columns = [1, 2] }'
            raise InputError(f"must name a CSV file or a grid, as in {example}", key)
        entry = {"file": given} if isinstance(given, str) else given
        file = next((str(value) for k, value in entry.items() if plain_key(k) == "file"), "")
        is_grid = file.strip().lower().endswith(SUFFIXES) or "upper" in entry
        try:
            tables[word] = (_grid if is_grid else _table)(entry, word, key, folder, comm)
        except InputError as error:
            is_precise = error.key and error.key.startswith(f"{key}.")
            raise InputError(error.reason, error.key if is_precise else key) from None
    return tables


def _table(entry: Any, name: str, key: str, folder: Path, comm: Comm) -> Table:
    source = validate(schema.Source, entry, key)
    if len(source.columns) != 2:
        raise InputError("takes two columns: the argument, then the value", f"{key}.columns")
    xs, ys = source.read(folder, comm, key, source.columns).columns
    return Table(xs, ys, name)


def _grid(entry: Any, name: str, key: str, folder: Path, comm: Comm) -> Grid:
    source, plain = validate(schema.GridSource, entry, key), Names({}, None, {})
    try:
        numbers = plain.constants(key, source, ["file", "variable", "channel"])
    except InputError as error:
        reason = f"{error.reason}. Tables are read before the parameters, and cannot use them"
        raise InputError(reason, error.key) from None
    path, found = file_path(folder, source.file), None
    with together(comm):
        if comm.rank == 0:
            found = read_grid(path, source.variable, source.channel, numbers["missing"] or ())
    values, axes, image = comm.bcast(found)
    return Grid(
        values, axes, lower=numbers["lower"], upper=numbers["upper"], image=image, name=name
    )
