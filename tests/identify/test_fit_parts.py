import itertools

import numpy as np
import scipy.signal
import scipy.stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.stattools import acf

from jgir._filter.health import innovation_health
from jgir._identify.equations import Regression
from jgir._identify.noise import fit_noise


def test_selection_matches_a_search_over_all_subsets():
    random = np.random.default_rng(0)
    table = random.standard_normal((400, 8)) + 0.7 * random.standard_normal((400, 1)) + 3
    table[:, 0] += table[:, [2, 5, 6]] @ [1.0, -0.6, 0.5]

    def least_squares(terms):
        X = np.column_stack([table[:, terms], np.ones(400)])
        return np.linalg.lstsq(X, table[:, 0])[:2]

    subsets = [list(s) for size in range(8) for s in itertools.combinations(range(1, 8), size)]
    best = min(subsets, key=lambda s: 400 * np.log(least_squares(s)[1][0]) + 10 * len(s))
    X = np.column_stack([table, np.ones(400)])
    regression = Regression(X.T @ X)
    terms = regression.select(0, np.arange(1, 8), 10.0, 8)
    assert sorted(terms) == best
    np.testing.assert_allclose(-regression.solve(0, terms)[[*best, -1]], least_squares(best)[0])


def test_noise_is_split_into_its_white_and_slow_parts():
    white, steps = np.random.default_rng(1).standard_normal((2, 50_000))
    assert fit_noise(white, 0.0, None).pole == 0
    slow = fit_noise(white + scipy.signal.lfilter([0.1], [1, -0.99], steps), 0.0, None)
    np.testing.assert_allclose([slow.white, slow.slow, slow.pole], [1.0, 0.01, 0.99], rtol=0.35)
    walk = fit_noise(white + np.cumsum(0.05 * steps), 0.0, 500)
    np.testing.assert_allclose([walk.white, walk.slow, walk.pole], [1.0, 0.0025, 1.0], rtol=0.1)


def test_health_matches_statsmodels():
    series = scipy.signal.lfilter([1], [1, -0.1], np.random.default_rng(2).standard_normal(800))
    series[[100, 500]] = 9.0
    series -= series.mean()
    health = innovation_health(series[:, None])
    np.testing.assert_allclose(health.variance, series.var())
    np.testing.assert_allclose(health.correlation, np.abs(acf(series, nlags=20)[1:]).max())
    np.testing.assert_allclose(health.whiteness, acorr_ljungbox(series, lags=[20]).lb_pvalue)
    np.testing.assert_allclose(health.outliers, 2 / 800)
    np.testing.assert_allclose(health.kurtosis, scipy.stats.kurtosis(series, fisher=False))


def test_whiteness_keeps_its_level_with_gaps():
    random = np.random.default_rng(3)
    whitened = np.where(random.random((600, 500)) < 0.4, np.nan, random.standard_normal((600, 500)))
    whitened[:, 0] = np.nan
    health = innovation_health(whitened)
    assert np.isnan([numbers[0] for numbers in health]).all()
    assert 0.02 < (health.whiteness[1:] < 0.05).mean() < 0.09
