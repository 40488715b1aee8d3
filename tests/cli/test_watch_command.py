import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from quick import QUICK_COMPILATION

from jgir._io.logs import Columns
from jgir._io.logs.follow import Lines


def events(text):
    lines = [json.loads(line) for line in text.splitlines()]
    return [line for line in lines if line.pop("type") == "event"]


@pytest.mark.parametrize(
    ("monitor", "encoding"), [("m.toml", "utf-16"), ("timed.toml", "utf-8-sig")]
)
def test_watch_gives_the_events_of_detect_after_their_alarms(
    cli, files, detected, monitor, encoding
):
    out = cli(f"watch {monitor}", "".join(files).encode(encoding)).out
    assert events(out) == detected(monitor)["events"]
    assert [json.loads(line)["type"] for line in out.splitlines()] == ["alarm", "event"] * 3


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("piece", [1, 100])
def test_a_line_is_taken_as_soon_as_it_ends_however_the_bytes_arrive(end, piece):
    data, lines = f"1{end}{end}2{end}3".encode(), Lines(Columns(("y",)))
    arrivals = [lines.feed(data[k : k + piece]) for k in range(0, len(data), piece)]
    assert [line for found in arrivals for line in found] == ["1", "", "2"] and lines.rest == "3"
    assert piece > 1 or arrivals[1] == ["1"]


def test_a_half_written_line_is_no_sample(cli, files, detected):
    torn = "".join(files[:40]) + files[40][:22]
    assert "half written" in cli("watch timed.toml --state s", torn.encode()).err
    again = cli("watch timed.toml --state s", "".join(files).encode())
    assert "after 39 rows" in again.err and events(again.out) == detected("timed.toml")["events"]


def test_a_malformed_row_is_reported_and_counts_as_missing(cli, files):
    time = files[65].split(",")[0]
    Path("blank.csv").write_text("".join([*files[:65], f"{time},,,\n", *files[66:]]))
    outcome = cli("watch m.toml", "".join([*files[:65], f"{time},oops\n", *files[66:]]).encode())
    assert "line 66" in outcome.err
    assert events(outcome.out) == json.loads(cli("detect m.toml blank.csv --json").out)["events"]


@pytest.mark.parametrize("monitor", ["m.toml", pytest.param("timed.toml", marks=pytest.mark.slow)])
@pytest.mark.parametrize("again", ["whole", "rest", "header and rest"])
def test_a_restart_loses_no_event(cli, files, detected, monitor, again):
    first = cli(f"watch {monitor} --state s", "".join(files[:158]).encode()).out
    lines = {"whole": files, "rest": files[158:], "header and rest": files[:1] + files[158:]}[again]
    second = cli(f"watch {monitor} --state s", "".join(lines).encode()).out
    # The alarm that was open at the end of the input settles again, with the same id.
    assert len(events(first)) == len(events(second)) == 2
    assert (
        list({e["id"]: e for e in events(first + second)}.values()) == detected(monitor)["events"]
    )


def test_another_monitor_files_checkpoint_is_refused_and_kept(cli, files):
    cli("watch m.toml --state s", "".join(files[:50]).encode())
    saved = Path("s").read_bytes()
    Path("other.toml").write_text(Path("m.toml").read_text().replace('"a", "b"', '"b", "a"'))
    assert "another monitor" in cli("watch other.toml --state s", status=2).err
    assert Path("s").read_bytes() == saved


def test_no_input_is_an_error(cli, files):
    assert not cli("watch m.toml", status=2).out


@pytest.mark.slow
def test_a_live_process_alarms_at_once_and_survives_a_kill(cli, files, detected, tmp_path):
    command = [sys.executable, "-m", "jgir", "watch", "m.toml", "--state", "s"]
    # Compiled as this process is, so that the numbers agree to the last bit.
    environment = {"XLA_FLAGS": QUICK_COMPILATION} | os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=environment, text=True, **pipes) as process:
        printed = []
        for lines in (files[:62], files[62:100], files[100:160]):
            process.stdin.write("".join(lines))
            process.stdin.flush()
            printed.append(process.stdout.readline())
        assert "in use by another" in cli("watch m.toml --state s", status=2).err
        process.kill()
    assert [json.loads(line)["type"] for line in printed] == ["alarm", "event", "alarm"]
    assert any((tmp_path / "jgir").iterdir())
    again = cli("watch m.toml --state s", "".join(files).encode())
    assert "resuming" in again.err and not list(tmp_path.glob(".*"))
    assert events("".join(printed) + again.out) == detected("m.toml")["events"]
