"""DataFrames, Parquet, workbooks and written logs."""

import csv
import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from numpy.testing import assert_array_equal

from jgir._core.errors import InputError
from jgir._io.logs import read_log, write_log

DAYS = [datetime.date(2024, 1, day) for day in (1, 2, 4)]
VALUES = [1.2345678901234e-11, None, 1 / 4]


def check(source, **options):
    log = read_log(source, "y", inputs="u", time="t", **options)
    assert_array_equal(log.y[:, 0], [VALUES[0], np.nan, np.nan, VALUES[2]])
    assert_array_equal(log.u[:, 0], [7, 7, 7, 8])
    assert log.time_label(2) == "2024-01-03"


def test_polars_and_parquet(tmp_path):
    frame = pl.DataFrame({"T": DAYS, "Y ": VALUES, "u": [None, 7, 8], "other": [[1], [], [2]]})
    check(frame)
    check(frame.lazy())
    frame.write_parquet(tmp_path / "a[1].parquet")
    check(tmp_path / "a[1].parquet")


def test_pandas():
    table = {"y": VALUES, "u": pd.array([None, 7, 8], "Int64"), "other": [object(), 1, "x"]}
    check(pd.DataFrame(table, index=pd.DatetimeIndex(DAYS)))
    check(pd.DataFrame({**table, "t": DAYS}))
    check(pd.DataFrame({**table, "t": [str(day) for day in DAYS]}).set_index("t"))


def test_pandas_zone_becomes_utc_and_the_frame_is_unchanged():
    index = pd.date_range("2024-07-01", periods=2, freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame({"y": [1.0, 2.0], "u": [1.0, np.nan]}, index=index)
    log = read_log(frame, "y", inputs="u", time="t")
    assert log.time_label(0) == "2024-06-30T22:00:00+00:00"
    assert np.isnan(frame["u"].iloc[1])


def test_error_in_a_later_block_names_its_row(monkeypatch):
    monkeypatch.setattr("jgir._io.logs.sources.BLOCK_VALUES", 1)
    with pytest.raises(InputError, match="row 2500, column 'y'"):
        read_log(pl.DataFrame({"y": [0.0] * 2500 + [np.inf]}), "y")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"y": DAYS, "u": [1, 2, 3]}, "column 'y'.*type Date"),
        ({"y": [1], "u": [None]}, "column 'u' has no value"),
        ({"y": [], "u": []}, "no rows"),
    ],
)
def test_frame_messages(table, message):
    with pytest.raises(InputError, match=message):
        read_log(pl.DataFrame(table), "y", inputs="u")


def test_workbook(tmp_path):
    path = tmp_path / "log.xlsx"
    with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yy"}) as book:
        book.add_worksheet("About").write(0, 0, "Pump 3")
        sheet = book.add_worksheet("Data")
        sheet.write_row(1, 1, ["Title"])
        sheet.write_row(3, 1, ["t", "y", "u", "flow\nrate"])
        sheet.write_row(4, 1, [None, "mm", "V"])
        for row, cells in zip(
            (5, 7, 8), zip(DAYS, VALUES, ["n/a", "7", 8], [1, 2, "x"], strict=True), strict=True
        ):
            sheet.write_row(row, 1, cells)
    check(path, sheet="data")
    check(path, sheet=2)
    with pytest.raises(InputError, match="row 9, column 'flow rate'"):
        read_log(path, "flow rate", sheet=2)
    with pytest.raises(InputError, match="`sheet`"):
        read_log(path, "y")


@pytest.mark.parametrize("suffix", ["csv", "tsv", "parquet"])
def test_written_log_reads_back(tmp_path, suffix):
    names = ["=SUM(A1)", "+a", "-b", "@c", 'd, "e"', "f;=g"]
    y = np.random.default_rng(0).normal(size=(5, 6)) * np.logspace(-200, 200, 6)
    y[-1] = np.nan
    time = np.datetime64("2024-01-01T00:00:01") + np.arange(5)
    path = tmp_path / f"log.{suffix}"
    write_log(path, {"t": time, **dict(zip(names, y.T, strict=True))})
    log = read_log(path, names, time="t")
    assert_array_equal(log.y, y)
    assert_array_equal(log.time, time)


def test_written_formulas_stay_text(tmp_path):
    write_log(tmp_path / "a.csv", {"=1+1": [-1.0], "fault": ["@x"]})
    rows = list(csv.reader((tmp_path / "a.csv").read_text().splitlines()))
    assert rows == [["'=1+1", "fault"], ["-1.0", "'@x"]]
    with pytest.raises(InputError, match="one length"):
        write_log(tmp_path / "a.csv", {"a": [1], "b": [1, 2]})
