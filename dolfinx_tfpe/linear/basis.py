"""An orthonormal basis that grows, and is compressed when it has grown too large."""

import math

import numpy as np

from ..arrays import Floats, Indices
from ..parallel import Comm, total

# The most vectors. With more, the dense solves cost as much as those on the mesh.
CAPACITY = 256
# The kinds of vector: zero on the fixed dofs, or zero off those where u or w is given.
FREE, GIVEN_U, GIVEN_W = range(3)
# What is left of a vector is rounding, below this share of it.
SPANNED = 1e-13
# If orthogonalising leaves less than this share of a vector, it has to be repeated.
KEPT = 0.7
# Columns are rotated this many at a time, so that no second basis is ever in memory.
CHUNK = 4096


class Outgrown(Exception):
    """The subspace cannot serve, for the reason given. All ranks raise it together."""


class Basis:
    """Vectors that are orthonormal for positive `weights`. Coefficients have CAPACITY entries.

    `groups` are sets of fixed unknowns. Each vector lies wholly in one of them, or wholly outside.

    Attributes:
        count: How many vectors there are.
        kinds: For each, FREE or its group's number, counted from 1.
    """

    def __init__(self, comm: Comm, weights: Floats, groups: list[Indices]) -> None:
        self._comm, self.weights, self.groups = comm, weights, groups
        is_free = np.ones(len(weights))
        for group in groups:
            is_free[group] = 0
        self._is_free = is_free
        # Rows that are never written take no memory.
        self._storage = np.empty((CAPACITY, len(weights)))
        self._kinds = np.zeros(CAPACITY, dtype=int)
        self.count = 0

    @property
    def vectors(self) -> Floats:
        return self._storage[: self.count]

    @property
    def kinds(self) -> Indices:
        return self._kinds[: self.count]

    def nodal(self, coefficients: Floats) -> Floats:
        *shape, _ = coefficients.shape
        rows = coefficients[..., : self.count].reshape(math.prod(shape), self.count)
        return (rows @ self.vectors).reshape(*shape, len(self.weights))

    def embed(self, values: Floats, negligible: float = SPANNED) -> Floats:
        """The coefficients of any vector, for which the basis grows as far as needed."""
        lost = negligible * self._norm(values, self.weights)
        coefficients = self.absorb(values * self._is_free, FREE, lost)
        for kind, group in enumerate(self.groups, 1):
            coefficients += self.absorb(values[group], kind, lost)
        return coefficients

    def absorb(self, x: Floats, kind: int, lost: float = 0.0) -> Floats:
        """The same for one kind's part of a vector. A rest with a norm below `lost` is dropped."""
        columns = slice(None) if kind == FREE else self.groups[kind - 1]
        rows, weights = self.vectors[:, columns], self.weights[columns]
        coefficients, size = np.zeros(CAPACITY), self._norm(x, weights)
        lost, before = max(lost, SPANNED * size), np.inf
        while lost < size < KEPT * before:
            along = total(self._comm, rows.dot(weights * x))
            coefficients[: self.count] += along
            x = x - along.dot(rows)
            before, size = size, self._norm(x, weights)
        if size > lost:
            if self.count == CAPACITY:
                raise Outgrown(f"the solution needs more than {CAPACITY} vectors")
            self._storage[self.count] = 0
            self._storage[self.count, columns] = x / size
            self._kinds[self.count], coefficients[self.count] = kind, size
            self.count += 1
        return coefficients

    def _norm(self, x: Floats, weights: Floats) -> float:
        return float(total(self._comm, x.dot(weights * x))) ** 0.5

    def compress(self, exact: Floats, rows: Floats, negligible: float) -> Floats:
        """Keep only what `exact` needs, and each of `rows` but for a `negligible` share.

        Returns the matrix that takes rows of old coefficients to new ones.
        """
        rotation, kinds = self._comm.bcast(self._principal(exact, rows, negligible))
        for first in range(0, self._storage.shape[1], CHUNK):
            chunk = self._storage[:, first : first + CHUNK]
            chunk[: len(kinds)] = rotation @ chunk[: self.count]
        conversion = np.zeros((CAPACITY, CAPACITY))
        conversion[: self.count, : len(kinds)] = rotation.T
        self.count, self._kinds[: len(kinds)] = len(kinds), kinds
        return conversion

    def _principal(self, exact: Floats, rows: Floats, negligible: float) -> tuple[Floats, Indices]:
        sizes = abs(rows).max(axis=1)
        rows = rows[sizes > 0] / sizes[sizes > 0, None]
        blocks, kinds = [np.zeros((0, self.count))], []
        for kind in np.unique(self.kinds):
            own = np.flatnonzero(self.kinds == kind)
            _, values, directions = np.linalg.svd(rows[:, own], full_matrices=False)
            wanted = directions[values > negligible]
            if exact[own].any():
                wanted = np.vstack([wanted, exact[own]])[: len(own)]
            blocks.append(np.zeros((len(wanted), self.count)))
            blocks[-1][:, own] = np.linalg.qr(wanted.T)[0].T
            kinds += [kind] * len(wanted)
        return np.vstack(blocks), np.array(kinds, dtype=int)
