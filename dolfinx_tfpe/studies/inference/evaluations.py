"""The solves of a fit: remembered, shared among the ranks, and written to a journal.

A fit is a function of what its solves return. So it resumes by starting again and reading them
from the journal, which takes no time until it reaches the place at which it was killed.
"""

import base64
import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import Error, SolverError
from ...running.ensemble import Ensemble
from ...storage.folder import Folder
from .coordinates import Values
from .experiment import Experiment
from .forward import Prediction, Resolution

JOURNAL = "fit.journal"
REMEMBERED = 200
# A solve that is made again must agree with the journal to this share of each curve's peak.
AGREEMENT = 1e-6


class Case(NamedTuple):
    """One solve. `used` are the values of the parameters that the experiment's solve uses."""

    experiment: int
    resolution: Resolution
    used: tuple[float, ...]


class Evaluations:
    """Makes the solves of all experiments, each only once.

    Attributes:
        count, failures: How many solves were made, and the errors of those that failed.
    """

    def __init__(
        self, experiments: Sequence[Experiment], start: Values, ensemble: Ensemble
    ) -> None:
        self.experiments, self.ensemble, self._start = experiments, ensemble, start
        self._recent: dict[Case, Prediction | Error] = {}
        self._earlier: dict[Case, Prediction | Error] = {}
        self._folder: Folder | None = None
        self.count = 0
        self.failures: list[Error] = []

    def __call__(
        self, points: Sequence[Values], resolution: Resolution
    ) -> list[list[Prediction | Error]]:
        """For each point, a prediction for each experiment."""
        cases = [
            [
                Case(place, resolution, tuple(values[name] for name in experiment.setting.uses))
                for place, experiment in enumerate(self.experiments)
            ]
            for values in points
        ]
        new = list(dict.fromkeys(c for row in cases for c in row if c not in self._recent))
        made = []
        # One for each rank at a time, so that a kill loses only the solves that are under way.
        for first in range(0, len(new), batch := self.ensemble.comm.size if self._folder else 1000):
            some = new[first : first + batch]
            made += self.ensemble.map(self._solve, some, recall=self._earlier.get)
            self._note([pair for pair in zip(some, made[first:]) if pair[0] not in self._earlier])
        self._recent.update(zip(new, made))
        self.count += len(new)
        self.failures += [outcome for outcome in made if isinstance(outcome, Error)]
        found = [[self._recent[case] for case in row] for row in cases]
        for case in list(self._recent)[:-REMEMBERED]:
            del self._recent[case]
        return found

    def _solve(self, case: Case) -> Prediction:
        experiment = self.experiments[case.experiment]
        values = self._start | dict(zip(experiment.setting.uses, case.used))
        return experiment.setting.model(experiment.request, values, case.resolution)

    def keep_journal(self, folder: Folder) -> bool:
        """Read what is there, and add to it from now on. False if it is of another problem."""
        text = folder.read(JOURNAL, Path.read_bytes) if folder.has(JOURNAL) else b""
        earlier: dict[Case, Prediction | Error] = {}
        for line in text.splitlines():
            # A kill may have cut a line short.
            with suppress(ValueError, TypeError, KeyError):
                earlier.update([_decoded(line)])
        last = {
            c.experiment: c for c, outcome in earlier.items() if isinstance(outcome, Prediction)
        }
        # The problem may be any function, so the way to know it is to solve it once more.
        cases = [case for case in last.values() if self._fits(case)]
        again = self.ensemble.map(self._solve, cases)
        if len(cases) < len(last) or not all(map(_agree, again, map(earlier.get, cases))):
            return False
        self._folder, self._earlier = folder, earlier
        return True

    def _fits(self, case: Case) -> bool:
        if case.experiment >= len(self.experiments):
            return False
        counts = len(self.experiments[case.experiment].setting.uses), len(self._start)
        return counts == (len(case.used), len(case.resolution.mesh_at))

    def _note(self, entries: list[tuple[Case, Prediction | Error]]) -> None:
        def append(path: Path) -> None:
            with path.open("a", encoding="utf-8") as file:
                file.writelines(f"\n{_encoded(*entry)}" for entry in entries)

        if self._folder and entries:
            self._folder.write(JOURNAL, append)


def _agree(new: object, old: object) -> bool:
    if not (isinstance(new, Prediction) and isinstance(old, Prediction)):
        return False
    return new.columns.keys() == old.columns.keys() and all(
        a.shape == b.shape
        and np.allclose(a, b, rtol=0, atol=AGREEMENT * np.nan_to_num(abs(a)).max(), equal_nan=True)
        for a, b in zip(new.columns.values(), old.columns.values())
    )


def _encoded(case: Case, outcome: Prediction | Error) -> str:
    if isinstance(outcome, Error):
        return json.dumps({"case": case, "failure": str(outcome)})
    columns = {
        name: base64.b64encode(column.astype("<f8").tobytes()).decode()
        for name, column in outcome.columns.items()
    }
    return json.dumps({"case": case, **outcome._asdict(), "columns": columns})


def _decoded(line: bytes) -> tuple[Case, Prediction | Error]:
    entry = json.loads(line)
    experiment, (mesh_at, steps_at, *rest), used = entry["case"]
    case = Case(experiment, Resolution(tuple(mesh_at), tuple(steps_at), *rest), tuple(used))
    if "failure" in entry:
        return case, SolverError(entry["failure"])
    columns = {k: np.frombuffer(base64.b64decode(v), "<f8") for k, v in entry["columns"].items()}
    return case, Prediction(columns, entry["method"], entry["warnings"])
