"""Data that the mesh cannot see are refused or reported, and those that it can see are not."""

import dolfinx_tfpe as tfpe

import numpy as np
import pytest
import ufl
from dolfinx import fem

from support import run_text


def solve(cells=100, dimension=1, end=1e-3, **data):
    mesh = tfpe.box([-1] * dimension, [1] * dimension, cells)
    data = {"alpha": 1, "initial": 0.5, "boundary": "reflecting", **data}
    return tfpe.solve(tfpe.Problem(mesh, **data), end=end, steps=20).observables


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("place", [0.0, 0.123])
def test_a_potential_that_jumps_is_refused(dimension, place):
    def potential(x, t):
        return x[0] ** 2 + ufl.conditional(x[dimension - 1] > place, 100 * t, 0)

    with pytest.raises(tfpe.InputError, match="potential: jumps"):
        solve(10, dimension, potential=potential)


def test_a_discontinuous_function_is_no_potential():
    mesh = tfpe.interval(0, 1, 4)
    with pytest.raises(tfpe.InputError, match="potential: must be a continuous"):
        tfpe.Problem(mesh, alpha=1, potential=fem.Function(fem.functionspace(mesh, ("DG", 0))))


def test_a_kink_is_no_jump():
    seen = solve(end=50, potential=lambda x: ufl.conditional(x[0] > 0.011, 3 * (x[0] - 0.011), 0))
    assert seen["min"][-1] == pytest.approx(
        np.exp(-2.967) / (1.011 + (1 - np.exp(-2.967)) / 3), rel=0.01
    )


@pytest.mark.slow
def test_a_steep_step_is_reported_until_the_mesh_gives_boltzmanns_ratio():
    step = {"potential": lambda x: ufl.tanh(x[0] / 0.001), "end": 50}
    for cells in 100, 500:
        with pytest.warns(tfpe.AccuracyWarning, match="too sharply"):
            solve(cells, **step)
    assert solve(8000, **step)["mean_x"][-1] == pytest.approx(-np.tanh(1) / 2, rel=0.005)


@pytest.mark.parametrize("key", ["initial", "source"])
def test_a_peak_narrower_than_a_cell_is_reported(key):
    def peak(x):
        return ufl.exp(-(((x[0] - 0.31) / 0.002) ** 2)) / (0.002 * np.pi**0.5)

    with pytest.warns(tfpe.AccuracyWarning) as caught:
        solve(**{"initial": 0, key: peak})
    assert any("but about 1 by a finer quadrature" in str(each.message) for each in caught)
    mass = solve(2000, end=1, **{"initial": 0, key: peak})["mass"][-1]
    assert mass == pytest.approx(1, rel=1e-3)


def test_a_release_on_an_absorbing_wall_is_reported():
    with pytest.warns(tfpe.AccuracyWarning, match="absorbing wall") as caught:
        seen = solve(initial=tfpe.Dirac(1.0), boundary="absorbing")
    assert not any("negative" in str(each.message) for each in caught)
    assert seen["outflow_right"][-1] == pytest.approx(1)


@pytest.mark.parametrize(
    ("dimension", "change", "words"),
    [
        (2, "boundary.top={inflow='exp(-((x-0.5)/0.002)^2)/(0.002*sqrt(pi))'}", "but about 1 by"),
        (1, "equation.diffusivity=where(abs(x - 0.5) < 5e-4, 1e-6, 1)", "inverse of the diff"),
        (1, "equation.source=1/cosh((x - 0.3123)/5e-6)^2/1e-5", "near x = 0.325.*about 1 by"),
        (2, "equation.source=exp(-((x - 0.31)^2 + (y - 0.72)^2)/25e-12)", "the source moves mass"),
        (1, "equation.reaction=1e6*(abs(x - 0.3123) < 1e-5)", "the reaction"),
    ],
)
def test_data_between_the_quadrature_points(dimension, change, words):
    text = f"""equation = {{ alpha = 1, initial = 1 }}
        mesh = {{ lower = {[0] * dimension}, upper = {[1] * dimension} }}
        boundary.default = "reflecting"
        time = {{ end = 1, steps = 1 }}
        """
    with pytest.warns(tfpe.AccuracyWarning, match=f"misses part of the data.*{words}"):
        run_text(text, f"mesh.cells={[20] * dimension}", change)
