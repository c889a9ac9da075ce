"""The error norm over curves: a weighted maximum of what a step's error changes in each column."""

import math
from collections.abc import Callable

import numpy as np

from ..arrays import Floats
from ..fem.system import SemidiscreteSystem
from .sources import Load
from .stepper import Stepper, Trial

# An error that a step has left fades as this power of t, and with the curve itself.
FADING = 0.5


class CurveNorm:
    """Measures a step's error in the columns of `observables.csv`.

    Args:
        allowed: Gives the absolute error that each column may have at a time. Without it, only
            the outflows and rates are measured, and they limit no step.
    """

    def __init__(
        self, system: SemidiscreteSystem, allowed: Callable[[float], Floats] | None = None
    ) -> None:
        self._observables, self.allowed = system.observables, allowed
        self._w: Floats | None = None
        self._new_w: Floats | None = None
        self._last_step = math.inf

    def changes(self, stepper: Stepper, trial: Trial, X: Floats, missed: Floats) -> Floats:
        """By how much each column errs at any stage, from the error X of the step's unknown.

        `missed` is what the step's polynomial misses of Z. Rates and w are derivatives of
        polynomials, and also err by as much as their own jump at the step's start shows.
        """
        space, scheme, observables = stepper.space, stepper.scheme, self._observables
        law, k = trial.law, trial.t_new - trial.t
        E, Z = law.density_change(X), law.present @ X - missed
        no_load = Load(0 * trial.G.weights, trial.G.parts, None, True)
        left = stepper.booked(trial, no_load, 0 * trial.start, E, Z)
        rates = scheme.A_inverse @ stepper.booked(trial, trial.G, trial.start, trial.U, trial.Z) / k
        # After a longer step, most of the jump is that one's error.
        per_jump = min(k / self._last_step, 1) ** scheme.stages * scheme.A_inverse @ scheme.jump_A
        in_rates = np.outer(per_jump, scheme.at_start @ rates - stepper.rates)
        in_rates += scheme.A_inverse @ left / k
        booked = abs(left).max(axis=0), abs(in_rates).max(axis=0)
        if self.allowed is None:
            changes = np.zeros(len(observables.names))
            changes[observables.of_balance] = observables.balance_columns(*booked)
            return changes
        stage = int(space.norms(E).argmax())
        u, e = space.nodal(np.array([trial.U[-1], E[stage]]))
        w = changed_w = None
        if observables.needs_w:
            # With a memory, the error of w at the step's end outweighs what the density leaves.
            stage = stage if scheme.exponent(k) == 1 else -1
            rows = np.array([trial.Z[-1], Z[stage], scheme.at_start @ trial.Z])
            w, in_w, at_start = space.nodal(rows / k)
            jump = 0.0 if self._w is None else at_start - self._w
            changed_w, self._new_w = w + in_w + per_jump[stage] * jump, w
        changed = observables.measure(trial.t_new, u + e, *booked, changed_w)
        return np.nan_to_num(abs(np.subtract(changed, observables.measure(trial.t_new, u, w=w))))

    def accepted(self, k: float, ends_at_jump: bool) -> None:
        """The step that was last measured is kept. If the data jump at its end, so may w."""
        self._w, self._last_step = self._new_w, math.inf if ends_at_jump else k

    def __call__(self, t: float, changes: Floats) -> float:
        """The largest change, as a multiple of what is allowed at t."""
        return 0.0 if self.allowed is None else float((changes / self.allowed(t)).max())


def accumulated(rows: Floats, local: Floats) -> Floats:
    """Each row's errors, from those that its step and the earlier ones made. t is column 0."""
    with np.errstate(all="ignore"):
        kept = np.nan_to_num(np.fmin(abs(rows[1:] / rows[:-1]), 1))
    kept *= (rows[:-1, :1] / rows[1:, :1]) ** FADING
    errors = local.copy()
    for row in range(1, len(rows)):
        # An error above the value is the trace of a jump's impulse, which later steps forget.
        carried = np.fmin(errors[row - 1], abs(rows[row - 1]))
        np.maximum(errors[row], kept[row - 1] * carried, out=errors[row])
    return errors
