"""Mistakes in a nonlinear model, and failures of its functions, are named."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from nonlinear_plants import FEED, U, Y, drawn_by_numpy, monitor_of, pendulum, tank_log, tanks

import jgir

NOISE = {"Q": np.eye(2), "R": [[1.0]], "P0": np.eye(2)}


def same(x, u, p):
    return x


def first(x, u, p):
    return x[:1]


@pytest.mark.parametrize(
    ("f", "options", "message"),
    [
        (first, {}, r"f\(x, u, p\) must have shape \(2,\)"),
        (lambda x, u, p: x * p["mass"], {"parameters": {"m": 1}}, r"reads p\['mass'\]"),
        (lambda x, u, p: np.sin(x), {}, "jax.numpy in place of numpy"),
        (lambda x, u, p: x if u[0] > 0 else -x, {}, "jnp.where in place of if"),
        (lambda x, u, p: x * x[2], {}, "fails for 2 states: IndexError"),
        (lambda x, u, p: x * u[1], {"inputs": 1}, "2 states and 1 inputs: IndexError"),
        (lambda x, u: x, {}, "TypeError"),
        (np.eye(2), {}, "must be a function"),
        (same, {"Q": first}, r"Q\(x, u, p\) must have shape \(2, 2\)"),
        (same, {"R": np.eye(2)}, r"R must have shape \(1, 1\)"),
        (same, {"angles": [1]}, "angles must list outputs from 0 to 0"),
        (same, {"angles": {0: -360}}, "period of angle 0 must be"),
        (same, {"parameters": {"a": np.nan}}, "'a' must be finite"),
        (same, {"period": 0.1}, "need continuous=True"),
        (same, {"continuous": True, "solver": "stiff"}, "Kvaerno5"),
        (same, {"linearization": "unscented"}, r"Unscented\(\)"),
    ],
)
def test_a_mistake_in_the_model_is_named(f, options, message):
    with pytest.raises(jgir.InputError, match=message):
        jgir.NonlinearModel(f, first, **NOISE | options)


@pytest.mark.parametrize(
    ("f", "inputs"),
    [
        (same, 0),
        (lambda x, u, p: x + u[2], 3),
        (lambda x, u, p: x.at[0].add(u[1]), 2),
        (lambda x, u, p: np.ones((2, 4)) @ u, 4),
    ],
)
def test_the_inputs_are_counted(f, inputs):
    assert jgir.NonlinearModel(f, first, **NOISE).inputs == inputs


def test_a_call_may_bring_inputs_that_are_not_read_but_none_too_few():
    wide = np.hstack([U, np.ones((30, 1))])
    plain, padded = (jgir.run_filter(pendulum(), jgir.Kalman(), Y, u) for u in (U, wide))
    assert plain.log_likelihood == padded.log_likelihood
    with pytest.raises(jgir.InputError, match=r"u must have shape \(30, 1\)"):
        jgir.run_filter(pendulum(inputs=1), jgir.Kalman(), Y, wide)
    with pytest.raises(jgir.InputError, match=r"u must have shape \(30, 3\)"):
        jgir.run_filter(pendulum().replace(f=lambda x, u, p: x + u[2]), jgir.Kalman(), Y, wide)


@pytest.mark.parametrize(
    ("continuous", "dt", "message"),
    [
        (False, 0.1, "discrete time"),
        (True, None, "give dt"),
        (True, -1.0, "0 or more"),
        (True, np.ones(29), r"dt must have shape \(30,\)"),
        (True, np.full(30, np.nan), "finite"),
    ],
)
def test_bad_times_are_refused(continuous, dt, message):
    with pytest.raises(jgir.InputError, match=message):
        jgir.run_filter(pendulum(continuous=continuous), jgir.Kalman(), Y, U, dt=dt)


def drained():
    y = tank_log()
    y[40:, 0] = -30
    return y


def failure_of(call):
    with pytest.raises(jgir.FilterError, match=r"row 40: f or Q.*There, x = \[-") as raised:
        call(drained(), FEED)
    assert raised.value.row == 40
    return raised.value


@pytest.mark.slow
def test_an_undefined_f_fails_a_monitor_at_its_row():
    assert failure_of(monitor_of(tanks()).detect).diagnosis.verdict != "healthy"


@pytest.mark.slow
def test_an_undefined_f_fails_a_detector_at_its_row_and_under_jit():
    detector = monitor_of(tanks()).detector("valve")
    failure_of(detector)
    found = jax.jit(lambda y: detector(y, FEED))(drained())
    assert (found.status.cause, found.status.row) == (jgir.Status.F_NOT_FINITE, 40)
    assert np.isposinf(found.statistic[40:]).all() and np.isfinite(found.statistic[:40]).all()


@pytest.mark.slow
def test_an_undefined_h_matters_only_where_there_is_a_reading():
    model = jgir.NonlinearModel(same, lambda x, u, p: x[0] * jnp.sqrt(u), **NOISE)
    row = int(np.argmax(U < 0))
    with pytest.raises(jgir.FilterError, match=f"row {row}: h or R"):
        jgir.run_filter(model, jgir.Kalman(), Y, U)
    y = np.where(U < 0, np.nan, Y)
    ours, expected = (jgir.run_filter(model, jgir.Kalman(), y, u) for u in (U, np.abs(U)))
    np.testing.assert_allclose(ours.filtered_state, expected.filtered_state)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"substeps": 2}])
def test_a_stiff_plant_is_no_silent_failure_of_an_explicit_solver(options):
    model = jgir.NonlinearModel(
        lambda x, u, p: -1e7 * x, first, continuous=True, **NOISE, **options
    )
    with pytest.raises(jgir.FilterError, match=r"row 3: the solver.*stiff"):
        jgir.run_filter(model, jgir.Kalman(), Y, dt=1.0 * (np.arange(30) == 3))


def test_a_tank_that_runs_dry_blames_the_substeps_and_not_f():
    def outflow(x, u, p):
        return -0.2 * jnp.sqrt(jnp.maximum(x, 1e-9))

    noise = {"Q": 1e-5, "R": 1e-4, "x0": [1.0], "P0": [[1e-3]]}
    tank = jgir.NonlinearModel(outflow, same, continuous=True, substeps=2, **noise)
    level = np.maximum(1 - 0.05 * np.arange(60), 0) ** 2
    y = level + 0.01 * np.random.default_rng(4).normal(size=60)
    with pytest.raises(jgir.FilterError, match=r"the solver did not.*substeps=2: raise that"):
        jgir.run_filter(tank, jgir.Kalman(), y[:, None], dt=0.5)


def root(x, u, p):
    return x + jnp.sqrt(u)


CONTINUOUS = {"continuous": True, "period": 1.0}


@pytest.mark.parametrize(
    ("f", "h", "options", "message"),
    [
        (root, same, {}, "row 4 of run 1: f, Q"),
        (same, root, {}, "row 3 of run 1: h, R"),
        pytest.param(root, same, CONTINUOUS, "row 4 of run 1: f, Q", marks=pytest.mark.slow),
        pytest.param(
            lambda x, u, p: 1e7 * jnp.minimum(u, 0) * x,
            same,
            CONTINUOUS,
            "row 4 of run 1: the solver.*stiff, use solver=",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_simulation_that_fails_names_the_row_and_the_cause(f, h, options, message):
    model = jgir.NonlinearModel(f, h, Q=0.1, R=0.1, P0=[[1.0]], **options)
    u = np.ones((2, 8, 1))
    u[1, 3] = -1
    with pytest.raises(jgir.InputError, match=message):
        jgir.simulate(model, 0, runs=2, u=u, x0=[1.0], noise=drawn_by_numpy)


def test_readings_in_degrees_are_warned_of_unless_the_period_is_given():
    def model(angles):
        return jgir.NonlinearModel(same, first, angles=angles, **NOISE)

    degrees = np.array([[170.0], [np.nan], [-175.0]])
    with pytest.warns(jgir.ModelWarning, match=r"reads 175.*angles=\{0: 360\}"):
        model([0])._warn_of_degrees(degrees)
    model([0])._warn_of_degrees(np.radians(degrees) % (2 * np.pi))
    model({0: 2 * np.pi}).replace(R=2.0)._warn_of_degrees(degrees)


@pytest.mark.slow
def test_too_large_an_alpha_gets_one_that_works():
    with pytest.raises(jgir.FilterError, match="largest alpha") as raised:
        jgir.run_filter(pendulum(), jgir.HInfinity(5.0), Y, U)
    largest = raised.value.largest_alpha
    assert jgir.run_filter(pendulum(), jgir.HInfinity(largest), Y, U).status.ok
    with pytest.raises(jgir.FilterError):
        jgir.run_filter(pendulum(), jgir.HInfinity(1.01 * largest), Y, U)


@pytest.mark.parametrize(
    "ask",
    [
        lambda detector: detector.signature(),
        lambda detector: jgir.gaussian_threshold(detector, false_alarm=0.1, rows=30),
        lambda detector: jgir.alpha_limits(detector.model),
        lambda detector: jgir.add_disturbance(detector.model, sensor=[[1.0]]),
    ],
)
def test_what_needs_a_linear_model_points_to_along(ask):
    with pytest.raises(jgir.InputError, match=r"along\(y, u\)"):
        ask(jgir.Detector(pendulum(), jgir.Kalman(), jgir.Step()))
