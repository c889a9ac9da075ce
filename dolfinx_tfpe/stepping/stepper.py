"""One step of the scheme, for any number of stages, dimensions and ranks.

The stage values U_1 … U_s on the step (t, t + k] solve

    M (U_i − u) + Σ_l A_il B(t + c_l k) Z_l = ∫_t^{t + c_i k} G dt,    Z = A⁻¹ (H + k^α W U),

where H is the history's share and Z_l ≈ k ∂_t^{1−α} u at stage l. Decay at the rate d adds
d k M (A U)_i on the left. With one stage, this is the system that opens the paper's Section 5:

    (M + ω_nn Bⁿ) Uⁿ = M Uⁿ⁻¹ + Gⁿ − Bⁿ Σ_j (ω_nj − ω_{n−1,j}) Uʲ.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..fractional.collocation import Collocation
from ..fractional.history import History
from ..fractional.quadrature import INSIDE
from .sources import Load, Sources
from .trial_space import Operators, Space, StageEquations


@dataclass(frozen=True, eq=False)
class Trial:
    """A step that has been solved but not yet kept. Arrays have a row for each stage."""

    t: float
    t_new: float
    start: Floats
    U: Floats
    Z: Floats
    G: Load


class Stepper:
    """
    Attributes:
        t, u: The time reached, and the solution as a vector of `space`.
        outflow, rates: The mass that has left by each account, and how fast it leaves.
    """

    def __init__(
        self,
        space: Space,
        scheme: Collocation,
        history: History,
        sources: Sources,
        accounts: int,
        decay: float,
    ) -> None:
        self._decay = decay
        self.space, self.scheme, self.history, self._sources = space, scheme, history, sources
        self.t, self.u = 0.0, np.zeros(space.size)
        self.outflow = self.rates = np.zeros(accounts)

    def attempt(self, t_new: float) -> Trial:
        """Solve M (U − u) + A B Z = G, where Z = A⁻¹ (H + k^α W U)."""
        scheme, t, k = self.scheme, self.t, t_new - self.t
        A, H, G = scheme.A, self._share_of_past(k), self._sources.over(t, t_new, scheme.nodes)
        past, present = scheme.A_inverse.dot(H), scheme.A_inverse.dot(scheme.weights(k))

        def residual(space: Operators, u: Floats, U: Floats, Z: Floats) -> Floats:
            return space.load(G) - space.apply_M(self._gain(u, U, k)) - A.dot(space.apply_B(Z))

        matrix, times = self._kronecker_factors(present, k), self._data_times(t_new)
        equations = StageEquations(t, t_new, times, self.u, G, past, present, residual, matrix)
        return Trial(t, t_new, self.u, *self.space.solve(equations), G)

    def _gain(self, u: Floats, U: Floats, k: float) -> Floats:
        """U − u, and what has decayed on the way."""
        return U - u + self._decayed(U, k) if self._decay else U - u

    def _decayed(self, U: Floats, k: float) -> Floats:
        return (self._decay * k * self.scheme.A).dot(U)

    def _kronecker_factors(self, present: Floats, k: float) -> Floats:
        """The system's matrix is (I + d k A)⊗M + Σ_l A[:, l] present[l, :] ⊗ B_l."""
        A = self.scheme.A
        of_M = np.eye(len(A)) + self._decay * k * A
        return np.concatenate([of_M[:, None], A[:, :, None] * present], axis=1)

    def _share_of_past(self, k: float) -> Floats:
        H, stages = self.history.increments(self.t, k), self.scheme.stages
        if H.shape != (stages, self.space.size):
            reason = f"gives shape {H.shape}, but needs a row for each of {stages} stages"
            raise InputError(reason, "history")
        return H

    def _data_times(self, t_new: float) -> Floats:
        """The stage times, with the last kept clear of a jump at the step's end."""
        return np.minimum(self.t + (t_new - self.t) * self.scheme.nodes, t_new * (1 - INSIDE))

    def commit(self, trial: Trial) -> None:
        scheme, k = self.scheme, trial.t_new - trial.t
        left = self.space.outflow(trial.G, self._gain(self.u, trial.U, k), scheme.A, trial.Z)
        if self._decay:
            left[:, -1] += self.space.masses(self._decayed(trial.U, k))
        self.outflow = self.outflow + left[-1]
        self.rates = scheme.A_inverse[-1] @ left / k
        self.history.append(trial.t_new, trial.U)
        self.t, self.u = trial.t_new, trial.U[-1]

    def change_space(self, space: Space, convert: Callable[[Floats], Floats]) -> None:
        """Go on in another space or basis. `convert` takes rows of vectors there."""
        facts, rows = self.history.state()
        self.history.restore(facts, convert(rows))
        self.space, self.u = space, convert(self.u[None])[0]
