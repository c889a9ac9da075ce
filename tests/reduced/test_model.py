"""The reduced model solves shifted systems as the mesh does, and keeps the mass exactly."""

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.fem.system import discretise
from dolfinx_tfpe.reduced.model import ReducedModel
from dolfinx_tfpe.reduced.sketch import Sketch

import numpy as np
import pytest


@pytest.fixture(params=["reflecting", "absorbing"])
def system(request):
    problem = tfpe.Problem(tfpe.interval(-3, 3, 300), alpha=1, force=-1, boundary=request.param)
    return discretise(problem, 1)


def test_two_real_poles_serve_complex_shifts(system):
    model, n = ReducedModel(system, {}), system.size
    load, factors = np.eye(1, n, n // 3), system.operator.factors(np.ones(1))[0]
    following = load
    for shift in 1, 30, 30:
        model.set_pole([shift, *factors])
        following = model.add_krylov(following, 12)
    assert model.basis.count == 36
    free, dense = system.dirichlet.free > 0, model.images(np.eye(n), [False])[0].transpose(0, 2, 1)
    for shift in 0.3, 2 + 2j, 50j:
        weights = [shift, *factors]
        right = np.linalg.solve(np.tensordot(weights, dense, 1)[free][:, free], load[0, free])
        x = np.linalg.solve(np.tensordot(weights, model.operators, 1), model.tested(load)[0])
        assert abs(model.basis.nodal(x)[free] - right).max() < 1e-7 * abs(right).max()


@pytest.mark.parametrize("has_mass", [True, False])
def test_any_basis_balances_the_mass(system, has_mass):
    model, free = ReducedModel(system, {}), system.dirichlet.free
    load, *vectors = np.random.default_rng(1).random((4, system.size)) * free
    volumes = system.M @ free
    for vector in vectors:
        model.basis.embed(vector - (not has_mass) * free * (volumes @ vector) / (volumes @ free))
    weights = np.array([2, *system.operator.factors(np.ones(1))[0]])
    x = np.linalg.solve(np.tensordot(weights, model.operators, 1), model.tested(load[None])[0])
    left = np.einsum("q,qbc,b->", weights, model.booked, x)
    assert 2 * model.masses @ x + left == pytest.approx(load.sum(), rel=1e-12)
    assert model.basis.count == 3 + (not has_mass)


def test_the_models_are_nested(system):
    model, vectors = ReducedModel(system, {}), np.random.default_rng(2).random((6, system.size))
    found = []
    for vector in vectors * system.dirichlet.free:
        model.basis.embed(vector)
        found.append(model.operators[:, 1:3, :3])
    np.testing.assert_allclose(found[-1], found[2], atol=1e-10)


def test_compression_rotates_the_tables(system):
    model, random = ReducedModel(system, {}), np.random.default_rng(3)
    rows = np.array([model.basis.embed(row) for row in random.random((8, system.size))])
    model.compress(rows[0], rows[1:3], 1e-10)
    anew = ReducedModel(system, {}, model.basis)
    assert len(model.free) == 3
    for table in "operators", "booked", "masses":
        np.testing.assert_allclose(getattr(model, table), getattr(anew, table), atol=1e-9)


def test_the_sketch_measures_the_error_of_a_residual(system):
    model, random = ReducedModel(system, {}), np.random.default_rng(4)
    sketch, free, ratios = Sketch(model), system.dirichlet.free, []
    model.set_pole([1, *system.operator.factors(np.ones(1))[0]])
    for waves in range(1, 100, 4):
        sketch.renew()
        residual = np.sin(waves * np.arange(system.size) / 100 + random.random()) * free
        residual -= free * residual.sum() / free.sum()
        (error,) = system.norms(model.shifted.solve(residual, 1e-12)[None])
        ratios.append(np.linalg.norm(sketch.tested(residual[None])) / error)
    assert 1 / 4 < min(ratios) < np.median(ratios) < 1.5 and max(ratios) < 3
