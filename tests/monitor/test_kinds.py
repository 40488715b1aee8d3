"""Each kind of sensor fault, added by hand to the log of a hand-written model."""

import functools

import numpy as np
import plants
import pytest
import scipy.signal

import jgir

ROWS, ONSET, END = 700, 250, 450
AGE = np.arange(ROWS) - ONSET
U = scipy.signal.lfilter([0.2], [1, -0.8], np.random.default_rng(0).normal(size=(ROWS, 1)), axis=0)
WHITE = np.random.default_rng(1).normal(size=ROWS)

# What the sensor reads in place of z, and the true theta.
BREAKS = {
    "step": (lambda z: z + 0.8, [0.8]),
    "impulse": (lambda z: z + 2.0 * (AGE == 0), [2.0]),
    "ramp": (lambda z: z + 0.01 * (AGE + 1), [0.01]),
    "gain": (lambda z: 1.6 * z, [1.6]),
    "noise": (lambda z: z + 0.4 * WHITE, [0.4]),
    "oscillation": (lambda z: z + 0.3 * np.sin(2 * np.pi * AGE / 11), [0.3, 11]),
    "frozen": (lambda z: z[ONSET], [0.0]),
    "silent": (lambda z: np.nan, [0.0]),
}


@functools.cache
def monitor():
    model = plants.model()
    places = {"a": {"output": 0}, "b": {"output": 1}, "valve": {"input": 0}}
    faults = {name: jgir.ChannelFault(model, **place) for name, place in places.items()}
    thresholds = dict.fromkeys(faults, 32.0)
    return jgir.Monitor(model, jgir.Kalman(), faults, thresholds, window=50, settle=100)


@functools.cache
def healthy():
    return np.array(jgir.simulate(plants.model(), 0, u=U).y)


def broken(kind, end=ROWS):
    y = healthy().copy()
    y[:, 0] = np.where((AGE >= 0) & (end > AGE + ONSET), BREAKS[kind][0](y[:, 0]), y[:, 0])
    return y


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def named(diagnosis):
    return [(episode.fault, episode.kind) for episode in diagnosis.episodes]


def test_a_healthy_log_is_called_healthy():
    found = monitor().detect(healthy(), U)
    assert (found.verdict, found.episodes, found.reasons) == ("healthy", (), ())


@pytest.mark.parametrize("kind", BREAKS)
def test_each_kind_is_one_episode_with_its_onset_and_size(kind):
    found = monitor().detect(broken(kind)[:END], U[:END])
    assert (named(found), found.verdict) == ([("a", kind)], "fault")
    (episode,) = found.episodes
    assert abs(episode.onset - ONSET) <= (15 if kind == "ramp" else 5)
    assert episode.end == (ONSET + 1 if kind == "impulse" else None)
    assert episode.theta == pytest.approx(BREAKS[kind][1], rel=0.2)
    assert episode.lead.statistic > episode.lead.threshold


@pytest.mark.parametrize("kind", sorted(set(BREAKS) - {"impulse"}))
def test_a_fault_that_stops_is_ended_and_the_sensor_is_watched_again(kind):
    y = broken(kind, END)
    y[650, 0] += 2
    found = monitor().detect(y, U)
    assert named(found) == [("a", kind), ("a", "impulse")]
    # A single row says little about this oscillation, whose amplitude is under three sigma.
    assert abs(found.episodes[0].end - END) <= (30 if kind == "oscillation" else 10)


@pytest.mark.parametrize("kind", ["step", "gain", "noise", "frozen", "silent"])
def test_the_estimate_is_what_a_sound_sensor_reads(kind):
    found = monitor().detect(broken(kind)[:340], U[:340])
    error = (found.estimate - healthy()[:340]) / found.estimate_std
    assert 0.6 < np.sqrt(np.mean(error[ONSET + 10 :, 0] ** 2)) < 1.3


@pytest.mark.parametrize("kind", ["noise", "frozen", "silent"])
def test_the_others_stay_monitored_beside_a_bad_sensor(kind):
    y = broken(kind)
    y[500:, 1] -= 0.8
    assert named(monitor().detect(y, U)) == [("a", kind), ("b", "step")]


def test_a_weak_actuator_is_a_gain_on_the_input():
    y = jgir.simulate(plants.model(), 0, u=U * np.where(AGE >= 0, 0.5, 1)[:, None]).y
    found = monitor().detect(y, U)
    assert named(found) == [("valve", "gain")]
    assert found.episodes[0].theta[0] == pytest.approx(0.5, rel=0.15)


def test_a_step_that_comes_and_goes_in_parts_is_one_episode():
    y = healthy().copy()
    for row, size in ((250, 8.0), (251, 2.0), (480, -4.0), (500, -3.0), (520, -3.0)):
        y[row:, 0] += size
    (episode,) = monitor().detect(y, U).episodes
    assert (episode.fault, episode.kind, episode.onset, episode.end) == ("a", "step", 250, 520)
    assert episode.theta[0] == pytest.approx(10, rel=0.03)


def test_a_faint_drift_does_not_rename_an_earlier_large_step():
    y = healthy().copy()
    y[100:, 0] += 10
    y[400:, 0] += 0.003 * np.arange(300)
    found = monitor().detect(y, U)
    assert named(found) == [("a", "step"), ("a", "ramp")]
    assert found.episodes[0].theta[0] == pytest.approx(10, rel=0.01)


def test_a_sensor_that_freezes_before_an_alarm_is_judged_is_called_frozen():
    y = broken("frozen")
    y[ONSET - 8, 1] += 2
    assert named(monitor().detect(y, U)) == [("b", "impulse"), ("a", "frozen")]


def test_a_step_is_still_told_when_its_sensor_later_freezes():
    y = healthy().copy()
    y[ONSET:, 0] += 0.8
    y[380:, 0] = y[380, 0]
    assert named(monitor().detect(y, U)) == [("a", "step"), ("a", "frozen")]


def test_a_freeze_that_has_ended_does_not_answer_for_a_later_alarm():
    y = broken("frozen", ONSET + 40)
    y[ONSET + 120 :, 1] += 0.8
    found = monitor().detect(y, U)
    assert named(found) == [("a", "frozen"), ("b", "step")]
    assert len(found.events) == 2


def test_two_steps_at_once_are_both_named_and_sized():
    sizes = (1.0, -6.0)
    found = monitor().detect(healthy() + (AGE >= 0)[:, None] * np.array(sizes), U)
    assert sorted(named(found)) == [("a", "step"), ("b", "step")]
    by_name = {episode.fault: episode.theta[0] for episode in found.episodes}
    assert (by_name["a"], by_name["b"]) == pytest.approx(sizes, abs=0.1)


def test_a_few_spikes_are_not_noise():
    y = healthy().copy()
    y[[250, 290, 320], 0] += 2.5
    found = monitor().detect(y, U)
    assert named(found) == [("a", "impulse")]
    assert [(x.kind, x.onset) for x in found.events] == [("impulse", k) for k in (250, 290, 320)]


def test_a_slow_error_is_not_noise():
    y = healthy().copy()
    y[ONSET:, 0] = 30 + 0.002 * WHITE[ONSET:]
    found = monitor().detect(y, U).episodes
    assert found[0].onset == ONSET and "noise" not in {episode.kind for episode in found}
    assert {name for episode in found for name in episode.channels} == {"a"}


def test_a_glitch_of_a_few_rows_is_one_short_episode():
    y = healthy().copy()
    y[250:253, 1] += [1.5, -1.0, 2.0]
    (episode,) = monitor().detect(y, U).episodes
    assert (episode.fault, episode.kind, episode.onset, episode.end) == ("b", "impulse", 250, 253)


def upset():
    """The plant itself is shaken, in both states."""
    shakes = np.random.default_rng(2).normal(size=(ROWS, 2)) * ((AGE >= 0) & (AGE < 200))[:, None]
    A = np.asarray(plants.model().A)
    return healthy() + scipy.signal.dlsim((A, np.eye(2), A, np.eye(2), 1), shakes)[1]


def test_what_no_fault_explains_is_one_episode_with_its_span():
    (episode,) = monitor().detect(upset(), U).episodes
    assert (episode.fault, episode.kind) == (None, "unexplained")
    assert {"a", "b"} <= set(episode.channels)
    assert abs(episode.onset - ONSET) <= 2 and abs(episode.end - END) <= 15


@pytest.mark.parametrize("kind", ["gain", None, *slow("step", "oscillation", "frozen", "silent")])
def test_pieces_and_checkpoints_change_nothing(kind, tmp_path):
    y = upset() if kind is None else broken(kind, END)
    whole, watcher, parts = monitor().detect(y, U), monitor().watch(), []
    for rows in np.split(np.arange(ROWS), [1, 251, 290, 380, 381, 460, 555]):
        parts.append(watcher.feed(y[rows], U[rows]))
        jgir.save_checkpoint(tmp_path / "state", watcher)
        watcher = jgir.load_checkpoint(tmp_path / "state", monitor())
    parts.append(watcher.finish())
    assert sum((part.events for part in parts), ()) == whole.events
    assert sum((part.episodes for part in parts), ())[-1:] == whole.episodes
    assert parts[-1].verdict == whole.verdict == "fault"


@pytest.mark.parametrize("kind", ["frozen", *slow(*(x for x in BREAKS if x != "frozen"))])
def test_what_simulate_produces_is_named(kind):
    fault = jgir.ChannelFault(plants.model(), output=0, kinds=kind)
    theta = None if kind in ("frozen", "silent") else BREAKS[kind][1]
    run = jgir.simulate(plants.model(), 0, u=U, fault=fault, onset=ONSET, theta=theta)
    np.testing.assert_allclose(run.y[:ONSET], healthy()[:ONSET], atol=1e-12)
    assert named(monitor().detect(np.asarray(run.y)[:END], U[:END])) == [("a", kind)]


@pytest.mark.slow
def test_a_batch_has_the_statistics_of_detect():
    ys = np.stack([broken("noise"), broken("silent")])
    batch = monitor().batch(ys, np.stack([U, U])).statistic
    for y, statistic in zip(ys, batch, strict=True):
        found = monitor().watch().feed(y[:300], U[:300])
        rows = found.alarms[0].row + 1
        np.testing.assert_allclose(statistic[:rows], found.statistic[:rows], rtol=1e-8, atol=1e-10)


@pytest.mark.slow
def test_all_kinds_share_one_budget():
    runs = functools.partial(jgir.simulate, plants.model(), u=U[:150])
    budget = jgir.calibrate(monitor(), runs, runs=1000, false_alarm=0.2)
    fresh = runs(99, runs=1000)
    limits = np.array([budget.threshold[name] for name in monitor().faults])
    alarmed = (np.asarray(monitor().batch(fresh.y, fresh.u).statistic) > limits).any(axis=(1, 2))
    assert 0.13 < alarmed.mean() < 0.25


def test_a_dead_sensor_that_no_test_watches_is_never_health():
    y, u = plants.log()
    y[:, 1] = np.nan
    found = plants.monitor().detect(y, u)
    assert found.verdict == "inconclusive"
    assert any("has no values" in reason for reason in found.reasons)


def test_a_kind_that_an_input_cannot_have_is_refused():
    with pytest.raises(jgir.InputError, match="step, impulse, ramp, gain, but is 'frozen'"):
        jgir.ChannelFault(plants.model(), input=0, kinds="frozen")


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_largest_number_is_left_out_with_no_overflow():
    model, y = plants.model(), healthy()[:300].copy()
    y[100, 0] = 1.7e308
    faults = monitor().faults | {"a": jgir.ChannelFault(model, output=0, resolution=1e-9)}
    fine = jgir.Monitor(model, jgir.Kalman(), faults, monitor().thresholds, window=50, settle=100)
    with pytest.warns(jgir.ModelWarning, match=r"a is 1\.7e\+308 at row 100"):
        found = fine.detect(y, U[:300])
    assert found.deviation[100, 0] > 1 and np.isfinite(found.deviation).all()
