"""Interval arithmetic: bounds on an expression over boxes in time and space, and its roughness.

Each operation says on which ranges a few samples can follow it. An expression is gentle in a box
if all of its operations are, apart from those whose effect does not reach the result there. That
depends neither on how the expression is spelt nor on its units.
"""

import functools
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from .intervals import Range, difference, is_flat, most, touches
from .operations import BREAK, Operation
from .program import Program

_NONE = np.uint8(0)
_ROUNDING = 2 * np.finfo(float).eps


class IntervalBounds:
    """Bounds on each slot of a program over some boxes, and whether it is rough in them.

    Args:
        inputs: The range of each of the program's inputs, with an entry for each box.
        slots: Those to work out, as `Program.needed_for` lists them. By default, all.
        samples: The slots' values at equal distances across boxes that are intervals, along the
            first axis. They narrow the bounds of gentle sums and products, in which a variable
            that stands twice is otherwise taken for two.
        is_narrow: Marks boxes so small that even a kink looks flat in them.
        origins: The slots whose own roughness counts. By default, all.

    Attributes:
        ranges, flags: For each slot, its bounds, and the bits STEEP, BREAK and ROW.
    """

    def __init__(
        self,
        program: Program,
        inputs: Mapping[Any, Range],
        slots: Iterable[int] | None = None,
        samples: list[Any] | None = None,
        is_narrow: Any = np.False_,
        origins: Collection[int] | None = None,
    ) -> None:
        self._samples, self._is_narrow = samples, is_narrow
        self.ranges: list[Any] = [None] * len(program.steps)
        self.flags: list[Any] = [_NONE] * len(program.steps)
        with np.errstate(all="ignore"):
            for slot in range(len(program.steps)) if slots is None else slots:
                operation, arguments, leaf, depends = program.steps[slot]
                if not depends:
                    ends = [self.ranges[i][0] for i in arguments]
                    value = operation.value(*ends) if operation else leaf()
                    self.ranges[slot] = value, value
                elif operation:
                    varies = all(program.steps[i].depends for i in arguments)
                    self._apply(slot, operation, arguments, varies, not origins or slot in origins)
                else:
                    self.ranges[slot] = inputs[leaf]

    def _apply(
        self, slot: int, operation: Operation, arguments: tuple[int, ...], all_vary: bool, own: bool
    ) -> None:
        ranges, flags = [self.ranges[i] for i in arguments], [self.flags[i] for i in arguments]
        inherited = functools.reduce(np.bitwise_or, flags)
        samples = self._samples if all_vary else None
        found, roughness = operation.bounds(*ranges), operation.roughness(*ranges)
        if operation.compares:
            gap = difference(*ranges)
            if samples:
                gap = _narrowed(gap, samples[arguments[0]] - samples[arguments[1]], inherited)
            roughness = BREAK * (touches(0)(gap) & (gap[0] < gap[1]))
            if operation.is_discrete:
                found = operation.bounds(gap, (0.0, 0.0))
            else:
                first, second = (gap[0] <= 0, gap[1] >= 0)[:: 1 if operation.name == "min" else -1]
                inherited = flags[0] * first | flags[1] * second
        elif operation.name == "where":
            may_hold, may_fail = ranges[0][1] > 0, ranges[0][0] <= 0
            inherited = flags[0] | flags[1] * may_hold | flags[2] * may_fail
        elif samples and operation.name in ("+", "*", "/"):
            found = _narrowed(found, samples[slot], inherited | roughness)
        rough = inherited | roughness if own else inherited
        if rough.any():
            is_exact = found[0] == found[1] if operation.is_discrete else most(found) == 0
            keeps_break = self._is_narrow & ~is_exact & ~np.isnan(found[0])
            rough = np.where(is_flat(found), (rough & BREAK) * keeps_break, rough)
        self.ranges[slot], self.flags[slot] = found, rough


def _narrowed(bounds: Range, samples: Any, flags: Any) -> Range:
    """A gentle function leaves the hull of its samples by less than their second differences."""
    margin = np.where(flags, np.inf, abs(np.diff(samples, 2, axis=0)).max(axis=0))
    low, high = samples.min(axis=0) - margin, samples.max(axis=0) + margin
    return np.fmax(bounds[0], low), np.fmin(bounds[1], high)


def rounding_errors(program: Program, times: Any, slots: list[int], values: list[Any]) -> list[Any]:
    """Bounds on how far the computed `values` of functions of time are from the true ones."""
    ranges: list[Any] = [None if value is None else (value, value) for value in values]
    with np.errstate(all="ignore"):
        for slot in slots:
            operation, arguments, _, depends = program.steps[slot]
            if depends:
                ends = [ranges[i] for i in arguments]
                low, high = operation.bounds(*ends) if operation else (times, times)
                share = 0 if operation and operation.is_discrete else _ROUNDING
                ranges[slot] = _widened(low, -share), _widened(high, share)
        return [None if ends is None else ends[1] - ends[0] for ends in ranges]


def _widened(end: Any, share: float) -> Any:
    return end * (1 + share * np.sign(end))
