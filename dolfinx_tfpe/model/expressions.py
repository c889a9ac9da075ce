"""Helps to turn what a user gives into UFL."""

import inspect
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.classes import Tanh
from ufl.corealg.traversal import unique_pre_traversal

from ..errors import InputError
from ..expressions.symbols import Expr, terminals

Shape = tuple[int, ...]
# Beyond this, tanh is ±1 in double precision.
_TANH_IS_FLAT = 40


def force_of(potential: Expr) -> Expr:
    if any(u.ufl_element().discontinuous for u in terminals(potential, fem.Function)):
        reason = "must be a continuous Function, since the force −∇V would miss its jumps"
        raise InputError(reason, "potential")
    # UFL's derivative of tanh overflows far from a steep step.
    capped = {
        node: ufl.tanh(
            ufl.max_value(ufl.min_value(node.ufl_operands[0], _TANH_IS_FLAT), -_TANH_IS_FLAT)
        )
        for node in unique_pre_traversal(potential)
        if isinstance(node, Tanh)
    }
    return expand_derivatives(-ufl.grad(ufl.replace(potential, capped) if capped else potential))


def arguments_of(function: Any, x: Expr, t: Expr) -> tuple[Expr, ...]:
    """Both, unless it takes one argument: t if its name says so, and otherwise x."""
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:
        return x, t
    required = [p for p in parameters.values() if p.default is p.empty]
    if len(required) != 1 or required[0].kind is required[0].VAR_POSITIONAL:
        return x, t
    if required[0].name in ("t", "time"):
        return (t,)
    return (x, t) if "t" in parameters else (x,)


def describe(shape: Shape) -> str:
    if len(shape) == 1:
        return f"a list of length {shape[0]}"
    return f"a {' × '.join(map(str, shape))} matrix" if shape else "a single value"
