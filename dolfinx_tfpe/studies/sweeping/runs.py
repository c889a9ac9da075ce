"""Runs the cases of a sweep in an ensemble, and keeps the table and the picture of them all."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

from ...errors import AccuracyWarning, Error, InputError, Stopped
from ...model.problem import Problem
from ...parallel import Comm
from ...running.ensemble import Ensemble
from ...running.output import Output
from ...running.run import finish
from ...signals import stopped_by
from ...solving import set_up
from ...storage.folder import Folder
from ...storage.run_folder import RunFolder, run_files
from .cases import PICTURE, TABLE, Case, SweepRun, folder_name, table_of
from .result import SweepResult

STAMP = "problem.toml"
# Called on the rank that made the run, with its number from 1, and how many there are.
Progress = Callable[[SweepRun, int, int], object]


class CaseSource(Protocol):
    """Where the problems of a sweep come from: a function, or a problem file."""

    def pose(self, case: Case) -> tuple[Problem, dict[str, Any]]:
        """The problem, and the options of `evolve`."""

    def output(self, case: Case, folder: Path, resume: bool) -> Output: ...

    def stamp(self, case: Case, folder: Path) -> str | None:
        """A text that holds all that the run depends on, if there is one."""

    def explain(self, error: Error) -> str: ...


@dataclass(frozen=True)
class Sweep:
    """A sweep that is ready to run. `comm` and `is_spread` are those of its `Ensemble`."""

    source: CaseSource
    cases: Sequence[Case]
    path: Path | None
    comm: Comm
    is_spread: bool

    def run(self, resume: bool, overwrite: bool, progress: Progress | None) -> SweepResult:
        folder = None if self.path is None else Folder(self.path, self.comm)
        claim: Any = folder.claim(self._results, resume, overwrite) if folder else nullcontext([])
        pending = [
            SweepRun(case, "pending", self.path and self.path / folder_name(case))
            for case in self.cases
        ]
        with claim as earlier, Ensemble(self.comm, self.is_spread) as ensemble:
            if resume and not earlier:
                raise InputError(f"cannot resume: {self.path} holds no sweep")
            stored = [self._stored(run) if resume else None for run in pending]
            if folder:
                # All at once, or a sweep that is stopped would leave old runs among the new.
                folder.remove([p for p in earlier if overwrite or p == folder.path / PICTURE])
                folder.write_table(TABLE, table_of([*map(_merged, pending, stored)]))

            def work(index: int) -> SweepRun:
                run = self._attempt(pending[index], resume, ensemble)
                if progress and ensemble.team.rank == 0:
                    progress(run, index + 1, len(pending))
                # The values may be functions, which cannot be sent to other ranks.
                return replace(run, values={})

            try:
                outcomes, signal = ensemble.map(work, range(len(pending)), stored.__getitem__), 0
            except Stopped as stopped:
                outcomes, signal = stopped.outcomes, stopped.signal
            runs = [*map(_merged, pending, outcomes)]
            done = [(run.label, run.observables) for run in runs if run.status == "done"]
            if folder:
                folder.write_table(TABLE, table_of(runs))
            if folder and done:
                from ...plots.study_plots import plot_sweep

                folder.write(PICTURE, lambda path: plot_sweep(path, done))
        for run in runs if self.comm.rank == 0 else ():
            for message in run.messages:
                failed = " failed" * (run.status == "failed")
                warnings.warn(f"{run.label}{failed}: {message}", AccuracyWarning, stacklevel=1)
        if signal:
            raise stopped_by(signal, f"with {len(done)} of {len(runs)} runs done", bool(folder))
        return SweepResult(runs)

    def _results(self) -> Iterator[Path]:
        assert self.path is not None
        yield from (self.path / TABLE, self.path / PICTURE)
        for case in self.cases:
            yield from run_files(self.path / folder_name(case))

    def _stored(self, run: SweepRun) -> SweepRun | None:
        """The run with its earlier results, if they are whole and belong to the same problem."""
        assert run.folder is not None
        folder = RunFolder(run.folder, self.comm)
        with suppress(Error):
            stamp = self.source.stamp(run.values, run.folder)
            if stamp is None or folder.read(STAMP, Path.read_bytes) != stamp.encode():
                return None
            if not (result := folder.read_result(with_fields=False)).missing:
                return run.with_result(result)
        return None

    def _attempt(self, run: SweepRun, resume: bool, ensemble: Ensemble) -> SweepRun:
        try:
            return self._solve(run, resume, ensemble)
        except Error as error:
            reason = self.source.explain(error)
        except Exception as error:
            # The other ranks of this run may not have met it, and would wait for ever.
            if ensemble.team.size > 1:
                raise
            reason = f"{type(error).__name__}: {error}"
        return replace(run, status="failed", messages=[reason])

    def _solve(self, run: SweepRun, resume: bool, ensemble: Ensemble) -> SweepRun:
        problem, options = self.source.pose(run.values)
        if run.folder is None:
            result = finish(set_up(problem, ensemble.series, **options))
        else:
            folder = Folder(run.folder, ensemble.team)
            output = self.source.output(run.values, run.folder, resume and folder.has("checkpoint"))

            def unstamp(step: object) -> None:
                # Not before the first step, since a resume that is refused must change nothing.
                if ensemble.team.rank == 0:
                    (folder.path / STAMP).unlink(missing_ok=True)

            result = finish(set_up(problem, ensemble.series, output, **options), unstamp)
            if (stamp := self.source.stamp(run.values, run.folder)) is not None:
                folder.write_text(STAMP, stamp)
        return run.with_result(result)


def _merged(pending: SweepRun, outcome: SweepRun | Error | Stopped | None) -> SweepRun:
    """A run as the ensemble has left it."""
    if isinstance(outcome, SweepRun):
        return replace(outcome, values=pending.values)
    if isinstance(outcome, Error):
        return replace(pending, status="failed", messages=[str(outcome)])
    return pending if outcome is None else replace(pending, status="stopped")
