"""Keeps a step's result from going below zero, by limiting the fluxes that overdraw a node.

Over a step, node j sends the net mass f_ij ≥ 0 to its neighbour i, and loses s_j to walls,
reactions and decay. Let V be the step's result, and m the lumped mass. If each node holds back
the share y_j of all that it gives, and is to end with U = (1 − y) V₊, then mass balances if

    (m_j V₊_j + s_j + Σ_i f_ij) y_j − Σ_i f_ji y_i = m_j (V₊ − V)_j.

This is Patankar's weighting. The matrix is an M-matrix, so y ≥ 0. And 1 − y solves the same
system with the mass at the start and the sources on the right, so y ≤ 1: U is not negative,
whatever the step's length and stages. U differs from V by at most twice V's negative mass,
which is a part of V's own error. So the scheme keeps its orders in time and in space.
"""

from typing import NoReturn

import numpy as np

from ..arrays import Floats
from ..fem.discretisation import Discretisation
from ..fem.initial import ZERO_BUT_FOR_ROUNDING
from ..linear.solver import Solver
from ..model.boundaries import Inflow
from ..parallel import anywhere, largest, total
from .stepper import Stepper, Trial

# A negative mass below this share of all mass is the error of the step's linear solve.
SOLVER_NOISE = 1e-13
# Above this share, a deficit that no flux explains is the work of a negative source.
OVERDRAWN = 1e-8
# What the solve for y leaves of the negative mass.
REDUCTION = 1e-9
# Keeps the matrix regular where empty nodes pass mass around in a circle.
REGULARISATION = 1e-13


class Limiter:
    """Holds no state between steps. The stepper must be in the full space."""

    def __init__(self, discrete: Discretisation, stepper: Stepper) -> None:
        self._discrete, self._stepper = discrete, stepper
        self._solver: Solver | None = None
        self._check_walls(0.0, largest(discrete.comm, stepper.u))

    def limit(self, trial: Trial) -> None:
        """After the stepper has kept a step. Its history holds V, from which the fluxes came."""
        discrete, stepper, V = self._discrete, self._stepper, trial.U[-1]
        if not anywhere(discrete.comm, (V < 0).any()):
            return
        if anywhere(discrete.comm, (V[discrete.dirichlet.dofs] < 0).any()):
            self._check_walls(trial.t_new, largest(discrete.comm, [trial.start, V]))
        U, kept_back, unexplained = self._limited(trial, V, stepper.scheme.A[-1])
        if unexplained > OVERDRAWN and anywhere(
            discrete.comm, (trial.G.values[-1, : len(V)] < 0).any()
        ):
            self._refuse_sources(trial.t_new)
        stepper.u, stepper.outflow = U, stepper.outflow - kept_back

    def within(self, trial: Trial, fraction: float) -> Floats:
        """The solution at a time inside the last step."""
        scheme = self._stepper.scheme
        V = scheme.interpolate(trial.start, trial.U, fraction)
        if not anywhere(self._discrete.comm, (V < 0).any()):
            return V
        return self._limited(trial, V, scheme.interpolate(0 * scheme.A[0], scheme.A, fraction))[0]

    def _limited(self, trial: Trial, V: Floats, weights: Floats) -> tuple[Floats, Floats, float]:
        """U, the mass kept from each account, and the share of mass that fluxes do not explain.

        `weights` integrate over the stages, up to the time of V.
        """
        discrete, ledger = self._discrete, self._discrete.ledger
        m, free, fixed = discrete.mass_diagonal, discrete.dirichlet.free, discrete.dirichlet.dofs
        U = np.maximum(V, 0)
        deficit = m * (U - V)
        kept_back = ledger.shares @ deficit[fixed]
        missing, scale = total(discrete.comm, [deficit @ free, m @ (U + trial.start)])
        if missing > SOLVER_NOISE * scale:
            pattern = discrete.pattern
            net, losses = self._transfers(trial, weights), self._losses(trial, weights)
            received = np.maximum(net, 0)
            given = pattern.sum_by_row(received - net) + losses.sum(axis=0)
            y = self._shares_held_back(received, m * U + given, deficit * free)
            U = (1 - y) * U
            not_received = pattern.sum_by_row(
                received * pattern.with_ghosts(y)[pattern.local_columns]
            )
            kept_back += losses @ y + ledger.shares @ not_received[fixed]
        # Both solves leave a residual. Its mass is put right as in every step, in proportion to U.
        *kept_back, gained, movable = total(
            discrete.comm, [*kept_back, m @ (U - V), (m * free) @ U]
        )
        excess = gained - sum(kept_back)
        if movable > 0:
            U = U * (1 - free * min(excess / movable, 1))
        return U, np.array(kept_back), excess / scale if scale else np.inf

    def _transfers(self, trial: Trial, weights: Floats) -> Floats:
        """The net mass that each entry's row has received from its column."""
        discrete, pattern = self._discrete, self._discrete.pattern
        gross = np.zeros(pattern.entries)
        for weight, B, z in zip(weights, discrete.B, trial.Z):
            gross -= B.values * pattern.with_ghosts(weight * z)[pattern.local_columns]
        return gross - pattern.transposed(gross)

    def _losses(self, trial: Trial, weights: Floats) -> Floats:
        """What each node has lost to each account of the ledger, fixed dofs aside."""
        discrete, ledger = self._discrete, self._discrete.ledger
        losses = np.zeros((ledger.count, discrete.size))
        for weight, row, z in zip(weights, discrete.operator_rows, trial.Z):
            losses[ledger.losing] += weight * z * ledger.leaks_in(row)[: len(ledger.losing)]
        if decay := discrete.problem.decay:
            k = trial.t_new - trial.t
            losses[-1] = k * decay * discrete.mass_diagonal * (weights @ trial.U)
        return np.maximum(losses, 0)

    def _shares_held_back(self, received: Floats, diagonal: Floats, deficit: Floats) -> Floats:
        """Solved for the masses diagonal·y, so that each column sums to between 0 and 1."""
        discrete, pattern = self._discrete, self._discrete.pattern
        diagonal = np.maximum(diagonal, np.finfo(float).tiny)
        matrix = -received / pattern.with_ghosts(diagonal)[pattern.local_columns]
        matrix[pattern.diagonal] = 1 + REGULARISATION
        # BiCGStab breaks down on a matrix that is so nearly triangular.
        self._solver = self._solver or discrete.solver(
            1, discrete.dirichlet.dofs, {"ksp_type": "gmres"}
        )
        self._solver.start_over()
        self._solver.set(np.ones((1, 1, 1)), matrix[None])
        unit = largest(discrete.comm, deficit)
        masses = unit * self._solver.solve(deficit[None] / unit, relative=REDUCTION)[0]
        return np.clip(masses, 0, diagonal) / diagonal * discrete.dirichlet.free

    def _check_walls(self, t: float, peak: float) -> None:
        discrete, dirichlet = self._discrete, self._discrete.dirichlet
        values = dirichlet.at(np.array([t]))[0]
        is_negative = values < -ZERO_BUT_FOR_ROUNDING * max(peak, largest(discrete.comm, values))
        shares = total(discrete.comm, dirichlet.shares @ is_negative)
        if shares.any():
            key = f"boundary.{discrete.data.parts[np.argmax(shares)].name}"
            discrete.data.fail(key, "is negative, which `positive` does not allow", t)

    def _refuse_sources(self, t: float) -> NoReturn:
        data = self._discrete.data
        key = " or ".join(data.given("source", "flux_source", Inflow)) or None
        reason = "takes away more than is there, which `positive` does not allow"
        data.fail(key, f"{reason}. For a loss in proportion to u, use reaction or decay", t)

    def destroy(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
