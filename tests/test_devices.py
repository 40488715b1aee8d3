"""Several devices, several processes, and a GPU that is not here."""

import json
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from quick import QUICK_COMPILATION

import jgir

JOB = Path(__file__).with_name("device_job.py")


def start(devices, *arguments):
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    environment |= {
        "JAX_NUM_CPU_DEVICES": str(devices),
        "JAX_ENABLE_X64": "1",
        "JAX_PLATFORMS": "cpu",
    }
    environment["XLA_FLAGS"] = QUICK_COMPILATION
    command = [sys.executable, JOB, *map(str, arguments)]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def results(*processes):
    try:
        # Hosts leave together, so neither may be kept waiting on a full pipe.
        with ThreadPoolExecutor(len(processes)) as readers:
            outputs = list(readers.map(lambda p: p.communicate(timeout=600)[0], processes))
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


def test_results_do_not_depend_on_the_devices_or_the_hosts():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    (one,) = results(start(1))
    hosts = results(start(2, port, 0), start(2, port, 1))
    assert [found.pop("devices") for found in (one, *hosts)] == [1, 4, 4]
    for found in hosts:
        for name, expected in one.items():
            np.testing.assert_allclose(found[name], expected, rtol=1e-7, atol=1e-9, err_msg=name)


def wide_model():
    """Large enough to use matrix products and LAPACK rather than elementwise code."""
    eye = np.eye(14)
    return jgir.Model(A=0.5 * eye, C=eye, Q=eye, R=eye, P0=eye)


def programs():
    ys = jax.ShapeDtypeStruct((64, 40, 1), float)

    def batch(ys, alpha=60.0):
        return jgir.paper.detector(alpha).batch(ys, ys).statistic

    def loss(alpha, ys):
        detector = jgir.paper.detector(alpha)
        return jgir.detection_loss(detector, healthy=(ys, ys), faulty=(ys + 1, ys), onset=20)

    def wide(ys):
        return jgir.Detector(wide_model(), jgir.HInfinity(0.1), jgir.Step(), 5).batch(ys).statistic

    return {
        "batch": (batch, ys),
        "simulation": (
            lambda key: jgir.paper.simulate(key, runs=8, theta=[1, 0]).y,
            jax.random.key(0),
        ),
        "gradient": (jax.grad(loss), 60.0, ys),
        "wide": (wide, jax.ShapeDtypeStruct((4, 10, 14), float)),
    }


@pytest.mark.parametrize("name", ["batch", "simulation", "gradient", "wide"])
def test_programs_lower_for_cuda(name):
    function, *arguments = programs()[name]
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert "stablehlo.while" in text and (products or name != "wide")
    assert "callback" not in text and "lapack" not in text and "xla_cpu" not in text
    assert all("HIGHEST, HIGHEST" in line for line in products)
