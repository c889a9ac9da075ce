"""A run in progress: the time loop, and all that a checkpoint has to hold."""

import functools
import time
import warnings
from array import array
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from dolfinx import fem

from ..arrays import Floats
from ..diagnostics.coarse import Coarseness
from ..diagnostics.diagnostics import Diagnostics
from ..errors import AccuracyWarning, SolverError
from ..fem.initial import initial_vector, point_masses
from ..fem.observables import Observables
from ..fem.system import SemidiscreteSystem
from ..fractional.collocation import Collocation
from ..meshes.capacity import check_size
from ..model.problem import Problem
from ..parallel import largest, total
from .estimate import ErrorEstimate
from .limiter import Limiter
from .rates import Rates
from .result import Fields, Result, Step
from .schedule import Schedule
from .selection import Spaces
from .settings import Settings
from .sources import EARLY, Sources
from .stepper import Stepper, Trial


class Simulation:
    """
    Args:
        checks: Whether to look for reasons to warn.
        earlier: A run of a like problem on the same mesh, whose set-up is taken over.
        in_series: Whether a later run may take over from this one.
        ignored: The kinds of warning not to give.

    Attributes:
        extras: More entries for the summary.
        u: The nodal values after the last step.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        checks: bool = True,
        earlier: "Simulation | None" = None,
        in_series: bool = False,
        ignored: Collection[str] = (),
    ) -> None:
        started = time.perf_counter()
        self.problem, self.settings, self.comm = problem, settings, problem.mesh.comm
        scheme = Collocation(problem.kernel, settings.stages)
        self.controller = settings.make_controller(scheme)
        _check_size(problem, settings.stages)
        system = SemidiscreteSystem(problem, settings.stages, earlier.system if earlier else None)
        self.system: SemidiscreteSystem = system
        self.events = system.data.events(settings.end)
        self.schedule = Schedule(settings, self.events, system)
        self.sources = Sources(system, settings.source_points, self.events)
        self.observables = Observables(system, settings.probes, settings.end)
        self.warnings: dict[str, str] = {}
        self.extras: dict[str, Any] = {}
        self._ignored = ignored
        self.diagnostics = Diagnostics(system, self.warn) if checks else None
        is_judged = checks and "coarse" not in ignored
        self.coarse = Coarseness(system, settings.end, self.warn) if is_judged else None
        for message in getattr(problem.mesh, "warnings", ()) if checks else ():
            self.warn(message, message)
        self.initial = self.u = initial_vector(system)
        self.spaces: Spaces = Spaces(
            system, scheme, settings, earlier.spaces if earlier else None, in_series
        )
        space = self.spaces.current
        history = settings.make_history(scheme, space.size, self.controller)
        self.stepper = Stepper(
            space, scheme, history, self.sources, system.balance.count, problem.decay
        )
        self.spaces.begin(self.stepper, self.initial, EARLY * self.schedule.next_stop(0.0))
        self.limiter = Limiter(system, self.stepper) if problem.positive else None
        self._rates = Rates(system, settings)
        self.estimate = ErrorEstimate(self.stepper)
        self.point_masses = point_masses(problem.initial)
        self._check_data()
        self.table = array("d")
        self.steps = self.rejected_steps = 0
        self.seconds = {"setup": time.perf_counter() - started, "stepping": 0.0, "output": 0.0}

    def _check_data(self) -> None:
        """Find what is wrong with the data now, before any work is done or result removed."""
        system, first_stop = self.system, self.schedule.next_stop(0.0)
        early = np.array([EARLY * first_stop])
        system.operator.at(early)
        system.dirichlet.at(early)
        self.sources.check(first_stop)
        if self.diagnostics:
            mass = self.observables.mass(self.initial)
            self.diagnostics.start(self.initial, mass, early[0], self.settings.end, self.events)
        if self.settings.petsc_options:
            self._check_options()
        if system.data.exact is not None:
            self.observables.measure(first_stop, self.initial, np.zeros(0), np.zeros(0))

    def _check_options(self) -> None:
        solver = self.spaces.current.solver
        if unread := solver.unread_options(self.system.matrices):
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
    def rows(self) -> Floats:
        """The observables so far, as a new array."""
        return np.array(self.table).reshape(-1, len(self.observables.names))

    @property
    def columns(self) -> dict[str, Floats]:
        return dict(zip(self.observables.names, self.rows.T))

    def run(self) -> Iterator[Step]:
        self.system.data.running = True
        if not self.table:
            yield self._report(None)
        while self.stepper.t < self.settings.end:
            started = time.perf_counter()
            step = self._report(self._advance())
            self.seconds["stepping"] += time.perf_counter() - started
            yield step

    def _advance(self) -> Trial:
        stepper, t = self.stepper, self.stepper.t
        stop = self.schedule.next_stop(t)
        self.spaces.tidy(stepper, self.steps)
        if t in self.schedule.jumps:
            self._meet_boundary_values()
            if self.settings.is_adaptive and largest(self.comm, stepper.u) == 0:
                self.estimate(self.spaces.attempt(stepper, stop), at_stop=True)
        while True:
            t_new = min(float(self.controller.propose(t, stop)), stop)
            if self.settings.is_adaptive:
                t_new = t_new if t else self.spaces.first(stepper, t_new)
                t_new = self.events.reach(t, t_new, self.settings.target)
            if not t_new > t:
                raise SolverError(f"the step size collapsed to zero at t = {t:.12g}")
            trial = self.spaces.attempt(stepper, t_new)
            error = functools.partial(self.estimate, trial, at_stop=t_new == stop)
            if self.controller.accept(t, t_new, error):
                break
            self.rejected_steps += 1
        if not trial.G.is_resolved:
            reason = f"cannot be integrated over the step to t = {t_new:.6g}: it is singular there"
            self.system.data.fail(self.sources.key, f"{reason}, or needs shorter steps", t)
        if self.diagnostics:
            self.diagnostics.follow(t_new)
        stepper.commit(trial)
        stepper.rates = self.spaces.rates(stepper, trial)
        if self.limiter:
            self.limiter.follow(trial)
        self.estimate.accepted(at_stop=t_new == stop)
        self.steps += 1
        return trial

    def _meet_boundary_values(self) -> None:
        """Take a step of length zero, if u and the boundary values disagree just after t.

        Any first step would begin with this projection. Doing it apart keeps a jump that no
        step size can shrink out of the error estimate.
        """
        stepper, system = self.stepper, self.system
        change = system.gap_to_walls(stepper.t, self.u)
        if change is not None:
            left = total(self.comm, system.balance.of_mass(system.M.values, change))
            self.spaces.add(stepper, change)
            stepper.outflow, self.u = stepper.outflow + left, self.u + change

    def _report(self, trial: Trial | None) -> Step:
        stepper, observables = self.stepper, self.observables
        t, fields, nodal, w = stepper.t, {}, stepper.space.nodal, None
        outflow, rates = stepper.outflow, stepper.rates
        if trial is None:
            fields[t] = self.function(self.u)
        else:
            start, self.u, k = self.u, nodal(stepper.u), t - trial.t
            if self.limiter:
                self.u, outflow = self.limiter.now.u, outflow - self.limiter.now.kept_back
            rates = self._rates.known(stepper, trial, self.u, self.spaces.subspace is not None)
            for saved in self.schedule.saved_in(trial.t, t, start, self.u):
                fields[saved] = self.function(self.u if saved == t else self._within(trial, saved))
            w = nodal(trial.Z[-1] / k) if observables.needs_w else None
        row = observables.measure(t, self.u, outflow, rates, w)
        self.table.extend(row)
        self.extras["space"] = self.spaces.name
        if trial is not None and self.diagnostics:
            self.diagnostics.see(t, observables.u, observables.extremes, self.schedule.is_wanted(t))
        if trial is not None and self.coarse:
            wanted = {saved: u for saved, u in fields.items() if self.schedule.is_wanted(saved)}
            self.coarse.see(t, observables.extremes, wanted)
        u = observables.u
        return Step(t, dict(zip(observables.names, row)), fields, u, u.x.array.copy())

    def _within(self, trial: Trial, t: float) -> Floats:
        stepper, fraction = self.stepper, (t - trial.t) / (trial.t_new - trial.t)
        if self.limiter:
            return self.limiter.within(trial, fraction)
        return stepper.space.nodal(stepper.scheme.interpolate(trial.start, trial.U, fraction))

    def function(self, owned_values: Floats) -> fem.Function:
        self.observables.load(owned_values)
        return self.observables.u.copy()

    def state(self) -> tuple[dict[str, Any], list[Floats]]:
        """Facts for JSON, and blocks of rows with a column for each owned dof."""
        stepper = self.stepper
        history, rows = stepper.history.state()
        facts = {
            "t": stepper.t,
            "steps": self.steps,
            "rejected_steps": self.rejected_steps,
            "outflow": stepper.outflow.tolist(),
            "warnings": self.warnings,
            "history": history,
            "controller": self.controller.state(),
            "estimate": self.estimate.state(),
            "schedule": self.schedule.state(),
            "left_subspace": self.spaces.subspace is None,
        }
        blocks = [self.u[None], stepper.space.nodal(rows)]
        if self.limiter:
            facts["limiter"], owed = self.limiter.state()
            blocks.append(owed)
        return facts, blocks

    def restore(self, facts: dict[str, Any], rows: Floats, table: Floats) -> None:
        stepper = self.stepper
        stepper.t, stepper.outflow, self.u = facts["t"], np.array(facts["outflow"]), rows[0].copy()
        if self.limiter:
            rows = self.limiter.restore(facts["limiter"], rows)
        self.spaces.restore(stepper, facts["history"], rows, not facts.get("left_subspace"))
        self.steps, self.rejected_steps = facts["steps"], facts["rejected_steps"]
        self.warnings |= facts["warnings"]
        self.controller.restore(facts["controller"])
        self.estimate.restore(facts["estimate"])
        self.schedule.restore(facts["schedule"])
        self.table = array("d", table.tobytes())

    def result(self, fields: Fields) -> Result:
        return Result(
            t=self.stepper.t,
            u=self.function(self.u),
            observables=self.columns,
            fields=fields,
            steps=self.steps,
            rejected_steps=self.rejected_steps,
            warnings=list(self.warnings.values()),
            seconds=self.seconds,
            mesh_error=self.extras.get("mesh_error"),
            space=self.spaces.name,
        )

    def destroy(self) -> None:
        if self.limiter:
            self.limiter.destroy()
        self.spaces.destroy()
        self.system.destroy()


def _check_size(problem: Problem, stages: int) -> None:
    dofs = problem.space.dofmap
    entries = dofs.index_map.size_local * dofs.dof_layout.num_dofs
    check_size(problem.mesh.comm, dofs.index_map.size_global, "stages", stages, entries)
