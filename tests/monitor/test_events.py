import functools

import numpy as np
import plants
import pytest
from statsmodels.datasets import nile

import jgir

usual = functools.cache(plants.monitor)


def found(*jumps, filter=None, **options):
    monitor = usual() if filter is None else plants.monitor(filter)
    return monitor.detect(*plants.log(*jumps, **options)).events


def assert_matches(events, jumps):
    assert [(e.fault, e.onset) for e in events] == [jump[:2] for jump in jumps]
    for event, (_, _, size) in zip(events, jumps, strict=True):
        assert abs(event.theta[0] - size) < 4 * event.theta_std[0]


def test_the_nile_has_one_event_with_the_published_size():
    y = nile.load_pandas().data.volume.to_numpy()[:, None]
    model = jgir.Model(A=[[1.0]], C=[[1.0]], Q=[[1469.1]], R=[[15099.0]], x0=[1120.0], P0=[[1e9]])
    monitor = jgir.Monitor(model, jgir.Kalman(), {"level": jgir.Impulse()}, {"level": 9.0})
    diagnosis = monitor.detect(y)
    (event,) = diagnosis.events
    assert event.onset == 27
    assert event.theta[0] == pytest.approx(-315.74, abs=0.02)
    assert event.theta_std[0] == pytest.approx(97.64, abs=0.01)
    assert event.statistic == pytest.approx(10.457, abs=0.002)
    assert not event.nominal and event.runner_up is None
    # The rise of 1916 touches the threshold and then fades.
    assert [alarm.id for alarm in diagnosis.alarms] == [event.id, *diagnosis.withdrawn]
    assert len(diagnosis.withdrawn) == 1


def test_a_healthy_log_has_the_detectors_own_statistic_and_no_event():
    monitor, (y, u) = usual(), plants.log()
    y[50:60, 0] = np.nan
    diagnosis = monitor.detect(y, u)
    assert diagnosis.events == diagnosis.alarms == ()
    for column, name in enumerate(["a", "b", "valve", "drift"]):
        expected = monitor.detector(name)(y, u).statistic
        np.testing.assert_allclose(diagnosis.statistic[:, column], expected, atol=1e-9)
    expected = jgir.run_filter(monitor.model, monitor.filter, y, u).whitened
    np.testing.assert_allclose(diagnosis.whitened, expected, atol=1e-9)


@pytest.mark.parametrize(
    "jumps",
    [
        [("a", 60, 1.5), ("valve", 150, -1.0), ("b", 300, 2.0)],
        [("b", 100, 1.5), ("b", 101, 2.0)],
        [("a", 100, 1.5), ("b", 101, -2.0)],
        [("a", 100, 2.0), ("b", 100, -2.0)],
        [("valve", 100, 1.0), ("a", 108, 2.0), ("b", 115, 2.0)],
        [("drift", 100, 0.8), ("a", 250, 1.5)],
        [("a", 0, 3.0), ("b", 397, 3.0)],
        [("a", 100, 1e6), ("b", 200, 1.5)],
    ],
    ids=["apart", "consecutive", "neighbours", "together", "close", "ramp", "edges", "huge"],
)
def test_each_fault_gives_one_event(jumps):
    assert_matches(found(*jumps), jumps)


@pytest.mark.parametrize("end", [101, 110, 300])
def test_a_fault_that_ends_says_so(end):
    jumps = [("b", 100, 2.0), ("b", end, -2.0)]
    events = found(*jumps)
    assert_matches(events, jumps)
    assert [event.ended for event in events] == [False, True]


def test_a_fault_that_only_shrinks_has_not_ended():
    assert [event.ended for event in found(("b", 100, 4.0), ("b", 200, -2.0))] == [False, False]


@pytest.mark.slow
def test_a_lasting_fault_stays_quiet_and_a_later_one_is_found():
    jumps = [("valve", 100, 1.0), ("drift", 300, 0.8), ("a", 100_500, 1.5)]
    y, u = plants.log(*jumps, rows=101_000)
    assert_matches(plants.monitor(threshold=45.0).detect(y, u).events, jumps)


def test_a_change_that_is_not_listed_is_one_episode_and_hides_no_fault():
    diagnosis = usual().detect(*plants.upset(("b", 150, 9.0), ("b", 360, 2.0)))
    upset, step = diagnosis.episodes
    assert (upset.kind, upset.channels[0], len(diagnosis.alarms)) == ("unexplained", "output 0", 3)
    assert abs(upset.onset - 50) <= 2 and abs(upset.end - 250) <= 2 and upset.lead.flood
    assert_matches(step.events, [("b", 150, 9.0), ("b", 360, 2.0)])
    assert diagnosis.active == (step,)


@pytest.mark.slow
def test_many_listed_faults_in_quick_succession_are_no_flood():
    jumps = [("a", 100 + 6 * i, 2.0 * (-1) ** i) for i in range(16)]
    events = found(*jumps)
    assert_matches(events, jumps)
    assert not any(event.flood for event in events)


@pytest.mark.slow
def test_compensation_works_behind_an_h_infinity_filter():
    jumps = [("a", 60, 2.0), ("valve", 200, -1.5)]
    events = found(*jumps, filter=jgir.HInfinity(40.0))
    assert_matches(events, jumps)
    assert all(event.nominal for event in events)


def test_error_bars_are_nominal_when_the_noise_is_not_the_models():
    monitor, (y, u) = plants.monitor(threshold=35.0), plants.log(("a", 100, 3.0))
    assert not monitor.detect(y, u).events[0].nominal
    y[:, 1] += 0.25 * (-1.0) ** np.arange(len(y))
    assert monitor.detect(y, u).events[0].nominal


@pytest.mark.slow
def test_error_bars_cover_the_truth():
    # The alarm is judged by row 130.
    logs = (plants.log(("a", 100, 1.0), seed=seed) for seed in range(100))
    events = [usual().detect(y[:130], u[:130]).events[0] for y, u in logs]
    scores = np.array([(e.theta[0] - 1.0) / e.theta_std[0] for e in events])
    assert 0.8 < scores.std() < 1.2 and abs(scores.mean()) < 0.35
    assert sum(e.onset_range[0] <= 100 <= e.onset_range[1] for e in events) >= 92


@pytest.mark.slow
def test_twins_are_ambiguous_and_a_wider_fault_does_not_win_by_its_size():
    faults = {
        "a": jgir.Step(sensor=[[1.0], [0.0]]),
        "twin": jgir.Step(sensor=[[2.0], [0.0]]),
        "b": jgir.Step(sensor=[[0.0], [1.0]]),
        "both": jgir.Step(sensor=np.eye(2)),
    }
    monitor = jgir.Monitor(plants.model(), jgir.Kalman(), faults, dict.fromkeys(faults, 35.0))
    (event,) = monitor.detect(*plants.log(("a", 100, 2.0))).events
    assert event.ambiguous and {event.fault, event.runner_up} == {"a", "twin"}
    kinds = [
        monitor.detect(*plants.log(("b", 100, 2.0), seed=s)).events[0].fault for s in range(20)
    ]
    assert kinds.count("b") >= 18
    (event,) = monitor.detect(*plants.log(("a", 100, 2.0), ("b", 100, -1.0))).events
    assert event.fault == "both" and event.theta == pytest.approx((2.0, -1.0), abs=0.2)
    share = monitor.similarity()
    assert share[0, 1] == pytest.approx(1) and share[2, 3] == pytest.approx(1) and share[0, 2] < 0.2


@pytest.mark.slow
def test_a_robust_monitor_ignores_outliers_and_sizes_a_large_jump():
    jumps = [("a", 100, 40.0), ("b", 250, 0.9)]
    y, u = plants.log(*jumps)
    y[[30, 70, 108, 180, 255, 330], [0, 1, 1, 0, 0, 1]] += [9, -7, 5, 1e12, -6, 8]
    assert_matches(plants.monitor(jgir.Robust(jgir.Kalman())).detect(y, u).events, jumps)
    assert len(usual().detect(y, u).events) > 4


def test_an_input_that_moved_during_a_gap_raises_no_event():
    y, u = plants.log(("a", 300, 1.5))
    y[200:215] = np.nan
    gap = np.isnan(y[:, :1])
    held = jgir.HeldInputs(np.where(gap, u[199], u), gap)
    monitor = usual()
    assert monitor.detector("valve")(y, held).statistic[215:230].max() > 100
    assert_matches(monitor.detect(y, held).events, [("a", 300, 1.5)])
    with pytest.raises(jgir.InputError, match="missing in every row"):
        monitor.detect(y * np.nan, u)


def test_a_threshold_per_row_holds_its_last_value():
    thresholds = dict.fromkeys(plants.faults(), np.r_[np.full(110, 1e9), 32.0])
    (event,) = usual().with_thresholds(thresholds).detect(*plants.log(("a", 100, 2))).events
    assert (event.onset, event.alarm, event.threshold) == (100, 110, 32.0)


@pytest.mark.parametrize(
    ("faults", "thresholds", "message"),
    [
        ({}, None, "faults must map"),
        ({"f": jgir.Step(sensor=[[1.0]])}, None, "fault 'f'.*2 outputs"),
        ({"f": jgir.Step()}, {"g": 1.0}, "exactly these names.*f"),
        ({"f": jgir.Step()}, {"f": np.nan}, "threshold of 'f' must be finite"),
        ({"f": jgir.Step()}, {"f": 0.0}, "above 0"),
        ({"f": jgir.Step()}, None, "no thresholds"),
    ],
)
def test_bad_monitors_are_refused(faults, thresholds, message):
    with pytest.raises(jgir.InputError, match=message):
        jgir.Monitor(plants.model(), jgir.Kalman(), faults, thresholds).watch()


def test_rows_in_which_the_plant_is_off_are_not_judged():
    y, u = plants.log(("a", 300, 1.5))
    off = (np.arange(plants.ROWS) // 50) == 2
    y[off] = -5.0
    y[150:] += 4 * np.array([np.linalg.matrix_power(plants.model().A, k)[:, 0] for k in range(250)])
    assert len(usual().detect(y, u).events) > 1
    assert_matches(usual().detect(y, u, running=~off).events, [("a", 300, 1.5)])


def test_a_diagnosis_prints_its_verdict_and_episodes():
    found = usual().detect(*plants.log(("a", 60, 1.5)))
    assert str(found).splitlines() == ["Verdict: fault", str(found.episodes[0])]


@pytest.mark.parametrize("rows", [5, pytest.param(2, marks=pytest.mark.slow)])
def test_a_weak_pulse_is_blamed_on_no_other_fault(rows):
    for seed in range(10):
        events = found(("valve", 100, 0.5), ("valve", 100 + rows, -0.5), seed=seed)
        assert events and all(event.fault == "valve" or event.ambiguous for event in events)


def test_a_listed_drift_that_stops_leaves_a_step():
    diagnosis = usual().detect(*plants.log(("drift", 100, 0.1), ("drift", 200, -0.1)))
    drift, step = diagnosis.episodes
    assert (drift.kind, step.kind, diagnosis.active) == ("ramp", "step", (step,))
    assert abs(drift.end - 200) <= 1 and step.theta[0] == pytest.approx(10, abs=0.3)
