"""The constitutive law of a medium, w = (K ∗ u)′, on one step: Z = past + present · U.

U holds the density at the stages, and Z_l ≈ k w the part that moves. For a power law,
past = A⁻¹ H and present = k^α A⁻¹ W, in the notation of the stepper.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Indices
from ..errors import InputError
from ..fem.media import Medium
from ..fractional.ageing import AgedHistory
from ..fractional.collocation import Collocation
from ..fractional.history import History
from ..fractional.local_history import LocalHistory


@dataclass(frozen=True, eq=False)
class ConstitutiveLaw:
    """One medium's constitutive law on one step. Its unknown is the density U itself.

    Attributes:
        past: With shape (stages, size).
        present: With shape (stages, stages), or with such a matrix for each node.
        scheme: The tables for the medium's memory, or for the nearest power law.
        decay: The rate at the stages, as a number or with shape (stages, size).
    """

    k: float
    past: Floats
    present: Floats
    scheme: Collocation
    decay: float | Floats

    def start(
        self, u: Floats, fixed: Indices, values: Floats, mobile: Indices
    ) -> tuple[Floats, Floats]:
        """A first guess U = u, and its Z. The `fixed` entries get `values`: of w if `mobile`."""
        U = u[None].repeat(len(self.past), axis=0)
        U[:, fixed] = values
        if len(mobile):
            Z = self.k * U[:, mobile]
            U[:, mobile] = np.linalg.solve(self.present, Z - self.past[:, mobile])
        return U, self.past + self.present.dot(U)

    def densities(self, U: Floats, Z: Floats) -> Floats:
        return U

    def decayed(self, U: Floats) -> Floats:
        """How much of the density has decayed by each stage."""
        return self.k * self.scheme.A.dot(self.decay * U)

    def mass_factor(self) -> Floats:
        """The derivative of U + `decayed` by U."""
        A = self.scheme.A
        decay = self.decay.T[:, None] if isinstance(self.decay, np.ndarray) else self.decay
        return np.eye(len(A)) + self.k * A * decay

    def missed(self, jump: Floats) -> Floats:
        """The error in Z, if that in U is the polynomial with `jump` at t and 0 at the stages."""
        return np.outer(self.scheme.A_inverse @ self.scheme.jump_weights(self.k), jump)

    def density_change(self, change: Floats) -> Floats:
        """The change of the densities, for a change of the unknown."""
        return change


class UniformTraps:
    """The history of a medium with one memory and one decay. It gives each step's law."""

    def __init__(self, medium: Medium, scheme: Collocation, history: History, size: int) -> None:
        self.scheme, self._decay, self.size = scheme, medium.memory.decay, size
        self.history = AgedHistory(history, scheme, size, medium.age) if medium.age else history

    def begin(self, u: Floats) -> None:
        if isinstance(self.history, AgedHistory):
            self.history.begin(u)

    def law(self, t: float, k: float, times: Floats) -> ConstitutiveLaw:
        scheme, H = self.scheme, self.history.increments(t, k)
        if H.shape != (scheme.stages, self.size):
            reason = f"gives shape {H.shape}, but needs a row for each of {scheme.stages} stages"
            raise InputError(reason, "history")
        past, present = scheme.A_inverse.dot(H), scheme.A_inverse.dot(scheme.weights(k))
        return ConstitutiveLaw(k, past, present, scheme, self._decay)


class LocalTraps:
    """The history of a medium whose memory or decay differs from node to node."""

    def __init__(self, medium: Medium, scheme: Collocation, size: int) -> None:
        assert medium.local and medium.decay
        self.scheme, self._decay, self.size = scheme, medium.decay, size
        self.history = LocalHistory(scheme, medium.local, size, medium.age)

    def begin(self, u: Floats) -> None:
        self.history.begin(u)

    def law(self, t: float, k: float, times: Floats) -> ConstitutiveLaw:
        decay = self._decay(times)
        return ConstitutiveLaw(k, *self.history.law_terms(t, k, decay), self.scheme, decay)


Traps = UniformTraps | LocalTraps
