"""statsmodels' Cython filter, told to keep no covariance history."""

import numpy as np
from statsmodels.tsa.statespace import kalman_filter

from .jobs import Data, Timed


def filter_one(data: Data) -> Timed:
    p, n = data.C.shape[-2:]
    peer = kalman_filter.KalmanFilter(k_endog=p, k_states=n)
    peer.bind(data.ys[0])
    matrices = {"transition": data.A, "design": data.C, "state_cov": data.Q, "obs_cov": data.R}
    for name, M in (matrices | {"selection": np.eye(n)}).items():
        peer[name] = M if M.ndim == 2 else np.asfortranarray(np.moveaxis(M, 0, -1))
    peer.initialize_known(np.zeros(n), data.P0)
    unneeded = ("PREDICTED_COV", "FILTERED_COV", "GAIN", "SMOOTHING")
    peer.set_conserve_memory(sum(getattr(kalman_filter, f"MEMORY_NO_{name}") for name in unneeded))
    return lambda: (peer.filter().filtered_state.T,)
