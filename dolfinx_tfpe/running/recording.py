"""Writes a run into its folder, step by step."""

import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..arrays import Floats
from ..errors import InputError, SolverError, Stopped
from ..fem.initial import point_masses
from ..files.folder import earlier_files, locked, own_files, remove, writing
from ..parallel import total
from ..plots.sampling import STRIP_POINTS, Strip, View, peak, views
from ..signals import StopRequest
from ..stepping.result import Fields, Step
from ..storage.checkpoints.store import Checkpoints
from ..storage.writers import CsvTable, field_writers
from .output import Output
from .simulation import Simulation
from .summary import write_summary

FLUSH_SECONDS = 0.5
PIXELS = 384


@contextmanager
def recording(
    output: Output, simulation: Simulation, fields: Fields
) -> Iterator[Callable[[Step], None]]:
    """Gives a function that records a step. It may first restore `simulation` and `fields`."""
    parts = {"controller": simulation.loop.controller, "history": simulation.loop.history}
    for key, part in parts.items():
        if output.checkpoint and not (hasattr(part, "state") and hasattr(part, "restore")):
            raise InputError("needs state and restore, or Output(checkpoint=False)", key)
    origin = output._origin(simulation)
    with (
        locked(Path(output.folder), simulation.comm),
        StopRequest() as stop,
        Recording(output, simulation, fields, stop, *origin) as recorder,
    ):
        yield recorder.record


class Recording:
    """A resumed run writes its results again from the checkpoint, so no row is lost or doubled."""

    def __init__(
        self,
        output: Output,
        simulation: Simulation,
        fields: Fields,
        stop: StopRequest,
        resolved: dict[str, Any] | None,
        started: float,
    ) -> None:
        self._output, self._simulation, self._stop = output, simulation, stop
        self._resolved, self._started = resolved, started
        self._folder, self._comm = folder, comm = Path(output.folder), simulation.comm
        space = simulation.problem.space
        is_1d = space.mesh.topology.dim == 1
        self._strip = Strip(space) if is_1d and (output.plots or output.checkpoint) else None
        self._store = Checkpoints(folder, simulation, resolved)
        self._keeps_fields = output.checkpoint or (output.plots and not is_1d)
        if output.checkpoint:
            self._store.begin()
        self._claim_folder()

        self._table = CsvTable(
            folder / "observables.csv", simulation.system.observables.names, comm
        )
        self._table.add(simulation.rows)
        self._pending: list[list[float]] = []
        self._writers = field_writers(folder, output.fields, space)
        for index, t in enumerate(self._store.times):
            u = simulation.function(self._store.field(index))
            if t in (simulation.settings.times or ()):
                fields[t] = u
            for writer in self._writers:
                writer.write(t, u)
        self._recorded_steps = self._saved_steps = (
            simulation.loop.steps if simulation.has_begun else -1
        )
        self._flushed_at = self._saved_at = time.perf_counter()
        simulation.seconds["setup"] = self._saved_at - started

    def _claim_folder(self) -> None:
        output, folder, comm = self._output, self._folder, self._comm
        stored, derived = earlier_files(folder, comm, self._simulation.problem.mesh)
        earlier = derived + stored
        resumes = output.resume and bool(self._store.numbers())
        if resumes:
            strip = self._store.restore()
            if self._strip is not None:
                self._strip.rows = list(strip)
        # With this folder but nothing in it, the run was killed before its first checkpoint.
        elif output.resume and not comm.bcast((folder / "checkpoint").is_dir()):
            raise InputError(f"cannot resume: {folder} has no checkpoint")
        elif earlier and not (output.overwrite or output.resume):
            raise InputError(
                f"{folder} holds earlier results ({earlier[0].relative_to(folder)}). Choose "
                "another folder, or pass --resume or --overwrite."
            )
        if "mesh_error" in self._simulation.extras:
            # The refinement that led to this run has its own files here.
            stored = [path for path in stored if path.name != "levels.npz"]
            derived = [path for path in derived if path.name != "refined.msh"]
        with writing(folder, comm):
            if comm.rank == 0:
                # The checkpoints go first, so that none is left that has lost its fields.
                remove(folder, [p for p in stored if not resumes or p.parent.suffix == ".partial"])
                remove(folder, derived)
                if output.checkpoint:
                    (folder / "checkpoint").mkdir(exist_ok=True)

    def record(self, step: Step) -> None:
        simulation, began = self._simulation, time.perf_counter()
        is_last = step.t == simulation.settings.end
        self._pending.append(list(step.observables.values()))
        if self._strip is not None:
            self._strip.add(simulation.loop.steps, step.t, simulation.system.observables.u, is_last)
        for t, u in step.fields.items():
            if self._keeps_fields:
                self._store.add_field(t, simulation.system.assembler.unknowns.gather(u))
            for writer in self._writers:
                writer.write(t, u)
        self._recorded_steps = simulation.loop.steps

        waited = [self._stop.signal, began - self._flushed_at, began - self._saved_at]
        number, since_flush, since_save = total(self._comm, waited, MPI.MAX)
        if since_flush > FLUSH_SECONDS:
            self._flush()
        if step.t == 0 or since_save >= self._output.checkpoint_seconds:
            self._save()
        simulation.seconds["output"] += time.perf_counter() - began
        if number and not is_last:
            hint = " Pass --resume to go on." if self._output.checkpoint else ""
            name = signal.Signals(int(number)).name
            raise Stopped(f"stopped by {name} at t = {step.t:.6g}.{hint}", int(number))

    def _flush(self) -> None:
        rows, self._pending = self._pending, []
        self._table.add(rows)
        self._flushed_at = time.perf_counter()

    def _save(self) -> None:
        steps = self._simulation.loop.steps
        # A failure may have come between a step and its record.
        if self._output.checkpoint and self._saved_steps < steps == self._recorded_steps:
            self._saved_steps = steps
            self._store.save(self._strip_rows())
        self._saved_at = time.perf_counter()

    def _strip_rows(self) -> np.ndarray:
        return np.reshape(self._strip.rows if self._strip else [], (-1, 2 + STRIP_POINTS))

    def __enter__(self) -> "Recording":
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        try:
            if error is None:
                self._finish("done")
            elif isinstance(error, Stopped):
                self._finish("stopped")
            elif isinstance(error, SolverError):
                with suppress(SolverError):
                    self._finish("failed")
            elif self._comm.size == 1:
                # Under MPI, nothing says that the other ranks have left the loop too.
                self._finish("stopped")
        finally:
            self._table.close()

    def _finish(self, status: str) -> None:
        simulation, folder, began = self._simulation, self._folder, time.perf_counter()
        self._save()
        self._flush()
        for writer in self._writers:
            writer.close()
        if self._output.plots and status == "done":
            self._plot()
        with writing(folder, self._comm):
            if self._comm.rank == 0:
                if not self._output.checkpoint:
                    remove(folder, own_files(folder, True))
                simulation.seconds["output"] += time.perf_counter() - began
                seconds = time.perf_counter() - self._started
                write_summary(folder / "summary.json", simulation, status, self._resolved, seconds)

    def _plot(self) -> None:
        simulation, folder, problem = self._simulation, self._folder, self._simulation.problem
        times, seen, images = self._images()
        with writing(folder, self._comm):
            if self._comm.rank > 0:
                return
            from ..plots import plots

            columns, path = simulation.columns, folder / "solution.png"
            start = plots.log_start(columns, simulation.settings.times)
            own = [*problem.functionals, *problem.observables]
            plots.plot_observables(folder / "observables.png", columns, start, own)
            if self._strip:
                rows = self._strip_rows()
                plots.plot_strip(path, self._strip.x, rows, columns, start, problem.coordinates)
            elif times:
                plots.plot_images(path, seen, times, images)

    def _images(self) -> tuple[list[float], list[View], list[list[Floats]]]:
        """In 2D six times, and otherwise several views at each of three times."""
        simulation, times, problem = self._simulation, self._store.times, self._simulation.problem
        if self._strip or not times:
            return [], [], []
        most = 6 if problem.mesh.geometry.dim == 2 else 3
        # A point release has nothing to show at t = 0.
        first = int(
            len(times) > 1 and bool(point_masses(problem.initial) or len(times) == most + 1)
        )
        spread = np.linspace(0, 1, most) ** (1 if simulation.settings.times else 1.7)
        if point_masses(problem.initial) and not simulation.settings.times:
            first = min(3, len(times) - 1)
        chosen = np.unique(np.rint(first + spread * (len(times) - 1 - first)).astype(int))
        if len(times) - first <= most:
            chosen = np.arange(first, len(times))
        fields = [simulation.function(self._store.field(i)) for i in chosen]
        seen = views(problem.mesh, peak(fields[len(fields) // 2]), PIXELS, problem.coordinates)
        return [times[i] for i in chosen], seen, [view.images(fields) for view in seen]
