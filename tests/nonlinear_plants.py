"""Small nonlinear plants. Their functions are shared, so that programs compile once."""

import jax.numpy as jnp
import numpy as np

import jgir

K = np.arange(30)
U = np.cos(0.3 * K)[:, None]
Y = (0.8 * np.cos(0.25 * K) + 0.05 * np.sin(1.7 * K))[:, None]


def swing(x, u, p):
    return jnp.array([x[0] + 0.1 * x[1], x[1] + 0.1 * (u[0] - p["g"] * jnp.sin(x[0]))])


def height(x, u, p):
    return p["scale"] * jnp.sin(x[:1])


def pendulum(**changes):
    given = {"Q": np.diag([1e-4, 1e-2]), "R": [[0.01]], "x0": [1.0, 0], "P0": 0.1 * np.eye(2)}
    given["parameters"] = {"g": 9.81, "scale": 1.0}
    return jgir.NonlinearModel(swing, height, **given | changes)


def flows(x, u, p):
    out = jnp.array([p["valve"], 0.2]) * jnp.sqrt(x)
    return x + 0.5 * jnp.array([p["pump"] * u[0] - out[0], out[0] - out[1]])


def levels(x, u, p):
    return x


def tanks(**changes):
    given = {"Q": 1e-5 * np.eye(2), "R": 1e-4 * np.eye(2), "x0": [1.0, 1], "P0": 1e-3 * np.eye(2)}
    given["parameters"] = {"valve": 0.2, "pump": 0.2}
    return jgir.NonlinearModel(flows, levels, **given | changes)


FEED = (1 + 0.6 * np.sign(np.sin(np.arange(200) / 4.0)))[:, None]
FAULTS = {name: jgir.Step(parameters=[name]) for name in ("valve", "pump")}
FAULTS["motor"] = jgir.Step(parameters=["u_gain[0]"])


def monitor_of(model, faults=FAULTS, filter=None):
    thresholds = dict.fromkeys(faults, 32.0)
    return jgir.Monitor(model, filter or jgir.Kalman(), faults, thresholds, window=30)


def tank_log(name="valve", theta=0.0, rows=range(0), seed=0):
    """The levels by a plain loop, with a parameter changed by theta in these rows."""
    x, y, rng = np.ones(2), [], np.random.default_rng(seed)
    for k, (u,) in enumerate(FEED):
        y.append(x + rng.normal(0, 0.01, 2))
        p = {"valve": 0.2, "pump": 0.2} | ({name: 0.2 + theta} if k in rows else {})
        out = np.array([p["valve"], 0.2]) * np.sqrt(x)
        x = x + 0.5 * np.array([p["pump"] * u - out[0], out[0] - out[1]])
        x += rng.normal(0, 1e-5**0.5, 2)
    return np.array(y)


def drawn_by_numpy(key, model, rows):
    """A noise for `simulate` with a diagonal Q and R, which spares it compiling a generator."""
    n, unit = (
        model.states,
        np.random.default_rng(0).normal(size=(rows, model.states + model.outputs)),
    )
    return unit[:, :n] * jnp.diag(model.Q)[None] ** 0.5, unit[:, n:] * jnp.diag(model.R)[
        None
    ] ** 0.5
