"""Scalar UFL expressions in t alone, evaluated by NumPy at many times at once."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from ..arrays import Floats
from .program import NAMES, Program
from .special import Special
from .symbols import Expr

_KNOWN: Any = (*NAMES, classes.Conj, classes.Real, Special, fem.Constant, classes.RealValue)


def is_factor(expression: Expr) -> bool:
    """Is it a scalar built from numbers and t, by operations that NumPy has too?"""
    return all(
        isinstance(node, (*_KNOWN, classes.Zero)) and _is_scalar(node)
        for node in unique_post_traversal(expression)
    )


class Factors:
    """Call it with n times to get an array of shape (n, expressions)."""

    def __init__(self, expressions: Iterable[Expr]) -> None:
        self._program = Program(expressions)

    def __call__(self, times: Floats) -> Floats:
        values, results = self._program.values({"t": times}), self._program.results
        table = np.empty((len(times), len(results)))
        for column, slot in enumerate(results):
            table[:, column] = values[slot]
        return table


def _is_scalar(node: Expr) -> bool:
    return isinstance(node, classes.Condition) or not (node.ufl_shape or node.ufl_free_indices)
