"""The table of operators: for each, its class in UFL, its values, its bounds and its roughness.

Formulas, the NumPy evaluator, interval bounds and compiled forms all take them from here.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from ufl import classes

from . import intervals
from .intervals import Range, even, hull, increasing, least, monotone, most, touches
from .operations import Operation
from .symbols import Expr, mittag_leffler_values

# Up to this power, a few samples follow x^p on any range.
GENTLE_POWER = 8


def _wider_than(width: float, share: float = 0.0) -> Callable[[Range], Any]:
    """Tests for a range wider than `width`, and than this share of its distance from 0."""
    return lambda a: a[1] - a[0] > np.maximum(width, share * least(a))


def _near(*points: float) -> Callable[[Range], Any]:
    """Tests for a range that is wide for its distance from a singularity, and does not overflow."""

    def is_steep(a: Range) -> Any:
        distance = functools.reduce(np.fmin, (least((a[0] - p, a[1] - p)) for p in points))
        return (a[1] - a[0] > 2 * distance) & (distance < 1e290)

    return is_steep


# When a range is too wide for a few samples, by the kind of function.
_EXPONENTIAL = _wider_than(4, 0.25)
_SIGMOID = _wider_than(2, 0.5)
_GAUSSIAN_TAIL = _wider_than(2, 0.125)
_WAVE = _wider_than(2)


def _scipy(name: str) -> Callable[[Any], Any]:
    def f(a: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(a)

    return f


def _monotone(name: str, node: Any, f: Any, is_steep: Any, derivative: Any = None) -> Operation:
    return Operation(name, node, f, monotone(f), is_steep, derivative=derivative)


def _singular(name: str, node: Any, f: Any, ends: list[float], derivative: Any = None) -> Operation:
    """A monotone function that is singular at the ends of its domain."""
    bounds = monotone(f, *ends)
    return Operation(name, node, f, bounds, _near(*ends), touches(*ends), derivative=derivative)


def _comparison(name: str, node: Any, test: Any, bounds: Any = None) -> Operation:
    def f(a: Any, b: Any) -> Any:
        return 1.0 * test(a, b)

    bounds = bounds or intervals.inequality(f)
    return _binary(name, node, f, bounds, compares=True, is_discrete=True)


def _derivative_of_erfcx(a: Expr) -> Expr:
    """The two terms cancel for large a, where the asymptotic series takes over."""
    b = 1 / ufl.max_value(a, 1) ** 2
    series = -b * (1 - 1.5 * b * (1 - 2.5 * b * (1 - 3.5 * b))) / math.sqrt(math.pi)
    return ufl.conditional(a < 60, 2 * a * OPERATIONS["erfcx"](a) - 2 / math.sqrt(math.pi), series)


def _derivative_of_erfc(a: Expr) -> Expr:
    return -2 / math.sqrt(math.pi) * ufl.exp(-(a**2))


def _power_is_steep(a: Range, b: Range) -> Any:
    return _EXPONENTIAL(intervals.product(b, (np.log(least(a)), np.log(most(a)))))


_binary = functools.partial(Operation, arity=2)
_TABLE = [
    _binary("+", classes.Sum, np.add, increasing(np.add)),
    _binary("*", classes.Product, np.multiply, intervals.product),
    _binary(
        "/",
        classes.Division,
        np.divide,
        intervals.quotient,
        is_steep=lambda a, b: _near(0)(b),
        breaks=lambda a, b: touches(0)(b),
    ),
    _binary("^", classes.Power, np.power, intervals.power, _power_is_steep),
    _binary(
        "atan2",
        classes.Atan2,
        np.arctan2,
        intervals.angle,
        is_steep=lambda y, x: _wider_than(0.5)(intervals.angle(y, x)),
        breaks=lambda y, x: _wider_than(6)(intervals.angle(y, x)),
    ),
    _binary("min", classes.MinValue, np.minimum, increasing(np.minimum), compares=True),
    _binary("max", classes.MaxValue, np.maximum, increasing(np.maximum), compares=True),
    _comparison("<", classes.LT, np.less),
    _comparison("<=", classes.LE, np.less_equal),
    _comparison(">", classes.GT, np.greater),
    _comparison(">=", classes.GE, np.greater_equal),
    _comparison("==", classes.EQ, np.equal, intervals.equal),
    _comparison("!=", classes.NE, np.not_equal, lambda *r: intervals.negation(intervals.equal(*r))),
    _binary("&", classes.AndCondition, np.minimum, increasing(np.minimum), is_discrete=True),
    _binary("|", classes.OrCondition, np.maximum, increasing(np.maximum), is_discrete=True),
    Operation("!", classes.NotCondition, lambda a: 1 - a, intervals.negation, is_discrete=True),
    Operation("where", classes.Conditional, np.where, intervals.choice, arity=3),
    Operation("abs", classes.Abs, np.abs, even(np.abs), breaks=touches(0)),
    Operation(
        "floor",
        None,
        np.floor,
        monotone(np.floor),
        breaks=_wider_than(0),
        derivative=lambda a: 0,
        is_discrete=True,
    ),
    Operation("sin", classes.Sin, np.sin, intervals.wave(np.sin, np.pi / 2), _WAVE),
    Operation("cos", classes.Cos, np.cos, intervals.wave(np.cos, 0), _WAVE),
    Operation(
        "tan",
        classes.Tan,
        np.tan,
        intervals.tan,
        is_steep=lambda a: _SIGMOID(intervals.tan(a)),
        breaks=lambda a: intervals.tan(a)[1] == np.inf,
    ),
    Operation("cosh", classes.Cosh, np.cosh, even(np.cosh), _EXPONENTIAL),
    _monotone("sinh", classes.Sinh, np.sinh, _EXPONENTIAL),
    _monotone("exp", classes.Exp, np.exp, _EXPONENTIAL),
    _monotone("expm1", None, np.expm1, _EXPONENTIAL, ufl.exp),
    _monotone("tanh", classes.Tanh, np.tanh, _SIGMOID),
    _monotone("atan", classes.Atan, np.arctan, _SIGMOID),
    _monotone("erf", classes.Erf, _scipy("erf"), _SIGMOID),
    _monotone("erfc", None, _scipy("erfc"), _GAUSSIAN_TAIL, _derivative_of_erfc),
    _monotone("erfcx", None, _scipy("erfcx"), _GAUSSIAN_TAIL, _derivative_of_erfcx),
    _singular("sqrt", classes.Sqrt, np.sqrt, [0.0]),
    _singular("log", classes.Ln, np.log, [0.0]),
    _singular("log2", None, np.log2, [0.0], lambda a: 1 / (a * math.log(2))),
    _singular("log10", None, np.log10, [0.0], lambda a: 1 / (a * math.log(10))),
    _singular("log1p", None, np.log1p, [-1.0], lambda a: 1 / (1 + a)),
    _singular("asin", classes.Asin, np.arcsin, [-1.0, 1.0]),
    _singular("acos", classes.Acos, np.arccos, [-1.0, 1.0]),
]
OPERATIONS = {operation.name: operation for operation in _TABLE}
_BY_NODE = {operation.node: operation for operation in _TABLE}


def operation_of(e: Expr) -> Operation | None:
    """The operation at the root of a UFL expression, if it is a scalar one that NumPy has."""
    return getattr(e, "operation", None) or _BY_NODE.get(type(e))


@functools.lru_cache(maxsize=256)
def fixed_power(p: float) -> Operation:
    """x^p for a fixed p, which has tighter bounds than the general power."""

    def f(a: Any) -> Any:
        return a * a if p == 2 else np.power(a, p)

    def is_steep(a: Range) -> Any:
        return _power_is_steep(a, (p, p))

    def is_singular(a: Range) -> Any:
        return _near(0)(a) | (is_steep(a) & (least(a) < 1e290) & (most(a) < np.inf))

    def odd_and_negative(a: Range) -> Range:
        return intervals.quotient((1.0, 1.0), (a[0] ** -p, a[1] ** -p))

    operation = functools.partial(Operation, f"^{p:g}", None, f)
    if p % 1:
        return operation(monotone(f, 0.0), is_singular, touches(0))
    if p < 0:
        return operation(odd_and_negative if p % 2 else even(f), is_singular, touches(0))
    return operation(monotone(f) if p % 2 else even(f), is_steep if p > GENTLE_POWER else None)


@functools.lru_cache(maxsize=64)
def mittag_leffler_of(order: float) -> Operation:
    """E_order. Above order 1 it is a damped wave in |z|^(1/order), for negative z."""
    f = functools.partial(mittag_leffler_values, order)
    if order <= 1:
        return _monotone("mittag_leffler", None, f, _EXPONENTIAL)

    def is_steep(a: Range) -> Any:
        low, high = (np.sign(end) * abs(end) ** (1 / order) for end in a)
        has_died = -high * np.cos(np.pi / order) < -40
        return (high - low > 1) & ~(has_died & (high < 0))

    def bounds(a: Range) -> Range:
        low, high = hull(f(a[0]), f((a[0] + a[1]) / 2), f(a[1]))
        margin = np.where(is_steep(a), 2.0, (high - low) / 2)
        return low - margin, high + margin

    return Operation("mittag_leffler", None, f, bounds, is_steep)
