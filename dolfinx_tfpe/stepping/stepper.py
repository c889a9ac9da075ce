"""One step of the scheme, for any number of stages, dimensions and ranks.

The stage values U_1 … U_s on the step (t, t + k] solve

    M (U_i − u) + Σ_l A_il B(t + c_l k) Z_l = ∫_t^{t + c_i k} G dt,    Z = A⁻¹ (H + k^α W U),

where H is the history's share and Z_l ≈ k ∂_t^{1−α} u at stage l. With one stage, this is the
linear system that opens the paper's Section 5:

    (M + ω_nn Bⁿ) Uⁿ = M Uⁿ⁻¹ + Gⁿ − Bⁿ Σ_j (ω_nj − ω_{n−1,j}) Uʲ.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..errors import InputError, SolverError
from ..fem.discretisation import Discretisation
from ..fractional.collocation import Collocation
from ..fractional.history import History
from ..fractional.prediction import Predictor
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
        self,
        discrete: Discretisation,
        scheme: Collocation,
        history: History,
        sources: Sources,
        settings: Settings,
    ) -> None:
        self.discrete, self.scheme, self.history, self._sources = discrete, scheme, history, sources
        self.solver = discrete.solver(
            scheme.stages, discrete.dirichlet.dofs, settings.petsc_options
        )
        self._accuracy = min(1e-11, max(1e-3 * settings.target, 1e-14))
        self._coefficients = np.zeros((scheme.stages, 1 + scheme.stages, scheme.stages))
        self._coefficients[:, 0] = np.eye(scheme.stages)
        self._k = 0.0
        self._predictor = Predictor(scheme)
        self.t, self.u = 0.0, np.zeros(discrete.size)
        self.outflow = self.rates = np.zeros(len(discrete.data.parts))

    def attempt(self, t_new: float) -> Trial:
        discrete, scheme, t, u = self.discrete, self.scheme, self.t, self.u
        dirichlet, k = discrete.dirichlet, t_new - t
        times = t + k * scheme.nodes
        times[-1] = t_new
        inside = np.minimum(times, t_new * (1 - INSIDE))

        # Z = past + present @ U, so the system's matrix is I⊗M + Σ_l A[:, l] present[l, :] ⊗ B_l.
        H = self.history.increments(t, k)
        if H.shape != (scheme.stages, discrete.size):
            reason = f"gives shape {H.shape}, but needs a row for each of {scheme.stages} stages"
            raise InputError(reason, "history")
        past = scheme.A_inverse.dot(H)
        present = k**scheme.alpha * scheme.A_inverse @ scheme.W
        if discrete.set_times(inside) or abs(k - self._k) > 1e-11 * k:
            self._k = k
            self._coefficients[:, 1:] = scheme.A[:, :, None] * present
            self.solver.set(self._coefficients, discrete.matrices)
        G, sources_resolved = self._sources.integrals(t, times)
        if k < 1e-4 * t:
            # The stage times are rounded, which matters on the short steps after a late jump.
            G *= (k * scheme.nodes / np.maximum(times - t, 1e-300))[:, None]

        U = u[None].repeat(scheme.stages, axis=0)
        U[:, dirichlet.dofs] = dirichlet.at(inside)
        R = G[:, : discrete.size] - scheme.A.dot(discrete.apply_B(past + present.dot(U)))
        if not dirichlet.is_steady:
            R -= discrete.M @ (U - u)
        R[:, dirichlet.dofs] = 0
        weighted = discrete.mass_diagonal * u
        negligible = self._accuracy * float(total(discrete.comm, weighted @ weighted)) ** 0.5
        guess = self._predictor.change(times) if self.solver.iterates else None
        U += self.solver.solve(R, relative=1e-13, absolute=negligible, guess=guess)
        U += self._mass_correction(U, past + present.dot(U), G)
        return Trial(t, t_new, u, U, past + present.dot(U), G, sources_resolved)

    def try_solver(self) -> None:
        """Make PETSc read its options, by a solve with M alone."""
        self.solver.set(self._coefficients, self.discrete.matrices)
        free = np.tile(self.discrete.dirichlet.free, (self.scheme.stages, 1))
        with suppress(SolverError):
            self.solver.solve(free * self.discrete.mass_diagonal, relative=0.1)
        self.solver.start_over()

    def _mass_correction(self, U: Floats, Z: Floats, G: Floats) -> Floats:
        """For each U_i, the multiple of |U_s| that makes its residual sum to zero.

        The scheme conserves mass, but a solve does so only up to its residual. On a step with
        k^α B ≈ 1e12 M, rounding alone would change the fourth digit.
        """
        discrete = self.discrete
        free, sums = discrete.dirichlet.free, discrete.free_sums
        shape = abs(U[-1]) * free
        gained = G[:, : discrete.size].dot(free) - (U - self.u).dot(sums[0])
        defect = gained - self.scheme.A.dot([a.dot(z) for a, z in zip(sums[1:], Z)])
        reduced = total(
            discrete.comm, [*defect, *sums.dot(shape), discrete.mass_diagonal.dot(shape)]
        )
        if not math.isfinite(reduced[-1]):
            raise SolverError("the solution is no longer finite")
        stages = len(U)
        response = reduced[stages:-1].dot(self._coefficients)
        smallest = max(1e-2 * reduced[-1], 1e-140)
        if stages == 1:
            # Calling LAPACK would add a tenth to the paper's step on 20,000 cells.
            weights = reduced[:1] / response[0] if abs(response[0, 0]) > smallest else np.zeros(1)
        else:
            left, sizes, right = np.linalg.svd(response)
            weights = reduced[:stages] @ left / np.where(sizes > smallest, sizes, np.inf) @ right
        return weights[:, None] * shape

    def commit(self, trial: Trial) -> None:
        discrete, scheme = self.discrete, self.scheme
        # What the equations of the fixed dofs lack is the mass that has left through them.
        fixed, rows = discrete.dirichlet.dofs, discrete.fixed_rows
        BZ = [rows.times(B, z) for B, z in zip(discrete.B, trial.Z)]
        gained = [rows.times(discrete.M, change) for change in trial.U - self.u]
        lacking = trial.G[:, fixed] - gained - scheme.A @ BZ
        left = lacking @ discrete.dirichlet.shares.T + scheme.A @ discrete.leakage(trial.Z)
        left = total(discrete.comm, left - trial.G[:, discrete.size :])
        self.outflow = self.outflow + left[-1]
        self.rates = scheme.A_inverse[-1] @ left / (trial.t_new - trial.t)
        self.history.append(trial.t_new, trial.U)
        self._predictor.add(trial.t, trial.t_new, trial.U)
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
            entered = dirichlet.shares @ discrete.fixed_rows.times(discrete.M, change)
            self.u, self.outflow = self.u + change, self.outflow - total(discrete.comm, entered)
