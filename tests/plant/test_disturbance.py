import functools

import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import jgir

ROWS = 6
rng = np.random.default_rng(0)
ROOT = rng.normal(size=(4, 4))
JOINT = ROOT @ ROOT.T + np.eye(4)
PLANT = jgir.Model(
    A=[[0.7, 0.2], [0, 0.5]],
    B=[[1], [2]],
    C=[[1, 0], [1, 1]],
    Q=JOINT[:2, :2],
    R=JOINT[2:, 2:],
    N=JOINT[:2, 2:],
    P0=np.eye(2),
)
Y, U = rng.normal(size=(ROWS, 2)), rng.normal(size=(ROWS, 1))
POLE, SIZE, BEFORE = np.array([1, -0.6]), np.array([0.5, 2]), np.array([3, 0.2])


def dense_log_density(state, sensor, correlation):
    """The docstring's equations, with every signal a linear map of independent unit draws."""
    A, B, C, R = (np.asarray(M) for M in (PLANT.A, PLANT.B, PLANT.C, PLANT.R))
    draws = iter(np.eye(4 + 6 * ROWS).reshape(-1, 2, 4 + 6 * ROWS))
    x, carried, mean = next(draws), np.sqrt(BEFORE)[:, None] * next(draws), np.zeros(2)
    cross = correlation * np.sqrt(np.diag(R))
    gain = cross @ np.linalg.inv(R)
    maps, means = [], []
    for k in range(ROWS):
        w, v = np.split(np.linalg.cholesky(JOINT) @ np.vstack([next(draws), next(draws)]), 2)
        e = gain @ v + np.linalg.cholesky(np.eye(2) - gain @ cross.T) @ next(draws)
        d = carried + SIZE[:, None] * e
        maps.append(C @ x + v + sensor[k] @ d)
        means.append(C @ mean)
        x, carried, mean = A @ x + w + state[k] @ d, POLE[:, None] * d, A @ mean + B @ U[k]
    stacked = np.vstack(maps)
    return multivariate_normal(np.concatenate(means), stacked @ stacked.T).logpdf(Y.ravel())


@pytest.mark.parametrize("shape", [pytest.param((2, 2), marks=pytest.mark.slow), (ROWS, 2, 2)])
@pytest.mark.parametrize("correlation", [None, [[0.5, -0.2], [0.1, 0.4]]])
def test_the_log_has_the_stated_distribution(shape, correlation):
    state, sensor = np.random.default_rng(1).normal(size=(2, *shape))
    model = jgir.add_disturbance(
        PLANT,
        state=state.tolist(),
        sensor=sensor.tolist(),
        pole=POLE.tolist(),
        size=SIZE.tolist(),
        initial_variance=BEFORE.tolist(),
        correlation=correlation,
    )
    state, sensor = (np.broadcast_to(M, (ROWS, 2, 2)) for M in (state, sensor))
    expected = dense_log_density(state, sensor, np.array(correlation or np.zeros((2, 2))))
    found = jgir.run_filter(model, jgir.Kalman(), Y, U).log_likelihood
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_the_papers_noise_is_one_call():
    plant = jgir.paper.model().replace(Q=np.zeros((2, 2)))
    model = jgir.add_disturbance(plant, state=[[1], [1]], size=0.05, correlation=[[1]])
    np.testing.assert_allclose(model.A, [[0.5, 1, 1], [0, 1.2, 1], [0, 0, 1]])
    np.testing.assert_allclose(model.Q, np.full((3, 3), 0.0025))
    np.testing.assert_allclose(model.N, np.full((3, 1), 0.0025))


def test_calls_stack_and_coloured_noise_starts_stationary():
    coloured = jgir.add_disturbance(PLANT, sensor=[[1], [0]], pole=0.8, size=3)
    both = jgir.add_disturbance(coloured, state=[[1], [0]], size=0.1)
    assert (both.states, both.disturbances) == (4, 2)
    np.testing.assert_allclose(np.diag(both.P0)[2:], [9 / (1 - 0.64), 1001 * 0.01])
    np.testing.assert_array_equal(both.A[:, 3], [1, 0, 0, 1])


@jax.jit
@functools.partial(jax.value_and_grad, argnums=(0, 1))
def spread(pole, size):
    model = jgir.add_disturbance(
        PLANT, sensor=[[1], [0]], pole=pole, size=size, correlation=[[0.3, 0]]
    )
    return model.P0.sum() + model.Q.sum() + model.N.sum() + model.R.sum()


@pytest.mark.parametrize("pole", [0.0, 1.0])
def test_gradient_matches_differences(pole):
    h, (value, found) = 1e-9, spread(pole, 0.5)
    expected = np.array([spread(pole - h, 0.5)[0], spread(pole, 0.5 - h)[0]])
    np.testing.assert_allclose(found, (float(value) - expected) / h, rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "needs state or sensor"),
        ({"state": [1, 1]}, "state must have shape"),
        ({"state": [[1]]}, "one row for each of the model's 2 states"),
        ({"state": [[1], [1]], "sensor": np.eye(2)}, r"sensor must have shape \(2, 1\)"),
        ({"state": np.ones((3, 2, 1)), "sensor": np.ones((4, 2, 1))}, "sensor varies over 4"),
        ({"state": [[1], [1]], "pole": 1.1}, "pole must be from -1 to 1"),
        ({"state": [[1], [1]], "pole": "slow"}, "pole must be .* real numbers"),
        ({"state": [[1], [1]], "size": [1, 2]}, "one for each disturbance"),
        ({"state": [[1], [1]], "initial_variance": -1}, "initial_variance must be 0 or more"),
        ({"state": [[1], [1]], "correlation": [[1.2, 0]]}, "too strong"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(jgir.InputError, match=message):
        jgir.add_disturbance(PLANT, **arguments)
