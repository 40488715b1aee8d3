"""Gradients through the constructors, against differences of the NumPy reference."""

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import jgir

ROWS, WINDOW = 14, 4
RNG = np.random.default_rng(0)
PLANT = oracles.random_plant(0, n=2, p=2)
Y, U = oracles.random_log(0, ROWS)
WEIGHTS = RNG.normal(size=ROWS)
ARGUMENTS = PLANT | {
    "alpha": np.array(0.03),
    "S": oracles.random_covariance(RNG, 2),
    "L": RNG.normal(size=(2, 2)),
    "Psi": RNG.normal(size=(2, 2)),
    "Phi": RNG.normal(size=(2, 2)),
    "y": Y,
    "u": U,
}
# With rank 1, E is singular at every age; otherwise for young candidates with a channel missing.
MIXES = {"full rank": np.eye(2), "twins": np.array([[1.0, 2], [0, 0]])}


def build(a, mix):
    model = jgir.Model(**{name: a[name] for name in PLANT})
    fault = jgir.Step(a["Psi"] @ mix, a["Phi"] @ mix)
    return jgir.Detector(model, jgir.HInfinity(a["alpha"], a["S"], a["L"]), fault, WINDOW)


def score(found, share):
    return WEIGHTS @ (found.statistic + share * found.theta.sum(axis=-1))


def reference(a, mix, share):
    filtered = oracles.run_filter(a, a["y"], a["u"], a["alpha"], a["S"], a["L"])
    profiles = a["Psi"] @ mix, a["Phi"] @ mix
    return score(oracles.search(a, filtered, oracles.SHAPES["Step"], *profiles, WINDOW), share)


def one_run(a, mix):
    return score(build(a, mix)(a["y"], a["u"]), 0.1)


def batch(a, mix):
    ys, us = (jax.numpy.stack([a[name], 2 * a[name]]) for name in "yu")
    return WEIGHTS @ build(a, mix).batch(ys, us).statistic[0]


@pytest.mark.parametrize(
    ("path", "share"),
    [(one_run, 0.1), pytest.param(batch, 0.0, marks=pytest.mark.slow)],
    ids=["run", "batch"],
)
def test_gradient_of_every_argument(path, share):
    differentiate = jax.jit(jax.value_and_grad(path))
    for case, mix in MIXES.items():
        value, gradient = differentiate(ARGUMENTS, mix)
        assert_allclose(value, reference(ARGUMENTS, mix, share), rtol=1e-8)
        for name, direction in oracles.directions(1, ARGUMENTS).items():
            along = {name: direction}
            expected = oracles.slope(lambda a, m=mix: reference(a, m, share), ARGUMENTS, along)
            actual = np.vdot(gradient[name], direction)
            assert_allclose(actual, expected, rtol=1e-5, atol=1e-6, err_msg=f"{name}, {case}")
    degenerate = ARGUMENTS | {name: np.zeros((2, 2)) for name in ("P0", "Q", "N", "S")}
    for arguments, mix in ((degenerate, np.eye(2)), (ARGUMENTS, np.zeros((2, 2)))):
        gradient = differentiate(arguments, mix)[1]
        assert all(np.isfinite(part).all() for part in gradient.values())
