import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jgir
from jgir import noise

ROWS = 100_000
PLANT = oracles.random_plant(0, n=2, p=1)
JOINT = np.block([[PLANT["Q"], PLANT["N"]], [PLANT["N"].T, PLANT["R"]]])
SIGMA = np.sqrt(PLANT["R"][0, 0])
compiled = jax.jit(lambda kind, model: kind(jax.random.key(0), model, ROWS))


def draw(kind, **changes):
    return tuple(map(np.asarray, compiled(kind, jgir.Model(**PLANT | changes))))


@pytest.mark.parametrize(
    ("kind", "law"),
    [
        (noise.Gaussian(), stats.norm()),
        (noise.StudentT(6), stats.t(6, scale=np.sqrt(4 / 6))),
        (noise.Uniform(), stats.uniform(-np.sqrt(3), 2 * np.sqrt(3))),
    ],
    ids=["Gaussian", "StudentT", "Uniform"],
)
def test_white_noise_has_the_models_covariance_and_its_own_law(kind, law):
    both = np.hstack(draw(kind))
    assert_allclose(both.T @ both / ROWS, JOINT, atol=0.03 * JOINT.max())
    assert_allclose(both[1:].T @ both[:-1] / ROWS, 0, atol=0.02 * JOINT.max())
    assert stats.kstest(both[:, -1] / SIGMA, law.cdf).pvalue > 1e-3


def test_singular_and_varying_covariances():
    scale = np.tile([0.0, 9.0], ROWS // 2)[:, None, None]
    w, v = draw(noise.Gaussian(), Q=np.array([[1.0, 2], [2, 4]]), R=scale, N=None)
    assert_allclose(w[:, 1], 2 * w[:, 0])
    assert_array_equal(v[::2], 0)
    assert_allclose([w[:, 0].var(), v[1::2].var()], [1, 9], rtol=0.03)


def test_outliers_are_a_mixture_in_the_sensor_alone():
    w, v = draw(noise.Outliers(rate=0.1, scale=20))
    mixture = stats.kstest(
        v[:, 0] / SIGMA, lambda x: 0.9 * stats.norm.cdf(x) + 0.1 * stats.norm.cdf(x / 20)
    )
    assert mixture.pvalue > 1e-3
    assert_allclose(np.cov(w.T), PLANT["Q"], atol=0.03 * JOINT.max())


def test_random_walk_adds_one_drift_to_state_and_sensor():
    silent = {name: 0 * PLANT[name] for name in "QRN"}
    w, v = draw(noise.RandomWalk(state=[[1], [-2]], sensor=[[3]]), **silent)
    assert_allclose(np.hstack([w, v]), w[:, :1] * [[1, -2, 3]])
    assert stats.kstest(np.diff(w[:, 0]), stats.norm.cdf).pvalue > 1e-3


def test_the_papers_noise_sums_the_sensors_own():
    w, v = draw(noise.SensorDrift())
    assert_allclose(w, np.cumsum(v, axis=0) * [[1, 1]], atol=1e-9)
    assert stats.kstest(v[:, 0] / SIGMA, stats.norm.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: noise.StudentT(2), "dof must be above 2"),
        (lambda: noise.Outliers(rate=2), "rate must be a share"),
        (lambda: noise.RandomWalk(), "needs state or sensor"),
        (lambda: draw(noise.RandomWalk(sensor=np.eye(2))), "the drift's sensor must have shape"),
        (lambda: draw(noise.SensorDrift(np.ones((3, 1)))), "gain must have one row for each"),
        (lambda: noise.SensorDrift([[np.nan], [1]]), "gain must be finite"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(jgir.InputError, match=message):
        build()
