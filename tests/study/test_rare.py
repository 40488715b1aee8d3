"""Rare chances, against those that are known exactly. The plant is white noise."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jgir
from jgir._core.programs import FromNormals

ROWS, RUNS = 10, 60_000
MODEL = jgir.Model(A=[[0.0]], C=[[1.0]], Q=[[0.0]], R=[[1.0]], P0=[[0.0]])
BIAS = jgir.Step(sensor=[[1.0]])
SINGLE = jgir.Detector(MODEL, jgir.Kalman(), BIAS, 0)
HEALTHY = partial(jgir.simulate, MODEL, rows=ROWS)
slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error::jgir.ModelWarning")


def in_any_row(chance):
    return -np.expm1(ROWS * np.log1p(-chance))


def assert_near(found, truth):
    """Twice the interval's width in the log, so that no seed is lucky."""
    assert found.low < found < found.high < 2.5 * found
    assert abs(np.log(truth / found)) < 2 * np.log(found.high / found)


def test_a_threshold_has_its_chance_within_the_runs_allowed():
    calls = []
    options = {"runs": RUNS, "progress": lambda *counts: calls.append(counts)}
    found = jgir.calibrate(SINGLE, HEALTHY, false_alarm=1e-7, rare=True, **options)
    assert found.achieved == pytest.approx(1e-7, rel=0.01)
    assert_near(found.achieved, in_any_row(stats.chi2.sf(found.threshold, 1)))
    done = np.array(calls)[:-1, 0]
    assert (np.diff(done) > 0).all()
    assert 0.8 * RUNS < done[-1] <= RUNS == calls[-1][0] == calls[-1][1]


@slow
@pytest.mark.parametrize(
    ("options", "threshold", "per_row"),
    [
        ({"noise": jgir.noise.StudentT(5)}, 900, 2 * stats.t.sf((900 * 5 / 3) ** 0.5, 5)),
        ({"noise": jgir.noise.Uniform()}, 3 * (1 - 1e-4) ** 2, 1e-4),
        ({"noise": jgir.noise.Outliers(0.01, 3)}, 200, 0.01 * stats.chi2.sf(200 / 9, 1)),
        # Only the noisier of two plants gets there, and which one it is comes from the key.
        ({"plant": [MODEL, MODEL.replace(R=[[4.0]])]}, 120, stats.chi2.sf(30, 1) / 2),
    ],
    ids=["student", "uniform", "outliers", "family"],
)
def test_false_alarms_under_other_noise(options, threshold, per_row):
    healthy = partial(HEALTHY, **options)
    found = jgir.evaluate(SINGLE, threshold, healthy=healthy, rare=True, runs=100_000)
    assert_near(found.false_alarm, in_any_row(per_row))


@slow
def test_missed_faults_at_random_onsets():
    onset = partial(jax.random.randint, shape=(), minval=0, maxval=ROWS - 3)
    faulty = partial(HEALTHY, fault=BIAS, theta=[9.0], onset=onset)
    found = jgir.evaluate(SINGLE, 49, faulty=faulty, within=2, rare=True, runs=RUNS)
    assert_near(found.missed, stats.norm.cdf(-2) ** 3)
    assert (found.detection, found.detection.low) == (1 - found.missed, 1 - found.missed.high)
    assert found.delay < 0.1


@slow
def test_a_chance_too_small_to_reach_is_bounded():
    faulty = partial(HEALTHY, fault=BIAS, theta=[30.0], onset=2)
    missed = jgir.evaluate(SINGLE, 49, faulty=faulty, within=2, rare=True, runs=30_000).missed
    assert missed == 0 < missed.high < 1e-12


@slow
def test_a_monitors_faults_share_the_chance():
    model = jgir.Model(A=[[0.0]], C=[[0.0], [0.0]], Q=[[0.0]], R=np.eye(2), P0=[[0.0]])
    faults = {"a": jgir.Step(sensor=[[1.0], [0.0]]), "b": jgir.Step(sensor=[[0.0], [1.0]])}
    monitor = jgir.Monitor(model, jgir.Kalman(), faults, window=0)
    healthy = partial(jgir.simulate, model, rows=ROWS)
    found = jgir.calibrate(monitor, healthy, false_alarm=1e-6, rare=True, runs=100_000)
    assert_near(found.achieved, in_any_row(stats.chi2.sf([*found.threshold.values()], 1).sum()))


@slow
def test_a_nonlinear_plant_under_control_agrees_with_counting():
    model = jgir.NonlinearModel(
        lambda x, u, _: 0.8 * jnp.sin(x) + u,
        lambda x, u, _: x,
        Q=[[0.1]],
        R=[[0.1]],
        P0=[[0.1]],
        x0=[0.0],
    )
    noise, controller = jgir.noise.RandomWalk(sensor=[[0.05]]), jgir.PI([[0.2]], [[0.02]])
    healthy = partial(
        jgir.simulate, model, u=np.zeros((ROWS, 1)), noise=noise, controller=controller
    )
    test = jgir.Pipeline(model, jgir.Reweighted(jgir.Kalman()), jgir.CUSUM())
    found = jgir.calibrate(test, healthy, false_alarm=2e-3, rare=True, runs=30_000)
    counted = jgir.evaluate(test, found, healthy=healthy, runs=100_000).false_alarm
    assert_near(found.achieved, counted)


@slow
def test_the_leap_of_a_robust_filter_is_found():
    """Clipping holds h at 9, until a third outlier in a row is believed.

    The repeats spread widely here, so some seeds warn. The figure must hold all the same.
    """
    clipped = jgir.Detector(MODEL, jgir.Robust(jgir.Kalman(), 3.0, patience=2), BIAS, 0)
    healthy = partial(HEALTHY, noise=jgir.noise.Outliers(0.01, 20))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* repeats disagree")
        found = jgir.evaluate(clipped, 150, healthy=healthy, rare=True)
    beyond, far = (0.99 * stats.chi2.sf(h, 1) + 0.01 * stats.chi2.sf(h / 400, 1) for h in (9, 150))
    assert_near(found.false_alarm, (ROWS - 2) * beyond**2 * far)


@slow
def test_a_plateau_is_admitted():
    def score(E, d):
        return jnp.minimum(d[0] ** 2, 9)

    capped = jgir.Detector(MODEL, jgir.Kalman(), BIAS, 0, score=score)
    with pytest.warns(jgir.ModelWarning, match="cannot be trusted: .* plateau"):
        found = jgir.calibrate(capped, HEALTHY, false_alarm=1e-7, rare=True, runs=10_000)
    assert found.threshold > 9
    assert found.achieved.high == pytest.approx(in_any_row(stats.chi2.sf(9, 1)), rel=0.3)


@slow
def test_float32_has_gaussian_tails_but_no_others():
    with jax.enable_x64(False):
        model = jgir.Model(A=[[0.0]], C=[[1.0]], Q=[[0.0]], R=[[1.0]], P0=[[0.0]])
        detector = jgir.Detector(model, jgir.Kalman(), jgir.Step(sensor=[[1.0]]), 0)
        healthy = partial(jgir.simulate, model, rows=ROWS)
        found = jgir.evaluate(detector, 45, healthy=healthy, rare=True, runs=100_000)
        assert_near(found.false_alarm, in_any_row(stats.chi2.sf(45, 1)))
        heavy = partial(healthy, noise=jgir.noise.StudentT(5))
        with pytest.warns(jgir.ModelWarning, match="float32"):
            jgir.calibrate(detector, heavy, false_alarm=1e-7, rare=True, runs=20_000)


@slow
def test_draws_are_replaced_and_one_key_still_gives_one_draw():
    def draw(key):
        a, b = jax.random.split(key)
        same = [jax.random.normal(a, (2,)) for _ in range(2)]
        return same, jax.random.uniform(b, minval=2, maxval=4), jax.random.randint(b, (), 0, 10**6)

    key = jax.random.key(0)
    with warnings.catch_warnings(action="error"):
        function = FromNormals(draw, key)
    same, uniform, whole = function(key, jnp.array([7.0, -1.0, 0.5]))
    assert function.count == 3
    assert_array_equal(same, [[7, -1], [7, -1]])
    assert_allclose(uniform, 2 + 2 * stats.norm.cdf(0.5))
    assert whole == draw(key)[2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ys": np.zeros((5, ROWS, 1))}, "needs a simulator"),
        ({"runs": 100}, "runs must be"),
        ({"false_alarm": None, "per_row": 1e-6}, "takes false_alarm"),
        ({"false_alarm": 1e-20}, "1e-12 or more"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(jgir.InputError, match=message):
        jgir.calibrate(SINGLE, **{"ys": HEALTHY, "false_alarm": 1e-7, "rare": True} | options)
