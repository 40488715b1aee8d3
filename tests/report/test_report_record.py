import pickle

import numpy as np
import pytest
from report import report_cases as cases
from statsmodels.tsa.stattools import acovf

import jgir
from jgir._report.account import Account
from jgir._report.record import BINS, Envelope, Record
from jgir._report.report import Report


def collected(monitor, white, events=(), chunk=10**6, names=("a", "b")):
    """Each event arrives with the chunk that holds the row at which it settles."""
    record = Record(monitor, Account(monitor))
    for start in range(0, len(white), chunk):
        part = white[start : start + chunk]
        due = [event for event in events if start <= event.settled < start + chunk]
        cases.add(record, cases.log(part, names, start=start), cases.diagnosis(part, due))
    return record


@pytest.mark.parametrize("chunk", [7, 1000, 10**6])
def test_envelope_equals_a_plain_reduction_however_it_is_fed(chunk):
    values = cases.noise(8 * 1100)
    values[::5, 1] = np.nan
    envelope = Envelope(2)
    for start in range(0, len(values), chunk):
        envelope.add(values[start : start + chunk])
    blocks = values.reshape(1100, 8, 2)
    assert len(envelope.low) <= BINS
    np.testing.assert_array_equal(envelope.low, np.nanmin(blocks, axis=1))
    np.testing.assert_array_equal(envelope.high, np.nanmax(blocks, axis=1))
    np.testing.assert_allclose(envelope.mean, np.nanmean(blocks, axis=1), atol=1e-12)


@pytest.mark.parametrize("chunk", [1, 13, 10**6])
def test_health_leaves_out_an_event_that_is_reported_chunks_later(chunk):
    white = cases.noise()
    white[50:70, 1] = np.nan
    white[200:216, 0] += 50
    # The onset is a whole window before the alarm, the furthest that an event reaches back.
    late = cases.event(200, onset_range=(200, 201), alarm=210, settled=215)
    record = collected(cases.monitor(), white, [late], chunk)
    variance, autocorrelation, _ = record.health().figures()
    quiet = white.copy()
    quiet[200:216] = np.nan
    np.testing.assert_allclose(variance, np.nanmean(quiet**2, axis=0))
    np.testing.assert_allclose(record.missing, [0, 0.05])
    for channel in range(2):
        covariance = acovf(np.nan_to_num(quiet[:, channel]), demean=False, nlag=20)
        expected = covariance[1:] / covariance[0]
        np.testing.assert_allclose(autocorrelation[:, channel], expected, atol=1e-12)


def test_the_ratio_follows_a_threshold_for_each_row_and_the_last_holds():
    white = np.full((6, 2), 2.0)
    record = collected(cases.monitor(threshold=[1.0, 2.0, 8.0]), white, chunk=2)
    np.testing.assert_array_equal(record.ratio.high[:, 0], [4, 2, 0.5, 0.5, 0.5, 0.5])


@pytest.mark.slow
def test_beside_the_accounts_episodes_and_events_memory_does_not_grow():
    def kept(rows):
        events = [cases.event(row) for row in range(10, rows - 10, 40)]
        record = collected(cases.monitor(), cases.noise(rows), events, chunk=4096)
        assert len(record.account.events) == record.account.count == len(events)
        record.account._by_id.clear()
        record.account.events.clear()
        return len(pickle.dumps(record))

    assert kept(2**17) < 1.02 * kept(2**15)


def test_the_channel_of_a_fault_is_drawn_among_many():
    names = [f"c{i}" for i in range(52)]
    record = collected(
        cases.monitor(names), cases.noise(400, 52), [cases.event(99, "c47")], names=names
    )
    assert record.leading_signals(1, 0) == [47]


def test_no_estimate_is_drawn_while_nothing_explains_the_plant():
    y = cases.noise()
    upset = cases.event(200, "b", kind="unexplained", flood=True, end=300)
    estimates = {"estimate": 0 * y, "estimate_std": 1 + 0 * y}
    found = cases.diagnosis(y, [cases.event(100), upset], **estimates)
    record = Record.of_log(cases.monitor(), found, y, None)
    assert record.centres[np.isfinite(record.should_read(0))].tolist() == [
        *range(100, 200),
        *range(300, 400),
    ]


def test_chunks_out_of_order_and_a_foreign_diagnosis_are_refused():
    monitor, white = cases.monitor(), cases.noise()
    with pytest.raises(jgir.InputError, match="from row 0, but starts at row 400"):
        Record.of_log(monitor, cases.diagnosis(white), cases.log(white, start=400), None)
    with pytest.raises(jgir.InputError, match="these 400 rows"):
        Record.of_log(monitor, cases.diagnosis(white[:9]), white, None)


def test_no_line_is_drawn_across_a_pause_in_uneven_times():
    y, time = cases.noise(), np.arange(400.0) + 90 * (np.arange(400) >= 200)
    report = Report.of_log(cases.monitor(), cases.diagnosis(y), y, None, time=time)
    for ax in report.figure().axes:
        x, values = ax.lines[0].get_data()
        assert (
            np.diff(x)[~np.isnan(np.diff(values))].max() == 1 and np.isfinite(values).sum() == 400
        )
