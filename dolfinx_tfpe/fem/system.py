"""The semidiscrete system: the problem, discrete in space and still continuous in time.

    M (u′ + decay · u) + B(t) w = G(t),    w = (K ∗ u)′,    u(0) = initial.

Where media differ, each has its own part M_r of M and its own density u_r, and all share w.
The time loop, the reduced basis and Laplace inversion all start from it, and from nothing else.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats, Indices
from ..expressions.time_events import TimeEvents
from ..fractional.memory import Memory, power_law
from ..fractional.quadrature import EARLIEST, INSIDE
from ..linear.matrices import Matrix
from ..linear.options import Options
from ..linear.patterns import Pattern
from ..linear.solver import Solver
from ..model.data import Data
from ..model.problem import Problem
from ..parallel import Comm, largest, total
from .assembler import Assembler
from .assembly import TimeDependentForm
from .assembly_cache import digest
from .dirichlet import Dirichlet
from .initial import initial_density
from .mass_balance import DECAY, MassBalance
from .media import Medium, media_of
from .observables import Observables
from .scharfetter_gummel import FittedOperator

# Relative differences below this come from rounding alone.
ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class SemidiscreteSystem:
    """Matrices, loads and outputs on this rank's unknowns. Several vectors are rows of an array.

    Attributes:
        M: The mass matrix.
        operator: B(t) = Σ a_q(t) B_q, as the flat arrays that `Assembler` describes.
        load: G(t) = Σ a_q(t) G_q, followed by this rank's share of the balance's accounts.
        dirichlet: The unknowns whose values are given.
        initial: The density at t = 0. A density has a vector for each medium, one after the other.
        media: Each has its part of M, its kernel K and its decay.
        events: The times at which the data jump or bend.
        observables: The outputs, which are the columns of `observables.csv`.
        balance: Books the mass that leaves to a boundary, a reaction or decay.
        is_positive: Whether M is lumped and B has Scharfetter and Gummel's fluxes.
        assembler: What made it, and knows the finite element space behind the unknowns.
    """

    M: Matrix
    operator: TimeDependentForm | FittedOperator
    load: TimeDependentForm
    dirichlet: Dirichlet
    initial: Floats
    media: list[Medium]
    events: TimeEvents
    observables: Observables
    balance: MassBalance
    is_positive: bool
    assembler: Assembler

    @property
    def pattern(self) -> Pattern:
        return self.assembler.pattern

    @property
    def comm(self) -> Comm:
        return self.assembler.comm

    @property
    def size(self) -> int:
        return self.assembler.size

    @property
    def data(self) -> Data:
        """The run's coefficients, with its clock."""
        return self.assembler.data

    @functools.cached_property
    def mass_diagonal(self) -> Floats:
        return self.M.values[self.pattern.diagonal]

    @functools.cached_property
    def is_uniform(self) -> bool:
        """Whether one memory and one rate of decay hold everywhere."""
        return len(self.media) == 1 and not self.media[0].local

    @functools.cached_property
    def memory(self) -> Memory:
        """The one memory, or where they differ the one that starts with the lowest order."""
        memories = [power_law(m.lowest_order) if m.lowest_order else m.memory for m in self.media]
        return memories[0] if self.is_uniform else min(memories, key=lambda m: m.orders[1][-1])

    @functools.cached_property
    def decays(self) -> bool:
        return DECAY in self.balance.removed

    @functools.cached_property
    def density_weights(self) -> Floats:
        """The diagonals of the media's mass matrices, one after the other."""
        return np.hstack([medium.shares * self.mass_diagonal for medium in self.media])

    def by_medium(self, u: Floats) -> list[tuple[Medium, Floats]]:
        """Each medium with its part of a density, or of each row of densities."""
        return [(m, u[..., r * self.size : (r + 1) * self.size]) for r, m in enumerate(self.media)]

    def apply_M(self, u: Floats) -> Floats:
        """Σ_r M_r u_r for a density, or for each row of densities."""
        first, *others = (medium.M @ own for medium, own in self.by_medium(u))
        return sum(others, first)

    def mass_left(self, change: Floats) -> Floats:
        """This rank's share of what each account of the balance books for a change in density."""
        first, *others = (
            self.balance.of_operator(m.flat, own) for m, own in self.by_medium(change)
        )
        return sum(others, first)

    def density_norms(self, densities: Floats) -> Floats:
        """The L2 norm of each row."""
        squares = sum(np.einsum("ij,ij->i", u, m.M @ u) for m, u in self.by_medium(densities))
        return np.sqrt(abs(total(self.comm, squares)))

    def norms(self, vectors: Floats) -> Floats:
        """The L2 norm of each row, for continuous fields such as w."""
        return np.sqrt(abs(total(self.comm, np.einsum("ij,ij->i", vectors, self.M @ vectors))))

    def apply_B(self, t: float, w: Floats) -> Floats:
        """B(t) w. It builds a matrix at each call, so a loop should keep its own."""
        B = Matrix(self.pattern, self.operator.at(np.array([t]))[0, : self.pattern.entries])
        product = B @ w
        B.destroy()
        return product

    def solver(self, stages: int, fixed: Indices, options: Options) -> Solver:
        return Solver(self.pattern, stages, fixed, self.data.mesh.topology.dim, options)

    def refresh(self, t: float) -> bool:
        """Take in the Functions and Constants that the user has changed. Were there any?"""
        self.assembler.check_mass_is_unchanged(t)
        changed = self.load.refresh(t), self.operator.refresh(t)
        return any(changed)

    def boundary_correction(self, t: float, u: Floats) -> Floats | None:
        """The least change that makes u meet the boundary values just after t, if it does not."""
        dirichlet, assembler = self.dirichlet, self.assembler
        just_after = max(t * (1 + INSIDE), EARLIEST)
        fixed = dirichlet.dofs
        mean = sum(medium.shares[fixed] * own[fixed] for medium, own in self.by_medium(u))
        gap = dirichlet.at(np.array([just_after]))[0] - mean
        gap[dirichlet.mobile] = 0
        if largest(self.comm, gap) <= ROUNDING * largest(self.comm, u):
            return None
        solve = functools.partial(assembler.project, np.zeros(self.size), dirichlet.dofs, gap)
        return np.tile(assembler.cache("gap", digest(gap), solve), len(self.media))

    def destroy(self) -> None:
        for medium in self.media if len(self.media) > 1 else ():
            medium.M.destroy()
        self.assembler.destroy()


def discretise(
    problem: Problem,
    end: float,
    probes: Sequence[Any] = (),
    earlier: SemidiscreteSystem | None = None,
) -> SemidiscreteSystem:
    """The system for times up to `end`. What has not changed is taken from an `earlier` one."""
    assembler = Assembler(problem, earlier.assembler if earlier else None)
    media = media_of(assembler)
    return SemidiscreteSystem(
        M=assembler.M,
        operator=assembler.operator(),
        load=assembler.load(),
        events=assembler.data.events(end),
        observables=Observables(assembler, probes, end),
        initial=initial_density(assembler, media),
        dirichlet=assembler.dirichlet,
        media=media,
        balance=assembler.balance,
        is_positive=problem.positive,
        assembler=assembler,
    )
