"""What drives a steady system: its start, its loads and its boundary values, each as a(t) b."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..expressions.separation import ONE
from ..expressions.symbols import Clock, Expr, terminals
from ..expressions.time_functions import Factors
from ..fem.assembly import TimeDependentForm
from ..fem.system import SemidiscreteSystem
from ..fractional.convolution import Convolution, Response
from ..fractional.inversion import NotInvertible
from ..model.conditions import Robin
from ..model.forms import WeakForm
from ..parallel import anywhere, total


@dataclass(frozen=True, eq=False)
class Input:
    """One term a(t) b of the data.

    Attributes:
        factor: a(t), or None for the start, which is an impulse.
        vector: b on the unknowns. It is a load, unless `fixes` says otherwise.
        accounts: What the balance of mass books for b itself, over all ranks.
        fixes: "u" or "w" if b holds boundary values of that field.
    """

    factor: Expr | None
    vector: Floats
    accounts: Floats
    fixes: str = ""


def steady_operator(system: SemidiscreteSystem) -> Floats:
    """The factors of B's parts, if the system can be transformed."""
    operator, problem = system.operator, system.assembler.problem
    if not isinstance(operator, TimeDependentForm):
        raise NotInvertible("the positive scheme is not linear")
    if problem.update is not None:
        raise NotInvertible("`update` may change the data at any time")
    if operator.has_remainder or any(terminals(a, Clock) for a in operator._factors.expressions):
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


def inputs_of(system: SemidiscreteSystem) -> list[Input]:
    """The terms that are not zero, or else the start. Those with one factor are added up."""
    load, dirichlet, size = system.load, system.dirichlet, system.size
    walls = dirichlet.terms()
    if load.has_remainder or walls is None:
        raise NotInvertible("a source or a boundary value is no sum of products a(t) b(x)")
    stored = system.balance.of_mass(system.M.values, system.initial)
    sums = {(None, ""): np.concatenate([system.M @ system.initial, -stored])}
    for a, part in zip(load._factors.expressions, load.parts):
        sums[a, ""] = sums.get((a, ""), 0) + part
    for a, values in walls:
        for field, is_given in ("u", ~dirichlet.mobile), ("w", dirichlet.mobile):
            flat = sums.setdefault((a, field), np.zeros(size + system.balance.count))
            flat[dirichlet.dofs] += values * is_given
    inputs = [
        Input(a, flat[:size], total(system.comm, flat[size:]), field)
        for (a, field), flat in sums.items()
        if anywhere(system.comm, flat.any())
    ]
    return inputs or [Input(None, np.zeros(size), np.zeros(system.balance.count))]


def responses_to(
    inputs: Sequence[Input], system: SemidiscreteSystem, times: Floats
) -> list[Response]:
    """How the curves at these positive times follow from each input's transfer function."""
    end = float(times.max())

    def response(a: Expr | None) -> Response:
        if a is None or a is ONE:
            return Response.of_power(times, int(a is ONE))
        if system.events.horizon < end:
            raise NotInvertible("the data switch too often")
        signal = functools.partial(_finite_values, Factors([a]))
        return Convolution(signal, system.events.cuts(0.0, end), times)

    return [response(term.factor) for term in inputs]


def _finite_values(factor: Factors, times: Floats) -> Floats:
    values = factor(times)[:, 0]
    if not np.isfinite(values).all():
        raise NotInvertible(f"the data are not finite at t = {times[~np.isfinite(values)][0]:.3g}")
    return values
