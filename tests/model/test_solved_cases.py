"""Losses, regions, tables, conditions and geometry, run from files against exact solutions."""

import pytest

from model.solved_cases import CASES, check, write_inputs
from support import TESTS, observables, python, run, summary


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_against_the_exact_solution(cli, name):
    write_inputs()
    done = cli("run", f"{name}.toml", "--out", "out")
    assert done.returncode == 0, done.stderr
    # On these meshes the columns are far more accurate than the density at a release.
    assert all("too coarse" in text and "release" in name for text in summary("out")["warnings"])
    check(name, observables("out"))


@pytest.mark.slow
def test_on_two_ranks():
    write_inputs()
    done = run(python(TESTS / "model/solved_cases.py", ranks=2))
    assert f"{len(CASES)} cases on 2 ranks" in done.stdout
