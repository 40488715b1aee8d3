"""What is told first, what is held back, and how large it is beside the usual range."""

import json

import numpy as np
import pytest
from report import report_cases as cases

from jgir._io.monitors.read import MonitorFile
from jgir._report.account import Account
from jgir._report.items import items, usual

TEXT = """format = 3
columns = {{ outputs = ["a", "b"] }}
[model]
A = [[0.5]]
C = [[1.0], [1.0]]
Q = [[1.0]]
R = [[1.0, 0.0], [0.0, 1.0]]
P0 = [[1.0]]
[faults.a]
column = "a"
{a}
[faults.b]
shape = "step"
sensor = [[0.0], [2.0]]
{b}
"""
SAW = np.tile(np.arange(10.0, 20.0), (2, 40)).T
NOW = "Wrong now, at the end of the log"


def account(*events, a="", b="", y=SAW, most=None):
    file = MonitorFile("m.toml", TEXT.format(a=a, b=b))
    found = Account(file.template, file, most)
    found.add(cases.diagnosis(y, events), {}.get, cases.log(y))
    return found


def test_what_lasts_comes_first_then_the_most_severe_and_repeats_are_counted():
    spikes = [cases.event(k, kind="impulse", end=k + 1, statistic=900.0 + k) for k in (10, 30, 20)]
    long = cases.event(50, "b", kind="noise", end=150)
    weak, strong = cases.event(300, statistic=30.0), cases.event(350, "b", statistic=400.0)
    found = items(account(*spikes, long, weak, strong))
    order = {x: [(i.number, i.lead.onset) for i in own] for x, own in found.items()}
    assert list(order.items()) == [(NOW, [(1, 350), (2, 300)]), ("Ended", [(3, 50), (4, 30)])]
    assert "It came 3 times, first at row 10, last at row 30." in found["Ended"][1].sentences
    assert [item.sentences[-1] for item in found[NOW]] == [
        "The evidence of a change is 20 times the threshold.",
        "The evidence of a change is 1.5 times the threshold, which is weak.",
    ]


@pytest.mark.parametrize(
    ("event", "sentence"),
    [
        (cases.event(300), "Its size is 17% of the usual range of a, 10 to 19 bar."),
        (cases.event(300, "b"), "Its size is 33% of the usual range of b, 10 to 19."),
        (cases.event(300, kind="ramp"), "In all, the drift is 17 times the usual range of a,"),
        (cases.event(300, kind="gain"), "Usually a is 10 to 19 bar."),
        (cases.event(300, kind="frozen"), "4 times the threshold, and it has lasted 100 rows."),
        (cases.event(300), "a: inlet pressure."),
    ],
)
def test_a_size_is_set_against_the_rows_outside_episodes(event, sentence):
    y = SAW + 1000 * (np.arange(400) >= 300)[:, None]
    (item,) = items(account(event, a='unit = "bar"\ndescription = "inlet pressure"', y=y))[NOW]
    assert sentence in " ".join(item.sentences)


def test_the_usual_range_needs_rows_and_keeps_the_digits_that_differ():
    assert usual(account(cases.event(3)), 0) == ""
    assert usual(account(cases.event(40)), 0) == "10 to 19 (from only 10% of the rows)"
    assert usual(account(y=5000 + SAW / 1000), 0) == "5,000.01 to 5,000.019"
    long = account(y=np.tile(np.arange(100_000.0), (2, 1)).T)
    assert long.usual_range(0) == pytest.approx((1000, 99_000, 1), rel=0.02)
    assert len(long._sample) <= 4096


EITHER = {"ambiguous": True, "runner_up": "b"}
UPSET = {"kind": "unexplained", "flood": True}


@pytest.mark.parametrize(
    ("a", "b", "changes", "held"),
    [
        ("shelved = true", "", {}, True),
        ("", "shelved = true", {}, False),
        ("least_size = 1.6", "", {}, True),
        ("least_size = 1.5", "", {"theta": (-1.5,)}, False),
        ("least_size = 9", "", {"kind": "frozen"}, False),
        ("least_size = 9", "", {"kind": "ramp"}, False),
        ("least_size = 9", "", {"theta_std": (np.inf,)}, False),
        ("least_rows = 11", "", {"end": 110}, True),
        ("least_rows = 10", "", {"end": 110}, False),
        ("shelved = true", "", EITHER, False),
        ("shelved = true", "shelved = true", EITHER, True),
        ("shelved = true", "", UPSET | {"channels": ("a", "b")}, False),
        ("shelved = true", "", UPSET | {"channels": ("a",)}, True),
    ],
)
def test_what_is_held_back_never_looks_like_health(a, b, changes, held):
    found = account(cases.event(100, **changes), a=a, b=b)
    assert (found.verdict, found.count) == (("inconclusive", 0) if held else ("fault", 1))
    assert ("held back" in found.summary) == held == (not items(found))
    assert any(x.startswith("a has 1 episode held back") for x in found.reasons) == held


def test_episodes_that_are_no_longer_kept_are_still_counted():
    spikes = [cases.event(k, kind="impulse", end=k + 1) for k in range(2, 380, 2)]
    found = account(*spikes, cases.event(199, "b", statistic=21.0), a="least_rows = 2", most=50)
    assert found.reasons == ("a has 189 episodes held back by the monitor file.",)
    assert [each.fault for each in found.episodes] == ["b"] and found.count == 1
    assert json.loads(json.dumps(found.snapshot()))["held"] == {"a": 189}
