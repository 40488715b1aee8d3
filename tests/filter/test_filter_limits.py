"""alpha's three limits, what happens past each, and what must not count as a failure."""

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jgir
from jgir import Status

ROWS = 400
PAPER = oracles.paper_plant()
VARYING = PAPER | {"A": np.tile(PAPER["A"], (ROWS, 1, 1))}
QUIET = np.zeros((ROWS, 1))
both_kinds = pytest.mark.parametrize("plant", [PAPER, VARYING], ids=["constant", "varying"])


def run(plant, alpha, y=QUIET):
    return jgir.run_filter(jgir.Model(**plant), jgir.HInfinity(alpha), y, QUIET, covariances=True)


def reference(alpha, plant=PAPER, y=QUIET):
    return oracles.run_filter(plant, y, QUIET, alpha)


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def test_limits_of_the_papers_example():
    limits = jgir.alpha_limits(jgir.Model(**PAPER), rows=ROWS)
    bound, stable, defined = map(float, (limits.bound, limits.stable, limits.defined))
    assert_allclose([bound, stable, defined], [36.79, 65.66, 110.2], rtol=5e-4)
    for factor, inside in ((0.999, True), (1.001, False)):
        assert reference(bound * factor).bound_holds.all() == inside
        assert (radius(reference(stable * factor).error_transition[-1]) < 1) == inside
        assert reference(defined * factor).defined.all() == inside


@pytest.mark.slow
def test_limits_follow_p0_and_missing_values():
    wide = PAPER | {"P0": np.eye(2)}
    limits = jgir.alpha_limits(jgir.Model(**wide), rows=ROWS)
    assert limits.bound < limits.defined <= 1
    assert reference(0.999 * float(limits.bound), wide).bound_holds.all()
    assert not reference(1.001 * float(limits.bound), wide).bound_holds.all()
    y = QUIET.copy()
    y[100:103] = np.nan
    defined = float(jgir.alpha_limits(jgir.Model(**PAPER), y=y).defined)
    assert reference(0.999 * defined, y=y).defined.all()
    assert not reference(1.001 * defined, y=y).defined.all()
    with pytest.raises(jgir.FilterError, match="Missing values lower this limit"):
        run(PAPER, 60.0, y)


@pytest.mark.parametrize("alpha", [10.0, 36.7, 36.9, 60.0])
def test_the_bound_holds_exactly_when_the_worst_case_gain_obeys_it(alpha):
    result = run(PAPER, alpha)
    excess = alpha * oracles.worst_case_gain(PAPER, np.asarray(result.gain[:200]))
    assert result.status.ok
    assert bool(result.status.bound_holds) == (excess < 1) == (alpha < 36.79)
    if alpha == 60:
        assert 30 < excess < 40


@both_kinds
def test_past_the_bound_the_filter_runs_and_names_the_row(plant):
    result = run(plant, 65.0)
    assert result.status.ok
    assert int(result.status.bound_row) == np.argmin(reference(65.0).bound_holds)


@both_kinds
@pytest.mark.parametrize(("alpha", "cause"), [(70.0, "unstable"), (120.0, "undefined")])
def test_past_the_other_limits_it_raises_with_an_alpha_that_works(plant, alpha, cause):
    with pytest.raises(jgir.FilterError, match=rf"row \d+.*{cause}.*largest alpha") as failure:
        run(plant, alpha)
    largest = failure.value.largest_alpha
    # Without a constant model there is no exact test, and slow growth needs rows to show.
    assert 65.6 < largest < (65.7 if plant is PAPER else 68)
    assert run(plant, largest).status.ok
    if cause == "undefined":
        assert failure.value.row == np.argmin(reference(alpha).defined)


def test_a_large_p0_fails_at_row_0_and_says_so():
    with pytest.raises(jgir.FilterError, match=r"row 0.*smaller P0") as failure:
        run(PAPER | {"P0": np.eye(2)}, 1.01)
    assert 0.5 < failure.value.largest_alpha <= 1


@both_kinds
@pytest.mark.slow
def test_under_jit_and_vmap_failure_is_a_status(plant):
    result = jax.jit(jax.vmap(lambda a: run(plant, a)))(np.array([30, 60, 70, 120, np.nan]))
    status = result.status
    assert_array_equal(status.cause[:4], [Status.OK, Status.OK, Status.UNSTABLE, Status.UNDEFINED])
    assert not status.ok[4]
    assert_array_equal(status.bound_holds[:2], [True, False])
    for innovation, ok, row in zip(
        np.asarray(result.innovation), status.ok, status.row, strict=True
    ):
        assert_array_equal(
            np.isnan(innovation[:, 0]), np.arange(ROWS) >= (ROWS if ok else int(row))
        )


def test_instability_that_starts_late_is_caught():
    # A faster unstable mode lowers the limit, from row 200 on.
    late = np.arange(ROWS)[:, None, None] >= 200
    plant = VARYING | {"A": np.where(late, PAPER["A"] * [[1, 1], [1, 1.2]], PAPER["A"])}
    expected = reference(60.0, plant)
    assert expected.defined.all()
    assert radius(expected.error_transition[199]) < 1 < radius(expected.error_transition[-1])
    with pytest.raises(jgir.FilterError, match="unstable") as failure:
        run(plant, 60.0)
    assert failure.value.row > 200


@jax.jit
def status_across_gaps(alpha, y):
    """S is 0 on the rows that are missing, or the recursion would be undefined there."""
    filter = jgir.HInfinity(alpha, S=(y == y).astype(float)[:, :, None] * np.eye(2)[None])
    return jgir.run_filter(jgir.Model(**VARYING), filter, y, QUIET).status


@pytest.mark.parametrize("every", [8, 20])
def test_regular_gaps_do_not_hide_instability(every):
    y = QUIET.copy()
    y[::every] = np.nan
    for alpha, cause in ((60.0, Status.OK), (70.0, Status.UNSTABLE)):
        transitions = reference(alpha * np.isfinite(y[:, 0]), y=y).error_transition
        assert (radius(np.linalg.multi_dot(transitions[:-81:-1])) > 1) == (cause != Status.OK)
        assert status_across_gaps(alpha, y).cause == cause


class TestOtherCauses:
    def test_an_unseen_unstable_mode(self):
        with pytest.raises(jgir.FilterError, match="sensors see every unstable mode") as failure:
            run(PAPER | {"A": np.diag([0.5, 1.2])}, 0.0)
        assert failure.value.largest_alpha is None

    def test_a_singular_innovation_covariance(self):
        with pytest.raises(jgir.FilterError, match=r"row 0.*singular"):
            run(PAPER | {"R": [[0.0]], "P0": np.zeros((2, 2))}, 0.0)

    def test_overflow(self):
        with pytest.raises(jgir.FilterError, match=r"row 0.*not finite"):
            run(PAPER, 0.0, QUIET + 1e308)


def four_states(A, C=None, Q=None, P0=None):
    given = {"C": np.eye(2, 4) if C is None else C, "Q": np.eye(4) if Q is None else Q}
    return given | {"A": np.array(A, float), "R": np.eye(2), "P0": np.eye(4) if P0 is None else P0}


def unseen(block, **changes):
    A = np.diag([0.5, 0.9, 0, 0])
    A[2:, 2:] = block
    return four_states(A, **changes)


def rescaled(plant, units):
    T, inverse = np.diag(units), np.diag(1 / np.array(units))
    scaled = {name: T @ plant[name] @ T for name in ("Q", "P0")}
    return plant | scaled | {"A": T @ plant["A"] @ inverse, "C": plant["C"] @ inverse}


NO_NOISE = np.diag([1.0, 1, 0, 0])
TURN = np.array([[np.cos(0.01), np.sin(0.01)], [-np.sin(0.01), np.cos(0.01)]])
UNSTABLE = four_states(np.diag([1.2, 1.1, 0.5, 0.9]) + np.eye(4, k=2))
SLOW = four_states(0.99 * np.eye(4) + 0.01 * np.eye(4, k=1), Q=1e-6 * np.eye(4))
HEALTHY = {
    "unseen constant": (unseen(np.eye(2), Q=NO_NOISE), None),
    "unseen random walk": (unseen(np.eye(2)), None),
    "unseen trend": (unseen([[1, 1], [0, 1]]), None),
    "unseen known trend": (unseen([[1, 1], [0, 1]], Q=NO_NOISE, P0=NO_NOISE), None),
    "unseen oscillation": (rescaled(unseen(TURN), [1, 1, 1e6, 1e-6]), None),
    "large transient": (unseen([[0.98, 1e6], [0, 0.98]], Q=NO_NOISE, P0=NO_NOISE), None),
    "seen constants": (four_states(np.eye(4) + np.eye(4, k=2), Q=np.zeros((4, 4))), None),
    "badly scaled units": (rescaled(SLOW, [1e9, 1e3, 1e-3, 1e-9]), None),
    "long gap": (UNSTABLE, np.s_[300:450]),
    "gap at the start": (UNSTABLE, np.s_[:150]),
    "gap at the end": (UNSTABLE, np.s_[-150:]),
    "one channel missing for long": (UNSTABLE, np.s_[300:600, 1]),
    "one channel missing to the end": (UNSTABLE, np.s_[-300:, 1]),
    "nine rows in ten missing": (UNSTABLE, np.arange(2000) % 10 > 0),
    "most values missing": (UNSTABLE, np.random.default_rng(0).random((2000, 2)) < 0.9),
    "all values missing": (unseen(np.eye(2)), np.s_[:]),
}


@pytest.mark.parametrize("name", HEALTHY)
def test_no_failure(name):
    (plant, gap), y = HEALTHY[name], np.random.default_rng(0).normal(size=(2000, 2))
    if gap is not None:
        y[gap] = np.nan
    result = jgir.run_filter(jgir.Model(**plant), jgir.Kalman(), y)
    assert_array_equal(np.isfinite(result.whitened), np.isfinite(y))


def test_a_varying_plant_may_be_unstable_or_blind_for_a_while():
    A, C = np.tile(unseen(0.5 * np.eye(2))["A"], (ROWS, 1, 1)), np.tile(np.eye(2, 4), (ROWS, 1, 1))
    A[50:70, 3, 3], A[:, 0, 0], C[200:320] = 1.5, 1.2, 0
    result = jgir.run_filter(jgir.Model(**four_states(A, C)), jgir.Kalman(), np.ones((ROWS, 2)))
    assert np.isfinite(result.whitened).all()
