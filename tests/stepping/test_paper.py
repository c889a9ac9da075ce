"""Le, McLean and Mustapha's tables, figures and theorems."""

import math

import dolfinx_tfpe as tfpe

import numpy as np
import pytest
import ufl

import paper_random_data
import paper_tables
from paper_problems import first_moment, known_solution, shaken_well
from support import norm, sine

ENTRIES = paper_tables.printed_entries()


def entry(**wanted):
    (found,) = (e for e in ENTRIES if all(getattr(e, k) == v for k, v in wanted.items()))
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    "printed",
    [
        *(e for e in ENTRIES if e.steps == 80),
        entry(table=1, grading=1.6, steps=640),
        entry(table=2, alpha=0.25, steps=640),
        entry(table=3, alpha=0.5, cells=8),
    ],
    ids=str,
)
def test_tables(printed):
    assert paper_tables.error(printed) == pytest.approx(printed.error, rel=0.005)


@pytest.mark.slow
def test_accurate_quadrature_is_the_default():
    found = paper_tables.error(entry(table=2, alpha=0.25, steps=640), accurate=True)
    assert found == pytest.approx(6.02e-3, rel=0.005)


def test_first_moment():
    assert first_moment(np.ones(1))[0] == pytest.approx(0.280929208315, abs=1e-11)
    seen = tfpe.solve(shaken_well(9, 1800), end=10, times=[1, 4, 10]).observables
    saved = np.isin(seen["t"], [1, 4, 10])
    np.testing.assert_allclose(seen["mean_x"][saved], first_moment(seen["t"][saved]), atol=1e-6)


@pytest.mark.parametrize(("steps", "cells"), [(10, 1000), (100, 20), (1000, 162)])
def test_random_data_stay_stable(steps, cells):
    t, growth = paper_random_data.norms(steps, cells)
    assert t[-1] == 40
    # All the mass, 9, in a unit Gaussian would have 1.95 times the first norm.
    assert growth.max() < 2.4


def reference_scheme(alpha, nodes, grid, u):
    """Section 5's linear system with dense matrices, for F = x + sin t and no source."""
    h, inner = np.diff(nodes), slice(1, -1)

    def assemble(blocks):
        matrix = np.zeros((len(nodes),) * 2)
        for p, block in enumerate(blocks):
            matrix[p : p + 2, p : p + 2] += block
        return matrix[inner, inner]

    def omega(n, j):
        ages = np.maximum(grid[n] - grid[j - 1 : j + 1], 0)
        return -np.diff(ages**alpha)[0] / math.gamma(1 + alpha)

    local_mass = np.array([[2, 1], [1, 2]]) / 6
    M, U = assemble(size * local_mass for size in h), [u[inner]]
    for n in range(1, len(grid)):
        F = nodes + np.sin(grid[n])
        B = assemble(
            np.array([[1, -1], [-1, 1]]) / h[p] - np.outer([-1, 1], local_mass @ F[p : p + 2])
            for p in range(len(h))
        )
        past = sum(((omega(n, j) - omega(n - 1, j)) * U[j] for j in range(1, n)), 0 * U[0])
        U.append(np.linalg.solve(M + omega(n, n) * B, M @ U[-1] - B @ past))
    return U[-1]


@pytest.mark.parametrize("alpha", [0.4, 1.0], ids=["the paper's system", "implicit Euler"])
def test_one_stage_on_uneven_cells_and_steps(alpha):
    random = np.random.default_rng(1)
    nodes, grid = (np.cumsum([0, *random.uniform(0.02, 0.1, n)]) for n in (12, 30))
    grid /= 10
    values = np.array([0, *random.uniform(1, 2, 11), 0])
    mesh = tfpe.interval(nodes=nodes)
    force = lambda x, t: x[0] + ufl.sin(t)  # noqa: E731
    u = tfpe.solve(
        tfpe.Problem(mesh, alpha=alpha, force=force, initial=tfpe.Nodal(values)),
        grid=grid,
        stages=1,
    ).u
    found = u.x.array[np.argsort(u.function_space.tabulate_dof_coordinates()[:, 0])][1:-1]
    np.testing.assert_allclose(found, reference_scheme(alpha, nodes, grid, values), rtol=1e-9)


def test_the_force_stands_outside_the_fractional_derivative():
    """With F = t the mean is 0.376126. Storing Bʲ Uʲ would give twice that."""
    mesh = tfpe.interval(-25, 25, 500)
    problem = tfpe.Problem(mesh, alpha=0.5, force=lambda x, t: t, initial=tfpe.Dirac(0.0))
    for options, error in ({}, 1e-6), ({"stages": 1, "steps": 400}, 2e-3):
        mean = tfpe.solve(problem, end=1, **options).observables["mean_x"][-1]
        assert mean == pytest.approx(0.376126, abs=error)


def distances_from_the_start(alpha, slope, **options):
    """‖u(t) − u₀‖² for F = slope·x + sin(t)/4, g = 1 and u₀ = sin πx on (0, 1)."""
    problem = tfpe.Problem(
        tfpe.interval(0, 1, 32),
        alpha=alpha,
        force=lambda x, t: slope * x[0] + 0.25 * ufl.sin(t),
        source=1.0,
        initial=sine,
    )
    first, *steps = tfpe.evolve(problem, end=0.5, **options)
    squares = [norm(step.u, step.u.x.array - first.u.x.array) ** 2 for step in steps]
    return np.array([step.t for step in steps]), np.array(squares)


@pytest.mark.parametrize("alpha", [0.6, 0.9])
def test_stability_bounds_of_section_3(alpha):
    C_F, h1_squared = 1 + 0.75**2, (1 + np.pi**2) / 2
    t, found = distances_from_the_start(alpha, slope=0.5, steps=30)
    start = C_F * t**alpha / (2 * alpha - 1) * h1_squared
    assert np.all((found > 0) & (found <= (t ** (2 - alpha) / 4 + start) / (1 - alpha) ** 2))

    t, found = distances_from_the_start(alpha, slope=-0.5, steps=30)
    growth = tfpe.mittag_leffler(alpha / 2, np.minimum(5 / 8 * C_F * t**alpha / (1 - alpha), 5))
    assert np.all(found <= growth * (t ** (2 - alpha) / 2 + start) / (1 - alpha) ** 2)


@pytest.mark.parametrize("alpha", [0.6, 1.0])
def test_stability_bound_of_section_4(alpha):
    C_F, h2_squared = 1 + 0.75**2 + 0.5**2, (1 + np.pi**2 + np.pi**4) / 2
    C_1, C_2, C_3 = 24 * C_F * (1 + 2 * C_F), 6 * (1 + 2 * C_F), 6 * C_F * (1 + 4 * C_F)
    t, found = distances_from_the_start(alpha, slope=-0.5, stages=1, steps=200, grading=1)
    # E_α increases, so capping its argument only sharpens the bound.
    growth = tfpe.mittag_leffler(
        alpha, np.minimum(C_1 * t ** (2 * alpha) / math.gamma(1 + alpha), 1)
    )
    data = C_2 * t + C_3 * h2_squared * (1 + t ** (2 * alpha - 1) / (2 * alpha - 1))
    assert np.all((found > 0) & (found <= t * growth * data))


def test_without_a_force_the_norm_never_exceeds_its_first_value():
    problem = tfpe.Problem(tfpe.interval(0, 1, 200), alpha=0.3, initial=tfpe.Random(3))
    first, *later = (norm(step.u) for step in tfpe.evolve(problem, end=5, stages=1, steps=60))
    assert max(later) <= first


@pytest.mark.slow
def test_in_1d_the_ritz_projection_is_the_interpolant_and_l2_is_nearer():
    base = known_solution(0.5, cells=6)
    starts = {}
    for projection in "interpolation", "ritz", "l2":
        options = {"initial": base.initial, "exact": base.exact, "quadrature_degree": 14}
        problem = tfpe.Problem(base.mesh, alpha=0.5, projection=projection, **options)
        starts[projection] = next(tfpe.evolve(problem, end=1))
    nodal = starts["interpolation"]
    np.testing.assert_allclose(starts["ritz"].u.x.array, nodal.u.x.array, atol=1e-13)
    assert starts["l2"].observables["error_l2"] < 0.5 * nodal.observables["error_l2"]
