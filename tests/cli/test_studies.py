"""Studies from a monitor file: its scenario, jgir evaluate, and what tune and check say."""

import functools
import json
import warnings
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgir
from jgir._io.monitors.read import MonitorFile
from jgir._io.monitors.scenario import FileScenario

MATRICES = {"A": [[0.8]], "B": [[0.5]], "C": [[1.0]], "Q": [[0.01]], "R": [[0.01]], "P0": [[0.01]]}
MODEL = jgir.Model(**MATRICES)
FAULTS = {"bias": jgir.Step(sensor=[[1.0]]), "kick": jgir.Impulse()}


def write(scenario="", model="", more="", version=2):
    matrices = "\n".join(f"{name} = {M}" for name, M in MATRICES.items())
    Path("m.toml").write_text(
        f'format = {version}\ncolumns = {{ outputs = ["y"], inputs = ["u"] }}\n'
        "search = { window = 5, settle = 7 }\n"
        'faults.bias = { shape = "step", sensor = [[1.0]], threshold = 14.0 }\n'
        'faults.kick = { shape = "impulse", threshold = 14.0 }\n'
        f"[model]\n{matrices}\n{model}\n[scenario]\n{scenario}\n{more}"
    )


@pytest.mark.slow
def test_evaluate_gives_the_figures_of_the_same_study_in_python(cli):
    write("rows = 40\nu = [1.0]\nplant = { A = 0.05 }")
    study = "evaluate m.toml --theta bias=0.5 --theta kick=0.7 --onset 20 --runs 200 --diagnosed 4"
    found = json.loads(cli(f"{study} --json --roc roc.png").out)
    plant, u = jgir.Perturbed(MODEL, A=0.05), np.ones((40, 1))
    healthy = functools.partial(jgir.simulate, MODEL, u=u, plant=plant)
    faulty = {
        name: functools.partial(healthy, fault=FAULTS[name], onset=20, theta=[size])
        for name, size in (("bias", 0.5), ("kick", 0.7))
    }
    monitor = jgir.load_monitor("m.toml")
    expected = jgir.evaluate(monitor, healthy=healthy, faulty=faulty, runs=200, diagnosed=4)
    assert found["false_alarm"] == vars(expected.false_alarm) and 0 < expected.false_alarm < 1
    lines = cli(study).out.splitlines()
    for name, own in expected.faults.items():
        assert found["faults"][name]["delay"] == vars(own.delay)
        assert found["faults"][name]["confusion"][name] == expected.confusion[name, name]
        assert any(x.startswith(name) and str(own.detection) in x for x in lines)
    assert Path("roc.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--theta 1", "--fault must be one of bias, kick"),
        ("--theta leak=1", "the faults are bias, kick"),
        ("--theta bias=1 --theta bias=2", "two sizes"),
        ("--theta bias=1 --fault kick", "no name"),
        ("--theta bias=1,2", "with the fault bias: theta"),
        ("--roc roc.png", "need --theta"),
        ("--theta bias=1 --roc roc.txt", ".png"),
    ],
)
def test_a_study_that_is_asked_for_wrongly_is_refused(cli, options, message):
    write("rows = 40")
    assert message in cli(f"evaluate m.toml {options}", status=2).err


@pytest.mark.parametrize(
    ("text", "controller"),
    [
        ("proportional = [[1.0]], integral = [[0.2]]", lambda **x: jgir.PI([[1.0]], [[0.2]], **x)),
        pytest.param(
            'kind = "state-feedback", gain = [[0.6]]',
            lambda **x: jgir.StateFeedback([[0.6]], **x),
            marks=pytest.mark.slow,
        ),
        (
            'kind = "linear", A = [[1.0]], B = [[1.0]], C = [[0.2]], D = [[1.0]]',
            lambda **x: jgir.PI([[1.0]], [[0.2]], **x),
        ),
    ],
)
def test_a_controller_follows_its_setpoint_by_row(cli, text, controller):
    setpoint = [[0.0]] * 10 + [[3.0]] * 30
    write(f"controller = {{ {text}, setpoint = {setpoint} }}")
    run = FileScenario(MonitorFile("m.toml"), None).healthy(0)
    assert_allclose(run.y, jgir.simulate(MODEL, 0, controller=controller(setpoint=setpoint)).y)
    assert np.mean(run.y[30:]) == pytest.approx(3, abs=0.2)


@pytest.mark.slow
def test_a_plant_in_continuous_time_is_perturbed_before_it_is_sampled(cli):
    drift = "[[disturbances]]\nsensor = [[1.0]]"
    write("plant = { A = 0.1 }", "continuous = true\nperiod = 0.01", drift)
    draw = FileScenario(MonitorFile("m.toml"), None).healthy.keywords["plant"]
    A = jax.vmap(draw)(jax.random.split(jax.random.key(0), 300)).A
    rates = np.log(A[:, 0, 0]) / 0.01
    assert (rates.min(), rates.max()) == pytest.approx((0.72, 0.88), abs=0.005)
    assert (A[:, 1, 1] == 1).all()
    assert "other plants" in cli("calibrate m.toml -o c.toml --theory", status=2).err


@pytest.mark.parametrize(
    "later",
    [
        {"scenario": "plant = { A = 0.1 }"},
        {"scenario": 'controller = { kind = "state-feedback", gain = [[1.0]] }'},
        {"more": "[filter]\nalpha = [1.0, 2.0]"},
        {"more": "[[unknown_inputs]]\nstate = [[1.0]]"},
    ],
)
def test_what_release_1_cannot_read_needs_format_2(cli, later):
    write(**later, version=1)
    assert "format = 2, since" in cli("check m.toml", status=2).err


def test_unknown_inputs_and_an_alpha_by_row_come_back(cli):
    write(more="[filter]\nalpha = [1.0, 2.0]\nperiodic = true\n[[unknown_inputs]]\nstate = [[2.0]]")
    monitor = jgir.load_monitor("m.toml")
    assert_allclose(monitor.model.unknown, [[0], [1]])
    assert_allclose(monitor.filter.alpha, [1, 2])
    jgir.save_monitor("copy.toml", monitor, "y", inputs="u")
    assert eqx.tree_equal(jgir.load_monitor("copy.toml"), monitor)


def test_tune_takes_several_faults_and_may_gain_nothing(cli, monkeypatch, fixed_thresholds):
    def no_gain(monitor, *, faulty, **_):
        sizes = {name: runs.keywords["theta"].tolist() for name, runs in faulty.items()}
        assert sizes == {"kick": [0.7], "bias": [0.5]} and isinstance(monitor, jgir.Monitor)
        rate, gain = jgir.Estimate(0.4, 0.3, 0.5), jgir.Estimate(0.0, -0.02, 0.03)
        figures = {"before": rate, "after": rate, "gain": gain, "improved": False}
        result = jgir.Tuning(monitor, None, 0, **figures, advice="Use Robust(filter).")
        for text in ("Something else.", str(result)):
            warnings.warn(text, jgir.ModelWarning, stacklevel=1)
        return result

    monkeypatch.setattr("jgir._study.tune.tune.tune", no_gain)
    write("rows = 40")
    with pytest.warns(jgir.ModelWarning) as caught:
        out = cli("tune m.toml -o t.toml --theta kick=0.7 --theta bias=0.5").out
    assert [str(warning.message) for warning in caught] == ["Something else."]
    assert "gained nothing" in out and "(-0.02 to +0.03)" in out and "clip = 3 in [filter]" in out
    assert isinstance(jgir.load_monitor("t.toml").filter, jgir.Kalman)


ERIKSSON = """format = 2
columns = { outputs = ["a", "b"] }
search = { window = 5, settle = 5 }
faults.f1 = { shape = "step", state = [[0], [1]], threshold = 25.0 }
faults.f3 = { shape = "step", sensor = [[1], [0]], threshold = 25.0 }
[model]
A = [[1, 1], [-1, 1]]
C = [[1, 0], [1, 0]]
Q = [[0, 0], [0, 0.1]]
R = [[1, 0], [0, 0.5]]
P0 = [[1, 0], [0, 1]]
"""


@pytest.mark.slow
def test_check_gives_the_distinguishability_of_erikssons_example(cli):
    Path("m.toml").write_text(ERIKSSON)
    table = json.loads(cli("check m.toml --rows 6 --json").out)["distinguishability"]["faults"]
    assert table["f1"]["health"] == pytest.approx(4.2069, abs=1e-4)
    assert table["f3"]["faults"] == pytest.approx({"f1": 2, "f3": 0})
    assert "f1 4.21 0 3.04" in " ".join(cli("check m.toml --rows 6").out.split())


@pytest.mark.slow
def test_check_gives_a_sentence_for_a_table_of_zeros(cli):
    only_f1 = ERIKSSON.replace("faults.f3", "# faults.f3")
    Path("m.toml").write_text(only_f1 + "[[unknown_inputs]]\nstate = [[0], [1]]")
    assert "Distinguishability is 0 throughout" in cli("check m.toml").out


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("simulate m.toml -o s.csv --theta 1", "--fault must be one of bias, kick"),
        ("calibrate m.toml -o c.toml --per-row 0.1 --mean-time 99", "one of --false-alarm, --per"),
    ],
)
def test_a_mistake_is_named_by_its_option(cli, command, message):
    write()
    assert message in cli(command, status=2).err


def test_only_a_file_with_no_table_is_taken_for_a_log(cli, files):
    assert "before any log" in cli("detect log.csv m.toml", status=2).err
    write("noise = uniform")
    assert "in TOML: Invalid value" in cli("detect m.toml log.csv", status=2).err


def test_a_scenario_that_names_a_column_stops_only_a_simulation(cli):
    write('Q = [["u"]]')
    assert list(jgir.load_monitor("m.toml").faults) == ["bias", "kick"]
    assert "only [model] may name columns" in cli("simulate m.toml -o s.csv", status=2).err


@pytest.mark.slow
def test_check_names_a_fault_that_is_decoupled_with_an_unknown_input(cli):
    Path("m.toml").write_text(ERIKSSON + "[[unknown_inputs]]\nstate = [[0], [3]]")
    lines = [
        x.split(None, 1) for x in cli("check m.toml").out.splitlines() if x[:2] in ("f1", "f3")
    ]
    assert lines[0][1].startswith("NO: decoupled") and lines[1][1].startswith("yes")


@pytest.mark.slow
def test_a_checkpoint_holds_what_unknown_inputs_left_free(cli):
    model = ERIKSSON.replace("[[1, 1], [-1, 1]]", "[[0.5, 1], [0, 0.5]]")
    Path("m.toml").write_text(model + "[[unknown_inputs]]\nstate = [[0], [3]]")
    y = (
        np.random.default_rng(0).normal(size=(60, 2)) * [1, 0.7]
        + 50 * np.sin(np.arange(60))[:, None]
    )
    y[40:, 0] += 8
    y[0] = y[1] = y[25:30] = np.nan
    monitor = jgir.load_monitor("m.toml")
    first = monitor.watch()
    first.feed(y[:33])
    jgir.save_checkpoint("s", first)
    found = jgir.load_checkpoint("s", monitor).feed(y[33:])
    assert_allclose(found.statistic, first.feed(y[33:]).statistic)
    assert [(event.fault, event.onset) for event in found.events] == [("f3", 40)]


FAULTS_IN_FILE = """
[[scenario.faults]]
fault = "bias"
onset = 10
end = 20
theta = 2.0

[[scenario.faults]]
fault = "y"
kind = "silent"
onset = 35
"""


@pytest.mark.slow
def test_a_scenario_has_faults_and_limits(cli):
    write("rows = 40\nu = [1.0]\nlimits = [0, 0.5]", more=FAULTS_IN_FILE, version=3)
    cli("simulate m.toml -o faulty.csv")
    cli("simulate m.toml -o healthy.csv --healthy")
    faulty, healthy = (jgir.read_log(f"{x}.csv", "y", inputs="u") for x in ("faulty", "healthy"))
    assert_allclose((faulty.y - healthy.y)[:, 0], np.repeat([0, 2, 0, np.nan], [10, 10, 15, 5]))
    assert (healthy.u == 0.5).all()
    found = json.loads(cli("evaluate m.toml --runs 20 --diagnosed 2 --json").out)
    assert found["faults"]["(scenario)"]["confusion"]["bias"] == 2


@pytest.mark.parametrize(
    ("old", "new", "version", "message"),
    [
        ("", "", 2, "format = 3, since [scenario] has faults"),
        ("onset = 10", "onst = 10", 3, "Did you mean onset?"),
        ("theta = 2.0", "", 3, "each needs an onset and"),
        ('"bias"', '"leak"', 3, "must be one of bias, kick"),
    ],
)
def test_bad_faults_in_a_scenario(cli, old, new, version, message):
    write(more=FAULTS_IN_FILE.replace(old, new), version=version)
    assert message in cli("simulate m.toml -o log.csv", status=2).err


@pytest.mark.slow
def test_rare_chances_from_the_command_line(cli):
    write("rows = 12")
    cli("calibrate m.toml -o strict.toml --false-alarm 1e-6 --rare --runs 40000")
    study = "evaluate strict.toml --rare --runs 40000 --theta bias=1 --onset 4 --within 5"
    found = json.loads(cli(f"{study} --diagnosed 0 --json").out)
    assert 4e-7 < found["false_alarm"]["value"] < 2.5e-6
    assert 0 < found["faults"]["bias"]["missed"]["high"] < 0.01
