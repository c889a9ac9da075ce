"""Fits to curves that come from a closed form. benchmarks/fitting.py has the long studies."""

import json
import signal
from pathlib import Path

import dolfinx_tfpe as tfpe

import numpy as np
import pytest
from scipy.optimize import curve_fit

from support import read_columns, run_tfpe, sets, sine, write

TIMES = np.geomspace(0.003, 3, 30)
FREE = {"alpha": (0.9, 0.1, 1), "kappa": (1.5, 0, np.inf)}
FILE = """
parameters = { kappa = 1.5, gain = 1 }
equation = { alpha = 0.9, diffusivity = "kappa", initial = "sin(pi*x)" }
mesh = { lower = 0, upper = 1, cells = 4, degree = 4 }
observables.middle = { value = "u", at = 0.5 }
fit.parameters = { alpha = [0.1, 1], kappa = [0, inf] }

[[fit.data]]
file = "curve.csv"
time = "t"
value = "signal"
model = "gain * middle"
"""


def decay(t, alpha, kappa):
    return tfpe.mittag_leffler(alpha, -kappa * np.pi**2 * t**alpha)


def measured(seed, alpha=0.6, kappa=0.5, noise=0.01):
    return decay(TIMES, alpha, kappa) + np.random.default_rng(seed).normal(0, noise, len(TIMES))


def builder(cells=4, degree=4):
    mesh = tfpe.interval(0, 1, cells)
    return lambda alpha, kappa: tfpe.Problem(
        mesh, degree=degree, alpha=alpha, diffusivity=kappa, initial=sine
    )


def fit(values, model="probe_0", free=FREE, build=None, **options):
    curve = tfpe.Curve(TIMES, values, model)
    return tfpe.fit(build or builder(), curve, free, probes=[0.5], **options)


def save(name, values):
    write(name, "t,signal\n" + "".join(f"{t},{v}\n" for t, v in zip(TIMES, values)))


def report(folder="results/decay"):
    return json.loads(Path(folder, "fit.json").read_text(encoding="utf-8"))


@pytest.mark.slow
def test_values_and_errors_are_those_of_the_closed_form_and_cover_the_truth():
    covered = []
    for seed in range(8):
        values = measured(seed)
        found = fit(values)
        best, covariance = curve_fit(decay, TIMES, values, [0.6, 0.5])
        assert found.converged
        for name, right, error, true in zip(FREE, best, covariance.diagonal() ** 0.5, (0.6, 0.5)):
            assert found.values[name] == pytest.approx(right, abs=0.1 * error)
            assert found.stderr[name] == pytest.approx(error, rel=0.02)
            covered.append(abs(found.values[name] - true) < 1.96 * found.stderr[name])
    assert sum(covered) >= 14


def test_a_parameter_at_its_bound():
    with pytest.warns(tfpe.AccuracyWarning, match="kappa ends at its lower bound, 0.7"):
        assert fit(measured(0), free=FREE | {"kappa": (1.5, 0.7, 9)}).values["kappa"] < 0.7001


def test_parameters_that_the_data_cannot_tell_apart():
    with pytest.warns(tfpe.AccuracyWarning, match="cannot tell a and b apart"):
        found = fit(measured(0), "a * b * probe_0", FREE | {"a": (2, 0, 9), "b": (1, 0, 9)})
    assert np.isnan(found.stderr["a"]) and found.values["alpha"] == pytest.approx(0.6, abs=0.03)


def test_a_trial_point_that_fails_does_not_end_the_fit():
    build, failures = builder(), []

    def fragile(alpha, kappa):
        if 0.65 < alpha < 0.89 and len(failures) < 3:
            failures.append(alpha)
            raise ZeroDivisionError
        return build(alpha, kappa)

    found = fit(measured(0), build=fragile)
    assert failures and found.values["alpha"] == pytest.approx(0.6, abs=0.02)


@pytest.mark.slow
def test_a_mesh_that_moves_a_parameter_is_reported_or_refined():
    values = measured(0, noise=1e-3)
    with pytest.warns(tfpe.AccuracyWarning, match="error from the mesh moves kappa"):
        fit(values, build=builder(8, 1))
    found = fit(values, build=builder(8, 1), mesh_tolerance=0.1)
    best, _ = curve_fit(decay, TIMES, values, [0.6, 0.5])
    assert found.values["kappa"] == pytest.approx(best[1], abs=0.15 * found.stderr["kappa"])


def test_ctrl_c_keeps_the_best_point():
    def interrupt(activity, runs, chi_square, values):
        if runs > 4:
            signal.raise_signal(signal.SIGINT)

    with pytest.warns(tfpe.AccuracyWarning, match="best point so far"):  # noqa: SIM117
        with pytest.raises(tfpe.Stopped) as stopped:
            fit(measured(0), folder="out", progress=interrupt)
    assert report("out")["chi_square"] == stopped.value.result.chi_square
    assert not report("out")["converged"]


@pytest.mark.slow
def test_two_experiments_from_a_file_on_one_rank_and_two(cli):
    save("curve.csv", measured(1))
    save("warm.csv", 3 * measured(2, kappa=1))
    with Path("warm.csv").open("a") as file:
        file.write(f"0.5,\n{TIMES[3]},{3 * decay(TIMES[3], 0.6, 1)}\n")
    second = '[[fit.data]]\nfile = "warm.csv"\nmodel = "3 * middle"\nsigma = 3\n'
    write("decay.toml", f'{FILE}{second}set = {{ "parameters.kappa" = "2*kappa" }}\n')
    done = cli("fit", "decay.toml")
    assert done.returncode == 0 and "1 with an empty cell skipped" in done.stdout
    run_tfpe("fit", "decay.toml", "--out", "two", ranks=2)
    one, two = report(), report("two")
    assert one["points"] == 61 == len(read_columns("two/fit.csv")["residual"])
    for name, true in ("alpha", 0.6), ("kappa", 0.5):
        value, error = one["parameters"][name].values()
        assert abs(value - true) < 3 * error < 0.03
        assert two["parameters"][name]["value"] == pytest.approx(value, abs=0.05 * error)
    assert cli("fit", "decay.toml").returncode == 2
    assert cli("run", "two/fitted.toml", *sets("output.plots=false")).returncode == 0


@pytest.mark.slow
def test_a_parameter_in_the_memory_and_one_in_a_condition(cli):
    """In a well-mixed cell with a leaky wall, the mass has the transform Φ / (s (Φ + r))."""
    from model.layers import invert

    def mass(s):
        return (s + 2 * s**0.5) / (s * (s + 2 * s**0.5 + 4))

    noise = np.random.default_rng(0).normal(0, 1e-3, len(TIMES))
    save("curve.csv", np.array([invert(mass, t) for t in TIMES]) + noise)
    write(
        "decay.toml",
        """
        parameters = { b = 0.7, r = 12 }
        equation = { memory = "s + b*s^0.5", diffusivity = 1e6, initial = 1 }
        mesh = { lower = 0, upper = 1, cells = 4, degree = 4 }
        boundary = { left = "reflecting", right.robin = "r" }
        fit.parameters = { b = [0, inf], r = [0, inf] }
        fit.data = [{ file = "curve.csv", model = "mass" }]
        """,
    )
    assert cli("fit", "decay.toml").returncode == 0
    for name, true in ("b", 2), ("r", 4):
        value, error = report()["parameters"][name].values()
        assert abs(value - true) < 3 * error < 0.1


@pytest.mark.parametrize(
    ("change", "status", "words"),
    [
        ("fit.max_evaluations=3", 1, "has not converged"),
        ("fit.parameters.kapa=[0, 1]", 2, "kappa"),
        ("fit.parameters.kappa=[2, 3]", 2, "kappa"),
        ("time.end=1", 2, "the data go on to 3"),
    ],
)
def test_exit_statuses(cli, change, status, words):
    save("curve.csv", measured(0))
    done = cli("fit", write("decay.toml", FILE), *sets(change))
    assert done.returncode == status and words in done.stderr
