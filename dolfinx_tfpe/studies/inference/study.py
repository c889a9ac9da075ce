"""What is to be inferred from which data, as a file or a Python call states it."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...errors import InputError, whole_number
from ...parallel import Comm
from ...running.ensemble import Ensemble
from ...storage.folder import Folder
from .coordinates import Coordinates, Values
from .data import DataSet
from .descent import Minimum
from .experiment import Setting, experiments_of
from .objective import Objective
from .search import search
from .settling import settle

# The default limit on solves, for each experiment, and for each free parameter and one more.
SOLVES_PER_PARAMETER = 300
MOST_STARTS = 6


@dataclass(frozen=True, eq=False)
class Study:
    """The data, the free parameters and the model of one fit.

    Attributes:
        setting_for: Gives the setting of the data sets with this `set`, from the start's values.
        is_spread: Whether each rank of `comm` has the whole mesh, and makes solves of its own.
        max_evaluations, starts, priors: As the user gave them, unchecked.
        fitted_text: For a file: its text with other values, for a copy in the given folder.
        sources, naming_keys: Its data files, and a context in which errors name keys as it does.
    """

    data: Sequence[DataSet]
    coordinates: Coordinates
    setting_for: Callable[[Mapping[str, Any], Values], Setting]
    comm: Comm
    is_spread: bool = False
    max_evaluations: Any = None
    starts: Any = None
    priors: Mapping[str, Any] = field(default_factory=dict)
    fitted_text: Callable[[Values, Path], str] | None = None
    sources: Sequence[Path] = ()
    naming_keys: Callable[[], AbstractContextManager[None]] = nullcontext

    def objective(self) -> Objective:
        start = self.coordinates.values(self.coordinates.start)
        with self.naming_keys():
            experiments = experiments_of(self.data, self.setting_for, start)
        return Objective(experiments, self.coordinates, Ensemble(self.comm, self.is_spread))

    @contextmanager
    def running(
        self, folder: Folder | None, files: Sequence[str], resume: bool, overwrite: bool
    ) -> Iterator[Objective]:
        """Claims the folder for these files, lets a signal stop the solves, and frees them."""
        if resume and not folder:
            raise InputError("needs the folder of the work that was stopped", "resume")
        self.spare_sources(folder, files)
        claimed = folder.claim(files, resume, overwrite) if folder else nullcontext()
        with claimed, self.naming_keys():
            objective = self.objective()
            with objective.evaluations.ensemble as ensemble:
                for experiment in objective.experiments:
                    ensemble.shared(
                        experiment, functools.partial(getattr, experiment.setting, "model")
                    )
                yield objective

    def spare_sources(self, folder: Folder | None, files: Sequence[str]) -> None:
        results = {(folder.path / name).resolve() for name in files if folder}
        for source in self.sources:
            if source.resolve() in results:
                raise InputError(f"the results would replace {source}. Choose another folder.")

    def minimise(self, objective: Objective) -> tuple[Minimum, list[Minimum]]:
        """The best minimum, and the others that the search met."""
        free, rows = len(objective.names), objective.likelihood.rows
        if rows <= free:
            reason = f"has {rows} points, which cannot determine {free} parameters and their errors"
            raise InputError(reason, "fit.data")
        most, starts = self.max_evaluations, MOST_STARTS if self.starts is None else self.starts
        if most is None:
            most = SOLVES_PER_PARAMETER * (free + 1) * len(objective.experiments)
        objective.most_evaluations = whole_number(most, "fit.max_evaluations", 1, 10**9)
        starts = whole_number(starts, "fit.starts", 1, 1000)
        objective.prepare()
        best, *others = search(objective, starts)
        minimum = settle(objective, best)
        return minimum, [other for other in others if other is not best]
