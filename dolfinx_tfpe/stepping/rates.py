"""Tells when a boundary's rate is lost in the difference of what passes it each way.

At an absorbing wall nothing cancels, and the rate keeps its digits for ever. But near equilibrium
with a reservoir, or across a periodic side, it is a small difference of two large flows.
"""

import numpy as np

from ..arrays import Floats
from ..fem.system import SemidiscreteSystem
from ..parallel import total
from .settings import Settings
from .stage_operators import StageOperators
from .stepper import Stepper, Trial

# A rate above this share of the flow each way is as accurate as the density, near enough.
CANCELLING = 1e-3
# Below this share, rounding has taken all of its digits.
ROUNDING = 1e-14
# An error that the tolerance allows in u has this share of its size in a rate, as a rule.
SHARE_OF_TOLERANCE = 0.1
# A rate must be so many times its error, or it has no digit.
ONE_DIGIT = 30
# B's diagonal gives only a scale, so it is read again once t has grown by this factor.
OUTDATED = 2.0


class Rates:
    def __init__(
        self, system: SemidiscreteSystem, operators: StageOperators, settings: Settings
    ) -> None:
        self._system, self._operators, self._settings = system, operators, settings
        self._dofs, self._shares = system.balance.two_way()
        self._conductances, self._read_at = self._shares, 0.0

    def known(self, stepper: Stepper, trial: Trial, u: Floats, is_projected: bool) -> Floats:
        """The stepper's rates, with NaN for those that are noise. `u` is nodal."""
        system, settings, t = self._system, self._settings, stepper.t
        if not system.is_uniform or not total(system.comm, float(u[self._dofs].any())):
            return stepper.rates
        if t > OUTDATED * self._read_at:
            diagonal = self._operators.at(t).values[system.pattern.diagonal[self._dofs]]
            self._conductances, self._read_at = self._shares * abs(diagonal), t
        mass, *each_way = total(
            system.comm,
            [system.mass_diagonal @ abs(u), *self._conductances @ abs(u[self._dofs])],
        )
        # Near equilibrium, w has the shape of u.
        of_u, of_Z = stepper.space.norms(np.array([stepper.u, trial.Z[-1]]))
        flows = np.array(each_way) * (of_Z / (t - trial.t) / of_u if of_u else 0.0)
        noise = SHARE_OF_TOLERANCE * settings.projection_tolerance if is_projected else ROUNDING
        unseen = SHARE_OF_TOLERANCE * settings.target * mass
        least = np.maximum(
            noise * flows,
            np.minimum(CANCELLING * flows, settings.is_adaptive * ONE_DIGIT * unseen / t),
        )
        # Where nothing has ever passed, as by symmetry, a rate near zero is the right one.
        is_lost = (abs(stepper.rates) < least) & (abs(stepper.outflow) > unseen / CANCELLING)
        return np.where(is_lost, np.nan, stepper.rates)
