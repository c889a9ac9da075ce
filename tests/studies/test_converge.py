"""Convergence studies from a mesh that a tolerance has chosen."""

from dolfinx_tfpe.problem_file.reader import ProblemFile
from dolfinx_tfpe.studies.converge import refine

import pytest

from support import write

LAYERS = """
equation = { alpha = 0.9, initial = "sin(pi*x)" }
regions.clay = { where = "x > 0.5", alpha = 0.8 }
mesh = { lower = [0], upper = [1], cells = 8, tolerance = 1 }
time = { end = 0.1, steps = 6 }
"""


def test_cells_are_halved_from_the_chosen_mesh():
    levels = list(refine(ProblemFile(write("layers.toml", LAYERS)), "space", 3))
    assert [level.dofs - 1 for level in levels] == [8, 16, 32]
    assert levels[-1].rate == pytest.approx(2, abs=0.1)
