"""Files that a release wrote must keep opening, and keep giving the events that it gave.

Never regenerate them; add a folder instead. Each holds a monitor, a log with absent rows, and
checkpoints in which one event is settled and an alarm is open: `watch.state` from `jgir watch`, and
`python.state` from `save_checkpoint`. `events.json` has what the release gave for each use.

In the fitted and H-infinity logs the input moves during every gap, so a monitor that trusts the
held input raises false alarms. The second gap is among the rows that their checkpoints hold. The
checkpoints of `format-2-kinds` also hold an ended freeze, and its `events.json` has the episodes.
`format-2-nonlinear` has its model in Python, and uneven times. Its `watch.state` ends between two
rows of one time. The checkpoints of `format-2-open` hold an open step, noise and freeze.
"""

import dataclasses
import json
import runpy
import shutil
import tomllib
from pathlib import Path

import pytest

import jgir

FOLDERS = sorted((Path(__file__).parents[1] / "io" / "stored").iterdir())
QUICK = ("format-1", "format-2-nonlinear")


def each_folder_with(name):
    folders = [
        pytest.param(folder, marks=() if folder.name in QUICK else pytest.mark.slow)
        for folder in FOLDERS
        if (folder / name).exists()
    ]
    return pytest.mark.parametrize("stored", folders, indirect=True, ids=lambda path: path.name)


@pytest.fixture
def stored(request, tmp_path, monkeypatch):
    """The stored events, with a copy of their folder as the working directory."""
    shutil.copytree(request.param, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    return json.loads(Path("events.json").read_text("utf-8"))


def assert_same(events, expected):
    """The same faults, not the same digits: sizes agree to 1%, and the runner-up may differ."""
    assert [event["id"] for event in events] == [event["id"] for event in expected]
    for event, old in zip(json.loads(json.dumps(events)), expected, strict=True):
        assert event.keys() >= old.keys()
        for name, value in old.items():
            first = value[0] if value and isinstance(value, list) else value
            if not name.startswith("runner_up") or old["ambiguous"]:
                share = 0.01 if name == "theta" else 0.1
                inexact = isinstance(first, float)
                assert event[name] == (pytest.approx(value, share) if inexact else value), name


def monitor_and_log():
    columns = tomllib.loads(Path("monitor.toml").read_text("utf-8"))["columns"]
    model = runpy.run_path("plant.py")["tank"] if model_option() else None
    return jgir.load_monitor("monitor.toml", model=model), jgir.read_log("log.csv", **columns)


def model_option():
    return " --model plant.py:tank" * Path("plant.py").exists()


@each_folder_with("monitor.toml")
def test_the_detect_command_gives_the_stored_events(cli, stored):
    found = json.loads(cli("detect monitor.toml log.csv --json" + model_option()).out)
    assert_same(found["events"], stored["detect"])


@each_folder_with("monitor.toml")
def test_a_loaded_monitor_gives_the_stored_events(stored):
    monitor, log = monitor_and_log()
    events = monitor.detect(log.y, log.u, dt=log.dt).events
    assert_same([dataclasses.asdict(event) for event in events], stored["Monitor.detect"])


@each_folder_with("watch.state")
def test_the_watch_command_goes_on_where_it_stopped(cli, stored):
    outcome = cli(
        "watch monitor.toml --state watch.state" + model_option(), Path("log.csv").read_bytes()
    )
    assert "resuming after" in outcome.err
    lines = [json.loads(line) for line in outcome.out.splitlines()]
    if "episodes" in stored:
        *lines, verdict = (line for line in lines if line["type"] != "episode")
        assert_same(verdict["episodes"], stored["episodes"])
    assert_same(lines, stored["watch"])


@each_folder_with("python.state")
@pytest.mark.parametrize("checkpoint", ["python.state", "watch.state"])
def test_a_loaded_checkpoint_goes_on_where_it_stopped(stored, checkpoint):
    monitor, log = monitor_and_log()
    watcher = jgir.load_checkpoint(checkpoint, monitor)
    rest = slice(watcher.rows, None)
    dt = None if log.dt is None else log.dt[rest]
    events = (*watcher.feed(log.y[rest], log.u[rest], dt=dt).events, *watcher.finish().events)
    assert_same([dataclasses.asdict(event) for event in events], stored["load_checkpoint"])
