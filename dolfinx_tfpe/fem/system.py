"""The semidiscrete system: the problem, discrete in space and still continuous in time.

    M (u′ + decay · u) + B(t) w = G(t),    w = (K ∗ u)′,    u(0) = initial.

The time loop, the reduced basis and Laplace inversion all start from it, and from nothing else.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats, Indices
from ..expressions.time_events import TimeEvents
from ..fractional.memory import Memory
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
from .initial import initial_vector
from .mass_balance import MassBalance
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
        memory, decay: The kernel K, and the rate of loss in clock time.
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
    memory: Memory
    decay: float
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
        """For messages that name the datum at fault."""
        return self.assembler.data

    @functools.cached_property
    def mass_diagonal(self) -> Floats:
        return self.M.values[self.pattern.diagonal]

    def norms(self, vectors: Floats) -> Floats:
        """The L2 norm of each row."""
        return np.sqrt(abs(total(self.comm, np.einsum("ij,ij->i", vectors, self.M @ vectors))))

    def apply_B(self, t: float, w: Floats) -> Floats:
        """B(t) w, for one look. A loop should keep its matrix."""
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

    def gap_to_walls(self, t: float, u: Floats) -> Floats | None:
        """The least change that makes u meet the boundary values just after t, if it does not."""
        dirichlet, assembler = self.dirichlet, self.assembler
        just_after = max(t * (1 + INSIDE), EARLIEST)
        gap = dirichlet.at(np.array([just_after]))[0] - u[dirichlet.dofs]
        gap[dirichlet.mobile] = 0
        if largest(self.comm, gap) <= ROUNDING * largest(self.comm, u):
            return None
        solve = functools.partial(assembler.project, np.zeros(self.size), dirichlet.dofs, gap)
        return assembler.cache("gap", digest(gap), solve).copy()

    def destroy(self) -> None:
        self.assembler.destroy()


def discretise(
    problem: Problem,
    end: float,
    probes: Sequence[Any] = (),
    earlier: SemidiscreteSystem | None = None,
) -> SemidiscreteSystem:
    """The system for times up to `end`. What has not changed is taken from an `earlier` one."""
    assembler = Assembler(problem, earlier.assembler if earlier else None)
    return SemidiscreteSystem(
        M=assembler.M,
        operator=assembler.operator(),
        load=assembler.load(),
        events=assembler.data.events(end),
        observables=Observables(assembler, probes, end),
        initial=initial_vector(assembler),
        dirichlet=assembler.dirichlet,
        memory=problem.kernel,
        decay=problem.decay,
        balance=assembler.balance,
        is_positive=problem.positive,
        assembler=assembler,
    )
