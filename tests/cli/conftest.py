import io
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
            _cli.run(command.split())
        outcome = Outcome(stopped.value.code, *capsys.readouterr())
        assert outcome.status == status, outcome.err
        return outcome

    return run


@pytest.fixture
def files(tmp_path):
    """m.toml and log.csv, with three faults; timed.toml reads the log's dates as well."""
    y, u = plants.log(("a", 60, 1.5), ("valve", 150, -1.0), ("b", 390, 2.0))
    times = np.datetime64("2024-03-01T00:00:00") + 60 * np.arange(len(y))
    rows = [
        f"{t},{a!r},{b!r},{c!r}\n"
        for t, (a, b), (c,) in zip(times, y.tolist(), u.tolist(), strict=True)
    ]
    lines = ["t,a,b,valve\n", *rows]
    (tmp_path / "log.csv").write_text("".join(lines))
    jgir.save_monitor(tmp_path / "m.toml", plants.monitor(), ["a", "b"], inputs=["valve"])
    jgir.save_monitor(
        tmp_path / "timed.toml", plants.monitor(), ["a", "b"], inputs=["valve"], time="t"
    )
    return lines
