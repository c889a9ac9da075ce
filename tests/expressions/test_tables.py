"""Measured data as functions."""

import dolfinx_tfpe as tfpe

import numpy as np
import pytest


def fed_by(table, end):
    problem = tfpe.Problem(
        tfpe.interval(0, 1, 4),
        alpha=0.7,
        boundary={"left": tfpe.Inflow(lambda t: table(t)), "right": "reflecting"},
    )
    return tfpe.solve(problem, end)


@pytest.mark.slow
def test_steps_land_on_kinks_and_jumps():
    seen = fed_by(tfpe.Table([0, 3, 3.01, 3.02, 7, 7, 9], [0, 0, 100, 0, 0, 1, 1]), 9).observables
    assert {3, 3.02, 7} <= set(seen["t"].round(9))
    assert seen["mass"][-1] == pytest.approx(3, rel=1e-9)


@pytest.mark.slow
def test_ten_thousand_rows_of_a_smooth_curve_take_few_steps():
    t = np.linspace(0, 10, 10_000)
    result = fed_by(tfpe.Table(t, np.sin(t) ** 2), 10)
    assert result.steps < 500
    assert result.observables["mass"][-1] == pytest.approx(5 - np.sin(20) / 4, rel=1e-6)


def test_reading_outside_the_range():
    pump = tfpe.Table([0, 1], [1, 2], "pump")
    with pytest.raises(tfpe.InputError, match=r"'pump' at 2, outside its range from 0 to 1"):
        fed_by(pump, 2)


def test_rows_in_any_order():
    assert tfpe.Table([2, 0, 1], [4, 0, 1])(np.array([0.5, 1.5])).tolist() == [0.5, 2.5]
    with pytest.raises(tfpe.InputError, match="several values at 1"):
        tfpe.Table([2, 1, 0, 1], [4, 0, 1, 3])
