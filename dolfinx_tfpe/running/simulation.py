"""A run in progress: a system, its time loop, and the table and warnings that observe it."""

import base64
import time
import warnings
from array import array
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from ..arrays import Floats
from ..diagnostics.diagnostics import Diagnostics
from ..errors import AccuracyWarning, InputError
from ..fem.fields import Field
from ..fem.system import SemidiscreteSystem, discretise
from ..meshes.capacity import check_size
from ..model.problem import Problem
from ..stepping.norms import CurveNorm, accumulated
from ..stepping.result import SavedState, Step
from ..stepping.settings import Settings
from ..stepping.time_loop import Snapshot, TimeLoop
from ..storage.result import Fields, Result
from .curve_errors import (
    Assessment,
    MeshErrors,
    assess,
    has_two_way_flow,
    hide_lost_rates,
    hide_narrow_release,
    release_rate,
)
from .saved_fields import SavedFields

# Kinds of warning that guess at the error from the mesh. They are left out once it is measured.
MEASURED = "peclet", "coarse", "potential", "initial", "source", "missed"


class Simulation:
    """One run of a problem on its own mesh.

    Args:
        checks: Whether a user will read this run. It then looks for reasons to warn, and keeps
            w and the other `quantities`.
        earlier: A run of a like problem on the same mesh, whose set-up is taken over.
        in_series: Whether a later run may take over from this one.
        ignored: The kinds of warning not to give.
        mesh_errors: What the mesh leaves in each curve, if it has been measured.

    Attributes:
        extras: More entries for the summary.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        checks: bool = True,
        earlier: "Simulation | None" = None,
        in_series: bool = False,
        ignored: Collection[str] = (),
        mesh_errors: MeshErrors | None = None,
    ) -> None:
        started = time.perf_counter()
        self.problem, self.settings, self.comm = problem, settings, problem.mesh.comm
        _check_size(problem, settings.stages)
        self.system: SemidiscreteSystem = discretise(
            problem, settings.end, settings.probes, earlier.system if earlier else None
        )
        self._mesh_errors, self._norm = mesh_errors, None
        if mesh_errors:
            allowed = mesh_errors.allowed_in_time(self.system.observables.names, settings.target)
            self._norm, ignored = CurveNorm(self.system, allowed), [*ignored, *MEASURED]
        elif checks and settings.is_adaptive and has_two_way_flow(self.system):
            self._norm = CurveNorm(self.system)
        self.loop: TimeLoop = TimeLoop(
            self.system, settings, self._norm, earlier.loop if earlier else None, in_series
        )
        self.warnings: dict[str, str] = {}
        self.extras: dict[str, Any] = {}
        self._ignored, self._table, self._step_errors = ignored, array("d"), array("d")
        self._release_rate = release_rate(self.system, self.loop.early) if checks else 0.0
        self._saved_fields = SavedFields(self.system)
        self._written = {*settings.quantities} if checks else {"u"}
        self._kept: dict[str, Fields] = {
            name: {} for name in ["u", *["w"] * checks, *self._written]
        }
        self._diagnostics = None
        if checks:
            of_mesh = "coarse" not in ignored, mesh_errors is not None
            self._diagnostics = Diagnostics(
                self.system, self.loop.early, settings.end, self.warn, *of_mesh
            )
        if settings.petsc_options:
            self._check_options()
        if self.system.data.exact is not None:
            self.system.observables.measure(self.loop.schedule.next_stop(0.0), self.system.initial)
        self.seconds = {"setup": time.perf_counter() - started, "stepping": 0.0, "output": 0.0}

    def _check_options(self) -> None:
        if unread := self.loop.unread_options():
            self.warn(
                "options",
                f"PETSc did not use the solver option {', '.join(unread)}. Check the spelling, "
                "or set the pc_type or ksp_type that it belongs to. The default preconditioner "
                "reads options with the prefix sub_ or stage_; ksp_view shows what is in use.",
            )

    def warn(self, kind: str, message: str) -> None:
        if kind not in self.warnings and kind not in self._ignored:
            self.warnings[kind] = message
            if self.comm.rank == 0:
                warnings.warn(message, AccuracyWarning, stacklevel=1)

    @property
    def steps(self) -> int:
        return self.loop.steps

    @property
    def rows(self) -> Floats:
        """The observables so far, as a new array."""
        return np.array(self._table).reshape(-1, len(self.system.observables.names))

    @property
    def columns(self) -> dict[str, Floats]:
        return dict(zip(self.system.observables.names, self.rows.T))

    def assessment(self) -> Assessment:
        """The table with its errors, and with NaN for values that have no right digit."""
        columns, rows = self.columns, self.rows
        if self._norm:
            errors = accumulated(rows, np.reshape(self._step_errors, rows.shape))
            in_time = dict(zip(columns, errors.T))
            if self._mesh_errors:
                return assess(columns, in_time, self._mesh_errors)
            columns = hide_lost_rates(columns, in_time, self.system)
        if self._release_rate:
            columns = hide_narrow_release(columns, self.system, self._release_rate)
        return Assessment(columns, {}, {})

    def run(self) -> Iterator[Step]:
        self.system.data.running = True
        veto = self._diagnostics.check_coefficients if self._diagnostics else None
        if not self._table:
            yield self._observe(self.loop.start())
        while self.loop.t < self.settings.end:
            started = time.perf_counter()
            step = self._observe(self.loop.advance(veto))
            self.seconds["stepping"] += time.perf_counter() - started
            yield step

    def _observe(self, now: Snapshot) -> Step:
        if refusal := self.loop.spaces.refusal:
            self.warn("space", refusal)
        observables, is_wanted = self.system.observables, self.loop.schedule.is_wanted
        saved = {t: self.keep(t, self._rows_at(t, now)) for t in now.fields}
        row = observables.measure(now.t, now.u, now.outflow, now.rates, now.w)
        self._table.extend(row)
        if self._norm:
            self._step_errors.extend([0.0] * len(row) if now.errors is None else now.errors)
        if self._diagnostics and now.t > 0:
            wanted = {t: state.fields["u"] for t, state in saved.items() if is_wanted(t)}
            holds = self._mesh_errors and self._mesh_errors.timetable.holds(now.t)
            counts = is_wanted(now.t) or bool(holds)
            self._diagnostics.observe(now.t, observables.extremes, counts, wanted)
        u = observables.u
        return Step(now.t, dict(zip(observables.names, row)), saved, u, u.x.array.copy())

    def _rows_at(self, t: float, now: Snapshot) -> Floats:
        """u at a saved time with a row for each medium, and w if it is needed."""
        u, is_kept = now.fields[t], "w" in self._kept and self.loop.schedule.is_wanted(t)
        rows = [own for _, own in self.system.by_medium(u)]
        if self._written == {"u"} and not is_kept:
            return np.array(rows)
        return np.array([*rows, now.w_at(t) if now.w_at else self._saved_fields.w_at_start(u)])

    def keep(self, t: float, rows: Floats) -> SavedState:
        """Make the fields of a saved time, and keep them for the result if it is a wanted one."""
        media = len(self.system.media)
        fields = self._saved_fields.at(t, rows, self._kept if len(rows) > media else self._written)
        for name in self._kept.keys() & fields.keys() if self.loop.schedule.is_wanted(t) else ():
            self._kept[name][t] = fields[name]
        return SavedState(rows[:media] if self._written == {"u"} else rows, fields)

    def density(self, u: Floats) -> Field:
        return self._saved_fields.density(u)

    def check_resumable(self) -> None:
        for key, part in {"controller": self.loop.controller, "history": self.loop.history}.items():
            if not (hasattr(part, "state") and hasattr(part, "restore")):
                raise InputError("needs state and restore, or Output(checkpoint=False)", key)

    def state(self) -> tuple[dict[str, Any], list[Floats]]:
        """For a checkpoint: facts for JSON, and blocks of rows with a column for each unknown."""
        facts, blocks = self.loop.state()
        errors = base64.b64encode(np.array(self._step_errors, "<f8").tobytes()).decode()
        return facts | {"warnings": self.warnings, "step_errors": errors}, blocks

    def restore(self, facts: dict[str, Any], rows: Floats, table: Floats) -> None:
        self.loop.restore(facts, rows)
        self.warnings |= facts["warnings"]
        self._table = array("d", table.tobytes())
        errors = np.frombuffer(base64.b64decode(facts.get("step_errors", "")), "<f8")
        if errors.size != table.size:
            # They were not measured, so the tolerance has to stand for them.
            errors = self.settings.target * np.nan_to_num(abs(table))
        self._step_errors = array("d", errors.ravel().tolist() if self._norm else [])

    def result(self) -> Result:
        times, table = set(self.settings.times or ()), self.assessment()
        return Result(
            t=self.loop.t,
            u=self.density(self.loop.u),
            observables=table.observables,
            errors=table.errors,
            curve_errors=table.curve_errors,
            resolved_from=table.resolved_from,
            fields={t: u for t, u in self._kept["u"].items() if t in times},
            steps=self.loop.steps,
            rejected_steps=self.loop.rejected_steps,
            warnings=list(self.warnings.values()),
            seconds=self.seconds,
            mesh_error=self.extras.get("mesh_error"),
            space=self.loop.spaces.name,
            quantities={name: saved for name, saved in self._kept.items() if name != "u"},
            coordinates=self.problem.coordinates,
        )

    def destroy(self) -> None:
        self.loop.destroy()
        self.system.destroy()


def _check_size(problem: Problem, stages: int) -> None:
    dofs = problem.space.dofmap
    entries = dofs.index_map.size_local * dofs.dof_layout.num_dofs
    check_size(problem.mesh.comm, dofs.index_map.size_global, "stages", stages, entries)
