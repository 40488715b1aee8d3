"""What `tune` says of its gain, for a detector and for a monitor."""

import functools
from statistics import NormalDist

import equinox as eqx
import numpy as np
import pytest

import jgir
from jgir._study.tune.scores import Scores, Trial, of_any_fault
from jgir._study.tune.tune import _heavy_kurtosis, _split, paired_gain

RUNS, ROWS, ONSET = 400, 40, 25
MODEL = jgir.Model(A=[[0.5]], C=[[1.0]], Q=[[0.01]], R=[[1.0]], P0=[[0.01]])
FAULTS = {"bias": jgir.Step(sensor=[[1.0]]), "push": jgir.Step(state=[[1.0]])}
MONITOR = jgir.Monitor(MODEL, jgir.Kalman(), FAULTS, dict.fromkeys(FAULTS, 20.0), window=6)
tune = functools.partial(jgir.tune, MONITOR, parameters="Q", steps=12, onset=ONSET, within=5)


def data(noise, size):
    age = np.maximum(np.arange(ROWS) - ONSET + 1, 0)[:, None]
    faulty = {
        "bias": noise[1] + size * (age > 0),
        "push": noise[2] + size * np.maximum(age - 1, 0) / 2,
    }
    return {"healthy": (noise[0], None), "faulty": {x: (y, None) for x, y in faulty.items()}}


def wandering(seed):
    """The plant wanders far more than the model says."""
    rng = np.random.default_rng(seed)
    return data(rng.normal(size=(3, RUNS, ROWS, 1)).cumsum(axis=2), 4.0)


@pytest.mark.slow
def test_one_filter_is_tuned_for_all_of_a_monitors_faults():
    model = MODEL.replace(A=[[1.0]], Q=[[0.1]], P0=[[1.0]])
    start = jgir.Monitor(model, jgir.Kalman(), FAULTS, window=6)
    found = jgir.tune(start, **wandering(0), **tune.keywords)
    assert found.improved and found.detector is found.candidate and "push: +" in str(found)
    assert (found.detector.window, found.detector.thresholds) == (6, None)

    def rates(monitor):
        levels = jgir.calibrate(monitor, wandering(1)["healthy"][0], false_alarm=0.05)
        fresh = jgir.evaluate(monitor, levels, **wandering(2), onset=ONSET, within=5, diagnosed=0)
        return np.array([x.roc(0.05) for x in fresh.faults.values()])

    gains = rates(found.detector) - rates(start)
    assert gains.mean() > 0.1
    assert all(x.low <= gain <= x.high for x, gain in zip(found.gains.values(), gains, strict=True))


@pytest.mark.slow
def test_under_heavy_tails_it_returns_the_start_and_names_robust():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(3, RUNS, ROWS, 1)) * np.where(
        rng.random((3, RUNS, ROWS, 1)) < 0.02, 15, 1
    )
    with pytest.warns(jgir.ModelWarning, match="gained nothing.*heavy tails.*Robust"):
        found = tune(**data(noise, 3.0))
    assert eqx.tree_equal(found.detector, MONITOR) and (found.improved, found.chosen) == (False, 0)
    assert float(found.advice[-5:-1]) > found.before + 0.3


@pytest.mark.slow
def test_with_the_right_model_it_does_not_blame_the_tails():
    with pytest.warns(jgir.ModelWarning, match="gained nothing"):
        found = tune(**data(np.random.default_rng(0).normal(size=(3, RUNS, ROWS, 1)), 1.5))
    assert eqx.tree_equal(found.detector, MONITOR) and "Robust" not in found.advice


@pytest.mark.slow
def test_with_no_runs_to_spare_it_says_so():
    with pytest.warns(jgir.ModelWarning, match="not known"):
        found = tune(**wandering(0), held_out=0.9, steps=1)
    assert found.gain is None and found.detector is found.candidate


def test_heavy_tails_are_told_from_runs_of_unlike_scales():
    rng = np.random.default_rng(0)
    gaussian = rng.normal(size=(200, 100, 2)) * rng.uniform(0.1, 10, (200, 1, 1))
    assert _heavy_kurtosis(gaussian) is None
    assert _heavy_kurtosis(gaussian * np.where(rng.random(gaussian.shape) < 0.02, 15, 1)) > 10


def test_the_test_runs_take_no_other_part():
    parts = _split(
        Trial((), ((None, 80), ("a", 8), ("b", 40))), 0.25, 0.05, np.zeros(2, np.uint32), True
    )
    parts = [(part.healthy, part.faulty) for part in parts]
    for own, numbers in zip(zip(*parts, strict=True), (range(80), range(80, 128)), strict=True):
        assert sorted(np.concatenate(own)) == list(numbers)
    assert [(faulty < 88).sum() for _, faulty in parts] == [4, 2, 2]


def test_faults_share_the_false_alarms_whatever_their_scale():
    rng = np.random.default_rng(0)
    peaks = np.stack([rng.chisquare(3, 4000), 50 * rng.chisquare(9, 4000), np.zeros(4000)])
    joint = np.asarray(of_any_fault(peaks[:, :, None], np.arange(4000)))[:, 0]
    alarmed = joint > np.quantile(joint, 0.9)
    assert (peaks[0] > np.quantile(peaks[0], 0.93))[alarmed].mean() == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("shift", [1.5, 2.5])
def test_the_paired_interval_covers_the_true_gain(shift, monkeypatch):
    monkeypatch.setattr("jgir._study.tune.tune._RESAMPLES", 200)
    rng, normal, found = np.random.default_rng(0), NormalDist(), []
    truth = normal.cdf(shift - normal.inv_cdf(0.95)) - normal.cdf(1.5 - normal.inv_cdf(0.95))
    for _ in range(100):
        a, b = rng.normal(size=(2, 2, 128))
        b = 0.9 * a + 0.19**0.5 * b
        found.append(paired_gain(Scores(a[0], a[1] + 1.5, 0.05), Scores(b[0], b[1] + shift, 0.05)))
    assert np.mean([x.low <= truth <= x.high for x in found]) >= 0.92
    assert np.mean([x.high - x.low for x in found]) < 0.45
