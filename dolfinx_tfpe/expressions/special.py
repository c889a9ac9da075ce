"""Functions that UFL lacks. Each takes numbers, arrays or UFL expressions."""

from typing import Any

import numpy as np
import ufl

from .operator_table import OPERATIONS
from .symbols import Expr


def erfc(a: Any) -> Any:
    """1 − erf(a), with all its digits for large a."""
    return OPERATIONS["erfc"](a)


def erfcx(a: Any) -> Any:
    """exp(a²) erfc(a), without overflow."""
    return OPERATIONS["erfcx"](a)


def expm1(a: Any) -> Any:
    """exp(a) − 1, with all its digits for small a."""
    return OPERATIONS["expm1"](a)


def log1p(a: Any) -> Any:
    """log(1 + a), with all its digits for small a."""
    return OPERATIONS["log1p"](a)


def floor(a: Any) -> Any:
    """The largest whole number that is not above a."""
    return OPERATIONS["floor"](a)


def mod(a: Any, b: Any) -> Any:
    """a − b floor(a / b), which has the sign of b."""
    rest = a - b * floor(a / b)
    # Where a / b rounds up to a whole number, the rest has the wrong sign.
    above, below = OPERATIONS["max"](rest, 0), OPERATIONS["min"](rest, 0)
    return OPERATIONS["where"](OPERATIONS[">"](b, 0), above, below)


def heaviside(a: Any) -> Any:
    """0 below zero, 1 above, and ½ at it."""
    if isinstance(a, Expr):
        return ufl.conditional(a > 0, 1, ufl.conditional(a < 0, 0, 0.5))
    return np.heaviside(a, 0.5)


def sign(a: Any) -> Any:
    return ufl.sign(a) if isinstance(a, Expr) else np.sign(a)
