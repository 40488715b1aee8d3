"""The reading options, as the commands take them."""

import json
from pathlib import Path

import numpy as np
import plants
import pytest

import jgir
from jgir._io.logs import Columns
from jgir._io.logs.follow import Lines


def both(cli, lines, options=""):
    """The events of detect, which watch must give too, and what watch warned of."""
    Path("odd.csv").write_text("".join(lines))
    found = json.loads(cli(f"detect timed.toml odd.csv --json {options}").out)["events"]
    watched = cli(f"watch timed.toml {options}", "".join(lines).encode())
    printed = [json.loads(line) for line in watched.out.splitlines()]
    assert [line for line in printed if line.pop("type") == "event"] == found
    return found, watched.err


def test_detect_and_watch_take_codes_and_duplicates(cli, files):
    time = files[30].split(",")[0]
    expected, _ = both(cli, [*files[:30], f"{time},,,\n", *files[31:]])
    lines = [*files[:30], f"{time},-200,MM,-200\n", *files[31:100], *files[99:]]
    found, warned = both(cli, lines, "--missing -200 --missing b=MM --duplicates first")
    assert found == expected and len(found) == 3
    assert "line 101" in warned and "left out" in warned


def test_watch_takes_the_row_that_resampling_held_back(cli, files, detected):
    expected = detected("timed.toml")["events"]
    jgir.save_monitor(
        "timed.toml", plants.monitor(), ["a", "b"], inputs="valve", time="t", period=60
    )
    assert both(cli, files, "--resample mean")[0] == expected
    assert "one step" in cli("detect timed.toml log.csv --resample none", status=2).err


@pytest.mark.parametrize("time", [["d", "t"], list("YMDh"), list("YMDhms"), "t"], ids="".join)
def test_a_simulated_log_has_the_form_that_its_monitor_reads(cli, time):
    options = {"inputs": "valve", "time": time, "period": 3600, "tag": "k", "value": "v"}
    jgir.save_monitor("m.toml", plants.monitor(), ["a", "b"], **options)
    cli("simulate m.toml -o run.csv --rows 30")
    log = jgir.read_log("run.csv", ["a", "b"], **options)
    assert log.y.shape == (30, 2) and np.isfinite(log.y).all()


@pytest.mark.parametrize("encoding", ["utf-8", "cp1251", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("piece", [1, 7, 100])
def test_a_live_log_is_decoded_as_a_file_is(encoding, piece):
    data, lines = "Title\nt,Давление\n0,1\n".encode(encoding), Lines(Columns(("Давление",)))
    found = [line for k in range(0, len(data), piece) for line in lines.feed(data[k : k + piece])]
    assert found == ["Title", "t,Давление", "0,1"]
