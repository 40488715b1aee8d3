"""--model, on the stored tank: a plant in continuous time, with uneven and repeated times."""

import functools
import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import plants
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jgir
from jgir._io.monitors.read import MonitorFile
from jgir._io.monitors.runs import healthy_runs, with_faults
from jgir._report import session

STORED = Path(__file__).parents[1] / "io" / "stored" / "format-2-nonlinear"
TANK = " --model plant.py:tank"
COLUMNS = {"outputs": "level", "inputs": "feed", "time": "t", "resample": "none"}


@pytest.fixture
def tank(tmp_path, monkeypatch):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    return runpy.run_path("plant.py")["tank"]


def edit(name, old, new):
    text = Path(name).read_text("utf-8")
    assert old in text
    Path(name).write_text(text.replace(old, new), "utf-8")


def sizes(events):
    return [(e["id"], e["fault"], e["onset"], pytest.approx(e["theta"])) for e in events]


def on_tank(cli, rest="log.csv" + TANK):
    return json.loads(cli(f"detect monitor.toml --json {rest}").out)


def watched(cli, lines, rest=TANK):
    out = cli("watch monitor.toml --state s" + rest, "".join(lines).encode()).out
    return {x["id"]: x for x in map(json.loads, out.splitlines()) if x["type"] == "event"}


STORED_SIZES = sizes(json.loads((STORED / "events.json").read_text("utf-8"))["detect"])


def assert_stored(events):
    assert [(e["id"], e["fault"], e["onset"], e["theta"]) for e in events] == STORED_SIZES


@pytest.mark.parametrize(
    ("source", "option", "message"),
    [
        ("", "own.py", "as plant.py:model"),
        ("", r"C:\plants\own.py", "as plant.py:model"),
        ("", r"C:\plants\own.py:m", r"C:\plants\own.py cannot be read"),
        ("from plant import tank", "own.py:m", "defines no m. Its models are tank"),
        ("m = [1]", "own.py:m", "m in own.py is of type list"),
        ("def m(x): pass", "own.py:m", "is of type function"),
        ("def m(): pass", "own.py:m", "m() in own.py is of type NoneType"),
        ("\n1 / 0", "own.py:m", "own.py, line 2: ZeroDivisionError"),
        ("def m():\n\n  raise OSError(2, 'no')", "own.py:m", "own.py, line 3: FileNotFoundError"),
        ("import sys\nsys.exit(0)", "own.py:m", "own.py, line 2: it exits, with 0"),
        ("\n\ndef m(:", "own.py:m", "own.py, line 3: SyntaxError"),
        (
            "from plant import tank\nh = lambda x, u, p: p['leak']\nm = tank.replace(h=h)",
            "own.py:m",
            "own.py, line 2: h reads p['leak']",
        ),
    ],
)
def test_a_model_that_cannot_be_had_is_bad_input(cli, tank, source, option, message):
    Path("own.py").write_text(source)
    outcome = cli(f"check monitor.toml --model {option}", status=2)
    assert message in outcome.err and "Traceback" not in outcome.err


@pytest.mark.slow
def test_a_script_elsewhere_may_import_print_and_change_folder(cli, tank, blank_figures):
    # A whole path has a colon of its own on Windows.
    (folder := Path("elsewhere").absolute()).mkdir()
    (folder / "beside_own.py").write_text("print('imported')")
    (folder / "own.py").write_text(
        "import os, beside_own, plant\n"
        "os.chdir(os.path.dirname(__file__))\n"
        "def h(x, u, p):\n    print('traced')\n    return x\n"
        "def build():\n    return plant.tank.replace(h=h)\n"
        "if __name__ == '__main__':\n    raise SystemExit\n"
    )
    outcome = cli(
        f"detect monitor.toml log.csv --json --report r.html --model {folder}/own.py:build"
    )
    found = json.loads(outcome.out)
    assert_stored(found["events"])
    assert "imported" in outcome.err and "traced" in outcome.err
    assert "another model" not in outcome.err
    assert found["episodes"][0]["text"].split()[0] in Path("r.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("external = true", "A = [[1.0]]", "has matrices of its own"),
        ("external = true", 'external = "plant.py:tank"', "must be true or false"),
        ("external = true", "external = true\nA = [[1.0]]", "cannot have A"),
        ("external = true", 'external = true\nR = [["level"]]', "must hold numbers"),
        ("external = true", "external = true\nN = [[0.0]]", "cannot have N"),
        ("[model]", "[[disturbances]]\nsensor = [[1.0]]\n[model]", "need a linear model"),
        ("format = 2", "format = 1", "format = 2"),
        ('["valve"]', '["vale"]', "no parameter 'vale'. It has pump, valve"),
        ('["level"]', '["level", "more"]', "the model's 1 outputs, not 2"),
        ('inputs = ["feed"]', "", "the model's 1 inputs, not 0"),
        ('time = "t"\nresample = "none"', "", "or give the model a period"),
    ],
)
def test_a_file_that_does_not_fit_the_model_is_refused(cli, tank, old, new, message):
    edit("monitor.toml", old, new)
    assert message in cli("detect monitor.toml log.csv" + TANK, status=2).err


def test_a_file_alone_runs_nothing(cli, tank):
    Path("plant.py").write_text("open('ran', 'w')")
    assert "give --model" in cli("detect monitor.toml log.csv", status=2).err
    with pytest.raises(jgir.InputError, match=r"load_monitor\(path, model="):
        jgir.load_monitor("monitor.toml")
    assert not Path("ran").exists()


def test_a_saved_monitor_is_the_stored_file(tank):
    jgir.save_monitor("copy.toml", jgir.load_monitor("monitor.toml", model=tank), **COLUMNS)
    assert Path("copy.toml").read_bytes() == Path("monitor.toml").read_bytes()


@pytest.mark.slow
def test_thresholds_and_checkpoints_notice_another_model(cli, tank):
    edit("plant.py", '"pump": 0.2', '"pump": 0.2001')
    assert "set for another model" in on_tank(cli)["notes"][0]
    outcome = cli("watch monitor.toml --state watch.state" + TANK, status=2)
    assert "set for another model" in outcome.err and "another monitor" in outcome.err
    with pytest.warns(jgir.ModelWarning, match="another model"):
        jgir.load_monitor("monitor.toml", model=tank.replace(h=lambda x, u, p: 1.01 * x))


@pytest.mark.slow
def test_steps_hold_across_chunks_and_restarts(cli, tank, monkeypatch):
    edit("monitor.toml", 'resample = "none"', "")
    monkeypatch.setattr(session, "iter_log", functools.partial(session.iter_log, chunk_rows=41))
    assert_stored(on_tank(cli)["events"])
    lines, events = Path("log.csv").read_text().splitlines(True), {}
    for piece in (lines[:45], lines[:116], lines[116:]):
        events |= watched(cli, piece)
    assert_stored(events.values())


@pytest.mark.slow
@pytest.mark.parametrize("source", ["grid", "model"])
def test_even_steps_come_from_a_period(cli, tank, source):
    monitor = jgir.load_monitor("monitor.toml", model=tank)
    if source == "grid":
        edit("monitor.toml", 'resample = "none"', "period = 0.75")
    else:
        edit("monitor.toml", 'time = "t"\nresample = "none"', "")
        edit("plant.py", "substeps=2,", "substeps=2, period=0.75")
    edit("monitor.toml", "[model]", "[scenario]\nu = [1.0]\nrows = 160\n[model]")
    cli("simulate monitor.toml -o even.csv --fault clog --theta -0.05" + TANK)
    log = jgir.read_log("even.csv", "level", inputs="feed")
    (event,) = monitor.detect(log.y, log.u, dt=0.75).events
    lines = Path("even.csv").read_text().splitlines(True)
    for (found,) in (on_tank(cli, "even.csv" + TANK)["events"], watched(cli, lines).values()):
        assert found["theta"] == pytest.approx(event.theta)
    assert event.theta == pytest.approx([-0.05], rel=0.1)


@pytest.mark.slow
def test_a_hand_written_file_is_calibrated_on_a_logs_times(cli, tank):
    kept = [x for x in Path("monitor.toml").read_text().splitlines(True) if "thresh" not in x]
    Path("new.toml").write_text("".join(kept[:-1]))
    assert "set `period` in [scenario]" in cli("check new.toml" + TANK, status=2).err
    cli("calibrate new.toml -o set.toml --like log.csv --runs 64" + TANK)
    assert kept[-1] in Path("set.toml").read_text()
    monitor, like = jgir.load_monitor("set.toml", model=tank), jgir.read_log("log.csv", **COLUMNS)
    runs = functools.partial(jgir.simulate, monitor.model, u=like.u, dt=like.dt)
    expected = jgir.calibrate(monitor, runs, runs=64, false_alarm=0.05).threshold
    assert {n: float(x) for n, x in monitor.thresholds.items()} == pytest.approx(expected, 1e-4)

    cli("simulate set.toml -o ok.csv --like log.csv" + TANK)
    made = jgir.read_log("ok.csv", **COLUMNS)
    assert_array_equal(made.dt, like.dt)
    assert_allclose(made.y, runs(0).y)
    _, cut = healthy_runs(MonitorFile("set.toml", model=tank), [Path("ok.csv")], 50)
    assert_array_equal(cut.dt, like.dt[:150].reshape(3, 50))


@pytest.mark.slow
def test_check_is_for_the_path_of_a_log(cli, tank):
    found = json.loads(cli("check monitor.toml --json --like log.csv" + TANK).out)
    assert found["along"] == "log.csv" and found["faults"]["clog"]["seen"] == "fully"
    # The first row's bound, 1 / P0, is the tightest.
    assert found["alpha_limits"]["bound"] == pytest.approx(100, rel=1e-3)


def test_only_a_sensors_fault_is_added_to_logs(cli, tank):
    command = "tune monitor.toml log.csv log.csv -o t.toml --fault clog --theta 0.1" + TANK
    assert "--like LOG" in cli(command, status=2).err
    bias = jgir.load_monitor("monitor.toml", model=tank).detector("bias")
    ys, onset = with_faults(bias, np.ones((2, 40, 1)), np.array([0.5]), 3, 0)
    age = np.arange(40) - onset[:, None]
    assert_array_equal(ys[..., 0], 1 + 0.5 * ((age >= 0) & (age <= 3)))


@pytest.mark.parametrize("command", ["detect monitor.toml log.csv", "watch monitor.toml"])
def test_a_nan_from_the_plant_is_an_error_with_its_row(cli, tank, command):
    lines = Path("log.csv").read_text().splitlines(True)
    lines[21] = lines[21].rsplit(",", 1)[0] + ",-1000\n"
    Path("log.csv").write_text("".join(lines))
    outcome = cli(command + TANK, "".join(lines).encode(), status=2)
    assert "failed at row 20: the solver" in outcome.err and "No fault" not in outcome.out
    assert "leaves the range where f is defined" in outcome.err


def test_a_linear_model_may_be_given_or_have_a_parameter_fault(cli, files, detected):
    Path("linear.py").write_text("from plants import model")
    text = Path("m.toml").read_text()
    Path("e.toml").write_text(text.split("[model]")[0].replace("= 1\n", "= 2\n", 1))
    edit("e.toml", "[search]", "[model]\nexternal = true\n[search]")
    given = cli("detect e.toml log.csv --json --model linear.py:model").out
    assert json.loads(given) == detected("m.toml")

    weak = jgir.Monitor(plants.model(), jgir.Kalman(), {"weak": jgir.Ramp(parameters="B[0,0]")})
    jgir.save_monitor("weak.toml", weak, ["a", "b"], inputs="valve")
    assert Path("weak.toml").read_text().startswith("format = 2")
    fault = jgir.load_monitor("weak.toml").faults["weak"]
    assert (type(fault), fault.parameters) == (jgir.Ramp, ("B[0,0]",))
