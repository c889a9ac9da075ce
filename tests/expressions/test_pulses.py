"""Steps pass over no pulse, whatever its spelling, its units, or the datum that it is in."""

import math

import pytest

from support import run_text

LINE = "mesh = { lower = 0, upper = 1, cells = 4 }\nboundary.default = 'reflecting'\n"
# Each has the integral 1, in z = (t − 37) / width.
SHAPES = [
    "1/(2*cosh(z)^2)",
    "1/(1 + exp(-2*z - 1)) - 1/(1 + exp(-2*z + 1))",
    "(tanh(z + 1) - tanh(z - 1))/4",
    "(erfc(z - 1) - erfc(z + 1))/4",
    "2^(-z*z) * sqrt(log(2)/pi)",
    "8/(3*pi) / (1 + z^2)^3",
    "max(0, 1 - abs(z))",
    "heaviside(z) - heaviside(z - 1)",
    "floor(z) == 0",
    "(sqrt(z^2) < 1) * 3/4 * (1 - z^2)",
]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
def test_a_source_in_any_unit_of_time(shape, unit):
    source = f"({shape}) / width".replace("z", "((t - 37*unit)/width)")
    seen = run_text(
        f"""{LINE}parameters = {{ unit = {unit}, width = "unit/100" }}
        equation = {{ alpha = 1, initial = 1, diffusivity = "1/unit", source = "{source}" }}
        time.end = "100*unit"
        """
    ).observables
    assert seen["mass"][-1] == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize("amplitude", [1, 1e-20, 1e30])
def test_a_condition_in_any_unit(amplitude):
    seen = run_text(
        f"""{LINE}parameters.A = {amplitude}
        equation = {{ alpha = 1, initial = 1, source = "where(A*sin(t) > A*(1 - 1e-9), 1e4, 0)" }}
        time.end = 100
        """
    ).observables
    assert seen["mass"][-1] == pytest.approx(1 + 16 * 2e4 * math.acos(1 - 1e-9), rel=1e-6)


@pytest.mark.slow
def test_a_value_on_a_wall():
    """What leaves at the far end is ∫ value dt, less a lag of 1/6."""
    seen = run_text(
        """equation = { alpha = 1, initial = 0 }
        mesh = { lower = 0, upper = 1, cells = 10 }
        boundary.left.value = "1 + 1/(1 + exp(-(t - 37)/0.05)) - 1/(1 + exp(-(t - 42)/0.05))"
        time.end = 100
        """
    ).observables
    assert seen["outflow_right"][-1] == pytest.approx(105 - 1 / 6, rel=1e-6)


@pytest.mark.filterwarnings("ignore:drift dominates")
def test_a_force():
    """Far from the walls, the mean moves by ∫ F dt."""
    seen = run_text(
        """mesh = { lower = -3, upper = 3, cells = 30, degree = 4 }
        [equation]
        alpha = 1
        diffusivity = 1e-3
        initial = "exp(-8*x^2)"
        force = "0.25/cosh((t - 3.7)/0.01)^2"
        [time]
        end = 10
        """
    ).observables
    assert seen["mean_x"][-1] == pytest.approx(0.005, rel=1e-4)


@pytest.mark.slow
def test_a_pulse_that_crosses_the_mesh():
    """It does not separate into a(t) b(x), and is in the mesh for a thousandth of the run."""
    seen = run_text(
        f"""{LINE}time.end = 100
        equation = {{ alpha = 1, initial = 1, source = "exp(-(x - 10*(t - 37))^2)" }}
        """
    ).observables
    assert seen["mass"][-1] == pytest.approx(1 + math.sqrt(math.pi) / 10, rel=1e-6)


def test_a_square_wave_and_a_gate():
    seen = run_text(
        f"""{LINE}time.end = 10.25
        equation = {{ alpha = 0.5, initial = 0, source = "(mod(t, 1) < 0.1) + (t>1)*sqrt(t-1)" }}
        """
    ).observables
    assert seen["mass"][-1] == pytest.approx(1.1 + 9.25**1.5 * 2 / 3, rel=1e-6)
