"""Sparsity patterns: where the entries lie that a matrix keeps as one array of values."""

import functools

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..arrays import Floats, Indices
from ..errors import InputError
from ..parallel import Comm
from .exchange import Exchange, first_indices, send

# A sum that is smaller than this share of its terms is zero but for rounding.
CANCELLED = 1e-12


class Pattern:
    """The sparsity pattern of a matrix's owned rows. Entries in owned columns come first.

    Args:
        lengths, local: The number of entries in each row, and their local columns in order.
        ghosts: The global numbers of the local columns that follow the owned ones.

    Attributes:
        size, entries: The numbers of owned rows and of their entries.
        rows, local_columns: Where each entry lies.
        diagonal: The entry on the diagonal of each row.
    """

    def __init__(self, comm: Comm, lengths: Indices, local: Indices, ghosts: Indices) -> None:
        self.comm, self.size, self.entries = comm, len(lengths), len(local)
        n, self._starts = self.size, first_indices(comm, self.size)
        self.global_size = int(self._starts[-1])
        rows = np.repeat(np.arange(n, dtype=np.int32), lengths)
        far = np.flatnonzero(local >= n)
        far = far[np.lexsort((ghosts[local[far] - n], rows[far]))]
        self._split = self.entries - len(far)
        self._order: Indices | slice = slice(self.entries)
        if len(far):
            self._order = np.concatenate([np.flatnonzero(local < n), far])
        self.rows, self.local_columns = rows[self._order], local[self._order]
        self._columns = self.local_columns.astype(PETSc.IntType, copy=len(far) > 0)
        if len(far):
            self._columns[self._split :] = ghosts[local[far] - n]
        far_lengths = np.bincount(rows[far], minlength=n)
        self._lengths = np.array([lengths - far_lengths, far_lengths])
        self.diagonal = np.flatnonzero(self.rows == self.local_columns)
        self._ghosts, self._exchange = ghosts, Exchange(comm, n, ghosts)

    def column_sums(self, values: Floats, rows: Floats) -> Floats:
        """rowsᵀ·matrix, with an exact zero wherever the sum is zero but for rounding."""
        # Values that are not finite are refused afterwards, by the name of their datum.
        with np.errstate(invalid="ignore"):
            terms = values if (rows == 1).all() else values * rows[self.rows]
        sums, scale = self.sum_by_column(terms), self.sum_by_column(abs(terms))
        return np.where(abs(sums) < CANCELLED * scale, 0, sums)

    def sum_by_column(self, values: Floats) -> Floats:
        sums = np.bincount(self.local_columns, values, self.size + len(self._ghosts))
        return sums[: self.size] + self._exchange.add(sums[self.size :])

    def sum_by_row(self, values: Floats) -> Floats:
        return np.bincount(self.rows, values, self.size).astype(float, copy=False)

    def with_ghosts(self, x: Floats) -> Floats:
        """An owned vector, extended to all columns."""
        return x if self.comm.size == 1 else np.concatenate([x, self._exchange.read(x)])

    def transposed(self, values: Floats) -> Floats:
        """The values of the transposed matrix."""
        return self._mirror.read(values)

    @functools.cached_property
    def _mirror(self) -> Exchange:
        rows = self.rows + self._starts[self.comm.rank]
        owned = np.arange(*self._starts[self.comm.rank :][:2])
        return self.entries_at(np.concatenate([owned, self._ghosts])[self.local_columns], rows)

    def entries_at(self, rows: Indices, columns: Indices) -> Exchange:
        """Access to the entries in these global rows and columns, whichever rank holds them."""
        comm, width = self.comm, self.global_size
        owners = np.searchsorted(self._starts, rows, side="right") - 1
        asked, counts, order = send(comm, owners, rows * width + columns)
        first = self._starts[comm.rank]
        own_columns = self._columns + first * (np.arange(self.entries) < self._split)
        keys = (self.rows + first) * width + own_columns
        by_key = np.argsort(keys, kind="stable")
        found = by_key[np.searchsorted(keys[by_key], asked)]
        found += first_indices(comm, self.entries)[comm.rank]
        indices = np.empty(len(rows), dtype=np.int64)
        indices[order] = np.concatenate(comm.alltoall(np.split(found, np.cumsum(counts)[:-1])))
        return Exchange(comm, self.entries, indices)

    def places_in_rows(self, labels: Indices) -> Indices:
        """Each entry's place in its row, with the columns in the order of their labels."""
        of_columns = self.with_ghosts(labels.astype(float))[self.local_columns]
        order, lengths = np.lexsort((of_columns, self.rows)), self._lengths.sum(axis=0)
        places = np.empty(self.entries, dtype=np.int64)
        places[order] = np.arange(self.entries) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        return places

    def entries_touching(self, dofs: Indices) -> Indices:
        """The entries in the rows and columns of these owned dofs, and of other ranks' too."""
        marked = self.with_ghosts(np.bincount(dofs, minlength=self.size).astype(float)) > 0
        if not marked.any():
            return np.zeros(0, dtype=np.int64)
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
        starts = np.zeros((2, self.size * stages + 1), dtype=PETSc.IntType)
        starts[:, 1:] = np.cumsum(np.repeat(self._lengths * stages, stages, axis=1), axis=1)
        split, columns = self._split * stages**2, self._block_columns(stages)
        near = starts[0], columns[:split], values[:split]
        far = starts[1], columns[split:], values[split:]
        sizes = (self.size * stages, self.global_size * stages)
        arrays = near if self.comm.size == 1 else (near, far)
        matrix = PETSc.Mat().createAIJWithArrays((sizes, sizes), arrays, comm=self.comm)
        matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)
        return matrix

    def _block_columns(self, stages: int) -> Indices:
        if stages == 1:
            # Under MPI, PETSc renumbers the far columns in place.
            return self._columns if self.comm.size == 1 else self._columns.copy()
        columns = np.empty((self.entries * stages, stages), dtype=PETSc.IntType)
        block_row = self._columns[:, None] * stages + np.arange(stages, dtype=columns.dtype)
        # NumPy scatters whole rows several times faster as single items.
        item = f"V{columns.itemsize * stages}"
        for rows in self.block_rows(stages):
            columns.view(item)[:, 0][rows] = block_row.view(item)[:, 0]
        return columns.ravel()


class FormPattern(Pattern):
    """The pattern of a bilinear form, with a row for each dof."""

    def __init__(self, comm: Comm, form: fem.Form) -> None:
        self._csr = csr = fem.create_matrix(form)
        columns = csr.index_map(1)
        ends = csr.indptr[: columns.size_local + 1]
        super().__init__(comm, np.diff(ends), csr.indices[: ends[-1]], np.array(columns.ghosts))

    def assemble(self, form: fem.Form) -> Floats:
        """The values of a bilinear form, valid until the next call."""
        self._csr.data[:] = 0
        fem.assemble_matrix(self._csr, form)
        self._csr.scatter_reverse()
        return self._csr.data[self._order]


class FoldedPattern(Pattern):
    """The pattern of PᵀAP, where P gives row i of A the global number `numbers[i]`."""

    def __init__(self, whole: Pattern, size: int, numbers: Indices) -> None:
        comm = whole.comm
        rows = numbers[whole.rows]
        columns = whole.with_ghosts(numbers.astype(float)).astype(np.int64)[whole.local_columns]
        starts = first_indices(comm, size)
        first, width = starts[comm.rank], starts[-1]
        owners = np.searchsorted(starts, rows, side="right") - 1
        keys = np.sort(send(comm, owners, rows * width + columns)[0], kind="stable")
        own_rows, local = np.divmod(keys[np.diff(keys, prepend=-1) > 0], width)
        local -= first
        is_far = (local < 0) | (local >= size)
        ghosts, places = np.unique(local[is_far] + first, return_inverse=True)
        local[is_far] = size + places
        lengths = np.bincount(own_rows - first, minlength=size)
        super().__init__(comm, lengths, local.astype(np.int32), ghosts)
        self.fold = self.entries_at(rows, columns).add
