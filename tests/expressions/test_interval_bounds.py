"""Bounds enclose every value of every operation, and flags mark what samples could miss."""

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.expressions.formulas.formula import Formula
from dolfinx_tfpe.expressions.interval_bounds import IntervalBounds
from dolfinx_tfpe.expressions.operations import BREAK, ROW, STEEP
from dolfinx_tfpe.expressions.operator_table import OPERATIONS, fixed_power, mittag_leffler_of
from dolfinx_tfpe.expressions.program import Program
from dolfinx_tfpe.expressions.symbols import Clock

import numpy as np
import pytest

T = Clock(tfpe.interval(0, 1, 1))
TABLE = tfpe.Table([-9, -1, 0, 0, 0.5, 2, 9], [0, 3, 1, -2, 5, 4, 4])
EVERY = [
    *OPERATIONS.values(),
    *map(fixed_power, [-3, -2, -0.5, 0.5, 2, 3, 12]),
    mittag_leffler_of(0.6),
    TABLE(T).operation,
]


@pytest.mark.parametrize("operation", EVERY, ids=lambda operation: operation.name)
def test_bounds_enclose_the_values_and_are_tight_at_a_point(operation):
    random, shape = np.random.default_rng(0), (operation.arity, 300)
    # Whole numbers as ends meet poles, cuts and ties.
    ends = random.normal(0, 3, (2, *shape))
    ends = np.sort(np.where(random.random(ends.shape) < 0.3, ends.round() + 0.0, ends), axis=0)
    logical = {"&": 2, "|": 2, "!": 1, "where": 1}.get(operation.name, 0)
    shares = np.vstack([np.zeros((1, *shape)), random.random((10, *shape))])
    points = np.vstack([ends[0] + shares * (ends[1] - ends[0]), ends[1:]]).swapaxes(0, 1)
    ends[:, :logical], points[:logical] = ends[:, :logical] > 0, points[:logical] > 0
    with np.errstate(all="ignore"):
        values = operation.value(*points)
        low, high = operation.bounds(*zip(*ends))
        at_a_point = operation.bounds(*((x[1], x[1]) for x in points))
        slack = 1e-14 * abs(values)
        is_inside = (low - slack <= values) & (values <= high + slack)
    assert is_inside[np.isfinite(values)].all()
    is_defined = np.isfinite(values[1])
    for end in at_a_point:
        np.testing.assert_allclose(end[is_defined], values[1][is_defined], rtol=1e-14)


@pytest.mark.parametrize(
    ("formula", "low", "high", "flags"),
    [
        ("t^2 + sin(t)", 0, 1, 0),
        ("sin(100*t)", 0, 1, STEEP),
        ("exp(-((t - 0.3)/1e-6)^2)", 0, 1, STEEP),
        ("exp(-((t - 0.3)/1e-6)^2)", 0.4, 1, 0),
        ("t > 0.3", 0, 1, BREAK),
        ("1e-30*t > 0.3e-30", 0, 1, BREAK),
        ("t > 0.3", 0.4, 1, 0),
        ("abs(t - 0.3)", 0, 1, BREAK),
        ("max(t, sin(100*t) - 5)", 0, 1, 0),
        ("where(t > 2, floor(9*t), t)", 0, 1, 0),
        ("p(t)", 0.1, 1, ROW),
        ("p(t)", -0.5, 0.2, ROW | BREAK),
    ],
)
def test_flags(formula, low, high, flags):
    program = Program([Formula(formula, "key", {}, "t", {"p": TABLE})(None, T)])
    bounds = IntervalBounds(program, {"t": (np.array([low], float), np.array([high], float))})
    assert bounds.flags[program.results[0]] == flags
