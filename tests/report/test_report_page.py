import collections
from html.parser import HTMLParser

import numpy as np
import polars as pl
import pytest
from report import report_cases as cases
from scipy import signal

import jgir
from jgir._files.logs import Columns, iter_log
from jgir._intervals import with_error
from jgir._monitor.events import Alarm
from jgir._report import Report, wording, write_report
from jgir._report.record import Record

pytestmark = pytest.mark.filterwarnings("error")


class Page(HTMLParser):
    """The text of each section, and every tag and link."""

    def __init__(self, path):
        super().__init__()
        self.text, self.tags, self.links = collections.defaultdict(str), [], []
        self._section = "head"
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for key, value in attrs if key in ("src", "srcset", "href")]
        if tag == "section":
            self._section = dict(attrs)["id"]

    def handle_data(self, data):
        self.text[self._section] += data


def verdict(white, events=(), **changes):
    record = Record(cases.monitor())
    record.add(cases.log(white), cases.diagnosis(white, events, **changes))
    return wording.verdict(record, record.health.result(), {})


def test_a_dated_log_in_chunks_from_file_to_page(tmp_path):
    y = cases.noise(300)
    y[148:, 1] += 25
    days = np.datetime64("2024-01-01") + np.arange(300)
    pl.DataFrame({"day": days, "a": y[:, 0], "b": y[:, 1]}).write_csv(tmp_path / "log.csv")
    monitor = cases.monitor()
    report, watcher = Report(monitor, title="log.csv"), monitor.watch()
    for chunk in iter_log(tmp_path / "log.csv", Columns(outputs=("a", "b"), time="day"), 50):
        report.add(chunk, watcher.feed(chunk.y))
    report.add(None, watcher.finish())
    report.write(tmp_path / "out.html", notes=["3 rows were filled."])
    page = Page(tmp_path / "out.html")
    assert list(page.text)[1:] == ["verdict", "notes", "events", "signals", "statistic", "health"]
    assert "1 fault found" in page.text["verdict"]
    assert "b: step of +2" in page.text["verdict"]
    assert f"from {days[148]}." in page.text["verdict"]
    assert "3 rows were filled." in page.text["notes"]
    assert page.links
    assert all(link.startswith("data:image/png;") for link in page.links)
    assert len(report.figure().axes) == 3


def test_names_stay_text_and_every_mark_of_an_event_shows(tmp_path):
    names = ("<script>alert(1)</script>", '"><a href="x">$\\oops{$ 温度 {{ 7*7 }}')
    marks = {"runner_up": names[1], "runner_up_statistic": 79.0, "ambiguous": True}
    events = [
        cases.event(100, names[0], theta=(1.5, 0), theta_std=(0.25, np.inf), nominal=True, **marks),
        cases.event(200, names[0], ended=True),
    ]
    white, report = cases.noise(), Report(cases.monitor(names), title=names[0] + "\udcff")
    report.add(cases.log(white, names), cases.diagnosis(white, events, withdrawn=("9-1", "30-1")))
    report.write(tmp_path / "out.html", notes=names, times={100: "2020-05-06T07:08:09+00:00"})
    page = Page(tmp_path / "out.html")
    assert not {"script", "a"} & set(page.tags)
    for section in ("verdict", "notes", "events", "signals", "statistic", "health"):
        assert all(name in page.text[section] for name in names)
    for mark in (
        *("2020-05-06 07:08:09 UTC", "earliest row 99", "+1.50 ± 0.25", "not identifiable"),
        *("nominal error", "ambiguous", "ended", "2 alarms withdrawn"),
    ):
        assert mark in page.text["events"]
    assert "ended at row 200" in page.text["verdict"]


def test_a_million_rows_and_a_thousand_events_stay_light(tmp_path):
    white = cases.noise(10**6)
    events = [cases.event(500 + 1000 * i) for i in range(1000)]
    events[700] = cases.event(700_500, statistic=5000.0)
    write_report(tmp_path / "out.html", cases.monitor(), cases.diagnosis(white, events), white)
    page = Page(tmp_path / "out.html")
    assert (tmp_path / "out.html").stat().st_size < 10**6
    assert "Of 1,000 events" in page.text["events"]
    assert "row 700,500" in page.text["events"]
    assert "row 700,500" in page.text["verdict"]


@pytest.mark.parametrize("y", [np.full((50, 2), np.nan), np.ones((1, 2))], ids=["empty", "one"])
def test_a_log_that_shows_nothing_still_gets_a_page(tmp_path, y):
    time = np.datetime64("2024-01-01") + np.arange(len(y))
    write_report(tmp_path / "out.html", cases.monitor(), cases.diagnosis(y), y, time=time)
    assert "Inconclusive" in Page(tmp_path / "out.html").text["verdict"]


def test_a_healthy_log_is_clear():
    assert verdict(cases.noise()).headline == "No fault found"
    assert "1 alarm" in verdict(cases.noise(), withdrawn=("9-1",)).summary


ROWS = np.arange(400)


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda x: x * np.nan, "b has no values"),
        (lambda x: np.where(ROWS % 4, np.nan, x), "b is missing in 75.0%"),
        (lambda x: np.where(ROWS < 300, x, np.nan), "last 100 rows"),
        (lambda x: 3 * x, "times the innovation variance"),
        (lambda x: x / 10, "could hide"),
        (lambda x: signal.lfilter([0.6], [1, -0.8], x), "not white"),
    ],
)
def test_data_that_could_not_show_a_fault_is_never_clear(spoil, reason):
    white = cases.noise()
    white[:, 1] = spoil(white[:, 1])
    assert verdict(white).kind == "inconclusive"
    assert reason in verdict(white).doubts[0]
    assert reason in verdict(white, [cases.event(100)]).doubts[0]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"statistic": np.full((400, 2), np.nan)}, "not a number in 400 rows"),
        ({"statistic": np.tile([1.0, 0.0], (400, 1))}, "of b is 0 in every row"),
        (
            {"alarms": (Alarm(id="398-1", row=398, fault="a", statistic=30, threshold=20),)},
            "not been settled",
        ),
    ],
)
def test_a_statistic_that_says_nothing_is_never_clear(changes, reason):
    found = verdict(cases.noise(), **changes)
    assert found.kind == "inconclusive"
    assert reason in found.doubts[0]


@pytest.mark.parametrize(
    ("theta", "std", "text"),
    [
        (-315.74, 97.64, "-316 ± 98"),
        (123456.0, 2345.0, "+123,500 ± 2,300"),
        (0.054321, 0.0012, "+0.0543 ± 0.0012"),
        (3.21e-12, 1.5e-13, "+3.21e-12 ± 1.5e-13"),
    ],
)
def test_sizes_are_rounded_to_their_error(theta, std, text):
    assert with_error(theta, std) == text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outputs": ["a"]}, "outputs must name 2"),
        ({"time": np.arange(5)}, "time must have shape"),
        ({"time": -ROWS}, "time must be finite and increase"),
        ({"time": ["noon"] * 400}, "time must hold numbers"),
    ],
)
def test_bad_arguments_write_nothing(tmp_path, options, message):
    y = cases.noise()
    with pytest.raises(jgir.InputError, match=message):
        write_report(tmp_path / "out.html", cases.monitor(), cases.diagnosis(y), y, **options)
    assert not list(tmp_path.iterdir())


def test_a_report_without_rows_is_refused(tmp_path):
    with pytest.raises(jgir.InputError, match="no rows"):
        Report(cases.monitor(), title="").write(tmp_path / "out.html")
