"""Times that miss the grid, repeat or leap, and logs that are resampled or joined."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jgir._core.errors import InputError
from jgir._io.logs import Columns, iter_log, read_log

NAN = np.nan


def read(times, y=None, **options):
    y = np.arange(len(times)) if y is None else y
    frame = pl.DataFrame({"t": pl.Series(times, strict=False), "y": np.asarray(y, float)})
    return read_log(frame, "y", time="t", **options)


@pytest.mark.parametrize("seed", range(5))
def test_jitter_of_nanosecond_stamps(seed):
    jitter = np.random.default_rng(seed).integers(-2_000_000, 2_000_000, 1700)
    times = 1_700_000_000_123_456_789 + 10_000_000 * np.arange(1700) + jitter
    log = read(times)
    assert_array_equal(log.y[:, 0], np.arange(1700))
    assert log.period == 1e7 and log.time_label(5) == int(times[5])
    assert "jitter" in log.notes[0]


@pytest.mark.parametrize("tick", [0.0156, 0.0312, 0.0469])
def test_stamps_from_a_coarse_clock(tick):
    log = read(np.floor((0.1 * np.arange(1700) + 0.003) / tick) * tick)
    assert_array_equal(log.y[:, 0], np.arange(1700))
    assert log.period == 0.1


@pytest.mark.parametrize("stray", [0.08, 20.1, 20.4, 20.5, 20.6, 20.9, 39.2])
def test_a_stray_sample_gives_way(stray):
    times = np.sort(np.append(np.arange(40.0), stray))
    log = read(times, times)
    assert_array_equal(log.y[:, 0], np.arange(40))
    assert log.period == 1 and "Skipped 1 row" in log.notes[0]


@pytest.mark.parametrize(("shift", "rows"), [(0.4, 100), (-0.4, 100), (7.4, 107)])
def test_a_logger_that_starts_again_off_the_grid(shift, rows):
    log = read(np.arange(100) + shift * (np.arange(100) >= 50))
    assert (len(log.y), np.isfinite(log.y).sum(), log.period) == (rows, 100, 1)
    assert "1 row(s) lie off the grid" in str(log.notes)


@pytest.mark.parametrize("late", [[20.7], [22.9, 22.95, 22.97], [21.6, 21.9, 22.3]])
def test_rows_that_were_stamped_late_keep_their_places(late):
    times = np.arange(60.0)
    times[20 : 20 + len(late)] = late
    assert_array_equal(read(times).y[:, 0], np.arange(60))


def test_a_delay_is_not_taken_for_another_period():
    times = np.arange(130.0)
    times[70:73] = 72.9, 72.95, 72.97
    assert_array_equal(read(times).y[:, 0], np.arange(130))


@pytest.mark.parametrize("event", [-0.6, -0.1, 0.07, 4.0, 4.5, 4.95, 9.3, 9.9])
def test_an_event_row_is_skipped(event):
    times = np.append(event, np.arange(10.0))
    order = np.argsort(times, kind="stable")
    log = read(times[order], np.append(NAN, np.arange(10))[order])
    assert_array_equal(log.y[:, 0], np.arange(10))
    assert "Skipped 1 row(s) off the grid with no value" in log.notes[0]


def test_empty_rows_on_the_grid_stay_samples():
    y = [NAN, NAN, 1, NAN, NAN, 2, NAN, NAN, 3, NAN]
    log = read(np.arange(10), y)
    assert_array_equal(log.y[:, 0], y)
    assert log.period == 1


@pytest.mark.parametrize(("rule", "kept"), [("first", [0, 1, 2, 5, 6]), ("last", [0, 3, 4, 5, 7])])
def test_duplicates(rule, kept):
    log = read([0, 1, 2, 1, 2, 3, 4, 4], duplicates=rule)
    assert_array_equal(log.y[:, 0], kept)
    assert "Skipped 3 row(s)" in log.notes[0]


@pytest.mark.parametrize("options", [{}, {"resample": "mean", "period": 1}], ids=str)
def test_a_late_sensor_is_sorted_in(options):
    rows = [(k, k, k + 0.5, None) for k in range(40)]
    rows += [(k + 3.5, k, None, -k) for k in range(0, 40, 4)]
    frame = pl.DataFrame(sorted(rows), ["arrival", "t", "imu", "gps"], orient="row")
    with pytest.raises(InputError, match='`duplicates` to "sort"'):
        read_log(frame, ["imu", "gps"], time="t", **options)
    log = read_log(frame, ["imu", "gps"], time="t", duplicates="sort", **options)
    k = np.arange(40)
    assert_array_equal(log.y.T, [k + 0.5, np.where(k % 4, NAN, -k)])
    assert "Sorted 10 row(s)" in log.notes[0]


def test_sorting_tells_of_the_values_that_it_loses():
    log = read([2, 0, 1, 3, 1, 2], [5, 6, 7, 8, 9, 5], duplicates="sort")
    assert_array_equal(log.y[:, 0], [6, 7, 5, 8])
    assert "1 row(s) whose time repeats with another value; the first is row 4" in log.notes[1]
    with pytest.raises(InputError, match=r"20 of 40 rows repeat.*clock was reset"):
        read([*range(20), *range(20)], duplicates="sort")


def test_duplicates_is_offered_only_where_it_costs_little():
    with pytest.raises(InputError, match=r"`duplicates`.*1 of 41 rows"):
        read([*range(40), 39])
    with pytest.raises(InputError, match="separate columns") as refusal:
        read(np.arange(96) // 24)
    assert "duplicates" not in str(refusal.value)
    with pytest.raises(InputError, match="clock was reset"):
        read([*range(20), *np.arange(20) + 0.3])
    with pytest.raises(InputError, match="would leave out 37 of 41 rows"):
        read([0, 1, 2, 500, *range(3, 40)], duplicates="first")


@pytest.mark.parametrize("options", [{}, {"period": 60, "resample": "hold"}], ids=str)
@pytest.mark.parametrize(("row", "year"), [(0, "2023"), (-1, "2025")])
def test_a_mistyped_year_is_no_gap(row, year, options):
    times = list(pd.date_range("2024-05-14", periods=100, freq="min").astype(str))
    times[row] = year + times[row][4:]
    with pytest.raises(InputError, match=r"nearly all gap.*mistyped"):
        read(times, **options)


def test_a_long_outage_is_read_with_a_note():
    log = read([*range(50), *range(20_000, 20_050)])
    assert len(log.y) == 20_050 and "only 100 of its 20,050 rows" in str(log.notes)


@pytest.mark.parametrize("seed", range(3))
def test_resampling_agrees_with_pandas(seed, monkeypatch):
    monkeypatch.setattr("jgir._io.logs.sources.BLOCK_VALUES", 1)
    monkeypatch.setattr("jgir._io.logs.join.FIRST_ROWS", 1)
    random = np.random.default_rng(seed)
    times = pd.Timestamp("2024-05-14") + pd.to_timedelta(random.integers(1, 25, 2500).cumsum(), "s")
    y = pd.Series(random.normal(size=2500), times)
    grid = pd.date_range(times[0], times[-1], freq="10s")
    held = read(times.to_numpy(), y, period="10 s", resample="hold")
    assert_array_equal(held.time, grid)
    assert_array_equal(held.y[:, 0], y.reindex(grid, method="ffill"))
    mean = read(times.to_numpy(), y, period="10 s", resample="mean")
    assert_allclose(mean.y[:, 0], y.resample("10s", origin="start").mean(), atol=1e-12)


@pytest.mark.parametrize("rule", ["hold", "mean"])
def test_resampling_a_regular_log_changes_nothing(rule):
    log = read(np.round(1.7e9 + 0.1 * np.arange(200), 1), period=0.1, resample=rule)
    assert_array_equal(log.y[:, 0], np.arange(200))


def test_hold_passes_over_an_empty_cell_but_not_a_word_for_missing():
    frame = pl.DataFrame({"t": [0, 2, 4, 6], "a": ["1", "", "off", "4"], "b": [1, 2, 3, 4]})
    log = read_log(frame, ["a", "b"], time="t", period=1, resample="hold", missing="off")
    assert_array_equal(log.y[:, 0], [1, 1, 1, 1, NAN, NAN, 4])


def test_true_times():
    times = np.datetime64("2024-05-14", "ms") + np.array([0, 500, 500, 4000])
    log = read(times, resample="none")
    assert_array_equal(log.dt, [0.5, 0, 3.5, 0])
    assert log.period is None and log.time_label(3) == "2024-05-14T00:00:04"
    frame = pl.DataFrame({"t": times, "y": [1, 2, 3, 4]})
    chunks = iter_log(frame, Columns(("y",), time="t", resample="none"), 1)
    assert_array_equal(np.concatenate([chunk.dt for chunk in chunks]), log.dt)


LONG = pl.DataFrame(
    [(0, "a", 1), (1, "a", 2), (3, "a", 3), (0, "u", 7), (2, "u", 8), (0, "note", None)],
    ["t", "k", "v"],
    orient="row",
)


def test_long_format_in_the_order_of_its_tags():
    options = {"inputs": "u", "time": "t", "tag": "k", "value": "v"}
    log = read_log(LONG, "A", **options)
    assert_array_equal(np.hstack([log.y, log.u]), [[1, 7], [2, 7], [NAN, 8], [3, 8]])
    assert "other tags: 'note'" in log.notes[0]
    assert_array_equal(read_log(LONG, "a", **options, resample="none").dt, [1, 1, 1, 0])
    with pytest.raises(InputError, match=r"no row with the tag 'b'.*'a', 'u', 'note'"):
        read_log(LONG, "b", **options)
    with pytest.raises(InputError, match="repeats"):
        read_log(LONG[[0, 0, 1, 3]], "a", **options)


@pytest.mark.parametrize("resample", [None, "none"])
def test_tags_are_joined_across_pieces(monkeypatch, resample):
    monkeypatch.setattr("jgir._io.logs.join.BLOCK_VALUES", 1)
    t = np.arange(9000)
    wide = pl.DataFrame({"t": t, "a": t, "b": -t, "c": 2 * t})
    options = {"time": "t", "tag": "variable", "value": "value", "resample": resample}
    log = read_log(wide.unpivot(index="t"), ["a", "b", "c"], **options)
    assert_array_equal(log.y, wide.drop("t"))


@pytest.fixture
def flight(tmp_path):
    """Two rates, and a name that both files have."""
    for name, column, times in (("imu", "ax", range(0, 400, 10)), ("gps", "v", range(3, 200, 50))):
        rows = "".join(f"{t},{t},{-t}\n" for t in times)
        (tmp_path / f"log7_{name}_0.csv").write_text(f"t,{column},x\n{rows}")
    (tmp_path / "log7.bin").write_bytes(bytes(range(256)))
    return tmp_path


def test_files_are_joined_on_time(flight):
    files = sorted(flight.glob("*.csv"))
    for source in (flight, files, [pd.read_csv(files[0]), pl.read_csv(files[1])]):
        log = read_log(source, ["ax", "v"], time="t")
        assert_array_equal(log.y[:, 0], range(0, 400, 10))
        assert_array_equal(np.flatnonzero(np.isfinite(log.y[:, 1])), [0, 5, 10, 15])
    log = read_log(flight, ["imu:x", "gps:x"], time="t", period=50, resample="mean")
    assert_array_equal(log.y[:2], [[-20, -3], [-70, -53]])
    log = read_log(flight, ["ax", "v"], time="t", period=50, resample="hold")
    assert_array_equal(log.y[:, 1], [NAN, 3, 53, 103, 153, NAN, NAN, NAN])


@pytest.mark.parametrize(
    ("outputs", "options", "message"),
    [
        ("x", {"time": "t"}, "Both .* 'log7_gps_0:x'"),
        ("z", {"time": "t"}, "No file .* 'z'.*'ax'"),
        ("ax", {}, "needs `time`"),
        (["ax", "v"], {"time": "t", "period": 50}, "`resample`"),
        (["ax", "w"], {"time": "t"}, "share no stretch of time"),
    ],
)
def test_files_that_cannot_be_joined(flight, outputs, options, message):
    (flight / "later.csv").write_text("t,w\n1000,1\n1010,2\n")
    with pytest.raises(InputError, match=message):
        read_log(flight, outputs, **options)
