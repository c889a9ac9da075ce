"""Slow modes, late rates and small units, which rounding would swamp."""

import dolfinx_tfpe as tfpe

import numpy as np
import pytest
from scipy import integrate, special

from support import run_text, sine


def double_well(height, **options):
    """Runs for one relaxation time 2 / T, where T is Kramers' mean time from well to well."""
    x = np.linspace(-1.6, 1.6, 32_001)
    weight = np.exp(-height * (x**2 - 1) ** 2)
    behind = integrate.cumulative_trapezoid(weight, x, initial=0)
    between = abs(x) <= 1
    end = integrate.trapezoid((behind / weight)[between], x[between]) / 2
    problem = tfpe.Problem(
        tfpe.interval(-1.6, 1.6, 400),
        degree=3,
        alpha=1,
        potential=lambda x: height * (x[0] ** 2 - 1) ** 2,
        initial=tfpe.Dirac(1.0),
        boundary="reflecting",
    )
    mean = tfpe.solve(problem, end, **options).observables["mean_x"][-1]
    return mean, np.average(abs(x), weights=weight) / np.e


@pytest.mark.slow
def test_hopping_over_a_barrier_of_30():
    found, right = double_well(30)
    assert found == pytest.approx(right, rel=2e-5)


@pytest.mark.slow
def test_a_barrier_beyond_double_precision_says_so():
    with pytest.raises(tfpe.SolverError, match="rounding"):
        double_well(40)


def test_a_film_ten_million_times_wider_than_thick():
    result = run_text(
        """equation = { alpha = 0.8, initial = "1 + cos(pi*x/0.01)", diffusivity = 1e-9 }
        mesh = { lower = [0, 0], upper = [0.01, 1e-9], cells = [100, 4] }
        boundary.default = "reflecting"
        time.end = 1e5
        output.probes = [[0, 0]]
        """
    )
    right = 1 + tfpe.mittag_leffler(0.8, -1e-9 * (np.pi / 0.01) ** 2 * 1e5**0.8)
    assert result.observables["probe_0"][-1] == pytest.approx(right, rel=5e-5)
    assert result.steps < 50


@pytest.mark.slow
def test_a_rate_that_has_fallen_by_thirty_decades():
    problem = tfpe.Problem(tfpe.interval(0, 1, 10), degree=3, alpha=0.9, initial=sine)
    rate = tfpe.solve(problem, 1e15, stages=4).observables["rate_left"][-1]
    assert rate == pytest.approx(0.9 * 1e15**-1.9 / special.gamma(0.1) / np.pi**3, rel=1e-3, abs=0)


def test_a_rate_that_is_lost_between_two_flows_is_nan():
    """Near equilibrium with a reservoir, the true rate is 2 exp(−π² t / 4)."""
    walls = {"left": tfpe.Value(1), "right": "reflecting"}
    problem = tfpe.Problem(tfpe.interval(0, 1, 10), degree=3, alpha=1, boundary=walls)
    seen = tfpe.solve(problem, 40).observables
    late = seen["t"] > 1
    rates, right = seen["rate_left"][late], -2 * np.exp(-(np.pi**2) * seen["t"][late] / 4)
    known = np.isfinite(rates)
    assert known[0] and not known[-1]
    np.testing.assert_allclose(rates[known], right[known], rtol=0.1)


def test_an_absolute_tolerance_does_not_freeze_a_run_in_metres():
    text = """equation.alpha = 1
        equation.diffusivity = 1e-12
        equation.initial = "exp(-((x - 5e-6)^2 + (y - 5e-6)^2 + (z - 5e-6)^2) / 4e-12)"
        mesh = { lower = [0, 0, 0], upper = [1e-5, 1e-5, 1e-5], cells = [8, 8, 8] }
        boundary.default = "reflecting"
        time = { end = 20, steps = 10 }
        """
    seen = run_text(text, "solver.ksp_atol=1e-14").observables
    assert seen["var_x"][-1] == pytest.approx(8.33159e-12, rel=1e-5, abs=0)
