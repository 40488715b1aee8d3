import io
import json
import shutil
import sys
from typing import NamedTuple

import numpy as np
import plants
import pytest

import jgir
from jgir import _cli


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Run the command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(command, stdin=b"", status=0):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(stdin))))
        with pytest.raises(SystemExit) as stopped:
            _cli.run(command.split() if isinstance(command, str) else command)
        outcome = Outcome(stopped.value.code, *capsys.readouterr())
        assert outcome.status == status, outcome.err
        return outcome

    return run


@pytest.fixture(scope="session")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    y, u = plants.log(("a", 60, 1.5), ("valve", 150, -1.0), ("b", 390, 2.0))
    times = np.datetime64("2024-03-01T00:00:00") + 60 * np.arange(len(y))
    rows = [
        f"{t},{a!r},{b!r},{c!r}\n"
        for t, (a, b), (c,) in zip(times, y.tolist(), u.tolist(), strict=True)
    ]
    (folder / "log.csv").write_text("".join(["t,a,b,valve\n", *rows]))
    for name, time in (("m.toml", None), ("timed.toml", "t")):
        jgir.save_monitor(folder / name, plants.monitor(), ["a", "b"], inputs="valve", time=time)
    return folder


@pytest.fixture
def files(originals, tmp_path):
    """The lines of log.csv, which has three faults, beside m.toml and timed.toml, with dates."""
    shutil.copytree(originals, tmp_path, dirs_exist_ok=True)
    return (originals / "log.csv").read_text().splitlines(keepends=True)


_DETECTED = {}


@pytest.fixture
def detected(cli, originals):
    """What `detect --json` gives for one of those monitors on that log. It runs once for each."""

    def run(monitor):
        if monitor not in _DETECTED:
            words = ["detect", str(originals / monitor), str(originals / "log.csv"), "--json"]
            _DETECTED[monitor] = cli(words).out
        return json.loads(_DETECTED[monitor])

    return run


@pytest.fixture
def blank_figures(monkeypatch):
    """For a test of a report's words. Rendering its figures takes most of the time."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


@pytest.fixture
def fixed_thresholds(monkeypatch):
    """For a test of what `tune` does with a filter. Each new one would be compiled to calibrate."""

    def calibrate(monitor, **_):
        thresholds = dict.fromkeys(monitor.faults, 20.0)
        return jgir.Calibration(thresholds, jgir.Estimate(0.05, 0.04, 0.06), "false_alarm")

    monkeypatch.setattr("jgir._cli.calibrating.calibrate_monitor", calibrate)
