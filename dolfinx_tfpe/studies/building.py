"""Problems from parameters, for fits and sweeps."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any

from ..errors import InputError
from ..model.problem import Problem
from ..stepping.settings import Settings

MESH_OPTIONS = "mesh_tolerance", "max_unknowns"


def is_option(name: str) -> bool:
    """Whether `solve` has an option of this name."""
    return name in MESH_OPTIONS or name in (entry.name for entry in fields(Settings))


def without_mesh_options(options: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if key not in MESH_OPTIONS}


def takes(build: Callable[..., Problem], name: str, or_any: bool = True) -> bool:
    """Whether `build` has an argument of this name or, with `or_any`, takes **keywords."""
    accepted = inspect.signature(build).parameters
    return name in accepted or (or_any and any(p.kind is p.VAR_KEYWORD for p in accepted.values()))


def built(build: Callable[..., Problem], arguments: dict[str, Any]) -> Problem:
    try:
        inspect.signature(build).bind(**arguments)
    except TypeError as error:
        raise InputError(
            f"cannot be called with {', '.join(arguments)}: {error}", "problem"
        ) from None
    try:
        problem = build(**arguments)
    except InputError:
        raise
    except (ArithmeticError, ValueError) as error:
        raise InputError(f"raised {type(error).__name__}: {error}", "problem") from error
    if not isinstance(problem, Problem):
        raise InputError(f"must return a Problem, not {type(problem).__name__}", "problem")
    return problem


def first_sound(
    pose: Callable[[dict[str, Any]], tuple[Problem, dict[str, Any]]],
    cases: Sequence[dict[str, Any]],
) -> Problem:
    """The problem of the first valid case. If none is valid, the input itself is at fault."""
    faults = []
    for case in cases:
        try:
            problem, options = pose(case)
            options = without_mesh_options(options)
            # With curves the end may be left out, and the run itself checks the rest.
            if options.pop("curves", None) is None:
                Settings.of(**options)
            return problem
        except InputError as error:
            faults.append(error.with_traceback(None))
    raise faults[0]
