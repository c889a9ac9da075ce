"""`[curves]` and `tfpe.curves`."""

import signal
from pathlib import Path

import dolfinx_tfpe as tfpe

import numpy as np
import pytest

from curve_problems import draw
from curves import ask
from support import read_columns, run_text, run_tfpe, sets, summary, write

PASSAGE = """
equation = { alpha = 0.7, initial.point = [1] }
mesh = { lower = [0], upper = [200], cells = [400], degree = 2 }
boundary.right = "reflecting"
time.tolerance = 1e-3
output = { fields = "none", plots = false }
[curves]
columns = ["rate_left"]
times = { from = 1e-2, to = 1e8, count = 11, spacing = "log" }
floor = 1e-13
"""
# The inverse of cosh(199 q) / cosh(200 q), with q = s^0.35, at t = 0.01, 0.1, 1, 1e4 and 1e8.
ROWS, RIGHT = [0, 1, 2, 6, 10], [0.916544, 1.105149, 0.139790, 9.87604e-7, 1.23703e-12]


@pytest.mark.slow
def test_a_tail_of_twelve_decades_on_two_ranks():
    path = write("passage.toml", PASSAGE)
    run_tfpe("run", path, "--out", "out", *sets("output.plots=true"), ranks=2)
    table = read_columns("out/curves.csv")
    assert list(table) == ["t", "rate_left", "rate_left_error"]
    np.testing.assert_allclose(table["rate_left"][ROWS], RIGHT, rtol=1e-4)
    assert (table["rate_left_error"] < 1e-4 * table["rate_left"]).all()
    assert summary("out")["t"] == 1e8 and summary("out")["method"] in ("laplace", "steps")
    assert Path("out/curves.png").exists()


@pytest.mark.slow
def test_curves_that_are_stopped_resume():
    path = write("passage.toml", PASSAGE)

    def run(each_level, resume):
        output = tfpe.Output("out", fields="none", plots=False, resume=resume)
        return tfpe.solve(path, output=output, each_level=each_level)

    with pytest.raises(tfpe.Stopped, match=r"finding the curves.*--resume"):
        run(lambda level: signal.raise_signal(signal.SIGUSR1), False)
    assert summary("out")["status"] == "stopped"
    levels = []
    np.testing.assert_allclose(run(levels.append, True).curves["rate_left"][ROWS], RIGHT, rtol=1e-4)
    assert levels[0].unknowns > 801 and summary("out")["status"] == "done"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["shaken_well", "thin_well"])
def test_against_independent_curves(name):
    verdict = ask(draw(name, seed=0))
    assert verdict.share <= 1 and not verdict.warnings


def test_saved_times_as_a_range():
    changes = "time.end=3", "output.times={from=1, to=3, count=3}"
    assert list(run_text(PASSAGE.partition("[curves]")[0], *changes).fields) == [1, 2, 3]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ('curves.columns=["rate_lft"]', "curves.columns: 'rate_lft' is no observable"),
        ("curves.times={from=0, to=1, count=5, spacing='log'}", "curves.times.from: must be pos"),
        ("curves.times={from=1, to=2}", "curves.times.count: is missing"),
        ("curves.tolerance=2", "curves.tolerance: must be below 1"),
        ("time.end=1", "time.end: is 1"),
    ],
)
def test_bad_input_is_refused_before_the_run(cli, change, words):
    refused = cli("run", write("passage.toml", PASSAGE), "--out", "out", *sets(change))
    assert words in refused.stderr and not Path("out/observables.csv").exists()
