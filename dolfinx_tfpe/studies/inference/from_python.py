"""A study as a Python call states it."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ...errors import InputError
from ...model.problem import Problem
from ...parallel import Comm
from ..building import built, takes
from .coordinates import Coordinates, Values
from .data import DataSet
from .experiment import Setting
from .forward import ForwardModel
from .study import Study


def study_of_function(
    build: Callable[..., Problem],
    data: DataSet | Sequence[DataSet],
    parameters: Mapping[str, Sequence[float]] | None,
    comm: Comm,
    options: dict[str, Any],
    may_spread: bool = True,
) -> Study:
    if not callable(build):
        raise InputError("must be a function that builds a Problem, or a file's path", "problem")
    sets = [data] if isinstance(data, DataSet) else list(data)
    if not sets or not all(isinstance(one, DataSet) for one in sets):
        raise InputError("must be one Curve or more, or Events or Positions", "curves")
    coordinates = Coordinates(parameters or {})
    first = _problem(build, sets[0].set, coordinates.values(coordinates.start))
    is_whole = first.mesh.comm.size == 1
    setting_for = functools.partial(_setting, build, options)
    if is_whole and not may_spread:
        comm = first.mesh.comm
    return Study(sets, coordinates, setting_for, comm, is_spread=is_whole)


def _changed(changes: Mapping[str, Any], values: Values) -> dict[str, Any]:
    return {k: v(dict(values)) if callable(v) else v for k, v in changes.items()}


def _problem(build: Callable[..., Problem], changes: Mapping[str, Any], values: Values) -> Problem:
    arguments = values | _changed(changes, values)
    return built(build, {name: value for name, value in arguments.items() if takes(build, name)})


def _setting(
    build: Callable[..., Problem],
    options: dict[str, Any],
    changes: Mapping[str, Any],
    start: Values,
) -> Setting:
    def numbers(values: Values) -> Values:
        changed = _changed(changes, values)
        return values | {k: v for k, v in changed.items() if isinstance(v, int | float)}

    uses_all = any(map(callable, changes.values()))
    model = ForwardModel(lambda values: (_problem(build, changes, values), options), start)
    return Setting(model, [name for name in start if uses_all or takes(build, name)], numbers)
