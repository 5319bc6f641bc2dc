"""The largest of many t ratios: its draws, and its use to find a responsive covariate."""

import numpy as np
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import stats

from jaxgmm.core.inference.adjustment import largest_t
from jaxgmm.core.inference.wald import normal_draws, sup_t_width


@pytest.mark.parametrize("size", [40, 520])
def test_draws_have_a_singular_correlation_entry_by_entry(rng, size):
    loadings = rng.normal(size=(size, 7))
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    loadings[3] = 0  # as for a response that is restricted
    correlation = loadings @ loadings.T
    draws = next(normal_draws(correlation, rng))
    assert draws.T @ draws / len(draws) == approx(correlation, abs=5 * (2 / len(draws)) ** 0.5)
    assert np.linalg.matrix_rank(draws, tol=1e-2) == 7


@pytest.mark.parametrize("copies", [1, 2])
def test_a_sup_t_width_over_independent_estimates_and_their_copies_is_sidaks(copies):
    independent = 300
    correlation = np.kron(np.eye(independent), np.ones((copies, copies)))
    covered = (1 - 2 * stats.norm.sf(sup_t_width(correlation, 0.95))) ** independent
    assert covered == approx(0.95, abs=0.003)  # four standard errors of the draws


def lagged(series, lag):
    return np.pad(series, (lag, 0))[: len(series)]


@pytest.mark.parametrize("responds_at", [1, 9, 30])
def test_the_largest_t_on_earlier_scores_is_that_of_a_regression_on_each(rng, responds_at):
    lags = 12
    scores = rng.standard_t(5, (2, 200))
    covariate = 0.3 * lagged(scores[1], responds_at) + rng.normal(size=200)
    own_past = np.column_stack([lagged(covariate, j) for j in range(1, 5)])[4:]
    innovation = sm.OLS(covariate[4:], own_past).fit().resid
    ratios = []
    for score in scores:
        each = [lagged(score, j)[4:] for j in range(1, lags + 1)]
        for earlier in [*each, sum(one / j for j, one in enumerate(each, 1))]:
            left = sm.OLS(earlier, own_past).fit().resid
            unexplained = 1 - sm.OLS(innovation, left).fit().rsquared
            variance = (left**2 @ innovation**2) * unexplained
            ratios.append(abs(left @ innovation) / variance**0.5)
    assert largest_t(covariate, scores, lags) == approx(max(ratios), rel=1e-10)


def test_a_score_that_the_covariates_own_past_explains_raises_no_alarm(rng):
    covariate = rng.normal(size=300)
    with np.errstate(all="ignore"):
        assert largest_t(covariate, covariate[None], 4) < 1e-3
        assert largest_t(covariate, np.zeros((1, 300)), 4) == 0
