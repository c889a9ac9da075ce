"""The semidiscrete system, projected on a rational Krylov basis.

The solutions of (σ M + B) x = b for all σ lie close to a small space, which a few real σ span:
those of (σ M + B)⁻¹ b and its images under (σ M + B)⁻¹ M. That space serves every time and every
memory, so runs step in it and Laplace inversion solves in it.

Galerkin's method keeps the mass only if the constant is in the basis. But the constant would spread
each error over the whole domain, and spoil moments and far-off rates. So it is a test function
alone, and takes the place of its own projection on the basis.
"""

import functools

import numpy as np

from ..arrays import Floats, Indices
from ..fem.assembly import TimeDependentForm
from ..fem.system import SemidiscreteSystem
from ..linear.basis import CAPACITY, FREE, Basis
from ..linear.matrices import Matrix
from ..linear.options import Options
from ..linear.solver import Solver
from ..parallel import total

# Vectors are multiplied by the matrices this many at a time, to bound the memory.
BATCH = 8
# BLAS copies the factors of a product with more multiplications, which doubles a thin one's time.
SMALL_PRODUCT = 900_000
# Narrower slices of a product cost more in calls than they save.
NARROWEST = 512
# If the basis can hold less than this share of a vector's ∫|v| as mass, it gets the constant.
LEAST_MASS = 1e-2
# A Krylov recurrence needs solves that reduce their residual by this factor.
KRYLOV_REDUCTION = 1e-8
# It stands for zero where a direction is needed. Its square does not underflow.
NEARLY_ZERO = 1e-100


class ReducedModel:
    """M, the parts of B and G, and the balance of mass, as small arrays that all ranks share.

    The parts P_q are those of M and then those of B. The v_b are the vectors of the basis, and the
    index a counts the test functions. The arrays follow the basis as it grows.

    Args:
        options: For the KSP.
        basis: That of another model on the same unknowns.

    Attributes:
        media: How many of the parts are M's.
        parts: The matrices P_q.
    """

    def __init__(
        self, system: SemidiscreteSystem, options: Options, basis: Basis | None = None
    ) -> None:
        self.system, self._options, self.media = system, options, 1
        dofs, mobile = system.dirichlet.dofs, system.dirichlet.mobile
        groups = [dofs[~mobile], dofs[mobile]]
        self.basis = basis or Basis(system.comm, system.mass_diagonal.copy(), groups)
        assert isinstance(system.operator, TimeDependentForm)
        self._rows = list(system.operator.parts)
        values = [system.M.values, *(row[: system.pattern.entries] for row in self._rows)]
        self.parts = [Matrix(system.pattern, part) for part in values]
        self._volumes = system.pattern.sum_by_column(system.M.values)
        self._pole = np.zeros(0)
        self.start_over()

    def start_over(self) -> None:
        """Project anew, since the parts or the vectors have changed."""
        system, parts, loads = self.system, len(self.parts), self.system.load.parts
        self._count = 0
        self._galerkin = np.zeros((parts, CAPACITY, CAPACITY))
        self._sums = np.zeros((parts, CAPACITY))
        self._booked = np.zeros((parts, CAPACITY, system.balance.count))
        self._masses, self._extents = np.zeros((2, CAPACITY))
        self.load_accounts = total(system.comm, loads[:, system.size :])
        self._forget()

    def _forget(self) -> None:
        self._operators: Floats | None = None
        self._loads: Floats | None = None

    @property
    def free(self) -> Indices:
        """The vectors that vanish at the fixed dofs. There are as many test functions."""
        self._catch_up()
        return np.flatnonzero(self.basis.kinds == FREE)

    @property
    def galerkin(self) -> Floats:
        """v_cᵀ P_q v_b, indexed [q, c, b]."""
        self._catch_up()
        return self._galerkin[:, : self._count, : self._count]

    @property
    def operators(self) -> Floats:
        """P_q v_b as tested, indexed [q, a, b]. The row a = 0 is the balance of mass."""
        galerkin = self.galerkin
        if self._operators is None:
            tested = self._test(galerkin.transpose(0, 2, 1), self._sums[:, : self._count])
            self._operators = np.ascontiguousarray(tested.transpose(0, 2, 1))
        return self._operators

    @property
    def loads(self) -> Floats:
        """The parts of G as tested, indexed [part, a]."""
        self._catch_up()
        if self._loads is None:
            self._loads = self.tested(self.system.load.parts[:, : self.system.size])
        return self._loads

    @property
    def booked(self) -> Floats:
        """What the `MassBalance` books for P_q v_b, indexed [q, b, account]."""
        self._catch_up()
        return self._booked[:, : self._count]

    @property
    def masses(self) -> Floats:
        """∫ v_b."""
        self._catch_up()
        return self._masses[: self._count]

    def outputs(self, functionals: Floats) -> Floats:
        """Each nodal row applied to each v_b, indexed [row, b]."""
        self._catch_up()
        return self.products(functionals, self.basis.vectors)

    def tested(self, loads: Floats) -> Floats:
        """Nodal right-hand sides, indexed [row, a]."""
        sums = total(self.system.comm, loads @ self.system.dirichlet.free)
        return self._test(self.outputs(loads), sums)

    def _test(self, by_vector: Floats, by_constant: Floats) -> Floats:
        """Givens rotations gather the constant's projection in the first test function.

        They keep the models nested: the first k test functions belong to the first k vectors.
        """
        free = self.free
        tested, masses = by_vector[..., free], self._sums[0, free]
        if not len(free):
            return tested
        unit = np.linalg.norm(masses)
        masses /= unit
        masses[0] = masses[0] or NEARLY_ZERO
        lengths = np.sqrt(np.cumsum(masses**2))
        gathered = np.cumsum(tested * masses, axis=-1) / lengths
        tested[..., 1:] *= lengths[:-1] / lengths[1:]
        tested[..., 1:] -= gathered[..., :-1] * (masses[1:] / lengths[1:])
        tested[..., 0] = by_constant / unit
        return tested

    def _catch_up(self) -> None:
        basis = self.basis
        if self._count == basis.count:
            return
        while self._count < basis.count:
            self._project(self._count, min(self._count + BATCH, basis.count))
        self._forget()
        free = np.flatnonzero(basis.kinds == FREE)
        if np.linalg.norm(self._sums[0, free]) < LEAST_MASS * self._extents[free].max(initial=0):
            basis.absorb(self.system.dirichlet.free, FREE)
            self._catch_up()

    def _project(self, first: int, last: int) -> None:
        system, balance, vectors = self.system, self.system.balance, self.basis.vectors[:last]
        new, entries = vectors[first:], system.pattern.entries
        images = np.concatenate([self.images(new), self.images(new, transposed=True)])
        forward, backward = np.split(self.products(images, vectors), 2)
        self._galerkin[:, first:last, :last] = backward
        self._galerkin[:, :last, first:last] = forward.transpose(0, 2, 1)
        free_sums = [
            system.assembler.mass[entries : entries + system.size],
            *(row[entries:][: system.size] for row in self._rows),
        ]
        sums = total(system.comm, [new @ row for row in [*free_sums, self._volumes]])
        self._sums[:, first:last], self._masses[first:last] = sums[:-1], sums[-1]
        self._extents[first:last] = total(system.comm, abs(new) @ system.mass_diagonal)
        stored = [balance.of_mass(system.M.values, v) for v in new]
        moved = [[balance.of_operator(row, v) for v in new] for row in self._rows]
        self._booked[:, first:last] = total(system.comm, [stored, *moved])
        self._count = last

    def images(self, vectors: Floats, transposed: bool = False) -> Floats:
        """P_q times each nodal row, indexed [q, row, dof]."""
        images = np.empty((len(self.parts), *vectors.shape))
        for matrix, own in zip(self.parts, images):
            for vector, image in zip(vectors, own):
                matrix.multiply(vector, image, transposed)
        return images

    def products(self, left: Floats, right: Floats) -> Floats:
        """left @ right.T for nodal rows, summed over the ranks."""
        *shape, size = left.shape
        rows = left.reshape(np.prod(shape), size)
        width = max(SMALL_PRODUCT // max(len(rows) * len(right), 1), NARROWEST)
        products = np.zeros((len(right), len(rows)))
        for first in range(0, size, width):
            products += right[:, first : first + width] @ rows[:, first : first + width].T
        return total(self.system.comm, products).T.reshape(*shape, len(right))

    def combine(self, coefficients: Floats) -> Floats:
        """The nodal Σ_q P_q Σ_b coefficients[q, b] v_b, or one for each [q, row, b]."""
        vectors = self.basis.nodal(coefficients)
        return np.sum([matrix @ v for matrix, v in zip(self.parts, vectors)], axis=0)

    @functools.cached_property
    def solver(self) -> Solver:
        system = self.system
        shape = system.pattern, 1, system.dirichlet.dofs, system.data.mesh.topology.dim
        return Solver(*shape, self._options, is_steady=True)

    def set_pole(self, weights: Floats) -> None:
        """Make K = Σ_q weights[q] P_q the matrix of the solves that follow."""
        self._pole = weights = np.array(weights, dtype=float)
        pair = np.zeros((2, self.system.pattern.entries))
        # The solver wants the factors of M and B apart from them, to follow their ratio.
        scales = [abs(own).sum() or 1.0 for own in np.split(weights, [self.media])]
        for q, matrix in enumerate(self.parts):
            side = int(q >= self.media)
            pair[side] += weights[q] / scales[side] * matrix.values
        self._scale = scales[0]
        self.solver.set(np.array([[[1.0], [scales[1] / scales[0]]]]), pair)

    def solve(self, load: Floats, reduction: float = KRYLOV_REDUCTION) -> Floats:
        """K⁻¹ load on the free dofs."""
        load = load * self.system.dirichlet.free
        return self.solver.solve(load[None], reduction)[0] / self._scale

    def extend(self, loads: Floats, depth: int) -> None:
        """Add `depth` vectors for each nodal load, by the block Arnoldi method for K⁻¹ M.

        It starts from what the basis leaves of each load, so a second call goes on from the first.
        """
        if len(free := self.free):
            K = np.tensordot(self._pole, self.operators[:, :, free], 1)
            x = np.zeros((len(loads), self.basis.count))
            x[:, free] = np.linalg.solve(K, self.tested(loads).T).T
            loads = loads - self.combine(self._pole[:, None, None] * x)
        self.add_krylov(loads, depth)

    def add_krylov(self, loads: Floats, depth: int, reduction: float = KRYLOV_REDUCTION) -> None:
        """Add K⁻¹ load for each load, and then `depth` − 1 images of each under K⁻¹ M."""
        basis = self.basis
        for level in range(1, depth + 1):
            first = basis.count
            for load in loads:
                basis.absorb(self.solve(load, reduction), FREE)
            if level < depth:
                loads = self.system.M @ basis.vectors[first:]

    def destroy(self) -> None:
        for matrix in self.parts:
            matrix.destroy()
        if "solver" in vars(self):
            self.solver.destroy()
