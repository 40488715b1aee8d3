import io

import numpy as np
import pytest

import jgir
from jgir import plot

pytestmark = pytest.mark.filterwarnings("error")


def evaluation(shift):
    healthy, faulty = np.random.default_rng(0).normal([[0], [shift]], size=(2, 200))
    return jgir.Evaluation(0.95, healthy_peaks=healthy, faulty_peaks=faulty)


def legend(ax):
    ax.figure.savefig(io.BytesIO())
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_roc_draws_each_faults_counts():
    faults = {"_a$": evaluation(1.0), "b": evaluation(2.0)}
    (ax,) = plot.roc(jgir.MonitorEvaluation(0.95, faults=faults)).axes
    assert legend(ax) == ["_a$", "b"]
    for line, found in zip(ax.lines, faults.values(), strict=True):
        levels = np.sort(found.healthy_peaks)[::-1][(line.get_xdata() * 200).round().astype(int)]
        expected = [(found.faulty_peaks > level).mean() for level in levels]
        np.testing.assert_allclose(line.get_ydata(), expected)


def test_roc_leaves_out_rates_that_the_runs_cannot_bound():
    (ax,) = plot.roc(evaluation(3.0)).axes
    assert ax.lines[0].get_xdata().min() == 4 / 200
    assert ax.collections[0].get_paths()[0].vertices[:, 1].min() > 0


def test_sweep_marks_limits_and_failures():
    limits = jgir.AlphaLimits(np.array(0.5), np.array(2.5), np.array(np.inf))
    rates = [jgir.Estimate(0.4, 0.3, 0.5), np.nan, 0.1]
    (ax,) = plot.sweep([2.0, 3.0, 1.0], rates, limits=limits).axes
    assert legend(ax) == ["the filter fails", "bound up to 0.5", "stable up to 2.5"]
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[1, 0.1], [2, 0.4], [3, np.nan]])
    marks = {line.get_gid(): line.get_xdata()[0] for line in ax.lines[1:]}
    assert marks == {"failed": 3, "bound": 0.5, "stable": 2.5}
    cross = ax.lines[1].get_transform().transform(ax.lines[1].get_xydata())
    assert ax.transData.inverted().transform(cross)[0, 1] < 0


def test_tuning_rings_the_step_that_is_returned():
    columns = np.array([[3, np.nan, 1], [0.1, np.nan, 0.6], [1, 9, 5], [8, 8, 7]])
    axes = plot.tuning(jgir.Tuning(None, jgir.TuningHistory(*columns), 2)).axes
    assert [ax.lines[1].get_xydata().tolist() for ax in axes] == [[[2, 1]], [[2, 0.6]], [[2, 5]]]
    assert (legend(axes[0]), legend(axes[2])) == (["returned", "taken back"], ["limit"])


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot.roc(jgir.Evaluation(0.95)), "both healthy and faulty"),
        (lambda: plot.roc({}), "found must be"),
        (lambda: plot.sweep([1, 2], [0.5]), "one for each value"),
        (lambda: plot.tuning(evaluation(1.0)), "result must be"),
    ],
)
def test_bad_input(draw, message):
    with pytest.raises(jgir.InputError, match=message):
        draw()
