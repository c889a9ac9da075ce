import dolfinx_tfpe as tfpe
from dolfinx_tfpe.expressions.compiling import compile_expression
from dolfinx_tfpe.expressions.formulas.formula import Formula
from dolfinx_tfpe.expressions.symbols import Clock
from dolfinx_tfpe.expressions.time_functions import Factors

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

MESH = tfpe.interval(0, 1, 4)
NUMPY = {name: getattr(np, name) for name in ["sin", "cos", "tanh", "abs", "sign", "where", "pi"]}
NUMPY |= {"min": np.minimum, "max": np.maximum, "atan": np.arctan, "exp": np.exp}


def value(text, **numbers):
    return Formula(text, "key", numbers).number


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-3^2", -9),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("1/2", 0.5),
        ("8/2/2*3", 6),
        ("1 - 2 - 3", -4),
        ("−2 × π", -2 * np.pi),
        ("LN(e²)", 2),
        ("1 < 2 < 3", 1),
        ("where(0 > 1, 1/0, 5)", 5),
        ("max(1, 7, 3)", 7),
        ("gamma(5)", 24),
        ("omega(3, 4)", 8),
        ("mittag_leffler(2, -1)", np.cos(1)),
        ("+".join(["1"] * 4000), 4000),
    ],
    ids=lambda entry: str(entry)[:20],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("0,75", r"write 0\.75"),
        ("2x", r"write 2\*x"),
        ("1e-3x", r"write 1e-3\*x"),
        ("sin(0,5)", "a point, not a comma"),
        ("sine(1)", "Did you mean 'sin'"),
        ("(1", r"'\)' is missing"),
        ("", "formula ends"),
        ("9^9^9", "too large"),
        ("mittag_leffler(1e308, -1)", r"lie in \(0, 2\]"),
        ("1e999", "not finite"),
        ("(" * 500 + "1" + ")" * 500, "limit of 40"),
        ("1+" * 6000 + "1", "limit of 10,000"),
        ("__import__('os')", "expected a number"),
        ("pi.real", "unexpected '.'"),
        ("1; abort()", "unexpected ';'"),
    ],
    ids=lambda entry: entry[:20],
)
def test_refusals_name_the_key_and_the_fix(text, advice):
    with pytest.raises(tfpe.InputError, match=f"^key: .*{advice}"):
        value(text)


def formulas():
    """Text that means the same to Python, where ^ is written **."""
    numbers = st.floats(0.1, 3).map(lambda number: f"{number:.3f}")

    def grow(inner):
        shapes = ["{} + {}", "{} - {}", "{} * {}", "{} / {}", "min({}, {})", "max({}, {})"]
        wraps = ["-{}", "({})", "({})^2", "2^-({})", "sin({})", "tanh({})", "abs({})", "atan({})"]
        return st.one_of(
            st.builds(str.format, st.sampled_from(shapes), inner, inner),
            st.builds(str.format, st.sampled_from(wraps), inner),
            st.builds("where(t < {}, {}, {})".format, numbers, inner, inner),
        )

    return st.recursive(numbers | st.sampled_from(["t", "t", "pi"]), grow, max_leaves=10)


@pytest.mark.slow
@settings(max_examples=300)
@given(formulas())
@example("abs(abs(t - 1))")
def test_formulas_agree_with_numpy(text):
    times = np.array([0.3217, 1.1234, 2.7777])
    try:
        with np.errstate(all="raise"):
            expected = eval(text.replace("^", "**"), {**NUMPY, "t": times})
    except ArithmeticError:
        expected = np.inf
    assume(np.all(abs(expected) < 1e6))
    expression = Formula(text, "key", {}, "xt")(ufl.SpatialCoordinate(MESH), Clock(MESH))
    np.testing.assert_allclose(Factors([expression])(times)[:, 0], expected, rtol=1e-9, atol=1e-9)


def test_compiled_formulas_agree_with_numpy():
    text = "-x^2 + 2^x^2 * where(x >= 0.5, sign(x - 0.7), max(x, 0.1)) / exp(1/2) + (x < 0.3)"
    e = Formula(text, "key", {}, "xt")(ufl.SpatialCoordinate(MESH), Clock(MESH))
    space = fem.functionspace(MESH, ("Lagrange", 1))
    u = fem.Function(space)
    u.interpolate(compile_expression(MESH, e, space.ufl_element().basix_element.points))
    expected = eval(text.replace("^", "**"), {**NUMPY, "x": space.tabulate_dof_coordinates()[:, 0]})
    np.testing.assert_allclose(u.x.array, expected)
