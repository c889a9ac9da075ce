"""Grids as functions: on arrays, in bounds, in compiled forms and as the data of a run."""

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.expressions.compiling import compile_expression
from dolfinx_tfpe.expressions.interval_bounds import IntervalBounds
from dolfinx_tfpe.expressions.program import Program

import numpy as np
import pytest
import ufl
from PIL import Image
from scipy.interpolate import RegularGridInterpolator

from support import assert_same_columns, observables, run_text, run_tfpe, write

CUBE = tfpe.box([0, 0, 0], [1, 1, 1], [1, 1, 1], cell_type="hexahedron")
X = ufl.SpatialCoordinate(CUBE)
POINTS = np.vstack([np.random.default_rng(0).random((30, 3)), [[0, 0, 0], [1, 1, 1]]])


def uneven(*shape):
    """A random grid on the unit box, whose first axis falls, and SciPy's interpolant of it."""
    random = np.random.default_rng(1)
    axes = [np.r_[0, np.sort(random.random(n - 2)), 1] for n in shape]
    values = random.normal(size=shape)
    grid = tfpe.Grid(values[::-1], [axes[0][::-1], *axes[1:]])
    return grid, RegularGridInterpolator(axes, values, bounds_error=False, fill_value=None)


@pytest.mark.slow
def test_values_and_gradients_agree_with_scipy_in_numpy_and_in_c():
    grid, right = uneven(5, 2, 7)
    np.testing.assert_allclose(grid(*POINTS.T), right(POINTS), atol=1e-13)
    slopes = [(right(POINTS + h) - right(POINTS - h)) / 2e-7 for h in 1e-7 * np.eye(3)]
    e = ufl.as_vector([grid(X), *ufl.grad(grid(X))])
    program = Program([e])
    values = program.values(dict(enumerate(POINTS.T)))
    in_c = compile_expression(CUBE, e, POINTS).eval(CUBE, np.zeros(1, dtype=np.int32))
    for found in [values[slot] for slot in program.results], in_c.reshape(-1, 4).T:
        np.testing.assert_allclose(found[0], right(POINTS), atol=1e-13)
        np.testing.assert_allclose(found[1:], slopes, atol=1e-6)


@pytest.mark.parametrize("shape", [(9,), (33, 6), (4, 17, 8)])
def test_bounds_enclose_the_values_and_shrink_to_them(shape):
    grid, right = uneven(*shape)
    random, d = np.random.default_rng(2), len(shape)
    low = random.random((d, 500))
    high = low + (1 - low) * random.random((d, 500)) * np.geomspace(1e-9, 1, 500)
    program = Program([grid(*(X[i] for i in range(d)))])
    least, most = IntervalBounds(program, dict(enumerate(zip(low, high)))).ranges[-1]
    values = right((low + random.random((50, d, 500)) * (high - low)).transpose(0, 2, 1))
    assert (least - 1e-12 <= values).all() and (values <= most + 1e-12).all()
    assert (most - least)[:100].max() < 1e-3


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"values": [[1, 2], [3, 4]]}, "needs lower and upper"),
        ({"values": [[1, 2]], "lower": [0, 0], "upper": [1, 1]}, "at least two points"),
        ({"values": [[1, 2], [3]], "lower": [0, 0], "upper": [1, 1]}, "equal length"),
        ({"values": [1, np.inf], "lower": 0, "upper": 1}, "infinite"),
        ({"values": [1, 1j], "lower": 0, "upper": 1}, "real numbers"),
        ({"values": [1, 2], "lower": 1, "upper": 0}, "above that of lower"),
        ({"values": np.ones((9, 9, 3)), "lower": [0, 0], "upper": [1, 1]}, "colour"),
        ({"values": [1, 2, 3], "axes": [[0, 2, 1]]}, "only rise or only fall"),
        ({"values": np.ones((2, 3)), "axes": [[0, 1, 2], [0, 1]]}, r"lengths \(3, 2\)"),
    ],
)
def test_refusals(arguments, words):
    with pytest.raises(tfpe.InputError, match=words):
        tfpe.Grid(**arguments)


@pytest.mark.slow
def test_steps_land_on_the_frames_of_a_flow():
    """Far from the walls, the mean moves by ∫ F dt. The gust lasts a 500th of the run."""
    times, gust = [0, 3.7, 3.71, 3.72, 10], np.array([0, 0, 0.5, 0, 0])
    flow = tfpe.Grid([gust, gust], [[-3, 3], times])
    problem = tfpe.Problem(
        tfpe.interval(-3, 3, 30),
        degree=4,
        alpha=1,
        diffusivity=2e-2,
        initial="exp(-8*x^2)",
        force=flow,
    )
    seen = tfpe.solve(problem, 10).observables
    assert set(times) <= set(seen["t"].round(9))
    assert seen["mean_x"][-1] == pytest.approx(0.005, rel=1e-2)
    with pytest.raises(tfpe.InputError, match="'grid' at 11 in its second argument"):
        tfpe.solve(problem, 11)


SQUARE = """mesh = { lower = [0, 0], upper = [1, 1], cells = [4, 4], degree = 4 }
boundary.default = "reflecting"
time = { end = 20, steps = 20 }
output.plots = false
tables.V = { file = "V.npy", lower = [0, 0], upper = [1, 1] }
"""


@pytest.mark.slow
def test_a_potential_gives_the_boltzmann_density():
    values = np.array([[0, 0.2, 0.1], [0.5, -0.3, 0], [0.2, 0.1, 0.4]])
    np.save("V.npy", values)
    result = run_text(SQUARE + 'equation = { alpha = 1, initial = 1, potential = "V(x, y)" }')
    nodes = result.u.function_space.tabulate_dof_coordinates()[:, :2].clip(0, 1)
    ratios = result.u.x.array * np.exp(RegularGridInterpolator([[0, 0.5, 1]] * 2, values)(nodes))
    assert np.ptp(ratios) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("key", ["initial", "source"])
def test_gaps_and_points_outside_are_named_though_a_comparison_hides_them(key):
    text, values = SQUARE + "equation = { alpha = 1, initial = 1 }", np.ones((201, 201))
    for formula, words in ("V(2*x, y)", "outside its range from 0 to 1"), ("V(x, y)", "at a gap"):
        np.save("V.npy", values)
        with pytest.raises(tfpe.InputError, match=f"{key}: reads the table 'V' .*{words}"):
            run_text(text, f"equation.{key}={formula} > 0.5")
        values[63, 87] = np.nan
    # The gap begins just where the mesh ends.
    run_text(text, f"equation.{key}=V(x, y)", "mesh.upper=[0.31, 1]")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the density is negative")
def test_every_pixel_counts_on_a_coarse_mesh():
    """The mass of an image is the sum of its pixels. One in a hundred is bright."""
    pixels = 1.0 * (np.random.default_rng(4).random((300, 200)) < 0.01)
    pixels[:, 99:151] = 0
    image = tfpe.Grid(pixels, lower=[0, 0], upper=[200, 300], image=True)
    mesh = tfpe.box([0, 0], [200, 300], [4, 4])

    def left_part(x):
        return ufl.conditional(x[0] < 101, image(x), 0)

    problem = tfpe.Problem(mesh, alpha=1, initial=image, source=left_part, boundary="reflecting")
    start, end = tfpe.solve(problem, 1, steps=1).observables["mass"]
    assert start == pytest.approx(pixels.sum(), rel=2e-3)
    assert end - start == pytest.approx(pixels[:, :100].sum(), rel=2e-3)


@pytest.mark.slow
def test_an_image_on_two_ranks_and_in_a_checkpoint(cli):
    pixels = np.random.default_rng(3).integers(100, 110, (50, 60), dtype=np.uint8)
    Image.fromarray(pixels).save("V.png")
    text = 'equation = { alpha = 0.7, initial = "V(x, y)", diffusivity = "V(x, y) / 1e4" }'
    write("a.toml", SQUARE.replace("npy", "png").replace(", steps = 20", "") + text)
    assert cli("run", "a.toml", "--out", "one").returncode == 0
    run_tfpe("run", "a.toml", "--out", "two", ranks=2)
    assert_same_columns(observables("two"), observables("one"), 1e-8)
    more = "run", "a.toml", "--out", "two", "--resume", "--set"
    assert cli(*more, "time.end=21").returncode == 0
    pixels[0, 0] += 1
    Image.fromarray(pixels).save("V.png")
    assert "the table V changed" in cli(*more, "time.end=22").stderr
