"""B(t) at the stage times of a step."""

import numpy as np

from ..arrays import Floats
from ..fem.media import Medium
from ..fem.system import SemidiscreteSystem
from ..linear.matrices import Matrix
from .coupling import CoupledLaw


class StageOperators:
    """The matrices B_l = B(t + c_l k), which are formed only when their values are needed.

    Attributes:
        weights: The factors of B's parts at the stage times, with shape (stages, parts).
        B, flat: Each B_l as of the last `form`: as a matrix, and as `Assembler` lays it out.
        matrices: The entries of M and of those B_l, one matrix in each row.
        mass_diagonal: The diagonal of the first of them.
        free_sums: Their column sums over the free rows, for the balance of mass.
    """

    def __init__(self, system: SemidiscreteSystem, stages: int) -> None:
        self._system, self._operator, entries = system, system.operator, system.pattern.entries
        mass = system.assembler.mass
        corrections = sum(stages**2 if medium.local else 1 for medium in system.media)
        self._table = np.zeros((stages + 2 + corrections * (not system.is_uniform), len(mass)))
        self._table[0], self.mass_diagonal = mass, system.mass_diagonal
        self.flat = self._table[1 : 1 + stages]
        *self.B, self._spare = (
            Matrix(system.pattern, row[:entries]) for row in (*self.flat, self._table[-1])
        )
        self.matrices = self._table[:-1, :entries]
        self.free_sums = self._table[:-1, entries : entries + system.size]
        self.weights = self._times = np.zeros(0)
        self._formed = self.weights, -1

    def set_times(self, times: Floats) -> None:
        self._system.refresh(times[0])
        self._times, self.weights = times, self._operator.factors(times)

    def form(self) -> bool:
        """Make `B` the operators at those times. Have they changed?"""
        operator, (weights, assemblies) = self._operator, self._formed
        is_same = assemblies == operator.assemblies and np.array_equal(self.weights, weights)
        if is_same and not operator.has_remainder:
            return False
        self._formed = self.weights, operator.assemblies
        operator.at(self._times, out=self.flat, factors=self.weights)
        return True

    def scale_mass(self, law: CoupledLaw) -> Floats:
        """Put the media's mass for this step in the place of M, and its corrections after the B_l.

        Returns the factors of those corrections in the stage equations, indexed [i, term, j].
        """
        mass, rows = self._table[0], iter(self._table[1 + len(self.B) :])
        mass[:] = 0
        for medium, capacity in zip(self._system.media, law.capacities):
            mass += self._scaled(medium, capacity)
        self.mass_diagonal = mass[self._system.pattern.diagonal]
        factors = []
        for factor, medium, scale in law.corrections():
            next(rows)[:] = self._scaled(medium, scale)
            factors.append(factor)
        return np.stack(factors, axis=1)

    def _scaled(self, medium: Medium, scale: float | Floats) -> Floats:
        """M_r diag(scale), as a flat array."""
        if np.ndim(scale) == 0:
            return scale * medium.flat
        pattern, scale = self._system.pattern, np.ascontiguousarray(scale)
        by_unknown = np.resize(scale, len(medium.flat) - pattern.entries)
        return medium.flat * np.append(
            pattern.with_ghosts(scale)[pattern.local_columns], by_unknown
        )

    def apply(self, Z: Floats) -> Floats:
        """B_l Z_l for each stage."""
        products = np.empty_like(Z)
        for B, z, product in zip(self.B, Z, products):
            B.multiply(z, product)
        return products

    def differ_from(self, t: float) -> bool:
        """Might B(t) be other than every B_l?"""
        operator = self._operator
        return operator.has_remainder or (operator.factors(np.array([t])) != self.weights).any()

    def at(self, t: float) -> Matrix:
        """B(t), valid until the next call."""
        self._operator.at(np.array([t]), out=self._table[-1:])
        return self._spare

    def destroy(self) -> None:
        for matrix in *self.B, self._spare:
            matrix.destroy()
