"""Print the seconds of a first `tune` on the paper's example, and the rate that it reaches."""

import os
import time

import jax

import jgir
from jgir import paper

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", os.cpu_count())


def runs(seed: int, count: int) -> dict[str, jgir.Simulation]:
    onset = jax.random.randint(jax.random.key(seed), (count,), 50, 380)
    faulty = paper.simulate(seed + 1, runs=count, theta=[0.6, 0], onset=onset)
    return jax.block_until_ready({"healthy": paper.simulate(seed, runs=count), "faulty": faulty})


training, detector = runs(101, 512), paper.detector()
start = time.perf_counter()
tuned = jgir.tune(detector, **training).detector
print(time.perf_counter() - start, f"{jgir.detection_rate(tuned, **runs(103, 4000)):.3f}")
