"""What each operator and function of the formulas means, on numbers, on arrays and in UFL."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from .. import special
from ..operations import OPERATIONS
from ..symbols import Expr, mittag_leffler


@dataclass(frozen=True)
class Function:
    """Without `in_ufl`, the first argument must be a constant."""

    arguments: int
    on_arrays: Callable[..., Any]
    in_ufl: Callable[..., Any] | None
    on_numbers: Callable[..., Any] | None = None


def _indicator(condition: Any) -> Expr:
    return ufl.conditional(condition, 1, 0)


def as_condition(e: Expr) -> Any:
    is_indicator = isinstance(e, ufl.classes.Conditional) and e == _indicator(e.ufl_operands[0])
    return e.ufl_operands[0] if is_indicator else ufl.ne(e, 0)


def _comparison(name: str) -> Function:
    test, in_ufl = getattr(operator, name), getattr(ufl, name)
    return Function(2, lambda a, b: 1.0 * test(a, b), lambda a, b: _indicator(in_ufl(a, b)))


def _plain(name: str, in_ufl: Callable[..., Any], arguments: int = 1) -> Function:
    return Function(arguments, OPERATIONS[name].value, in_ufl, getattr(math, name, None))


def _gamma(a: Any) -> Any:
    import scipy.special

    return scipy.special.gamma(a)


_PLAIN = ["sqrt", "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "erf"]
COMPARISONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}
FUNCTIONS = {
    "+": _plain("+", operator.add, 2),
    "*": _plain("*", operator.mul, 2),
    "/": _plain("/", operator.truediv, 2),
    "^": Function(2, np.power, operator.pow, math.pow),
    "neg": Function(1, operator.neg, operator.neg),
    **{sign: _comparison(name) for sign, name in COMPARISONS.items()},
    **{name: _plain(name, getattr(ufl, name)) for name in _PLAIN},
    **{name: _plain(name, getattr(special, name)) for name in special.COMPILED},
    "log": _plain("log", ufl.ln),
    "atan2": _plain("atan2", ufl.atan2, 2),
    "abs": _plain("abs", abs),
    "min": _plain("min", ufl.min_value, 2),
    "max": _plain("max", ufl.max_value, 2),
    "sign": Function(1, np.sign, ufl.sign),
    "mod": Function(2, special.mod, special.mod),
    "heaviside": Function(1, special.heaviside, special.heaviside),
    "where": Function(3, np.where, lambda c, a, b: ufl.conditional(as_condition(c), a, b)),
    "gamma": Function(1, _gamma, None, math.gamma),
    "omega": Function(
        2,
        lambda b, t: np.power(t, b - 1) / math.gamma(b),
        None,
        lambda b, t: math.pow(t, b - 1) / math.gamma(b),
    ),
    "mittag_leffler": Function(2, mittag_leffler, None),
}
