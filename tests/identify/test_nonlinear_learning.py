"""Calibration, evaluation, tuning and the likelihood on nonlinear plants."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from nonlinear_plants import FEED, tanks

import jgir

VALVE = jgir.Step(parameters=["valve"])
healthy = functools.partial(jgir.simulate, tanks(), u=FEED[:60])
faulty = functools.partial(healthy, fault=VALVE, onset=30, theta=[0.012])


@pytest.mark.slow
def test_a_calibrated_threshold_holds_on_fresh_runs():
    detector = jgir.Detector(tanks(), jgir.Kalman(), VALVE, 15)
    threshold = jgir.calibrate(detector, healthy, runs=1000, false_alarm=0.1).threshold
    found = jgir.evaluate(detector, threshold, healthy=healthy, faulty=faulty, runs=1000)
    assert 0.06 < found.false_alarm.value < 0.14
    assert found.detection.value > 0.8 and found.size_error[0].value < 0.005

    typical = healthy(0)
    theory = jgir.gaussian_threshold(detector.along(typical.y, typical.u), false_alarm=0.1, rows=60)
    assert theory == pytest.approx(threshold, rel=0.15)


@pytest.mark.slow
def test_the_gradient_of_the_loss_is_its_slope():
    runs = {"healthy": healthy(0, runs=32), "faulty": faulty(1, runs=32)}

    @eqx.filter_jit
    @jax.value_and_grad
    def loss(alpha):
        return jgir.detection_loss(jgir.Detector(tanks(), jgir.HInfinity(alpha), VALVE, 15), **runs)

    (_, slope), (above, _), (below, _) = (loss(jnp.array(x)) for x in (2000.0, 2000.1, 1999.9))
    assert slope != 0
    np.testing.assert_allclose(slope, (above - below) / 0.2, 1e-4)


@pytest.mark.slow
def test_tuning_helps_under_drift_and_works_on_fresh_runs():
    drift = jgir.noise.RandomWalk(state=[[1.5e-3], [0]])
    runs = {
        "healthy": functools.partial(healthy, noise=drift),
        "faulty": functools.partial(faulty, noise=drift, theta=[0.04]),
    }
    start = jgir.Detector(tanks(), jgir.HInfinity(0.0), VALVE, 15)
    tuned = jgir.tune(start, **runs, runs=400, steps=6, within=5).detector
    fresh = {name: draw(seed, runs=1000) for seed, (name, draw) in enumerate(runs.items())}
    before, after = (jgir.detection_rate(x, **fresh, within=5) for x in (start, tuned))
    assert after > before + 0.1


def leak(x, u, p):
    return p["inflow"] * u - p["leak"] * x**3


def spread(x, u, p):
    return (p["noise"] * x[0]) ** 2


@pytest.mark.slow
def test_refine_learns_parameters_and_noise_from_uneven_rows():
    def plant(Q, **parameters):
        given = {"Q": Q, "R": spread, "x0": [1.0], "P0": [[1e-2]], "parameters": parameters}
        return jgir.NonlinearModel(leak, lambda x, u, p: x, continuous=True, substeps=2, **given)

    dt = np.random.default_rng(0).uniform(0.05, 0.4, (24, 200))
    log = jgir.simulate(plant(4e-3, inflow=0.5, leak=0.4, noise=0.04), 0, runs=24, u=FEED, dt=dt)
    guess = plant(1e-5, inflow=0.3, leak=0.2, noise=1.0)
    found = jgir.refine(guess, log.y, log.u, dt=log.dt, free=["inflow", "leak", "noise", "Q"])
    learned = [found.model.parameters[name] for name in ("inflow", "leak", "noise")]
    assert found.converged
    np.testing.assert_allclose(learned, [0.5, 0.4, 0.04], rtol=0.1)
    assert found.model.Q[0, 0] == pytest.approx(4e-3, rel=0.3)
    each = jgir.run_filter_batch(found.model, jgir.Kalman(), log.y, log.u, dt=dt).log_likelihood
    assert found.log_likelihood == pytest.approx(each.sum())

    with pytest.raises(jgir.InputError, match="R is a function"):
        jgir.refine(guess, log.y, log.u, dt=dt)
