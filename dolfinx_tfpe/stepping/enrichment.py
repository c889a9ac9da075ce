"""How far a projected step is off, and the vector that would help it most."""

import numpy as np

from ..arrays import Floats
from ..fem.system import SemidiscreteSystem
from ..linear.basis import Basis
from ..linear.options import Options
from ..linear.solver import Solver
from ..parallel import total
from .projection import Projection
from .sketch import PROBES, Sketch
from .sources import Load

# One K serves while the step's own M + k^α B differs from it by no more than this, up to a factor.
SPREAD = 16.0
# While steps grow, K is built for a k^α that is this much larger.
AHEAD = 3.0
# A new vector need only point the right way: the projection finds its weight.
REDUCTION = 1e-2
KEPT_SKETCHES = 12


class Enrichment:
    """All of a subspace's solves on the mesh. They are scalar, with one K for many steps.

    A K that lags behind the steps finds poorer vectors. It is renewed once those have cost as
    much as a new one, or when its sketch no longer measures the error.

    Args:
        sketches: Those of an earlier run. If there is a list, new ones are kept in it too.
    """

    def __init__(
        self,
        system: SemidiscreteSystem,
        basis: Basis,
        projection: Projection,
        options: Options,
        sketches: list[Sketch] | None,
    ) -> None:
        self._system, self._basis, self._projection = system, basis, projection
        shape = system.pattern, 1, system.dirichlet.dofs, system.data.mesh.topology.dim
        self.solver = self._of_sketches = Solver(*shape, options, is_steady=True)
        if not self.solver.can_transpose:
            self._of_sketches = Solver(*shape, {}, is_steady=True, prefix="sketch_")
        self._keeps, self._sketches = sketches is not None, [] if sketches is None else sketches
        self._sketch: Sketch | None = None
        self._weights, self._is_set, self._gain, self._made = np.zeros(0), False, 1.0, 0
        self._vectors = 0
        self.start_over()

    def start_over(self) -> None:
        """The parts or the basis have changed."""
        system = self._system
        rates = (self._projection.diagonals / system.mass_diagonal).sum(axis=1)
        self._rates = total(system.comm, rates) / system.pattern.global_size
        for sketch in self._sketches:
            sketch.start_over()

    def fastest(self, weights: Floats) -> float:
        return abs(float(weights @ self._rates))

    def prepare(self, weights: Floats, u: Floats, work_per_vector: float) -> None:
        """Get ready for a step whose matrix is like Σ_q weights[q] P_q."""
        lag = self._pole(weights) / self._pole(self._weights) if self._sketch else 1.0
        if 1 / SPREAD < lag < 1:
            self._vectors = 0
        price = self.solver.method.build + PROBES * work_per_vector
        is_due = bool(total(self._system.comm, self._vectors * work_per_vector > price))
        if self._sketch and not is_due and self._suits(self._sketch, weights, u, SPREAD):
            return
        self._weights = np.append(weights[0], weights[1:] * (AHEAD if lag >= 1 / AHEAD else 1))
        self._is_set, self._vectors = False, 0
        for sketch in self._sketches:
            if sketch is not self._sketch and self._suits(sketch, weights, u, SPREAD / 2):
                self._sketch = sketch
                return
        self._made += 1
        seed, fastest = len(self._sketches) + self._made, self.fastest(self._weights)
        self._sketch = Sketch(self._system, self._set_solvers(), fastest, seed)
        self._sketches[:] = [*self._sketches[1 - KEPT_SKETCHES :] * self._keeps, self._sketch]
        self._suits(self._sketch, weights, u, SPREAD)

    def _pole(self, weights: Floats) -> float:
        """How large the share of B is."""
        return self.fastest(np.append(0, weights[1:])) or 1.0

    def _suits(self, sketch: Sketch, weights: Floats, u: Floats, spread: float) -> bool:
        sketch.catch_up(self._system, self._basis, self._projection)
        self._gain, most = sketch.gains(self._basis, weights, self.fastest(weights), u)
        return not total(self._system.comm, most > spread * self._gain)

    def _set_solvers(self) -> Solver:
        """Returns the one for sketches."""
        if not self._is_set:
            M, *parts = self._projection.parts
            B = sum((weight * part for weight, part in zip(self._weights[1:], parts)), 0 * M)
            # Steps never shrink the solver's scale, so give it B's.
            scale = self._pole(self._weights)
            B /= scale
            for solver in {self.solver, self._of_sketches}:
                solver.set(np.array([[[self._weights[0]], [scale]]]), np.array([M, B]))
            self._is_set = True
        return self._of_sketches

    def error(self, G: Load, of_load: Floats, of_parts: Floats) -> tuple[float, Floats]:
        """The norm of the largest error, and the combination of stages that has it."""
        assert self._sketch is not None
        self._sketch.catch_up(self._system, self._basis, self._projection)
        sketched = self._sketch.of(G, of_load, of_parts)
        if not np.isfinite(sketched).all():
            return np.inf, np.zeros(len(of_load))
        stages, sizes, _ = np.linalg.svd(sketched, full_matrices=False)
        return float(sizes[0]) / self._gain, stages[:, 0]

    def solve(self, residual: Floats) -> Floats:
        """About the error that a nodal residual leaves."""
        self._vectors += 1
        residual = residual * self._system.dirichlet.free
        self._set_solvers()
        return self.solver.solve(residual[None], REDUCTION)[0] / self._gain

    def destroy(self) -> None:
        self.solver.destroy()
        if self._of_sketches is not self.solver:
            self._of_sketches.destroy()
