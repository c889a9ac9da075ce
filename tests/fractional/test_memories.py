"""Any memory against mpmath's inversion of its Laplace transform."""

import cmath
import itertools
import math

from dolfinx_tfpe.errors import InputError
from dolfinx_tfpe.fractional.collocation import Collocation
from dolfinx_tfpe.fractional.exponential_sum import memory_of
from dolfinx_tfpe.fractional.fast_history import FastHistory
from dolfinx_tfpe.fractional.history import DirectHistory

import mpmath
import numpy as np
import pytest

# Each takes NumPy or mpmath as m. The first two cancel for small s, and nothing here helps them.
MEMORIES = {
    "tempered": lambda s, m: (s + 2) ** 0.5 - m.sqrt(2),
    "logarithm": lambda s, m: m.log(1 + s**0.6),
    "mobile-immobile": lambda s, m: s + 2 * s**0.6,
    "two regions": lambda s, m: 0.3 * s + 1.4 * s / (2 + 0.7 * s),
    "all orders": lambda s, m: (s - 1) / m.log(s),
    "slabs": lambda s, m: s + m.sqrt(s) * m.tanh(m.sqrt(s)),
    "bounded": lambda s, m: s / (1 + s),
    "complex poles": lambda s, m: s + 1 - 1 / (1 + s) ** 2,
    "nearly classical": lambda s, m: s**0.9999,
    "nearly frozen": lambda s, m: s**0.02,
}


def memory(name, decay=0.0):
    return memory_of(None, lambda s: MEMORIES[name](s, np), decay)


def inverse(transform, t):
    with mpmath.workdps(25):
        return float(mpmath.invertlaplace(transform, t))


@pytest.mark.parametrize("name", MEMORIES)
def test_the_spread_of_a_free_particle(name):
    found = memory(name)
    for t in 1e-9, 1e-3, 0.7, 8, 1e6:
        expected = inverse(lambda s: 1 / (s * MEMORIES[name](s, mpmath)), t)
        assert found.spread(t) == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("history", [DirectHistory, FastHistory])
@pytest.mark.parametrize("decay", [0, 3])
@pytest.mark.parametrize(
    ("name", "stages"), [("tempered", 1), ("two regions", 2), ("all orders", 3), ("bounded", 5)]
)
def test_the_convolution_of_a_polynomial_is_exact(name, stages, decay, history):
    scheme, power = Collocation(memory(name, decay), stages), stages - 1
    past, grid, total = history(scheme, 1), np.linspace(0, 2, 60) ** 3, 0.0
    for t, k in zip(grid, np.diff(grid)):
        U = (t + k * scheme.nodes[:, None]) ** power
        total += (past.increments(t, k) + scheme.weights(k) @ U)[-1, 0]
        past.append(t + k, U)

    def transform(s):
        symbol = (s + decay) / MEMORIES[name](s + decay, mpmath)
        return symbol * math.factorial(power) / s ** (power + 2)

    assert total == pytest.approx(inverse(transform, grid[-1]), rel=1e-10)


@pytest.mark.parametrize("stages", [1, 3, 5])
@pytest.mark.parametrize("alpha", [0.05, 0.6, 0.99])
def test_a_power_law_as_a_function_has_the_closed_forms(alpha, stages):
    given, closed = (
        Collocation(memory_of(None, lambda s: s**alpha), stages),
        Collocation(alpha, stages),
    )
    for k in 1e-150, 1e-20, 0.3, 1e80:
        scale = 1e-11 * k**alpha
        np.testing.assert_allclose(given.weights(k), closed.weights(k), rtol=0, atol=scale)
        np.testing.assert_allclose(given.jump_weights(k), closed.jump_weights(k), 0, scale)
        assert given.exponent(k) == pytest.approx(alpha, abs=1e-11)
    assert given.grading == pytest.approx(closed.grading)


@pytest.mark.parametrize("unit", [1e-40, 3e-9, 7e12, 1e60])
@pytest.mark.parametrize("name", ["tempered", "mobile-immobile", "logarithm"])
def test_the_unit_of_time_does_not_matter(name, unit):
    scaled, plain = memory_of(None, lambda s: MEMORIES[name](s * unit, np) / unit), memory(name)
    for t in 1e-6, 1, 1e6:
        assert scaled.spread(t * unit) / unit == pytest.approx(plain.spread(t), rel=1e-9)


def test_a_function_of_single_numbers_serves():
    found = memory_of(None, lambda s: cmath.sqrt(s) + s)
    assert found.spread(2.0) == pytest.approx(inverse(lambda s: 1 / (s**1.5 + s**2), 2), rel=1e-10)


def test_the_mobile_share_at_the_start():
    assert memory("two regions").at_start == pytest.approx(1 / 0.3)
    assert memory("tempered").at_start == memory_of(0.5, None).at_start == math.inf
    retarded = memory_of(None, lambda s: 4 * s, decay=2.0)
    assert retarded.is_classical
    assert retarded.at_start == retarded.spread(1.0) == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda s: s**1.5, "no random walk: it curves upwards"),
        (lambda s: s**0.5 + 1e-30 * s**1.01, "curves upwards"),
        (lambda s: -s, "is negative"),
        (lambda s: s**-0.5, "falls"),
        (lambda s: 1.0, "does not depend on s"),
        (lambda s: 0 * s, "zero or undefined"),
        (lambda s: abs(s) ** 0.5, "not a smooth function"),
        (lambda s: 1j * s, "real for s > 0|zero"),
        (lambda s: math.sqrt(s), "must take complex s"),
        (lambda s: s + 1 - np.exp(-s), "cannot be inverted accurately"),
        (lambda s: s + 1 - 1 / (1 + s) ** 8, "cannot be inverted accurately"),
        (lambda s: s + s**0.5 * np.sinh(s**0.5) / np.cosh(s**0.5), "overflows"),
    ],
)
def test_what_is_no_memory_is_refused(function, reason):
    with pytest.raises(InputError, match=f"^memory: .*({reason})"):
        memory_of(None, function)


def test_a_function_that_loses_its_digits_serves_only_as_far_as_it_has_them():
    def function(s):
        return (s + 4) ** 0.5 - 2 + s**0.9

    found = memory_of(None, function)
    assert found.spread(100) == pytest.approx(inverse(lambda s: 1 / s / function(s), 100), rel=1e-7)
    with pytest.raises(InputError, match="loses too many digits"):
        found.spread(1e12)


@pytest.mark.parametrize("plan", [False, True])
def test_a_history_goes_on_in_another_basis_of_any_width(plan):
    random, grid = np.random.default_rng(1), np.linspace(0, 3, 61) ** 2
    scheme, change = Collocation(memory("tempered", 0.5), 3), random.normal(size=(4, 7))
    moved, fixed = FastHistory(scheme, 4, grid if plan else None), DirectHistory(scheme, 7)
    for n, (t, t_new) in enumerate(itertools.pairwise(grid)):
        found, U = moved.increments(t, t_new - t), random.normal(size=(3, 4))
        if n == 35:
            facts, rows = moved.state()
            moved.restore(facts, rows @ change)
            found = moved.increments(t, t_new - t)
        expected = fixed.increments(t, t_new - t)
        np.testing.assert_allclose(found if n >= 35 else found @ change, expected, atol=1e-11)
        moved.append(t_new, U @ change if n >= 35 else U)
        fixed.append(t_new, U @ change)


@pytest.mark.parametrize("name", MEMORIES)
def test_phi_is_the_function_and_agrees_with_the_sum_of_exponentials(name):
    s, found = np.geomspace(1e-2, 1e3, 7) * (1 + 5j), memory(name, 0.5)
    assert found.phi(s) == pytest.approx(MEMORIES[name](s + 0.5, np), rel=1e-13)
    assert found.expand().phi(s + 0.5) == pytest.approx(found.phi(s), rel=1e-7)


def test_phi_outlasts_a_change_in_the_function():
    orders, s = [0.5], np.array([1 + 2j, 30j + 1])
    found = memory_of(None, lambda s: s ** orders[0])
    orders[0] = 0.7
    assert found.phi(s) == pytest.approx(s**0.5, rel=1e-9)
