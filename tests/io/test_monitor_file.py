import equinox as eqx
import numpy as np
import plants
import pytest
import scipy.linalg

import jgir
from jgir._io.logs import Columns
from jgir._io.monitors.read import MonitorFile
from jgir._io.monitors.write import revised_text

TEXT = """format = 1  # mine
[columns]
outputs = ["y"]

[model]
# The tank.
A = [[0.9]]
C = [[1.0]]
Q = [
  [0.1],  # guessed
]
R = [[1]]
P0 = [[1.0]]

[faults.leak]
shape = "step"
threshold = 9.0  # from last year
"""


def rewrite(file, changes, path):
    path.write_text(revised_text(file, changes, path))


@pytest.fixture
def written(tmp_path):
    def write(text=TEXT, encoding="utf-8"):
        (tmp_path / "m.toml").write_bytes(text.encode(encoding))
        return tmp_path / "m.toml"

    return write


def test_a_saved_monitor_comes_back_exactly(tmp_path):
    model = jgir.add_disturbance(plants.model(), sensor=[[1 / 3], [0.0]], size=1e-7)
    model = model.replace(output_names=["y 1", "°C"], input_names=["u"])
    S = np.array([1.0, 2.0, 3.0])[:, None, None] * np.eye(2)
    filter = jgir.Robust(jgir.HInfinity(1 / 7, S, periodic=True, bridge_gaps=True), 2.5, patience=4)
    faults = {'z "odd".\nname': jgir.Ramp(sensor=[[1.0], [0.0]]), "a": jgir.Impulse()}
    thresholds = dict(zip(faults, (np.linspace(5, 9, 30), 11.0), strict=True))
    monitor = jgir.Monitor(model, filter, faults, thresholds, window=7, min_age=2, settle=3)
    jgir.save_monitor(tmp_path / "m.toml", monitor, ["y 1", "°C"], inputs=["u"], time="t")
    assert eqx.tree_equal(jgir.load_monitor(tmp_path / "m.toml"), monitor)


def test_reading_options_are_saved(tmp_path):
    options = {"time": ["d", "t"], "period": 60, "resample": "mean", "duplicates": "last"}
    options |= {"missing": {"T, °C": [-99.9, 9999, "I/O"]}, "tag": "k", "value": "v"}
    path, monitor = tmp_path / "m.toml", plants.monitor()
    jgir.save_monitor(path, monitor, ["T, °C", "b"], inputs="u", **options)
    assert MonitorFile(path).columns == Columns(("T, °C", "b"), ("u",), **options)
    with pytest.raises(jgir.InputError, match="needs one step between rows"):
        jgir.save_monitor(path, monitor, ["a", "b"], inputs="u", time="t", resample="none")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(written, encoding):
    expected = jgir.load_monitor(written())
    assert eqx.tree_equal(
        jgir.load_monitor(written(TEXT.replace("\n", "\r\n"), encoding)), expected
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 4", "format 4.*Upgrade"),
        ("format = 1", "", "format = 1"),
        ("format = 1", "format = [", "TOML"),
        ("threshold =", "treshold =", r"\[faults.leak\].*'treshold'.*Did you mean threshold"),
        ("[model]", "[modle]", "'modle'"),
        ('"step"', '"spike"', "shape must be one of impulse, step, ramp"),
        ("R = [[1]]", "R = [[-1]]", r"\[model\] R must be positive semidefinite"),
        ("R = [[1]]", "R = 1", r"\[model\] R must have shape"),
        ("R = [[1]]", "R = [[inf]]", "R must be finite"),
        ("R = [[1]]", "R = [[true]]", r"R must hold numbers.*got `bool` - at `R\[0\]\[0\]`"),
        ("R = [[1]]", "R = [[1]]\nfile = 3", r"\[model\] file must be text in quotes"),
        ("[model]", "[[disturbances]]\npol = 1\n[model]", "Did you mean pole"),
        ("[model]", "[disturbances]\npole = 1\n[model]", "double brackets"),
        ('shape = "step"', 'shape = "step"\nkinds = "gain"', "needs a column, or else a shape"),
        ("R = [[1]]", "", r"\[model\] needs R"),
        ("R = [[1]]", "R = [[1]]\nperiod = 2", "continuous = true"),
        ("P0 = [[1.0]]", 'P0 = [["p"]]', "P0 must be a rectangular array"),
        ('["y"]', '["y", "z"]', r"\[columns\] outputs must name one column per row of C"),
        ("[model]", "[search]\nwindow = 1e9\n[model]", "window must be a whole number"),
        ("[model]", "[search]\nwindow = 1000000000\n[model]", "the limit is 20,000"),
        ("[model]", "[search]\nsettle = 1000000000\n[model]", "the limit is 20,000"),
        pytest.param(
            "R = [[1]]", f"R = [[{'9' * 400}]]", "R .* <= 9223372036854775807", id="400 digits"
        ),
        pytest.param("R = [[1]]", f"R = [[{'9' * 5000}]]", "TOML", id="5000 digits"),
        ('["y"]', '["y"]\nmissing = [-200]', "format = 2, since .columns. has missing"),
        ('["y"]', '["y"]\ntime = ["d", "t"]', "format = 2, since .columns. time is a list"),
        ("threshold =", "shelved = true\nthreshold =", "format = 3, since a fault has shelved"),
        ("threshold =", "least_size = -1\nthreshold =", "least_size must be a number, 0 or more"),
        ("threshold =", "least_rows = 1.5\nthreshold =", "least_rows must be a whole number"),
        # The rest is not TOML, so only a check before the parsing can name the limit.
        pytest.param("[[0.9]]", f"[\n [{'0, ' * 2001}],", "2001 states; the limit", id="states"),
        pytest.param("[[0.9]]", f"[\n [{'0, ' * 2000}],", "TOML", id="most states"),
        ("[model]", "[filter]\nalpha = -1\n[model]", r"\[filter\] alpha must be 0 or more"),
        ("[model]", "[filter]\npatience = 2\n[model]", "set clip too"),
    ],
)
def test_a_mistake_names_the_file_and_the_key(written, old, new, message):
    with pytest.raises(jgir.InputError, match=f"m.toml: .*{message}"):
        jgir.load_monitor(written(TEXT.replace(old, new)))


def test_an_entry_that_names_a_column_varies_with_the_log(written, tmp_path):
    path = written(TEXT.replace("A = [[0.9]]", 'A = [["gain"]]'))
    (tmp_path / "log.csv").write_text("y,gain\n1,0.5\n2,0.25\n3,0.75\n")
    log = jgir.read_log(tmp_path / "log.csv", ["y"], parameters=["gain"])
    np.testing.assert_array_equal(jgir.load_monitor(path, log).model.A[:, 0, 0], [0.5, 0.25, 0.75])
    with pytest.raises(jgir.InputError, match=r"parameters=\['gain'\]"):
        jgir.load_monitor(path)


def test_continuous_matrices_from_a_file_with_a_disturbance(written, tmp_path):
    np.savez(tmp_path / "plant.npz", A=[[-2.0]])
    text = TEXT.replace("A = [[0.9]]", 'file = "plant.npz"\ncontinuous = true\nperiod = 0.5')
    path = written(text + "[[disturbances]]\nsensor = [[1.0]]\npole = 0.8\n")
    expected = scipy.linalg.block_diag(np.exp(-1), 0.8)
    np.testing.assert_allclose(jgir.load_monitor(path).model.A, expected)
    (tmp_path / "other").mkdir()
    rewrite(MonitorFile(path), {}, tmp_path / "other" / "m.toml")
    np.testing.assert_allclose(jgir.load_monitor(tmp_path / "other" / "m.toml").model.A, expected)


def test_a_cycle_may_start_at_a_date_without_quotes(written):
    text = TEXT.replace("format = 1", "format = 2").replace(
        '["y"]', '["y"]\ntime = "t"\nperiod = 60'
    )
    cycle = "R = [[1]]\ncycle = [[0], [1], [2]]\ncycle_start = 2025-03-01T00:00:00"
    file = MonitorFile(written(text.replace("R = [[1]]", cycle)))
    assert file.phase("2025-03-01T00:05:00") == (2, None)


def test_a_rewrite_keeps_every_comment(written):
    path = written()
    changes = {
        ("faults", "leak", "threshold"): 12.5,
        ("model", "Q"): [[0.2]],
        ("filter", "alpha"): 0.1,
    }
    rewrite(MonitorFile(path), changes, path)
    for kept in (
        "# mine",
        "# The tank.",
        "# guessed",
        "threshold = 12.5  # from last year",
        "R = [[1]]",
    ):
        assert kept in path.read_text()
    monitor = jgir.load_monitor(path)
    assert (monitor.model.Q[0, 0], monitor.filter.alpha) == (0.2, 0.1)


def test_a_subclass_of_robust_is_not_saved_as_robust(tmp_path):
    class Mine(jgir.Robust):
        pass

    model = jgir.Model(A=[[0.5]], C=[[1.0]], Q=[[1.0]], R=[[1.0]], P0=[[1.0]])
    monitor = jgir.Monitor(model, Mine(jgir.Kalman()), {"bias": jgir.Step()})
    with pytest.raises(jgir.InputError, match="Mine is your own"):
        jgir.save_monitor(tmp_path / "m.toml", monitor, "y")
