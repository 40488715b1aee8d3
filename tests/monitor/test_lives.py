"""A fitted monitor over a plant's life: sensors break, change and are repaired."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import jgir
from jgir._monitor.history import History

NAMES, CHAPTER = ("a", "b", "c"), 250
KINDS = ("step", "noise", "oscillation", "frozen", "silent")


def plant(rows, seed):
    """Three sensors with noise 0.05 on one tank, whose feed moves in steps."""
    random = np.random.default_rng(seed)
    u = np.repeat(random.uniform(-1, 1, rows), 20)[:rows]
    level = lfilter([0, 0.3], [1, -0.7], u + 0.1 * random.normal(size=rows))
    y = np.outer(level, [1.0, -0.7, 1.4]) + 0.05 * random.normal(size=(rows, 3))
    return y + np.array([5, 15, 25]), u[:, None]


@functools.cache
def monitor():
    return jgir.fit_monitor(*plant(2000, 0), outputs=NAMES, inputs=["feed"], order=2).monitor


def broken(kind, values, random):
    age = np.arange(len(values))
    added = {"step": 1.5, "noise": random.normal(size=len(age)), "oscillation": np.sin(age / 2)}
    stuck = {"frozen": values[0], "silent": np.nan, None: values}
    return values + added[kind] if kind in added else stuck[kind]


def told(diagnosis):
    return [(x.fault, x.kind, x.onset, x.end) for x in diagnosis.episodes]


def open_at(episodes, row):
    return {(x.fault, x.kind) for x in episodes if x.onset <= row < (x.end or np.inf)}


def test_the_episodes_are_true_at_each_stage_however_the_rows_arrive(tmp_path):
    check_a_life(1, tmp_path)


@pytest.mark.slow
@settings(max_examples=4)
@given(seed=st.integers(2, 10**6))
def test_the_episodes_are_true_on_any_seed(seed, tmp_path_factory):
    check_a_life(seed, tmp_path_factory.mktemp("life"))


def check_a_life(seed, tmp_path):
    random, (healthy, u) = np.random.default_rng(seed), plant(5 * CHAPTER, seed)
    y, state, truths = healthy.copy(), [None, None], {}
    for start in range(CHAPTER, len(y), CHAPTER):
        sensor = random.integers(2)
        state[sensor] = random.choice([x for x in (*KINDS, None) if x != state[sensor]])
        y[start:, sensor] = broken(state[sensor], healthy[start:, sensor], random)
        truths[start + 200] = {(NAMES[i], kind) for i, kind in enumerate(state) if kind}
    whole = monitor().detect(y, u)
    assert {row: open_at(whole.episodes, row) for row in truths} == truths
    assert {(x.fault, x.kind) for x in whole.active} == truths[max(truths)]

    path, watcher, parts = tmp_path / "state", monitor().watch(), []
    for rows in np.split(np.arange(len(y)), np.unique(random.integers(1, len(y), 6))):
        parts.append(watcher.feed(y[rows], u[rows]))
        jgir.save_checkpoint(path, watcher)
        watcher = jgir.load_checkpoint(path, monitor())
    latest = {}
    for episode in (x for part in (*parts, watcher.finish()) for x in part.episodes):
        assert episode.id not in latest or latest[episode.id].end is None, "the past is closed"
        latest[episode.id] = episode
    assert latest == {episode.id: episode for episode in whole.episodes}
    np.testing.assert_array_equal(np.vstack([x.deviation for x in parts]), whole.deviation)
    assert all(event.statistic > event.threshold for event in whole.events)


def test_a_loggers_glitch_hides_no_later_bias():
    y, u = plant(700, 1)
    y[300:303], y[340:, 1] = -9999, y[340:, 1] + 1
    spikes = [(name, "impulse", 300, 303) for name in NAMES]
    assert told(monitor().detect(y, u)) == [*spikes, ("b", "step", 340, None)]


def test_a_huge_reading_is_a_spike_at_its_row():
    y, u = plant(500, 2)
    y[300, 0] = 2**32 - 1
    assert told(monitor().detect(y, u)) == [("a", "impulse", 300, 301)]


@pytest.mark.parametrize(("change", "end"), [(-14.0, None), (-9.5, None), (-10.0, 450)])
def test_a_step_ends_only_when_none_of_it_is_left(change, end):
    y, u = plant(700, 3)
    y[200:, 0] += 10
    y[450:, 0] += change
    found = monitor().detect(y, u)
    assert told(found) == [("a", "step", 200, end)]
    assert found.episodes[0].theta[0] == pytest.approx(10 if end else 10 + change, abs=0.06)


@pytest.mark.slow
def test_a_noisy_sensor_still_shows_a_bias():
    y, u = plant(800, 4)
    y[200:, 0] += 0.3 * np.random.default_rng(0).normal(size=600)
    y[500:, 0] += 2
    assert open_at(monitor().detect(y, u).active, 799) == {("a", "noise"), ("a", "step")}


@pytest.mark.slow
def test_a_drift_that_stops_is_a_step_from_then_on():
    y, u = plant(1000, 5)
    y[200:, 0] += 0.005 * np.minimum(np.arange(800), 300)
    drift, step = monitor().detect(y, u).episodes
    assert (drift.kind, step.kind, step.end) == ("ramp", "step", None)
    assert abs(drift.end - 500) < 30 and step.theta[0] == pytest.approx(1.5, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ramp", "gain", "noise", "oscillation"])
def test_a_repair_is_dated_wherever_it_falls_between_two_reviews(kind):
    for end in range(502, 550, 11):
        y, u = plant(700, end)
        age, random = np.arange(end - 200), np.random.default_rng(end)
        y[200:end, 0] += {
            "ramp": 0.05 * age,
            "gain": 3 * (y[200:end, 0] - 5),
            "noise": 3 * random.normal(size=len(age)),
            "oscillation": 2 * np.sin(age),
        }[kind]
        (episode,) = monitor().detect(y, u).episodes
        assert episode.kind == kind and abs(episode.end - end) <= 2


@pytest.mark.parametrize("kind", ["frozen", "silent"])
def test_a_sensor_that_stutters_is_one_episode(kind):
    y, u = plant(700, 12)
    for first in range(200, 500, 30):
        y[first + 1 : first + 30, 0] = y[first, 0] if kind == "frozen" else np.nan
    assert told(monitor().detect(y, u)) == [("a", kind, 200 + (kind == "silent"), 500)]


@pytest.mark.slow
@pytest.mark.parametrize("size", [1.0, 1e4])
def test_repeated_spikes_are_one_episode(size):
    y, u = plant(900, 13)
    y[[*range(200, 500, 40), 800], 0] += size
    assert told(monitor().detect(y, u)) == [("a", "impulse", 200, 481), ("a", "impulse", 800, 801)]


@pytest.mark.slow
def test_a_change_in_the_plant_is_one_episode_that_hides_no_dead_sensor():
    y, u = plant(1000, 6)
    y[200:700] += lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(500, 3)), axis=0)
    y[450:, 2] = np.nan
    upset, dead = told(monitor().detect(y, u))
    assert upset[:2] == (None, "unexplained") and dead == ("c", "silent", 450, None)
    assert abs(upset[2] - 200) <= 1 and abs(upset[3] - 700) <= 2


def test_the_deviation_is_over_1_for_a_bad_sensor_and_only_while_it_is():
    y, u = plant(900, 7)
    y[300:600, 1] += 1
    y[50, 0] = np.nan
    deviation = monitor().detect(y, u).deviation
    assert deviation.shape == y.shape and np.argwhere(np.isnan(deviation)).tolist() == [[50, 0]]
    assert deviation[300:600, 1].min() > 1 and deviation[420:600, [0, 2]].max() < 1
    assert np.nanmax(deviation[:300]) < 1 and deviation[720:].max() < 1


@pytest.mark.parametrize(
    "decimals", [1, *(pytest.param(x, marks=pytest.mark.slow) for x in (0, 2))]
)
def test_a_later_log_with_fewer_digits_is_healthy(decimals):
    y, u = plant(1000, 8)
    assert monitor().detect(y.round(decimals), u).verdict == "healthy"
    y[500:, 0] += 5
    assert told(monitor().detect(y.round(decimals), u)) == [("a", "step", 500, None)]


def test_a_sensor_that_is_frozen_at_a_round_value_is_not_taken_for_rounded():
    y, u = plant(300, 9)
    y[:, 0] = 5.0
    assert told(monitor().detect(y, u)) == [("a", "frozen", 0, None)]


def test_python_has_the_doubt_about_a_held_input(tmp_path):
    y, u = plant(400, 10)
    u[100:160] = u[99]
    lines = [[*map(repr, row)] for row in np.hstack([y, u]).tolist()]
    for line in lines[100:160]:
        line[-1] = ""
    (tmp_path / "log.csv").write_text("\n".join(map(",".join, [[*NAMES, "feed"], *lines])))
    log = jgir.read_log(tmp_path / "log.csv", NAMES, inputs="feed")
    assert (
        "feed has no values in 60 rows from row 100." in monitor().detect(log.y, log.u).reasons[0]
    )


def test_a_fitted_monitor_is_refused_in_float32(tmp_path):
    jgir.save_monitor(tmp_path / "m.toml", monitor(), NAMES, inputs=["feed"])
    assert (tmp_path / "m.toml").read_text().startswith("format = 3")
    with jax.enable_x64(False), pytest.warns(jgir.ModelWarning, match="P0 is too large"):
        single = jgir.load_monitor(tmp_path / "m.toml")
        with pytest.raises(jgir.InputError, match="needs float64"):
            single.watch()


def test_a_glitch_in_an_input_is_one_impulse():
    y, u = plant(600, 11)
    u[300] = -9999
    assert told(monitor().detect(y, u)) == [("feed", "impulse", 300, 301)]


def wandering(rows, seed):
    """The tank, and an oven whose temperature no other column shows."""
    (y, u), random = plant(rows, seed), np.random.default_rng([seed, 1])
    oven = lfilter([0.08], [1, -0.98], random.normal(size=rows)) + 0.03 * random.normal(size=rows)
    return np.column_stack([oven + 60, y[:, :2]]), u


@functools.cache
def oven_monitor():
    y, u = wandering(3000, 0)
    return jgir.fit_monitor(y, u, outputs=NAMES, inputs=["feed"], order=2).monitor


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["frozen", "silent"])
@pytest.mark.parametrize("back", [440, 500, 600])
def test_a_bias_outlasts_a_gap_in_which_the_plant_may_have_moved_as_far(kind, back, tmp_path):
    y, u = wandering(1000, 1)
    y[200:800, 0] += 1.2
    y[400:back, 0] = broken(kind, y[400:back, 0], np.random.default_rng(0))
    story = [("a", "step", 200, 400), ("a", kind, 400, back), ("a", "step", back, 800)]
    assert told(oven_monitor().detect(y, u)) == story
    watcher = oven_monitor().watch()
    early = watcher.feed(y[:560], u[:560]).episodes
    jgir.save_checkpoint(tmp_path / "state", watcher)
    resumed = jgir.load_checkpoint(tmp_path / "state", oven_monitor())
    late = resumed.feed(y[560:], u[560:]).episodes + resumed.finish().episodes
    latest = {x.id: (x.fault, x.kind, x.onset, x.end) for x in early + late}
    assert list(latest.values()) == story


def test_a_sensor_that_comes_back_repaired_has_no_step():
    y, u = plant(900, 14)
    y[200:400, 0], y[400:600, 0] = y[200:400, 0] + 1.2, np.nan
    assert told(monitor().detect(y, u)) == [("a", "step", 200, 400), ("a", "silent", 400, 600)]


def pumps(rows, seed):
    """Two pumps that switch, which makes outliers, and a pressure that follows them exactly."""
    random = np.random.default_rng(seed)
    on = np.cumsum(random.random((rows, 2)) < 0.04, axis=0) % 2
    flow = on * (30 + 0.5 * random.normal(size=(rows, 2)))
    level = lfilter([0, 0.01], [1, -0.9], flow.sum(axis=1))
    level += lfilter([0.05], [1, -0.999], random.normal(size=rows))
    return np.column_stack(
        [level, flow, level + 0.1 * flow[:, 0] + 1e-3 * random.normal(size=rows)]
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jgir.ModelWarning")
def test_a_log_or_a_run_may_begin_at_any_row_though_the_filter_clips():
    fitted, y = jgir.fit_monitor(pumps(3000, 1)).monitor, pumps(1000, 9)
    assert isinstance(fitted.filter, jgir.Robust)
    assert [k for k in range(0, 900, 18) if fitted.watch().feed(y[k : k + 40]).alarms] == []
    assert not fitted.detect(y, running=np.arange(1000) % 45 < 35).alarms


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jgir.ModelWarning")
def test_a_runaway_does_not_end_because_its_readings_can_no_longer_be_used():
    y, u = plant(800, 1)
    y += np.outer(np.exp(0.1 * (np.arange(800) - 300)), [1, 2, 3])
    found = monitor().detect(y, u)
    assert found.rejected[700:, :3].all()
    assert (None, "unexplained") in open_at(found.active, 799)


def test_a_failure_while_an_alarm_is_explained_keeps_what_was_found(monkeypatch):
    def overflowing(history, *assumed):
        recorded = record(history, *assumed)
        return recorded._replace(white=recorded.white * (np.nan if history.end > 600 else 1))

    y, u = plant(800, 2)
    y[200:, 0], y[600:, 1] = y[200:, 0] + 1, y[600:, 1] + 1
    fitted, record = monitor(), History.record
    monkeypatch.setattr(History, "record", overflowing)
    with pytest.raises(jgir.FilterError, match="so far from the model") as caught:
        fitted.detect(y, u)
    assert told(caught.value.diagnosis) == [("a", "step", 200, None)]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_last_row_of_noise_does_not_end_the_bias_that_follows(seed):
    y, u = plant(800, seed)
    y[200:499, 0] += np.random.default_rng(seed).normal(size=299)
    y[499, 0] += 0.9
    y[500:, 0] -= 1.5
    (step,) = monitor().detect(y, u).active
    assert step.kind == "step" and step.theta[0] == pytest.approx(-1.5, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("stays", [False, True])
def test_a_step_is_not_vouched_for_under_a_wrong_gain(stays):
    y, u = plant(1200, 15)
    y[500:800, 0] += 2 * (y[500:800, 0] - 5)
    y[200 : None if stays else 500, 0] += 1.5
    episodes = monitor().detect(y, u).episodes
    assert open_at(episodes, 700) == {("a", "gain")}
    assert open_at(episodes, 1100) == ({("a", "step")} if stays else set())
