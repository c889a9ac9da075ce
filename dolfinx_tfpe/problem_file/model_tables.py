"""`[equation]`, `[regions]`, `[boundary]` and `[observables]` as the arguments of `Problem`."""

import math
from typing import Any

from ..errors import InputError, whole_number
from ..expressions.formulas.formula import Formula
from ..expressions.formulas.memory_formula import MemoryText
from ..model.conditions import Inflow, Mobile, Robin, Value, as_condition
from ..model.quantities import Integral, Mean, PointValue, Quantity, field_names, fields_by_name
from ..model.starts import Dirac, Nodal, Random
from . import schema
from .keys import listed, validate
from .names import Names

_WALLS = {"value": Value, "mobile": Mobile, "inflow": Inflow, "robin": Robin}
_IS_LINEAR = "Data cannot depend on the density: `reaction` and `robin` are rates that multiply it"
_NO_DATA = "alpha", "memory", "decay", "age", "source", "initial", "projection"


class ModelTables:
    """Reads the tables that state the model, for a mesh of this dimension."""

    def __init__(self, document: schema.Document, names: Names, dimension: int) -> None:
        self._document, self._names, self._dimension = document, names, dimension
        self._variables = "xyz"[:dimension] + "t"

    def arguments(self) -> dict[str, Any]:
        document, equation, names = self._document, self._document.equation, self._names
        regions = {k: self._region(v, f"regions.{k}") for k, v in document.regions.items()}
        if equation.initial is None and not any("initial" in data for data in regions.values()):
            raise InputError("is missing: give a formula, or { point = [...] }", "initial")
        return {
            **self._data("equation", {k: v for k, v in equation if k not in _NO_DATA}),
            "alpha": names.numbers.get("alpha") or self._datum(equation.alpha, "equation.alpha"),
            "memory": self._memory(equation.memory),
            "decay": self._datum(equation.decay or 0, "equation.decay"),
            "age": self._age(equation.age, "equation.age"),
            "source": self._sources(equation.source),
            "initial": self._initial(0 if equation.initial is None else equation.initial),
            "projection": equation.projection,
            "regions": regions,
            "boundary": {k: self._wall(v, f"boundary.{k}") for k, v in document.boundary.items()},
            "observables": {
                k: self._quantity(v, f"observables.{k}") for k, v in document.observables.items()
            },
        }

    def borders(self) -> list[Formula]:
        """The `where` of each region that has data. Nodal values would not fit a mesh cut there."""
        if isinstance(start := self._document.equation.initial, dict) and "values" in start:
            return []
        regions = [self._region(v, f"regions.{k}") for k, v in self._document.regions.items()]
        return [r["where"] for r in regions if len(r) > 1 and isinstance(r.get("where"), Formula)]

    def _datum(self, value: Any, key: str) -> Any:
        try:
            return self._names.datum(value, key, self._variables)
        except InputError as error:
            if error.reason.startswith(("the name 'u' ", "the name 'w' ")):
                error.reason += f". {_IS_LINEAR}"
            raise

    def _data(self, section: str, given: dict[str, Any]) -> dict[str, Any]:
        data = {key: self._datum(value, f"{section}.{key}") for key, value in given.items()}
        # No force is 0 in any dimension.
        return data | {"force": 0} if data.get("force") == [0] and self._dimension > 1 else data

    def _region(self, table: Any, key: str) -> dict[str, Any]:
        given = validate(schema.Region, table, key)
        data = {name: value for name, value in given if value is not None}
        special = {"memory": self._memory, "age": lambda age: self._age(age, f"{key}.age")}
        read = {name: special[name](data.pop(name)) for name in special.keys() & data.keys()}
        return self._data(key, data) | read

    def _memory(self, text: Any) -> Any:
        return (
            None if text is None else MemoryText(str(text), self._names.numbers, self._names.tables)
        )

    def _age(self, value: Any, key: str) -> float | None:
        is_infinite = str(value).strip().lower() in ("inf", "infinity", "∞")
        return math.inf if is_infinite else self._names.constant(value, key)

    def _sources(self, given: Any) -> Any:
        key, sources = "equation.source", []
        for entry in [] if given is None else listed(given):
            if isinstance(entry, dict):
                table = validate(schema.PointSource, entry, key)
                point = self._names.constant(table.point, f"{key}.point")
                sources.append(Dirac(point, self._names.datum(table.rate, f"{key}.rate", "t")))
            elif type(entry) in (str, int, float):
                sources.append(self._datum(entry, key))
            else:
                reason = 'must be a formula, a table such as { point = [0], rate = "t" }, or a list'
                raise InputError(f"{reason} of those", key)
        return sources or None

    def _wall(self, value: Any, key: str) -> Any:
        if not isinstance(value, dict):
            try:
                return as_condition(value, key)
            except InputError as error:
                tables = ", ".join(f"{{ {kind} = ... }}" for kind in _WALLS)
                raise InputError(f"{error.reason}, {tables}", key) from None
        given = validate(schema.Wall, value, key).model_dump(exclude_none=True)
        if (ambient := given.pop("ambient", None)) is not None:
            if list(given) != ["robin"]:
                raise InputError("goes with robin, the rate of exchange", f"{key}.ambient")
            rate = self._datum(given["robin"], f"{key}.robin")
            return Robin(rate, self._datum(ambient, f"{key}.ambient"))
        if len(given) != 1:
            raise InputError("needs exactly one of value, mobile, inflow and robin", key)
        ((kind, formula),) = given.items()
        return _WALLS[kind](self._datum(formula, f"{key}.{kind}"))

    def _initial(self, initial: Any) -> Any:
        entries = initial if isinstance(initial, list) else [initial]
        if entries and all(isinstance(entry, dict) for entry in entries):
            return self._start(entries)
        if len(entries) == 1 and type(entries[0]) in (str, int, float):
            return self._datum(entries[0], "equation.initial")
        raise InputError("must be a formula, or a table such as { point = [0] }", "initial")

    def _start(self, entries: list[dict[str, Any]]) -> Any:
        key = "equation.initial"
        tables = [self._names.constants(key, validate(schema.Start, e, key)) for e in entries]
        given = [{k: v for k, v in table.items() if v is not None} for table in tables]
        if all("point" in table and table.keys() <= {"point", "weight"} for table in given):
            return [Dirac(**table) for table in given]
        if [list(table) for table in given] == [["random"]]:
            return Random(whole_number(given[0]["random"], f"{key}.random", 0, 2**53))
        if [list(table) for table in given] == [["values"]]:
            return Nodal(given[0]["values"])
        raise InputError("takes points with their weights, or one of random and values", key)

    def _quantity(self, table: Any, key: str) -> Quantity:
        if not isinstance(table, dict):
            raise InputError('must be a table, such as { integral = "x^2 * u" }', key)
        given = validate(schema.Observable, table, key)
        kinds = [kind for kind in ("integral", "mean", "value") if getattr(given, kind) is not None]
        if len(kinds) != 1:
            raise InputError("needs exactly one of integral, mean and value", key)
        kind, fields = kinds[0], field_names(self._dimension)
        formula = self._names.formula(
            getattr(given, kind), f"{key}.{kind}", self._variables, fields
        )

        def of(x: Any, t: Any, u: Any, w: Any, flux: Any) -> Any:
            return formula(x, t, fields=fields_by_name(u, w, flux))

        if kind != "value":
            if given.at is not None:
                raise InputError(f"goes with value, not with {kind}", f"{key}.at")
            return (Integral if kind == "integral" else Mean)(of, given.on)
        if given.on is not None:
            raise InputError("goes with integral or mean, not with value", f"{key}.on")
        if given.at is None:
            raise InputError("is missing: a value needs its point, as in at = [0.5]", f"{key}.at")
        return PointValue(of, self._names.constant(given.at, f"{key}.at"))
