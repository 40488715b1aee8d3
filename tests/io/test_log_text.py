"""Files as people save them give the numbers of the clean file, or a message."""

import bz2

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jgir._core.errors import InputError
from jgir._io.logs import Columns, RowReader, iter_log, read_log

NAN = np.nan
Y = [[1.5, -2], [NAN, 2001.25], [3, 4]]
SAME = {
    "clean": "a,b\n1.5,-2\n,2001.25\n3,4\n",
    "mark and Windows line ends": "\ufeffa,b\r\n1.5,-2\r\nNA,2001.25\r\n3,4",
    "semicolons": "a;b\n1,5;-2\n#N/A;2.001,25\n3;4\n;\n;\n",
    "tabs": "b\ta\t\n-2\t1.5\t\n2001.25\tnull\t\n4\t3\t\n",
    "blanks": "  a   b\n 1.5e+000\t-2\t\n NaN  2.00125D+03\n 3 4\n",
    "titles": "Log of a and b\nRows,3\n\n# made today\na,b\nm3/s,1/min\n1.5,-2\n-,2001.25\n3,4\n",
    "names": " A , B ,a b\n1.5, \u22122,x\nn/a, 2001.25,inf\n\uff13, 4,\n",
    "comment as header": "# a b\n1.5 -2\nnan 2001.25\n# pause\n3 4\n",
    "quotes": '"a","b","c"\n"1.5","-2","x, y"\n"","2,001.25",5" pipe\n3,4,""\n',
    "all in quotes": '"a";"b"\n"1,5";"-2"\n"";"2001,25"\n"a";"b"\n"3";"4"\n"";""\n',
    "dashes as units": "a,b\n-,-\n1.5,-2\n,2001.25\n3,4\n",
    "empty lines": "a,b\n\n1.5,-2\n  \n#N/A,2001.25\n\n3,4\n\n\n",
    "joined files": "a,b\n1.5,-2\na,b\n,2001.25\n3,4\n",
    "declared separator": "sep=:\na:b\n1.5:-2\n:2001.25\n3:4\n",
}


@pytest.fixture
def saved(tmp_path):
    def save(content, encoding="utf-8"):
        path = tmp_path / "log [1]*.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save


@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
def test_spellings_of_one_table(saved, monkeypatch, text):
    assert_array_equal(read_log(saved(text), ["a", "b"]).y, Y)
    reader = RowReader(Columns(("a", "b")))
    assert_array_equal([row.y for line in text.splitlines() for row in reader.feed(line)], Y)
    monkeypatch.setattr("jgir._io.logs.text.BLOCK_CHARACTERS", 1)
    assert_array_equal(read_log(saved(text), ["a", "b"]).y, Y)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *(("Wärme °C", code) for code in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")),
        ("Давление", "cp1251"),
        ("温度", "cp932"),
    ],
)
def test_encodings(saved, name, encoding):
    log = read_log(saved(f"{name},b\r1,2\r3,4\r", encoding), name)
    assert_array_equal(log.y, [[1], [3]])
    assert any("not valid UTF-8" in note for note in log.notes) == encoding.startswith("cp")


@pytest.mark.parametrize(
    "text", ["1,2.5\n3,4\n", "1;2,5\n3;4\n", "Run\n1 2,5\n3 4\n", "x,y\n1,2.5\n3,4"]
)
def test_columns_by_number(saved, text):
    log = read_log(saved(text), [2], inputs="1")
    assert_array_equal(np.hstack([log.u, log.y]), [[1, 2.5], [3, 4]])


def test_a_comma_in_quotes_does_not_cost_the_first_row_between_blanks(saved):
    assert read_log(saved('1.5 0 "a, b"\n2.5 1 c\n'), "1", time="2").y.tolist() == [[1.5], [2.5]]


def test_stray_byte_in_another_column(saved):
    assert_array_equal(read_log(saved("°C,note\n1,".encode() + b"\xe9\n"), "°C").y, [[1]])


def test_header_of_numbers_needs_the_option(saved):
    path = saved("0,1\n5,6\n")
    assert "`header`" in read_log(path, "1").notes[0]
    assert_array_equal(read_log(path, "1", header=True).y, [[6]])


def test_line_breaks_in_quotes_keep_line_numbers_right(saved, monkeypatch):
    monkeypatch.setattr("jgir._io.logs.text.BLOCK_CHARACTERS", 1)
    text = '"flow\nrate",note\n1,\n2,"two\nlines"\n3,\n'
    assert_array_equal(read_log(saved(text), "flow rate").y, [[1], [2], [3]])
    with pytest.raises(InputError, match="line 7, column 'flow rate'"):
        read_log(saved(text + "x,\n"), "flow rate")


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("a\n1,5\n\n3\n\n", {}, [1.5, NAN, 3]),
        ('a\n""\n1\n""\n3\n', {}, [NAN, 1, NAN, 3]),
        ("a\n1\n\n3\n", {"empty_rows": "skip"}, [1, 3]),
        ("a,b\n,\n1,2\n,\n\n3,4\n,\n", {}, [NAN, 1, NAN, 3]),
        ("a,b\n1,2\n\n3,4\n", {"empty_rows": "missing"}, [1, NAN, 3]),
        ('a,b\n"1,234",2\n', {"decimal": "."}, [1234]),
        ('a,b\n"1,234",2\n', {"decimal": ","}, [1.234]),
        ("a;b\n1.234;2\n", {"decimal": ","}, [1234]),
        ("a,b\nTrue,2\nFALSE,2\n", {}, [1, 0]),
    ],
)
def test_empty_rows_and_marks(saved, text, options, expected):
    assert_array_equal(read_log(saved(text), "a", **options).y[:, 0], expected)
    reader = RowReader(Columns(("a",), **options))
    assert_array_equal([r.y[0] for line in text.splitlines() for r in reader.feed(line)], expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\na,b\n1,2\n\n# c\n1,high\n", "line 7, column 'b'.*'high'"),
        ("a,b\nabout 1.5,2\n", "line 2, column 'a'"),
        ("a,b\n1,2\ninf,2\n", "line 3, column 'a'.*finite"),
        ("a,b\n1,2\n1e999,2\n", "line 3, column 'a'.*finite"),
        ("a,b\n1,2\n10²,2\n", "line 3, column 'a'"),
        ("a,b\n1,2\n3\n", "line 3: expected 2 fields, found 1"),
        ("a,b\n1,2\n3,5,4\n", "line 3: expected 2 fields, found 3"),
        ('a,b,c\n1,2,"open\n3,4,x\n', "line 2: the quotes"),
        ('a,b\n"1,234",2\n', "line 2, column 'a'.*`decimal`"),
        ("a;b\n1,5;2\n1.234;2\n", "line 3, column 'a'.*`decimal`"),
        ("a;b\n1,5;2\n1.5;2\n", "line 3, column 'a'.*decimal mark"),
        ("Title\na,bb,c\n1,2,3\n", "no column 'b'. Its columns are 'a', 'bb', 'c'. Did you mean"),
        ("Title\nx;y\nm;m\n1;2\n", "no column 'a'. Its columns are 'x', 'y'"),
        ("Run of rig 3\nx y z\n1 2 3\n", "no column 'a'. Its columns are 'x', 'y', 'z'"),
        ("a,B,B \n1,2,3\n", "columns 2 and 3 are both named"),
        ("1,2,3\n" * 500, 'no header.*"1" to "3"'),
        ("a,b\n", "no rows of data"),
        ("a,b\nNA,NA\n", "no value in any of the outputs"),
        ("", "is empty"),
        (bytes(range(256)), "not text"),
        (b"PK\x03\x04 broken", "Cannot read"),
        (b"PAR1\0 broken", "Cannot read"),
        pytest.param("1," * 600_000, "has a line of over", id="long line"),
    ],
)
def test_messages(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_log(saved(content), ["a", "b"])


def test_what_is_not_a_log(tmp_path):
    for source, message in (
        (tmp_path / "no", "Cannot read"),
        (tmp_path, "Cannot read"),
        ([1], "list"),
    ):
        with pytest.raises(InputError, match=message):
            read_log(source, "a")


@pytest.mark.parametrize(
    "options",
    [
        {"inputs": ["A"]},
        {"inputs": [None]},
        {"decimal": ";"},
        {"separator": "::"},
        {"encoding": "hex"},
        {"sheet": 0},
        {"header": "yes"},
        {"period": 1},
        {"period": "-1 s", "time": "t"},
        {"timezone": "Mars", "time": "t"},
        {"date_format": "dd/mm", "time": "t"},
        {"delimiter": ","},
    ],
    ids=str,
)
def test_bad_option_is_named(options):
    with pytest.raises(InputError, match=f"`{next(iter(options))}`"):
        read_log("unread.csv", "a", **options)


@pytest.mark.parametrize("chunk_rows", [1, 7, 1000])
def test_chunks_add_up_to_the_log(saved, monkeypatch, chunk_rows):
    monkeypatch.setattr("jgir._io.logs.text.BLOCK_CHARACTERS", 100)
    rows = np.flatnonzero(np.random.default_rng(0).random(200) < 0.8)
    path = saved("t,u,y\n" + "".join(f"{t},{t},{-t}\n" for t in rows))
    chunks = list(iter_log(path, Columns(("y",), ("u",), "t", ("u",)), chunk_rows))
    grid = np.arange(rows[0], rows[-1] + 1)
    assert [chunk.start for chunk in chunks] == list(range(0, len(grid), chunk_rows))
    assert_array_equal(np.concatenate([c.time for c in chunks]), grid)
    y = np.where(np.isin(grid, rows), -grid, NAN)
    assert_array_equal(np.concatenate([c.y[:, 0] for c in chunks]), y)
    held = [rows[rows <= t].max() for t in grid]
    assert_array_equal(np.concatenate([c.u[:, 0] for c in chunks]), held)
    assert_array_equal(np.concatenate([c.parameters["u"] for c in chunks]), held)
    assert chunks[-1].time_label(3) == grid[3]
    assert f"Filled {len(grid) - len(rows)} absent" in chunks[-1].notes[0]


@pytest.mark.parametrize(
    ("rest", "count"), [("20,1,2", 0), ("20,1,25.1", 0), ("20,1", 0), ("20,1,25.125", 1), ("", 0)]
)
def test_a_files_last_line_with_no_end_is_read_only_if_it_looks_whole(tmp_path, rest, count):
    lines = ["t,u,y", *(f"{t},1,{25 + t / 7:.3f}" for t in range(20))]
    (tmp_path / "log.csv").write_text("\n".join([*lines, rest]))
    log = read_log(tmp_path / "log.csv", "y", inputs="u", time="t")
    assert len(log.y) == 20 + count
    assert ("half-written" in str(log.notes)) == (bool(rest) and not count)


@pytest.mark.parametrize("level", [1, 6, 9])
def test_every_level_of_bzip2(tmp_path, level):
    (tmp_path / "log").write_bytes(bz2.compress(b"y\n1\n2\n", level))
    assert read_log(tmp_path / "log", "y").y.tolist() == [[1], [2]]


def test_columns_of_one_name_go_by_number(tmp_path):
    (tmp_path / "log").write_text("t,x,x\n0,1,2\n1,3,4\n")
    with pytest.raises(InputError, match='its number, as "2"'):
        read_log(tmp_path / "log", "x", time="t")
    assert read_log(tmp_path / "log", ["3", "2"], time="t").y.tolist() == [[2, 1], [4, 3]]


def test_several_kinds_of_line_are_not_called_a_broken_row(tmp_path):
    (tmp_path / "log").write_text("kind,t,y,z\n" + "ATT,1,2,3\nGPS,1\n" * 3)
    with pytest.raises(InputError, match=r"kinds of line \('ATT', 'GPS'\)"):
        read_log(tmp_path / "log", "y")
