"""The small dense system of a step in a subspace."""

import numpy as np

from ..arrays import Floats


class Bordered:
    """Σ_q C_q ⊗ matrices[q], with one equation for each stage replaced by the balance of mass.

    Galerkin's method keeps the mass only if the constant is in the basis. But the constant would
    spread each step's error over the whole domain, and spoil moments and far-off rates. So it
    serves as a test function alone, in place of its own projection on the basis.

    Args:
        coefficients: The C_q, indexed [q, i, j].
        matrices, sums: The projected parts [q, a, b], M first, and their exact column sums [q, b].
    """

    def __init__(self, coefficients: Floats, matrices: Floats, sums: Floats) -> None:
        from scipy.linalg import lapack

        self.coefficients, self._substitute = coefficients, lapack.dgetrs
        stages, size = coefficients.shape[1], sums.shape[1]
        self._unit = float(np.linalg.norm(sums[0]))
        if not self._unit:
            return
        parts = np.zeros((len(matrices), size + 1, size + 1))
        parts[:, :size, :size], parts[:, size, :size] = matrices, sums / self._unit
        # The transpose, which LAPACK reads without a copy.
        K = np.empty((stages, size + 1, stages, size + 1))
        flat = parts.transpose(0, 2, 1).reshape(len(parts), -1)
        for i in range(stages):
            K[:, :, i] = (coefficients[:, i].T @ flat).reshape(stages, size + 1, size + 1)
            K[i, size, i, :size] = sums[0] / self._unit
        *self._factors, _ = lapack.dgetrf(K.reshape(stages * (size + 1), -1).T, overwrite_a=True)

    def solve(self, R: Floats, sums: Floats) -> Floats:
        if not self._unit:
            return np.zeros_like(R)
        b = np.concatenate([R, sums[:, None] / self._unit], axis=1)
        return self._substitute(*self._factors, b.ravel())[0].reshape(b.shape)[:, :-1]
