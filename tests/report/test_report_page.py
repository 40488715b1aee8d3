import collections
from html.parser import HTMLParser

import numpy as np
import polars as pl
import pytest
from report import report_cases as cases

import jgir
from jgir._core.intervals import with_error
from jgir._io.logs import Columns, iter_log
from jgir._report.report import Report, write_report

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


@pytest.mark.slow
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
    assert list(page.text)[1:] == ["verdict", "notes", "signals", "events", "statistic", "health"]
    assert "1 fault found" in page.text["verdict"]
    assert "b has a step of +2" in page.text["verdict"]
    assert f"from {days[148]} (row 148) on." in page.text["verdict"]
    assert "3 rows were filled." in page.text["notes"]
    assert page.links
    assert all(link.startswith("data:image/png;") for link in page.links)
    assert len(report.figure().axes) == 3


def test_names_stay_text_and_every_mark_of_an_event_shows(tmp_path):
    names = ("<script>alert(1)</script>", '"><a href="x">$\\oops{$ 温度 {{ 7*7 }}')
    marks = {"runner_up": names[1], "runner_up_statistic": 79.0, "ambiguous": True}
    events = [
        cases.event(100, names[0], theta=(1.5, 0), theta_std=(0.25, np.inf), nominal=True, **marks),
        cases.event(200, names[0], theta=(-1.5, 0), theta_std=(0.25, np.inf), ended=True),
    ]
    white, report = cases.noise(), Report(cases.monitor(names), title=names[0] + "\udcff")
    found = cases.diagnosis(white, events, withdrawn=("9-1", "30-1"))
    report.add(cases.log(white, names), found, {100: "2020-05-06T07:08:09+00:00"}.get)
    report.write(tmp_path / "out.html", notes=names)
    page = Page(tmp_path / "out.html")
    assert not {"script", "a"} & set(page.tags)
    for section in ("verdict", "notes", "events", "signals", "statistic", "health"):
        assert all(name in page.text[section] for name in names)
    for mark in (
        *("2020-05-06 07:08:09 UTC", "earliest row 99", "+1.50 ± 0.25", "not identifiable"),
        *("nominal error", "ambiguous", "ended", "2 alarms withdrawn"),
    ):
        assert mark in page.text["events"]
    assert "until row 200, or" in page.text["verdict"]


@pytest.mark.slow
def test_a_million_rows_and_a_thousand_events_stay_light(tmp_path):
    white = cases.noise(10**6)
    events = [cases.event(500 + 1000 * i) for i in range(1000)]
    events[700] = cases.event(700_500, statistic=5000.0)
    write_report(tmp_path / "out.html", cases.monitor(), cases.diagnosis(white, events), white)
    page = Page(tmp_path / "out.html")
    assert (tmp_path / "out.html").stat().st_size < 10**6
    assert "Of 1,000 events" in page.text["events"]
    assert "row 700,500" in page.text["events"]
    assert "1,000 faults found" in page.text["verdict"]
    assert "row 700,500" in page.text["episodes"]


@pytest.mark.slow
@pytest.mark.parametrize("y", [np.full((50, 2), np.nan), np.ones((1, 2))], ids=["empty", "one"])
def test_a_log_that_shows_nothing_still_gets_a_page(tmp_path, y):
    time, monitor = np.datetime64("2024-01-01") + np.arange(len(y)), cases.monitor()
    found = monitor.watch().feed(y)
    write_report(tmp_path / "out.html", monitor, found, y, time=time, outputs=["p", "q"])
    text = Page(tmp_path / "out.html").text["verdict"]
    assert "Inconclusive" in text and found.reasons[0].replace("output 0", "p") in text


def test_the_page_takes_its_verdict_from_the_diagnosis_and_judges_nothing_itself(tmp_path):
    quiet = cases.noise() / 10
    write_report(tmp_path / "out.html", cases.monitor(), cases.diagnosis(quiet), quiet)
    page = Page(tmp_path / "out.html")
    assert "No fault found" in page.text["verdict"] and "Blind spots" in page.text["verdict"]
    assert "in doubt" not in page.text["health"]


ROWS = np.arange(400)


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
