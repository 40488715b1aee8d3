import numpy as np
import pytest
from identify import fit_plants

import jgir


def square(k, rows):
    return 20.0 * ((k % rows >= rows // 3) & (k % rows < 3 * rows // 4))


def smooth(k, rows):
    return 5 * np.sin(2 * np.pi * k / rows) + 2 * np.cos(4 * np.pi * k / rows)


def week(k, rows):
    return smooth(k, rows // 7) + 3 * np.sin(2 * np.pi * k / rows)


def sensor(shape, rows, length, seed=0, phase=0):
    noise = np.random.default_rng(seed).standard_normal(length)
    return (50 + shape(phase + np.arange(length), rows) + noise)[:, None]


def error(cycle, shape):
    return np.std(np.asarray(cycle) - shape(np.arange(len(cycle)), len(cycle)))


@pytest.mark.parametrize(
    ("shape", "rows", "cycles", "most"),
    [(square, 96, 10, 0.4), (smooth, 288, 2.3, 0.2), (week, 2016, 2, 0.15), (square, 7, 60, 0.2)],
)
def test_the_pattern_is_found_with_few_states(shape, rows, cycles, most):
    model = jgir.fit(sensor(shape, rows, int(cycles * rows)), cycle=rows)
    assert error(model.cycle[:, 0], shape) < most
    assert model.states < 10


def test_what_the_inputs_did_is_not_taken_for_the_cycle():
    y, u = fit_plants.log(1000, 0)
    y[:, 0] += square(np.arange(1000), 100)
    y[np.random.default_rng(0).random(y.shape) < 0.1] = np.nan
    y[300:350] = 1e3
    model = jgir.fit(y, u, cycle=100, exclude=[(300, 350)], order=4)
    # The mean of y at each row of the cycle is off by about 0.6.
    assert error(model.cycle[:, 0], square) < 0.25
    assert np.std(model.cycle[:, 1]) < 0.15


@pytest.mark.slow
def test_the_noise_includes_the_error_of_the_pattern():
    fitted = jgir.fit_monitor(sensor(square, 200, 600), cycle=200, order=1)
    later = sensor(square, 200, 1000, seed=1, phase=70)
    monitor = fitted.monitor
    moved = jgir.Monitor(
        monitor.model.at_phase(70), monitor.filter, monitor.faults, monitor.thresholds, window=50
    )
    healthy = moved.detect(later)
    assert not healthy.events
    assert 0.7 < healthy.whitened.var() < 1.15
    later[700:] += 8
    assert [event.onset for event in moved.detect(later).events] == [700]
    assert "a cycle of 200 rows" in str(fitted.summary)


def test_several_logs_have_their_own_phase_and_level():
    logs = [sensor(square, 60, 400), 30 + sensor(square, 60, 330, seed=1, phase=17)]
    assert error(jgir.fit(logs, cycle=60, phase=[0, 17]).cycle[:, 0], square) < 0.4
    with pytest.warns(jgir.ModelWarning, match="log 2 matches log 1 better if its phase is 17"):
        jgir.fit(logs, cycle=60)


def test_a_slow_and_an_exact_output():
    y = np.hstack([sensor(square, 50, 1000), sensor(smooth, 50, 1000, 1), np.zeros((1000, 1))])
    y[np.arange(1000) % 4 > 0, 1] = np.nan
    y[:, 2] = 0.1 * smooth(np.arange(1000) % 50, 50)
    with pytest.warns(jgir.ModelWarning, match="column 2 of y is constant .* but for any cycle"):
        model = jgir.fit(y, cycle=50, order=2)
    assert error(model.cycle[:, 1], smooth) < 0.35
    assert error(10 * model.cycle[:, 2], smooth) < 1e-9


def test_doubts_name_their_cause():
    y, k = sensor(square, 60, 600), np.arange(600)
    with pytest.warns(jgir.ModelWarning, match="column 0 of u repeats with the cycle"):
        jgir.fit(y, square(k, 60)[:, None], cycle=60)
    with pytest.warns(jgir.ModelWarning, match="10 of the cycle's 60 rows, the first being row 50"):
        jgir.fit(y, cycle=60, exclude=k % 60 >= 50)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cycle": 200}, "cover only 50% of it twice"),
        ({"cycle": 10**12}, "only 300 rows"),
        ({"cycle": 100, "exclude": [(0, 160)]}, "at least twice"),
        ({"cycle": 1}, "cycle"),
        ({"cycle": 24.5}, "cycle"),
        ({"phase": 3}, "needs cycle"),
        ({"cycle": 24, "phase": 0.5}, "whole number"),
        ({"cycle": 24, "phase": [1, 2]}, "one for each"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(jgir.InputError, match=message):
        jgir.fit(sensor(square, 24, 300), **options)
