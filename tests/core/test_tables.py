"""Labels and marks for "missing" survive the way from a table to an array."""

import numpy as np
import pandas as pd
import plants
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from report import report_cases as cases

import jgir
from jgir._core.checks import as_floats

MASKED = np.ma.array([1, 2], mask=[False, True])


@pytest.mark.parametrize(
    "value",
    [
        MASKED[None],
        [MASKED],
        ([1.0, np.ma.masked],),
        [[1, pd.NA]],
        [[1, None]],
        pd.DataFrame({"a": [1], "b": pd.array([None], "Float64")}).convert_dtypes(),
        pl.DataFrame({"a": [1], "b": pl.Series([None], dtype=pl.Int64)}),
        [pd.Series([1, None], dtype="Int64")],
    ],
)
def test_every_mark_for_missing_becomes_nan_at_any_depth(value):
    assert_array_equal(as_floats("y", value), [[1, np.nan]])
    assert_array_equal(as_floats("ys", [value, value]), [[[1, np.nan]]] * 2)


def named():
    model = plants.model().replace(output_names=["a", "b"], input_names=["valve"])
    y, u = plants.log(("b", 100, 2.0))
    return model, y, u, pd.DataFrame({"valve": u[:, 0], "b": y[:, 1], "a": y[:, 0]})


@pytest.mark.slow
def test_columns_are_found_by_label_in_every_call():
    model, y, u, frame = named()
    faults = plants.faults()
    monitor = jgir.Monitor(model, jgir.Kalman(), faults, dict.fromkeys(faults, 32.0), window=30)
    events = monitor.detect(y, u).events
    assert [event.fault for event in events] == ["b"]
    for table in (frame, pl.DataFrame(frame.to_dict("list"))):
        assert monitor.detect(table, table).events == monitor.detect(table).events == events
    first = monitor.watch().feed(frame.iloc[0], frame.iloc[0])
    assert_array_equal(first.whitened, monitor.watch().feed(y[0], u[0]).whitened)
    assert_array_equal(first.whitened, monitor.watch().feed(frame.iloc[0]).whitened)
    with pytest.raises(jgir.InputError, match=r"no columns \['valve'\]"):
        monitor.detect(frame[["a", "b"]])
    detector = monitor.detector("b")
    found = detector.batch([frame, frame], [frame, frame])
    assert_allclose(found.statistic[1], detector(y, u).statistic, rtol=1e-7)


def test_other_labels_go_by_position_unless_they_contradict_it():
    model, y, u, _ = named()
    expected = jgir.run_filter(model, jgir.Kalman(), y, u).log_likelihood
    renamed = pd.DataFrame(y, columns=["a", "second"])
    assert jgir.run_filter(model, jgir.Kalman(), renamed, u).log_likelihood == expected
    with pytest.raises(jgir.InputError, match=r"columns \['b', 'c'\].*rename \['a'\]"):
        jgir.run_filter(model, jgir.Kalman(), pd.DataFrame(y, columns=["b", "c"]), u)


def test_names_last_while_the_channels_do():
    model = named()[0]
    assert jgir.add_disturbance(model, sensor=[[1.0], [0.0]]).output_names == ("a", "b")
    fewer = model.replace(C=[[1.0, 0.0]], R=[[1.0]])
    assert (fewer.output_names, fewer.input_names) == (None, ("valve",))


@pytest.mark.slow
def test_a_fit_remembers_the_labels_of_its_table():
    frame = named()[3]
    assert jgir.fit(frame[:100][["b", "a"]]).output_names == ("b", "a")
    fitted = jgir.fit_monitor(frame[:100], frame[:100], outputs=["a", "b"], inputs=["valve"])
    event, *_ = fitted.monitor.detect(frame, frame).events
    assert (event.fault, event.onset) == ("b", 100)
    with pytest.raises(jgir.InputError, match=r"y\.to_frame\(\)"):
        jgir.fit(frame["a"])


@pytest.mark.parametrize("convert", [jgir.to_pandas, jgir.to_polars])
def test_a_diagnosis_with_nothing_to_list_keeps_its_columns(convert):
    none, one = (cases.diagnosis(cases.noise(), events) for events in ([], [cases.event(9)]))
    assert list(convert(none).columns) == list(convert(one).columns) and not len(convert(none))
    assert list(convert({"quiet": none, "loud": one})["onset"]) == [9]
