import functools

import jax
import numpy as np
import plants
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jgir
from jgir._monitor.watcher import state_of

JUMPS = [("a", 60, 1.5), ("b", 61, 2.0), ("valve", 150, -1.0), ("b", 390, 2.0)]


@functools.cache
def at_once(robust):
    monitor = plants.monitor(jgir.Robust(jgir.Kalman()) if robust else None)
    return monitor, monitor.detect(*plants.log(*JUMPS))


@pytest.mark.slow
@settings(max_examples=10)
@given(cuts=st.sets(st.integers(1, plants.ROWS - 1), max_size=40), robust=st.booleans())
def test_the_events_do_not_depend_on_how_the_rows_arrive(cuts, robust):
    (monitor, whole), (y, u) = at_once(robust), plants.log(*JUMPS)
    watcher = monitor.watch()
    pieces = zip(np.split(y, sorted(cuts)), np.split(u, sorted(cuts)), strict=True)
    parts = [*(watcher.feed(*piece) for piece in pieces), watcher.finish()]
    assert len(whole.events) == 4
    assert sum((part.events for part in parts), ()) == whole.events
    assert sum((part.alarms for part in parts), ()) == whole.alarms
    np.testing.assert_array_equal(np.concatenate([p.statistic for p in parts]), whole.statistic)


def test_the_alarm_comes_at_once_and_the_event_settle_rows_later():
    watcher, (y, u) = plants.monitor().watch(), plants.log(("a", 60, 3.0))
    parts = [watcher.feed(y[k], u[k]) for k in range(100)]
    assert [k for k, part in enumerate(parts) if part.alarms] == [60]
    assert [k for k, part in enumerate(parts) if part.events] == [80]
    assert parts[60].alarms[0].id == parts[80].events[0].id


@pytest.mark.parametrize("row", [77, 130])
def test_a_checkpoint_keeps_an_unexplained_episode(row, tmp_path):
    monitor, (y, u) = plants.monitor(), plants.upset()
    watcher = monitor.watch()
    early = watcher.feed(y[:row], u[:row]).events
    assert early and early[-1].flood
    jgir.save_checkpoint(tmp_path / "state", watcher)
    watcher = jgir.load_checkpoint(tmp_path / "state", monitor)
    late = watcher.feed(y[row:], u[row:]).events + watcher.finish().events
    assert early + late == monitor.detect(y, u).events


def test_memory_does_not_grow_with_rows_or_events():
    watcher, (y, u), sizes = plants.monitor().watch(), plants.log(("a", 60, 3), ("a", 200, -3)), []
    for _ in range(12):
        assert len(watcher.feed(y, u).events) >= 2
        history = state_of(watcher)[0].history
        kept = jax.tree.leaves((history.rows, history.marks, history.injections))
        sizes.append(sum(np.size(leaf) for leaf in kept))
    # It keeps whole blocks of rows, so the size goes up and down.
    assert max(sizes[6:]) <= 1.1 * max(sizes[:6])


def test_bad_rows_leave_the_watcher_as_it_was():
    (monitor, whole), (y, u) = at_once(False), plants.log(*JUMPS)
    watcher = monitor.watch()
    events = watcher.feed(y[:65], u[:65]).events
    for bad_y, bad_u in (([np.inf, 0.0], [0.0]), ([0.0], [0.0]), ([0.0, 0.0], [np.nan])):
        with pytest.raises(jgir.InputError):
            watcher.feed(bad_y, bad_u)
    events += watcher.feed(y[65:], u[65:]).events + watcher.finish().events
    assert events == whole.events
    with pytest.raises(jgir.InputError, match="finished"):
        watcher.feed(y[0], u[0])


@pytest.mark.slow
def test_rows_that_bring_their_model_match_a_varying_monitor():
    base, (y, u) = plants.monitor(), plants.log(*JUMPS)
    R = np.asarray(base.model.R) * np.linspace(1, 3, plants.ROWS)[:, None, None]
    varying = jgir.Monitor(
        base.model.replace(R=R), base.filter, base.faults, base.thresholds, window=30
    )
    expected, watcher, events = varying.detect(y, u).events, base.watch(), ()
    for rows in np.split(np.arange(plants.ROWS), [70, 71]):
        events += watcher.feed(y[rows], u[rows], model=base.model.replace(R=R[rows])).events
    with pytest.raises(jgir.InputError, match="every call"):
        watcher.feed(y[0], u[0])
    events += watcher.finish().events
    assert [e.id for e in events] == [e.id for e in expected]
    np.testing.assert_allclose([e.theta_std for e in events], [e.theta_std for e in expected])
    with pytest.raises(jgir.InputError, match="R varies over 400 rows"):
        varying.watch().feed(np.tile(y, (2, 1)), np.tile(u, (2, 1)))


def paper_monitor(alpha, **options):
    filter = jgir.HInfinity(alpha, **options)
    return jgir.Monitor(jgir.paper.model(), filter, {"f": jgir.Impulse()}, {"f": 160.0})


@pytest.mark.slow
def test_a_failure_raises_and_keeps_the_events_before_it():
    run = jgir.paper.simulate(0, theta=[1.5, 0.0])
    y = np.array(run.y)
    y[300] = np.nan
    with pytest.raises(jgir.FilterError, match=r"row 300.*largest alpha.*bridge_gaps") as failure:
        paper_monitor(60.0).detect(y, run.u)
    assert [event.onset for event in failure.value.diagnosis.events] == [201]
    bridged = paper_monitor(60.0, bridge_gaps=True).detect(y, run.u)
    assert [event.onset for event in bridged.events] == [201]


@pytest.mark.slow
def test_slow_divergence_is_refused_before_any_event():
    with pytest.raises(jgir.FilterError, match=r"unstable.*65\.65"):
        paper_monitor(65.8).watch().feed([0.0], [0.0])
