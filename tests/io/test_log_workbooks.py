"""Cells that a workbook stores in its own way, and workbooks that would take all memory."""

import datetime

import numpy as np
import pytest
import xlsxwriter
from numpy.testing import assert_array_equal

from jgir._core.errors import InputError
from jgir._io.logs import read_log


@pytest.fixture
def workbook(tmp_path):
    def write(rows, strays=(), blanks=()):
        with xlsxwriter.Workbook(tmp_path / "log.xlsx") as book:
            sheet = book.add_worksheet()
            day, clock = (book.add_format({"num_format": form}) for form in ("dd/mm/yy", "hh:mm"))
            for (i, j), cell in np.ndenumerate(np.array(rows, object)):
                sheet.write(i, j, cell, {datetime.date: day, datetime.time: clock}.get(type(cell)))
            for place in strays:
                sheet.write(place, "x")
            for place in blanks:
                sheet.write_blank(place, None, day)
        return tmp_path / "log.xlsx"

    return write


@pytest.mark.parametrize("options", [{}, {"decimal": ","}], ids=str)
def test_text_follows_the_decimal_mark_and_numbers_do_not(workbook, options):
    path = workbook([["y"], ["1.220,31"], ["1.200"], [1.234], ["1.234"]])
    assert_array_equal(read_log(path, "y", **options).y[:, 0], [1220.31, 1200, 1.234, 1234])


def test_text_that_may_be_either_gets_a_note(workbook):
    assert "'1.200'" in read_log(workbook([["y"], [1220.5], ["1.200"]]), "y").notes[0]
    assert not read_log(workbook([["y"], [1.234], [1.2]]), "y").notes


def test_times_of_day(workbook):
    moments = [datetime.datetime(2024, 5, 14, 22) + datetime.timedelta(hours=i) for i in range(4)]
    rows = [["d", "t", "y"], *([x.date(), x.time(), 1] for x in moments)]
    assert read_log(workbook(rows), "y", time=["d", "t"]).time.tolist() == moments
    assert read_log(workbook(rows[:3]), "y", time="t").time_label(0) == 22 * 3600


def test_elapsed_times_of_many_days_are_seconds(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "log.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["t", 0, 30.25, 60.5], book.add_format({"num_format": "[h]:mm"}))
        sheet.write_column(0, 1, ["y", 1, 2, 3])
    assert_array_equal(read_log(tmp_path / "log.xlsx", "y", time="t").time / 3600, [0, 726, 1452])


def test_columns_by_number_count_an_empty_one(workbook):
    path = workbook([[None, 1, None, 2], [None, 3, None, 4]])
    assert_array_equal(read_log(path, ["1", "3"]).y, [[1, 2], [3, 4]])


def test_a_sheet_has_the_remarks_of_a_text_but_no_quotes(workbook):
    head, gap = ["note", '"in" flow', "y"], [None] * 3
    rows = [head, gap, ['"', 1, 2], ["# pause", 7, 7], head, gap, ['5" pipe', 3, 4]]
    log = read_log(workbook(rows), ['"in" flow', "y"])
    assert_array_equal(log.y, [[1, 2], [3, 4]])
    assert [note[:17] for note in log.notes] == [
        *("Skipped 1 comment", "Skipped 1 repeat(", "Skipped 2 empty r")
    ]
    with pytest.raises(InputError, match="row 3, column 'note'"):
        read_log(workbook(rows), ["note", "y"])


def test_a_title_is_not_offered_as_the_header(workbook):
    with pytest.raises(InputError, match=r'no header.*"1" to "3"'):
        read_log(workbook([["Rig 3", None, None], [1, 2, 3]]), "y")


def test_stray_cells(workbook):
    rows = [["y"], [1], [2]]
    assert len(read_log(workbook(rows, ["XFD2"], ["XFD50000"]), "y").y) == 2
    # Small enough to be loaded if the check failed, which the far corner is not.
    with pytest.raises(InputError, match=r"extent of 2,000 rows by 16,384 columns.*XFD2000"):
        read_log(workbook(rows, ["XFD2000"]), "y")


@pytest.mark.parametrize(("limit", "size"), [("SHEET_TEXT", 10**6), ("WORKBOOK_UNPACKED", 10**4)])
def test_a_workbook_that_expands(workbook, monkeypatch, limit, size):
    path = workbook([["y", "note"], *[[1, "x" * 30_000]] * 50])
    assert len(read_log(path, "y").y) == 50
    monkeypatch.setattr(f"jgir._io.logs.workbook.{limit}", size)
    with pytest.raises(InputError, match="unpacks to"):
        read_log(path, "y")


@pytest.mark.parametrize("form", ["[h]:mm:ss", "[mm]:ss.0", "hh:mm:ss", "mm:ss"])
def test_elapsed_times_are_no_dates_of_1900(tmp_path, form):
    days = np.r_[0:240, 244:300] / 4
    with xlsxwriter.Workbook(tmp_path / "log.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["t", *days], book.add_format({"num_format": form}))
        sheet.write_column(0, 1, ["y", *days])
    log = read_log(tmp_path / "log.xlsx", "y", time="t")
    assert_array_equal(log.time[np.isfinite(log.y[:, 0])], 86_400 * days)
