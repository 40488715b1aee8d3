"""Does a tuned H-infinity filter beat a Kalman filter whose Q and R are tuned?

Within its bound it cannot win on its gain, which is Kalman's for a larger Q. So the paper's closed
loop is given noise that the model lacks, for which the best gain may lie past the bound. The
impulse has the size at which theory gives the true model's filter a power of 0.8.
"""

import warnings
from functools import partial

import jax
import numpy as np

import jgir

jax.config.update("jax_enable_x64", True)

ROWS, WINDOW, FRESH = 100, 20, 20_000
MODEL = jgir.paper.model()


def plants() -> dict[str, jgir.Model]:
    def correlated(sign: float) -> jgir.Model:
        return MODEL.replace(
            Q=0.0025 * np.array([[1, 0.9], [0.9, 1]]), N=sign * 0.00225 * np.ones((2, 1))
        )

    coloured = partial(jgir.add_disturbance, MODEL, size=0.1)
    return {
        "w and v correlated by 0.9": correlated(1),
        "By -0.9": correlated(-1),
        "Coloured w, pole 0.9": coloured(state=[[1], [1]], pole=0.9),
        "Coloured v, pole 0.9": coloured(sensor=[[1]], pole=0.9),
        "Coloured v, pole -0.9": coloured(sensor=[[1]], pole=-0.9),
    }


def compare(plant: jgir.Model) -> list[str]:
    healthy = partial(jgir.simulate, plant, rows=ROWS, controller=jgir.paper.controller())
    right = jgir.Detector(plant, jgir.Kalman(), jgir.Impulse(), WINDOW)
    threshold = jgir.gaussian_threshold(right, false_alarm=0.05, rows=ROWS)
    size = jgir.detectable_size(right, threshold, power=0.8, direction=[1, 0])
    onset = partial(jax.random.randint, shape=(), minval=30, maxval=ROWS - 10)
    data = {
        "healthy": healthy,
        "faulty": partial(healthy, fault=jgir.Impulse(), theta=[size, 0], onset=onset),
    }
    nominal = jgir.Detector(MODEL, jgir.Kalman(), jgir.Impulse(), WINDOW)
    kalman, robust = (
        jgir.tune(nominal, **data, parameters=names, runs=1024, steps=100).candidate
        for names in (("Q", "R"), ("alpha", "S"))
    )
    rates = [
        jgir.evaluate(detector, 1.0, **data, runs=FRESH, key=1).roc(0.05)
        for detector in (right, nominal, kalman, robust)
    ]
    quiet = np.zeros((ROWS, 1))
    run = jgir.run_filter(MODEL, robust.filter, quiet, quiet, covariances=True)
    bound = "holds" if run.status.bound_holds else "broken"
    cells = [f"{x:.2f} ({x.low:.2f}-{x.high:.2f})" for x in rates]
    return [*cells, bound, f"{run.gain[-1, 0, 0]:.2f}"]


def main() -> None:
    warnings.filterwarnings("ignore", "Tuning gained nothing")
    titles = [
        "Noise",
        "True model",
        "Nominal",
        "Q, R tuned",
        "alpha, S tuned",
        "Its bound",
        "Its C K",
    ]
    print(f"| {' | '.join(titles)} |\n" + "|---" * len(titles) + "|")
    for name, plant in plants().items():
        print(f"| {name} | {' | '.join(compare(plant))} |", flush=True)


if __name__ == "__main__":
    main()
