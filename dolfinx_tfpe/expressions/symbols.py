"""The UFL constants that stand for numbers, for time, and for functions of time."""

import math
import numbers
from typing import Any, NoReturn

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..arrays import Floats
from ..errors import InputError, finite_number


class Symbol(fem.Constant):
    """A constant that this package owns, so the user cannot change it behind our back."""

    def __init__(self, domain: Any, value: Any = 0.0) -> None:
        super().__init__(domain, np.asarray(value, dtype=float))

    def __repr__(self) -> str:
        # UFL orders operands by repr. Padding keeps that order, and with it the compiled form,
        # the same however many constants were made before.
        return f"Constant({self.count():012d})"


class Parameter(Symbol):
    """A fixed number. Unlike a literal, it is no part of the compiled form."""


class Placeholder(Symbol):
    """Stands for values that the caller of a `Program` gives, such as a column of observables."""


class Labels(fem.Function):
    """A number for each cell, such as its region's. Unlike a user's Function, it never changes."""


class Clock(Symbol):
    """The time t."""

    def __float__(self) -> NoReturn:
        raise TypeError("t is symbolic: use ufl.sin(t), ufl.conditional(...) and the like")

    def evaluate(self, *arguments: Any) -> NoReturn:
        self.__float__()


class MittagLeffler(Clock):
    """E_order(argument), which UFL lacks. Its value is set along with the time."""

    def __init__(self, domain: Any, order: float, argument: Expr) -> None:
        super().__init__(domain)
        self.order = order
        self.argument = argument


def omega(order: float, t: Any) -> Any:
    """ω_order(t) = t^(order − 1) / Γ(order), for a number, an array or the symbolic time."""
    return t ** (order - 1.0) * (1 / math.gamma(order))


def mittag_leffler(order: float, z: Any) -> Any:
    """E_order(z), for a number, an array, or a UFL expression that is free of space."""
    # Above 2 the library returns wrong values, or allocates without bound.
    if not 0 < finite_number(order, "the order of mittag_leffler") <= 2:
        raise InputError(f"the order of mittag_leffler must lie in (0, 2], not {order:g}")
    if not isinstance(z, Expr):
        values = mittag_leffler_values(order, z)
        return float(values) if isinstance(z, numbers.Real) else values
    if depends_on_space(z):
        raise InputError("the argument of mittag_leffler may depend on t, but not on x, y or z")
    constants = terminals(z, fem.Constant)
    if not constants:
        return mittag_leffler(order, float(z))
    return MittagLeffler(constants[0].ufl_domain(), order, z)


def mittag_leffler_values(order: float, z: Any) -> Floats:
    z = np.asarray(z, dtype=float)
    if order == 1:
        return np.exp(z)
    from pymittagleffler import mittag_leffler as evaluate

    # Depending on NumPy's version, it takes an array of one number for that number.
    argument = complex(z.item()) if z.size == 1 else np.ravel(z).astype(complex)
    return np.asarray(evaluate(argument, order, 1.0)).real.reshape(z.shape)


def nodes(expression: Expr, kind: Any) -> list[Any]:
    return [node for node in unique_pre_traversal(expression) if isinstance(node, kind)]


def terminals(expression: Expr, kind: Any) -> list[Any]:
    return [node for node in traverse_unique_terminals(expression) if isinstance(node, kind)]


def depends_on_space(expression: Expr) -> bool:
    return bool(terminals(expression, (ufl.classes.GeometricQuantity, ufl.classes.FormArgument)))


def user_inputs(expression: Expr) -> list[Any]:
    """The Constants and Functions in an expression that the user may change at any time."""
    found = terminals(expression, (fem.Constant, fem.Function))
    return [node for node in found if not isinstance(node, Symbol | Labels)]


def is_steady(expression: Expr) -> bool:
    return not terminals(expression, Clock) and not user_inputs(expression)
