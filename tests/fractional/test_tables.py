"""The NumPy layer against mpmath and closed forms."""

import math

from dolfinx_tfpe.fractional.collocation import Collocation
from dolfinx_tfpe.fractional.fast_history import FastHistory
from dolfinx_tfpe.fractional.history import DirectHistory
from dolfinx_tfpe.fractional.kernel import ExponentialKernel, PowerKernel
from dolfinx_tfpe.fractional.quadrature import AdaptiveIntegrals

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

STAGES = [1, 2, 3, 4, 5]


def test_two_stages_are_radau_iia():
    scheme = Collocation(1.0, 2)
    np.testing.assert_allclose(scheme.nodes, [1 / 3, 1])
    np.testing.assert_allclose(scheme.A, [[5 / 12, -1 / 12], [3 / 4, 1 / 4]])
    np.testing.assert_allclose(scheme.W, scheme.A)


@pytest.mark.parametrize("kernel", [PowerKernel, ExponentialKernel])
@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.9])
def test_one_stage_has_the_papers_weights_even_after_a_step_of_1e_24(alpha, kernel):
    grid, k = np.array([0, 1e-24, 1e-9, 0.3, 0.9, 1.0]), 0.2
    with mpmath.workdps(60):
        t = [mpmath.mpf(value) for value in grid]

        def omega(time, j):
            return ((time - t[j - 1]) ** alpha - (time - t[j]) ** alpha) / mpmath.gamma(1 + alpha)

        expected = [float(omega(t[-1] + k, j) - omega(t[-1], j)) for j in range(1, len(t))]
    found = kernel(Collocation(alpha, 1)).increments(grid.tolist(), k)[0]
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("history", [DirectHistory, FastHistory])
@pytest.mark.parametrize("stages", STAGES)
def test_the_fractional_integral_of_a_polynomial_is_exact(history, stages):
    alpha, power = 0.3, stages - 1
    scheme, grid = Collocation(alpha, stages), np.linspace(0, 1, 80) ** 3
    memory = history(scheme, 1)
    scale = math.gamma(power + 1) / math.gamma(power + 1 + alpha)
    for t, k in zip(grid, np.diff(grid)):
        times = t + k * scheme.nodes
        U = times[:, None] ** power
        change = memory.increments(t, k) + k**alpha * scheme.W @ U
        exact = scale * (times ** (power + alpha) - t ** (power + alpha))
        np.testing.assert_allclose(change[:, 0], exact, rtol=1e-9)
        memory.append(t + k, U)


@pytest.mark.slow
@settings(max_examples=25)
@given(st.floats(0.05, 0.999), st.sampled_from(STAGES), st.integers(0, 1000))
def test_fast_history_follows_the_direct_one_on_erratic_steps(alpha, stages, seed):
    random, scheme = np.random.default_rng(seed), Collocation(alpha, stages)
    fast, direct, t = FastHistory(scheme, 2), DirectHistory(scheme, 2), 0.0
    for _ in range(60):
        k = (t or 1e-20) * 10 ** random.uniform(-5, 1.5)
        gap = fast.increments(t, k) - direct.increments(t, k)
        assert abs(gap).max() <= 1e-10 * (t + k) ** alpha
        t, U = t + k, random.normal(size=(stages, 2))
        fast.append(t, U)
        direct.append(t, U)


@pytest.mark.slow
def test_fast_history_grows_only_with_the_decades_of_time():
    history, stored = FastHistory(Collocation(0.5, 1), 1), {}
    for n in range(1, 12_001):
        history.append(float(n), np.ones((1, 1)))
        history.increments(float(n), 1.0)
        stored[n] = len(history.state()[1])
    assert stored[12_000] <= stored[1200] + 10 <= 70


@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.9])
def test_positivity_lemma(alpha):
    """Σ (AU)ⁿ Uⁿ ≥ ½ Σ (Uⁿ)², where A is Γ(1 + α) times the scheme's I^α on unit steps."""
    count, scheme = 100, Collocation(alpha, 1)
    history, A, row = FastHistory(scheme, count), [], 0
    for n, U in enumerate(np.eye(count)[:, None]):
        row = row + history.increments(float(n), 1.0) + scheme.W @ U
        history.append(n + 1.0, U)
        A.append(math.gamma(1 + alpha) * row[0])
    A, n = np.array(A), np.arange(count)
    np.testing.assert_allclose(A[:, 0], (n + 1) ** alpha - n**alpha, rtol=1e-9)
    assert np.linalg.eigvalsh((A + A.T) / 2).min() >= 0.5


def integrals(f, start, ends):
    return AdaptiveIntegrals(lambda t: f(t)[:, None], start, ends, lambda a: abs(a).max())


@pytest.mark.parametrize("alpha", [0.02, 0.1, 0.5, 1.0])
@pytest.mark.parametrize("start", [0.0, 1e-12, 0.1])
def test_singular_sources_are_integrated_accurately(alpha, start):
    ends = np.array([0.3, 1.0])
    found = integrals(lambda t: t ** (alpha - 1) + np.cos(t), start, ends).values[:, 0]
    exact = (ends**alpha - start**alpha) / alpha + np.sin(ends) - np.sin(start)
    np.testing.assert_allclose(found, exact, rtol=1e-11)


@pytest.mark.parametrize("power", [-1, -1.5])
def test_a_source_that_cannot_be_integrated_is_noticed(power):
    assert integrals(lambda t: t**power, 0.0, np.ones(1)).error == np.inf
