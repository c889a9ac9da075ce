"""The evaluator: UFL expressions as a list of scalar operations, which NumPy runs uncompiled."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives

from .operations import Operation, Special
from .operator_table import OPERATIONS, fixed_power, mittag_leffler_of, operation_of
from .symbols import Clock, Expr, MittagLeffler, Parameter, Placeholder, nodes

# What a slot depends on, as bits.
TIME = 1
SPACE = 2
# These change nothing in a real expression.
TRANSPARENT = (classes.Conj, classes.Real, classes.Variable)
_COMPOUND = (classes.CompoundTensorOperator, classes.Derivative)

Component = tuple[int, ...]


class Unknown(NamedTuple):
    """An input that has no formula, such as a component of a Function or of a normal."""

    expression: Expr
    component: Component


class Instruction(NamedTuple):
    """What a slot holds: an operation on earlier slots, or else a leaf.

    A leaf that varies is an input: "t", the number of an axis, or an Unknown. Any other is a
    function that gives a number.
    """

    operation: Operation | None
    arguments: tuple[int, ...]
    leaf: Any
    depends: int


class Program:
    """A straight-line program for the components of some expressions.

    Args:
        fixed: The value of each coordinate that does not vary, as on a flat wall.

    Attributes:
        steps: The instruction of each slot. Equal parts share a slot.
        results: The slots of the expressions' components, in order.
        inputs: The leaves whose values or ranges a caller gives.
    """

    def __init__(
        self, expressions: Iterable[Expr], fixed: Mapping[int, float] | None = None
    ) -> None:
        self.steps: list[Instruction] = []
        self._fixed = fixed or {}
        self._numbers: dict[int, float] = {}
        self._slots: dict[Any, int] = {}
        self._seen: dict[Any, int] = {}
        plain = [expand_derivatives(e) if nodes(e, _COMPOUND) else e for e in expressions]
        self.results = [self._add(e, c, {}) for e in plain for c in np.ndindex(e.ufl_shape)]
        self._seen.clear()
        self.inputs = [step.leaf for step in self.steps if step.depends and not step.operation]
        self.unknowns = [leaf for leaf in self.inputs if isinstance(leaf, Unknown)]
        self.depends = functools.reduce(int.__or__, (step.depends for step in self.steps), 0)

    def needed_for(self, results: Iterable[int]) -> list[int]:
        """The slots that these depend on, and themselves, in order."""
        needed = set(results)
        for slot in range(len(self.steps) - 1, -1, -1):
            if slot in needed:
                needed.update(self.steps[slot].arguments)
        return sorted(needed)

    def values(self, inputs: Mapping[Any, Any], slots: Iterable[int] | None = None) -> list[Any]:
        """The values of all slots, or of those that `needed_for` lists."""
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

    def _slot(self, key: Any, step: Instruction) -> int:
        if key not in self._slots:
            self._slots[key] = len(self.steps)
            self.steps.append(step)
        return self._slots[key]

    def _input(self, leaf: Any, depends: int) -> int:
        return self._slot(("input", leaf), Instruction(None, (), leaf, depends))

    def _number(self, value: Any) -> int:
        number = np.float64(value)
        slot = self._slot(number.hex(), Instruction(None, (), lambda: number, 0))
        self._numbers[slot] = float(number)
        return slot

    def _apply(self, operation: Operation, *arguments: int) -> int:
        numbers = [self._numbers.get(i) for i in arguments]
        # An undefined result keeps its instruction, so that a message can name the cause.
        if None not in numbers and np.isfinite(value := operation(*numbers)):
            return self._number(value)
        if operation is OPERATIONS["*"] and arguments[0] == arguments[1]:
            return self._apply(fixed_power(2), arguments[0])
        if operation is OPERATIONS["^"] and numbers[1] is not None:
            return self._apply(fixed_power(numbers[1]), arguments[0])
        depends = functools.reduce(int.__or__, (self.steps[i].depends for i in arguments))
        return self._slot((operation, arguments), Instruction(operation, arguments, None, depends))

    def _add(self, e: Expr, c: Component, indices: dict[int, int]) -> int:
        """The slot of component c, with these values for the free indices."""
        free = indices if isinstance(e, classes.Condition) else e.ufl_free_indices
        key = id(e), c, tuple(indices[i] for i in free)
        if key not in self._seen:
            is_leaf = e._ufl_is_terminal_
            self._seen[key] = self._terminal(e, c) if is_leaf else self._operator(e, c, indices)
        return self._seen[key]

    def _terminal(self, e: Expr, c: Component) -> int:
        if isinstance(e, MittagLeffler):
            return self._apply(mittag_leffler_of(e.order), self._add(e.argument, (), {}))
        if isinstance(e, Clock):
            return self._input("t", TIME)
        if isinstance(e, Parameter):
            return self._number(e.value[c])
        if isinstance(e, fem.Constant) and not isinstance(e, Placeholder):
            return self._slot((e, c), Instruction(None, (), lambda: e.value[c], 0))
        if isinstance(e, classes.Zero | classes.Identity):
            return self._number(isinstance(e, classes.Identity) and c[0] == c[1])
        if isinstance(e, classes.RealValue):
            return self._number(float(e))
        if isinstance(e, classes.SpatialCoordinate):
            is_fixed = c[0] in self._fixed
            return self._number(self._fixed[c[0]]) if is_fixed else self._input(c[0], SPACE)
        return self._input(Unknown(e, c), SPACE)

    def _operator(self, e: Expr, c: Component, indices: dict[int, int]) -> int:
        first, *rest = operands = e.arguments if isinstance(e, Special) else e.ufl_operands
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
        if (operation := operation_of(e)) is None:
            return self._input(Unknown(e, c), SPACE)
        is_tensor = [not isinstance(o, classes.Condition) and o.ufl_shape for o in operands]
        slots = [self._add(o, c if has else (), indices) for o, has in zip(operands, is_tensor)]
        return self._apply(operation, *slots)
