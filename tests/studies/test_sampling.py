"""Posteriors of models in closed form, against quadrature."""

import json
import signal
from pathlib import Path

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.studies.inference.sampling import run_sampling

import numpy as np
import pytest
from scipy import stats

from studies.closed_forms import ClosedForm, competing_exits, study_of
from support import read_columns

FEW = tfpe.Events(
    [0.2, 0.5, 1.3, 0.7, 0.1, *[2.0] * 3], ["left"] * 3 + ["right"] * 2 + ["none"] * 3
)
RATES = {"a": (1, 0, 5), "b": (1, 0, 5)}


def assert_matches(posterior, grid, log_density):
    """Within four standard errors of the Monte Carlo estimates."""
    weights = np.exp(log_density - log_density.max())
    for axis, (name, values) in enumerate(grid.items()):
        marginal = weights.sum(axis=1 - axis) / weights.sum()
        mean, count = marginal @ values, posterior.effective_samples[name]
        variance, fourth = (marginal @ (values - mean) ** power for power in (2, 4))
        assert abs(posterior.mean[name] - mean) < 4 * np.sqrt(variance / count)
        assert abs(posterior.sd[name] ** 2 - variance) < 4 * np.sqrt((fourth - variance**2) / count)
        shares = np.interp(posterior.intervals[name], values, np.cumsum(marginal) - marginal / 2)
        assert shares == pytest.approx([0.025, 0.975], abs=4 * np.sqrt(0.025 / count))


@pytest.mark.slow
def test_a_skewed_posterior_with_priors_matches_quadrature():
    priors = {"a": {"lognormal": [0, 0.7]}, "b": {"normal": [0.1, 0.3]}}
    study = study_of(competing_exits(), FEW, RATES, priors=priors)
    posterior = run_sampling(study, effective_samples=2000)
    values = np.linspace(0.002, 2.5, 600)
    a, b = np.meshgrid(values, values, indexing="ij")
    density = 3 * np.log(a) + 2 * np.log(b) - (a + b) * FEW.times.sum()
    density += stats.lognorm.logpdf(a, 0.7) + stats.norm.logpdf(b, 0.1, 0.3)
    assert posterior.converged and min(posterior.effective_samples.values()) >= 2000
    assert_matches(posterior, {"a": values, "b": values}, density)


@pytest.mark.slow
def test_a_curved_posterior_with_correlated_noise_matches_quadrature():
    t = np.linspace(0.1, 2, 16)
    distances = abs(t - t[:, None])
    noise = np.linalg.cholesky(np.exp(-distances / 0.2)) @ np.random.default_rng(0).normal(size=16)
    y = 3 * np.exp(-1.5 * t) + 0.1 * noise
    model = ClosedForm(y=lambda t, a, k: a * np.exp(-k * t))
    curve = tfpe.Curve(t, y, "y", noise="correlated")
    posterior = run_sampling(study_of(model, curve, {"a": (2, 1, 5), "k": (1, 0.3, 4)}))
    grid = {"a": np.linspace(1, 5, 120), "k": np.linspace(0.3, 4, 120)}
    r = y - grid["a"][:, None, None] * np.exp(-grid["k"][:, None] * t)
    density = np.zeros(r.shape[:2])
    for time in np.geomspace(0.1 * (t[1] - t[0]), 30 * np.ptp(t), 20):
        for share in np.geomspace(1e-7, 1, 10):
            R = (1 - share) * np.exp(-distances / time) + share * np.eye(len(t))
            density += np.sum(r @ np.linalg.inv(R) * r, axis=2) ** -8 / np.linalg.det(R) ** 0.5
    assert_matches(posterior, grid, np.log(density))


@pytest.mark.slow
def test_a_seed_repeats_and_a_stopped_chain_goes_on_as_it_would_have():
    study = study_of(competing_exits(), FEW, RATES)
    whole = run_sampling(study, seed=3)
    assert whole.mean != run_sampling(study, seed=4).mean

    def interrupt(activity, runs, effective):
        if runs > 500:
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(tfpe.Stopped, match="Pass --resume"):
        run_sampling(study, Path("out"), seed=3, progress=interrupt)
    changed = study_of(competing_exits(), FEW, RATES, priors={"a": {"normal": [0, 1]}})
    with pytest.raises(tfpe.InputError, match="have changed since"):
        run_sampling(changed, Path("out"), resume=True)
    resumed = run_sampling(study, Path("out"), resume=True)
    np.testing.assert_array_equal(read_columns("out/samples.csv")["a"], whole.samples["a"])
    assert resumed.evaluations < whole.evaluations - 300
    stored = json.loads(Path("out/posterior.json").read_bytes())["parameters"]["b"]
    assert stored["effective_samples"] >= 400 and stored["interval"] == whole.intervals["b"]
    assert Path("out/posterior.png").exists()


def test_an_improper_prior_and_a_short_chain_are_named():
    study = study_of(
        competing_exits(), FEW, RATES | {"b": (1, 0, np.inf)}, priors={"a": "log_uniform"}
    )
    with pytest.warns(tfpe.AccuracyWarning) as caught:
        assert not run_sampling(study, max_proposals=100).converged
    a, b, short = (str(warning.message) for warning in caught)
    assert "prior of a, log-uniform on [0, 5], cannot be normalised" in a
    assert "prior of b, uniform on [0, inf], cannot be" in b and "of 400 effective samples" in short


@pytest.mark.parametrize(
    ("priors", "words"),
    [
        ({"c": "uniform"}, "fit.priors.c: is not a free parameter"),
        ({"a": {"normal": [1, 0]}}, "must be positive"),
        ({"a": {"normal": 1}}, r"normal = \[mean, sd\]"),
        ({"a": {"gauss": [1, 1]}}, "Known: normal, lognormal"),
    ],
)
def test_wrong_priors(priors, words):
    with pytest.raises(tfpe.InputError, match=words):
        run_sampling(study_of(competing_exits(), FEW, RATES, priors=priors))
