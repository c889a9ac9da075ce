"""The shipped fits, against values that do not come from the solver."""

import json
from pathlib import Path

from dolfinx_tfpe.problem_file.shipped import FOLDER

import numpy as np
import pytest
from pymittagleffler import mittag_leffler

from support import observables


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


def test_the_stream_matches_a_laplace_inversion_and_the_classical_equation_fails(cli):
    done = cli("demo", "stream")
    assert done.returncode == 0 and not done.stderr
    facts, values = found("results/stream")
    right = {"alpha": (0.8908, 0.00087), "v": (0.1413, 0.0006), "D": (0.01556, 0.00083)}
    for name, (value, error) in (right | {"scale": (54203, 350)}).items():
        assert values[name][0] == pytest.approx(value, abs=0.2 * error)
        assert values[name][1] == pytest.approx(error, rel=0.05)
    assert facts["chi_square"] == pytest.approx(18.51, rel=0.005) and facts["points"] == 85
    assert found("results/stream/classical")[0]["chi_square"] == pytest.approx(2829, rel=0.002)
    assert "correlation of alpha and v: -0.97" in done.stdout and "classical" in done.stdout
    notice = Path("results/stream/stream.LICENSE").read_text(encoding="utf-8")
    assert "Schmidt" in notice and "Permission is hereby granted" in notice

    Path("results/stream").rename("moved")
    assert cli("run", "moved/fitted.toml", "--set", "output.plots=false").returncode == 0
    assert values["scale"][0] * observables("results/fitted")["well"][-1] == pytest.approx(7, abs=1)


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
