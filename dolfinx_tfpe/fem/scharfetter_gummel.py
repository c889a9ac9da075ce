"""The operator of the positive scheme: each edge's flux is fitted to an exponential.

If an edge has the diffusion d and the drift a from node i to node j, its flux is

    d [β(−p) w_i − β(p) w_j],    p = a / d,    β(p) = p / (e^p − 1),

as in the method of Scharfetter and Gummel. It vanishes where w_j = e^p w_i.
"""

from collections.abc import Callable

import numpy as np

from ..arrays import Floats
from ..linear.patterns import Pattern
from ..parallel import anywhere
from .assembly import TimeDependentForm

# A d below zero by this share of its row's diagonal is that of a right angle, but for rounding.
RIGHT_ANGLE = 1e-10
# Up to this |p| around it, an edge with d < 0 keeps its fitted flux.
RESOLVED = 0.5
# From this |p| on, it is plainly upwinded.
UNRESOLVED = 2.0


def lumped(pattern: Pattern, values: Floats) -> Floats:
    """The diagonal matrix with the same column sums, which gains and loses the same mass."""
    diagonal = np.zeros(pattern.entries)
    diagonal[pattern.diagonal] = pattern.sum_by_column(values)
    return diagonal


def fitted(pattern: Pattern, diffusion: Floats, drift: Floats) -> Floats:
    """The matrix of those fluxes.

    Obtuse cells give edges with d < 0. Where the drift is resolved these keep their sign, and
    the limiter guards them: added diffusion would leave an error that no refinement shrinks.
    Elsewhere they are upwinded, since they would be unstable.
    """
    d = -(diffusion + pattern.transposed(diffusion)) / 2
    a = diffusion + drift
    a -= pattern.transposed(a)
    diagonal = -d[pattern.diagonal]
    d[pattern.diagonal] = 0
    smaller = np.minimum(
        diagonal[pattern.rows], pattern.with_ghosts(diagonal)[pattern.local_columns]
    )
    d[abs(d) < RIGHT_ANGLE * smaller] = 0
    upwind = np.minimum(a, 0)
    with np.errstate(all="ignore"):
        values = np.where(d == 0, upwind, np.where(a == 0, -d, -a / np.expm1(a / d)))
    obtuse = np.flatnonzero(d < 0)
    if anywhere(pattern.comm, len(obtuse) > 0):
        squares = pattern.with_ghosts(pattern.sum_by_row(a * a) / pattern.sum_by_row(d * d))
        p = np.sqrt((squares[pattern.rows[obtuse]] + squares[pattern.local_columns[obtuse]]) / 2)
        x = np.clip((p - RESOLVED) / (UNRESOLVED - RESOLVED), 0, 1)
        values[obtuse] += x * x * (3 - 2 * x) * (upwind[obtuse] - values[obtuse])
    values[pattern.diagonal] = -pattern.sum_by_column(values)
    return values


class FittedOperator:
    """Scharfetter and Gummel's B(t), with the methods of a `TimeDependentForm`.

    It is not linear in its factors.

    Args:
        diffusion, drift: The two edge forms, as values on `pattern`.
        losses: The other terms of B, lumped, as rows of the operator.
        as_row: Makes a row of the operator from values on `pattern`.
    """

    def __init__(
        self,
        pattern: Pattern,
        diffusion: TimeDependentForm,
        drift: TimeDependentForm,
        losses: TimeDependentForm,
        as_row: Callable[[Floats], Floats],
    ) -> None:
        self._pattern, self._as_row = pattern, as_row
        self._forms = diffusion, drift, losses
        self.has_remainder = any(form.has_remainder for form in self._forms)
        self.has_inputs = any(form.has_inputs for form in self._forms)
        self._last: tuple[Floats, Floats] | None = None

    @property
    def assemblies(self) -> int:
        return sum(form.assemblies for form in self._forms)

    def refresh(self, t: float) -> bool:
        changed = [form.refresh(t) for form in self._forms]
        if any(changed):
            self._last = None
        return any(changed)

    def factors(self, times: Floats) -> Floats:
        return np.hstack([form.factors(times) for form in self._forms])

    def at(self, times: Floats, out: Floats | None = None, factors: Floats | None = None) -> Floats:
        rows = self._forms[2].at(times, out=out)
        for t, row in zip(times[:, None], rows):
            row += self._transport(t)
        return rows

    def _transport(self, t: Floats) -> Floats:
        forms = self._forms[:2]
        factors = np.hstack([form.factors(t) for form in forms])
        has_remainder = any(form.has_remainder for form in forms)
        if self._last is None or has_remainder or not np.array_equal(factors, self._last[0]):
            values = fitted(self._pattern, *(form.at(t)[0] for form in forms))
            self._last = factors, self._as_row(values)
        return self._last[1]
