import jax
import numpy as np
import pytest
from design_cases import dense_table, varying_plant

import jgir

FAULTS = [
    jgir.Step(state=[[0], [1]]),
    jgir.Step(state=[[0], [1]]),
    jgir.Step(sensor=[[1], [0]]),
    jgir.Step(sensor=[[0], [1]]),
]
TABLE = [
    [4.2069, 0, 0, 3.0357, 1.6544],
    [4.2069, 0, 0, 3.0357, 1.6544],
    [2.4674, 2, 2, 0, 1.6544],
    [3.8698, 2, 2, 3.0357, 0],
]


def eriksson():
    noise = {"Q": np.diag([0, 0.1]), "R": np.diag([1, 0.5]), "P0": np.eye(2)}
    return jgir.Model(A=[[1, 1], [-1, 1]], C=[[1, 0], [1, 0]], **noise)


@pytest.mark.parametrize("x64", [True, False])
def test_the_published_example(x64):
    with jax.enable_x64(x64):
        faults = jax.tree.map(lambda x: np.asarray(x, float if x64 else "f4"), FAULTS)
        found = jgir.distinguishability(eriksson(), dict(zip("abcd", faults, strict=True)), rows=6)
    np.testing.assert_allclose(found, TABLE, atol=5e-5)
    np.testing.assert_array_equal(found == 0, np.equal(TABLE, 0))


def test_units_and_the_prior_do_not_matter():
    model, x, y = eriksson(), np.diag([1e6, 1e-5]), np.diag([1e-7, 1e4])
    inverse = np.linalg.inv(x)
    scaled = jgir.Model(
        A=x @ model.A @ inverse,
        C=y @ model.C @ inverse,
        Q=x @ model.Q @ x,
        R=y @ model.R @ y,
        P0=0 * x,
    )
    faults = [jgir.Step(state=x[:, 1:])] * 2 + [jgir.Step(sensor=y[:, [i]]) for i in (0, 1)]
    np.testing.assert_allclose(jgir.distinguishability(scaled, faults, rows=6), TABLE, atol=5e-5)


@pytest.mark.slow
def test_an_unstable_plant_keeps_its_digits_over_many_rows():
    # Against f1, only the sensors' difference is left: 1 / (2 (1 + 0.5)) for each row.
    found = jgir.distinguishability(eriksson(), FAULTS, rows=150)
    np.testing.assert_allclose(found[2:, 1:3], 50)
    assert not found[:2, 1:3].any()


def test_varying_matrices_and_every_shape_match_the_definition():
    model, rng = varying_plant(12), np.random.default_rng(1)
    faults = [
        jgir.Ramp(state=rng.normal(size=(12, 3, 1))),
        jgir.Step(state=rng.normal(size=(3, 1)), sensor=rng.normal(size=(12, 3, 1))),
        jgir.Impulse(sensor=[[0.0], [1.0], [0.0]]),
        jgir.Step(sensor=rng.normal(size=(3, 2))),
    ]
    found = jgir.distinguishability(model, faults, rows=9)
    np.testing.assert_allclose(found, dense_table(model, faults, 9), rtol=1e-7, atol=1e-9)
    assert (found[:, 0] > 0).all()


def test_a_mode_that_cancels_in_the_sensors_is_unseen_and_hides_nothing():
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    model = eriksson().replace(A=turn @ np.diag([0.9, 0.3]) @ turn.T, C=turn.T[[0, 0]])
    faults = [jgir.Step(state=turn[:, [1]]), jgir.Step(state=turn[:, [0]]), *FAULTS[2:]]
    found = jgir.distinguishability(model, faults, rows=6)
    assert not found[0].any()
    np.testing.assert_allclose(found[:, 1], found[:, 0])
    np.testing.assert_allclose(found[1:, 0], dense_table(model, faults, 6)[1:, 0])


@pytest.mark.parametrize(
    ("model", "faults", "rows", "message"),
    [
        (eriksson, FAULTS[0], 6, "a list of one or more"),
        (eriksson, {"a": jgir.Step}, 6, "fault 'a' must be"),
        (eriksson, [jgir.Step(sensor=[[1.0]])], 6, "fault 0: .*2 outputs"),
        (eriksson, FAULTS, 10_000, "fewer rows"),
        (lambda: varying_plant(4), [jgir.Step()], 6, "A varies over only 4"),
        (lambda: eriksson().replace(R=np.zeros((2, 2))), FAULTS, 6, "no noise"),
    ],
)
def test_refusals(model, faults, rows, message):
    with pytest.raises(jgir.InputError, match=message):
        jgir.distinguishability(model(), faults, rows=rows)


@pytest.mark.slow
def test_healthy_rows_reveal_a_bias_on_an_integrator():
    """It is the difference of two means. A push on the state could do the same, a row later."""
    model = jgir.Model(A=[[1.0]], C=[[1.0]], Q=[[0.0]], R=[[1.0]], P0=[[1.0]])
    faults = [jgir.Step(sensor=[[1.0]]), jgir.Impulse()]
    assert jgir.distinguishability(model, faults, rows=6)[0, 0] == 0
    table = jgir.distinguishability(model, faults, rows=6, before=3)
    np.testing.assert_allclose(table[0], [0.5 / (1 / 6 + 1 / 3), 0, 0.5 / (1 + 1 / 3)])
    (chosen,) = jgir.choose_sensors(model, faults[:1], rows=6, size=3.0)
    assert chosen.distinguishability[0, 0] == pytest.approx(0.5 / (1 / 6 + 1 / 6))
