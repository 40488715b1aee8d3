import json
import shlex
from pathlib import Path

import numpy as np
import pytest
import xlsxwriter
from scipy import signal

import jgir
from jgir._cli.fitting import _columns, _names
from jgir._cli.options import split_names, with_missing
from jgir._io.logs import Columns
from jgir._io.monitors.read import MonitorFile

FIT = "fit --outputs a --inputs valve --order 2 -o m.toml"
"""Fits with the same names and order share their compiled programs."""


def write(path, rows, seed, *, level=0.0, broken=slice(0), period=1):
    random = np.random.default_rng(seed)
    u = random.standard_normal(rows)
    y = level + np.roll(u, 1) + 0.1 * random.standard_normal(rows)
    y[broken] = 1e3
    table = np.column_stack([period * np.arange(rows), y, u])
    np.savetxt(path, table, delimiter=",", header="t,a,valve", comments="")


def test_fit_then_detect_names_the_sensor(cli):
    u, noise = np.random.default_rng(0).standard_normal((2, 900))
    y = signal.lfilter([0, 0.3], [1, -0.7], u + 0.3 * noise) + 1.5 * (np.arange(900) >= 800)
    for name, rows in (("healthy", slice(500)), ("today", slice(500, None))):
        table = np.column_stack([y, u])[rows]
        np.savetxt(f"{name}.csv", table, delimiter=",", header="a,valve", comments="")
    assert "whiteness" in cli(f"{FIT} healthy.csv").out
    (event,) = json.loads(cli("detect m.toml today.csv --json").out)["events"]
    assert (event["fault"], event["onset"]) == ("a", 300)
    assert event["theta"] == pytest.approx([1.5], rel=0.2)


def test_several_logs_with_rows_left_out(cli, tmp_path):
    write("A.csv", 400, 0)
    write("B.csv", 300, 1, level=50, broken=slice(100, 150))
    outcome = cli(f"{FIT} A.csv B.csv --time t --exclude B.csv:100:150 --exclude ./A.csv:380:")
    assert "Fitted 630 rows" in outcome.out
    assert "630 rows of A.csv, B.csv" in (tmp_path / "m.toml").read_text()
    write("later.csv", 300, 2, level=-20)
    assert "No fault found" in cli("detect m.toml later.csv").out


def test_one_log_needs_no_name_to_exclude(cli):
    write("A.csv", 400, 0, broken=slice(100, 150))
    outcome = cli(f"{FIT} A.csv --exclude 100:120 --exclude 120:150")
    log = jgir.read_log("A.csv", "a", inputs="valve")
    fitted = jgir.fit_monitor(
        log.y, log.u, outputs=["a"], inputs=["valve"], order=2, exclude=[(100, 150)]
    )
    assert fitted.summary.outputs[0].noise < 0.12
    assert str(fitted.summary) in outcome.out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("A.csv --exclude 100", "FIRST:STOP"),
        ("A.csv --exclude 20:10", "FIRST below STOP"),
        ("A.csv --exclude 500:600", "A.csv has 100 rows"),
        ("A.csv --exclude C.csv:1:5", "must name one of the logs"),
        ("A.csv B.csv --exclude 1:5", "as in A.csv:1:5"),
        ("A.csv B.csv --time t", "one sampling rate"),
        ("A.csv B.csv -o B.csv", "B.csv is an input"),
    ],
)
def test_bad_input(cli, words, message):
    write("A.csv", 100, 0)
    write("B.csv", 100, 1, period=2)
    assert message in cli(f"{FIT} {words}", status=2).err


def proposal(outcome):
    return shlex.split(next(x for x in outcome.out.splitlines() if x.startswith("  jgir fit")))[1:]


@pytest.mark.slow
def test_with_no_columns_named_it_proposes_a_command_that_works(cli):
    y = np.random.default_rng(0).standard_normal(300).round(3).astype(object)
    y[7] = "MM"
    moments = np.datetime64("2024-05-14T00:00") + 10 * np.arange(300)
    rows = (f"{k};{str(t).replace('T', ';')};{y[k]};ok" for k, t in enumerate(moments))
    Path("A.csv").write_text("\n".join(["Shed", "n;Date;Time;Temp, K;state", *rows, ""]))
    outcome = cli("fit A.csv -o m.toml --order 1", status=2)
    assert "a counter" in outcome.out and not Path("m.toml").exists()
    assert "Fitted 300 rows" in cli(proposal(outcome)).out
    assert MonitorFile("m.toml").columns == Columns(
        ("Temp, K",), time=("Date", "Time"), period=600, missing=("MM",)
    )


def test_it_proposes_the_tags_of_a_long_log(cli):
    rows = (f"{k // 2},{'ab'[k % 2]},{k * k}" for k in range(40))
    Path("A.csv").write_text("\n".join(["time,name,reading", *rows, ""]))
    words = " ".join(proposal(cli("fit A.csv -o m.toml", status=2)))
    assert "--outputs a,b --time time --tag name --value reading" in words


def test_a_comma_belongs_to_a_name_that_the_log_has(tmp_path):
    def time(log, *texts):
        return _names(tmp_path / log, {"inputs": "", "time": texts})[2]

    (tmp_path / "A.csv").write_text("Date;Time;At, UTC\n1;2;3\n4;5;6\n")
    known = {"temp, c", "rh", "date", "time", "at, utc"}
    assert split_names("Temp, C,rh", known) == split_names('"Temp, C", rh') == ("Temp, C", "rh")
    assert time("A.csv", "Date,Time") == time("absent", "Date", "Time") == ("Date", "Time")
    assert time("A.csv", "At, UTC") == time("absent", "At, UTC") == ("At, UTC",)


def test_codes_for_all_columns_and_for_one():
    columns = with_missing(Columns(("a", "b"), missing=(1,)), ["-200,MM", "B=99.5"])
    assert columns.missing == {"a": (1, -200, "MM"), "b": (1, -200, "MM", 99.5)}


@pytest.mark.slow
def test_a_few_codes_that_blind_a_sensor_are_named(cli):
    write("A.csv", 400, 0, level=70, broken=slice(100, 400, 90))
    with pytest.warns(jgir.ModelWarning) as caught:
        cli(f"{FIT} A.csv")
    (text,) = [str(x.message) for x in caught if "nearly blind to 'a'" in str(x.message)]
    assert "4 value(s) far outside the rest, such as 1000 at row 100" in text
    cli(f"{FIT} A.csv --missing 1000")
    assert "blind" not in Path("m.toml").read_text()


@pytest.mark.parametrize("drift", ["--drift", pytest.param("--no-drift", marks=pytest.mark.slow)])
def test_a_fitted_monitor_is_simulated_at_its_operating_point(cli, drift):
    write("A.csv", 400, 0, level=70)
    cli(f"{FIT} A.csv {drift}")
    for like, spread in (("", 1), ("--like A.csv", 5)):
        cli(f"simulate m.toml -o s.csv {like}")
        assert np.abs(jgir.read_log("s.csv", "a").y - 70).max() < spread


def proposed(cli, log, **columns):
    if columns:
        rows = (",".join(map(str, row)) for row in zip(*columns.values(), strict=True))
        Path(log).write_text("\n".join([",".join(columns), *rows, ""]))
    return " ".join(proposal(cli(f"fit {log} -o m.toml", status=2)))


def test_it_proposes_codes_but_not_a_level_that_the_plant_rests_at(cli):
    a, b, c = np.random.default_rng(0).normal([20, 20, 90], 1, (100, 3)).T
    a[[5, 50]], b[[7, 8]], c[[7, 8]] = -9999, 99, 0
    assert "a,b,c --missing=-9999 --missing b=99 -o" in proposed(cli, "A.csv", a=a, b=b, c=c)


@pytest.mark.parametrize(("name", "origin"), [("ts", 0), ("when", 1748736000000)])
def test_it_proposes_jittered_stamps_as_the_time_but_not_a_total(cli, name, origin):
    jitter = np.random.default_rng(0).integers(0, 3000, 100)
    columns = {"total": jitter.cumsum(), name: origin + 300_000 * np.arange(100) + jitter}
    assert f"--outputs total --time {name} -o" in proposed(cli, "A.csv", **columns)


@pytest.mark.parametrize(
    ("start", "words"), [(50, "d/1.csv d/2.csv --outputs x "), (0, "d --outputs 1:x,2:x ")]
)
def test_files_that_follow_each_other_are_proposed_as_several_logs(cli, start, words):
    Path("d").mkdir()
    for name, first in (("1", 0), ("2", start)):
        proposed(cli, f"d/{name}.csv", time=first + np.arange(50), x=np.sin(np.arange(50)))
    assert f"fit {words}--time time" in proposed(cli, "d")


def test_it_proposes_the_sheet_that_holds_numbers(cli):
    with xlsxwriter.Workbook("A.xlsx") as book:
        book.add_worksheet().write(0, 0, "Exported from the plant")
        book.add_worksheet().write_column(0, 0, ["a", *np.sin(np.arange(50))])
    assert "--outputs a --sheet 2" in proposed(cli, "A.xlsx")
    assert "Check `sheet`" in cli("fit A.xlsx --sheet 1 -o m.toml", status=2).err


def test_modes_and_angles_are_read_from_their_flags():
    flags = {"outputs": "vane,crank", "inputs": "fan,pump", "modes": ("fan", "PUMP")}
    columns = _columns(Path("absent"), flags | {"angles": ("vane=360, crank=7.2e2",)})
    assert (columns.modes, columns.angles) == (("fan", "pump"), {"vane": 360, "crank": 720})
    with pytest.raises(jgir.InputError, match="as vane=360"):
        _columns(Path("absent"), flags | {"angles": ("vane=360,crank",)})


@pytest.mark.parametrize(("name", "jitter"), [("SECONDS", 0.05), ("TimeUS", 0.05), ("x", 0)])
def test_it_proposes_a_numeric_clock(cli, name, jitter):
    noise = np.random.default_rng(0).uniform(size=50)
    columns = {name: 0.5 * np.arange(50) + jitter * noise, "a": noise}
    assert f"--outputs a --time {name} -o" in proposed(cli, "A.csv", **columns)


def test_it_looks_past_the_first_rows_and_offers_modes_and_columns_of_one_name(cli):
    rows = (
        f"{k},{k % 7},{k % 5},{k // 2500},{'' if k < 2500 else k % 3},4,{['Off', 'On'][k > 2500]}"
        for k in range(2600)
    )
    Path("A.csv").write_text("\n".join(["time,T,T,valve,late,fixed,fan", *rows, ""]))
    outcome = cli("fit A.csv -o m.toml", status=2)
    words = "--outputs 2,3,valve,late --time time --inputs fan --modes fan -o"
    assert words in " ".join(proposal(outcome)) and "needs more" not in outcome.err


def test_it_proposes_tags_that_take_turns_beside_other_numbers(cli):
    k = np.arange(60)
    values = np.where(k % 3 == 2, np.where(k > 30, "On", "Off"), k % 7)
    columns = {"time": k, "what": ["a", "b", "fan"] * 20, "value": values, "quality": k % 11}
    words = "--outputs a,b --time time --tag what --value value --inputs fan --modes fan"
    assert words in proposed(cli, "A.csv", **columns)


@pytest.mark.slow
def test_refit_repeats_the_fit_with_one_more_log(cli):
    def day(name, date, seed, states):
        random = np.random.default_rng(seed)
        state = np.repeat(random.choice(states, 30), 20)
        level = np.select([state == "heat", state == "cool", state == "dry"], [9.0, -6.0, 3.0])
        room = np.roll(level, 1) + 0.1 * random.normal(size=600)
        rows = (f"{date} {k // 60}:{k % 60:02},{room[k]},{state[k]}\n" for k in range(600))
        Path(name).write_text("t,room,state\n" + "".join(rows))

    def verdict(monitor, log):
        return json.loads(cli(f"detect {monitor} {log} --json").out)["verdict"]

    day("a.csv", "9/20/2017", 0, ["idle", "heat", "cool"])
    day("b.csv", "9/11/2017", 1, ["idle", "heat", "cool", "dry"])
    flags = "--outputs room --inputs state --modes state --time t --order 2"
    cli(f"fit a.csv {flags} --exclude 5:9 -o m.toml")
    assert verdict("m.toml", "b.csv") == "inconclusive"
    text = Path("m.toml").read_text()
    Path("m.toml").write_text(text.replace("[faults.room]", '[faults.room]\nunit = "K"'))
    cli("refit m.toml b.csv -o m.toml")
    cli(f"fit a.csv b.csv {flags} --exclude a.csv:5:9 -o both.toml")
    again, both = MonitorFile("m.toml").tables, MonitorFile("both.toml").tables
    assert again["faults"]["room"].pop("unit") == "K" and again["fit"]["logs"] == ["a.csv", "b.csv"]
    assert all(again[name] == both[name] for name in ("model", "terms", "faults", "columns"))
    assert verdict("m.toml", "b.csv") == "healthy"
    cli("simulate m.toml -o made.csv --rows 200")
    assert verdict("m.toml", "made.csv") == "healthy"
