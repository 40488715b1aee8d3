import functools

import design_cases as dense
import jax
import numpy as np
import pytest
import scipy.linalg

import jgir

ROWS, ONSET = 48, 20
RNG = np.random.default_rng(5)
TURN = np.linalg.qr(RNG.normal(size=(3, 3)))[0]
WAVE = np.cos(np.pi / 8 * np.arange(ROWS))[:, None, None]


def varying(matrix):
    """So that all the cases share their programs."""
    return np.broadcast_to(matrix, (ROWS, *np.shape(matrix)[-2:]))


FAULT = jgir.Step(varying([[0.3], [0.2], [-0.4]]), varying([[0.5], [-1.0], [0.2]]))


def turned(A, C):
    """In coordinates in which only rounding error separates a cancellation from a signal."""
    return dense.varying_plant(ROWS).replace(A=varying(TURN @ A @ TURN.T), C=varying(C @ TURN.T))


def case(name):
    model, state, sensor = dense.varying_plant(ROWS), np.zeros((3, 1)), np.zeros((3, 1))
    rng, last_two = np.random.default_rng(1), np.array([[0, 1.0, 0], [0, 0, 1], [0, 1, 1]])
    if name in ("state", "both"):
        state = rng.normal(size=(ROWS, 3, 1))
    if name in ("sensor", "both"):
        sensor = np.array([[1.0], [0.7], [0]]) + WAVE * np.array([[0], [0.3], [0]])
    if name == "fading":
        state, sensor = np.array([[1.0], [0], [0.5]]), WAVE * np.array([[1.0], [0.7], [0]])
    if name == "late":
        A = np.array([[0.5, 0, 0], [1, 0.6, 0], [0, 1, 0.7]])
        model, state = turned(A, last_two), TURN[:, :1]
    if name == "never":
        model, state = turned(np.diag([0.1, 0.9, 0.8]), last_two), TURN[:, :1]
    return model, {"state": varying(state), "sensor": varying(sensor)}


CASES = ["state", "sensor", "both", "fading", "late", "never"]


@functools.cache
def logs(name):
    """A faulty log with gaps, and the same under an input of 1e6 times the noise."""
    (model, where), rng = case(name), np.random.default_rng(2)
    y = np.array(jgir.simulate(model, 0, fault=FAULT, onset=ONSET, theta=[1.0]).y)
    y[rng.random(y.shape) < 0.15], y[30:34] = np.nan, np.nan
    push = dense.effect(model, ROWS, **where) @ (2e5 * rng.normal(size=ROWS))
    return np.stack([y, y + push.reshape(y.shape)])


def decoupled(name):
    model, where = case(name)
    return jgir.add_unknown_input(model, **where)


def parity(name, seen):
    """The covariance of the values seen, and the columns along which they are arbitrary."""
    model, where = case(name)
    first, free = dense.first_state(model, ROWS), dense.effect(model, ROWS, **where)
    covariance = dense.noise_covariance(model, ROWS) + first @ np.asarray(model.P0) @ first.T
    return covariance[np.ix_(seen, seen)], free[seen] * (np.abs(free[seen]) > 1e-12)


@pytest.mark.parametrize("name", CASES)
def test_kalman_gives_the_likelihood_ratio_of_the_definition(name):
    ys = logs(name)
    seen = ~np.isnan(ys[0].ravel())
    W = dense.whitener(*parity(name, seen))
    effect = dense.effect(case(name)[0], ROWS, FAULT.state, FAULT.sensor)[seen]
    G = W @ effect @ (np.arange(ROWS)[:, None] >= np.arange(ROWS - 41, ROWS))
    E = (G**2).sum(axis=0)
    h = (G.T @ W @ ys[0].ravel()[seen]) ** 2 / np.where(E > 1e-12, E, np.inf)
    detector = jgir.Detector(decoupled(name), jgir.Kalman(), FAULT, 40)
    quiet, pushed = (detector(y).statistic for y in ys)
    np.testing.assert_allclose(quiet[-1], h.max(), rtol=1e-8)
    np.testing.assert_allclose(pushed, quiet, rtol=1e-6, atol=1e-6)
    assert h.max() > 30


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_clipping_and_h_infinity_are_decoupled_too(name):
    filter = jgir.Robust(jgir.HInfinity(0.05, bridge_gaps=True), 1.5)
    detector = jgir.Detector(decoupled(name), filter, FAULT, 40)
    quiet, pushed = (detector(y).statistic for y in logs(name))
    np.testing.assert_allclose(pushed, quiet, rtol=1e-6, atol=1e-6)
    assert quiet.max() > 10


@pytest.mark.parametrize("name", CASES)
def test_a_fault_that_the_input_can_mimic_leaves_exactly_nothing(name):
    (model, where), y = case(name), logs(name)[1]
    fault = jgir.Step(**{key: 0.3 * M for key, M in where.items()})
    found = jgir.Detector(jgir.add_unknown_input(model, **where), jgir.Kalman(), fault, 40)(y)
    assert not found.statistic.any() and not found.identifiable.any()


@pytest.mark.slow
def test_batches_and_streams_agree():
    ys, detector = logs("late"), jgir.Detector(decoupled("late"), jgir.Kalman(), FAULT, 40)
    expected, state = detector(ys[0]).statistic, detector.init()
    np.testing.assert_allclose(detector.batch(ys).statistic[1], expected, 1e-6, 1e-6)
    for y, h in zip(ys[1], expected, strict=True):
        state, found = detector.step(state, y)
        np.testing.assert_allclose(found.statistic, h, 1e-6, 1e-6)


@pytest.mark.slow
def test_runs_with_gaps_of_their_own_and_gradients():
    ys, model = logs("both"), decoupled("both")
    detector, many = jgir.Detector(model, jgir.Kalman(), FAULT, 40), np.repeat(ys, 4, axis=0)
    many[::4, 5, 0], many[1:4, 7] = np.nan, np.nan
    found = detector.batch(many).statistic
    np.testing.assert_allclose(found[4], detector(many[0]).statistic, 1e-6, 1e-6)

    def h(alpha):
        return jgir.Detector(model, jgir.HInfinity(alpha), FAULT, 40)(ys[0]).statistic[-1]

    np.testing.assert_allclose(jax.grad(h)(0.05), (h(0.0501) - h(0.0499)) / 2e-4, 1e-4)


@pytest.mark.slow
def test_the_likelihood_is_that_of_the_readings_that_are_left():
    model, where = case("sensor")
    ys = logs("sensor")
    seen = ~np.isnan(ys[0].ravel())
    covariance, free = parity("sensor", seen)
    T = scipy.linalg.null_space(free.T).T
    z, S = T @ ys[0].ravel()[seen], T @ covariance @ T.T
    expected = -(z @ np.linalg.solve(S, z) + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
    found = jgir.run_filter(jgir.add_unknown_input(model, **where), jgir.Kalman(), ys[1])
    np.testing.assert_allclose(found.log_likelihood, expected, 1e-8)
    assert np.isfinite(found.whitened).sum() == len(T)


def test_distinguishability_projects_them_out():
    (model, where), faults = case("both"), [FAULT, jgir.Ramp(sensor=[[0.0], [0], [1]])]
    faults.append(jgir.Step(**where))
    found = jgir.distinguishability(jgir.add_unknown_input(model, **where), faults, rows=10)
    np.testing.assert_allclose(found, dense.dense_table(model, faults, 10, where), 1e-7, 1e-9)
    assert found[0, 2] > 0 and not found[2].any()


LOAD = np.array([[1.0], [0.4]])


def plant():
    C = [[1, 0.2], [0.3, 1], [1, -1]]
    noise = {"Q": 1e-3 * np.eye(2), "R": 0.01 * np.eye(3), "P0": 0.01 * np.eye(2)}
    return jgir.Model(A=[[0.7, 0.2], [-0.1, 0.6]], C=C, **noise)


def monitor(state=LOAD, sensor=None):
    model = jgir.add_unknown_input(plant(), state=state, sensor=sensor)
    faults = {name: jgir.ChannelFault(model, output=i) for i, name in enumerate("abc")}
    faults["load"] = jgir.Step(state=0.7 * LOAD)
    return jgir.Monitor(model, jgir.Kalman(), faults, dict.fromkeys(faults, 35.0), window=20)


def loaded(size):
    y, load = np.array(jgir.simulate(plant(), 3, rows=300).y), np.random.default_rng(0).random(300)
    return y + (dense.effect(plant(), 300, LOAD) @ (size * load)).reshape(y.shape)


@pytest.mark.slow
def test_a_monitor_finds_the_same_events_under_any_load_and_resumes(tmp_path):
    ys = [loaded(0), loaded(1e5)]
    for y in ys:
        y[100:, 2] += 1
        y[200:, 0] += 1.5
        y[149:151, :2] = y[40, 1] = np.nan
    quiet, pushed = (monitor().detect(y) for y in ys)
    assert [(x.fault, x.kind, x.onset) for x in pushed.events] == [
        ("c", "step", 100),
        ("a", "step", 200),
    ]
    np.testing.assert_allclose(*([x.theta for x in one.events] for one in (quiet, pushed)), 1e-6)
    watcher = monitor().watch()
    watcher.feed(ys[1][:150])
    jgir.save_checkpoint(tmp_path / "state", watcher)
    assert (
        jgir.load_checkpoint(tmp_path / "state", monitor()).feed(ys[1][150:]).events
        == (pushed.events[1:])
    )
    plain = monitor()
    plain = jgir.Monitor(
        plain.model.replace(unknown=None), plain.filter, plain.faults, plain.thresholds, window=20
    )
    with pytest.raises(jgir.InputError, match="another monitor"):
        jgir.load_checkpoint(tmp_path / "state", plain)


@pytest.mark.slow
def test_a_hidden_fault_is_reported_as_unseen():
    found = monitor().detect(loaded(1e5))
    assert found.verdict == "inconclusive" and not found.events
    assert found.reasons == ("Nothing here responds to load: the statistic is 0 in every row.",)
    assert "No sensor responds to load." in monitor().blind_spots()
    detector = monitor().detector("load")
    with pytest.raises(jgir.InputError, match="no sensor sees"):
        jgir.calibrate(detector, loaded(1.0), per_row=0.1)


@pytest.mark.slow
def test_degrees_of_freedom_and_outputs_that_are_all_used_up():
    def threshold(fault, sensor):
        model = jgir.add_unknown_input(plant(), sensor=sensor)
        detector = jgir.Detector(model, jgir.Kalman(), jgir.Impulse(sensor=fault), 0)
        return jgir.gaussian_threshold(detector, false_alarm=0.01, rows=1)

    # Of three biases two are left, and chi-square with two degrees has a closed form.
    np.testing.assert_allclose(threshold(TURN, np.ones((3, 3))), -2 * np.log(0.01), 1e-2)
    with pytest.raises(jgir.InputError, match="no sensor sees"):
        threshold(TURN, TURN + 1)


def test_simulation_leaves_them_at_zero_and_disturbances_may_follow():
    model = jgir.add_unknown_input(plant(), state=LOAD)
    model = jgir.add_disturbance(model, sensor=[[0.1], [0], [0]], pole=0.5)
    model = jgir.add_unknown_input(model, sensor=[[0], [0], [1.0]])
    np.testing.assert_array_equal(model.unknown, np.eye(5)[:, [2, 4]])
    x = np.asarray(jgir.simulate(model, 0, rows=10).x)
    assert x.any(axis=0).tolist() == [True, True, False, True, False]


@pytest.mark.slow
def test_what_cannot_be_exact_is_refused():
    model, y = jgir.add_unknown_input(plant(), state=LOAD), loaded(0)
    with pytest.raises(jgir.InputError, match="a fault in A or C"):
        jgir.Detector(model, jgir.Kalman(), jgir.Step(parameters=["A[0,0]"]))(y)
    # From the input to each sensor there is a zero at 1.5.
    model = plant().replace(A=[[0.5, 0], [1, 0]], C=np.tile([[1, -1.5]], (3, 1)))
    with pytest.raises(jgir.FilterError, match="unstable zeros"):
        jgir.run_filter(jgir.add_unknown_input(model, state=[[1.0], [0]]), jgir.Kalman(), y)


def test_a_fast_unstable_zero_fails_before_its_rounding_error_alarms():
    model = turned(np.eye(3, k=-1), np.tile([[1, -20.0, 0]], (3, 1)))
    model = jgir.add_unknown_input(
        model, state=varying(TURN[:, :1]), sensor=varying(0 * TURN[:, :1])
    )
    with pytest.raises(jgir.FilterError, match="unstable zeros") as failure:
        jgir.Detector(model, jgir.Kalman(), FAULT, 40)(logs("late")[0])
    assert failure.value.row < 12
