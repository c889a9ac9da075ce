"""Compares two resolved problem files, which may differ where no sample falls."""

from typing import Any

from ...errors import InputError
from ...expressions.formulas.formula import Formula
from ...expressions.tables import Table
from ...model.quantities import field_names

File = dict[str, Any]
_DATA = "decay force potential diffusivity friction reaction source flux_source".split()  # noqa: SIM905
_MODEL = "parameters", "equation", "regions", "tables", "mesh", "boundary", "observables"


def formulas_differ(stored: File, current: File, tables: list[Table]) -> bool:
    """Whether a formula differs by more than its spelling. Renamed parts are not compared."""
    places: list[tuple[str, ...]] = [("equation", key) for key in _DATA]
    for table in "boundary", "regions", "observables":
        for name in stored.get(table, {}).keys() & current.get(table, {}).keys():
            entries = [file[table][name] for file in (stored, current)]
            keys = {key for entry in entries if isinstance(entry, dict) for key in entry}
            places += [(table, name, key) for key in keys - {"on", "initial", "memory", "age"}]
    return any(_meaning(stored, at, tables) != _meaning(current, at, tables) for at in places)


def _meaning(file: File, place: tuple[str, ...], tables: list[Table]) -> list[Any]:
    value: Any = file
    for key in place:
        value = value.get(key, 0) if isinstance(value, dict) else 0
    numbers = file["parameters"] | {
        k: v for k, v in file["equation"].items() if k == "alpha" and not isinstance(v, str)
    }
    fields = [name for name in field_names(3) if name not in numbers]

    def trees(entry: Any) -> list[Any]:
        if isinstance(entry, dict):
            return trees([entry[key] for key in sorted(entry)])
        if isinstance(entry, list):
            return [tree for part in entry for tree in trees(part)]
        try:
            return [Formula(entry, "", numbers, "xyzt", {t.name: t for t in tables}, fields).tree]
        except InputError:
            # Such as one with a table that the problem no longer reads.
            return [entry]

    found = trees(value)
    return found if any(found) else []


def changed_keys(stored: File, current: File) -> list[str]:
    """A line for each key of the model whose value has changed."""
    lines = []
    for table in _MODEL:
        old, new = stored.get(table, {}), current.get(table, {})
        for key in {**old, **new}:
            if old.get(key) != new.get(key):
                was, now = (repr(side[key]) if key in side else "not set" for side in (old, new))
                lines.append(f"{table}.{key} was {was} and is now {now}")
    return lines
