"""What drives a steady system: its start, its loads and its boundary values, each as a(t) b."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Complexes, Floats
from ..expressions.separation import ONE
from ..expressions.symbols import Expr
from ..expressions.time_functions import Factors
from ..fem.system import SemidiscreteSystem
from ..fractional.ageing import released_share
from ..fractional.convolution import Convolution, Response
from ..fractional.inversion import NotInvertible
from ..parallel import anywhere, total
from .capacities import Capacity

# Each mixture of media on a wall with a given density is an input of its own.
MOST_MIXTURES = 8

Scale = Callable[[Complexes], Complexes]


@dataclass(frozen=True, eq=False)
class Input:
    """One term a(t) b of the data.

    Attributes:
        factor: a(t), or None for the start, which is an impulse.
        vector: b on the unknowns: a load, or if it `is_wall` the values of w on the boundary.
        accounts: What the balance of mass books for b itself, over all ranks.
        scale: A function of s that multiplies b.
        aged: For the start of a medium that has an age, the medium's place.
    """

    factor: Expr | None
    vector: Floats
    accounts: Floats
    is_wall: bool = False
    scale: Scale | None = None
    aged: int | None = None


def time_factors(system: SemidiscreteSystem) -> list[Expr | None]:
    """Each a(t) that the inputs may have."""
    walls = system.dirichlet.terms()
    if system.load.has_remainder or walls is None:
        raise NotInvertible("a source or a boundary value is no sum of products a(t) b(x)")
    return list(dict.fromkeys([None, *system.load.time_factors, *(a for a, _ in walls)]))


def inputs_of(system: SemidiscreteSystem, capacities: Sequence[Capacity]) -> list[Input]:
    """The terms that are not zero, or else the start."""
    terms = [*_starts(system), *_loads(system), *_walls(system, capacities)]
    is_on = (anywhere(system.comm, term.vector.any() or term.accounts.any()) for term in terms)
    return [term for term, on in zip(terms, is_on) if on] or terms[:1]


def _starts(system: SemidiscreteSystem) -> Iterator[Input]:
    ages = np.repeat([medium.age for medium in system.media], system.size)
    places = np.repeat(np.arange(len(system.media)), system.size)

    def start(is_part: np.ndarray) -> tuple[None, Floats, Floats]:
        u = system.initial * is_part
        return None, system.apply_M(u), -total(system.comm, system.mass_left(u))

    yield Input(*start(ages == 0))
    for place, medium in enumerate(system.media):
        if medium.age:
            share = functools.partial(released_share, medium.memory, medium.age)
            yield Input(*start(places == place), scale=share, aged=place)


def _loads(system: SemidiscreteSystem) -> Iterator[Input]:
    for a, flat in _added_up(list(zip(system.load.time_factors, system.load.parts))):
        yield Input(a, flat[: system.size], total(system.comm, flat[system.size :]))


def _walls(system: SemidiscreteSystem, capacities: Sequence[Capacity]) -> Iterator[Input]:
    """Where u is given, it is the mean over the media that meet there."""
    dirichlet, comm = system.dirichlet, system.comm
    shares = [system.media[term.medium].shares * term.weights for term in capacities]
    mixtures = np.round(shares, 14).T[dirichlet.dofs]

    def w_per_u(mixture: Floats, s: Complexes) -> Complexes:
        return 1 / np.dot(mixture, [term.phi(s) / (s + term.decay) for term in capacities])

    def wall(a: Expr, values: Floats, scale: Scale | None = None) -> Input:
        vector = np.zeros(system.size)
        vector[dirichlet.dofs] = values
        return Input(a, vector, np.zeros(system.balance.count), True, scale)

    for a, values in _added_up(dirichlet.terms() or []):
        yield wall(a, values * dirichlet.mobile)
        of_u = values * ~dirichlet.mobile
        found = {
            row for rows in comm.allgather(mixtures[of_u != 0].tolist()) for row in map(tuple, rows)
        }
        if len(found) > MOST_MIXTURES:
            raise NotInvertible("the density is given on a wall along which the memory varies")
        for mixture in np.array(sorted(found)):
            own = of_u * (mixtures == mixture).all(axis=1)
            yield wall(a, own, functools.partial(w_per_u, mixture))
    has_age = any(medium.age for medium in system.media)
    if has_age and anywhere(comm, not dirichlet.mobile.all()):
        raise NotInvertible("an age goes with a density that is given on a wall")


def _added_up(terms: Sequence[tuple[Expr, Floats]]) -> list[tuple[Expr, Floats]]:
    """One term for each factor."""
    sums: dict[Expr, Floats] = {}
    for a, b in terms:
        sums[a] = sums[a] + b if a in sums else b
    return list(sums.items())


def response_to(a: Expr | None, system: SemidiscreteSystem, times: Floats) -> Response:
    """How the curves at these positive times follow from the transfer function of an input."""
    if a is None or a is ONE:
        return Response.of_power(times, int(a is ONE))
    factor, end = Factors([a]), float(times.max())
    if system.events.horizon < end:
        raise NotInvertible("the data switch too often")

    def signal(t: Floats) -> Floats:
        values = factor(t)[:, 0]
        if not np.isfinite(values).all():
            raise NotInvertible(f"the data are not finite at t = {t[~np.isfinite(values)][0]:.3g}")
        return values

    return Convolution(signal, system.events.cuts(0.0, end), times)
