"""Stepwise selection against one least-squares fit for each term that might go."""

import numpy as np
import pytest

from jgir._identify import equations


def thinned_by_refitting(table, terms, penalty):
    def cost(terms):
        X = np.column_stack([table[:, terms], np.ones(len(table))])
        errors = table[:, 0] - X @ np.linalg.lstsq(X, table[:, 0])[0]
        return len(table) * np.log(errors.var()) + penalty * len(terms)

    while terms:
        fewer = min(([t for t in terms if t != gone] for gone in terms), key=cost)
        if cost(fewer) > cost(terms):
            break
        terms = fewer
    return terms


@pytest.mark.parametrize("at_once", [1, 4, 64])
@pytest.mark.parametrize(("penalty", "any_left"), [(4.0, True), (1e4, False)])
def test_thinning_keeps_the_same_terms_in_blocks_of_any_size(
    monkeypatch, at_once, penalty, any_left
):
    monkeypatch.setattr(equations, "_CHANGES_AT_ONCE", at_once)
    rng = np.random.default_rng(0)
    table = rng.normal(size=(200, 22)).cumsum(axis=1)
    table[:, 0] = table[:, 5] - table[:, 6] + 0.3 * table[:, 17] + rng.normal(size=200)
    X = np.column_stack([table, np.ones(200)])
    fitted = equations.Regression(X.T @ X)
    expected = thinned_by_refitting(table, list(range(1, 22)), penalty)
    assert bool(expected) == any_left
    assert fitted._thin(0, np.arange(1, 22), penalty).tolist() == expected
