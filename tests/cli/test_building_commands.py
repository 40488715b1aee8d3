import json
import types
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import jgir
from jgir._io.monitors.read import MonitorFile
from jgir._io.monitors.runs import read_whole
from jgir._io.monitors.simulated_log import write_run

SMALL = """format = 1  # mine
[columns]
outputs = ["y"]
[model]
A = [[0.8]]  # measured
C = [[1.0]]
Q = [[0.01]]
R = [[0.01]]
P0 = [[0.01]]
[search]
window = 10
[faults.bias]
shape = "step"
sensor = [[1.0]]
threshold = 1.0  # a guess
[scenario]
rows = 60
"""


@pytest.mark.slow
def test_the_demo_finds_the_fault_and_leaves_files_that_work(cli):
    found = next(line for line in cli("demo").out.splitlines() if line.startswith("found")).split()
    assert found[1] == "201" and float(found[3]) == pytest.approx(1.5, abs=0.4)
    assert Path("jgir-demo/figure.png").read_bytes().startswith(b"\x89PNG")
    assert "impulse" in Path("jgir-demo/report.html").read_text()
    checked = json.loads(cli("check jgir-demo/monitor.toml --json").out)
    limits = {"bound": 36.79, "stable": 65.66, "defined": 110.2}
    assert checked["alpha_limits"] == pytest.approx(limits, rel=1e-3)
    assert checked["faults"]["impulse"]["seen"] == "fully"

    cli("simulate jgir-demo/monitor.toml -o again.csv --theta 1.5,0 --onset 201")
    assert Path("again.csv").read_text() == Path("jgir-demo/log.csv").read_text()
    monitor = Path("jgir-demo/monitor.toml")
    monitor.write_text(monitor.read_text().replace("60.0", "70.0"))
    assert "your own" in cli("demo", status=2).err
    failed = cli("check jgir-demo/monitor.toml", status=2)
    assert "EXCEEDED" in failed.out and "65.65" in failed.err


def test_check_shows_unseen_faults_and_twins(cli):
    more = '[faults.twin]\nshape = "step"\nsensor = [[2.0]]\n'
    more += '[faults.ghost]\nshape = "step"\nstate = [[0.0]]\n'
    Path("m.toml").write_text(SMALL + more)
    out = cli("check m.toml").out
    assert "bias and twin cannot be told apart" in out
    assert "cannot be seen" in next(line for line in out.splitlines() if line.startswith("ghost"))


@pytest.mark.parametrize(
    ("columns", "second"),
    [
        ('outputs = ["=y"]\ntime = "t"\nperiod = "1 month"', "2000-02-01"),
        ('outputs = ["2"]', None),
        (
            'outputs = ["°y"]\ntime = "t"\ndate_format = "%d/%m/%Y"\n'
            'decimal = ","\nencoding = "cp1252"',
            "2000-01-02",
        ),
        ('outputs = ["y"]\ntime = "t"\nperiod = 0.1', 0.1),
        (
            'outputs = ["y"]\ntime = "t"\nperiod = "1 h"\ntimezone = "Asia/Tokyo"',
            "2000-01-01T01:00:00+00:00",
        ),
    ],
)
def test_a_run_is_written_as_its_monitor_file_reads_it(tmp_path, columns, second):
    file = MonitorFile("m.toml", SMALL.replace('outputs = ["y"]', columns))
    y = np.random.default_rng(0).normal(size=(60, 1))
    write_run(tmp_path / "log.csv", file, types.SimpleNamespace(y=y, u=None, dt=None))
    log = read_whole(tmp_path / "log.csv", file.columns)
    np.testing.assert_array_equal(log.y, y)
    assert log.time_label(1) == second


def test_a_simulated_fault_is_found_by_the_same_monitor_file(cli):
    spelt = 'time = "t"\ndate_format = "%d/%m/%Y"\ndecimal = ","\n[model]'
    Path("m.toml").write_text(SMALL.replace("[model]", spelt).replace("= 1.0  #", "= 30  #"))
    cli("simulate m.toml -o log.csv --theta 3 --onset 25")
    (event,) = json.loads(cli("detect m.toml log.csv --json").out)["events"]
    assert event["onset"] == 25 and event["theta"] == pytest.approx([3], abs=0.4)


def test_calibration_by_scenario_log_and_theory_agree_and_keep_comments(cli):
    Path("m.toml").write_text(SMALL)
    w, v = np.random.default_rng(0).normal(0, 0.1, (2, 60_000))
    np.savetxt("long.csv", signal.lfilter([1], [1, -0.8], w) + v, header="y", comments="")
    assert "--mean-time" in cli("calibrate m.toml long.csv -o out.toml", status=2).err
    assert (
        "needs at least"
        in cli("calibrate m.toml long.csv -o out.toml --mean-time 1e6", status=2).err
    )
    assert not Path("out.toml").exists()
    thresholds = []
    for how in ("", "long.csv --rows 60", "--theory"):
        cli(f"calibrate m.toml {how} -o out.toml")
        thresholds.append(float(jgir.load_monitor("out.toml").thresholds["bias"]))
        assert all(
            comment in Path("out.toml").read_text()
            for comment in ("# mine", "# measured", "# a guess")
        )
    assert thresholds == pytest.approx([thresholds[0]] * 3, rel=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["--runs 240", "long.csv --rows 60"])
def test_tune_writes_a_filter_with_new_thresholds(cli, source):
    drifting = 'noise = { kind = "random-walk", sensor = [[0.15]] }\n'
    Path("m.toml").write_text(SMALL + drifting)
    # The walk starts afresh in each run, or it would dwarf the fault.
    model, walk = jgir.load_monitor("m.toml").model, jgir.noise.RandomWalk(sensor=[[0.15]])
    ys = jgir.simulate(model, 0, rows=60, runs=2400, noise=walk).y
    np.savetxt("long.csv", ys.ravel(), header="y", comments="")
    out = cli(f"tune m.toml {source} -o out.toml --theta 1 --parameters alpha --steps 2").out
    assert "Tuning helped" in out
    tuned = jgir.load_monitor("out.toml")
    assert 0 < tuned.filter.alpha < jgir.alpha_limits(tuned.model).stable
    assert tuned.thresholds["bias"] > 5 and "# measured" in Path("out.toml").read_text()
