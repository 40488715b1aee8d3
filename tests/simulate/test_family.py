"""A true plant that differs from the model, and is drawn anew for each run."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jgir

RUNS, ROWS = 200, 4
MODEL = jgir.Model(A=[[0.5]], B=[[2.0]], C=[[1.0]], Q=[[0.0]], R=[[0.0]], P0=[[0.0]], x0=[1.0])
NOISY = MODEL.replace(Q=[[0.1]], R=[[0.1]], P0=[[0.1]])
KEYS = jax.random.split(jax.random.key(0), 2000)


def quiet(key, model, rows):
    return np.zeros((rows, model.states)), np.zeros((rows, model.outputs))


def simulate(model, **options):
    """Drawing no noise where there is none saves most of the compilation."""
    options = ({"noise": quiet, "x0": [1.0]} if model is MODEL else {}) | options
    return jgir.simulate(model, 0, **{"rows": ROWS, "runs": RUNS} | options)


def poles(runs):
    """Each run's A, at each row, from a free response."""
    return np.asarray(runs.x[:, 1:, 0] / runs.x[:, :-1, 0])


def test_each_run_keeps_a_plant_of_its_own():
    family = jgir.Perturbed(MODEL, A=0.1)
    found = poles(simulate(MODEL, plant=family))
    assert np.ptp(found, axis=1).max() < 1e-12
    assert stats.kstest(found[:, 0], stats.uniform(0.45, 0.1).cdf).pvalue > 0.01
    np.testing.assert_allclose(poles(simulate(MODEL, plant=family, runs=3)), found[:3])


@pytest.mark.slow
def test_a_family_changes_no_other_draw():
    same = simulate(NOISY, plant=jgir.Perturbed(NOISY, A=0.0))
    np.testing.assert_allclose(same.y, simulate(NOISY).y, atol=1e-14)


def test_a_list_is_drawn_from_evenly():
    found = poles(simulate(MODEL, plant=[MODEL.replace(A=[[a]]) for a in (0.25, 0.75)]))[:, 0]
    assert set(found) == {0.25, 0.75} and 70 < (found == 0.25).sum() < 130


def test_a_bad_input_acts_through_the_true_plant_which_may_have_more_states():
    def lagging(key):
        gain = jax.random.uniform(key, minval=3, maxval=4)
        zero = np.zeros((2, 2))
        return jgir.Model(A=np.eye(2, k=1), B=[[0], [gain]], C=[[1, 0]], Q=zero, R=[[0]], P0=zero)

    fault = {"fault": jgir.ChannelFault(MODEL, input=0), "onset": 0, "theta": [1.0]}
    y = np.asarray(simulate(MODEL, plant=lagging, x0=[0, 0], **fault).y[..., 0])
    assert not y[:, :2].any() and (y[:, 2] >= 3).all() and np.ptp(y[:, 2]) > 0.9


@pytest.mark.slow
def test_a_continuous_nonlinear_plant_behind_a_discrete_model():
    plant = jgir.NonlinearModel(
        lambda x, u, p: -p["rate"] * x**2 + u,
        lambda x, u, p: x,
        **{"Q": [[0.0]], "R": [[0.0]], "P0": [[0.0]], "x0": [1.0]},
        parameters={"rate": 1.0},
        continuous=True,
        period=0.5,
        substeps=20,
    )
    runs = simulate(MODEL, plant=jgir.Perturbed(plant, parameters={"rate": 0.2}))
    rates = np.diff(1 / np.asarray(runs.y[..., 0]), axis=1) / 0.5  # x = 1 / (1 + rate t)
    assert np.ptp(rates, axis=1).max() < 1e-6 and runs.dt is None
    assert (rates.min(), rates.max()) == pytest.approx((0.8, 1.2), abs=0.02)


def test_errors_spare_disturbances_and_keep_the_noises_correlation():
    model = jgir.add_disturbance(NOISY.replace(N=[[0.05]]), sensor=[[1.0]])
    family = jgir.Perturbed(model, A=0.1, C=0.2, Q=0.1, R=0.1, distribution="normal")
    drawn = jax.device_get(jax.jit(jax.vmap(family))(KEYS))
    assert (drawn.A[:, 1, 1] == 1).all() and (drawn.C[:, 0, 1] == 1).all()
    spreads = drawn.A[:, 0, 0].std() / 0.5, drawn.C[:, 0, 0].std(), np.sqrt(drawn.R / 0.1).std()
    assert spreads == pytest.approx((0.1, 0.2, 0.1), rel=0.06)
    assert abs(np.corrcoef(drawn.A[:, 0, 0], drawn.C[:, 0, 0])[0, 1]) < 0.07
    np.testing.assert_allclose(drawn.N[:, 0, 0] / np.sqrt(drawn.Q * drawn.R)[:, 0, 0], 0.5)


def test_with_a_period_the_error_is_in_continuous_time():
    continuous, sampled = (jgir.Perturbed(NOISY, A=0.1, period=x)(KEYS[0]) for x in (None, 0.3))
    assert continuous.A != NOISY.A
    np.testing.assert_allclose(sampled.A, linalg.expm(0.3 * np.asarray(continuous.A)))


@pytest.mark.slow
def test_a_nominal_threshold_fails_on_the_family_and_calibration_mends_it():
    detector = jgir.Detector(NOISY, jgir.Kalman(), jgir.Step(sensor=[[1.0]]), window=5)
    nominal = functools.partial(jgir.simulate, NOISY, u=np.ones((30, 1)))
    wrong = functools.partial(nominal, plant=jgir.Perturbed(NOISY, B=0.5))
    first, second = (
        jgir.evaluate(detector, levels, healthy=wrong, runs=1000).false_alarm
        for levels in (
            jgir.calibrate(detector, x, false_alarm=0.1, runs=1000) for x in (nominal, wrong)
        )
    )
    assert first > 0.4 and second == pytest.approx(0.1, abs=0.04)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jgir.Perturbed(MODEL), "give a relative error"),
        (lambda: jgir.Perturbed(MODEL, D=0.1), "no matrix 'D'"),
        (lambda: jgir.Perturbed(MODEL, parameters={"mass": 0.1}), "no parameter 'mass'"),
        (lambda: jgir.Perturbed(MODEL, A=-0.1), "0 or more"),
        (lambda: jgir.Perturbed(MODEL, A=[0.1, 0.1]), "must have shape"),
        (lambda: jgir.Perturbed(MODEL, A=0.1, distribution="t"), "distribution must be"),
        (lambda: jgir.Perturbed(MODEL, A=1e200), "narrow the family"),
        (lambda: jgir.Perturbed, "plant must be a model"),
        (lambda: lambda key: jnp.ones(2), "plant must be a model"),
        (lambda: lambda key: MODEL.replace(A=[[float(jax.random.normal(key))]]), "as a list"),
        (lambda: [MODEL, MODEL.replace(D=[[1.0]])], "same matrices and shapes"),
        (lambda: MODEL.replace(B=None), "1 outputs and 1 inputs"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(jgir.InputError, match=message):
        simulate(MODEL, plant=make())
