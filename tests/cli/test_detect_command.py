import json
from pathlib import Path

import numpy as np
import plants
import pytest
from statsmodels.datasets import nile

import jgir

SLOW = pytest.mark.slow
NILE = """format = 1
[columns]
time = "year"
outputs = ["volume"]
inputs = []
[model]
A = [[1.0]]
C = [[1.0]]
Q = [[1469.1]]
R = [[15099.0]]
x0 = [1120.0]
P0 = [[1e9]]
[filter]
alpha = 0.0
[search]
window = 100
[faults.level]
shape = "impulse"
state = [[1.0]]
threshold = 9.0
"""


@pytest.fixture
def river(cli):
    nile.load_pandas().data.assign(noise=15099.0).to_csv("nile.csv", index=False)
    Path("nile.toml").write_text(NILE)


def test_the_nile_falls_in_1899(cli, river):
    found = json.loads(cli("detect nile.toml nile.csv --json").out)
    (event,) = found["events"]
    assert (found["rows"], event["fault"], event["onset"], event["onset_time"]) == (
        100,
        "level",
        27,
        1898,
    )
    assert event["theta"] == pytest.approx([-315.74], abs=0.02)
    assert event["theta_std"] == pytest.approx([97.64], abs=0.01)
    assert (
        "row 27 (1898)" in (table := cli("detect nile.toml nile.csv").out) and "-316 +- 98" in table
    )


@SLOW
def test_a_matrix_entry_may_come_from_a_column(cli, river):
    Path("varying.toml").write_text(NILE.replace("15099.0", '"noise"'))
    fixed, varying = (
        json.loads(cli(f"detect {m}.toml nile.csv --json").out) for m in ("nile", "varying")
    )
    assert varying["events"][0]["theta"] == pytest.approx(fixed["events"][0]["theta"])
    assert "--like" in cli("check varying.toml", status=2).err
    watched = cli("watch varying.toml", stdin=Path("nile.csv").read_bytes()).out.splitlines()
    assert json.loads(watched[1])["theta"] == pytest.approx(fixed["events"][0]["theta"])


@pytest.mark.slow
def test_the_table_and_the_report_say_that_a_flood_is_unexplained(cli, files, blank_figures):
    assert "explains" not in cli("detect m.toml log.csv").out
    y, u = plants.upset()
    np.savetxt("upset.csv", np.hstack([y, u]), delimiter=",", header="a,b,valve", comments="")
    sentence = str(
        next(x for x in jgir.load_monitor("m.toml").detect(y, u).episodes if x.fault is None)
    )
    assert "no listed fault explains it" in sentence
    assert sentence in cli("detect m.toml upset.csv --report out.html").out
    assert sentence in Path("out.html").read_text("utf-8")


def test_times_count_the_rows_that_are_absent(cli, files, blank_figures):
    Path("gaps.csv").write_text("".join(files[:20] + files[30:]))
    outcome = cli("detect timed.toml gaps.csv --json --report out.html")
    found = json.loads(outcome.out)
    assert found["rows"] == 400 and "10" in outcome.err
    last = found["events"][-1]
    assert (last["fault"], last["onset"], last["onset_time"]) == ("b", 390, "2024-03-01T06:30:00")
    assert "06:30" in Path("out.html").read_text()


def test_a_log_at_a_slower_rate_is_refused(cli, files):
    text = Path("timed.toml").read_text().replace('time = "t"', 'time = "t"\nperiod = 60')
    Path("timed.toml").write_text(text)
    Path("slow.csv").write_text("".join(files[::2]))
    (message,) = cli("detect timed.toml slow.csv", status=2).err.splitlines()
    assert "more slowly" in message


def test_fail_on_alarm(cli, files):
    cli("detect m.toml log.csv --fail-on-alarm", status=1)
    Path("healthy.csv").write_text("".join(files[:50]))
    assert "No fault" in cli("detect m.toml healthy.csv --fail-on-alarm").out


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("threshold = 9.0", "", "jgir calibrate"),
        ("window", "widow", "'widow'"),
        ('"volume"', '"flow"', "no column 'flow'"),
        pytest.param("alpha = 0.0", "alpha = 1.0", "largest alpha that works", marks=SLOW),
        ("state = [[1.0]]", "state = [[0.0]]", "could have shown"),
    ],
)
def test_a_failure_never_reads_as_no_fault(cli, river, old, new, message):
    Path("bad.toml").write_text(NILE.replace(old, new))
    outcome = cli("detect bad.toml nile.csv --json", status=2)
    assert message in outcome.err and "Traceback" not in outcome.err and not outcome.out


def test_absent_files_empty_logs_and_clobbered_inputs_are_refused(cli, river):
    assert "absent.toml" in cli("detect absent.toml nile.csv", status=2).err
    assert "absent.csv" in cli("detect nile.toml absent.csv", status=2).err
    Path("empty.csv").write_text("year,volume\n1,NaN\n2,NaN\n")
    assert not cli("detect nile.toml empty.csv", status=2).out
    before = Path("nile.csv").read_bytes()
    assert "is an input" in cli("detect nile.toml nile.csv --report nile.csv", status=2).err
    assert Path("nile.csv").read_bytes() == before


def test_many_logs_get_a_line_each_and_a_bad_one_stops_no_other(cli, files):
    Path("healthy.csv").write_text("".join(files[:50]))
    healthy, faulty = cli(
        "detect m.toml healthy.csv log.csv --fail-on-alarm", b"", 1
    ).out.splitlines()
    assert healthy == "healthy.csv: No fault found in 49 rows."
    assert faulty.startswith("log.csv: 3 faults found in 400 rows. Wrong now")
    out = cli("detect m.toml absent.csv healthy.csv --json", status=2).out
    found = [(x["log"], x["verdict"]) for x in map(json.loads, out.splitlines())]
    assert found == [("absent.csv", "error"), ("healthy.csv", "healthy")]
    assert "for one log" in cli("detect m.toml log.csv log.csv --report x.html", status=2).err


@pytest.mark.parametrize("zone", ["", "+02:00"])
def test_the_deviation_is_written_with_its_times(cli, files, zone):
    Path("log.csv").write_text(
        "".join([files[0], *(x.replace(",", zone + ",", 1) for x in files[1:])])
    )
    cli("detect timed.toml log.csv --deviation out.csv")
    log = jgir.read_log("log.csv", ["a", "b"], inputs="valve", time="t")
    table = jgir.read_log("out.csv", ["a", "b"], time="t")
    np.testing.assert_allclose(table.y, jgir.load_monitor("m.toml").detect(log.y, log.u).deviation)
    assert table.time_label(399) == log.time_label(399)
    assert "is an input" in cli("detect m.toml log.csv --deviation log.csv", status=2).err


@pytest.mark.parametrize(
    "command", ["detect absent.toml absent.csv --deviation", "simulate absent.toml -o"]
)
def test_a_workbook_to_write_is_refused_before_anything_is_read(cli, command):
    assert "Cannot write the workbook" in cli(f"{command} out.XLSX", status=2).err


def test_control_characters_in_a_name_do_not_reach_the_terminal(cli, river):
    Path("odd.toml").write_text(NILE.replace("faults.level", r'faults."a\u001b[2J\nb"'))
    out = cli("detect odd.toml nile.csv").out
    assert "\x1b" not in out and out.count(r"a\x1b[2J\nb") == 2
    Path("odd.toml").write_text(Path("odd.toml").read_text() + "typo = 1")
    assert r"faults.a\x1b[2J" in cli("detect odd.toml nile.csv", status=2).err
