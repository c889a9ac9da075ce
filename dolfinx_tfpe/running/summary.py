"""The content of summary.json: how a run went, and what it solved."""

import platform
from dataclasses import fields
from typing import Any

import numpy as np

from .. import __version__, compat
from .simulation import Simulation


def summary_of(
    simulation: Simulation, status: str, resolved: dict[str, Any] | None, total: float
) -> dict[str, Any]:
    table = simulation.assessment()
    errors = table.observables.get("error_l2", np.zeros(0))
    errors = errors[np.isfinite(errors)]
    return {
        "status": status,
        "t": simulation.loop.t,
        "steps": simulation.loop.steps,
        "rejected_steps": simulation.loop.rejected_steps,
        "dofs": simulation.system.pattern.global_size,
        "ranks": simulation.comm.size,
        "max_error_l2": float(errors.max()) if errors.size else None,
        **simulation.extras,
        **(
            {"curve_errors": table.curve_errors, "resolved_from": table.resolved_from}
            if table.errors
            else {}
        ),
        "method": "steps",
        "space": simulation.loop.spaces.name,
        "warnings": list(simulation.warnings.values()),
        "seconds": {**simulation.seconds, "total": total},
        "versions": {
            "dolfinx_tfpe": __version__,
            **compat.versions(),
            "python": platform.python_version(),
        },
        "problem": dict(resolved) if resolved else _describe(simulation),
    }


def _describe(simulation: Simulation) -> dict[str, Any]:
    """A problem from Python, as far as plain data can tell it."""
    problem, settings = simulation.problem, simulation.settings
    time = {entry.name: getattr(settings, entry.name) for entry in fields(settings)}
    time["tolerance"] = settings.target if settings.is_adaptive else None
    more: dict[str, Any] = {
        "memory": isinstance(problem.memory, str) and problem.memory,
        "age": "inf" if problem.age == np.inf else problem.age,
    }
    alpha, more["decay"] = (
        value if isinstance(value, float | str | None) else "a function"
        for value in (problem.alpha, problem.decay)
    )
    return {
        "equation": {
            "alpha": alpha,
            **{key: value for key, value in more.items() if value},
        },
        "mesh": {
            "degree": problem.degree,
            "coordinates": problem.coordinates,
            "positive": bool(problem.positive),
        },
        "boundary": {p.name: type(p.condition).__name__ for p in simulation.system.data.parts},
        "time": {key: value for key, value in time.items() if isinstance(value, int | float | str)},
    }
