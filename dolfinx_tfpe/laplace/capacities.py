"""The mass term of the transformed system, as a short sum Σ_k Φ_k(s) M_k.

Each medium with one memory and one decay is a term. Where a formula varies them, Φ(s, x) is
interpolated between a few nodes x_k, which empirical interpolation chooses:

    Φ(s, x) ≈ Σ_k Φ(s, x_k) c_k(x),    M_k = M diag(c_k).
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ..arrays import Complexes, Floats, Indices
from ..fem.media import Medium
from ..fem.system import SemidiscreteSystem
from ..fractional.inversion import NotInvertible
from ..parallel import anywhere, total

# At each s, the interpolation may miss this share of the largest Φ.
INTERPOLATION_ERROR = 1e-13
# Each term is one more matrix to project.
MOST_TERMS = 48
# The samples of Φ(s, x) are held as one dense array.
MOST_SAMPLES = 20_000_000


@dataclass(frozen=True, eq=False)
class Capacity:
    """One term Φ_k(s) M_k of the transformed mass matrix.

    It adds weights · Φ ŵ / (s + decay) to its medium's û.

    Attributes:
        medium: Its place among the system's media.
        weights: c_k at each unknown.
        flat: M_k, as the `Assembler` lays it out.
        function: Φ_k(s + decay).
    """

    medium: int
    weights: Floats
    flat: Floats
    function: Callable[[Complexes], Complexes]
    decay: float

    def phi(self, s: Complexes) -> Complexes:
        phi = self.function(s)
        if not np.isfinite(phi).all():
            raise NotInvertible("the memory loses its digits on these scales of time")
        return phi


def capacities_of(system: SemidiscreteSystem, samples: Callable[[], Complexes]) -> list[Capacity]:
    """`samples` gives some s that cover all those at which the terms will be used."""
    terms = []
    for index, medium in enumerate(system.media):
        if medium.local is None:
            memory, inside = medium.memory, np.where(medium.shares > 0, 1.0, 0.0)
            terms.append(Capacity(index, inside, medium.flat, memory.phi, memory.decay))
        else:
            terms += _interpolated(system, index, medium, samples())
    return terms


def _interpolated(
    system: SemidiscreteSystem, index: int, medium: Medium, s: Complexes
) -> list[Capacity]:
    assert medium.local is not None
    assert medium.decay is not None
    comm, local, inside = system.comm, medium.local, np.flatnonzero(medium.shares > 0)
    if medium.age:
        raise NotInvertible("an age goes with a memory or a decay that is a formula in space")
    rates = medium.decay(np.array([0.0, 1.0]))
    if len(rates) > 1:
        raise NotInvertible("the decay depends on time")
    decays = np.broadcast_to(rates[0], system.size)
    kinds = np.column_stack([local.kinds, decays])[inside]
    _, firsts, places = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
    nodes = inside[firsts]
    if anywhere(comm, 4 * len(s) * len(nodes) > MOST_SAMPLES):
        raise NotInvertible("the memory or the decay differs at too many nodes")
    shifted = s[:, None] + decays[nodes]
    phi = local.phi(shifted, nodes)
    if anywhere(comm, not np.isfinite(phi).all()):
        raise NotInvertible("the memory loses its digits on these scales of time")
    samples = np.vstack([np.ones(len(nodes)), phi, phi / shifted])
    samples /= total(comm, abs(samples).max(axis=1, initial=0), MPI.MAX)[:, None]
    picks, cardinals = _empirical_interpolation(comm, np.vstack([samples.real, samples.imag]))

    def phi_at(owner: int, node: Indices, s: Complexes) -> Complexes:
        mine = local.phi(s[:, None] + decays[node], node)[:, 0] if comm.rank == owner else None
        return comm.bcast(mine, owner)

    terms, pattern = [], system.pattern
    for (owner, column), cardinal in zip(picks, cardinals):
        node, weights = nodes[column : column + 1], np.zeros(system.size)
        weights[inside] = cardinal[places.ravel()]
        by_column = np.tile(weights, 1 + len(system.balance.leaks_in(medium.flat)))
        flat = medium.flat * np.append(
            pattern.with_ghosts(weights)[pattern.local_columns], by_column
        )
        decay = comm.bcast(float(decays[node[0]]) if comm.rank == owner else None, owner)
        terms.append(Capacity(index, weights, flat, functools.partial(phi_at, owner, node), decay))
    return terms


def _empirical_interpolation(
    comm: MPI.Intracomm, samples: Floats
) -> tuple[list[tuple[int, int]], Floats]:
    """Columns, by rank and number, and the cardinal functions that interpolate all rows from them.

    It is Gaussian elimination with complete pivoting, across the ranks' columns.
    """
    picks: list[tuple[int, int]] = []
    cardinals = np.zeros((0, samples.shape[1]))
    while len(picks) <= MOST_TERMS:
        sizes = np.append(abs(samples).max(axis=0), 0.0)
        size, owner, column = max(comm.allgather((sizes.max(), comm.rank, int(sizes.argmax()))))
        if size <= INTERPOLATION_ERROR:
            return picks, cardinals
        mine = (samples[:, column], cardinals[:, column]) if comm.rank == owner else None
        misses, earlier = comm.bcast(mine, owner)
        row = abs(misses).argmax()
        new = samples[row] / misses[row]
        samples = samples - np.outer(misses, new)
        cardinals = np.vstack([cardinals - np.outer(earlier, new), new])
        picks.append((owner, column))
    raise NotInvertible("the memory or the decay varies too much from place to place")
