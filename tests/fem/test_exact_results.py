"""Results that are known in closed form, for κ = μ = 1."""

import math

import dolfinx_tfpe as tfpe

import numpy as np
import pytest
import ufl

from support import balance

pytestmark = pytest.mark.filterwarnings("ignore:the density is negative")


def last(result):
    return {name: values[-1] for name, values in result.observables.items()}


@pytest.mark.parametrize(("dimension", "cells"), [(1, 40), (2, 24)])
def test_free_variance_on_each_axis(dimension, cells):
    """Quadratic elements hold x², so only the walls spoil it, and they are far away."""
    t, alpha = 0.002, 0.8
    mesh = tfpe.box([-3] * dimension, [3] * dimension, cells)
    start = tfpe.Dirac([0.0] * dimension)
    problem = tfpe.Problem(mesh, degree=2, alpha=alpha, initial=start, boundary="reflecting")
    seen = last(tfpe.solve(problem, end=t, steps=8))
    for axis in "xyz"[:dimension]:
        exact = 2 * t**alpha / math.gamma(1 + alpha)
        assert seen[f"var_{axis}"] == pytest.approx(exact, rel=1e-5)


def test_moments_in_a_harmonic_well_to_1e12():
    alpha, start, times = 0.5, 1.5, np.logspace(-2, 12, 8)
    problem = tfpe.Problem(
        tfpe.interval(-9, 9, 90),
        degree=2,
        alpha=alpha,
        force=lambda x: -x[0],
        initial=tfpe.Dirac(start),
        boundary="reflecting",
    )
    seen = tfpe.solve(problem, end=1e12, times=times).observables
    saved = np.isin(seen["t"], times)
    mean, second = seen["mean_x"][saved], (seen["var_x"] + seen["mean_x"] ** 2)[saved]
    np.testing.assert_allclose(mean, start * tfpe.mittag_leffler(alpha, -(times**alpha)), atol=1e-6)
    relaxed = tfpe.mittag_leffler(alpha, -2 * times**alpha)
    np.testing.assert_allclose(second, 1 + (start**2 - 1) * relaxed, atol=1e-6)
    np.testing.assert_allclose(seen["mass"], 1, atol=1e-10)


def test_survival_and_the_first_passage_density():
    problem = tfpe.Problem(tfpe.interval(0, 1, 64), degree=2, alpha=0.5, initial=1.0)
    seen = last(tfpe.solve(problem, end=1, tolerance=1e-8))
    assert seen["mass"] == pytest.approx(0.046781492817, rel=1e-7)
    assert seen["outflow_left"] == pytest.approx((1 - 0.046781492817) / 2, rel=1e-8)

    n = np.arange(1, 2000, 2) * np.pi
    before, after = (8 / n**2 @ tfpe.mittag_leffler(0.5, -(n**2) * t**0.5) for t in (0.999, 1.001))
    assert seen["rate_right"] == pytest.approx((before - after) / 0.002 / 2, rel=1e-5)


def test_the_boltzmann_density_is_approached_as_a_power_of_time():
    def potential(x):
        return 2.0 * ufl.cos(5.0 * x[0])

    x = np.linspace(0, 2, 20_001)
    weight = np.trapezoid(np.exp(-2 * np.cos(5 * x)), x)
    problem = tfpe.Problem(
        tfpe.interval(0, 2, 40),
        degree=8,
        alpha=0.4,
        potential=potential,
        initial=0.5,
        exact=lambda x: ufl.exp(-potential(x)) / weight,
        boundary="reflecting",
    )
    seen = tfpe.solve(problem, end=1e10, times=[1e8, 1e10]).observables
    early, late = seen["error_l2"][np.isin(seen["t"], [1e8, 1e10])]
    assert math.log10(late / early) / 2 == pytest.approx(-0.4, abs=2e-3)


def test_a_robin_wall_sets_the_decay_rate():
    """cos(kx) is a mode if k tan k = r."""
    k, alpha = 1.1, 0.6
    problem = tfpe.Problem(
        tfpe.interval(0, 1, 8),
        degree=8,
        alpha=alpha,
        initial=lambda x: ufl.cos(k * x[0]),
        boundary={"left": "reflecting", "right": tfpe.Robin(k * math.tan(k))},
    )
    seen = tfpe.solve(problem, end=2).observables
    exact = math.sin(k) / k * tfpe.mittag_leffler(alpha, -(k**2) * 2**alpha)
    assert seen["mass"][-1] == pytest.approx(exact, rel=1e-6)
    np.testing.assert_allclose(balance(seen), seen["mass"][0], atol=1e-10)
    assert not seen["outflow_left"].any()


def test_a_jump_in_diffusivity_bends_the_steady_state():
    problem = tfpe.Problem(
        tfpe.interval(0, 1, 10),
        alpha=0.9,
        diffusivity=lambda x: ufl.conditional(x[0] < 0.5, 1.0, 3.0),
        boundary={"left": tfpe.Value(1.0)},
    )
    seen = last(tfpe.solve(problem, end=1e9, probes=[0.25, 0.5]))
    assert [seen["probe_0"], seen["probe_1"]] == pytest.approx([0.625, 0.25], rel=1e-6)


@pytest.mark.filterwarnings("ignore:drift dominates")
def test_kramers_equation_has_noise_in_one_variable():
    problem = tfpe.Problem(
        tfpe.box([-6, -6], [6, 6], 12),
        degree=4,
        alpha=1,
        initial=lambda x: ufl.exp(-ufl.dot(x, x)),
        diffusivity=[[0, 0], [0, 1]],
        force=lambda x: [x[1], -x[0] - x[1]],
        boundary="reflecting",
    )
    seen = tfpe.solve(problem, end=12, tolerance=1e-4).observables
    assert [seen["var_x"][-1], seen["var_y"][-1]] == pytest.approx([1, 1], abs=1e-3)
