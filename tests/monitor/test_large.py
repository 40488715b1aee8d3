"""A monitor that reuses its gains and signatures says what an exact one says."""

import functools

import numpy as np
import plants
import pytest

import jgir
from jgir._monitor import large

ROWS = 1200


@pytest.fixture(autouse=True)
def every_monitor_is_large(monkeypatch):
    monkeypatch.setattr(large, "LEAST_WORK", 0)


@functools.cache
def monitor():
    model = plants.model()
    places = {"a": {"output": 0}, "b": {"output": 1}, "valve": {"input": 0}}
    faults = {name: jgir.ChannelFault(model, **place) for name, place in places.items()}
    thresholds = dict.fromkeys(faults, 40.0)
    return jgir.Monitor(model, jgir.Robust(jgir.Kalman()), faults, thresholds, window=20)


def troubled_log():
    """A gap, an absurd input and output, and a stop, each after time to settle; then a bias."""
    y, u = plants.log(("a", 1100, 1.0), rows=ROWS)
    u, running = u.copy(), np.ones(ROWS, bool)
    y[200:203, 1], y[600, 0], running[800:810] = np.nan, 1e30, False
    u[400] = 1e30
    return y, u, running


pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jgir.ModelWarning")]


def test_reuse_changes_the_statistic_little_and_the_events_not_at_all():
    y, u, running = troubled_log()
    with jgir.fast_paths(False):
        plain = monitor().detect(y, u, running=running)
    watcher = monitor().watch()
    watcher.feed(y[:150], u[:150])
    assert watcher._now.current._mean.memory.reused.still
    fast = monitor().detect(y, u, running=running)
    np.testing.assert_allclose(fast.whitened[:1100], plain.whitened[:1100], atol=0.02)
    for rows in (slice(100, 200), slice(300, 400), slice(900, 1100)):
        np.testing.assert_allclose(
            fast.statistic[rows], plain.statistic[rows], rtol=0.02, atol=0.02
        )
    assert (fast.events[-1].fault, fast.events[-1].onset) == ("a", 1100)
    for ours, theirs in zip(fast.events, plain.events, strict=True):
        assert (ours.fault, ours.kind, ours.onset) == (theirs.fault, theirs.kind, theirs.onset)
        np.testing.assert_allclose(ours.theta, theirs.theta, rtol=1e-2)


@pytest.mark.parametrize("row", [30, 150, 201, 1090])
def test_a_checkpoint_does_not_change_the_result(row, tmp_path):
    y, u, running = troubled_log()
    whole, watcher = monitor().detect(y, u, running=running), monitor().watch()
    parts = [watcher.feed(y[:row], u[:row], running=running[:row])]
    jgir.save_checkpoint(tmp_path / "state", watcher)
    watcher = jgir.load_checkpoint(tmp_path / "state", monitor())
    parts += [watcher.feed(y[row:], u[row:], running=running[row:]), watcher.finish()]
    np.testing.assert_array_equal(np.concatenate([p.statistic for p in parts]), whole.statistic)
    assert sum((part.events for part in parts), ()) == whole.events
