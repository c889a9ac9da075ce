"""A steady force without any steps: the Laplace transform, inverted as an expert would script it.

û(s) = s^(α−1) (s^α M + B)⁻¹ M u₀ is summed over one of Weideman and Trefethen's hyperbolas, which
serves all the times at once. Each node takes a complex sparse LU, and symmetry halves their number.
"""

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse.linalg import splu


def hyperbola(first, last, accuracy):
    """The nodes in the upper half plane, and their weights, for times from first to last."""
    angles = np.linspace(np.pi / 4, np.pi / 2, 1000)[1:-1]
    excess = 4 * angles - np.pi
    spans = np.arccosh(((np.pi - 2 * angles) * last / first + excess) / (excess * np.sin(angles)))
    rates = np.pi * (np.pi - 2 * angles) / spans
    best = rates.argmax()
    count = int(np.ceil(-np.log(accuracy) / rates[best]))
    step, size = spans[best] / count, np.pi * excess[best] * count / (spans[best] * last)
    along = 1j * step * (np.arange(count) + 0.5) - angles[best]
    return size * (1 + np.sin(along)), step * size * np.cos(along) / np.pi


def matrices(space, force):
    w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    flux = ufl.grad(w) - force(ufl.SpatialCoordinate(space.mesh)) * w
    forms = w * v * ufl.dx, ufl.dot(flux, ufl.grad(v)) * ufl.dx
    return [fem.assemble_matrix(fem.form(form)).to_scipy().tocsc() for form in forms]


def factorise(matrix):
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", **options)


def release(space, alpha, force, node, times, accuracy):
    """The nodal values at each time, after a release on this node between reflecting walls."""
    M, B = matrices(space, force)
    load = (np.arange(M.shape[0]) == node).astype(complex)
    u = np.zeros((len(times), len(load)))
    for s, weight in zip(*hyperbola(min(times), max(times), accuracy)):
        transform = s ** (alpha - 1) * factorise(s**alpha * M + B).solve(load)
        u += np.outer(weight * np.exp(s * np.array(times)), transform).real
    return u
