import decimal
import math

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


def in_100_digits(A, B, Q, period):
    """The sampled A, B and Q from Van Loan's block exponential, summed as one long series."""
    n, inputs = B.shape
    block = linalg.block_diag(-A, np.block([[A.T, np.zeros((n, inputs))], [B.T, 0 * B.T @ B]]))
    block[:n, n : 2 * n] = Q
    with decimal.localcontext(prec=100):
        exact = np.vectorize(decimal.Decimal, otypes=[object])
        X = exact(block) * decimal.Decimal(period)
        total = term = exact(np.eye(len(block)))
        for k in range(1, 200):
            term = term @ X / k
            total = total + term
        F = total[n : 2 * n, n : 2 * n].T
        parts = (F, total[2 * n :, n : 2 * n].T, F @ total[:n, n : 2 * n])
    return [part.astype(float) for part in parts]


def delayed_lag(delay, order):
    """A Pade delay and a lag in companion form, whose entries span up to 30 decades."""
    return control.ss(control.tf(*control.pade(delay, order)) * control.tf(1, [10 * delay, 1]))


@pytest.mark.parametrize(
    ("delay", "order", "dtype", "tolerance"),
    [(1e-3, 7, np.float64, 1e-12), (1e3, 7, np.float64, 1e-12), (1e-2, 4, np.float32, 1e-4)],
)
def test_a_badly_scaled_plant_is_right_in_every_entry(delay, order, dtype, tolerance):
    plant = delayed_lag(delay, order)
    given = {"A": plant.A, "B": plant.B, "C": plant.C, "Q": plant.B @ plant.B.T, "R": np.eye(1)}
    given = {name: M.astype(dtype) for name, M in given.items()}
    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        model = jgir.discretize(**given, P0=0 * given["A"], period=delay / 2)
    F, held, Q = in_100_digits(*(given[name].astype(float) for name in "ABQ"), delay / 2)
    assert model.A.dtype == model.Q.dtype == dtype
    np.testing.assert_allclose(model.A, F, rtol=tolerance)
    np.testing.assert_allclose(model.B, held, rtol=tolerance)
    spread = np.sqrt(np.outer(np.diag(Q), np.diag(Q)))
    np.testing.assert_allclose(np.asarray(model.Q) / spread, Q / spread, rtol=0, atol=tolerance)


def test_a_delayed_lag_has_the_step_response_of_its_formula():
    plant = delayed_lag(1e-3, 7)
    none = np.zeros_like(plant.A)
    model = jgir.from_state_space(plant, Q=none, R=[[1.0]], P0=none, period=5e-4)
    y = signal.dstep((model.A, model.B, model.C, model.D, 5e-4), n=60)[1][0]
    assert y[-1, 0] == pytest.approx(1 - np.exp(-(59 * 5e-4 - 1e-3) / 1e-2), rel=1e-9)


@pytest.mark.parametrize("n", [6, 14])
def test_the_tiny_entries_of_a_chain_of_integrators(n):
    last, h = np.eye(n)[-1:], 0.01
    model = jgir.discretize(
        A=np.eye(n, k=1), C=last, Q=last.T @ last, R=[[1.0]], P0=np.eye(n), period=h
    )
    power = np.arange(n)[::-1]
    response = h**power / [math.factorial(k) for k in power]
    expected = h * np.outer(response, response) / (power[:, None] + power + 1)
    np.testing.assert_allclose(model.A[:, -1], response, rtol=1e-12)
    np.testing.assert_allclose(model.Q, expected, rtol=1e-9)


@pytest.mark.parametrize("n", [3, 20])
def test_no_transformation_calls_lapack(n):
    """Batched LAPACK calls can deadlock jaxlib's thread pool."""

    def size(A):
        one = np.eye(n)
        model = jgir.discretize(A=A, B=one, C=one, Q=one, R=one, P0=one, period=0.1)
        return model.A.sum() + model.B.sum() + model.Q.sum()

    def calls_lapack(function):
        return "lapack" in jax.jit(function).lower(np.ones((2, 5, n, n))).as_text()

    assert calls_lapack(jax.scipy.linalg.expm) or jax.default_backend() != "cpu"
    assert not calls_lapack(jax.vmap(jax.value_and_grad(size)))


@pytest.mark.parametrize("A", [A, np.zeros((2, 2)), np.diag([300.0, -1])])
def test_gradient_in_A_is_the_frechet_derivative(A):
    weights = np.array([[1.0, -2], [0.5, 3]])
    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        found = jax.grad(lambda A: (weights * sample(A, 0.7).A).sum())(A)
    expected = 0.7 * linalg.expm_frechet(0.7 * A.T, weights)[1]
    np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize("A", [-1e5 * A, -1e30 * np.eye(2)])
def test_what_cannot_be_sampled_is_explained_under_debug_nans(A):
    with jax.debug_nans(True), pytest.raises(jgir.InputError, match="same unit of time"):
        sample(A, 1.0)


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


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_list_of_systems_is_a_varying_plant(dt):
    systems = [control.ss([[-k]], [[1.0]], [[k]], [[0.0]], dt) for k in (1.0, 2.0, 3.0)]
    model = jgir.from_state_space(systems, Q=[[1.0]], R=[[1.0]], P0=[[1.0]], period=0.1)
    expected = [x if dt else control.c2d(x, 0.1) for x in systems]
    for name in "ABC":
        np.testing.assert_allclose(getattr(model, name), [getattr(x, name) for x in expected])


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (
            control.ss(-np.eye(2), np.ones((2, 1)), np.ones((1, 2)), 0),
            r"system\[1\] has the shapes",
        ),
        (control.ss(-1, 1, 1, 0, 0.1), "continuous and the other discrete"),
        (control.tf(1, [1, 1]), r"system\[1\] must be a StateSpace"),
    ],
)
def test_a_list_of_unlike_systems(other, message):
    with pytest.raises(jgir.InputError, match=message):
        jgir.from_state_space(
            [control.ss(-1, 1, 1, 0), other], Q=[[1]], R=[[1]], P0=[[1]], period=1
        )
