"""Gives a parsed formula its meaning: a number, or a UFL expression."""

import functools
import math
import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any

import basix.ufl
import numpy as np
import ufl

from ...arrays import Floats
from ...errors import InputError, suggestion
from ..operations import as_condition
from ..operator_table import OPERATIONS
from ..program import Program, Unknown
from ..special import heaviside, mod, sign
from ..symbols import Expr, Parameter, Placeholder, mittag_leffler, omega
from ..undefined import first_fault
from .syntax import COMPARISONS, Call, Tree, names_of, parse

# Each function with its number of arguments: the operators, and what is made of them.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (operation, operation.arity) for name, operation in OPERATIONS.items()},
    "neg": (operator.neg, 1),
    "sign": (sign, 1),
    "mod": (mod, 2),
    "heaviside": (heaviside, 1),
    "gamma": (math.gamma, 1),
    "omega": (omega, 2),
    "mittag_leffler": (mittag_leffler, 2),
}
# The first argument of these must be a constant.
_OF_A_CONSTANT = "gamma", "omega", "mittag_leffler"
OTHER_SPELLINGS = {
    "ln": "log",
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
    "arctan2": "atan2",
    "pow": "^",
    "γ": "gamma",
    "ω": "omega",
    "π": "pi",
    "α": "alpha",
}
VARIABLES = ("x", "y", "z", "t")
CONSTANTS = {"pi": math.pi, "e": math.e}
# In a tree, this keeps the names of tables apart from those of functions.
_TABLE = "table "


class Formula:
    """A formula as a problem file has it. Call it with `x, t` for its UFL form.

    Args:
        text: Or a number, or a tree that is parsed already.
        key: Where it stands in the file, for messages.
        numbers: The parameters and their values, or None for those not yet worked out.
        variables: Those of x, y, z and t that it may use.
        tables: The tables and grids that it may call, by name.
        fields: More names that it may use, such as u. Their values come with each call.

    Attributes:
        names, fields: The variables and fields that it does use, and the fields alone.
    """

    def __init__(
        self,
        text: Tree,
        key: str,
        numbers: Mapping[str, float | None],
        variables: str = "",
        tables: Mapping[str, Any] | None = None,
        fields: Collection[str] = (),
    ) -> None:
        self._key, self._numbers, self._variables = key, {**CONSTANTS, **numbers}, variables
        self._tables, self._fields = tables or {}, fields
        try:
            self.tree = self._fold(parse(text) if isinstance(text, str) else text)
        except InputError as error:
            raise InputError(error.reason, key) from None
        self.names = names_of(self.tree)
        self.fields = self.names & set(fields)

    @property
    def number(self) -> float | None:
        """Its value, if it is free of space and time."""
        return self.tree if isinstance(self.tree, float) else None

    def __call__(self, x: Expr, t: Expr, fields: Mapping[str, Expr] | None = None) -> Expr:
        mesh = t.ufl_domain()

        def build(tree: Tree) -> Expr:
            if isinstance(tree, str):
                if fields and tree in fields:
                    return fields[tree]
                return t if tree == "t" else x[VARIABLES.index(tree)]
            if isinstance(tree, float):
                return Parameter(mesh, tree)
            first, *rest = tree.arguments
            if tree.name.startswith(_TABLE):
                return self._tables[tree.name.removeprefix(_TABLE)](*map(build, tree.arguments))
            if gated := _split_gate(tree):
                gate, value = map(build, gated)
                is_step = isinstance(gated[0], Call) and gated[0].name == "heaviside"
                return ufl.conditional(as_condition(gate), gate * value if is_step else value, 0)
            if tree.name == "omega" and isinstance(first, float):
                return build(rest[0]) ** build(first - 1) * build(omega(first, 1.0))
            if tree.name == "mittag_leffler" and isinstance(first, float):
                return mittag_leffler(first, build(rest[0]))
            if tree.name == "square":
                return build(first) ** 2
            return FUNCTIONS[tree.name][0](*map(build, tree.arguments))

        try:
            return build(self.tree)
        except InputError as error:
            raise InputError(error.reason, self._key) from None

    def on_arrays(self, values: Mapping[str, Any]) -> Floats:
        """Its values, from those of its `names`. They are NaN or infinite where it is undefined."""
        program, symbols = self._program
        inputs = {Unknown(symbols[n], ()): np.asarray(values[n], dtype=float) for n in self.names}
        if self._tables and (fault := first_fault(program, inputs)) and fault.is_table:
            raise InputError(fault.what, self._key)
        found = program.values(inputs)[program.results[0]]
        return found + np.zeros(np.broadcast_shapes(*map(np.shape, values.values())))

    @functools.cached_property
    def _program(self) -> tuple[Program, dict[str, Expr]]:
        symbols = {name: Placeholder(_any_domain()) for name in ("t", *self.names)}
        return Program([self(None, symbols["t"], symbols)]), symbols

    def _fold(self, tree: Tree) -> Tree:
        """Check the names, and work out whatever is free of space and time."""
        if isinstance(tree, str):
            name = self._name(tree)
            if name in self._fields and name in self._numbers:
                raise InputError(f"'{name}' could also mean your parameter: rename that")
            value = self._numbers.get(name)
            return name if value is None else float(value)
        if not isinstance(tree, Call):
            if not math.isfinite(tree):
                raise InputError("has a number that is not finite")
            return float(tree)
        name = self._function(tree)
        first = self._fold(tree.arguments[0])
        if name == "where" and isinstance(first, float):
            return self._fold(tree.arguments[1 if first else 2])
        arguments = [first, *map(self._fold, tree.arguments[1:])]
        if name.startswith(_TABLE):
            table = self._tables[name.removeprefix(_TABLE)]
            return table(*arguments) if _are_numbers(arguments) else Call(name, tuple(arguments))
        if len(arguments) > FUNCTIONS[name][1]:
            return functools.reduce(lambda a, b: _applied(name, [a, b]), arguments)
        is_varying = bool(names_of(first) & {*self._variables, *self._fields})
        if name in _OF_A_CONSTANT and is_varying:
            raise InputError(f"the first argument of {name} must not depend on x, y, z or t")
        if name == "omega" and isinstance(first, float):
            _applied(name, [first, 1.0])
        if name in ("/", "mod") and arguments[1] == 0 and not isinstance(first, float):
            raise InputError("divides by zero")
        # Only a square that is written as one, so that a parameter's value never shapes the code.
        if name == "^" and tree.arguments[1] == 2.0 and not isinstance(first, float):
            return Call("square", (first,))
        return _applied(name, arguments)

    def _name(self, word: str) -> str:
        known = list(dict.fromkeys([*self._variables, *self._fields, *self._numbers]))
        if word in known:
            return word
        spelt = OTHER_SPELLINGS.get(word, word).casefold()
        alike = [name for name in known if name.casefold() == spelt]
        if len(alike) == 1 and word not in ("T", "E"):
            return alike[0]
        if alike:
            raise InputError(f"'{word}' is ambiguous: write {' or '.join(alike)}, or define it")
        if spelt in VARIABLES:
            allowed = ", ".join(self._variables)
            scope = f"only {allowed} exist here" if allowed else "a constant is needed here"
            raise InputError(f"uses {spelt}, but {scope}")
        if word in self._tables:
            usual = (f"t), {word}(x", "x, y", "x, y, t")[self._tables[word].arity - 1]
            raise InputError(f"'{word}' is a table: write {word}({usual}) or the like")
        if OTHER_SPELLINGS.get(spelt, spelt) in FUNCTIONS:
            raise InputError(f"'{word}' is a function: write {word}(...)")
        raise InputError(f"the name '{word}' is not known. {suggestion(word, known)}")

    def _function(self, call: Call) -> str:
        name = OTHER_SPELLINGS.get(call.name.lower(), call.name.lower())
        alike = [word for word in self._tables if word.lower() == name and name not in FUNCTIONS]
        if call.name in self._tables or len(alike) == 1:
            name = call.name if call.name in self._tables else alike[0]
            if len(call.arguments) != (count := self._tables[name].arity):
                wanted = ("one argument", "two arguments", "three arguments")[count - 1]
                raise InputError(f"the table {call.name} takes {wanted}")
            return _TABLE + name
        if name not in FUNCTIONS:
            if name in (*VARIABLES, *map(str.lower, self._numbers)):
                raise InputError(f"an operator is missing: write {call.name}*(...) for a product")
            known = [word for word in FUNCTIONS if word[0].isalpha() and word != "neg"]
            known += self._tables
            raise InputError(f"the function '{call.name}' is not known. {suggestion(name, known)}")
        count, given = FUNCTIONS[name][1], len(call.arguments)
        if given != count and not (name in ("min", "max") and 2 < given <= 8):
            hint = ". A decimal number takes a point, not a comma" if given > count else ""
            raise InputError(f"{call.name} takes {count} argument(s), not {given}{hint}")
        return name


def constant(given: Any, key: str) -> Any:
    """The number that a string such as "2*pi" stands for, in lists too. All else stays as it is."""
    if isinstance(given, list | tuple):
        return [constant(entry, key) for entry in given]
    return Formula(given, key, {}).number if isinstance(given, str) else given


@functools.cache
def _any_domain() -> ufl.Mesh:
    """UFL's constants need a domain, even if no form is made of them."""
    return ufl.Mesh(basix.ufl.element("P", "interval", 1, shape=(1,)))


def _are_numbers(trees: list[Tree]) -> bool:
    return all(isinstance(tree, float) for tree in trees)


def _split_gate(tree: Tree) -> tuple[Tree, Tree] | None:
    """A factor such as t > 1, and the rest of the product, which may be undefined where it is 0."""
    if not (isinstance(tree, Call) and tree.name in ("*", "/", "neg")):
        return None
    for place, factor in enumerate(tree.arguments[: 2 if tree.name == "*" else 1]):
        is_gate = isinstance(factor, Call) and factor.name in (*COMPARISONS, "heaviside")
        if found := (factor, 1.0) if is_gate else _split_gate(factor):
            arguments = (*tree.arguments[:place], found[1], *tree.arguments[place + 1 :])
            is_bare = is_gate and tree.name == "*"
            return found[0], arguments[1 - place] if is_bare else Call(tree.name, arguments)
    return None


def _applied(name: str, arguments: list[Any]) -> Tree:
    """The call of a function, or its value if all the arguments are numbers."""
    if not _are_numbers(arguments):
        return Call(name, tuple(arguments))
    try:
        with np.errstate(all="ignore"):
            value = float(FUNCTIONS[name][0](*map(np.float64, arguments)))
    except InputError:
        raise
    except (ArithmeticError, ValueError):
        value = math.nan
    if not math.isfinite(value):
        shown = [f"{argument:g}" for argument in arguments]
        text = f"{name}({', '.join(shown)})" if name[0].isalpha() else f" {name} ".join(shown)
        raise InputError(f"{text} is undefined or too large")
    return value
