"""A formula in s as a function of complex arrays, with the same digits however it is written.

Differences such as (s + 2)^½ − 2^½ cancel for small s. So each part of the formula carries its
value at s = 0 and its change from there, and a sum adds those apart. Roots and logarithms
follow their branch along an arc from the positive axis, so that √(s² + s) is √s √(s + 1).
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Complexes
from ..errors import InputError, suggestion
from .formula import Formula
from .functions import FUNCTIONS
from .memory_functions import log1p, tempered, truncated
from .syntax import Call, Tree, parse

# Constants that agree to this are the same number, written in two ways.
SAME = 2e-15
ARC_POINTS = 6


class Part(NamedTuple):
    """`value` = `start` + `change`, each to its own relative accuracy."""

    value: Any
    start: Any
    change: Any


def _part(value: Any, start: Any, change: Any = None, is_near: Any = False) -> Part:
    """`change` is given where the part `is_near` its start."""
    if not np.isfinite(start):
        return Part(value, 0.0, value)
    if change is None:
        return Part(value, start, value - start)
    is_near = is_near & np.isfinite(change)
    return Part(
        np.where(is_near, start + change, value), start, np.where(is_near, change, value - start)
    )


def _constant(number: float) -> Part:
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
        if any(np.ndim(constant.value) for constant in constants):
            raise InputError(f"only the first argument of {function.__name__} may depend on s")
        numbers = [float(constant.start) for constant in constants]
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


_ONE = _constant(1)
_ANALYTIC: dict[str, Callable[..., Part]] = {
    "+": _add,
    "*": _multiply,
    "/": _divide,
    "^": _power,
    "neg": lambda a: Part(-a.value, -a.start, -a.change),
    "sqrt": lambda a: _power(a, _constant(0.5)),
    "exp": _exp,
    "log": _log,
    "expm1": lambda a: _add(_exp(a), _constant(-1)),
    "log1p": lambda a: _log(_add(_ONE, a)),
    "cosh": _cosh,
    **{name: _plain(getattr(np, name)) for name in ("sinh", "tanh", "sin", "cos", "tan")},
    "atan": _plain(np.arctan),
    **{name: _special(name) for name in ("erf", "erfc", "erfcx", "gamma")},
    "tempered": _plain(tempered),
    "truncated": _plain(truncated),
}
_NAMED = {"tempered": "s, a, rate", "truncated": "s, beta, t1, t2"}
_SPELLINGS = {"ln": "log", "arctan": "atan", "pow": "^", "γ": "gamma"}


class MemoryFormula:
    """Φ(s). Its `tree` has numbers in place of the parameters."""

    def __init__(self, text: str, numbers: Mapping[str, float]) -> None:
        self._numbers = numbers
        self.tree = self._fold(parse(text))
        self._arc = np.linspace(0, 1, ARC_POINTS + 1)[1 if _may_wind(self.tree) else -1 :, None]

    def __call__(self, s: Complexes) -> Complexes:
        flat = np.ravel(s).astype(complex)
        path = abs(flat) * np.exp(1j * self._arc * np.angle(flat))
        path[-1] = flat

        def work_out(tree: Tree) -> Part:
            if isinstance(tree, Call):
                return _ANALYTIC[tree.name](*map(work_out, tree.arguments))
            return Part(path, np.float64(0), path) if isinstance(tree, str) else _constant(tree)

        try:
            with np.errstate(all="ignore"):
                found = np.broadcast_to(work_out(self.tree).value, path.shape)
        except InputError as error:
            raise InputError(error.reason, "memory") from None
        return found[-1].reshape(np.shape(s))

    def _fold(self, tree: Tree) -> Tree:
        """Parts that are free of s mean what they do in any other formula."""
        if not _has_s(tree, self._numbers):
            number = Formula(_written(tree), "memory", self._numbers, fields=["s"]).number
            assert number is not None
            return number
        if not isinstance(tree, Call):
            if tree in self._numbers:
                raise InputError("'s' could also mean your parameter: rename that")
            return "s"
        name = _SPELLINGS.get(tree.name.lower(), tree.name.lower())
        is_choice = name == "where" and len(tree.arguments) == 3
        if is_choice and isinstance(test := self._fold(tree.arguments[0]), float):
            return self._fold(tree.arguments[1 if test else 2])
        if name not in _ANALYTIC:
            self._refuse_function(tree.name)
        count = len(_NAMED[name].split()) if name in _NAMED else FUNCTIONS[name].arguments
        if len(tree.arguments) != count:
            usage = f"{name}({_NAMED[name]})" if name in _NAMED else name
            raise InputError(f"{usage} takes {count} argument(s), not {len(tree.arguments)}")
        return Call(name, tuple(map(self._fold, tree.arguments)))

    def _refuse_function(self, name: str) -> None:
        known = [word for word in _ANALYTIC if word[0].isalpha() and word != "neg"]
        if name.lower() in ("s", *map(str.lower, self._numbers)):
            raise InputError(f"an operator is missing: write {name}*(...) for a product")
        if name.lower() in FUNCTIONS:
            raise InputError(
                f"cannot apply '{name}' to s, since a memory is evaluated for complex s. "
                f"It may use {', '.join(known)}"
            )
        raise InputError(f"the function '{name}' is not known. {suggestion(name, known)}")


def _written(tree: Tree) -> str:
    if not isinstance(tree, Call):
        return str(tree)
    parts = [_written(argument) for argument in tree.arguments]
    if tree.name[0].isalpha():
        return f"{tree.name}({', '.join(parts)})"
    return f"({tree.name.join(parts)})"


def _has_s(tree: Tree, numbers: Mapping[str, float]) -> bool:
    if isinstance(tree, Call):
        is_named = tree.name.lower() in _NAMED
        return is_named or any(_has_s(argument, numbers) for argument in tree.arguments)
    return tree == "s" or (tree == "S" and tree not in numbers)


def _is_linear(tree: Tree) -> bool:
    if not isinstance(tree, Call):
        return True
    constant = [isinstance(argument, float) for argument in tree.arguments]
    is_scaled = (tree.name == "*" and any(constant)) or (tree.name == "/" and constant[1])
    return (is_scaled or tree.name in ("+", "neg")) and all(map(_is_linear, tree.arguments))


def _may_wind(tree: Tree) -> bool:
    if not isinstance(tree, Call):
        return False
    has_branch = tree.name in ("^", "sqrt", "log", "log1p") and not _is_linear(tree.arguments[0])
    return has_branch or any(map(_may_wind, tree.arguments))


def memory_function(text: str, numbers: Mapping[str, float]) -> MemoryFormula:
    try:
        return MemoryFormula(text, numbers)
    except InputError as error:
        raise InputError(error.reason, "memory") from None
