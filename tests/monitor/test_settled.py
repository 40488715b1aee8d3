"""A monitor that reuses its settled gains and signatures says what one without them says."""

import functools

import numpy as np
import plants
import pytest

import jgir
from jgir._monitor import settled

ROWS = 1200


@pytest.fixture(autouse=True)
def reused(monkeypatch):
    """Let a small monitor settle, and list the first and last rows of each reuse."""
    monkeypatch.setattr(settled, "_LEAST_WORK", 0)
    monkeypatch.setattr(settled, "_WORK_BETWEEN_LOOKS", 0)
    spans, search = [], settled.search_rows

    def noted(pipeline, state, *rest):
        result = search(pipeline, state, *rest)
        if getattr(pipeline, "known", None) is not None:
            spans.append((int(state._covariance.row), int(result[1]._covariance.row)))
        return result

    monkeypatch.setattr(settled, "search_rows", noted)
    return spans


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


pytestmark = pytest.mark.filterwarnings("ignore::jgir.ModelWarning")


@pytest.mark.slow
def test_reuse_changes_nothing_but_rounding(reused):
    y, u, running = troubled_log()
    with jgir.fast_paths(False):
        plain = monitor().detect(y, u, running=running)
    assert not reused
    fast = monitor().detect(y, u, running=running)
    for row in (190, 390, 590, 790, 1090):
        assert any(first <= row < last for first, last in reused)
    np.testing.assert_allclose(fast.statistic, plain.statistic, rtol=1e-6, atol=1e-8)
    assert (fast.events[-1].fault, fast.events[-1].onset) == ("a", 1100)
    for ours, theirs in zip(fast.events, plain.events, strict=True):
        assert (ours.fault, ours.kind, ours.onset) == (theirs.fault, theirs.kind, theirs.onset)
        np.testing.assert_allclose(ours.theta, theirs.theta, rtol=1e-6)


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
