"""Curves by inversion, against closed forms, another code's values, and time steps."""

import json
import math
import runpy
from pathlib import Path

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.fractional.convolution import Convolution
from dolfinx_tfpe.linear.solver import Solver
from dolfinx_tfpe.running.curves import CurveSolver

import numpy as np
import pytest
import ufl
from scipy.special import erfc

from support import TESTS, python, run

LAYERS = {"cell_groups": {"clay": lambda x: x[0] > 0.5}}
BINDING = "s + 2*s/(s + 0.5)"


class Emitting(tfpe.WeakForm):
    def operator(self, w, v):
        return super().operator(w, v) - 2.0 * w * v * self.data.ds("right")


def problem(cells=16, degree=4, ends=(0, 1), **data):
    data = {"initial": 1, "boundary": "reflecting", **data}
    return tfpe.Problem(tfpe.interval(*ends, cells), degree=degree, **data)


def inverted(posed, times, columns, tolerance=1e-7, floor=1e-3, points=None, **options):
    solver = CurveSolver(times, columns, tolerance, floor, {"method": "laplace", **options}, points)
    curves = solver(posed)
    solver.destroy()
    return curves


@pytest.mark.parametrize(
    ("data", "column", "times", "right"),
    [
        (
            {"alpha": 0.75, "regions": {"clay": {"alpha": 0.3}}, **LAYERS},
            "held",
            [1, 1e4],
            [0.5546832357, 0.9901970011],
        ),
        ({"alpha": "0.4 + 0.5*x"}, "mean_x", [100, 1e8], [0.3027364744, 0.104704]),
        ({"memory": lambda s, x: s ** (0.4 + 0.5 * x[0])}, "mean_x", [100], [0.3027364744]),
        ({"alpha": 0.6, "decay": "50*x^2"}, "mass", [1], [0.0226101056]),
        (
            {"alpha": 0.6, "age": 10, "initial": tfpe.Dirac(0.0), "ends": (-20, 20)},
            "var_x",
            [1],
            [2 * (11**0.6 - 10**0.6) / math.gamma(1.6)],
        ),
        (
            {"memory": BINDING, "age": math.inf, "initial": "sin(pi*x)", "boundary": "absorbing"},
            "probe_0",
            [1],
            [0.5723439875],
        ),
        (
            {
                "alpha": 1,
                "decay": 1,
                "initial": 0,
                "source": tfpe.Dirac(0.0),
                "ends": (-20, 20),
                "cells": 80,
            },
            "probe_0",
            [50],
            [math.exp(-0.5) / 2],
        ),
    ],
)
def test_media_ages_and_point_sources_have_their_known_values(data, column, times, right):
    if "regions" in data:
        data = {**data, "observables": {"held": tfpe.Integral("u", on="clay")}}
    curves = inverted(problem(**data), times, [column], probes=[0.5])
    assert curves.values[column] == pytest.approx(right, rel=1e-6)


def test_a_first_passage_keeps_its_digits_in_the_tail():
    """For α = ½, the transform of the rate is 1 / cosh(s^¼), whose tail is t^(−3/2) / (4 √π)."""
    posed = problem(alpha=0.5, initial=tfpe.Dirac(0.0), boundary={"left": "reflecting"})
    t = np.geomspace(1e-2, 1e8, 101)
    curves = inverted(posed, t, ["rate_right", "mass", "outflow_right"], 1e-4, 1e-13)
    tail = t[-20:] ** -1.5 / (4 * math.sqrt(math.pi))
    assert curves.values["rate_right"][-20:] == pytest.approx(tail, rel=1e-5, abs=0)
    assert curves.values["mass"] + curves.values["outflow_right"] == pytest.approx(1, abs=1e-11)


@pytest.mark.slow
def test_a_pulse_is_not_missed_where_the_first_vectors_do_not_reach():
    """The step response of a half line is Ogata and Banks's."""

    def arrived(t):
        t = np.maximum(t, 1e-9)
        spread = 2 * np.sqrt(t / 200)
        return (erfc((0.7 - t) / spread) + math.exp(140) * erfc((0.7 + t) / spread)) / 2

    inlet = {"left": tfpe.Value("t < 0.05"), "right": "outlet"}
    posed = problem(60, 5, alpha=1, force=1, diffusivity=1 / 200, initial=0, boundary=inlet)
    t = np.geomspace(0.1, 300, 40)
    curves = inverted(posed, t, ["probe_0"], 1e-4, probes=[0.7])
    gaps = abs(curves.values["probe_0"] - arrived(t) + arrived(t - 0.05))
    assert (gaps < curves.errors["probe_0"] + 1e-7).all()


EVERYTHING = {
    "force": 2,
    "reaction": 0.5,
    "decay": 0.3,
    "initial": "1 + x",
    "source": "x*sin(t)",
    "exact": "x",
    "observables": {
        "square": tfpe.Integral("u*w"),
        "shaken": tfpe.Mean("1 + cos(t)*u"),
        "flow": tfpe.PointValue("flux_x", 0.3),
    },
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "data",
    [
        {"alpha": 0.7, "boundary": {"left": tfpe.Value("1 + t"), "right": tfpe.Robin(2, 3)}},
        {"memory": BINDING, "age": 2, "boundary": {"left": tfpe.Mobile("exp(-t)")}},
        {"alpha": 0.5, "boundary": "periodic", "initial": "cos(2*pi*x)", "source": 1},
        {"alpha": "0.5 + 0.4*x", "decay": "x", "boundary": {"left": tfpe.Value(1)}},
        {
            "alpha": 0.8,
            "regions": {"clay": {"memory": BINDING, "decay": 1, "age": math.inf}},
            "boundary": {"left": tfpe.Inflow("t < 0.5")},
            **LAYERS,
        },
    ],
)
def test_every_column_agrees_with_steps(data):
    posed, t, x = problem(6, 4, **EVERYTHING | data), [0.2, 0.7, 2.0], [0.1, 0.6, 0.9]
    steps = tfpe.solve(posed, 2, times=t, probes=[0.4], stages=5, tolerance=1e-8)
    names = [name for name in steps.observables if name != "t"]
    curves = inverted(posed, [0, *t], names, 1e-5, points=[0.5, *x], probes=[0.4])
    rows = np.searchsorted(steps.observables["t"], [0, *t])
    for name in names:
        stepped = steps.observables[name][rows]
        assert curves.values[name] == pytest.approx(stepped, rel=1e-5, abs=1e-7, nan_ok=True), name
    densities = [steps.at([[place]], time)[0] for place, time in zip(x, t)]
    assert curves.values["density"][1:] == pytest.approx(densities, rel=1e-6)


def test_the_memory_and_the_diffusivity_need_no_solve_on_the_mesh(monkeypatch):
    mesh, t = tfpe.interval(0, 1, 40), np.geomspace(0.1, 1, 5)

    def posed(alpha, kappa):
        return tfpe.Problem(mesh, alpha=alpha, diffusivity=kappa, degree=4, initial="x*(1 - x)")

    solver = CurveSolver(t, ["mass"], 1e-6)
    solver(posed(0.6, 0.2))
    solver.freeze()
    monkeypatch.delattr(Solver, "solve")
    n = np.pi * np.arange(1, 400, 2)[:, None]
    exact = (16 / n**4 * tfpe.mittag_leffler(0.7, -0.3 * n**2 * t**0.7)).sum(axis=0)
    assert solver(posed(0.7, 0.3)).values["mass"] == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize(
    ("data", "options", "reason"),
    [
        ({"force": "sin(t)"}, {}, "depends on time"),
        ({"decay": "t"}, {}, "the decay depends on time"),
        ({"source": "sin(x - t)"}, {}, "no sum of products"),
        ({"boundary": {"left": tfpe.Value("sin(x - t)")}}, {}, "no sum of products"),
        ({"reaction": -1}, {}, "grow exponentially"),
        ({"form": Emitting}, {}, "grow exponentially"),
        ({"positive": True, "degree": 1}, {}, "not linear"),
        ({"update": lambda t: None}, {}, "`update`"),
        ({}, {"steps": 50}, "`steps` asks for time steps"),
    ],
)
def test_what_cannot_be_inverted_gives_way_to_steps_or_is_refused(data, options, reason):
    posed = problem(**{"cells": 4, "alpha": 0.8, **data})
    with pytest.raises(tfpe.InputError, match=f'^method: cannot be "laplace", since .*{reason}'):
        inverted(posed, [0.5], ["mass"], **options)
    curves = CurveSolver([0.5], ["mass"], 1e-2, options=options)(posed)
    assert (curves.method, reason in curves.reason) == ("steps", True)


def test_a_system_at_rest_has_curves_of_zero():
    curves = inverted(problem(alpha=0.5, initial=0), [0, 1], ["mass", "mean_x", "rate_left"])
    assert not curves.values["mass"].any()
    assert np.isnan(curves.values["mean_x"]).all()


def test_a_mean_that_is_zero_by_symmetry_costs_no_more_vectors_than_there_may_be():
    curves = inverted(problem(200, alpha=0.6, initial="exp(-x^2)", ends=(-1, 1)), [1], ["mean_x"])
    assert abs(curves.values["mean_x"]) <= curves.errors["mean_x"] < 1e-10


def test_the_diagnostics_see_inverted_densities():
    posed = problem(6, 1, alpha=1, force=200, initial=lambda x: ufl.exp(-50 * (x[0] - 0.3) ** 2))
    curves = CurveSolver([1e-3, 1], ["mass"])(posed, checks=True)
    assert curves.method == "laplace"
    assert {"Péclet", "negative"} <= {word for text in curves.warnings for word in text.split()}


def test_a_frozen_solver_adapts_to_a_far_problem_but_not_to_a_vanishing_one():
    mesh, t = tfpe.interval(0, 1, 32), np.linspace(0.1, 1.5, 15)

    def column(v, kappa):
        walls = {"left": tfpe.Inflow(v), "right": "outlet"}
        return tfpe.Problem(mesh, degree=4, alpha=1, force=v, diffusivity=kappa, boundary=walls)

    solver = CurveSolver(t, ["rate_right"], options={"method": "laplace"})
    first = solver(column(1, 1)).values["rate_right"]
    solver.freeze()
    sharp = inverted(column(1, 0.005), t, ["rate_right"]).values["rate_right"]
    assert solver(column(1, 0.005)).values["rate_right"] == pytest.approx(sharp, abs=1e-4)
    assert solver(column(0.05, 0.002)).values["rate_right"] == pytest.approx(0, abs=1e-7)
    assert solver(column(1, 1)).values["rate_right"] == pytest.approx(first, rel=1e-11)


@pytest.mark.slow
def test_one_and_two_ranks_agree():
    found = []
    for ranks in 1, 2:
        run(python(TESTS / "laplace/parallel_curves.py", ranks=ranks))
        found.append(json.loads(Path("curves.json").read_text()))
    for name, serial in found[0].items():
        assert found[1][name] == pytest.approx(serial, rel=2e-6), name


@pytest.mark.slow
@pytest.mark.parametrize("seed", [9, 15])
def test_random_problems_agree_with_steps_within_their_errors(seed):
    benchmark = runpy.run_path(str(TESTS.parent / "benchmarks/inversion.py"))
    found = benchmark["compare"](seed)
    assert (found.reason, found.over_stated < 1, found.over_allowed < 1) == ("", True, True), found


def test_pulses_that_differ_only_in_sign_are_told_apart():
    up, same, down = (
        Convolution(lambda t, q=q: q * (t < 1), np.ones(1), np.array([2.0, 3.0]))
        for q in (1.0, 1.0, -1.0)
    )
    assert up.is_like(same) and not up.is_like(down)
