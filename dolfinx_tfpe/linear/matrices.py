"""Matrices as NumPy arrays of values on one sparsity pattern, which PETSc reads in place.

A combination of matrices is then one BLAS call, and nothing is copied into PETSc.
"""

import dolfinx
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..arrays import Floats, Indices
from ..errors import InputError


class Pattern:
    """The owned rows of a form's matrix. Entries in owned columns come first, as PETSc wants.

    Attributes:
        size, entries: The numbers of owned rows and of their entries.
        rows, local_columns: Where each entry lies. Ghost columns follow the owned ones.
        diagonal: The entry on the diagonal of each row.
    """

    def __init__(self, form: fem.Form) -> None:
        self._csr = csr = fem.create_matrix(form)
        self._column_map = columns = csr.index_map(1)
        self.comm = columns.comm
        self.size = n = columns.size_local
        self.global_size = columns.size_global
        self.entries = int(csr.indptr[n])
        rows = np.repeat(np.arange(n, dtype=np.int32), np.diff(csr.indptr[: n + 1]))
        local = csr.indices[: self.entries]
        near, far = np.flatnonzero(local < n), np.flatnonzero(local >= n)
        far_columns = np.asarray(columns.ghosts)[local[far] - n]
        by_column = np.lexsort((far_columns, rows[far]))
        self._order = np.concatenate([near, far[by_column]]) if len(far) else slice(self.entries)
        self._split = len(near)
        self.rows, self.local_columns = rows[self._order], local[self._order]
        self._columns = np.concatenate([local[near], far_columns[by_column]], dtype=PETSc.IntType)
        self._lengths = np.array([np.bincount(rows[part], minlength=n) for part in (near, far)])
        self.diagonal = np.flatnonzero(self.rows == self.local_columns)
        self._work = dolfinx.la.vector(columns)

    def assemble(self, form: fem.Form) -> Floats:
        """The values of a bilinear form, valid until the next call."""
        self._csr.data[:] = 0
        fem.assemble_matrix(self._csr, form)
        self._csr.scatter_reverse()
        return self._csr.data[self._order]

    def column_sums(self, values: Floats, rows: Floats) -> Floats:
        """rowsᵀ·matrix, with an exact zero wherever the sum is zero but for rounding."""
        terms = values * rows[self.rows]
        sums, scale = self._sum_by_column(terms), self._sum_by_column(abs(terms))
        return np.where(abs(sums) < 1e-12 * scale, 0, sums)

    def _sum_by_column(self, terms: Floats) -> Floats:
        work = self._work
        work.array[:] = np.bincount(self.local_columns, terms, len(work.array))
        work.scatter_reverse(dolfinx.la.InsertMode.add)
        return work.array[: self.size].copy()

    def with_ghosts(self, x: Floats) -> Floats:
        """An owned vector, extended to all columns. It is valid until the next call."""
        if self.comm.size == 1:
            return x
        self._work.array[: self.size] = x
        self._work.scatter_forward()
        return self._work.array

    def entries_touching(self, dofs: Indices) -> Indices:
        """The entries in the rows and columns of these owned dofs, and of other ranks' too."""
        marked = self.with_ghosts(np.bincount(dofs, minlength=self.size).astype(float)) > 0
        return np.flatnonzero(marked[self.rows] | marked[self.local_columns])

    def block_rows(self, stages: int) -> list[Indices | slice]:
        """Where row i of each entry's block goes, among the values seen as rows of `stages`."""
        if stages == 1:
            return [slice(None)]
        lengths = self._lengths.ravel()
        first = np.repeat(np.cumsum(lengths) - lengths, lengths)
        start = np.arange(self.entries) + (stages - 1) * first
        return [start + i * np.repeat(lengths, lengths) for i in range(stages)]

    def wrap(self, values: Floats, stages: int = 1) -> PETSc.Mat:
        """A matrix that reads `values`. With stages, each entry is a dense block of that size."""
        if self.entries * stages**2 > np.iinfo(PETSc.IntType).max:
            raise InputError("is too large for this PETSc's indices: use more ranks", "mesh")
        columns = np.empty((self.entries * stages, stages), dtype=PETSc.IntType)
        for rows in self.block_rows(stages):
            columns[rows] = self._columns[:, None] * stages + np.arange(stages, dtype=columns.dtype)
        starts = np.zeros((2, self.size * stages + 1), dtype=PETSc.IntType)
        starts[:, 1:] = np.cumsum(np.repeat(self._lengths * stages, stages, axis=1), axis=1)
        split, columns = self._split * stages**2, columns.ravel()
        near = starts[0], columns[:split], values[:split]
        far = starts[1], columns[split:], values[split:]
        sizes = (self.size * stages, self.global_size * stages)
        arrays = near if self.comm.size == 1 else (near, far)
        matrix = PETSc.Mat().createAIJWithArrays((sizes, sizes), arrays, comm=self.comm)
        matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)
        return matrix


class Matrix:
    """`matrix @ x` for the owned part of a vector, or of one in each row of x."""

    def __init__(self, pattern: Pattern, values: Floats) -> None:
        self.values = values
        self._matrix = pattern.wrap(values)
        self._x, self._y = self._matrix.createVecs()

    def __matmul__(self, x: Floats) -> Floats:
        y = np.empty(x.shape)
        for source, target in zip(np.atleast_2d(x), np.atleast_2d(y)):
            self.multiply(source, target)
        return y

    def multiply(self, x: Floats, out: Floats) -> None:
        self._x.placeArray(np.ascontiguousarray(x))
        self._y.placeArray(out)
        self._matrix.mult(self._x, self._y)
        self._x.resetArray()
        self._y.resetArray()

    def destroy(self) -> None:
        for thing in self._matrix, self._x, self._y:
            thing.destroy()


class Rows:
    """A few owned rows of the matrices on a pattern."""

    def __init__(self, pattern: Pattern, dofs: Indices) -> None:
        self._pattern, self._count = pattern, len(dofs)
        self._entries = np.flatnonzero(np.isin(pattern.rows, dofs))
        self._rows = np.searchsorted(dofs, pattern.rows[self._entries])
        self._columns = pattern.local_columns[self._entries]

    def times(self, values: Floats, x: Floats) -> Floats:
        """(matrix @ x)[dofs] for the matrix with these values, at a fraction of its cost."""
        terms = values[self._entries] * self._pattern.with_ghosts(x)[self._columns]
        return np.bincount(self._rows, terms, self._count)


class BlockMatrix:
    """Σ_m C_m ⊗ matrix_m with the stages interleaved, and the fixed dofs decoupled."""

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
