"""Matrices as NumPy arrays of values on one sparsity pattern, which PETSc reads in place.

A combination of matrices is then one BLAS call, and nothing is copied into PETSc.
"""

import numpy as np

from ..arrays import Floats, Indices
from .patterns import Pattern

__all__ = ["BlockMatrix", "Matrix", "Pattern", "Rows"]


class Matrix:
    """A sparse matrix. `matrix @ x` takes the owned part of a vector, or one in each row of x."""

    def __init__(self, pattern: Pattern, values: Floats) -> None:
        self.values = values
        self._matrix = pattern.wrap(values)
        self._x, self._y = self._matrix.createVecs()

    def __matmul__(self, x: Floats) -> Floats:
        y = np.empty(x.shape)
        for source, target in zip(np.atleast_2d(x), np.atleast_2d(y)):
            self.multiply(source, target)
        return y

    def multiply(self, x: Floats, out: Floats, transposed: bool = False) -> None:
        self._x.placeArray(np.ascontiguousarray(x))
        self._y.placeArray(out)
        (self._matrix.multTranspose if transposed else self._matrix.mult)(self._x, self._y)
        self._x.resetArray()
        self._y.resetArray()

    def destroy(self) -> None:
        for thing in self._matrix, self._x, self._y:
            thing.destroy()


class Rows:
    """A few owned rows of the matrices on a pattern."""

    def __init__(self, pattern: Pattern, dofs: Indices) -> None:
        self._pattern, self._count = pattern, len(dofs)
        is_wanted = np.bincount(dofs, minlength=pattern.size) > 0
        self._entries = np.flatnonzero(is_wanted[pattern.rows]) if len(dofs) else dofs
        self._rows = np.searchsorted(dofs, pattern.rows[self._entries])
        self._columns = pattern.local_columns[self._entries]

    def times(self, values: Floats, x: Floats) -> Floats:
        """(matrix @ x)[dofs] for the matrix with these values, at a fraction of its cost."""
        terms = values[self._entries] * self._pattern.with_ghosts(x)[self._columns]
        return np.bincount(self._rows, terms, self._count)


class BlockMatrix:
    """The matrix Σ_m C_m ⊗ matrix_m, with the stages interleaved, and the fixed dofs decoupled."""

    def __init__(self, pattern: Pattern, stages: int, fixed: Indices) -> None:
        self._stages = stages
        self._rows = pattern.block_rows(stages)
        self._values = np.zeros((pattern.entries * stages, stages))
        self._fixed_diagonal = pattern.diagonal[fixed]
        self._cleared = pattern.entries_touching(fixed)
        self.petsc = pattern.wrap(self._values.ravel(), stages)

    def set(self, coefficients: Floats, matrices: Floats) -> None:
        """`coefficients` has shape (stages, m, stages), and `matrices` has (m, entries)."""
        block_row = (
            self._values if self._stages == 1 else np.empty_like(self._values[self._rows[0]])
        )
        # NumPy scatters whole rows several times faster as single items.
        item = f"V{8 * self._stages}"
        for i, rows in enumerate(self._rows):
            np.matmul(matrices.T, coefficients[i], out=block_row)
            diagonal = block_row[self._fixed_diagonal, i]
            block_row[self._cleared] = 0
            block_row[self._fixed_diagonal, i] = diagonal
            if self._stages > 1:
                self._values.view(item)[:, 0][rows] = block_row.view(item)[:, 0]
        self.petsc.assemble()
