"""Figures 1 to 3 of the paper. Usage: python demos/paper_figures.py [1 2 3]"""

import sys

import dolfinx_tfpe as tfpe

import numpy as np

from paper_problems import first_moment, known_solution, shaken_well
from pictures import picture

PAPER_SCHEME = {"stages": 1, "grading": 1 / 0.75}


def rate_in_time(alpha, source_points):
    """r_t from 320 and 640 uniform steps, as in the last row of Table 2."""
    problem = known_solution(alpha, cells=5120)
    options = {"end": 1, "stages": 1, "grading": 1, "source_points": source_points}
    coarse, fine = (
        tfpe.solve(problem, steps=steps, **options).observables["error_l2"].max()
        for steps in (320, 640)
    )
    return np.log2(coarse / fine)


def figure_1():
    alphas = np.arange(2, 21) / 20
    with picture("paper_figure_1") as axes:
        axes.plot([0, 0.5, 1], [0, 1, 1], "k--", label=r"$\min(2\alpha, 1)$")
        for points, label in (10, "$g$ by 10 Gauss points"), (None, "$g$ integrated accurately"):
            axes.plot(alphas, [rate_in_time(alpha, points) for alpha in alphas], "o-", label=label)
        printed = {0.25: 0.193, 0.5: 0.525, 0.625: 0.791, 0.75: 0.989}
        axes.plot(printed.keys(), printed.values(), "kx", ms=9, label="Tables 1 and 2")
        axes.set(xlabel=r"$\alpha$", ylabel="$r_t$", title="Rate of convergence on uniform steps")
        axes.legend()


def figure_2():
    problem = shaken_well(half_width=9, cells=162)
    steps = list(tfpe.evolve(problem, end=10, steps=100, **PAPER_SCHEME))
    x = problem.space.tabulate_dof_coordinates()[:, 0]
    order = np.argsort(x)
    t, u = [step.t for step in steps], np.transpose([step.u.x.array[order] for step in steps])
    with picture("paper_figure_2") as axes:
        axes.figure.colorbar(axes.contourf(t, x[order], u, np.linspace(0, 0.8, 17), extend="min"))
        axes.plot(t, [step.observables["mean_x"] for step in steps], "w--")
        axes.set(xlabel="$t$", ylabel="$x$", ylim=(-4, 4), title="The density and its mean")


def figure_3():
    problem = shaken_well(half_width=20, cells=56_000)
    seen = tfpe.solve(problem, end=70, steps=1400, **PAPER_SCHEME).observables
    exact = first_moment(seen["t"])
    error = seen["mass"] * seen["mean_x"] - exact
    print(f"The first moment's largest error is {abs(error).max():.2e}")
    with picture("paper_figure_3", rows=2, size=(7, 5.2), sharex=True) as (top, bottom):
        top.plot(seen["t"], exact)
        top.set(ylabel=r"$\bar x(t)$", title="The exact first moment, and the scheme's error")
        bottom.plot(seen["t"], error, "C3")
        bottom.set(xlabel="$t$", ylabel="error")


if __name__ == "__main__":
    for number in sys.argv[1:] or "123":
        {"1": figure_1, "2": figure_2, "3": figure_3}[number]()
