import warnings

import jax
import numpy as np
import pytest
import scipy.signal
from identify import fit_plants as plant
from identify.fit_plants import OPTIONS

import jgir
from jgir._identify.monitor import gaussian_peak, set_thresholds


@pytest.fixture(scope="module")
def stages():
    return []


@pytest.fixture(scope="module")
def fitted(stages):
    with warnings.catch_warnings():
        warnings.simplefilter("error", jgir.ModelWarning)
        return jgir.fit_monitor(*plant.log(1500, seed=0), progress=stages.append, **OPTIONS)


def test_quiet_on_a_longer_log_from_another_day(fitted):
    y, u = plant.log(5000, seed=1, start=(5.0, -5.0, 5.0))
    assert fitted.monitor.detect(y + np.array([3.0, -8.0]), u).events == ()


def test_a_sensor_bias_is_named_dated_and_sized(fitted):
    y, u = plant.log(400, seed=2)
    y[300:, 1] -= 1.5
    (event,) = fitted.monitor.detect(y, u).events
    assert (event.fault, event.onset) == ("flow", 300)
    assert event.theta[0] == pytest.approx(-1.5, rel=0.15)


def test_an_input_bias_is_what_the_plant_gets_beyond_the_log(fitted):
    y, u = plant.log(400, seed=3, input_bias=0.8 * (np.arange(400)[:, None] >= 300))
    (event,) = fitted.monitor.detect(y, u).events
    assert event.fault == "valve"
    assert abs(event.onset - 300) <= 1
    assert event.theta[0] == pytest.approx(0.8, rel=0.15)


@pytest.mark.slow
def test_the_detectable_step_is_the_one_whose_h_is_the_threshold(fitted):
    fault = fitted.summary.faults[0]
    y, u = np.tile(plant.OPERATING_POINT, (1000, 1)), np.full((1000, 1), 5.0)
    y[979:, 0] += fault.detectable
    h = fitted.monitor.detector(fault.name)(y, u).statistic[-1]
    assert h == pytest.approx(fault.threshold, rel=0.01)


def test_the_summary_describes_the_plant(fitted):
    summary = fitted.summary
    noise = [output.noise for output in summary.outputs]
    np.testing.assert_allclose(noise, np.sqrt(np.diag(plant.best_covariance())), rtol=0.08)
    assert all(output.correlation < 0.15 for output in summary.outputs)
    assert not summary.robust
    assert all(word in str(summary) for word in ("level", "valve", "15,000", "extrapolated"))


@pytest.mark.slow
def test_outliers_are_clipped_and_a_small_bias_is_still_found():
    def spiky(rows, seed):
        y, u = plant.log(rows, seed)
        y[37::97, 0] += 2.5
        return y, u

    with pytest.warns(jgir.ModelWarning, match="'level'.* had errors far beyond"):
        fitted = jgir.fit_monitor(*spiky(1500, 4), **OPTIONS)
    y, u = spiky(1000, 5)
    y[790:, 0] += 1.2
    assert fitted.summary.robust
    (event,) = fitted.monitor.detect(y, u).events
    assert event.fault == "level"
    assert abs(event.onset - 790) <= 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jgir.ModelWarning")
def test_outliers_are_not_clipped_where_a_precise_output_follows_them():
    def loop(seed):
        random = np.random.default_rng(seed)
        level = random.standard_t(4, 1501)
        return np.column_stack([level[1:], -2 * level[:-1] + 1e-3 * random.normal(size=1500)])

    fitted = jgir.fit_monitor(loop(0), order=1)
    assert max(output.outliers for output in fitted.summary.outputs) > 0.003
    assert not fitted.summary.robust
    assert [x for x in fitted.monitor.detect(loop(1)).alarms if x.fault == "y1"] == []


@pytest.mark.slow
def test_a_fault_in_the_healthy_log_is_pointed_out():
    y, u = plant.log(1500, seed=6)
    y[700:, 0] += 5.0
    with pytest.warns(jgir.ModelWarning) as caught:
        jgir.fit_monitor(y, u, robust=False, **OPTIONS)
    assert any("'level' near row 70" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_dynamics_beyond_the_order_are_pointed_out():
    y, u = plant.log(1500, seed=7)
    y[:, 0] += np.resize(np.random.default_rng(0).standard_normal(17), 1500)
    with pytest.warns(jgir.ModelWarning, match="'level'.* far from white"):
        jgir.fit_monitor(y, u, robust=False, **OPTIONS)


def test_thresholds_follow_the_tail_and_not_a_few_wild_rows():
    statistic = np.ones((5000, 3))
    statistic[::100, 1] = 4 * gaussian_peak(1000)
    statistic[[609, 2000, 2001, 4500], 2] = 1e4
    threshold, _, peak = set_thresholds(statistic, 1e4)
    np.testing.assert_allclose(threshold / threshold[0], [1, 4, 1])
    assert peak[2] == 1e4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outputs": ["a"]}, "list of 2 names"),
        ({"outputs": "ab"}, "list of 2 names"),
        ({"inputs": ["flow"]}, "'flow' is there twice"),
        ({"mean_time": 10}, "mean_time"),
        ({"margin": 0}, "margin"),
        ({"window": 0}, "window"),
        ({"robust": "no"}, "robust"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(jgir.InputError, match=message):
        jgir.fit_monitor(*plant.log(100, seed=0), **OPTIONS | options)


def test_a_short_log_of_many_columns_gets_few_states():
    white = np.random.default_rng(0).normal(size=(300, 12))
    y = scipy.signal.lfilter([1], [1, 0, 0, 0, 0, -0.7], white, axis=0)
    # One for each output and its operating point, the constant, and a lag for every ten rows.
    assert 12 + 1 < jgir.fit(y, drift=True).states <= 2 * 12 + 1 + 30


def test_each_stage_is_told(fitted, stages):
    first_words = list(dict.fromkeys(text.split()[0] for text in stages))
    assert first_words == ["identifying", "setting", "trying"]


def test_another_fit_of_that_size_compiles_nothing(fitted, caplog):
    with jax.log_compiles():
        jgir.fit_monitor(*plant.log(700, seed=8), **OPTIONS)
    assert "Compiling" not in caplog.text
