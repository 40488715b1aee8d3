"""Several faults in a run, their ends, and inputs that saturate."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jgir

ROWS = 40
QUIET = {"Q": [[0.0]], "R": np.zeros((2, 2)), "P0": [[0.0]]}
MODEL = jgir.Model(A=[[0.8]], B=[[1.0]], C=[[1.0], [2.0]], **QUIET)
simulate = partial(jgir.simulate, MODEL, 0, u=np.ones((ROWS, 1)))
LEAK, DRIFT = jgir.Step(state=[[1.0]]), jgir.Ramp(sensor=np.eye(2))


def test_faults_of_every_sort_act_together_from_onset_to_end():
    faults = [LEAK, DRIFT, jgir.Step(parameters=["A[0,0]"])]
    faults += [jgir.ChannelFault(MODEL, output=1, kinds=kind) for kind in ("frozen", "silent")]
    faults += [jgir.ChannelFault(MODEL, input=0, kinds="gain")]
    onset, end = [3, 5, 8, 12, 20, 25], [10, 30, None, 16, 22, ROWS]
    theta = [[-0.3], [0.1, 0.2], [-0.2], None, None, [0.5]]
    run, x, ys = simulate(fault=faults, onset=onset, end=end, theta=theta), 0.0, []
    for k in range(ROWS):
        leak, drift, slower, frozen, silent, weak = (
            a <= k < (b or ROWS) for a, b in zip(onset, end, strict=True)
        )
        y = x * np.array([1, 2]) + drift * (k - 4) * np.array([0.1, 0.2])
        ys.append([y[0], ys[-1][1] if frozen else np.nan if silent else y[1]])
        x = (0.8 - 0.2 * slower) * x + (0.5 if weak else 1) - 0.3 * leak
    assert_allclose(run.y, ys)
    assert (list(run.onset), list(run.end)) == (onset, end)
    assert jgir.to_pandas(run)["fault_1_theta_1"][0] == 0.2


@pytest.mark.slow
def test_each_fault_draws_its_own_and_leaves_the_firsts_alone():
    draw = partial(jax.random.randint, shape=(), minval=0, maxval=20)
    sizes, ends = np.arange(30.0)[:, None], np.arange(30) // 3 + 25
    both = simulate(
        runs=30, fault=[LEAK, LEAK], onset=[draw, draw], theta=[sizes, [1.0]], end=[ends, None]
    )
    first = simulate(runs=30, fault=LEAK, onset=draw, theta=sizes, end=ends)
    assert_array_equal(both.onset[0], first.onset)
    assert_array_equal(first.end, ends)
    assert (both.onset[0] != both.onset[1]).mean() > 0.7
    second = simulate(runs=30, fault=LEAK, onset=both.onset[1], theta=[1.0])
    assert_allclose(both.y, first.y + second.y - simulate(runs=30).y, atol=1e-9)

    model = MODEL.replace(R=np.eye(2))
    detector = jgir.Detector(model, jgir.Kalman(), LEAK, 3)
    studies = (both, {"faulty": (both.y, both.u), "onset": np.minimum(*both.onset)})
    found = (
        jgir.evaluate(detector, 9.0, faulty=studies[0]),
        jgir.evaluate(detector, 9.0, **studies[1]),
    )
    assert found[0].delay == found[1].delay
    with pytest.raises(jgir.InputError, match="no fault"):
        jgir.evaluate(detector, 9.0, healthy=both)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fault": [LEAK, LEAK], "onset": 3, "theta": [[1], [1]]}, "onset must be a list"),
        ({"fault": [LEAK, DRIFT], "onset": [3, 4], "theta": [[1], [1]]}, r"theta\[1\]"),
        ({"fault": LEAK, "onset": 3, "theta": [1], "end": ROWS + 1}, "end must be a row"),
        ({"fault": LEAK, "onset": 3, "theta": [1], "end": 3}, "end must be after"),
        ({"end": 3}, "end only with them"),
        ({"limits": (1, -1)}, "limits must be"),
        ({"limits": 3}, "limits must be"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(jgir.InputError, match=message):
        simulate(**options)


@pytest.mark.parametrize("kind", ["pi", pytest.param("state", marks=pytest.mark.slow)])
def test_a_saturated_input_does_not_wind_up(kind):
    """The first set-point needs twice the largest input."""
    model = jgir.Model(A=[[0.8]], B=[[1.0]], C=[[1.0]], Q=[[0.0]], R=[[1e-12]], P0=[[0.0]])
    setpoint = np.where(np.arange(200) < 150, 10.0, 2.0)[:, None]
    controller = jgir.PI([[0.3]], [[0.1]], setpoint=setpoint)
    if kind == "state":
        controller = jgir.StateFeedback([[0.3]], setpoint=setpoint, integral=[[0.1]])
    run = jgir.simulate(model, 0, controller=controller, limits=(-np.inf, 1.0))
    assert_array_equal(run.u[:150], 1)
    assert_allclose(run.x[1:], 0.8 * run.x[:-1] + run.u[:-1])
    assert_allclose(run.y[185:], 2, atol=0.05)
