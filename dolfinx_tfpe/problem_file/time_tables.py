"""Lists of times, which a file may also give as a range, and the table [curves]."""

from typing import Any

import numpy as np

from ..errors import InputError, finite_number, one_of, suggestion, whole_number
from . import schema
from .keys import plain_key
from .names import Names

MOST_TIMES = 1_000_000
_RANGE = "from", "to", "count", "spacing"


def read_times(given: Any, key: str, names: Names) -> list[float] | None:
    """A list, or a table such as { from = 0.01, to = 100, count = 41, spacing = "log" }."""
    if not isinstance(given, dict):
        return names.constant(given, key)
    table = {plain_key(name): value for name, value in given.items()}
    for name in table.keys() - set(_RANGE):
        raise InputError(f"is not a known key. {suggestion(name, _RANGE)}", f"{key}.{name}")
    for name in _RANGE[:3]:
        if name not in table:
            raise InputError("is missing", f"{key}.{name}")
    first, last, count = (names.constant(table[name], f"{key}.{name}") for name in _RANGE[:3])
    first, last = finite_number(first, f"{key}.from"), finite_number(last, f"{key}.to")
    count = whole_number(count, f"{key}.count", 2, MOST_TIMES)
    if not 0 <= first < last:
        raise InputError("needs 0 <= from < to", key)
    if one_of(table.get("spacing", "linear"), f"{key}.spacing", ["linear", "log"]) == "linear":
        return np.linspace(first, last, count).tolist()
    if first == 0:
        raise InputError('must be positive for spacing = "log"', f"{key}.from")
    return np.geomspace(first, last, count).tolist()


def read_curves(table: schema.CurvesTable | None, names: Names) -> dict[str, Any] | None:
    """The argument `curves` of `evolve`."""
    if table is None:
        return None
    times = read_times(table.times, "curves.times", names)
    if not times:
        raise InputError("needs a time after 0", "curves.times")
    return {
        "columns": table.columns,
        "times": times,
        "tolerance": names.constant(table.tolerance, "curves.tolerance"),
        "floor": names.constant(table.floor, "curves.floor"),
    }
