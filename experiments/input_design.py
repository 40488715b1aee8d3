"""Does a designed test signal find a fault more often than the usual ones, within the same bounds?

The fault is there from row 0 and is judged at the last row. Each signal gets the threshold that
gives 5% false alarms with that signal, and runs of its own.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jgir

jax.config.update("jax_enable_x64", True)

RUNS, FALSE_ALARM = 20_000, 0.05


def swing(x: jax.Array, u: jax.Array, p: dict) -> jax.Array:
    speed = x[1] + 0.1 * (u[0] - 9.81 * jnp.sin(x[0]) - p["friction"] * x[1])
    return jnp.array([x[0] + 0.1 * speed, speed])


def compare(
    model: jgir.Model | jgir.NonlinearModel,
    fault: jgir.Step,
    theta: float,
    rows: int,
    level: float,
    seed: int,
    **bounds: float,
) -> None:
    """`level` is the largest constant input within the bounds."""
    signals = {
        "constant": np.full((rows, 1), level),
        "random binary": level * np.random.default_rng(seed).choice([-1.0, 1.0], (rows, 1)),
    }
    design = functools.partial(jgir.design_input, model, [fault], rows=rows, **bounds)
    information = {
        name: design(u=u, starts=1, steps=1).usual_information[0, 0] for name, u in signals.items()
    }
    found = design()
    signals["designed"], information["designed"] = found.u, found.information[0, 0]
    detector = jgir.Detector(model, jgir.Kalman(), fault, window=rows - 1, min_age=rows - 1)
    for number, (name, u) in enumerate(signals.items()):
        healthy = functools.partial(jgir.simulate, model, u=u)
        faulty = functools.partial(healthy, fault=fault, onset=0, theta=[theta])
        result = jgir.evaluate(
            detector,
            1.0,
            healthy=healthy,
            faulty=faulty,
            within=rows - 1,
            runs=RUNS,
            key=seed + number,
        )
        theory = stats.ncx2.sf(stats.chi2.isf(FALSE_ALARM, 1), 1, theta**2 * information[name])
        print(
            f"  {name}: information {information[name]:.4f}, power in theory {theory:.3f}, "
            f"simulated {result.roc(FALSE_ALARM)}"
        )


if __name__ == "__main__":
    print("A lag whose actuator loses 25%, energy 1 in 20 rows")
    lag = jgir.Model(A=[[0.9]], B=[[1.0]], C=[[1.0]], Q=[[0.01]], R=[[0.1]], P0=[[0.0]])
    compare(lag, jgir.Step(parameters=["B[0,0]"]), -0.25, 20, 20**-0.5, 10, energy=1.0)

    print("A pendulum whose friction grows by 10%, torque within 1 for 60 rows")
    pendulum = jgir.NonlinearModel(
        swing,
        lambda x, u, p: x[:1],
        Q=np.diag([0, 1e-4]),
        R=[[1e-3]],
        P0=1e-4 * np.eye(2),
        parameters={"friction": 0.5},
    )
    compare(pendulum, jgir.Step(parameters=["friction"]), 0.05, 60, 1.0, 20, amplitude=1.0)
