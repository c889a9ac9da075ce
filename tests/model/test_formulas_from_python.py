"""Python takes a string wherever a file takes a formula, and a NumPy function as the start."""

import dolfinx_tfpe as tfpe

import numpy as np
import pytest

from support import assert_same_columns, run_text

LINE = tfpe.interval(0, 1, 8)


@pytest.mark.slow
def test_strings_mean_what_they_do_in_a_file():
    data = {"initial": "sin(pi*x)", "diffusivity": "1 + alpha*x", "source": "t", "exact": "0"}
    equation = "\n".join(f'equation.{key} = "{formula}"' for key, formula in data.items())
    from_file = run_text(
        f"""{equation}
        equation.alpha = 0.5
        equation.force = ["-x"]
        mesh = {{ lower = 0, upper = 1, cells = 8 }}
        boundary = {{ left.value = "t/2", right.inflow = "0" }}
        time = {{ end = 1, steps = 4 }}"""
    )
    walls = {"left": tfpe.Value("t/2"), "right": tfpe.Inflow("0")}
    problem = tfpe.Problem(LINE, alpha=0.5, force=["-x"], boundary=walls, **data)
    assert_same_columns(tfpe.solve(problem, 1, steps=4).observables, from_file.observables, 1e-14)
    with pytest.raises(tfpe.InputError, match="source: uses y, but only x, t exist"):
        tfpe.Problem(LINE, alpha=0.5, source="y")


def test_constants_as_strings():
    problem = tfpe.Problem(
        tfpe.interval("-pi", "pi", "2^3"),
        alpha="1/2",
        initial="x",
        observables={"here": tfpe.PointValue("alpha*u", at="pi/3")},
    )
    seen = tfpe.solve(problem, "2*pi", grid=[0, "pi", "2*pi"], probes=["e"]).observables
    np.testing.assert_allclose(seen["t"], [0, np.pi, 2 * np.pi])
    np.testing.assert_allclose([seen["here"][0], seen["probe_0"][0]], [np.pi / 6, np.e])


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.exp(-(x[0] ** 2)),
        lambda x: np.exp(-(x**2)),
        lambda x, t: np.where(x[0] < 0.4, 2, t),
        lambda x: np.ones_like(x[0]),
        lambda x: np.interp(x[0], [0, 1], [3, 5]),
        lambda x: np.isclose(x[0], 0.5),
    ],
)
def test_a_numpy_function_as_the_start(f):
    u = next(tfpe.evolve(tfpe.Problem(LINE, alpha=1, initial=f, boundary="reflecting"), 1)).u
    x = u.function_space.tabulate_dof_coordinates()[:, :1].T
    np.testing.assert_allclose(
        u.x.array, np.ravel(f(*(x, 0)[: f.__code__.co_argcount])), atol=1e-14
    )


@pytest.mark.slow
def test_it_is_read_again_on_each_refined_mesh():
    problem = tfpe.Problem(LINE, alpha=1, initial=lambda x: np.sin(np.pi * x[0]))
    seen = tfpe.solve(problem, 0.1, mesh_tolerance=1e-4).observables
    assert seen["mass"][-1] == pytest.approx(2 / np.pi * np.exp(-0.1 * np.pi**2), rel=1e-4)


@pytest.mark.parametrize(
    ("f", "words"),
    [
        (lambda x: np.sin(x[1]), "With an array .* raised IndexError"),
        (lambda x: np.sin(x[0])[:2], "no number for each point"),
        (lambda x: np.where(x[0] < 0.5, np.nan, 1), "not finite"),
    ],
)
def test_a_function_that_fails_both_ways(f, words):
    with pytest.raises(tfpe.InputError, match=f"^initial: .*{words}"):
        tfpe.solve(tfpe.Problem(LINE, alpha=1, initial=f), 1)
