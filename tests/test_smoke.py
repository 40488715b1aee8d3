"""A short tour that reaches every dependency, for other versions of them than the suite's.

`.ci/run` runs it on the lowest and the newest, with two devices and without `conftest.py`. So it
may import only pytest, `oracles` and what jgir itself requires.
"""

import base64
import io
import json
import re
import sys
import tomllib
import zipfile
from pathlib import Path

import jax
import matplotlib.image
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jgir
from jgir import _cli

# What jgir calls today with a warning is an error in a later release.
pytestmark = pytest.mark.filterwarnings(
    "error::DeprecationWarning:jgir", "error::FutureWarning:jgir"
)

PLANT = oracles.random_plant(0, n=2, p=1)
ALPHA, WINDOW, RUNS = 0.03, 4, 5
LOGS = [oracles.random_log(seed, 16, p=1) for seed in range(RUNS)]
UNLIKE_GAPS, US = map(np.stack, zip(*LOGS, strict=True))
LIKE_GAPS = np.nan_to_num(UNLIKE_GAPS) + 0 * UNLIKE_GAPS[:1]


@pytest.fixture(autouse=True)
def float64_in_an_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    with jax.enable_x64(True):
        yield


@pytest.fixture
def cli(capsys):
    def run(command, status=0):
        with pytest.raises(SystemExit) as stopped:
            _cli.run(command.split())
        printed = capsys.readouterr()
        assert stopped.value.code == status, printed.err
        return printed

    return run


@pytest.fixture
def detector():
    fault = jgir.Step(sensor=[[1.0]])
    return jgir.Detector(jgir.Model(**PLANT), jgir.HInfinity(ALPHA), fault, WINDOW)


def textbook_statistic(y, u):
    filtered, profiles = oracles.run_filter(PLANT, y, u, ALPHA), (np.zeros((2, 1)), np.ones((1, 1)))
    return oracles.search(PLANT, filtered, oracles.SHAPES["Step"], *profiles, WINDOW).statistic


def test_help_and_usage_errors(cli):
    listed = cli("--help").out
    for command in (
        "demo",
        "fit",
        "check",
        "simulate",
        "calibrate",
        "tune",
        "evaluate",
        "detect",
        "watch",
    ):
        assert re.search(rf"(?m)^ +{command} ", listed)
        assert f"Usage: jgir {command}" in cli(f"{command} --help").out
    assert "Missing argument" in cli("detect", status=2).err
    assert "Missing option" in cli("fit log.csv", status=2).err
    assert "Invalid value for '--seed'" in cli("demo --seed -1", status=2).err


def test_the_demo_on_a_terminal_and_its_report(cli, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    printed = cli("demo -o .")
    assert "Simulating and searching" in printed.err
    found = next(line for line in printed.out.splitlines() if line.startswith("found")).split()
    assert found[1] == "201" and float(found[3]) == pytest.approx(1.5, abs=0.4)
    report = Path("report.html").read_text(encoding="utf-8")
    assert "impulse" in report and "201" in report
    image = base64.b64decode(re.search(r"image/png;base64,([^\"]+)", report)[1])
    for png in ("figure.png", io.BytesIO(image)):
        assert matplotlib.image.imread(png)[..., :3].std() > 0.05


def test_a_monitor_file_is_revised_and_keeps_its_comments(cli):
    Path("m.toml").write_text(
        'format = 1\n[columns]\noutputs = ["y"]\n[search]\nwindow = 1\n'
        "[model]\nA = [[0.0]]\nC = [[1.0]]\nQ = [[1.0]]\nR = [[1.0]]\nP0 = [[1.0]]\n"
        '[faults.bias]\nshape = "step"\nsensor = [[1.0]]\nthreshold = 1.0  # a guess\n'
    )
    cli("calibrate m.toml -o new.toml --theory --false-alarm 0.01 --rows 10")
    text = Path("new.toml").read_text()
    assert "# a guess" in text
    # Between the chi-square quantiles for one candidate, and for 19 by Bonferroni.
    assert 6.6 < tomllib.loads(text)["faults"]["bias"]["threshold"] < 12.1


@pytest.mark.slow
def test_fit_and_detect(cli):
    rng = np.random.default_rng(0)
    for name, rows, bias in (("healthy.csv", 600, 0.0), ("today.csv", 200, 2.0)):
        u, x = rng.normal(size=rows), np.zeros(rows)
        for k in range(1, rows):
            x[k] = 0.7 * x[k - 1] + u[k - 1]
        y = x + 0.1 * rng.normal(size=rows) + bias * (np.arange(rows) >= 120)
        times = np.datetime64("2024-03-01T00:00:00") + np.arange(rows) * np.timedelta64(60, "s")
        lines = (f"{t},{a},{b}\n" for t, a, b in zip(times, y, u, strict=True))
        Path(name).write_text("t,flow,valve\n" + "".join(lines))
    cli("fit healthy.csv --outputs flow --inputs valve --time t --window 10 --no-drift -o m.toml")
    (event,) = json.loads(cli("detect m.toml today.csv --json --fail-on-alarm", 1).out)["events"]
    assert event["onset"] == 120 and event["onset_time"].startswith("2024-03-01T02:00")
    assert event["theta"] == pytest.approx([2.0], abs=0.2)


def test_a_workbook():
    schemas = "http://schemas.openxmlformats.org"
    cells = ['t="inlineStr"><is><t>y</t></is>', "><v>1.2345678901234e-11</v>"]
    cells += ['t="inlineStr"><is><t>n/a</t></is>', "><v>7</v>"]
    rows = "".join(f'<row r="{i}"><c r="A{i}" {x}</c></row>' for i, x in enumerate(cells, 1))
    link = f'<Relationships><Relationship Id="rId1" Type="{schemas}/officeDocument/2006/'
    link += 'relationships/{}" Target="{}"/></Relationships>'
    parts = {
        "_rels/.rels": link.format("officeDocument", "xl/workbook.xml"),
        "xl/_rels/workbook.xml.rels": link.format("worksheet", "worksheets/sheet1.xml"),
        "xl/workbook.xml": f'<workbook xmlns:r="{schemas}/officeDocument/2006/relationships">'
        '<sheets><sheet name="Data" sheetId="1" r:id="rId1"/></sheets></workbook>',
        "xl/worksheets/sheet1.xml": f"<worksheet><sheetData>{rows}</sheetData></worksheet>",
    }
    with zipfile.ZipFile("log.xlsx", "w") as book:
        for name, text in parts.items():
            book.writestr(name, text)
    assert_array_equal(jgir.read_log("log.xlsx", "y").y[:, 0], [1.2345678901234e-11, np.nan, 7])


def test_text_that_is_not_utf8():
    Path("log.csv").write_text("Температура;Давление\n1,5;2\n2,5;3\n", encoding="cp1251")
    assert_array_equal(
        jgir.read_log("log.csv", ["Давление", "Температура"]).y, [[2, 1.5], [3, 2.5]]
    )


@pytest.mark.slow
def test_a_stream(detector):
    state, statistic = detector.init(), []
    for y, u in zip(*LOGS[0], strict=True):
        state, found = detector.step(state, y, u)
        statistic.append(found.statistic)
    assert_allclose(statistic, textbook_statistic(*LOGS[0]), rtol=1e-7, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("ys", [LIKE_GAPS, UNLIKE_GAPS], ids=["like gaps", "unlike gaps"])
def test_batch_and_vmap(detector, ys):
    expected = [textbook_statistic(y, u) for y, u in zip(ys, US, strict=True)]
    for many in (detector.batch, jax.jit(jax.vmap(detector))):
        assert_allclose(many(ys, US).statistic, expected, rtol=1e-7, atol=1e-10)


def test_the_limits_of_alpha_for_the_papers_plant():
    limits = jgir.alpha_limits(jgir.Model(**oracles.paper_plant()), rows=400)
    assert_allclose([limits.bound, limits.stable, limits.defined], [36.79, 65.66, 110.2], rtol=1e-3)


@pytest.mark.slow
def test_one_step_of_tuning_lowers_the_loss(detector):
    ys, us = np.random.default_rng(0).normal(size=(2, 32, 16, 1))
    trial = {"healthy": (ys, us), "faulty": (ys + 3 * (np.arange(16) >= 8)[:, None], us)}
    options = {"parameters": ["alpha"], "false_alarm": 0.3, "steps": 1, "survey": False}
    history = jgir.tune(detector, **trial, onset=8, within=3, **options).history
    assert history.alpha[0] == pytest.approx(ALPHA)
    assert history.loss[1] < history.loss[0]


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["Tsit5", "Kvaerno5"])
def test_a_plant_in_continuous_time(solver):
    import diffrax

    noise, y = {"Q": [[0.1]], "R": [[0.1]], "P0": [[1.0]]}, LIKE_GAPS[:2]
    model = jgir.NonlinearModel(
        lambda x, u, p: -x,
        lambda x, u, p: x,
        continuous=True,
        solver=getattr(diffrax, solver)(),
        **noise,
    )
    exact = jgir.discretize(A=[[-1.0]], C=[[1.0]], period=0.3, **noise)
    found = jgir.run_filter_batch(model, jgir.Kalman(), y, dt=0.3).whitened
    assert_allclose(found[1], jgir.run_filter(exact, jgir.Kalman(), y[1]).whitened, atol=1e-6)
