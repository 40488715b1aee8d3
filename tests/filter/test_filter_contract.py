"""What every filter promises, a user's own included, and what `Robust` adds."""

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jgir

ROWS = 60
PLANT = oracles.random_plant(0)
Y, U = oracles.random_log(0, ROWS)


class Fading(jgir.AbstractFilter):
    """A filter as a user would write one."""

    def update(self, P, kalman, row):
        return kalman._replace(P=1.1 * kalman.P)


FILTERS = {
    "Kalman": jgir.Kalman(),
    "HInfinity": jgir.HInfinity(0.03),
    "Robust": jgir.Robust(jgir.HInfinity(0.03), clip=2.0),
    "own": Fading(),
}


def run(filter, y=Y, plant=PLANT):
    return jgir.run_filter(jgir.Model(**plant), filter, y, U)


@pytest.mark.parametrize("filter", FILTERS.values(), ids=FILTERS)
class TestContract:
    def test_rows_in_equal_rows_out(self, filter):
        result = run(filter)
        x = np.asarray(result.predicted_state)
        assert_array_equal(x[0], PLANT["x0"])
        assert_allclose(result.innovation, Y - x @ PLANT["C"].T - U @ PLANT["D"].T, atol=1e-12)
        assert_array_equal(result.filtered_state[5], x[5])

    def test_causal(self, filter):
        changed = np.where(np.arange(ROWS)[:, None] < 30, Y, 1.0)
        before, after = (np.asarray(run(filter, y).predicted_state) for y in (Y, changed))
        assert_array_equal(before[:31], after[:31])
        assert not np.allclose(before[31], after[31])

    def test_units_of_the_outputs_do_not_matter(self, filter):
        T = np.diag([1e-12, 1e9])
        scaled = {"C": T @ PLANT["C"], "D": T @ PLANT["D"], "R": T @ PLANT["R"] @ T}
        result = run(filter, Y * np.diag(T), PLANT | scaled | {"N": PLANT["N"] @ T})
        assert_allclose(result.whitened, run(filter).whitened, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", FILTERS)
def test_jit_vmap_and_grad(name):
    filter = FILTERS[name]

    def likelihood(arguments):
        plant = {name: arguments[name] for name in PLANT}
        result = run(filter, arguments["y"], plant)
        return result.log_likelihood, result.status

    arguments, overflowing = PLANT | {"y": Y}, Y.copy()
    overflowing[9, 0] = np.inf
    axes = dict.fromkeys(PLANT) | {"y": 0}
    mapped = jax.jit(jax.vmap(jax.value_and_grad(likelihood, has_aux=True), (axes,)))
    (values, status), gradient = mapped(PLANT | {"y": np.stack([Y, overflowing])})
    assert_allclose(values[0], run(filter).log_likelihood, rtol=1e-12)
    assert (status.cause[1], status.row[1]) == (jgir.Status.NOT_FINITE, 9)
    for name, direction in oracles.directions(0, arguments).items():
        expected = oracles.slope(lambda a: likelihood(a)[0], arguments, {name: direction})
        actual = np.vdot(np.asarray(gradient[name])[0], direction)
        assert_allclose(actual, expected, rtol=1e-5, err_msg=name)


class TestRobust:
    filter = FILTERS["Robust"]

    def quiet(self):
        return oracles.propagate(PLANT, PLANT["x0"], np.zeros((ROWS, 3)), np.zeros((ROWS, 2)), U)[0]

    def test_without_outliers_it_is_its_linear_filter(self):
        wide = jgir.Robust(jgir.HInfinity(0.03), clip=1e3)
        assert_allclose(run(wide).filtered_state, run(FILTERS["HInfinity"]).filtered_state, 1e-9)

    def test_an_outlier_has_bounded_influence(self):
        states = []
        for size in (1e3, 1e12):
            y = self.quiet()
            y[20, 0] += size
            result = run(self.filter, y)
            assert np.abs(result.whitened).max() <= 2
            states.append(result.filtered_state)
        assert_allclose(*states, atol=1e-9)

    @pytest.mark.parametrize("every", [ROWS, 2])
    def test_a_real_jump_does_not_lock_it_up(self, every):
        plant, w = PLANT | {"A": np.eye(3)}, np.zeros((ROWS, 3))
        w[10] = 1e4
        y = oracles.propagate(plant, plant["x0"], w, np.zeros((ROWS, 2)), U)[0]
        y[::every] = np.nan
        filter = jgir.Robust(jgir.HInfinity(0.0), clip=2.0)
        innovation = np.abs(run(filter, y, plant).innovation)
        assert innovation[13].max() > 1e3
        assert innovation[-1].max() < 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jgir.HInfinity(-1), "alpha must be 0 or more"),
        (lambda: jgir.HInfinity(np.nan), "alpha must be finite"),
        (lambda: jgir.HInfinity([[1, 2]]), "alpha must have shape .*a single number"),
        (lambda: jgir.HInfinity(1, S=[[1, 2], [2, 1]]), "S must be positive semidefinite"),
        (lambda: jgir.HInfinity(1, S=np.eye(3), L=np.eye(2, 3)), r"S must have shape \(2, 2\)"),
        (lambda: jgir.Robust(jgir.Kalman(), clip=0), "clip must be above 0"),
        (lambda: jgir.Robust(FILTERS["Robust"]), "Robust already"),
        (lambda: run(jgir.Kalman), "filter must be such as Kalman.*the class Kalman"),
        (lambda: run(jgir.HInfinity(1, S=np.eye(2))), r"S must have shape \(3, 3\)"),
        (lambda: run(jgir.HInfinity(1, L=np.eye(2))), "L must have one column for each"),
        (lambda: run(jgir.HInfinity(1, L=np.ones((7, 1, 3)))), "L varies over 7 rows"),
        (lambda: jgir.alpha_limits(jgir.Model(**PLANT), rows=9, y=Y), "rows or y, not both"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(jgir.InputError, match=message):
        build()
