"""The family of time-stepping schemes, as tables. One stage is the paper's scheme."""

import functools
import math

import numpy as np
from numpy.polynomial import legendre

from ..arrays import Floats
from ..errors import InputError
from .memory import Memory, power_law
from .polynomials import exponential_moments, lagrange_coefficients, lagrange_values

MAX_STAGES = 5
# Steps come from a ladder of lengths, and go up and down a few rungs.
REMEMBERED_LENGTHS = 64
# Where a memory is of low order only between two time scales, u is smooth at the start.
GRADED_ORDER = 0.5


def radau_nodes(stages: int) -> Floats:
    """The Radau IIA nodes 0 < c_1 < … < c_s = 1, the zeros of P_s − P_{s−1} mapped to (0, 1]."""
    series = np.zeros(stages + 1)
    series[-2:] = -1, 1
    nodes = (np.sort(legendre.legroots(series).real) + 1) / 2
    nodes[-1] = 1.0
    return nodes


def integrated_basis(nodes: Floats, order: float, points: Floats) -> Floats:
    """(I^order ℓ_j)(points[i]), from I^a τ^m = m! τ^{m+a} / Γ(m+1+a)."""
    powers = np.arange(len(nodes))
    scale = np.array([math.factorial(m) / math.gamma(m + 1 + order) for m in powers])
    return (scale * points[:, None] ** (powers + order)) @ lagrange_coefficients(nodes)


class Collocation:
    """The tables of collocation at the Radau IIA nodes.

    On a step (t, t + k], U is the polynomial through the stage values U_i ≈ u(t + c_i k).

    Attributes:
        memory, stages: The kernel K, given as such or by the α of K = ω_α, and s.
        first_order: The order α that the memory has at the shortest times.
        nodes: The c_i.
        A: The Butcher matrix, A_ij = (I^1 ℓ_j)(c_i).
        W: Its twin for a power law, W_ij = (I^α ℓ_j)(c_i). One stage has k^α W = ω_nn.
        at_start: ℓ_j(0), so that U(t⁺) = at_start @ U.
        jump_A, jump_W: I^1 and I^α, at the nodes, of the polynomial that is 1 at 0 and 0 at
            every node. It is the shape of what U misses, so these weigh the error estimate.
    """

    def __init__(self, memory: Memory | float, stages: int) -> None:
        self.memory = memory if isinstance(memory, Memory) else power_law(memory)
        self.first_order = alpha = float(self.memory.orders[1][-1])
        self.stages = stages
        self.nodes = c = radau_nodes(stages)
        self.A = integrated_basis(c, 1.0, c)
        self.A_inverse = np.linalg.inv(self.A)
        self.W = integrated_basis(c, alpha, c)
        self.at_start = lagrange_values(c, np.zeros(1))[0]
        with_start = np.append(0.0, c)
        self.jump_A = integrated_basis(with_start, 1.0, c)[:, 0]
        self.jump_W = integrated_basis(with_start, alpha, c)[:, 0]
        self._with_start = with_start.tolist()
        # Seen backwards from c_i, on (0, c_i): the monomials of each ℓ_j, then of the jump's shape.
        self._backwards = np.zeros((stages, stages + 1, stages + 1))
        for table, node in zip(self._backwards, c):
            table[:-1, :-1] = node * lagrange_coefficients(1 - c / node)
            table[:, -1] = node * lagrange_coefficients(1 - with_start / node)[:, 0]
        self._own_share = functools.lru_cache(REMEMBERED_LENGTHS)(self._sum_exponentials)

    @property
    def alpha(self) -> float:
        """A history that counts on it would solve another equation, if there is no such α."""
        if self.memory.alpha is None:
            raise InputError(
                "reads scheme.alpha, but with `memory` or `decay` the kernel is no power law. "
                'Use "fast" or "direct", or take the kernel from scheme.memory',
                "history",
            )
        return self.memory.alpha

    def weights(self, k: float) -> Floats:
        """(K ∗ ℓ_j)(c_i k), or k^α W: the step's own share of the memory, for the length k."""
        if self.memory.alpha is None:
            return self._own_share(k)[0]
        return k**self.alpha * self.W

    def jump_weights(self, k: float) -> Floats:
        """The same for the jump's shape: k^α jump_W."""
        if self.memory.alpha is None:
            return self._own_share(k)[1]
        return k**self.alpha * self.jump_W

    def _sum_exponentials(self, k: float) -> tuple[Floats, Floats]:
        memory, stages = self.memory, self.stages
        rates, amounts, impulse = memory.window(*memory.span(k, k))
        moments = exponential_moments((k * self.nodes[:, None] * rates).ravel(), stages + 1)
        sums = moments.reshape(stages + 1, stages, -1).dot(k * amounts)
        both = (sums.T[:, None] @ self._backwards)[:, 0]
        weights = both[:, :-1] + k * memory.floor * self.A
        weights.flat[:: stages + 1] += impulse
        return weights, both[:, -1] + k * memory.floor * self.jump_A

    def exponent(self, k: float) -> float:
        """The order α that the memory has on the time scale k."""
        return self.memory.exponent(k)

    def interpolate(self, start: Floats, U: Floats, fraction: float) -> Floats:
        """The value at t + fraction·k of the polynomial through `start` and the stage values."""
        nodes = self._with_start
        first, *rest = (
            math.prod([(fraction - other) / (node - other) for other in nodes if other != node])
            for node in nodes
        )
        return first * start + np.dot(rest, U)

    @property
    def grading(self) -> float:
        """The γ in t_n = T (n/N)^γ that gives the full order for u = u_0 + O(t^α)."""
        alpha = min(self.first_order, max(float(self.memory.orders[1].min()), GRADED_ORDER))
        if self.stages == 1 or self.memory.is_classical:
            return 1 / alpha
        return (self.stages + alpha) / (2 * alpha)
