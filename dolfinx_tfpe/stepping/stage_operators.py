"""B(t) at the stage times of a step."""

import numpy as np

from ..arrays import Floats
from ..fem.system import SemidiscreteSystem
from ..linear.matrices import Matrix


class StageOperators:
    """The matrices B_l = B(t + c_l k), which are formed only when their values are needed.

    Attributes:
        weights: The factors of B's parts at the stage times, with shape (stages, parts).
        B, flat: Each B_l as of the last `form`: as a matrix, and as `Assembler` lays it out.
        matrices: The entries of M and of those B_l, one matrix in each row.
        free_sums: Their column sums over the free rows, for the balance of mass.
    """

    def __init__(self, system: SemidiscreteSystem, stages: int) -> None:
        self._system, self._operator, entries = system, system.operator, system.pattern.entries
        mass = system.assembler.mass
        self._table = np.zeros((stages + 2, len(mass)))
        self._table[0] = mass
        *self.B, self._spare = (Matrix(system.pattern, row[:entries]) for row in self._table[1:])
        self.flat = self._table[1:-1]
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
