"""Arithmetic on functions of complex s that keeps its digits, and its branch.

Differences such as (s + 2)^½ − 2^½ cancel for small s. So each part of a formula carries its
value at s = 0 and its change from there, and a sum adds those apart. Roots and logarithms
follow their branch along an arc from the positive axis, so that √(s² + s) is √s √(s + 1).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Complexes
from ...errors import InputError
from .memory_functions import log1p, tempered, truncated

# Constants that agree to this are the same number, written in two ways.
SAME = 2e-15


class Part(NamedTuple):
    """A part of a formula: `value` = `start` + `change`, each to its own relative accuracy."""

    value: Any
    start: Any
    change: Any


def _part(value: Any, start: Any, change: Any = None, is_near: Any = False) -> Part:
    """A Part from its value. Where it `is_near` its start, the given `change` is more exact."""
    if not np.isfinite(start):
        return Part(value, 0.0, value)
    if change is None:
        return Part(value, start, value - start)
    is_near = is_near & np.isfinite(change)
    return Part(
        np.where(is_near, start + change, value), start, np.where(is_near, change, value - start)
    )


def constant(number: float) -> Part:
    return Part(np.complex128(number), np.float64(number), 0.0)


def _is_near(a: Part) -> Any:
    return abs(a.change) <= abs(a.start) / 2


def _add(a: Part, b: Part) -> Part:
    start = a.start + b.start
    start = start if abs(start) > SAME * abs(a.start) else 0 * start
    change = a.change + b.change
    is_better = abs(start) + abs(a.change) + abs(b.change) < abs(a.value) + abs(b.value)
    return Part(np.where(is_better, start + change, a.value + b.value), start, change)


def _multiply(a: Part, b: Part) -> Part:
    value, start = a.value * b.value, a.start * b.start
    change = a.change * b.value + a.start * b.change
    return _part(value, start, change, _is_near(a) & _is_near(b))


def _divide(a: Part, b: Part) -> Part:
    start = np.divide(a.start, b.start)
    change = (a.change - start * b.change) / b.value
    return _part(a.value / b.value, start, change, _is_near(a) & _is_near(b))


def _turns(z: Any) -> Any:
    """The angle that the principal branch has lost along the arc, which is the first axis."""
    if np.ndim(z) == 0 or len(z) == 1:
        return 0.0
    angles = np.nan_to_num(np.angle(z))
    return -2j * np.pi * np.round(np.diff(angles, axis=0, prepend=0) / (2 * np.pi)).cumsum(axis=0)


def _log(a: Part) -> Part:
    value = np.log(a.value) + _turns(a.value)
    return _part(value, np.log(a.start), log1p(a.change / a.start), _is_near(a))


def _exp(a: Part) -> Part:
    start = np.exp(a.start)
    return _part(np.exp(a.value), start, start * np.expm1(a.change), abs(a.change) < 0.5)


def _power(a: Part, b: Part) -> Part:
    if np.ndim(b.value):
        return _exp(_multiply(b, _log(a)))
    p = float(b.start)
    value, start = a.value**p, np.power(a.start, p)
    if p != round(p):
        value = value * np.exp(p * _turns(a.value))
    if not a.start:
        return _part(value, start)
    change = start * np.expm1(p * log1p(a.change / a.start))
    return _part(value, start, change, _is_near(a) & (abs(change) < abs(start) / 2))


def _plain(function: Callable[..., Any]) -> Callable[..., Part]:
    def apply(a: Part, *constants: Part) -> Part:
        if any(np.ndim(part.value) for part in constants):
            raise InputError(f"only the first argument of {function.__name__} may depend on s")
        numbers = [float(part.start) for part in constants]
        value, start = (function(np.asarray(z) + 0j, *numbers) for z in (a.value, [a.start]))
        return _part(value, start[0].real)

    return apply


def _special(name: str) -> Callable[..., Part]:
    def function(z: Complexes) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(z)

    return _plain(function)


def _cosh(a: Part) -> Part:
    change = 2 * np.sinh(a.start + a.change / 2) * np.sinh(a.change / 2)
    return _part(np.cosh(a.value), np.cosh(a.start), change, abs(a.change) < 0.5)


_ONE = constant(1)
ANALYTIC: dict[str, Callable[..., Part]] = {
    "+": _add,
    "*": _multiply,
    "/": _divide,
    "^": _power,
    "neg": lambda a: Part(-a.value, -a.start, -a.change),
    "sqrt": lambda a: _power(a, constant(0.5)),
    "exp": _exp,
    "log": _log,
    "expm1": lambda a: _add(_exp(a), constant(-1)),
    "log1p": lambda a: _log(_add(_ONE, a)),
    "cosh": _cosh,
    **{name: _plain(getattr(np, name)) for name in ("sinh", "tanh", "sin", "cos", "tan")},
    "coth": _plain(lambda z: 1 / np.tanh(z)),
    "atan": _plain(np.arctan),
    **{name: _special(name) for name in ("erf", "erfc", "erfcx", "gamma")},
    "tempered": _plain(tempered),
    "truncated": _plain(truncated),
}
