"""Results as numbers and as tables."""

import copy
import json
import pickle
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from report import report_cases as cases

import jgir

RATE, DELAY = jgir.Estimate(0.25, 0.2, 0.3), jgir.Estimate(4.0, 3.0, 5.0)
FOUND = jgir.Evaluation(0.95, detection=RATE, size_error=(RATE, DELAY), faulty_peaks=np.ones(3))


@pytest.fixture(params=[jgir.to_pandas, jgir.to_polars], ids=["pandas", "polars"])
def table(request):
    def columns(results):
        frame = request.param(results)
        return {name: frame[name].to_list() for name in frame.columns}

    return columns


def test_an_estimate_is_a_number():
    assert [float(RATE), 1 - RATE, RATE * DELAY, -RATE, round(RATE, 1)] == [
        0.25,
        0.75,
        1,
        -0.25,
        0.2,
    ]
    assert RATE < 0.3 and max(RATE, DELAY) is DELAY and RATE == 0.25 and not RATE != 0.25  # noqa: SIM202
    assert f"{RATE:.0%} and {RATE}" == "25% and 0.25 (0.2 to 0.3)"
    assert np.array([RATE, DELAY]).dtype == float and np.sqrt(DELAY) == 2
    assert (jnp.ones(1) * RATE).tolist() == [0.25] and json.dumps(RATE) == "0.25"


def test_an_estimate_is_still_what_it_was():
    assert jgir.Estimate(0.25, 0.1, 0.3) != RATE and jgir.Estimate(0.0, 0.0, 0.1)
    for again in (pickle.loads(pickle.dumps(RATE)), copy.deepcopy(RATE)):
        assert (again.value, again.low, again.high) == (0.25, 0.2, 0.3) and again in {RATE}
    assert repr(RATE) == "Estimate(value=0.25, low=0.2, high=0.3)"


def test_evaluations_by_name(table):
    found = table({"one": FOUND, "two": jgir.Evaluation(0.9, detection=RATE, delay=DELAY)})
    assert found["name"] == ["one", "two"] and found["detection_high"] == [0.3, 0.3]
    assert found["size_error_1_low"][0] == 3 and found["delay"][1] == 4
    assert found["delay"][0] is None or np.isnan(found["delay"][0])
    assert "faulty_peaks" not in found


def test_a_sweep_keeps_its_keys(table):
    assert table({(1.5, "a"): RATE, (2.5, "b"): DELAY}) == {
        "name_0": [1.5, 2.5],
        "name_1": ["a", "b"],
        "value": [0.25, 4],
        "low": [0.2, 3],
        "high": [0.3, 5],
    }


def test_a_monitors_results_have_a_row_for_each_fault(table):
    confusion = jgir.Confusion(("a", "b"), ("a", "b", "(missed)"), np.array([[3, 1, 0], [0, 2, 2]]))
    found = jgir.MonitorEvaluation(0.95, faults={"a": FOUND, "b": FOUND}, confusion=confusion)
    assert table(found)["fault"] == ["a", "b"]
    assert table(confusion) == {"actual": ["a", "b"], "a": [3, 0], "b": [1, 2], "(missed)": [0, 2]}
    levels = table(jgir.Calibration({"a": np.array([1.0, 2]), "b": np.array([3.0, 4])}, RATE, "x"))
    assert [levels[x] for x in ("fault", "row")] == [["a", "a", "b", "b"], [0, 1, 0, 1]]
    assert levels["threshold"] == [1, 2, 3, 4] and levels["achieved_low"] == [0.2] * 4


def test_runs_are_laid_end_to_end(table):
    y = np.arange(12.0).reshape(2, 3, 2)
    found = table(jgir.Simulation(y, None, -y, np.array([1, 2]), np.array([[5.0], [6.0]])))
    assert (found["run"], found["row"]) == ([0, 0, 0, 1, 1, 1], [0, 1, 2] * 2)
    assert found["y_1"] == [1, 3, 5, 7, 9, 11] and found["theta_0"] == [5, 5, 5, 6, 6, 6]


def test_a_diagnosis(table):
    diagnosis = cases.diagnosis(cases.noise(), [cases.event(100, theta=(0.8,))])
    found = table(diagnosis)
    assert (found["fault"], found["onset"]) == (["a"], [100])
    assert found["theta_0"] == [0.8]
    assert table(diagnosis.events)["onset_range_0"] == [diagnosis.events[0].onset_range[0]]


@pytest.mark.slow
def test_a_detection(table):
    detection = cases.monitor().detector("a")(cases.noise())
    assert table(detection)["statistic"] == detection.statistic.tolist()


def test_what_is_no_result_and_a_missing_pandas(monkeypatch):
    with pytest.raises(jgir.InputError, match="but holds object"):
        jgir.to_polars([object()])
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(jgir.InputError, match="pip install pandas"):
        jgir.to_pandas(FOUND)


def test_a_set_of_sensors_is_one_cell(table):
    sets = [jgir.SensorSet(outputs, None, 2.0, np.zeros((1, 2))) for outputs in [(1,), (0, 2)]]
    assert table(sets) == {"outputs": ["1", "0, 2"], "cost": [2.0, 2.0]}
