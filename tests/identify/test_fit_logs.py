"""Several logs, and rows to leave out."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal
from identify import fit_plants as plant
from identify.fit_plants import OPTIONS, predict

import jgir


def three_logs(offsets=(0.0, 300.0, -80.0)):
    logs = [plant.log(rows, seed) for seed, rows in enumerate((700, 250, 550))]
    ys = [y + offset for (y, _), offset in zip(logs, offsets, strict=True)]
    return ys, [u for _, u in logs]


def assert_same(model, other):
    for name in "ABCDQ":
        np.testing.assert_allclose(getattr(model, name), getattr(other, name), atol=1e-9)


@pytest.mark.slow
def test_logs_at_unlike_operating_points_give_the_monitor_of_one_plant():
    fitted = jgir.fit_monitor(*three_logs(), **OPTIONS)
    summary = fitted.summary
    assert (summary.rows, summary.held_out_rows, summary.warnings) == (1500, 1500 - 3 * 4, ())
    noise = [output.noise for output in summary.outputs]
    np.testing.assert_allclose(noise, np.sqrt(np.diag(plant.best_covariance())), rtol=0.08)
    # A filter that ran across a seam would peak in the millions.
    assert max(fault.peak for fault in summary.faults) < 30
    y, u = plant.log(400, seed=9)
    y[300:, 1] += 1.0
    (event,) = fitted.monitor.detect(y - 500, u).events
    assert (event.fault, event.onset) == ("flow", 300)


def test_drift_is_on_if_the_logs_differ():
    # Four lags for each of two outputs and the constant, and then a drift state for each.
    assert jgir.fit(*three_logs(), order=4).states == 11
    assert not np.isin(1.0, np.diag(jgir.fit(*three_logs((0, 0, 0)), order=4).A)[:-1])


def test_logs_that_warm_up_give_the_true_pole_and_gain():
    random = np.random.default_rng(0)
    us = [level + random.standard_normal((150, 1)) for level in (5, 20, 10, 40)]
    drives = [0.1 * u + 0.01 * random.standard_normal(u.shape) for u in us]
    ys = [
        scipy.signal.lfilter([0, 1], [1, -0.98], x, axis=0) + 30 * i for i, x in enumerate(drives)
    ]
    model = jgir.fit(ys, us, order=1)
    assert float(model.A[0, 0]) == pytest.approx(0.98, abs=5e-4)
    assert float((model.C @ model.B)[0, 0]) == pytest.approx(0.1, rel=0.03)


def test_a_trend_that_the_logs_share_is_followed():
    random = np.random.default_rng(1)
    ys = [
        a + 0.05 * np.arange(n)[:, None] + random.standard_normal((n, 1))
        for a, n in ((0, 900), (-400, 600), (77, 800))
    ]
    white = predict(jgir.fit(ys[:2]), ys[2])[1]
    assert abs(white.mean()) < 0.15
    assert white.std() == pytest.approx(1, abs=0.1)


def test_many_short_logs_get_an_order_that_they_can_hold():
    noise = np.random.default_rng(2).standard_normal((60, 30, 1))
    model = jgir.fit(list(scipy.signal.lfilter([1], [1, -0.5], noise, axis=1)), drift=False)
    assert float(model.A[0, 0]) == pytest.approx(0.5, abs=0.06)


def test_tables_in_a_list_are_matched_by_label():
    ys, us = three_logs()
    frames = [pd.DataFrame(y, columns=["a", "b"]) for y in ys]
    frames[1] = frames[1][["b", "a"]]
    model = jgir.fit(frames, [pd.DataFrame(u, columns=["valve"]) for u in us], order=2)
    assert (model.output_names, model.input_names) == (("a", "b"), ("valve",))
    assert_same(model, jgir.fit(ys, us, order=2))


def test_a_nested_list_and_a_list_of_one_are_one_log():
    y, u = plant.log(300, seed=0)
    model = jgir.fit(y, u, order=2)
    assert_same(model, jgir.fit(y.tolist(), u.tolist(), order=2))
    assert_same(model, jgir.fit([y], [u], order=2))


def test_excluded_rows_have_no_say_however_they_are_given():
    y, u = plant.log(800, seed=1)
    mask = np.zeros(800, dtype=bool)
    mask[200:300] = mask[750:] = True
    model = jgir.fit(y, u, exclude=[(200, 300), (750, 800)], order=2)
    y[mask], u[mask] = 1e6, np.inf
    for exclude in ([slice(200, 300), slice(750, None)], mask, mask.tolist(), pd.Series(mask)):
        assert_same(model, jgir.fit(y, u, exclude=exclude, order=2))


@pytest.mark.slow
def test_the_plant_may_come_back_from_an_excluded_stretch_in_a_transient():
    (y, u), (after, later) = plant.log(700, seed=2), plant.log(800, seed=3, start=(10, -10, 10))
    y[600:] = 0.0
    summary = jgir.fit_monitor(
        np.vstack([y, after]), np.vstack([u, later]), exclude=[(600, 700)], **OPTIONS
    ).summary
    assert summary.rows == 1400
    assert max(fault.peak for fault in summary.faults) < 30


def test_a_mask_of_scattered_rows_does_not_cut_up_the_log():
    y, u = plant.log(1500, seed=4)
    mask = np.random.default_rng(0).random(1500) < 0.15
    y[mask] += 100
    later = plant.log(1000, seed=5)
    errors = predict(jgir.fit(y, u, exclude=mask), *later)[0]
    assert (np.var(errors[50:], axis=0) < 1.2 * np.diag(plant.best_covariance())).all()


@pytest.mark.slow
def test_a_fault_is_placed_in_its_own_log_and_can_be_excluded():
    ys, us = three_logs()
    ys[2][400:, 0] += 5.0
    with pytest.warns(jgir.ModelWarning) as caught:
        jgir.fit_monitor(ys, us, robust=False, **OPTIONS)
    assert any(
        "in log 3 of 3" in str(one.message) and "row 40" in str(one.message) for one in caught
    )
    fitted = jgir.fit_monitor(ys, us, exclude=[None, [], [(400, None)]], robust=False, **OPTIONS)
    assert fitted.summary.warnings == ()


Y = np.random.default_rng(0).standard_normal((100, 2))


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([Y, Y], {"u": Y}, "u must be a list with one for each"),
        (Y, {"u": [Y, Y]}, "y must be a list"),
        ([Y, Y], {"u": [Y, Y[:50]]}, r"u\[1\] has 50 rows"),
        ([Y[:, 0], Y[:50, 0]], {}, r"pass y\[0\]\[:, None\]"),
        ([Y, Y[:, :1]], {}, r"y\[1\] has 1 columns"),
        ([Y, Y * [1, np.inf]], {}, r"y\[1\]\[0, 1\]"),
        ([Y, Y], {"exclude": [(0, 10), (20, 30)]}, "a list of stretches for each"),
        ([Y, Y], {"exclude": [[(0, 10)]]}, "one for each"),
        (Y, {"exclude": [10, 20]}, "pairs or slices"),
        (Y, {"exclude": [(1.5, 20)]}, "pairs or slices"),
        (Y, {"exclude": [(30, 20)]}, "30:20, which holds none"),
        (Y, {"exclude": [(100, 120)]}, "none of the log's 100 rows"),
        (Y, {"exclude": np.zeros(99, bool)}, "mask of 99 rows"),
        (Y, {"exclude": np.ones(100, bool)}, "leaves no rows"),
        (Y, {"exclude": [(0, 70)]}, "30 values that are not excluded"),
    ],
)
def test_bad_input(y, options, message):
    with pytest.raises(jgir.InputError, match=message):
        jgir.fit(y, **options)
