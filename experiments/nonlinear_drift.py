"""Extended H-infinity against the extended Kalman filter, under the paper's kind of noise.

The plant is a driven pendulum whose sideways position is measured. As in the paper, the process
noise is a random walk driven by the sensor's own noise, which the filters take for white. The
fault is a step in the pendulum's length, at a random row. Each detector gets its own threshold for
5% false alarms per run, and all are judged on the same fresh runs.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jgir

jax.config.update("jax_enable_x64", True)

ROWS, PERIOD, WITHIN, RUNS = 200, 0.05, 10, 4000
SIZES = (0.15, 0.3)


def f(x: jax.Array, u: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
    speed = x[1] + PERIOD * (u[0] - 9.81 / p["length"] * jnp.sin(x[0]) - 2 * x[1])
    return jnp.array([x[0] + PERIOD * speed, speed])


def h(x: jax.Array, u: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
    return jnp.sin(x[:1])


def main() -> None:
    variance = 0.01**2
    Q = variance * np.eye(2)
    model = jgir.NonlinearModel(f, h, Q=Q, R=[[variance]], P0=Q, parameters={"length": 1.0})
    fault = jgir.Step(parameters=["length"])
    torque = 4 + 2 * np.sin(2 * PERIOD * np.arange(ROWS))[:, None]
    noise = jgir.noise.SensorDrift([[0.0], [0.1]])
    healthy = functools.partial(jgir.simulate, model, u=torque, noise=noise)
    onset = functools.partial(jax.random.randint, shape=(), minval=50, maxval=ROWS - WITHIN)

    kalman = jgir.Detector(model, jgir.Kalman(), fault, window=50)
    for size in SIZES:
        faulty = functools.partial(healthy, fault=fault, onset=onset, theta=[-size])
        data = {"healthy": healthy, "faulty": faulty, "within": WITHIN}
        tune = functools.partial(jgir.tune, kalman, **data, steps=30, key=1)
        detectors = {
            "extended Kalman, nominal Q": kalman,
            "extended Kalman, tuned Q": tune(parameters=["Q"]).candidate,
            "extended H-infinity, tuned alpha and S": tune(parameters=["alpha", "S"]).candidate,
        }
        print(f"\nThe length falls by {size:.0%}. With 95% intervals:")
        for name, detector in detectors.items():
            budget = jgir.calibrate(detector, healthy, runs=RUNS, false_alarm=0.05, key=2)
            found = jgir.evaluate(detector, budget.threshold, **data, runs=RUNS, key=3)
            print(f"  {name:40} false alarms {found.false_alarm}, found at 5%: {found.roc(0.05)}")


if __name__ == "__main__":
    main()
