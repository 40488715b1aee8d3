import functools
import types

import jax
import numpy as np
import plants
import pytest
from scipy import stats

import jgir

ROWS = 120
WHITE = jgir.Model(A=[[0.0]], C=[[1.0]], Q=[[0.0]], R=[[1.0]], P0=[[0.0]])


def white(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 1))


def on_white(window):
    """With no window its statistic is y squared, so every rate is known exactly."""
    return jgir.Detector(WHITE, jgir.Kalman(), jgir.Step(sensor=[[1.0]]), window)


class Squares(jgir.Detector):
    """`on_white(0)` in NumPy, for the tests that calibrate many times."""

    def batch(self, ys, us=None, *, dt=None):
        return types.SimpleNamespace(statistic=np.nan_to_num(np.asarray(ys)[..., 0]) ** 2)


SQUARES = Squares(WHITE, jgir.Kalman(), jgir.Step(sensor=[[1.0]]), 0)


def test_a_real_detector_gets_the_threshold_of_its_statistic():
    ys = white(200, 50)
    ys[:, 7] = np.nan
    real, plain = (jgir.calibrate(x, ys, false_alarm=0.1) for x in (on_white(0), SQUARES))
    assert real.threshold == pytest.approx(plain.threshold, rel=1e-12)
    assert real.achieved == plain.achieved


def inside(value, estimate):
    return estimate.low <= value <= estimate.high


@pytest.mark.parametrize(
    ("shape", "budget", "true_value"),
    [
        ((200, 50), {"false_alarm": 0.1}, lambda p: 1 - (1 - p) ** 50),
        pytest.param(
            (10_000,),
            {"false_alarm": 0.1, "rows": 50},
            lambda p: 1 - (1 - p) ** 50,
            marks=pytest.mark.slow,
        ),
        ((200, 50), {"per_row": 0.01}, lambda p: p),
        pytest.param((10_000,), {"mean_time": 500}, lambda p: 1 / p, marks=pytest.mark.slow),
    ],
)
def test_the_interval_holds_the_exact_rate_as_often_as_it_says(shape, budget, true_value):
    found = [jgir.calibrate(SQUARES, white(*shape, seed=s), **budget) for s in range(100)]
    truths = [true_value(stats.chi2.sf(one.threshold, 1)) for one in found]
    assert sum(inside(x, one.achieved) for x, one in zip(truths, found, strict=True)) >= 88
    assert np.median(truths) == pytest.approx(next(iter(budget.values())), rel=0.1)


@pytest.mark.slow
def test_the_interval_of_one_log_allows_for_autocorrelation():
    detector = on_white(30)
    truth = np.asarray(detector.batch(white(64, 20_000, seed=999)).statistic)
    found = [jgir.calibrate(detector, white(20_000, seed=s), per_row=0.02) for s in range(60)]
    assert sum(inside((truth > one.threshold).mean(), one.achieved) for one in found) >= 52
    independent = 2 * 1.96 * np.sqrt(0.02 / 20_000)
    assert np.median([one.achieved.high - one.achieved.low for one in found]) > 1.5 * independent


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["Gaussian", "StudentT", "SensorDrift"])
def test_fresh_runs_alarm_at_the_calibrated_rate(noise):
    detector = jgir.paper.detector()
    simulator = functools.partial(
        jgir.simulate,
        detector.model,
        rows=ROWS,
        controller=jgir.paper.controller(),
        noise=getattr(jgir.noise, noise)(),
    )
    found = jgir.calibrate(detector, simulator, runs=2000, false_alarm=0.05, confidence=0.99)
    fresh = [simulator(jax.random.split(jax.random.key(seed), 2000)) for seed in range(1, 6)]
    peaks = np.concatenate([detector.batch(run.y, run.u).statistic.max(axis=1) for run in fresh])
    assert inside((peaks > found.threshold).mean(), found.achieved)
    assert found.achieved.high < 0.07


def test_the_threshold_does_not_depend_on_the_chunks():
    def simulator(keys):
        y = jax.vmap(lambda key: jax.random.normal(key, (50, 1)))(keys)
        return jgir.Simulation(y, None, y, None, None)

    whole = jgir.calibrate(SQUARES, simulator, runs=200, per_row=0.01, by_row=True)
    parts = jgir.calibrate(SQUARES, simulator, runs=200, per_row=0.01, by_row=True, chunk=30)
    np.testing.assert_allclose(parts.threshold, whole.threshold, rtol=1e-12)
    assert parts.achieved == whole.achieved


def test_thresholds_by_row_spread_the_alarms_evenly():
    scale = np.linspace(1, 4, 50)[None, :, None]
    found = jgir.calibrate(SQUARES, scale * white(4000, 50), false_alarm=0.1, by_row=True)
    chance = stats.chi2.sf(found.threshold / scale.ravel() ** 2, 1)
    assert inside(1 - (1 - chance).prod(), found.achieved)
    assert 0.6 < chance[:25].sum() / chance[25:].sum() < 1.6


@pytest.mark.slow
def test_a_monitors_faults_share_one_budget_whatever_their_dimension():
    faults = {"one": jgir.Step(sensor=[[1.0], [0.0]]), "two": jgir.Impulse()}
    monitor = jgir.Monitor(plants.model(), jgir.Kalman(), faults, window=10)
    runs, fresh = (jgir.simulate(monitor.model, seed, rows=60, runs=4000) for seed in (0, 1))
    found = jgir.calibrate(monitor, runs, false_alarm=0.1, confidence=0.999)
    peaks = np.asarray(monitor.batch(fresh.y, fresh.u).statistic).max(axis=1)
    over = peaks > np.array(list(found.threshold.values()))
    assert found.threshold["two"] > found.threshold["one"]
    assert inside(over.any(axis=1).mean(), found.achieved)
    assert 0.7 < over[:, 0].mean() / over[:, 1].mean() < 1.4


@pytest.mark.parametrize(
    ("ys", "options", "message"),
    [
        (white(200, 50), {"false_alarm": 0.001}, "3,000 runs of 50 rows, and there are 200"),
        (white(10_000), {"mean_time": 1e5}, "300,000 rows, and there are 10,000"),
        (white(10_000), {"false_alarm": 0.05}, "give rows"),
        (white(200, 50), {}, "exactly one"),
        (white(200, 50), {"false_alarm": 0.1, "per_row": 0.1}, "exactly one"),
        (white(200, 50), {"false_alarm": 5}, "false_alarm must be a number above 0 and below 1"),
        (white(10_000), {"per_row": 0.1, "by_row": True}, "by_row needs 128 runs"),
        (white(200, 50) * np.nan, {"false_alarm": 0.1}, "is 0 on all the healthy data"),
        (functools.partial(jgir.simulate, WHITE, rows=50), {"per_row": 0.1}, "runs must be given"),
    ],
)
def test_what_cannot_be_calibrated_is_refused(ys, options, message):
    with pytest.raises(jgir.InputError, match=message):
        jgir.calibrate(SQUARES, ys, **options)
