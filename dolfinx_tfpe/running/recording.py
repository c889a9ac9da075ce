"""Observes the steps of a run, and writes them into its folder."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..arrays import Floats
from ..errors import SolverError, Stopped
from ..fem.initial import point_masses
from ..parallel import total
from ..plots.sampling import STRIP_POINTS, Strip
from ..signals import StopRequest
from ..stepping.result import SavedState, Step
from ..storage.checkpoints.store import Checkpoints
from ..storage.run_folder import ERRORS, OBSERVABLES, SUMMARY, RunFolder, checkpoint_files
from .curve_errors import Assessment
from .output import Output
from .simulation import Simulation
from .summary import summary_of

# Rows of observables reach the disk at least this often.
FLUSH_SECONDS = 0.5
# Without given times, the pictures crowd towards the start by this power, since most happens there.
EARLY_PICTURES = 1.7
# Without given times, so many saved fields after a point release are too narrow to be seen.
NARROW_FIELDS = 3


@contextmanager
def recording(output: Output, simulation: Simulation) -> Iterator[Callable[[Step], None]]:
    """Gives a function that records a step. To resume, it first restores the simulation."""
    if output.checkpoint:
        simulation.check_resumable()
    folder = RunFolder(output.folder, simulation.comm)
    with (
        folder.claim_run(simulation.problem.mesh, output.resume, output.overwrite) as earlier,
        StopRequest(),
    ):
        recorder = Recorder(output, simulation, folder)
        try:
            recorder.begin(earlier)
            with recorder:
                yield recorder.record
        finally:
            folder.close_table()


class Recorder:
    """Decides when rows, fields, checkpoints and pictures are written.

    A resumed run writes its results again from the checkpoint, so no row is lost or doubled.
    """

    def __init__(self, output: Output, simulation: Simulation, folder: RunFolder) -> None:
        self._output, self._simulation, self._folder = output, simulation, folder
        self._problem, self._settings = simulation.problem, simulation.settings
        self._resolved, self._started = output._origin(simulation.seconds["setup"])
        self._store = Checkpoints(folder.path, simulation, self._resolved)
        is_1d = self._problem.mesh.topology.dim == 1
        has_strip = is_1d and (output.plots or output.checkpoint)
        self._strip = Strip(self._problem.mesh) if has_strip else None
        self._keeps_fields = output.checkpoint or (output.plots and not is_1d)
        self._pending: list[list[float]] = []
        self._recorded_steps = self._saved_steps = -1
        self._flushed_at = self._saved_at = time.perf_counter()

    def begin(self, earlier: list[Path]) -> None:
        """Resume if asked to. Only then, when nothing can be refused, are earlier files removed."""
        output, simulation, folder = self._output, self._simulation, self._folder
        if output.checkpoint:
            self._store.begin()
        if resumes := output.resume and bool(self._store.numbers()):
            strip = self._store.restore()
            self._recorded_steps = self._saved_steps = simulation.steps
            if self._strip is not None:
                self._strip.rows = list(strip)
        # The refinement that led to this run has its own files here.
        kept = ["levels.npz", "refined.msh"] if "mesh_error" in simulation.extras else []
        folder.clear(earlier, resumes, kept)
        if output.checkpoint:
            folder.write("checkpoint", lambda path: path.mkdir(exist_ok=True))
        folder.begin_table(simulation.columns)
        folder.add_rows(simulation.rows)
        for t in self._store.times:
            self._write_fields(t, simulation.keep(t, self._store.field(t)))
        self._flushed_at = self._saved_at = time.perf_counter()
        simulation.seconds["setup"] = self._saved_at - self._started

    def record(self, step: Step) -> None:
        began, self._recorded_steps = time.perf_counter(), self._simulation.steps
        self._pending.append(list(step.observables.values()))
        if self._strip is not None:
            self._strip.add(self._recorded_steps, step, step.t == self._settings.end)
        for t, saved in step._saved.items():
            if self._keeps_fields:
                self._store.add_field(t, saved.rows)
            self._write_fields(t, saved)
        waited = [began - self._flushed_at, began - self._saved_at]
        since_flush, since_save = total(self._folder.comm, waited, MPI.MAX)
        if since_flush > FLUSH_SECONDS:
            self._flush()
        if step.t == 0 or since_save >= self._output.checkpoint_seconds:
            self._save()
        self._simulation.seconds["output"] += time.perf_counter() - began

    def _write_fields(self, t: float, saved: SavedState) -> None:
        fields = {name: saved.fields[name] for name in self._settings.quantities}
        self._folder.add_fields(t, fields, self._output.fields)

    def _flush(self) -> None:
        rows, self._pending = self._pending, []
        self._folder.add_rows(rows)
        self._flushed_at = time.perf_counter()

    def _save(self) -> None:
        steps = self._simulation.steps
        # A failure may have come between a step and its record.
        if self._output.checkpoint and self._saved_steps < steps == self._recorded_steps:
            self._saved_steps = steps
            self._store.save(self._strip_rows())
        self._saved_at = time.perf_counter()

    def _strip_rows(self) -> Floats:
        return np.reshape(self._strip.rows if self._strip else [], (-1, 2 + STRIP_POINTS))

    def __enter__(self) -> "Recorder":
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if error is None:
            self._finish("done")
        elif isinstance(error, SolverError):
            with suppress(SolverError):
                self._finish("failed")
        # Under MPI, other errors may have left the other ranks in the loop.
        elif isinstance(error, Stopped) or self._folder.comm.size == 1:
            self._finish("stopped")

    def _finish(self, status: str) -> None:
        simulation, folder, began = self._simulation, self._folder, time.perf_counter()
        self._save()
        self._flush()
        folder.close_fields()
        folder.close_table()
        table = simulation.assessment()
        # Only the whole of a curve shows which of its values have no right digit.
        folder.write_columns(OBSERVABLES, table.observables)
        if table.errors:
            folder.write_columns(ERRORS, table.errors)
        if self._output.plots and status == "done":
            self._plot(table)
        if not self._output.checkpoint:
            folder.remove(checkpoint_files(folder.path) if folder.comm.rank == 0 else [])
        simulation.seconds["output"] += time.perf_counter() - began
        seconds = time.perf_counter() - self._started
        summary = summary_of(simulation, status, self._resolved, seconds)
        summary["problem"].setdefault("output", {"fields": self._output.fields})
        folder.write_json(SUMMARY, summary)

    def _plot(self, table: Assessment) -> None:
        from ..plots import plots

        columns, coordinates = table.observables, self._problem.coordinates
        start = plots.log_start(columns, self._settings.times)
        self._draw("observables.png", plots.draw_observables, columns, start, table.errors)
        if self._strip:
            strip = self._strip.x, self._strip_rows()
            self._draw("solution.png", plots.draw_strip, *strip, columns, start, coordinates)
        elif times := self._store.times:
            has_times = bool(self._settings.times)
            narrow = 1 if has_times else NARROW_FIELDS
            skipped = narrow if point_masses(self._problem.initial) else 0
            power = 1 if has_times else EARLY_PICTURES
            times = plots.shown_times(times, self._problem.mesh.geometry.dim, skipped, power)
            media = len(self._simulation.system.media)
            fields = {
                t: self._simulation.density(self._store.field(t)[:media].ravel()) for t in times
            }
            self._draw("solution.png", plots.sample_fields(fields, coordinates))

    def _draw(self, name: str, draw: Callable[..., None], *arguments: Any) -> None:
        from ..plots.figures import drawing

        def save(path: Path) -> None:
            with drawing(path) as figure:
                draw(figure, *arguments)

        self._folder.write(name, save)
