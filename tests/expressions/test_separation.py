"""A form equals the sum of its parts a(t) b(x), and what can be split is."""

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.expressions.formulas.formula import Formula
from dolfinx_tfpe.expressions.program import SPACE, TIME, Program
from dolfinx_tfpe.expressions.separation import separate
from dolfinx_tfpe.expressions.symbols import Clock

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st

MESH = tfpe.box([0, 0], [1, 1], [1, 1])
X, T = ufl.SpatialCoordinate(MESH), Clock(MESH)
POINTS = dict(zip([0, 1, "t"], np.random.default_rng(0).uniform(0.1, 2, (3, 12))))


def parts(e, inputs_vary=False):
    found = separate(e * ufl.dx(MESH), inputs_vary)
    return [(a, i.integrand()) for (a, _), form in found.items() for i in form.integrals()]


def values(e):
    program = Program([e])
    return program.values(POINTS)[program.results[0]] + np.zeros(12)


def formula(text):
    return Formula(text, "key", {}, "xyt")(X, T)


def grow(inner):
    pairs = ["{} + {}", "{} - {}", "({}) * ({})", "({}) / (2 + ({})^2)", "max({}, {})"]
    pairs += ["where(t < 1, {}, {})", "where(x < 1, {}, {})", "where(x < t, {}, {})"]
    wraps = ["({})^2", "sin({})", "({}) / (t*x)", "(t > 1) * ({})"]
    return st.one_of(
        st.builds(str.format, st.sampled_from(pairs), inner, inner),
        st.builds(str.format, st.sampled_from(wraps), inner),
    )


@pytest.mark.slow
@settings(max_examples=150)
@given(st.recursive(st.sampled_from(["x", "y", "t", "cos(t)", "1.5"]), grow, max_leaves=8))
def test_the_parts_add_up_to_the_whole(text):
    e = formula(text)
    found = parts(e)
    total = sum(values(b) * (1 if a is None else values(a)) for a, b in found)
    np.testing.assert_allclose(total, values(e), rtol=1e-9, atol=1e-9)
    for a, b in found:
        assert a is None or not (Program([a]).depends & SPACE or Program([b]).depends & TIME)


@pytest.mark.parametrize(
    ("e", "count"),
    [
        (formula("x + sin(t)"), 2),
        (formula("(x + t) * (y + cos(t))"), 4),
        (formula("1 / (x*t)"), 1),
        (formula("where(t < 1, x, y*t)"), 2),
        (ufl.max_value(ufl.sin(3 * T) * (X[0] - 1), 0), 2),
        (ufl.dot(ufl.as_vector([T, X[0]]), ufl.grad(X[0] * X[1] * ufl.exp(T))), 2),
    ],
)
def test_what_splits(e, count):
    found = parts(e)
    assert len(found) == count
    np.testing.assert_allclose(sum(values(a) * values(b) for a, b in found), values(e), atol=1e-14)


def test_what_does_not_split_is_kept_apart():
    assert [a is None for a, _ in parts(formula("sin(x - t)"))] == [True]
    assert sorted(a is None for a, _ in parts(formula("sin(x - t) + t*x"))) == [False, True]


def test_a_constant_that_the_user_updates_is_no_fixed_part():
    e = fem.Constant(MESH, 2.0) * X[0]
    assert [a is None for vary in (False, True) for a, _ in parts(e, vary)] == [False, True]
