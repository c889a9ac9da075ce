"""An affine approximation of an operator that does not split, from snapshots in time.

The remainder R(t) of B(t) is close to the span of a few of its snapshots, as in the empirical
interpolation method: R(t) ≈ Σ_j θ_j(t) R_j. A snapshot that the R_j miss becomes the next of them.
On a window of time, the θ_j are the Chebyshev interpolants of their values at a few snapshots.
"""

import numpy as np
from numpy.polynomial import chebyshev

from ..arrays import Floats
from ..errors import Error
from ..fem.assembly import TimeDependentForm
from ..linear.basis import Outgrown
from ..parallel import largest, total
from .model import ReducedModel

# The snapshots of a window. One more checks the interpolant, at the place that follows.
NODES = chebyshev.chebpts1(20)
CHECKED = -0.618
# The interpolant's error is about the size of this many of its last coefficients.
TAIL = 2
# A window shorter than this many steps saves no assemblies.
FEWEST_STEPS = 8
# A window that fails is shortened by this factor.
SHORTER = 4
# After one that succeeds, the next may be longer by this factor.
LONGER = 2
# A smaller share of a row of B is lost in its rounding.
ROUNDING = 2e-16
# More parts would take more memory than a run in the full space.
MOST_SNAPSHOTS = 24


class InterpolatedOperator:
    """The remainder of B as Σ_j θ_j(t) R_j. It adds the R_j to the model, as further parts.

    Args:
        tolerance: The error allowed in the remainder, relative to its size. Both are measured row
            by row against B, so that small cells and slow regions count in full.
    """

    def __init__(self, model: ReducedModel, tolerance: float, end: float) -> None:
        assert isinstance(model.system.operator, TimeDependentForm)
        self._model, self._system, self._operator = model, model.system, model.system.operator
        self._tolerance, self._end, self._length = tolerance, end, end
        self._snapshots: list[Floats] = []
        self._window = 0.0, 0.0
        self._coefficients: Floats = np.zeros((len(NODES), 0))
        self._retry_at = 0.0

    def factors(self, times: Floats) -> Floats:
        """The θ_j, with shape (times, snapshots). This may add snapshots."""
        start, end = self._window
        if not self._operator.has_remainder:
            return np.zeros((len(times), 0))
        if start <= times.min() and times.max() <= end:
            places = (2 * times - start - end) / (end - start)
            rows = list(chebyshev.chebvander(places, len(NODES) - 1) @ self._coefficients)
        else:
            rows = [self._fit(self._assemble(t)) for t in times]
        return self._padded(rows)

    def cover(self, t: float, t_new: float) -> None:
        """Find a window that holds this step, where that pays. Else each time is assembled."""
        operator, events, k = self._operator, self._system.events, t_new - t
        # What the user may change between steps cannot be read ahead.
        if not operator.has_remainder or operator.has_inputs or t < self._retry_at:
            return
        if self._window[0] <= t and t_new <= self._window[1]:
            return
        stop = float(events.times[events.times > t].min(initial=self._end))
        end = events.reach(t, min(t + self._length, stop), self._tolerance)
        while end - t > FEWEST_STEPS * k:
            if self._interpolate(t, end):
                self._length = LONGER * (end - t)
                return
            end = t + (end - t) / SHORTER
        self._retry_at, self._length = t + FEWEST_STEPS * k, SHORTER**2 * FEWEST_STEPS * k

    def _interpolate(self, start: float, end: float) -> bool:
        """Make this the window, if the interpolant meets the tolerance on it."""
        *times, checked = (start + end + (end - start) * np.append(NODES, CHECKED)) / 2
        try:
            values = self._padded([self._fit(self._assemble(t)) for t in times])
            snapshot = self._assemble(checked)
        except Error:
            # If the data are undefined there, the step that gets there will say so.
            return False
        coefficients = np.asarray(chebyshev.chebfit(NODES, values, len(NODES) - 1), dtype=float)
        missed = snapshot - self._combine(np.asarray(chebyshev.chebval(CHECKED, coefficients)))
        error = max(map(self._size, [missed, *map(self._combine, coefficients[-TAIL:])]))
        size = max(self._size(snapshot), self._size(self._combine(coefficients[0])))
        if error > max(self._tolerance * size, len(NODES) * ROUNDING):
            return False
        self._window, self._coefficients = (start, end), coefficients
        return True

    def _assemble(self, t: float) -> Floats:
        """R(t). From then on, `_size` measures against the rows of B(t)."""
        times, pattern = np.array([t]), self._system.pattern
        snapshot = self._operator.remainder(times)[0]
        whole = snapshot + self._operator.factors(times)[0] @ self._operator.parts
        self._rows = pattern.sum_by_row(abs(whole[: pattern.entries]))
        self._rows[self._rows == 0] = np.inf
        return snapshot

    def _size(self, flat: Floats) -> float:
        pattern = self._system.pattern
        return largest(pattern.comm, pattern.sum_by_row(abs(flat[: pattern.entries])) / self._rows)

    def _fit(self, snapshot: Floats) -> Floats:
        """Its θ_j by least squares. The R_j are orthonormal, and gain one if it is missed."""
        system, entries = self._system, self._system.pattern.entries
        allowed, factors = self._tolerance * self._size(snapshot), np.zeros(len(self._snapshots))
        # Gram and Schmidt's method needs a second pass.
        for _ in range(2):
            along = total(system.comm, [R[:entries] @ snapshot[:entries] for R in self._snapshots])
            factors, snapshot = factors + along, snapshot - self._combine(along)
            if self._size(snapshot) <= max(allowed / len(NODES), ROUNDING):
                return factors
        if len(self._snapshots) == MOST_SNAPSHOTS:
            raise Outgrown(f"the operator is no sum of {MOST_SNAPSHOTS} products a(t) b(x)")
        norm = float(total(system.comm, snapshot[:entries] @ snapshot[:entries])) ** 0.5
        self._snapshots.append(snapshot / norm)
        self._model.add_part(self._snapshots[-1])
        return np.append(factors, norm)

    def _combine(self, factors: Floats) -> Floats:
        flat = np.zeros(self._operator.parts.shape[1])
        for factor, R in zip(factors, self._snapshots):
            flat += factor * R
        return flat

    def _padded(self, rows: list[Floats]) -> Floats:
        """Parts that came later have the factor zero."""
        padded = np.zeros((len(rows), len(self._snapshots)))
        for target, row in zip(padded, rows):
            target[: len(row)] = row
        return padded
