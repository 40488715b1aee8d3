"""What the user's functions do to the programs that hold them."""

import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from nonlinear_plants import Y
from numpy.testing import assert_allclose

import jgir

NOISE = {"Q": 0.1 * np.eye(3), "R": [[0.1]], "P0": np.eye(3)}
RUNS = np.zeros((5, 4, 1))
slow = pytest.mark.slow


def same(x, u, p):
    return x


def first(x, u, p):
    return x[:1]


def solved(x, u=None, p=None):
    return jnp.linalg.solve(np.ones((3, 3)) + jnp.diag(2 + jnp.cos(x)), x)


def model(f=same, h=first, **options):
    return jgir.NonlinearModel(f, h, **NOISE | options)


def lowered(call, platform="cpu"):
    return jax.jit(call).trace(RUNS).lower(lowering_platforms=(platform,)).as_text()


def simulated(plant, /, **options):
    return lambda ys: jgir.simulate(plant, 0, rows=4, runs=5, **options).y


def filtered(plant):
    return lambda ys: jgir.run_filter_batch(plant, jgir.Kalman(), ys).whitened


def detected(plant):
    return lambda ys: jgir.Detector(plant, jgir.Kalman(), jgir.Step(), 2).batch(ys).statistic


def solving_noise(key, model, rows):
    return jnp.tile(solved(jax.random.normal(key, (3,))), (rows, 1)), jnp.zeros((rows, 1))


def solving_family(key):
    return model(x0=solved(jax.random.normal(key, (3,))))


class Solving(jgir.AbstractController):
    def init(self, model):
        return None

    def __call__(self, state, y):
        return state, solved(jnp.tile(y, 3))[:1]


def branching(x, u, p):
    return jax.lax.cond(x[0] > 0, solved, jnp.sin, x)


SIGMA, STIFF = {"linearization": jgir.Unscented()}, {"continuous": True, "period": 0.1}
STIFF["solver"] = diffrax.Kvaerno3()


@pytest.mark.parametrize(
    "make",
    [
        lambda: filtered(model(branching, **SIGMA)),
        lambda: simulated(model(), noise=solving_noise),
        *(
            pytest.param(make, marks=slow)
            for make in (
                lambda: simulated(model(solved)),
                lambda: simulated(model(), plant=solving_family),
                lambda: simulated(model(lambda x, u, p: x * u[0]), controller=Solving()),
                lambda: detected(model(h=lambda x, u, p: solved(x)[:1], **SIGMA)),
                lambda: filtered(model(Q=lambda x, u, p: jnp.diag(solved(x) ** 2))),
                lambda: filtered(model(solved, **SIGMA, **STIFF)),
                lambda: filtered(model(**SIGMA, **STIFF)),
            )
        ),
    ],
)
def test_lapack_gets_one_matrix_at_a_time(make):
    calls = re.findall(r"@lapack_\w+\(.*? : \(tensor<([\dx]+)xf64>", lowered(make()))
    assert calls and {np.prod([int(n) for n in shape.split("x")]) for shape in calls} == {9}


@pytest.mark.parametrize("options", [{"solver": None}, {}], ids=["default", "stiff"])
@slow
def test_a_solver_is_exported_with_no_call_to_the_host(options):
    plant = model(lambda x, u, p: -jnp.sin(x), **STIFF | options)
    for call in (simulated(plant), filtered(plant)):
        exported = jax.export.export(jax.jit(call), platforms=["cuda"])(RUNS)
        assert "callback" not in exported.mlir_module()


def test_products_in_the_users_functions_are_in_full_precision():
    def mixed(key, model, rows):
        w = jax.random.normal(key, (rows, 3)) @ model.Q
        return w, w[:, :1]

    plant = model(lambda x, u, p: jnp.outer(x, x) @ x)
    for call in (filtered(plant), simulated(plant, noise=mixed)):
        products = re.findall("dot_general.*", lowered(call, "cuda"))
        assert products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("kind", [float, pytest.param(np.atleast_1d, marks=slow)])
def test_a_new_model_reads_a_constant_anew(kind):
    def f(x, u, p):
        return decay * x

    noise = {"Q": [[0.1]], "R": [[0.1]], "P0": [[1.0]]}
    for value in (0.1, 0.9):
        decay = kind(value)
        ours, linear = (
            jgir.run_filter(plant, jgir.Kalman(), Y).log_likelihood
            for plant in (
                jgir.NonlinearModel(f, same, **noise),
                jgir.Model(A=[[value]], C=[[1.0]], **noise),
            )
        )
        assert_allclose(ours, linear)


def test_a_model_that_is_built_again_unchanged_shares_its_programs():
    key = jax.random.key(0)

    def f(x, u, p):
        x = jax.pure_callback(lambda x: x, x, jax.nn.relu(x))
        return branching(x, u, p) + jax.random.normal(key, (3,))

    one, other = (jax.tree.structure(model(f, parameters={"a": a})) for a in (1.0, 2.0))
    assert one == other
