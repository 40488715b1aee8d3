"""jgir's public calls on NumPy arrays, with no `jit` of the caller's unless the job is that."""

from collections.abc import Callable

import jax
import numpy as np

import jgir

from . import pendulum
from .jobs import MILLION, WINDOW, Data, Timed


def _model(data: Data) -> jgir.Model:
    return jgir.Model(A=data.A, C=data.C, Q=data.Q, R=data.R, P0=data.P0)


def _detector(data: Data) -> jgir.Detector:
    fault = (jgir.Impulse if data.impulse else jgir.Step)(state=data.Psi)
    return jgir.Detector(_model(data), jgir.HInfinity(data.alpha), fault, window=WINDOW)


def search(data: Data) -> Timed:
    detector = _detector(data)
    return lambda: (jax.block_until_ready(detector.batch(data.ys)).statistic,)


def search_often(data: Data) -> Timed:
    detector, runs = jgir.paper.detector(), jgir.paper.simulate(0, runs=len(data.ys))
    ys, us = np.asarray(runs.y), np.asarray(runs.u)

    def run() -> tuple[np.ndarray]:
        for _ in range(MILLION // len(ys)):
            jax.block_until_ready(detector.batch(ys, us))
        return (ys,)

    return run


def simulate_and_search(_: Data) -> Timed:
    detector, options = jgir.paper.detector(), {"runs": MILLION, "false_alarm": 0.01}
    return lambda: (jgir.calibrate(detector, jgir.paper.simulate, **options).threshold,)


def mapped_search(data: Data) -> Timed:
    detector = _detector(data)
    program = jax.jit(jax.vmap(lambda y: detector(y).statistic))
    return lambda: (jax.block_until_ready(program(data.ys)),)


def _filter(run: Callable, model: jgir.Model | jgir.NonlinearModel, y: np.ndarray) -> Timed:
    return lambda: (jax.block_until_ready(run(model, jgir.Kalman(), y)).filtered_state,)


def filter_one(data: Data) -> Timed:
    return _filter(jgir.run_filter, _model(data), data.ys[0])


def filter_many(data: Data) -> Timed:
    return _filter(jgir.run_filter_batch, _model(data), data.ys)


def _pendulum(data: Data) -> jgir.NonlinearModel:
    return jgir.NonlinearModel(
        lambda x, u, p: pendulum.f(x, p["gravity"]),
        lambda x, u, p: pendulum.h(x),
        Q=data.Q,
        R=data.R,
        P0=data.P0,
        parameters={"gravity": pendulum.GRAVITY},
    )


def extended_one(data: Data) -> Timed:
    return _filter(jgir.run_filter, _pendulum(data), data.ys[0])


def extended_many(data: Data) -> Timed:
    return _filter(jgir.run_filter_batch, _pendulum(data), data.ys)


def extended_search(data: Data) -> Timed:
    fault = jgir.Step(parameters=["gravity"])
    detector = jgir.Detector(_pendulum(data), jgir.Kalman(), fault, data.window)
    return lambda: (jax.block_until_ready(detector.batch(data.ys)).statistic,)


def stream(data: Data) -> Timed:
    detector, rows = _detector(data), list(data.ys[0])
    start = detector.init()

    def run() -> tuple[np.ndarray]:
        state = start
        for y in rows:
            state, found = detector.step(state, y)
        return (np.array([found.statistic]),)

    return run
