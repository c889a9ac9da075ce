"""Gives a parsed formula its meaning, as a number or in UFL."""

import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import ufl

from ..errors import InputError, suggestion
from ..symbolic.symbols import Expr, Parameter, mittag_leffler, omega
from .syntax import Call, Tree, parse


def _indicator(condition: Any) -> Expr:
    return ufl.conditional(condition, 1, 0)


def _as_condition(e: Expr) -> Any:
    is_indicator = isinstance(e, ufl.classes.Conditional) and e == _indicator(e.ufl_operands[0])
    return e.ufl_operands[0] if is_indicator else ufl.ne(e, 0)


def _comparison(name: str) -> tuple[int, Any, Any]:
    return 2, getattr(operator, name), lambda a, b: _indicator(getattr(ufl, name)(a, b))


_PLAIN = ["sqrt", "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "erf"]
# The number of arguments, then the meaning for numbers, then that for UFL.
_FUNCTIONS: dict[str, tuple[int, Callable[..., Any], Callable[..., Any] | None]] = {
    "+": (2, operator.add, operator.add),
    "*": (2, operator.mul, operator.mul),
    "/": (2, operator.truediv, operator.truediv),
    "^": (2, math.pow, operator.pow),
    "neg": (1, operator.neg, operator.neg),
    "<": _comparison("lt"),
    "<=": _comparison("le"),
    ">": _comparison("gt"),
    ">=": _comparison("ge"),
    "==": _comparison("eq"),
    "!=": _comparison("ne"),
    **{name: (1, getattr(math, name), getattr(ufl, name)) for name in _PLAIN},
    "log": (1, math.log, ufl.ln),
    "log10": (1, math.log10, lambda a: ufl.ln(a) / math.log(10)),
    "log2": (1, math.log2, lambda a: ufl.ln(a) / math.log(2)),
    "erfc": (1, math.erfc, lambda a: 1 - ufl.erf(a)),
    "atan2": (2, math.atan2, ufl.atan2),
    "abs": (1, abs, abs),
    "sign": (1, lambda a: (a > 0) - (a < 0), ufl.sign),
    "min": (2, min, ufl.min_value),
    "max": (2, max, ufl.max_value),
    "where": (
        3,
        lambda c, a, b: a if c else b,
        lambda c, a, b: ufl.conditional(_as_condition(c), a, b),
    ),
    "gamma": (1, math.gamma, None),
    "omega": (2, lambda b, t: math.pow(t, b - 1) / math.gamma(b), None),
    "mittag_leffler": (2, mittag_leffler, None),
}
_OTHER_SPELLINGS = {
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


class Formula:
    """A formula from a problem file. Call it with `x, t` for its UFL form.

    Args:
        key: Where it stands in the file, for messages.
        numbers: The parameters and their values, or None for those not yet worked out.
        variables: Those of x, y, z and t that it may use.
    """

    def __init__(
        self, text: str | float, key: str, numbers: Mapping[str, float | None], variables: str = ""
    ) -> None:
        self._key, self._numbers, self._variables = key, {**CONSTANTS, **numbers}, variables
        try:
            self.tree = self._fold(parse(text) if isinstance(text, str) else float(text))
        except InputError as error:
            raise InputError(error.reason, key) from None

    @property
    def number(self) -> float | None:
        """Its value, if it is free of space and time."""
        return self.tree if isinstance(self.tree, float) else None

    def __call__(self, x: Expr, t: Expr) -> Expr:
        mesh = t.ufl_domain()

        def build(tree: Tree) -> Expr:
            if isinstance(tree, str):
                return t if tree == "t" else x[VARIABLES.index(tree)]
            if isinstance(tree, float):
                return Parameter(mesh, tree)
            first, *rest = tree.arguments
            if tree.name == "omega" and isinstance(first, float):
                return build(rest[0]) ** build(first - 1) * build(omega(first, 1.0))
            if tree.name == "mittag_leffler" and isinstance(first, float):
                return mittag_leffler(first, build(rest[0]))
            if tree.name == "square":
                return build(first) ** 2
            function = _FUNCTIONS[tree.name][2]
            assert function is not None
            return function(*map(build, tree.arguments))

        try:
            return build(self.tree)
        except InputError as error:
            raise InputError(error.reason, self._key) from None

    def _fold(self, tree: Tree) -> Tree:
        """Check the names, and work out whatever is free of space and time."""
        if isinstance(tree, str):
            name = self._name(tree)
            value = self._numbers.get(name)
            return name if value is None else float(value)
        if isinstance(tree, float):
            if not math.isfinite(tree):
                raise InputError("has a number that is not finite")
            return tree
        name = self._function(tree)
        count, on_numbers, on_ufl = _FUNCTIONS[name]
        first = self._fold(tree.arguments[0])
        if name == "where" and isinstance(first, float):
            return self._fold(tree.arguments[1 if first else 2])
        arguments = [first, *map(self._fold, tree.arguments[1:])]
        if all(isinstance(argument, float) for argument in arguments):
            return _evaluate(name, on_numbers, arguments)
        if len(arguments) > count:
            return functools.reduce(lambda a, b: Call(name, (a, b)), arguments)
        if on_ufl is None and not isinstance(first, float) and self._variables:
            raise InputError(f"the first argument of {name} must not depend on x, y, z or t")
        if name == "omega" and isinstance(first, float):
            _evaluate(name, on_numbers, [arguments[0], 1.0])
        if name == "/" and arguments[1] == 0:
            raise InputError("divides by zero")
        # Only a square that is written as one, so that a parameter's value never shapes the code.
        if name == "^" and tree.arguments[1] == 2.0:
            return Call("square", (arguments[0],))
        return Call(name, tuple(arguments))

    def _name(self, word: str) -> str:
        known = [*self._variables, *self._numbers]
        if word in known:
            return word
        spelt = _OTHER_SPELLINGS.get(word, word).casefold()
        alike = [name for name in known if name.casefold() == spelt]
        if len(alike) == 1 and word not in ("T", "E"):
            return alike[0]
        if alike:
            raise InputError(f"'{word}' is ambiguous: write {' or '.join(alike)}, or define it")
        if spelt in VARIABLES:
            allowed = ", ".join(self._variables)
            scope = f"only {allowed} exist here" if allowed else "a constant is needed here"
            raise InputError(f"uses {spelt}, but {scope}")
        if _OTHER_SPELLINGS.get(spelt, spelt) in _FUNCTIONS:
            raise InputError(f"'{word}' is a function: write {word}(...)")
        raise InputError(f"the name '{word}' is not known. {suggestion(word, known)}")

    def _function(self, call: Call) -> str:
        name = _OTHER_SPELLINGS.get(call.name.lower(), call.name.lower())
        if name not in _FUNCTIONS:
            if name in (*VARIABLES, *map(str.lower, self._numbers)):
                raise InputError(f"an operator is missing: write {call.name}*(...) for a product")
            known = [word for word in _FUNCTIONS if word[0].isalpha() and word != "neg"]
            raise InputError(f"the function '{call.name}' is not known. {suggestion(name, known)}")
        count, given = _FUNCTIONS[name][0], len(call.arguments)
        if given != count and not (name in ("min", "max") and 2 < given <= 8):
            hint = ". A decimal number takes a point, not a comma" if given > count else ""
            raise InputError(f"{call.name} takes {count} argument(s), not {given}{hint}")
        return name


def _evaluate(name: str, function: Callable[..., Any], arguments: list[Any]) -> float:
    try:
        value = float(function(*arguments))
    except InputError:
        raise
    except (ArithmeticError, ValueError):
        value = math.nan
    if not math.isfinite(value):
        shown = [f"{argument:g}" for argument in arguments]
        text = f"{name}({', '.join(shown)})" if name[0].isalpha() else f" {name} ".join(shown)
        raise InputError(f"{text} is undefined or too large")
    return value
