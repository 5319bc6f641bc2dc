"""Each covariance is Σ_t Σ_s k(t, s) g_t g_s', for a dense matrix k that is written out here."""

from dataclasses import replace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import bartlett, implementations, same
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.core.covariance import Covariance, LongRun, Pilot, Rows
from jaxgmm.core.covariance.interface import centring, smoothed
from jaxgmm.core.covariance.known import Constant, Known
from jaxgmm.core.covariance.robust import Repeated
from jaxgmm.core.covariance.shift_share import SectorSums

pytestmark = pytest.mark.usefixtures("strict")

N = 60
FIRM = np.arange(N) % 7
YEAR = np.arange(N) // 5
DISTANCE = abs(np.subtract.outer(np.arange(N), np.arange(N)))
COSINES = np.sqrt(2 / N) * np.cos(np.pi * np.outer(np.arange(1, 9), np.arange(N) + 0.5) / N)
CENTRING = np.eye(N) - 1 / N


def parzen(x):
    return np.select([x <= 0.5, x <= 1], [1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3])


def spectral(x):
    safe = np.maximum(x, 1e-3)
    z = 6 * np.pi * safe / 5
    return np.where(x == 0, 1, 25 / (12 * np.pi**2 * safe**2) * (np.sin(z) / z - np.cos(z)))


CASES = {
    "robust": (jg.Robust(), np.eye(N)),
    "centred": (jg.Robust(center=True), CENTRING),
    "no lags": (jg.HAC(lags=0), np.eye(N)),
    "short window": (jg.HAC(lags=4), bartlett(N, 4)),
    "long window": (jg.HAC(lags=22, center=True), CENTRING @ bartlett(N, 22) @ CENTRING),
    "past the sample": (jg.HAC(lags=100), bartlett(N, 100)),
    "shifts": (jg.HAC(bandwidth=3.5), bartlett(N, 2.5)),
    "parzen": (jg.HAC(lags=19, kernel="parzen"), parzen(DISTANCE / 20)),
    "qs": (jg.HAC(bandwidth=4, kernel="qs"), spectral(DISTANCE / 4)),
    "own": (jg.HAC(bandwidth=3, kernel=lambda x: jnp.exp(-(x**2))), np.exp(-((DISTANCE / 3) ** 2))),
    "own, scalar": (jg.HAC(lags=2, kernel=lambda x: max(1 - x, 0)), bartlett(N, 2)),
    "cluster": (jg.Cluster(FIRM), same(FIRM)),
    "two-way": (jg.Cluster((FIRM, YEAR)), np.maximum(same(FIRM), same(YEAR))),
    "by period": (jg.DriscollKraay(lags=4), bartlett(N, 4)),
    "conley": (
        jg.Conley(np.zeros(N), np.arange(N), km=5 * np.radians(6371), kernel="bartlett"),
        bartlett(N, 4),
    ),
    "ewc": (jg.EWC(8), COSINES.T @ COSINES * N / 8),
}
every_case = pytest.mark.parametrize(("cov", "kernel"), CASES.values(), ids=CASES)
GENERAL = {name: case for name, case in CASES.items() if name not in ("by period", "conley")}
ADAPTIVE = [
    jg.HAC(),
    jg.HAC(kernel="qs", bandwidth="andrews", prewhiten=True, center=True),
    jg.HAC(lags=0, prewhiten=True),
]
CHOICES = [*(cov for cov, _ in CASES.values()), *ADAPTIVE, jg.Homoskedastic()]
PILOT = Pilot(np.random.default_rng(0).standard_normal((3, N)).cumsum(1) % 2)


def kind_of(cov):
    return type(cov).__name__


def rows_for(cov):
    return Rows(N, clusters=tuple(cov.ways), numbers=tuple(cov.numbers))


def bound(cov):
    return cov.bind(rows_for(cov), PILOT)


def test_every_implementation_is_here():
    """A known covariance and a shift-share one weight no pairs of rows."""
    assert {type(cov) for cov in CHOICES} | {Known, jg.ShiftShare} == implementations(Covariance)
    others = {Constant, Repeated, SectorSums}
    assert {type(bound(cov)) for cov in CHOICES} | others == implementations(LongRun)


@pytest.mark.parametrize("center", [False, True])
def test_counts_stand_for_repeated_rows(run, center, rng):
    counts = rng.integers(1, 4, N)
    scores = rng.standard_normal((3, N)) + 1
    long_run = jg.Robust(center).bind(Rows(N, weights=1.0 * counts, are_counts=True))
    expected = jg.Robust(center).bind(Rows(counts.sum())).variance(scores.repeat(counts, 1))
    assert_allclose(run(lambda bound, x: bound.variance(x), long_run, counts * scores), expected)
    assert_allclose((counts * scores) @ smoothed(long_run, counts * scores).T, expected)


@every_case
@pytest.mark.parametrize("batch", [2, 35])
def test_the_variance_is_the_double_sum(run, cov, kernel, batch, rng):
    scores = rng.standard_normal((batch, 3, N)) + 1
    expected = scores @ kernel @ scores.swapaxes(1, 2)
    found = run(lambda long_run, x: long_run.variance(x), bound(cov), scores)
    assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize(("cov", "kernel"), GENERAL.values(), ids=GENERAL)
def test_the_public_function_is_that_over_n(cov, kernel, rng):
    scores = rng.standard_normal((2, N, 3)) + 1
    expected = scores.swapaxes(1, 2) @ kernel @ scores / N
    assert_allclose(jg.core.long_run_cov(scores[0], cov), expected[0], atol=1e-12)
    traced = jax.jit(jax.vmap(lambda x: jg.core.long_run_cov(x, cov)))(scores)
    assert_allclose(traced, expected, atol=1e-12)


@every_case
def test_smooth_applies_the_kernel(run, cov, kernel, rng):
    series = rng.standard_normal((2, N))
    assert_allclose(run(smoothed, bound(cov), series), series @ kernel, atol=1e-12)


@every_case
def test_products_of_errors_and_instruments(run, cov, kernel, rng):
    errors = rng.standard_normal((2, N))
    instruments = rng.standard_normal((3, N))
    products = (errors[:, None] * instruments).reshape(6, N)
    found = run(replace(bound(cov), scale=2.0).product_variance, errors, instruments)
    assert_allclose(found, 2 * products @ kernel @ products.T, atol=1e-10)


def test_homoskedastic_products_are_a_kronecker_product(run, rng):
    errors = rng.standard_normal((2, N))
    instruments = rng.standard_normal((3, N))
    found = run(bound(jg.Homoskedastic()).product_variance, errors, instruments)
    assert_allclose(found, np.kron(errors @ errors.T / N, instruments @ instruments.T))


@pytest.mark.parametrize("cov", [c for c in CHOICES if c.allows_padding(Rows(N))], ids=kind_of)
def test_padding_changes_nothing(run, cov, rng):
    scores = rng.standard_normal((3, N)) + 1
    padded = np.pad(scores, [(0, 0), (0, 36)])
    found = run(lambda long_run, x: long_run.variance(x), bound(cov).padded(N + 36), padded)
    assert_allclose(found, bound(cov).variance(scores), atol=1e-10)


@pytest.mark.parametrize("cov", CHOICES, ids=kind_of)
def test_a_stored_choice_gives_the_same_covariance(cov):
    long_run = bound(cov)
    state = cov.detached(rows_for(cov)).pinned(long_run).state()
    assert not any(map(callable, jax.tree.leaves(state)))
    again = Covariance.from_state(state).bind(rows_for(cov), PILOT)
    chex.assert_trees_all_close(again, long_run, rtol=1e-12)
    assert centring(long_run) in cov.describe(long_run)


@pytest.mark.parametrize("cov", CHOICES, ids=kind_of)
def test_no_shortfall_means_enough_rank(cov, rng):
    long_run = bound(cov.provisional())
    most = max(moments for moments in range(N) if long_run.shortfall(moments) is None)
    variance = long_run.variance(rng.standard_normal((min(most, 20), N)))
    assert np.linalg.matrix_rank(variance) == len(variance)


def test_the_two_way_fallback_is_the_sum_of_the_ways(run, rng):
    scores = rng.standard_normal((3, N))
    long_run = bound(jg.Cluster((FIRM, YEAR)))
    for when, kernel in ((True, same(FIRM) + same(YEAR)), (False, CASES["two-way"][1])):
        found = run(lambda x, when: long_run.fallback(when).variance(x), scores, np.array(when))
        assert_allclose(found, scores @ kernel @ scores.T)
