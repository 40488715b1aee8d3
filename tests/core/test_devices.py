"""Several devices, several processes, and a GPU that is not here."""

import json
import os
import re
import socket
import subprocess
import sys
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.extend
import numpy as np
import pytest
from quick import QUICK_COMPILATION

import jgir
from jgir._core import devices

JOB = Path(__file__).with_name("device_job.py")
RUNS = 67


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


def passes(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name == "scan":
            yield equation.params["length"]
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from passes(inner)


def programs():
    ys = jax.ShapeDtypeStruct((RUNS, 40, 1), float)

    def batch(ys, alpha=60.0):
        return jgir.paper.detector(alpha).batch(ys, ys).statistic

    def loss(alpha, ys):
        detector = jgir.paper.detector(alpha)
        return jgir.detection_loss(detector, healthy=(ys, ys), faulty=(ys + 1, ys), onset=20)

    def wide(ys):
        return jgir.Detector(wide_model(), jgir.HInfinity(0.1), jgir.Step(), 5).batch(ys).statistic

    def pendulum(**time):
        spin = np.array([[0.0, 1.0], [-1.0, -0.1]])
        noise = {"Q": 0.01 * np.eye(2), "R": [[0.01]], "P0": np.eye(2)}
        return jgir.NonlinearModel(
            lambda x, u, p: spin @ jax.numpy.sin(x), lambda x, u, p: x[:1], **noise, **time
        )

    def nonlinear(ys, **time):
        return jgir.Detector(pendulum(**time), jgir.Kalman(), jgir.Step(), 5).batch(ys).statistic

    return {
        "batch": (batch, ys),
        "sizes": (lambda ys: jgir.paper.detector().batch(ys, ys, theta=True).theta, ys),
        "vmap": (lambda ys: jax.vmap(jgir.paper.detector())(ys, ys).theta, ys),
        "nonlinear": (nonlinear, ys),
        "continuous": (lambda ys: nonlinear(ys, continuous=True, period=0.1), ys),
        "simulation": (
            lambda key: jgir.paper.simulate(key, runs=RUNS, theta=[1, 0]).y,
            jax.random.key(0),
        ),
        "gradient": (jax.grad(loss), 60.0, ys),
        "wide": (wide, jax.ShapeDtypeStruct((RUNS, 10, 14), float)),
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["batch", "sizes", "vmap", "nonlinear", "continuous", "simulation", "gradient", "wide"]
)
def test_programs_lower_for_cuda_with_no_loop_over_runs(name, as_on_a_gpu):
    function, *arguments = programs()[name]
    with as_on_a_gpu():
        traced = jax.jit(function).trace(*arguments)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert RUNS not in set(passes(traced.jaxpr.jaxpr))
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


def test_the_path_follows_the_device_that_the_work_is_on(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    cpu, ask = jax.devices("cpu")[0], lambda _, execution: execution.cpu
    assert not devices.launch(ask, np.ones(2))
    assert devices.launch(ask, jax.device_put(np.ones(2), cpu))
    for context in (jax.default_device(cpu), jax.default_device("cpu"), devices.prefer_cpu()):
        with context:
            assert devices.on_cpu()


def test_blocks_fill_half_of_an_accelerators_memory(monkeypatch):
    card = types.SimpleNamespace(process_index=0, memory_stats=lambda: {"bytes_limit": 2**36 + 5})
    assert devices.runs_at_once(64, 1024) == 64
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "devices", lambda _: [card])
    assert devices.runs_at_once(64, 1024) * 1024 * 8 == 2**35
