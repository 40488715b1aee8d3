"""Seeded plants with known matrices, simulated by a plain loop."""

import numpy as np
import scipy.linalg

A = np.array([[0.8, 0.2, 0.0], [-0.3, 0.7, 0.1], [0.0, 0.0, 0.5]])
B = np.array([[1.0], [0.0], [0.7]])
C = np.array([[1.0, 0.0, 0.5], [0.0, 1.0, -1.0]])
D = np.array([[0.3], [0.0]])
Q = 0.01 * np.eye(3)
R = np.diag([0.04, 0.01])
OPERATING_POINT = np.array([250.0, -40.0])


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
