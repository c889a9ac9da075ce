"""One step of the scheme, for any number of stages, media, dimensions and ranks.

The stage values U_1 … U_s on the step (t, t + k] solve

    M (U_i − u) + Σ_l A_il B(t + c_l k) Z_l = ∫_t^{t + c_i k} G dt,    Z = A⁻¹ (H + k^α W U),

where H is the history's share and Z_l ≈ k ∂_t^{1−α} u at stage l. Decay at the rate d adds
k M (A d U)_i on the left. With one stage, this is the system that opens the paper's Section 5:

    (M + ω_nn Bⁿ) Uⁿ = M Uⁿ⁻¹ + Gⁿ − Bⁿ Σ_j (ω_nj − ω_{n−1,j}) Uʲ.

The second equation is the medium's `ConstitutiveLaw`. Several media have one each, and share Z.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats
from ..fem.system import SemidiscreteSystem
from ..fractional.collocation import Collocation
from ..fractional.quadrature import INSIDE
from .constitutive_law import ConstitutiveLaw, Traps
from .coupling import CoupledLaw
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
    law: ConstitutiveLaw | CoupledLaw


class Stepper:
    """Solves the stage equations of a step, and keeps the step if asked to.

    Args:
        traps: The state of each of the system's media.

    Attributes:
        t, u: The time reached, and the density as a vector of `space` for each medium in turn.
        outflow, rates: The mass that has left by each account, and how fast it leaves.
        scheme: The tables for the memory that is nearest to normal diffusion.
    """

    def __init__(
        self, system: SemidiscreteSystem, space: Space, traps: Sequence[Traps], sources: Sources
    ) -> None:
        self._system, self.space, self._traps, self._sources = system, space, traps, sources
        self.scheme: Collocation = max((own.scheme for own in traps), key=lambda s: s.first_order)
        self.history = traps[0].history if len(traps) == 1 else Histories(traps)
        self.decays = system.decays
        self.t, self.u = 0.0, np.zeros(len(traps) * space.size)
        self.outflow = self.rates = np.zeros(system.balance.count)

    def begin(self) -> None:
        """Take `u` as the density with which the traps have aged."""
        for traps, u in zip(self._traps, np.split(self.u, len(self._traps))):
            traps.begin(u)

    def attempt(self, t_new: float) -> Trial:
        """Solve M (U − u) + A B Z = G, where the law is Z = A⁻¹ (H + k^α W U)."""
        A, t, times = self.scheme.A, self.t, self._data_times(t_new)
        if t == 0:
            self.begin()
        law = self._law(t_new - t, times)
        G = self._sources.over(t, t_new, self.scheme.nodes)

        def residual(space: Operators, u: Floats, X: Floats, Z: Floats) -> Floats:
            gain = self._gain(law, u, law.densities(X, Z))
            return space.load(G) - space.apply_M(gain) - A.dot(space.apply_B(Z))

        # The system's matrix is (I + d k A) ⊗ M + Σ_l A[:, l] present[l, :] ⊗ B_l.
        factors = law.mass_factor()[:, None], A[:, :, None] * law.present
        matrix = np.concatenate(factors, axis=1)
        X, Z = self.space.solve(StageEquations(t, t_new, times, self.u, G, law, residual, matrix))
        return Trial(t, t_new, self.u, law.densities(X, Z), Z, G, law)

    def _law(self, k: float, times: Floats) -> ConstitutiveLaw | CoupledLaw:
        laws = [traps.law(self.t, k, times) for traps in self._traps]
        if self._system.is_uniform:
            return laws[0]
        return CoupledLaw(laws, self._system.media, self.scheme)

    def _gain(self, law: ConstitutiveLaw | CoupledLaw, u: Floats, U: Floats) -> Floats:
        """U − u, and what has decayed on the way."""
        return U - u + law.decayed(U) if self.decays else U - u

    def _data_times(self, t_new: float) -> Floats:
        """The stage times, with the last kept clear of a jump at the step's end."""
        return np.minimum(self.t + (t_new - self.t) * self.scheme.nodes, t_new * (1 - INSIDE))

    def booked(self, trial: Trial, G: Load, u: Floats, U: Floats, Z: Floats) -> Floats:
        """The mass that leaves by each account up to each stage. It is linear in G, u, U and Z."""
        left = self.space.outflow(G, self._gain(trial.law, u, U), self.scheme.A, Z)
        if self.decays:
            left[:, -1] += self.space.masses(trial.law.decayed(U))
        return left

    def commit(self, trial: Trial) -> None:
        scheme, k = self.scheme, trial.t_new - trial.t
        left = self.booked(trial, trial.G, self.u, trial.U, trial.Z)
        self.outflow = self.outflow + left[-1]
        self.rates = scheme.A_inverse[-1] @ left / k
        self.history.append(trial.t_new, trial.U)
        self.t, self.u = trial.t_new, trial.U[-1]

    def change_space(self, space: Space, convert: Callable[[Floats], Floats]) -> None:
        """Go on in another space or basis. `convert` takes rows of vectors there."""
        facts, rows = self.history.state()
        self.history.restore(facts, convert(rows))
        self.u = convert(self.u.reshape(len(self._traps), self.space.size)).ravel()
        self.space = space
        for traps in self._traps:
            traps.size = space.size


class Histories:
    """The histories of several media, kept and stored as one."""

    def __init__(self, traps: Sequence[Traps]) -> None:
        self._histories = [own.history for own in traps]

    def append(self, t: float, U: Floats) -> None:
        for history, own in zip(self._histories, np.split(U, len(self._histories), axis=1)):
            history.append(t, own)

    def state(self) -> tuple[dict[str, Any], Floats]:
        facts, blocks = zip(*(history.state() for history in self._histories))
        return {"media": list(facts), "rows": [len(rows) for rows in blocks]}, np.vstack(blocks)

    def restore(self, facts: dict[str, Any], rows: Floats) -> None:
        blocks = np.split(rows, np.cumsum(facts["rows"])[:-1])
        for history, own, block in zip(self._histories, facts["media"], blocks):
            history.restore(own, block)
