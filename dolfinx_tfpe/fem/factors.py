"""Scalar UFL expressions in t alone, evaluated by NumPy at many times at once."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from ..arrays import Floats
from .symbols import Clock, Expr, MittagLeffler, mittag_leffler_values, terminals

_OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.Asin: np.arcsin,
    classes.Acos: np.arccos,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: np.vectorize(math.erf, otypes=[float]),
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Conj: np.positive,
    classes.Real: np.positive,
}
_COMPARISONS = (classes.LT, classes.LE, classes.GT, classes.GE, classes.MinValue, classes.MaxValue)
_SHARP_AT_ZERO = (classes.Abs, classes.Power, classes.Sqrt, classes.Tanh, classes.Erf, classes.Atan)
MAX_SWITCHES = 1000


def is_factor(expression: Expr) -> bool:
    """Is it a scalar built from numbers and t, by operations that NumPy has too?"""
    known: Any = (*_OPERATIONS, fem.Constant, classes.RealValue, classes.Zero)
    return all(
        isinstance(node, known)
        and (isinstance(node, classes.Condition) or not (node.ufl_shape or node.ufl_free_indices))
        for node in unique_post_traversal(expression)
    )


class Factors:
    """Call it with n times to get an array of shape (n, expressions)."""

    def __init__(self, expressions: Iterable[Expr]) -> None:
        self._slots: dict[Expr, int] = {}
        self._program: list[tuple[Callable[..., Any], list[int]]] = []
        self._results = [self._add(expression) for expression in expressions]

    def _add(self, expression: Expr) -> int:
        for node in unique_post_traversal(expression):
            if node not in self._slots:
                self._program.append(self._instruction(node))
                self._slots[node] = len(self._program)
        return self._slots[expression]

    def _instruction(self, node: Expr) -> tuple[Callable[..., Any], list[int]]:
        """A function and the slots of its arguments. Slot 0 holds the times."""
        if isinstance(node, MittagLeffler):
            return lambda z: mittag_leffler_values(node.order, z), [self._add(node.argument)]
        if isinstance(node, Clock):
            return np.positive, [0]
        if isinstance(node, fem.Constant):
            return lambda: node.value, []
        if node._ufl_is_terminal_:
            number = np.float64(float(node))
            return lambda: number, []
        return _OPERATIONS[type(node)], [self._slots[operand] for operand in node.ufl_operands]

    def __call__(self, times: Floats) -> Floats:
        values = [times]
        # The unused branch of a conditional may well be 1/0. Callers check the results.
        with np.errstate(all="ignore"):
            for operation, slots in self._program:
                values.append(operation(*[values[slot] for slot in slots]))
        table = np.empty((len(times), len(self._results)))
        for column, slot in enumerate(self._results):
            table[:, column] = values[slot]
        return table


def switching_times(expressions: Iterable[Expr], end: float) -> Floats:
    """The times in (0, end) at which data jump, kink or peak, as far as their formulas show.

    These are the zeros of a − b in a < b, min(a, b) and max(a, b), and of a in |a|, a^p, tanh(a)
    and the like. A step could otherwise pass over a short pulse and never see it.
    """
    switches: dict[Expr, None] = {}
    for expression in expressions:
        for node in unique_post_traversal(expression):
            if isinstance(node, _COMPARISONS):
                switches[node.ufl_operands[0] - node.ufl_operands[1]] = None
            elif isinstance(node, _SHARP_AT_ZERO):
                switches[node.ufl_operands[0]] = None
    roots = np.zeros(0)
    # Inner expressions come first, so the zero of t − 5 helps to find those of |t − 5| − 0.001.
    for switch in switches:
        if terminals(switch, Clock) and not isinstance(switch, Clock) and is_factor(switch):
            samples = [end * np.linspace(0, 1, 20_011)[1:], end * np.logspace(-30, 0, 2003), roots]
            found = _zeros(Factors([switch]), np.unique(np.concatenate(samples)))
            if len(found) <= MAX_SWITCHES:
                roots = np.union1d(roots, found)
    return roots[roots < end]


def _zeros(function: Factors, samples: Floats) -> Floats:
    values = function(samples)[:, 0]
    positive = values > 0
    crossing = np.flatnonzero((positive[:-1] != positive[1:]) & ~np.isnan(np.diff(values)))
    low, high = samples[crossing], samples[crossing + 1]
    for _ in range(60 if len(crossing) else 0):
        middle = (low + high) / 2
        before = (function(middle)[:, 0] > 0) == positive[crossing]
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return np.where(abs(function(low)) <= abs(function(high)), low[:, None], high[:, None])[:, 0]
