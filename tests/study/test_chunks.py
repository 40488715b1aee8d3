"""A study does its shared work once, and leaves its runs on the device."""

import functools

import jax
import numpy as np
import pytest

import jgir
from jgir._detect import batches

MODEL = jgir.Model(A=[[0.8]], C=[[1.0]], Q=[[0.01]], R=[[0.01]], P0=[[0.03]])
DETECTOR = jgir.Detector(MODEL, jgir.Kalman(), jgir.Step(sensor=[[1.0]]), window=3)
HEALTHY = functools.partial(jgir.simulate, MODEL, rows=80)


def test_a_study_shares_its_gains_and_fetches_no_whole_array(monkeypatch):
    sizes, shared, told, asarray, share = [], [], [], np.asarray, batches._share

    def counting(value, *args, **options):
        if isinstance(value, jax.Array):
            sizes.append(value.size)
        return asarray(value, *args, **options)

    def sharing(detector, ys, execution):
        shared.append(len(ys))
        return share(detector, ys, execution)

    monkeypatch.setattr(np, "asarray", counting)
    monkeypatch.setattr(batches, "_share", sharing)
    options = {"runs": 1000, "chunk": 250, "progress": lambda done, _: told.append(done)}
    jgir.evaluate(DETECTOR, 12.0, healthy=HEALTHY, **options)
    assert shared == [250] and max(sizes) == 250 and told == [250, 500, 750, 1000]


@pytest.mark.slow
def test_chunks_with_other_gaps_get_other_gains():
    ys = np.array(HEALTHY(0, runs=40).y)
    ys[10:20, 5:30], ys[25, 40:60] = np.nan, np.nan
    peaks = jgir.evaluate(DETECTOR, 1.0, healthy=(ys, None), chunk=10).healthy_peaks
    np.testing.assert_allclose(peaks, [DETECTOR(y).statistic.max() for y in ys], rtol=1e-7)


def test_a_chunk_of_0_is_the_default():
    given, default = (
        jgir.evaluate(DETECTOR, 12.0, healthy=HEALTHY, runs=250, chunk=x) for x in (0, None)
    )
    np.testing.assert_array_equal(given.healthy_peaks, default.healthy_peaks)


def test_a_bad_value_on_the_device_is_found_and_placed():
    ys = jax.numpy.zeros((250, 80, 1)).at[201, 7].set(np.inf)
    with pytest.raises(jgir.InputError, match=r"ys\[201, 7, 0\] is inf"):
        DETECTOR.batch(ys)
