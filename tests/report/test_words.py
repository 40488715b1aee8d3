import dataclasses

import numpy as np
import pytest
from report import report_cases as cases
from scipy import signal

from jgir._monitor.events import describe
from jgir._monitor.verdict import Coverage
from jgir._report.account import Account

ROWS = np.arange(400)


def reasons(white, statistic=None):
    names = [chr(ord("a") + i) for i in range(white.shape[1])]
    coverage = Coverage(*[len(names)] * 3)
    statistic = np.ones(white.shape) if statistic is None else statistic
    coverage.add(~np.isnan(white), white, np.zeros(white.shape, bool), statistic)
    return coverage.reasons(cases.monitor(names)._rules(), set(), judge_fit=True)


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda x: x * np.nan, "1 has no values"),
        (lambda x: np.where(ROWS % 4, np.nan, x), "1 is missing in 75.0%"),
        (lambda x: np.where(ROWS < 300, x, np.nan), "last 100 rows"),
        (lambda x: 3 * x, "1 does not fit the model: its prediction errors are 2."),
        (lambda x: x / 10, "could hide"),
        (lambda x: signal.lfilter([0.6], [1, -0.8], x), "follow a pattern"),
    ],
)
def test_data_that_could_not_show_a_fault_is_a_doubt(spoil, reason):
    white = cases.noise()
    white[:, 1] = spoil(white[:, 1])
    (found,) = reasons(white)
    assert reason in found


def test_a_statistic_that_says_nothing_is_a_doubt():
    assert "not a number in 400 rows" in reasons(cases.noise(), np.full((400, 2), np.nan))[0]
    assert "responds to b" in reasons(cases.noise(), np.tile([1.0, 0.0], (400, 1)))[0]


def test_a_right_model_passes_on_short_logs():
    assert not any(reasons(white) for white in cases.noise(25 * 26).reshape(26, 25, 2))


def told(*events):
    y, account = cases.noise(), Account(cases.monitor())
    account.add(cases.diagnosis(y, events, estimate=0 * y), {}.get, cases.log(y))
    (only,) = account.episodes
    return only


def test_two_explanations_are_both_given_and_neither_gets_an_estimate():
    rival = {"runner_up": "b", "runner_up_kind": "ramp", "ambiguous": True}
    both = told(cases.event(100, onset_range=(90, 104), **rival))
    assert both.sentence == (
        "Either a has a step of +1.50 ± 0.25 from about row 100 on, or b has a drift: "
        "the data cannot tell which."
    )
    assert both.reading is None and told(cases.event(100)).reading.row == 399


def test_a_fault_that_is_named_after_its_shape_is_not_the_subject():
    episode = dataclasses.replace(told(cases.event(100)), fault="step")
    assert str(episode) == "The log has a step of +1.50 ± 0.25 from row 100 on."


@pytest.mark.parametrize(("fault", "rival"), [("a", "the log"), ("step", "it")])
def test_nor_is_a_rival_that_is_named_so(fault, rival):
    other = {"runner_up": "impulse", "runner_up_kind": "impulse", "ambiguous": True}
    episode = dataclasses.replace(told(cases.event(100, **other)), fault=fault)
    assert f", or {rival} has an impulse: " in str(episode)


def test_an_event_that_the_end_of_the_log_settles_gets_no_estimate():
    assert told(cases.event(395, settled=399)).reading is None


@pytest.mark.parametrize("kind", ["silent", "step"])
@pytest.mark.parametrize(("onset", "last"), [(100, 199), (205, None), (215, None), (300, 399)])
def test_a_sensor_has_no_estimate_across_a_stop(onset, last, kind):
    y, account = cases.noise(), Account(cases.monitor())
    running, event = (ROWS < 200) | (ROWS >= 210), cases.event(onset, kind=kind)
    for part in np.split(ROWS, 80):
        found = cases.diagnosis(y[part], [event] * (event.settled in part), estimate=y[part])
        account.add(found, {}.get, cases.log(y[part], running=running[part]))
    (reading,) = [told.reading for told in account.episodes]
    assert (reading and reading.row) == last
    unsure = (
        "may have ended unseen in the stop that began at row 200." in account.episodes[0].sentence
    )
    assert unsure == (kind == "step" and onset == 100)


def test_rows_that_could_not_be_judged_are_not_counted_as_healthy():
    y, account = np.where(ROWS[:, None] < 30, np.nan, cases.noise()), Account(cases.monitor())
    account.add(cases.diagnosis(y), {}.get, cases.log(y, running=ROWS >= 10))
    assert account.summary == (
        "No fault found in 370 rows. That leaves out 10 rows in which the plant was off "
        "and 20 rows in which no sensor has a value."
    )


def test_spikes_close_together_are_not_told_as_one_long_spike():
    spikes = (cases.event(row, kind="impulse", end=row + 1) for row in (100, 102))
    assert describe(cases.episode(*spikes), sensor=True) == (
        "a has repeated spikes, the clearest of +1.50 ± 0.25, from row 100 until row 103."
    )
