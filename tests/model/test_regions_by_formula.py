"""Regions that a formula gives: their data, their memories, and observables on them."""

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.adaptivity.aligning import fitted
from dolfinx_tfpe.adaptivity.restating import Restated, first_mesh
from dolfinx_tfpe.diagnostics.rough_data import cells_with_jumps
from dolfinx_tfpe.meshes.cell_map import CellMap, gauss_rule

import numpy as np
import pytest

from support import run_text

LAYERS = """
    equation = { alpha = 1, initial = 0 }
    mesh = { lower = [0], upper = [1], cells = [7] }
    regions.clay = { where = "x > 0.437", diffusivity = 0.1 }
    boundary = { left = { value = 1 }, right = "absorbing" }
    observables.held = { integral = "u", on = "clay" }
    time = { end = 1000, steps = 30, grading = 3 }
"""


def test_a_line_gets_a_node_on_the_border_so_layers_in_series_are_exact():
    seen = run_text(LAYERS).observables
    flux = 1 / (0.437 + 0.563 / 0.1)
    assert seen["rate_right"][-1] == pytest.approx(flux, rel=1e-8)
    assert seen["held"][-1] == pytest.approx(flux / 0.1 * 0.563**2 / 2, rel=1e-8)


@pytest.mark.slow
def test_observables_cover_the_true_region_even_within_one_cell():
    regions = {
        "disc": {"where": lambda x: (x[0] - 0.4) ** 2 + (x[1] - 0.45) ** 2 < 0.3**2},
        "spot": {"where": "(x - 0.3)^2 + (y - 0.6)^2 < 1e-6"},
    }
    observables = {"held": tfpe.Integral("u", on="disc"), "level": tfpe.Mean("u", on="spot")}
    mesh = tfpe.box([0, 0], [1, 1], 4)
    problem = tfpe.Problem(mesh, alpha=1, initial="1 + x", regions=regions, observables=observables)
    seen = tfpe.evolve(problem, end=1, steps=1).__next__().observables
    assert [seen["held"], seen["level"]] == pytest.approx([1.4 * np.pi * 0.09, 1.3], rel=1e-9)


@pytest.mark.slow
def test_each_medium_starts_with_its_own_mass():
    changes = ["regions.clay.alpha=0.5", "regions.clay.initial=2", "time.steps=1"]
    assert run_text(LAYERS, *changes).observables["held"][0] == pytest.approx(1.126)


def test_a_medium_that_the_cells_miss_is_reported():
    regions = {"film": {"where": "abs(x - 0.3) < 0.01", "alpha": 0.5}}
    problem = tfpe.Problem(tfpe.interval(0, 1, 10), alpha=1, initial=1, regions=regions)
    with pytest.warns(tfpe.AccuracyWarning, match="regions.film is 0 on this mesh.*about 0.02"):
        next(tfpe.evolve(problem, end=1e-9, steps=1))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("regions.clay.where=x > t", "not on the time"),
        ("regions.clay.where=x - 0.5", "must be a condition"),
        ("regions.clay.where=x > 1", "holds nowhere"),
        ("regions.sand={where='x < 0.6', diffusivity=2}", "overlaps 'clay'"),
        ("regions.sand.diffusivity=2", "no such region"),
    ],
)
def test_what_is_refused(change, words):
    with pytest.raises(tfpe.InputError, match=words):
        run_text(LAYERS, change)


@pytest.mark.slow
def test_a_mesh_is_fitted_to_a_curved_border_and_stays_so_when_refined():
    regions = {"drop": {"where": "(x - 0.4)^2 + (y - 0.5)^2 < 0.09", "alpha": 0.5}}
    problem = tfpe.Problem(tfpe.box([0, 0], [1, 1]), alpha=1, regions=regions)
    mesh, share = fitted(problem, first_mesh(problem), 1e-3, lambda mesh: True)
    finer = Restated(problem, mesh.bisected(np.ones(len(mesh), dtype=int)), 1).problem
    cells = CellMap.of(finer.mesh, finer._data.regions.groups[0].cells)
    area = cells.quadrature(gauss_rule(cells.shape, 1))[1].sum()
    assert len(mesh) < 2000 and share < 2e-4
    assert 1 - area / (0.09 * np.pi) == pytest.approx(share, rel=0.05)
    assert not cells_with_jumps(finer, np.ones(1), 1e-3).any()
    assert cells_with_jumps(problem, np.ones(1), 1e-3)[1].any()
