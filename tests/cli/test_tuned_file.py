"""The file that `jgir tune` writes holds the tuned filter, and the plant as it was."""

import tomllib
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io

import jgir
from jgir._study.tune.parameters import as_space, with_alpha

MATRICES = {"A": 0.8, "C": 1.0, "Q": 0.01, "R": 0.02, "N": 0.009, "P0": 0.01}
INLINE = "\n".join(f"{name} = [[{value}]]" for name, value in MATRICES.items())
TUNE = "--theta 0.7 --within 3"


def write(model=INLINE, more="[scenario]\nrows = 40", first="format = 1  # mine"):
    Path("m.toml").write_text(
        f'{first}\n[columns]\noutputs = ["y"]\n[model]\n{model}\n[search]\nwindow = 5\nsettle = 7\n'
        f'[faults.bias]\nshape = "step"\nsensor = [[1.0]]\n{more}\n'
    )


def tables(path):
    return tomllib.loads(Path(path).read_text())


def simulated(cli, path):
    cli(f"simulate {path} -o run.csv --rows 40 --seed 3")
    return Path("run.csv").read_text()


def assert_same_filter(monitor, detector):
    written = (monitor.model, monitor.filter)
    jax.tree.map(np.testing.assert_array_equal, written, (detector.model, detector.filter))


@pytest.fixture
def tuned(moved, fixed_thresholds):
    return moved


@pytest.fixture
def moved(monkeypatch):
    """The detectors tuned so far. One fixed, large move stands in for the slow descent."""
    found = []

    def move(detector, *, parameters, diagonal, knots, period, **_):
        space = as_space(detector, parameters, diagonal, knots, period, {40})
        far = space.detector({name: x + 0.7 for name, x in space.origin(float).items()})
        found.append(with_alpha(far, np.array(0.5)) if "alpha" in parameters else far)
        return jgir.Tuning(found[-1], history=None, chosen=0)

    monkeypatch.setattr("jgir._study.tune.tune.tune", move)
    return found


@pytest.mark.parametrize("source", ["inline", "plant.npz", "plant.mat"])
def test_tuning_twice_keeps_each_filter_and_the_plant(cli, tuned, source):
    arrays = {name: np.array([[value]]) for name, value in MATRICES.items()}
    np.savez("plant.npz", **arrays)
    scipy.io.savemat("plant.mat", arrays)
    write(INLINE if source == "inline" else f'file = "{source}"')
    Path("other").mkdir()
    original = simulated(cli, "m.toml")
    for old, new, names in (("m", "other/once", "Q"), ("other/once", "twice", "Q,R")):
        cli(f"tune {old}.toml -o {new}.toml {TUNE} --parameters {names}")
        assert_same_filter(jgir.load_monitor(f"{new}.toml"), tuned[-1])
        assert simulated(cli, f"{new}.toml") == original
        assert Path(f"{new}.toml").read_text().startswith("format = 2  # mine")
    assert tuned[1].model.N > tuned[0].model.N > MATRICES["N"]
    assert tables("twice.toml")["scenario"] == {"rows": 40} | {n: [[MATRICES[n]]] for n in "QRN"}


@pytest.mark.slow
def test_the_threshold_holds_on_the_true_plant_and_survives_calibrate(cli, moved):
    write()
    cli(f"tune m.toml -o out.toml {TUNE} --parameters Q,R")
    cli("calibrate out.toml -o again.toml")
    plant = jgir.Model(**{name: [[value]] for name, value in MATRICES.items()})
    ys = jgir.simulate(plant, 11, rows=40, runs=4000).y
    for path in ("out.toml", "again.toml"):
        monitor = jgir.load_monitor(path)
        peaks = monitor.batch(ys).statistic.max(axis=(1, 2))
        assert (peaks > monitor.thresholds["bias"]).mean() == pytest.approx(0.05, abs=0.015)
    assert "another in [scenario]" in cli("calibrate out.toml -o x.toml --theory", status=2).err


@pytest.mark.slow
def test_a_repeating_L_is_written_out_with_an_S_that_does_not_repeat(cli, tuned):
    write(more="[filter]\nalpha = 0.1\nL = [[[1.0]], [[0.5]]]\nperiodic = true\nclip = 4.0")
    cli(f"tune m.toml -o out.toml {TUNE} --knots 3 --rows 40")
    assert_same_filter(jgir.load_monitor("out.toml"), tuned[0])
    assert tables("out.toml")["format"] == 1 and "scenario" not in tables("out.toml")


@pytest.mark.parametrize(
    ("first", "more"),
    [
        ("", ""),
        ("scenario = { rows = 40 }", ""),
        ("scenario.rows = 40\nscenario.x0 = [0.1]", ""),
        ("", '[scenario.noise]\nkind = "uniform"'),
    ],
)
def test_the_true_noise_joins_a_scenario_however_it_is_spelt(cli, tuned, first, more):
    write(more=more, first=f"format = 1\n{first}")
    cli(f"tune m.toml -o out.toml {TUNE} --parameters Q --rows 40")
    assert simulated(cli, "out.toml") == simulated(cli, "m.toml")


def test_a_copy_through_a_linked_folder_still_finds_its_matrices(cli, tuned):
    np.savez("plant.npz", **{name: [[value]] for name, value in MATRICES.items()})
    write('file = "plant.npz"')
    Path("far/away").mkdir(parents=True)
    Path("link").symlink_to("far/away")
    cli(f"tune m.toml -o link/out.toml {TUNE} --parameters R")
    assert_same_filter(jgir.load_monitor("link/out.toml"), tuned[0])


def test_the_scenario_has_the_meaning_of_the_model(cli):
    model = "A = [[-0.5]]\nC = [[1.0]]\nR = [[0.02]]\nP0 = [[0.01]]\ncontinuous = true\nperiod = 2"
    drift = "[[disturbances]]\nsensor = [[1.0]]\nsize = 0.01\n"
    write(f"{model}\nQ = [[3.0]]", drift)
    expected = simulated(cli, "m.toml")
    write(f"{model}\nQ = [[0.1]]", f"{drift}[scenario]\nQ = [[3.0]]", "format = 2")
    assert simulated(cli, "m.toml") == expected


def test_theory_accepts_a_scenario_that_repeats_the_model(cli):
    write(more="[scenario]\nrows = 40\nQ = [[0.01]]", first="format = 2")
    cli("calibrate m.toml -o out.toml --theory")


@pytest.mark.parametrize(
    ("version", "key", "message"),
    [
        (1, "Q = [[0.01]]", "must be: format = 2, since [scenario] has Q"),
        (2, "Q = [[1.0, 0.0]]", "[scenario] Q must have shape (1, 1)"),
        (2, "R = [[-1.0]]", "[scenario] R must be positive semidefinite"),
        (2, "N = [[5.0]]", "[scenario] N's joint covariance"),
        (2, 'Q = [["speed"]]', "[scenario] Q must hold numbers"),
    ],
)
def test_bad_true_noise_is_explained(cli, version, key, message):
    write(more=f"[scenario]\n{key}", first=f"format = {version}")
    assert message in " ".join(cli("simulate m.toml -o run.csv", status=2).err.split())


def test_save_monitor_keeps_a_tuned_filter_in_format_1(cli, tuned):
    write()
    cli(f"tune m.toml -o out.toml {TUNE} --parameters alpha,S,Q,R --period 4")
    jgir.save_monitor("copy.toml", jgir.load_monitor("out.toml"), "y")
    assert_same_filter(jgir.load_monitor("copy.toml"), tuned[0])
    assert tables("copy.toml")["format"] == 1 and jgir.load_monitor("copy.toml").settle == 7
