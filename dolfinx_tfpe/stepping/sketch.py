"""The size of a projection's error, without any work on the mesh.

A residual r leaves the error K⁻¹ r, where K = M + k^α B. For a few random vectors θ, the numbers
θᵀ K⁻¹ r give its norm within a small factor. They are yᵀ r with y = K⁻ᵀ θ, so once the y are
solved for and projected, they are free for any r. The y serve until K has changed too much.
"""

import numpy as np

from ..arrays import Floats
from ..fem.system import SemidiscreteSystem
from ..linear.basis import CAPACITY, FREE, Basis
from ..linear.solver import Solver
from ..parallel import total
from .projection import Projection
from .sources import Load

# With six, the norm is underestimated fourfold once in a thousand times.
PROBES = 6
# A smooth mode has 1/√n of θ's norm. The solve for y must be this much more accurate than that.
SMOOTH_SHARE = 0.3
# This share of the basis, at either end, is left out when judging how much K has changed.
OUTLIERS = 0.1


class Sketch:
    """
    Args:
        solver: Set to K.
        fastest: K's diagonal over M's, on average.
    """

    def __init__(
        self, system: SemidiscreteSystem, solver: Solver, fastest: float, seed: int
    ) -> None:
        self._comm, self._fastest = system.comm, fastest
        random = np.random.default_rng([seed, self._comm.rank])
        self._signs = random.integers(0, 2, (PROBES, system.size), dtype=np.int8) * 2 - 1
        self._weights = np.sqrt(system.mass_diagonal / PROBES) * system.dirichlet.free
        reduction = SMOOTH_SHARE / system.pattern.global_size**0.5
        # On a graded mesh, θ is tiny where the cells are.
        self._y = np.vstack(
            [
                solver.solve((self._weights * signs)[None], reduction, transposed=True)
                for signs in self._signs
            ]
        )
        self.start_over()

    def start_over(self) -> None:
        self._count = 0

    def catch_up(self, system: SemidiscreteSystem, basis: Basis, projection: Projection) -> None:
        first, last = self._count, basis.count
        if not first:
            self._table = np.zeros((len(projection.parts), CAPACITY, PROBES))
            self._plain = np.zeros((CAPACITY, PROBES))
            self._loads = total(self._comm, system.load.parts[:, : system.size] @ self._y.T)
        if first < last:
            new, self._count = basis.vectors[first:], last
            self._table[:, first:last] = projection.between(self._y, new)
            self._plain[first:last] = total(self._comm, new @ (self._signs * self._weights).T)

    def gains(
        self, basis: Basis, weights: Floats, fastest: float, u: Floats
    ) -> tuple[float, float]:
        """The least and the most by which Σ_q weights[q] P_q exceeds K, in its action."""
        count, is_free = self._count, basis.kinds == FREE
        images = (self._table[:, :count].T @ weights).T[is_free]
        plain, u = self._plain[:count][is_free], u[:count][is_free]
        gains = [fastest / self._fastest]
        if len(plain):
            ratios = np.sort((images**2).sum(axis=1) / ((plain**2).sum(axis=1) + 1e-300)) ** 0.5
            skipped = int(OUTLIERS * len(ratios))
            gains += [ratios[skipped], ratios[-1 - skipped]]
        if size := np.linalg.norm(u @ plain):
            gains.append(np.linalg.norm(u @ images) / size)
        # A K that is too stiff makes vectors too wide, and exaggerates a smooth residual.
        return min(gains), max(*gains, weights[0])

    def of(self, G: Load, of_load: Floats, of_parts: Floats) -> Floats:
        """yᵀ r for each row r = of_load @ G + Σ_qb of_parts[:, q, b] P_q v_b."""
        load = G.weights @ self._loads
        if G.remainder is not None:
            load += total(self._comm, G.remainder[:, : self._y.shape[1]] @ self._y.T)
        return of_load @ load + np.einsum("rqb,qbp->rp", of_parts, self._table[:, : self._count])
