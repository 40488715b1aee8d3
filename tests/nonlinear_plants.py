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
