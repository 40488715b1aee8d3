"""The live reader: malformed rows, and resuming at any line."""

import json
import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jgir._core.errors import InputError
from jgir._io.logs import Columns, RowReader

TIMED = Columns(("y",), ("u",), "t")
UNTIMED = Columns(("y",), ("u",))
HEAD = ["Export of 3 May", "t;u;y", "s;V;mm"]
LINES = [
    *HEAD,
    *("0;;0,5", "1;1;1,5", "2;2;high", "3;3", "4;4;4,5", "9000000;5;5,5", "# pause", ";;"),
    *("8;8;inf", "9;;9,5", "x;1;1", "1;1;1", "12;12;12,5"),
]


def feed(reader, lines):
    rows = [row for line in lines for row in reader.feed(line)]
    return [(str(row.y), str(row.u), row.time, row.problem is not None) for row in rows]


def resumed(reader, columns, **options):
    snapshot = json.loads(json.dumps(reader.snapshot(), allow_nan=False))
    return RowReader.restore(columns, snapshot, **options)


def test_malformed_rows_are_missing_and_keep_their_place():
    reader = RowReader(TIMED)
    rows = [row for line in LINES for row in reader.feed(line)]
    assert [row.time for row in rows] == list(range(13))
    assert_array_equal(
        [row.y[0] for row in rows],
        [t + 0.5 if t in (0, 1, 4, 9, 12) else np.nan for t in range(13)],
    )
    assert [row.u[0] for row in rows] == [1, 1, 1, 1, *[4] * 8, 12]
    assert [row.time for row in rows if row.problem] == [2, 8]
    assert [int(re.findall(r"\d+", text)[0]) for text in reader.warnings] == [7, 9, 14, 15]
    assert rows[2].problem.startswith("line 6, column 'y'")


def test_row_comes_with_its_own_line():
    reader = RowReader(TIMED)
    assert [len(reader.feed(line)) for line in ("t,u,y\n", "0,1,2\n", "1,1,2\n")] == [0, 1, 1]


@pytest.mark.parametrize("columns", [TIMED, UNTIMED], ids=["timed", "untimed"])
@pytest.mark.parametrize(
    "again", ["whole log", "the rest", pytest.param("header and the rest", marks=pytest.mark.slow)]
)
def test_resuming_at_any_line_changes_nothing(columns, again):
    expected = feed(RowReader(columns), LINES)
    for cut in range(len(HEAD), len(LINES) + 1):
        if columns.time and again != "whole log" and "1;1;1" in LINES[cut : cut + 2]:
            continue  # until a later time comes, an early one is by rule a row read before
        reader = RowReader(columns)
        rows = feed(reader, LINES[:cut])
        reader = resumed(reader, columns, replay=again == "whole log")
        above = {"whole log": LINES[:cut], "the rest": [], "header and the rest": HEAD[1:]}[again]
        assert rows + feed(reader, above + LINES[cut:]) == expected, cut
        assert (reader.skipped > 0) == (again == "whole log" and cut > len(HEAD))
        reader.finish()


@pytest.mark.parametrize("columns", [TIMED, UNTIMED], ids=["timed", "untimed"])
def test_second_crash_during_a_replay(columns):
    reader = RowReader(columns)
    rows = feed(reader, LINES[:12])
    reader = resumed(reader, columns, replay=True)
    assert feed(reader, LINES[:6]) == []
    rows += feed(resumed(reader, columns, replay=True), LINES)
    assert rows == feed(RowReader(columns), LINES)


def test_new_header_may_reorder_the_columns():
    reader = RowReader(UNTIMED)
    feed(reader, ["u,y", "1,2"])
    assert feed(resumed(reader, UNTIMED), ["y,u", "3,4"]) == [("[3.]", "[4.]", None, False)]


def test_replay_of_another_log_is_refused():
    reader = RowReader(UNTIMED)
    feed(reader, ["u,y", "1,2", "3,4", "5,6"])
    with pytest.raises(InputError, match="not the log"):
        feed(resumed(reader, UNTIMED, replay=True), ["u,y", "1,2", "3,0", "5,6"])
    short = resumed(reader, UNTIMED, replay=True)
    feed(short, ["u,y", "1,2"])
    with pytest.raises(InputError, match="2 row"):
        short.finish()
    with pytest.raises(InputError, match="saved state"):
        RowReader.restore(UNTIMED, {"layout": None})


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["t,u,y", "0,1,1", "2,1,1", "3,1,1"], "line 4.*`period`"),
        (["t,u,y", "50,1,1", "51,1,1", *(f"{t},1,1" for t in range(10))], "line 13.*earlier"),
        (["t,u,z", *["0,1,1"] * 5], "no column 'y'"),
        (["t,u,y", *(f"{t},,1" for t in range(1000))], "'u' has no value"),
    ],
)
def test_what_later_rows_cannot_mend_is_an_error(lines, message):
    with pytest.raises(InputError, match=message):
        feed(RowReader(TIMED), lines)


def test_given_period_fills_a_gap_after_the_first_row():
    reader = RowReader(Columns(("y",), time="t", period=1))
    assert [row[2] for row in feed(reader, ["t,y", "0,1", "2,1", "3,1"])] == [0, 1, 2, 3]


@pytest.mark.parametrize("extra", ["1,1,1", "1,7,7", "0,7,7", "rebooting", "1.3,7,7", "5000,7,7"])
def test_a_line_that_is_no_new_sample_adds_no_time_step(extra):
    lines = ["t,u,y", *(f"{t},{t},{t}" for t in range(4))]
    columns = Columns(("y",), ("u",), "t", period=1)
    reader = RowReader(columns)
    assert feed(reader, [*lines[:3], extra, *lines[3:]]) == feed(RowReader(columns), lines)
    assert len(reader.warnings) == 1 and reader.warnings[0].startswith("line 4")


def test_a_line_sent_twice_as_the_clocks_go_back_is_not_an_hour_later():
    reader = RowReader(Columns(("y",), time="t", period=600, timezone="Europe/Berlin"))
    lines = ["t,y", *(f"2024-10-27 02:{minute}0,1" for minute in (0, 1, 1, 2))]
    assert len(feed(reader, lines)) == 3


def test_a_long_outage_is_filled_once_a_second_row_agrees():
    reader = RowReader(TIMED)
    counts = [len(reader.feed(x)) for x in ("t,u,y", "0,1,1", "1,1,1", "5000,1,1", "5001,1,1")]
    assert counts == [0, 1, 1, 0, 5000]


def test_a_checkpoint_of_other_rules_is_refused():
    reader = RowReader(TIMED)
    feed(reader, LINES[:5])
    with pytest.raises(InputError, match="another `tag`, `value`, `resample`"):
        resumed(reader, Columns(("y",), ("u",), "t", period=1, resample="mean"))
