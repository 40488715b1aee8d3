"""The reweighted filter, and what alpha amounts to."""

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import jgir

LAG = jgir.Model(A=[[0.9]], C=[[1.0]], Q=[[0.01]], R=[[0.25]], P0=[[0.1]])
FILTER = jgir.Reweighted(jgir.Kalman(), 3.0)


def test_it_is_kalmans_filter_for_a_larger_r():
    y = np.random.default_rng(0).normal(size=(60, 1)) / 2
    y[[10, 30]], y[20] = 1e4, np.nan
    x, P, states = 0.0, 0.1, []
    for e in y[:, 0]:
        e = e - x
        gain = 0 if np.isnan(e) else P / (P + 0.25 * (1 + e**2 / 0.25 / 3**2))
        states.append(x + gain * np.nan_to_num(e))
        x, P = 0.9 * states[-1], 0.81 * (1 - gain) * P + 0.01
    found = jgir.run_filter(LAG, FILTER, y)
    assert_allclose(found.filtered_state[:, 0], states)
    assert np.nanmax(np.abs(found.whitened)) < 3


@pytest.mark.slow
def test_a_real_step_does_not_lock_it_out_and_is_sized():
    model = LAG.replace(A=[[1.0]])
    y = np.where(np.arange(60) < 20, 0, 500.0)[:, None]
    assert jgir.run_filter(model, FILTER, y).filtered_state[-1, 0] == pytest.approx(500, rel=0.01)
    bias = jgir.Step(sensor=[[1.0]])
    y = np.array(jgir.simulate(LAG, 0, rows=200, fault=bias, onset=100, theta=[20.0]).y)
    y[50] += 100
    (event,) = jgir.Monitor(LAG, FILTER, {"bias": bias}, {"bias": 30.0}).detect(y).events
    assert (event.onset, event.theta) == (100, pytest.approx([20], abs=1))


@pytest.mark.slow
def test_a_precise_channel_that_follows_a_noisy_one_is_not_blamed():
    """The second state is the first a row later. Clipping leaves the filter sure and wrong."""
    model = jgir.Model(
        A=[[0, 0], [1.0, 0]], C=np.eye(2), Q=np.diag([1.0, 0]), R=1e-4 * np.eye(2), P0=np.eye(2)
    )
    kicks = np.random.default_rng(1).normal(size=61)
    kicks[30] = 5
    y = np.column_stack([kicks[1:], kicks[:-1]])
    clipped, weighed = (jgir.run_filter(model, x, y) for x in (jgir.Robust(jgir.Kalman()), FILTER))
    surprise = [
        x.innovation[30, 1] / x.innovation_covariance[30, 1, 1] ** 0.5 for x in (clipped, weighed)
    ]
    assert surprise[0] > 100
    assert surprise[1] < 3


def test_a_file_holds_it(tmp_path):
    filter = jgir.Reweighted(jgir.HInfinity(0.5), 4.0, patience=2)
    monitor = jgir.Monitor(LAG, filter, {"kick": jgir.Impulse()})
    jgir.save_monitor(tmp_path / "m.toml", monitor, "y")
    assert (tmp_path / "m.toml").read_text().startswith("format = 3")
    read = jgir.load_monitor(tmp_path / "m.toml").filter
    assert (type(read), read.scale, read.patience, read.filter.alpha) == (type(filter), 4, 2, 0.5)


def test_unknown_inputs_are_refused():
    with pytest.raises(jgir.InputError, match="unknown input"):
        jgir.Pipeline(jgir.add_unknown_input(LAG, state=[[1.0]]), FILTER)


@pytest.mark.parametrize("alpha", [20.0, 36.0, 60.0])
def test_within_its_bound_alpha_is_a_kalman_gain_for_a_larger_q(alpha):
    model, y = jgir.paper.model(), np.zeros((60, 1))
    found = jgir.run_filter(model, jgir.HInfinity(alpha), y, y, covariances=True)
    P, K = np.asarray(found.predicted_covariance), np.asarray(found.gain)
    if alpha > jgir.alpha_limits(model).bound:
        # No Kalman filter with independent noises moves its output by more than the innovation.
        assert K[-1, 0, 0] > 1.2
        return
    V = np.linalg.inv(np.linalg.inv(P) - alpha * np.eye(2))
    larger = np.asarray(model.Q) + V[1:] - P[1:]
    assert np.linalg.eigvalsh(V - P).min() > 0
    plant = oracles.paper_plant() | {"Q": np.concatenate([larger, larger[-1:]]), "P0": V[0]}
    assert_allclose(K, oracles.run_filter(plant, y, y).gain, rtol=1e-9)
