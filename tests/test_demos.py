"""Each demo against a number."""

import dataclasses
import json
from pathlib import Path

import dolfinx_tfpe as tfpe

import numpy as np
import pytest
import ufl

import exact_curves
import interior_penalty
import periodic_force
import relaxation
from paper_problems import first_moment
from support import TESTS, balance, observables, orders, run_tfpe, sets, summary

NO_PLOTS = sets("output.plots=false")


def demo(cli, name, *options):
    done = cli("demo", name, *options)
    assert (done.returncode, done.stderr) == (0, "")
    assert Path(f"results/{name}/{name}.toml").exists()
    return observables(f"results/{name}")


def test_the_list(cli):
    names = [line.split()[0] for line in cli("demo").stdout.splitlines()]
    files = (Path(tfpe.__file__).parent / "problems").glob("*.toml")
    # NAME.MODEL.toml is another model of the data of NAME.
    assert names == sorted(file.stem for file in files if "." not in file.stem)
    assert {"application", "convergence", "escape", "periodic", "relaxation"} < set(names)
    manual = (TESTS.parent / "docs/demos.md").read_text(encoding="utf-8")
    assert not [name for name in names if f"tfpe demo {name}`" not in manual]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "bound"),
    [
        ("crossover", 1e-6),
        ("photobleaching", 2e-3),
        ("nucleus", 1e-4),
        ("washboard", 1e-4),
        ("membrane", 1e-3),
    ],
)
def test_against_an_exact_curve(cli, name, bound):
    seen = demo(cli, name, *NO_PLOTS)
    assert exact_curves.largest_error(name, seen) < bound
    total = balance(seen) + seen.get("removed_decay", 0)
    np.testing.assert_allclose(total, seen["mass"][0], rtol=1e-10)


@pytest.mark.slow
def test_binding_rates_are_recovered(cli):
    assert cli("demo", "binding").returncode == 0
    found = json.loads(Path("results/binding/fit.json").read_text(encoding="utf-8"))["parameters"]
    for name, truth in {"on": 0.5, "off": 0.1}.items():
        assert abs(found[name]["value"] - truth) < 2 * found[name]["stderr"] < 0.3 * truth


@pytest.mark.slow
def test_application_twice(cli):
    demo(cli, "application", *NO_PLOTS)
    seen = demo(cli, "application", "--overwrite")
    np.testing.assert_allclose(seen["mean_x"], first_moment(seen["t"]), atol=0.03)


@pytest.mark.slow
def test_convergence(cli):
    demo(cli, "convergence", *NO_PLOTS)
    assert 1e-12 < summary("results/convergence")["max_error_l2"] < 1e-6


@pytest.mark.slow
def test_relaxation(cli):
    seen = demo(cli, "relaxation")
    exact = relaxation.exact(0.5, seen["t"])
    np.testing.assert_allclose([seen["mean_x"], seen["var_x"]], exact, atol=1e-5)
    exact = relaxation.exact(0.75, relaxation.TIMES)
    np.testing.assert_allclose(relaxation.computed(0.75), exact, atol=1e-6)


@pytest.mark.slow
def test_periodic_force(cli):
    times = np.arange(1.0, 11.0)
    mean, variance = periodic_force.computed(times)
    positions = periodic_force.walk(times, walkers=20_000)
    noise = np.sqrt(variance / len(positions))
    assert abs((positions.mean(axis=0) - mean) / noise).max() < 3.5
    np.testing.assert_allclose(positions.var(axis=0), variance, rtol=0.04)
    seen = demo(cli, "periodic", *NO_PLOTS)
    np.testing.assert_allclose(seen["mean_x"], 2 * first_moment(seen["t"], 0.6), atol=1e-4)


@pytest.mark.slow
def test_escape(cli):
    """An exit's share is the harmonic function that is 1 on it, at the point of release.

    The survival falls as T t^−α / Γ(1 − α), where −ΔT = 1. Both come from solving other,
    classical problems to their steady states.
    """
    seen = demo(cli, "escape")
    np.testing.assert_allclose(balance(seen), 1, atol=1e-10)
    walls = {"default": "reflecting", "wide": "absorbing", "narrow": "absorbing"}
    mesh = tfpe.read_mesh("results/escape/escape.msh")
    classical = tfpe.Problem(mesh, degree=2, alpha=1, boundary=walls)

    def steady(**changes):
        problem = dataclasses.replace(classical, **changes)
        result = tfpe.solve(problem, end=1e9, steps=2, stages=1, probes=[[0.35, 0.3]])
        return result.observables["probe_0"][-1]

    share = seen["outflow_narrow"][-1] / (1 - seen["mass"][-1])
    assert share == pytest.approx(steady(boundary=walls | {"narrow": tfpe.Value(1)}), abs=1e-4)
    assert seen["mass"][-1] == pytest.approx(steady(source=1) * tfpe.omega(0.3, 1e5), rel=1e-3)


@pytest.mark.slow
def test_settling_under_mpiexec():
    """The force has no part that couples z to x or y, so the height follows a 1D problem."""
    run_tfpe("demo", "settling", "--out", "out", *sets("mesh.cells=[10, 10, 16]"), ranks=2)
    column = tfpe.Problem(
        tfpe.interval(0, 1, 16),
        alpha=0.8,
        force=-2,
        initial=lambda x: ufl.exp(-((x[0] - 0.7) ** 2) / (2 * 0.1**2)),
        boundary={"right": "reflecting"},
    )
    seen, expected = observables("out"), tfpe.solve(column, end=1).observables
    survival = [columns["mass"][-1] / columns["mass"][0] for columns in (seen, expected)]
    assert survival[0] == pytest.approx(survival[1], rel=1e-4)
    assert seen["mean_z"][-1] == pytest.approx(expected["mean_x"][-1], rel=1e-4)
    assert summary("out")["ranks"] == 2
    assert Path("out/solution.png").exists()


def test_interior_penalty():
    results = [interior_penalty.solve(cells).observables for cells in (6, 12)]
    assert orders([seen["error_l2"][-1] for seen in results])[0] == pytest.approx(3, abs=0.1)
    np.testing.assert_allclose(balance(results[0]), results[0]["mass"][0], atol=1e-10)
    assert len((TESTS.parent / "demos/interior_penalty.py").read_text().splitlines()) < 60


def test_a_dg_form_that_forgets_its_walls_is_refused():
    class NoWalls(tfpe.WeakForm):
        def operator(self, w, v):
            return super().operator(w, v) + ufl.jump(w) * ufl.jump(v) * self.data.dS

    problem = tfpe.Problem(tfpe.interval(0, 1, 4), alpha=1, family="DG", form=NoWalls)
    with pytest.raises(tfpe.InputError, match=r"boundary\.left: DG elements fix no dofs"):
        tfpe.evolve(problem, end=1)
