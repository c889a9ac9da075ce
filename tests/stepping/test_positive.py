"""`positive`: never below zero, mass conserved, second order, and Boltzmann exact."""

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.compat import geometry_dofmap

import numpy as np
import pytest
import ufl

from support import MESHES, balance, observables, orders, run_tfpe, sets, sine, write


def shaken(mesh, seed=0):
    """Moves the inner nodes, so that many cells are obtuse."""
    x, d = mesh.geometry.x, mesh.topology.dim
    width = np.ptp(x[geometry_dofmap(mesh)[0], 0])
    inner = ((x[:, :d] > 1e-9) & (x[:, :d] < 1 - 1e-9)).all(axis=1)
    x[inner, :d] += width * np.random.default_rng(seed).uniform(-0.22, 0.22, (inner.sum(), d))
    return mesh


MESH = {
    "interval": (lambda: tfpe.interval(0, 1, 30), [0.41]),
    "obtuse triangles": (lambda: shaken(tfpe.box([0, 0], [1, 1], 9)), [0.41, 0.3]),
    "quadrilaterals": (lambda: tfpe.box([0, 0], [1, 1], 8, cell_type="quadrilateral"), [0.41, 0.3]),
    "Gmsh tetrahedra": (lambda: tfpe.read_mesh(MESHES / "brick_22.msh"), [0.41, 0.3, 0.2]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MESH)
@pytest.mark.parametrize(
    "options", [{"steps": 5, "grading": 1}, {"steps": 40, "stages": 1}, {"tolerance": 1e-4}]
)
def test_any_drift_and_any_step(name, options):
    build, point = MESH[name]
    for alpha, diffusivity in (0.3, 1), (0.95, 1e-4):
        problem = tfpe.Problem(
            build(),
            alpha=alpha,
            diffusivity=diffusivity,
            force=lambda x, t: 3 * ufl.cos(5 * t) * (x - ufl.as_vector([0.1] * len(x))),
            initial=tfpe.Dirac(point),
            boundary=tfpe.Robin(0.5),
            positive=True,
        )
        result = tfpe.solve(problem, 2, times=[0.013, 0.77], **options)
        assert result.observables["min"].min() >= 0
        assert all(u.x.array.min() >= 0 for u in result.fields.values())
        np.testing.assert_allclose(balance(result.observables), 1, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, 2])
def test_second_order_in_space(dimension):
    def shape(x):
        # With F = 2 e_x, this mode has the eigenvalue dπ² + 1.
        return ufl.exp(x[0]) * sine(x) * (ufl.sin(np.pi * x[1]) if dimension > 1 else 1)

    def error(cells):
        problem = tfpe.Problem(
            shaken(tfpe.box([0] * dimension, [1] * dimension, cells)),
            alpha=0.6,
            force=[2, 0][:dimension],
            initial=shape,
            exact=lambda x, t: (
                tfpe.mittag_leffler(0.6, -(dimension * np.pi**2 + 1) * t**0.6) * shape(x)
            ),
            positive=True,
        )
        return tfpe.solve(problem, 0.1, steps=20).observables["error_l2"][-1]

    assert orders([error(cells) for cells in (8, 16, 32)]).min() > 1.8


def test_the_order_in_time_is_kept():
    problem = tfpe.Problem(
        tfpe.interval(0, 1, 30), alpha=0.6, force=5, initial=tfpe.Dirac(0.3), positive=True
    )
    *masses, right = (
        tfpe.solve(problem, 0.1, steps=steps).observables["mass"][-1] for steps in (16, 32, 256)
    )
    assert orders(abs(np.array(masses) - right))[0] > 2.8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the potential changes too sharply")
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_boltzmanns_equilibrium_is_exact_at_the_nodes(dimension):
    def potential(x, sin=ufl.sin):
        return 6 * sin(5 * x[0]) + 4 * x[0] * x[dimension - 1]

    mesh = tfpe.box([0] * dimension, [1] * dimension, 5)
    problem = tfpe.Problem(
        mesh, alpha=1, potential=potential, initial=1, boundary="reflecting", positive=True
    )
    u = tfpe.solve(problem, 1e6, steps=30, stages=1, grading=1).u
    ratios = u.x.array * np.exp(potential(u.function_space.tabulate_dof_coordinates().T, np.sin))
    np.testing.assert_allclose(ratios, ratios[0], rtol=1e-7)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"degree": 2}, "needs degree 1"),
        ({"initial": lambda x: x[0] - 0.5}, "initial: falls to -0.5"),
        ({"boundary": tfpe.Value(-1)}, "is negative"),
        ({"source": -5}, "takes away more than is there"),
    ],
)
def test_what_it_cannot_cover_is_refused(changes, words):
    arguments = {"alpha": 0.5, "initial": 1, "positive": True} | changes
    with pytest.raises((tfpe.InputError, tfpe.SolverError), match=words):
        tfpe.solve(tfpe.Problem(tfpe.interval(0, 1, 8), **arguments), 1)


def test_a_form_that_says_it_is_stabilised_gets_no_peclet_warning():
    class Streamline(tfpe.WeakForm):
        stabilised = True

        def operator(self, w, v):
            return super().operator(w, v) + 7 * ufl.dot(ufl.grad(w), ufl.grad(v)) * self.data.dx

    arguments = {"mesh": tfpe.interval(0, 1, 8), "alpha": 1, "force": 100, "initial": sine}
    assert not tfpe.solve(tfpe.Problem(form=Streamline, **arguments), 1e-3).warnings
    with pytest.warns(tfpe.AccuracyWarning, match="Péclet.*mesh.positive"):
        tfpe.solve(tfpe.Problem(**arguments), 1e-5)


@pytest.mark.slow
def test_with_losses_and_periodic_sides_on_three_ranks(cli):
    write(
        "torus.toml",
        """
        mesh = { lower = [0, 0], upper = [1, 1], cells = [9, 8], positive = true }
        boundary = { left = "periodic", right = "periodic", top = "outlet" }
        time = { end = 1, steps = 12 }
        output.plots = false
        [equation]
        memory = "s + 2*s^0.6"
        decay = 0.2
        reaction = "x > 0.5"
        diffusivity = 0.01
        force = ["4", "sin(3*t)"]
        initial.point = [0.9, 0.4]
        """,
    )
    run_tfpe("run", "torus.toml", "--out", "three", ranks=3)
    assert cli("run", "torus.toml", "--out", "one", *sets("output.fields=none")).returncode == 0
    one, three = observables("one"), observables("three")
    assert three["min"].min() >= 0
    kept = balance(three) + three["removed_decay"] + three["removed_reaction"]
    np.testing.assert_allclose(kept, 1, rtol=1e-10)
    np.testing.assert_allclose(three["mean_y"], one["mean_y"], rtol=1e-7)
