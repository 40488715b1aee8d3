"""Several devices, several processes, and a GPU that is not here."""

import json
import os
import re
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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("name", ["batch", "simulation", "gradient", "wide"])
def test_programs_lower_for_cuda(name):
    function, *arguments = programs()[name]
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert "stablehlo.while" in text and (products or name != "wide")
    assert "callback" not in text and "lapack" not in text and "xla_cpu" not in text
    assert all("HIGHEST, HIGHEST" in line for line in products)


@pytest.mark.slow
@pytest.mark.parametrize("job", ["large", "meshes", "strict"])
def test_with_one_device_per_core_under_a_watchdog(job):
    environment = os.environ | {"JAX_ENABLE_X64": "1", "XLA_FLAGS": QUICK_COMPILATION}
    environment["JAX_NUM_CPU_DEVICES"] = str(2 if job == "meshes" else max(2, os.cpu_count()))
    command = [sys.executable, JOB.with_name("conventions_job.py"), job]
    child = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)
    assert child.returncode == 0, child.stderr


@pytest.mark.slow
def test_no_lapack_call_is_batched_under_any_transformation():
    """A batch of them can deadlock jaxlib's thread pool, but only now and then."""
    model, ys = wide_model(), jax.ShapeDtypeStruct((3, 5, 14), float)

    def everything(alpha, y):
        detector = jgir.Detector(model, jgir.HInfinity(alpha), jgir.Step(), 2)
        x, _ = jgir.regression_update(y[0], alpha * model.Q, y[1], C=model.C, R=alpha * model.R)
        return detector(y).statistic.sum() + detector.excitation(2, y=y).sum() + x.sum()

    program = jax.vmap(jax.value_and_grad(everything))
    text = jax.jit(program).lower(np.full(3, 0.1), ys).as_text()
    calls = [line for line in text.splitlines() if "@lapack" in line]
    assert calls and not [line for line in calls if re.search(r"tensor<\d+x\d+x\d+x", line)]


@pytest.mark.slow
def test_tuning_on_runs_too_long_for_a_sum_inside_a_kernel():
    model = jgir.Model(A=[[0.8]], C=[[1.0]], Q=[[0.01]], R=[[0.01]], P0=[[0.01]])
    detector = jgir.Detector(model, jgir.HInfinity(5.0), jgir.Step(sensor=[[1.0]]), window=3)
    ys = 0.15 * np.random.default_rng(0).normal(size=(8, 20_000, 1))
    faulty = ys + 2.0 * (np.arange(20_000) >= 100)[:, None]
    options = {"parameters": "alpha", "steps": 1, "survey": False, "false_alarm": 0.5}
    tuning = jgir.tune(detector, healthy=(ys, None), faulty=(faulty, None), onset=100, **options)
    assert tuning.history.held_out[0] == 1
