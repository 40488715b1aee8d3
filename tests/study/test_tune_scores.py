"""The hard score and the smooth loss, against NumPy and finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jgir

ROWS, RUNS, ONSET, WITHIN = 30, 40, 12, 3
MODEL = jgir.Model(A=[[0.8]], C=[[1.0]], Q=[[0.1]], R=[[1.0]], P0=[[0.3]])
HEALTHY, NOISE = np.random.default_rng(0).normal(size=(2, RUNS, ROWS, 1))
EFFECT = np.where(np.arange(ROWS) > ONSET, 0.8 ** (np.arange(ROWS) - ONSET - 1.0), 0)[None, :, None]


def detector(alpha, Q=0.1):
    return jgir.Detector(MODEL.replace(Q=[[Q]]), jgir.HInfinity(alpha), jgir.Impulse(), window=5)


def data(size=3.0):
    faulty = (NOISE + size * EFFECT, None)
    return {"healthy": (HEALTHY, None), "faulty": faulty, "onset": ONSET, "within": WITHIN}


def peaks(seed, shift=0.0):
    h = np.exp(np.random.default_rng(seed).normal(shift, size=(4000, 4)))
    return jnp.asarray(-np.sort(-h, axis=1))


def test_scale_and_power_of_h_do_not_change_the_objective():
    objective, healthy, faulty = jax.jit(jgir.SoftDetection().__call__), peaks(0), peaks(1, 1.0)
    for change in (lambda h: 1e-20 * h, lambda h: 1e20 * h, lambda h: h**3):
        assert objective(change(healthy), change(faulty)) == pytest.approx(
            float(objective(healthy, faulty)), rel=1e-9
        )


def test_a_cold_objective_is_the_log_odds_of_the_hard_rate():
    healthy, faulty = peaks(0), peaks(1, 1.0)
    rate = np.mean(np.asarray(faulty[:, 0]) > np.quantile(healthy[:, 0], 0.9))
    loss = eqx.filter_jit(jgir.SoftDetection(0.1, temperature=1e-3))(healthy, faulty)
    assert 1 / (1 + np.exp(loss)) == pytest.approx(rate, abs=0.003)


def by_hand(alpha, size):
    healthy, faulty = (
        np.asarray(detector(alpha).batch(ys).statistic) for ys in (HEALTHY, NOISE + size * EFFECT)
    )
    threshold = np.sort(healthy.max(axis=1))[-3]  # 2 of 40 runs lie above it.
    return (faulty[:, ONSET + 1 : ONSET + WITHIN + 1].max(axis=1) > threshold).mean()


@pytest.mark.slow
def test_a_sweep_matches_a_count_by_hand_and_marks_failure():
    def rate(alpha, size):
        return jgir.detection_rate(detector(alpha), **data(size))

    rates = jax.vmap(rate)(jnp.array([0.0, 0.5, 0.5, 50.0]), jnp.array([3.0, 3.0, 2.0, 3.0]))
    expected = [by_hand(0.0, 3.0), by_hand(0.5, 3.0), by_hand(0.5, 2.0), np.nan]
    np.testing.assert_allclose(rates, expected)
    assert 0 < rates[2] < rates[1] < 1


@pytest.mark.parametrize(
    "gaps",
    [False, pytest.param(True, marks=pytest.mark.slow)],
    ids=["winners revisited", "whole search"],
)
def test_gradient_matches_finite_differences(gaps):
    given = data()
    if gaps:
        missing = np.random.default_rng(1).random(HEALTHY.shape) < 0.05
        given["healthy"] = (np.where(missing, np.nan, HEALTHY), None)
        given["faulty"] = (np.where(missing[::-1], np.nan, given["faulty"][0]), None)

    both = jax.jit(jax.value_and_grad(lambda x: jgir.detection_loss(detector(*x), **given)))
    at = np.array([0.4, 0.15])
    slopes = [(both(at + step)[0] - both(at - step)[0]) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(both(at)[1], slopes, rtol=1e-4)
    assert np.abs(slopes).min() > 1e-3
    assert np.isnan(both(np.array([50.0, 0.1]))[0])


def test_bad_input():
    with pytest.raises(jgir.InputError, match="needs at least 100 healthy runs"):
        jgir.detection_rate(detector(0.0), **data(), false_alarm=0.01)
    with pytest.raises(jgir.InputError, match="objective must be such as"):
        jgir.detection_loss(detector(0.0), **data(), objective=jgir.SoftDetection)
    with pytest.raises(jgir.InputError, match="below 1"):
        jgir.SoftDetection(5.0)
