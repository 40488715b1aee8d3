"""Any log, written in any supported form, reads back the same: whole, and line by line."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jgir._io.logs import Columns, RowReader, read_log

NAMES = ["flow", "T °C", "level, upper", "valve"]
TIMES = [
    (["t"], None),
    (["t"], ["%Y-%m-%dT%H:%M:%S.%f"]),
    (["t"], ["%d.%m.%Y %H:%M:%S.%fZ"]),
    (["day", "clock"], ["%m/%d/%Y", "%H:%M:%S.%f"]),
    (["Y", "M", "D", "h", "m", "s"], ["%Y", "%m", "%d", "%H", "%M", "%S.%f"]),
]


def seeds(quick, count):
    return [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= quick)) for seed in range(count)]


def pick(random, *choices):
    return choices[random.integers(len(choices))]


def random_log(random):
    """Values with NaN for the missing ones, and the rows that are in the file."""
    rows = random.integers(12, 24)
    values = random.normal(size=(rows, 4)) * 10.0 ** random.integers(-6, 7, 4)
    values[random.random(values.shape) < 0.1] = np.nan
    present = random.random(rows) < 0.85
    present[[0, 1, 2, -1]] = True
    values[[0, 1, -1], :] = random.normal(size=(3, 4))
    values[~present] = np.nan
    return values, np.flatnonzero(present)


def written(random, values, rows):
    """The lines above the data, those of the data, and the options that read them."""
    separator, mark = pick(random, (",", "."), (";", ","), ("\t", "."), ("\t", ","), ("|", "."))
    absent, missing = pick(random, ("", None), ("NaN", None), ("-200", [-200]), ("MM", "MM"))
    time, codes = pick(random, *TIMES)
    seconds = 60 * (rows + pick(random, 0, 0.1) * random.uniform(-1, 1, len(rows)))
    options = {"time": time, "missing": missing, "period": 60}
    stamps = [[f"{x:.3f}".replace(".", mark)] for x in seconds + 1000]
    if codes:
        moments = pd.Timestamp("2024-05-30 23:45") + pd.to_timedelta(seconds.round(3), "s")
        stamps = [[moment.strftime(code) for code in codes] for moment in moments]
    cells = [
        [absent if np.isnan(x) else repr(x).replace(".", mark) for x in row]
        for row in values[rows].tolist()
    ]
    head, body = [*time, *NAMES], [a + b for a, b in zip(stamps, cells, strict=True)]
    if random.random() < 0.3:
        head, options = [*time, "tag", "value"], options | {"tag": "tag", "value": "value"}
        body = [
            [*stamp, name, cell]
            for stamp, row in zip(stamps, cells, strict=True)
            for name, cell in zip(NAMES, row, strict=True)
        ]
    order, quoted = random.permutation(len(head)), random.random() < 0.3

    def line(fields):
        return separator.join(
            f'"{fields[i]}"' if quoted or separator in fields[i] else fields[i] for i in order
        )

    above = [*pick(random, [], ["Export of rig 3", ""], ["# made today"]), line(head)]
    above[-1] += pick(random, "", f"{separator}Comment")
    above += pick(random, [], [line(["unit"] * len(head))])
    return above, list(map(line, body)), options


def line_by_line(lines, columns, cut):
    """Stop at line `cut`, and start again from the top with the saved state."""
    reader = RowReader(columns)
    rows = [row for line in lines[:cut] for row in reader.feed(line)]
    saved = json.loads(json.dumps(reader.snapshot(), allow_nan=False))
    reader = RowReader.restore(columns, saved, replay=True)
    return rows + [row for line in lines for row in reader.feed(line)] + reader.finish()


@pytest.mark.parametrize("seed", seeds(6, 40))
def test_a_log_reads_back_in_any_form(seed, tmp_path, monkeypatch):
    random = np.random.default_rng(seed)
    values, rows = random_log(random)
    above, body, options = written(random, values, rows)
    expected = np.hstack([values[:, :3], pd.DataFrame(values[:, 3:]).ffill()])
    end = pick(random, "\n", "\r\n", "\r")
    text = end.join(above + pick(random, body, body, body[::-1])) + end
    content = text.encode(pick(random, "utf-8", "utf-8-sig", "utf-16", "cp1252"))
    (tmp_path / "log").write_bytes(pick(random, bytes, gzip.compress)(content))
    monkeypatch.setattr("jgir._io.logs.text.BLOCK_CHARACTERS", pick(random, 800, 10**6))
    log = read_log(tmp_path / "log", NAMES[:3], inputs=NAMES[3], **options)
    assert_array_equal(np.hstack([log.y, log.u]), expected)

    twice = random.integers(len(body))
    lines = [*above, *body[: twice + 1], *body[twice:]]
    columns = Columns(NAMES[:3], NAMES[3:], **options)
    found = line_by_line(lines, columns, random.integers(len(above) + 1, len(lines)))
    assert_array_equal([[*row.y, *row.u] for row in found], expected)
    assert [row.time for row in found] == [log.time_label(row) for row in range(len(log.y))]


@pytest.mark.parametrize("seed", seeds(4, 16))
def test_an_uneven_log_is_resampled_alike_whole_and_line_by_line(seed, tmp_path):
    random = np.random.default_rng(seed)
    times = random.integers(1, 30, 40).cumsum() / 10
    cells = random.choice(["", "NA", *map(str, range(8))], (40, 2))
    options = {"time": "t", "period": 1, "resample": pick(random, "hold", "mean")}
    lines = ["t,a,b", *(f"{t},{a},{b}" for t, (a, b) in zip(times, cells, strict=True))]
    if seed % 2:
        options |= {"tag": "a", "value": "b"}
        lines[1:] = (
            f"{t},{pick(random, *'ab')},{b}" for t, b in zip(times, cells[:, 1], strict=True)
        )
    (tmp_path / "log").write_text("\n".join(lines) + "\n")
    log = read_log(tmp_path / "log", "a", inputs="b", **options)
    found = line_by_line(lines, Columns(("a",), ("b",), **options), random.integers(2, 40))
    assert_allclose([[*row.y, *row.u] for row in found], np.hstack([log.y, log.u]), rtol=1e-12)
    assert [row.time for row in found] == [log.time_label(row) for row in range(len(log.y))]
