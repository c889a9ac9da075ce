"""Families of problems with independent solutions. Each draws one from a random generator."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

from dolfinx_tfpe.compat import geometry_dofmap
from dolfinx_tfpe.meshes.geometry import distribute
from dolfinx_tfpe.problem_file.reader import ProblemFile
from mpi4py import MPI

import basix
import numpy as np
from scipy import special

import exact_solutions as exact
from exact_solutions import power

FAMILIES = {}
OPEN, CLOSED = "absorbing", "reflecting"


@dataclass
class Case:
    file: ProblemFile
    solution: Callable
    mesh: object = None
    changes: dict = field(default_factory=dict)

    def problem(self):
        return replace(self.file.problem(mesh=self.mesh), **self.changes)


def draw(name, seed):
    return FAMILIES[name](np.random.default_rng([seed, *name.encode()]))


def family(function):
    FAMILIES[function.__name__] = function
    return function


def case(solution, tolerance, times, box, equation, mesh=None, given=None, walls=None, **numbers):
    """Numbers go in as parameters, so that a family compiles once."""
    tables = {
        "parameters": {name: float(value) for name, value in numbers.items()},
        "equation": equation,
        "mesh": {"lower": box[0], "upper": box[1], "tolerance": tolerance, **(mesh or {})},
        "boundary": walls or {},
        "time": {"end": times[-1], "tolerance": max(tolerance / 100, 1e-10)},
        "output": {"times": times},
    }
    return Case(ProblemFile(Path("case.toml"), tables=tables), solution, given)


def order(r, lowest=0.2):
    return float(r.choice([a for a in (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1) if a >= lowest]))


def digits(r, fewest, most):
    return float(f"{10 ** -r.uniform(fewest, most):.0e}")


def released(alpha, point, **more):
    return {"alpha": alpha, "initial": {"point": np.atleast_1d(point).tolist()}, **more}


def unit(d):
    return [0] * d, [1] * d


def _boxed_release(r, d, tolerance, signs=None, mesh=None, alpha=None):
    alpha, point = alpha or order(r), r.uniform(0.2, 0.8, d)
    signs = r.choice([-1, 1], d) if signs is None else signs
    sides = ("left", "right"), ("bottom", "top"), ("back", "front")
    kinds = {-1: OPEN, 0: "periodic", 1: CLOSED}
    walls = {side: kinds[sign] for pair, sign in zip(sides, signs) for side in pair}
    times = [(spread**2) ** (1 / alpha) for spread in (r.uniform(0.03, 0.1) * d**0.5, 0.25)]
    solution = exact.release(power(alpha), exact.images(point, signs, {1: 6, 2: 2.6, 3: 1.2}[d]))
    return case(solution, tolerance, times, unit(d), released(alpha, point), mesh, walls=walls)


@family
def release_1d(r):
    return _boxed_release(r, 1, digits(r, 3, 7))


@family
def release_2d(r):
    return _boxed_release(r, 2, digits(r, 2, 3.3))


@family
def release_3d(r):
    return _boxed_release(r, 3, float(r.choice([0.05, 0.1])), alpha=order(r, 0.6))


@family
def release_periodic(r):
    return _boxed_release(r, 2, digits(r, 2, 3), signs=[0, r.choice([0, 1])])


@family
def release_quadrilaterals(r):
    return _boxed_release(r, 2, digits(r, 1.2, 1.6), mesh={"cell_type": "quadrilateral"})


@family
def release_positive(r):
    return _boxed_release(r, 1, digits(r, 2, 3.5), mesh={"positive": True})


@family
def release_drifting(r):
    alpha, F, point = min(order(r), 0.6), r.uniform(-2, 2, 2), r.uniform(-1, 1, 2)
    solution = exact.release(power(alpha), [(point, 1)], F)
    equation, box = released(alpha, point, force=["a", "b"]), ([-30, -30], [30, 30])
    return case(solution, digits(r, 2, 3), [0.1, 1], box, equation, a=F[0], b=F[1])


@family
def release_on_axis(r):
    alpha, point = order(r), [0, r.uniform(-1, 1)]
    solution = exact.release(power(alpha), [(point, 1)], dimension=3)
    box, mesh = ([0, -15], [15, 15]), {"coordinates": "cylindrical"}
    return case(solution, digits(r, 1.5, 2.3), [1], box, released(alpha, point), mesh)


@family
def release_in_a_shell(r):
    alpha, point = order(r), r.uniform(0.3, 0.8)
    solution = exact.line(
        power(alpha), (1e-7, 1), (CLOSED, OPEN), point, area=lambda x: 4 * np.pi * x**2
    )
    times, mesh = [0.01 ** (1 / alpha), 0.2 ** (1 / alpha)], {"coordinates": "spherical"}
    return case(solution, digits(r, 3, 6), times, unit(1), released(alpha, point), mesh)


@family
def release_with_memory(r):
    beta, gamma, point = r.uniform(0.5, 3), r.uniform(0.3, 0.8), r.uniform(-1, 1, 2)
    solution = exact.release(lambda s: s + beta * s**gamma, [(point, 1)])
    equation = {"memory": "s + b*s^c", "initial": {"point": point.tolist()}}
    box = [-15, -15], [15, 15]
    return case(solution, digits(r, 2, 3), [0.2, 2], box, equation, b=beta, c=gamma)


def _grid(n, keep=lambda x, y: True, place=lambda x, y: (x, y)):
    """Triangles on (−1, 1)², in the squares that are kept."""
    x, y = (a.ravel() for a in np.meshgrid(*[np.linspace(-1, 1, n + 1)] * 2))
    first = [i for i in range(n * (n + 1)) if x[i] < 1 and keep(x[i] + 1 / n, y[i] + 1 / n)]
    cells = np.add.outer(first, [[0, 1, n + 2], [0, n + 1, n + 2]]).reshape(-1, 3)
    used, cells = np.unique(cells, return_inverse=True)
    points = np.column_stack(place(x, y))[used]
    return distribute(MPI.COMM_WORLD, "triangle", 1, cells.reshape(-1, 3), points)


@family
def release_on_a_fold(r):
    """A sheet that is folded along x = 0 has the solution of a flat one."""
    alpha, angle, (a, b) = order(r), r.uniform(0.3, 1.2), r.uniform(0.05, 0.2, 2)

    def fold(x, y):
        return x * math.cos(angle), y, abs(x) * math.sin(angle)

    flat = exact.release(power(alpha), exact.images([(a + 1) / 2, (b + 1) / 2], [-1, -1]))

    def solution(x, t):
        return flat((x[:, :2] / [math.cos(angle), 1] + 1) / 2, t / 4 ** (1 / alpha)) / 4

    equation, mesh = released(alpha, fold(a, b)), _grid(6, place=fold)
    return case(solution, digits(r, 2, 3), [0.1 ** (1 / alpha)], unit(2), equation, given=mesh)


def _barrier(r, height, tolerance):
    alpha = order(r, 0.4)
    solution = exact.line(
        power(alpha), (-2, 1), (CLOSED, OPEN), -1, force=lambda x: -4 * height * x * (x**2 - 1)
    )
    end = (r.uniform(0.5, 2) * math.exp(height) / height) ** (1 / alpha)
    equation = released(alpha, -1, potential="h*(x^2 - 1)^2")
    walls = {"default": CLOSED, "right": OPEN}
    return case(solution, tolerance, [end], ([-2], [1]), equation, walls=walls, h=height)


@family
def barrier(r):
    return _barrier(r, r.uniform(4, 12), digits(r, 2, 6))


@family
def high_barrier(r):
    return _barrier(r, r.uniform(14, 20), digits(r, 2, 5))


@family
def pulse_1d(r):
    speed, kappa = r.uniform(1, 3), 10 ** -r.uniform(2.3, 3.3)
    solution = exact.gaussian(lambda t: speed * (t + 1 - math.cos(t)), lambda t: 2 * kappa * t)
    equation = released(1, 0, force="v*(1 + sin(t))", diffusivity="k")
    return case(solution, digits(r, 2, 5), [1, 2], ([-1], [12]), equation, v=speed, k=kappa)


@family
def pulse_2d(r):
    kappa, width = r.uniform(0.01, 0.03), r.uniform(0.15, 0.25)
    solution = exact.gaussian(
        lambda t: np.array([math.cos(t), math.sin(t)]), lambda t: width**2 + 2 * kappa * t
    )
    start = "exp(-((x - 1)^2 + y^2) / (2*c^2)) / (2*pi*c^2)"
    equation = {"alpha": 1, "initial": start, "force": ["-y", "x"], "diffusivity": "k"}
    return case(solution, digits(r, 2, 3), [2], ([-3, -3], [3, 3]), equation, k=kappa, c=width)


@family
def pulse_with_a_tail(r):
    alpha, speed = float(r.choice([0.3, 0.4, 0.5])), r.uniform(10, 40)
    solution = exact.release(power(alpha), [([0], 1)], speed)
    equation, box = released(alpha, 0, force="v"), ([-3], [12 * speed])
    return case(solution, digits(r, 3, 5), [0.1, 0.5], box, equation, v=speed)


def _layer(r, d, tolerance, thinnest):
    alpha, width = order(r), 10 ** -r.uniform(1.3, thinnest)
    solution = exact.line(power(alpha), (1 - 25 * width, 1), (OPEN, OPEN), None)
    equation, walls = {"alpha": alpha, "initial": 0}, {"default": CLOSED, "right": {"value": 1}}
    box = [-1] + [0] * (d - 1), [1] * d
    return case(solution, tolerance, [width ** (2 / alpha)], box, equation, walls=walls)


@family
def wall_layer_1d(r):
    return _layer(r, 1, digits(r, 3, 6), 4)


@family
def wall_layer_2d(r):
    return _layer(r, 2, digits(r, 2, 3), 2)


@family
def drift_layer(r):
    alpha, speed = order(r), r.uniform(50, 500)
    solution = exact.line(power(alpha), (0, 1), (CLOSED, CLOSED), 0.3, force=lambda x: speed)
    equation, end = released(alpha, 0.3, force="v"), (3 / speed) ** (1 / alpha)
    walls = {"default": CLOSED}
    return case(solution, digits(r, 3, 5), [end], unit(1), equation, walls=walls, v=speed)


@family
def corner(r):
    """The mode J_ν(kr) sin νθ of an L, with ν = 2/3, by its power series."""
    alpha, k, nu = order(r), r.uniform(1, 2.5), 2 / 3
    terms = [
        f"(-k^2*(x^2 + y^2)/4)^{n} / {math.factorial(n) * math.gamma(n + nu + 1)!r}"
        for n in range(1, 12)
    ]
    mode = "(k^2*(x^2 + y^2)/4)^(1/3) * sin(2/3*(atan2(x - y, -x - y) + 3*pi/4))"
    mode += f" * ({1 / math.gamma(nu + 1)!r} + {' + '.join(terms)})"

    def solution(x, t):
        angle = np.arctan2(x[:, 0] - x[:, 1], -x[:, 0] - x[:, 1]) + 0.75 * np.pi
        shape = special.jv(nu, k * np.hypot(*x.T)) * np.sin(nu * angle)
        return shape * exact.relaxation(power(alpha), k**2, t)

    walls = {"default": {"value": f"mittag_leffler(alpha, -k^2*t^alpha) * {mode}"}}
    mesh, equation = _grid(4, lambda x, y: x < 0 or y < 0), {"alpha": alpha, "initial": mode}
    return case(solution, digits(r, 3, 5), [0.3], unit(2), equation, None, mesh, walls, k=k)


@family
def narrow_opening(r):
    n, point = int(r.choice([8, 12, 16])), r.uniform(0.3, 0.7, 2)
    left = int(r.integers(1, n - 2)) / n
    window = left, left + 1 / n
    found = case(
        exact.late_escape(point, window),
        digits(r, 2, 3),
        [1e14],
        unit(2),
        released(0.5, point),
        {"cells": [n, n]},
    )
    facets = {"hole": lambda x: (x[1] < 1e-9) & (abs(x[0] - left - 0.5 / n) < 0.51 / n)}
    found.changes = {"facets": facets, "boundary": {"default": CLOSED, "hole": OPEN}}
    return found


def _layered(r, d, tolerance, place, cells=None):
    alpha, contrast = order(r), 10 ** (r.choice([-1, 1]) * r.uniform(0.5, 2))
    solution = exact.line(
        power(alpha),
        (0, 1),
        (CLOSED, OPEN),
        None,
        kappa=lambda x: contrast if x < place else 1,
        jumps=[place],
    )
    equation = {"alpha": alpha, "initial": 0, "diffusivity": "where(x < p, c, 1)"}
    walls, end = {"default": CLOSED, "right": {"value": 1}}, 0.2 ** (1 / alpha)
    mesh = {"cells": cells} if cells else None
    return case(
        solution, tolerance, [end], unit(d), equation, mesh, None, walls, p=place, c=contrast
    )


@family
def jump_1d(r):
    return _layered(r, 1, digits(r, 3, 6), r.uniform(0.3, 0.8))


@family
def jump_across_cells(r):
    return _layered(r, 2, digits(r, 1.7, 2.2), r.uniform(0.3, 0.8))


@family
def jump_between_regions(r):
    found = _layered(r, 2, digits(r, 3, 5), 0.6, [5, 2])
    found.changes = {
        "diffusivity": 1,
        "cell_groups": {"clay": lambda x: x[0] < 0.6},
        "regions": {"clay": {"diffusivity": found.file.numbers["c"]}},
    }
    return found


@family
def mode_3d(r):
    alpha, shape = order(r), str(r.choice(["tetrahedron", "hexahedron"]))

    def solution(x, t):
        return np.sin(np.pi * x).prod(axis=1) * exact.relaxation(power(alpha), 3 * np.pi**2, t)

    equation = {"alpha": alpha, "initial": "sin(pi*x) * sin(pi*y) * sin(pi*z)"}
    mesh = {"cell_type": shape, "cells": [2, 2, 2]}
    return case(solution, digits(r, 1.7, 2.5), [0.05], unit(3), equation, mesh)


def true_error(result, solution, problem):
    """The largest relative L2 error at the wanted times, by a rule far finer than the forms'."""
    mesh = result.u.function_space.mesh
    d, space = mesh.topology.dim, result.u.function_space
    points, weights = basix.make_quadrature(mesh.basix_cell(), {1: 60, 2: 20, 3: 11}[d])
    table = mesh.ufl_domain().ufl_coordinate_element().basix_element.tabulate(1, points)[..., 0]
    basis = space.ufl_element().basix_element.tabulate(0, points)[0, :, :, 0]
    nodes = mesh.geometry.x[geometry_dofmap(mesh), : mesh.geometry.dim]
    x, J = table[0] @ nodes, np.einsum("dqn,cng->cqdg", table[1:], nodes - nodes[:, :1])
    volumes = weights * np.sqrt(np.linalg.det(J @ J.swapaxes(-1, -2)))
    volumes *= x[..., 0] ** ["cartesian", "cylindrical", "spherical"].index(problem.coordinates)
    errors = []
    for t, u in result.fields.items():
        right = solution(x.reshape(-1, x.shape[-1]), t).reshape(volumes.shape)
        gap = u.x.array[space.dofmap.list] @ basis.T - right
        errors.append(math.sqrt((volumes * gap**2).sum() / (volumes * right**2).sum()))
    return max(errors)
