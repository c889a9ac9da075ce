"""The steps at which a formula can jump in space: comparisons, floors, angles and tables."""

import math
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from ufl.classes import Atan2, Condition
from ufl.corealg.traversal import unique_pre_traversal

from ..arrays import Floats
from ..expressions.interval_bounds import IntervalBounds
from ..expressions.intervals import difference
from ..expressions.operations import Special
from ..expressions.program import SPACE, TIME, Program, Unknown
from ..expressions.symbols import Expr, Labels, user_inputs
from ..expressions.tables import Lookup
from .cell_points import can_read

_ZERO = np.zeros(1)


class Switch(NamedTuple):
    """A step of a program that changes its branch where a gap passes a threshold.

    Attributes:
        arguments: The slot of the gap, or the two whose difference it is.
        thresholds: In order. None stands for the whole numbers.
        jumps: Whether its value jumps there, or only its slope.
    """

    arguments: tuple[int, ...]
    thresholds: Floats | None
    jumps: bool

    def gap(self, values: list[Any]) -> Floats:
        first, *second = (values[i] for i in self.arguments)
        return first - second[0] if second else first

    def branch(self, gap: Floats) -> Any:
        if self.thresholds is None:
            return np.nan_to_num(np.floor(gap))
        return gap > 0 if self.thresholds is _ZERO else self.thresholds.searchsorted(gap)

    def nearest(self, gap: Floats) -> Floats:
        """The threshold nearest to it."""
        if self.thresholds is None:
            return np.round(gap)
        return self.thresholds[((self.thresholds[1:] + self.thresholds[:-1]) / 2).searchsorted(gap)]

    def may_flip(self, bounds: IntervalBounds) -> Any:
        ranges = [bounds.ranges[i] for i in self.arguments]
        low, high = difference(*ranges) if len(ranges) == 2 else ranges[0]
        threshold = self.nearest(np.nan_to_num((low + high) / 2))
        return (low <= threshold) & (threshold <= high) & (low < high)


class Switches:
    """An expression's switches that jump along borders in space, and the kinks that lead to them.

    Args:
        fields: Functions that hold the solution. Switches that depend on them are left out.

    Attributes:
        program, slots: The expression, and those of its slots that the switches need.
        others: The slots that have no part in the switches, and −1 so that it is never empty.
        leaves: The inputs that they need.
        move: Whether the borders depend on the time, or on inputs that the user may change.
    """

    def __init__(self, e: Expr, fields: Collection[fem.Function] = ()) -> None:
        self.program = program = Program([e])
        found = dict(_switches(program))
        jumping = [i for i, s in found.items() if s.jumps and _is_given(program, i, fields)]
        behind = program.needed_for(jumping)
        self.all = [found[slot] for slot in behind if slot in found]
        self.others = set(range(-1, len(program.steps))) - set(behind)
        self.slots = program.needed_for(i for switch in self.all for i in switch.arguments)
        steps = [program.steps[slot] for slot in self.slots]
        self.leaves = [step.leaf for step in steps if step.depends and not step.operation]
        inputs = [u for node in _may_switch(e) for u in user_inputs(node)]
        self.move = any(step.depends & TIME for step in steps)
        self.move |= any(all(u is not field for field in fields) for u in inputs)

    def may_jump(self, bounds: IntervalBounds) -> Any:
        return sum(switch.may_flip(bounds) for switch in self.all if switch.jumps) > 0

    def side(self, inputs: dict[Any, Any], with_kinks: bool = True) -> Any:
        """A number that changes whenever one of them flips."""
        values = self.program.values(inputs, self.slots)
        chosen = (switch for switch in self.all if switch.jumps or with_kinks)
        return sum(math.cos(i) * s.branch(s.gap(values)) for i, s in enumerate(chosen))


def switches_in(e: Expr, fields: Collection[fem.Function] = ()) -> Switches | None:
    """None if it has none, or if NumPy cannot evaluate it."""
    if not _may_switch(e):
        return None
    switches = Switches(e, fields)
    is_readable = all(map(can_read, switches.program.unknowns))
    return switches if switches.all and is_readable else None


def _may_switch(e: Expr) -> list[Expr]:
    return [
        node for node in unique_pre_traversal(e) if isinstance(node, Condition | Atan2 | Special)
    ]


def _switches(program: Program) -> Iterator[tuple[int, Switch]]:
    """With their slots. One whose gap is piecewise constant flips with others, and is left out."""
    slopes: list[bool] = []
    for slot, (operation, arguments, leaf, depends) in enumerate(program.steps):
        if operation is None:
            is_by_cell = isinstance(leaf, Unknown) and isinstance(leaf.expression, Labels)
            slopes.append(bool(depends & SPACE) and not is_by_cell)
            continue
        has_slope = any(slopes[i] for i in arguments)
        slopes.append(has_slope and not operation.is_discrete)
        if not has_slope:
            continue
        if operation.compares or operation.name == "abs":
            yield slot, Switch(arguments, _ZERO, operation.is_discrete)
        elif operation.name == "atan2":
            yield slot, Switch(arguments[:1], _ZERO, True)
        elif operation.name == "floor":
            yield slot, Switch(arguments, None, True)
        elif isinstance(operation, Lookup) and (repeats := np.diff(operation.table.xs) == 0).any():
            yield slot, Switch(arguments, operation.table.xs[1:][repeats], True)


def _is_given(program: Program, slot: int, fields: Collection[fem.Function]) -> bool:
    """Is all that it reads in space x, or a Function other than the fields?"""
    leaves = (program.steps[i].leaf for i in program.needed_for([slot]))
    others = [leaf.expression for leaf in leaves if isinstance(leaf, Unknown)]
    return all(isinstance(f, fem.Function) and all(f is not g for g in fields) for f in others)
