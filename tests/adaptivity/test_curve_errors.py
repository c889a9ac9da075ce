"""The errors of a run's curves. benchmarks/curves.py has the long study, on the same families."""

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.adaptivity.targets import curve_target, with_neighbours
from dolfinx_tfpe.running.curve_errors import Timetable

import numpy as np
import pytest

from curve_problems import draw
from curves import judge
from support import observables, read_columns, run_text, summary, write

PASSAGE = """
equation = { alpha = 0.7, initial.point = [1] }
mesh = { lower = [0], upper = [200] }
boundary.right = "reflecting"
time = { end = 1e8, tolerance = 1e-5 }
output = { times = [1], plots = false, fields = "none" }
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["passing_front", "pulse_and_rest", "thin_well", "bleached_ring", "mobile_and_flux"]
)
def test_the_targets_hold_and_the_stated_errors_are_fair(name):
    verdict = judge(draw(name, seed=0))
    assert verdict.share <= 1 and not verdict.warnings
    assert np.mean(verdict.ratios > 0.5) > 0.85 and np.median(verdict.ratios) < 10


@pytest.mark.slow
def test_a_peak_long_before_a_thousandth_of_the_run(cli):
    """The rate is the inverse of cosh(199 q) / cosh(200 q), with q = s^0.35."""
    done = cli("run", write("passage.toml", PASSAGE), "--out", "out")
    seen, errors = observables("out"), read_columns("out/errors.csv")
    rate, t = seen["rate_left"], seen["t"]
    assert list(errors) == list(seen) and (errors["t"] == t).all()
    assert rate[t == 1] == pytest.approx(0.139790, abs=1.6e-4)
    assert np.isnan(rate[1]) and np.nanmin(rate) > -2e-3 and 1.5 < np.nanmax(rate) < 1.7
    assert summary("out")["curve_errors"]["rate_left"] < 1e-4
    assert summary("out")["resolved_from"] < 0.01 and "worst curve is" in done.stdout


def test_a_release_that_is_narrower_than_a_fixed_cell():
    seen = run_text(PASSAGE, "mesh.cells=400", "mesh.degree=2", "time.end=1").observables
    assert np.isnan(seen["rate_left"][1]) and np.isfinite(seen["mass"]).all()
    assert np.nanmin(seen["rate_left"]) > -0.01
    assert seen["rate_left"][-1] == pytest.approx(0.139790, rel=1e-3)


@pytest.mark.slow
def test_a_curve_that_is_out_of_reach_is_named():
    with pytest.warns(tfpe.AccuracyWarning, match="not reached for.*rate_left.*max_unknowns"):
        run_text(PASSAGE, "mesh.max_unknowns=150", "time.end=10")


@pytest.mark.slow
def test_no_tolerance_hides_ringing_or_is_advised_twice():
    walls = {"left": tfpe.Value(1), "right": "outlet"}
    problem = tfpe.Problem(
        tfpe.interval(0, 1, 16), alpha=1, force=1, diffusivity=1e-4, boundary=walls
    )
    with pytest.warns(tfpe.AccuracyWarning, match="negative"):
        result = tfpe.solve(problem, 3, mesh_tolerance=1, tolerance=1e-3)
    assert not any("mesh.tolerance" in warning for warning in result.warnings)
    assert result.mesh_error > 0.1


def test_when_the_tolerance_holds():
    timetable = Timetable(jumps=np.array([0, 10, 10.001]), wanted=np.array([0.5, 1000]))
    t = np.array([0, 0.1, 0.5, 1, 10, 10.0005, 10.001, 10.5, 11.5, 1000])
    assert timetable.holds(t).tolist() == [0, 0, 1, 1, 1, 0, 1, 0, 1, 1]


def test_an_early_peak_counts_and_a_singularity_does_not():
    t, timetable = (
        np.append(0, np.geomspace(1e-6, 1e6, 49)),
        Timetable(np.zeros(1), np.array([1e6])),
    )

    def target(values):
        columns = {"t": t, "mass": 1 + 0 * t, "c": values}
        return curve_target("c", columns, 0.01 * values, timetable, 0.0, False, 1e-5)

    peaked, singular = target(t / (1 + t**2)), target(np.append(0, t[1:] ** -0.5))
    assert peaked.scale == pytest.approx(0.5) and peaked.since == pytest.approx(0.5)
    assert singular.scale == pytest.approx(1e3**-0.5) and singular.until < singular.since


def test_a_difference_that_changes_sign_is_no_agreement():
    assert with_neighbours(np.array([4.0, 0.0, -1.0])).tolist() == [4, 2, 1]
