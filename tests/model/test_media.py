"""Memories, decays and ages that differ from place to place."""

import math

import dolfinx_tfpe as tfpe

import mpmath
import numpy as np
import pytest
import ufl

from support import orders

LAYERS = {"cell_groups": {"clay": lambda x: x[0] > 0.5}}
IN_CLAY = {"held": tfpe.Integral("u", on="clay")}
DRIVEN = {
    "alpha": "0.4 + 0.5*x",
    "force": "3*sin(4*t)",
    "decay": "2*x*cos(t)^2",
}


def problem(cells=16, degree=4, **data):
    data = {"initial": 1, "boundary": "reflecting", **data}
    return tfpe.Problem(tfpe.interval(0, 1, cells), degree=degree, **data)


def imbalance(seen):
    gone = sum(seen[name] for name in seen if name.startswith(("outflow", "removed")))
    return np.ptp(seen["mass"] + gone)


def layers(left, right, t, starts=(1, 1)):
    """The mass beyond ½, where `left` and `right` are Φ, and the starts are uniform in each."""

    def transform(s):
        a, b = left(s), right(s)
        resistance = sum(1 / (q * mpmath.tanh(q / 2)) for q in map(mpmath.sqrt, (a, b)))
        return (starts[1] / 2 + (starts[0] / a - starts[1] / b) / resistance) / s

    return float(mpmath.invertlaplace(transform, t, method="talbot"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("clay", "phi", "end"),
    [
        ({"alpha": 0.3}, lambda s: s**0.3, 1e4),
        ({"alpha": 1}, lambda s: s, 1),
        ({"memory": "s + 2*s^0.6"}, lambda s: s + 2 * s**0.6, 3),
    ],
)
def test_layers_match_their_closed_form(clay, phi, end):
    posed = problem(alpha=0.75, regions={"clay": clay}, observables=IN_CLAY, **LAYERS)
    seen = tfpe.solve(posed, end).observables
    assert seen["held"][-1] == pytest.approx(layers(lambda s: s**0.75, phi, end), rel=1e-6)
    assert imbalance(seen) < 1e-12


@pytest.mark.parametrize(
    "data",
    [
        {"alpha": "where(x < 0.5, 0.75, 0.3)"},
        {"memory": "where(x < 0.5, s^0.75, s^0.3)"},
        {"memory": "s^(0.75 - 0.45*(x > 0.5))"},
    ],
)
def test_a_formula_with_few_values_makes_media_as_regions_do(data):
    by_region, by_formula = (
        tfpe.solve(problem(4, 2, **given, **LAYERS), 1, steps=10, grading=3).u.x.array
        for given in ({"alpha": 0.75, "regions": {"clay": {"alpha": 0.3}}}, data)
    )
    np.testing.assert_allclose(by_formula, by_region, atol=1e-7)


def test_a_partition_coefficient_makes_the_density_jump():
    posed = problem(4, 2, alpha=1, regions={"clay": {"memory": "3*s"}}, **LAYERS)
    u = tfpe.solve(posed, 100).u
    assert np.unique(u.x.array.round(6)).tolist() == [0.5, 1.5]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "column", "end", "right"),
    [
        ({"alpha": "0.4 + 0.5*x"}, "mean_x", 100, 0.3027364744),
        ({"memory": lambda s, x: s ** (0.4 + 0.5 * x[0])}, "mean_x", 100, 0.3027364744),
        ({"alpha": "x", "memory": "s^(0.4 + alpha/2)"}, "mean_x", 100, 0.3027364744),
        ({"alpha": 0.6, "decay": "50*x^2"}, "mass", 1, 0.0226101056),
        (DRIVEN, "mean_x", 2, 0.47230165),
    ],
)
def test_formulas_match_another_code(data, column, end, right):
    """The values come from a separate finite difference code."""
    seen = tfpe.solve(problem(**data), end).observables
    assert seen[column][-1] == pytest.approx(right, rel=1e-6)
    assert imbalance(seen) < 1e-12


@pytest.mark.parametrize("decay", [1, "1 + 1e-12*x", "2*t/10"])
def test_decay_is_followed_where_nothing_moves(decay):
    seen = tfpe.solve(problem(2, alpha=0.6, decay=decay), 10).observables
    assert seen["mass"][-1] == pytest.approx(math.exp(-10), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("age", [0, 2])
def test_a_force_that_depends_on_time_against_a_random_walk(age):
    """Walkers on a lattice wait for a Mittag-Leffler time with their site's α, and then jump."""
    sites, walkers, end = 10, 30_000, 1.0
    random, h = np.random.default_rng(3), 1 / sites
    site, t = random.integers(0, sites, walkers), np.full(walkers, -float(age))
    hazard, active = np.zeros(walkers), np.arange(walkers)
    while len(active):
        x, now = (site[active] + 0.5) * h, t[active]
        alpha, (a, b) = 0.4 + 0.5 * x, random.random((2, len(active)))
        tail = (
            (np.sin(alpha * np.pi) / np.tan(alpha * np.pi * b) - np.cos(alpha * np.pi)) * h**2 / 2
        )
        t[active] = later = now - np.log(a) * tail ** (1 / alpha)
        spans = np.clip([now, later], 0, end)
        hazard[active] += x * np.diff(spans + np.sin(2 * spans) / 2, axis=0)[0]
        # Before t = 0 they only wait, so that they have an age.
        right = random.random(len(active)) < 0.5 + 3 * np.sin(4 * spans[1]) * h / 4
        moved = np.clip(site[active] + 2 * right - 1, 0, sites - 1)
        site[active] = np.where((later > 0) & (later < end), moved, site[active])
        active = active[later < end]
    alive = np.exp(-hazard)
    seen = tfpe.solve(problem(8, 3, **DRIVEN, age=age), end, tolerance=1e-4).observables
    assert seen["mass"][-1] == pytest.approx(alive.mean(), abs=2e-3)
    assert seen["mean_x"][-1] == pytest.approx(alive @ (site + 0.5) * h / alive.sum(), abs=4e-3)


def test_long_steps_keep_the_memory_of_the_start():
    """Nothing moves until a pulse of decay has made u uneven, so the steps before it are long."""
    posed = problem(4, 2, alpha=0.5, decay="100*x*(t > 0.5)*(t < 0.52)")
    after = np.r_[0.5 + 0.02 * np.linspace(0, 1, 10), 0.52 + np.linspace(0, 1, 20)[1:] ** 3]
    one_step, many = (
        tfpe.solve(posed, grid=np.r_[before, after]).u.x.array
        for before in ([0], np.linspace(0, 0.5, 20, endpoint=False))
    )
    np.testing.assert_allclose(one_step, many, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the density is negative")
@pytest.mark.parametrize("age", [0, 0.5])
@pytest.mark.parametrize(
    "start", [{"initial": tfpe.Dirac(0.3)}, {"boundary": {"left": tfpe.Value(0.2)}}]
)
def test_media_that_hardly_differ_act_as_one(start, age):
    uniform, *others = (
        tfpe.solve(problem(4, 2, age=age, **start, **data, **LAYERS), 1).observables["mass"][-1]
        for data in (
            {"alpha": 0.6},
            {"alpha": "0.6 + 1e-12*x"},
            {"alpha": 0.6, "regions": {"clay": {"alpha": 0.6}}},
        )
    )
    assert others == pytest.approx([uniform] * 2, rel=2e-6)


@pytest.mark.slow
def test_a_fast_decay_does_not_force_short_steps():
    posed = problem(4, alpha=0.6, initial=0, source=1, decay="1e7*(2 + sin(t))")
    result = tfpe.solve(posed, 5)
    assert result.observables["mass"][-1] == pytest.approx(1e-7 / (2 + math.sin(5)), rel=1e-6)
    assert result.steps < 200


@pytest.mark.slow
@pytest.mark.parametrize(
    "data", [DRIVEN, {**DRIVEN, "alpha": 0.8, "decay": 1, "regions": {"clay": {"alpha": 0.5}}}]
)
@pytest.mark.parametrize("stages", [1, 2, 3])
def test_the_order_in_time_stays(data, stages):
    posed = problem(8, 2, **data, **LAYERS)
    right = tfpe.solve(posed, 1, steps=80, stages=5).observables["mean_x"][-1]
    runs = [tfpe.solve(posed, 1, steps=n, stages=stages) for n in (40, 80)]
    errors = [abs(run.observables["mean_x"][-1] - right) for run in runs]
    assert orders(errors)[0] > stages - 0.15


def test_an_aged_release_spreads_as_it_should():
    mesh = tfpe.interval(-20, 20, 20)
    posed = tfpe.Problem(mesh, degree=4, alpha=0.6, age=10, initial=tfpe.Dirac(0.0))
    right = 2 * (11**0.6 - 10**0.6) / math.gamma(1.6)
    with pytest.warns(tfpe.AccuracyWarning):
        assert tfpe.solve(posed, 1).observables["var_x"][-1] == pytest.approx(right, rel=1e-5)


@pytest.mark.parametrize("memory", ["s + 2*s/(s + 0.5)", "s + 2*s/(s + 0.5) + 1e-12*x*s"])
@pytest.mark.parametrize("decay", [0, 0.7])
def test_traps_in_equilibrium(memory, decay):
    posed = problem(
        memory=memory, age=math.inf, decay=decay, initial="sin(pi*x)", boundary="absorbing"
    )
    seen = tfpe.solve(posed, 1, probes=[0.5]).observables
    assert seen["probe_0"][-1] == pytest.approx(0.5723439875 * math.exp(-decay), rel=1e-6)


def test_full_traps_stay_full_beside_an_absorbing_wall():
    """What is trapped at the wall leaves at the rate 0.5, and nothing there is trapped anew."""
    posed = problem(memory="s + 2*s/(s + 0.5)", age=math.inf, boundary="absorbing")
    seen = tfpe.solve(posed, 1, probes=[0.0]).observables
    assert seen["probe_0"][-1] == pytest.approx(0.8 * math.exp(-0.5), rel=1e-5)
    assert imbalance(seen) < 1e-12


def test_a_point_source_with_decay_reaches_its_steady_state():
    source = tfpe.Dirac(0.0, lambda t: 1 - ufl.exp(-t))
    posed = tfpe.Problem(tfpe.interval(-16, 16, 32), degree=4, alpha=0.6, decay=1, source=source)
    seen = tfpe.solve(posed, 30, probes=[0, 2]).observables
    right = np.exp([0, -2]) / 2
    assert [seen["probe_0"][-1], seen["probe_1"][-1]] == pytest.approx(right, rel=1e-5)


@pytest.mark.slow
def test_a_bath_fills_the_domain_to_its_own_value():
    posed = problem(4, 2, alpha=1, initial=0, boundary={"right": tfpe.Robin(3, ambient="60")})
    seen = tfpe.solve(posed, 20, probes=[1]).observables
    assert seen["probe_0"][-1] == pytest.approx(45, rel=1e-6)
    assert imbalance(seen) < 1e-9


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"alpha": "0.6 + x"}, r"alpha: must lie in \(0, 1\], but is 1.6 at x = 1"),
        ({"alpha": "where(x < 0.5, 1, 2)"}, r"alpha: must lie in .* not 2, at x = 0.75"),
        ({"alpha": "0.5 + 0*t"}, "alpha: may depend on the place, but not on the time"),
        ({"alpha": 1, "regions": {"clay": {"alpha": 2}}}, r"regions.clay.alpha: must lie in"),
        ({"memory": "s^(0.6 + x)"}, "memory: at x = 0.5, it describes no random walk"),
        ({"alpha": 1, "regions": {"clay": {"memory": "s^2"}}}, "regions.clay.memory: describes"),
        ({"alpha": 1, "decay": "0.5 - x"}, "decay: must be .* not negative, but is -0.5 at x = 1"),
        ({"alpha": 0.5, "age": math.inf}, "age: cannot be infinite, since the mean wait"),
        ({"alpha": "1 - x/2", "age": math.inf}, "age: cannot be infinite, .* at x ="),
        ({"alpha": 0.5, "age": -1}, "age: must not be negative"),
        ({"alpha": "1 - x/2", "positive": True}, "positive: needs one memory"),
        ({"alpha": 1, "source": tfpe.Dirac(2.0)}, r"source\[1\]: the point .* is outside"),
    ],
)
def test_a_bad_medium_is_refused_with_its_place(data, message):
    with pytest.raises(tfpe.InputError, match=message):
        tfpe.solve(problem(2, 1, **data, **LAYERS), 1)
