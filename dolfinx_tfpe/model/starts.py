"""Initial data that no formula describes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Dirac:
    """Mass `weight` at `point`, or as a source that much in unit time. A list is their sum."""

    point: float | Sequence[float]
    weight: Any = 1.0


@dataclass(frozen=True)
class Random:
    """Nodal values drawn uniformly from [0, 1), the same on any number of ranks."""

    seed: int


@dataclass(frozen=True, eq=False)
class Nodal:
    """In 1D, the values at the nodes from left to right. For DOLFINx's order, use a Function."""

    values: Any


def is_start(initial: Any) -> bool:
    """Is it one of the above, and not a datum?"""
    first = initial[0] if isinstance(initial, list | tuple) and initial else initial
    return isinstance(first, Dirac | Random | Nodal)
