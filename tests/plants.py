"""A small plant with sensor and actuator faults, shared so that its programs compile once."""

import functools

import numpy as np

import jgir

ROWS = 400


def model():
    return jgir.Model(
        A=[[0.7, 0.2], [-0.1, 0.6]],
        B=[[1.0], [0.5]],
        C=np.eye(2),
        Q=0.002 * np.eye(2),
        R=0.01 * np.eye(2),
        P0=0.01 * np.eye(2),
    )


def faults():
    return {
        "a": jgir.Step(sensor=[[1.0], [0.0]]),
        "b": jgir.Step(sensor=[[0.0], [1.0]]),
        "valve": jgir.Step(state=[[1.0], [0.5]]),
        "drift": jgir.Ramp(sensor=[[0.0], [1.0]]),
    }


def monitor(filter=None, threshold=32.0):
    thresholds = dict.fromkeys(faults(), threshold)
    return jgir.Monitor(model(), filter or jgir.Kalman(), faults(), thresholds, window=30)


@functools.cache
def _healthy(seed, rows):
    u = np.sin(np.arange(rows) / 9)[:, None]
    return np.array(jgir.simulate(model(), seed, u=u).y), u


def log(*jumps, seed=0, rows=ROWS):
    """A healthy log plus each (fault, onset, size), worked out by a plain loop."""
    y, u = _healthy(seed, rows)
    y, A = y.copy(), np.asarray(model().A)
    for name, onset, size in jumps:
        if name == "valve":
            x = np.zeros(2)
            for k in range(onset, rows):
                y[k] += x
                x = A @ x + size * np.array([1.0, 0.5])
        elif name == "drift":
            y[onset:, 1] += size * np.arange(1, rows - onset + 1)
        else:
            y[onset:, "ab".index(name)] += size
    return y, u


def upset(*jumps):
    """A log whose sensor a oscillates over rows 50 to 249, which no listed fault explains."""
    y, u = log(*jumps)
    y[50:250, 0] += 2 * np.sin(np.arange(200) / 2)
    return y, u
