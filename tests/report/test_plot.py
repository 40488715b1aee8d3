import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib import dates
from matplotlib.figure import Figure
from matplotlib.text import Text
from report import report_cases as cases

import jgir
from jgir import plot

pytestmark = pytest.mark.filterwarnings("error")

SCRIPT = """
import io, sys
import matplotlib
from report import report_cases as cases
before = dict(dict.items(matplotlib.rcParams))
from jgir import plot
from jgir._report.report import write_report
y = cases.noise()
run = cases.monitor(), cases.diagnosis(y), y
plot.overview(*run).savefig(io.BytesIO())
write_report(sys.argv[1], *run)
assert dict(dict.items(matplotlib.rcParams)) == before
assert "matplotlib.pyplot" not in sys.modules
"""


def marked(ax, gid):
    (artist,) = ax.findobj(lambda artist: artist.get_gid() == gid)
    return artist


@pytest.mark.slow
def test_no_backend_is_chosen_and_no_setting_changes(tmp_path):
    command = [sys.executable, "-c", SCRIPT, tmp_path / "out.html"]
    child = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert child.returncode == 0, child.stderr


def test_a_spike_of_one_row_survives_in_a_long_log():
    y = cases.noise(200_000)
    y[123_457, 0] = -40
    signal, _, statistic = plot.overview(cases.monitor(), cases.diagnosis(y), y).axes
    outline = signal.collections[0].get_paths()[0].vertices
    assert len(outline) < 5000
    assert outline[outline[:, 1].argmin()] == pytest.approx([123_457, -40], rel=1e-3)
    assert statistic.lines[0].get_ydata().max() == pytest.approx(1600)
    assert marked(statistic, "threshold").get_ydata()[0] == 20


def test_an_onset_lies_at_its_date_on_the_given_axes():
    y, figure = cases.noise(5001), Figure()
    time = np.datetime64("2024-02-01T00:00") + np.arange(5001) * np.timedelta64(10, "m")
    found, ax = cases.diagnosis(y, [cases.event(4001)]), figure.subfigures(1, 2)[0].add_subplot()
    assert plot.signals(cases.monitor(), found, y, time=time, columns="y[1]", axes=ax) is figure
    (line,) = marked(ax, "onsets").get_segments()
    assert line[0, 0] == pytest.approx(dates.date2num(time[4001]), abs=1e-7)


def test_an_episode_is_shaded_on_its_own_channel_with_what_that_should_read():
    y, events = cases.noise(), [cases.event(100, "b", kind="noise", end=250)]
    found = cases.diagnosis(y, events, estimate=np.full((400, 2), 7.0))
    healthy, struck = plot.signals(cases.monitor(), found, y).axes
    assert not healthy.findobj(lambda artist: artist.get_gid() in ("episode", "estimate"))
    assert [text.get_text() for text in struck.texts] == ["1: noise"] and not healthy.texts
    (span,) = marked(struck, "episode").get_paths()
    assert (span.vertices[:, 0].min(), span.vertices[:, 0].max()) == (99.5, 249.5)
    rows, estimate = marked(struck, "estimate").get_data()
    np.testing.assert_array_equal(rows[estimate == 7], np.arange(100, 250))


def test_many_onsets_become_ticks_above_the_plot():
    y, events = cases.noise(), [cases.event(row) for row in range(5, 390, 10)]
    (ax,) = plot.statistic(cases.monitor(), cases.diagnosis(y, events), y).axes
    ticks = np.array(marked(ax, "onsets").get_segments())
    assert ticks[:, 0, 0].tolist() == [event.onset for event in events] and ticks[..., 1].min() > 1


def test_unequal_thresholds_give_a_ratio():
    y, limits = cases.noise(), np.linspace(10, 30, 400)
    (ax,) = plot.statistic(cases.monitor(threshold=limits), cases.diagnosis(y), y).axes
    curves = sorted((line.get_ydata() for line in ax.lines[:2]), key=lambda curve: curve[0])
    np.testing.assert_allclose(np.transpose(curves), y**2 / limits[:, None])
    assert marked(ax, "threshold").get_ydata()[0] == 1


@pytest.mark.parametrize("draw", [plot.overview, plot.health])
def test_names_stay_text(draw):
    names, y = ("_hidden", r"$\oops{$", "温度\t"), cases.noise(400, 3)
    figure = draw(cases.monitor(names), cases.diagnosis(y), y, outputs=names)
    figure.savefig(io.BytesIO())
    holder = figure.axes[-1].get_legend() or figure
    texts = {text.get_text() for text in holder.findobj(Text)}
    assert {"_hidden", r"$\oops{$", "<U+6E29><U+5EA6><U+0009>"} <= texts


@pytest.mark.slow
def test_the_surface_puts_each_value_at_its_row_and_onset():
    y = cases.noise(700)
    y[600:, 0] += 20
    found = cases.monitor().detector("a").surface(y)
    ax = plot.surface(found).axes[0]
    corners, h = np.asarray(ax.collections[0].get_coordinates()), ax.collections[0].get_array()
    centres = (corners[:-1, :-1] + corners[1:, 1:]) / 2
    np.testing.assert_array_equal(centres[:, 0, 0], np.arange(200, 700))
    np.testing.assert_array_equal(centres[..., 1], found.onset[200:])
    np.testing.assert_array_equal(h, found.statistic[200:])
    assert ax.lines[0].get_ydata()[0] == 600
    with pytest.raises(jgir.InputError, match="within 700 rows"):
        plot.surface(found, rows=(0, 701))


def test_wrong_axes_and_columns_are_refused():
    y = cases.noise()
    run = cases.monitor(), cases.diagnosis(y), y
    with pytest.raises(jgir.InputError, match="axes must be 2"):
        plot.health(*run, axes=Figure().add_subplot())
    with pytest.raises(jgir.InputError, match="columns must be among"):
        plot.signals(*run, columns=["flow"])
