"""A monitor's evaluation, against `detect` on each whole run."""

import collections
import functools

import numpy as np
import plants
import pytest

import jgir

pytestmark = pytest.mark.slow

RUNS, ROWS, ONSET, WITHIN = 12, 90, 40, 8
LEVEL = 10.0
SIZES = {"a": 0.25, "b": 0.3, "valve": 0.15}
MONITOR = plants.monitor(threshold=LEVEL)


@functools.cache
def data():
    def runs(*jumps):
        logs = (plants.log(*jumps, seed=seed) for seed in range(RUNS))
        return tuple(np.stack(part)[:, :ROWS] for part in zip(*logs, strict=True))

    faulty = {name: runs((name, ONSET, size)) for name, size in SIZES.items()}
    return {"healthy": runs(), "faulty": faulty, "onset": ONSET, "within": WITHIN}


@pytest.fixture(scope="module")
def found():
    return jgir.evaluate(MONITOR, **data(), theta={x: [size] for x, size in SIZES.items()})


@pytest.mark.parametrize("name", SIZES)
def test_each_fault_has_what_detect_says(found, name):
    said, errors, first = collections.Counter(), [], ONSET + (name == "valve")
    for y, u in zip(*data()["faulty"][name], strict=True):
        events = [x for x in MONITOR.detect(y, u).events if first <= x.alarm <= ONSET + WITHIN]
        word = (
            "(missed)" if not events else "(ambiguous)" if events[0].ambiguous else events[0].fault
        )
        said[word] += 1
        errors += [abs(events[0].theta[0] - SIZES[name])] if word == name else []
    assert {x: n for x in found.confusion.reported if (n := found.confusion[name, x])} == said
    own = found.faults[name]
    assert own.isolation == said[name] / RUNS > 0
    assert own.size_error[0] == pytest.approx(np.mean(errors))

    each = [MONITOR.detector(x).batch(*data()["faulty"][name]).statistic for x in MONITOR.faults]
    h = np.max(each, axis=0)[:, first : ONSET + WITHIN + 1]
    hit = (h > LEVEL).any(axis=1)
    assert own.detection == hit.mean()
    assert own.delay == pytest.approx((h > LEVEL).argmax(axis=1)[hit].mean() + first - ONSET)
    assert own.roc(0.25) == (h.max(axis=1) / LEVEL > np.sort(own.healthy_peaks)[-4]).mean()


def test_any_faults_alarm_is_a_false_alarm(found):
    alarms = [bool(MONITOR.detect(*log).alarms) for log in zip(*data()["healthy"], strict=True)]
    assert found.false_alarm == np.mean(alarms) > 0
    assert np.asarray(found.confusion)[:, 3:].any() and "(missed)" in str(found)


def test_an_unlisted_fault_and_other_thresholds(found):
    options = {"faulty": {"other": data()["faulty"]["a"]}, "onset": {"other": ONSET}}
    other = jgir.evaluate(MONITOR, **options, within=WITHIN, diagnosed=5)
    assert other.faults["other"].detection == found.faults["a"].detection
    assert other.faults["other"].isolation is None and other.confusion.counts.sum() == 5
    late = dict.fromkeys(MONITOR.faults, np.append(np.full(ONSET, LEVEL), 1e6))
    assert jgir.evaluate(MONITOR, late, **options).confusion["other", "(missed)"] == RUNS


@pytest.mark.parametrize(
    ("subject", "changes", "message"),
    [
        (MONITOR, {"faulty": (None, None)}, "faulty must map the name"),
        (MONITOR, {"onset": {"pump": 3}}, "onset has the names"),
        (MONITOR, {"faulty": {"a": 1}}, r"faulty\['a'\] must be a pair"),
        (MONITOR, {"threshold": {"a": 1.0}}, "exactly these names"),
        (jgir.Monitor(MONITOR.model, jgir.Kalman(), MONITOR.faults), {}, "has no thresholds"),
        (MONITOR.detector("a"), {}, "threshold must be given"),
    ],
)
def test_bad_input(subject, changes, message):
    with pytest.raises(jgir.InputError, match=message):
        jgir.evaluate(subject, **(data() | changes))
