"""`CurveSolver` by either method, against the decay of one mode."""

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.errors import InputError
from dolfinx_tfpe.running.curves import CurveSolver

import numpy as np
import pytest
import ufl

METHODS = ["steps", "laplace"]
TIMES = np.array([2.0, 0.0, 0.01, 0.3, 0.3, 40.0])


@pytest.fixture(scope="module")
def mesh():
    return tfpe.box([0], [1], [8])


def mode(mesh, alpha=0.6, kappa=0.2, **more):
    def start(x):
        return ufl.sin(np.pi * x[0])

    return tfpe.Problem(mesh, alpha=alpha, diffusivity=kappa, initial=start, degree=6, **more)


def amplitude(t, alpha=0.6, kappa=0.2):
    return tfpe.mittag_leffler(alpha, -kappa * np.pi**2 * t**alpha)


@pytest.mark.parametrize("method", METHODS)
def test_curves_and_densities_are_right_to_their_errors(mesh, method):
    x = np.array([0.1, 0.2, 0.5, 0.7, 1.5, 0.9])
    solver = CurveSolver(TIMES, ["mass", "outflow_left"], 1e-5, 1e-3, {"method": method}, x)
    curves, mass = solver(mode(mesh)), 2 / np.pi * amplitude(TIMES)
    density = np.where(x < 1, np.sin(np.pi * x) * amplitude(TIMES), np.nan)
    assert (curves.method, curves.warnings) == (method, [])
    for name, exact in ("mass", mass), ("outflow_left", 1 / np.pi - mass / 2), ("density", density):
        assert curves.values[name] == pytest.approx(exact, rel=1e-5, abs=1e-9, nan_ok=True)
        assert not (abs(curves.values[name] - exact) > curves.errors[name] + 1e-9).any()


@pytest.mark.parametrize("method", METHODS)
def test_frozen_curves_have_smooth_derivatives(mesh, method):
    solver, h = CurveSolver(TIMES, ["mass"], options={"method": method}), 1e-6
    solver(mode(mesh))
    solver.freeze()
    for name, value in ("alpha", 0.62), ("kappa", 0.25):
        above, below = (solver(mode(mesh, **{name: value + d})).values["mass"] for d in (h, -h))
        exact = amplitude(TIMES, **{name: value + h}) - amplitude(TIMES, **{name: value - h})
        assert (above - below) / h == pytest.approx(2 / np.pi * exact / h, rel=1e-3, abs=1e-7)


def test_given_steps_stay_and_are_warned_of(mesh):
    curves = CurveSolver([0.5, 1], ["mass"], options={"steps": 20, "stages": 1})(mode(mesh))
    error = abs(curves.values["mass"] - 2 / np.pi * amplitude(curves.t))
    assert curves.method == "steps"
    assert curves.errors["mass"] == pytest.approx(error, rel=0.5)
    assert "miss the curves' tolerance: mass" in curves.warnings[0]


@pytest.mark.parametrize("method", METHODS)
def test_an_unknown_column_is_refused(mesh, method):
    with pytest.raises(InputError, match=r"columns: 'mas' is no observable. Did you mean 'mass'"):
        CurveSolver([1], ["mas"], options={"method": method})(mode(mesh))


@pytest.mark.parametrize("times", [[], [0], [-1, 1], [np.nan], [[1, 2]], "soon"])
def test_bad_times_are_refused(times):
    with pytest.raises(InputError, match=r"^times: "):
        CurveSolver(times, ["mass"])
