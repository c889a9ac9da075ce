"""The transfer functions of a reduced model, at thousands of s at once.

The transform of the system is (Φ M + B) ŵ = b, and û = Φ ŵ / (s + decay), with Φ = Φ(s + decay).
With K = σ M + B for a real σ, it reads (I + (Φ − σ) K⁻¹M) ŵ = K⁻¹b. A Schur form makes K⁻¹M
triangular, so that one back substitution serves all s. Eigenvectors would lose all their digits
under strong drift.
"""

import numpy as np

from ..arrays import Complexes
from .basis_plan import PlannedModel
from .readout import Readout


class TransferFunction:
    """From each input to each row of a readout, in the first `size` free vectors of a basis.

    Args:
        pole: σ, which should be near the |Φ| at which it is evaluated.
    """

    def __init__(self, planned: PlannedModel, size: int, pole: float) -> None:
        from scipy.linalg import schur

        model, factors, inputs = planned.model, planned.factors, planned.inputs
        self._inputs, self._pole, self._decay = inputs, pole, model.system.decay
        self._free, operators = model.free[:size], model.operators[:, :size]
        M, B = operators[0], np.tensordot(factors, operators[1:], 1)
        K, vectors = pole * M + B, np.array([term.vector for term in inputs])
        is_wall = np.array([bool(term.fixes) for term in inputs])[:, None]
        # The vectors on the fixed dofs come first in the basis.
        self._fixed = np.arange(model.free[0] if len(model.free) else model.basis.count)
        self._lifts = model.outputs(is_wall * vectors * model.basis.weights)[:, self._fixed]
        loads = ~is_wall * model.tested(vectors)[:, :size]
        # The right-hand side of an input is `constant` + (Φ − σ) `slope`.
        constant = loads.T - K[:, self._fixed] @ self._lifts.T
        slope = -M[:, self._fixed] @ self._lifts.T
        solved = np.linalg.solve(K[:, self._free], np.hstack([M[:, self._free], constant, slope]))
        self._T, self._Q = schur(solved[:, :size], "complex") if size else (np.eye(0),) * 2
        self._constant, self._slope = np.split(self._Q.conj().T @ solved[:, size:], 2, axis=1)

    def __call__(self, s: Complexes, phi: Complexes, readout: Readout) -> Complexes:
        """With shape (inputs, rows, nodes)."""
        T, shift, to_u = self._T, phi - self._pole, phi / (s + self._decay)
        found = np.zeros((len(self._inputs), len(readout.on_u), len(s)), dtype=complex)
        for index, term in enumerate(self._inputs):
            y = self._constant[:, index, None] + self._slope[:, index, None] * shift
            for i in reversed(range(len(T))):
                y[i] = (y[i] - shift * (T[i, i + 1 :] @ y[i + 1 :])) / (1 + shift * T[i, i])
            rows = found[index]
            for on, factor in (readout.on_u, to_u), (readout.on_w, 1), (readout.on_gain, phi):
                used = on.any(axis=1)
                of_lift = on[used][:, self._fixed] @ self._lifts[index]
                rows[used] += factor * (on[used][:, self._free] @ self._Q @ y + of_lift[:, None])
            if term.fixes == "u":
                rows /= to_u
            rows[readout.booked] += term.accounts[readout.accounts, None]
            rows[readout.is_integrated] /= s
        return found
