"""The ready controllers, against python-control's closed loops and loops in NumPy."""

import control
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import jgir

ROWS = 60
A, B, C = np.array([[1.05, 0.2], [0.0, 0.7]]), np.array([[0.1], [0.5]]), np.array([[1.0, 0.0]])
MODEL = jgir.Model(A=A, B=B, C=C, Q=0.01 * np.eye(2), R=[[0.1]], P0=np.eye(2))
STAIRS = np.repeat([[1.0], [-2.0]], ROWS // 2, axis=0)
K = control.dlqr(A, B, np.eye(2), 1)[0]
L, P, _ = control.dlqe(A, np.eye(2), C, 0.01 * np.eye(2), 0.1)


def quiet(key, model, rows):
    return jnp.zeros((rows, model.states)), jnp.zeros((rows, model.outputs))


def run(controller, model=MODEL, **options):
    options = {"x0": np.zeros(model.states)} | options
    return jgir.simulate(model, 0, controller=controller, noise=quiet, **options)


def closed(system, setpoint, D=0.0):
    loop = control.feedback(control.ss(A, B, C, D, 0.1) * system)
    return control.forced_response(loop, U=setpoint[:, 0]).outputs[:, None]


def test_pi_follows_a_setpoint_by_row():
    expected = closed(control.tf([0.6, -0.58], [1, -1], 0.1), STAIRS)
    np.testing.assert_allclose(run(jgir.PI([[0.6]], [[0.02]], setpoint=STAIRS)).y, expected)
    constant = run(jgir.PI([[0.6]], [[0.02]], setpoint=[1.0]), rows=ROWS // 2)
    np.testing.assert_allclose(constant.y, expected[: ROWS // 2])


@pytest.mark.parametrize(
    "system",
    [
        control.tf([2, 1], [1, 3]),
        signal.lti([2, 1], [1, 3]),
        control.c2d(control.ss(control.tf([2, 1], [1, 3])), 0.1, "tustin"),
    ],
    ids=["continuous", "scipy", "discrete"],
)
def test_other_libraries_systems(system):
    expected = closed(control.c2d(control.tf([2, 1], [1, 3]), 0.1, "tustin"), STAIRS)
    controller = jgir.LinearController(system, setpoint=STAIRS, period=0.1)
    np.testing.assert_allclose(run(controller).y, expected, atol=1e-12)


def test_a_controller_with_a_delay_sees_the_feedthrough():
    system = control.tf([0.3], [1, -0.2], 0.1)
    found = run(jgir.LinearController(system, setpoint=STAIRS), MODEL.replace(D=[[0.4]]))
    np.testing.assert_allclose(found.y, closed(system, STAIRS, 0.4), atol=1e-12)


def test_a_bare_system_is_negative_feedback():
    found = run(control.tf(0.6, 1), rows=ROWS, x0=[1.0, 0.0])
    assert found.y[0] == 1
    np.testing.assert_allclose(found.u, -0.6 * found.y)


@pytest.mark.parametrize("observer", [L, None], ids=["gain", "Kalman"])
def test_state_feedback_is_designed_on_the_nominal_model(observer):
    true, push = 1.2 * B, np.sin(np.arange(ROWS))[:, None]
    rest = np.linalg.solve(np.block([[A - np.eye(2), B], [C, np.zeros((1, 1))]]), [0, 0, 1])
    x, estimate, total, expected = np.array([1.0, -1.0]), np.zeros(2), 0.0, []
    for r, extra in zip(STAIRS, push, strict=True):
        u, y = r * rest[2] - K @ (estimate - r * rest[:2]) - 0.05 * total + extra, C @ x
        x, estimate = A @ x + true @ u, A @ estimate + B @ u + L @ (y - C @ estimate)
        total += y - r
        expected.append(y)
    # From the steady P, Kalman's gain is L at every row.
    model = MODEL.replace(P0=(P + P.T) / 2)
    controller = jgir.StateFeedback(K, observer, setpoint=STAIRS, integral=[[0.05]])
    found = run(controller, model, u=push, x0=[1.0, -1.0], plant=model.replace(B=true))
    np.testing.assert_allclose(found.y, expected, atol=1e-9)


@pytest.mark.slow
def test_state_feedback_leaves_an_output_free_and_cancels_a_disturbance():
    plant = MODEL.replace(C=np.eye(2), R=0.1 * np.eye(2))
    model = jgir.add_disturbance(plant, state=[[0.0], [1.0]], size=0.1)
    found = run(jgir.StateFeedback(K, setpoint=[2.0, np.nan]), model, rows=300, x0=[0, 0, 0.5])
    assert found.y[-1, 0] == pytest.approx(2, abs=1e-6)


SAMPLED = jgir.LinearController(control.tf(0.1, [1, -0.5], 0.1))


def test_a_controller_with_another_sample_time_than_the_plants_is_warned_of():
    plant = jgir.NonlinearModel(
        lambda x, u, p: u - x, lambda x, u, p: x, Q=1, R=1, P0=[[1]], continuous=True, substeps=1
    )
    run(SAMPLED, plant, dt=[0.09, 0.1, 0.3])
    with pytest.warns(jgir.ModelWarning, match=r"every 0\.1, .* 0\.01 apart"):
        run(SAMPLED, plant, dt=[0.01] * 3)


@pytest.mark.slow
def test_so_is_one_on_a_family_that_is_sampled():
    tustin = jgir.LinearController(control.tf(1, [1, 1]), period=0.2)
    with pytest.warns(jgir.ModelWarning, match=r"every 0\.2, .* 0\.1 apart"):
        run(tustin, rows=3, plant=jgir.Perturbed(MODEL, A=0.1, period=0.1))


def test_a_setpoint_out_of_reach_is_refused():
    plant = MODEL.replace(C=np.eye(2), R=0.1 * np.eye(2))
    with pytest.raises(jgir.InputError, match="NaN for the outputs that are free"):
        run(jgir.StateFeedback(K, setpoint=[2.0, 2.0]), plant, rows=300)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: control.tf(1, [1, 1]), "period=0.1"),
        (lambda: control.tf([1, 0, 0], [1, 1], 0.1), "no state-space form"),
        (lambda: control.nlsys(None, lambda t, x, u, p: u, inputs=1, outputs=1), "Linearise it"),
        (lambda: control.ss([], [], [], np.ones((1, 2))), "from the model's outputs"),
        (lambda: control.tf(2, 1), "algebraic loop"),
        (lambda: jgir.LinearController(control.tf(1, [1, 1], 0.2), period=0.1), "already sampled"),
        (lambda: jgir.PI([[1.0]], [[0.0]], setpoint=STAIRS), "varies over 60 rows"),
        (lambda: jgir.PI([[1.0]], [[0.0]], setpoint=[np.nan]), "setpoint must be finite"),
        (lambda: jgir.StateFeedback(np.ones((1, 3))), "gain must have one column"),
        (lambda: jgir.StateFeedback(K, np.ones((2, 2))), "observer must have shape"),
        (lambda: jgir.PI, "controller must be such as"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(jgir.InputError, match=message):
        run(make(), MODEL.replace(D=[[1.0]]), rows=10)
