"""The size of a projection's error, by a randomised dual estimate that needs no work on the mesh.

A residual r leaves the error K⁻¹ r. For a few random vectors θ, the numbers θᵀ K⁻¹ r give its norm
within a small factor. They are yᵀ r with y = K⁻ᵀ θ, so the y are just a few more test functions.
"""

from mpi4py import MPI

import numpy as np

from ..arrays import Floats
from ..parallel import total
from .model import ReducedModel

# The number of θ. With six, the norm is underestimated fourfold once in a thousand times.
SKETCH_SIZE = 6
# A smooth mode has 1/√n of θ's norm. The solve for y must be this much more accurate than that.
SMOOTH_SHARE = 0.3
# Weights that differ by less than this share have the same gains, near enough.
SIMILAR = 0.2


class Sketch:
    """A random sketch of residuals: the test functions y for the pole K at the last `renew`."""

    def __init__(self, model: ReducedModel) -> None:
        self._model, self._assemblies, self._load_assemblies = model, -1, -1
        self._compared, self._gains = np.zeros(0), (1.0, 1.0)
        self._random = np.random.default_rng(model.system.comm.rank)

    def renew(self) -> None:
        model, system = self._model, self._model.system
        self._pole = model.shifted.pole
        self._assemblies, self._load_assemblies = model.assemblies[0], -1
        self._operators = self._squared_from = self._images = np.zeros((0, SKETCH_SIZE, 0))
        signs = self._random.integers(0, 2, (SKETCH_SIZE, system.size), dtype=np.int8) * 2 - 1
        weights = np.sqrt(system.mass_diagonal / SKETCH_SIZE)
        reduction = SMOOTH_SHARE / system.pattern.global_size**0.5
        self._y = np.array([model.shifted.solve(weights * row, reduction, True) for row in signs])
        # The mass is exact, so residuals sum to zero. A constant in y would only add rounding.
        volumes = system.mass_diagonal * system.dirichlet.free
        *sums, volume = total(system.comm, [*self._y @ volumes, volumes.sum()])
        self._y -= np.outer(sums, system.dirichlet.free / (volume or 1.0))

    @property
    def is_current(self) -> bool:
        """Whether there are y, and B's parts are still those that they were found with."""
        return self._assemblies == self._model.assemblies[0]

    @property
    def loads(self) -> Floats:
        """The parts of G as tested, indexed [part, sample]."""
        system = self._model.system
        if self._load_assemblies != system.load.assemblies:
            self._load_assemblies = system.load.assemblies
            self._loads = self.tested(system.load.parts[:, : system.size])
        return self._loads

    def tested(self, loads: Floats) -> Floats:
        """Nodal right-hand sides, indexed [row, sample]."""
        return self._model.products(loads, self._y)

    @property
    def operators(self) -> Floats:
        """yᵀ P_q v_b, indexed [q, sample, b]."""
        model = self._model
        if len(self._operators) < len(model.parts):
            (self._images,) = model.images(self._y, [True])
            self._operators = np.zeros((len(model.parts), SKETCH_SIZE, 0))
        if len(new := model.basis.vectors[self._operators.shape[2] :]):
            self._operators = np.dstack([self._operators, model.products(self._images, new)])
        return self._operators

    def forget_vectors(self) -> None:
        """Drop the products with the vectors of the basis, after those have changed."""
        self._operators = self._operators[:, :, :0]

    def gains(self, weights: Floats) -> tuple[float, float]:
        """The least and the greatest factor by which Σ_q weights[q] P_q exceeds K.

        It compares their factors of M, their diagonals, and their action on each vector.
        """
        model = self._model
        if self._squared_from is not model.operators:
            self._squared_from = model.operators
            images = self._squared_from[:, 1:, model.free].transpose(2, 0, 1).copy()
            self._squares = images @ images.transpose(0, 2, 1)
        elif (abs(weights - self._compared) <= SIMILAR * abs(weights)).all():
            return self._gains
        pair = np.array([weights, np.zeros(len(weights))])
        pair[1, : len(self._pole)] = self._pole
        actions = abs(np.einsum("sp,bpq,sq->sb", pair, self._squares, pair)) ** 0.5
        sizes = abs(np.hstack([pair[:, :1], pair @ model.diagonals, actions]))
        ratios = sizes[0, sizes[1] > 0] / sizes[1, sizes[1] > 0]
        least, most = total(model.system.comm, [-ratios.min(), ratios.max()], MPI.MAX)
        self._compared, self._gains = weights, (-least, most)
        return self._gains
