"""Studies of a `Pipeline`, the classical tests, scores, and tuning any number."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jgir

WHITE = jgir.Model(A=[[0.0]], C=[[1.0]], Q=[[0.0]], R=[[1.0]], P0=[[0.0]])
BIAS = jgir.Step(sensor=[[1.0]])
HEALTHY = partial(jgir.simulate, WHITE, rows=10)
FAULTY = partial(HEALTHY, fault=BIAS, onset=4, theta=[1.0])
slow = pytest.mark.slow


def pipeline(test, filter=None):
    return jgir.Pipeline(WHITE, filter or jgir.Kalman(), test)


def test_the_classical_tests_follow_their_formulas():
    model = jgir.Model(A=[[0.0]], C=[[0.0], [0.0]], Q=[[0.0]], R=4 * np.eye(2), P0=[[0.0]])
    y = oracles.random_log(0, 30, inputs=0)[0] * 3
    white, sums, cusum = y / 2, np.zeros((2, 2)), []
    for e in white:
        sums = np.where(np.isnan(e), sums, np.maximum(sums + np.array([e, -e]) - 0.3, 0))
        cusum.append(sums.max())
    squares = np.convolve(np.nansum(white**2, axis=1), np.ones(4))[:30]
    for test, expected in ((jgir.CUSUM(0.3), cusum), (jgir.ChiSquare(4), squares)):
        assert_allclose(jgir.Pipeline(model, jgir.Kalman(), test).run(jgir.Sample(y))[1], expected)


def test_a_pipeline_is_calibrated_and_evaluated():
    single = pipeline(jgir.ChiSquare(1))
    budget = jgir.calibrate(single, HEALTHY, runs=4000, false_alarm=0.1, confidence=0.999)
    assert (
        budget.achieved.low < 1 - stats.chi2.cdf(budget.threshold, 1) ** 10 < budget.achieved.high
    )
    found = jgir.evaluate(single, 4.0, faulty=FAULTY, within=2, runs=4000, confidence=0.999)
    assert found.missed.low < stats.ncx2.cdf(4, 1, 1) ** 3 < found.missed.high
    assert found.missed == pytest.approx(1 - found.detection)
    assert found.onset_error is found.size_error is None


@slow
def test_scores_of_a_pipeline_and_their_gradient():
    data = {"healthy": HEALTHY(0, runs=200), "faulty": FAULTY(1, runs=200), "within": 5}
    good, bad = (np.asarray(data[x].y[..., 0]) ** 2 for x in ("healthy", "faulty"))
    expected = (bad[:, 4:].max(axis=1) > np.sort(good.max(axis=1))[-11]).mean()
    assert jgir.detection_rate(pipeline(jgir.ChiSquare(1)), **data) == pytest.approx(expected)
    detector = jgir.Detector(WHITE, jgir.Kalman(), BIAS, 3)
    assert jgir.detection_rate(detector.pipeline(), **data) == jgir.detection_rate(detector, **data)

    def loss(slack):
        return jgir.detection_loss(pipeline(jgir.CUSUM(slack)), **data)

    assert_allclose(jax.grad(loss)(0.8), (loss(0.8 + 1e-7) - loss(0.8 - 1e-7)) / 2e-7, rtol=1e-4)


class OwnPlant(jgir.AbstractPlant):
    x0: jax.Array
    P0: jax.Array
    outputs: int = eqx.field(static=True, default=1)

    def observe(self, x, P, row, sample):
        return x, row | {"C": jnp.eye(1), "R": jnp.eye(1)}

    def predict(self, x, P, row, sample):
        return 0 * x, row | {"A": 0 * jnp.eye(1), "Q": 0 * jnp.eye(1)}


@slow
@pytest.mark.parametrize("test", [jgir.CUSUM(), jgir.GIR(BIAS, 3)], ids=["cusum", "gir"])
def test_a_plant_of_ones_own_is_studied_too(test):
    own = jgir.Pipeline(OwnPlant(jnp.zeros(1), jnp.zeros((1, 1))), jgir.Kalman(), test)
    found = [jgir.calibrate(x, HEALTHY, runs=200, false_alarm=0.1) for x in (own, pipeline(test))]
    assert found[0].threshold == pytest.approx(found[1].threshold)


class Formula(jgir.AbstractTest):
    function: object

    def init(self, plant):
        return None

    def step(self, state, innovation):
        return None, self.function(innovation.white)


@pytest.mark.parametrize(
    ("test", "error", "message"),
    [
        (None, jgir.InputError, "with no test"),
        (Formula(jnp.abs), jgir.InputError, "one number a row"),
        pytest.param(
            Formula(lambda e: jnp.log(e[0])), jgir.FilterError, "test Formula", marks=slow
        ),
    ],
)
def test_a_bad_test_is_named(test, error, message):
    with pytest.raises(error, match=message):
        jgir.calibrate(pipeline(test), np.full((40, 10, 1), -1.0), false_alarm=0.1)


@slow
def test_a_statistic_with_ties_keeps_its_budget():
    """It is 3 in a run with the chance 0.37, and 4 with 0.027."""
    count = pipeline(Formula(lambda e: jnp.select([e[0] ** 2 > 9, e[0] ** 2 > 4], [4, 3])))
    budget = jgir.calibrate(count, HEALTHY, runs=4000, false_alarm=0.1)
    assert 3 <= budget.threshold < 4
    assert budget.achieved.low < 1 - stats.chi2.cdf(9, 1) ** 10 < budget.achieved.high < 0.04


def signed(E, d):
    return d[0]


def upwards(E, d):
    return jnp.maximum(d[0], 0) ** 2 / jnp.maximum(E[0, 0], 1e-12)


@pytest.mark.parametrize(
    "call",
    [
        lambda detector, y: detector(y),
        pytest.param(lambda detector, y: detector.at_onset(y, onset=0), marks=slow),
        pytest.param(lambda detector, y: detector.batch(np.stack([y, y])), marks=slow),
        pytest.param(
            lambda _, y: jgir.Monitor(
                WHITE, jgir.Kalman(), {"bias": BIAS}, {"bias": 20.0}, window=3, score=signed
            ).detect(y),
            marks=slow,
        ),
    ],
)
def test_a_negative_score_is_blamed(call):
    with pytest.raises(jgir.FilterError, match="the score signed failed at row 2") as caught:
        call(jgir.Detector(WHITE, jgir.Kalman(), BIAS, 0, score=signed), np.c_[[0, 0, -1.0, 0]])
    assert caught.value.row == 2


@slow
@pytest.mark.parametrize(("unit", "threshold"), [(lambda h: 100 * h, 3000), (jnp.sqrt, 5.5)])
def test_a_monitor_alarms_by_its_score_in_any_unit(unit, threshold, tmp_path):
    def score(E, d):
        return unit(upwards(E, d))

    monitor = jgir.Monitor(WHITE, jgir.Kalman(), {"bias": BIAS}, window=20, score=score)
    monitor = monitor.with_thresholds({"bias": threshold})
    up, down = (HEALTHY(0, rows=150, fault=BIAS, onset=60, theta=[x]).y for x in (3.0, -3.0))
    (event,) = monitor.detect(up).events
    assert (event.onset, event.theta) == (60, pytest.approx([3], abs=0.7))
    assert not monitor.detect(down).events
    with pytest.raises(jgir.InputError, match="score of your own"):
        jgir.save_monitor(tmp_path / "m.toml", monitor, "y")
    jgir.save_checkpoint(tmp_path / "state", monitor.watch())
    plain = jgir.Monitor(WHITE, jgir.Kalman(), {"bias": BIAS}, {"bias": threshold}, window=20)
    with pytest.raises(jgir.InputError):
        jgir.load_checkpoint(tmp_path / "state", plain)


@slow
def test_a_monitors_score_sees_each_faults_own_entries():
    def score(E, d):
        return (d**2).mean() + len(E)

    faults = {"one": BIAS, "two": jgir.Impulse(sensor=[[1.0, 2.0]])}
    monitor, y = jgir.Monitor(WHITE, jgir.Kalman(), faults, window=3, score=score), HEALTHY(0).y
    each = np.column_stack([monitor.detector(name)(y).statistic for name in faults])
    assert_allclose(monitor.pipeline().run(jgir.Sample(y))[1], each)


def never(keys):
    raise AssertionError("simulated")


@pytest.mark.parametrize("wrong", ["clip", ("slack", "Z"), lambda x: x.test.net, lambda x: ()])
def test_a_wrong_parameter_is_refused_before_any_run(wrong):
    with pytest.raises(jgir.InputError, match=r"'slack'\), or a function|not there"):
        jgir.tune(pipeline(jgir.CUSUM()), healthy=never, faulty=never, parameters=wrong)


class Network(jgir.AbstractTest):
    layers: eqx.nn.MLP
    keep: float = 0.5

    def init(self, plant):
        return jnp.zeros(())

    def step(self, state, innovation):
        state = self.keep * state + innovation.white[0]
        return state, jax.nn.softplus(self.layers(jnp.stack([state, innovation.white[0]]))[0])


@slow
def test_a_network_and_a_plain_float_are_tuned():
    start = pipeline(Network(eqx.nn.MLP(2, 1, 4, 1, jnp.tanh, key=jax.random.key(3))))
    picked = ["keep", lambda x: x.test.layers]
    found = jgir.tune(start, healthy=HEALTHY, faulty=FAULTY, within=5, parameters=picked, steps=30)
    assert found.improved
    assert isinstance(found.detector, jgir.Pipeline)
    assert found.detector.test.keep > 0.5
    # No test beats the one that knows the fault's onset, size and sign.
    assert found.after.high > 0.55 and found.after.low < stats.norm.sf(1.645 - 6**0.5)


@slow
def test_a_monitors_clip_comes_down_to_the_outliers():
    healthy = partial(HEALTHY, noise=jgir.noise.Outliers(0.05, 10))
    faulty = partial(healthy, fault=BIAS, onset=4, theta=[2.0])
    start = jgir.Monitor(WHITE, jgir.Robust(jgir.Kalman(), 12.0), {"bias": BIAS}, window=5)
    found = jgir.tune(start, healthy=healthy, faulty=faulty, within=5, parameters="clip", steps=15)
    assert found.improved
    assert found.detector.filter.clip < 3
    assert type(found.detector.filter.filter) is jgir.Kalman


@slow
def test_theory_takes_a_monitor():
    model = jgir.Model(A=[[0.0]], C=[[0.0], [0.0]], Q=[[0.0]], R=np.diag([1.0, 4.0]), P0=[[0.0]])
    faults = {"a": jgir.Step(sensor=[[1.0], [0.0]]), "b": jgir.Step(sensor=[[0.0], [1.0]])}
    monitor = jgir.Monitor(model, jgir.Kalman(), faults, window=0)
    levels = jgir.gaussian_threshold(monitor, false_alarm=1e-7, rows=10)
    assert_allclose([*levels.values()], stats.chi2.isf(1e-7 / 20, 1), rtol=1e-6)
    sizes = jgir.detectable_size(monitor.with_thresholds(levels), power=0.9, within=0)
    size = levels["a"] ** 0.5 + stats.norm.ppf(0.9)
    assert sizes == pytest.approx({"a": size, "b": 2 * size})


@slow
def test_the_detectable_size_has_a_gradient():
    def size(x):
        model = jgir.Model(A=[[x[0]]], C=[[1.0]], Q=[[0.1]], R=[[x[1]]], P0=[[1.0]])
        return jgir.detectable_size(jgir.Detector(model, jgir.Kalman(), BIAS, 10), x[2])

    at, step = np.array([0.8, 0.5, 20.0]), 1e-6 * np.eye(3)
    slopes = [(size(at + d) - size(at - d)) / 2e-6 for d in step]
    value, gradient = jax.jit(jax.value_and_grad(size))(at)
    assert value == pytest.approx(size(at))
    assert_allclose(gradient, slopes, rtol=1e-5)
