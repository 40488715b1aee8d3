"""Each function on both sides of the size at which it changes method."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jgir._core import linalg as _linalg

SIZES = [4, _linalg.SMALL + 2]
seeds = st.integers(0, 2**31)
whiten, square_root = jax.jit(_linalg.whiten), jax.jit(_linalg.square_root)


@pytest.mark.parametrize("size", SIZES)
def test_products(size):
    A, B = np.random.default_rng(0).normal(size=(2, size, 3))
    assert_allclose(jax.jit(_linalg.dot)(A, B.T, A, B[0]), A @ B.T @ A @ B[0], atol=1e-12)


@pytest.mark.parametrize("size", SIZES)
@given(seed=seeds, rank=st.integers(0, 4))
def test_rank_and_factors_in_any_units(size, seed, rank):
    rng = np.random.default_rng(seed)
    root, units = rng.normal(size=(size, rank)), 10 ** rng.uniform(-12, 12, (size, 1))
    matrix = (units * root) @ (units * root).T
    W, kept = map(np.asarray, whiten(matrix))
    assert kept.sum() == rank
    assert_allclose(W @ matrix @ W.T, np.diag(kept), atol=1e-8)
    factor = np.asarray(square_root(matrix)) / units
    assert_allclose(factor @ factor.T, root @ root.T, atol=1e-8)


@pytest.mark.parametrize("size", [*SIZES, _linalg._MEDIUM + 1])
def test_definiteness(size):
    root = np.random.default_rng(0).normal(size=(size, size))
    check, matrix = jax.jit(_linalg.whiten_definite), root @ root.T
    W, definite = check(matrix)
    assert definite
    assert_allclose(W, np.linalg.inv(np.linalg.cholesky(matrix)), atol=1e-9)
    indefinite = matrix - 1.01 * np.linalg.eigvalsh(matrix)[0] * np.eye(size)
    for bad in (indefinite, np.ones((size, size)), matrix * np.nan):
        assert not check(bad)[1]


def test_spectral_radius():
    radius, rng = jax.jit(_linalg.log_spectral_radius), np.random.default_rng(0)
    for matrix in (*rng.normal(size=(10, 3, 3)), np.eye(3) + np.eye(3, k=1)):
        assert_allclose(radius(matrix), np.log(np.abs(np.linalg.eigvals(matrix)).max()), atol=1e-5)
    assert radius(np.eye(3, k=1)) < -10
