"""Simulates, searches, calibrates and tunes on whatever devices there are, and prints the results.

With a port and a process number, it is one of two hosts on loopback.
"""

import functools
import json
import sys

import jax
import numpy as np
from jaxlib import _jax

import jgir

if len(sys.argv) > 1:
    # Gloo listens on the host's own name unless told, and JAX has no setting for it.
    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(sys.argv[2]),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )

# 101 runs divide evenly over no number of devices.
model = jgir.Model(A=[[0.8]], C=[[1.0]], Q=[[0.01]], R=[[0.01]], P0=[[0.01]])
detector = jgir.Detector(model, jgir.HInfinity(20.0), jgir.Step(sensor=[[1.0]]), window=5)
simulator = functools.partial(jgir.simulate, model, rows=30)
runs = simulator(0, runs=101)
ys = np.asarray(runs.y)
found = detector.batch(runs.y)
threshold = jgir.calibrate(detector, simulator, runs=101, false_alarm=0.1).threshold
wrong = simulator(0, runs=101, plant=jgir.Perturbed(model, A=0.1, C=0.1))
faulty = ys + 0.5 * (np.arange(30) >= 15)[None, :, None]
tuning = jgir.tune(
    detector,
    healthy=(ys, None),
    faulty=(faulty, None),
    onset=15,
    parameters=("alpha",),
    steps=2,
    survey=False,
)
results = {
    "y": ys,
    "y of drawn plants": wrong.y,
    "statistic": found.statistic,
    "onset": found.onset,
    "threshold": threshold,
    "loss": tuning.history.loss,
    "alpha": tuning.history.alpha,
    "gain": tuning.gain,
    "devices": len(found.statistic.devices()),
}
print(json.dumps({name: np.asarray(value).tolist() for name, value in results.items()}))
