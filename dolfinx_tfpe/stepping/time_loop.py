"""The time loop: it tries steps until one is accepted, and says what that step has reached."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError, SolverError
from ..fem.media import Medium
from ..fem.system import SemidiscreteSystem
from ..fractional.collocation import Collocation
from ..fractional.polynomials import lagrange_values
from ..parallel import largest, total
from .constitutive_law import LocalTraps, Traps, UniformTraps
from .estimate import ErrorEstimate
from .limiter import Limiter
from .norms import CurveNorm
from .schedule import Schedule
from .selection import SpaceSelector
from .settings import Settings
from .sources import EARLY, Sources
from .stepper import Stepper, Trial

Veto = Callable[[float, Floats], None]
"""Sees the end of a step and the factors of B there. If it raises, the step does not count."""


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What observers see of a run at t = 0 and after each step. Vectors are on the unknowns.

    Attributes:
        w: The part of u that moves, if an observable needs it.
        outflow, rates: The mass that has left by each account of the balance, and how fast.
        fields: u at each saved time that the step has reached or passed.
        w_at: Gives w at a time within the step, until the next step is taken.
        errors: What the step has added to the error of each observable, if the loop has a norm.
    """

    t: float
    u: Floats
    w: Floats | None
    outflow: Floats
    rates: Floats
    fields: dict[float, Floats]
    w_at: Callable[[float], Floats] | None = None
    errors: Floats | None = None


class TimeLoop:
    """Steps a semidiscrete system from t = 0 to the end.

    Args:
        norm: Measures a step's error in the curves, beside that in the density.
        earlier: The loop of a like system on the same mesh, whose basis is taken over.
        in_series: Whether a later loop may take over from this one.

    Attributes:
        u: The nodal values after the last step.
        early: A time just after 0, at which data that are singular at 0 can be read.
    """

    def __init__(
        self,
        system: SemidiscreteSystem,
        settings: Settings,
        norm: CurveNorm | None = None,
        earlier: "TimeLoop | None" = None,
        in_series: bool = False,
    ) -> None:
        self._system, self._settings = system, settings
        scheme = Collocation(system.memory, settings.stages)
        self.controller = settings.make_controller(scheme)
        self.schedule = Schedule(settings, system)
        self._sources = Sources(system, settings.source_points)
        self.early = EARLY * self.schedule.next_stop(0.0)
        self._check_data()
        self.spaces: SpaceSelector = SpaceSelector(
            system, scheme, settings, earlier.spaces if earlier else None, in_series
        )
        space = self.spaces.current
        traps = [self._traps(medium, scheme, space.size) for medium in system.media]
        self._stepper = Stepper(system, space, traps, self._sources)
        self.u = system.initial
        self.spaces.begin(self._stepper, self.u, self.early)
        self._stepper.begin()
        self._operators = operators = self.spaces.full.operators
        self._limiter = Limiter(system, operators, self._stepper) if system.is_positive else None
        self._estimate = ErrorEstimate(self._stepper, settings.target, norm)
        self.steps = self.rejected_steps = 0

    def _traps(self, medium: Medium, scheme: Collocation, size: int) -> Traps:
        settings = self._settings
        if medium.memory is not scheme.memory:
            scheme = Collocation(medium.memory, settings.stages)
        if not medium.local:
            history = settings.make_history(scheme, size, self.controller)
            return UniformTraps(medium, scheme, history, size)
        if settings.history != "fast":
            raise InputError('must be "fast" where the memory or the decay is a formula', "history")
        return LocalTraps(medium, scheme, size)

    def _check_data(self) -> None:
        """Find what is wrong with the data now, before any work is done or result removed."""
        self._system.operator.at(np.array([self.early]))
        self._system.dirichlet.at(np.array([self.early]))
        self._sources.check(self.early)

    @property
    def t(self) -> float:
        return self._stepper.t

    @property
    def history(self) -> Any:
        return self._stepper.history

    def unread_options(self) -> list[str]:
        """The solver options that PETSc passes over."""
        return self.spaces.current.solver.unread_options(self._operators.matrices)

    def start(self) -> Snapshot:
        nothing = np.zeros(self._system.balance.count)
        return Snapshot(0.0, self.u, None, nothing, nothing, {0.0: self.u})

    def advance(self, veto: Veto | None = None) -> Snapshot:
        """Take one step."""
        stepper, stop = self._stepper, self.schedule.next_stop(self.t)
        self.spaces.prepare_step(stepper, self.steps)
        if self.t in self.schedule.jumps:
            self._meet_boundary_values()
            if self._settings.is_adaptive and largest(self._system.comm, stepper.u) == 0:
                # From u = 0, only a long step shows the size against which errors count.
                self._estimate(self.spaces.attempt(stepper, stop), at_stop=True)
        trial = self._accepted_trial(stop)
        self._sources.check_resolved(trial.G, trial.t, trial.t_new)
        if veto:
            subspace = self.spaces.subspace
            veto(trial.t_new, (subspace.factors if subspace else self._operators.weights)[-1])
        at_jump = trial.t_new in self.schedule.jumps
        errors = self._estimate.accepted(trial, trial.t_new == stop, at_jump)
        stepper.commit(trial)
        errors = self._allow_for_projection(trial, errors)
        if self._limiter:
            self._limiter.follow(trial)
        self.steps += 1
        return self._snapshot(trial, errors)

    def _allow_for_projection(self, trial: Trial, errors: Floats | None) -> Floats | None:
        """Add a subspace's error to those of the rates, and make a rate zero that is below it."""
        stepper, observables = self._stepper, self._system.observables
        if self.spaces.subspace is None:
            return errors
        noise = self.spaces.subspace.noise(trial.Z[-1] / (trial.t_new - trial.t))
        stepper.rates = np.where(abs(stepper.rates) > noise, stepper.rates, 0.0)
        if errors is not None:
            errors = errors.copy()
            errors[observables.of_balance] += observables.balance_columns(0 * noise, noise)
        return errors

    def _accepted_trial(self, stop: float) -> Trial:
        stepper, settings, t = self._stepper, self._settings, self.t
        while True:
            t_new = min(float(self.controller.propose(t, stop)), stop)
            if settings.is_adaptive:
                t_new = t_new if t else self.spaces.shorten_first_step(stepper, t_new)
                t_new = self._system.events.reach(t, t_new, settings.target)
            if not t_new > t:
                raise SolverError(f"the step size collapsed to zero at t = {t:.12g}")
            trial = self.spaces.attempt(stepper, t_new)
            error = functools.partial(self._estimate, trial, at_stop=t_new == stop)
            if self.controller.accept(t, t_new, error):
                return trial
            self.rejected_steps += 1

    def _meet_boundary_values(self) -> None:
        """Take a step of length zero, if u and the boundary values disagree just after t.

        Any first step would begin with this projection. Doing it apart keeps a jump that no
        step size can shrink out of the error estimate.
        """
        stepper, system = self._stepper, self._system
        change = system.boundary_correction(self.t, self.u)
        if change is not None:
            left = total(system.comm, system.mass_left(change))
            self.spaces.add(stepper, change)
            stepper.outflow, self.u = stepper.outflow + left, self.u + change

    def _snapshot(self, trial: Trial, errors: Floats | None) -> Snapshot:
        stepper, nodal, t = self._stepper, self._stepper.space.nodal, self.t
        start, self.u, outflow = self.u, nodal(stepper.u), stepper.outflow
        if self._limiter:
            self.u, outflow = self._limiter.now.u, outflow - self._limiter.now.kept_back
        fields = {
            saved: self.u if saved == t else self._within(trial, saved)
            for saved in self.schedule.saved_in(trial.t, t, start, self.u)
        }
        w = nodal(trial.Z[-1] / (t - trial.t)) if self._system.observables.needs_w else None
        w_at = functools.partial(self._w_at, trial)
        return Snapshot(t, self.u, w, outflow, stepper.rates, fields, w_at, errors)

    def _w_at(self, trial: Trial, t: float) -> Floats:
        """The polynomial through the stage values of w, which are Z / k."""
        k = trial.t_new - trial.t
        weights = lagrange_values(self._stepper.scheme.nodes, np.array([(t - trial.t) / k]))[0]
        return self._stepper.space.nodal(weights @ trial.Z / k)

    def _within(self, trial: Trial, t: float) -> Floats:
        stepper, fraction = self._stepper, (t - trial.t) / (trial.t_new - trial.t)
        if self._limiter:
            return self._limiter.within(trial, fraction)
        return stepper.space.nodal(stepper.scheme.interpolate(trial.start, trial.U, fraction))

    def state(self) -> tuple[dict[str, Any], list[Floats]]:
        """For a checkpoint: facts for JSON, and blocks of rows with a column for each unknown."""
        stepper = self._stepper
        history, rows = stepper.history.state()
        facts = {
            "t": stepper.t,
            "steps": self.steps,
            "rejected_steps": self.rejected_steps,
            "outflow": stepper.outflow.tolist(),
            "history": history,
            "controller": self.controller.state(),
            "estimate": self._estimate.state(),
            "schedule": self.schedule.state(),
            "left_subspace": self.spaces.subspace is None,
        }
        blocks = [
            self.u.reshape(len(self._system.media), self._system.size),
            stepper.space.nodal(rows),
        ]
        if self._limiter:
            facts["limiter"], owed = self._limiter.state()
            blocks.append(owed)
        return facts, blocks

    def restore(self, facts: dict[str, Any], rows: Floats) -> None:
        stepper = self._stepper
        stepper.t, stepper.outflow = facts["t"], np.array(facts["outflow"])
        self.u = rows[: len(self._system.media)].flatten()
        if self._limiter:
            rows = self._limiter.restore(facts["limiter"], rows)
        self.spaces.restore(stepper, facts["history"], rows, not facts.get("left_subspace"))
        self.steps, self.rejected_steps = facts["steps"], facts["rejected_steps"]
        self.controller.restore(facts["controller"])
        self._estimate.restore(facts["estimate"])
        self.schedule.restore(facts["schedule"])

    def destroy(self) -> None:
        if self._limiter:
            self._limiter.destroy()
        self.spaces.destroy()
