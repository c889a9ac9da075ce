"""Scalar UFL expressions in t alone, evaluated by NumPy at many times at once."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from ..arrays import Floats
from .special import Special
from .symbols import Clock, Expr, MittagLeffler, mittag_leffler_values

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


def is_factor(expression: Expr) -> bool:
    """Is it a scalar built from numbers and t, by operations that NumPy has too?"""
    known: Any = (*_OPERATIONS, Special, fem.Constant, classes.RealValue, classes.Zero)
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
        f = node.function.operation.value if isinstance(node, Special) else _OPERATIONS[type(node)]
        return f, [self._slots[operand] for operand in node.ufl_operands]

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
