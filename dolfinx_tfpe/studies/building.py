"""Calls the user's function that builds a problem from parameters."""

import inspect
from collections.abc import Callable
from typing import Any

from ..errors import InputError
from ..model.problem import Problem


def built(build: Callable[..., Problem], arguments: dict[str, Any]) -> Problem:
    try:
        inspect.signature(build).bind(**arguments)
    except TypeError as error:
        raise InputError(f"cannot be called with {', '.join(arguments)}: {error}", "problem") from None
    try:
        problem = build(**arguments)
    except ArithmeticError as error:
        raise InputError(f"raised {type(error).__name__}: {error}", "problem") from error
    if not isinstance(problem, Problem):
        raise InputError(f"must return a Problem, not {type(problem).__name__}", "problem")
    return problem
