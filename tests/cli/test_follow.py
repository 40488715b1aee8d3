"""`watch --follow`, with a clock that moves only when it sleeps."""

import contextlib
import json
import os
import signal
import types
from pathlib import Path

import pytest
import xlsxwriter

from jgir._cli import monitoring
from jgir._io.logs import Columns
from jgir._io.logs.follow import Follower, Stall

LIVE = Path("live.csv")


@pytest.fixture
def follow(cli, monkeypatch):
    """Each of `steps` is taken in one of the watcher's sleeps, of a minute. Then it is stopped."""

    def run(monitor, *steps):
        left, slept = [*steps, lambda: None, lambda: signal.raise_signal(signal.SIGINT)], []

        def sleep(_):
            slept.append(60)
            left.pop(0)()

        clock = types.SimpleNamespace(sleep=sleep, monotonic=lambda: sum(slept))
        monkeypatch.setattr(monitoring, "time", clock)
        outcome = cli(f"watch {monitor} --follow live.csv --state s --stall 150")
        return [json.loads(line) for line in outcome.out.splitlines()], outcome.err

    return run


def append(lines, path=LIVE):
    def step():
        with open(path, "a") as file:
            file.writelines(lines)

    return step


def assert_same(found, lines):
    events = {line["id"]: line for line in lines if line["type"] == "event"}
    assert list(events.values()) == [{"type": "event", **event} for event in found["events"]]
    assert lines[-1]["text"] == found["text"] == "3 faults found in 400 rows."


@pytest.mark.parametrize("monitor", ["m.toml", "timed.toml"])
def test_a_file_that_grows_by_half_lines_and_rotates_reads_as_one(detected, files, follow, monitor):
    def replace_by_a_longer_copy():
        Path("copy").write_text(LIVE.read_text() + "".join(files[350:]))
        os.replace("copy", LIVE)

    LIVE.write_text("".join(files[:30]) + files[30][:23])
    lines, err = follow(
        monitor,
        append([files[30][23:], *files[31:100]]),
        lambda: LIVE.rename("old.csv"),
        LIVE.touch,
        append([*files[100:140], "2024-03-01T02:19:00,9"], "old.csv"),
        append([files[0], *files[140:200]]),
        lambda: None,
        lambda: LIVE.write_text("".join([files[0], *files[200:350]])),
        lambda: None,
        replace_by_a_longer_copy,
    )
    assert_same(detected(monitor), lines)
    assert err.count("rotated or cut short") == 2 and err.count("half written") == 1


@pytest.mark.parametrize("monitor", ["m.toml", "timed.toml"])
def test_a_restart_goes_on_in_a_rotated_file(detected, files, follow, monitor):
    LIVE.write_text("".join(files[:100]))
    first, _ = follow(monitor)
    LIVE.write_text("".join([files[0], *files[100:158]]) + files[158][:23])
    second, err = follow(monitor)
    assert "was replaced since the checkpoint" in err
    append([files[158][23:], *files[159:]])()
    third, err = follow(monitor)
    assert "warning" not in err
    assert_same(detected(monitor), first + second + third)


def test_it_says_once_that_rows_have_stopped_and_when_they_come_again(files, follow):
    LIVE.write_text("".join(files[:30]))
    lines, err = follow("m.toml", *[append(["# no row\n"])] * 5, append(files[30:40]))
    assert [line["type"] for line in lines] == ["stalled", "resumed", "verdict"]
    assert lines[0]["seconds"] == 180 and f"warning: {lines[0]['text']}" in err
    assert lines[-1]["verdict"] == "healthy"
    stalled, verdict = follow("m.toml", *[lambda: None] * 4)[0]
    assert (verdict["verdict"], verdict["reasons"]) == ("inconclusive", [stalled["text"]])


def test_a_workbook_is_refused_and_not_waited_on(cli, files):
    with xlsxwriter.Workbook("live.xlsx") as book:
        book.add_worksheet().write_row(0, 0, ["a", "b", "valve"])
    refusal = cli("watch m.toml", Path("live.xlsx").read_bytes(), status=2).err
    assert "a workbook cannot be read as it grows" in refusal


def test_the_default_limit_follows_the_period_or_the_usual_wait():
    assert Stall(None, 0).waiting(11, period=0) and not Stall(None, 0).waiting(1400, period=300)
    stall = Stall(None, 0)
    for now in (60, 120, 180, 9000):
        stall.waiting(now, 0)
        stall.arrived(now)
    assert not stall.waiting(9290, 0) and stall.waiting(9310, 0) == 310


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--follow absent.csv", "cannot follow absent.csv"),
        ("--follow .", "ordinary file"),
        ("--follow log.csv --state log.csv", "is an input"),
        ("--stall 5", "needs --follow"),
    ],
)
def test_what_cannot_be_followed_is_refused(cli, files, words, message):
    assert message in cli(f"watch m.toml {words}", status=2).err


@pytest.mark.parametrize("monitor", ["m.toml", "timed.toml"])
def test_a_writer_that_keeps_its_place_when_the_file_is_emptied(detected, files, follow, monitor):
    text = "".join(files).encode()
    with open(LIVE, "wb", buffering=0) as logger:
        logger.write(text[:5000])
        steps = (lambda: os.truncate(LIVE, 0), lambda: logger.write(text[5000:15000]))
        first, _ = follow(monitor, *steps, lambda: None)
        logger.write(text[15000:])
        second, err = follow(monitor)
    assert "warning" not in err
    assert_same(detected(monitor), first + second)


def test_the_end_of_a_line_that_was_cut_away_is_no_row(tmp_path):
    with open(path := tmp_path / "log", "wb", buffering=0) as logger:
        logger.write(b"y\n101\n")
        with contextlib.closing(Follower(path, Columns(("y",)))) as follower:
            assert follower.read() == ["y", "101"]
            logger.write(b"102\n10")
            os.truncate(path, 0)
            logger.write(b"3\n104\n")
            assert follower.read() is None and follower.start_over()
            assert follower.read() == ["104"]
