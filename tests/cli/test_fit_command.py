import numpy as np
import pytest

import jgir

FIT = "fit --outputs a --inputs valve --order 2 -o m.toml"


def write(path, rows, seed, *, level=0.0, broken=slice(0), period=1):
    random = np.random.default_rng(seed)
    u = random.standard_normal(rows)
    y = level + np.roll(u, 1) + 0.1 * random.standard_normal(rows)
    y[broken] = 1e3
    table = np.column_stack([period * np.arange(rows), y, u])
    np.savetxt(path, table, delimiter=",", header="t,a,valve", comments="")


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
