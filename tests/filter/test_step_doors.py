"""The public step, and a plant, a filter, a test and a score written as a user would."""

import functools
import pydoc

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import plants
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jgir

ROWS = 30
PLANT = oracles.random_plant(0, rows=ROWS)
Y, U = oracles.random_log(0, ROWS)


def test_a_scan_of_the_step_is_the_papers_statistic():
    pipeline = jgir.Pipeline(jgir.Model(**PLANT), jgir.HInfinity(0.03), jgir.GIR(jgir.Step(), 6))
    state, (innovations, h) = lax.scan(pipeline.step, pipeline.init(), jgir.Sample(Y, U))
    filtered = oracles.run_filter(PLANT, Y, U, 0.03)
    expected = oracles.search(
        PLANT, filtered, oracles.SHAPES["Step"], np.eye(3), np.zeros((2, 3)), 6
    )
    assert state.status.ok
    assert_allclose(h, expected.statistic, rtol=1e-6, atol=1e-9)
    assert_allclose(innovations.raw, np.nan_to_num(filtered.innovation), atol=1e-10)
    assert_allclose(jax.jit(pipeline.run)(jgir.Sample(Y, U))[1], h, rtol=1e-9)
    state, (_, past_the_end) = jax.jit(pipeline.step)(state, jgir.Sample(Y[0], U[0]))
    assert (state.status.cause, past_the_end) == (jgir.Status.EXHAUSTED, np.inf)


def test_a_value_is_missing_by_its_mask_alone():
    pipeline = jgir.Pipeline(jgir.Model(**PLANT), jgir.Kalman(), jgir.GIR(jgir.Step(), 6))
    masked = jgir.Sample(np.nan_to_num(Y, nan=1e9), U, seen=~np.isnan(Y))
    run = jax.jit(pipeline.run)
    assert_array_equal(run(masked)[1], run(jgir.Sample(Y, U))[1])


class Pendulum(jgir.AbstractPlant):
    x0: jax.Array
    P0: jax.Array
    outputs = 1

    def observe(self, x, P, row, sample):
        def h(x):
            return jnp.sin(x[:1])

        return h(x), row | {"C": jax.jacobian(h)(x), "R": jnp.array([[0.01]])}

    def predict(self, x, P, row, sample):
        def f(x):
            return x + sample.dt * jnp.array([x[1], sample.u[0] - 9.81 * jnp.sin(x[0])])

        return f(x), row | {"A": jax.jacobian(f)(x), "Q": jnp.diag(jnp.array([1e-4, 1e-2]))}


@pytest.mark.parametrize(
    ("filter", "expected"),
    [
        (jgir.Kalman(), [0.388502504932, -3.525264631316]),  # filterpy's extended filter
        (jgir.HInfinity(1.0), [0.390873664335, -3.322206299711]),  # a NumPy loop
    ],
)
def test_a_plant_of_ones_own_gives_the_extended_filters(filter, expected):
    k = np.arange(30.0)[:, None]
    y = 0.8 * np.cos(0.25 * k) + 0.05 * np.sin(1.7 * k)
    pipeline = jgir.Pipeline(Pendulum(jnp.array([1.0, 0.0]), 0.1 * jnp.eye(2)), filter)
    samples = jgir.Sample(y, np.cos(0.3 * k), dt=np.full(30, 0.1))
    assert_allclose(pipeline.run(samples, lambda _, new, __: new.x)[1][-1], expected, atol=1e-10)


class LearnsR(jgir.AbstractFilter):
    """Scales R by a running mean of the squared innovations."""

    def init_memory(self, model):
        return jnp.ones(())

    def adapt_row(self, memory, row, P, innovation, seen):
        memory = 0.9 * memory + 0.1 * (innovation**2).mean() / 0.01
        return memory, row | {"R": memory * row["R"]}


def varying_r(y, u):
    """The R that `LearnsR` should use at each row, by a plain loop."""
    A, B, C, Q, R, P = (np.asarray(getattr(plants.model(), x)) for x in (*"ABCQR", "P0"))
    x, level, used = np.zeros(2), 1.0, []
    for k in range(len(y)):
        innovation = y[k] - C @ x
        level = 0.9 * level + 0.1 * np.mean(innovation**2) / 0.01
        used.append(level * R)
        K = P @ C.T @ np.linalg.inv(C @ P @ C.T + used[-1])
        x, P = A @ (x + K @ innovation) + B @ u[k], A @ (P - K @ C @ P) @ A.T + Q
    return np.array(used)


@pytest.mark.slow
def test_a_gain_that_depends_on_the_data_on_every_path():
    logs = [plants.log(("a", 20, 0.3 * seed), seed=seed, rows=ROWS) for seed in range(9)]
    (y, u), fault = logs[3], plants.faults()["a"]
    detector = jgir.Detector(plants.model(), LearnsR(), fault, 6)
    known = jgir.Detector(plants.model().replace(R=varying_r(y, u)), jgir.Kalman(), fault, 6)
    expected, (ys, us) = known(y, u).statistic, map(np.stack, zip(*logs, strict=True))
    state = detector.init()
    for k in range(ROWS):
        state, streamed = detector.step(state, y[k], u[k])
    monitor = jgir.Monitor(plants.model(), LearnsR(), {"a": fault}, {"a": 1e9}, window=6)
    assert_allclose(streamed.statistic, expected[-1], rtol=1e-8)
    for found in (detector(y, u).statistic, detector.batch(ys, us).statistic[3]):
        assert_allclose(found, expected, rtol=1e-8)
    assert_allclose(monitor.detect(y, u).statistic[:, 0], expected, rtol=1e-8)
    batch = jgir.run_filter_batch(plants.model(), LearnsR(), ys, us)
    alone = jgir.run_filter(known.model, jgir.Kalman(), y, u)
    assert_allclose(batch.filtered_state[3], alone.filtered_state, atol=1e-10)


@pytest.mark.slow
def test_a_checkpoint_keeps_the_memory_of_a_filter_of_ones_own(tmp_path):
    monitor, (y, u) = plants.monitor(jgir.Robust(LearnsR())), plants.log()
    watcher = monitor.watch()
    watcher.feed(y[:200], u[:200])
    jgir.save_checkpoint(tmp_path / "state", watcher)
    resumed = jgir.load_checkpoint(tmp_path / "state", monitor).feed(y[200:], u[200:])
    assert_array_equal(resumed.statistic, monitor.detect(y, u).statistic[200:])


def one_sided(E, d):
    return jnp.maximum(d[0], 0) ** 2 / E[0, 0]


@pytest.mark.slow
def test_a_score_from_e_and_d():
    model = jgir.Model(A=[[0.0]], C=[[1.0]], Q=[[0.0]], R=[[1.0]], P0=[[0.0]])
    detector = jgir.Detector(model, jgir.Kalman(), jgir.Step(sensor=[[1.0]]), 4, score=one_sided)
    ys = np.random.default_rng(0).normal(size=(3, 20, 1))
    expected = [
        [
            max(max(y[r : k + 1].sum(), 0) ** 2 / (k + 1 - r) for r in range(max(k - 4, 0), k + 1))
            for k in range(20)
        ]
        for y in ys
    ]
    assert_allclose(detector.batch(ys).statistic, expected, atol=1e-12)
    assert_allclose(detector(ys[0]).statistic, expected[0], atol=1e-12)
    simulator = functools.partial(jgir.simulate, model, rows=1)
    threshold = jgir.calibrate(detector, simulator, runs=4000, false_alarm=0.05).threshold
    assert threshold == pytest.approx(1.645**2, rel=0.15)
    with pytest.raises(jgir.InputError, match="no score"):
        jgir.gaussian_threshold(detector, false_alarm=0.05, rows=10)


class Cusum(jgir.AbstractTest):
    def init(self, plant):
        return jnp.zeros(plant.outputs)

    def step(self, state, innovation):
        state = jnp.maximum(state + innovation.white - 0.5, 0)
        return state, state.max()


@pytest.mark.slow
def test_a_test_of_ones_own():
    (y, u), model = plants.log(("a", 20, 1.0), rows=ROWS), plants.model()
    sums, expected = np.zeros(2), []
    for white in np.asarray(jgir.run_filter(model, jgir.Kalman(), y, u).whitened):
        sums = np.maximum(sums + white - 0.5, 0)
        expected.append(sums.max())
    found = jgir.Pipeline(model, jgir.Kalman(), Cusum()).run(jgir.Sample(y, u))[1]
    assert_allclose(found, expected, atol=1e-10)


def test_a_shape_that_its_generator_does_not_give_is_refused():
    class Slip(jgir.Step):
        def shape(self, age):
            return jnp.where(age < 7, 1.0, 0.5)

    with pytest.raises(jgir.InputError, match=r"'f'.*age 7 they give 0\.5 and 1"):
        jgir.Monitor(plants.model(), jgir.Kalman(), {"f": Slip()})


def test_results_print_their_numbers():
    found = jgir.Detector(plants.model(), jgir.Kalman(), jgir.Step(), 6)(*plants.log(rows=ROWS))
    assert f"{float(found.statistic[-1]):.4f}"[:5] in repr(found) and "cause=0" in str(found)
    assert "stable=65.6" in repr(jgir.alpha_limits(jgir.paper.model(), rows=400))
    assert "step(state" in pydoc.render_doc(jgir.paper.detector().step, renderer=pydoc.plaintext)
