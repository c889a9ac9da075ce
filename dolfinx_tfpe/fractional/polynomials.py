"""Lagrange polynomials on a step, and their integrals against exponentials."""

import numpy as np
from numpy.polynomial import legendre

from ..arrays import Floats

_POINTS, _WEIGHTS = legendre.leggauss(12)
GAUSS_POINTS, GAUSS_WEIGHTS = (_POINTS + 1) / 2, _WEIGHTS / 2
# Up to this z the Gauss rule integrates e^{−zσ} to rounding. Beyond it, the closed form is stable.
STEEP = 4.0


def lagrange_values(nodes: Floats, points: Floats) -> Floats:
    """ℓ_j(points[i]) for the Lagrange basis on `nodes`, with shape (points, nodes)."""
    own = np.eye(len(nodes), dtype=bool)
    gaps = np.where(own, 1.0, nodes[:, None] - nodes)
    return np.where(own, 1.0, (points[:, None, None] - nodes) / gaps).prod(axis=2)


def lagrange_coefficients(nodes: Floats) -> Floats:
    """The coefficient of τ^m in ℓ_j(τ), with shape (m, j)."""
    columns = []
    for j, node in enumerate(nodes):
        column = np.ones(1)
        for other in (*nodes[:j], *nodes[j + 1 :]):
            column = np.convolve(column, [-other, 1]) / (node - other)
        columns.append(column)
    return np.transpose(columns)


_POWERS = GAUSS_WEIGHTS * GAUSS_POINTS ** np.arange(8)[:, None]
_EXPONENTS = -GAUSS_POINTS[:, None]


def exponential_moments(z: Floats, count: int) -> Floats:
    """∫₀¹ e^{−zσ} σ^m dσ for m < count and a vector z ≥ 0, with shape (count, z)."""
    moments = np.empty((count, len(z)))
    steep = np.maximum(z, STEEP)
    # Exponentials that underflow are slow.
    far_end = np.exp(-np.minimum(steep, 100.0))
    moments[0] = (1 - far_end) / steep
    for m in range(1, count):
        moments[m] = (m * moments[m - 1] - far_end) / steep
    gentle = (z < STEEP).nonzero()[0]
    moments[:, gentle] = _POWERS[:count].dot(np.exp(_EXPONENTS * z[gentle]))
    return moments
