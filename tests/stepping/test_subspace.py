"""The subspace gives the full space's results, and is left when it does not pay."""

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.fem.assembly import TimeDependentForm
from dolfinx_tfpe.fractional.history import DirectHistory
from dolfinx_tfpe.problem_file.shipped import FOLDER

import numpy as np
import pytest
import ufl
from dolfinx import fem

from support import balance, observables, relative_distance, run_tfpe, sets, summary, write

# Both spaces share the mesh, so its faults do not matter.
pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_tfpe.AccuracyWarning")


def well(cells=40, dimension=2, **changes):
    arguments = {
        "mesh": tfpe.box([-3] * dimension, [3] * dimension, cells),
        "alpha": 0.6,
        "force": lambda x: -x,
        "initial": tfpe.Dirac([1, 0.5, 0][:dimension]),
        "boundary": "reflecting",
    }
    return tfpe.Problem(**arguments | changes)


def bump(x):
    return ufl.exp(-ufl.dot(x, x))


CASES = {
    "shaken": (lambda: well(force=lambda x, t: -x + ufl.as_vector([ufl.sin(3 * t), 0])), {}),
    "a force that does not split": (
        lambda: well(force=lambda x, t: -x + ufl.as_vector([ufl.sin(x[0] - 3 * t), 0])),
        {},
    ),
    "degree 2, two stages": (lambda: well(23, degree=2, initial=bump), {"stages": 2}),
    "1D, finely": (lambda: well(4000, 1, initial=bump), {}),
    "3D": (lambda: well(11, 3, initial=bump), {}),
    "memory and decay": (lambda: well(alpha=None, memory="s + 2*s^0.6", decay=0.3), {}),
    "a source and a moving wall": (
        lambda: well(
            initial=0,
            source=lambda x, t: bump(x) * ufl.cos(t),
            boundary={"left": tfpe.Value(lambda t: ufl.sin(t)), "default": "reflecting"},
        ),
        {},
    ),
    "Gmsh": (
        lambda: well(
            mesh=tfpe.read_mesh(FOLDER / "escape.msh"), degree=2, boundary="absorbing", initial=1
        ),
        {},
    ),
    "a user's preconditioner": (lambda: well(initial=bump), {"petsc_options": {"pc_type": "sor"}}),
}


@pytest.mark.parametrize("name", CASES)
def test_it_is_the_default_and_keeps_the_tolerance(name):
    build, options = CASES[name]
    problem, times = build(), [0.01, 1]
    result = tfpe.solve(problem, 1, tolerance=1e-5, times=times, **options)
    right = tfpe.solve(problem, 1, tolerance=1e-7, stages=4, times=times, space="full")
    assert (result.space, right.space) == ("subspace", "full")
    assert max(relative_distance(result.fields[t], right.fields[t]) for t in times) < 1e-5
    if problem.source is None or problem.source == 0:
        kept = balance(result.observables) + result.observables.get("removed_decay", 0)
        np.testing.assert_allclose(kept, kept[0], rtol=1e-10)


@pytest.mark.parametrize("stages", [1, 3])
def test_a_given_grid(stages):
    projected, full = (
        tfpe.solve(well(), 1000, steps=60, stages=stages, space=space)
        for space in ("subspace", "full")
    )
    assert projected.space == "subspace" and relative_distance(projected.u, full.u) < 1e-7


def test_multigrid_on_each_stage():
    problem = well(11, 3, initial=bump)
    options = {"stage_pc_type": "gamg"}
    found = tfpe.solve(problem, 1, steps=20, space="subspace", petsc_options=options)
    assert found.space == "subspace"
    assert relative_distance(found.u, tfpe.solve(problem, 1, steps=20, space="full").u) < 1e-7


def test_it_is_left_when_it_is_outgrown():
    problem = well(alpha=1, diffusivity=1e-3, force=lambda x: 9 * ufl.as_vector([-x[1], x[0]]))
    auto, full = (tfpe.solve(problem, 1, steps=60, space=space) for space in ("auto", "full"))
    assert auto.space == "full" and relative_distance(auto.u, full.u) < 1e-7


def line(**changes):
    arguments = {"alpha": 0.75, "initial": tfpe.Dirac(0.25), "boundary": "reflecting"}
    return tfpe.Problem(tfpe.interval(0, 1, 200), **arguments | changes)


@pytest.mark.parametrize(
    "changes",
    [
        {"force": "sin(x*t)"},
        {"force": "cos(x + sqrt(t))"},
        {"force": "where(t < 0.7, sin(x - t), cos(3*x*t))"},
        {"diffusivity": "1e-4 + x^4 * (2 + sin(3*x - t))"},
        {"reaction": "20 * exp(-100 * (t - 1 - x/10)^2)"},
    ],
    ids=lambda changes: next(iter(changes.values())),
)
def test_operators_that_do_not_split(changes):
    projected, full = (
        tfpe.solve(line(**changes), 2, steps=150, stages=2, space=space)
        for space in ("subspace", "full")
    )
    assert projected.space == "subspace" and relative_distance(projected.u, full.u) < 1e-8
    kept = balance(projected.observables) + projected.observables.get("removed_reaction", 0)
    np.testing.assert_allclose(kept, 1, rtol=1e-10)


def test_an_operator_that_does_not_split_is_assembled_rarely(monkeypatch):
    times, remainder = [], TimeDependentForm.remainder
    monkeypatch.setattr(
        TimeDependentForm, "remainder", lambda form, at: times.extend(at) or remainder(form, at)
    )
    tfpe.solve(line(force="sin(x - t)"), 5, steps=300, space="subspace")
    assert 20 < len(times) < 3 * 300 / 8


@pytest.mark.parametrize(
    ("changes", "options", "reason"),
    [
        ({}, {"history": DirectHistory}, "History of your own"),
        ({}, {"tolerance": 1e-11, "stages": 5}, "so tight a tolerance"),
        ({"force": "exp(-1000*(x - 9*t)^2)"}, {}, "no sum of 24 products"),
        ({"alpha": "0.5 + 0.2*x"}, {"steps": 5}, "differs from place to place"),
    ],
)
def test_a_subspace_that_was_asked_for_is_not_dropped_silently(changes, options, reason):
    problem = line(initial=1, **changes)
    with pytest.warns(tfpe.AccuracyWarning, match=f"cannot be honoured.*{reason}"):
        assert tfpe.solve(problem, 0.1, space="subspace", **options).space == "full"


@pytest.mark.parametrize("key", ["diffusivity", "source"])
def test_a_constant_that_the_user_changes_between_steps(key):
    found = []
    for space in "subspace", "full":
        mesh = tfpe.interval(0, 1, 100)
        value = fem.Constant(mesh, 1.0)
        problem = tfpe.Problem(mesh, alpha=0.7, initial=tfpe.Dirac(0.3), **{key: value})
        for step in tfpe.evolve(problem, 0.1, steps=10, space=space):
            value.value = 1 + 30 * step.t
        found.append(step.u)
    assert relative_distance(*found) < 1e-8


def test_the_search_for_a_first_step_from_zero_is_no_reason_to_leave():
    wall = {"left": tfpe.Value(lambda t: ufl.sin(t)), "default": "reflecting"}
    mesh = tfpe.box([-5, -5], [5, 5], 120)
    problem = well(mesh=mesh, initial=0, source=lambda x, t: bump(x) * ufl.cos(t), boundary=wall)
    assert tfpe.solve(problem, 10).space == "subspace"


def test_the_rate_over_a_barrier():
    """The flux at the exit is a millionth of those within the well."""
    problem = tfpe.Problem(
        tfpe.box([-1.6, 0], [0.6, 1], [160, 8]),
        alpha=1,
        potential=lambda x: 14 * (x[0] ** 2 - 1) ** 2,
        initial=lambda x: ufl.exp(-50 * (x[0] + 1) ** 2),
        boundary={"right": "absorbing", "default": "reflecting"},
    )
    auto, full = (tfpe.solve(problem, 100, space=s).observables for s in ("auto", "full"))
    assert auto["rate_right"][-1] == pytest.approx(full["rate_right"][-1], rel=1e-4)


def test_the_rate_over_a_shaken_barrier():
    problem = tfpe.Problem(
        tfpe.interval(-1.6, 0.6, 400),
        alpha=0.8,
        potential="14*(x^2 - 1)^2 + x*sin(t)",
        initial="exp(-50*(x + 1)^2)",
        boundary={"right": "absorbing", "default": "reflecting"},
    )
    projected = tfpe.solve(problem, 2, space="subspace")
    found = projected.observables
    right = tfpe.solve(problem, grid=found["t"], space="full").observables["rate_right"]
    assert projected.space == "subspace" and found["rate_right"].min() >= 0
    late = found["t"] > 0.3
    np.testing.assert_allclose(found["rate_right"][late], right[late], rtol=1e-4)


def test_very_long_steps_are_no_reason_to_leave():
    result = tfpe.solve(line(force=1), 1e12, space="subspace")
    assert result.space == "subspace"
    assert result.observables["mean_x"][-1] == pytest.approx(1 / (np.e - 1), rel=1e-5)


def test_resuming_on_other_ranks(cli):
    write(
        "well.toml",
        """
        equation = { alpha = 0.6, force = ["-x + sin(t)", "-y"], initial.point = [1, 0.5] }
        mesh = { lower = [-3, -3], upper = [3, 3], cells = [40, 40] }
        time.end = 0.1
        output.plots = false
        """,
    )
    run_tfpe("run", "well.toml", "--out", "out", ranks=2)
    assert summary("out")["space"] == "subspace"
    assert cli("run", "well.toml", "--out", "out", "--resume", *sets("time.end=3")).returncode == 0
    assert summary("out")["space"] == "subspace"
    assert cli("run", "well.toml", *sets("time.end=3", "time.space=full")).returncode == 0
    found, right = observables("out"), observables("results/well")
    for name in "mass", "mean_x", "var_y", "outflow_right":
        assert found[name][-1] == pytest.approx(right[name][-1], abs=2e-6)
    np.testing.assert_allclose(balance(found), 1, rtol=1e-10)
