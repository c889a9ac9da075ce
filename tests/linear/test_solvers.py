"""The linear solvers, their options, and what a process is left with."""

import contextlib
import gc
import resource
from pathlib import Path

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.running.simulation import Simulation
from dolfinx_tfpe.stepping.settings import Settings

import numpy as np
import pytest
import ufl

from support import decaying_mode, relative_distance, run_text, sine


def well(dimension, cells):
    return tfpe.Problem(
        tfpe.box([-3] * dimension, [3] * dimension, cells),
        alpha=0.75,
        force=lambda x, t: -x + ufl.as_vector([ufl.sin(t), 0, 0][:dimension]),
        initial=lambda x: ufl.exp(-ufl.dot(x, x)),
        degree=2,
    )


@pytest.mark.slow
@pytest.mark.parametrize("stages", [1, 3, 5])
@pytest.mark.parametrize(("dimension", "cells"), [(2, 20), (3, 5)])
@pytest.mark.filterwarnings("ignore::dolfinx_tfpe.AccuracyWarning")
def test_default_solvers_match_lu_from_tiny_steps_to_huge_ones(dimension, cells, stages):
    problem = well(dimension, cells)
    options = {"grid": [0, 1e-12, 1e-4, 0.1, 10, 1e4], "stages": stages}
    direct = tfpe.solve(problem, petsc_options={"pc_type": "lu"}, **options).u
    assert relative_distance(tfpe.solve(problem, **options).u, direct) < 1e-8


@pytest.mark.parametrize("stages", [1, 3])
@pytest.mark.parametrize("block_solver", ["lu", "gamg"])
def test_preconditioning_stage_by_stage(stages, block_solver):
    problem, options = well(2, 20), {"end": 10, "steps": 10, "stages": stages}
    found = tfpe.solve(problem, petsc_options={"stage_pc_type": block_solver}, **options).u
    assert relative_distance(found, tfpe.solve(problem, **options).u) < 1e-8


def test_a_factorisation_is_reused_while_nothing_changes():
    problem = tfpe.Problem(tfpe.interval(0, 1, 50), alpha=0.5, initial=sine)
    simulation = Simulation(problem, Settings(end=1, steps=50, grading=1))
    assert len(list(simulation.run())) == 51
    assert simulation.loop.spaces.full.solver.builds == 1
    simulation.destroy()


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "richardson", "pc_type": "none", "ksp_max_it": 3},
        {"ksp_type": "preonly", "pc_type": "jacobi"},
    ],
    ids=["diverged", "reported as converged"],
)
def test_users_options_win_and_their_failure_is_an_error(options):
    with pytest.raises(tfpe.SolverError, match="did not converge"):
        tfpe.solve(well(2, 20), end=1, steps=3, petsc_options=options)


def resident_megabytes():
    gc.collect()
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return pages * resource.getpagesize() / 1e6


@pytest.mark.slow
def test_many_solves_leak_neither_memory_nor_communicators():
    """MPICH has 2,048 communicators. Half of these runs are abandoned."""
    for count in range(1, 1101):
        problem = tfpe.Problem(tfpe.interval(0, 1, 200), alpha=0.5, initial=1.0)
        steps = tfpe.evolve(problem, end=1, steps=2, stages=1)
        assert next(steps).t == 0
        if count % 2:
            assert list(steps)[-1].t == 1
        if count == 300:
            early = resident_megabytes()
    assert resident_megabytes() < early + 10


def test_small_lengths_and_times_change_nothing():
    """Nanometres and microseconds, with the diffusivity to match."""
    masses = []
    for length, time in (1.0, 1.0), (1e-9, 1e-6):
        problem = tfpe.Problem(
            tfpe.box([0, 0], [length, length], 24),
            alpha=0.5,
            diffusivity=length**2 / time**0.5,
            initial=tfpe.Dirac([0.3 * length, 0.5 * length]),
        )
        masses.append(tfpe.solve(problem, end=0.1 * time, tolerance=1e-4).observables["mass"][-1])
    np.testing.assert_allclose(*masses, rtol=1e-4)


SQUARE = """equation = { alpha = 0.5, initial = "sin(pi*x) * sin(pi*y)" }
    mesh = { lower = [0, 0], upper = [1, 1], cells = [24, 24] }
    time = { end = 1, steps = 4 }
    """


@pytest.mark.parametrize(
    "options",
    [["ksp_norm_type=preconditioned"], ["pc_type=gamg", "pc_gamg_threshold=-1"], ["ksp_rtol=0.1"]],
)
def test_valid_options_give_the_same_result(options):
    seen = run_text(SQUARE, *(f"solver.{option}" for option in options)).observables
    assert seen["mass"][-1] == pytest.approx(0.0115514, rel=1e-5)


def test_an_option_that_petsc_passes_over_is_reported():
    with pytest.warns(tfpe.AccuracyWarning, match="did not use .* pc_factor_levels"):
        run_text(SQUARE, "solver.pc_factor_levels=7")
    with pytest.warns(tfpe.AccuracyWarning, match="did not use .* ksp_rtoll"):
        tfpe.solve(decaying_mode(0.5), 1, steps=2, petsc_options={"ksp_rtoll": 1e-9})


@pytest.mark.parametrize("space", ["full", "subspace"])
def test_cells_whose_areas_differ_by_twenty_decades(space):
    mesh = tfpe.box([0, 0], [1, 1], 24)
    mesh.geometry.x[:] **= 8
    problem = tfpe.Problem(mesh, alpha=0.5, initial=tfpe.Dirac([0, 0]), boundary="reflecting")
    refusal = pytest.warns(tfpe.AccuracyWarning, match="cannot be honoured")
    with refusal if space == "subspace" else contextlib.nullcontext():
        seen = tfpe.solve(problem, 1e-5, steps=12, grading=20, space=space).observables
    assert seen["var_x"][-1] + seen["mean_x"][-1] ** 2 == pytest.approx(
        2 * tfpe.omega(1.5, 1e-5), rel=0.05
    )


def drifting_mean(space, options):
    force, mesh = (lambda x, t: [8 * (1 + t), 0]), tfpe.box([0, 0], [1, 1], 24)
    problem = tfpe.Problem(mesh, alpha=0.8, force=force, initial=1, boundary="reflecting")
    result = tfpe.solve(problem, 0.1, steps=6, space=space, petsc_options=options)
    return result.observables["mean_x"][-1]


@pytest.mark.parametrize("space", ["full", "subspace"])
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_diagonal_scale": True},
        {"ksp_diagonal_scale": True, "ksp_diagonal_scale_fix": False, "pc_type": "lu"},
        {"pc_type": "eisenstat"},
    ],
)
def test_options_that_transform_the_system_keep_the_answer(space, options):
    assert drifting_mean(space, options) == pytest.approx(drifting_mean("full", {}), rel=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "lu", "pc_factor_in_place": True},
        {"sub_pc_factor_in_place": True, "sub_pc_factor_levels": 0},
        {"sub_ksp_diagonal_scale": True},
        {"ksp_constant_null_space": True},
        {"stage_pc_type": "eisenstat"},
    ],
)
def test_options_that_cannot_work_are_refused(options):
    with pytest.raises(tfpe.InputError, match="options"):
        drifting_mean("full", options)
