"""`tfpe sweep` and `sweep()`."""

import csv
from pathlib import Path

import dolfinx_tfpe as tfpe

import numpy as np
import pytest

from support import assert_same_columns, run_tfpe, sine, write

FILE = """
equation = { alpha = 0.5, initial = "sin(pi*x)" }
mesh = { lower = 0, upper = 1, cells = 4, degree = 4 }
time.end = 0.3
output.plots = false
"""
SWEEP = "sweep", "mode.toml", "--out", "out"


def rows():
    with Path("out/sweep.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def mass(alpha, kappa=1.0):
    return 2 / np.pi * tfpe.mittag_leffler(alpha, -kappa * np.pi**2 * 0.3**alpha)


@pytest.mark.slow
def test_all_combinations_over_two_ranks_with_one_that_fails():
    write("mode.toml", FILE)
    varied = "--vary", "equation.alpha=0.4,7,0.8", "--vary", "equation.diffusivity=1,2"
    done = run_tfpe(*SWEEP, *varied, ranks=2, status=1)
    assert "2 of 6 runs failed" in done.stderr and Path("out/sweep.png").exists()
    assert [row["status"] for row in rows()] == ["done"] * 2 + ["failed"] * 2 + ["done"] * 2
    for row in rows():
        if row["status"] == "done":
            right = mass(float(row["equation.alpha"]), float(row["equation.diffusivity"]))
            assert float(row["mass"]) == pytest.approx(right, rel=1e-5)


@pytest.mark.slow
def test_resume_skips_what_is_done(cli):
    write("mode.toml", FILE)
    assert cli(*SWEEP, "--vary", "equation.alpha=0.4").returncode == 0
    (table,) = Path("out").glob("*/observables.csv")
    written = table.stat().st_mtime_ns
    assert cli(*SWEEP, "--vary", "equation.alpha=0.4,0.8").returncode == 2
    assert cli(*SWEEP, "--vary", "equation.alpha=0.4,0.8", "--resume").returncode == 0
    assert table.stat().st_mtime_ns == written
    assert [float(row["mass"]) for row in rows()] == pytest.approx([mass(0.4), mass(0.8)], 1e-5)


@pytest.mark.slow
def test_formulas_stay_text_and_make_safe_folders(cli):
    write("mode.toml", FILE)
    assert cli(*SWEEP, "--vary", "equation.force=-x,+x/2,min(x, 1),-1").returncode == 0
    assert [row["equation.force"] for row in rows()] == ["'-x", "'+x/2", "min(x, 1)", "-1"]
    assert len(list(Path("out").glob("*/observables.csv"))) == 4


def test_from_python():
    mesh = tfpe.interval(0, 1, 4)
    runs = tfpe.sweep(
        lambda alpha: tfpe.Problem(mesh, degree=4, alpha=alpha, initial=sine),
        {"alpha": [0.4, 0.8], "stages": [3, 4]},
        end=0.3,
    )
    assert [run.values for run in runs][1] == {"alpha": 0.4, "stages": 4}
    for run in runs:
        assert run.observables["mass"][-1] == pytest.approx(mass(run.values["alpha"]), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "values"),
    [
        ("equation.diffusivity", [1, "log(-1 - x)", 2]),
        ("equation.initial", ["sin(pi*x)", "2*sin(pi*x)"]),
        ("boundary.left", ["absorbing", "reflecting", {"value": 1}, {"value": 2}]),
        ("mesh.degree", [4, 1]),
        ("mesh.coordinates", ["cartesian", "spherical"]),
        ("output.probes", [[0.2], [0.6]]),
        ("time.stages", [3, 2]),
    ],
)
@pytest.mark.filterwarnings("ignore::dolfinx_tfpe.errors.AccuracyWarning")
def test_a_run_that_takes_over_set_up_equals_one_alone(key, values):
    path = write("mode.toml", FILE + 'boundary.left = "reflecting"')
    _, *later = tfpe.sweep(path, {key: values})
    assert later[-1].status == "done"
    for run in (run for run in later if run.status == "done"):
        (alone,) = tfpe.sweep(path, {key: [run.values[key]]})
        assert_same_columns(run.observables, alone.observables, 1e-13)
