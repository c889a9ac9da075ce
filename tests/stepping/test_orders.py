"""Rates of convergence, always with a force that depends on time."""

import math

import dolfinx_tfpe as tfpe

import numpy as np
import pytest
import ufl

from paper_problems import known_solution
from support import balance, orders, relative_distance

pytestmark = pytest.mark.slow


def largest_error(problem, **options):
    return tfpe.solve(problem, end=1, **options).observables["error_l2"].max()


@pytest.mark.parametrize("alpha", [0.1, 0.25, 0.5, 0.75, 1.0])
@pytest.mark.parametrize("stages", [1, 2, 3, 4, 5])
def test_order_in_time(alpha, stages):
    problem = known_solution(alpha, cells=8, degree=8)
    counts = (64, 128) if alpha < 0.5 else (4, 8) if stages > 3 else (16, 32)
    errors = [largest_error(problem, stages=stages, steps=steps) for steps in counts]
    assert orders(errors)[0] > stages - (0.5 if alpha == 0.1 else 0.15)


@pytest.mark.parametrize("degree", [1, 2, 4])
def test_order_in_space(degree):
    problems = (known_solution(0.5, cells, degree) for cells in (8, 16))
    errors = [largest_error(problem, stages=5, steps=60) for problem in problems]
    assert orders(errors)[0] == pytest.approx(degree + 1, abs=0.05)


@pytest.mark.parametrize("stages", [1, 2, 3, 4, 5])
def test_refining_a_strongly_graded_grid_never_raises_the_error(stages):
    problem = known_solution(0.2, cells=8, degree=8)
    counts = (8, 16, 32, 64, 128, 256, 512)
    errors = [largest_error(problem, stages=stages, steps=n, grading=9) for n in counts]
    assert np.all(np.diff(errors) < 0)


@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.95])
@pytest.mark.parametrize("stages", [1, 2, 3, 4, 5])
def test_fast_and_direct_histories_agree(alpha, stages):
    problem = known_solution(alpha, cells=16)
    fast, direct = (
        tfpe.solve(problem, end=3, stages=stages, steps=150, history=history).u
        for history in ("fast", "direct")
    )
    assert relative_distance(fast, direct) < 1e-9


def manufactured(dimension, cell_type, degree, cells, alpha=0.6):
    """u = (1 + t) φ(x), with every kind of coefficient and of boundary changing in time."""
    mesh = tfpe.box([0] * dimension, [1] * dimension, cells, cell_type=cell_type)
    x = ufl.SpatialCoordinate(mesh)
    phi = 2.5 + ufl.sin(1.5 * x[0] + sum(x[i] for i in range(1, dimension)))
    skew = ufl.as_matrix(np.eye(dimension) + 0.2 * (1 - np.eye(dimension)))
    friction = 1.5 + x[0]

    def diffusivity(x, t):
        return (1.5 + x[1] * t) * skew

    def force(x, t):
        return ufl.as_vector([x[1] * ufl.cos(t), *[-x[0]] * (dimension - 1)])

    def flux_per_factor(x, t):
        return -diffusivity(x, t) * ufl.grad(phi) + force(x, t) * phi / friction

    def flux(x, t):
        return (tfpe.omega(alpha, t) + tfpe.omega(1 + alpha, t)) * flux_per_factor(x, t)

    return tfpe.Problem(
        mesh,
        degree=degree,
        alpha=alpha,
        diffusivity=diffusivity,
        friction=friction,
        force=force,
        source=lambda x, t: phi + ufl.div(flux(x, t)),
        initial=phi,
        exact=lambda x, t: (1 + t) * phi,
        boundary={
            "default": tfpe.Value(lambda x, t: (1 + t) * phi),
            "right": tfpe.Inflow(lambda x, t: -flux(x, t)[0]),
            "top": tfpe.Robin(lambda x, t: flux_per_factor(x, t)[1] / phi),
        },
    )


@pytest.mark.parametrize(
    ("dimension", "cell_type", "degree", "cells"),
    [(2, "triangle", 2, 6), (2, "quadrilateral", 1, 8), (3, "tetrahedron", 1, 6)],
)
def test_manufactured_solutions_in_2d_and_3d(dimension, cell_type, degree, cells):
    errors = []
    for count in cells, 2 * cells:
        problem = manufactured(dimension, cell_type, degree, count)
        errors.append(tfpe.solve(problem, end=0.5, steps=12).observables["error_l2"][-1])
    assert orders(errors)[0] == pytest.approx(degree + 1, abs=0.15)


def test_a_flux_source_on_hexahedra():
    """g − div g* with g* = −t ∇φ, so that u = t φ at α = 1 when g = φ."""
    errors = []
    for cells in 3, 6:
        mesh = tfpe.box([0, 0, 0], [1, 1, 1], cells, cell_type="hexahedron")
        x = ufl.SpatialCoordinate(mesh)
        phi = math.prod(ufl.cos(np.pi * x[i]) for i in range(3))
        problem = tfpe.Problem(
            mesh,
            alpha=1,
            source=phi,
            flux_source=lambda x, t, phi=phi: t * ufl.grad(phi),
            exact=lambda x, t, phi=phi: t * phi,
            boundary="reflecting",
        )
        seen = tfpe.solve(problem, end=1, steps=4).observables
        errors.append(seen["error_l2"][-1])
        np.testing.assert_allclose(balance(seen), 0, atol=1e-10)
    assert orders(errors)[0] == pytest.approx(2, abs=0.2)
