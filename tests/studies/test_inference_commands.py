"""Particles, sizes, sampling and comparisons, from problem files and through the solver."""

import csv
import json
from pathlib import Path

import dolfinx_tfpe as tfpe

import numpy as np
import pytest
from scipy import optimize, stats

from support import read_columns, run_tfpe, sets, write

pytestmark = pytest.mark.slow

SLAB = """
parameters = { kappa = 1 }
equation = { alpha = 1, diffusivity = "kappa", initial = "sin(pi*x)" }
mesh = { lower = 0, upper = 1, cells = 4, degree = 4 }
fit.parameters = { kappa = [0, 5] }
fit.events = [{ file = "exits.csv", exit = "side" }]
"""
DRIVEN = """
parameters = { kappa = 0.4, push = 1 }
mesh = { lower = -4, upper = 5, cells = 12, degree = 4 }
boundary.default = "reflecting"
fit.parameters = { kappa = [0, 5], push = [-5, 5] }
fit.positions = [{ file = "spots.csv", time = "t", position = "x" }]
fit.starts = 1

[equation]
alpha = 1
diffusivity = "kappa"
force = "push * sin(t)"
initial = "3 * exp(-2 * x^2)"
"""
SPHERE = """
parameters = { R = 5e-6 }
equation = { alpha = 1, diffusivity = 1e-14, initial = 1 }
mesh = { lower = 0, upper = "R", coordinates = "spherical" }
fit.parameters = { R = [1e-6, 2e-5] }
fit.data = [{ file = "left.csv", model = "mass / (4*pi*R^3/3)" }]
"""


def save(name, **columns):
    rows = [columns, *zip(*columns.values())]
    write(name, "".join(",".join(map(str, row)) + "\n" for row in rows))


def stored(path):
    return json.loads(Path(path).read_bytes())


@pytest.fixture
def exits():
    """A mode leaves at the rate κπ², half by each end. Gives the count and the exposure."""
    random = np.random.default_rng(0)
    times = np.minimum(random.exponential(1 / (0.5 * np.pi**2), 40), 0.3)
    sides = np.where(times < 0.3, random.choice(["left", "right"], 40), "none")
    save("exits.csv", time=times, side=sides)
    write("slab.toml", SLAB)
    return np.sum(times < 0.3), np.pi**2 * times.sum()


def test_the_objective_of_a_file_is_the_likelihood_near_its_start_and_far_from_it(exits):
    (count, exposure), objective = exits, tfpe.objective("slab.toml")
    for kappa in 1, 0.5, 0.05:
        right = count * np.log(kappa * np.pi**2 / 2) - kappa * exposure
        assert objective([kappa]) == pytest.approx(right, abs=2e-3)


def test_two_ranks_draw_the_same_chain_from_the_gamma_posterior(cli, exits):
    short = "sample", "slab.toml", "--seed", "5", "--max-proposals", "100", *sets("fit.starts=1")
    done = run_tfpe(*short, ranks=2, status=1)
    assert "exits.csv: 40 rows" in done.stdout and "of 400 effective samples" in done.stderr
    assert cli(*short, "--out", "one").returncode == 1
    one, two = (
        read_columns(f"{folder}/samples.csv")["kappa"] for folder in ("one", "results/slab")
    )
    np.testing.assert_allclose(one, two, rtol=1e-6)
    found = stored("results/slab/posterior.json")["parameters"]["kappa"]
    right = stats.gamma(exits[0] + 1, scale=1 / exits[1])
    error = right.std() / found["effective_samples"] ** 0.5
    assert found["mean"] == pytest.approx(right.mean(), abs=3 * error)


def test_compare_ranks_files_and_refuses_other_data(cli, exits):
    write("slow.toml", SLAB.replace("alpha = 1", "alpha = 0.4"))
    assert cli("compare", "slow.toml", "slab.toml", *sets("fit.starts=1")).returncode == 0
    with Path("results/comparison/comparison.csv").open(encoding="utf-8") as file:
        best, other = csv.DictReader(file)
    assert (best["model"], other["model"]) == ("slab", "slow")
    assert float(best["aic"]) == pytest.approx(2 - 2 * float(best["log_likelihood"]))
    assert tfpe.load("results/comparison/slab").values["kappa"] == pytest.approx(
        exits[0] / exits[1], rel=0.01
    )
    assert tfpe.objective("results/comparison/slab/fitted.toml").names == ["kappa"]
    write("any.toml", SLAB.replace(', exit = "side"', ""))
    refused = cli("compare", "slab.toml", "any.toml", "--out", "other")
    assert refused.returncode == 2 and "fit different data" in refused.stderr


def test_an_exit_through_a_wall_names_its_line(cli, exits):
    line = 1 + [row.endswith("left") for row in Path("exits.csv").read_text().split()].index(True)
    refused = cli("fit", "slab.toml", *sets("boundary.left=reflecting"))
    assert refused.returncode == 2
    assert f"exits.csv, line {line}: 'left' is no boundary by which a particle" in refused.stderr


def test_positions_under_a_force_that_changes_in_time(cli):
    def cloud(kappa, push):
        return stats.norm(push * (1 - np.cos(t)), np.sqrt(0.25 + 2 * kappa * t))

    t = np.random.default_rng(0).uniform(0.2, 1.5, 100)
    x = cloud(0.2, 1.5).rvs(random_state=1)
    save("spots.csv", t=t, x=x)
    assert cli("fit", write("driven.toml", DRIVEN)).returncode == 0
    right = optimize.minimize(
        lambda p: -cloud(*p).logpdf(x).sum(), [0.2, 1.5], method="Nelder-Mead"
    )
    facts = stored("results/driven/fit.json")
    assert facts["method"] == "steps"
    assert facts["log_likelihood"] == pytest.approx(-right.fun, abs=0.02)
    for found, value in zip(facts["parameters"].values(), right.x):
        assert found["value"] == pytest.approx(value, abs=0.1 * found["stderr"])
    save("spots.csv", t=t, x=[*x[:-1], 7])
    refused = cli("fit", "driven.toml", "--overwrite")
    assert refused.returncode == 2 and "line 101: this position lies outside" in refused.stderr


def test_a_free_radius_on_the_default_mesh(cli):
    def left(t, radius):
        squares = (np.pi * np.arange(1, 3000)) ** 2
        return np.exp(-np.outer(t, squares) * 1e-14 / radius**2) @ (6 / squares)

    t = np.geomspace(0.05, 2000, 30)
    values = np.random.default_rng(0).normal(left(t, 7e-6), 1e-3)
    save("left.csv", t=t, left=values)
    done = cli("fit", write("sphere.toml", SPHERE))
    assert done.returncode == 0 and not done.stderr
    (right,), covariance = optimize.curve_fit(lambda t, r: left(t, 1e-6 * r), t, values, [7])
    found = stored("results/sphere/fit.json")["parameters"]["R"]
    assert 1e6 * found["value"] == pytest.approx(right, abs=0.15 * covariance[0, 0] ** 0.5)
    assert 1e6 * found["stderr"] == pytest.approx(covariance[0, 0] ** 0.5, rel=0.02)
