import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jgir

ROWS = 12
PLANT = oracles.random_plant(0, rows=ROWS)
MODEL = jgir.Model(**PLANT)
RNG = np.random.default_rng(0)
W, V, U = (RNG.normal(size=(ROWS, size)) for size in (3, 2, 1))
PSI, PHI = np.split(RNG.normal(size=(ROWS, 5, 2)), [3], axis=1)


def recorded(key, model, rows):
    return W, V


# With nothing to draw, a run compiles in a third of the time.
RECORDED = {"noise": recorded, "x0": PLANT["x0"]}


def test_the_plants_equations_with_a_fault_for_each_run():
    onsets, thetas, us = np.array([0, 4, 11]), RNG.normal(size=(3, 2)), np.stack([U, -U, 2 * U])
    fault = {"fault": jgir.Ramp(PSI, PHI), "onset": onsets, "theta": thetas}
    runs = jgir.simulate(MODEL, 0, runs=3, u=us, **RECORDED, **fault)
    for i in range(3):
        size = np.outer([oracles.SHAPES["Ramp"](k - onsets[i]) for k in range(ROWS)], thetas[i])
        w, v = W + (PSI @ size[..., None])[..., 0], V + (PHI @ size[..., None])[..., 0]
        y, x = oracles.propagate(PLANT, PLANT["x0"], w, v, us[i])
        assert_allclose(runs.y[i], y, atol=1e-10)
        assert_allclose(runs.x[i], x, atol=1e-10)


def test_feedback_adds_to_the_given_input():
    Kp, Ki = np.array([[0.2, -0.1]]), np.array([[0.01, 0.03]])
    run = jgir.simulate(MODEL, 0, u=U, controller=jgir.PI(Kp, Ki), **RECORDED)
    y, u = np.asarray(run.y), np.asarray(run.u)
    assert_allclose(y, oracles.propagate(PLANT, PLANT["x0"], W, V, u)[0], atol=1e-10)
    sensed = y - (PLANT["D"] @ u[..., None])[..., 0]
    assert_allclose(u, U - sensed @ Kp.T - (sensed.cumsum(0) - sensed) @ Ki.T, atol=1e-10)


def test_the_filter_whitens_what_the_simulator_draws():
    """A slip of one row in any matrix, or a wrong first state, would show here."""
    ys = jgir.simulate(MODEL, 0, runs=20_000, u=U).y
    white = jgir.run_filter_batch(MODEL, jgir.Kalman(), ys, np.tile(U, (len(ys), 1, 1))).whitened
    white = np.asarray(white).reshape(len(ys), -1)
    assert_allclose(white.T @ white / len(ys), np.eye(2 * ROWS), atol=0.04)


@pytest.mark.slow
def test_a_run_is_the_same_in_a_batch_of_any_size():
    drawn = {
        "onset": lambda key: jax.random.randint(key, (), 2, 9),
        "theta": lambda key: jax.random.normal(key, (3,)),
    }
    few, many = (jgir.simulate(MODEL, 1, runs=n, fault=jgir.Step(), **drawn) for n in (2, 131))
    assert_allclose(few.y, many.y[:2], atol=1e-12)
    assert set(many.onset.tolist()) == set(range(2, 9))
    assert len(set(many.theta[:, 0].tolist())) == 131
    assert_array_equal(many.u, 0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_so_it_is_for_other_kinds_of_key(kind):
    keys = jax.random.split(jax.random.key(0, impl=kind), 131)
    few, many = (jgir.simulate(MODEL, keys[0], runs=n).y for n in (2, 131))
    assert_allclose(few, many[:2], atol=1e-12)
    few, many = (jgir.simulate(MODEL, x).y for x in (keys[-2:], keys))
    assert_allclose(few, many[-2:], atol=1e-12)
    assert len(np.unique(many[:, 0, 0])) == 131


def test_gradient_with_singular_noise():
    def energy(a):
        model = jgir.Model(
            A=a["A"], C=[[1, 0]], Q=a["root"] @ a["root"].T, R=[[1]], P0=np.zeros((2, 2))
        )
        return (jgir.simulate(model, 0, rows=ROWS).y ** 2).sum()

    arguments = {"A": np.array([[0.5, 1], [0, 0.7]]), "root": np.array([[1.0], [2.0]])}
    both, direction = jax.jit(jax.value_and_grad(energy)), oracles.directions(0, arguments)
    actual = sum(np.vdot(part, direction[name]) for name, part in both(arguments)[1].items())
    assert_allclose(actual, oracles.slope(lambda a: both(a)[0], arguments, direction), rtol=1e-6)


CONSTANT = jgir.Model(A=[[1e9]], C=[[1]], Q=[[1]], R=[[1]], P0=[[1]])
STEP = {"fault": jgir.Step(), "onset": 3, "theta": np.ones(3)}
SILENT = {"fault": jgir.ChannelFault(MODEL, output=1, kinds="silent"), "onset": 3}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"key": 1.5}, "key must be a whole number"),
        ({"runs": 0}, "runs must be a whole number, 1 or more"),
        ({"rows": 5}, "A varies over 12 rows"),
        ({"u": U[:, 0]}, r"u must have shape \(12, 1\)"),
        ({"u": lambda key: U}, "u must be a rectangular array"),
        ({"x0": lambda key: PLANT["x0"]}, "x0 must be a rectangular array"),
        ({"fault": jgir.Step()}, "give all three or none"),
        (STEP | {"onset": 12}, "onset must be a row from 0 to 11"),
        (
            STEP | RECORDED | {"onset": lambda key: jax.random.randint(key, (), 12, 20)},
            "onset must be a row",
        ),
        (STEP | {"theta": [1, 2]}, r"theta must have shape \(3,\)"),
        (STEP | {"onset": [1, 2], "runs": 3}, r"onset must have shape \(3,\)"),
        ({"noise": jgir.noise.Gaussian}, "noise must be such as"),
        ({"noise": lambda key, model, rows: (V, W)}, "the noise's w must have shape"),
        (RECORDED | {"noise": lambda key, model, rows: (W, V * np.nan)}, "at row 0"),
        (SILENT | RECORDED | {"noise": lambda key, model, rows: (W, V * np.inf)}, "at row 0"),
        ({"controller": jgir.PI([[1]], [[1]])}, r"proportional must have shape \(1, 2\)"),
        ({"model": CONSTANT}, "rows must be given"),
        ({"model": CONSTANT, "u": U}, "neither B nor D"),
        ({"model": CONSTANT, "rows": 50}, "overflows at row 3"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(jgir.InputError, match=message):
        jgir.simulate(**{"model": MODEL, "key": 0} | arguments)


def test_a_silent_sensor_loses_its_values_from_each_runs_onset_and_nothing_else():
    onsets = [0, 4, 11]
    expected = np.array(jgir.simulate(MODEL, 0, runs=3, **RECORDED).y)
    for run, onset in enumerate(onsets):
        expected[run, onset:, 1] = np.nan
    assert_allclose(
        jgir.simulate(MODEL, 0, runs=3, **SILENT | RECORDED | {"onset": onsets}).y, expected
    )


def test_known_jax_arrays_may_be_closed_over_under_jit():
    onset, alpha, dof = jax.numpy.array([1, 2]), jax.numpy.asarray(0.5), jax.numpy.asarray(3.0)
    model = jgir.Model(A=[[0.5]], C=[[1.0]], Q=[[1.0]], R=[[1.0]], P0=[[1.0]])

    def build(key):
        fault = {"fault": jgir.Step(), "onset": onset, "theta": [1.0]}
        runs = jgir.simulate(model, key, rows=4, runs=2, noise=jgir.noise.StudentT(dof), **fault)
        return runs.y, jgir.HInfinity(alpha).alpha

    assert jax.eval_shape(build, jax.random.key(0))[0].shape == (2, 4, 1)
