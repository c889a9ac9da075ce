"""`tolerance` is a promise."""

import math

import dolfinx_tfpe as tfpe

import numpy as np
import pytest
import ufl
from dolfinx import fem
from pymittagleffler import mittag_leffler

from paper_problems import known_solution
from support import decaying_mode, norm, relative_distance, sine


def relative_errors(result):
    seen = result.observables
    return np.array(
        [seen["error_l2"][seen["t"] == t][0] / norm(u) for t, u in result.fields.items()]
    )


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.1, 0.3, 0.5, 0.8, 1.0])
@pytest.mark.parametrize(("stages", "tolerance"), [(2, 1e-3), (3, 1e-6), (4, 1e-8), (5, 1e-8)])
def test_a_decaying_mode(alpha, stages, tolerance):
    options = {"stages": stages, "tolerance": tolerance, "times": [0.003, 0.1, 1]}
    errors = relative_errors(tfpe.solve(decaying_mode(alpha), end=1, **options))
    assert tolerance / 2000 < errors.max() < tolerance


@pytest.mark.parametrize("alpha", [0.3, 1.0])
def test_one_stage_adapts_too(alpha):
    result = tfpe.solve(decaying_mode(alpha), end=0.2, stages=1, tolerance=0.02, times=[0.2])
    assert 2e-4 < relative_errors(result)[0] < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("end", [1e-6, 1e12])
@pytest.mark.parametrize("alpha", [0.1, 0.6])
def test_short_and_long_runs(alpha, end):
    result = tfpe.solve(decaying_mode(alpha), end=end, times=[end / 1000, end])
    assert relative_errors(result).max() < 1e-6
    assert result.t == end


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.1, 0.5, 1.0])
def test_a_force_that_depends_on_time(alpha):
    result = tfpe.solve(known_solution(alpha, 8, degree=8), end=6, times=[0.1, 2, 6])
    assert relative_errors(result).max() < 1e-6


def switched_on(alpha, start):
    """From u = 0, g = π² sin πx after `start`. Then u = π² τ E_{α,2}(−π² τ^α) sin πx."""

    def source(x, t):
        return np.pi**2 * sine(x) * ufl.conditional(t > start, 1.0, 0.0)

    return tfpe.Problem(tfpe.interval(0, 1, 8), degree=8, alpha=alpha, source=source)


@pytest.mark.parametrize("alpha", [0.1, 0.5, 1.0])
@pytest.mark.parametrize("start", [0.0, 700.0])
def test_a_source_that_switches_on_from_zero(alpha, start):
    times = [start + 0.01, start + 2]
    result = tfpe.solve(switched_on(alpha, start), end=times[-1], times=times, probes=[0.5])
    seen = result.observables
    for t in times:
        age = t - start
        exact = np.pi**2 * age * mittag_leffler(-(np.pi**2) * age**alpha, alpha, 2.0).real
        assert seen["probe_0"][seen["t"] == t][0] == pytest.approx(exact, rel=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the density is negative")
@pytest.mark.parametrize("alpha", [0.1, 0.5, 1.0])
def test_a_point_release_against_the_discrete_modes(alpha):
    """On N equal linear cells, the modes are sines and the eigenvalues are known."""
    cells, times = 20, [1e-3, 0.05, 0.5]
    problem = tfpe.Problem(tfpe.interval(0, 1, cells), alpha=alpha, initial=tfpe.Dirac(0.5))
    result = tfpe.solve(problem, end=times[-1], times=times)
    x = problem.space.tabulate_dof_coordinates()[:, 0]
    n = np.arange(1, cells)
    cosine = np.cos(n * np.pi / cells)
    rates = 6 * cells**2 * (1 - cosine) / (2 + cosine)
    amplitudes = 6 * np.sin(n * np.pi / 2) / (2 + cosine)
    for t, u in result.fields.items():
        decay = tfpe.mittag_leffler(alpha, -rates * t**alpha)
        exact = np.sin(np.pi * np.outer(x, n)) @ (amplitudes * decay)
        assert norm(u, u.x.array - exact) < 1e-6 * norm(u)


@pytest.mark.parametrize("alpha", [0.3, 1.0])
def test_a_force_that_flips_late_for_a_moment(alpha):
    """In free space the mean is ∫ F ω_α."""
    problem = tfpe.Problem(
        tfpe.interval(-60, 60, 240),
        alpha=alpha,
        force=lambda x, t: ufl.conditional(abs(t - 7) < 0.002, -0.5, 0.5),
        initial=lambda x: ufl.exp(-(x[0] ** 2)),
    )
    mean = tfpe.solve(problem, end=10).observables["mean_x"][-1]
    exact = (0.5 * 10**alpha - (7.002**alpha - 6.998**alpha)) / math.gamma(1 + alpha)
    assert mean == pytest.approx(exact, rel=1e-6)


@pytest.mark.slow
def test_a_switch_that_no_formula_shows_is_found_by_the_error_estimate():
    mesh = tfpe.interval(0, 1, 8)
    strength = fem.Constant(mesh, 0.0)

    def update(t):
        strength.value = float(t > 0.7)

    data = {"degree": 8, "alpha": 0.5, "source": lambda x: strength * np.pi**2 * sine(x)}
    found = tfpe.solve(tfpe.Problem(mesh, update=update, **data), end=1).u
    assert relative_distance(found, tfpe.solve(switched_on(0.5, 0.7), end=1).u) < 2e-6


def test_steps_land_exactly_and_respect_max_step():
    marks = {"times": [1 / 3, 0.7], "breakpoints": [0.1 + 0.2]}
    result = tfpe.solve(decaying_mode(0.5), end=math.e, max_step=0.05, **marks)
    t = result.observables["t"]
    assert {0, 1 / 3, 0.7, 0.1 + 0.2, math.e} <= set(t)
    assert np.diff(t).max() <= 0.05 * (1 + 1e-12)
    assert list(result.fields) == [1 / 3, 0.7]


def test_given_steps_stay_as_given_and_saved_times_are_interpolated():
    result = tfpe.solve(decaying_mode(0.5), end=1, steps=40, grading=3, times=[0.123])
    np.testing.assert_array_equal(result.observables["t"], (np.arange(41) / 40) ** 3)
    exact = tfpe.mittag_leffler(0.5, -(np.pi**2) * 0.123**0.5) / 2**0.5
    assert norm(result.fields[0.123]) == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize("options", [{"tolerance": 1e-3}, {"steps": 7}], ids=str)
def test_a_source_that_is_singular_in_mid_run(options):
    def mass(power):
        source = lambda x, t: abs(t - 0.3) ** -power  # noqa: E731
        mesh = tfpe.interval(0, 1, 8)
        problem = tfpe.Problem(mesh, alpha=0.5, source=source, boundary="reflecting")
        return tfpe.solve(problem, end=1, **options).observables["mass"][-1]

    assert mass(0.5) == pytest.approx(2 * (0.3**0.5 + 0.7**0.5), rel=1e-6)
    for power in 0.9, 1.0, 2.0:
        with pytest.raises(tfpe.SolverError, match="singular"):
            mass(power)


def pulse_train(threshold, until):
    def source(t):
        is_on = ufl.And(ufl.sin(2 * np.pi * t) > threshold, t < until)
        return ufl.conditional(is_on, 1.0, 0.0)

    return tfpe.Problem(tfpe.interval(0, 1, 2), alpha=0.7, source=source, boundary="reflecting")


@pytest.mark.parametrize(
    ("threshold", "pulses", "end"), [(0.99, 600, 600), (0.999999, 30, 2000), (0.9, 20, 1e9)]
)
def test_every_pulse_of_a_train_is_counted(threshold, pulses, end):
    mass = tfpe.solve(pulse_train(threshold, pulses), end=end).observables["mass"][-1]
    assert mass == pytest.approx(pulses * np.arccos(threshold) / np.pi, rel=1e-8)


def test_a_train_too_long_to_search_needs_a_max_step():
    with pytest.raises(tfpe.InputError, match="max_step: is needed"):
        tfpe.evolve(pulse_train(0.9, until=1e9), end=1e9)
