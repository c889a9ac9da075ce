"""Noise, likelihoods, the search and profiles, on models in closed form."""

import json
from pathlib import Path

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.storage.folder import Folder
from dolfinx_tfpe.studies.inference.comparison import ModelComparison
from dolfinx_tfpe.studies.inference.distributions import kaplan_meier
from dolfinx_tfpe.studies.inference.fitting import run_fit
from dolfinx_tfpe.studies.inference.noise import Noise, Replicates
from dolfinx_tfpe.studies.inference.result_files import read_result
from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from studies.closed_forms import ClosedForm, competing_exits, drifting_cloud, study_of

T = np.linspace(0.1, 4, 60)
FREE = {"a": (1, 0, np.inf), "k": (2, 0, np.inf)}
RATES = {"a": (1, 0, np.inf), "b": (1, 0, np.inf)}


def decay(t, a, k):
    return a * np.exp(-k * t)


def correlations(t, time, share):
    return (1 - share) * np.exp(-abs(t - t[:, None]) / time) + share * np.eye(len(t))


def noise_at(t, seed, time=0.3, share=1e-9):
    normal = np.random.default_rng(seed).standard_normal(len(t))
    return np.linalg.cholesky(correlations(t, time, share)) @ normal


def fit_decay(t, values, free=FREE, profile=False, **options):
    curve = tfpe.Curve(t, values, "y", **options)
    return run_fit(study_of(ClosedForm(y=decay), curve, free), profile=profile)


def exits(seed, count=200, a=0.7, b=2.0, watched=0.8):
    random = np.random.default_rng(seed)
    times = random.exponential(1 / (a + b), count)
    sides = np.where(random.random(count) < a / (a + b), "left", "Right")
    return tfpe.Events(np.minimum(times, watched), np.where(times < watched, sides, "none"))


@given(st.integers(0, 10**6), st.floats(-3, 4), st.floats(-8, 0))
def test_whitening_is_that_of_the_dense_covariance(seed, log_time, log_share):
    random = np.random.default_rng(seed)
    t = np.repeat(np.cumsum(random.exponential(1, 8)), random.integers(1, 2 + 2 * (seed % 2), 8))
    r, R = random.standard_normal((len(t), 2)), correlations(t, *np.exp([log_time, log_share]))
    noise = Noise(Replicates(t), *np.exp([log_time, log_share]))
    e = noise.whiten(r)
    np.testing.assert_allclose(e.T @ e, r.T @ np.linalg.solve(R, r), rtol=1e-7, atol=1e-7)
    assert noise.log_determinant == pytest.approx(np.linalg.slogdet(R)[1], abs=1e-7)


@pytest.mark.parametrize("replicates", [1, 3])
def test_correlated_noise_reaches_the_maximum_of_the_dense_likelihood(replicates):
    t = np.repeat(np.sort(np.random.default_rng(0).uniform(0, 4, 60 // replicates)), replicates)
    values = decay(t, 3, 0.8) + 0.05 * noise_at(t, 1, share=0.1)

    def deviance(p):
        covariance = np.exp(2 * p[2]) * correlations(t, np.exp(p[3]), min(np.exp(p[4]), 1))
        return -2 * stats.multivariate_normal.logpdf(values, decay(t, *p[:2]), covariance)

    right = optimize.minimize(deviance, [3, 0.8, -3, -1.2, -2.3])
    found = fit_decay(t, values, noise="correlated")
    assert found.log_likelihood == pytest.approx(-right.fun / 2, abs=2e-3)
    assert found.noise[0]["correlation_time"] == pytest.approx(np.exp(right.x[3]), rel=0.05)
    for name, value in zip(FREE, right.x):
        assert found.values[name] == pytest.approx(value, abs=0.05 * found.stderr[name])
    assert found.estimated == 5 and not found.has_pattern


def test_errors_under_correlated_noise_are_those_of_restricted_maximum_likelihood():
    values, X = 1 + 2 * T + 0.1 * noise_at(T, 3, time=0.5, share=0.1), np.vander(T, 2)

    def restricted(logarithms):
        R = correlations(T, *np.exp(logarithms))
        information = X.T @ np.linalg.solve(R, X)
        r = values - X @ np.linalg.solve(information, X.T @ np.linalg.solve(R, values))
        variance = r @ np.linalg.solve(R, r) / (len(T) - 2)
        determinants = np.linalg.slogdet(R)[1] + np.linalg.slogdet(information)[1]
        return (len(T) - 2) * np.log(variance) + determinants, variance * np.linalg.inv(information)

    best = optimize.minimize(lambda x: restricted(x)[0], [-1, -2], bounds=[(-5, 4), (-16, 0)]).x
    model, free = ClosedForm(y=lambda t, a, b: a * t + b), {"a": (3, -9, 9), "b": (1, -9, 9)}
    found = run_fit(study_of(model, tfpe.Curve(T, values, "y", noise="correlated"), free))
    right = np.sqrt(restricted(best)[1].diagonal())
    assert list(found.stderr.values()) == pytest.approx(right, rel=0.02)
    assert np.exp(best[0]) > 1.2 * found.noise[0]["correlation_time"]


def test_a_pattern_names_its_remedy_and_replicates_make_none():
    smooth = fit_decay(T, decay(T, 3, 0.8) + 0.05 * noise_at(T, 0))
    assert smooth.has_pattern and 'noise = "correlated"' in str(smooth)
    t = np.repeat(T[::2], 10)
    for seed in range(5):
        assert not fit_decay(
            t, np.random.default_rng(seed).normal(decay(t, 3, 0.8), 0.05)
        ).has_pattern


def test_the_log_scale_is_a_regression_of_logarithms_with_a_lognormal_likelihood():
    values = decay(T, 3, 4) * np.random.default_rng(0).lognormal(0, 0.1, len(T))
    found, line = fit_decay(T, values, scale="log"), stats.linregress(T, np.log(values))
    assert found.values["k"] == pytest.approx(-line.slope, abs=0.03 * line.stderr)
    assert found.stderr["k"] == pytest.approx(line.stderr, rel=1e-3)
    model = decay(T, **found.values)
    right = stats.lognorm.logpdf(values, np.log(values / model).std(), scale=model).sum()
    assert found.log_likelihood == pytest.approx(right)


def test_the_criteria_keep_their_constants_so_that_noise_models_compare():
    values = decay(T, 3, 0.8) * np.exp(0.1 * noise_at(T, 2))
    fits = {
        "plain": fit_decay(T, values),
        "rescaled": fit_decay(T, values, sigma=1000),
        "log": fit_decay(T, values, scale="log"),
        "true": fit_decay(T, values, scale="log", noise="correlated"),
    }
    plain, count = fits["plain"], len(T)
    assert plain.aic == pytest.approx(count * np.log(plain.chi_square / count) + 4)
    right = stats.norm.logpdf(values, plain.models[0], (plain.chi_square / count) ** 0.5).sum()
    assert plain.log_likelihood == pytest.approx(right) == fits["rescaled"].log_likelihood
    assert plain.bic == pytest.approx(3 * np.log(count) - 2 * right)
    rows = ModelComparison.of(fits).rows
    assert [row["model"] for row in rows[:2]] == ["true", "log"] and rows[0]["weight"] > 0.99
    with pytest.raises(tfpe.InputError, match="plain and other fit different data"):
        ModelComparison.of({"plain": plain, "other": fit_decay(T, 1.001 * values)})


def test_censored_exits_have_the_estimates_of_competing_exponentials():
    events = exits(0)
    found, exposure = run_fit(study_of(competing_exits(), events, RATES)), events.times.sum()
    counts = {"a": events.left_by("left").sum(), "b": events.left_by("right").sum()}
    for name, count in counts.items():
        assert found.values[name] == pytest.approx(count / exposure, abs=0.05 * found.stderr[name])
        assert found.stderr[name] == pytest.approx(count**0.5 / exposure, rel=0.01)
    right = sum(count * (np.log(count / exposure) - 1) for count in counts.values())
    assert found.log_likelihood == pytest.approx(right, abs=1e-3) and found.estimated == 2


def test_the_survival_curve_allows_for_censoring():
    _, survival = kaplan_meier(tfpe.Events([3, 1, 2, 4], ["left", "left", "none", "left"]))
    np.testing.assert_allclose(survival, [3 / 4, 3 / 4, 3 / 8, 0])


def test_positions_have_the_estimates_of_a_gaussian_cloud():
    random = np.random.default_rng(0)
    t = random.uniform(0.5, 2, 400)
    x = random.normal(1.5 * t, np.sqrt(2 * 0.3 * t))
    free = {"v": (1, -5, 5), "D": (1, 0, np.inf)}
    found = run_fit(study_of(drifting_cloud(), tfpe.Positions(t, x), free))
    v = x.sum() / t.sum()
    D = np.mean((x - v * t) ** 2 / (2 * t))
    right = {"v": (v, np.sqrt(2 * D / t.sum())), "D": (D, D * np.sqrt(2 / len(t)))}
    for name, (value, error) in right.items():
        assert found.values[name] == pytest.approx(value, abs=0.05 * error)
        assert found.stderr[name] == pytest.approx(error, rel=0.01)
    (shown,) = found.distributions
    assert abs(shown.model.reshape(-1, 2).mean(axis=1) - shown.heights).max() < 0.15


def test_events_and_a_curve_add_their_log_likelihoods():
    values = np.random.default_rng(0).normal(2 * np.exp(-2.7 * T), 0.02)
    sets = [tfpe.Curve(T, values, "mass"), exits(1)]
    both, *alone = (study_of(competing_exits(), data, RATES) for data in (sets, *sets))
    found = run_fit(both)
    assert found.log_likelihood == pytest.approx(sum(s.objective()(found.values) for s in alone))
    objective = both.objective()
    right = optimize.minimize(lambda p: -objective(p), [0.7, 2], method="Nelder-Mead")
    assert found.log_likelihood == pytest.approx(-right.fun, abs=2e-3)
    assert abs(found.correlations["a"]["b"]) > 0.8


def test_a_function_as_the_model_gets_the_columns_that_it_reads():
    def flow(columns):
        return sum(columns[name] for name in columns if name.startswith("rate_"))

    objective = study_of(competing_exits(), tfpe.Curve(T, T, flow), RATES).objective()
    assert objective.experiments[0].request.columns == ["rate_left", "rate_right"]
    np.testing.assert_allclose(
        objective.at(objective.coordinates.start).models[0], 4 * np.exp(-2 * T)
    )


def test_an_impossible_event_and_an_unknown_exit_name_their_lines():
    times, lines = [*exits(0).times, 200.0], range(2, 203)
    bounded = {"a": (1, 0.5, 2), "b": (1, 0.5, 2)}
    events = tfpe.Events(times, [*exits(0).exits, "left"], name="a.csv", lines=lines)
    with pytest.warns(
        tfpe.AccuracyWarning, match="a.csv, line 202: the model makes this event imp"
    ):
        assert not run_fit(study_of(competing_exits(), events, bounded)).converged
    events = tfpe.Events(times, [*exits(0).exits, "lfet"], name="a.csv", lines=lines)
    with pytest.raises(tfpe.InputError, match=r"line 202: 'lfet' is no .* Did you mean 'left'"):
        run_fit(study_of(competing_exits(), events, bounded))


def test_the_objective_takes_names_or_an_array_and_is_minus_infinity_outside_the_bounds():
    objective = study_of(competing_exits(), exits(0), RATES).objective()
    assert objective([0.7, 2]) == objective({"b": 2, "a": 0.7}) == objective(a=0.7, b=2)
    assert objective([-1, 2]) == objective([0, 2]) == -np.inf
    with pytest.raises(tfpe.InputError, match="one number each for a, b"):
        objective([1, 2, 3])


@pytest.mark.parametrize("unit", [1e-12, 1, 1e9])
def test_a_start_at_zero_does_not_depend_on_the_unit(unit):
    values = np.random.default_rng(0).normal(decay(T, 3, 0.8), 0.02)
    right, covariance = optimize.curve_fit(decay, T, values)
    model = ClosedForm(y=lambda t, a, k: decay(t, a, k / unit))
    found = run_fit(study_of(model, tfpe.Curve(T, values, "y"), FREE | {"k": (0, 0, np.inf)}))
    assert found.values["k"] / unit == pytest.approx(right[1], abs=0.05 * covariance[1, 1] ** 0.5)


def test_parameters_that_run_away_together_end_the_fit_early():
    """The data are a straight line, which a (1 − e^(−t/b)) only approaches."""
    model = ClosedForm(y=lambda t, a, b: -a * np.expm1(-t / b))
    values = np.random.default_rng(0).normal(T + 0.003 * T**2, 0.05)
    with pytest.warns(tfpe.AccuracyWarning, match="a and b run away together"):
        found = run_fit(study_of(model, tfpe.Curve(T, values, "y"), RATES))
    assert not found.converged and found.evaluations < 100


def test_the_profile_of_a_linear_model_is_students_interval():
    t = T[::6]
    values = np.random.default_rng(0).normal(1 + 2 * t, 0.3)
    model, free = ClosedForm(y=lambda t, a, b: a + b * t), {"a": (3, -9, 9), "b": (1, -9, 9)}
    found = run_fit(study_of(model, tfpe.Curve(t, values, "y"), free), profile=True)
    line = stats.linregress(t, values)
    half = stats.t.ppf(0.975, len(t) - 2) * line.stderr
    assert found.intervals["b"] == pytest.approx(
        line.slope + np.array([-half, half]), abs=half / 100
    )


def test_a_profile_may_be_uneven_or_open():
    events = tfpe.Events([0.2, 0.5, 1.3, *[2.0] * 4], ["left"] * 3 + ["none"] * 4)
    with pytest.warns(tfpe.AccuracyWarning, match="b ends at its lower bound"):
        run_fit(study_of(competing_exits(), events, RATES), Path("out"), profile=True)
    stored = json.loads(Path("out/fit.json").read_bytes())["parameters"]

    def rise(a):
        return 2 * (10 * a - 3 - 3 * np.log(a / 0.3)) - stats.chi2.ppf(0.95, 1)

    right = [optimize.brentq(rise, 1e-3, 0.3), optimize.brentq(rise, 0.3, 9)]
    assert stored["a"]["interval"] == pytest.approx(right, rel=0.01)
    assert stored["b"]["interval"] == [None, pytest.approx(3.8415 / 20, rel=0.02)]
    again = read_result(Folder("out", MPI.COMM_SELF))
    assert again.intervals["a"] == stored["a"]["interval"] and len(again.distributions) == 2
    assert Path("out/profiles.png").exists()


class Killed(BaseException):
    pass


def test_a_killed_fit_resumes_without_repeating_its_solves():
    values = decay(T, 3, 0.8) + 0.05 * noise_at(T, 0)

    def fit(folder, function=decay, **options):
        model = ClosedForm(y=function)
        return run_fit(study_of(model, tfpe.Curve(T, values, "y"), FREE), folder, **options), model

    def kill(activity, count, *best):
        if count > 20:
            raise Killed

    whole, _ = fit(None)
    with pytest.raises(Killed):
        fit(Path("out"), progress=kill)
    with Path("out/fit.journal").open("a") as file:
        file.write('\n{"case": [0, [[1.0, ')
    with pytest.raises(tfpe.InputError, match="have changed since"):
        fit(Path("out"), lambda t, a, k: 1.01 * decay(t, a, k), resume=True)
    resumed, model = fit(Path("out"), resume=True)
    assert resumed.values == whole.values and model.calls <= whole.evaluations - 20
    assert not Path("out/fit.journal").exists()
