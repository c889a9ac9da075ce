"""Results as data: values at points, datasets, figures and pickles, both fresh and loaded."""

import pickle
import sys
from dataclasses import replace
from pathlib import Path

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.fem.fields import Field
from dolfinx_tfpe.storage.run_folder import RunFolder
from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.special import erfcx

from support import MESHES, WELL, decaying_mode, python, read_columns, run, summary, write

X = np.linspace(0, 1, 23)
EVERYTHING = ["u", "w", "flux"]


def exact(field, t):
    """For α = 1/2, u = erfcx(π²√t) sin πx, and u_t = w_xx gives w."""
    z = np.pi**2 * np.sqrt(t)
    w = (1 / np.sqrt(np.pi) - z * erfcx(z)) / np.sqrt(t)
    sine, slope = np.sin(np.pi * X), np.pi * np.cos(np.pi * X)[:, None]
    return {"u": erfcx(z) * sine, "w": w * sine, "flux": -w * slope}[field]


def solved(folder=None, end=0.5, resume=False, **options):
    output = folder and tfpe.Output(folder, plots=False, resume=resume)
    options = options or {"tolerance": 1e-8}
    return tfpe.solve(decaying_mode(0.5), end, times=[0.1], output=output, **options)


@pytest.fixture(scope="module")
def kinds(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mode")
    fresh = solved(folder, tolerance=1e-8, quantities=EVERYTHING)
    copy = pickle.loads(pickle.dumps(fresh))
    return {"fresh": fresh, "loaded": tfpe.load(folder), "pickled": copy}


@pytest.fixture(params=["fresh", "loaded", "pickled"])
def result(request, kinds):
    return kinds[request.param]


@pytest.mark.parametrize("field", EVERYTHING)
def test_values_are_those_of_the_exact_solution(result, field):
    """The tolerance bounds u. Like any derivative, w has fewer right digits."""
    share = 2e-8 if field == "u" else 1e-5
    for t, found in (0.5, result.at(X, field=field)), (0.1, result.at(X, 0.1, field)):
        right = exact(field, t)
        np.testing.assert_allclose(found, right, atol=share * abs(right).max(), rtol=0)


def test_points_keep_their_shape_and_are_nan_outside(result):
    assert np.isnan(result.at([-1e-3, 1.001, np.nan, np.inf])).all()
    assert result.at(X[:, None]).shape == X.shape and result.at(np.zeros((3, 2))).shape == (3, 2)
    assert result.at([]).shape == (0,)
    assert float(result.u(0.5)) == float(result.at(0.5)) == pytest.approx(exact("u", 0.5)[11])


def test_what_was_not_saved_is_named(result):
    with pytest.raises(tfpe.InputError, match=r"not saved at 0.2, but only at t = .*0.1, 0.5"):
        result.at(X, 0.2)
    with pytest.raises(tfpe.InputError, match="Did you mean 'flux'"):
        result.at(X, field="flx")


def test_a_dataset(result):
    pytest.importorskip("xarray")
    data = result.to_xarray(len(X))
    np.testing.assert_allclose(data.u.sel(t_saved=0.1), exact("u", 0.1), atol=1e-7)
    np.testing.assert_array_equal(data.x, X)
    assert data.flux.dims == ("t_saved", "x", "component")
    assert data.mass.sel(t=0.5) == pytest.approx(2 / np.pi * exact("u", 0.5).max())
    with pytest.raises(tfpe.InputError, match="the limit is"):
        result.to_xarray(10**8)


def test_a_figure(result):
    profiles, mass, *_ = result.plot().axes
    x, u = profiles.lines[-1].get_data()
    np.testing.assert_allclose(u, exact("u", 0.5).max() * np.sin(np.pi * x), atol=1e-7)
    assert len(profiles.lines) == 2 and mass.get_title() == "mass"


def test_a_missing_extra_is_named(kinds, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r"dolfinx-tfpe\[xarray\]"):
        kinds["fresh"].to_xarray()


def test_a_summary_shows_names_as_text(kinds):
    result = replace(kinds["fresh"], observables={"<script>": X})
    assert "&lt;script&gt;" in result._repr_html_() and "t = 0.1, 0.5" in result._repr_html_()


def test_u_is_still_a_function_for_ufl(kinds):
    u = kinds["fresh"].u
    assert isinstance(u, fem.Function) and isinstance(u("+"), ufl.classes.PositiveRestricted)
    assert u.copy()(0.25) == u(0.25)
    with pytest.raises(TypeError):
        float(u)


def test_w_within_given_steps_and_without_asking():
    result = solved(steps=80)
    assert 0.1 not in result.observables["t"]
    np.testing.assert_allclose(result.at(X, 0.1, "w"), exact("w", 0.1), atol=1e-5)
    with pytest.raises(tfpe.InputError, match='"flux" among the quantities'):
        result.at(X, field="flux")


@pytest.mark.slow
def test_w_and_the_flux_outlast_a_restart():
    solved("out", 0.2, quantities=EVERYTHING)
    for result in solved("out", resume=True, quantities=EVERYTHING), tfpe.load("out"):
        np.testing.assert_allclose(result.at(X, 0.1, "flux"), exact("flux", 0.1), atol=1e-4)
    assert list(read_columns("out/profiles.csv")) == ["t", "x", *EVERYTHING]


def through_files(fields, kind="vtk"):
    folder = RunFolder(".", MPI.COMM_SELF)
    folder.add_fields(1.0, fields, kind)
    folder.close_fields()
    return folder.read_result()


@pytest.mark.parametrize("kind", ["vtk", pytest.param("vtx", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("cells", "degree"),
    [
        *[("interval", 12), ("triangle", 1), ("triangle", 5), ("quadrilateral", 4)],
        *[("tetrahedron", 2), ("tetrahedron", 4), ("hexahedron", 1), ("hexahedron", 4)],
        *[("disc_41.msh", 1), ("ball_41_binary.msh", 3)],
    ],
)
def test_any_function_comes_back_from_files_and_pickles(cells, degree, kind):
    if kind == "vtx":
        pytest.importorskip("adios2")
    if cells.endswith(".msh"):
        mesh = tfpe.read_mesh(MESHES / cells)
    else:
        dimension = 1 if cells == "interval" else 3 if "hedron" in cells else 2
        shape = {} if dimension == 1 else {"cell_type": cells}
        mesh = tfpe.box([-1e-9] * dimension, [1e-9] * dimension, 2, **shape)
    u, random = Field(fem.functionspace(mesh, ("P", degree)), name="u"), np.random.default_rng(1)
    u.x.array[:] = random.uniform(size=len(u.x.array))
    points = random.uniform(-1.1, 1.1, (300, mesh.geometry.dim)) * abs(mesh.geometry.x).max()
    right, loaded = u(points), through_files({"u": u}, kind)
    assert 0 < np.isnan(right).sum() < 250
    np.testing.assert_allclose(loaded.at(points), right, atol=1e-9)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(u))(points), right, atol=1e-9)
    assert loaded.u.function_space.mesh.geometry.x.shape == mesh.geometry.x.shape


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_jump_stays_sharp(dimension):
    mesh = tfpe.box([0] * dimension, [1] * dimension, 2)
    u = Field(fem.functionspace(mesh, ("DG", 2)), name="u")
    cells = u.function_space.dofmap.list
    u.x.array[cells] = u.function_space.tabulate_dof_coordinates()[cells, 0].mean(1)[:, None] > 0.5
    loaded = through_files({"u": u})
    beside = np.array([[0.5 - 1e-6, 0.3], [0.5 + 1e-6, 0.3]])[:, :dimension]
    np.testing.assert_allclose(loaded.at(beside), [0, 1], atol=1e-12)
    axes = loaded.plot().axes[0]
    if dimension == 2:
        assert len(np.unique(np.reshape(axes.images[0].get_array(), (-1, 4)), axis=0)) == 2
        return
    profiles = read_columns("profiles.csv")
    for x, values in axes.lines[0].get_data(), (profiles["x"], profiles["u"]):
        np.testing.assert_allclose(values[abs(x - 0.5) < 1e-15], [0, 1], atol=1e-12)


@pytest.mark.slow
def test_on_two_ranks():
    script = """
    import importlib.util, pickle
    import dolfinx_tfpe as tfpe, numpy as np, pytest, ufl

    # This state is steady, with J = (-1, -2).
    plane = lambda x: x[0] + 2 * x[1]
    mesh = tfpe.box([0, 0], [1, 1], 3)
    problem = tfpe.Problem(mesh, alpha=1, initial=plane, boundary=tfpe.Value(plane))
    x = np.random.default_rng(0).uniform(size=(50, 2))
    for kind in ["vtk", "vtx"][: 1 + bool(importlib.util.find_spec("adios2"))]:
        output = tfpe.Output(kind, fields=kind, plots=False)
        fresh = tfpe.solve(problem, 1, steps=2, quantities=["u", "flux"], output=output)
        for result in fresh, tfpe.load(kind), pickle.loads(pickle.dumps(fresh)):
            np.testing.assert_allclose(result.at(x), plane(x.T), atol=1e-8)
            np.testing.assert_allclose(result.at(x, field="flux"), [[-1, -2]] * 50, atol=1e-7)
            assert result.u.function_space.mesh.topology.index_map(2).size_global == 18
    assert fresh.plot("flux").axes[0].images
    if mesh.comm.rank == 0:
        assert tfpe.load("vtk").u([0.5, 0.5]) == pytest.approx(1.5)
        with pytest.raises(tfpe.InputError, match="on all ranks"):
            fresh.u([0.5, 0.5])
    with pytest.raises(tfpe.InputError, match="the same on all ranks"):
        fresh.at([0.5, mesh.comm.rank])
    """
    run(python(write("script.py", script), ranks=2))


@pytest.mark.slow
def test_two_media_jump_in_every_form_of_the_result():
    """In equilibrium w is uniform, and u = Φ'(0) w: so 1/2 and 3/2 here."""
    problem = tfpe.Problem(
        tfpe.interval(0, 1, 4),
        alpha=1,
        initial=1,
        boundary="reflecting",
        cell_groups={"clay": lambda x: x[0] > 0.5},
        regions={"clay": {"memory": "3*s"}},
    )
    for end, resume in (10, False), (50, True):
        output = tfpe.Output("out", resume=resume, plots=resume)
        fresh = tfpe.solve(problem, end, quantities=EVERYTHING, output=output)
    for result in fresh, tfpe.load("out"), pickle.loads(pickle.dumps(fresh)):
        np.testing.assert_allclose(result.at([0.4999, 0.5001]), [0.5, 1.5], atol=1e-5)
        np.testing.assert_allclose(result.at([0.4999, 0.5001], field="w"), 0.5, atol=1e-5)


@pytest.mark.slow
def test_an_adios2_series_that_was_cut_short(monkeypatch):
    monkeypatch.setattr("dolfinx_tfpe.storage.readers.VTX_SECONDS", 2)
    pytest.importorskip("adios2")
    output = tfpe.Output("out", fields="vtx", plots=False)
    tfpe.solve(decaying_mode(0.5, cells=50), 1, steps=4, times=[0.5], output=output)
    data = Path("out/solution.bp/data.0")
    data.write_bytes(data.read_bytes()[: data.stat().st_size // 2])
    with pytest.warns(tfpe.AccuracyWarning, match="the field at t = 1 is lost"):
        np.testing.assert_allclose(tfpe.load("out").at(X, 0), np.sin(np.pi * X), atol=1e-12)
    for path in data.parent.glob("m*"):
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.warns(tfpe.AccuracyWarning, match="not whole"):
        assert tfpe.load("out").observables["t"][-1] == 1


def test_solving_a_file_with_options_that_replace_its_own():
    path = write("well.toml", WELL + 'quantities = ["W"]')
    assert tfpe.solve("well.toml").steps == 40 and not Path("results").exists()
    result = tfpe.solve(path, 1.5, tolerance=1e-3, output=tfpe.Output("out", plots=False))
    time = summary("out")["problem"]["time"]
    assert (result.t, time["end"], time["tolerance"], "steps" in time) == (1.5, 1.5, 1e-3, False)
    assert tfpe.load("out").at(0.5, 1, "w") == pytest.approx(result.at(0.5, 1, "w"))
    with pytest.raises(tfpe.InputError, match=r"output\.quantities: 'v' is not known"):
        tfpe.solve(write("well.toml", WELL + 'quantities = "v"'))
