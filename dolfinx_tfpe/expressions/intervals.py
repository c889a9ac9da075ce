"""Interval arithmetic on NumPy arrays: the rules that bound each operation over a range.

A range is a pair (low, high) of arrays. Bounds cover the part of a range on which the operation
is defined, and are NaN where there is none. They are not rounded outwards, since they are to hold
for the values as computed.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

Range = tuple[Any, Any]


def least(a: Range) -> Any:
    """The smallest magnitude."""
    return np.maximum(np.maximum(a[0], -a[1]), 0)


def most(a: Range) -> Any:
    """The largest magnitude."""
    return np.maximum(-a[0], a[1])


def is_flat(a: Range) -> Any:
    """Is it one value, but for rounding or underflow? What is undefined throughout counts too."""
    return ~(a[1] - a[0] > 1e-15 * least(a) + 1e-290)


def touches(*points: float) -> Callable[[Range], Any]:
    return lambda a: functools.reduce(np.logical_or, ((a[0] <= p) & (a[1] >= p) for p in points))


def hull(*values: Any) -> Range:
    return functools.reduce(np.fmin, values), functools.reduce(np.fmax, values)


def monotone(f: Callable[[Any], Any], low: float = -np.inf, high: float = np.inf) -> Any:
    """The rule for a monotone function, which is defined from `low` to `high`."""

    def bounds(a: Range) -> Range:
        if low > -np.inf:
            outside = (a[1] < low) | (a[0] > high)
            first, last = (np.where(outside, np.nan, np.clip(end, low, high)) for end in a)
            a = first, last
        return hull(f(a[0]), f(a[1]))

    return bounds


def increasing(f: Callable[[Any, Any], Any]) -> Callable[[Range, Range], Range]:
    """The rule for a function that grows with both of its arguments."""
    return lambda a, b: (f(a[0], b[0]), f(a[1], b[1]))


def even(f: Callable[[Any], Any]) -> Callable[[Range], Range]:
    return lambda a: hull(f(least(a)), f(most(a)))


def _meets(a: Range, phase: float, period: float) -> Any:
    return np.floor((a[1] - phase) / period) >= np.ceil((a[0] - phase) / period)


def wave(f: Callable[[Any], Any], crest: float) -> Callable[[Range], Range]:
    """The rule for sin or cos, which is 1 at `crest`."""

    def bounds(a: Range) -> Range:
        low, high = hull(f(a[0]), f(a[1]))
        has_trough, has_crest = (_meets(a, at, 2 * np.pi) for at in (crest + np.pi, crest))
        return np.where(has_trough, -1.0, low), np.where(has_crest, 1.0, high)

    return bounds


def _unless(has_pole: Any, a: Range) -> Range:
    return np.where(has_pole, -np.inf, a[0]), np.where(has_pole, np.inf, a[1])


def tan(a: Range) -> Range:
    return _unless(_meets(a, np.pi / 2, np.pi), hull(np.tan(a[0]), np.tan(a[1])))


def difference(a: Range, b: Range) -> Range:
    return a[0] - b[1], a[1] - b[0]


def product(a: Range, b: Range) -> Range:
    return hull(a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1])


def quotient(a: Range, b: Range) -> Range:
    # A zero at an end has the sign of the other end.
    low, high = b[0] + 0.0, -(0.0 - b[1])
    ends = hull(a[0] / low, a[0] / high, a[1] / low, a[1] / high)
    return _unless((low < 0) & (high > 0) & (most(a) > 0), ends)


def power(a: Range, b: Range) -> Range:
    low = np.minimum(np.maximum(a[0], 0.0), a[1])
    ends = hull(low ** b[0], low ** b[1], a[1] ** b[0], a[1] ** b[1], a[0] ** b[0])
    size = hull(*(base**p for base in (least(a), most(a)) for p in b))[1]
    either_sign = (a[0] < 0) & ((b[0] < b[1]) | (a[0] < a[1]))
    return np.where(either_sign, -size, ends[0]), np.where(either_sign, size, ends[1])


def angle(y: Range, x: Range) -> Range:
    low, high = hull(*(np.arctan2(b, a) for b in y for a in x))
    meets_cut = touches(0)(y) & (x[0] <= 0) & ((y[0] < y[1]) | (x[1] > 0))
    return np.where(meets_cut, -np.pi, low), np.where(meets_cut, np.pi, high)


def choice(condition: Range, a: Range, b: Range) -> Range:
    always, never = condition[0] > 0, ~(condition[1] > 0)
    return (
        np.where(always, a[0], np.where(never, b[0], np.fmin(a[0], b[0]))),
        np.where(always, a[1], np.where(never, b[1], np.fmax(a[1], b[1]))),
    )


def inequality(f: Callable[[Any, Any], Any]) -> Callable[[Range, Range], Range]:
    return lambda a, b: hull(f(a[0], b[1]), f(a[1], b[0]))


def equal(a: Range, b: Range) -> Range:
    return 1.0 * ((a[0] == b[1]) & (a[1] == b[0])), 1.0 * ((a[0] <= b[1]) & (b[0] <= a[1]))


def negation(a: Range) -> Range:
    return 1 - a[1], 1 - a[0]
