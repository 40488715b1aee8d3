import warnings

import jax
import numpy as np
import pytest
import scipy.signal
from identify import fit_plants as plant
from identify.fit_plants import predict

import jgir

LATER = plant.log(3000, seed=99)


def assert_near_best(model, slack=0.1):
    raw, white = predict(model, *LATER)
    ratio = (raw[50:] ** 2).mean(axis=0) / np.diag(plant.best_covariance())
    assert (ratio < 1 + slack).all()
    np.testing.assert_allclose((white[50:] ** 2).mean(axis=0), 1, atol=slack + 0.05)


def test_predicts_nearly_as_well_as_the_true_plant():
    assert_near_best(jgir.fit(*plant.log(3000, seed=0)))


def test_recovers_the_impulse_response():
    model = jgir.fit(*plant.log(5000, seed=1))

    def markov(A, B, C, D):
        return [D] + [C @ np.linalg.matrix_power(A, k) @ B for k in range(10)]

    found = markov(*(np.asarray(M) for M in (model.A, model.B, model.C, model.D)))
    np.testing.assert_allclose(found, markov(plant.A, plant.B, plant.C, plant.D), atol=0.03)


def test_finds_a_long_input_delay():
    random = np.random.default_rng(0)
    u = random.standard_normal((2000, 1))
    y = np.roll(u, 14) + 0.1 * random.standard_normal((2000, 1))
    raw, _ = predict(jgir.fit(y[:1500], u[:1500]), y[1500:], u[1500:])
    assert raw[50:].std() < 0.12


def test_units_and_column_order_do_not_matter():
    y, u = plant.log(600, seed=2)
    units = np.array([1e-9, 1e7])
    raw, _ = predict(jgir.fit(y, u), y, u)
    changed = (y * units)[:, ::-1], 1e4 * u
    other, _ = predict(jgir.fit(*changed), *changed)
    np.testing.assert_allclose(other[30:, ::-1] / units, raw[30:], atol=1e-5)


@pytest.mark.parametrize(
    "pattern",
    ["scattered", "outage", *(pytest.param(x, marks=pytest.mark.slow) for x in ("few", "inputs"))],
)
def test_gaps(pattern):
    y, u = plant.log(3000, seed=3)
    chance = np.random.default_rng(0).random(y.shape)
    if pattern == "outage":
        y[500:1500] = np.nan
    elif pattern == "inputs":
        u[chance[:, 0] < 0.05] = np.nan
    else:
        y[chance < (0.001 if pattern == "few" else 0.25)] = np.nan
    assert_near_best(jgir.fit(y, u), slack=0.15)


@pytest.mark.slow
def test_a_channel_logged_at_half_the_rate():
    (y, u), (later, inputs) = plant.log(3000, seed=3), plant.log(2000, seed=99)
    y[::2, 1] = later[::2, 1] = np.nan
    matrices = {name: getattr(plant, name) for name in "ABCDQR"}
    truth = jgir.Model(**matrices, P0=np.eye(3))
    best, _ = predict(truth, later - plant.OPERATING_POINT, inputs - 5.0)
    raw, _ = predict(jgir.fit(y, u), later, inputs)
    assert (np.nanvar(raw[50:], axis=0) < 1.15 * np.nanvar(best[50:], axis=0)).all()


def test_a_later_log_may_start_far_into_a_transient():
    model = jgir.fit(*plant.log(1000, seed=4))
    _, white = predict(model, *plant.log(40, seed=5, start=(20.0, -20.0, 10.0)))
    assert np.abs(white).max() < 4


def test_a_trend_is_followed_years_later():
    random = np.random.default_rng(6)
    y = np.arange(12_000)[:, None] * [0.04, -0.03] + random.standard_normal((12_000, 2))
    _, white = predict(jgir.fit(y[:1500]), y[10_000:])
    assert np.abs(white[:30]).max() < 4
    assert np.abs(white.mean(axis=0)).max() < 0.1
    assert abs(white.var() - 1) < 0.1


def test_drift_decides_whether_another_operating_point_is_a_fault():
    y, u = plant.log(1000, seed=7)
    later, inputs = plant.log(300, seed=8)
    _, fixed = predict(jgir.fit(y, u), later + 3.0, inputs)
    _, drifting = predict(jgir.fit(y, u, drift=True), later + 3.0, inputs)
    assert (fixed**2).mean() > 3
    assert (drifting**2).mean() < 1.2


def test_constant_and_collinear_channels():
    def widen(y):
        return np.column_stack([y, y @ [2.0, -1.0], np.full(len(y), 7.0)])

    y, u = plant.log(1000, seed=9)
    with pytest.warns(jgir.ModelWarning, match="column 3 of y is constant"):
        model = jgir.fit(widen(y), u)
    y, u = plant.log(200, seed=10)
    y = widen(y)
    y[100, 2] += 0.05
    y[150, 3] += 0.05
    size = np.abs(predict(model, y, u)[1])
    assert size[:100].max() < 4
    assert size[100].max() > 20
    assert size[150, 3] > 20


def test_a_held_channel_has_unit_innovations_in_the_rows_where_it_moves():
    y = np.repeat(np.random.default_rng(16).standard_normal((600, 1)), 5, axis=0)
    _, white = predict(jgir.fit(y[:1500]), y[1500:])
    assert 0.6 < (white[50::5] ** 2).mean() < 1.2


@pytest.mark.slow
def test_52_channels_from_500_rows():
    random = np.random.default_rng(11)
    factors = scipy.signal.lfilter([1], [1, -0.9], random.standard_normal((1000, 5)), axis=0)
    y = factors @ random.standard_normal((5, 52)) + 0.5 * random.standard_normal((1000, 52))
    model = jgir.fit(y[:500])
    assert model.states - model.disturbances == 52
    assert abs((predict(model, y[500:])[1][10:] ** 2).mean() - 1) < 0.1


def test_a_controller_is_not_taken_for_the_plant():
    y = scipy.signal.lfilter([1], [1, -0.5], np.random.default_rng(12).standard_normal(500))
    with pytest.warns(jgir.ModelWarning, match="controller"):
        model = jgir.fit(y[:, None], -0.4 * y[:, None])
    assert not np.asarray(model.D).any()


def test_a_fixed_order_sets_the_number_of_states():
    # Three lags and a drift state for each of two outputs, and the constant.
    assert jgir.fit(*plant.log(300, seed=13), order=3, drift=True).states == 9


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_the_detector_finds_a_step_and_is_quiet_before_it(x64):
    y, u = plant.log(300, seed=15)
    y[200:, 0] += 2.0
    with jax.enable_x64(x64), warnings.catch_warnings():
        warnings.simplefilter("error")
        model = jgir.fit(*plant.log(1000, seed=14))
        found = jgir.Detector(model, jgir.Kalman(), jgir.Step(sensor=[[1.0], [0.0]]), 20)(y, u)
    assert np.asarray(found.statistic)[:200].max() < 20 < np.asarray(found.statistic)[215]
    assert np.asarray(found.onset)[215] == 200
    assert abs(np.asarray(found.theta)[215, 0] - 2.0) < 0.3


NOISE = np.random.default_rng(0).standard_normal((100, 2))


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (NOISE[:, 0], {}, r"y\[:, None\]"),
        (NOISE[:30], {}, "column 0 of y has 30 values"),
        (NOISE * [1, np.nan], {}, "column 1 of y has 0 values"),
        (NOISE * [1, np.inf], {}, r"y\[0, 1\]"),
        (np.ones((100, 2)), {}, "constant"),
        (np.ones((3, 500)), {}, "transpose"),
        (NOISE, {"u": NOISE[:50]}, "u has 50 rows"),
        (NOISE, {"order": 0}, "order"),
        (NOISE, {"order": 40}, "lower order"),
        (NOISE, {"drift": "yes"}, "drift"),
    ],
)
def test_bad_input(y, options, message):
    with pytest.raises(jgir.InputError, match=message):
        jgir.fit(y, **options)
