"""The filter against references that share no code with it."""

import numpy as np
import oracles
import pytest
from filterpy.hinfinity import HInfinityFilter
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_discrete_are

import jgir

ROWS = 40
FIELDS = (
    "innovation",
    "innovation_covariance",
    "whitened",
    "predicted_state",
    "filtered_state",
    "predicted_covariance",
    "filtered_covariance",
    "gain",
)


def run(plant, y, u, alpha=0.0, **options):
    filter = jgir.HInfinity(alpha, **options)
    return jgir.run_filter(jgir.Model(**plant), filter, y, u, covariances=True)


def assert_matches(result, expected):
    for name in FIELDS:
        actual, wanted = getattr(result, name), getattr(expected, name)
        assert_allclose(actual, wanted, rtol=1e-8, atol=1e-10, err_msg=name)
    assert_allclose(result.log_likelihood, expected.log_density.sum(), rtol=1e-10)


def varying_weights(rows):
    rng = np.random.default_rng(7)
    return {"S": oracles.random_covariance(rng, 2, rows), "L": rng.normal(size=(rows, 2, 3))}


@pytest.mark.parametrize("alpha", [0.0, 0.015])
def test_every_matrix_varies_and_channels_are_missing(alpha):
    plant, (y, u) = oracles.random_plant(0, rows=ROWS), oracles.random_log(0, ROWS)
    weights = varying_weights(ROWS)
    assert_matches(
        run(plant, y, u, alpha, **weights), oracles.run_filter(plant, y, u, alpha, **weights)
    )


def test_innovations_are_those_of_the_joint_gaussian():
    plant, (y, u) = oracles.random_plant(1, rows=ROWS), oracles.random_log(1, ROWS)
    whitened = np.asarray(run(plant, y, u, **varying_weights(ROWS)).whitened)
    assert_allclose(whitened[~np.isnan(y)], oracles.joint_whitened(plant, y, u), atol=1e-9)


@pytest.mark.slow
def test_time_is_the_first_axis_when_all_sizes_are_equal():
    plant, (y, u) = oracles.random_plant(2, 2, 2, 2, rows=2), oracles.random_log(2, 2, 2, 2, 0)
    assert_matches(run(plant, y, u, 0.05), oracles.run_filter(plant, y, u, 0.05))


@pytest.mark.slow
def test_periodic_weights_repeat_and_a_bridge_is_the_kalman_filter_of_the_complete_one():
    plant, (y, u) = oracles.random_plant(3), oracles.random_log(3, ROWS, missing=0.2)
    weights, complete = varying_weights(3), np.nan_to_num(y)
    tiled = {name: M[np.arange(ROWS) % 3] for name, M in weights.items()}
    options = {"periodic": True, "bridge_gaps": True, **weights}
    ideal = run(plant, complete, u, 0.02, **options)
    assert_matches(ideal, oracles.run_filter(plant, complete, u, 0.02, **tiled))

    Sigma, K = np.asarray(ideal.innovation_covariance), np.asarray(ideal.gain)
    A, C, N, R = (plant[name] for name in "ACNR")
    predictor = A @ K + N @ np.linalg.inv(R) @ (np.eye(len(y.T)) - C @ K)
    noise = {"Q": predictor @ Sigma @ predictor.mT, "N": predictor @ Sigma, "R": Sigma}
    expected = oracles.run_filter(plant | noise | {"P0": 0 * plant["P0"]}, y, u)
    bridged = run(plant, y, u, 0.02, **options)
    np.testing.assert_allclose(bridged.innovation, expected.innovation, atol=1e-9)
    assert int(bridged.status.bound_row) == np.argmax(np.isnan(y).any(axis=1))
    assert_matches(run(plant, y, u, 0.0, **options), oracles.run_filter(plant, y, u))


@pytest.mark.slow
def test_large_matrices():
    plant, (y, u) = oracles.random_plant(4, 14, 13), oracles.random_log(4, ROWS, 13)
    assert_matches(run(plant, y, u, 0.05), oracles.run_filter(plant, y, u, 0.05))
    with pytest.raises(jgir.FilterError, match=r"row 0.*undefined"):
        run(plant, y, u, 50.0)


class TestConstantModel:
    """Long runs of one shape, in which the gain settles and is reused."""

    rows = 600

    def log(self, gaps=True):
        y, u = oracles.random_log(5, self.rows, missing=0)
        if gaps:
            y[200, 0] = y[201:203] = y[300:500, 1] = np.nan
        return y, u

    @pytest.mark.parametrize("alpha", [0.0, 0.03])
    def test_a_settled_gain_is_dropped_at_each_gap(self, alpha):
        plant, log = oracles.random_plant(5), self.log()
        result = run(plant, *log, alpha)
        assert_matches(result, oracles.run_filter(plant, *log, alpha))
        P = np.asarray(result.predicted_covariance)
        assert_array_equal(P, P.mT)

    def test_covariance_converges_to_scipys_riccati_solution(self):
        plant = oracles.random_plant(5)
        A, C, Q, R, N = (plant[name] for name in "ACQRN")
        P, result = solve_discrete_are(A.T, C.T, Q, R, s=N), run(plant, *self.log(gaps=False))
        assert_allclose(result.predicted_covariance[-1], P, rtol=1e-9)
        assert_allclose(result.gain[-1], P @ C.T @ np.linalg.inv(C @ P @ C.T + R), rtol=1e-9)

    def test_covariance_equals_filterpys(self):
        plant, alpha = oracles.random_plant(5) | {"N": np.zeros((3, 2))}, 0.1
        result = run(plant, *self.log(gaps=False), alpha)
        theirs = HInfinityFilter(dim_x=3, dim_z=2, dim_u=0, gamma=alpha)
        theirs.F, theirs.H, theirs.W, theirs.V = (plant[name] for name in "ACQR")
        theirs.P, theirs.Q = plant["P0"], np.eye(3)
        for k in range(20):
            theirs.update(np.zeros(2))
            assert_allclose(result.predicted_covariance[k + 1], theirs.P, rtol=1e-9)

    @pytest.mark.parametrize("alpha", [0.0, 0.03])
    @pytest.mark.parametrize("P0", [np.zeros((3, 3)), np.ones((3, 3))])
    def test_singular_start_and_process_noise(self, alpha, P0):
        singular = {"P0": P0, "Q": np.diag([0, 0.3, 0]), "N": np.zeros((3, 2))}
        plant, log = oracles.random_plant(5) | singular, self.log()
        assert_matches(run(plant, *log, alpha), oracles.run_filter(plant, *log, alpha))

    @pytest.mark.parametrize("A", [np.zeros((3, 3)), np.eye(3, k=1)])
    def test_a_variance_that_drops_to_zero_has_not_settled(self, A):
        delays = {"A": A, "Q": np.zeros((3, 3)), "N": np.zeros((3, 2))}
        plant, log = oracles.random_plant(5) | delays, self.log()
        assert_matches(run(plant, *log), oracles.run_filter(plant, *log))

    @pytest.mark.parametrize("start", [0.0, 1.0])
    def test_innovation_form_recovers_its_own_noise(self, start):
        plant, rng = oracles.random_plant(5), np.random.default_rng(0)
        A, C, Q, R = (plant[name] for name in "ACQR")
        P = solve_discrete_are(A.T, C.T, Q, R)
        K = A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + R)
        plant |= {"Q": K @ R @ K.T, "N": K @ R, "P0": start * np.eye(3)}
        e, u = rng.normal(size=(self.rows, 2)), self.log()[1]
        y = oracles.propagate(plant, plant["x0"], e @ K.T, e, u)[0]
        assert_allclose(run(plant, y, u).innovation[200:], e[200:], atol=1e-8)

    def test_a_sensor_without_noise_is_believed(self):
        exact = {"R": np.diag([0.0, 1.0]), "N": np.zeros((3, 2))}
        plant, (y, u) = oracles.random_plant(5) | exact, self.log(gaps=False)
        fitted = run(plant, y, u).filtered_state @ plant["C"].T + u @ plant["D"].T
        assert_allclose(fitted[:, 0], y[:, 0], atol=1e-9)

    def test_covariance_histories_are_kept_only_on_request(self):
        result = jgir.run_filter(jgir.Model(**oracles.random_plant(5)), jgir.Kalman(), *self.log())
        assert result.predicted_covariance is result.filtered_covariance is result.gain is None


@pytest.mark.parametrize("alpha", [0.0, 0.015])
def test_regression_form_equals_the_recursion(alpha):
    plant, (y, u) = oracles.random_plant(0, rows=ROWS), oracles.random_log(0, ROWS, missing=0)
    weights = varying_weights(ROWS)
    result = run(plant, y, u, alpha, **weights)
    for k in (0, 17, ROWS - 1):
        M, own = oracles.row_of(plant, k), {name: M[k] for name, M in weights.items()}
        prior = result.predicted_state[k], result.predicted_covariance[k]
        x, P = jgir.regression_update(*prior, y[k] - M.D @ u[k], C=M.C, R=M.R, alpha=alpha, **own)
        assert_allclose(x, result.filtered_state[k], rtol=1e-9)
        assert_allclose(P, result.filtered_covariance[k], rtol=1e-9)


def test_regression_form_refuses_what_it_cannot_invert():
    sensors = {"C": np.eye(2, 3), "R": np.eye(2), "L": np.eye(2, 3, k=1)}
    with pytest.raises(jgir.FilterError, match="Lower alpha"):
        jgir.regression_update(np.zeros(3), np.eye(3), np.zeros(2), alpha=1.5, **sensors)
    with pytest.raises(jgir.InputError, match="P must be positive definite"):
        jgir.regression_update(np.zeros(3), np.ones((3, 3)), np.zeros(2), **sensors)
