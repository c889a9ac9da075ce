"""One step of the scheme, for any number of stages, dimensions and ranks.

The stage values U_1 … U_s on the step (t, t + k] solve

    M (U_i − u) + Σ_l A_il B(t + c_l k) Z_l = ∫_t^{t + c_i k} G dt,    Z = A⁻¹ (H + k^α W U),

where H is the history's share and Z_l ≈ k ∂_t^{1−α} u at stage l. With one stage, this is the
linear system that opens the paper's Section 5:

    (M + ω_nn Bⁿ) Uⁿ = M Uⁿ⁻¹ + Gⁿ − Bⁿ Σ_j (ω_nj − ω_{n−1,j}) Uʲ.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..fractional.collocation import Collocation
from ..fractional.history import History
from ..fractional.quadrature import INSIDE
from .sources import Load, Sources
from .space import Space, StageSystem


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
        self, space: Space, scheme: Collocation, history: History, sources: Sources, accounts: int
    ) -> None:
        self.space, self.scheme, self.history, self._sources = space, scheme, history, sources
        self.t, self.u = 0.0, np.zeros(space.size)
        self.outflow = self.rates = np.zeros(accounts)

    def attempt(self, t_new: float) -> Trial:
        """Solve M (U − u) + A B Z = G, where Z = A⁻¹ (H + k^α W U)."""
        scheme, t, k = self.scheme, self.t, t_new - self.t
        A, H, G = scheme.A, self._share_of_past(k), self._sources.over(t, t_new, scheme.nodes)
        past, present = scheme.A_inverse.dot(H), scheme.A_inverse.dot(scheme.weights(k))

        def residual(space: Space, u: Floats, U: Floats, Z: Floats) -> Floats:
            return space.load(G) - space.apply_M(U - u) - A.dot(space.apply_B(Z))

        matrix, times = _kronecker_factors(A, present), self._data_times(t_new)
        system = StageSystem(t, t_new, times, self.u, G, past, present, residual, matrix)
        return Trial(t, t_new, self.u, *self.space.solve(system), G)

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
        scheme = self.scheme
        left = self.space.outflow(trial.G, trial.U - self.u, scheme.A, trial.Z)
        self.outflow = self.outflow + left[-1]
        self.rates = scheme.A_inverse[-1] @ left / (trial.t_new - trial.t)
        self.history.append(trial.t_new, trial.U)
        self.t, self.u = trial.t_new, trial.U[-1]


def _kronecker_factors(A: Floats, present: Floats) -> Floats:
    """The system's matrix is I⊗M + Σ_l A[:, l] present[l, :] ⊗ B_l."""
    return np.concatenate([np.eye(len(A))[:, None], A[:, :, None] * present], axis=1)
