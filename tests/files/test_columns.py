"""CSV files as people save them."""

import csv
import datetime
import io
from pathlib import Path

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.files.cells import as_text, from_text
from dolfinx_tfpe.files.columns import ColumnFile, Conventions
from dolfinx_tfpe.files.stamps import parse_stamp

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

PLAIN = "time,salt µg\n0.5,1.25\n2,-3e-2\n"


def read(content, *columns, texts=(), from_zero=False, **keys):
    Path("data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return ColumnFile(Path("data.csv"), Conventions(**keys)).read(
        columns or ("time", "salt µg"), texts, from_zero
    )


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


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("t\ty\n0,5\t900,0\n1,5\t692,31\n", [[0.5, 1.5], [900, 692.31]]),
        ("t y\n0,5 900,0\n1,5 692,31\n", [[0.5, 1.5], [900, 692.31]]),
        ("1,\t2.5,\t3\n4,\t5.5,\t6\n", [[1, 4], [2.5, 5.5]]),
        ("Site 4 of 9\nt s\ty\tnote\n1\t2\tpump 2\n3\t4\tpump 1\n", [[1, 3], [2, 4]]),
        (",time,left\n0,0.25,7\n3,0.5,6\n", [[0.25, 0.5], [7, 6]]),
        (",a,b\n0.25,7,1\n0.5,6,1\n", [[0.25, 0.5], [7, 6]]),
        ("n,y,z\n,mg,mg\n1,7,1\n2,6,1\n", [[1, 2], [7, 6]]),
        ("Run 7,,\n,time,y\n0,0.5,7\n1,2,6\n", [[0.5, 2], [7, 6]]),
        ("# t y\n0 1\n0.5 0.8\n1.0 0.6\n", [[0, 0.5, 1], [1, 0.8, 0.6]]),
        ("Date Time,y\n2021-06-03 11:45:00,3\n2021-06-03 11:46,4\n", [[0, 60], [3, 4]]),
        (",y\n0,7\n10,6\n", [[0, 10], [7, 6]]),
        ('"time" "left"\n"1" 0.25 7\n"2" 0.5 6\n', [[0.25, 0.5], [7, 6]]),
        ("0,1,2\n0.5,3.5,0.1\n1.5,2.5,0.1\n", [[0.5, 1.5], [3.5, 2.5]]),
        ("0,1\n1,0.5\n2,0.25\n", [[0, 1, 2], [1, 0.5, 0.25]]),
        ("date time y\n2021-06-03 23:59:30 1\n2021-06-04 00:00:10 2\n", [[0, 40], [1, 2]]),
        ("#,Date Time,y\n1,06/03/21 11:59:50 AM,5\n2,06/03/21 12:00:10 PM,6\n", [[0, 20], [5, 6]]),
    ],
)
def test_the_default_columns(content, expected):
    rows = read(content, None, None)
    assert (rows.columns.tolist(), rows.warnings) == (expected, [])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("0,5 900,0\n1,5 692,31\n", "commas or spaces"),
        (",upper,lower\n0,7,1\n1,6,2\n", "only number the rows"),
        ("t,y\n1,0,5\n2,0,7\n", "has 3 cells"),
        ("t,y\n1,20\n2,-9999\n3,21\n4,-9999\n5,20\n", r"line 3: -9999, also in line 5.*\[-9999\]"),
        ("t,y\n1,20\n2,9.96921e36\n3,21\n5,20\n", "line 3: .* mark for a gap"),
        ("t,y\n01/02/2021,1\n01/03/2021,2\n", "day_first"),
        ("t,y\n21-06-03,1\n21-06-04,2\n", "four digits"),
        ("t,y\n13/02/2021,1\n02/13/2021,2\n", "line 3: '02/13/2021' is no date"),
        ("t,y\n12:59:00,1\n1:00:00,2\n1:01:00,2\n", "line 3: .* AM and PM"),
        ("t,y\n00:30,1\n45:00,2\n", "line 3: .* or minutes and seconds"),
        ("t,y\n11:00,1\n7,2\n", "line 3: '7' .* not a date or clock time"),
    ],
)
def test_it_asks_where_two_readings_fit(content, words):
    with pytest.raises(tfpe.InputError, match=words):
        read(content, None, None)


def test_a_separator_after_the_hash_shifts_no_name():
    assert read("#\tt\ty\tz\n1\t50\t0.1\n", "t", "y").columns.tolist() == [[1], [50]]
    assert read("#\tt\ty\n1\t50\t0.1\n", "t", "y").columns.tolist() == [[50], [0.1]]


def test_the_header_of_an_array_is_dropped_or_kept_with_a_warning():
    dropped, kept = (read(f"0,1\n0.5,25.3\n{t},21.4\n", 1, 2) for t in ("1.0", "1.5"))
    assert (dropped.lines, kept.lines) == ([2, 3], [1, 2, 3])
    assert "for the header" in dropped.warnings[0]
    assert "for a point" in kept.warnings[0]


def test_dates_that_a_spreadsheet_saved_as_numbers_are_warned_of():
    assert "spreadsheet's dates" in read("Date,y\n44350.5,1\n44351,2\n", 1, 2).warnings[0]


def test_gaps_are_counted_in_the_note():
    text = "t,y\n0,5\n#VALUE!,4\n3,#DIV/0!\n4,-9999.0\n5,BDL\n6,0\n7,1\n"
    rows = read(text, None, None, missing=[-9999, "BDL", 0])
    assert (rows.columns.tolist(), rows.skipped) == ([[0, 7], [5, 1]], 5)
    assert rows.note == "data.csv: 2 rows of 't' and 'y'; skipped 5 with a gap"
    assert read("1,2\n2,-9999\n3,2\n4,2\n", 1, 2, missing=[]).columns[1, 1] == -9999
    assert read("1,500\n2,999\n3,700\n4,2\n", 1, 2).columns[1, 1] == 999


def test_one_name_above_a_stamp_that_a_space_cuts():
    text = "when y\n2021-06-03 11:45:00 1.5\n2021-06-03 11:45:10 2.5\n"
    assert read(text, "when", "y").columns.tolist() == [[0, 10], [1.5, 2.5]]


def test_text_and_single_columns():
    rows = read("time,exit\n0.5,left\n2,none\n", "time", texts=["exit"])
    assert (rows.columns.tolist(), rows.texts) == ([[0.5, 2]], [["left", "none"]])
    assert read("exit time\n0.5\n2\n", "exit time").columns.tolist() == [[0.5, 2]]
    assert read('"x"\n"1" 0.5\n"2" 2\n', "x").columns.tolist() == [[0.5, 2]]
    assert read("sep=;\ntime\n0,5\n2\n", None).columns.tolist() == [[0.5, 2]]
    with pytest.raises(tfpe.InputError, match="decimal comma"):
        read("time\n0,5\n2,25\n", None)


@pytest.mark.parametrize(
    ("stamps", "keys", "expected"),
    [
        ("23:59:30|00:00:10|00:01:00.5", {}, [0, 40, 90.5]),
        ("00:01|23:59", {"time_unit": "min"}, [0, 1438]),
        ("00:02|00:01|23:59", {"time_unit": "min"}, [3, 2, 0]),
        ("11:59 PM|12:01 AM|12:01 PM", {"time_unit": "min"}, [0, 2, 722]),
        ("0 days 23:59:50|1 days 00:00:10.5", {}, [0, 20.5]),
        ("00:59.5|01:01.0", {}, [0, 1.5]),
        ("25:00:00|26:00:00", {"time_zero": "0:00", "time_unit": "h"}, [25, 26]),
        ("25:00:00|49:00:00", {"time_unit": "d"}, [0, 1]),
        ("00:10|00:20", {"time_zero": "23:50", "time_unit": "min"}, [20, 30]),
        ("2021-03-28T01:59+01:00|2021-03-28T03:01+02:00", {}, [0, 120]),
        ("2021-06-03T10:00Z", {"time_zero": "2021-06-03 11:00+02:00"}, [3600]),
        ("06/03/21 11:59 PM|06/04/21 12:01 AM", {}, [0, 120]),
        ("03/06/21 23:59|04/06/21 00:01", {}, [0, 120]),
        ("21-06-03 23:59|21-06-04 00:01", {}, [0, 120]),
        ("06/03/21 12:00", {"time_zero": "2021-06-03 11:00", "time_unit": "h"}, [1]),
        ("06/03/21 12:00", {"time_zero": "11:00", "time_unit": "h"}, [1]),
        ("12/02/2021|13/02/2021", {"time_unit": "d"}, [0, 1]),
        ("01.02.2021|01.03.2021", {"time_unit": "d"}, [0, 28]),
        ("01/02/2021|01/03/2021", {"time_unit": "d", "day_first": False}, [0, 1]),
        ("28-Feb-2020|1 March 2020|Mar 2, 2020", {"time_unit": "d"}, [0, 2, 3]),
    ],
)
def test_stamps(stamps, keys, expected):
    zero = {"time_zero": parse_stamp(keys["time_zero"])} if "time_zero" in keys else {}
    text = "t;y\n" + "".join(f"{stamp};1\n" for stamp in stamps.split("|"))
    assert read(text, None, None, **keys | zero).columns[0].tolist() == expected


def test_a_fit_skips_the_rows_before_time_zero():
    text = "t,y\n11:58:00,1\n12:02:00,2\n"
    rows = read(text, None, None, from_zero=True, time_zero=parse_stamp("12:00"))
    assert rows.columns.tolist() == [[120], [2]]
    assert rows.note.endswith("in s from time_zero; skipped 1 before time_zero")


@given(st.text("'=+-@ a1.", max_size=5))
def test_text_never_becomes_a_formula_and_is_read_back(text):
    assert from_text(as_text(text)) == text
    assert not as_text(text).lstrip().startswith(("=", "@", "+a", "-a"))


def pandas_csv(table, draw):
    separator, decimal = draw(st.sampled_from([",.", "\t.", " .", ";,", "\t,", ",,"]))
    rows = [NAMES, *([repr(v).replace(".", decimal) for v in row] for row in table.tolist())]
    if draw(st.booleans()) and separator != " ":
        rows = [[index, *row] for index, row in zip(["", *range(len(table))], rows)]
    csv.writer(text := io.StringIO(), delimiter=separator).writerows(rows)
    return text.getvalue()


def numpy_savetxt(table, draw):
    separator, comments = draw(st.sampled_from(" ,\t;")), draw(st.sampled_from(["# ", "#\t", ""]))
    header = separator.join(NAMES)
    np.savetxt(text := io.StringIO(), table, delimiter=separator, header=header, comments=comments)
    return text.getvalue()


def r_write_table(table, draw):
    styles = [(" ", ".", []), ("\t", ",", []), (",", ".", [""]), (";", ",", [""])]
    separator, decimal, corner = draw(st.sampled_from(styles))
    rows = [[f'"{name}"' for name in corner + NAMES]]
    for number, row in enumerate(table, 1):
        rows.append([f'"{number}"', *(f"{value:.15g}".replace(".", decimal) for value in row)])
    return "".join(separator.join(row) + "\n" for row in rows)


def spreadsheet(table, draw):
    separator, marks = draw(st.sampled_from([(",", ",."), (";", ".,"), ("\t", " ,"), (";", "'.")]))
    local = str.maketrans(",.", marks)
    rows = [NAMES, *([f"{value:,.4f}".translate(local) for value in row] for row in table)]
    title = [["Run 7 of 3 May", "", ""], [""] * 3] * draw(st.booleans())
    csv.writer(text := io.StringIO(), delimiter=separator).writerows([*title, *rows, [""] * 3])
    return text.getvalue().encode(draw(st.sampled_from(["utf-8-sig", "utf-16", "cp1252"])))


NAMES = ["time", "salt", "error"]
NUMBERS = st.builds(
    lambda n, places: n / 10**places, st.integers(-(10**6), 10**6), st.integers(0, 4)
)
SEEDED = settings(derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))


@SEEDED
@pytest.mark.parametrize("writer", [pandas_csv, numpy_savetxt, r_write_table, spreadsheet])
@given(st.lists(st.tuples(NUMBERS, NUMBERS, NUMBERS), min_size=1, max_size=6), st.data())
def test_random_tables_are_read_back(writer, rows, data):
    # Only 1.234 could be read in two ways, and one row of plain fractions settles that.
    table = np.array([*rows, (0.5, 0.25, 1.5)])
    content = writer(table, data.draw)
    for columns in NAMES, [None] * 3:
        assert read(content, *columns, missing=[]).columns.T.tolist() == table.tolist()


@SEEDED
@given(
    st.datetimes(datetime.datetime(1990, 1, 1), datetime.datetime(2060, 1, 1)),
    st.lists(st.integers(1, 40_000), min_size=1, max_size=8),
    st.sampled_from(["%Y-%m-%dT", "%d/%m/%Y ", "%m/%d/%y ", "%d.%m.%Y,", "%d-%b-%y ", ""]),
    st.sampled_from(["%H:%M:%S", "%I:%M:%S %p"]),
)
def test_random_stamps_are_read_back(start, pauses, date, clock):
    times = np.cumsum([0, *pauses]).tolist()
    stamps = [(start + datetime.timedelta(seconds=t)).strftime(date + clock) for t in times]
    assert read("".join(f"{s},15\n" for s in stamps), None, None).columns[0].tolist() == times
