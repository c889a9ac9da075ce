"""M, each separated part of B and of G, and the ledger, as seen from a basis."""

import numpy as np

from ..arrays import Floats
from ..fem.assembly import TimeDependentForm
from ..fem.system import SemidiscreteSystem
from ..linear.basis import CAPACITY, Basis
from ..linear.matrices import Matrix
from ..parallel import total
from .sources import Load

# Vectors are multiplied by the matrices this many at a time, to bound the memory.
BATCH = 8
# BLAS copies the factors of a product with more multiplications, which doubles a thin one's time.
SMALL_PRODUCT, NARROWEST = 900_000, 512


class Projection:
    """The parts P_q are M and then those of B. The v_b are the vectors of the basis.

    Attributes:
        count: How many of the vectors it has caught up with.
        parts, diagonals: The values of each P_q, and its diagonal.
        galerkin: v_aᵀ P_q v_b, indexed [q, b, a].
        sums: The sum of P_q v_b over the free rows, indexed [q, b].
        booked: What the ledger books for P_q v_b, indexed [q, b, account].
        masses, extents: ∫ v_b, and about ∫ |v_b|.
    """

    def __init__(self, system: SemidiscreteSystem, basis: Basis, volumes: Floats) -> None:
        self._system, self._basis, self._volumes = system, basis, volumes
        entries, n = system.pattern.entries, system.size
        assert isinstance(system.operator, TimeDependentForm)
        self._rows = rows = system.operator.parts
        self.parts = [system.M.values, *(row[:entries] for row in rows)]
        self._free_sums = [row[entries : entries + n] for row in (system.assembler.mass, *rows)]
        self._matrices = [Matrix(system.pattern, values) for values in self.parts]
        self.galerkin = np.zeros((len(self.parts), CAPACITY, CAPACITY))
        self.sums = np.zeros((len(self.parts), CAPACITY))
        self.booked = np.zeros((len(self.parts), CAPACITY, system.balance.count))
        self.masses, self.extents = np.zeros((2, CAPACITY))
        self._loads = np.zeros((len(system.load.parts), CAPACITY))
        self.start_over()

    def start_over(self) -> None:
        """The parts or the basis have changed."""
        system, loads = self._system, self._system.load.parts
        self.count, self._last_load = 0, None
        self.diagonals = np.array([part[system.pattern.diagonal] for part in self.parts])
        self._load_sums = total(system.comm, loads[:, : system.size] @ system.dirichlet.free)
        self._load_accounts = total(system.comm, loads[:, system.size :])

    def catch_up(self) -> None:
        system, vectors = self._system, self._basis.vectors
        while (first := self.count) < len(vectors):
            self.count = last = min(first + BATCH, len(vectors))
            new = vectors[first:last]
            images = np.concatenate([self._images(new), self._images(new, transposed=True)])
            forward, backward = np.split(self._products(images, vectors[:last]), 2)
            self.galerkin[:, :last, first:last] = backward.transpose(0, 2, 1)
            self.galerkin[:, first:last, :last] = forward
            numbers = total(system.comm, [self._numbers(v) for v in new]).T
            self.masses[first:last], self.extents[first:last] = numbers[:2]
            loads, sums, booked = np.split(
                numbers[2:], np.cumsum([len(self._loads), len(self.sums)])
            )
            self._loads[:, first:last], self.sums[:, first:last] = loads, sums
            booked = booked.reshape(len(self.parts), system.balance.count, len(new))
            self.booked[:, first:last] = booked.transpose(0, 2, 1)

    def _numbers(self, v: Floats) -> Floats:
        system, balance = self._system, self._system.balance
        return np.concatenate(
            [
                [self._volumes.dot(v), system.mass_diagonal.dot(abs(v))],
                system.load.parts[:, : len(v)] @ v,
                [sums.dot(v) for sums in self._free_sums],
                balance.of_mass(system.M.values, v),
                *(balance.of_operator(row, v) for row in self._rows),
            ]
        )

    def between(self, tests: Floats, trials: Floats) -> Floats:
        """tests[a]ᵀ P_q trials[b], indexed [q, b, a]. The matrices act on the fewer vectors."""
        if len(tests) < len(trials):
            return self._products(self._images(tests, transposed=True), trials).transpose(0, 2, 1)
        return self._products(self._images(trials), tests)

    def _images(self, vectors: Floats, transposed: bool = False) -> Floats:
        images = np.empty((len(self._matrices), *vectors.shape))
        for matrix, own in zip(self._matrices, images):
            for vector, image in zip(vectors, own):
                matrix.multiply(vector, image, transposed)
        return images

    def _products(self, images: Floats, vectors: Floats) -> Floats:
        parts, count, size = images.shape
        rows = images.reshape(parts * count, size)
        width = max(SMALL_PRODUCT // (len(rows) * len(vectors)), NARROWEST)
        products = np.zeros((len(vectors), len(rows)))
        for first in range(0, size, width):
            products += vectors[:, first : first + width] @ rows[:, first : first + width].T
        return total(self._system.comm, products).T.reshape(parts, count, len(vectors))

    def combine(self, coefficients: Floats) -> Floats:
        """Σ_q P_q Σ_b coefficients[q, b] v_b."""
        vectors = self._basis.nodal(coefficients)
        return np.sum([matrix @ v for matrix, v in zip(self._matrices, vectors)], axis=0)

    def load(self, G: Load) -> tuple[Floats, Floats]:
        """v_aᵀ G_i, indexed [i, a], and the sum of each G_i over the free rows."""
        system = self._system
        tested, sums = G.weights @ self._loads[:, : self.count], G.weights @ self._load_sums
        if G.remainder is not None:
            rest = G.remainder[:, : system.size]
            tested += total(system.comm, rest @ self._basis.vectors.T)
            sums += total(system.comm, rest @ system.dirichlet.free)
        return tested, sums

    def load_accounts(self, G: Load) -> Floats:
        separated = G.weights @ self._load_accounts
        if G.remainder is None:
            return separated
        return separated + total(self._system.comm, G.remainder[:, self._system.size :])

    def destroy(self) -> None:
        for matrix in self._matrices:
            matrix.destroy()
