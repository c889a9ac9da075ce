"""The semidiscrete system, projected on a rational Krylov basis.

The solutions of (σ M + B) x = b for all σ lie close to a small space, which a few real σ span:
those of (σ M + B)⁻¹ b and its images under (σ M + B)⁻¹ M. That space serves every time and every
memory, so runs step in it and Laplace inversion solves in it.

Galerkin's method keeps the mass only if the constant is in the basis. But the constant would spread
each error over the whole domain, and spoil moments and far-off rates. So it is a test function
alone, and takes the place of its own projection on the basis.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ..arrays import Floats, Indices
from ..fem.assembly import TimeDependentForm
from ..fem.system import SemidiscreteSystem
from ..linear.basis import CAPACITY, FREE, Basis
from ..linear.matrices import Matrix
from ..linear.options import Options
from ..parallel import anywhere, total
from .shifted import ShiftedSolver

# So many products of a part and a vector are formed at a time, to bound the memory.
BATCH = 16
# BLAS copies the factors of a product with more multiplications, which doubles a thin one's time.
SMALL_PRODUCT = 900_000
# Narrower slices of a product cost more in calls than they save.
NARROWEST = 512
# If the basis can hold less than this share of a vector's ∫|v| as mass, it gets the constant.
LEAST_MASS = 1e-2
# A Krylov recurrence needs solves that reduce their residual by this factor.
KRYLOV_REDUCTION = 1e-10
# About this many rows of a rank show how the size of a part varies from place to place.
SAMPLED_ROWS = 1000
# Replaces a first mass of zero, by which the rotations would divide. Its square does not underflow.
NEARLY_ZERO = 1e-100


class ReducedModel:
    """M, the parts of B and G, and the balance of mass, as small arrays that all ranks share.

    The parts P_q are M and then those of B. The v_b are the vectors of the basis, and the
    index a counts the test functions. The arrays follow the basis as it grows.

    Args:
        options: For the KSP.
        basis: That of another model on the same unknowns.

    Attributes:
        parts: The matrices P_q.
        diagonals, stiffnesses: Each one's diagonal over M's: at some rows, and on average.
        load_accounts: What the `MassBalance` books for each part of G.
        assemblies: How often the parts of B and of G had been assembled, when last projected.
    """

    def __init__(
        self, system: SemidiscreteSystem, options: Options, basis: Basis | None = None
    ) -> None:
        self.system, self._options = system, options
        self.basis = basis or basis_for(system)
        assert isinstance(system.operator, TimeDependentForm)
        self._flat = [system.assembler.mass, *system.operator.parts]
        self.parts = [Matrix(system.pattern, flat[: system.pattern.entries]) for flat in self._flat]
        self._volumes = system.pattern.sum_by_column(system.M.values)
        self._loads: Floats | None = None
        self.assemblies = -1, -1
        self.follow_changes()

    def follow_changes(self) -> None:
        """Project anew what has been assembled anew, since the user has changed a Function."""
        system, (of_B, of_G) = self.system, self.assemblies
        self.assemblies = system.operator.assemblies, system.load.assemblies
        if of_B != system.operator.assemblies:
            self._start_over()
        if of_G != system.load.assemblies:
            self.load_accounts = total(system.comm, system.load.parts[:, system.size :])
            self._loads = None

    def _start_over(self) -> None:
        system, parts = self.system, len(self.parts)
        self._count = self._booked_count = 0
        self._galerkin = np.zeros((parts, CAPACITY, CAPACITY))
        self._sums = np.zeros((parts, CAPACITY))
        self._booked = np.zeros((parts, CAPACITY, system.balance.count))
        self._masses, self._extents = np.zeros((2, CAPACITY))
        self._read_parts()

    def add_part(self, flat: Floats) -> None:
        """One more part, as the `Assembler` lays it out."""
        self._flat.append(flat)
        self.parts.append(Matrix(self.system.pattern, flat[: self.system.pattern.entries]))
        self._galerkin, self._sums, self._booked = (
            np.concatenate([table, np.zeros_like(table[:1])])
            for table in (self._galerkin, self._sums, self._booked)
        )
        self._booked_count = 0
        self._project(slice(-1, None), 0, self._count)
        self._read_parts()

    def _read_parts(self) -> None:
        system = self.system
        rates = [part.values[system.pattern.diagonal] / system.mass_diagonal for part in self.parts]
        sums = total(system.comm, [own.sum() for own in rates])
        self.stiffnesses = sums / system.pattern.global_size
        self.diagonals = np.array([own[:: 1 + system.size // SAMPLED_ROWS] for own in rates])
        self._clear_tested()

    def _clear_tested(self) -> None:
        self._operators: Floats | None = None
        self._loads = None

    @property
    def free(self) -> Indices:
        """The vectors that vanish at the fixed dofs. There are as many test functions."""
        self._project_new_vectors()
        return np.flatnonzero(self.basis.kinds == FREE)

    @property
    def galerkin(self) -> Floats:
        """v_cᵀ P_q v_b, indexed [q, c, b]."""
        self._project_new_vectors()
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
        self._project_new_vectors()
        if self._loads is None:
            self._loads = self.tested(self.system.load.parts[:, : self.system.size])
        return self._loads

    @property
    def booked(self) -> Floats:
        """What the `MassBalance` books for P_q v_b, indexed [q, b, account]."""
        self._project_new_vectors()
        if len(new := self.basis.vectors[self._booked_count :]):
            of_operator = self.system.balance.of_operator
            booked = total(self.system.comm, [[of_operator(f, v) for v in new] for f in self._flat])
            self._booked[:, self._booked_count : self._count] = booked
            self._booked_count = self._count
        return self._booked[:, : self._count]

    @property
    def masses(self) -> Floats:
        """∫ v_b."""
        self._project_new_vectors()
        return self._masses[: self._count]

    def outputs(self, functionals: Floats) -> Floats:
        """Each nodal row applied to each v_b, indexed [row, b]."""
        self._project_new_vectors()
        return self.products(functionals, self.basis.vectors)

    def tested(self, loads: Floats) -> Floats:
        """Nodal right-hand sides, indexed [row, a]."""
        sums = total(self.system.comm, loads @ self.system.dirichlet.free)
        return self._test(self.outputs(loads), sums)

    def _test(self, by_vector: Floats, by_constant: Floats) -> Floats:
        """Values for the test functions, from those for the vectors and for the constant.

        Givens rotations gather the constant's projection in the first test function. They keep
        the models nested: the first k test functions belong to the first k vectors.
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

    def _project_new_vectors(self) -> None:
        basis = self.basis
        if self._count == basis.count:
            return
        self._project(slice(None), self._count, basis.count)
        self._find_masses(self._count)

    def _find_masses(self, first: int) -> None:
        """Find the masses of the vectors from `first` on. If they hold none, add the constant."""
        system, basis = self.system, self.basis
        new, vectors = slice(first, basis.count), basis.vectors[first:]
        numbers = [vectors @ self._volumes, [system.mass_diagonal @ abs(v) for v in vectors]]
        self._masses[new], self._extents[new] = total(system.comm, numbers)
        self._count, free = basis.count, np.flatnonzero(basis.kinds == FREE)
        self._clear_tested()
        if np.linalg.norm(self._sums[0, free]) < LEAST_MASS * self._extents[free].max(initial=0):
            basis.absorb(system.dirichlet.free, FREE)
            self._project_new_vectors()

    def _project(self, parts: slice, start: int, end: int) -> None:
        """Fill in the tables of these parts, for the vectors from `start` to `end`."""
        system, flats, entries = self.system, self._flat[parts], self.system.pattern.entries
        batch, vectors = max(BATCH // len(flats), 1), self.basis.vectors[:end]
        # With few old vectors, it is cheaper to project them again than to transpose.
        start = start if 2 * start > end else 0
        for first in range(start, end, batch):
            new = slice(first, min(first + batch, end))
            images = self.images(vectors[new], [False, True] if start else [False], parts)
            forward, *backward = self.products(images, vectors)
            self._galerkin[parts, :end, new] = forward.transpose(0, 2, 1)
            if backward:
                self._galerkin[parts, new, :end] = backward[0]
            sums = [vectors[new] @ flat[entries : entries + system.size] for flat in flats]
            self._sums[parts, new] = total(system.comm, sums)

    def compress(self, exact: Floats, rows: Floats, negligible: float) -> Floats:
        """As `Basis.compress`. The tables are rotated along, with no products on the mesh."""
        booked = self.booked
        conversion = self.basis.compress(exact, rows, negligible)
        self._galerkin = conversion.T @ self._galerkin @ conversion
        self._sums, self._booked = self._sums @ conversion, conversion[: booked.shape[1]].T @ booked
        self._booked_count = self.basis.count
        self._find_masses(0)
        return conversion

    def images(self, vectors: Floats, sides: Sequence[bool], parts: slice = slice(None)) -> Floats:
        """P_q times each nodal row, indexed [side, q, row, dof]. A side that is true takes P_qᵀ."""
        images = np.empty((len(sides), len(self.parts[parts]), *vectors.shape))
        for is_transposed, of_side in zip(sides, images):
            for matrix, own in zip(self.parts[parts], of_side):
                for vector, image in zip(vectors, own):
                    matrix.multiply(vector, image, is_transposed)
        return images

    def products(self, left: Floats, right: Floats) -> Floats:
        """left @ right.T for nodal rows, summed over the ranks."""
        *shape, size = left.shape
        rows = left.reshape(math.prod(shape), size)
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
    def shifted(self) -> ShiftedSolver:
        return ShiftedSolver(self.system, self._options)

    def set_pole(self, weights: Floats) -> None:
        """Make K = Σ_q weights[q] P_q the matrix of the solves that follow."""
        self.shifted.set(np.array(weights, dtype=float), self.parts)

    def add_krylov(self, loads: Floats, depth: int, reduction: float = KRYLOV_REDUCTION) -> Floats:
        """Add K⁻¹ load for each load, and then `depth` − 1 images of each under K⁻¹ M.

        Returns the loads from which the recurrence goes on, with this pole or another.
        """
        basis = self.basis
        for _ in range(depth):
            first = basis.count
            for load in loads:
                basis.absorb(self.shifted.solve(load, reduction), FREE)
            loads = self.system.M @ basis.vectors[first:]
        return loads

    def destroy(self) -> None:
        for matrix in self.parts:
            matrix.destroy()
        if "shifted" in vars(self):
            self.shifted.destroy()


def basis_for(system: SemidiscreteSystem, earlier: Basis | None = None) -> Basis:
    """An empty basis on the system's unknowns, or the `earlier` one if it fits them."""
    dofs, mobile = system.dirichlet.dofs, system.dirichlet.mobile
    weights, groups = system.mass_diagonal.copy(), [dofs[~mobile], dofs[mobile]]
    if earlier is not None:
        pairs = zip([earlier.weights, *earlier.groups], [weights, *groups])
        if not anywhere(system.comm, not all(np.array_equal(*pair) for pair in pairs)):
            return earlier
    return Basis(system.comm, weights, groups)
