"""Every scalar operation on NumPy arrays: its values, its bounds, and where it is not gentle.

A range is a pair (low, high) of arrays. Bounds cover the part of a range on which the operation
is defined, and are NaN where there is none. They are not rounded outwards, since they are to hold
for the values as computed.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

Range = tuple[Any, Any]

# What may happen within a range: a change that a few samples cannot follow; a jump, a kink or a
# singularity; a row of a table.
STEEP, BREAK, ROW = np.uint8(1), np.uint8(2), np.uint8(4)
# Up to this power, a few samples follow x^p on any range.
GENTLE_POWER = 8


@dataclass(frozen=True, eq=False)
class Operation:
    """
    Attributes:
        is_steep, breaks: Of the argument's range. None for what is never so.
        acts_like: For two arguments: from their ranges, an operation and a range that are rough
            where this one is.
        compares: Whether it breaks where its arguments cross.
        is_discrete: Whether its values are whole numbers, which rounding does not blur.
    """

    name: str
    value: Callable[..., Any]
    bounds: Callable[..., Range]
    is_steep: Callable[[Range], Any] | None = None
    breaks: Callable[[Range], Any] | None = None
    acts_like: Callable[..., tuple["Operation", Range]] | None = None
    compares: bool = False
    is_discrete: bool = False

    def roughness(self, *ranges: Range) -> Any:
        """STEEP and BREAK, as bits."""
        operation, a = self.acts_like(*ranges) if self.acts_like else (self, ranges[0])
        steep = STEEP * operation.is_steep(a) if operation.is_steep else np.uint8(0)
        return steep | BREAK * operation.breaks(a) if operation.breaks else steep


def least(a: Range) -> Any:
    """The smallest magnitude."""
    return np.maximum(np.maximum(a[0], -a[1]), 0)


def most(a: Range) -> Any:
    return np.maximum(-a[0], a[1])


def is_flat(a: Range) -> Any:
    """But for rounding or underflow. What is undefined throughout counts too."""
    return ~(a[1] - a[0] > 1e-15 * least(a) + 1e-290)


def _hull(*values: Any) -> Range:
    return functools.reduce(np.fmin, values), functools.reduce(np.fmax, values)


def _monotone(f: Callable[[Any], Any], low: float = -np.inf, high: float = np.inf) -> Any:
    def bounds(a: Range) -> Range:
        if low > -np.inf:
            outside = (a[1] < low) | (a[0] > high)
            first, last = (np.where(outside, np.nan, np.clip(end, low, high)) for end in a)
            a = first, last
        return _hull(f(a[0]), f(a[1]))

    return bounds


def _even(f: Callable[[Any], Any]) -> Callable[[Range], Range]:
    return lambda a: _hull(f(least(a)), f(most(a)))


def _meets(a: Range, phase: float, period: float) -> Any:
    return np.floor((a[1] - phase) / period) >= np.ceil((a[0] - phase) / period)


def _wave(f: Callable[[Any], Any], crest: float) -> Callable[[Range], Range]:
    def bounds(a: Range) -> Range:
        low, high = _hull(f(a[0]), f(a[1]))
        turn = 2 * np.pi
        return (
            np.where(_meets(a, crest + np.pi, turn), -1.0, low),
            np.where(_meets(a, crest, turn), 1.0, high),
        )

    return bounds


def _unless(has_pole: Any, a: Range) -> Range:
    return np.where(has_pole, -np.inf, a[0]), np.where(has_pole, np.inf, a[1])


def _tan(a: Range) -> Range:
    return _unless(_meets(a, np.pi / 2, np.pi), _hull(np.tan(a[0]), np.tan(a[1])))


def difference(a: Range, b: Range) -> Range:
    return a[0] - b[1], a[1] - b[0]


def _product(a: Range, b: Range) -> Range:
    if a[0] is a[1]:
        return _hull(a[0] * b[0], a[0] * b[1])
    if b[0] is b[1]:
        return _product(b, a)
    return _hull(a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1])


def _quotient(a: Range, b: Range) -> Range:
    if b[0] is b[1]:
        return _hull(a[0] / b[0], a[1] / b[0])
    # A zero at an end has the sign of the other end.
    low, high = b[0] + 0.0, -(0.0 - b[1])
    ends = _hull(a[0] / low, a[0] / high, a[1] / low, a[1] / high)
    return _unless((low < 0) & (high > 0) & (most(a) > 0), ends)


def _power(a: Range, b: Range) -> Range:
    low = np.maximum(a[0], 0.0)
    ends = _hull(low ** b[0], low ** b[1], a[1] ** b[0], a[1] ** b[1], a[0] ** b[0])
    size = np.fmax(most(a) ** b[0], most(a) ** b[1])
    either_sign = (a[0] < 0) & ((b[0] < b[1]) | (a[0] < a[1]))
    return np.where(either_sign, -size, ends[0]), np.where(either_sign, size, ends[1])


def _meets_cut(y: Range, x: Range) -> Any:
    return (y[0] <= 0) & (y[1] >= 0) & (x[0] <= 0)


def _angle(y: Range, x: Range) -> Range:
    low, high = _hull(*(np.arctan2(b, a) for b in y for a in x))
    turns = _meets_cut(y, x) & ((y[0] < y[1]) | (x[1] > 0))
    return np.where(turns, -np.pi, low), np.where(turns, np.pi, high)


def _chosen(condition: Range, a: Range, b: Range) -> Range:
    always, never = condition[0] > 0, ~(condition[1] > 0)
    return (
        np.where(always, a[0], np.where(never, b[0], np.fmin(a[0], b[0]))),
        np.where(always, a[1], np.where(never, b[1], np.fmax(a[1], b[1]))),
    )


def _wider_than(width: float, share: float = 0.0) -> Callable[[Range], Any]:
    """Far from 0, where the operation only levels off or grows, a share of the distance will do."""
    return lambda a: a[1] - a[0] > np.maximum(width, share * least(a))


def _near(*points: float) -> Callable[[Range], Any]:
    """Is the range wide, for its distance from a singularity? Where it overflows, it is not."""

    def is_steep(a: Range) -> Any:
        distance = functools.reduce(np.fmin, (least((a[0] - p, a[1] - p)) for p in points))
        return (a[1] - a[0] > 2 * distance) & (distance < 1e290)

    return is_steep


def touches(*points: float) -> Callable[[Range], Any]:
    return lambda a: functools.reduce(np.logical_or, ((a[0] <= p) & (a[1] >= p) for p in points))


def _scipy(name: str) -> Callable[[Any], Any]:
    def f(a: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(a)

    return f


def _smooth(name: str, f: Any, is_steep: Any) -> Operation:
    return Operation(name, f, _monotone(f), is_steep)


def _within(name: str, f: Any, *domain: float) -> Operation:
    """It is singular at the ends of its domain."""
    return Operation(name, f, _monotone(f, *domain), _near(*domain), touches(*domain))


def _each_end(name: str, f: Any, **more: Any) -> Operation:
    """It grows with both arguments."""
    return Operation(name, f, lambda a, b: (f(a[0], b[0]), f(a[1], b[1])), **more)


def _test(name: str, f: Any, always: Any, ever: Any) -> Operation:
    def bounds(a: Range, b: Range) -> Range:
        return 1.0 * always(a, b), 1.0 * ever(a, b)

    return Operation(name, lambda a, b: 1.0 * f(a, b), bounds, compares=True, is_discrete=True)


def _overlap(a: Range, b: Range) -> Any:
    return (a[0] <= b[1]) & (b[0] <= a[1])


def _same(a: Range, b: Range) -> Any:
    return (a[0] == b[1]) & (a[1] == b[0])


def _power_acts_like(a: Range, b: Range) -> tuple[Operation, Range]:
    return OPERATIONS["exp"], _product(b, (np.log(least(a)), np.log(most(a))))


def _angle_acts_like(y: Range, x: Range) -> tuple[Operation, Range]:
    return _ANGLE, _angle(y, x)


_EXPONENTIAL, _SIGMOID = _wider_than(4, 0.25), _wider_than(2, 0.5)
_ANGLE = Operation("angle", np.positive, _monotone(np.positive), _wider_than(0.5), _wider_than(6))
_RECIPROCAL = Operation(
    "1/", np.reciprocal, lambda a: _quotient((1.0, 1.0), a), _near(0), touches(0)
)

OPERATIONS = {
    operation.name: operation
    for operation in (
        _each_end("+", np.add),
        Operation("*", np.multiply, _product),
        Operation("/", np.divide, _quotient, acts_like=lambda a, b: (_RECIPROCAL, b)),
        Operation("^", np.power, _power, acts_like=_power_acts_like),
        Operation("atan2", np.arctan2, _angle, acts_like=_angle_acts_like),
        _each_end("min", np.minimum, compares=True),
        _each_end("max", np.maximum, compares=True),
        _test("<", np.less, lambda a, b: a[1] < b[0], lambda a, b: a[0] < b[1]),
        _test("<=", np.less_equal, lambda a, b: a[1] <= b[0], lambda a, b: a[0] <= b[1]),
        _test("==", np.equal, _same, _overlap),
        _test("!=", np.not_equal, lambda a, b: ~_overlap(a, b), lambda a, b: ~_same(a, b)),
        _each_end("and", np.minimum, is_discrete=True),
        _each_end("or", np.maximum, is_discrete=True),
        Operation("not", lambda a: 1 - a, lambda a: (1 - a[1], 1 - a[0]), is_discrete=True),
        Operation("where", np.where, _chosen),
        Operation("abs", np.abs, _even(np.abs), breaks=touches(0)),
        Operation("floor", np.floor, _monotone(np.floor), breaks=_wider_than(0), is_discrete=True),
        Operation("sin", np.sin, _wave(np.sin, np.pi / 2), _wider_than(2)),
        Operation("cos", np.cos, _wave(np.cos, 0), _wider_than(2)),
        Operation("tan", np.tan, _tan, lambda a: _SIGMOID(_tan(a)), lambda a: _tan(a)[1] == np.inf),
        Operation("cosh", np.cosh, _even(np.cosh), _EXPONENTIAL),
        _smooth("sinh", np.sinh, _EXPONENTIAL),
        _smooth("exp", np.exp, _EXPONENTIAL),
        _smooth("expm1", np.expm1, _EXPONENTIAL),
        _smooth("tanh", np.tanh, _SIGMOID),
        _smooth("atan", np.arctan, _SIGMOID),
        _smooth("erf", _scipy("erf"), _SIGMOID),
        _smooth("erfc", _scipy("erfc"), _wider_than(2, 0.125)),
        _smooth("erfcx", _scipy("erfcx"), _wider_than(2, 0.125)),
        _within("sqrt", np.sqrt, 0.0),
        _within("log", np.log, 0.0),
        _within("log2", np.log2, 0.0),
        _within("log10", np.log10, 0.0),
        _within("log1p", np.log1p, -1.0),
        _within("asin", np.arcsin, -1.0, 1.0),
        _within("acos", np.arccos, -1.0, 1.0),
    )
}


@functools.lru_cache(maxsize=256)
def power(p: float) -> Operation:
    """x^p for a fixed p."""

    def f(a: Any) -> Any:
        return a * a if p == 2 else np.power(a, p)

    def is_steep(a: Range) -> Any:
        return _EXPONENTIAL(_hull(p * np.log(least(a)), p * np.log(most(a))))

    def is_singular(a: Range) -> Any:
        return _near(0)(a) | (is_steep(a) & (least(a) < 1e290) & (most(a) < np.inf))

    def odd_and_negative(a: Range) -> Range:
        return _quotient((1.0, 1.0), (a[0] ** -p, a[1] ** -p))

    name = f"^{p:g}"
    if p % 1:
        return Operation(name, f, _monotone(f, 0.0), is_singular, touches(0))
    if p < 0:
        return Operation(name, f, odd_and_negative if p % 2 else _even(f), is_singular, touches(0))
    bounds = _monotone(f) if p % 2 else _even(f)
    return Operation(name, f, bounds, is_steep if p > GENTLE_POWER else None)


def of_mittag_leffler(order: float, f: Callable[[Any], Any]) -> Operation:
    """f is E_order. Above order 1 it is a damped wave in |z|^(1/order), for negative z."""
    if order <= 1:
        return _smooth("mittag_leffler", f, _EXPONENTIAL)

    def is_steep(a: Range) -> Any:
        low, high = (np.sign(end) * abs(end) ** (1 / order) for end in a)
        has_died = -high * np.cos(np.pi / order) < -40
        return (high - low > 1) & ~(has_died & (high < 0))

    def bounds(a: Range) -> Range:
        low, high = _hull(f(a[0]), f((a[0] + a[1]) / 2), f(a[1]))
        margin = np.where(is_steep(a), 2.0, (high - low) / 2)
        return low - margin, high + margin

    return Operation("mittag_leffler", f, bounds, is_steep)
