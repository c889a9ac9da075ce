"""The shipped fits, against values that do not come from the solver."""

import csv
import json
from pathlib import Path

from dolfinx_tfpe.problem_file.shipped import FOLDER

import numpy as np
import pytest
from pymittagleffler import mittag_leffler

from support import observables, read_columns, sets, write

pytestmark = pytest.mark.slow


def recovery(t, alpha, kappa):
    """The cosine series of bleach_fit.toml. The Gaussian is negligible at the walls."""
    k, m = np.meshgrid(np.arange(40) * np.pi / 8, np.arange(30) * np.pi / 6)
    shares = np.pi / 2 * np.exp(-(k**2 + m**2) / 8) * np.cos(5 * k) * np.cos(3 * m)
    weights = 2 / np.pi * shares**2 * (2 - (k == 0)) * (2 - (m == 0)) / 48
    decay = mittag_leffler(-kappa * np.outer(t**alpha, k**2 + m**2).ravel() + 0j, alpha, 1.0)
    return 1 - 0.8 * decay.real.reshape(len(t), -1) @ weights.ravel()


def found(folder):
    facts = json.loads(Path(folder, "fit.json").read_text(encoding="utf-8"))
    assert facts["converged"] and not facts["warnings"]
    return facts, {name: (p["value"], p["stderr"]) for name, p in facts["parameters"].items()}


def assert_values(values, right, share=0.05):
    for name, (value, error) in right.items():
        assert values[name][0] == pytest.approx(value, abs=0.2 * error)
        assert values[name][1] == pytest.approx(error, rel=share)


def test_the_released_stream_file_keeps_its_result(cli):
    text = (FOLDER / "stream.toml").read_text(encoding="utf-8").partition("noise =")[0]
    write("stream.toml", text.replace("stream.csv", str(FOLDER / "stream.csv")))
    released = sets("mesh.cells=72", "mesh.degree=5", "boundary.right=reflecting")
    done = cli("fit", "stream.toml", *released)
    assert done.returncode == 0 and not done.stderr
    facts, values = found("results/stream")
    right = {"alpha": (0.8908, 0.00087), "v": (0.1413, 0.0006), "D": (0.01556, 0.00083)}
    assert_values(values, right | {"scale": (54203, 350)})
    assert facts["chi_square"] == pytest.approx(18.51, rel=0.005) and facts["points"] == 85
    assert "correlation of alpha and v: -0.97" in done.stdout
    assert facts["has_pattern"] and 'noise = "correlated"' in done.stdout
    assert "stream.csv: 85 rows of 'time_s' and 'salt_mg_per_l'" in done.stdout


def test_the_exit_times_reach_the_maximum_of_the_closed_form(cli):
    done = cli("demo", "exit_times")
    assert done.returncode == 0 and not done.stderr
    facts, values = found("results/exit_times")
    right = {"alpha": (0.69155, 0.0110), "F": (0.9612, 0.073), "kappa": (0.48264, 0.0229)}
    assert_values(values, right, 0.02)
    assert facts["log_likelihood"] == pytest.approx(-251.8072, abs=0.005)


def test_the_stream_matches_a_laplace_inversion_and_the_other_models_fail(cli):
    done = cli("demo", "stream")
    assert done.returncode == 0 and not done.stderr
    facts, values = found("results/stream")
    assert_values(values, {"alpha": (0.8785, 0.0028), "v": (0.1485, 0.0015)})
    assert facts["log_likelihood"] == pytest.approx(-174.045, abs=0.02) and not facts["has_pattern"]
    with Path("results/stream/comparison.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["model"] for row in rows] == ["power_law", "two_regions", "classical"]
    assert float(rows[0]["weight"]) > 0.999 and found("results/stream/classical")[0]["has_pattern"]
    notice = Path("results/stream/stream.LICENSE").read_text(encoding="utf-8")
    assert "Schmidt" in notice and "Permission is hereby granted" in notice

    Path("results/stream").rename("moved")
    assert cli("run", "moved/fitted.toml", "--set", "output.plots=false").returncode == 0
    last = values["scale"][0] * observables("results/fitted")["well"][-1]
    assert last == pytest.approx(read_columns("moved/fit.csv")["model"][-1], rel=1e-3)


def test_the_synthetic_recovery_gives_what_its_series_gives(cli):
    from scipy.optimize import curve_fit

    t, measured = np.loadtxt(FOLDER / "bleach_fit.csv", delimiter=",", skiprows=3).T
    noise = np.random.default_rng(1).normal(0, 0.01, len(t))
    np.testing.assert_allclose(measured, recovery(t, 0.7, 0.5) + noise, atol=6e-5)
    best, covariance = curve_fit(recovery, t, measured, [0.7, 0.5])
    done = cli("demo", "bleach_fit")
    assert done.returncode == 0 and not done.stderr
    _, values = found("results/bleach_fit")
    errors = np.sqrt(covariance.diagonal())
    for (value, error), right, right_error, true in zip(values.values(), best, errors, (0.7, 0.5)):
        assert value == pytest.approx(right, abs=0.1 * error)
        assert error == pytest.approx(right_error, rel=0.02) and abs(value - true) < 2 * error
