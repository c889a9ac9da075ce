"""Whole runs with other memories, against Laplace inversion and a random walk."""

import dataclasses

import dolfinx_tfpe as tfpe

import mpmath
import numpy as np
import pytest
import ufl

from support import orders, sine

MODE = tfpe.Problem(
    tfpe.interval(0, 1, 8),
    degree=8,
    alpha=0.6,
    initial=sine,
    observables={"w": tfpe.PointValue("w", 0.5)},
)


def mode(end, options=None, **changes):
    problem = dataclasses.replace(MODE, **changes)
    return tfpe.solve(problem, end=end, probes=[0.5], **options or {}).observables


def exact(memory, t, decay=0):
    with mpmath.workdps(50):
        found = mpmath.invertlaplace(lambda s: 1 / (s + s * mpmath.pi**2 / memory(s)), t)
        return float(found * mpmath.exp(-decay * t))


@pytest.mark.parametrize(
    ("memory", "end", "values"),
    [
        ("(s + 2)^0.5 - 2^0.5", 0.3, {"probe_0": 0.0236361610617}),
        ("s + 2*s^alpha", 1, {"probe_0": 0.11191247651, "w": 0.00875550775214}),
        ("truncated(s, 1.3, 0.1, 100)", 1, {"probe_0": 0.00325539184861}),
    ],
)
def test_known_values(memory, end, values):
    seen = mode(end, {"tolerance": 1e-9, "stages": 5}, memory=memory)
    for name, value in values.items():
        assert seen[name][-1] == pytest.approx(value, rel=1e-9 if name == "probe_0" else 1e-7)


@pytest.mark.parametrize("options", [{}, {"steps": 40, "stages": 1}, {"history": "direct"}])
def test_a_power_law_as_a_formula_agrees_with_alpha(options):
    given, closed = mode(3, options, memory="s^0.6"), mode(3, options)
    for name in "t", "probe_0", "mass":
        np.testing.assert_allclose(given[name], closed[name], rtol=1e-9)


@pytest.mark.parametrize(
    ("memory", "decay", "end"),
    [
        (lambda s: (s + 4) ** 0.5 - 2, 0, 6),
        (lambda s: s**0.6, 5, 8),
        (lambda s: s + 3 * s / (1 + s), 0.5, 30),
        (lambda s: s / (1 + s), 0, 1),
        (lambda s: s + 1, 0, 1e9),
    ],
)
def test_the_tolerance_holds_far_into_the_tail(memory, decay, end):
    found = mode(end, {"tolerance": 1e-5}, memory=memory, decay=decay)["probe_0"][-1]
    assert found == pytest.approx(exact(memory, end, decay), rel=1e-5, abs=0)


@pytest.mark.parametrize(("stages", "order"), [(1, 1), (2, 2.5), (3, 3.5)])
@pytest.mark.parametrize("memory", [lambda s: (s + 4) ** 0.5 - 2, lambda s: s + 2 * s**0.6])
def test_full_order(memory, stages, order):
    runs = [mode(0.3, {"steps": n, "stages": stages}, memory=memory, decay=1) for n in (32, 64)]
    errors = [abs(seen["probe_0"][-1] - exact(memory, 0.3, 1)) for seen in runs]
    assert orders(errors)[0] > order - 0.2


def test_a_history_that_counts_on_alpha_is_refused():
    with pytest.raises(tfpe.InputError, match=r"history: reads scheme\.alpha"):
        mode(1, {"history": lambda scheme, size: scheme.alpha}, decay=1)


def walk(times, walkers, rate, decay, step=0.004):
    """The positions of walkers with Φ = s + √(s + rate) − √rate, or NaN once they have decayed.

    In operational time they diffuse, and feel the force of the clock time T. T gains the step
    itself, and an inverse Gaussian wait during which they rest.
    """
    random = np.random.default_rng(5)
    positions = np.full((walkers, len(times)), np.nan)
    Y, T = np.ones(walkers), np.zeros(walkers)
    while T.min() <= times[-1]:
        noise = random.normal(0, np.sqrt(2 * step), walkers)
        Y += (-Y + 2 * np.sin(3 * T)) * step + noise
        later = T + step + random.wald(step / (2 * np.sqrt(rate)), step**2 / 2, walkers)
        for column, t in zip(positions.T, times):
            np.copyto(column, Y, where=(t >= T) & (t < later))
        T = later
    lifetimes = random.exponential(1 / decay, (walkers, 1))
    return np.where(lifetimes > times, positions, np.nan)


@pytest.mark.slow
def test_a_force_that_depends_on_time_against_a_random_walk():
    times, walkers = np.arange(1, 9) / 2, 30_000
    problem = tfpe.Problem(
        tfpe.interval(-7, 7, 70),
        degree=2,
        memory="s + tempered(s, 0.5, 0.1)",
        decay=0.2,
        force=lambda x, t: -x[0] + 2 * ufl.sin(3 * t),
        initial=tfpe.Dirac(1.0),
        boundary="reflecting",
    )
    seen = tfpe.solve(problem, end=4, times=times, tolerance=1e-4).observables
    mass, mean, variance = (
        seen[key][np.isin(seen["t"], times)] for key in ("mass", "mean_x", "var_x")
    )
    positions = walk(times, walkers, rate=0.1, decay=0.2)
    np.testing.assert_allclose(mass, np.exp(-0.2 * times), rtol=1e-5)
    noise = np.sqrt(variance / (walkers * mass))
    assert abs((np.nanmean(positions, axis=0) - mean) / noise).max() < 3.5
    np.testing.assert_allclose(np.nanvar(positions, axis=0), variance, rtol=0.04)
    assert np.ptp(mean) > 50 * noise.max()
