"""An estimate of the relative L2 error that a step leaves.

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
from .stepper import Stepper, Trial

# Relative accuracy is given up once the solution has decayed by this factor.
EXTINCT = 1e-50
# The share of a step at which B is read, so that data which are singular at t = 0 are finite.
JUST_AFTER = 1e-9
# A step is measured against at least this share of the size that a refused one has shown,
SHARE_OF_COMING = 1e-3
# and at a stop against this share of the size before it, since u may be zero just there.
SHARE_OF_EARLIER = 1e-2
STAGE_WEIGHTS = {2: 7.0, 3: 1.0, 4: 1.0, 5: 0.6}


class ErrorEstimate:
    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper
        self._peak = self._floor = self._path = self._new_path = self._last_size = 0.0

    def __call__(self, trial: Trial, at_stop: bool) -> float:
        if not trial.G.is_resolved:
            return math.inf
        scheme, U = self._stepper.scheme, trial.U
        jump = scheme.at_start @ U - trial.start
        vectors = np.vstack([trial.start, U[-1], U[-1] - trial.start, self._defect(trial, jump)])
        before, after, move, *errors = self._stepper.space.norms(vectors)
        # From u = 0, every first step has the same relative error. The steps that were tried
        # and refused show how large u is about to be.
        self._floor = max(self._floor, SHARE_OF_COMING * after)
        # A solution may pass through zero, and is saved only at stops.
        earlier = SHARE_OF_EARLIER * before if at_stop else before
        size = max(earlier, after, self._floor, EXTINCT * self._peak)
        if size == 0:
            return 0.0
        # Growth dilutes the errors made so far.
        self._new_path = self._path * min(before / size, 1) + move / size
        self._last_size = after
        return self._left(trial, max(errors) / size, move / size, self._new_path)

    def _defect(self, trial: Trial, jump: Floats) -> Floats:
        space, scheme, k = self._stepper.space, self._stepper.scheme, trial.t_new - trial.t
        R = scheme.A @ space.apply_B(trial.release.missed(jump))
        if self._stepper.decays:
            lost = trial.release.decayed(np.tile(jump, (scheme.stages, 1)))[-1]
            R += space.apply_M(np.outer(scheme.jump_A, lost))
        just_after = trial.t + max(INSIDE * trial.t, JUST_AFTER * k)
        if space.B_varies_from(just_after):
            at_start = space.apply_B_at(just_after, scheme.at_start @ trial.Z)
            R -= np.outer(scheme.jump_A, at_start - scheme.at_start @ space.apply_B(trial.Z))
        return trial.release.density_change(space.solve_roughly(R))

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

    def accepted(self, at_stop: bool) -> None:
        self._path = self._new_path
        self._peak = max(self._peak, self._last_size)
        if at_stop or self._last_size >= self._floor:
            self._floor = 0.0

    def state(self) -> dict[str, Any]:
        return {"peak": self._peak, "floor": self._floor, "path": self._path}

    def restore(self, facts: dict[str, Any]) -> None:
        self._peak, self._floor, self._path = facts["peak"], facts["floor"], facts["path"]
