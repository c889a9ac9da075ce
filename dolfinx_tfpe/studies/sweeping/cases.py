"""The combinations of a sweep, and what became of each."""

import hashlib
import itertools
import math
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Floats
from ...errors import InputError
from ...storage.result import Result

MOST_RUNS = 10_000
LONGEST_NAME = 100
TABLE, PICTURE = "sweep.csv", "sweep.png"
Case = dict[str, Any]


@dataclass(frozen=True, eq=False)
class SweepRun:
    """One run of a sweep.

    Attributes:
        values: Of the varied keys.
        status: "done" or "failed", or if the sweep was cut short "stopped", "unfinished" or
            "pending".
        folder: Where its results are, if they were written.
        observables: If it has results, an array for each column of `observables.csv`.
        mesh_error: If its mesh had a tolerance.
        messages: Why it failed, or else its warnings.
        curves: The columns of `curves.csv`, if it has them.
    """

    values: Case
    status: str
    folder: Path | None
    observables: dict[str, Floats] = field(default_factory=dict, repr=False)
    mesh_error: float | None = None
    messages: list[str] = field(default_factory=list)
    curves: dict[str, Floats] = field(default_factory=dict, repr=False)

    def with_result(self, result: Result) -> "SweepRun":
        found = result.observables, result.mesh_error, [*result.missing, *result.warnings]
        return SweepRun(self.values, result.status, self.folder, *found, result.curves)

    @property
    def label(self) -> str:
        names = _short_keys(self.values)
        return ", ".join(f"{names[key]} = {shown(value)}" for key, value in self.values.items())


def combinations(vary: Mapping[str, Any], option: str) -> list[Case]:
    """All cases, with the last key changing fastest. `option` names `vary` in messages."""
    if not (isinstance(vary, Mapping) and vary and all(isinstance(key, str) for key in vary)):
        raise InputError("must name at least one key, with a list of its values", option)
    lists = {}
    for key, given in vary.items():
        values = given.tolist() if isinstance(given, np.ndarray) else given
        if isinstance(values, str) or not isinstance(values, Sequence) or len(values) == 0:
            raise InputError(f"{key} needs a list of values, not {given!r}", option)
        lists[key] = values
    if (count := math.prod(map(len, lists.values()))) > MOST_RUNS:
        raise InputError(f"asks for {count:,} runs, and the limit is {MOST_RUNS:,}", option)
    for key, values in lists.items():
        seen = set()
        for text in map(shown, values):
            if text in seen:
                raise InputError(f"{key} has two values that are both called {text}", option)
            seen.add(text)
    return [dict(zip(lists, values)) for values in itertools.product(*lists.values())]


def shown(value: Any) -> str:
    """A value as text, which is the same in every process, since a folder is named after it."""
    # It loads pydantic, which a script without problem files need not wait for.
    from ...problem_file.toml_writing import toml_value

    if isinstance(value, str):
        return value
    if isinstance(value, np.ndarray | np.generic | tuple):
        value = list(value) if isinstance(value, tuple) else value.tolist()
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    text = getattr(value, "__name__", None) or toml_value(value)
    return re.sub(r" at 0x[0-9a-f]+", "", text)


def _short_keys(case: Case) -> dict[str, str]:
    ends = [key.rpartition(".")[2] for key in case]
    return {key: end if ends.count(end) == 1 else key for key, end in zip(case, ends)}


def folder_name(case: Case) -> str:
    """The name of a run's folder. It holds the values, so a longer list can resume a shorter."""
    names = _short_keys(case)
    exact = ",".join(f"{names[key]}={shown(case[key])}" for key in sorted(case))
    safe = re.sub(r"[^A-Za-z0-9=,+._-]+|^[.-]", "_", exact)[:LONGEST_NAME]
    # Some file systems take no notice of the case of a letter.
    if safe == exact and all(text == text.lower() for text in map(shown, case.values())):
        return safe
    return f"{safe}_{hashlib.sha256(exact.encode(errors='backslashreplace')).hexdigest()[:8]}"


def table_of(runs: Sequence[SweepRun]) -> list[list[Any]]:
    """The rows of sweep.csv: the varied values, the status, and each observable at the end."""
    keys = list(runs[0].values)
    names = list(dict.fromkeys(name for run in runs for name in run.observables))
    has_errors = any(run.mesh_error is not None for run in runs)
    own = [*["mesh_error"] * has_errors, "folder", "message"]
    taken = {*keys, "status", *own}
    headings = [f"observables.{name}" if name in taken else name for name in names]
    rows: list[list[Any]] = [[*keys, "status", *headings, *own]]
    for run in runs:
        values = [v if is_number(v) else shown(v) for v in run.values.values()]
        last = [run.observables[name][-1] if name in run.observables else None for name in names]
        last += [run.mesh_error] * has_errors
        rows.append([*values, run.status, *last, folder_name(run.values), " ".join(run.messages)])
    return rows


def is_number(value: Any) -> bool:
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return is_real and abs(value) < 1e300
