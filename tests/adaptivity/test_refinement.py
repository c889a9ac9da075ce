"""`mesh.tolerance`. benchmarks/mesh.py has the long study, on the same families of problems."""

import signal
from dataclasses import replace
from pathlib import Path

import dolfinx_tfpe as tfpe

import numpy as np
import pytest
from scipy import integrate

from mesh_problems import draw, true_error
from support import MESHES, observables, run_text, run_tfpe, sets, sine, summary, write

pytestmark = pytest.mark.slow

RELEASE = """
equation = { alpha = 0.6, initial.point = [0.3, 0.4] }
mesh = { lower = [0, 0], upper = [1, 1], tolerance = 0.01 }
boundary = { left = "reflecting", top = { robin = 1 } }
time = { end = 0.01, tolerance = 1e-4 }
output.plots = false
"""


@pytest.mark.parametrize(
    "name",
    [
        "release_1d",
        "release_periodic",
        "release_positive",
        "release_in_a_shell",
        "release_on_a_fold",
        "barrier",
        "wall_layer_1d",
        "corner",
        "jump_1d",
        "jump_between_regions",
        "mode_3d",
    ],
)
def test_the_tolerance_holds_against_an_independent_solution(name):
    case = draw(name, seed=201)
    problem, options = case.problem(), case.file.options | case.file.mesh_options
    result = tfpe.solve(problem, **options)
    error = true_error(result, case.solution, problem)
    assert error / 2 <= result.mesh_error <= options["mesh_tolerance"]
    assert error <= options["mesh_tolerance"]


def test_an_interface_that_just_misses_the_faces_of_the_cells():
    """It lies at x = 0.623, and neither run sees the sliver up to 0.625."""
    case = draw("jump_across_cells", seed=8)
    problem = replace(case.file.problem(mesh=tfpe.box([0, 0], [1, 1], 8)), degree=2)
    result = tfpe.solve(problem, mesh_tolerance=1, **case.file.options)
    assert result.mesh_error > true_error(result, case.solution, problem) > 1e-3


def test_the_barrier_demo_has_kramers_mean_time(cli):
    assert cli("demo", "barrier", *sets("output.plots=false")).returncode == 0
    x = np.linspace(-2, 1, 300_001)
    weight = np.exp(-15 * (x**2 - 1) ** 2)
    behind = integrate.cumulative_simpson(weight, x=x, initial=0)
    mean_time = integrate.simpson((behind / weight)[100_000:], x=x[100_000:])
    right = tfpe.mittag_leffler(0.7, -(1e8**0.7) / mean_time)
    assert observables("results/barrier")["mass"][-1] == pytest.approx(right, rel=5e-6)


def test_a_tolerance_of_one_only_measures():
    problem = tfpe.Problem(tfpe.interval(0, 1, 10), alpha=0.5, initial=sine)
    measured, plain = tfpe.solve(problem, 1, mesh_tolerance=1), tfpe.solve(problem, 1)
    assert plain.mesh_error is None and 1e-3 < measured.mesh_error < 0.05
    assert measured.observables["mass"][-1] == pytest.approx(plain.observables["mass"][-1], 1e-12)


def test_out_of_reach_leaves_the_best_result():
    with pytest.warns(tfpe.AccuracyWarning, match="was not reached.*max_unknowns = 600"):
        result = run_text(RELEASE, "mesh.tolerance=1e-6", "mesh.max_unknowns=600")
    assert 1e-6 < result.mesh_error < 0.3 and len(result.u.x.array) <= 600


def test_curved_cells_get_a_higher_degree():
    disc = tfpe.read_mesh(MESHES / "disc_41.msh")
    result = tfpe.solve(tfpe.Problem(disc, alpha=0.5, initial=1), 0.1, mesh_tolerance=1e-3)
    space = result.u.function_space
    assert len(space.mesh.geometry.x) == len(disc.geometry.x) and space.ufl_element().degree > 1
    assert result.mesh_error < 1e-3


def test_the_saved_mesh_and_two_ranks(cli):
    write("release.toml", RELEASE)
    done = run_tfpe("run", "release.toml", "--out", "two", *sets("output.plots=true"), ranks=2)
    assert "unknowns" in done.stdout and "mesh_error" in done.stdout.splitlines()[-1]
    first = summary("two")
    assert len(first["mesh_levels"]) > 1 and Path("two/mesh.png").exists()
    again = sets("mesh.lower=", "mesh.upper=", "mesh.file=two/refined.msh")
    again += sets(f"mesh.degree={first['mesh_degree']}")
    assert cli("run", "release.toml", "--out", "again", *again).returncode == 0
    assert [level["unknowns"] for level in summary("again")["mesh_levels"]] == [first["dofs"]]
    for name in "mass", "outflow_top", "outflow_bottom":
        assert observables("again")[name][-1] == pytest.approx(observables("two")[name][-1], 1e-4)


def test_a_run_that_is_stopped_between_levels_resumes():
    problem = tfpe.Problem(tfpe.interval(-9, 9), alpha=0.6, initial=tfpe.Dirac(0.3))

    def run(folder, each_level, resume=False):
        output = tfpe.Output(folder, plots=False, resume=resume)
        return tfpe.solve(problem, 0.01, output=output, each_level=each_level)

    with pytest.raises(tfpe.Stopped, match=r"while refining.*--resume"):
        run("out", lambda level: signal.raise_signal(signal.SIGUSR1))
    resumed, unbroken = [], []
    masses = [
        result.observables["var_x"][-1]
        for result in (run("out", resumed.append, True), run("whole", unbroken.append))
    ]
    assert len(unbroken) > 1 and resumed[0] == unbroken[0] and resumed[-1].error < 1e-5
    assert masses == pytest.approx([2 * tfpe.omega(1.6, 0.01)] * 2, rel=1e-5)
