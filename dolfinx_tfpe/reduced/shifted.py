"""Solves on the mesh with one real combination of M and the parts of B: a pole of the basis."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats
from ..fem.system import SemidiscreteSystem
from ..linear.matrices import Matrix
from ..linear.options import PREFIX, Options
from ..linear.solver import Solver


class ShiftedSolver:
    """A KSP for K = Σ_q pole[q] P_q on the free dofs, and for its transpose. P_0 is M."""

    def __init__(self, system: SemidiscreteSystem, options: Options) -> None:
        self._system, self.pole = system, np.zeros(0)
        self.solver = self._new(options, PREFIX)
        self._for_transpose = self.solver if self.solver.can_transpose else None
        self._have_pole: set[Solver] = set()

    def _new(self, options: Options, prefix: str) -> Solver:
        system, dimension = self._system, self._system.data.mesh.topology.dim
        return Solver(system.pattern, 1, system.dirichlet.dofs, dimension, options, True, prefix)

    def set(self, pole: Floats, parts: Sequence[Matrix]) -> None:
        self.pole, self._have_pole = pole, set()
        # The solver wants the sizes of M and B apart from them, to follow their ratio.
        self._sizes = abs(pole[0]) or 1.0, abs(pole[1:]).sum() or 1.0
        self._pair = np.zeros((2, self._system.pattern.entries))
        for q, (weight, part) in enumerate(zip(pole, parts)):
            self._pair[min(q, 1)] += weight / self._sizes[min(q, 1)] * part.values

    def solve(self, load: Floats, reduction: float, transposed: bool = False) -> Floats:
        """K⁻¹ load, or K⁻ᵀ load."""
        solver, (of_M, of_B) = self.solver, self._sizes
        if transposed:
            solver = self._for_transpose = self._for_transpose or self._new({}, "transposed_")
        if solver not in self._have_pole:
            solver.set(np.array([[[1.0], [of_B / of_M]]]), self._pair)
            self._have_pole.add(solver)
        load = load * self._system.dirichlet.free
        return solver.solve(load[None], reduction, transposed=transposed)[0] / of_M

    def destroy(self) -> None:
        self.solver.destroy()
        if self._for_transpose and self._for_transpose is not self.solver:
            self._for_transpose.destroy()
