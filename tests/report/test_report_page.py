import base64
import collections
import hashlib
import json
from html.parser import HTMLParser

import numpy as np
import polars as pl
import pytest
from report import report_cases as cases

import jgir
from jgir._core.text import with_error
from jgir._io.logs import Columns, iter_log
from jgir._report.account import Account
from jgir._report.report import Report, write_report

pytestmark = pytest.mark.filterwarnings("error")


class Page(HTMLParser):
    """The text of each section, and every tag and link."""

    def __init__(self, path):
        super().__init__()
        self.text, self.tags, self.links = collections.defaultdict(str), [], []
        self._section, self.canvases = "head", []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for key, value in attrs if key in ("src", "srcset", "href")]
        if tag in ("section", "script"):
            self._section = dict(attrs).get("id", tag)
        if tag == "canvas":
            self.canvases.append(dict(attrs)["data-plot"])

    def handle_data(self, data):
        self.text[self._section] += data

    @property
    def data(self):
        def unpacked(value):
            if "packed" not in value:
                return value
            return np.frombuffer(base64.b64decode(value["packed"]), value["type"][:-5].lower())

        return json.loads(self.text["data"], object_hook=unpacked)


@pytest.mark.slow
def test_a_dated_log_in_chunks_from_file_to_page(tmp_path):
    y = cases.noise(300)
    y[148:, 1] += 25
    days = np.datetime64("2024-01-01") + np.arange(300)
    pl.DataFrame({"day": days, "a": y[:, 0], "b": y[:, 1]}).write_csv(tmp_path / "log.csv")
    monitor = cases.monitor()
    report, watcher = Report(monitor, Account(monitor), title="log.csv"), monitor.watch()
    for chunk in iter_log(tmp_path / "log.csv", Columns(outputs=("a", "b"), time="day"), 50):
        cases.add(report, chunk, watcher.feed(chunk.y), chunk.time_label)
    cases.add(report, None, watcher.finish(), chunk.time_label)
    report.write(tmp_path / "out.html", notes=["3 rows were filled."])
    page = Page(tmp_path / "out.html")
    assert list(page.text)[1:5] == ["verdict", "notes", "map", "signals"]
    np.testing.assert_array_equal(page.data["x"], days.astype("M8[ms]").astype(float))
    assert "1 fault found" in page.text["verdict"]
    assert "b has a step of +2" in page.text["verdict"]
    assert f"from {days[148]} (row 148) on." in page.text["verdict"]
    assert "3 rows were filled." in page.text["notes"]
    assert page.links
    assert all(link.startswith(("data:image/png;", "#")) for link in page.links)
    assert len(report.figure().axes) == 3


def test_names_stay_text_and_every_mark_of_an_event_shows(tmp_path):
    names = ("<script>alert(1)</script>", '"><a href="x">$\\oops{$ 温度 {{ 7*7 }}')
    marks = {"runner_up": names[1], "runner_up_statistic": 79.0, "ambiguous": True}
    events = [
        cases.event(100, names[0], theta=(1.5, 0), theta_std=(0.25, np.inf), nominal=True, **marks),
        cases.event(200, names[0], theta=(-1.5, 0), theta_std=(0.25, np.inf), ended=True),
    ]
    white, monitor = cases.noise(), cases.monitor(names)
    report = Report(monitor, Account(monitor), title="\x1b[2J\u202e\udcff")
    found = cases.diagnosis(white, events, withdrawn=("9-1", "30-1"))
    cases.add(report, cases.log(white, names), found, {100: "2020-05-06T07:08:09+00:00"}.get)
    report.write(tmp_path / "out.html", notes=names)
    page = Page(tmp_path / "out.html")
    assert page.tags.count("script") == 2 and "x" not in page.links
    digest = base64.b64encode(
        hashlib.sha256(page.text["script"].rstrip().encode() + b"\n").digest()
    )
    assert b"script-src 'sha256-" + digest + b"'" in (tmp_path / "out.html").read_bytes()
    assert r"\x1b[2J\u202e" in page.text["head"] and "\x1b" not in page.text["head"]
    for section in ("verdict", "notes", "map", "events", "signals", "statistic", "health"):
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
    assert "from row 700,500 on. It came 1,000 times" in page.text["verdict"]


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


def test_the_map_and_the_plots_hold_every_named_column_of_a_wide_log(tmp_path):
    eye, y, u = np.eye(70), 1e7 + cases.noise(400, 70), cases.noise(400, 9)
    model = jgir.Model(A=eye / 2, B=eye[:, :9], C=eye, Q=eye, R=eye, P0=eye)
    faults = {
        "last": jgir.ChannelFault(model, output=69),
        "valve": jgir.ChannelFault(model, input=8),
    }
    monitor = jgir.Monitor(model, jgir.Kalman(), faults, dict.fromkeys(faults, 20.0))
    deviation = np.full((400, 70), 0.5)
    deviation[100:105, 65] = [0.99, 1.5, 3, 50, np.nan]
    event = cases.event(200, "valve", end=250, runner_up="last", ambiguous=True)
    found = cases.diagnosis(y - 1e7, [event], statistic=np.ones((400, 2)), deviation=deviation)
    names = tuple(f"c\x1b{i}" for i in range(79))
    report = Report.of_log(monitor, found, y, u, names[:70], names[70:])
    report.account._own_spots = ()  # They take seconds to compile.
    report.write(tmp_path / "out.html")
    page = Page(tmp_path / "out.html")
    plots, signals = page.data["plots"], [x for x in page.canvases if x.startswith("signal")]
    assert set(page.canvases) == set(plots) and "62 of 79 columns" in page.text["map"]
    assert "\x1b" not in (tmp_path / "out.html").read_text("utf-8")
    assert signals[:3] == ["signal 78", "signal 69", "signal 65"]
    assert plots["map 65"]["cells"][99:106].tolist() == [0, 0, 1, 2, 4, -1, 0]
    assert plots["signal 78"]["bands"]["episode"] == [199.5, 249.5]
    assert not plots["signal 65"]["bands"]["episode"]
    (values,) = plots["signal 69"]["curves"][0]["values"]
    np.testing.assert_allclose(
        values.astype(float) + plots["signal 69"]["offset"], y[:, 69], 0, 1e-5
    )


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
        Report(cases.monitor(), Account(cases.monitor())).write(tmp_path / "out.html")
