"""The fit that starts from an image, against the cosine series of that image."""

import json
from pathlib import Path

from dolfinx_tfpe.problem_file.shipped import FOLDER

import numpy as np
import pytest
from PIL import Image
from pymittagleffler import mittag_leffler
from scipy.optimize import curve_fit

PIXEL = 0.05
X, Y = PIXEL * (np.arange(160) + 0.5), PIXEL * (np.arange(120)[::-1] + 0.5)
TIMES = np.geomspace(0.02, 50, 30).round(4)


def bleached_ring():
    radius = np.hypot(X - 4.5, Y[:, None] - 3.5)
    counts = 180 * (1 - 0.8 * np.exp(-(((radius - 1.5) / 0.5) ** 2)))
    return np.random.RandomState(0).poisson(counts).astype(np.uint8)


def recovery(t, alpha, kappa):
    """Both curves, end to end. Interpolating between the pixels damps each mode by sinc²."""
    k, m = np.arange(40) * np.pi / 8, np.arange(30)[:, None] * np.pi / 6
    modes = np.cos(m * Y) @ bleached_ring() @ np.cos(np.outer(X, k)) / (len(X) * len(Y))
    modes *= (np.sinc(k * PIXEL / (2 * np.pi)) * np.sinc(m * PIXEL / (2 * np.pi))) ** 2
    modes *= (2 - (k == 0)) * (2 - (m == 0)) * np.exp(-(k**2 + m**2) / 16) * np.cos(3.5 * m)
    decay = mittag_leffler(-kappa * np.outer(t**alpha, k**2 + m**2).ravel() + 0j, alpha, 1.0)
    decay = decay.real.reshape(len(t), -1)
    return np.concatenate([decay @ (modes * np.cos(k * x)).ravel() for x in (3, 4.5)])


@pytest.mark.slow
def test_the_recovery_of_an_image(cli):
    np.testing.assert_array_equal(Image.open(FOLDER / "image_fit.png"), bleached_ring())
    measured = np.loadtxt(FOLDER / "image_fit.csv", delimiter=",", skiprows=3).T[1:].ravel()
    noise = np.random.RandomState(1).normal(0, 1, len(measured))
    np.testing.assert_allclose(measured, recovery(TIMES, 0.7, 0.5) + noise, atol=6e-3)
    best, covariance = curve_fit(recovery, TIMES, measured, [0.7, 0.5])
    done = cli("demo", "image_fit")
    assert done.returncode == 0 and not done.stderr
    found = json.loads(Path("results/image_fit/fit.json").read_text(encoding="utf-8"))["parameters"]
    errors = np.sqrt(covariance.diagonal())
    for parameter, right, error, true in zip(found.values(), best, errors, (0.7, 0.5)):
        assert parameter["value"] == pytest.approx(right, abs=0.1 * error)
        assert parameter["stderr"] == pytest.approx(error, rel=0.02)
        assert abs(parameter["value"] - true) < 2.5 * error
