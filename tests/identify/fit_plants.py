"""Seeded plants with known matrices, simulated and filtered by plain loops."""

import numpy as np
import scipy.linalg

A = np.array([[0.8, 0.2, 0.0], [-0.3, 0.7, 0.1], [0.0, 0.0, 0.5]])
B = np.array([[1.0], [0.0], [0.7]])
C = np.array([[1.0, 0.0, 0.5], [0.0, 1.0, -1.0]])
D = np.array([[0.3], [0.0]])
Q = 0.01 * np.eye(3)
R = np.diag([0.04, 0.01])
OPERATING_POINT = np.array([250.0, -40.0])
# Monitors of two outputs and an input that are fitted with these share their compiled programs.
OPTIONS = {"outputs": ["level", "flow"], "inputs": ["valve"], "order": 4, "window": 20}


def log(rows, seed, *, start=(0.0, 0.0, 0.0), input_bias=0.0):
    """Outputs and logged inputs. The plant gets the logged input plus `input_bias`."""
    random = np.random.default_rng(seed)
    u = random.standard_normal((rows, 1))
    x, y = np.array(start), np.empty((rows, 2))
    for k, applied in enumerate(u + input_bias):
        y[k] = C @ x + D @ applied + np.sqrt(np.diag(R)) * random.standard_normal(2)
        x = A @ x + B @ applied + np.sqrt(np.diag(Q)) * random.standard_normal(3)
    return y + OPERATING_POINT, u + 5.0


def best_covariance():
    """The innovation covariance of the true plant's Kalman filter, which no model can beat."""
    return C @ scipy.linalg.solve_discrete_are(A.T, C.T, Q, R) @ C.T + R


def predict(model, y, u=None):
    """Innovations and their whitened form, by a textbook filter that deletes missing channels."""
    A, C, Q, R, x, P = (
        np.asarray(getattr(model, name), float) for name in ("A", "C", "Q", "R", "x0", "P0")
    )
    drive, direct = (
        np.zeros(len(y)) if u is None else u @ np.asarray(M).T for M in (model.B, model.D)
    )
    raw, white = np.full(y.shape, np.nan), np.full(y.shape, np.nan)
    for k, seen in enumerate(np.isfinite(y)):
        H, noise = C[seen], R[np.ix_(seen, seen)]
        raw[k] = y[k] - C @ x - direct[k]
        S = H @ P @ H.T + noise
        white[k, seen] = np.linalg.solve(np.linalg.cholesky(S), raw[k, seen])
        K = np.linalg.solve(S, H @ P).T
        J = np.eye(len(x)) - K @ H
        x = A @ (x + K @ raw[k, seen]) + drive[k]
        P = A @ (J @ P @ J.T + K @ noise @ K.T) @ A.T + Q
    return raw, white
