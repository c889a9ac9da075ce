"""A run in progress: the time loop, and all that a checkpoint has to hold."""

import functools
import time
import warnings
from array import array
from collections.abc import Iterator
from typing import Any

import numpy as np
from dolfinx import fem

from ..arrays import Floats
from ..checks.watch import Watch
from ..errors import AccuracyWarning, SolverError
from ..fem.discretisation import Discretisation
from ..fem.initial import initial_vector, point_masses
from ..fem.observables import Observables
from ..fractional.collocation import Collocation
from ..model.problem import Problem
from ..parallel import largest, total
from .estimate import ErrorEstimate
from .full_space import FullSpace
from .result import Fields, Result, Step
from .schedule import Schedule
from .settings import Settings
from .sources import EARLY, Sources
from .stepper import Stepper, Trial


class Simulation:
    """
    Args:
        checks: Whether to look for reasons to warn.
        earlier: A run of a like problem on the same mesh, whose set-up is taken over.

    Attributes:
        extras: More entries for the summary.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        checks: bool = True,
        earlier: "Simulation | None" = None,
    ) -> None:
        started = time.perf_counter()
        self.problem, self.settings, self.comm = problem, settings, problem.mesh.comm
        scheme = Collocation(problem.alpha, settings.stages)
        self.controller = settings.make_controller(scheme)
        self.discrete = discrete = Discretisation(problem, settings.stages)
        data = discrete.data
        self.switches = data.switches(settings.end)
        self.schedule = Schedule(settings, self.switches, discrete)
        self.sources = Sources(discrete, settings.source_points, self.switches.times)
        self.observables = Observables(discrete, settings.probes)
        self.warnings: dict[str, str] = {}
        self.extras: dict[str, Any] = {}
        self.watch = Watch(discrete, self.warn) if checks else None
        for message in getattr(problem.mesh, "warnings", ()) if checks else ():
            self.warn(message, message)
        self.initial = initial_vector(discrete)
        history = settings.make_history(scheme, discrete.size, self.controller)
        self.full_space = FullSpace(discrete, scheme, settings)
        self.stepper = Stepper(
            self.full_space, scheme, history, self.sources, discrete.ledger.count
        )
        self.stepper.u = self.initial
        self.estimate = ErrorEstimate(self.stepper)
        self.point_masses = point_masses(problem.initial)
        self._check_data()
        self.table = array("d")
        self.steps = self.rejected_steps = 0
        self.seconds = {"setup": time.perf_counter() - started, "stepping": 0.0, "output": 0.0}

    def _check_data(self) -> None:
        """Find what is wrong with the data now, before any work is done or result removed."""
        discrete, first_stop = self.discrete, self.schedule.next_stop(0.0)
        early = np.array([EARLY * first_stop])
        discrete.operator.at(early)
        discrete.dirichlet.at(early)
        self.sources.check(first_stop)
        if self.watch:
            mass = self.observables.mass(self.initial)
            self.watch.start(self.initial, mass, early[0], self.settings.end, self.switches)
        if self.settings.petsc_options:
            self.full_space.try_solver()
        if discrete.data.exact is not None:
            self.observables.measure(first_stop, self.initial, np.zeros(0), np.zeros(0))

    def warn(self, kind: str, message: str) -> None:
        if kind not in self.warnings:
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
        self.discrete.data.running = True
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
        if t in self.schedule.jumps:
            self._meet_boundary_values()
            if self.settings.is_adaptive and largest(self.comm, stepper.u) == 0:
                self.estimate(stepper.attempt(stop), at_stop=True)
        while True:
            t_new = min(float(self.controller.propose(t, stop)), stop)
            if not t_new > t:
                raise SolverError(f"the step size collapsed to zero at t = {t:.12g}")
            trial = stepper.attempt(t_new)
            error = functools.partial(self.estimate, trial, at_stop=t_new == stop)
            if self.controller.accept(t, t_new, error):
                break
            self.rejected_steps += 1
        if not trial.G.is_resolved:
            reason = f"cannot be integrated over the step to t = {t_new:.6g}: it is singular there"
            self.discrete.data.fail(self.sources.key, f"{reason}, or needs shorter steps", t)
        if self.watch:
            self.watch.follow(t_new)
        stepper.commit(trial)
        self.estimate.accepted(at_stop=t_new == stop)
        self.steps += 1
        return trial

    def _meet_boundary_values(self) -> None:
        """Take a step of length zero, if u and the boundary values disagree just after t.

        Any first step would begin with this projection. Doing it apart keeps a jump that no
        step size can shrink out of the error estimate.
        """
        stepper, discrete = self.stepper, self.discrete
        change = discrete.gap_to_walls(stepper.t, stepper.u)
        if change is not None:
            left = total(self.comm, discrete.ledger.of_mass(discrete.M.values, change))
            stepper.u, stepper.outflow = stepper.u + change, stepper.outflow + left

    def _report(self, trial: Trial | None) -> Step:
        stepper, observables = self.stepper, self.observables
        t, fields = stepper.t, {}
        for saved in [0.0] if trial is None else self.schedule.saved_in(trial):
            values = stepper.u
            if trial is not None and saved != t:
                fraction = (saved - trial.t) / (t - trial.t)
                values = stepper.scheme.interpolate(trial.start, trial.U, fraction)
            fields[saved] = self.function(values)
        row = observables.measure(t, stepper.u, stepper.outflow, stepper.rates)
        self.table.extend(row)
        if trial is not None and self.watch:
            self.watch.see(t, observables.u, observables.extremes, self.schedule.is_wanted(t))
        u = observables.u
        return Step(t, dict(zip(observables.names, row)), fields, u, u.x.array.copy())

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
        }
        return facts, [stepper.u[None], rows]

    def restore(self, facts: dict[str, Any], rows: Floats, table: Floats) -> None:
        stepper = self.stepper
        stepper.t, stepper.u, stepper.outflow = (
            facts["t"],
            rows[0].copy(),
            np.array(facts["outflow"]),
        )
        stepper.history.restore(facts["history"], rows[1:])
        self.steps, self.rejected_steps = facts["steps"], facts["rejected_steps"]
        self.warnings |= facts["warnings"]
        self.controller.restore(facts["controller"])
        self.estimate.restore(facts["estimate"])
        self.schedule.restore(facts["schedule"])
        self.table = array("d", table.tobytes())

    def result(self, fields: Fields) -> Result:
        return Result(
            t=self.stepper.t,
            u=self.function(self.stepper.space.nodal(self.stepper.u)),
            observables=self.columns,
            fields=fields,
            steps=self.steps,
            rejected_steps=self.rejected_steps,
            warnings=list(self.warnings.values()),
            seconds=self.seconds,
            mesh_error=self.extras.get("mesh_error"),
        )

    def destroy(self) -> None:
        self.full_space.destroy()
        self.discrete.destroy()
