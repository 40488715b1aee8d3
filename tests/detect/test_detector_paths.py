"""One run, a stream and a batch give the same numbers, and fail in the same way."""

import jax
import numpy as np
import oracles
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jgir

ROWS, RUNS = 40, 35
PLANT = oracles.random_plant(0, rows=ROWS)
Y, U = oracles.random_log(0, ROWS)
PSI, PHI = np.split(np.random.default_rng(0).normal(size=(ROWS, 5, 2)), [3], axis=1)


def build(plant=PLANT, Psi=PSI, Phi=PHI, alpha=0.03):
    filter = jgir.Robust(jgir.HInfinity(alpha), clip=2.0, patience=2)
    return jgir.Detector(jgir.Model(**plant), filter, jgir.Ramp(Psi, Phi), window=8, min_age=1)


DETECTOR = build()


def stack(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def runs(alike):
    ys, us = stack(
        [oracles.random_log(seed, ROWS, missing=0.15 * (not alike)) for seed in range(RUNS)]
    )
    return ys + 0 * Y if alike else ys, us


def stream(detector, y, u, own=lambda k: {}):
    state, rows = detector.init(), []
    for k in range(len(y)):
        state, found = detector.step(state, y[k], u[k], **own(k))
        rows.append(found)
    return stack(rows)


def assert_same(found, expected):
    assert_array_equal(found.onset, expected.onset)
    assert_array_equal(found.identifiable, expected.identifiable)
    for name in ("statistic", "theta", "theta_covariance"):
        assert_allclose(getattr(found, name), getattr(expected, name), 1e-6, 1e-9, err_msg=name)


def test_stream_from_python():
    assert_same(stream(DETECTOR, Y, U), DETECTOR(Y, U))


@pytest.mark.slow
def test_stream_under_scan():
    # scan also proves that the state keeps its size.
    found = lax.scan(lambda state, row: DETECTOR.step(state, *row), DETECTOR.init(), (Y, U))[1]
    assert_same(found, DETECTOR(Y, U))


@pytest.mark.slow
def test_a_row_brings_its_own_matrices():
    other = oracles.random_plant(1, rows=ROWS) | {name: PLANT[name] for name in ("x0", "P0")}
    varying = {name: PLANT[name] for name in "ABCDQRN"} | {"Psi": PSI, "Phi": PHI}
    detector = build(other, -PSI, 0 * PHI)
    found = stream(detector, Y, U, lambda k: {name: M[k] for name, M in varying.items()})
    assert_same(found, DETECTOR(Y, U))


def test_a_stream_fails_where_its_varying_matrices_end():
    with pytest.raises(jgir.FilterError, match=r"row 40.*matrices end"):
        stream(DETECTOR, np.tile(Y, (2, 1)), np.tile(U, (2, 1)))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"y": np.zeros(3)}, r"y must have shape \(2,\)"),
        ({"y": np.array([np.inf, 0])}, r"y must be finite.*y\[0\] is inf"),
        ({"u": np.array([np.nan])}, "u must be finite"),
        ({"u": None}, "u must have shape"),
        ({"a": np.eye(3)}, "a row may bring A, .*but not a"),
        ({"A": np.eye(2)}, r"A must have shape \(3, 3\)"),
        ({"R": -np.eye(2)}, "R must be positive semidefinite"),
    ],
)
def test_a_bad_row(row, message):
    with pytest.raises(jgir.InputError, match=message):
        DETECTOR.step(DETECTOR.init(), **{"y": np.zeros(2), "u": U[0]} | row)


@pytest.mark.parametrize(
    "alike",
    [True, pytest.param(False, marks=pytest.mark.slow)],
    ids=["same gaps", "differing gaps"],
)
def test_batch(alike):
    ys, us = runs(alike)
    expected = stack([DETECTOR(y, u) for y, u in zip(ys, us, strict=True)])
    assert_same(DETECTOR.batch(ys, us, theta=True), expected)


@pytest.mark.slow
def test_batch_tiles_a_long_log():
    plant = oracles.random_plant(2, n=2, p=1)
    detector = jgir.Detector(jgir.Model(**plant), jgir.Kalman(), jgir.Step(), window=30)
    ys, us = stack([oracles.random_log(seed, 2100, p=1, missing=0) for seed in range(3)])
    # Faults that begin just before each seam between tiles, and a gap across the first.
    ys[0, 1000:] += 5
    ys[1, 2010:] += 5
    ys[:, 1022:1026] = np.nan
    expected = stack([detector(y, u) for y, u in zip(ys, us, strict=True)])
    assert_same(detector.batch(ys, us, theta=True), expected)


def test_an_outlier_has_bounded_influence_on_the_statistic():
    statistics = []
    for size in (1e3, 1e12):
        y = np.nan_to_num(Y) / 10
        y[20, 0] = size
        statistics.append(DETECTOR(y, U / 10).statistic)
    assert_allclose(*statistics, rtol=1e-9)


class TestFailure:
    """NaN compares as below every threshold, so a failed row holds inf."""

    def test_every_path_raises_at_the_same_row(self):
        alpha = 0.3
        row = len(oracles.run_filter(PLANT, Y, U, alpha).defined) - 1
        assert 0 < row < ROWS - 1
        detector = build(alpha=alpha)
        for call in (
            lambda: detector(Y, U),
            lambda: stream(detector, Y, U),
            lambda: detector.batch(*runs(alike=True), theta=True),
        ):
            with pytest.raises(jgir.FilterError, match=f"row {row}\\b.*undefined"):
                call()

    @pytest.mark.slow
    def test_under_jit_only_the_failed_run_is_marked(self):
        batch = jax.jit(lambda alpha, ys, us: build(alpha=alpha).batch(ys, us))
        for alike in (True, False):
            ys, us = runs(alike)
            expected = np.array(DETECTOR.batch(ys, us, theta=True).statistic)
            us[3, 20], expected[3, 20:] = np.nan, np.inf
            found = batch(0.03, ys, us)
            assert_allclose(found.statistic, expected, rtol=1e-7, atol=1e-10)
            assert_array_equal(found.status.row, np.where(np.arange(RUNS) == 3, 20, -1))
            assert_array_equal(found.onset[3, 20:], -1)
            failed = batch(50.0, ys, us)
            assert_array_equal(failed.statistic, np.inf)
            assert_array_equal(failed.status.cause, jgir.Status.UNDEFINED)


def test_new_numbers_compile_nothing(caplog):
    def use(seed):
        plant, (y, u) = oracles.random_plant(seed, rows=ROWS), oracles.random_log(seed, ROWS)
        detector = build(plant, seed * PSI, alpha=0.01 * seed)
        detector(y, u)
        detector.step(detector.init(), y[0], u[0])
        detector.batch(*runs(alike=True), theta=True)

    use(1)
    with jax.log_compiles():
        use(2)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text
