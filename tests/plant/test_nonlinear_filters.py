"""The extended and unscented filters, against other libraries and against the linear filter."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from nonlinear_plants import U, Y, drawn_by_numpy, height, pendulum, swing
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jgir
from jgir._plant.unscented import unwrapped_change

Q, P0 = np.diag([1e-4, 1e-2]), 0.1 * np.eye(2)


def moved(x, u):
    return np.array([x[0] + 0.1 * x[1], x[1] + 0.1 * (u[0] - 9.81 * np.sin(x[0]))])


def slope(x):
    return np.array([[1, 0.1], [-0.981 * np.cos(x[0]), 1]])


def test_extended_kalman_agrees_with_filterpy_across_gaps():
    y = np.where((np.arange(30) % 7 == 3)[:, None], np.nan, Y)
    theirs, states = ExtendedKalmanFilter(2, 1), []
    theirs.x, theirs.P, theirs.R = np.array([1.0, 0]), P0, np.array([[0.01]])
    for reading, u in zip(y, U, strict=True):
        if np.isfinite(reading).all():
            theirs.update(reading, lambda x: np.array([[np.cos(x[0]), 0]]), lambda x: np.sin(x[:1]))
        states.append(theirs.x)
        A = slope(theirs.x)
        theirs.x, theirs.P = moved(theirs.x, u), A @ theirs.P @ A.T + Q
    assert_allclose(jgir.run_filter(pendulum(), jgir.Kalman(), y, U).filtered_state, states, 1e-9)


@pytest.mark.slow
def test_extended_kalman_agrees_with_cuthbert():
    import cuthbert
    from cuthbert.gaussian import moments

    p = pendulum().parameters

    def dynamics(state, row):
        later, u, _ = row
        root = jnp.where(later, np.sqrt(Q), 0)
        return lambda x: (jnp.where(later, swing(x, u, p), x), root), state.mean

    def observation(state, row):
        return lambda x: (height(x, None, p), jnp.full((1, 1), 0.1)), state.mean, row[2]

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        built = moments.build_filter(jnp.array([1.0, 0]), jnp.sqrt(P0), dynamics, observation)
        rows = jax.tree.map(jnp.asarray, (np.arange(30) > 0, np.roll(U, 1), Y))
        theirs = jax.jit(lambda rows: cuthbert.filter(built, rows, built.init_prepare()))(rows)
    ours = jgir.run_filter(pendulum(), jgir.Kalman(), Y, U)
    assert_allclose(ours.filtered_state, theirs.mean[1:], 1e-9)
    assert_allclose(ours.log_likelihood, theirs.log_normalizing_constant[-1], 1e-10)


@pytest.mark.parametrize("points", [(1, 2, 1), pytest.param((0.3, 0, 0), marks=pytest.mark.slow)])
def test_unscented_kalman_agrees_with_filterpy(points):
    sigma = MerweScaledSigmaPoints(2, *points)
    theirs = UnscentedKalmanFilter(
        2, 1, 1, lambda x: np.sin(x[:1]), lambda x, _, u: moved(x, u), sigma
    )
    theirs.x, theirs.P, theirs.Q, theirs.R = np.array([1.0, 0]), P0, Q, np.array([[0.01]])
    states = []
    for y, u in zip(Y, U, strict=True):
        theirs.sigmas_f = sigma.sigma_points(theirs.x, theirs.P)
        theirs.update(y)
        states.append(theirs.x.copy())
        theirs.predict(u=u)
    model = pendulum(linearization=jgir.Unscented(*points))
    assert_allclose(jgir.run_filter(model, jgir.Kalman(), Y, U).filtered_state, states, 1e-8)


def test_extended_h_infinity_is_the_papers_recursion():
    x, P, states = np.array([1.0, 0]), P0, []
    for y, u in zip(Y, U, strict=True):
        C = np.array([[np.cos(x[0]), 0]])
        P = np.linalg.inv(np.linalg.inv(P) - np.eye(2) + C.T @ C / 0.01)
        states.append(x + P @ C.T @ (y - np.sin(x[:1])) / 0.01)
        x, P = moved(states[-1], u), slope(states[-1]) @ P @ slope(states[-1]).T + Q
    ours = jgir.run_filter(pendulum(), jgir.HInfinity(1.0), Y, U).filtered_state
    assert_allclose(ours, states, 1e-9)
    assert_allclose(ours[-1], [0.390873664335, -3.322206299711], 1e-11)


LINEAR = {
    "A": np.array([[0.9, 0.2, 0], [-0.1, 0.8, 0.3], [0, 0, 0.1]]),
    "B": np.array([[0.0], [1], [1]]),
    "C": np.array([[1.0, 0, 1], [0, 1, 0]]),
    "D": np.array([[0.5], [0]]),
}


def next_state(x, u, p):
    return p["A"] @ x + p["B"] @ u


def output(x, u, p):
    return p["C"] @ x + p["D"] @ u


@pytest.mark.slow
@pytest.mark.parametrize(
    ("filter", "linearization"),
    [
        (jgir.Robust(jgir.HInfinity(0.5), 1.0), None),
        (jgir.Robust(jgir.HInfinity(0.5), 1.0), jgir.Unscented()),
    ],
)
def test_linear_functions_give_the_linear_numbers_with_a_singular_covariance(filter, linearization):
    # The last state is known exactly, and the fault moves it all the same.
    noise = {"Q": np.diag([0.01, 0.02, 0]), "R": 0.1 * np.eye(2), "P0": np.diag([1.0, 0, 0])}
    y = np.random.default_rng(0).normal(size=(30, 2))
    y[[4, 9], 0] = y[9, 1] = np.nan
    fault = jgir.Step(state=[[0.0], [0], [1]])
    own = jgir.NonlinearModel(
        next_state, output, parameters=LINEAR, linearization=linearization, **noise
    )
    linear, ours = (
        jgir.Detector(model, filter, fault, 10)(y, U)
        for model in (jgir.Model(**LINEAR, **noise), own)
    )
    assert_allclose(ours.statistic, linear.statistic, 1e-9)
    assert_allclose(ours.theta, linear.theta, 1e-8)


@pytest.mark.parametrize(
    ("rate", "options", "tolerance"),
    [
        pytest.param(3.0, {}, 1e-7, marks=pytest.mark.slow),
        (3.0, {"substeps": 8}, 1e-4),
        pytest.param(
            3.0, {"solver": diffrax.HalfSolver(diffrax.Bosh3())}, 1e-5, marks=pytest.mark.slow
        ),
        pytest.param(1e6, {"solver": diffrax.Kvaerno5()}, 1e-6, marks=pytest.mark.slow),
    ],
)
def test_continuous_time_agrees_with_discretize_on_uneven_rows(rate, options, tolerance):
    # The states' units are 1e9 apart, and the plant starts at rest, where x alone shows no error.
    A, B, C = (
        np.array([[-1, 1e9], [0, -rate]]),
        np.array([[0], [1e-9 * rate]]),
        np.array([[1.0, 0]]),
    )
    noise = {"Q": np.diag([0.01, 1e-18 * rate]), "R": [[0.01]], "P0": np.diag([1, 1e-18])}
    dt = np.random.default_rng(1).uniform(0, 0.6, 30) * (np.arange(30) != 12)
    y, u = (np.where(np.arange(30)[:, None] < 5, 0, x) for x in (Y, U))
    linear = jgir.discretize(A=A, B=B, C=C, period=np.maximum(dt, 1e-30), **noise)
    parameters = {"A": A, "B": B, "C": C, "D": [[0.0]]}
    model = jgir.NonlinearModel(
        next_state, output, parameters=parameters, continuous=True, **noise, **options
    )
    ours, exact = (
        jgir.run_filter(model, jgir.Kalman(), y, u, dt=dt),
        jgir.run_filter(linear, jgir.Kalman(), y, u),
    )
    assert_allclose(ours.whitened, exact.whitened, atol=30 * tolerance)
    assert_allclose(ours.innovation_covariance, exact.innovation_covariance, 10 * tolerance)


def oscillator(x, u, p):
    return jnp.array([x[1], p["mu"] * (1 - x[0] ** 2) * x[1] - x[0] + u[0]])


def test_a_nonlinear_flow_and_its_derivatives_agree_with_scipy():
    noise = {"Q": np.zeros((2, 2)), "R": 1.0, "P0": np.zeros((2, 2)), "x0": [2.0, 0.5]}
    model = jgir.NonlinearModel(
        oscillator,
        lambda x, u, p: x[0],
        parameters={"mu": 2.0},
        continuous=True,
        period=1.5,
        **noise,
    )
    detector = jgir.Detector(model, jgir.Kalman(), jgir.Step(parameters=["mu", "u[0]"]), 0)
    linear = detector.along(np.zeros((1, 1)), np.full((1, 1), 0.3))

    def end(at):
        def rate(_, x):
            return [x[1], at[2] * (1 - x[0] ** 2) * x[1] - x[0] + at[3]]

        return solve_ivp(rate, (0, 1.5), at[:2], "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]

    at = np.array([2, 0.5, 2, 0.3])
    slopes = np.column_stack(
        [(end(at + step) - end(at - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    )
    assert_allclose(np.hstack([linear.model.A[0], linear.fault.state[0]]), slopes, 1e-5)
    assert_allclose(linear.model.B[0], slopes[:, 3:], 1e-5)


@pytest.mark.parametrize(
    "linearization", [None, pytest.param(jgir.Unscented(), marks=pytest.mark.slow)]
)
def test_an_angle_that_wraps_gives_what_it_would_unwrapped(linearization):
    noise = {"Q": [[0.01]], "R": [[0.04]], "P0": [[0.1]], "x0": [3.0]}
    model = jgir.NonlinearModel(
        lambda x, u, p: x + 0.4,
        lambda x, u, p: jnp.arctan2(jnp.sin(x), jnp.cos(x)),
        angles=[0],
        linearization=linearization,
        **noise,
    )
    log = jgir.simulate(model, 0, rows=60, x0=[3.0], noise=drawn_by_numpy)
    assert np.abs(log.y).max() <= np.pi < np.ptp(log.x) / 4
    y = np.unwrap(np.vstack([[3.0], log.y]), axis=0)[1:]
    linear = jgir.Model(A=[[1.0]], B=[[0.4]], C=[[1.0]], **noise)
    expected = jgir.run_filter(linear, jgir.Kalman(), y, np.ones((60, 1))).whitened
    assert_allclose(jgir.run_filter(model, jgir.Kalman(), log.y).whitened, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("period", "angles"),
    [
        (360.0, {0: 360}),
        pytest.param(2 * np.pi, [0], marks=pytest.mark.slow),
        pytest.param(24.0, {0: 24}, marks=pytest.mark.slow),
    ],
)
def test_sigma_points_may_straddle_a_state_that_wraps(period, angles):
    unit = period / 6
    noise = {"Q": [[0.01 * unit**2]], "R": [[0.04 * unit**2]], "P0": [[0.1 * unit**2]]}
    model = jgir.NonlinearModel(
        lambda x, u, p: (x + u) % period, lambda x, u, p: x, angles=angles, **noise
    ).replace(linearization=jgir.Unscented())
    u = np.full((30, 1), 0.25 * unit)
    y = np.cumsum(u, axis=0) + 0.3 * unit * (Y - 1)
    linear = jgir.Model(A=[[1.0]], B=[[1.0]], C=[[1.0]], **noise)
    expected = jgir.run_filter(linear, jgir.Kalman(), y, u).whitened
    found = jgir.run_filter(model, jgir.Kalman(), y % period, u).whitened
    assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize(
    "f", [lambda x: 2 * np.pi * x**2, lambda x: 100 + 2 * np.pi * (x > 0.5), jnp.sign]
)
def test_a_bend_or_another_jump_is_not_taken_for_a_wrap(f):
    x, offset = jnp.zeros(1), jnp.ones(1)
    with jax.numpy_dtype_promotion("standard"):
        assert_allclose(unwrapped_change(f, x, [2 * np.pi], offset), f(x + offset) - f(x))


def reaction(x, u, p):
    """Robertson's, whose rates span nine decades."""
    slow, fast = p["rate"] * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return jnp.array([-slow, slow - fast, fast])


@pytest.mark.slow
def test_a_stiff_nonlinear_flow_and_its_gradient_agree_with_scipy():
    def ours(rate):
        noise = {"Q": np.diag([1e-12, 1e-20, 1e-12]), "R": np.eye(3), "P0": np.eye(3)}
        model = jgir.NonlinearModel(
            reaction,
            lambda x, u, p: x,
            parameters={"rate": rate},
            continuous=True,
            solver=diffrax.Kvaerno5(),
            tolerance=1e-6,
            **noise,
        )
        quiet = {"noise": lambda *_: (np.zeros((2, 3)),) * 2, "x0": [1.0, 0, 0]}
        return jgir.simulate(model, 0, rows=2, dt=40.0, **quiet).x[1]

    def theirs(rate):
        def slope(_, x):
            slow, fast = rate * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
            return [-slow, slow - fast, fast]

        return solve_ivp(slope, (0, 40), [1, 0, 0], "Radau", rtol=1e-11, atol=1e-15).y[:, -1]

    assert_allclose(ours(0.04), theirs(0.04), 1e-5)
    expected = (theirs(0.04001) - theirs(0.03999)) / 2e-5
    assert_allclose(jax.jit(jax.grad(lambda rate: ours(rate)[0]))(0.04), expected[0], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, diffrax.Kvaerno3()])
def test_both_modes_differentiate_the_solver(solver):
    noise = {"Q": [[0.1]], "R": [[0.1]], "P0": [[1.0]], "period": 0.3}

    def ours(rate):
        model = jgir.NonlinearModel(
            lambda x, u, p: -p["rate"] * x,
            lambda x, u, p: x,
            parameters={"rate": rate},
            continuous=True,
            solver=solver,
            **noise,
        )
        return jgir.run_filter(model, jgir.Kalman(), Y).log_likelihood

    def exact(rate):
        model = jgir.discretize(A=[[-rate]], C=[[1.0]], **noise)
        return jgir.run_filter(model, jgir.Kalman(), Y).log_likelihood

    for mode in (jax.jacfwd, jax.grad):
        assert_allclose(jax.jit(mode(ours))(2.0), (exact(2.0001) - exact(1.9999)) / 2e-4, 1e-5)


@pytest.mark.slow
def test_noise_that_depends_on_the_state_is_simulated_and_whitened():
    model = jgir.NonlinearModel(
        lambda x, u, p: 0.9 * x + u,
        lambda x, u, p: x,
        Q=lambda x, u, p: (0.01 * x[0]) ** 2,
        R=lambda x, u, p: (0.03 * x[0]) ** 2,
        x0=[1.0],
        P0=[[1e-4]],
    )
    log = jgir.simulate(model, 0, runs=200, u=np.repeat([[0.1], [10.0]], 50, axis=0))
    assert np.std(log.y / log.x) == pytest.approx(0.03, rel=0.03)
    white = np.asarray(jgir.run_filter_batch(model, jgir.Kalman(), log.y, log.u).whitened)
    assert_allclose([white[:, :50].var(), white[:, 50:].var()], 1, 0.05)


@pytest.mark.slow
def test_a_module_with_weights_may_be_f_and_is_differentiated():
    class Learned(eqx.Module):
        weight: jax.Array
        squash: object

        def __call__(self, x, u, p):
            return self.squash(self.weight * x)

    def likelihood(model):
        return jgir.run_filter(model, jgir.Kalman(), Y).log_likelihood

    def plant(weight):
        f = Learned(jnp.array([weight]), jnp.tanh)
        return jgir.NonlinearModel(f, lambda x, u, p: x, Q=0.1, R=0.1, P0=[[1.0]])

    model = plant(0.7)
    both = jax.jit(jax.value_and_grad(likelihood))
    above, below = (
        both(eqx.tree_at(lambda x: x.f, model, plant(weight).f))[0] for weight in (0.7001, 0.6999)
    )
    assert_allclose(jax.tree.leaves(both(model)[1].f)[0], (above - below) / 2e-4, 1e-5)
