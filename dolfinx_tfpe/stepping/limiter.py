"""Keeps the density from going below zero, by holding back the fluxes that overdraw a node.

The stepper solves the linear scheme, whose solution V may undershoot. The density U follows it by
the same fluxes, except that a node gives only what it has. The rest stays owing, and is added to
the next step's fluxes. So U = V wherever and whenever V allows it.

Let node j have the net mass f_ij ≥ 0 to send to its neighbour i, and s_j to lose to walls,
reactions and decay, and let m be the lumped mass. If each node holds back the share y_j of all
that it gives, and is to end with U = (1 − y) V₊, then mass balances if

    (m_j V₊_j + s_j + Σ_i f_ij) y_j − Σ_i f_ji y_i = m_j (V₊ − V)_j.

This is Patankar's weighting. The matrix is an M-matrix, so y ≥ 0. And 1 − y solves the same
system with the mass at the start and the sources on the right, so y ≤ 1: U is not negative,
whatever the step's length and stages. U differs from V by at most twice V's negative mass,
which is a part of V's own error. So the scheme keeps its orders in time and in space.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats, Indices
from ..fem.initial import ZERO_BUT_FOR_ROUNDING
from ..fem.system import SemidiscreteSystem
from ..linear.solver import Solver
from ..model.boundaries import Inflow
from ..parallel import anywhere, largest, total
from .stage_operators import StageOperators
from .stepper import Stepper, Trial

# A negative mass below this share of all mass is the error of the step's linear solve.
SOLVER_NOISE = 1e-13
# Above this share, a deficit that no flux explains is the work of a negative source.
OVERDRAWN = 1e-8
# What the solve for y leaves of the negative mass.
REDUCTION = 1e-9
# Keeps the matrix regular where empty nodes pass mass around in a circle.
REGULARISATION = 1e-13


@dataclass(frozen=True, eq=False)
class Limited:
    """A density that is not negative, and the fluxes that were held back to keep it so.

    Attributes:
        u: The density.
        kept_back: The mass that V has lost to each account of the balance, and u has not.
        owed, owed_out: What is held back on each entry of the pattern, from its column to its
            row, and from each account at each node.
    """

    u: Floats
    kept_back: Floats
    owed: Floats | float = 0.0
    owed_out: Floats | float = 0.0


class Limiter:
    """Patankar's flux limiter, which follows a stepper in the full space.

    Attributes:
        now: The density at the stepper's time.
    """

    def __init__(
        self, system: SemidiscreteSystem, operators: StageOperators, stepper: Stepper
    ) -> None:
        self._system, self._operators, self._stepper = system, operators, stepper
        self._solver: Solver | None = None
        self.now = self._before = Limited(stepper.u, np.zeros(system.balance.count))
        self._check_walls(0.0, largest(system.comm, stepper.u))

    def follow(self, trial: Trial) -> None:
        """Limit the step that the stepper has just kept."""
        system, V = self._system, trial.U[-1]
        if anywhere(system.comm, (V[system.dirichlet.dofs] < 0).any()):
            self._check_walls(trial.t_new, largest(system.comm, [trial.start, V]))
        self._before = self.now
        self.now = self._limited(trial, V, self._stepper.scheme.A[-1])

    def within(self, trial: Trial, fraction: float) -> Floats:
        """The density at a time inside the last step."""
        scheme = self._stepper.scheme
        V = scheme.interpolate(trial.start, trial.U, fraction)
        return self._limited(trial, V, scheme.interpolate(0 * scheme.A[0], scheme.A, fraction)).u

    def _limited(self, trial: Trial, V: Floats, weights: Floats) -> Limited:
        """The limited density for V. `weights` integrate over the stages, up to the time of V."""
        system, balance, pattern = self._system, self._system.balance, self._system.pattern
        if not anywhere(system.comm, (V < 0).any()):
            return Limited(V, np.zeros(balance.count))
        m, free, fixed = system.mass_diagonal, system.dirichlet.free, system.dirichlet.dofs
        U = np.maximum(V, 0)
        deficit = m * (U - V)
        kept_back = balance.shares @ deficit[fixed]
        owed: Floats | float = 0.0
        owed_out: Floats | float = 0.0
        missing, scale = total(system.comm, [deficit @ free, m @ (U + abs(trial.start))])
        if missing > SOLVER_NOISE * scale:
            net, losses = self._transfers(trial, weights), self._losses(trial, weights)
            received = np.maximum(net, 0)
            given = pattern.sum_by_row(received - net) + losses.sum(axis=0)
            y = self._shares_held_back(received, m * U + given, deficit * free)
            U = (1 - y) * U
            owed, owed_out = received * pattern.with_ghosts(y)[pattern.local_columns], losses * y
            kept_back += losses @ y + balance.shares @ pattern.sum_by_row(owed)[fixed]
        # Both solves leave a residual. Its mass is put right as in every step, in proportion to U.
        *sums, gained, movable = total(system.comm, [*kept_back, m @ (U - V), (m * free) @ U])
        excess = gained - sum(sums)
        if excess > OVERDRAWN * scale:
            self._check_sources(trial)
        if movable > 0:
            U = U * (1 - free * min(excess / movable, 1))
        return Limited(U, np.array(sums), owed, owed_out)

    def _transfers(self, trial: Trial, weights: Floats) -> Floats:
        """The net mass that each entry's row is to receive from its column."""
        pattern = self._system.pattern
        gross = np.zeros(pattern.entries) + self._before.owed
        for weight, B, z in zip(weights, self._operators.B, trial.Z):
            gross -= B.values * pattern.with_ghosts(weight * z)[pattern.local_columns]
        return gross - pattern.transposed(gross)

    def _losses(self, trial: Trial, weights: Floats) -> Floats:
        """What each node is to lose to each account of the balance, fixed dofs aside."""
        system, balance = self._system, self._system.balance
        losses = np.zeros((balance.count, system.size))
        for weight, row, z in zip(weights, self._operators.flat, trial.Z):
            losses[balance.losing] += weight * z * balance.leaks_in(row)[: len(balance.losing)]
        if decay := system.memory.decay:
            k = trial.t_new - trial.t
            losses[-1] = k * decay * system.mass_diagonal * (weights @ trial.U)
        return np.maximum(losses + self._before.owed_out, 0)

    def _shares_held_back(self, received: Floats, diagonal: Floats, deficit: Floats) -> Floats:
        """The shares y. The unknowns are diagonal·y, so that column sums lie in [0, 1]."""
        system, pattern = self._system, self._system.pattern
        diagonal = np.maximum(diagonal, np.finfo(float).tiny)
        matrix = -received / pattern.with_ghosts(diagonal)[pattern.local_columns]
        matrix[pattern.diagonal] = 1 + REGULARISATION
        # BiCGStab breaks down on a matrix that is so nearly triangular.
        self._solver = self._solver or system.solver(
            1, system.dirichlet.dofs, {"ksp_type": "gmres"}
        )
        self._solver.start_over()
        self._solver.set(np.ones((1, 1, 1)), matrix[None])
        unit = largest(system.comm, deficit)
        masses = unit * self._solver.solve(deficit[None] / unit, relative=REDUCTION)[0]
        return np.clip(masses, 0, diagonal) / diagonal * system.dirichlet.free

    def _check_walls(self, t: float, peak: float) -> None:
        system, dirichlet = self._system, self._system.dirichlet
        values = dirichlet.at(np.array([t]))[0]
        is_negative = values < -ZERO_BUT_FOR_ROUNDING * max(peak, largest(system.comm, values))
        shares = total(system.comm, dirichlet.shares @ is_negative)
        if shares.any():
            key = f"boundary.{system.data.parts[np.argmax(shares)].name}"
            system.data.fail(key, "is negative, which `positive` does not allow", t)

    def _check_sources(self, trial: Trial) -> None:
        system, data = self._system, self._system.data
        if anywhere(system.comm, (trial.G.values[-1, : system.size] < 0).any()):
            key = " or ".join(data.given("source", "flux_source", Inflow)) or None
            reason = "takes away more than is there, which `positive` does not allow"
            cure = "For a loss in proportion to u, use reaction or decay"
            data.fail(key, f"{reason}. {cure}", trial.t_new)

    def state(self) -> tuple[dict[str, Any], Floats]:
        """Facts for JSON, and rows with a column for each unknown: V, and what is owed."""
        system, count = self._system, self._system.balance.count
        places = self._places
        rows = np.zeros((2 + count + int(largest(system.comm, places)), system.size))
        rows[0], rows[1 : 1 + count] = self._stepper.u, self.now.owed_out
        rows[1 + count + places, system.pattern.rows] = self.now.owed
        return {"rows": len(rows), "kept_back": self.now.kept_back.tolist()}, rows

    def restore(self, facts: dict[str, Any], rows: Floats) -> Floats:
        """Load the rows of u, the history and `state`. Returns those of V and the history."""
        count, own = self._system.balance.count, rows[-facts["rows"] :]
        owed = own[1 + count + self._places, self._system.pattern.rows]
        kept_back = np.array(facts["kept_back"])
        self.now = Limited(rows[0].copy(), kept_back, owed, own[1 : 1 + count].copy())
        return np.concatenate([own[:1], rows[1 : -len(own)]])

    @functools.cached_property
    def _places(self) -> Indices:
        return self._system.pattern.places_in_rows(self._system.assembler.unknowns.labels())

    def destroy(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
