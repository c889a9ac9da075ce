"""A memory that differs from node to node, as sums of exponentials on one lattice of rates.

At each node K(t) = floor + impulse δ(t) + Σ_j amounts_j e^{−λ_j t}. The rates λ_j are the same
everywhere, so the modes of all nodes advance together.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..arrays import Complexes, Floats, Indices
from .exponential_sum import OFF_AXIS, WORST, amounts_on_lattice
from .memory import POWER_SPACING, SLOW_RATES, window_rates
from .memory_samples import MemorySamples
from .polynomials import lagrange_values

# Modes that are e^21 times slower than a run is long are constant during it, to nine digits.
CONSTANT_BELOW = 21.0
# The amounts of a formula are found for so many rates at once, since each search has margins.
BLOCK = 256
# At an s this many times below a window's fastest rate, all faster modes act as an impulse.
CLEAR_OF_END = 1e7


class LocalWindow(NamedTuple):
    """K on a range of times. The last axis of all but `rates` counts nodes, or has length 1."""

    rates: Floats
    amounts: Floats
    floor: Floats
    impulse: Floats


class LocalMemory(Protocol):
    """A memory for each node.

    Attributes:
        spacing: The h of the lattice λ_m = e^{mh}.
        kinds: A number for each node, which is the same where the memory is.
    """

    spacing: float
    kinds: Indices

    def phi(self, s: Complexes, nodes: Indices) -> Complexes:
        """Φ at some nodes. `s` has a column for each."""

    def window(self, first: int, last: int) -> LocalWindow:
        """K as a sum over λ_first … λ_{last−1}, and a few rates that stand in for slower ones."""


def _onto_slow_rates(spacing: float) -> tuple[Floats, Floats]:
    """The rates below a window, as shares of the fastest of them, and their interpolation."""
    below = np.exp(spacing * np.arange(-round(CONSTANT_BELOW / spacing), 1))
    return below, lagrange_values(SLOW_RATES, below).T


class LocalPowerLaw:
    """Φ = s^α with an α for each node. The modes beyond a window sum as geometric series."""

    spacing = POWER_SPACING
    kinds: Indices

    def __init__(self, alpha: Floats) -> None:
        self._alpha, self.kinds = np.unique(alpha, return_inverse=True)
        below, onto_slow = _onto_slow_rates(self.spacing)
        powers = below[:, None] ** (1 - self._alpha)
        self._slow, self._slowest = onto_slow @ powers, powers[0]

    def phi(self, s: Complexes, nodes: Indices) -> Complexes:
        return s ** self._alpha[self.kinds[nodes]]

    def window(self, first: int, last: int) -> LocalWindow:
        h, alpha = self.spacing, self._alpha
        weight = h * np.sin(math.pi * np.minimum(alpha, 1 - alpha)) / math.pi
        powers = np.exp(h * np.arange(first - 1, last)[:, None] * (1 - alpha))
        amounts = weight * np.concatenate([powers[0] * self._slow, powers[1:]])
        impulse = weight * math.exp(-h * (last - 1)) * powers[-1] / np.expm1(h * alpha)
        floor = 1.0 * (alpha == 1)
        amounts[0] += weight * powers[0] * self._slowest / (np.expm1(h * (1 - alpha)) + floor)
        at_nodes = (part.take(self.kinds, axis=-1) for part in (amounts, floor, impulse))
        return LocalWindow(window_rates(h, first, last), *at_nodes)


class LocalFunctions:
    """A `LocalMemory` with any Φ(s) at each node.

    Args:
        nodes: Which of the `memories` each node has.
        check: Is called for each window, with a node at which its sum misses Φ, or with None.
    """

    spacing = OFF_AXIS[0]

    def __init__(
        self, memories: Sequence[MemorySamples], nodes: Indices, check: Callable[[int | None], None]
    ) -> None:
        self._memories, self.kinds, self._check = memories, nodes, check
        self._floor = np.array([memory.final_share for memory in memories])
        self._blocks: dict[int, Floats] = {}

    def phi(self, s: Complexes, nodes: Indices) -> Complexes:
        columns = [self._memories[kind].phi(own) for kind, own in zip(self.kinds[nodes], s.T)]
        return np.reshape(columns, s.T.shape).T

    def window(self, first: int, last: int) -> LocalWindow:
        below, onto_slow = _onto_slow_rates(self.spacing)
        amounts = self._amounts(first - len(below), last)
        amounts = np.concatenate([onto_slow @ amounts[: len(below)], amounts[len(below) :]])
        rates = window_rates(self.spacing, first, last)

        # What lies beyond the window acts as a constant and an impulse. Φ at two s gives them,
        # and Φ on the imaginary axis checks the whole.
        slowest, fastest = rates[len(SLOW_RATES)], rates[-1] / CLEAR_OF_END
        s = np.append([slowest, fastest], 1j * np.geomspace(slowest, fastest, 8))
        symbol = np.reshape([memory.symbol(s) for memory in self._memories], (-1, len(s))).T
        rest = symbol - self._floor - s[:, None] / (s[:, None] + rates) @ amounts
        impulse = (rest[1] - rest[0]).real / (fastest - slowest)
        constant = rest[0].real - impulse * slowest
        amounts[0] += constant
        is_wrong = ~(abs(rest - constant - s[:, None] * impulse) <= WORST * abs(symbol)).all(axis=0)
        self._check(next(iter(np.flatnonzero(is_wrong[self.kinds]).tolist()), None))
        at_nodes = (part.take(self.kinds, axis=-1) for part in (amounts, self._floor, impulse))
        return LocalWindow(rates, *at_nodes)

    def _amounts(self, first: int, last: int) -> Floats:
        """The amounts of these rates, indexed [rate, memory]. Only the blocks in use are kept."""
        blocks = range(first // BLOCK, (last - 1) // BLOCK + 1)
        self._blocks = {
            block: self._blocks[block] if block in self._blocks else self._block(block)
            for block in blocks
        }
        return np.concatenate(list(self._blocks.values()))[first % BLOCK :][: last - first]

    def _block(self, block: int) -> Floats:
        slowest = math.exp(self.spacing * BLOCK * block)
        rows = [amounts_on_lattice(m.symbol, slowest, BLOCK, *OFF_AXIS) for m in self._memories]
        return np.reshape(rows, (-1, BLOCK)).T
