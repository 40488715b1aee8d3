"""The search for a maximum, on small functions with the traits that real plants showed."""

import numpy as np
import pytest

from jgir._identify.learn import _minimize

NEGLIGIBLE = 1e-6


def counted(function):
    def loss(x):
        loss.points.append(x.copy())
        return function(x)

    loss.points = []
    return loss


def test_the_search_does_not_dwell_on_rounding_error():
    """A fine encoder leaves noise in the likelihood's last digits."""
    random = np.random.default_rng(0)
    loss = counted(
        lambda x: (x @ x + 1e-12 * random.normal(), 2 * x + 1e-7 * random.normal(size=len(x)))
    )
    x, _, converged = _minimize(loss, np.array([1.0, -2, 3]), 0, 100, NEGLIGIBLE)
    assert converged and np.abs(x).max() < 1e-5
    assert len(loss.points) < 45


@pytest.mark.parametrize("guess", [0.0, -18.0])
def test_a_scale_is_sought_across_a_plateau_but_not_far_past_its_optimum(guess):
    """Values of variance 2, of which 1 is known and the log of the other's root is sought."""

    def likelihood(x):
        variance = 1 + np.exp(2 * x)
        return (np.log(variance) + 2 / variance)[0], 2 * (variance - 1) * (
            variance - 2
        ) / variance**2

    loss = counted(likelihood)
    x, _, converged = _minimize(loss, np.array([guess]), 1, 100, NEGLIGIBLE)
    assert converged and abs(x[0]) < 1e-3
    assert np.max(loss.points) < 6
