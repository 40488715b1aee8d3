"""jgir's public calls on NumPy arrays, with no `jit` of the caller's unless the job is that."""

from collections.abc import Callable

import jax
import numpy as np

import jgir

from .jobs import WINDOW, Data, Timed


def _model(data: Data) -> jgir.Model:
    return jgir.Model(A=data.A, C=data.C, Q=data.Q, R=data.R, P0=data.P0)


def _detector(data: Data) -> jgir.Detector:
    fault = (jgir.Impulse if data.impulse else jgir.Step)(state=data.Psi)
    return jgir.Detector(_model(data), jgir.HInfinity(data.alpha), fault, window=WINDOW)


def search(data: Data) -> Timed:
    detector = _detector(data)
    return lambda: (jax.block_until_ready(detector.batch(data.ys)).statistic,)


def mapped_search(data: Data) -> Timed:
    detector = _detector(data)
    program = jax.jit(jax.vmap(lambda y: detector(y).statistic))
    return lambda: (jax.block_until_ready(program(data.ys)),)


def _filter(run: Callable, data: Data, y: np.ndarray) -> Timed:
    model = _model(data)
    return lambda: (jax.block_until_ready(run(model, jgir.Kalman(), y)).filtered_state,)


def filter_one(data: Data) -> Timed:
    return _filter(jgir.run_filter, data, data.ys[0])


def filter_many(data: Data) -> Timed:
    return _filter(jgir.run_filter_batch, data, data.ys)


def stream(data: Data) -> Timed:
    detector, rows = _detector(data), list(data.ys[0])
    start = detector.init()

    def run() -> tuple[np.ndarray]:
        state = start
        for y in rows:
            state, found = detector.step(state, y)
        return (np.array([found.statistic]),)

    return run
