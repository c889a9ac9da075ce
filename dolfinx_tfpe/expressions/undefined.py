"""Finds the operation that makes an expression undefined, and says what to do about it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .program import Program
from .tables import Lookup

_GUARD = "Keep it from there with where(condition, ..., 0)"
_OVERFLOW = (
    "Write it so that no part exceeds 1e308: with tanh for a steep step, with erfcx, or with one "
    "exp for a quotient of them"
)


class Fault(NamedTuple):
    """An undefined value: the inputs at that `point`, and `what` causes it, with the cure."""

    point: dict[Any, float]
    what: str
    is_table: bool


def first_fault(program: Program, inputs: Mapping[Any, Any]) -> Fault | None:
    """The first among these values of the inputs. A table read out of range comes before all."""
    shape = np.broadcast_shapes(*map(np.shape, inputs.values()))
    values = [np.broadcast_to(value, shape) for value in program.values(inputs)]
    is_bad = [~np.isfinite(value) for value in values]

    def at(slot: int, place: int) -> list[float]:
        return [float(values[i].flat[place]) for i in program.steps[slot].arguments]

    def point(place: int) -> dict[Any, float]:
        return {leaf: float(np.broadcast_to(v, shape).flat[place]) for leaf, v in inputs.items()}

    # min, max and comparisons would swallow a table's NaN.
    for slot, is_used in enumerate(_uses(program, values, shape)):
        lookup, arguments, _, _ = program.steps[slot]
        if isinstance(lookup, Lookup):
            is_outside = is_used & is_bad[slot] & ~is_bad[arguments[0]]
            if is_outside.any():
                size = np.where(is_outside, abs(values[arguments[0]] - lookup.table.xs.mean()), -1)
                place = int(size.argmax())
                return Fault(point(place), lookup.table.complaint(*at(slot, place)), True)
    for slot in program.results:
        if is_bad[slot].any():
            place = int(is_bad[slot].argmax())
            while causes := [
                i for i in _read(program, slot, at(slot, place)) if is_bad[i].flat[place]
            ]:
                slot = causes[0]
            operation = program.steps[slot].operation
            what = (
                _describe(operation.name, at(slot, place))
                if operation
                else "It has a Function or Constant that is not finite"
            )
            return Fault(point(place), what, False)
    return None


def _read(program: Program, slot: int, arguments: list[float]) -> tuple[int, ...]:
    operation, slots, _, _ = program.steps[slot]
    if operation and operation.name == "where":
        return (slots[1 if arguments[0] else 2],)
    return slots


def _uses(program: Program, values: list[Any], shape: tuple[int, ...]) -> list[Any]:
    """Where each slot has a bearing on the results, and is not in the unused branch of a where."""
    uses = [np.full(shape, slot in program.results) for slot in range(len(values))]
    for slot in range(len(values) - 1, -1, -1):
        operation, arguments, _, _ = program.steps[slot]
        masks: list[Any] = [True] * len(arguments)
        if operation and operation.name == "where":
            masks[1:] = values[arguments[0]] != 0, values[arguments[0]] == 0
        for argument, mask in zip(arguments, masks):
            uses[argument] |= uses[slot] & mask
    return uses


def _describe(name: str, arguments: list[float]) -> str:
    shown = [f"{argument + 0:.6g}" for argument in arguments]
    if name[0].isalpha():
        text = f"{name}({', '.join(shown)})"
    else:
        text = f" {name} ".join(shown) if len(shown) > 1 else f"({shown[0]}){name}"
    overflows = name in ("exp", "expm1", "cosh", "sinh", "erfcx", "mittag_leffler", "*", "+", "^2")
    return f"It takes {text}. {_OVERFLOW if overflows else _GUARD}"
