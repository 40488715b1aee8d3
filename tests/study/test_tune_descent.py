"""Tuning from end to end, on a short version of the paper's example and on a plant of one state."""

import functools
import threading

import jax
import numpy as np
import optax
import pytest

import jgir
from jgir import paper
from jgir._study.tune.parameters import as_space
from jgir._study.tune.region import Region
from jgir._study.tune.scores import as_trial
from jgir._study.tune.tune import TuningHistory, _choose

RUNS, ROWS, STEPS = 120, 150, 20
healthy_runs = functools.partial(paper.simulate, rows=ROWS)


def detector(alpha):
    return jgir.Detector(paper.model(), jgir.HInfinity(alpha), jgir.Impulse(), window=30)


@functools.cache
def data(seed):
    # Simulated apart, these would be two programs to compile.
    sizes = np.outer(np.arange(2 * RUNS) >= RUNS, [0.6, 0])
    onsets = np.random.default_rng(seed).integers(40, ROWS - 10, 2 * RUNS)
    made = jax.device_get(healthy_runs(seed, runs=2 * RUNS, theta=sizes, onset=onsets))
    healthy, faulty = zip(np.split(made.y, 2), np.split(made.u, 2), strict=True)
    return {"healthy": healthy, "faulty": faulty, "onset": onsets[RUNS:]}


def tune(alpha, **options):
    return jgir.tune(detector(alpha), **(data(1) | {"steps": STEPS} | options))


@pytest.fixture(scope="module")
def result():
    return tune(1.0)


@pytest.mark.slow
def test_the_result_is_better_on_fresh_runs_and_stable(result):
    filter, model = result.detector.filter, paper.model()
    start = jgir.Detector(model, jgir.HInfinity(1.0, np.eye(2)), jgir.Impulse(), window=30)
    before, after = (jgir.detection_rate(x, **data(2)) for x in (start, result.detector))
    assert after > before + 0.3
    assert result.improved and result.gain.low < after - before <= result.gain.high + 0.05

    A, C, Q, R, P = (np.asarray(M) for M in (model.A, model.C, model.Q, model.R, model.P0))
    for _ in range(5000):
        information = np.linalg.inv(P) - np.asarray(filter.alpha * filter.S) + C.T @ C / R
        P = A @ np.linalg.inv(information) @ A.T + Q
    assert np.linalg.eigvalsh(information).min() > 0
    assert np.abs(np.linalg.eigvals(A - A @ np.linalg.solve(information, C.T @ C / R))).max() < 1
    assert np.linalg.eigvalsh(filter.S).min() > 0
    assert np.trace(filter.S) == pytest.approx(2)


@pytest.mark.slow
def test_the_history_describes_the_result(result):
    history = result.history
    assert history.alpha[0] == pytest.approx(1)
    assert history.limit[0] == pytest.approx(65.66, abs=0.01)
    assert history.alpha[result.chosen] == result.detector.filter.alpha
    assert history.loss[result.chosen] < history.loss[:7].min()
    assert history.held_out[result.chosen] > history.held_out[0]


@pytest.mark.slow
def test_the_gradient_alone_climbs_out_of_the_flat():
    assert tune(1.0, survey=False, steps=60).history.held_out.max() > 0.3


@pytest.mark.slow
def test_a_descent_that_overshoots_its_valley_comes_back():
    loss = tune(1.0, optimiser=optax.sign_sgd(4.0), steps=40, key=1).history.loss
    assert np.nanmin(loss[7:13]) > loss[:7].min() > np.nanmin(loss[13:])


@pytest.mark.slow
@pytest.mark.parametrize("fast", [True, False], ids=["forwards in one kernel", "backwards"])
def test_the_limits_slope_matches_finite_differences(fast):
    def log_limit(S):
        return np.log(jgir.alpha_limits(paper.model(), jgir.HInfinity(0.0, S)).stable)

    start, step = detector(1.0), np.diag([0.01, 0])
    trial = as_trial(start, **data(1), dt=None, within=10)
    with jgir.fast_paths(fast):
        region = Region(as_space(start, ("alpha", "S"), False, None, None, {ROWS}), trial, False)
        slope = region.boundary(region.at(region.space.origin(trial.dtype))[1]).slope["S"]
    expected = (log_limit(np.eye(2) + step) - log_limit(np.eye(2) - step)) / 0.02
    assert slope[0, 0] == pytest.approx(expected, rel=0.01)
    assert np.trace(slope) == pytest.approx(-1)


SCALAR = jgir.Model(A=[[0.8]], C=[[1.0]], Q=[[0.1]], R=[[1.0]], P0=[[0.3]])


def scalar_data():
    ys = np.random.default_rng(0).normal(size=(2, 83, 30, 1))
    ys[1, :, 13] += 3
    return {"healthy": (ys[0], None), "faulty": (ys[1], None), "onset": 12}


def tune_scalar(alpha, **options):
    start = jgir.Detector(SCALAR, jgir.HInfinity(alpha), jgir.Impulse(), window=5)
    return jgir.tune(start, **(scalar_data() | options))


@pytest.fixture(scope="module")
def scalar_result():
    with pytest.warns(jgir.ModelWarning, match="gained nothing"):
        return tune_scalar(0.5, steps=5)


def test_the_history_has_the_start_the_survey_and_the_descent(scalar_result):
    history, candidate = scalar_result.history, scalar_result.candidate
    assert history.alpha[0] == pytest.approx(0.5) and candidate.filter.alpha in history.alpha
    np.testing.assert_allclose(history.alpha[1:3], [0.1, 0.5] * history.limit[1:3])
    assert history.loss[7:].min() < history.loss[:7].min()
    assert (scalar_result.chosen, scalar_result.detector.filter.alpha) == (0, 0.5)


@pytest.mark.filterwarnings("ignore:Tuning gained nothing")
def test_a_second_call_repeats_the_first_and_compiles_nothing(scalar_result, caplog):
    calls = []
    with jax.log_compiles():
        again = tune_scalar(0.5, steps=5, progress=lambda *call: calls.append(call))
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
        assert "Compiling" in caplog.text
    np.testing.assert_array_equal(again.history, scalar_result.history)
    assert [call[:2] for call in calls] == [(i + 1, 12) for i in range(12)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The gain of tuning is not known")
def test_the_gradient_that_is_compiled_beside_the_search_is_the_one_that_runs():
    threads = []

    def compiled(event, _, fun_name="", **__):
        if event.endswith("backend_compile_duration") and "_differentiate" in fun_name:
            threads.append(threading.current_thread())

    jax.monitoring.register_event_duration_secs_listener(compiled)
    try:
        # No other test holds out this share, so the program is new.
        tune_scalar(0.5, steps=2, held_out=0.31)
    finally:
        jax.monitoring.unregister_event_duration_listener(compiled)
    assert len(threads) == 1 and threads[0] is not threading.current_thread()


@pytest.mark.filterwarnings("ignore:Tuning gained nothing")
def test_the_key_draws_the_training_runs_and_the_bar_shows_the_score(scalar_result, capsys):
    other = tune_scalar(0.5, key=1, survey=False, steps=5, progress=True)
    assert other.history.loss[0] != pytest.approx(scalar_result.history.loss[0])
    assert "held-out detection" in capsys.readouterr().err


def test_a_start_past_the_limit_is_pulled_inside():
    with pytest.warns(jgir.ModelWarning, match="past its limit"):
        found = tune_scalar(500.0, survey=False, steps=5)
    history = found.history
    assert found.detector.filter.alpha == history.alpha[0]
    assert history.alpha[0] < history.limit[0]
    assert np.isfinite(history.loss[0])


@pytest.mark.slow
def test_a_step_out_of_the_region_is_taken_back():
    # A smaller healthy statistic wants a larger Q, which at a fixed alpha breaks the bound.
    found = tune_scalar(
        0.5,
        parameters="Q",
        bound=True,
        steps=12,
        optimiser=optax.sgd(100.0),
        objective=lambda healthy, faulty: healthy.mean(),
    )
    failed = np.flatnonzero(np.isnan(found.history.loss))
    assert failed[0] == 1
    assert np.nanmin(found.history.loss) < found.history.loss[0]
    assert found.candidate.model.Q > SCALAR.Q
    assert found.candidate(np.zeros((30, 1))).status.bound_holds


@pytest.mark.slow
def test_a_robust_kalman_filter_in_float32():
    with jax.enable_x64(False):
        model = jgir.Model(A=[[0.8]], C=[[1.0]], Q=[[0.1]], R=[[1.0]], P0=[[0.3]])
        start = jgir.Detector(model, jgir.Robust(jgir.Kalman()), jgir.Impulse(), window=5)
        found = jgir.tune(start, **scalar_data(), parameters=("Q",), steps=8)
    assert isinstance(found.candidate.filter.filter, jgir.Kalman)
    assert found.candidate.model.Q.dtype == np.float32
    assert found.history.loss.min() < found.history.loss[0]


@pytest.mark.slow
def test_a_periodic_weight_within_the_bound():
    with pytest.warns(jgir.ModelWarning, match="same onset"):
        found = tune_scalar(0.5, parameters="S", period=3, bound=True, steps=5)
    filter = found.candidate.filter
    assert (filter.alpha, filter.S.shape, filter.periodic) == (0.5, (3, 1, 1), True)
    assert jgir.run_filter(SCALAR, filter, np.zeros((3000, 1))).status.bound_holds


def test_a_step_that_learnt_the_training_runs_is_not_chosen():
    loss, held_out = np.array([[3, 1.5, 1, np.nan, 0], [0.1, 0.62, 0.6, np.nan, 0.3]])
    assert _choose(TuningHistory(loss, held_out, loss, loss), 128) == 2


@pytest.mark.parametrize(
    ("alpha", "options", "message"),
    [
        (1.0, {"parameters": ("alpha", "P")}, "parameters must be some of"),
        (0.0, {"parameters": ("S",)}, "no effect while alpha is 0"),
        (1.0, {"parameters": ("Q",), "knots": 3}, 'add "S"'),
        (1.0, {"knots": 31}, "knots must be at most"),
        (1.0, {"false_alarm": 0.001}, "needs at least 4000 healthy runs"),
        (1.0, {"onset": None}, "onset must be given"),
        (1.0, {"optimiser": optax.adam}, "optimiser must be such as"),
        (1.0, {"held_out": 0}, "held_out must be"),
    ],
)
def test_bad_input(alpha, options, message):
    with pytest.raises(jgir.InputError, match=message):
        tune_scalar(alpha, **options)
