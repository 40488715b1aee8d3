"""A model with a cycle gives on `y + cycle` what a flat one gives on y, by every path."""

import numpy as np
import plants
import pytest

import jgir

CYCLE = 5 * np.random.default_rng(0).standard_normal((7, 2))


def paths(model, y, u):
    plain = plants.monitor()
    detector = jgir.Detector(model, jgir.Kalman(), jgir.Step(), 10)
    monitor = jgir.Monitor(model, jgir.Kalman(), plain.faults, plain.thresholds, window=10)
    state, stream = detector.init(), []
    for k in range(12):
        state, found = detector.step(state, y[k], u[k])
        stream.append(found.statistic)
    drifting = jgir.add_disturbance(model, sensor=[[1.0], [0.0]], size=0.01)
    return [
        stream,
        jgir.run_filter(drifting, jgir.Kalman(), y, u).innovation,
        detector(y, u).statistic,
        detector.batch(np.stack([y, y]), np.stack([u, u])).statistic,
        monitor.detect(y, u).statistic,
    ]


@pytest.mark.slow
def test_every_path_takes_the_cycle_off():
    y, u = (x[:100] for x in plants.log(("a", 60, 1.5)))
    model = plants.monitor().model
    cyclic = model.replace(cycle=CYCLE).at_phase(3)
    found = paths(cyclic, y + CYCLE[(3 + np.arange(100)) % 7], u)
    for ours, expected in zip(found, paths(model.replace(cycle=0 * CYCLE), y, u), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-6, atol=1e-8)


def test_bad_input():
    model = plants.monitor().model
    with pytest.raises(jgir.InputError, match=r"cycle must have shape \(rows, 2\)"):
        model.replace(cycle=CYCLE.T)
    with pytest.raises(jgir.InputError, match="no cycle"):
        model.at_phase(1)
