"""JAX's default precision, against the float64 that the other tests turn on."""

import warnings

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jgir

PLANT = oracles.paper_plant()
LARGE = PLANT | {"P0": 1e7 * np.eye(2)}


def in_float32(ys, us):
    detector = jgir.paper.detector()
    one, runs = detector(ys[0], us[0]), detector.batch(ys, us)
    state, streamed = detector.init(), []
    for y, u in zip(ys[0], us[0], strict=True):
        state, found = detector.step(state, y, u)
        streamed.append((found.statistic, found.onset))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        large = jgir.run_filter(jgir.Model(**LARGE), jgir.Kalman(), ys[0], us[0], covariances=True)
    assert one.statistic.dtype == runs.statistic.dtype == found.statistic.dtype == np.float32
    return {
        "run": np.stack([one.statistic, one.onset]),
        "stream": np.transpose(streamed),
        "batch": np.stack([runs.statistic, runs.onset]),
        "whitened": np.asarray(large.whitened),
        "P": np.asarray(large.predicted_covariance),
        "warned": any(issubclass(item.category, jgir.ModelWarning) for item in caught),
    }


@pytest.fixture(scope="module")
def runs():
    return jgir.paper.simulate(0, runs=64, theta=[1.5, 0])


@pytest.fixture(scope="module")
def single(runs):
    ys, us = np.asarray(runs.y), np.asarray(runs.u)
    with jax.enable_x64(False):
        return in_float32(ys, us)


@pytest.mark.slow
def test_every_path_finds_the_onsets_of_float64(runs, single):
    double = jgir.paper.detector().batch(runs.y, runs.u)
    for path, which in (("run", 0), ("stream", 0), ("batch", slice(None))):
        statistic, onset = single[path]
        expected = np.asarray(double.statistic)[which], np.asarray(double.onset)[which]
        error = np.abs(statistic - expected[0]) / np.maximum(expected[0], 1)
        print(f"{path}: error {error.max():.1e}, same onset {np.mean(onset == expected[1]):.2%}")
        assert_allclose(statistic, expected[0], rtol=2e-3, atol=1e-3, err_msg=path)
        assert_array_equal(onset[..., 202:212], expected[1][..., 202:212], err_msg=path)
        # Away from the fault, two onsets are now and then closer than float32 can tell.
        assert np.mean(onset == expected[1]) > 0.99, path


@pytest.mark.slow
def test_a_large_p0_warns_and_does_not_collapse(runs, single):
    expected = oracles.run_filter(LARGE, np.asarray(runs.y[0]), np.asarray(runs.u[0]))
    assert single["P"].dtype == np.float32
    assert single["warned"]
    assert (np.diagonal(single["P"], axis1=1, axis2=2) >= 0.0024).all()
    assert_allclose(single["whitened"][20:], expected.whitened[20:], atol=0.01)
