"""The paper's example: its equations, and its claim at equal false alarms."""

import functools

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import jgir
from jgir import paper

RUNS = 1000


@functools.cache
def runs_with(key, size):
    return paper.simulate(key, runs=RUNS, theta=[size, 0])


@functools.cache
def calibrated(alpha, Q):
    model = paper.model().replace(Q=0.0025 * {"white": np.eye(2), "shared": np.ones((2, 2))}[Q])
    detector = jgir.Detector(model, jgir.HInfinity(alpha), jgir.Impulse(), window=100)
    healthy = runs_with(1, 0.0)
    peaks = np.asarray(detector.batch(healthy.y, healthy.u).statistic).max(axis=1)
    return detector, np.quantile(peaks, 0.95)


def test_runs_obey_the_papers_equations():
    plant, runs = oracles.paper_plant(), runs_with(2, 1.5)
    for name, matrix in plant.items():
        assert_allclose(getattr(paper.model(), name), matrix)
    y, u, x = (np.asarray(array)[0] for array in (runs.y, runs.u, runs.x))
    v = y - x[:, :1]
    w = np.cumsum(v, axis=0) * [[1, 1]]
    w[201, 0] += 1.5
    assert_allclose(x[0], 0)
    assert_allclose(x[1:], (x @ plant["A"].T + u @ plant["B"].T + w)[:-1], atol=1e-9)
    assert_allclose(u, -(0.209 * y + 0.0011 * (np.cumsum(y, axis=0) - y)), atol=1e-9)
    assert_allclose(np.var(runs.y[..., 0] - runs.x[..., 0]), 0.0025, rtol=0.01)


@pytest.mark.parametrize(
    ("alpha", "Q", "size", "rate"),
    [
        (0.0, "white", 1.5, 0.01),
        (60.0, "white", 1.5, 1.0),
        pytest.param(60.0, "white", 0.6, 0.24, marks=pytest.mark.slow),
        pytest.param(60.0, "shared", 1.5, 0.02, marks=pytest.mark.slow),
    ],
    ids=["Kalman", "large fault", "small fault", "another Q"],
)
@pytest.mark.slow
def test_detection_rate_at_five_percent_false_alarms(alpha, Q, size, rate):
    (detector, threshold), faulty = calibrated(alpha, Q), runs_with(2, size)
    peaks = np.asarray(detector.batch(faulty.y, faulty.u).statistic)[:, 202:212].max(axis=1)
    # The threshold's own sampling error matters most where the rate is far from 0 and 1.
    assert abs(np.mean(peaks > threshold) - rate) < (0.1 if 0.1 < rate < 0.9 else 0.03)
