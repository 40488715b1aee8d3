import design_cases as dense
import nonlinear_plants as plants
import numpy as np
import pytest
import scipy.optimize

import jgir

ROWS = 20
GAIN, POLE = jgir.Step(parameters=["B[0,0]"]), jgir.Step(parameters=["A[0,0]"])
MODEL = jgir.Model(A=[[0.9]], B=[[1.0]], C=[[1.0]], Q=[[0.01]], R=[[0.1]], P0=[[0.0]])
# With C = 1 this gives the state, and so the trace of a fault in A as well.
TO_STATE = dense.effect(MODEL, ROWS, [[1.0]])
WHITE = np.linalg.solve(np.linalg.cholesky(dense.noise_covariance(MODEL, ROWS)), TO_STATE)


def table(u):
    G = np.column_stack([WHITE @ u, WHITE @ TO_STATE @ u])
    E = G.T @ G
    left = np.diag(E) - E[0, 1] ** 2 / np.diag(E)[::-1]
    return np.array([[E[0, 0], 0, left[0]], [E[1, 1], left[1], 0]])


def test_it_reaches_the_known_optimum():
    found = jgir.design_input(MODEL, [GAIN], rows=ROWS, energy=1)
    np.testing.assert_allclose(found.information, [[81.6354, 0]], atol=5e-5)
    best = np.linalg.svd(WHITE)[2][0]
    np.testing.assert_allclose(np.abs(found.u[:, 0]), np.abs(best), atol=1e-4)


def test_the_usual_input_counts_but_spends_nothing():
    found = jgir.design_input(MODEL, [GAIN], rows=ROWS, amplitude=0.1, u=[ROWS**-0.5])
    np.testing.assert_allclose(found.usual_information[0, 0], 72.4530, atol=5e-5)
    # The last input reaches no sensor in time.
    np.testing.assert_allclose(found.signal[:-1], 0.1)
    np.testing.assert_allclose(found.u - found.signal, ROWS**-0.5)


@pytest.mark.slow
def test_separation_within_both_bounds_matches_a_general_solver():
    size = np.array([1.0, 0.3])
    found = jgir.design_input(
        MODEL, [GAIN, POLE], rows=ROWS, energy=1, amplitude=0.3, size=size, isolate=True
    )
    u = np.asarray(found.u[:, 0])
    assert np.abs(u).max() == pytest.approx(0.3) and 0.999 < u @ u <= 1 + 1e-12
    np.testing.assert_allclose(found.information, table(u), atol=1e-9)

    def needs(u):
        return size**2 * table(u)[[0, 1], [2, 1]]

    def solved(start):
        limits = {"type": "ineq", "fun": lambda z: [*needs(z[1:]) - z[0], 1 - z[1:] @ z[1:]]}
        box = [(None, None)] + [(-0.3, 0.3)] * ROWS
        z = scipy.optimize.minimize(lambda z: -z[0], [0, *start], constraints=limits, bounds=box).x
        return needs(z[1:] / max(1, np.linalg.norm(z[1:]))).min()

    best = max(map(solved, 0.2 * np.random.default_rng(0).uniform(-1, 1, (6, ROWS))))
    np.testing.assert_allclose(needs(u).min(), best, rtol=3e-3)


@pytest.mark.slow
def test_a_nonlinear_plant_gets_the_information_that_its_detector_has():
    model, valve = plants.tanks(), jgir.Step(parameters=["valve"])
    faults = {"valve": valve, "pump": jgir.Step(parameters=["pump"])}
    found = jgir.design_input(model, faults, rows=ROWS, amplitude=0.5, u=[1.0], isolate=True)
    # At rest, a wider valve and a weaker pump drain the first tank alike.
    assert found.information[0, 2] > 1.2 * found.usual_information[0, 2]
    x, y = np.ones(2), []
    for u in np.asarray(found.u):
        y.append(x)
        x = np.asarray(plants.flows(x, u, model.parameters))
    sized = jgir.Detector(model, jgir.Kalman(), valve).at_onset(np.array(y), found.u, onset=0)
    np.testing.assert_allclose(found.information[0, 0] * sized.theta_covariance[-1], 1)


@pytest.mark.parametrize(
    ("faults", "options", "message"),
    [
        ([GAIN], {}, "give amplitude or energy"),
        ([GAIN], {"amplitude": [1, 1]}, r"shape \(1,\)"),
        ([GAIN], {"amplitude": 0}, "tells fault 0 from health"),
        ([GAIN], {"energy": 1, "u": np.ones((3, 1))}, "u must have shape"),
        ([jgir.Step()], {"energy": 1}, "additive fault"),
    ],
)
def test_refusals(faults, options, message):
    with pytest.raises(jgir.InputError, match=message):
        jgir.design_input(MODEL, faults, rows=ROWS, **options)
