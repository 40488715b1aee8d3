import jax
import numpy as np
import pytest
import statsmodels.api as sm

import jgir
from jgir._identify import learn, unknowns
from jgir._identify.learn import log_likelihood_and_gradient
from jgir._plant.sample import Logs

NILE = sm.datasets.nile.load_pandas().data["volume"].to_numpy(float)[:, None]
ENOUGH_STEPS = 60


def level(Q, R, unit=1.0):
    """The local level, with y in another `unit` and the state in its own."""
    return jgir.Model(A=[[1]], C=[[unit]], Q=[[Q]], R=[[R * unit**2]], x0=[1120], P0=[[1e9]])


class Reference(sm.tsa.statespace.MLEModel):
    """The local level in statsmodels, with Q, R and optionally A unknown."""

    def __init__(self, y):
        known = {"initial_state": [1120], "initial_state_cov": [[1e9]]}
        super().__init__(y, k_states=1, initialization="known", **known)
        self["design", 0, 0] = self["selection", 0, 0] = self["transition", 0, 0] = 1

    def update(self, params, **options):
        self["state_cov", 0, 0], self["obs_cov", 0, 0] = params[:2]
        if len(params) == 3:
            self["transition", 0, 0] = params[2]


@pytest.mark.parametrize(
    ("Q", "R", "unit"),
    [(1, 1, 1), (1e-12, 1e12, 1), (1e12, 1e-9, 1), (0, 0, 1), (1, 1, 1e-9), (1, 1, 1e9)],
)
def test_nile_from_any_guess_in_any_units(Q, R, unit):
    found = jgir.refine(level(Q, R, unit), NILE * unit, steps=ENOUGH_STEPS)
    assert found.converged
    variances = [found.model.Q[0, 0], found.model.R[0, 0] / unit**2]
    np.testing.assert_allclose(variances, [1469.1, 15099], rtol=1e-3)
    expected = Reference(NILE).loglike(np.array(variances)) - 100 * np.log(unit)
    np.testing.assert_allclose(found.log_likelihood, expected, rtol=1e-9)


def test_dynamics_with_missing_values_match_statsmodels():
    y = NILE.copy()
    y[[5, 20, 21, 22, 70]] = np.nan
    options = {"method": "nm", "maxiter": 2000, "xtol": 1e-6, "ftol": 1e-12, "disp": False}
    expected = Reference(y).fit([1000, 10000, 0.99], return_params=True, **options)
    found = jgir.refine(level(1, 1).replace(A=[[0.5]]), y, free=("A", "Q", "R")).model
    np.testing.assert_allclose([found.Q[0, 0], found.R[0, 0], found.A[0, 0]], expected, rtol=1e-3)


def test_a_float32_model_is_refined_under_strict_promotion():
    guess = jax.tree.map(lambda M: M.astype(np.float32), level(1, 1))
    with jax.numpy_dtype_promotion("strict"):
        found = jgir.refine(guess, NILE.astype(np.float32))
    assert found.model.Q.dtype == np.float32
    np.testing.assert_allclose(found.model.Q, [[1469.1]], rtol=1e-3)


@pytest.mark.slow
def test_float32_models_are_searched_in_float64():
    with jax.enable_x64(False):
        found = jgir.refine(level(1, 1), NILE.astype(np.float32))
    assert found.converged and found.model.Q.dtype == np.float32
    np.testing.assert_allclose(found.model.Q, [[1469.1]], rtol=1e-3)


@pytest.mark.parametrize(
    ("y", "steps"),
    [(NILE, 1), pytest.param(np.full((100, 1), 1120.0), ENOUGH_STEPS, marks=pytest.mark.slow)],
)
def test_no_maximum_is_reported(y, steps):
    with pytest.warns(jgir.ModelWarning, match="did not converge"):
        assert not jgir.refine(level(1, 1), y, steps=steps).converged


@pytest.mark.slow
def test_many_unknowns_use_limited_memory(monkeypatch):
    monkeypatch.setattr(learn, "_MOST_DENSE", 0)
    found = jgir.refine(level(1, 1), NILE)
    assert found.converged
    np.testing.assert_allclose(found.model.Q, [[1469.1]], rtol=1e-3)


@pytest.mark.slow
def test_runs_with_unlike_gaps_add_up():
    ys = np.stack([NILE, NILE[::-1]])
    ys[0, 3] = ys[1, 50:60] = np.nan
    found = jgir.refine(level(1469, 1), ys, free="R")
    assert found.model.Q[0, 0] == 1469
    R = float(found.model.R[0, 0])
    low, top, high = (
        sum(Reference(y).loglike(np.array([1469, R * factor])) for y in ys)
        for factor in (0.999, 1, 1.001)
    )
    assert top > max(low, high)
    np.testing.assert_allclose(found.log_likelihood, top, rtol=1e-9)


def test_any_point_keeps_fixed_entries_and_valid_covariances():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(5, 5))
    joint, A = root @ root.T, np.tile(np.eye(3), (4, 1, 1))
    A[:, 0, 1] = np.arange(4)
    noise = {"Q": joint[:3, :3], "R": joint[3:, 3:], "N": joint[:3, 3:]}
    model = jgir.Model(A=A, C=np.eye(2, 3), P0=np.eye(3), **noise)
    free = {
        "A": "diagonal",
        "Q": [[1, 0, 1], [0, 0, 0], [1, 0, 1]],
        "R": "diagonal",
        "x0": [0, 1, 0],
    }
    masks = unknowns.as_masks(model, free)
    units = unknowns.natural_units(model, Logs(rng.normal(size=(1, 4, 2)), None))
    build, start, _ = unknowns.parametrize(model, masks, units)
    moved = jax.jit(build.__call__)(jax.tree.map(lambda x: 3 * rng.normal(size=x.shape), start))
    for name, mask in (masks | {"N": False}).items():
        changed = np.asarray(getattr(moved, name) != getattr(model, name))
        np.testing.assert_array_equal(changed, np.broadcast_to(mask, changed.shape))
    assert np.linalg.eigvalsh(np.block([[moved.Q, moved.N], [moved.N.T, moved.R]]))[0] > 0


@pytest.mark.slow
def test_a_learned_drift_is_as_likely_as_the_exact_one():
    plant = jgir.Model(A=[[0.5]], C=[[1]], Q=[[0]], R=[[0.04]], P0=[[0.1]])
    exact = jgir.add_disturbance(plant, state=[[0.1]], correlation=[[-0.9]])
    ys, fresh = jgir.simulate(exact, 0, rows=100, runs=80).y.reshape(2, 40, 100, 1)
    guess = plant.replace(Q=[[1e4]], R=[[1e-6]])
    found = jgir.learn_disturbance(guess, ys, acts_on="state", pole=None, starts=2)
    assert found.converged and found.model.disturbances == 1
    np.testing.assert_allclose(np.abs(found.disturbance["state"]), [[0.1]], rtol=0.1)
    np.testing.assert_allclose(found.disturbance["pole"], [1], atol=0.005)
    learned, best = (
        log_likelihood_and_gradient(m, Logs(fresh[None], None))[0] for m in (found.model, exact)
    )
    assert learned > best - 10
    rebuilt = jgir.add_disturbance(found.plant, **found.disturbance)
    jax.tree.map(np.testing.assert_allclose, rebuilt, found.model)


@pytest.mark.parametrize(
    ("changes", "free", "message"),
    [
        ({}, (), "at least one"),
        ({}, ["S"], "free must name some of"),
        ({}, "B", "Give it a first guess"),
        ({}, "N", "together with both its variances"),
        ({}, {"Q": [[1469.0]]}, "mask of True and False"),
        ({}, {"A": [True, False]}, r"shape \(1, 1\)"),
        ({"A": np.linspace(0, 1, 100)[:, None, None]}, "A", "vary with the row"),
        ({"R": np.ones((100, 1, 1))}, ("Q", "R", "N"), "R varies with the row"),
        ({"A": np.ones((7, 1, 1))}, "Q", "varies over 7 rows"),
    ],
)
def test_bad_unknowns_are_explained(changes, free, message):
    with pytest.raises(jgir.InputError, match=message):
        jgir.refine(level(1, 1).replace(**changes), NILE, free=free)


def test_bad_logs_and_options_are_explained():
    with pytest.raises(jgir.InputError, match="under two values in column 0"):
        jgir.refine(level(1, 1), NILE * np.nan)
    with pytest.raises(jgir.InputError, match="outside jit"):
        jax.jit(lambda y: jgir.refine(level(1, 1), y))(NILE)
    with pytest.raises(jgir.InputError, match="acts_on must be"):
        jgir.learn_disturbance(level(1, 1), NILE, acts_on="input")
    with pytest.raises(jgir.FilterError, match="singular"):
        jgir.refine(level(0, 0), NILE, free="A")
