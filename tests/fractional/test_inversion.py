"""Laplace inversion and convolution, against closed forms."""

import math

from dolfinx_tfpe.fractional.convolution import Convolution, Response
from dolfinx_tfpe.fractional.inversion import NotInvertible, Tables, invert, joined, nodes_of

import numpy as np
import pytest
from scipy.special import erfc, erfcx


def respond(transform, response, last, level=0):
    """The values, and their estimated errors."""
    tables = Tables(dict.fromkeys(sorted(response.intervals(last)), level), last)
    nodes = {j: nodes_of(j, level, last) for j in tables.levels}
    values = errors = 0
    for n, weights in response.weights(tables).items():
        found = joined({j: invert(transform(s) / s**n, s) for j, s in nodes.items()})
        values += weights.on_tables @ found.table
        errors += weights.on_errors @ (found.truncation + found.noise)
    return values, errors


def inverse(transform, t, level=0):
    return respond(transform, Response.of_power(t, 0), t.max(), level)


def test_a_power_law_tail_keeps_its_digits_over_twelve_decades():
    t = np.geomspace(0.1, 1e11, 3000)
    values, errors = inverse(lambda s: np.exp(-np.sqrt(s)), t, level=1)
    exact = np.exp(-0.25 / t) / np.sqrt(4 * np.pi * t**3)
    assert (abs(values - exact) <= errors).all()
    assert (errors < 1e-4 * exact).all()


def test_relaxation_is_right_to_eleven_digits():
    t = np.geomspace(1e-9, 1e9, 200)
    values, _ = inverse(lambda s: 1 / (s + np.sqrt(s)), t)
    assert values == pytest.approx(erfcx(np.sqrt(t)), rel=1e-11, abs=0)


@pytest.mark.parametrize("level", range(8))
def test_the_estimate_holds_for_a_sharp_pulse_whether_resolved_or_not(level):
    t, peclet = np.linspace(0.5, 3, 500), 1e4
    values, errors = inverse(
        lambda s: np.exp(peclet / 2 * (1 - np.sqrt(1 + 4 * s / peclet))), t, level
    )
    exact = np.sqrt(peclet / (4 * np.pi * t**3)) * np.exp(-peclet * (1 - t) ** 2 / (4 * t))
    assert errors.max() < (1e-8 if level == 7 else 2) * exact.max()
    # Far from resolved, all that matters is that the estimate is large.
    assert (abs(values - exact) <= errors).all() or errors.max() > 0.05 * exact.max()


def test_a_pole_right_of_the_line_shows_as_noise():
    values, errors = inverse(lambda s: 1 / (s - 9), np.ones(1))
    assert errors > abs(values)


def arrived(t):
    return erfc(0.5 / np.sqrt(np.maximum(t, 1e-300)))


def test_a_pulse_keeps_its_digits_long_after_and_just_after():
    t = np.array([0.2, 0.5, 0.5 + 1e-9, 0.6, 3, 1e4, 1e9])
    pulse = Convolution(lambda t: 1.0 * (t < 0.5), np.array([0.5]), t)
    values, errors = respond(lambda s: np.exp(-np.sqrt(s)), pulse, t.max(), level=1)
    exact = arrived(t) - arrived(t - 0.5)
    exact[-1] = 0.5 / math.sqrt(4 * np.pi * t[-1] ** 3)
    assert values == pytest.approx(exact, rel=1e-6, abs=0)
    assert (errors < 1e-4 * exact).all()


@pytest.mark.parametrize(
    ("signal", "transform", "exact"),
    [
        (np.sin, lambda s: 1 / (s + 1), lambda t: (np.sin(t) - np.cos(t) + np.exp(-t)) / 2),
        (np.sin, lambda s: 2 + s, lambda t: 2 * np.sin(t) + np.cos(t)),
        (lambda t: t**-0.5, lambda s: s**-0.5, lambda t: math.sqrt(np.pi) + 0 * t),
        (lambda t: t**2, lambda s: s**0.5, lambda t: 2 * t**1.5 / math.gamma(2.5)),
        (lambda t: 1e6 * np.exp(-1e6 * t), lambda s: 1 / s, lambda t: 1 + 0 * t),
        (lambda t: abs(t - 1.234), lambda s: 1 + 0 * s, lambda t: abs(t - 1.234)),
    ],
)
def test_formulas_are_convolved(signal, transform, exact):
    t = np.geomspace(1e-3, 30, 41)
    values, _ = respond(transform, Convolution(signal, np.zeros(0), t), t.max(), level=1)
    assert values == pytest.approx(exact(t), rel=1e-7, abs=1e-9 * abs(exact(t)).min())


def test_data_that_change_too_often_are_refused():
    with pytest.raises(NotInvertible, match="change too often"):
        Convolution(np.sin, np.zeros(0), np.array([1e6]))
