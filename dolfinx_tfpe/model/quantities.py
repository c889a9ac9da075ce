"""What a user may ask to have recorded after each step.

`of` is one of "u", "w", "flux_x", "flux_y" and "flux_z", or a callable that builds a UFL
expression from any of `x`, `t`, `u`, `w` and `flux`, which it takes by those names.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Integral:
    """∫ `of`, over the region or boundary `on`, or else over the whole mesh."""

    of: Any
    on: str | int | None = None


@dataclass(frozen=True)
class Mean:
    """That integral, divided by the volume or the area."""

    of: Any
    on: str | int | None = None


@dataclass(frozen=True)
class PointValue:
    """`of` at the point `at`."""

    of: Any
    at: float | Sequence[float]


Quantity = Integral | Mean | PointValue


def field_names(dimension: int) -> list[str]:
    return ["u", "w", *(f"flux_{axis}" for axis in "xyz"[:dimension])]


def fields_by_name(u: Any, w: Any, flux: Any) -> dict[str, Any]:
    return dict(zip(field_names(len(flux)), [u, w, *flux]))
