"""A live log that keeps its true times gives the rows and steps of the same log as a file."""

import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jgir
from jgir._io.logs import Columns, RowReader

WIDE = ["t,y,u", "0,1,", "0.5,2,7", "0.5,3,8", "0.5,3,8", "2,,", "9000,5,9", "9000,6,", "9001,7,1"]
DATED = [
    "t,y,u",
    *(f"2025-03-01T00:00:{s},{s},1" for s in ("00.000", "00.250", "00.250", "07.000")),
]
LONG = ["t,k,v", "0,u,1", "0,y,2", "1,y,3", "1,y,4", "1,u,5", "3,u,6", "4,other,0", "4.5,y,7"]
CASES = [
    (WIDE, {}, [0.5, 0, 0, 1.5, 8998, 0, 1, 0]),
    (WIDE, {"duplicates": "first"}, [0.5, 1.5, 8998, 1, 0]),
    (DATED, {}, [0.25, 0, 6.75, 0]),
    (LONG, {"tag": "k", "value": "v"}, [1, 0, 2, 1.5, 0]),
]


def columns(**options):
    return Columns(("y",), ("u",), "t", resample="none", **options)


def feed(reader, lines):
    return [row for line in lines for row in reader.feed(line)]


@pytest.mark.parametrize(("lines", "options", "steps"), CASES)
def test_a_restart_at_any_line_gives_the_rows_of_the_file(lines, options, steps, tmp_path):
    (tmp_path / "log.csv").write_text("\n".join(lines))
    log = jgir.read_log(tmp_path / "log.csv", "y", inputs="u", time="t", resample="none", **options)
    assert_array_equal(log.dt, steps)
    for cut in range(1, len(lines) + 1):
        first = RowReader(columns(**options))
        before = feed(first, lines[:cut])
        saved = json.loads(json.dumps(first.snapshot(), allow_nan=False))
        # A new line that is the very line before it passes for that one, sent again.
        twice = lines[cut : cut + 1] == lines[cut - 1 : cut]
        for rest in [lines] if twice else [lines, lines[cut:]]:
            second = RowReader.restore(columns(**options), saved)
            rows = before + feed(second, rest) + second.finish()
            assert_array_equal([row.dt for row in rows], steps)
            assert_array_equal([row.y for row in rows], log.y)
            assert_array_equal([row.u for row in rows], log.u)
            assert [row.time for row in rows] == list(map(log.time_label, range(len(rows))))


@pytest.mark.parametrize(("time", "said"), [("9e9", "far ahead"), ("0.5", "earlier than 1")])
def test_a_mistyped_time_is_left_out(time, said):
    reader = RowReader(columns())
    rows = feed(reader, ["t,y,u", "0,1,1", "1,2,1", f"{time},3,1", "3,4,1"]) + reader.finish()
    assert [(row.y[0], row.dt) for row in rows] == [(1, 1), (2, 2), (4, 0)]
    assert said in reader.warnings[0]


def test_a_malformed_value_keeps_its_time():
    reader = RowReader(columns())
    rows = feed(reader, ["t,y,u", "0,1,1", "1,high,1", "3,4,1"])
    assert np.isnan(rows[1].y[0]) and rows[1].dt == 2 and "line 3" in reader.warnings[0]


def test_a_clock_that_has_stopped_is_an_error():
    with pytest.raises(jgir.InputError, match="Has the clock stopped"):
        feed(RowReader(columns()), ["t,y,u", *["5,1,1"] * 1001])
