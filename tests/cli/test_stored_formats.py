"""Files written in each format must keep opening. Never regenerate them; add a folder instead.

Each checkpoint was saved after row 61 of its log: one event is settled and an alarm is open.
"""

import json
import shutil
from pathlib import Path

import pytest

FOLDERS = sorted((Path(__file__).parents[1] / "files" / "stored").iterdir())


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_stored_monitor_and_checkpoint_go_on_where_they_stopped(cli, folder, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    outcome = cli("watch monitor.toml --state watch.state", Path("log.csv").read_bytes())
    (event,) = map(json.loads, outcome.out.splitlines())
    assert "after 62 rows" in outcome.err
    assert (event["onset"], event["onset_time"], event["ended"]) == (56, "2024-02-26", True)
    expected = json.loads(cli("detect monitor.toml log.csv --json").out)["events"][1]
    assert event["id"] == expected["id"] and event["theta"] == pytest.approx(expected["theta"])
