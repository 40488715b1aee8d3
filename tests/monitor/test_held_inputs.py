"""A monitor allows for the inputs that it is told were held, and for no others."""

import pickle

import jax
import numpy as np
import plants
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jgir


def test_a_slow_sensor_beside_known_inputs_hides_no_fault():
    u = np.repeat([[0.0], [1.0], [0.5], [1.0]], 100, axis=0)
    fault = plants.faults()["a"]
    y = np.array(jgir.simulate(plants.model(), 0, u=u, fault=fault, onset=250, theta=[1.0]).y)
    y[1::2] = np.nan
    (event,) = plants.monitor().detect(y, u).events
    assert (event.fault, event.onset) == ("a", 250)


def gappy(seed=0):
    y, u = plants.log(seed=seed)
    gap = (np.arange(plants.ROWS) % 100 >= 85)[:, None]
    return np.where(gap, np.nan, y), jgir.HeldInputs(np.where(gap, -0.5, u), gap)


@pytest.mark.slow
def test_a_monitor_is_calibrated_on_the_statistic_that_it_runs():
    monitor = plants.monitor(threshold=1e9)
    ys, us = map(np.stack, zip(*map(gappy, range(8)), strict=True))
    run = np.stack([monitor.detect(y, u).statistic for y, u in zip(ys, us, strict=True)])
    assert_allclose(monitor.batch(ys, us).statistic, run, rtol=1e-7, atol=1e-9)
    mapped = jax.vmap(monitor.pipeline().run)(jgir.Sample(ys, us))[1]
    assert_allclose(mapped, run, rtol=1e-7, atol=1e-9)
    thresholds = jgir.calibrate(monitor, ys, us, per_row=0.01).threshold
    assert (run > list(thresholds.values())).any(axis=2).mean() == pytest.approx(0.01, abs=1e-3)
    assert monitor.batch(ys, np.asarray(us)).statistic.max() > 10 * run.max()


@pytest.mark.slow
def test_an_unknown_input_beside_outputs_is_decoupled():
    model = plants.model().replace(D=[[0.5], [0.0]])
    monitor = jgir.Monitor(
        model, jgir.Kalman(), plants.faults(), dict.fromkeys(plants.faults(), 32)
    )
    u = np.sin(np.arange(200) / 9)[:, None]
    y, unknown = jgir.simulate(model, 0, u=u).y, (np.arange(200) // 20 == 5)[:, None]
    found = [
        monitor.detect(y, jgir.HeldInputs(np.where(unknown, guess, u), unknown))
        for guess in (0, 0.9)
    ]
    assert not found[0].alarms and monitor.detect(y, np.where(unknown, 0, u)).alarms
    assert_allclose(found[0].statistic, found[1].statistic, atol=0.3)


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x[50:300:2],
        lambda x: x[90],
        lambda x: x[None][[0, 0]],
        lambda x: x.reshape(4, 100, 1),
        lambda x: x.T,
        lambda x: np.concatenate([x, x[80:]]),
        lambda x: np.array_split(x, 3)[1],
        lambda x: pickle.loads(pickle.dumps(x.copy())),
    ],
)
def test_the_mask_follows_the_values(change):
    u = gappy()[1]
    assert_array_equal(change(u), change(np.asarray(u)))
    assert_array_equal(change(u).held, change(u.held))


def test_arithmetic_keeps_the_mask_and_a_reduction_is_a_plain_number():
    u = gappy()[1]
    assert_array_equal(((u - u.mean(axis=0)) / 2).astype("f").held, u.held)
    assert type(u.max()) is np.float64 and type(u > 0) is np.ndarray
    with pytest.raises(jgir.InputError, match=r"held must be True or False.*\(400, 1\)"):
        jgir.HeldInputs(u, u.held[:, 0])


def test_the_reader_marks_inputs_only_where_a_row_has_no_output(tmp_path):
    (tmp_path / "log.csv").write_text("t,y,u\n0,1,5\n1,1,\n2,,5\n3,,\n5,1,6\n")
    log = jgir.read_log(tmp_path / "log.csv", "y", inputs="u", time="t")
    assert_array_equal(log.u[:, 0], [5, 5, 5, 5, 5, 6])
    assert_array_equal(log.u.held[:, 0], [False, False, False, True, True, False])
