"""The family of time-stepping schemes, as tables. One stage is the paper's scheme."""

import math

import numpy as np
from numpy.polynomial import legendre

from ..arrays import Floats

MAX_STAGES = 5


def radau_nodes(stages: int) -> Floats:
    """The Radau IIA nodes 0 < c_1 < … < c_s = 1, the zeros of P_s − P_{s−1} mapped to (0, 1]."""
    series = np.zeros(stages + 1)
    series[-2:] = -1, 1
    nodes = (np.sort(legendre.legroots(series).real) + 1) / 2
    nodes[-1] = 1.0
    return nodes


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


def integrated_basis(nodes: Floats, order: float, points: Floats) -> Floats:
    """(I^order ℓ_j)(points[i]), from I^a τ^m = m! τ^{m+a} / Γ(m+1+a)."""
    powers = np.arange(len(nodes))
    scale = np.array([math.factorial(m) / math.gamma(m + 1 + order) for m in powers])
    return (scale * points[:, None] ** (powers + order)) @ lagrange_coefficients(nodes)


class Collocation:
    """On a step (t, t + k], U is the polynomial through the stage values U_i ≈ u(t + c_i k).

    Attributes:
        alpha, stages: α and s.
        nodes: The c_i.
        A: The Butcher matrix, A_ij = (I^1 ℓ_j)(c_i).
        W: Its fractional twin, W_ij = (I^α ℓ_j)(c_i). For one stage, k^α W is the paper's ω_nn.
        at_start: ℓ_j(0), so that U(t⁺) = at_start @ U.
        jump_A, jump_W: I^1 and I^α, at the nodes, of the polynomial that is 1 at 0 and 0 at
            every node. It is the shape of what U misses, so these weigh the error estimate.
    """

    def __init__(self, alpha: float, stages: int) -> None:
        self.alpha = alpha
        self.stages = stages
        self.nodes = c = radau_nodes(stages)
        self.A = integrated_basis(c, 1.0, c)
        self.A_inverse = np.linalg.inv(self.A)
        self.W = integrated_basis(c, alpha, c)
        self.at_start = lagrange_values(c, np.zeros(1))[0]
        self._with_start = np.append(0.0, c)
        self.jump_A = integrated_basis(self._with_start, 1.0, c)[:, 0]
        self.jump_W = integrated_basis(self._with_start, alpha, c)[:, 0]

    def weights(self, k: float) -> Floats:
        """k^α W: the step's own share of the memory, on a step of length k."""
        return k**self.alpha * self.W

    def jump_weights(self, k: float) -> Floats:
        """k^α jump_W."""
        return k**self.alpha * self.jump_W

    def exponent(self, k: float) -> float:
        """The order α that the memory has on the time scale k."""
        return self.alpha

    def interpolate(self, start: Floats, U: Floats, fraction: float) -> Floats:
        """The value at t + fraction·k of the polynomial through `start` and the stage values."""
        weights = lagrange_values(self._with_start, np.array([fraction]))[0]
        return weights[0] * start + weights[1:] @ U

    @property
    def grading(self) -> float:
        """The γ in t_n = T (n/N)^γ that gives the full order for u = u_0 + O(t^α)."""
        if self.stages == 1 or self.alpha == 1:
            return 1 / self.alpha
        return (self.stages + self.alpha) / (2 * self.alpha)
