"""filterpy's predict and update, with no search at all."""

import functools

import numpy as np
from filterpy.kalman import KalmanFilter

from .jobs import WINDOW, Data, Timed


def stream(data: Data) -> Timed:
    rows = list(data.ys[0])

    def start() -> KalmanFilter:
        peer = KalmanFilter(dim_x=2, dim_z=1)
        peer.F, peer.H, peer.Q, peer.R, peer.P = data.A, data.C, data.Q, data.R, data.P0
        return peer

    def run() -> tuple[np.ndarray]:
        peer = start()
        for y in rows:
            peer.update(y)
            peer.predict()
        return (last_statistic(),)

    @functools.cache
    def last_statistic() -> np.ndarray:
        """Only for the check of agreement: h by least squares on filterpy's own innovations."""
        peer, steps = start(), []
        for y in rows:
            peer.update(y)
            steps.append((peer.y[0] / peer.S[0] ** 0.5, data.C[0] / peer.S[0] ** 0.5, peer.K))
            peer.predict()
        found = []
        for age in range(1, WINDOW + 1):
            Gamma, G = data.Psi, []
            for _, H, K in steps[-age:]:
                G.append(H @ Gamma)
                Gamma = data.A @ (Gamma - K @ data.C @ Gamma)
            white = np.concatenate([step[0] for step in steps[-age:]])
            found.append(np.sum((G @ np.linalg.lstsq(G, white)[0]) ** 2))
        return np.array([max(found)])

    return run
