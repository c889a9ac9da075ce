"""Functions that UFL lacks. Each takes numbers, arrays or UFL expressions.

Written as 1 − erf, exp − 1 and so on, they would lose all their digits in the tails.
"""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from ufl.classes import MathFunction, RealValue, Zero

from .operations import OPERATIONS, Operation
from .symbols import Expr

# In the order of special.h.
COMPILED = ("erfc", "erfcx", "expm1", "log1p", "log2", "log10", "floor")


@dataclass(frozen=True, eq=False)
class SpecialFunction:
    """`slope` builds its derivative in UFL, and `which` gives what special.h knows it by."""

    operation: Operation
    slope: Callable[[Expr], Any]
    which: Callable[[], int]

    def __call__(self, a: Any) -> Any:
        if isinstance(a, RealValue | Zero):
            return ufl.as_ufl(self(float(a)))
        if isinstance(a, Expr):
            return Special(self, a[0] if a.ufl_shape == (1,) else a)
        with np.errstate(all="ignore"):
            values = self.operation.value(np.asarray(a, dtype=float))
        return float(values) if isinstance(a, numbers.Real) else values


class Special(MathFunction):
    """A special function, applied. UFL's algorithms take it for any function of one argument."""

    def __init__(self, function: SpecialFunction, argument: Expr) -> None:
        MathFunction.__init__(self, function.operation.name, argument)
        self.function = function

    def derivative(self) -> Expr:
        return ufl.as_ufl(self.function.slope(self.ufl_operands[0]))

    def evaluate(self, *arguments: Any) -> float:
        return self.function(float(self.ufl_operands[0].evaluate(*arguments)))

    def _ufl_expr_reconstruct_(self, argument: Expr) -> Expr:
        return self.function(argument)

    def _ufl_compute_hash_(self) -> int:
        return hash((self.function, self.ufl_operands[0]))

    def __repr__(self) -> str:
        return f"Special({self._name!r}, {self.ufl_operands[0]!r})"


def _special(name: str, slope: Callable[[Expr], Any]) -> SpecialFunction:
    return SpecialFunction(OPERATIONS[name], slope, lambda: COMPILED.index(name))


def _slope_of_erfcx(a: Expr) -> Expr:
    """The two terms cancel for large a, where the asymptotic series takes over."""
    b = 1 / ufl.max_value(a, 1) ** 2
    series = -b * (1 - 1.5 * b * (1 - 2.5 * b * (1 - 3.5 * b))) / math.sqrt(math.pi)
    return ufl.conditional(a < 60, 2 * a * erfcx(a) - 2 / math.sqrt(math.pi), series)


erfc = _special("erfc", lambda a: -2 / math.sqrt(math.pi) * ufl.exp(-(a**2)))
erfcx = _special("erfcx", _slope_of_erfcx)
expm1 = _special("expm1", ufl.exp)
log1p = _special("log1p", lambda a: 1 / (1 + a))
log2 = _special("log2", lambda a: 1 / (a * math.log(2)))
log10 = _special("log10", lambda a: 1 / (a * math.log(10)))
floor = _special("floor", lambda a: 0)


def mod(a: Any, b: Any) -> Any:
    """a − b floor(a / b), which has the sign of b."""
    rest = a - b * floor(a / b)
    # Where a / b rounds up to a whole number, the rest has the wrong sign.
    if isinstance(rest, Expr):
        return ufl.conditional(ufl.gt(b, 0), ufl.max_value(rest, 0), ufl.min_value(rest, 0))
    return np.where(b > 0, np.maximum(rest, 0), np.minimum(rest, 0))[()]


def heaviside(a: Any) -> Any:
    """0 below zero, 1 above, and ½ at it."""
    if isinstance(a, Expr):
        return ufl.conditional(a > 0, 1, ufl.conditional(a < 0, 0, 0.5))
    return np.heaviside(a, 0.5)
