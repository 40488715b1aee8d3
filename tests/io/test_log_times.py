"""Times, and the grid they lie on. Each case holds for a file and for a live stream."""

import datetime
import zoneinfo

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jgir._core.errors import InputError
from jgir._io.logs import Columns, RowReader, read_log


@pytest.fixture
def read(tmp_path):
    def read(times, **options):
        path = tmp_path / "log.csv"
        path.write_text("t;y\n" + "".join(f"{t};{i}\n" for i, t in enumerate(times)))
        return read_log(path, "y", time="t", **options)

    return read


def labels(log):
    return [log.time_label(row) for row in range(len(log.y))]


def streamed(times, **options):
    reader = RowReader(Columns(("y",), time="t", **options))
    return [row.time for line in ["t;y", *(f"{t};0" for t in times)] for row in reader.feed(line)]


@pytest.mark.parametrize(
    "codes",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%Y%m%d"),
        *("%d %b %Y", "%d %B %Y", "%B %d, %Y", "%d-%b-%y", "%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M"),
        *("%m/%d/%Y %I:%M:%S %p", "%Y-%m-%d %H:%M:%S,%f", "%Y-%m-%d %H:%M:%S.%f000"),
    ],
)
def test_date_spellings(read, codes):
    timed = ":" in codes
    grid = pd.date_range("2024-05-30 13:05" if timed else "2024-05-30", periods=6)
    times = grid.delete(3).strftime(codes)
    expected = [(t if timed else t.date()).isoformat() for t in grid]
    log = read(times)
    assert labels(log) == streamed(times) == expected
    assert_array_equal(log.y[:, 0], [0, 1, 2, np.nan, 3, 4])
    assert_array_equal(log.time, grid.to_numpy())
    assert log.period == 86_400


@pytest.mark.parametrize(
    ("start", "frequency", "period"),
    [
        ("2023-02-01", "MS", "1 month"),
        ("2023-01-31", "ME", "1 month"),
        ("2023-03-31", "QE", "3 months"),
        ("1871-01-01", "YS", "12 months"),
        ("2023-01-05", "28D", 28 * 86_400),
        ("2023-01-05", "30D", 30 * 86_400),
    ],
)
def test_calendar_grids(read, start, frequency, period):
    grid = pd.date_range(start, periods=30, freq=frequency).strftime("%Y-%m-%d")
    times = grid.delete([2, 3, 13, 14, 15, 16])
    assert read(times).period == period
    assert labels(read(times)) == streamed(times) == list(grid)
    assert labels(read(times, period=period)) == list(grid)


@pytest.mark.parametrize("start", ["2024-03-30 22:00", "2024-10-26 22:00"])
@pytest.mark.parametrize("offset", ["", "%z"])
def test_clock_changes(read, start, offset):
    grid = pd.date_range(start, periods=16, freq="30min", tz="UTC")
    times = grid.tz_convert("Europe/Berlin").strftime(f"%Y-%m-%d %H:%M{offset}")
    options = {} if offset else {"timezone": "Europe/Berlin"}
    expected = [t.isoformat() for t in grid]
    assert labels(read(times, **options)) == streamed(times, **options) == expected


@pytest.mark.parametrize("zone", ["Z", " UTC", "+00", "+00:00"])
def test_utc_spellings(read, zone):
    times = [f"2024-01-01T00:00:00{zone}", f"2024-01-01T00:00:00.5{zone}"]
    expected = ["2024-01-01T00:00:00+00:00", "2024-01-01T00:00:00.500000+00:00"]
    assert labels(read(times)) == streamed(times) == expected


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ([1871, 1872, 1874], [1871, 1872, 1873, 1874]),
        (["0,1", "0,2", "0,4"], [0.1, 0.2, 0.3, 0.4]),
        (["10:00:00", "10:00:10", "10:00:30"], [36_000, 36_010, 36_020, 36_030]),
        ([5], [5]),
    ],
)
def test_numeric_times(read, times, expected):
    assert repr(labels(read(times))) == repr(streamed(times)) == repr(expected)


@pytest.mark.slow
def test_jitter_does_not_miscount_a_long_gap(read):
    rows = np.r_[0:2000, 2500:2600]
    times = 1.7e9 + 0.1 * (rows + np.random.default_rng(0).uniform(-0.05, 0.05, len(rows)))
    log = read(times)
    assert log.period == 0.1
    assert_array_equal(np.flatnonzero(~np.isnan(log.y)), rows)
    assert len(streamed(times)) == 2600


def test_later_row_or_option_settles_the_day(read):
    assert labels(read(["11/02/2024", "12/02/2024", "13/02/2024"]))[0] == "2024-02-11"
    assert labels(read(["01/02/2024 10:00"], date_format="%m/%d/%Y")) == ["2024-01-02T10:00:00"]
    with pytest.raises(InputError, match="`date_format`"):
        streamed(["11/02/2024"])


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["01/02/2024", "02/02/2024"], "line 2, column 't'.*`date_format`"),
        (["2024-02-28", "2024-02-30"], "line 3, column 't'.*not a date"),
        (["13/02/2024", "14/02/24"], "line 3, column 't'.*not a date"),
        (["2024-01-01 00:00Z", "2024-01-01 01:00"], "line 3.*`timezone`"),
        (["2024-10-27 02:30", "2024-10-27 02:00"], "line 3.*earlier.*`timezone`"),
        (["soon", 1], "line 2.*`date_format`"),
        ([0, 1, "", 3], "line 4.*time is missing"),
        ([0, 1, 1, 2], "line 4.*repeats"),
        ([0, 1, 3, 2, 4], "line 5.*earlier"),
        ([0, 1, 2, 2.5, 3.5, 4.5], "line 5.*irregular"),
        ([*range(200), *(200 + 1.2 * np.arange(100))], "irregular"),
        (["2024-01-01 00:00:00", "2024-01-01 00:00:01", "2204-01-01 00:00:02"], "line 4.*limit"),
        ([0, 1, 2, 3, 900_000, 1_800_000], "absent and only 6 present"),
    ],
)
def test_messages(read, times, message):
    with pytest.raises(InputError, match=message):
        read(times)


@pytest.mark.parametrize("step", ["15min", "30min", "60min"])
def test_an_autumn_hour_that_was_sorted_by_local_time(read, step):
    grid = pd.date_range("2024-10-26 20:00", periods=40, freq=step, tz="UTC")
    local = grid.tz_convert("Europe/Berlin").strftime("%Y-%m-%d %H:%M")
    order, zone = np.argsort(local, kind="stable"), {"timezone": "Europe/Berlin"}
    for rows in (order, np.arange(40)):
        log = read(local[rows], duplicates="sort", **zone)
        assert labels(log) == [t.isoformat() for t in grid]
        assert_array_equal(log.y[:, 0], np.argsort(rows))
    if step != "60min":
        with pytest.raises(InputError, match='"sort"'):
            read(local[order], **zone)


@pytest.mark.parametrize(
    ("codes", "stated"),
    [
        ("%d-%b-%y %I:%M:%S %p %Z", False),
        ("%Y-%m-%d %H:%M %Z", True),
        ("%a %b %d %H:%M:%S %Z %Y", True),
    ],
)
@pytest.mark.parametrize("written", ["America/Chicago", "America/Regina", "UTC"])
def test_named_zones(read, codes, stated, written):
    # The first row is in the second pass of the hour. Regina keeps to CST all year.
    for start in ("2023-11-05 07:00", "2023-03-12 06:00"):
        grid = pd.date_range(start, periods=8, freq="30min", tz="UTC")
        times = grid.tz_convert(written).strftime(codes)
        options = {"timezone": "America/Chicago", "date_format": codes if stated else None}
        expected = [t.isoformat() for t in grid]
        assert labels(read(times, **options)) == streamed(times, **options) == expected


@pytest.mark.parametrize(("zone", "message"), [(None, "Set `timezone`"), ("Asia/Tokyo", "'JST'")])
def test_a_name_needs_its_zone(read, zone, message):
    with pytest.raises(InputError, match=message):
        read(["2023-01-05 07:00 CST", "2023-01-05 08:00 CST"], timezone=zone)


def test_the_rules_of_a_zone_are_those_of_zoneinfo(read, monkeypatch):
    other = zoneinfo.ZoneInfo("Asia/Kathmandu")
    monkeypatch.setattr(zoneinfo, "ZoneInfo", lambda _: other)
    log = read(["2024-01-01 06:00", "2024-01-01 07:00"], timezone="Europe/Berlin")
    assert log.time[0] == datetime.datetime(2024, 1, 1, 0, 15)


@pytest.mark.parametrize(("codes", "factor"), [("%Y %j %H%M", 1), ("%Y %j %H%M%S", 100)])
def test_packed_times_without_their_zeros(read, codes, factor):
    minutes = np.arange(0, 1441, 5)
    times = [f"2021 32 {factor * (m // 60 * 100 + m % 60)}" for m in minutes]
    expected = (np.datetime64("2021-02-01T00:00:00") + 60 * minutes).astype(str).tolist()
    assert labels(read(times, date_format=codes)) == streamed(times, date_format=codes) == expected


def test_a_column_named_hhmm_needs_no_format():
    frame = pd.DataFrame({"d": "2021-02-01", "HHMM": [0, 20, 40, 100, 2400], "y": 1})
    log = read_log(frame, "y", time=["d", "HHMM"])
    assert (log.period, len(log.y)) == (1200, 73)
