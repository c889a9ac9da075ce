"""Where the mass goes: each term of the equation, booked to the boundary that it passes."""

import numpy as np

from ..arrays import Floats
from ..linear.matrices import Rows
from .dirichlet import Dirichlet
from .unknowns import Unknowns

REACTION, DECAY = "removed_reaction", "removed_decay"


class MassBalance:
    """The mass that leaves, in one account for each boundary, and for a reaction and for decay.

    Over a step it is of_load(∫G) + of_operator(M, U − u) + Σ_l A_l of_operator(B_l, Z_l), where
    each term is this rank's share of every account.
    What the equations of the fixed dofs lack is the mass that has left through them. The same
    holds for each side of a periodic seam, before its equations are added to the other side's.

    Args:
        losing: The accounts that an integral of the operator is booked to.

    Attributes:
        removed: The names of the accounts that follow those of the boundaries.
        count: The number of accounts.
        width: How many numbers `leaks` adds to the end of an assembled matrix.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        dirichlet: Dirichlet,
        losing: list[int],
        removed: list[str],
    ) -> None:
        self._unknowns, self._dofs, self.removed = unknowns, dirichlet.dofs, removed
        self._fixed_rows = Rows(unknowns.pattern, dirichlet.dofs)
        self.shares = np.pad(dirichlet.shares, ((0, len(removed)), (0, 0)))
        self.count, self.losing = len(self.shares), losing
        # The mean of what leaves one side and enters the other. Taking each side whole lets
        # the passage through other seams cancel at the corners.
        self._sides = np.zeros((len(unknowns.seams), unknowns.dof_pattern.size))
        self._passing = np.zeros((self.count, len(unknowns.seams)))
        for index, seam in enumerate(unknowns.seams):
            for sign, account, dofs in zip((-1, 1), seam.accounts, seam.dofs):
                self._sides[index, dofs] = sign / 2
                self._passing[account, index] += sign
        self._booking = np.hstack([np.eye(self.count)[:, losing], self._passing])
        self.width = unknowns.size * self._booking.shape[1]

    def _column_sums(self, values: Floats, rows: Floats) -> Floats:
        return self._unknowns.add_up(self._unknowns.dof_pattern.column_sums(values, rows))

    def leaks(self, values: Floats, account: int | None) -> Floats:
        """What a matrix on the dofs removes for its account, and sends across each seam."""
        losses = np.zeros((len(self.losing), self._unknowns.size))
        if account in self.losing:
            every_row = np.ones(self._unknowns.dof_pattern.size)
            losses[self.losing.index(account)] = self._column_sums(values, every_row)
        passages = [-self._column_sums(values, side) for side in self._sides]
        return np.concatenate([losses.ravel(), *passages])

    def leaks_in(self, row: Floats) -> Floats:
        """Those of an assembled operator: a row for each of `losing`, then for each seam."""
        return row[len(row) - self.width :].reshape(self._booking.shape[1], self._unknowns.size)

    def leaking(self, row: Floats) -> Floats:
        """For each account, the functional of `of_operator` but for its fixed rows."""
        return self._booking @ self.leaks_in(row)

    def of_load(self, vector: Floats, boundary: int | None) -> Floats:
        """`vector` is on the dofs."""
        entered = (np.arange(self.count) == boundary) * vector.sum()
        fixed = self.shares @ self._unknowns.add_up(vector)[self._dofs]
        return fixed - entered + self._passing @ (self._sides @ vector)

    def of_operator(self, row: Floats, z: Floats) -> Floats:
        """`row` is an assembled operator: its entries first, and its `leaks` last."""
        left = -self.shares @ self._fixed_rows.times(row, z)
        return left + self._booking @ (self.leaks_in(row) @ z) if self.width else left
