"""Where digits run out, the result is right or a message names the cause."""

import decimal

import jax
import numpy as np
import plants
import pytest
from numpy.testing import assert_allclose

import jgir

RNG = np.random.default_rng(0)
COSH, SINH = np.cosh(0.06), np.sinh(0.06)
BALANCED = {"A": [[COSH, SINH / 3], [3 * SINH, COSH]], "Q": np.diag([1e-8, 1e-6])}
SPIRAL = {"A": 1.05 * np.array([[0.8, 0.6], [-0.6, 0.8]]), "Q": 1e-6 * np.eye(2)}
TREND = {"A": [[1.0, 1.0], [0.0, 1.0]], "Q": np.diag([0.0, 1e-4])}


def controlled(plant, rows, offset=0.0):
    """A model with B = I, and a log in which feedback holds its state near `offset`."""
    model = jgir.Model(
        **plant, B=np.eye(2), C=[[1, 0]], R=[[1e-6]], P0=1e-4 * np.eye(2), x0=[offset, 0]
    )
    A, x, target = np.asarray(model.A), np.array([offset, 0]), np.array([offset, 0])
    y, u, rng = np.zeros((rows, 1)), np.zeros((rows, 2)), np.random.default_rng(1)
    for k in range(rows):
        y[k], u[k] = x[0] + 1e-3 * rng.normal(), target + 0.5 * (x - target) - A @ x
        x = A @ x + u[k] + np.sqrt(np.diag(plant["Q"])) * rng.normal(size=2)
    return model, y, u


def exact(model, y, u):
    """The whitened innovations of Kalman's filter with 400 digits."""
    with decimal.localcontext(prec=400):
        long = np.vectorize(decimal.Decimal, otypes=[object])
        A, Q, R, P, x = (long(np.asarray(getattr(model, n))) for n in ("A", "Q", "R", "P0", "x0"))
        white = y.copy()
        for k in range(len(y)):
            if not np.isnan(y[k, 0]):
                S, e = P[0, 0] + R[0, 0], decimal.Decimal(y[k, 0]) - x[0]
                x, P, white[k] = x + P[0] * e / S, P - np.outer(P[0], P[0]) / S, e / S.sqrt()
            x, P = A @ x + long(u[k]), A @ P @ A.T + Q
    return white


@pytest.mark.parametrize(
    ("plant", "offset"), [(BALANCED, 0.0), (BALANCED, 1e5), (SPIRAL, 0.0), (TREND, 0.0)]
)
@pytest.mark.parametrize("filter", [jgir.Kalman(), jgir.HInfinity(0.0, bridge_gaps=True)])
def test_after_a_long_outage_the_filter_is_the_exact_one(plant, offset, filter):
    model, y, u = controlled(plant, 3200, offset)
    y[100:3100] = np.nan
    found, expected = np.asarray(jgir.run_filter(model, filter, y, u).whitened), exact(model, y, u)
    assert np.nanmax(np.abs(found)) < 5
    # A trend grows as a power of time, which needs no stand-in: even its first rows are exact.
    first = 3100 if plant is TREND else 3102
    assert_allclose(found[first:], expected[first:], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("held", [False, True])
def test_a_monitor_goes_on_after_an_outage_that_would_overflow(held):
    model, y, u = controlled(BALANCED, 8400)
    y[100:8100] = np.nan
    y[8300:] += 0.05
    if held:
        gap = np.isnan(y) & [True, True]
        u = jgir.HeldInputs(np.where(gap, u[99], u), gap)
    monitor = jgir.Monitor(model, jgir.Kalman(), {"b": jgir.Step(sensor=[[1.0]])}, {"b": 35.0})
    (event,) = monitor.detect(y, u).events
    assert event.onset == 8300 and event.theta[0] == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize("value", [1e15, -9.9e37, 1.7e308])
@pytest.mark.parametrize("column", [0, 2])
@pytest.mark.parametrize(
    "filter",
    [
        jgir.Kalman(),
        *(
            pytest.param(x, marks=pytest.mark.slow)
            for x in (jgir.HInfinity(40.0), jgir.Robust(jgir.Kalman()))
        ),
    ],
)
def test_a_monitor_names_an_absurd_value_and_goes_on(value, column, filter):
    log = np.hstack(plants.log(("b", 130, 1.5)))
    log[100:103, column] = value
    name = ["output 0", "", "input 0"][column]
    with pytest.warns(jgir.ModelWarning, match=f"{name} is .* at row 100.*2 more"):
        found = plants.monitor(filter).detect(log[:, :2], log[:, 2:])
    assert [(event.fault, event.onset) for event in found.events] == [("b", 130)]
    assert np.argwhere(found.rejected).tolist() == [[k, column] for k in (100, 101, 102)]


@pytest.mark.slow
def test_an_absurd_reading_is_as_good_as_missing_in_calibration_too():
    monitor, (y, u) = plants.monitor(), plants.log()
    y[100, 0] = np.nan
    expected = monitor.detect(y, u).statistic
    y[100, 0] = 1e30
    assert_allclose(monitor.batch(y[None], u[None]).statistic[0], expected, rtol=1e-7, atol=1e-9)


def test_a_detector_names_the_reading_that_overflows():
    y, u = plants.log()
    y[100, 1] = 1e300
    with pytest.raises(jgir.FilterError, match=r"row 100.*y\[100, 1\] is 1e\+300"):
        plants.monitor().detector("b")(y, u)


def test_a_very_wide_p0_is_named():
    model = jgir.Model(A=[[1.0]], C=[[1.0], [1.0]], Q=[[1e-6]], R=1e-4 * np.eye(2), P0=[[1e14]])
    warned = pytest.warns(jgir.ModelWarning, match="P0 is too large for float64")
    with warned, pytest.raises(jgir.FilterError, match=r"singular\. P0 is too large") as failure:
        jgir.run_filter(model, jgir.Kalman(), np.zeros((5, 2)))
    assert "float32" not in str(failure.value)


@pytest.mark.slow
def test_an_offset_that_swamps_the_noise_is_named_on_every_path():
    y = 4.2e6 + 0.02 * RNG.normal(size=(20, 1))
    with jax.enable_x64(False):
        model = jgir.Model(A=[[1.0]], C=[[1.0]], Q=[[4e-6]], R=[[4e-4]], P0=[[1.0]], x0=[4.2e6])
        monitor = jgir.Monitor(model, jgir.Kalman(), {"b": jgir.Step()}, {"b": 30.0}, window=3)
        detector = monitor.detector("b")
        for call in (
            lambda: detector.batch(y[None]),
            lambda: detector.step(detector.init(), y[0]),
            lambda: monitor.watch().feed(y[0]),
        ):
            with pytest.warns(jgir.ModelWarning, match=r"4\.2e\+06, where float32.*jax_enable_x64"):
                call()


@pytest.mark.slow
def test_the_detectable_size_and_the_excitation_are_free_of_units():
    model = jgir.Model(A=0 * np.eye(2), C=np.eye(2), Q=0 * np.eye(2), R=np.eye(2), P0=0 * np.eye(2))
    plain, scaled = (
        jgir.Detector(model, jgir.Kalman(), jgir.Step(sensor=np.diag([1.0, unit])), 10)
        for unit in (1.0, 1e12)
    )
    assert jgir.detectable_size(scaled, 20.0) == pytest.approx(jgir.detectable_size(plain, 20.0))
    assert scaled.excitation(5, rows=10)[-1] == pytest.approx(5.0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jgir.ModelWarning")
@pytest.mark.parametrize("states", [2, 14])
def test_a_reading_is_absurd_against_all_its_uncertainty_and_not_its_noise_alone(states):
    """With a standard deviation of 1 and a noise of 1e-15, a reading of 1 is usual."""
    eye = np.eye(states)
    model = jgir.Model(A=0.5 * eye, C=eye[:1], Q=eye, R=[[1e-30]], P0=eye)
    monitor = jgir.Monitor(model, jgir.Kalman(), {"bias": jgir.Step()}, {"bias": 60.0}, window=5)
    y = np.ones((20, 1))
    y[12] = 1e20
    assert np.flatnonzero(monitor.detect(y).rejected).tolist() == [12]
