"""h, theta and the onset against their definition, statsmodels and published figures."""

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jgir

ROWS, WINDOW, ALPHA = 40, 8, 0.03
PLANT = oracles.random_plant(0, rows=ROWS)
Y, U = oracles.random_log(0, ROWS)
PSI, PHI = np.split(np.random.default_rng(0).normal(size=(ROWS, 5, 3)), [3], axis=1)
FILTERED = oracles.run_filter(PLANT, Y, U, ALPHA)


def build(shape="Step", Psi=PSI, Phi=PHI, window=WINDOW, min_age=0, plant=PLANT, alpha=ALPHA):
    fault = getattr(jgir, shape)(state=Psi, sensor=Phi)
    return jgir.Detector(jgir.Model(**plant), jgir.HInfinity(alpha), fault, window, min_age)


def reference(shape="Step", Psi=PSI, Phi=PHI, window=WINDOW, min_age=0):
    return oracles.search(PLANT, FILTERED, oracles.SHAPES[shape], Psi, Phi, window, min_age)


def assert_matches(found, expected):
    assert_allclose(found.statistic, expected.statistic, rtol=1e-7, atol=1e-10)
    assert_array_equal(found.onset, expected.onset)
    for name in ("theta", "theta_covariance"):
        for actual, wanted in zip(
            np.asarray(getattr(found, name)), getattr(expected, name), strict=True
        ):
            assert_allclose(actual, wanted, atol=1e-5 * np.abs(wanted).max() + 1e-12, err_msg=name)


@pytest.mark.parametrize("enters", [(1, 0), (0, 1), (1, 1)], ids=["state", "sensor", "both"])
@pytest.mark.parametrize("shape", oracles.SHAPES)
def test_h_is_the_drop_in_squared_innovations(shape, enters):
    fault = shape, enters[0] * PSI, enters[1] * PHI
    assert_matches(build(*fault)(Y, U), reference(*fault))


@pytest.mark.slow
@pytest.mark.parametrize(("window", "min_age"), [(0, 0), (1000, 3)])
def test_extreme_windows_and_min_age(window, min_age):
    detector = build(window=window, min_age=min_age)
    expected = reference(window=window, min_age=min_age)
    assert_matches(detector(Y, U), expected)
    runs = detector.batch(np.stack([Y, Y]), np.stack([U, U]))
    assert_allclose(runs.statistic[1], expected.statistic, rtol=1e-7, atol=1e-10)
    assert_array_equal(runs.onset[1], expected.onset)


@pytest.mark.slow
def test_surface_holds_every_candidate():
    surface, expected = build(min_age=2).surface(Y, U), reference(min_age=2).surface
    assert_allclose(surface.statistic, expected, rtol=1e-7, atol=1e-10)
    onsets = np.arange(ROWS)[:, None] - np.arange(WINDOW + 1)
    assert_array_equal(surface.onset, np.where(np.isnan(expected), -1, onsets))


def test_known_onset_signature_and_excitation():
    detector, G = build(), oracles.signature(PLANT, FILTERED, oracles.SHAPES["Step"], PSI, PHI, 7)
    found = detector.at_onset(Y, U, onset=7)
    fits = [oracles.least_squares(G[: k + 1], FILTERED.whitened[: k + 1]) for k in range(ROWS)]
    assert_allclose(found.statistic, [fit[0] for fit in fits], atol=1e-8)
    assert_allclose(found.theta, [fit[1] for fit in fits], atol=1e-8)
    assert_array_equal(found.onset, np.where(np.arange(ROWS) < 7, -1, 7))
    assert_allclose(detector.signature(onset=7, y=Y), G, atol=1e-10)
    smallest = [
        np.linalg.eigvalsh((G.mT @ G)[max(k - 3, 0) : k + 1].sum(0))[0] for k in range(ROWS)
    ]
    assert_allclose(detector.excitation(4, onset=7, y=Y), smallest, atol=1e-9)
    twins = build(Psi=PSI[..., [0, 1, 1]], Phi=PHI[..., [0, 1, 1]])
    assert_array_equal(twins.excitation(4, onset=7, y=Y), 0)


@pytest.mark.parametrize(
    ("mix", "identifiable"),
    [
        (np.diag([1.0, 0, 1]), [True, False, True]),
        (np.array([[1, 0, 0], [0, 1, -3.0], [0, 0, 0]]), [True, False, False]),
        (np.array([[1, 0, 1], [0, 1, 1.0], [0, 0, 0]]), [False, False, False]),
        (np.zeros((3, 3)), [False, False, False]),
    ],
    ids=["unseen entry", "twins", "sum of the others", "nothing seen"],
)
def test_singular_e_gives_the_pseudoinverse(mix, identifiable):
    fault = "Step", PSI @ mix, PHI @ mix
    found = build(*fault)(Y, U)
    assert_matches(found, reference(*fault))
    old = np.arange(ROWS) - np.asarray(found.onset) >= 3
    old[-1] |= not mix.any()
    assert old.any()
    assert (np.asarray(found.identifiable)[old] == identifiable).all()
    assert_array_equal(np.isfinite(found.theta_std), found.identifiable)


def test_a_mode_that_no_sensor_sees_adds_nothing_in_any_basis():
    """Rounding leaves a signature of about 1e-16, which must not be taken for a direction."""
    basis = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    A, C = basis @ np.diag([0.5, 0.7, 0.9]) @ basis.T, PLANT["C"] @ np.diag([1, 1, 0]) @ basis.T
    plant = PLANT | {"A": np.tile(A, (ROWS, 1, 1)), "C": C}
    Psi = np.tile(basis[:, [2]] * [1, 2, 3], (ROWS, 1, 1))
    found = build(Psi=Psi, Phi=0 * PHI, plant=plant, alpha=0.0)(Y, U)
    assert_array_equal(found.statistic, 0)
    assert not found.identifiable.any()


def test_units_do_not_matter():
    x, y, theta = np.diag([1e-9, 1, 1e8]), np.diag([1e7, 1e-11]), np.array([1e10, 1e-10, 1])
    A, B, C, D, Q, R, N = (PLANT[name] for name in "ABCDQRN")
    back = np.linalg.inv(x)
    plant = {"A": x @ A @ back, "B": x @ B, "C": y @ C @ back, "D": y @ D, "x0": x @ PLANT["x0"]}
    plant |= {"Q": x @ Q @ x, "R": y @ R @ y, "N": x @ N @ y, "P0": x @ PLANT["P0"] @ x}
    scaled = build(Psi=x @ PSI / theta, Phi=y @ PHI / theta, plant=plant, alpha=0.0)
    found, expected = scaled(Y * np.diag(y), U), build(alpha=0.0)(Y, U)
    assert_allclose(found.statistic, expected.statistic, rtol=1e-7)
    assert_array_equal(found.onset, expected.onset)
    assert_array_equal(found.identifiable, expected.identifiable)
    known = np.asarray(expected.identifiable)
    assert_allclose((np.asarray(found.theta) / theta)[known], expected.theta[known], rtol=1e-6)
    assert np.isfinite(found.theta).all()


def test_the_latest_onset_wins_a_tie():
    """After a gap, each onset within it explains the next row equally well."""
    y = np.nan_to_num(Y)
    y[20:25], y[25] = np.nan, 1e3
    Psi, filtered = np.tile(np.eye(3), (ROWS, 1, 1)), oracles.run_filter(PLANT, y, U, ALPHA)
    h = oracles.search(PLANT, filtered, oracles.SHAPES["Impulse"], Psi, 0 * PHI, WINDOW).surface
    assert_allclose(h[25, 1:7], h[25].max(), rtol=1e-12)
    assert build("Impulse", Psi, 0 * PHI)(y, U).onset[25] == 24


@pytest.mark.parametrize("shape", oracles.SHAPES)
def test_a_fault_without_noise_is_recovered_exactly(shape):
    theta = np.array([1.0, -2, 0.5])
    effect = np.array([oracles.SHAPES[shape](k - 20) * theta for k in range(ROWS)])[:, :, None]
    y = oracles.propagate(PLANT, PLANT["x0"], (PSI @ effect)[..., 0], (PHI @ effect)[..., 0], U)[0]
    found = build(shape)(y, U)
    assert_array_equal(found.onset[23:29], 20)
    assert_allclose(found.theta[28], theta, rtol=1e-8)


def test_d_and_e_are_statsmodels_smoothing_sums():
    plant = PLANT | {"N": 0 * PLANT["N"]}
    A, B, C, D, Q, R = (plant[name] for name in "ABCDQR")
    smoother = KalmanSmoother(k_endog=2, k_states=3)
    smoother.bind(Y.copy())
    varying = {"transition": A, "design": C, "state_cov": Q, "obs_cov": R}
    varying |= {"state_intercept": B[..., 0] * U, "obs_intercept": D[..., 0] * U}
    for name, M in varying.items():
        smoother[name] = np.moveaxis(M, 0, -1)
    smoother["selection"] = np.eye(3)
    smoother.initialize_known(plant["x0"], plant["P0"])
    theirs = smoother.smooth()
    # A step whose profile is the identity in one row alone is an impulse there.
    for r in (0, 4, 5, 17, 33):
        Psi = np.eye(3) * (np.arange(ROWS) == r)[:, None, None]
        found = build(Psi=Psi, Phi=0 * PHI, plant=plant, alpha=0.0).at_onset(Y, U, onset=r)
        E = np.linalg.inv(found.theta_covariance[-1])
        assert_allclose(E, theirs.scaled_smoothed_estimator_cov[:, :, r], atol=1e-8)
        assert_allclose(E @ found.theta[-1], theirs.scaled_smoothed_estimator[:, r], atol=1e-8)


def test_the_nile_falls_in_1899():
    data = nile.load_pandas().data
    model = jgir.Model(A=[[1]], C=[[1]], Q=[[1469.1]], R=[[15099]], x0=[1120], P0=[[1e9]])
    found = jgir.Detector(model, jgir.Kalman(), jgir.Impulse())(data[["volume"]])
    assert data["year"][int(found.onset[-1]) + 1] == 1899
    assert_allclose([found.theta[-1, 0], found.theta_std[-1, 0]], [-315.74, 97.64], atol=0.005)
    assert_allclose(found.statistic[-1], 10.457, atol=5e-4)


@pytest.mark.slow
def test_large_matrices():
    plant, (y, u) = oracles.random_plant(1, 14, 13), oracles.random_log(1, 20, 13, missing=0.4)
    detector = jgir.Detector(jgir.Model(**plant), jgir.HInfinity(0.03), jgir.Step(), window=4)
    filtered, profiles = oracles.run_filter(plant, y, u, 0.03), (np.eye(14), np.zeros((13, 14)))
    expected = oracles.search(plant, filtered, oracles.SHAPES["Step"], *profiles, 4)
    runs = detector.batch(np.stack([y, y]), np.stack([u, u]), theta=True)
    assert_matches(detector(y, u), expected)
    assert_matches(jax.tree.map(lambda x: x[1], runs), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: build(window=-1), "window must be a whole number"),
        (lambda: build(window=2.5), "window must be a whole number"),
        (lambda: build(min_age=9), "min_age must be at most window"),
        (lambda: build(Psi=PSI[:7]), "Psi varies over 7 rows"),
        (lambda: build()(Y[:30], U[:30]), "A varies over 40 rows, but the log has 30"),
        (lambda: build().batch(Y, U), r"ys must have shape \(runs, T, 2\)"),
        (lambda: build().at_onset(Y, U, onset=40), "onset must be a row from 0 to 39"),
        (lambda: build().at_onset(Y, U, onset=1.5), "onset must be whole row numbers"),
        (lambda: build().step(None, Y[0], U[0]), "state must be such as detector.init"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jgir.InputError, match=message):
        call()
