"""One step of the scheme, for any number of stages, dimensions and ranks.

The stage values U_1 … U_s on the step (t, t + k] solve

    M (U_i − u) + Σ_l A_il B(t + c_l k) Z_l = ∫_t^{t + c_i k} G dt,    Z = A⁻¹ (H + k^α W U),

where H is the history's share and Z_l ≈ k ∂_t^{1−α} u at stage l. With one stage, this is the
linear system that opens the paper's Section 5:

    (M + ω_nn Bⁿ) Uⁿ = M Uⁿ⁻¹ + Gⁿ − Bⁿ Σ_j (ω_nj − ω_{n−1,j}) Uʲ.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..errors import SolverError
from ..fem.discretisation import Discretisation
from ..fractional.collocation import Collocation
from ..fractional.quadrature import INSIDE
from ..parallel import largest, total
from .settings import Settings
from .sources import Sources


@dataclass(frozen=True, eq=False)
class Trial:
    """A step that has been solved but not yet kept. Arrays have a row for each stage."""

    t: float
    t_new: float
    start: Floats
    U: Floats
    Z: Floats
    G: Floats
    sources_resolved: bool


class Stepper:
    """
    Attributes:
        t, u: The time reached, and the owned values of the solution.
        outflow, rates: The mass that has left by each boundary, and how fast it leaves.
    """

    def __init__(
        self, discrete: Discretisation, scheme: Collocation, settings: Settings, sources: Sources
    ) -> None:
        self.discrete, self.scheme, self._sources = discrete, scheme, sources
        self.history = settings.make_history(scheme, discrete.size)
        self.solver = discrete.solver(
            scheme.stages, discrete.dirichlet.dofs, settings.petsc_options
        )
        self._accuracy = min(1e-11, max(1e-3 * settings.target, 1e-14))
        self._coefficients = np.zeros((scheme.stages, 1 + scheme.stages, scheme.stages))
        self._coefficients[:, 0] = np.eye(scheme.stages)
        self._k = 0.0
        self.t, self.u = 0.0, np.zeros(discrete.size)
        self.outflow = self.rates = np.zeros(len(discrete.data.parts))

    def attempt(self, t_new: float) -> Trial:
        discrete, scheme, t, u = self.discrete, self.scheme, self.t, self.u
        dirichlet, k = discrete.dirichlet, t_new - t
        times = t + k * scheme.nodes
        times[-1] = t_new
        inside = np.minimum(times, t_new * (1 - INSIDE))

        # Z = past + present @ U, so the system's matrix is I⊗M + Σ_l A[:, l] present[l, :] ⊗ B_l.
        past = scheme.A_inverse @ self.history.increments(t, k)
        present = k**scheme.alpha * scheme.A_inverse @ scheme.W
        if discrete.set_times(inside) or abs(k - self._k) > 1e-11 * k:
            self._k = k
            self._coefficients[:, 1:] = scheme.A[:, :, None] * present
            self.solver.set(self._coefficients, discrete.matrices)
        G, sources_resolved = self._sources.integrals(t, times)
        if k < 1e-4 * t:
            # The stage times are rounded, which matters on the short steps after a late jump.
            G *= (k * scheme.nodes / np.maximum(times - t, 1e-300))[:, None]

        U = np.tile(u, (scheme.stages, 1))
        U[:, dirichlet.dofs] = dirichlet.at(inside)
        R = self._residual(U, past + present @ U, G)
        R[:, dirichlet.dofs] = 0
        weighted = discrete.mass_diagonal * u
        negligible = self._accuracy * float(total(discrete.comm, weighted @ weighted)) ** 0.5
        U += self.solver.solve(R, relative=1e-13, absolute=negligible)
        self._conserve_mass(U, past + present @ U, G)
        return Trial(t, t_new, u, U, past + present @ U, G, sources_resolved)

    def try_solver(self) -> None:
        """Make PETSc read its options, by a solve with M alone."""
        self.solver.set(self._coefficients, self.discrete.matrices)
        free = np.tile(self.discrete.dirichlet.free, (self.scheme.stages, 1))
        with suppress(SolverError):
            self.solver.solve(free * self.discrete.mass_diagonal, relative=0.1)
        self.solver.start_over()

    def _residual(self, U: Floats, Z: Floats, G: Floats) -> Floats:
        discrete = self.discrete
        BZ = np.array([B @ z for B, z in zip(discrete.B, Z)])
        return G[:, : discrete.size] - discrete.M @ (U - self.u) - self.scheme.A @ BZ

    def _conserve_mass(self, U: Floats, Z: Floats, G: Floats) -> None:
        """Add to each U_i the multiple of |U_s| that makes its residual sum to zero.

        The scheme conserves mass, but a solve does so only up to its residual. On a step with
        k^α B ≈ 1e12 M, rounding alone would change the fourth digit.
        """
        discrete, stages = self.discrete, self.scheme.stages
        free, sums = discrete.dirichlet.free, discrete.free_sums
        shape = abs(U[-1]) * free
        gained = G[:, : discrete.size] @ free - (U - self.u) @ sums[0]
        defect = gained - self.scheme.A @ np.einsum("ij,ij->i", sums[1:], Z)
        reduced = total(discrete.comm, [*defect, *(sums @ shape), discrete.mass_diagonal @ shape])
        if not np.isfinite(reduced).all():
            raise SolverError("the solution is no longer finite")
        response = reduced[stages:-1] @ self._coefficients
        if np.linalg.svd(response, compute_uv=False)[-1] > max(1e-2 * reduced[-1], 1e-140):
            U += np.linalg.solve(response, reduced[:stages])[:, None] * shape

    def commit(self, trial: Trial) -> None:
        discrete, scheme = self.discrete, self.scheme
        # What the equations of the fixed dofs lack is the mass that has left through them.
        lacking = self._residual(trial.U, trial.Z, trial.G)[:, discrete.dirichlet.dofs]
        left = lacking @ discrete.dirichlet.shares.T + scheme.A @ discrete.leakage(trial.Z)
        left = total(discrete.comm, left - trial.G[:, discrete.size :])
        self.outflow = self.outflow + left[-1]
        self.rates = scheme.A_inverse[-1] @ left / (trial.t_new - trial.t)
        self.history.append(trial.t_new, trial.U)
        self.t, self.u = trial.t_new, trial.U[-1]

    def meet_boundary_values(self) -> None:
        """Take a step of length zero, if u and the boundary values disagree just after t.

        Any first step would begin with this projection. Doing it apart keeps a jump that no
        step size can shrink out of the error estimate.
        """
        discrete, dirichlet = self.discrete, self.discrete.dirichlet
        wanted = dirichlet.at(np.array([max(self.t * (1 + INSIDE), 1e-300)]))[0]
        gap = wanted - self.u[dirichlet.dofs]
        if largest(discrete.comm, gap) > 1e-13 * largest(discrete.comm, self.u):
            change = discrete.project(np.zeros(discrete.size), dirichlet.dofs, gap)
            entered = dirichlet.shares @ (discrete.M @ change)[dirichlet.dofs]
            self.u, self.outflow = self.u + change, self.outflow - total(discrete.comm, entered)
