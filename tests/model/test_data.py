"""Coefficients, starts, boundaries and observables, through the Python API."""

import math

import dolfinx_tfpe as tfpe
from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem

from support import balance, relative_distance, sine


def cloud(x):
    return ufl.exp(-ufl.dot(x, x))


def count_calls(monkeypatch, name):
    calls, original = [], getattr(fem, name)
    monkeypatch.setattr(fem, name, lambda *args: calls.append(name) or original(*args))
    return calls


@pytest.mark.slow
def test_separable_data_are_assembled_once_and_other_data_give_the_same(monkeypatch):
    matrices = count_calls(monkeypatch, "assemble_matrix")
    vectors = count_calls(monkeypatch, "assemble_vector")

    def solve(wave, steps):
        del matrices[:], vectors[:]
        source = lambda x, t: tfpe.omega(0.3, t) * (1.5 + wave(x, t))  # noqa: E731
        mesh = tfpe.interval(0, 1, 16)
        problem = tfpe.Problem(mesh, alpha=0.3, force=wave, source=source, initial=sine)
        return tfpe.solve(problem, end=2, steps=steps).u, len(matrices) + len(vectors)

    def split(x, t):
        return ufl.sin(x[0]) * ufl.cos(t) - ufl.cos(x[0]) * ufl.sin(t)

    separated, assemblies = solve(split, 20)
    general, many = solve(lambda x, t: ufl.sin(x[0] - t), 20)
    assert solve(split, 40)[1] == assemblies < 12 < many
    assert relative_distance(general, separated) < 1e-11


@pytest.mark.slow
@pytest.mark.parametrize("through", ["update", "the loop"])
def test_a_function_that_the_user_updates(through):
    mesh = tfpe.box([-3, -3], [3, 3], 12)
    flow = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (2,))))

    def update(t):
        flow.interpolate(lambda x: np.array([-0.3 * x[1] * np.cos(t), 0.3 * x[0] + t]))

    def force(x, t):
        return [-0.3 * x[1] * ufl.cos(t), 0.3 * x[0] + t]

    data = {"alpha": 0.6, "initial": cloud, "boundary": "reflecting"}
    if through == "update":
        options = {"end": 1, "tolerance": 1e-4}
        found = tfpe.solve(tfpe.Problem(mesh, force=flow, update=update, **data), **options).u
    else:
        options = {"end": 1, "stages": 1, "steps": 10, "grading": 1}
        for step in tfpe.evolve(tfpe.Problem(mesh, force=flow, **data), **options):
            found = step.u
            update(step.t + 0.1)
    expected = tfpe.solve(tfpe.Problem(mesh, force=force, **data), **options).u
    assert relative_distance(found, expected) < 1e-9


@pytest.mark.slow
def test_matrix_diffusivity_friction_and_a_users_functional():
    alpha, t = 0.7, 0.2
    problem = tfpe.Problem(
        tfpe.box([-10, -10], [10, 10], 30),
        degree=2,
        alpha=alpha,
        diffusivity=[[2, 0.5], [0.5, 1]],
        friction=4,
        force=[1, 0],
        initial=cloud,
        boundary="reflecting",
        functionals={"xy": lambda u, x, t: x[0] * x[1] * u},
    )
    seen = tfpe.solve(problem, end=t, steps=10).observables
    clock = t**alpha / math.gamma(1 + alpha)
    assert np.ptp(seen["mean_x"]) == pytest.approx(clock / 4, rel=1e-4)
    assert np.ptp(seen["var_y"]) == pytest.approx(2 * clock, rel=1e-4)
    assert np.ptp(seen["xy"] / seen["mass"]) == pytest.approx(2 * 0.5 * clock, rel=1e-4)


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.filterwarnings("ignore:the release lies on an absorbing wall")
def test_a_dirac_start_has_its_mass_and_place_anywhere(cell_type):
    dimension = 3 if cell_type.endswith("hedron") else 2
    mesh = tfpe.box([0] * dimension, [1] * dimension, 4, cell_type=cell_type)
    for point in [0.31, 0.47, 0.12], [0.5, 0.25, 0.75], [0, 0, 0], [1, 1, 1], [1, 0.4, 0.5]:
        start = tfpe.Dirac(point[:dimension], weight=2.5)
        seen = next(tfpe.evolve(tfpe.Problem(mesh, alpha=0.5, initial=start), end=1)).observables
        assert seen["mass"] == pytest.approx(2.5, rel=1e-12)
        assert [seen["mean_x"], seen["mean_y"]] == pytest.approx(point[:2], abs=1e-12)


@pytest.mark.parametrize("stages", [1, 3])
@pytest.mark.parametrize("cells", [6, 40], ids=["LU", "iterative"])
def test_mass_plus_outflow_balances_the_sources(stages, cells):
    problem = tfpe.Problem(
        tfpe.box([0, 0], [1, 1], cells),
        alpha=0.4,
        force=lambda x, t: [ufl.sin(t), x[0]],
        source=lambda x, t: 2 * x[0] * tfpe.omega(0.4, t),
        initial=1.0,
        boundary={
            "left": tfpe.Value(lambda x, t: 1 + t * x[1]),
            "right": tfpe.Inflow(lambda x, t: 2 * t),
            "top": tfpe.Robin(lambda x, t: 1 + t),
        },
    )
    seen = tfpe.solve(problem, end=3, steps=20, stages=stages).observables
    produced = seen["t"] ** 0.4 / math.gamma(1.4)
    np.testing.assert_allclose(balance(seen), 1 + produced, rtol=0, atol=1e-10)
    np.testing.assert_allclose(seen["outflow_right"], -(seen["t"] ** 2), atol=1e-10)
    assert seen["rate_right"][-1] == pytest.approx(-6, rel=1e-9 if stages > 1 else 0.1)


def test_any_dolfinx_mesh_with_boundaries_by_function():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 8, 8)
    door = {"door": lambda x: np.isclose(x[0], 0) & (x[1] <= 0.5)}
    walls = {"default": "reflecting", "door": "absorbing"}
    problem = tfpe.Problem(mesh, alpha=1, initial=1, facets=door, boundary=walls)
    seen = tfpe.solve(problem, end=30, tolerance=1e-3).observables
    assert seen["outflow_door"][-1] == pytest.approx(1)


def test_drift_that_dominates_is_reported_once_with_a_size_that_does():
    def solve(cells):
        problem = tfpe.Problem(tfpe.interval(0, 1, cells), alpha=0.5, force=100, initial=sine)
        return tfpe.solve(problem, end=1e-5, steps=10)

    with pytest.warns(tfpe.AccuracyWarning, match=r"Péclet number is 5\b.*size of 0\.02") as caught:
        solve(10)
    assert sum("Péclet" in str(warning.message) for warning in caught) == 1
    assert not solve(51).warnings


def test_a_force_that_grows_is_reported_when_it_dominates():
    mesh = tfpe.interval(0, 1, 10)
    problem = tfpe.Problem(mesh, alpha=1, force=lambda x, t: t, initial=0.0)
    assert not tfpe.solve(problem, end=15, steps=30).warnings
    with pytest.warns(tfpe.AccuracyWarning, match="Péclet"):
        tfpe.solve(problem, end=30, steps=30)


def test_an_undershoot_is_reported_with_a_size_that_does():
    def solve(cells):
        problem = tfpe.Problem(tfpe.interval(0, 1, cells), alpha=0.8, initial=tfpe.Dirac(0.43))
        return tfpe.solve(problem, end=1e-4)

    with pytest.warns(tfpe.AccuracyWarning, match=r"undershoots to -\d") as caught:
        solve(10)
    (message,) = (str(each.message) for each in caught if "undershoots" in str(each.message))
    size = float(message.split("size of ")[1].split(",")[0])
    assert not any("undershoots" in text for text in solve(math.ceil(1 / size)).warnings)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"alpha": 0}, r"alpha: must lie in \(0, 1\]"),
        ({"force": [1, 2]}, "force: must be a list of length 1"),
        ({"force": lambda x, t: math.sin(t)}, "force: .*ufl.sin"),
        ({"force": lambda x: x[1]}, "force: "),
        ({"force": 1, "potential": 1}, "potential: cannot be combined"),
        ({"diffusivity": lambda x: x[0] - 0.5}, "diffusivity: must be positive"),
        ({"diffusivity": lambda x, t: 0.5 - t}, "diffusivity: must be positive"),
        ({"friction": 0}, "friction: "),
        ({"initial": tfpe.Dirac(1.001)}, "initial: .* outside the mesh"),
        ({"initial": tfpe.Nodal(np.ones(3))}, "initial: needs 9 nodal values"),
        ({"initial": lambda x: 1 / x[0]}, "initial: is not finite"),
        ({"source": lambda x, t: 1 / t}, "source: cannot be integrated"),
        ({"source": lambda x: ufl.sqrt(x[0] - 2)}, "source: is not finite"),
        ({"boundary": {"top": "absorbing"}}, "boundary.top: .*left, right"),
        ({"boundary": {"left": "reflective"}}, "Did you mean 'reflecting'"),
        ({"family": "DG"}, "family: "),
        ({"functionals": {"mass": lambda u, x, t: u}}, "functionals.mass: "),
    ],
)
def test_bad_data_are_named(data, message):
    with pytest.raises(tfpe.InputError, match=message):
        tfpe.evolve(tfpe.Problem(tfpe.interval(0, 1, 8), **{"alpha": 0.5, **data}), end=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerence": 1e-3}, "Did you mean 'tolerance'"),
        ({"steps": 10, "tolerance": 1e-3}, "cannot be combined"),
        ({"stages": 6}, "stages: "),
        ({"times": [2]}, "times: "),
        ({"probes": [[2]]}, "probes: .* outside"),
        ({"grid": [0, 0.5, 0.4, 1]}, "grid: "),
        ({"petsc_options": {"pc_type": "nonsense"}}, "petsc_options: "),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(tfpe.InputError, match=message):
        tfpe.evolve(tfpe.Problem(tfpe.interval(0, 1, 8), alpha=0.5), end=1, **options)
