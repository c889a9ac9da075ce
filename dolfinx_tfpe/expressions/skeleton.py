"""Expressions with their numbers taken out, to recognise those that differ in numbers alone."""

import hashlib
from collections.abc import Sequence
from typing import Any

from dolfinx import fem
from ufl import classes

from .operations import Special
from .symbols import Clock, Expr, Labels, MittagLeffler, Parameter


class Skeleton:
    """The structure of some expressions, which may stand in lists and dictionaries.

    Anything else that stands there is left out.

    Attributes:
        structure: It is equal for two skeletons if their expressions differ in numbers alone.
        values: Those of the numbers and Constants, in the order in which they were met.
    """

    def __init__(self, item: Any) -> None:
        self.structure: list[Any] = []
        self.values: list[Any] = []
        self._item = item
        self._numbers: list[Expr] = []
        self._places: dict[int, int] = {}
        self._indices: dict[classes.Index, int] = {}
        self._visit(item)

    def _visit(self, item: Any) -> None:
        if isinstance(item, Expr):
            self.structure.append(self._place(item))
        elif isinstance(item, dict):
            self.structure.append([key for key in item if isinstance(key, str)])
            self._visit(list(item.values()))
        elif isinstance(item, list):
            self.structure.append(len(item))
            for entry in item:
                self._visit(entry)

    def _place(self, e: Expr) -> int:
        """By identity: two numbers that happen to be equal must stay two."""
        if id(e) not in self._places:
            if isinstance(e, classes.BesselFunction):
                self.structure.append(float(e.ufl_operands[0]))
            operands = [self._place(operand) for operand in e.ufl_operands]
            self._places[id(e)] = len(self._places)
            self.structure.append((self._kind(e), operands))
        return self._places[id(e)]

    def _kind(self, e: Expr) -> Any:
        if not e._ufl_is_terminal_:
            return e.operation if isinstance(e, Special) else type(e)
        if isinstance(e, Clock):
            # A Mittag-Leffler function hides numbers of its own, so it is like no other.
            return object() if isinstance(e, MittagLeffler) else Clock
        if isinstance(e, fem.Constant | classes.FloatValue):
            self._numbers.append(e)
            self.values.append(e.value.tolist() if isinstance(e, fem.Constant) else float(e))
            return Parameter, e.ufl_shape
        if isinstance(e, fem.Function):
            # Labels never change, so any with the same values will do.
            return isinstance(e, Labels) or id(e), hashlib.sha256(e.x.array.data).digest()
        if isinstance(e, classes.MultiIndex):
            return [self._index(index) for index in e]
        return repr(e)

    def _index(self, index: Any) -> Any:
        is_free = isinstance(index, classes.Index)
        return self._indices.setdefault(index, len(self._indices)) if is_free else repr(index)

    def filled(self, parameters: Sequence[Parameter]) -> Any:
        """A copy of the expressions, with these in the place of the numbers."""
        done: dict[int, Expr] = dict(zip(map(id, self._numbers), parameters))

        def copy(item: Any) -> Any:
            if isinstance(item, dict):
                return {key: copy(entry) for key, entry in item.items()}
            if isinstance(item, list):
                return [copy(entry) for entry in item]
            if not isinstance(item, Expr):
                return item
            if id(item) not in done:
                old, new = item.ufl_operands, [copy(operand) for operand in item.ufl_operands]
                if isinstance(item, classes.BesselFunction):
                    new[0] = old[0]
                is_same = all(a is b for a, b in zip(old, new))
                done[id(item)] = item if is_same else item._ufl_expr_reconstruct_(*new)
            return done[id(item)]

        return copy(self._item)
