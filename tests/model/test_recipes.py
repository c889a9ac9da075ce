"""The recipes in the manual, against values that are known without this package."""

import math
import re

import dolfinx_tfpe as tfpe

import pytest

import exact_curves
from support import TESTS, write

PAGE = (TESTS.parent / "docs/models.md").read_text(encoding="utf-8").partition("## Recipes")[2]
FILES = dict(re.findall(r'```toml title="(\w+).toml"\n(.*?)```', PAGE, re.DOTALL))
RIGHT = {
    "frap": ("recovery", exact_curves.binding(1.0), 1e-4),
    # By Laplace inversion of the closed form, in 60 digits.
    "flush": ("effluent", 0.05479933, 1e-3),
    "ageing": ("var_x", 2 * (11**0.6 - 10**0.6) / math.gamma(1.6), 1e-5),
    "resetting": ("probe_0", 2**0.3 / 2, 1e-5),
    "partition": ("dissolved", 0.75, 1e-6),
    "steady": ("var_x", 0.25, 1e-5),
    "exit": ("mass", 0.3 * 0.7 / 2 * 5, 1e-6),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the density is negative")
@pytest.mark.parametrize("name", FILES)
def test_a_recipe(name):
    column, right, tolerance = RIGHT[name]
    seen = tfpe.solve(write(f"{name}.toml", FILES[name])).observables
    assert seen[column][-1] == pytest.approx(right, rel=tolerance)


def test_the_command_says_when_traps_start_empty(cli):
    text = FILES["exit"].replace("end = 1e3", "end = 1\nsteps = 2\n[output]\nplots = false")
    said = {
        start: cli("run", write("a.toml", text.replace("initial = 0", start)), "--overwrite").stdout
        for start in ("initial = 0", "initial = 1", "initial = 1\nage = 0")
    }
    assert [words.count("The traps start empty") for words in said.values()] == [0, 1, 0]
