"""Numbers that tell one problem from another, however it was written or partitioned."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ..arrays import Indices
from ..errors import InputError
from ..fem.nodes import random_values
from ..formulas.formula import Formula
from ..parallel import total
from ..stepping.simulation import Simulation

_FRACTIONS = [1.3e-6, 0.0137, 0.171, 0.383, 0.577, 0.761, 0.983]
_MESH = "the mesh"
_DATA = "force", "potential", "diffusivity", "friction", "source", "flux_source"


def fingerprint(simulation: Simulation, labels: Indices, end: float) -> dict[str, Any]:
    """Each part of the problem is applied to two fixed random vectors, at times up to `end`."""
    problem, discrete, settings = simulation.problem, simulation.discrete, simulation.settings
    x, y = random_values(labels, 1), random_values(labels, 2)

    def seen(vector: np.ndarray, weights: np.ndarray = y) -> list[float]:
        return total(simulation.comm, [vector @ weights, abs(vector) @ weights]).tolist()

    switches = simulation.switches if end == settings.end else discrete.data.switches(end)
    times = np.append(end * np.array(_FRACTIONS), switches.telling_times(end))
    # A user's `update` may be costly, or unable to run ahead.
    times = times[: 1 if problem.update else None]
    fixed = discrete.dirichlet.dofs
    names = simulation.observables.names
    blank = np.zeros(len(discrete.data.parts))

    def over_time(sample: Callable[[float], list[float]]) -> list[list[float]]:
        found = []
        # Data that turn bad later must end the run then, with the results so far.
        with suppress(InputError):
            for t in times:
                found.append(sample(t))
        return found

    def observed(t: float) -> list[float]:
        row = np.nan_to_num(simulation.observables.measure(t, x, blank, blank))
        row[[name.startswith(("mean_", "var_")) for name in names]] = 0
        weights = random_values(np.arange(len(row)), 3)
        return [float(row[1:] @ weights[1:]), float(abs(row[1:]) @ weights[1:])]

    coordinates = discrete.space.tabulate_dof_coordinates()[: discrete.size]
    history = settings.history
    return {
        "alpha": repr(problem.alpha),
        "the element": f"{problem.family} of degree {problem.degree}",
        "the number of unknowns": str(discrete.pattern.global_size),
        "stages": str(settings.stages),
        "history": history if isinstance(history, str) else "a class of your own",
        "the observables": ", ".join(names),
        _MESH: [seen(vector) for vector in (*coordinates.T, discrete.M @ x)],
        "the initial data": [seen(simulation.initial)],
        "the force, diffusivity, friction or Robin rate": over_time(
            lambda t: seen(discrete.operator_at(t) @ x)
        ),
        "the sources or inflow": over_time(
            lambda t: seen(discrete.load.at(np.array([t]))[0, : discrete.size])
        ),
        "the boundary conditions": [
            seen(discrete.dirichlet.free),
            *over_time(lambda t: seen(discrete.dirichlet.at(np.array([t]))[0], y[fixed])),
        ],
        "the times at which data switch": [[t, t] for t in switches.times[:100]],
        "the probes, exact solution or functionals": over_time(observed),
    }


def differences(stored: dict[str, Any], current: dict[str, Any]) -> list[str]:
    """In words. On another mesh everything else differs too, which is not worth saying."""
    found = [
        f"{key} was {stored[key]} and is now {now}"
        for key, now in current.items()
        if isinstance(now, str) and stored[key] != now
    ]
    numeric = [
        k for k, now in current.items() if not isinstance(now, str) and _differ(stored[k], now)
    ]
    return found + [f"{key} changed" for key in ([_MESH] if _MESH in numeric else numeric)]


def _differ(stored: list[list[float]], current: list[list[float]]) -> bool:
    if len(stored) != len(current):
        return True
    pairs = zip(stored, current)
    return any(abs(old - new) > 1e-10 * max(a, b) for (old, a), (new, b) in pairs)


def formulas_differ(stored: dict[str, Any] | None, current: dict[str, Any] | None) -> bool:
    """Two resolved problem files may differ where no sample falls, or only in their spelling."""
    if not (stored and current):
        return False
    walls = [key for key in stored["boundary"] if key in current["boundary"]]

    def meanings(file: dict[str, Any]) -> list[Any]:
        numbers = {**file["parameters"], "alpha": file["equation"]["alpha"]}

        def meaning(value: Any) -> list[Any]:
            if isinstance(value, list | dict):
                entries = value.values() if isinstance(value, dict) else value
                return [tree for entry in entries for tree in meaning(entry)]
            return [Formula(value, "", numbers, "xyzt").tree]

        data = [file["equation"].get(key, 0) for key in _DATA]
        data += [wall if isinstance(wall := file["boundary"][key], dict) else 0 for key in walls]
        return [trees if any(trees) else [] for trees in map(meaning, data)]

    return meanings(stored) != meanings(current)


def changed_keys(stored: dict[str, Any] | None, current: dict[str, Any] | None) -> list[str]:
    """What differs between two resolved problem files, but for time, solver and output."""
    lines = []
    for table in ("parameters", "equation", "mesh", "boundary") if stored and current else ():
        old, new = (stored or {})[table], (current or {})[table]
        for key in {**old, **new}:
            if old.get(key) != new.get(key):
                was, now = (repr(side[key]) if key in side else "not set" for side in (old, new))
                lines.append(f"{table}.{key} was {was} and is now {now}")
    return lines
