"""Where the mass goes: each term of the equation, booked to the boundary that it passes."""

import numpy as np

from ..arrays import Floats
from ..linear.matrices import Pattern, Rows
from .dirichlet import Dirichlet


class Ledger:
    """Each method gives this rank's share of every account, and is linear in its vector.

    Over a step, the mass that leaves is of_load(∫G) + of_mass(U − u) + Σ_l A_l of_operator(Z_l).
    What the equations of the fixed dofs lack is the mass that has left through them.

    Args:
        leaking: The boundaries on which the operator has an integral.

    Attributes:
        count: The number of accounts.
        width: How many numbers `leaks` adds to the end of an assembled matrix.
    """

    def __init__(self, pattern: Pattern, dirichlet: Dirichlet, leaking: list[int]) -> None:
        self._pattern, self._dirichlet, self._leaking = pattern, dirichlet, leaking
        self._fixed_rows = Rows(pattern, dirichlet.dofs)
        self.count, self.width = len(dirichlet.shares), pattern.size * len(leaking)

    def leaks(self, values: Floats, boundary: int | None) -> Floats:
        """The column sums of a matrix that lives on this boundary."""
        pattern = self._pattern
        leaks = np.zeros((len(self._leaking), pattern.size))
        if boundary in self._leaking:
            leaks[self._leaking.index(boundary)] = pattern.column_sums(
                values, np.ones(pattern.size)
            )
        return leaks.ravel()

    def of_load(self, vector: Floats, boundary: int | None) -> Floats:
        entered = (np.arange(self.count) == boundary) * vector.sum()
        return self._dirichlet.shares @ vector[self._dirichlet.dofs] - entered

    def of_mass(self, values: Floats, x: Floats) -> Floats:
        """`values` start with the entries of a matrix."""
        return -self._dirichlet.shares @ self._fixed_rows.times(values, x)

    def of_operator(self, row: Floats, z: Floats) -> Floats:
        """`row` is an assembled operator: its entries first, and its `leaks` last."""
        left = self.of_mass(row, z)
        if self._leaking:
            left[self._leaking] += row[len(row) - self.width :].reshape(len(self._leaking), -1) @ z
        return left
