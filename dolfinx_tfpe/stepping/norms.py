"""The error norm over curves: a weighted maximum of what a step's error changes in each column."""

from collections.abc import Callable

import numpy as np

from ..arrays import Floats
from ..fem.system import SemidiscreteSystem
from ..parallel import total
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
        self._observables, self._decays, self.allowed = system.observables, system.decays, allowed
        self._comm = system.comm
        self._nothing = np.zeros(len(system.observables.names))

    def changes(self, stepper: Stepper, trial: Trial, X: Floats, missed: Floats) -> Floats:
        """By how much each column errs at any stage, from the error X of the step's unknown.

        `missed` is what the step's polynomial misses of Z. Where the equation is stiff, X makes up
        for that, and Z keeps only their difference. Elsewhere only X reaches the stage values.
        """
        space, A, observables = stepper.space, stepper.scheme.A, self._observables
        release, k = trial.release, trial.t_new - trial.t
        E, Z = release.density_change(X), release.present @ X
        alone, net = total(self._comm, [np.vdot(Z, Z), np.vdot(Z - missed, Z - missed)])
        Z = Z - missed if net < alone else Z
        lost = release.decayed(E) if self._decays else 0.0
        no_load = Load(0 * trial.G.weights, trial.G.parts, None, True)
        left = space.outflow(no_load, E + lost, A, Z)
        if self._decays:
            left[:, -1] += space.masses(lost)
        outflow, rates = (abs(a).max(axis=0) for a in (left, stepper.scheme.A_inverse @ left / k))
        if self.allowed is None:
            changes = self._nothing.copy()
            changes[observables.of_balance] = observables.balance_columns(outflow, rates)
            return changes
        stage = space.norms(E).argmax()
        u, e = space.nodal(np.array([trial.U[-1], E[stage]]))
        w = changed_w = None
        if observables.needs_w:
            w, changed_w = space.nodal(np.array([trial.Z[-1], trial.Z[-1] + Z[stage]]) / k)
        changed = observables.measure(trial.t_new, u + e, outflow, rates, changed_w)
        return np.nan_to_num(abs(np.subtract(changed, observables.measure(trial.t_new, u, w=w))))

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
        np.maximum(errors[row], kept[row - 1] * errors[row - 1], out=errors[row])
    return errors
