"""Files in the forms that instruments write. All names and numbers are invented."""

import bz2
import gzip
import lzma

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from jgir._core.errors import InputError
from jgir._io.logs import Columns, RowReader, read_log

NAN = np.nan
HOURS = pd.date_range("2024-05-13 22:00", periods=30, freq="h")
Y = np.arange(30) + 0.5


@pytest.fixture
def saved(tmp_path):
    def save(lines, name="log.txt"):
        (tmp_path / name).write_text("".join(f"{line}\n" for line in lines), "utf-8")
        return tmp_path / name

    return save


def live(lines, outputs, **options):
    reader = RowReader(Columns(outputs, **options))
    return [row for line in lines for row in reader.feed(line)] + reader.finish()


FORMS = {
    "date and dotted time": (["Date;Time;y;;"], "%d/%m/%Y;%H.%M.%S;{};;", ["Date", "Time"]),
    "five parts": (["#YY  MM DD hh mm y", "#yr mo dy hr mn m"], "%Y %m %d %H %M {}", None),
    "short year": (["YY MM DD hh y"], "%y %m %d %H {}", ["YY", "MM", "DD", "hh"]),
    "date and hour": (["day,hour,y"], "%Y%m%d,%H,{}", ["day", "hour"]),
    "military time": (["day,at,y"], "%Y-%m-%d,%H%M,{}", ["day", "at"]),
    "half days": (["d,t,half,y"], "%m/%d/%y,%I:%M:%S,%p,{}", ["d", "t", "half"]),
    "field widths": (["# gauge", "site\tt\ty", "5s\t20d\t14n"], "A\t%Y-%m-%d %H:%M\t{}", "t"),
    "no comment": (["Rig\t", "t\ty\tComment"], "%Y-%m-%d %H:%M\t{}", "t"),
    "no comment between blanks": (["t y note"], "%Y-%m-%dT%H:%M {}", "t"),
    "unnamed time": (["sep=;", ";y", ";Analog", "dd.MM.yyyy HH:mm;kW"], "%d.%m.%Y %H:%M;{}", "1"),
    "name like a comment": (["%time,y"], "%Y-%m-%d %H:%M,{}", "%time"),
}


@pytest.mark.parametrize(("head", "row", "time"), FORMS.values(), ids=FORMS)
def test_forms(saved, head, row, time):
    time = time or ["YY", "MM", "DD", "hh", "mm"]
    rows = [t.strftime(row).format(y) for t, y in zip(HOURS, Y, strict=True)]
    for body in (rows, rows[::-1]):
        log = read_log(saved(head + body), "y", time=time)
        assert_array_equal(log.y[:, 0], Y)
        assert_array_equal(log.time, HOURS)
        assert ("reversed" in str(log.notes)) == (body is not rows)
    assert [row.time for row in live(head + rows, "y", time=time)] == [t.isoformat() for t in HOURS]


def test_other_times_in_parts(saved):
    path = saved(["yr,doy,hm,y", "2024,60,2300,1", "2024,61,0000,2"])
    log = read_log(path, "y", time=["yr", "doy", "hm"], date_format="%Y %j %H%M")
    assert log.time_label(1) == "2024-03-01T00:00:00"
    path = saved(["sec,nanosec,y", "1700000000,50000000,1", "1700000000,150000000,2"])
    assert read_log(path, "y", time=["sec", "nanosec"]).time_label(0) == 1700000000.05
    path = saved(["d,t,y", "2024-02-29,23:00,1", "2024-02-29,24:00,2"])
    assert read_log(path, "y", time=["d", "t"]).time_label(1) == "2024-03-01T00:00:00"
    path = saved(["year,month,y", "2023,12,1", "2024,1,2", "2024,2,2"])
    assert read_log(path, "y", time=["year", "month"]).period == "1 month"
    frame = pl.DataFrame({"d": list(HOURS.date), "t": list(HOURS.time), "y": Y})
    assert_array_equal(read_log(frame, "y", time=["d", "t"]).time, HOURS)


def test_newest_first_through_the_hour_that_comes_twice(saved):
    grid = pd.date_range("2024-10-26 22:00", periods=16, freq="30min", tz="UTC")
    rows = [f"{t:%Y-%m-%d %H:%M},{i}" for i, t in enumerate(grid.tz_convert("Europe/Berlin"))]
    log = read_log(saved(["t,y", *rows[::-1]]), "y", time="t", timezone="Europe/Berlin")
    assert_array_equal(log.y[:, 0], np.arange(16))


def test_rows_may_lack_the_columns_of_events(saved):
    path = saved(["t,y,Started,Stopped,End", "0,1,Logged,,", "1,2", "2,3,,Logged"])
    assert_array_equal(read_log(path, "y", time="t").y[:, 0], [1, 2, 3])


def test_a_short_row_between_blanks_may_have_lost_any_cell(saved):
    with pytest.raises(InputError, match="expected 4 fields, found 3"):
        read_log(saved(["Time [s] a b", "0 1 2"]), "a")


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_packed_text(tmp_path, pack):
    packed = pack(b"y\n" + b"1.5\n" * 1000)
    (tmp_path / "log").write_bytes(packed)
    assert read_log(tmp_path / "log", "y").y.sum() == 1500
    (tmp_path / "log").write_bytes(packed[:-9])
    with pytest.raises(InputError, match="Cannot read"):
        read_log(tmp_path / "log", "y")


@pytest.mark.parametrize(
    ("missing", "expected"),
    [
        ([99, "mm"], [[NAN, NAN], [NAN, NAN], [1.5, 2]]),
        ({"A": ["99", "MM"], "b": "MM"}, [[NAN, NAN], [NAN, 99], [1.5, 2]]),
    ],
)
def test_codes_and_words(saved, missing, expected):
    lines = ["a;b", "MM;MM", "99,00;99", "1,5;2"]
    assert_array_equal(read_log(saved(lines), ["a", "b"], missing=missing).y, expected)
    assert_array_equal([row.y for row in live(lines, ("a", "b"), missing=missing)], expected)


def test_codes_in_a_frame():
    frame = pl.DataFrame({"y": pl.Series([-999.9, np.inf, 1], dtype=pl.Float32)})
    assert_array_equal(read_log(frame, "y", missing=[-999.9, "inf"]).y[:, 0], [NAN, NAN, 1])


@pytest.mark.parametrize(
    ("low", "high", "code", "warned"),
    [
        *((2, 1500, -200, True), (0, 360, 999, True), (0, 20, 99, True), (20, 22, 85, True)),
        *((60, 98, 99, False), (0, 10, 0, False), (-190, 50, -200, False), (0, 90, 100, False)),
    ],
)
def test_a_value_that_repeats_far_outside_is_named(low, high, code, warned):
    y = np.linspace(low, high, 200)
    y[50:56] = code
    notes = read_log(pl.DataFrame({"y": y}), "y").notes
    assert [f"value {code} " in note and "`missing`" in note for note in notes] == [True] * warned


@pytest.mark.parametrize(
    ("times", "said"),
    [(HOURS[::-1], "runs backwards"), (HOURS[::2].repeat(2), "repeats"), (HOURS, None)],
)
def test_a_time_column_that_was_not_named(saved, times, said):
    frame = pd.DataFrame({"when": times, "y": Y})
    path = saved(frame.to_csv(index=False).splitlines())
    for source in (path, frame, frame.set_index("when"), pl.read_csv(path, try_parse_dates=True)):
        notes = read_log(source, "y").notes
        assert [said in note and "`time`" in note for note in notes] == [True] * bool(said)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"missing": [None]}, "`missing` holds None"),
        ({"missing": {"z": 1}}, "`missing` names 'z'"),
        ({"time": "t", "tag": "k"}, "go together"),
        ({"tag": "k", "value": "v"}, "needs a time column"),
        ({"time": "t", "resample": "hold"}, "needs a `period`"),
        ({"time": "t", "resample": "none", "period": 1}, "Leave out `period`"),
        ({"time": "t", "resample": "linear"}, "`resample` is 'linear'"),
        ({"time": "t", "duplicates": True}, "`duplicates` is True"),
        ({"time": ["t", "t"]}, "named twice"),
        ({"time": []}, "`time` holds"),
    ],
    ids=str,
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        read_log("unread.csv", "y", **options)
