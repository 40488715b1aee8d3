"""Evaluation, against figures counted run by run from the single-log search."""

import functools
from statistics import NormalDist

import jax
import numpy as np
import pytest
from scipy import stats

import jgir
from jgir._study.evaluation import Evaluation, clustered_share

ROWS, RUNS, WITHIN, THRESHOLD = 40, 30, 4, 9.0
MODEL = jgir.Model(A=[[0.8]], C=[[1.0]], Q=[[0.1]], R=[[1.0]], P0=[[0.3]])
DETECTOR = jgir.Detector(MODEL, jgir.Kalman(), jgir.Impulse(), window=8)


def random_onset(key):
    return jax.random.randint(key, (), 5, 30)


healthy_runs = functools.partial(jgir.simulate, MODEL, rows=ROWS)
faulty_runs = functools.partial(healthy_runs, fault=jgir.Impulse(), theta=[3.0], onset=random_onset)


@pytest.fixture(scope="module")
def data():
    return {"healthy": healthy_runs(1, runs=RUNS), "faulty": faulty_runs(2, runs=RUNS)}


def by_hand(ys, onsets, threshold):
    """Delay, onset error and size error of each detected run."""
    figures, level = [], np.broadcast_to(threshold, ROWS)
    for y, onset in zip(np.asarray(ys), np.asarray(onsets), strict=True):
        found = jax.device_get(DETECTOR(y))
        window = range(onset + 1, onset + WITHIN + 1)
        alarms = [k for k in window if found.statistic[k] > level[k]]
        if alarms:
            k = max(window, key=(found.statistic / level).__getitem__)
            errors = abs(found.onset[k] - onset), abs(found.theta[k, 0] - 3)
            figures.append((alarms[0] - onset, *errors))
    return np.array(figures)


@pytest.mark.parametrize("threshold", [THRESHOLD, np.linspace(5, 12, ROWS)], ids=["one", "by row"])
def test_figures_match_a_count_by_hand(data, threshold):
    found = jgir.evaluate(DETECTOR, threshold, within=WITHIN, **data)
    expected = by_hand(data["faulty"].y, data["faulty"].onset, threshold)
    assert 5 < len(expected) < RUNS
    interval = stats.binomtest(len(expected), RUNS).proportion_ci()
    assert found.detection.value == len(expected) / RUNS
    assert (found.detection.low, found.detection.high) == pytest.approx(interval)
    means = [x.value for x in (found.delay, found.onset_error, *found.size_error)]
    assert means == pytest.approx(expected.mean(axis=0))
    interval = stats.ttest_1samp(expected[:, 0], 0).confidence_interval()
    assert (found.delay.low, found.delay.high) == pytest.approx(interval)

    over = np.array([DETECTOR(y).statistic for y in data["healthy"].y]) > threshold
    assert found.false_alarm.value == over.any(axis=1).mean() > 0
    assert found.false_alarm_per_row.value == pytest.approx(over.mean())
    over = np.array([DETECTOR(y).statistic for y in data["faulty"].y]) > threshold
    early = [run[: k + 1].any() for run, k in zip(over, data["faulty"].onset, strict=True)]
    assert found.early_alarm.value == np.mean(early)


@pytest.mark.slow
def test_runs_with_their_own_gaps(data):
    ys, onsets = np.array(data["faulty"].y), data["faulty"].onset
    ys[np.random.default_rng(0).random(ys.shape) < 0.1] = np.nan
    found = jgir.evaluate(
        DETECTOR, THRESHOLD, faulty=(ys, None), onset=onsets, theta=[3.0], within=WITHIN
    )
    expected = by_hand(ys, onsets, THRESHOLD)
    assert found.size_error[0].value == pytest.approx(expected[:, 2].mean())
    assert found.false_alarm is None


@pytest.mark.slow
def test_simulated_runs_do_not_depend_on_the_chunk():
    sources = {"healthy": healthy_runs, "faulty": faulty_runs}
    whole, parts = (
        jgir.evaluate(DETECTOR, THRESHOLD, **sources, runs=59, key=3, within=WITHIN, chunk=chunk)
        for chunk in (None, RUNS)
    )
    assert str(whole) == str(parts)
    np.testing.assert_allclose(whole.healthy_peaks, parts.healthy_peaks, rtol=1e-10)
    np.testing.assert_allclose(whole.faulty_peaks, parts.faulty_peaks, rtol=1e-10)


def test_the_runs_that_fill_a_last_chunk_do_not_count(data):
    ys = np.concatenate([data["healthy"].y, data["faulty"].y[:-1]])
    one, two = (
        jgir.evaluate(DETECTOR, 1.0, healthy=(x, None), chunk=RUNS) for x in (ys[:RUNS], ys)
    )
    assert len(two.healthy_peaks) == 2 * RUNS - 1
    np.testing.assert_array_equal(two.healthy_peaks[:RUNS], one.healthy_peaks)


def test_simulated_runs_are_not_those_that_the_same_key_gives_elsewhere():
    drawn = jgir.evaluate(DETECTOR, 1.0, healthy=healthy_runs, runs=RUNS, key=1)
    given = jgir.evaluate(DETECTOR, 1.0, healthy=healthy_runs(1, runs=RUNS))
    assert not np.isclose(drawn.healthy_peaks, given.healthy_peaks).any()


@pytest.mark.parametrize(
    ("fault", "hits"),
    [(jgir.Impulse(), [11, 12, 13, 14]), (jgir.Impulse(sensor=[[1.0]]), [10, 11, 12, 13, 14])],
    ids=["state", "sensor"],
)
def test_the_rows_that_count_as_a_detection(data, fault, hits):
    detector = jgir.Detector(MODEL, jgir.Kalman(), fault, window=8)

    def counts(row):
        threshold = np.where(np.arange(ROWS) == row, 0, np.inf)
        faulty = (data["healthy"].y, None)
        return jgir.evaluate(detector, threshold, faulty=faulty, onset=10, within=WITHIN).detection

    assert [row for row in range(8, 17) if counts(row).value] == hits


def test_roc_interval_covers_the_true_rate():
    rng, normal = np.random.default_rng(0), NormalDist()
    truth = normal.cdf(1.5 - normal.inv_cdf(0.95))
    found = [
        Evaluation(
            0.95, healthy_peaks=rng.normal(size=200), faulty_peaks=rng.normal(1.5, size=2000)
        ).roc(0.05)
        for _ in range(200)
    ]
    assert np.mean([x.low <= truth <= x.high for x in found]) >= 0.93
    assert np.mean([x.value for x in found]) == pytest.approx(truth, abs=0.02)
    assert np.mean([x.high - x.low for x in found]) < 0.3


def test_interval_per_row_respects_bursts():
    rng = np.random.default_rng(0)
    found = [clustered_share((rng.random(100) < 0.1) * 0.2, 400, 0.95) for _ in range(300)]
    assert np.mean([x.low <= 0.02 <= x.high for x in found]) >= 0.9


@pytest.mark.slow
def test_a_failed_filter_raises(data):
    broken = jgir.Detector(MODEL, jgir.HInfinity(1e3), jgir.Impulse(), window=8)
    with pytest.raises(jgir.FilterError, match="largest alpha"):
        jgir.evaluate(broken, THRESHOLD, healthy=data["healthy"])


def test_a_deadline_past_the_end_warns(data):
    with pytest.warns(jgir.ModelWarning, match="passes the last row"):
        jgir.evaluate(DETECTOR, THRESHOLD, faulty=(data["faulty"].y, None), onset=ROWS - 2)


YS = np.zeros((RUNS, ROWS, 1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "healthy runs, faulty runs or both"),
        ({"healthy": YS}, "healthy must be a pair"),
        ({"healthy": (YS[0], None)}, "healthy: ys must have shape"),
        ({"healthy": (YS, None), "threshold": np.nan}, "threshold must be 0 or more"),
        ({"healthy": (YS, None), "threshold": [1.0, 2.0]}, "one per row"),
        ({"healthy": (YS, None), "runs": 5}, "only for a simulator"),
        ({"healthy": faulty_runs, "runs": RUNS}, "simulated with one"),
        ({"faulty": (YS, None)}, "onset must be given"),
        ({"faulty": (YS, None), "onset": [1, 2]}, "one row per faulty run"),
        ({"faulty": (YS, None), "onset": ROWS}, "onset must be a row"),
        ({"faulty": (YS, None), "onset": 5, "within": 0}, "within must be"),
        ({"faulty": (YS, None), "onset": 5, "theta": [1.0, 2.0]}, "theta must have shape"),
        ({"faulty": faulty_runs, "runs": RUNS, "onset": 5}, "onset differs"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(jgir.InputError, match=message):
        jgir.evaluate(DETECTOR, **({"threshold": THRESHOLD} | arguments))
