"""Dead time, poor inputs, and sensors that are coarse, precise or slow."""

import warnings

import numpy as np
import pytest
from identify.fit_plants import OPTIONS, predict
from scipy.signal import lfilter

import jgir
from jgir._identify.identify import identify
from jgir._identify.logs import as_logs
from jgir._identify.response import default_window

ROWS = np.arange(4000)


def noise(seed, size=1.0, pole=0.0):
    return lfilter([size], [1, -pole], np.random.default_rng(seed).standard_normal(len(ROWS)))


def fit(y, u=None, **options):
    """A monitor from the first 3,000 rows."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jgir.ModelWarning)
        return jgir.fit_monitor(table(y)[:3000], None if u is None else table(u)[:3000], **options)


def window(y, u, order):
    """The window that `fit` would choose, with no monitor to compile."""
    logs = as_logs(table(y)[:3000], None if u is None else table(u)[:3000], None, None, None)
    return default_window(identify(logs, order, drift=True, feedthrough=None))


def events(fitted, y, u=None):
    return fitted.monitor.detect(table(y)[3000:], None if u is None else table(u)[3000:]).events


def table(columns):
    return columns.reshape(len(ROWS), -1)


def lag(u, delay=1):
    return lfilter([0] * delay + [0.1], [1, -0.9], u) + noise(1, 0.02)


STEPS = np.repeat(noise(0)[:80], 50)
FAULT = ROWS >= 3600


@pytest.mark.slow
def test_a_dead_time_is_found_and_widens_the_window():
    fitted = fit(lag(STEPS, 55), STEPS)
    assert fitted.summary.warnings == ()
    assert fitted.summary.window == fitted.monitor.window == pytest.approx(105, abs=4)
    (event,) = events(fitted, lag(STEPS + 0.5 * FAULT, 55), STEPS)
    assert (event.fault, event.onset) == ("u0", pytest.approx(600, abs=2))
    assert event.theta[0] == pytest.approx(0.5, rel=0.1)


def test_a_plant_with_no_dead_time_keeps_the_window():
    assert window(lag(STEPS), STEPS, order=4) == 50


@pytest.mark.slow
def test_a_window_shorter_than_the_delay_is_named():
    (warning,) = fit(lag(STEPS, 20), STEPS, window=10).summary.warnings
    assert "window of 10 rows is too short for the delay of about 2" in warning


@pytest.mark.parametrize(("delay", "order"), [(55, 4), (300, None)])
def test_a_delay_out_of_reach_is_named(delay, order):
    with pytest.warns(jgir.ModelWarning, match=f"delay of about {delay // 10}. rows, beyond"):
        jgir.fit(table(lag(STEPS, delay)), table(STEPS), order=order)


@pytest.mark.parametrize(
    ("u", "cause"),
    [
        (np.sin(ROWS / 20), "single sine wave"),
        (1.0 * (ROWS > 1000), "only one short stretch"),
        (np.column_stack([STEPS, 3 - 2 * STEPS]), "only together with column . of u"),
    ],
)
def test_an_input_too_poor_to_identify_the_plant_is_named(u, cause):
    with pytest.warns(jgir.ModelWarning, match=cause):
        jgir.fit(table(lag(table(u)[:, 0])), table(u), order=4)


def test_a_plant_that_is_fitted_on_sines_takes_a_step_calmly():
    us = [table(np.round(50 * np.sin(ROWS / period)))[:900] for period in (5, 20, 50)]
    us.append(table(50.0 * (-1) ** (ROWS // 200))[:900])
    for seed in range(4):
        errors = noise(seed, 0.1)[:3600].reshape(4, -1, 1)
        ys = lfilter([0, 0, 3e-4], np.poly([0.99, 0.95]), us, axis=1) + errors
        with warnings.catch_warnings():
            warnings.simplefilter("error", jgir.ModelWarning)
            model = jgir.fit(ys[:3], us[:3], order=16)
        assert np.abs(predict(model, ys[3], us[3])[1]).max() < 4.5


def test_a_resolution_above_the_noise_is_named():
    with pytest.warns(jgir.ModelWarning, match="column 0 of y has a resolution of 0.5,"):
        jgir.fit(table(np.round(20.3 + noise(2, 0.025, 0.99)) / 2), order=4)


@pytest.mark.slow
@pytest.mark.parametrize("step", [1.0, 0.3223])
def test_a_coarse_sensor_may_flip_by_one_step_but_not_by_three(step):
    def read(level):
        return np.round(step * np.round(level), 2)

    level = 20.3 + noise(2, 0.025, 0.99) + noise(3, 0.02)
    fitted = fit(read(level), order=4)
    (warning,) = fitted.summary.warnings
    assert f"resolution of {step:.2g}" in warning
    assert step < fitted.summary.faults[0].detectable < 2 * step
    assert events(fitted, read(level + 0.6 * FAULT)) == ()
    (event,) = events(fitted, read(level + 3 * FAULT))
    assert (event.onset, event.theta[0]) == (600, pytest.approx(3 * step, rel=0.2))


@pytest.mark.slow
def test_a_coarse_sensor_may_rest_for_longer_than_a_short_log_shows_and_a_slow_one_may_not():
    def rows_until_frozen(values):
        monitor = jgir.fit_monitor(values[:400, None], order=4, mean_time=1e5).monitor
        (episode,) = monitor.detect(np.full((400, 1), values[0])).episodes
        return episode.alarm

    # Both repeat a value at most three times: one by chance, and the other by the clock.
    coarse, slow = noise(5).round(2), np.repeat(noise(5), 4)
    coarse[100:104] = coarse[100]
    with warnings.catch_warnings(action="ignore", category=jgir.ModelWarning):
        assert rows_until_frozen(coarse) > 40 and rows_until_frozen(slow) <= 10


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0, 1])
def test_a_status_among_the_outputs_blinds_no_other_column(delay):
    status = 1.0 * (noise(6, pole=0.99) > 0)
    y = np.column_stack([status, 50 * np.roll(status, delay) + noise(7, 0.1), noise(8, pole=0.5)])
    fitted = fit(y, order=2)
    assert max(fault.threshold for fault in fitted.summary.faults) < 1000
    y[:, 1] += 5 * FAULT
    assert [event.onset for event in events(fitted, y)][:1] == [600]


@pytest.mark.slow
def test_noise_above_the_resolution_shows_less_than_one_step():
    summary = fit(np.round(noise(4, 0.7)), order=4).summary
    assert summary.warnings == ()
    assert summary.faults[0].detectable < 0.8


@pytest.mark.slow
def test_a_precise_sensor_beside_an_ordinary_one():
    u = noise(5)
    y = np.column_stack([lfilter([0, 0.5], [1, -0.5], u) + noise(6, 1e-6), noise(7, 1, 0.5)])
    y[3000:, 1] += 100
    fitted = fit(y, u, **OPTIONS)
    assert fitted.summary.outputs[0].noise == pytest.approx(1e-6, rel=0.1)
    (event,) = events(fitted, y + np.outer(FAULT, [2e-5, 0]), u)
    assert (event.fault, event.onset) == ("level", 600)


def test_a_sensor_too_precise_for_the_arithmetic_is_named():
    with pytest.warns(jgir.ModelWarning, match="more precise than float64"):
        jgir.fit(table(3 * noise(5) + noise(6, 1e-9)), table(noise(5)), order=2, feedthrough=True)


@pytest.mark.slow
@pytest.mark.parametrize("sampling", ["regular", "irregular", "scattered", "held", "alone"])
def test_noise_and_detectable_are_true_for_a_slow_sensor(sampling):
    x, u, chance = noise(8, 0.1, 0.95), None, np.random.default_rng(0).random(len(ROWS))
    y = np.column_stack([x + noise(9, 0.05), 2 * x + noise(10, 0.05)])
    read = {"irregular": chance < 0.1, "scattered": chance < 0.6}.get(sampling, ROWS % 10 == 0)
    if sampling == "alone":
        u = noise(11, 0.3, 0.95)
        y = table(lag(u))
    y[:, -1] = y[ROWS // 10 * 10, -1] if sampling == "held" else np.where(read, y[:, -1], np.nan)
    fitted = fit(y, u, order=2)
    assert fitted.summary.warnings == ()
    errors = predict(fitted.monitor.model, y, None if u is None else table(u))[0]
    actual = errors[read & (ROWS > 200), -1].std()
    assert fitted.summary.outputs[-1].noise == pytest.approx(actual, rel=0.1)
    # The true plants' own filters give 0.21 and 0.02.
    assert sampling == "held" or actual < (0.023 if sampling == "alone" else 0.25)

    for times, expected in ((0.3, 0), (2.0, 1)):
        biased = y.copy()
        biased[FAULT, -1] += times * fitted.summary.faults[y.shape[1] - 1].detectable
        assert len(events(fitted, biased, u)[:1]) == expected


def test_the_window_holds_two_readings_of_a_very_slow_sensor():
    y = np.column_stack([noise(8), np.where(ROWS % 40 == 0, noise(9), np.nan)])
    assert window(y, None, order=2) == 80
