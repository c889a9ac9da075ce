"""Data that jump inside cells are integrated accurately, against known areas and volumes."""

import shutil

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.fem.quadrature import CompiledForm
from dolfinx_tfpe.model.data import Data

import numpy as np
import pytest
import ufl
from dolfinx import fem

from support import TESTS, observables, run_text, sets

R2 = "((x - 0.4)^2 + (y - 0.45)^2)"
SHAPES = [
    ("interval", "x < 0.2", 0.2, 1e-10),
    ("interval", "floor(10*x)", 4.5, 1e-10),
    ("interval", "abs(x - 0.3123) < 1e-5", 2e-5, 1e-6),
    ("triangle", "(x < 0.2) * (x + y > 0.77)", 0.066, 1e-9),
    ("triangle", f"{R2} < 0.09", 0.09 * np.pi, 1e-10),
    ("triangle", f"{R2} < 1e-8", 1e-8 * np.pi, 1e-9),
    ("triangle", f"exp(-{R2} / 1e-4) > 0.5", 1e-4 * np.pi * np.log(2), 1e-8),
    ("triangle", f"({R2} < 0.09) + ({R2} < 0.089) == 1", 0.001 * np.pi, 1e-8),
    ("triangle", "(x^2 + y^2 < 0.25) * (y < x/2)", np.arctan(0.5) / 8, 1e-9),
    ("triangle", f"({R2} < 0.09) * ((x - 0.7)^2 + (y - 0.45)^2 < 0.09)", 0.11055327, 1e-7),
    ("quadrilateral", "max(abs(x - 0.4), abs(y - 0.45)) < 0.11", 0.22**2, 1e-9),
    ("quadrilateral", "x * (mod(y, 0.1) < 0.03)", 0.15, 1e-9),
    ("hexahedron", "(x < 0.2) * (y < 0.3) * (z > 0.6)", 0.024, 1e-9),
    ("tetrahedron", f"{R2} + (z - 0.5)^2 < 0.09", 0.036 * np.pi, 1e-4),
]


def data_on(shape, lower=0, upper=1, **options):
    dimension = {"interval": 1, "triangle": 2, "quadrilateral": 2}.get(shape, 3)
    mesh = tfpe.box([lower] * dimension, [upper] * dimension, 4, cell_type=shape)
    return Data(tfpe.Problem(mesh, alpha=1, **options)._data)


@pytest.mark.parametrize(("shape", "formula", "integral", "error"), SHAPES)
def test_integrals_over_shapes(shape, formula, integral, error):
    data = data_on(shape)
    found = CompiledForm(data, data.add("shape", formula) * data.dx).scalar()
    assert found == pytest.approx(integral, rel=error, abs=0)


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_the_unit_of_length_does_not_matter(unit):
    data = data_on("triangle", 0, unit, coordinates="cylindrical")
    ball = data.add("ball", f"x^2 + (y - {unit / 2})^2 < {(0.3 * unit) ** 2}")
    assert CompiledForm(data, ball * data.dx).scalar() / unit**3 == pytest.approx(0.036 * np.pi)


def test_borders_from_a_table_a_function_and_a_constant_that_changes():
    data = data_on("triangle")
    step = tfpe.Table([0, 0.3, 0.3, 1], [0, 0, 2, 2])
    assert CompiledForm(data, step(data.x[0]) * data.dx).scalar() == pytest.approx(1.4)
    height = fem.Function(fem.functionspace(data.mesh, ("P", 1)))
    height.interpolate(lambda x: x[0] + x[1])
    level = fem.Constant(data.mesh, 0.0)
    form = CompiledForm(data, ufl.conditional(height < level, 1, 0) * data.dx)
    for level.value in 0.3, 0.7:
        assert form.scalar() == pytest.approx(level.value**2 / 2)


@pytest.mark.slow
def test_a_jump_along_the_faces_of_tetrahedra_is_read_from_each_side():
    data = data_on("tetrahedron")
    assert CompiledForm(data, data.add("half", "x < 0.5") * data.dx).scalar() == pytest.approx(0.5)


def test_a_border_that_moves():
    data = data_on("triangle")
    form = CompiledForm(data, data.add("spot", "(x - t)^2 + (y - 0.5)^2 < 0.01") * data.dx)
    for t, share in (0, 0.5), (0.37, 1), (2, 0):
        data.set_time(t)
        assert form.scalar() == pytest.approx(share * 0.01 * np.pi)


def test_slopes_and_normals_on_a_cut_boundary():
    data = data_on("hexahedron")
    space = fem.functionspace(data.mesh, ("P", 2))
    flux = ufl.dot(ufl.grad(ufl.TestFunction(space)), ufl.FacetNormal(data.mesh))
    x, vector = space.tabulate_dof_coordinates(), np.zeros(space.dofmap.index_map.size_local)
    spot = data.add("spot", "(x - 0.4)^2 + (z - 0.5)^2 < 0.09")
    CompiledForm(data, spot * flux * data.ds("top")).add_to(vector)
    assert vector @ (x[:, 0] * x[:, 1] ** 2) == pytest.approx(0.8 * 0.09 * np.pi)


BOX = """
    equation = { alpha = 0.7, initial = 0 }
    mesh = { lower = [0, 0], upper = [1, 1], cells = [4, 4] }
    boundary.default = "reflecting"
    time = { end = 1, steps = 2, grading = 1 }
"""


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(coarse|negative)")
@pytest.mark.parametrize(
    ("changes", "mass"),
    [
        (["equation.initial=x < 0.2"], 0.2),
        (["equation.initial=x <= 0.25"], 0.25),
        ([f"equation.initial={R2} < 1e-4", "mesh.positive=true"], 1e-4 * np.pi),
        ([f"equation.source=2*t*({R2} < 0.09)"], 0.09 * np.pi),
        (["boundary.top={inflow='x < 0.3'}"], 0.3),
    ],
)
def test_starts_sources_and_inflows_bring_their_true_mass(changes, mass):
    assert run_text(BOX, *changes).observables["mass"][-1] == pytest.approx(mass, rel=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*coarse")
def test_a_start_that_only_bends_is_interpolated_however_it_is_spelt():
    spellings = "where(x < 0.3, 0, x - 0.3)", "max(x - 0.3, 0)"
    one, other = (run_text(BOX, f"equation.initial={f}").observables["mass"][0] for f in spellings)
    assert [one, other] == pytest.approx([(0.2 + 0.45 + 0.7 / 2) / 4] * 2)


@pytest.mark.slow
def test_a_checkpoint_from_before_jumps_were_followed_still_resumes(cli):
    """Written by version 0.2.0, and never to be made again."""
    shutil.copytree(TESTS / "stored" / "format-2-jumps", "out")
    resume = "run", "out/problem.toml", "--out", "out", "--resume"
    longer = "time.end=2", "time.steps=8"
    refused = cli(*resume, *sets(*longer, "equation.initial=x < 0.33"))
    assert refused.returncode == 2 and "the initial data changed" in refused.stderr
    done = cli(*resume, *sets(*longer))
    assert done.returncode == 0 and "only to within a cell" in done.stderr
    mass = observables("out")["mass"]
    assert [mass[0], mass[8] - mass[4]] == pytest.approx([0.25, 0.39])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dolfinx_tfpe.AccuracyWarning")
def test_the_undershoot_of_a_projected_start_is_reported_unless_the_data_are_negative():
    def warnings(initial):
        problem = tfpe.Problem(tfpe.interval(0, 1, 10), alpha=1, initial=initial)
        return " ".join(tfpe.solve(problem, 1e-6, steps=1, times=[0, 1e-6]).warnings)

    assert "negative at t = 1e-06" in warnings("abs(x - 0.5) < 0.23")
    assert "negative" not in warnings("(abs(x - 0.5) < 0.23) - 0.5")
