"""Inputs that are states, and columns that wrap."""

import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jgir._core.errors import InputError
from jgir._io.logs import Columns, RowReader, read_log


def live(frame, **options):
    """The rows of a live log that is stopped and resumed after every line."""
    columns = Columns(("y",), **options)
    reader, rows = RowReader(columns), []
    for number, line in enumerate(frame.write_csv().splitlines()):
        rows += reader.feed(line)
        if number:
            reader = RowReader.restore(columns, json.loads(json.dumps(reader.snapshot())))
    return rows + reader.finish()


def states(words):
    return pl.DataFrame({"t": range(len(words)), "y": 1.5, "fan": words})


def test_words_and_codes_in_every_kind_of_source(tmp_path):
    words = ["On", "OFF\0", "yes", "No", "Open", "closed", "Running", "Stopped", "3", "n/a", "2.5"]
    frame = states([*words, "Heat Pump", " heatpump", "Cool"])
    # The codes are 2**20 plus the CRC-32 of the word, modulo 15 * 2**20.
    expected = [1, 0, 1, 0, 1, 0, 1, 0, 3, 3, 2.5, 8123172, 8123172, 1921527]
    options = {"inputs": "fan", "time": "t", "modes": ["FAN"]}
    frame.select("t", "y").write_csv(tmp_path / "a.csv")
    frame.select("t", "fan").write_csv(tmp_path / "b.csv")
    long = frame.cast({"y": pl.String}).unpivot(index="t")
    for source, more in (
        (frame, {}),
        (tmp_path, {}),
        (long, {"tag": "variable", "value": "value"}),
    ):
        assert_array_equal(read_log(source, "y", **options, **more).u[:, 0], expected)
    assert [row.u[0] for row in live(frame, **options)] == expected


def test_running_takes_two_state_words_and_others_only_from_a_mode():
    frame = states(["On", "off", "Heat"])
    assert read_log(frame[:2], "y", running="fan").running.tolist() == [True, False]
    for options in ({"running": "fan"}, {"inputs": "fan"}):
        with pytest.raises(InputError, match="`modes`"):
            read_log(frame, "y", **options)
    log = read_log(frame, "y", inputs="fan", modes="fan", running="fan")
    assert log.running.tolist() == [True, False, True]


def test_a_mean_holds_a_mode():
    frame = states(["1", "3", "3", None, None, None, "Off", "On"])
    options = {"inputs": "fan", "time": "t", "modes": "fan", "resample": "mean", "period": 2}
    assert read_log(frame, "y", **options).u[:, 0].tolist() == [3, 3, 3, 1]
    assert [row.u[0] for row in live(frame, **options)] == [3, 3, 3, 1]
    assert "last value: 1 in 'fan'" in read_log(frame, "y", **options).notes[-1]


@pytest.mark.parametrize(("low", "turn"), [(0, 360), (-180, 360), (-np.pi, 2 * np.pi), (0, 24)])
def test_the_mean_of_an_angle_is_circular_and_in_the_logs_range(low, turn):
    random = np.random.default_rng(0)
    centres = np.append(np.zeros(10), random.uniform(size=10))[:, None]
    angles = low + turn * ((centres + random.normal(0, 0.05, (20, 4))) % 1)
    frame = pl.DataFrame({"t": range(80), "y": angles.ravel()})
    options = {"time": "t", "angles": {"y": turn}, "resample": "mean", "period": 4}
    expected = stats.circmean(angles, low + turn, low, axis=1)
    assert_allclose(read_log(frame, "y", **options).y[:, 0], expected, atol=1e-8)
    assert_allclose([row.y[0] for row in live(frame, **options)], expected, atol=1e-8)


def test_angles_at_the_wrap_beyond_it_opposed_and_missing():
    y = [350, 10, 360, 360, 400, 420, 0, 180, -999, 20, 0, 0]
    options = {"time": "t", "angles": {"y": 360}, "resample": "mean", "period": 2, "missing": -999}
    log = read_log(pl.DataFrame({"t": range(12), "y": y}), "y", **options)
    assert_allclose(log.y[:, 0], [0, 360, 410, np.nan, 20, 0], atol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modes": "y"}, "'y', which is not among the inputs"),
        ({"angles": {"z": 360}}, "'z', which is not among"),
        ({"angles": {"y": 0}}, "periods above 0"),
        ({"angles": ["y"]}, "periods above 0"),
        ({"angles": {"u": 360}, "modes": "u"}, "twice"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        Columns(("y",), ("u",), **options)
