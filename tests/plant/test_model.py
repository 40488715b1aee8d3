import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_array_equal

import jgir

PLANT = oracles.random_plant(0)
Y, U = oracles.random_log(0, 10)


def test_lists_of_integers_become_floats_and_options_have_defaults():
    model = jgir.Model(A=[[1]], C=[[2], [3]], Q=[[0]], R=[[1, 0], [0, 1]], P0=[[4]])
    assert (model.states, model.outputs, model.inputs) == (1, 2, 0)
    assert model.C.dtype == np.float64
    assert model.B is model.D is model.N is None
    assert_array_equal(model.x0, [0])
    assert model.replace(D=np.ones((2, 3))).inputs == 3


def test_replace_keeps_the_rest_and_checks_the_change():
    model = jgir.Model(**PLANT, disturbances=1)
    changed = model.replace(R=2 * PLANT["R"])
    assert changed.disturbances == 1
    for name, value in (PLANT | {"R": 2 * PLANT["R"]}).items():
        assert_array_equal(getattr(changed, name), value)
    with pytest.raises(jgir.InputError, match="R must be positive semidefinite"):
        model.replace(R=-PLANT["R"])


def test_nested_lists_may_hold_tracers():
    def corner(a):
        return jgir.Model(A=[[a, 1], [0, a]], C=[[1, 0]], Q=a * jnp.eye(2), R=[[1]], P0=np.eye(2)).A

    assert_array_equal(jax.jit(jax.jacobian(corner))(0.5), np.eye(2))


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_covariances_are_judged_in_any_units(scale):
    plant, root = PLANT | {"N": None}, np.array([[1.0], [1e-3], [0.3]])
    assert jgir.Model(**plant | {"Q": scale * root @ root.T}).states == 3
    with pytest.raises(jgir.InputError, match="Q must be positive semidefinite"):
        jgir.Model(**plant | {"Q": scale * np.diag([1, 1, -1e-6])})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones((3, 2))}, r"A must have shape \(3, 3\).*has shape \(3, 2\)"),
        ({"A": 0.9}, "A must have shape"),
        ({"Q": np.ones(3)}, r"Q must have shape \(3, 3\), or \(T, 3, 3\) if it varies"),
        ({"C": np.ones((2, 3, 10))}, r"C must have shape \(T, p, 3\), time first"),
        ({"D": np.ones((2, 2))}, r"D must have shape \(2, 1\)"),
        ({"x0": np.ones((3, 1))}, r"x0 must have shape \(3,\)"),
        ({"P0": np.ones((5, 3, 3))}, r"P0 must have shape \(3, 3\)"),
        ({"A": np.ones((5, 3, 3)), "B": np.ones((6, 3, 1))}, "B varies over 6 rows, but A over 5"),
        ({"Q": np.triu(np.ones((3, 3)))}, "Q must be symmetric"),
        ({"R": [[1, 2], [2, 1]]}, "R must be positive semidefinite"),
        ({"R": [np.eye(2), -np.eye(2)]}, "R must be positive semidefinite, but is not at row 1"),
        ({"N": 10 * np.ones((3, 2))}, "N's joint covariance"),
        ({"B": [[1], [np.inf], [1]]}, r"B must be finite, but B\[1, 0\] is inf"),
        ({"x0": [0, 0, np.nan]}, r"x0 must be finite"),
        ({"C": [[1, 2, 3], [4, 5]]}, "C must be a rectangular array"),
        ({"C": PLANT["C"] * 1j}, "C must be a rectangular array of real numbers"),
        ({"C": "C"}, "C must be a rectangular array of real numbers"),
        ({"P0": None}, "P0 must be .*None"),
        ({"disturbances": 3}, "disturbances must be below the 3 states"),
    ],
)
def test_a_bad_model(change, message):
    with pytest.raises(jgir.InputError, match=message):
        jgir.Model(**PLANT | change)


@pytest.mark.parametrize(
    ("y", "u", "message"),
    [
        (Y[:, 0], U, r"y must have shape \(T, 2\)"),
        (Y.T, U, r"y must have shape \(T, 2\)"),
        (Y[:0], U[:0], r"y must have shape \(T, 2\)"),
        (np.full((10, 2), np.inf), U, r"y must be finite, or NaN.*y\[0, 0\] is inf"),
        (Y, None, r"u must have shape \(10, 1\)"),
        (Y, U[:9], r"u must have shape \(10, 1\)"),
        (Y, U + Y[:, :1], r"u must be finite, but u\[\d, 0\] is nan"),
        (Y, np.ma.masked_greater(U, -9), "u must be finite"),
    ],
)
def test_a_bad_log(y, u, message):
    with pytest.raises(jgir.InputError, match=message):
        jgir.run_filter(jgir.Model(**PLANT), jgir.Kalman(), y, u)


def test_inputs_are_not_ignored_in_silence():
    with pytest.raises(jgir.InputError, match="u must be None"):
        jgir.run_filter(jgir.Model(**PLANT | {"B": None, "D": None}), jgir.Kalman(), Y, U)


def test_a_batch_of_models_is_refused_with_the_cure():
    model = jgir.Model(**PLANT)
    models = jax.vmap(lambda s: model.replace(A=s * model.A))(jnp.linspace(0.9, 1.1, 10))
    for call in (
        lambda: jgir.simulate(models, 0, runs=10, rows=10),
        lambda: jgir.Detector(models, jgir.Kalman(), jgir.Step()),
    ):
        with pytest.raises(jgir.InputError, match=r"batch of 10 models.*inside jax\.vmap"):
            call()
