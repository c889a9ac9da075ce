"""CSV files as people save them."""

from pathlib import Path

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.files.columns import ColumnFile

import pytest

PLAIN = "time,salt µg\n0.5,1.25\n2,-3e-2\n"


def read(content, *columns):
    Path("data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return ColumnFile(Path("data.csv")).numbers(*columns or ("time", "salt µg"))


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.encode("cp1252"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", ";").replace(".", ","),
        "sep=;\n" + PLAIN.replace(",", ";"),
        "Run 7, 3 May\n\n" + PLAIN.replace("\n2", "\n,\n\n2"),
        '"time","salt µg"\ns,µg\n"0,5","1,25"\n2,"-0,03"\n',
        "# time, salt µg\n0.5, 1.25\n# pump off\n2, −0.03\n",
    ],
)
def test_the_same_numbers(content):
    assert read(content).columns.tolist() == [[0.5, 2], [1.25, -0.03]]


def test_columns_by_number_and_empty_cells():
    rows = read("1 2\n3 NA\n5 6\n", 2, 1)
    assert (rows.columns.tolist(), rows.lines, rows.skipped) == ([[2, 6], [1, 5]], [1, 3], 1)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (PLAIN + "3,1..2\n", "data.csv, line 4: '1..2'"),
        (PLAIN + "3,1,5\n", "line 4: has 3 cells"),
        ("time;salt µg\n1;1.234\n2;17\n", "line 2: .* could be 1.234 or 1234"),
        ("time,salt µg,time\n1,2,3\n", "two columns are called 'time'"),
        ("tmie,salt µg\n1,2\n", "no column 'time'.*tmie"),
        (b"PK\x03\x04", "save it as CSV"),
    ],
)
def test_what_is_unclear_names_the_file_and_the_line(content, words):
    with pytest.raises(tfpe.InputError, match=words):
        read(content)
