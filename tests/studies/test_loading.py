"""load(): the folders of every release, and those that are damaged or unfinished."""

import json
import pickle
import shutil
from pathlib import Path

import dolfinx_tfpe as tfpe

import numpy as np
import pytest

from support import TESTS, decaying_mode, observables, summary, write

STORED = TESTS / "stored"
RUNS = sorted(path.parent for path in STORED.glob("results-*/*/summary.json"))
STARTS = {
    "line": lambda x: x**3 * (1 - x),
    "plane": lambda x, y: x**3 + 2 * x * y**2 - y,
    "cube": lambda x, y, z: x**3 + 2 * x * y**2 - y * z**3,
}


def copy_of(name):
    return shutil.copytree(STORED / "results-0.2" / name, Path(name))


def load_lacking(folder, words):
    with pytest.warns(tfpe.AccuracyWarning, match=words):
        return tfpe.load(folder)


@pytest.mark.parametrize("folder", RUNS, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_a_released_run(folder):
    """The start is a polynomial of the space, and the release itself computed the probe."""
    result, problem = tfpe.load(folder), summary(folder)["problem"]
    assert (result.status, result.missing, list(result.fields)) == ("done", [], [0, 0.01, 0.1])
    upper = problem["mesh"]["upper"]
    x = np.random.default_rng(0).uniform(0, upper, (100, len(upper)))
    np.testing.assert_allclose(result.at(x, t=0), STARTS[folder.name](*x.T), atol=1e-11)
    probed = result.at(problem["output"]["probes"])
    np.testing.assert_allclose(probed, observables(folder)["probe_0"][-1], rtol=1e-11)


def test_a_released_fit():
    fit = tfpe.load(STORED / "results-0.2/fit")
    facts = json.loads((STORED / "results-0.2/fit/fit.json").read_text())
    assert fit.values == {"alpha": facts["parameters"]["alpha"]["value"]}
    assert np.sum((fit.curves[0].values - fit.models[0]) ** 2) == pytest.approx(fit.chi_square)
    assert fit.plot().axes


def test_a_released_sweep():
    pytest.importorskip("xarray")
    runs = load_lacking(STORED / "results-0.2/sweep", "alpha = 7, force = -x has the status failed")
    data = pickle.loads(pickle.dumps(runs)).to_xarray()
    assert data.mass.dims == ("equation.alpha", "equation.force", "t")
    one = data.sel({"equation.alpha": 0.8, "equation.force": "-x"})
    assert one.mass.sel(t=0.1) == 0.0126838689105743 and one.status == "done"
    assert np.isnan(data.mass.sel({"equation.alpha": 7})).all()
    assert runs.plot().axes and "4 of 6" in runs._repr_html_()


def test_a_sweep_without_its_table():
    (copy_of("sweep") / "sweep.csv").unlink()
    runs = load_lacking("sweep", "sweep.csv is missing")
    assert [run.values["alpha"] for run in runs if run.status == "done"] == [0.4, 0.4, 0.8, 0.8]


def test_a_sweep_that_was_killed():
    table = copy_of("sweep") / "sweep.csv"
    table.write_text(table.read_text().replace("done", "pending"))
    next(Path("sweep").glob("*0.8*/summary.json")).unlink()
    runs = load_lacking("sweep", "not whole")
    assert [run.status for run in runs].count("done") == 3


def test_a_dataset_between_the_steps_of_a_sweep():
    pytest.importorskip("xarray")
    data = tfpe.sweep(decaying_mode, {"alpha": [0.4, 0.8]}, end=0.3).to_xarray()
    assert 0 < data.interpolated.mean() < 0.5 and not data.interpolated.sel(t=0.3).any()
    for alpha in 0.4, 0.8:
        right = 2 / np.pi * tfpe.mittag_leffler(alpha, -(np.pi**2) * data.t.values**alpha)
        np.testing.assert_allclose(data.mass.sel(alpha=alpha), right, atol=1e-3)


@pytest.mark.parametrize("harm", ["remove", "empty", "halve", "scramble"])
@pytest.mark.parametrize(
    "name", ["summary.json", "observables.csv", "solution.pvd", "fields/solution_000001_1.vtu"]
)
def test_a_damaged_file_costs_only_itself(name, harm):
    whole, path = tfpe.load(copy_of("plane")), Path("plane", name)
    content = path.read_bytes()
    path.unlink()
    if harm != "remove":
        half = content[: len(content) // 2]
        path.write_bytes({"empty": b"", "halve": half, "scramble": content[::-1]}[harm])
    result = load_lacking("plane", path.name)
    assert any(path.name in lack for lack in result.missing)
    if name != "solution.pvd":
        assert result.at([0.3, 0.7]) == whole.at([0.3, 0.7])
    if name != "observables.csv":
        np.testing.assert_array_equal(result.observables["mass"], whole.observables["mass"])
    assert result._repr_html_()


def test_an_index_cannot_name_other_files():
    index = copy_of("line") / "solution.pvd"
    index.write_text(index.read_text().replace("fields/", "../"))
    with pytest.raises(tfpe.InputError, match=r"solution.pvd is damaged"):
        load_lacking("line", "damaged").at(0.5)


def test_a_run_that_is_under_way_or_was_stopped():
    output = tfpe.Output("out", plots=False)
    steps = tfpe.evolve(decaying_mode(0.5), 1, times=[0.1], output=output)
    saved = next(step for step in steps if step.t == 0.1)
    assert load_lacking("out", "has not finished").at(0.5, 0.1) == pytest.approx(saved.u(0.5))
    last = next(steps)
    steps.close()
    result = load_lacking("out", "the run stopped")
    assert (result.t, result.u, result.observables["t"][-1]) == (last.t, None, last.t)
    with pytest.warns(tfpe.AccuracyWarning, match=r"last saved field, at t = 0.1"):
        assert result.at(0.5) == pytest.approx(saved.u(0.5))


def test_what_is_no_folder_of_results():
    write("a.toml", "")
    for path, words in (".", "holds no results"), ("a.toml", "is a file"), ("b", "does not exist"):
        with pytest.raises(tfpe.InputError, match=words):
            tfpe.load(path)


def test_a_users_own_curves_are_not_taken_for_results():
    own = write("curves.csv", "t,salt\n1,2\n")
    tfpe.solve(decaying_mode(0.5), 1, steps=2, output=tfpe.Output(".", plots=False, overwrite=True))
    assert own.exists()


@pytest.mark.slow
def test_errors_and_curves_are_loaded_and_exported():
    pytest.importorskip("xarray")
    text = """
    equation = { alpha = 0.5, initial = "sin(pi*x)" }
    mesh = { lower = 0, upper = 1, tolerance = 1e-3 }
    output.plots = false
    curves = { columns = ["mass"], times = [0.1, 1], tolerance = 1e-3 }
    """
    fresh = tfpe.solve(write("mode.toml", text), output=tfpe.Output("out", plots=False))
    loaded = tfpe.load("out")
    assert loaded.curve_errors == fresh.curve_errors and "±" in loaded._repr_html_()
    right = 2 / np.pi * tfpe.mittag_leffler(0.5, -(np.pi**2))
    for data in fresh.to_xarray(3), loaded.to_xarray(3):
        np.testing.assert_array_equal(data.mass_error, fresh.errors["mass"])
        assert data["curves.mass"].sel(t_curves=1) == pytest.approx(right, rel=1e-3)
    Path("out/errors.csv").unlink()
    assert load_lacking("out", "errors.csv is missing").curves
    runs = tfpe.sweep("mode.toml", {"equation.alpha": [0.5, 1]}, output=tfpe.Output("both"))
    for data in runs.to_xarray(), tfpe.load("both").to_xarray():
        masses = data["curves.mass"].sel(t_curves=0.1)
        right = [tfpe.mittag_leffler(a, -(np.pi**2) * 0.1**a) * 2 / np.pi for a in (0.5, 1)]
        np.testing.assert_allclose(masses, right, rtol=1e-3)
