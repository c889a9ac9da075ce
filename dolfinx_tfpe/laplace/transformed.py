"""The Laplace transform of a steady system: (Σ_k Φ_k(s) M_k + B) ŵ = Σ_j â_j(s) b_j."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Complexes, Floats
from ..expressions.symbols import Clock, terminals
from ..fem.assembly import TimeDependentForm
from ..fem.system import SemidiscreteSystem
from ..fractional.inversion import NotInvertible
from ..model.conditions import Robin
from ..model.forms import WeakForm
from ..parallel import anywhere
from .capacities import Capacity, capacities_of
from .inputs import Input, inputs_of


@dataclass(frozen=True, eq=False)
class TransformedSystem:
    """A system in terms of s.

    Attributes:
        factors: Those of the parts of B.
        capacities: The terms Φ_k M_k.
        inputs: The terms â_j b_j.
    """

    system: SemidiscreteSystem
    factors: Floats
    capacities: list[Capacity]
    inputs: list[Input]

    def phi(self, s: Complexes) -> Complexes:
        """With shape (capacities, nodes)."""
        return np.array([term.phi(s) for term in self.capacities])


def transform(
    system: SemidiscreteSystem, factors: Floats, samples: Callable[[], Complexes]
) -> TransformedSystem:
    """`samples` gives some s that cover all those at which it will be used."""
    capacities = capacities_of(system, samples)
    return TransformedSystem(system, factors, capacities, inputs_of(system, capacities))


def steady_operator(system: SemidiscreteSystem) -> Floats:
    """The factors of B's parts, if the system can be transformed."""
    operator, problem = system.operator, system.assembler.problem
    if not isinstance(operator, TimeDependentForm):
        raise NotInvertible("the positive scheme is not linear")
    if problem.update is not None:
        raise NotInvertible("`update` may change the data at any time")
    if operator.has_remainder or any(terminals(a, Clock) for a in operator.time_factors):
        raise NotInvertible("the force or another coefficient depends on time")
    factors = operator.factors(np.ones(1))[0]
    if _gains_mass(system, factors @ operator.parts):
        raise NotInvertible("a negative rate of loss may make the density grow exponentially")
    return factors


def _gains_mass(system: SemidiscreteSystem, B: Floats) -> bool:
    """Basis functions of degree 2 and up can give a true loss a negative entry."""
    if type(system.assembler.form) is not WeakForm:
        sums = system.pattern.column_sums(B[: system.pattern.entries], np.ones(system.size))
        return anywhere(system.comm, (sums < 0).any())
    losses = system.balance.leaks_in(B)[: len(system.balance.losing)]
    if not anywhere(system.comm, (losses < 0).any()):
        return False
    return any(system.data.is_negative(key, 0.0) for key in system.data.given("reaction", Robin))
