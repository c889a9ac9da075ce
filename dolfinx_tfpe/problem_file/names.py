"""`[parameters]` and `[tables]`: the names that a file defines for its formulas."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..expressions.formulas.formula import CONSTANTS, VARIABLES, Formula
from ..expressions.formulas.syntax import normalise
from ..expressions.tables import Table
from ..parallel import Comm
from . import schema
from .keys import validate

# Ordering them takes a time that grows as the square of their number.
MAX_PARAMETERS = 500


class Names:
    """Gives formulas their meaning.

    Attributes:
        numbers: The parameters, with alpha if the file has it.
    """

    def __init__(self, parameters: Mapping[str, Any], alpha: Any, tables: dict[str, Table]) -> None:
        self.numbers: dict[str, float] = {}
        self.tables = tables
        pending: dict[str, tuple[Any, str]] = {}
        for name, value in parameters.items():
            key = f"parameters.{name}"
            pending[_new_name(name, key, [*pending, *tables])] = value, key
        if alpha is not None:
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


def read_tables(entries: Mapping[str, Any], folder: Path, comm: Comm) -> dict[str, Table]:
    tables: dict[str, Table] = {}
    for name, entry in entries.items():
        key = f"tables.{name}"
        word = _new_name(name, key, list(tables))
        if not isinstance(entry, str | dict):
            raise InputError(
                'must name a CSV file, as in { file = "a.csv", columns = [1, 2] }', key
            )
        source = validate(schema.Source, {"file": entry} if isinstance(entry, str) else entry, key)
        if len(source.columns) != 2:
            raise InputError("takes two columns: the argument, then the value", f"{key}.columns")
        xs, ys = source.read(folder, comm, key, source.columns).columns
        try:
            tables[word] = Table(xs, ys, name=word)
        except InputError as error:
            raise InputError(error.reason, key) from None
    return tables
