"""One alpha for each row."""

import jax
import numpy as np
import pytest

import jgir
from jgir._study.tune.parameters import as_space, with_alpha

ROWS = 30
MODEL = jgir.Model(A=[[0.9]], C=[[1.0]], Q=[[0.1]], R=[[1.0]], P0=[[0.3]])
SHAPE = np.tile([1.0, 0.0, 0.5], ROWS // 3)
Y = np.random.default_rng(0).normal(size=(ROWS, 1))


def by_hand(alpha):
    x, P, states = 0.0, 0.3, []
    for y, a in zip(Y[:, 0], alpha, strict=True):
        P = 1 / (1 / P - a + 1)
        states.append(x + P * (y - x))
        x, P = 0.9 * states[-1], 0.81 * P + 0.1
    return np.array(states)


@pytest.mark.parametrize("periodic", [False, True])
def test_each_row_has_its_own(periodic):
    filter = jgir.HInfinity(SHAPE[:3] if periodic else SHAPE, periodic=periodic)
    found = jgir.run_filter(MODEL, filter, Y).filtered_state[:, 0]
    np.testing.assert_allclose(found, by_hand(SHAPE))


@pytest.mark.slow
def test_the_gradient_reaches_a_row_whose_alpha_is_zero():
    found = jax.grad(lambda x: jgir.run_filter(MODEL, jgir.HInfinity(x), Y).filtered_state.sum())
    nudge = 1e-6 * np.eye(ROWS)[4]
    expected = (by_hand(SHAPE + nudge).sum() - by_hand(SHAPE - nudge).sum()) / 2e-6
    assert found(SHAPE)[4] == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_limits_and_advice_are_for_the_peak():
    limit = float(jgir.alpha_limits(MODEL, jgir.HInfinity(7 * SHAPE)).stable)
    weighted = jgir.alpha_limits(MODEL, jgir.HInfinity(0.0, SHAPE[:, None, None])).stable
    assert limit == pytest.approx(float(weighted), rel=1e-5)
    with pytest.raises(jgir.FilterError, match="alpha peaks at 7") as failed:
        jgir.run_filter(MODEL, jgir.HInfinity(7 * SHAPE), Y)
    assert failed.value.largest_alpha == pytest.approx(limit, rel=2e-3)


def test_tuning_scales_it_or_shapes_it_between_knots():
    start = jgir.Detector(MODEL, jgir.HInfinity(0.2 * SHAPE), jgir.Step())
    np.testing.assert_allclose(with_alpha(start, np.array(0.6)).filter.alpha, 0.6 * SHAPE)
    space = as_space(
        jgir.Detector(MODEL, jgir.Kalman(), jgir.Step()), "alpha", False, 2, None, {ROWS}
    )
    alpha = with_alpha(space.detector({"knots": np.array([1.0, -1.0])}), np.array(0.6)).filter.alpha
    np.testing.assert_allclose(alpha, 0.6 * np.exp(np.linspace(0, -0.4, ROWS)), rtol=1e-3)


def test_a_monitor_file_holds_it(tmp_path):
    filter = jgir.HInfinity(SHAPE[:3], periodic=True)
    monitor = jgir.Monitor(MODEL, filter, {"a": jgir.Step()}, {"a": 20.0})
    jgir.save_monitor(tmp_path / "m.toml", monitor, ["y"])
    again = jgir.load_monitor(tmp_path / "m.toml").filter
    assert again.periodic and again.alpha.tolist() == [1, 0, 0.5]


@pytest.mark.parametrize(
    ("alpha", "message"),
    [([0.1, -0.1], "0 or more"), ([[0.1]], "one per row"), ([0.1, 0.2], "varies over 2 rows")],
)
def test_bad_input(alpha, message):
    with pytest.raises(jgir.InputError, match=message):
        jgir.run_filter(MODEL, jgir.HInfinity(alpha), Y)
