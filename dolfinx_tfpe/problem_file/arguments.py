"""A problem file as the arguments of `evolve`, under those that the caller gives."""

from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..errors import InputError
from ..model.problem import Problem
from ..running.output import FileOutput, Output
from .reader import ProblemFile, read_document
from .schema import Time
from .toml_text import apply_override

# Each way to choose the steps, with the keys that go with it.
_WAYS = {"steps": ["grading"], "tolerance": ["max_step"], "grid": [], "controller": []}


def file_arguments(path: Path, given: dict[str, Any]) -> tuple[Problem, dict[str, Any]]:
    """The problem and the options. A given way to choose the steps replaces the file's way."""
    given = {key: value for key, value in given.items() if value is not None}
    tables = read_document(path, (), MPI.COMM_WORLD)
    for way in _WAYS.keys() - given.keys() if _WAYS.keys() & given.keys() else ():
        for key in way, *_WAYS[way]:
            with suppress(InputError):
                apply_override(tables, f"time.{key}=")
    if "times" in given:
        with suppress(InputError):
            apply_override(tables, "output.times=")
    # These go into the file, which may lack them, so that the summary records them too.
    plain = [key for key in Time.model_fields if isinstance(given.get(key), int | float | str)]
    file = ProblemFile(path, [f"time.{key}={given.pop(key)}" for key in plain], tables=tables)
    if isinstance(output := given.get("output"), Output):
        choices = {entry.name: getattr(output, entry.name) for entry in fields(Output)}
        given["output"] = FileOutput(**choices, resolved=file.resolved, started=file.started)
    return file.problem(), file.options | file.mesh_options | {"curves": file.curves} | given
