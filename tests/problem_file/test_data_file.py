"""The keys of a data file, in a run."""

import pytest

from support import write

INLET = """
[tables]
salt = { file = "a.csv", time_zero = 2021-06-03T23:45:00, time_unit = "min", missing = ["-1"] }
[parameters]
late = "salt(15)"
[equation]
alpha = 1
initial = "late"
[mesh]
lower = [0]
upper = [1]
cells = 4
[boundary]
default = "reflecting"
[time]
end = 1
steps = 1
[output]
plots = false
"""
ROWS = "when;salt\n03.06.2021 23:50;1,5\n03.06.2021 23:55;-1,0\n04.06.2021 00:10;5,5\n"


def test_a_run_takes_a_date_without_quotes_and_says_what_it_read(cli):
    write("a.csv", ROWS)
    done = cli("run", write("inlet.toml", INLET))
    assert done.stdout.count("a.csv: 2 rows of 'when' and 'salt', in min from time_zero") == 1
    assert "mass = 3.5," in done.stdout
    assert not cli("run", "inlet.toml", "--overwrite", "--quiet").stdout


@pytest.mark.parametrize("change", ["time_zero=noon", "time_unit=week", "day_first=7"])
def test_a_wrong_key_is_named(cli, change):
    write("a.csv", ROWS)
    done = cli("run", write("inlet.toml", INLET), "--set", f"tables.salt.{change}")
    assert done.returncode == 2
    assert f"tables.salt.{change.partition('=')[0]}" in done.stderr
