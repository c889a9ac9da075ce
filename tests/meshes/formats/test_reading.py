import shutil

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.meshes.formats.reading import read_refined
from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

from support import MESHES, observables, python, run, write


def assert_carries_a_linear_profile(mesh, west, east):
    """With u = 1 at x = 0 and u = 0 at x = 2, the steady state is 1 − x/2, of mass 1."""
    walls = {"default": "reflecting", west: tfpe.Value(1), east: "absorbing"}
    problem = tfpe.Problem(mesh, alpha=1, boundary=walls)
    seen = tfpe.solve(problem, end=1e8, steps=4, stages=1).observables
    assert seen["mass"][-1] == pytest.approx(1, rel=1e-9)
    assert seen["mean_x"][-1] == pytest.approx(2 / 3, rel=1e-9)
    return seen


@pytest.mark.parametrize("kind", ["22", "22_binary", "41", "41_binary"])
def test_gmsh_formats_with_cells_in_two_groups(kind):
    mesh = tfpe.read_mesh(MESHES / f"plate_{kind}.msh")
    assert mesh.geometry.dim == 2
    seen = assert_carries_a_linear_profile(mesh, "entrée", 8)
    assert seen["rate_exit, east"][-1] == pytest.approx(0.5)
    assert not seen["outflow_9"].any()


@pytest.mark.parametrize("halvings", [0, 1])
@pytest.mark.parametrize(
    ("name", "west", "east"),
    [
        ("bare_22.msh", "left", "right"),
        ("bare_41.msh", "left", "right"),
        ("brick_22.msh", "west", "east"),
        ("rod_41.msh", "west", "8"),
        ("plate_meshio.xdmf", 7, 8),
    ],
)
def test_other_meshes_and_their_refinements(name, west, east, halvings):
    assert_carries_a_linear_profile(
        read_refined(MESHES / name, MPI.COMM_WORLD, halvings), west, east
    )


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_xdmf_from_dolfinx(cell_type):
    dimension = 3 if cell_type.endswith("hedron") else 2
    mesh = tfpe.box([0] * dimension, [2, 1, 1][:dimension], 3, cell_type=cell_type)
    mesh.topology.create_connectivity(dimension - 1, dimension)
    ends = dolfinx.mesh.locate_entities_boundary(
        mesh, dimension - 1, lambda x: abs(x[0] - 1) > 0.99
    )
    labels = 7 + (dolfinx.mesh.compute_midpoints(mesh, dimension - 1, ends)[:, 0] > 1)
    tags = dolfinx.mesh.meshtags(mesh, dimension - 1, ends, labels.astype(np.int32))
    tags.name = "facets"
    with dolfinx.io.XDMFFile(mesh.comm, "box.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_meshtags(tags, mesh.geometry)
    assert_carries_a_linear_profile(tfpe.read_mesh("box.xdmf"), 7, 8)
    problem = tfpe.Problem(mesh, alpha=1, facets=tags, boundary={7: "reflecting"})
    assert {"outflow_7", "outflow_8", "outflow_other"} <= set(
        next(tfpe.evolve(problem, 1)).observables
    )


@pytest.mark.filterwarnings("ignore:the density is negative")
@pytest.mark.parametrize(
    ("name", "eigenvalue", "error"),
    [("disc_41.msh", 2.404825557695773**2, 1e-4), ("ball_41_binary.msh", np.pi**2, 2e-2)],
)
def test_curved_cells_give_the_slowest_decay_rate(name, eigenvalue, error):
    mesh = tfpe.read_mesh(MESHES / name)
    start = tfpe.Dirac([0.3, 0.1, 0.2][: mesh.geometry.dim])
    problem = tfpe.Problem(mesh, degree=5 - mesh.geometry.dim, alpha=1, initial=start)
    seen = tfpe.solve(problem, end=2, steps=40).observables
    assert seen["mass"][0] == pytest.approx(1, abs=1e-12)
    rate = next(values for key, values in seen.items() if key.startswith("rate_"))
    assert rate[-1] / seen["mass"][-1] == pytest.approx(eigenvalue, rel=error)


@pytest.mark.parametrize("name", ["plate_22.msh", "plate_41_binary.msh", "plate_meshio.xdmf"])
def test_a_truncated_mesh_is_refused_wherever_it_ends(name, tmp_path):
    content, cut = (MESHES / name).read_bytes(), tmp_path / name
    for length in np.linspace(0, len(content) - 4, 60).astype(int):
        cut.write_bytes(content[:length])
        with pytest.raises(tfpe.InputError, match=name):
            tfpe.read_mesh(cut)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_mesh_saved_on_windows(encoding, tmp_path):
    text = (MESHES / "plate_41.msh").read_text(encoding="utf-8")
    (tmp_path / "PLATE.MSH").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert_carries_a_linear_profile(tfpe.read_mesh("PLATE.MSH"), "Entrée", "exit, east")


@pytest.mark.slow
def test_a_path_with_spaces_and_accents_and_a_name_with_a_comma(cli, tmp_path):
    (tmp_path / "mes données").mkdir()
    shutil.copy(MESHES / "plate_41.msh", "mes données/plaque à trous.msh")
    text = """
    equation = { alpha = 1, initial = 1 }
    mesh.file = "plaque à trous.msh"
    boundary = { default = "reflecting", "exit, east" = "absorbing" }
    time = { end = 100, steps = 30, grading = 3 }
    """
    assert cli("run", write("mes données/é.toml", text), "--out", "ré sultats").returncode == 0
    assert observables("ré sultats")["outflow_exit, east"][-1] == pytest.approx(2)


def test_an_unknown_name_gets_the_known_ones():
    with pytest.raises(tfpe.InputError, match=r"Entrée \(7\), exit, east \(8\), 9"):
        tfpe.Problem(tfpe.read_mesh(MESHES / "plate_41.msh"), alpha=1, boundary={"in": "absorbing"})


@pytest.mark.slow
def test_reading_needs_no_graphics_libraries():
    script = f"""
    import sys
    import dolfinx_tfpe
    dolfinx_tfpe.read_mesh({str(MESHES / "plate_41.msh")!r})
    assert not {{"gmsh", "matplotlib", "vtk"}} & set(sys.modules)
    """
    run(python(write("read.py", script)))
