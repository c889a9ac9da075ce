"""UFL expressions as a list of scalar operations, which NumPy runs without any compiling."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from .operations import OPERATIONS, Operation, of_mittag_leffler, power
from .special import Special
from .symbols import Clock, Expr, MittagLeffler, Parameter, mittag_leffler_values

# What a slot depends on, as bits.
TIME, SPACE = 1, 2

_FUNCTIONS = "Abs Sqrt Exp Sin Cos Tan Sinh Cosh Tanh Asin Acos Atan Atan2 Erf"
NAMES: dict[type, str] = {
    **{getattr(classes, name): name.lower() for name in _FUNCTIONS.split()},
    classes.Sum: "+",
    classes.Product: "*",
    classes.Division: "/",
    classes.Power: "^",
    classes.Ln: "log",
    classes.MinValue: "min",
    classes.MaxValue: "max",
    classes.Conditional: "where",
    classes.LT: "<",
    classes.LE: "<=",
    classes.GT: "<",
    classes.GE: "<=",
    classes.EQ: "==",
    classes.NE: "!=",
    classes.AndCondition: "and",
    classes.OrCondition: "or",
    classes.NotCondition: "not",
}
TRANSPARENT = (classes.Conj, classes.Real, classes.Variable)
_COMPOUND = (classes.CompoundTensorOperator, classes.Derivative)

Component = tuple[int, ...]


class Unknown(NamedTuple):
    """What varies in space and has no formula, such as a Function or a normal."""

    expression: Expr
    component: Component


class Step(NamedTuple):
    """An operation on earlier slots, or a leaf: "t", an axis, an Unknown, or a number's source."""

    operation: Operation | None
    arguments: tuple[int, ...]
    leaf: Any
    depends: int


class Program:
    """
    Args:
        fixed: The value of each coordinate that does not vary, as on a flat wall.

    Attributes:
        steps: What each slot holds. Equal parts share a slot.
        results: The slots of the expressions' components, in order.
        inputs: The leaves whose values or ranges a caller gives.
    """

    def __init__(
        self, expressions: Iterable[Expr], fixed: Mapping[int, float] | None = None
    ) -> None:
        self.steps: list[Step] = []
        self._fixed = fixed or {}
        self._slots: dict[Any, int] = {}
        self._seen: dict[Any, int] = {}
        plain = [_plain(e) for e in expressions]
        self.results = [self._add(e, c, {}) for e in plain for c in np.ndindex(e.ufl_shape)]
        self._seen.clear()
        self.inputs = [step.leaf for step in self.steps if step.depends and not step.operation]
        self.unknowns = [leaf for leaf in self.inputs if isinstance(leaf, Unknown)]
        self.depends = functools.reduce(int.__or__, (step.depends for step in self.steps), 0)

    def needed_for(self, results: Iterable[int]) -> list[int]:
        """In order."""
        needed = set(results)
        for slot in range(len(self.steps) - 1, -1, -1):
            if slot in needed:
                needed.update(self.steps[slot].arguments)
        return sorted(needed)

    def values(self, inputs: Mapping[Any, Any], slots: Iterable[int] | None = None) -> list[Any]:
        """Of all slots, or of those that `needed_for` lists."""
        values: list[Any] = [None] * len(self.steps)
        # The unused branch of a conditional may well be 1/0. Callers check the results.
        with np.errstate(all="ignore"):
            for slot in range(len(values)) if slots is None else slots:
                operation, arguments, leaf, depends = self.steps[slot]
                if operation:
                    values[slot] = operation.value(*[values[i] for i in arguments])
                else:
                    values[slot] = inputs[leaf] if depends else leaf()
        return values

    def _slot(self, key: Any, step: Step) -> int:
        if key not in self._slots:
            self._slots[key] = len(self.steps)
            self.steps.append(step)
        return self._slots[key]

    def _input(self, leaf: Any, depends: int) -> int:
        return self._slot(("input", leaf), Step(None, (), leaf, depends))

    def _number(self, value: Any) -> int:
        number = np.float64(value)
        return self._slot(number.hex(), Step(None, (), lambda: number, 0))

    def _apply(self, operation: Operation, *arguments: int) -> int:
        if operation.name == "*" and arguments[0] == arguments[1]:
            return self._apply(power(2), arguments[0])
        depends = functools.reduce(int.__or__, (self.steps[i].depends for i in arguments))
        return self._slot((operation, arguments), Step(operation, arguments, None, depends))

    def _add(self, e: Expr, c: Component, indices: dict[int, int]) -> int:
        """The slot of component c, with these values for the free indices."""
        free = indices if isinstance(e, classes.Condition) else e.ufl_free_indices
        key = id(e), c, tuple(indices[i] for i in free)
        if key not in self._seen:
            add = self._terminal if e._ufl_is_terminal_ else self._operator
            self._seen[key] = add(e, c, indices)
        return self._seen[key]

    def _terminal(self, e: Expr, c: Component, indices: dict[int, int]) -> int:
        if isinstance(e, MittagLeffler):
            return self._apply(_mittag_leffler(e.order), self._add(e.argument, (), {}))
        if isinstance(e, Clock):
            return self._input("t", TIME)
        if isinstance(e, Parameter):
            return self._number(e.value[c])
        if isinstance(e, fem.Constant):
            return self._slot((e, c), Step(None, (), lambda: e.value[c], 0))
        if isinstance(e, classes.Zero | classes.Identity):
            return self._number(isinstance(e, classes.Identity) and c[0] == c[1])
        if isinstance(e, classes.RealValue):
            return self._number(float(e))
        if isinstance(e, classes.SpatialCoordinate):
            is_fixed = c[0] in self._fixed
            return self._number(self._fixed[c[0]]) if is_fixed else self._input(c[0], SPACE)
        return self._input(Unknown(e, c), SPACE)

    def _operator(self, e: Expr, c: Component, indices: dict[int, int]) -> int:
        first, *rest = operands = e.ufl_operands
        if isinstance(e, classes.Indexed):
            c = tuple(indices[i.count()] if type(i) is classes.Index else int(i) for i in rest[0])
            return self._add(first, c, indices)
        if isinstance(e, classes.ComponentTensor):
            return self._add(first, (), indices | {i.count(): k for i, k in zip(rest[0], c)})
        if isinstance(e, classes.IndexSum):
            index = rest[0][0].count()
            terms = [self._add(first, c, indices | {index: k}) for k in range(e.dimension())]
            return functools.reduce(functools.partial(self._apply, OPERATIONS["+"]), terms)
        if isinstance(e, classes.ListTensor):
            return self._add(operands[c[0]], c[1:], indices)
        if isinstance(e, TRANSPARENT):
            return self._add(first, c, indices)
        if not isinstance(e, Special) and type(e) not in NAMES:
            return self._input(Unknown(e, c), SPACE)
        is_tensor = [not isinstance(o, classes.Condition) and o.ufl_shape for o in operands]
        slots = [self._add(o, c if has else (), indices) for o, has in zip(operands, is_tensor)]
        if isinstance(e, Special):
            return self._apply(e.function.operation, *slots)
        if isinstance(e, classes.Power) and (p := self._fixed_number(slots[1])) is not None:
            return self._apply(power(p), slots[0])
        swapped = isinstance(e, classes.GT | classes.GE)
        return self._apply(OPERATIONS[NAMES[type(e)]], *slots[:: -1 if swapped else 1])

    def _fixed_number(self, slot: int) -> float | None:
        """Its value, if it is made of numbers alone."""
        needed = self.needed_for([slot]) if not self.steps[slot].depends else None
        numbers = {at for key, at in self._slots.items() if isinstance(key, str)}
        if needed is None or not all(self.steps[i].operation or i in numbers for i in needed):
            return None
        return float(self.values({}, needed)[slot])


def _plain(e: Expr) -> Expr:
    is_compound = any(isinstance(node, _COMPOUND) for node in unique_pre_traversal(e))
    return expand_derivatives(e) if is_compound else e


@functools.lru_cache(maxsize=64)
def _mittag_leffler(order: float) -> Operation:
    return of_mittag_leffler(order, functools.partial(mittag_leffler_values, order))
