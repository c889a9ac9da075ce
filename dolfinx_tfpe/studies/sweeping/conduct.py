"""Runs the combinations, over the ranks, and gathers their results."""

import csv
import json
import signal
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np

from ...errors import AccuracyWarning, Error, InputError, Stopped
from ...files.folder import locked, own_files, remove, writing
from ...model.problem import Problem
from ...parallel import Comm, total
from ...running.output import Output
from ...running.run import finish
from ...signals import StopRequest
from ...solving import evolve
from .cases import PICTURE, TABLE, Case, SweepRun, folder_name, write_runs

STAMP = "problem.toml"
# Called on the rank that made the run, with its number from 1, and how many there are.
Progress = Callable[[SweepRun, int, int], object]


class Source(Protocol):
    """Where the problems come from."""

    def pose(self, case: Case) -> tuple[Problem, dict[str, Any]]:
        """The problem, and the options of `evolve`."""

    def output(self, case: Case, folder: Path, resume: bool) -> Output: ...

    def stamp(self, case: Case, folder: Path) -> str | None:
        """A text that holds all that the run depends on, if there is one."""

    def explain(self, error: Error) -> str: ...


@dataclass(frozen=True)
class Sweep:
    """
    Attributes:
        comm: All the ranks.
        is_spread: Whether each makes runs of its own, or all make each run together.
    """

    source: Source
    cases: Sequence[Case]
    folder: Path | None
    comm: Comm
    is_spread: bool

    def run(self, resume: bool, overwrite: bool, progress: Progress | None) -> list[SweepRun]:
        if resume and overwrite:
            raise InputError("resume and overwrite contradict each other: give one of the two")
        if resume and self.folder is None:
            raise InputError("needs the folder of the sweep", "resume")
        comm = self.comm
        with locked(self.folder, comm) if self.folder else nullcontext(), StopRequest() as stop:
            self._claim(resume, overwrite)
            runs = [SweepRun(case, "pending", self._place(case)) for case in self.cases]
            if resume:
                runs = [self._if_done(run) for run in runs]
            self._write(runs, draw=False)
            todo = [index for index, run in enumerate(runs) if run.status == "pending"]
            made, number = {}, 0
            for index in todo[comm.rank :: comm.size] if self.is_spread else todo:
                runs[index], number = self._attempt(runs[index], resume, stop)
                # The values may be functions, which cannot be sent.
                made[index] = replace(runs[index], values={})
                if number:
                    break
                if progress and self._team.rank == 0:
                    progress(runs[index], index + 1, len(runs))
            for share in comm.allgather(made):
                for index, run in share.items():
                    runs[index] = replace(run, values=self.cases[index])
            self._write(runs, draw=True)
        for run in runs if comm.rank == 0 else ():
            for message in run.messages:
                failed = " failed" * (run.status == "failed")
                warnings.warn(f"{run.label}{failed}: {message}", AccuracyWarning, stacklevel=1)
        if number := int(total(comm, number, MPI.MAX)):
            done = sum(run.status == "done" for run in runs)
            hint = " Pass --resume to go on." if self.folder else ""
            name = signal.Signals(number).name
            raise Stopped(f"stopped by {name} with {done} of {len(runs)} runs done.{hint}", number)
        return runs

    @property
    def _team(self) -> Comm:
        """The ranks that make one run."""
        return MPI.COMM_SELF if self.is_spread else self.comm

    def _place(self, case: Case) -> Path | None:
        return self.folder and self.folder / folder_name(case)

    def _claim(self, resume: bool, overwrite: bool) -> None:
        if (folder := self.folder) is None:
            return
        with writing(folder, self.comm):
            places = [folder / folder_name(case) for case in self.cases if self.comm.rank == 0]
            earlier = [folder / name for name in (TABLE, PICTURE) if (folder / name).exists()]
            for place in places:
                earlier += own_files(place, True) + own_files(place, False)
            if self.comm.rank > 0:
                return
            if resume and not earlier:
                raise InputError(f"cannot resume: {folder} holds no sweep")
            if earlier and not (resume or overwrite):
                raise InputError(
                    f"{folder} holds earlier results ({earlier[0].relative_to(folder)}). Choose "
                    "another folder, or pass --resume or --overwrite."
                )
            # All at once, or a sweep that is stopped would leave old runs among the new.
            remove(folder, earlier if overwrite else [])

    def _if_done(self, run: SweepRun) -> SweepRun:
        """With its stored results, if they are whole and belong to the same problem."""
        assert run.folder is not None
        with suppress(Error):
            stamp, found = self.source.stamp(run.values, run.folder), None
            if stamp is not None and self.comm.rank == 0:
                found = _stored(run, run.folder, stamp)
            return self.comm.bcast(found) or run
        return run

    def _attempt(self, run: SweepRun, resume: bool, stop: StopRequest) -> tuple[SweepRun, int]:
        """Also gives the signal that stopped it."""

        def stop_if_asked(_: object) -> None:
            if number := int(total(self._team, stop.signal, MPI.MAX)):
                raise Stopped("stopped", number)

        try:
            stop_if_asked(None)
            run = replace(run, status="stopped")
            with warnings.catch_warnings():
                # They are given at the end, each with its run's values.
                warnings.simplefilter("ignore", AccuracyWarning)
                return self._solve(run, resume, stop_if_asked), 0
        except Stopped as stopped:
            return run, stopped.signal
        except Error as error:
            reason = self.source.explain(error)
        except Exception as error:
            # Nothing says that the other ranks of the run have met it too.
            if self._team.size > 1:
                raise
            reason = f"{type(error).__name__}: {error}"
        return replace(run, status="failed", messages=[reason]), 0

    def _solve(self, run: SweepRun, resume: bool, each: Callable[[object], None]) -> SweepRun:
        team, place = self._team, run.folder
        problem, options = self.source.pose(run.values)
        if place is None:
            result = finish(evolve(problem, **options), each)
        else:
            resume = resume and team.bcast((place / "checkpoint").is_dir())
            output = self.source.output(run.values, place, resume)
            stamp = self.source.stamp(run.values, place)

            def unstamp(_: object) -> None:
                # Not before the first step, since a resume that is refused changes nothing.
                if team.rank == 0:
                    (place / STAMP).unlink(missing_ok=True)

            result = finish(evolve(problem, output=output, **options), unstamp)
            with writing(place, team):
                if stamp is not None and team.rank == 0:
                    (place / STAMP).write_bytes(stamp.encode(errors="replace"))
        found = {"observables": result.observables, "mesh_error": result.mesh_error}
        return replace(run, status="done", messages=result.warnings, **found)  # type: ignore[arg-type]

    def _write(self, runs: Sequence[SweepRun], draw: bool) -> None:
        if self.folder is None:
            return
        done = [(run.label, run.observables) for run in runs if run.status == "done"]
        with writing(self.folder, self.comm):
            if self.comm.rank == 0:
                write_runs(self.folder / TABLE, runs)
                (self.folder / PICTURE).unlink(missing_ok=True)
                if draw and done:
                    from ...plots.study_plots import plot_sweep

                    plot_sweep(self.folder / PICTURE, done)


def _stored(run: SweepRun, place: Path, stamp: str) -> SweepRun | None:
    with suppress(OSError, ValueError, KeyError, IndexError):
        summary = json.loads((place / "summary.json").read_bytes())
        if summary["status"] != "done" or (place / STAMP).read_bytes() != stamp.encode():
            return None
        with (place / "observables.csv").open(encoding="utf-8", newline="") as file:
            names, *rows = csv.reader(file)
        columns = dict(zip(names, np.array(rows, dtype=float).T))
        if columns["t"][-1] == summary["t"]:
            error, messages = summary.get("mesh_error"), summary["warnings"]
            return SweepRun(run.values, "done", place, columns, error, messages)
    return None
