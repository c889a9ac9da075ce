"""What may hold on a boundary. n is the outward normal."""

from dataclasses import dataclass, fields
from typing import Any

from ..errors import one_of


@dataclass(frozen=True)
class Value:
    """u = value(x, t). "absorbing" is Value(0)."""

    value: Any


@dataclass(frozen=True)
class Mobile:
    """w = value(x, t): the concentration that moves is given, as at the inlet of a column."""

    value: Any


@dataclass(frozen=True)
class Inflow:
    """J·n = −rate(x, t). "reflecting" is Inflow(0)."""

    rate: Any


@dataclass(frozen=True)
class Robin:
    """J·n = rate(x, t) (w − ambient(x, t)): a wall that absorbs in part, or touches a bath."""

    rate: Any
    ambient: Any = None


@dataclass(frozen=True)
class Outlet:
    """J·n = max(F·n, 0) w / μ: what the drift carries out leaves, and nothing enters."""


@dataclass(frozen=True)
class Periodic:
    """What leaves by this side of a box enters by the opposite one."""


Condition = Value | Mobile | Inflow | Robin | Outlet | Periodic
ABSORBING, REFLECTING = Value(0), Inflow(0)
_BY_WORD: dict[str, Condition] = {
    "absorbing": ABSORBING,
    "reflecting": REFLECTING,
    "outlet": Outlet(),
    "periodic": Periodic(),
}


def as_condition(given: Any, key: str) -> Condition:
    return given if isinstance(given, Condition) else _BY_WORD[one_of(given, key, _BY_WORD)]


def datum_of(condition: Condition) -> Any:
    """None if it has none."""
    return next((getattr(condition, field.name) for field in fields(condition)), None)
