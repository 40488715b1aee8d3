"""Public calls under JAX's meshes and strict modes, and large models, with one device per core.

The argument names the job. It must end by itself: the caller is the watchdog.
"""

import functools
import sys

import jax
import numpy as np
from numpy.testing import assert_allclose

import jgir


def every_call(place, dtype):
    """A number from each kind of call. `place` puts the runs where a user might have them."""
    one = np.ones((1, 1), dtype)
    model = jgir.Model(A=0.8 * one, B=one, C=one, Q=0.01 * one, R=0.01 * one, P0=0.01 * one)
    bias = jgir.Step(sensor=one)
    detector = jgir.Detector(model, jgir.HInfinity(5.0), bias, window=3)
    kalman = jgir.Detector(model, jgir.Kalman(), bias, window=3)
    monitor = jgir.Monitor(model, jgir.Kalman(), {"b": bias}, {"b": 25.0}, window=3, settle=3)
    simulator = functools.partial(jgir.simulate, model, rows=16)
    y = np.asarray(simulator(0, runs=16).y)
    ys, us, bad = (place(x.astype(dtype)) for x in (y, 0 * y, y + (np.arange(16) > 7)[:, None]))
    first, u = (jax.device_put(np.asarray(x)[0], jax.devices()[-1]) for x in (bad, us))
    trial = {"healthy": (ys, us), "faulty": (bad, us), "onset": 8, "within": 3}
    if jax.sharding.get_abstract_mesh().axis_names:
        first, u = map(jax.numpy.asarray, jax.device_get((first, u)))
    calls = {
        "batch": lambda: detector.batch(ys, us).statistic.max(),
        "vmap": lambda: jax.jit(jax.vmap(detector))(ys, us).statistic.max(),
        "jit": lambda: jax.jit(detector.batch)(ys, us).statistic.max(),
        "one": lambda: detector(first, u).statistic.max(),
        "surface": lambda: np.nanmax(detector.surface(first, u).statistic),
        "step": lambda: detector.step(detector.init(), first[9], u[9], R=first[9:10])[1].statistic,
        "filter": lambda: jgir.run_filter_batch(model, jgir.Kalman(), ys, us).log_likelihood.sum(),
        "limits": lambda: jgir.alpha_limits(model, rows=16).stable,
        "size": lambda: jgir.detectable_size(kalman, 20.0, within=3),
        "theory": lambda: jgir.gaussian_threshold(kalman, false_alarm=0.1, rows=16),
        "detect": lambda: monitor.detect(first, u).events[0].theta[0],
        "calibrate": lambda: jgir.calibrate(monitor, simulator, runs=16, false_alarm=0.3).threshold[
            "b"
        ],
        "evaluate": lambda: jgir.evaluate(detector, 9.0, theta=[1.0], **trial).size_error[0].value,
        "loss": lambda: jgir.detection_loss(detector, **trial),
        "refine": lambda: jgir.refine(model, ys, us, free="R").log_likelihood,
        "tune": lambda: jgir.tune(
            detector, **trial, false_alarm=0.3, steps=1, survey=False
        ).history.loss[0],
    }
    return {name: float(call()) for name, call in calls.items()}


def same(found, expected, rtol):
    for name in expected:
        assert_allclose(found[name], expected[name], rtol=rtol, err_msg=name)


def meshes():
    expected = every_call(np.asarray, float)
    explicit = jax.make_mesh((jax.device_count(),), ("data",))
    backwards = jax.sharding.Mesh(np.array(jax.devices()[::-1]), ("data",))
    for mesh in (explicit, backwards):
        sharding = jax.NamedSharding(mesh, jax.P("data"))
        same(every_call(functools.partial(jax.device_put, device=sharding), float), expected, 1e-6)
    with jax.set_mesh(explicit):
        same(every_call(lambda x: jax.device_put(x, jax.P("data")), float), expected, 1e-6)


def strict():
    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        for dtype in (np.float32, np.float64):
            assert np.isfinite(list(every_call(np.asarray, dtype).values())).all()


def large():
    eye = np.eye(50)
    model = jgir.Model(A=0.5 * eye, C=eye, Q=eye, R=eye, P0=eye)
    detector = jgir.Detector(model, jgir.HInfinity(0.1), jgir.Step(), window=20)
    ys = np.random.default_rng(0).normal(size=(16, 40, 50))
    expected = detector(ys[0]).statistic
    assert_allclose(detector.batch(ys).statistic[0], expected, rtol=1e-6)
    ys[1, 3, 4] = np.nan
    assert_allclose(detector.batch(ys).statistic[0], expected, rtol=1e-6)
    assert jgir.run_filter_batch(model, detector.filter, np.tile(ys, (8, 1, 1))).status.ok.all()
    assert detector.excitation(5, rows=2000)[-1] > 0
    A = -np.eye(4) * np.linspace(0.8, 1.2, 20_000)[:, None, None]
    for _ in range(3):
        sampled = jgir.discretize(
            A=A, C=eye[:4, :4], Q=eye[:4, :4], R=eye[:4, :4], P0=eye[:4, :4], period=1
        )
        assert_allclose(sampled.A[:, 0, 0], np.exp(A[:, 0, 0]))


if __name__ == "__main__":
    {"meshes": meshes, "strict": strict, "large": large}[sys.argv[1]]()
