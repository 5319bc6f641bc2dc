"""Gaps, bandwidth rules and prewhitening."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import bartlett, same
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.core.covariance import Pilot, Rows
from jaxgmm.core.covariance.interface import smoothed

N = 60
FIRM, YEAR = np.arange(N) % 7, np.arange(N) // 5


def test_gaps_keep_their_distance(rng):
    times = np.sort(rng.choice(100, N, replace=False))
    series = rng.standard_normal((2, N))
    long_run = jg.HAC(lags=5).bind(Rows(N, times))
    assert_allclose(long_run.variance(series), series @ bartlett(times, 5) @ series.T)
    assert_allclose(smoothed(long_run, series), series @ bartlett(times, 5))


def test_a_large_mean_costs_no_digits_in_a_long_series(rng):
    scores = rng.standard_normal((300_000, 2))
    expected = sm.stats.sandwich_covariance.S_hac_simple(scores - scores.mean(0), 30) / len(scores)
    assert_allclose(
        jg.core.long_run_cov(scores + 1e6, jg.HAC(lags=30, center=True)), expected, atol=1e-8
    )
    plain = sm.stats.sandwich_covariance.S_hac_simple(scores + 1e6, 30) / len(scores)
    assert_allclose(jg.core.long_run_cov(scores + 1e6, jg.HAC(lags=30)), plain, rtol=1e-12)


def persistent(rng, n=400):
    from scipy.signal import lfilter

    return lfilter([1], [1, -0.6], rng.standard_normal((n, 2)), axis=0) * [1, 3]


def test_prewhitening_recolours_a_var(rng):
    scores = persistent(rng)
    var = np.linalg.lstsq(scores[:-1], scores[1:], rcond=None)[0]
    innovations, recolor = scores[1:] - scores[:-1] @ var, np.linalg.inv(np.eye(2) - var.T)
    expected = recolor @ innovations.T @ bartlett(399, 3) @ innovations @ recolor.T / 400
    assert_allclose(jg.core.long_run_cov(scores, jg.HAC(lags=3, prewhiten=True)), expected)


def test_bandwidth_rules_follow_the_papers(rng):
    scores = persistent(rng)
    fits = [sm.OLS(x[1:], sm.add_constant(x[:-1])).fit() for x in scores.T]
    rho, s4 = np.array([(fit.params[1], fit.ssr**2) for fit in fits]).T
    alpha = (4 * rho**2 * s4 / (1 - rho) ** 8).sum() / (s4 / (1 - rho) ** 4).sum()
    found = jg.HAC(kernel="qs", bandwidth="andrews").bind(Rows(400), Pilot(scores.T)).bandwidth
    assert_allclose(found, 1.3221 * (400 * alpha) ** 0.2)

    total = scores.sum(1)
    sigma = np.correlate(total, total, "full")[399:405]  # floor(4 * 4^(2/9)) = 5 lags
    ratio = 2 * np.arange(6) @ sigma / (2 * sigma.sum() - sigma[0])
    assert_allclose(
        jg.HAC().bind(Rows(400), Pilot(scores.T)).bandwidth, 1.1447 * (400 * ratio**2) ** (1 / 3)
    )


@pytest.mark.parametrize(
    "cov", [jg.HAC(), jg.HAC(kernel="qs", bandwidth="andrews", prewhiten=True)]
)
def test_automatic_settings_trace(cov, rng, x64):
    scores = persistent(rng)
    assert_allclose(
        jax.jit(lambda x: jg.core.long_run_cov(x, cov))(scores), jg.core.long_run_cov(scores, cov)
    )


def test_traced_cluster_labels(rng, x64):
    scores = rng.standard_normal((N, 2))
    found = jax.jit(lambda a, b: jg.core.long_run_cov(scores, jg.Cluster((a, b))))(FIRM * 10, YEAR)
    assert_allclose(found, scores.T @ np.maximum(same(FIRM), same(YEAR)) @ scores / N)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: jg.HAC(lags=-1), "whole number"),
        (lambda: jg.Cluster("firm", "year"), "are a pair"),
        (lambda: jg.Robust("HC1"), "True or False"),
        (lambda: jg.HAC(lags=2, bandwidth=3), "not both"),
        (lambda: jg.HAC(kernel="tukey"), "bartlett"),
        (lambda: jg.HAC(kernel=abs), "own kernel"),
        (lambda: jg.core.long_run_cov(np.ones((9, 2)), jg.HAC(lags=2, kernel=abs)), "equal 1 at 0"),
        (lambda: jg.core.long_run_cov(np.ones((9, 2)), "robust"), "not a covariance"),
        (lambda: jg.core.long_run_cov(np.ones((9, 2)), jg.Homoskedastic()), "iv"),
        (lambda: jg.core.long_run_cov(np.full((9, 2), np.nan), jg.Robust()), "not finite"),
    ],
)
def test_bad_choices_are_explained(make, words):
    with pytest.raises(jg.InputError, match=words):
        make()


def test_prewhitening_counts_an_absent_period_as_a_zero(rng):
    scores, cov = persistent(rng) * (rng.random((400, 1)) < 0.7), jg.HAC(prewhiten=True, lags=3)
    times = np.flatnonzero(scores[:, 0])
    grid = scores[times[0] : times[-1] + 1]
    found = cov.bind(Rows(len(times), times), Pilot(scores[times].T)).variance(scores[times].T)
    assert_allclose(found, len(grid) * jg.core.long_run_cov(grid, cov))


def test_prewhitened_rows_are_not_independent_even_with_no_lags(rng):
    frame = {"y": rng.normal(size=200).cumsum() % 9, "x": rng.normal(size=200)}
    model = jg.iv("y ~ x", frame, cov=jg.HAC(lags=0, prewhiten=True))
    with pytest.raises(jg.InputError, match="reweights independent rows"):
        model.fit("el")
    assert "blocks" in str(model.test({"x": 0.0}, critical="bootstrap", reps=99))
