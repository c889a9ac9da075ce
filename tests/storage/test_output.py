"""The command line and the folder that it writes."""

import os
import pty
import re
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.storage.folder import Folder
from dolfinx_tfpe.storage.vtk import VtkWriter

import numpy as np
import pytest
import ufl
from dolfinx import fem
from matplotlib.image import imread

from support import (
    ENVIRONMENT,
    MESHES,
    WELL,
    observables,
    python,
    read_columns,
    run,
    run_tfpe,
    sets,
    summary,
    write,
)


def read_series(folder):
    """The grids of a ParaView series, by time, as VTK's own readers see them."""
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    grids = {}
    for entry in ElementTree.parse(Path(folder) / "solution.pvd").iter("DataSet"):
        reader = vtkXMLGenericDataObjectReader()
        reader.SetFileName(str(Path(folder) / entry.get("file")))
        reader.Update()
        grids[float(entry.get("timestep"))] = reader.GetOutput()
    return grids


def value_inside(grid, cell, place):
    """The position and VTK's value at these parametric coordinates of a cell."""
    from vtkmodules.vtkCommonCore import reference

    cell, x = grid.GetCell(cell), [0.0] * 3
    weights = [0.0] * cell.GetNumberOfPoints()
    cell.EvaluateLocation(reference(0), place, x, weights)
    u = grid.GetPointData().GetArray("u")
    return np.array(x), sum(w * u.GetValue(cell.GetPointId(i)) for i, w in enumerate(weights))


@pytest.mark.slow
def test_a_run_leaves_what_the_manual_promises(cli):
    done = cli("run", write("well.toml", WELL), *sets("output.plots=true"))
    folder = Path("results/well")
    assert done.returncode == 0
    assert str(folder) in done.stdout
    seen, facts = observables(folder), summary(folder)
    assert list(seen)[:7] == ["t", "mass", "mean_x", "var_x", "min", "probe_0", "outflow_left"]
    assert len(seen["t"]) == facts["steps"] + 1 == 41
    assert [facts[key] for key in ("dofs", "ranks", "rejected_steps", "warnings")] == [41, 1, 0, []]
    assert set(facts["seconds"]) == {"setup", "stepping", "output", "total"}
    assert facts["problem"]["parameters"] == {"sigma": 0.5}
    assert list(read_series(folder)) == [0, 0.5, 1, 2]

    profiles = read_columns(folder / "profiles.csv")
    last = profiles["t"] == 2
    assert np.trapezoid(profiles["u"][last], profiles["x"][last]) == pytest.approx(seen["mass"][-1])
    for name in "solution.png", "observables.png":
        assert imread(folder / name)[..., :3].std() > 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell_type", "degree"),
    [("triangle", 1), ("triangle", 3), ("quadrilateral", 3), ("tetrahedron", 2), ("hexahedron", 3)],
)
def test_vtk_shows_the_same_polynomial_between_the_nodes(cell_type, degree):
    dimension = 3 if cell_type.endswith("hedron") else 2
    slope = np.array([1.0, 2.5, 3.5])[:dimension]
    problem = tfpe.Problem(
        tfpe.box([0] * dimension, [1] * dimension, 2, cell_type=cell_type),
        degree=degree,
        alpha=1,
        initial=lambda x: ufl.dot(ufl.as_vector(slope), x) ** degree,
        boundary="reflecting",
    )
    tfpe.solve(problem, end=1e-9, steps=1, stages=1, output=tfpe.Output("out", plots=False))
    grid = read_series("out")[0]
    for cell in range(grid.GetNumberOfCells()):
        x, u = value_inside(grid, cell, [0.13, 0.27, 0.41 * (dimension - 2)])
        assert u == pytest.approx((slope @ x[:dimension]) ** degree)


@pytest.mark.parametrize(
    ("cell_type", "degree"),
    [
        *[("triangle", degree) for degree in (1, 8, 14, 20)],
        *[("quadrilateral", degree) for degree in (1, 8, 15)],
        *[("tetrahedron", degree) for degree in (1, 3, 11)],
        *[("hexahedron", degree) for degree in (1, 2, 4)],
    ],
)
def test_each_node_is_where_vtk_expects_it_and_meshio_opens_the_file(cell_type, degree):
    import meshio

    dimension = 3 if cell_type.endswith("hedron") else 2
    mesh = tfpe.box([0] * dimension, [1] * dimension, [2, 1, 1][:dimension], cell_type=cell_type)
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)))
    u.interpolate(lambda x: 1 + x[0] + 2 * x[1] + 5 * x[2])
    VtkWriter(Folder(Path(), u.function_space.mesh.comm), {"u": u}).write(0.0, {"u": u})
    grid = read_series(".")[0]
    for number in range(grid.GetNumberOfCells()):
        cell = grid.GetCell(number)
        x = np.array([cell.GetPoints().GetPoint(i) for i in range(cell.GetNumberOfPoints())])
        X = np.column_stack([np.ones(len(x)), np.reshape(cell.GetParametricCoords(), (-1, 3))])
        np.testing.assert_allclose(X @ np.linalg.lstsq(X, x)[0], x, atol=1e-12)
    opened = meshio.read("fields/solution_000000.vtu")
    np.testing.assert_allclose(opened.point_data["u"], 1 + opened.points @ [1, 2, 5], rtol=1e-9)
    assert len(opened.cells[0].data) == grid.GetNumberOfCells()


@pytest.mark.slow
def test_a_parallel_series_covers_the_mesh_once():
    text = f"""
    equation = {{ alpha = 0.5, initial = "1 + x" }}
    mesh.file = "{MESHES / "plate_41.msh"}"
    boundary.default = "reflecting"
    time = {{ end = 1, steps = 3 }}
    """
    run_tfpe("run", write("plate.toml", text), "--out", "out", ranks=2)
    grid = read_series("out")[0]
    assert (
        grid.GetNumberOfCells()
        == tfpe.read_mesh(MESHES / "plate_41.msh").topology.index_map(2).size_global
    )
    for cell in range(grid.GetNumberOfCells()):
        x, u = value_inside(grid, cell, [0.2, 0.3, 0])
        assert u == pytest.approx(1 + x[0])


def test_vtx_can_be_resumed_and_overwritten(cli):
    command = "run", write("well.toml", WELL), "--out", "out", *sets("output.fields=vtx")
    assert cli(*command).returncode == 0
    size = Path("out/solution.bp/data.0").stat().st_size
    assert cli(*command, "--resume", *sets("time.end=3")).returncode == 0
    assert Path("out/solution.bp/data.0").stat().st_size > size
    assert cli(*command[:4], "--overwrite").returncode == 0
    assert not Path("out/solution.bp").exists()


def test_earlier_results_are_kept_and_overwrite_removes_only_ours(cli):
    command = "run", write("well.toml", WELL), "--out", "out"
    assert cli(*command).returncode == 0
    mine = [write(f"out/{name}", "mine") for name in ("a.png", "fields/b.vtu", "checkpoint/c.txt")]
    before = Path("out/observables.csv").read_bytes()
    refused = cli(*command)
    assert refused.returncode == 2
    assert "--overwrite" in refused.stderr
    assert cli(*command, "--overwrite", *sets("equation.force=sqrt(x)")).returncode == 2
    assert Path("out/observables.csv").read_bytes() == before

    changes = sets("output.fields=none", "output.checkpoint=false")
    assert cli(*command, "--overwrite", *changes).returncode == 0
    left = {path for path in Path("out").rglob("*") if path.is_file()}
    assert left == {*mine, Path("out/observables.csv"), Path("out/summary.json")}


def test_users_names_stay_plain_text():
    names = ['$\\frac{$ "<a>,&', "_x\ny"]
    ends = {name: (lambda x, i=i: np.isclose(x[0], i)) for i, name in enumerate(names)}
    problem = tfpe.Problem(tfpe.interval(0, 1, 20), alpha=1, initial=1.0, facets=ends)
    tfpe.solve(problem, end=1, steps=20, grading=2, output=tfpe.Output("out"))
    assert {f"outflow_{name}" for name in names} <= set(observables("out"))
    assert Path("out/observables.png").exists()
    assert len(read_series("out")) > 10


def rates(done):
    assert done.returncode == 0, done.stderr
    return [
        float(line.split()[3]) for line in done.stdout.splitlines()[1:] if len(line.split()) > 3
    ]


@pytest.mark.slow
@pytest.mark.parametrize("exact", [[], sets("equation.exact=")], ids=["exact", "differences"])
def test_converge(cli, exact):
    assert cli("demo", "convergence", "--out", ".", *sets("output.plots=false")).returncode == 0
    command = "converge", "convergence.toml", *exact
    in_time = sets("time.stages=1", "time.steps=20")
    assert rates(cli(*command, *in_time))[-1] == pytest.approx(1, abs=0.05)
    in_space = "--refine", "space", "--levels", 3, *sets("mesh.degree=1")
    assert rates(cli(*command, *in_space))[-1] == pytest.approx(2, abs=0.05)


@pytest.mark.slow
def test_only_a_terminal_gets_a_progress_bar():
    command = python("-m", "dolfinx_tfpe", "run", write("well.toml", WELL), "--overwrite")
    assert run(command).stderr == ""
    screen, terminal = pty.openpty()
    environment = ENVIRONMENT | {"TERM": "xterm", "COLUMNS": "80"}
    subprocess.run(command, stderr=terminal, stdout=subprocess.DEVNULL, env=environment, check=True)
    shown = os.read(screen, 100_000).decode(errors="replace")
    os.close(screen)
    os.close(terminal)
    assert re.search(r"t = 2 +of 2", shown)


def test_version_and_quiet(cli):
    assert re.search(r"DOLFINx 0\.\d+.*PETSc 3\.\d+.*MPI", cli("--version").stdout)
    assert cli("run", write("well.toml", WELL), "--quiet").stdout == ""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sabotage", "remedy"),
    [
        ("sys.modules['dolfinx'] = None", "[binary]"),
        ("import mpi4py.MPI, dolfinx, petsc4py.PETSc as p; p.ScalarType = complex", "real"),
    ],
    ids=["no DOLFINx", "complex PETSc"],
)
def test_without_a_usable_dolfinx(sabotage, remedy):
    script = f"import sys; {sabotage}; from dolfinx_tfpe.cli import main; main()"
    assert "converge" in run(python("-c", script, "--help")).stdout
    failed = run(python("-c", script, "demo"), status=1)
    assert remedy in failed.stderr
    assert "Traceback" not in failed.stderr
