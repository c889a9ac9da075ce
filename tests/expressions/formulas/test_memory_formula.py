"""Formulas in s against mpmath at 150 digits."""

import re

from dolfinx_tfpe.errors import InputError
from dolfinx_tfpe.fractional.exponential_sum import memory_of

import mpmath
import numpy as np
import pytest
from mpmath import mpf, sqrt

from exact_curves import inverse
from support import TESTS, memory_function

POINTS = np.outer([1e-60, 1e-11, 3e-4, 0.8, 50, 1e7, 1e30], np.exp([0j, 1.2j, -2j, 2.84j])).ravel()


def assert_agrees(text, exact, points=POINTS, digits=150):
    with mpmath.workdps(digits):
        expected = [complex(exact(mpmath.mpc(s))) for s in points]
    np.testing.assert_allclose(memory_function(text, {"k": 2.0})(points), expected, rtol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "tempered(s, 0.5, k)",
        "(s + 2)^0.5 - 2^0.5",
        "-sqrt(k) + √(S + k)",
        "sqrt(2) * (exp(log(1 + s/2) / 2) - 1)",
        "sqrt(2) * expm1(log1p(s/2) / 2)",
        "s / (sqrt(s + 2) + sqrt(2))",
        "pow(s^2 + 4*s + 4, 1/4) - 4^(1/4)",
        "where(k > 1, Tempered(s, 1/2, 2), s)",
    ],
)
def test_every_spelling_of_a_tempered_memory_has_all_its_digits(text):
    assert_agrees(text, lambda s: sqrt(s + 2) - sqrt(2))


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("ln(1 + s^0.5)", lambda s: mpmath.log(1 + sqrt(s))),
        ("1 / (1 / (1 + s^0.5)) - 1", sqrt),
        ("1 - 1/(1 + s)", lambda s: s / (1 + s)),
        ("k - k^2/(s + k)", lambda s: 2 * s / (2 + s)),
        ("sqrt(s^2 + s)", lambda s: sqrt(s) * sqrt(s + 1)),
        ("(s^3)^(1/6)", sqrt),
        ("(s - 1)/log(s)", lambda s: (s - 1) / mpmath.log(s)),
        ("1/(1/(1 + tempered(s, 0.5, 2))) - 1", lambda s: sqrt(s + 2) - sqrt(2)),
        ("sqrt(s) / coth(sqrt(s))", lambda s: sqrt(s) * mpmath.tanh(sqrt(s))),
    ],
)
def test_differences_and_branches(text, exact):
    assert_agrees(text, exact)


@pytest.mark.parametrize(
    ("beta", "t1", "t2"),
    [(1.3, 0.1, 100), (0.4, 1e-5, 1e9), (1, 2, 1), (2.5, 1, 30), (0, 1, 50), (9.5, 1, 1e3)],
)
def test_the_truncated_power_law_is_the_incomplete_gamma_function(beta, t1, t2):
    def exact(s):
        b, ratio = mpf(beta) + mpf(10) ** -30, mpf(t1) / t2
        tail = mpmath.gammainc(-b, ratio + t1 * s) / mpmath.gammainc(-b, ratio)
        return 1 / ((1 + t2 * s) ** b * mpmath.exp(t1 * s) * tail) - 1

    assert_agrees(f"truncated(s, {beta}, {t1}, {t2})", exact, POINTS[4:-4], digits=80)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("s^beta", "'beta' is not known"),
        ("s^0.5 + x", "uses x"),
        ("s + t", "uses t"),
        ("2s", "operator is missing"),
        ("s(1 + s)", "operator is missing"),
        ("abs(s)", "cannot apply 'abs' to s"),
        ("s * (s > 1)", "cannot apply '>' to s"),
        ("temperd(s, 0.5, 1)", "Did you mean 'tempered'"),
        ("tempered(s, 0.5)", r"tempered\(s, a, rate\) takes 3"),
        ("tempered(s, 0.5, -1)", "must not be negative"),
        ("tempered(s, s, 1)", "only the first argument"),
        ("tempered(s, 1.5, 1)", "no random walk"),
        ("truncated(s, 0.5, 0, 1)", "positive times"),
        ("0.6", "does not depend on s"),
        ("s / 0", "zero or undefined"),
    ],
)
def test_refusals(text, reason):
    with pytest.raises(InputError, match=f"^memory: .*{reason}"):
        memory_of(None, memory_function(text, {"k": 2.0}))


def test_a_parameter_called_s_is_refused_where_it_could_mean_both():
    with pytest.raises(InputError, match="'s' could also mean your parameter"):
        memory_function("s^0.5", {"s": 2.0})


def test_every_memory_in_the_manual_is_valid():
    page = (TESTS.parent / "docs/models.md").read_text(encoding="utf-8")
    texts = re.findall(r'`memory = "(.+?)"`', page)
    numbers = {"a": 0.8, "c": 0.4, "f": 0.7, "beta": 1.2, "t1": 0.01, "t2": 1e3}
    numbers |= dict.fromkeys(["R", "b", "k", "r", "rate", "tau", "on", "off"], 2.5)
    assert len(texts) > 10
    for text in texts:
        function = memory_function(text, numbers)
        expected = inverse(lambda s, function=function: 1 / (s * function(s)), 3.0)
        assert memory_of(None, function).spread(3.0) == pytest.approx(expected, rel=1e-8), text
