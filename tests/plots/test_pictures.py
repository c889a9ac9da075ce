from pathlib import Path

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.meshes.geometry import distribute
from dolfinx_tfpe.plots import plots
from dolfinx_tfpe.plots.figures import drawing
from dolfinx_tfpe.plots.mesh_picture import draw_mesh
from dolfinx_tfpe.plots.sampling import views
from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from matplotlib.figure import Figure
from matplotlib.image import imread

from support import MESHES, WELL, python, run, sets, write


def function(mesh, values):
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)))
    u.interpolate(values)
    return u


def centres(view, image):
    ranges = zip(view.extent.reshape(2, 2), image.shape[::-1])
    return np.meshgrid(*(np.linspace(*ends, 2 * count + 1)[1::2] for ends, count in ranges))


def octahedron():
    cells = np.array([[i, j, k] for i in (0, 3) for j in (1, 4) for k in (2, 5)])
    return distribute(MPI.COMM_WORLD, "triangle", 1, cells, np.vstack([np.eye(3), -np.eye(3)]))


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_each_pixel_has_the_value_at_its_centre(cell_type):
    dimension, focus = 3 if cell_type.endswith("hedron") else 2, np.array([0.5, 0.3, 0.8])
    mesh = tfpe.box([0] * dimension, [2, 1, 3][:dimension], 4, cell_type=cell_type)
    u = function(mesh, lambda x: x[0] ** 2 + 2 * x[1] - x[2] * x[0])
    for view in views(mesh, focus, 40):
        (image,) = view.images([u])
        at = dict(zip("xyz", focus * (dimension - 2))) | dict(zip(view.names, centres(view, image)))
        np.testing.assert_allclose(image, at["x"] ** 2 + 2 * at["y"] - at["z"] * at["x"], atol=1e-8)


def test_curved_cells_are_drawn_curved():
    mesh = tfpe.read_mesh(MESHES / "disc_41.msh")
    (view,) = views(mesh, np.zeros(3), 400)
    (image,) = view.images([function(mesh, lambda x: x[0])])
    radii = np.hypot(*centres(view, image))
    assert radii[np.isfinite(image)].max() < 1.001
    assert radii[np.isnan(image)].min() > 0.998


def test_a_surface_hides_its_far_side():
    mesh = octahedron()
    for view in views(mesh, np.zeros(3), 50):
        x = np.array(view.images([function(mesh, lambda x, i=i: x[i]) for i in range(3)]))
        x = x[:, np.isfinite(x[0])]
        np.testing.assert_allclose(abs(x).sum(axis=0), 1)
        assert (view.frame[2] @ np.sign(x) > 0).all()


@pytest.mark.slow
def test_the_pictures_are_the_same_on_three_ranks():
    script = f"""
    import sys
    from pathlib import Path
    import dolfinx_tfpe as tfpe
    from dolfinx_tfpe.plots.mesh_picture import draw_mesh

    draw_mesh(tfpe.read_mesh({str(MESHES / "ball_41_binary.msh")!r}), Path("three.png"))
    """
    run(python(write("script.py", script), ranks=3))
    draw_mesh(tfpe.read_mesh(MESHES / "ball_41_binary.msh"), Path("one.png"))
    assert imread("one.png")[..., :3].std() > 0.05
    assert abs(imread("one.png") - imread("three.png")).mean() < 1e-4


@pytest.fixture
def drawn(monkeypatch):
    """The figures that have been saved."""
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda f, *a, **k: [figures.append(f), save(f, *a, **k)])
    return figures


def test_each_of_the_users_observables_has_a_panel(drawn):
    t = np.linspace(0, 1, 5)
    own = {"mean_signal": t, "rate_of_$": np.full(5, np.nan), "信号": 0 * t}
    with drawing(Path("a.png")) as figure:
        plots.draw_observables(figure, {"t": t, "mass": t, "mean_x": t, **own}, None)
    titles = [axes.get_title() for axes in drawn[0].axes]
    assert titles == ["mass", "mean", "mean_signal", r"rate_of_\$", "信号"]


@pytest.mark.slow
def test_along_a_radius_the_mass_is_shown_too(cli, drawn):
    changes = "mesh.lower=0", "mesh.coordinates=spherical", "boundary.left=", "output.plots=true"
    assert cli("run", write("well.toml", WELL), *sets(*changes)).returncode == 0
    u, mass = (axes.lines[-1].get_data() for axes in drawn[1].axes[-2:])
    np.testing.assert_allclose(mass[0], 4 * np.pi * u[1] ** 2 * u[0])


def test_a_body_of_revolution_is_drawn_whole(drawn):
    mesh = tfpe.box([0, 0], [1, 3], 2)
    with drawing(Path("a.png")) as figure:
        plots.sample_fields({1.0: function(mesh, lambda x: x[0])}, "cylindrical")(figure)
    axes = drawn[0].axes[0]
    assert (axes.get_xlim(), axes.get_xlabel()) == ((-1, 1), "radius x")
    pixels = axes.images[0].get_array()
    np.testing.assert_array_equal(pixels, pixels[:, ::-1])
