"""Numbers that tell one problem from another, however it was written or partitioned."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from ...arrays import Floats, Indices
from ...errors import InputError
from ...expressions import tables
from ...fem.nodes import random_values
from ...fem.system import SemidiscreteSystem
from ...model.conditions import Mobile, Outlet, Periodic
from ...model.data import Data
from ...model.materials import Material
from ...parallel import total
from ...stepping.settings import Settings

Samples = list[list[float]]
"""Pairs of a number and the size of the terms that were summed for it."""

_FRACTIONS = np.array([1.3e-6, 0.0137, 0.171, 0.383, 0.577, 0.761, 0.983])
# Samples this close, against the size of their terms, differ by the order of summing alone.
_ROUNDING = 1e-10
# A memory that varies is sampled on a window of so many rates.
_RATES = 200
_MESH, _SWITCHES = "the mesh", "the times at which data switch"
# What a checkpoint lacks if it comes from before there were ages.
_WITHOUT_AGES = {"age": "0.0"}
# What format 1 does not store, since it could not be otherwise.
_OF_FORMAT_1 = {
    "memory": "s^alpha",
    "decay": "0.0",
    "coordinates": "cartesian",
    "positive": "False",
    "the list of mobile, outlet and periodic sides": "empty",
}


def sample_times(system: SemidiscreteSystem, end: float, with_switches: bool) -> list[float]:
    telling = system.events.telling_times(end) if with_switches else np.zeros(0)
    # A user's `update` may be costly, or unable to run ahead.
    return np.append(end * _FRACTIONS, telling)[
        : 1 if system.assembler.problem.update else None
    ].tolist()


def fingerprint(
    system: SemidiscreteSystem, settings: Settings, labels: Indices, end: float, times: list[float]
) -> dict[str, str | Samples]:
    """Samples of each part of the problem: its products with fixed random vectors, at `times`."""
    problem, observables = system.assembler.problem, system.observables
    x, y = random_values(labels, 1), random_values(labels, 2)

    density = np.tile(x, len(system.media))

    def seen(vector: Floats, weights: Floats = y) -> list[float]:
        return total(system.comm, [vector @ weights, abs(vector) @ weights]).tolist()

    def over_time(sample: Callable[[float], Any]) -> list[Any]:
        found = []
        # Data that turn bad later must end the run then, with the results so far.
        with suppress(InputError):
            for t in times:
                found.append(sample(t))
        return found

    blank, names = np.zeros(system.balance.count), observables.names
    rows = over_time(lambda t: np.nan_to_num(observables.measure(t, density, blank, blank, y)))
    weights = random_values(np.arange(len(names)), 3)
    weights[[name == "t" or name.startswith(("mean_", "var_")) for name in names]] = 0
    events = system.events if end == settings.end else system.data.events(end)
    coordinates = problem.space.tabulate_dof_coordinates()[system.assembler.unknowns.dofs]
    fixed = system.dirichlet.dofs
    return {
        **_in_words(system, settings),
        _MESH: [seen(vector) for vector in (*coordinates.T, system.M @ x)],
        "the memory": _memory(system, end),
        "the initial data": [seen(own) for _, own in system.by_medium(system.initial)],
        "the media": [seen(vector) for vector in _media(system, end, times)],
        "the force, diffusivity, friction or Robin rate": over_time(
            lambda t: seen(system.apply_B(t, x))
        ),
        "the sources or inflow": over_time(
            lambda t: seen(system.load.at(np.array([t]))[0, : system.size])
        ),
        "the boundary conditions": [
            seen(system.dirichlet.free),
            *over_time(lambda t: seen(system.dirichlet.at(np.array([t]))[0], y[fixed])),
        ],
        # A table may have gained rows, and its own checksum covers its kinks.
        _SWITCHES: [] if tables_in(system.data) else [[t, t] for t in events.times[:100]],
        "the probes, exact solution or functionals": [
            [float(row @ weights), float(abs(row) @ weights)] for row in rows
        ],
        **{
            f"the observable {name}": [
                [n, abs(n)] for n in (row[names.index(name)] for row in rows)
            ]
            for name in problem.observables
        },
    }


def _in_words(system: SemidiscreteSystem, settings: Settings) -> dict[str, str]:
    problem = system.assembler.problem

    def each(word: Callable[[Material], object]) -> str:
        return ", ".join(str(word(material)) for material in problem.materials)

    sides = [
        f"{part.name} ({type(part.condition).__name__.lower()})"
        for part in system.data.parts
        if isinstance(part.condition, Mobile | Outlet | Periodic)
    ]
    return {
        "alpha": each(lambda m: "a formula" if m.alpha is None and not m.function else m.alpha),
        "memory": each(lambda m: "a formula or function" if m.function else "s^alpha"),
        "decay": each(lambda m: "a formula" if m.decay is None else m.decay),
        "age": each(lambda m: m.age),
        "coordinates": problem.coordinates,
        "positive": str(problem.positive),
        "the list of mobile, outlet and periodic sides": ", ".join(sides) or "empty",
        "the element": f"{problem.family} of degree {problem.degree}",
        "the number of unknowns": str(system.pattern.global_size),
        "stages": str(settings.stages),
        "history": settings.history if isinstance(settings.history, str) else "a class of your own",
        "the observables": ", ".join(system.observables.names),
    }


def _memory(system: SemidiscreteSystem, end: float) -> Samples:
    """Each Φ that is no power law and the same in its medium, at the rates that the run feels."""
    s, values = np.geomspace(1, 1e12, 13).astype(np.complex128) / end, []
    for material in system.assembler.problem.materials:
        if material.memory and material.function:
            values += np.real(material.function()(s)).tolist()
    return [[value, abs(value)] for value in values]


def _media(system: SemidiscreteSystem, end: float, times: list[float]) -> Iterator[Floats]:
    """Nodal vectors that tell where each medium lies, and what varies within it."""
    for medium in () if system.is_uniform else system.media:
        yield medium.shares
        if medium.local and medium.decay:
            first = round(-np.log(end) / medium.local.spacing)
            rates, amounts, floor, impulse = medium.local.window(first, first + _RATES)
            for rate in rates[-_RATES::40]:
                yield medium.shares * (floor + rate * impulse + rate / (rate + rates) @ amounts)
            with suppress(InputError):
                yield from (medium.shares * medium.decay(np.array([t]))[0] for t in times)


def differences(stored: dict[str, Any], current: dict[str, Any], version: int) -> list[str]:
    """What differs, in words. If the mesh does, the other samples do too, and are left out."""
    if version == 1:
        # It does not say at which times it sampled the switches, so only the others can be matched.
        stored = _OF_FORMAT_1 | {
            key: was if isinstance(was, str) else was[: len(current[key])]
            for key, was in stored.items()
            if key != _SWITCHES
        }
    stored = _WITHOUT_AGES | stored
    changed = [key for key in current if key in stored and _differ(stored[key], current[key], key)]
    words = [key for key in changed if isinstance(current[key], str)]
    numeric = [_MESH] if _MESH in changed else [key for key in changed if key not in words]
    return [
        *(f"{key} was {stored[key]} and is now {current[key]}" for key in words),
        *(f"{key} changed" for key in numeric),
    ]


def _differ(stored: Any, current: Any, key: str) -> bool:
    """Whether two entries differ. There may be more samples now, if a table was extended."""
    if isinstance(current, str):
        return stored != current
    if len(stored) > len(current) or (key == _SWITCHES and len(stored) < len(current)):
        return True
    return any(
        abs(old - new) > _ROUNDING * max(a, b) for (old, a), (new, b) in zip(stored, current)
    )


def tables_in(data: Data) -> list[Any]:
    return tables.tables_in(*data.named.values())


def table_marks(data: Data) -> list[tuple[str, int, int]]:
    return [(table.name, table.rows, table.checksum(table.rows)) for table in tables_in(data)]


def changed_tables(marks: list[tuple[str, int, int]], data: Data) -> list[str]:
    """A line for each table that has changed. Rows added at its end are no change."""
    return [
        f"the table {name} changed"
        for name, rows, checksum in marks
        if all(table.checksum(rows) != checksum for table in tables_in(data))
    ]
