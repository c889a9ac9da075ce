"""Families of problems whose curves are known independently. Each draws one from a generator.

Most curves are closed forms of a Laplace transform, which Talbot's contour inverts.
"""

import math
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from dolfinx_tfpe.problem_file.reader import ProblemFile

import numpy as np
from scipy import special

from exact_solutions import contour

FAMILIES = {}
OPEN, CLOSED = "absorbing", "reflecting"


@dataclass
class Case:
    """`curves` has a function of an array of times for each column. Data jump at `jumps`."""

    file: ProblemFile
    curves: dict[str, Callable]
    jumps: tuple[float, ...] = (0.0,)


def draw(name, seed):
    return FAMILIES[name](np.random.default_rng([seed, *name.encode()]))


def family(function):
    FAMILIES[function.__name__] = function
    return function


def file(end, equation, mesh, walls=None, probes=(), numbers=None, **more):
    """Numbers go in as parameters, so that a family compiles once."""
    tables = {"equation": equation, "mesh": mesh, "boundary": walls or {}, "time": {"end": end}}
    tables["parameters"] = {name: float(value) for name, value in (numbers or {}).items()}
    tables["output"] = {"probes": [np.atleast_1d(point).tolist() for point in probes]}
    return ProblemFile(Path("case.toml"), tables=tables | more)


def line(lower=0.0, upper=1.0, **more):
    return {"lower": [lower], "upper": [upper], **more}


def inverse(transform):
    def curve(t):
        s, weights = contour(np.where(t > 0, t, 1.0)[:, None])
        with np.errstate(all="ignore"):
            return np.nan_to_num(weights * transform(s)).sum(axis=1).real * (t > 0)

    return curve


def inverses(**transforms):
    return {name: inverse(transform) for name, transform in transforms.items()}


def order(r, lowest=0.4, highest=1.0):
    return min(round(r.uniform(lowest, highest + 0.1), 2), highest)


def cosh_over_cosh(q, a, b):
    """cosh(qa) / cosh(qb), without overflow."""
    return np.exp(q * (a - b)) * (1 + np.exp(-2 * q * a)) / (1 + np.exp(-2 * q * b))


def sinh_over_cosh(q, a, b):
    return -np.exp(q * (a - b)) * np.expm1(-2 * q * a) / (1 + np.exp(-2 * q * b))


def sinh_over_sinh(q, a, b):
    return np.exp(q * (a - b)) * np.expm1(-2 * q * a) / np.expm1(-2 * q * b)


@family
def passing_front(r):
    """Ogata and Banks's formula. The front has left long before the end."""
    kappa, x = 10 ** -r.uniform(2.3, 3.3), r.uniform(0.2, 0.6)

    def probe(t):
        behind, ahead = ((x + sign * t) / np.sqrt(4 * kappa * t) for sign in (-1, 1))
        return (special.erfc(behind) + np.exp(-(behind**2)) * special.erfcx(ahead)) / 2

    equation = {"alpha": 1, "force": 1, "diffusivity": "k", "initial": 0}
    walls = {"left": {"value": 1}, "right": "outlet"}
    found = file(r.uniform(2, 20), equation, line(), walls, [x], {"k": kappa})
    return Case(found, {"probe_0": probe})


@family
def pulse_and_rest(r):
    """A short inflow, and then a rest that is 1,000 to 100,000 times as long."""
    alpha, end = order(r, 0.6), r.uniform(0.3, 3)
    start, length = end * r.choice([0, 0.1]), end * 10 ** -r.uniform(3, 5)
    depth = r.uniform(1, 3) * length ** (alpha / 2)

    def pulsed(transform):
        step = inverse(lambda s: transform(s, s ** (alpha / 2)) / s)
        return lambda t: step(t - start) - step(t - start - length)

    curves = {
        "probe_0": pulsed(lambda s, q: q / s * sinh_over_cosh(q, 1, 1)),
        "probe_1": pulsed(lambda s, q: q / s * sinh_over_cosh(q, 1 - depth, 1)),
        "rate_right": pulsed(lambda s, q: cosh_over_cosh(q, 0, 1)),
    }
    walls, numbers = {"left": {"inflow": "(t >= a)*(t < b)"}}, {"a": start, "b": start + length}
    found = file(end, {"alpha": alpha, "initial": 0}, line(), walls, [0, depth], numbers)
    return Case(found, curves, (0.0, start, start + length))


@family
def thin_well(r):
    """A well of radius 1e-3 to 1e-7 of the domain, whose rim nothing reaches."""
    alpha, well, away = order(r), 10 ** -r.uniform(3, 7), 10 ** -r.uniform(1.5, 2.5)

    def level(radius):
        def transform(s):
            q = s ** (alpha / 2)
            ratio = special.kve(0, q * radius) / special.kve(1, q * well)
            return q / s**2 * ratio * np.exp(q * (well - radius)) / well

        return transform

    mesh, walls = line(well, coordinates="cylindrical"), {"left": {"inflow": "c"}}
    equation, end = {"alpha": alpha, "initial": 0}, 1e-3 ** (1 / alpha)
    found = file(end, equation, mesh, walls, [well, away], {"c": 1 / well})
    return Case(found, inverses(probe_0=level(well), probe_1=level(away)))


def _between_two_exits(alpha, force, x):
    def rate(toward, distance):
        def transform(s):
            q = np.sqrt(s**alpha + force**2 / 4)
            return math.exp(toward * force * distance / 2) * sinh_over_sinh(q, 1 - distance, 1)

        return transform

    left, right = rate(-1, x), rate(1, 1 - x)
    return inverses(rate_left=left, rate_right=right, mass=lambda s: (1 - left(s) - right(s)) / s)


@family
def two_exits(r):
    """A release close to one exit, and a drift towards either."""
    alpha, force, x = order(r, 0.4, 0.9), r.uniform(-6, 6), 10 ** -r.uniform(0.5, 2.5)
    equation = {"alpha": alpha, "force": "f", "initial": {"point": [x]}}
    found = file(10 ** r.uniform(0, 4), equation, line(), numbers={"f": force})
    return Case(found, _between_two_exits(alpha, force, x))


@family
def positive(r):
    alpha, force, x = order(r, 0.6, 0.9), r.uniform(-6, 6), r.uniform(0.2, 0.8)
    equation = {"alpha": alpha, "force": "f", "initial": {"point": [x]}}
    found = file(
        r.uniform(0.5, 2), equation, line(positive=True, tolerance=3e-3), None, (), {"f": force}
    )
    return Case(found, _between_two_exits(alpha, force, x))


def _bleached(r, inner, outer):
    """A Gaussian hole, seen through a ring. The integral is by a Hankel transform."""
    alpha, width = order(r, 0.6), r.uniform(0.7, 1.3)
    nodes, weights = special.roots_legendre(200)
    k, weights = 8 * (nodes + 1) / width, 8 * weights / width
    window = outer * special.j1(k * outer) - inner * special.j1(k * inner)
    amounts = weights * width**2 * np.exp(-((k * width) ** 2) / 4) * window / (outer**2 - inner**2)

    def signal(s):
        return (1 - 0.8 * s**alpha * ((1 / (s[..., None] ** alpha + k**2)) @ amounts)) / s

    equation = {"alpha": alpha, "initial": "1 - 0.8*exp(-(x^2 + y^2)/c^2)"}
    ring = {"integral": "u*(x^2 + y^2 < b^2)*(x^2 + y^2 >= a^2) / (pi*(b^2 - a^2))"}
    box, numbers = {"lower": [-20, -20], "upper": [20, 20]}, {"a": inner, "b": outer, "c": width}
    found = file(3, equation, box, {"default": CLOSED}, (), numbers, observables={"signal": ring})
    return Case(found, inverses(signal=signal))


@family
def bleached_disc(r):
    return _bleached(r, 0.0, r.uniform(0.3, 1.5))


@family
def bleached_ring(r):
    inner = r.uniform(0.4, 1.2)
    return _bleached(r, inner, inner + r.uniform(0.1, 0.5))


@family
def two_regions(r):
    """A reservoir fills a layer, and a closed one behind it that has another κ and α."""
    alphas, kappa, border = (order(r, 0.6), order(r)), 10 ** r.uniform(-1.5, 1), r.uniform(0.2, 0.7)

    def parts(s):
        """w at the inlet and at the border, the first layer's q, and the second's uptake per w."""
        q, p = s ** (alphas[0] / 2), np.sqrt(s ** alphas[1] / kappa)
        uptake, inlet = kappa * p * sinh_over_cosh(p, 1 - border, 1 - border), s ** -alphas[0]
        tanh, sech = sinh_over_cosh(q, border, border), cosh_over_cosh(q, 0, border)
        inflow = inlet * q * (uptake + q * tanh) / (q + uptake * tanh)
        return inflow, uptake * inlet * sech / (1 + uptake * tanh / q)

    more = {
        "regions": {"clay": {"where": "x > p", "diffusivity": "k", "alpha": alphas[1]}},
        "observables": {"held": {"integral": "u", "on": "clay"}},
    }
    walls, numbers = {"left": {"value": 1}, "right": CLOSED}, {"p": border, "k": kappa}
    equation = {"alpha": alphas[0], "initial": 0}
    found = file(10 ** r.uniform(0, 1.5), equation, line(), walls, (), numbers, **more)
    return Case(found, inverses(rate_left=lambda s: -parts(s)[0], held=lambda s: parts(s)[1] / s))


@family
def mesh_file(r):
    """A strip of irregular triangles, which empties through one end."""
    import meshio
    from scipy.spatial import Delaunay

    alpha, x = order(r, 0.7), r.uniform(0.1, 0.5)
    points = np.array([(a / 8, b / 8) for a in range(9) for b in range(3)])
    points += r.uniform(-0.04, 0.04, points.shape) * ((points > 0) & (points < [1, 0.25]))
    path = Path(tempfile.mkdtemp()) / "strip.vtk"
    cells = [("triangle", Delaunay(points).simplices)]
    meshio.write_points_cells(path, np.pad(points, [(0, 0), (0, 1)]), cells)
    mesh, walls = {"file": str(path), "tolerance": 3e-3}, {"default": CLOSED, "left": OPEN}
    found = file(r.uniform(1, 3), {"alpha": alpha, "initial": "4*x"}, mesh, walls, [(x, 0.1)])

    def rate(s):
        return (1 - cosh_over_cosh(s ** (alpha / 2), 0, 1)) / s**alpha

    def probe(s):
        return 4 * (x - sinh_over_cosh(s ** (alpha / 2), x, 1) / s ** (alpha / 2)) / s

    return Case(found, inverses(rate_left=rate, mass=lambda s: (0.5 - rate(s)) / s, probe_0=probe))


@family
def leaking_sphere(r):
    """A full sphere behind a membrane."""
    alpha, h = order(r), 10 ** r.uniform(-0.5, 2.5)

    def surface(s):
        q = s ** (alpha / 2)
        inside = q / sinh_over_cosh(q, 1, 1) - 1
        return inside / (inside + h) / s

    def rate(s):
        return 4 * np.pi * h * s ** (1 - alpha) * surface(s)

    mesh, walls = line(coordinates="spherical"), {"right": {"robin": "h"}}
    found = file(10 ** r.uniform(-1, 1), {"alpha": alpha, "initial": 1}, mesh, walls, [1], {"h": h})
    curves = inverses(probe_0=surface, rate_right=rate, outflow_right=lambda s: rate(s) / s)
    return Case(found, curves)


@family
def shaken_well(r):
    """Ornstein and Uhlenbeck's Gaussian, under a force that changes in time."""
    start, pace, x = r.uniform(-1, 1), r.uniform(0.5, 3), r.uniform(-1.5, 1.5)

    def mean(t):
        forced = np.sin(pace * t) - pace * (np.cos(pace * t) - np.exp(-t))
        return start * np.exp(-t) + forced / (1 + pace**2)

    def variance(t):
        return -np.expm1(-2 * t)

    def probe(t):
        return np.exp(-((x - mean(t)) ** 2) / (2 * variance(t))) / np.sqrt(2 * np.pi * variance(t))

    equation = {"alpha": 1, "force": "-x + sin(c*t)", "initial": {"point": [start]}}
    found = file(r.uniform(3, 8), equation, line(-9, 9), {"default": CLOSED}, [x], {"c": pace})
    return Case(found, {"mean_x": mean, "var_x": variance, "probe_0": probe})


@family
def mobile_and_flux(r):
    """w and the flux near a release, with an immobile zone and decay."""
    beta, gamma, decay, x = (
        r.uniform(0.5, 3),
        r.uniform(0.3, 0.8),
        r.uniform(0, 1),
        r.uniform(0.05, 1),
    )

    def root(s):
        return np.sqrt(s + decay + beta * (s + decay) ** gamma)

    equation = {"memory": "s + b*s^c", "decay": "d", "initial": {"point": [0]}}
    own = {"mobile": {"value": "w", "at": [x]}, "current": {"value": "flux_x", "at": [x]}}
    numbers = {"b": beta, "c": gamma, "d": decay}
    found = file(r.uniform(2, 20), equation, line(-40, 40), None, (), numbers, observables=own)
    curves = inverses(
        mobile=lambda s: np.exp(-root(s) * x) / (2 * root(s)),
        current=lambda s: np.exp(-root(s) * x) / 2,
    )
    return Case(found, curves)


@family
def step_in_a_square(r):
    """A start that jumps inside cells, between four absorbing walls, by its Fourier series."""
    a, b, point = r.uniform(0.2, 0.7), r.uniform(0.3, 0.8), r.uniform(0.2, 0.8, 2)
    k = np.pi * np.arange(1, 3000)

    def along(edge, shape):
        return lambda t: np.exp(-np.outer(t, k**2)) @ (2 * (1 - np.cos(k * edge)) / k * shape)

    def product(in_x, in_y):
        return lambda t: np.where(t > 1e-6, along(a, in_x)(t) * along(b, in_y)(t), np.nan)

    whole = (1 - np.cos(k)) / k
    curves = {
        "mass": product(whole, whole),
        "rate_left": product(k, whole),
        "probe_0": product(*np.sin(np.outer(point, k))),
    }
    equation, box = {"alpha": 1, "initial": "(x < a)*(y < b)"}, {"lower": [0, 0], "upper": [1, 1]}
    return Case(file(r.uniform(1, 2), equation, box, None, [point], {"a": a, "b": b}), curves)
