"""Twelve sensors on one plant: a change in the plant is told apart from a sensor's fault."""

import functools
import itertools

import numpy as np
import pytest

import jgir
from jgir._monitor import large
from jgir._monitor.search import Search

pytestmark = pytest.mark.slow

P, ROWS = 12, 700
AGE = np.arange(ROWS)[:, None] - 200


@pytest.fixture(autouse=True)
def every_monitor_is_large(monkeypatch):
    monkeypatch.setattr(large, "LEAST_WORK", 0)


@functools.cache
def monitor():
    """Each state is read with noise 0.1, and stirs the others. The last sensor copies the first."""
    random, eye = np.random.default_rng(0), np.eye(P + 1)
    C, B = random.normal(size=(P, P + 1)) / 10 + eye[:P], random.normal(size=(P + 1, 1))
    C[-1], R = C[0], np.diag([1e-8, *[0.01] * (P - 2), 1e-8])
    A = 0.5 * eye + 0.4 * np.linalg.qr(random.normal(size=eye.shape))[0]
    model = jgir.Model(A=A, B=B, C=C, D=C @ B, Q=0.09 * eye, R=R, P0=eye)
    faults = {f"s{i}": jgir.ChannelFault(model, output=i, resolution=1e-9) for i in range(P)}
    thresholds = dict.fromkeys(faults, 40.0)
    return jgir.Monitor(model, jgir.Kalman(), faults, thresholds, window=50, settle=100)


def log(seed):
    u = np.random.default_rng(seed).normal(size=(ROWS, 1))
    return np.array(jgir.simulate(monitor().model, seed, u=u).y), u


def told(diagnosis):
    return [(x.fault, x.kind) for x in diagnosis.episodes]


def test_a_change_that_every_sensor_shows_is_unexplained_without_a_search(monkeypatch):
    monkeypatch.setattr(Search, "best", None)
    y, u = log(1)
    y += 3 * np.random.default_rng(0).normal(size=y.shape) * ((AGE >= 0) & (AGE < 300))
    found = monitor().detect(y, u)
    assert told(found) == [(None, "unexplained")] and len(found.alarms) == 1
    assert abs(found.episodes[0].onset - 200) <= 1 and abs(found.episodes[0].end - 500) <= 5


def test_a_huge_bias_that_disturbs_every_prediction_is_still_named():
    y, u = log(2)
    y[200:, 3] += 1000
    found = monitor().detect(y, u)
    assert (found.deviation[200:210] > 1).any(axis=0).sum() > P / 2
    assert told(found) == [("s3", "step")]
    assert found.episodes[0].theta[0] == pytest.approx(1000, abs=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_noise_in_three_sensors_is_one_change_and_upsets_do_not_overlap(seed):
    y, u = log(seed)
    y[:, 2:5] += np.random.default_rng(seed).normal(size=(ROWS, 3)) * (np.array([0, 20, 40]) <= AGE)
    episodes = monitor().detect(y, u).episodes
    assert episodes[0].kind == "unexplained" and abs(episodes[0].onset - 200) <= 15
    upsets = [x for x in episodes if x.kind == "unexplained"]
    assert all(old.end <= new.onset for old, new in itertools.pairwise(upsets))


def test_rounding_that_only_a_precise_pair_of_sensors_shows_is_allowed_for():
    y, u = log(3)
    y[:, -1] += 1e-4 * np.random.default_rng(0).normal(size=ROWS)
    assert monitor().detect(y.round(3), u).episodes == ()


@pytest.mark.parametrize("size", [30.0, 3000.0])
def test_a_bias_that_begins_in_an_upset_is_named_and_lets_it_end(size):
    y, u = log(4)
    y += 3 * np.random.default_rng(0).normal(size=y.shape) * ((AGE >= 0) & (AGE < 300))
    y[240:, 3] += size
    upset, step = monitor().detect(y, u).episodes
    assert upset.kind == "unexplained" and abs(upset.end - 500) <= 50
    assert (step.fault, step.kind, step.end) == ("s3", "step", None)
    assert step.theta[0] == pytest.approx(size, rel=0.1)
    assert step.lead.onset_range[0] <= 240 <= step.lead.onset_range[1]
    assert step.onset == 240 or "or earlier" in str(step)
