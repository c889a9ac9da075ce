"""The special functions keep their digits in the tails, on numbers and in compiled forms."""

import dolfinx_tfpe as tfpe

import mpmath
import numpy as np
import pytest

from support import run_text

RIGHT = {
    "erfc": (mpmath.erfc, [-3, 1e-9, 6, 26]),
    "erfcx": (lambda x: mpmath.exp(x * x) * mpmath.erfc(x), [-3, 0.1, 6, 27, 1e8]),
    "expm1": (mpmath.expm1, [-40, -1e-12, 1e-30, 3]),
    "log1p": (mpmath.log1p, [-0.999, -1e-12, 1e-30, 3]),
    "floor": (mpmath.floor, [-1.5, 0, 2.5]),
}


@pytest.mark.parametrize("name", RIGHT)
def test_against_mpmath(name):
    exact, points = RIGHT[name]
    function = getattr(tfpe, name)
    with mpmath.workdps(50):
        right = [float(exact(mpmath.mpf(x))) for x in points]
    np.testing.assert_allclose(function(np.array(points)), right, rtol=1e-13)
    for point, value in zip(points, right):
        nodes = [point, point + max(abs(point) * 1e-3, 1e-3)]
        problem = tfpe.Problem(
            tfpe.interval(nodes=nodes), alpha=1, initial=lambda x: function(x[0])
        )
        u = next(tfpe.evolve(problem, 1, steps=1)).u
        first = u.function_space.tabulate_dof_coordinates()[:, 0].argmin()
        assert u.x.array[first] == pytest.approx(value, rel=1e-12, abs=0)


@pytest.mark.slow
def test_a_product_of_a_huge_and_a_tiny_factor():
    seen = run_text(
        """equation = { alpha = 0.5, initial = "exp(x^2)*erfc(x)" }
        mesh = { lower = 0, upper = 10, cells = 100, degree = 2 }
        boundary.default = "reflecting"
        time = { end = 1e-3, steps = 1 }
        """
    ).observables
    right = mpmath.quad(lambda x: mpmath.exp(x * x) * mpmath.erfc(x), [0, 1, 10])
    assert seen["mass"][-1] == pytest.approx(float(right), rel=1e-6)


@pytest.mark.slow
def test_a_wall_value_does_not_turn_into_noise():
    result = run_text(
        """equation = { alpha = 0.5, initial = 1 }
        mesh = { lower = 0, upper = 1, cells = 4 }
        boundary.default.value = "exp(t)*erfc(sqrt(t))"
        time.end = 40
        """
    )
    assert result.steps < 200
    assert result.observables["min"][-1] == pytest.approx(tfpe.erfcx(40**0.5), rel=1e-10)


def test_a_parameter_wins_over_a_new_function_of_its_name():
    seen = run_text(
        """parameters = { floor = 3, mod = 2 }
        equation = { alpha = 1, initial = "floor * mod" }
        mesh = { lower = 0, upper = 1, cells = 4 }
        time = { end = 1, steps = 1 }
        """
    ).observables
    assert seen["mass"][0] == pytest.approx(6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("equation.initial=exp(-log(x)^2/0.08)/x", ["initial", "x = 0", 'projection = "l2"']),
        ("equation.source=sqrt(x - 0.5)", ["source", "x = ", "sqrt(-", "where("]),
        ("equation.diffusivity=1 + sqrt(x - 0.5)", ["diffusivity", "sqrt(-"]),
        ("equation.force=exp(2000*x)", ["force", "1e308"]),
        ("boundary.left={value='log(x)'}", ["boundary.left", "x = 0", "log(0)"]),
    ],
)
def test_what_is_undefined_gets_its_place_cause_and_cure(change, words):
    text = "equation = {alpha = 1, initial = 1}\nmesh = {lower = 0, upper = 1, cells = 4}"
    with pytest.raises(tfpe.InputError) as refusal:
        run_text(text, "time.end=1", change)
    assert all(word in str(refusal.value) for word in words), refusal.value
