"""A reduced model of a transformed system, whose basis is built by a plan."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Complexes, Floats, Indices
from ..linear.options import Options
from ..parallel import anywhere, largest
from ..reduced.model import KRYLOV_REDUCTION, ReducedModel
from ..signals import check_stop
from .basis_plan import LEAST_POLE, NO_BASIS, Band, BasisPlan
from .inputs import Input
from .transformed import TransformedSystem

# Arrays whose directions differ by less than this give the same Krylov space.
SAME_DIRECTION = 1e-14
# No estimate sees the error of an iterative solve, so it is held to this share of the accuracy.
SHARE_OF_SOLVES = 0.1
# Rounding lets no solve reduce its residual by more.
FINEST_SOLVE = 1e-13
# Dense matrices are factored so many entries at a time, to bound the memory.
BATCH = 1_000_000
# Multiples of this number spread evenly modulo 1, however many of them are taken.
GOLDEN = (math.sqrt(5) - 1) / 2


class Pencil(NamedTuple):
    """The small system (Σ_k Φ_k M[k] + B) ŵ = loads, with a column of loads for each input.

    Attributes:
        lifts: The coefficients of ŵ that are given.
        free, fixed: The columns of M and B that belong to the unknown and the given coefficients.
    """

    M: Floats
    B: Floats
    loads: Floats
    lifts: Floats
    free: Indices
    fixed: Indices

    def solve(self, phi: Complexes) -> Complexes:
        """The free coefficients, with shape (inputs, free, nodes)."""
        found, batches = [], 1 + phi.shape[1] * self.B.size // BATCH
        for own in np.array_split(phi.T, batches):
            K = np.tensordot(own, self.M, 1) + self.B
            right = self.loads - K[..., self.fixed] @ self.lifts
            found.append(np.linalg.solve(K[..., self.free], right))
        return np.concatenate(found, dtype=complex).T


class PlannedModel:
    """A reduced model whose basis follows a plan.

    With one memory, the basis is a rational Krylov space. It takes over an `earlier` one's if B
    and the inputs are multiples of that one's. So a change in the memory, or in a diffusivity
    alone, costs no solve on the mesh. With several, the basis grows by preconditioned residuals.

    Args:
        accuracy: The smallest share of a curve's peak that matters.

    Attributes:
        of_M, of_B: Which of the model's parts are the capacities' M_k, and which are B's.
        stiffness: The largest ratio B_ii / M_ii.
        sizes: For each band, the numbers of free vectors before and after its last extension.
            The difference between those two models estimates the error.
    """

    model: ReducedModel
    sizes: dict[int, tuple[int, int]]
    _plan: BasisPlan
    _loads: Floats
    _walls: int

    def __init__(
        self,
        transformed: TransformedSystem,
        options: Options,
        accuracy: float,
        earlier: "PlannedModel | None",
    ) -> None:
        self.transformed, self._options, self._accuracy = transformed, options, accuracy
        self._system = system = transformed.system
        self._reduction = min(max(SHARE_OF_SOLVES * accuracy, FINEST_SOLVE), KRYLOV_REDUCTION)
        comm, pattern, inputs = system.comm, system.pattern, transformed.inputs
        B = system.operator.at(np.ones(1))[0, : pattern.entries]
        self.stiffness = largest(comm, B[pattern.diagonal] / system.mass_diagonal) or 1.0
        arrays = [B, *(term.vector for term in inputs), system.dirichlet.free]
        self._directions = [*(a / (largest(comm, a) or 1.0) for a in arrays), system.M.values]
        self._kinds = pattern, accuracy, [term.is_wall for term in inputs]
        self._can_be_shared = False
        self._open(earlier if earlier and self._is_multiple_of(earlier) else None)

    def _is_multiple_of(self, other: "PlannedModel") -> bool:
        if not (other._can_be_shared and self._system.is_uniform and self._kinds == other._kinds):
            return False
        pairs = zip(self._directions, other._directions)
        differs = (abs(a - b) > SAME_DIRECTION * abs(a).max(initial=0) for a, b in pairs)
        return not anywhere(self._system.comm, any(map(np.any, differs)))

    def _open(self, earlier: "PlannedModel | None") -> None:
        """Begin with the basis of the `earlier` model, or else with the boundary values alone."""
        transformed, basis = self.transformed, earlier.model.basis if earlier else None
        self.model = model = ReducedModel(self._system, self._options, basis)
        self.of_M, self.of_B = [0], slice(1, len(model.parts))
        if not self._system.is_uniform:
            self.of_M = [len(model.parts) + k for k in range(len(transformed.capacities))]
            for capacity in transformed.capacities:
                model.add_part(capacity.flat)
        self._band: Band | None = None
        if earlier:
            self._plan, self.sizes, self._loads = earlier._plan, earlier.sizes, earlier._loads
            self._walls = earlier._walls
            return
        self._plan, self.sizes = NO_BASIS, {}
        self._loads = np.array([load for term in transformed.inputs for load in self._starts(term)])
        for term in transformed.inputs:
            if term.is_wall:
                model.basis.embed(term.vector)
        self._walls = model.basis.count

    def _starts(self, term: Input) -> list[Floats]:
        """The loads whose Krylov spaces hold the response to an input."""
        if not term.is_wall:
            return [term.vector]
        of_B = self.model.images(term.vector[None], [False], self.of_B)[0, :, 0]
        return [self._system.M @ term.vector, self.transformed.factors @ of_B]

    def reopen(self) -> None:
        """Go on after `release`."""
        self._open(self)

    def follow(self, plan: BasisPlan) -> None:
        """Make the basis that of the plan. What has been built of it is kept."""
        if not plan.continues(self._plan):
            self.release()
            self._open(None)
        done, self._plan, self._can_be_shared = len(self._plan.extensions), plan, False
        basis = self.model.basis
        for place, (index, depth) in enumerate(plan.extensions[done:], done):
            check_stop(self._system.comm)
            self._set_pole(band := plan.bands[index])
            before = basis.count - self._walls
            if self._system.is_uniform:
                self._loads = self.model.add_krylov(self._loads, depth, self._reduction)
            else:
                self._add_residuals(band, plan.steps_before(place), depth)
            if place == 0:
                self._follow_constant()
            self.sizes = self.sizes | {index: (before, basis.count - self._walls)}
        self._can_be_shared = self._system.is_uniform

    def _follow_constant(self) -> None:
        """Start a Krylov recurrence from the constant too, if the model has added that vector.

        It does so when the others have no mass, and the basis would otherwise stall.
        """
        basis, count = self.model.basis, self.model.basis.count
        if self._walls + len(self.model.free) > count:
            self._loads = np.vstack([self._loads, self._system.M @ basis.vectors[count:]])

    def _set_pole(self, band: Band) -> None:
        if band is self._band:
            return
        self._band, phi = band, np.array([band.pole * self.stiffness])
        if not self._system.is_uniform:
            phi = self.transformed.phi(np.array([band.s + 0j]))[:, 0].real
            phi = np.maximum(phi, LEAST_POLE * self.stiffness)
        # The solver is to see M apart from B, so the least Φ multiplies the whole of M.
        weights = self._weights(phi - phi.min())
        weights[0] = phi.min()
        self.model.set_pole(weights)

    def _weights(self, phi: np.ndarray) -> np.ndarray:
        """Those of the model's parts in Σ Φ_k M_k + B."""
        weights = np.zeros(len(self.model.parts), dtype=phi.dtype)
        weights[self.of_M], weights[self.of_B] = phi, self.transformed.factors
        return weights

    def _add_residuals(self, band: Band, first: int, depth: int) -> None:
        """Add K⁻¹ times the residual at complex s that are spread over the band.

        Its real and imaginary parts count as two steps.
        """
        model, inputs = self.model, self.transformed.inputs
        loads = np.array([term.vector * (not term.is_wall) for term in inputs])
        for step in range(first, first + depth, 2):
            phi = self.transformed.phi(np.array([band.probe(GOLDEN * step / 2 % 1)]))
            pencil = self.pencil(len(model.free))
            y = np.zeros((len(inputs), model.basis.count), dtype=complex)
            y[:, pencil.fixed], y[:, pencil.free] = pencil.lifts.T, pencil.solve(phi)[..., 0]
            terms = self._weights(phi[:, 0])[:, None, None] * y
            residuals = np.vstack([loads - model.combine(terms.real), model.combine(terms.imag)])
            model.add_krylov(residuals, 1, self._reduction)

    def pencil(self, size: int) -> Pencil:
        """The model of the first so many free vectors."""
        model, inputs = self.model, self.transformed.inputs
        free, operators = model.free, model.operators[:, :size]
        # The vectors on the fixed dofs come first in the basis.
        fixed = np.arange(self._walls)
        vectors = np.array([term.vector for term in inputs])
        is_wall = np.array([[term.is_wall] for term in inputs])
        lifts = model.outputs(is_wall * vectors * model.basis.weights)[:, fixed]
        loads = ~is_wall * model.tested(vectors)[:, :size]
        B = np.tensordot(self.transformed.factors, operators[self.of_B], 1)
        width = len(fixed) + size
        return Pencil(
            operators[self.of_M, :, :width], B[:, :width], loads.T, lifts.T, free[:size], fixed
        )

    def release(self) -> None:
        """Free the factorisation. The basis stays, for a later model to take over."""
        self.model.destroy()
