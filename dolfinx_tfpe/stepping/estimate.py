"""An estimate of the error that a step leaves, in the density and in the curves.

U may jump at the start of a step, but u does not. So U misses about J·ψ, where J is the jump and
ψ is the polynomial that is 1 at the start and 0 at every stage. The stage equations turn that,
and the change of B within the step, into an error E. One rough solve finds E. It is far sharper
than J alone, because the solve damps what the equation damps.
"""

import math
from typing import Any

import numpy as np

from ..arrays import Floats
from ..fractional.quadrature import INSIDE
from .norms import CurveNorm
from .stepper import Stepper, Trial

# Relative accuracy is given up once the solution has decayed by this factor.
EXTINCT = 1e-50
# The share of a step at which B is read, so that data which are singular at t = 0 are finite.
JUST_AFTER = 1e-9
# A step is measured against at least this share of the size that a refused one has shown.
SHARE_OF_COMING = 1e-3
# At a stop it is measured against this share of the size before it, since u may be zero just there.
SHARE_OF_EARLIER = 1e-2
# A curve tightens the tolerance by at most this factor, so that its rounding cannot stall the run.
MOST_DEMAND = 1e3
# By the number of stages: the error at the end of a step, over the largest within it.
STAGE_WEIGHTS = {2: 7.0, 3: 1.0, 4: 1.0, 5: 0.6}


class ErrorEstimate:
    """Gives a trial step's relative L2 error, or more if a curve errs by more than it may.

    Args:
        tolerance: That of the steps. A curve at its limit counts as an error of this size.
    """

    def __init__(self, stepper: Stepper, tolerance: float, norm: CurveNorm | None) -> None:
        self._stepper, self._tolerance, self._norm = stepper, tolerance, norm
        self._trial: Trial | None = None
        self._in_curves: Floats | None = None
        self._peak = self._floor = self._path = self._new_path = self._last_size = 0.0

    def __call__(self, trial: Trial, at_stop: bool) -> float:
        if not trial.G.is_resolved:
            return math.inf
        error, factor, *defects = self._of_density(trial, at_stop)
        if self._norm is None or error > self._tolerance:
            return error
        self._trial, self._in_curves = (
            trial,
            factor * self._norm.changes(self._stepper, trial, *defects),
        )
        of_curves = self._tolerance * self._norm(trial.t_new, self._in_curves)
        return min(max(error, of_curves), MOST_DEMAND * error)

    def _of_density(self, trial: Trial, at_stop: bool) -> tuple[float, float, Floats, Floats]:
        """The relative L2 error, its ratio to the step's own, and the arguments of the norm."""
        scheme, U = self._stepper.scheme, trial.U
        jump = scheme.at_start @ U - trial.start
        missed = trial.law.missed(jump)
        defect = self._defect(trial, jump, missed)
        E = trial.law.density_change(defect)
        vectors = np.vstack([trial.start, U[-1], U[-1] - trial.start, E])
        before, after, move, *errors = self._stepper.space.norms(vectors)
        # From u = 0, every first step has the same relative error. The steps that were tried
        # and refused show how large u is about to be.
        self._floor = max(self._floor, SHARE_OF_COMING * after)
        # A solution may pass through zero, and is saved only at stops.
        earlier = SHARE_OF_EARLIER * before if at_stop else before
        size = max(earlier, after, self._floor, EXTINCT * self._peak)
        if size == 0:
            return 0.0, 0.0, defect, missed
        # Growth dilutes the errors made so far.
        self._new_path = self._path * min(before / size, 1) + move / size
        self._last_size = after
        largest = max(errors) / size
        left = self._left(trial, largest, move / size, self._new_path)
        return left, left / largest if largest else 0.0, defect, missed

    def _defect(self, trial: Trial, jump: Floats, missed: Floats) -> Floats:
        space, scheme, k = self._stepper.space, self._stepper.scheme, trial.t_new - trial.t
        R = scheme.A @ space.apply_B(missed)
        if self._stepper.decays:
            lost = trial.law.decayed(np.tile(jump, (scheme.stages, 1)))[-1]
            R += space.apply_M(np.outer(scheme.jump_A, lost))
        just_after = trial.t + max(INSIDE * trial.t, JUST_AFTER * k)
        if space.B_varies_from(just_after):
            at_start = space.apply_B_at(just_after, scheme.at_start @ trial.Z)
            R -= np.outer(scheme.jump_A, at_start - scheme.at_start @ space.apply_B(trial.Z))
        return space.solve_roughly(R)

    def _left(self, trial: Trial, error: float, move: float, path: float) -> float:
        """From the largest error at a stage, to the error that such steps leave in the end.

        `move` is the step's change in u and `path` is the sum of all moves, both relative to u.
        Errors add up along the path, the more so the nearer α is to 1. The end of a step is more
        accurate than its other stages. The constants are fitted, as docs/method.md reports.
        """
        scheme = self._stepper.scheme
        alpha, stages = scheme.exponent(trial.t_new - trial.t), scheme.stages
        # The path's final length is not known, so later steps must claim ever smaller shares.
        caution = (1 + path) ** (0.4 * alpha**2)
        if stages == 1:
            steps = min(trial.t_new / (trial.t_new - trial.t), path / (move or 1e-300))
            added_up = (10 - 4 * alpha) * caution * max(steps, 1) ** alpha
            return min(error * added_up, 3 * move * (1 + path))
        at_once = STAGE_WEIGHTS[stages] * (1 - 0.5 * alpha**4 * (stages > 3))
        added_up = alpha * path * min(move, 1) ** (stages - 2) * caution / 2 ** (stages - 1)
        return error * (at_once + added_up)

    def accepted(self, trial: Trial, at_stop: bool, at_jump: bool) -> Floats | None:
        """Note a step that is kept. With a norm, gives the error that it makes in each column."""
        if self._norm and trial is not self._trial:
            _, factor, *defects = self._of_density(trial, at_stop)
            self._in_curves = factor * self._norm.changes(self._stepper, trial, *defects)
        if self._norm:
            self._norm.accepted(trial.t_new - trial.t, at_jump)
        self._trial = None
        self._path = self._new_path
        self._peak = max(self._peak, self._last_size)
        if at_stop or self._last_size >= self._floor:
            self._floor = 0.0
        return self._in_curves

    def state(self) -> dict[str, Any]:
        return {"peak": self._peak, "floor": self._floor, "path": self._path}

    def restore(self, facts: dict[str, Any]) -> None:
        self._peak, self._floor, self._path = facts["peak"], facts["floor"], facts["path"]
