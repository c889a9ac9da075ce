"""Scalar UFL expressions in t alone, evaluated by NumPy at many times at once."""

from collections.abc import Iterable

import numpy as np
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from ..arrays import Floats
from .operator_table import operation_of
from .program import Program
from .symbols import Expr

_NO_OPERATIONS = (
    fem.Constant,
    classes.RealValue,
    classes.Zero,
    classes.Conj,
    classes.Real,
    classes.ListTensor,
)


def is_factor(e: Expr) -> bool:
    """Is it a scalar built from numbers and t, by operations that NumPy has too?"""
    if not isinstance(e, classes.Condition) and (e.ufl_shape or e.ufl_free_indices):
        return False
    return all(isinstance(n, _NO_OPERATIONS) or operation_of(n) for n in unique_post_traversal(e))


class Factors:
    """The time factors a(t). Call it with n times to get an array of shape (n, expressions)."""

    def __init__(self, expressions: Iterable[Expr]) -> None:
        self._program = Program(expressions)
        self._slots = self._program.needed_for(self._program.results)

    def __call__(self, times: Floats) -> Floats:
        values, results = self._program.values({"t": times}, self._slots), self._program.results
        table = np.empty((len(times), len(results)))
        for column, slot in enumerate(results):
            table[:, column] = values[slot]
        return table
