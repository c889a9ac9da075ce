"""The transfer functions of a reduced model, at thousands of s at once.

With one memory and K = σ M + B for a real σ, the system reads (I + (Φ − σ) K⁻¹M) ŵ = K⁻¹b. A Schur
form makes K⁻¹M triangular, so that one back substitution serves all s. Eigenvectors would lose
all their digits under strong drift. With several memories, each s needs a dense solve.
"""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Complexes, Floats
from ..linear.basis import CAPACITY
from .planned_model import PlannedModel

# Φ − σ counts as at least this share of σ, which changes nothing but for rounding.
ROUNDING = 1e-16

_DIRECTION = np.random.default_rng(0).choice([-1.0, 1.0], CAPACITY)


class Functionals(NamedTuple):
    """Linear functionals of a reduced solution, as rows that multiply its coefficients.

    Attributes:
        on_w: With shape (rows, vectors). It multiplies ŵ.
        on_u, on_gain: The same for each capacity. They multiply Φ ŵ / (s + decay), and Φ ŵ.
        on_start: With shape (media, rows): the values for each medium's initial density.
        on_accounts: With shape (rows, accounts). It multiplies what an input itself books.
        is_integrated: Which rows are integrals over time.
        outputs: How many rows come first that are not the coefficients themselves.
    """

    on_w: Floats
    on_u: Floats
    on_gain: Floats
    on_start: Floats
    on_accounts: Floats
    is_integrated: np.ndarray
    outputs: int

    @classmethod
    def zeros(
        cls, rows: int, capacities: int, vectors: int, media: int, accounts: int, outputs: int
    ) -> "Functionals":
        on_u, on_gain = np.zeros((2, capacities, rows, vectors))
        others = np.zeros((media, rows)), np.zeros((rows, accounts)), np.zeros(rows, dtype=bool)
        return cls(np.zeros((rows, vectors)), on_u, on_gain, *others, outputs)

    def with_random_rows(self) -> "Functionals":
        """These rows, and then for each output a row of the same norm and a random direction.

        Such a row sees an error of the solution wherever that lies, and so estimates the most
        that it can do to the output.
        """
        count, direction = self.outputs, _DIRECTION[: self.on_w.shape[1]]

        def extended(on: Floats) -> Floats:
            lengths = np.linalg.norm(on[..., :count, :], axis=-1, keepdims=True)
            return np.concatenate([on, lengths * direction], axis=-2)

        return Functionals(
            extended(self.on_w),
            extended(self.on_u),
            extended(self.on_gain),
            np.hstack([self.on_start, np.zeros((len(self.on_start), count))]),
            np.vstack([self.on_accounts, np.zeros_like(self.on_accounts[:count])]),
            np.append(self.is_integrated, self.is_integrated[:count]),
            count,
        )


class TransferFunction:
    """The transfer function from each input to some functionals, in `size` free basis vectors.

    Args:
        pole: σ, which should be near the |Φ| at which it is evaluated.
    """

    def __init__(self, planned: PlannedModel, size: int, pole: float) -> None:
        self._transformed, self._pencil, self._pole = (
            planned.transformed,
            planned.pencil(size),
            pole,
        )
        self._Q: Complexes = np.eye(size, dtype=complex)
        self._T: Complexes | None = None
        if len(self._pencil.M) == 1 and size:
            self._triangulate()

    def _triangulate(self) -> None:
        ((M,), B, loads, lifts, free, fixed) = self._pencil
        K = self._pole * M + B
        # The right-hand side of an input is `constant` + (Φ − σ) `slope`.
        constant, slope = loads - K[:, fixed] @ lifts, -M[:, fixed] @ lifts
        solved = np.linalg.solve(K[:, free], np.hstack([M[:, free], constant, slope]))
        self._T, self._Q = _complex_schur(solved[:, : len(free)])
        self._constant, self._slope = np.split(self._Q.conj().T @ solved[:, len(free) :], 2, axis=1)

    def _states(self, phi: Complexes) -> Complexes:
        """Q times these are the free coefficients of ŵ. The shape is (inputs, size, nodes)."""
        if (T := self._T) is None:
            return self._pencil.solve(phi)
        shift = phi[0] - self._pole
        # Divided by Φ − σ, the matrix is T + I / (Φ − σ).
        inverse = 1 / np.where(shift == 0, ROUNDING * self._pole, shift)
        y: Any = self._constant.T[..., None] * inverse + self._slope.T[..., None]
        pivots = 1 / (T.diagonal()[:, None] + inverse)
        for own in y:
            for i in reversed(range(len(T))):
                own[i] -= T[i, i + 1 :].dot(own[i + 1 :])
                own[i] *= pivots[i]
        return y

    def __call__(self, s: Complexes, phi: Complexes, rows: Functionals) -> Complexes:
        """With shape (inputs, rows, nodes). `phi` has a row for each capacity."""
        transformed, (*_, lifts, free, fixed) = self._transformed, self._pencil
        to_u = phi / (s + np.array([[term.decay] for term in transformed.capacities]))
        found = np.zeros((len(transformed.inputs), len(rows.on_w), len(s)), dtype=complex)
        y = self._states(phi)
        for on, factor in (rows.on_w, 1), *zip(rows.on_u, to_u), *zip(rows.on_gain, phi):
            if len(used := np.flatnonzero(on.any(axis=1))):
                of_lifts = (on[used][:, fixed] @ lifts).T[..., None]
                found[:, used] += factor * (on[used][:, free] @ self._Q @ y + of_lifts)
        for term, own in zip(transformed.inputs, found):
            own += (rows.on_accounts @ term.accounts)[:, None]
            scale = 1 if term.scale is None else term.scale(s)
            own *= scale
            if term.aged is not None:
                decay = transformed.system.media[term.aged].memory.decay
                own += np.outer(rows.on_start[term.aged], (1 - scale) / (s + decay))
        found[:, rows.is_integrated] /= s
        return found


def _complex_schur(A: Floats) -> tuple[Complexes, Complexes]:
    """T and Q with A = Q T Qᴴ. Rotating the real form's 2 × 2 blocks takes a third of the time."""
    from scipy.linalg import schur

    T, Q = schur(A, check_finite=False)
    first = np.flatnonzero(T.diagonal(-1))
    second = first + 1
    # LAPACK gives each block equal diagonal entries, so its eigenvector is (√|b|, i √|c|).
    b, c = abs(T[first, second]), abs(T[second, first])
    G = np.eye(len(A), dtype=complex)
    G[first, first] = G[second, second] = np.sqrt(b / (b + c))
    G[first, second] = G[second, first] = 1j * np.sqrt(c / (b + c))
    return G.conj().T @ T @ G, Q @ G
