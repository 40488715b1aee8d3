import control
import jax
import numpy as np
import pytest
from scipy import integrate, linalg, signal

import jgir

A, B, C, D = np.array([[0, 1], [-4, -0.5]]), np.array([[0], [2.0]]), np.eye(1, 2), np.ones((1, 1))
NOISE = {"Q": np.array([[0.1, 0.05], [0.05, 2]]), "R": [[0.3]], "P0": np.eye(2)}


def sample(A, period, **changes):
    return jgir.discretize(A=A, B=B, C=C, D=D, period=period, **(NOISE | changes))


def test_matches_scipy_and_quadrature():
    model = sample(A, 0.7)
    Ad, Bd, *_ = signal.cont2discrete((A, B, C, D), 0.7)
    Q = integrate.quad_vec(lambda t: linalg.expm(A * t) @ NOISE["Q"] @ linalg.expm(A.T * t), 0, 0.7)
    for found, expected in ((model.A, Ad), (model.B, Bd), (model.Q, Q[0]), (model.R, [[0.3]])):
        np.testing.assert_allclose(found, expected, rtol=1e-11)


def test_singular_A_over_irregular_periods():
    h = np.array([0.1, 1, 300])
    model = sample([[0, 1], [0, 0]], h, Q=np.diag([0, 1.0]))
    expected = np.moveaxis([[h**3 / 3, h**2 / 2], [h**2 / 2, h]], -1, 0)
    np.testing.assert_allclose(model.Q, expected, rtol=1e-12)
    np.testing.assert_allclose(model.B[:, :, 0], np.stack([h**2, 2 * h], 1), rtol=1e-12)


def test_stiff_A_keeps_the_slow_mode():
    rates = np.array([-1e12, -0.01])
    model = sample(np.diag(rates), 2.0)
    sums = rates[:, None] + rates
    np.testing.assert_allclose(model.A, np.diag(np.exp(2 * rates)), rtol=1e-13, atol=1e-15)
    np.testing.assert_allclose(model.Q, NOISE["Q"] * np.expm1(2 * sums) / sums, rtol=1e-11)


def test_units_do_not_matter():
    S = np.diag([1e8, 1e-6])
    scaled = sample(S @ A @ np.linalg.inv(S), 0.7, Q=S @ NOISE["Q"] @ S)
    np.testing.assert_allclose(scaled.Q, S @ sample(A, 0.7).Q @ S, rtol=1e-10)


@pytest.mark.parametrize("A", [A, np.zeros((2, 2))])
def test_gradient_in_the_period_is_the_integrand(A):
    F = linalg.expm(A * 0.7)
    found = jax.jacrev(lambda period: sample(A, period).Q)(0.7)
    np.testing.assert_allclose(found, F @ NOISE["Q"] @ F.T, rtol=1e-9)


@pytest.mark.parametrize("build", [control.ss, signal.StateSpace])
def test_state_space_objects(build):
    continuous = jgir.from_state_space(build(A, B, C, D), period=0.7, **NOISE)
    jax.tree.map(np.testing.assert_array_equal, continuous, sample(A, 0.7))
    for dt, period in ((0.5, None), (0.5, 0.5), (True, 3)):
        model = jgir.from_state_space(build(A, B, C, D, dt=dt), period=period, **NOISE)
        jax.tree.map(np.testing.assert_array_equal, model, jgir.Model(A=A, B=B, C=C, D=D, **NOISE))


def test_a_system_without_inputs():
    system = signal.StateSpace(A, np.zeros((2, 0)), C, np.zeros((1, 0)), dt=1)
    assert jgir.from_state_space(system, **NOISE).inputs == 0


@pytest.mark.parametrize(
    ("system", "arguments", "message"),
    [
        (control.tf([1], [1, 1]), {}, "Convert a transfer function"),
        (signal.lti([1], [1, 1]), {}, "Convert a transfer function"),
        (control.ss(A, B, C, D), {}, "give period"),
        (control.ss(A, B, C, D, None), {"period": 1}, "dt=None"),
        (control.ss(A, B, C, D, 0.5), {"period": 1}, "already sampled every 0.5"),
        (control.ss(A, B, C, D), {"period": 0}, "period must be above 0"),
        (control.ss(A, B, C, D), {"period": 1, "N": B}, "N has no meaning"),
        (control.ss(-A, B, C, D), {"period": 1e5}, "overflows"),
    ],
)
def test_bad_systems_are_explained(system, arguments, message):
    with pytest.raises(jgir.InputError, match=message):
        jgir.from_state_space(system, **NOISE, **arguments)
