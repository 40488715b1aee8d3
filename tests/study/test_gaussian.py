import math

import numpy as np
import plants
import pytest
from scipy import stats

import jgir

ROWS, RUNS = 150, 4000
WHITE = jgir.Model(A=[[0.0]], C=[[1.0]], Q=[[0.0]], R=[[4.0]], P0=[[0.0]])


@pytest.mark.parametrize("rows", [ROWS, pytest.param(10**6, marks=pytest.mark.slow)])
def test_independent_rows_have_the_exact_threshold(rows):
    detector = jgir.Detector(WHITE, jgir.Kalman(), jgir.Impulse(sensor=[[1.0]]), window=5)
    exact = stats.chi2.isf(1 - 0.95 ** (1 / rows), 1)
    found = jgir.gaussian_threshold(detector, false_alarm=0.05, rows=rows)
    assert found == pytest.approx(exact, rel=0.005)


def test_the_size_for_white_noise_is_the_textbook_one():
    detector = jgir.Detector(WHITE, jgir.Kalman(), jgir.Step(sensor=[[1.0]]))
    expected = (4 + stats.norm.ppf(0.9)) * 2 / math.sqrt(9)
    assert jgir.detectable_size(detector, 16.0, within=8) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault", [jgir.Step(sensor=np.eye(2)), jgir.Impulse(), jgir.Ramp(sensor=np.eye(2))]
)
def test_theory_agrees_with_monte_carlo(fault):
    model = plants.model()
    detector = jgir.Detector(model, jgir.Kalman(), fault, window=30)
    threshold = jgir.gaussian_threshold(detector, false_alarm=0.05, rows=ROWS)
    healthy = jgir.simulate(model, 0, rows=ROWS, runs=RUNS)
    peaks = detector.batch(healthy.y, healthy.u).statistic.max(axis=1)
    assert 0.025 < (peaks > threshold).mean() < 0.06

    size = jgir.detectable_size(detector, threshold, power=0.8, onset=70, direction=[1.0, 0.0])
    faulty = jgir.simulate(model, 1, rows=ROWS, runs=RUNS, fault=fault, onset=70, theta=[size, 0])
    found = detector.batch(faulty.y, faulty.u).statistic[:, 70:81].max(axis=1) > threshold
    assert 0.78 < found.mean() < 0.9
    assert jgir.detectable_size(detector, threshold, power=0.8, onset=70) >= size


def test_an_unseen_fault_has_no_detectable_size():
    detector = jgir.Detector(WHITE, jgir.Kalman(), jgir.Step(sensor=[[1.0, 1.0]]))
    assert jgir.detectable_size(detector, 16.0) == math.inf
    assert jgir.detectable_size(detector, 16.0, direction=[1.0, 1.0]) < math.inf


def test_theory_is_refused_for_other_filters():
    with pytest.raises(jgir.InputError, match="plain Kalman"):
        jgir.gaussian_threshold(jgir.paper.detector(), false_alarm=0.05, rows=ROWS)
