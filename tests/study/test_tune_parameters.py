"""Any free numbers give a valid detector of the form that was asked for."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jgir
from jgir._study.tune.parameters import Space, as_space, keep_alpha

ROWS = 12
MODEL = jgir.Model(
    A=0.5 * np.eye(3),
    C=[[1.0, 1.0, 1.0]],
    Q=np.diag([1e-6, 1.0, 1e6]),
    R=np.linspace(1, 2, ROWS).reshape(-1, 1, 1),
    N=[[0.0], [0.9], [0.0]],
    P0=np.eye(3),
    disturbances=1,
)


def reach(filter, names, *, diagonal=False, knots=None, period=None, spread=2.0):
    start = jgir.Detector(MODEL, filter, jgir.Step())
    space, rng = as_space(start, names, diagonal, knots, period, {ROWS}), np.random.default_rng(0)
    free = {name: spread * rng.normal(size=x.shape) for name, x in space.origin(float).items()}
    return eqx.filter_jit(Space.detector)(space, free)


@pytest.mark.parametrize("spread", [0.0, 2.0, 50.0])
def test_matrices_stay_valid_and_the_rest_is_kept(spread):
    filter = jgir.Robust(jgir.HInfinity(0.1, bridge_gaps=True), 4.0, patience=2)
    found = reach(filter, ("S", "Q", "R"), spread=spread)
    S, model = np.asarray(found.filter.filter.S), found.model.replace()  # This checks N as well.
    assert np.trace(S) == pytest.approx(2)
    assert np.diag(np.linalg.cholesky(S)).min() > 0
    np.testing.assert_allclose(model.R / model.R[:1], MODEL.R)
    assert np.allclose(model.Q, MODEL.Q) == (spread == 0)
    kept = (
        found.filter.clip,
        found.filter.patience,
        found.filter.filter.bridge_gaps,
        model.disturbances,
    )
    assert kept == (4.0, 2, True, 1)


def test_N_keeps_the_correlation_of_rescaled_noise():
    def correlation(model):
        return model.N[1, 0] / np.sqrt(model.Q[1, 1] * model.R[:, 0, 0])

    found = reach(jgir.Kalman(), ("Q", "R"), diagonal=True).model
    assert not np.allclose(found.N, MODEL.N)
    np.testing.assert_allclose(correlation(found), correlation(MODEL))


@pytest.mark.parametrize("knots", [None, 3])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_strict_promotion_with_a_float32_model(dtype, knots):
    model = jax.tree.map(lambda M: M.astype(np.float32), MODEL)
    start = jgir.Detector(model, jgir.HInfinity(0.1, np.ones((2, 2))), jgir.Step())
    with jax.numpy_dtype_promotion("strict"):
        space = as_space(start, ("S", "Q", "R"), False, knots, None, {ROWS})
        found = keep_alpha(
            eqx.filter_jit(Space.detector)(space, space.origin(dtype)), np.float32(1)
        )
    assert found.model.Q.dtype == found.model.N.dtype == np.float32
    np.testing.assert_allclose(found.model.Q, MODEL.Q, rtol=1e-6)
    np.testing.assert_allclose(found.filter.S, np.full(found.filter.S.shape, 0.1), rtol=2e-3)


def test_diagonal():
    S = reach(jgir.HInfinity(0.1), "S", diagonal=True).filter.S
    assert S[0, 1] == 0
    assert S[0, 0] != S[1, 1]


def test_knots_are_joined_smoothly():
    S = reach(jgir.HInfinity(0.1), "S", diagonal=True, knots=2, spread=0.1).filter.S
    steps = np.diff(np.log(S[:, 0, 0]))
    assert S.shape == (ROWS, 2, 2)
    assert abs(steps[0]) > 1e-5
    np.testing.assert_allclose(steps, steps[0], rtol=0.01)


def test_period():
    filter = reach(jgir.HInfinity(0.1, L=[[1.0, 2.0]]), "S", period=4).filter
    assert filter.periodic
    assert len(np.unique(filter.S)) == len(filter.S) == 4
    np.testing.assert_array_equal(filter.L, [[1.0, 2.0]])


def test_a_singular_start_becomes_definite():
    S = reach(jgir.HInfinity(0.1, np.ones((2, 2))), "S", diagonal=True).filter.S
    assert np.linalg.det(S) > 1e-4 * S[0, 0] * S[1, 1]
