import json
from pathlib import Path

import numpy as np
import pytest

import jgir

DAY = 10.0 * (np.arange(24) >= 8)
MONITOR = f"""format = 2
[columns]
outputs = ["a"]
time = "t"
period = "1 h"
running = "on > 0"
[search]
window = 10
[faults.a]
shape = "step"
sensor = [[1.0]]
threshold = 30.0
[model]
A = [[0.0]]
C = [[1.0]]
Q = [[0.5]]
R = [[0.5]]
P0 = [[1.0]]
cycle_start = "2025-03-01T00:00:00"
cycle = {DAY[:, None].tolist()}
"""


def write(path, first, rows, *, off=slice(0), fault=slice(0)):
    """An hourly log from hour `first`. It reads -100 while the plant is off."""
    k, on = first + np.arange(rows), np.ones(rows, int)
    y = DAY[k % 24] + np.random.default_rng(first).standard_normal(rows)
    y[fault] += 8
    y[off], on[off] = -100, 0
    times = np.datetime64("2025-03-01T00:00:00") + 3600 * k
    lines = ["t,a,on\n", *(f"{t},{a},{b}\n" for t, a, b in zip(times, y, on, strict=True))]
    Path(path).write_text("".join(lines))
    return lines


@pytest.fixture(autouse=True)
def monitor(tmp_path):
    (tmp_path / "m.toml").write_text(MONITOR)


def fed(lines):
    return "".join(lines).encode()


def onsets(*outcomes):
    lines = [json.loads(line) for outcome in outcomes for line in outcome.out.splitlines()]
    return [line["onset"] for line in lines if line["type"] == "event"]


@pytest.mark.slow
def test_fit_aligns_logs_and_leaves_out_the_stops(cli):
    write("A.csv", 5, 300, off=slice(100, 130))
    write("B.csv", 1000, 300)
    outcome = cli("fit A.csv B.csv --outputs a --time t --cycle 1day --running on -o f.toml")
    assert "Fitted 570 rows" in outcome.out and "warning" not in outcome.err
    assert Path("f.toml").read_text().startswith("format = 3")
    write("later.csv", 2011, 200, off=slice(40, 60), fault=slice(150, None))
    outcome = cli("detect f.toml later.csv --json")
    assert [event["onset"] for event in json.loads(outcome.out)["events"]] == [150]
    assert "20 of 200 rows were not judged" in outcome.err


@pytest.mark.slow
def test_watch_keeps_the_phase_through_broken_times_and_a_restart(cli):
    lines = write("log.csv", 2011, 200, off=slice(40, 60), fault=slice(150, None))
    lines[1] = "?,0,1\n"
    first = cli("watch m.toml --state s", fed([*lines[:20], *lines[19:90]]))
    assert "20 of 89 rows were not judged" in first.err and "stay in step" in first.err
    assert onsets(first, cli("watch m.toml --state s", fed(lines[101:]))) == [150]
    Path("m.toml").write_text(MONITOR.replace("T00:", "T01:"))
    assert "another monitor" in cli("watch m.toml --state s", fed(lines), status=2).err


def test_a_plant_that_never_runs_is_an_error(cli):
    lines = write("log.csv", 0, 100, off=slice(None))
    for words in ("detect m.toml log.csv", "watch m.toml", "calibrate m.toml log.csv -o c.toml"):
        assert "never runs" in cli(words, fed(lines), status=2).err


@pytest.mark.slow
def test_calibrate_takes_each_run_at_its_phase_and_no_stop(cli):
    write("log.csv", 7, 1500, off=slice(500, 533))
    assert "left out 33 rows" in cli("calibrate m.toml log.csv --per-row 0.05 -o c.toml").err
    assert 4 < jgir.load_monitor("c.toml", phase=0).thresholds["a"] < 10


def test_python_takes_the_phase_from_the_log(cli):
    write("log.csv", 29, 50)
    log = jgir.read_log("log.csv", "a", time="t")
    monitor = jgir.load_monitor("m.toml", log)
    np.testing.assert_array_equal(monitor.model.cycle[:, 0], np.roll(DAY, -5))
    with pytest.raises(jgir.InputError, match="where a log starts"):
        jgir.load_monitor("m.toml")
    with pytest.raises(jgir.InputError, match="place in the cycle is unknown"):
        jgir.load_monitor("m.toml", jgir.read_log("log.csv", "a", time="t", timezone="UTC"))
    jgir.save_monitor("c.toml", monitor, "a", time="t", period="1 h", cycle_start=log.time_label(0))
    np.testing.assert_array_equal(jgir.load_monitor("c.toml", log).model.cycle, monitor.model.cycle)
    jgir.save_monitor("c.toml", monitor, "a")
    with pytest.warns(jgir.ModelWarning, match="no cycle_start"):
        jgir.load_monitor("c.toml", log)
    assert "no cycle_start" in cli("detect c.toml log.csv").err


def test_a_simulated_log_starts_with_the_cycle_and_runs(cli):
    cli("simulate m.toml -o s.csv --rows 30")
    log = jgir.read_log("s.csv", "a", time="t", running="on > 0")
    assert log.time_label(0) == "2025-03-01T00:00:00" and log.running.all()


def test_a_simulated_plant_that_its_input_keeps_off_gets_a_warning(cli):
    driven = MONITOR.replace('time = "t"', 'inputs = ["on"]\ntime = "t"')
    Path("m.toml").write_text(driven.replace("[model]", "[model]\nB = [[1.0]]"))
    assert "the plant is off in every row" in cli("simulate m.toml -o s.csv --rows 30").err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 2", "format = 1", "format = 2, since [columns] has running"),
        ("2025-03-01T00:00:00", "noon", "cycle_start is 'noon'"),
        ('period = "1 h"', "", "time and period"),
    ],
)
def test_bad_file(cli, old, new, message):
    Path("m.toml").write_text(MONITOR.replace(old, new))
    assert message in cli("check m.toml", status=2).err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--cycle 1day", "needs a --time column"),
        ("--cycle 90min --time t", "1.5 rows"),
        ("--cycle daily", "whole number of rows"),
        ("--cycle 1week --time t", "at least twice"),
    ],
)
def test_bad_cycle(cli, words, message):
    write("A.csv", 0, 200)
    assert message in cli(f"fit A.csv --outputs a -o f.toml {words}", status=2).err


def blanked(lines, rows):
    """The lines with the last cell of those rows empty."""
    return [x.rpartition(",")[0] + ",\n" if k - 1 in rows else x for k, x in enumerate(lines)]


def test_a_flag_that_dies_while_off_is_a_doubt(cli):
    lines = blanked(write("log.csv", 0, 200, off=slice(100, 120)), range(110, 200))
    Path("log.csv").write_text("".join(lines))
    found = json.loads(cli("detect m.toml log.csv --fail-on-doubt --json", status=1).out)
    (reason,) = found["reasons"]
    assert found["verdict"] == "inconclusive" and "no values in 90 rows from row 110" in reason
    cli("watch m.toml --state s --fail-on-doubt", fed(lines[:125]))
    last = cli("watch m.toml --state s --fail-on-doubt", fed(lines[125:]), status=1)
    assert json.loads(last.out.splitlines()[-1])["reasons"] == [reason]
    cli("detect m.toml log.csv --fail-on-doubt --resample hold")


@pytest.mark.parametrize("logged", [{0, 60, 150}, set(range(0, 200, 30))], ids=["change", "slow"])
def test_a_flag_that_is_seldom_logged_is_no_doubt(cli, logged):
    lines = blanked(write("log.csv", 0, 200, off=slice(60, 150)), set(range(200)) - logged)
    Path("log.csv").write_text("".join(lines))
    assert "90 rows in which the plant was off" in cli("detect m.toml log.csv --fail-on-doubt").out


@pytest.mark.slow
def test_an_input_with_no_values_is_among_the_reasons(cli, files, blank_figures):
    Path("log.csv").write_text("".join(blanked(files, range(250, 350))))
    out = cli("detect timed.toml log.csv --report r.html").out
    for text in (out, Path("r.html").read_text()):
        assert "valve has no values in 100 rows from row 250" in text


def test_watch_tells_that_a_fault_may_have_ended_in_a_stop(cli):
    lines = write("log.csv", 0, 200, off=slice(120, 140), fault=slice(50, 120))
    assert "may have ended" not in cli("watch m.toml --state s", fed(lines[:110])).out
    for part in (lines[110:130], lines[130:135]):
        verdict = json.loads(cli("watch m.toml --state s", fed(part)).out.splitlines()[-1])
        assert "stop that began at 2025-03-06 00:00:00 (row 120)" in verdict["episodes"][0]["text"]


def test_a_simulated_log_keeps_the_times_and_the_phase_of_its_like(cli):
    write("log.csv", 2011, 200)
    cli("simulate m.toml -o s.csv --like log.csv")
    like, made = (jgir.read_log(name, "a", time="t") for name in ("log.csv", "s.csv"))
    np.testing.assert_array_equal(made.time, like.time)
    assert np.abs(made.y - like.y).max() < 7
