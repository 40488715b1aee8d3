"""Every kind of fault, from `simulate` to the words of `detect`, `watch` and the report."""

import html
import json
from pathlib import Path

import numpy as np
import pytest

import jgir

MONITOR = """format = 2
[columns]
outputs = ["a", "b"]
inputs = ["valve"]
time = "t"
period = "1 min"
date_format = "%Y-%m-%d %H:%M"
[model]
A = [[0.7, 0.2], [-0.1, 0.6]]
B = [[1.0], [0.5]]
C = [[1.0, 0.0], [0.0, 1.0]]
Q = [[0.002, 0.0], [0.0, 0.002]]
R = [[0.01, 0.0], [0.0, 0.01]]
P0 = [[0.01, 0.0], [0.0, 0.01]]
[search]
window = 20
settle = 60
[faults.a]
column = "a"
threshold = 40.0
[faults.b]
column = "b"
threshold = 40.0
"""


@pytest.fixture(autouse=True)
def monitor(cli):
    Path("m.toml").write_text(MONITOR)
    times = np.datetime64("2000-01-01T00:00") + np.arange(400)
    rows = (f"{t},0,0,{np.sin(k / 9)}\n".replace("T", " ") for k, t in enumerate(times))
    Path("like.csv").write_text("t,a,b,valve\n" + "".join(rows))


def simulated(cli, words=""):
    """The log's lines. The noise is the same whatever the fault."""
    cli(f"simulate m.toml -o log.csv --like like.csv {words}")
    return Path("log.csv").read_text().splitlines(keepends=True)


def column_b(lines):
    return np.array([float(line.split(",")[2] or "nan") for line in lines[1:]])


def with_b(lines, values):
    rows = [line.split(",") for line in lines[1:]]
    changed = [",".join([*row[:2], str(x), *row[3:]]) for row, x in zip(rows, values, strict=True)]
    Path("log.csv").write_text("".join([lines[0], *changed]))
    return [lines[0], *changed]


def watched(cli, lines, words="", status=0):
    out = cli(f"watch m.toml {words}", "".join(lines).encode(), status).out
    return [json.loads(line) for line in out.splitlines()]


KINDS = [
    ("step", [1.0], "has a step of +"),
    ("impulse", [3.0], "has a spike of +"),
    ("ramp", [0.02], "has a drift of +0.0"),
    ("gain", [2.0], "has a change of gain by a factor of "),
    ("noise", [0.8], "has extra noise of standard deviation 0."),
    ("oscillation", [0.5, 9.0], "has an oscillation of amplitude 0."),
    ("frozen", None, "is frozen at one value from 2000-01-01 03:19:00 (row 199) on."),
    ("silent", None, "is silent, with no values, from 2000-01-01 03:20:00 (row 200) on."),
]


@pytest.mark.parametrize(
    ("kind", "theta", "words"),
    [pytest.param(*x, id=x[0], marks=() if x[0] == "frozen" else pytest.mark.slow) for x in KINDS],
)
def test_each_kind_is_simulated_and_told_alike_by_detect_and_watch(cli, kind, theta, words):
    truth = column_b(simulated(cli))
    size = f"--theta {','.join(map(str, theta))}" if theta else ""
    lines = simulated(cli, f"--fault b --kind {kind} {size}")
    found = json.loads(cli("detect m.toml log.csv --json").out)
    (episode,) = found["episodes"]
    assert (found["verdict"], episode["fault"], episode["kind"]) == ("fault", "b", kind)
    assert episode["text"].startswith(f"b {words}")
    assert episode["theta"] == (theta and pytest.approx(theta, rel=0.25))
    estimate = episode["estimate"]
    assert estimate["row"] == (200 if kind == "impulse" else 399)
    assert estimate["should_read"] == pytest.approx(truth[estimate["row"]], abs=0.4)
    last = watched(cli, lines)[-1]
    assert last.pop("type") == "verdict" and last == {name: found[name] for name in last}


def test_the_terminal_and_the_report_begin_with_the_words_of_the_json(cli, blank_figures):
    simulated(cli, "--fault b --kind frozen")
    found = json.loads(cli("detect m.toml log.csv --json").out)
    (episode,) = found["episodes"]
    words = [found["text"], episode["text"], episode["estimate"]["text"], *found["blind_spots"]]
    out = cli("detect m.toml log.csv --report out.html --fail-on-doubt", status=1).out
    page = html.unescape(Path("out.html").read_text("utf-8"))
    for text in (out.split("The evidence,")[0], page.split('id="signals"')[0]):
        assert all(sentence in text for sentence in words)
    assert out.startswith("1 fault found in 400 rows.\n")


def test_a_sensor_that_never_had_a_value_is_a_fault_with_no_estimate(cli):
    with_b(simulated(cli), [""] * 400)
    (episode,) = json.loads(cli("detect m.toml log.csv --json --fail-on-alarm", b"", 1).out)[
        "episodes"
    ]
    assert (episode["kind"], episode["onset"], episode["estimate"]) == ("silent", 0, None)


def test_an_episode_that_ends_after_a_restart_keeps_the_time_of_its_onset(cli):
    lines = simulated(cli)
    b = column_b(lines)
    b[40:330] = b[40]
    lines = with_b(lines, b)
    first = watched(cli, lines[:300], "--state s")
    assert [line["type"] for line in first] == ["alarm", "event", "episode", "verdict"]
    *_, ended, verdict = watched(cli, lines[300:], "--state s --fail-on-alarm", status=1)
    assert (ended["id"], ended["end"]) == (first[2]["id"], 330)
    assert ended["text"].endswith("00:40:00 (row 40) until 2000-01-01 05:30:00 (row 330).")
    assert verdict["text"] == "1 fault found in 400 rows."


def test_a_model_that_does_not_fit_is_a_doubt_that_fails_on_request(cli):
    lines = simulated(cli)
    assert cli("detect m.toml log.csv --fail-on-doubt").out.startswith("No fault found")
    assert [line["type"] for line in watched(cli, lines, "--fail-on-doubt")] == ["verdict"]
    Path("m.toml").write_text(MONITOR.replace("40.0", "1e6"))
    lines = with_b(lines, column_b(lines) + np.random.default_rng(0).normal(0, 0.3, 400))
    out = cli("detect m.toml log.csv --fail-on-alarm").out
    assert out.startswith("Inconclusive") and "b does not fit the model" in out
    cli("detect m.toml log.csv --fail-on-doubt", status=1)
    doubt, verdict = watched(cli, lines, "--fail-on-doubt", status=1)
    assert doubt["reasons"] == verdict["reasons"] and verdict["reasons"][0] in out


def test_format_1_keeps_its_lines_unless_asked_and_says_the_rest_aside(cli, files):
    plain = cli("watch m.toml", "".join(files).encode())
    assert "3 faults found in 400 rows." in plain.err and "a has a step of" in plain.err
    assert watched(cli, files, "--episodes")[-1]["text"] == "3 faults found in 400 rows."


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--kind frozen", "fault must be one of a, b, valve"),
        ("--fault valve --kind frozen", "for the input valve, the kind must be one of"),
        ("--fault a --kind frozen --theta 1", "takes no --theta"),
        ("--fault a --kind oscillation --theta 1", "AMPLITUDE,PERIOD"),
        ("--fault a --kind oscillation --theta 1,0", "2 rows or more"),
        ("--fault a --kind gain", "--theta FACTOR"),
    ],
)
def test_a_fault_that_cannot_be_simulated_is_refused(cli, words, message):
    assert message in cli(f"simulate m.toml -o log.csv {words}", status=2).err


@pytest.mark.slow
def test_theory_is_safe_for_all_kinds_and_calibration_keeps_what_counts_as_frozen(cli):
    out = cli("check m.toml").out
    assert "frozen after 14 repeats, silent after 41 rows" in out and "Blind spots" in out
    levels = []
    for how in ("--runs 400", "--theory"):
        cli(f"calibrate m.toml -o new.toml --rows 100 --false-alarm 0.2 {how}")
        levels.append(float(jgir.load_monitor("new.toml").thresholds["a"]))
        checked = json.loads(cli("check new.toml --json").out)["faults"]["a"]
        assert (checked["frozen_after"], checked["silent_after"]) == (14, 41)
    assert levels[0] < levels[1] < 1.5 * levels[0] < 40


def with_keys_for_b(keys):
    Path("m.toml").write_text(MONITOR.replace("format = 2", "format = 3") + keys)


def test_a_shelved_column_is_held_back_and_said_everywhere(cli, blank_figures):
    lines = simulated(cli, "--fault b --kind frozen")
    with_keys_for_b("shelved = true")
    said = "b has 1 episode held back by the monitor file, and is still wrong."
    found = json.loads(cli("detect m.toml log.csv --json --fail-on-alarm").out)
    assert (found["verdict"], found["episodes"], found["events"]) == ("inconclusive", [], [])
    assert found["reasons"] == [said] and found["held_back"][0]["kind"] == "frozen"
    out = cli("detect m.toml log.csv --report out.html --fail-on-doubt", status=1).out
    for text in (out, Path("out.html").read_text("utf-8")):
        assert said in text and "b is shelved" in text and "is frozen" not in text
    assert [x["type"] for x in watched(cli, lines[:350], "--state s")] == ["held_back", "verdict"]
    assert watched(cli, lines[350:], "--state s")[-1]["reasons"] == [said]


def test_watch_tells_an_episode_once_it_has_lasted_long_enough(cli):
    lines = simulated(cli, "--fault b --kind frozen")
    with_keys_for_b("least_rows = 150")
    assert watched(cli, lines[:340], "--state s")[-1]["verdict"] == "inconclusive"
    event, episode, verdict = watched(cli, lines[340:], "--state s")
    assert (event["type"], episode["type"], episode["onset"]) == ("event", "episode", 199)
    assert (verdict["text"], verdict["reasons"]) == ("1 fault found in 400 rows.", [])
