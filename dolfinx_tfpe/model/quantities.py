"""What a user may ask to have recorded after each step.

`of` is a formula as in a problem file, such as "x^2 * u", or a callable that builds a UFL
expression from any of `x`, `t`, `u`, `w` and `flux`, which it takes by those names.
"""

import inspect
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import ufl

from ..errors import InputError, one_of
from ..expressions.formulas.formula import Formula
from ..expressions.symbols import Expr
from .expressions import describe


@dataclass(frozen=True)
class Integral:
    """The integral of `of`, over the region or boundary `on`, or else over the whole mesh."""

    of: Any
    on: str | int | None = None


@dataclass(frozen=True)
class Mean:
    """The integral of `of`, divided by the volume or the area that it covers."""

    of: Any
    on: str | int | None = None


@dataclass(frozen=True)
class PointValue:
    """The value of `of` at the point `at`."""

    of: Any
    at: float | Sequence[float]


Quantity = Integral | Mean | PointValue


def field_names(dimension: int) -> list[str]:
    return ["u", "w", *(f"flux_{axis}" for axis in "xyz"[:dimension])]


def fields_by_name(u: Any, w: Any, flux: Any) -> dict[str, Any]:
    return dict(zip(field_names(len(flux)), [u, w, *flux]))


def expression_of(
    quantity: Quantity, key: str, parameters: Mapping[str, float], **known: Expr
) -> Expr:
    """`known` are x, t, u, w and flux."""
    if callable(quantity.of) and not isinstance(quantity.of, Expr):
        taken = inspect.signature(quantity.of).parameters
        wanted = [name for name, p in taken.items() if name in known or p.default is p.empty]
        e = quantity.of(**{name: known[one_of(name, key, known)] for name in wanted})
    elif isinstance(quantity.of, str):
        fields = fields_by_name(known["u"], known["w"], known["flux"])
        formula = Formula(
            quantity.of, key, parameters, "xyz"[: len(known["x"])] + "t", fields=fields
        )
        e = formula(known["x"], known["t"], fields)
    elif isinstance(quantity.of, Expr | numbers.Real):
        e = quantity.of
    else:
        raise InputError('needs a formula, such as "x^2 * u", or a function that builds one', key)
    if (e := ufl.as_ufl(e)).ufl_shape:
        raise InputError(f"must be a single value, not {describe(e.ufl_shape)}", key)
    return e
