"""Joint tests that hold their size, and warnings where a sample cannot support its covariance."""

import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, iv_frame
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

import jaxgmm as jg
from jaxgmm.replications import size

NAMES = [f"x{k}" for k in range(5)]


def slopes_test(n, cov):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(n, 6)), columns=["y", *NAMES])
    fit = jg.iv("y ~ " + " + ".join(NAMES), frame.assign(firm=np.arange(n) % 40), cov=cov).fit()
    return frame, fit, fit.wald(lambda theta: [theta[name] for name in NAMES])


def test_a_large_sample_keeps_the_chi_squared_pvalue():
    *_, test = slopes_test(5000, jg.Robust())
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, 5))
    assert "Uncorrected" not in test.summary()


def test_classical_errors_get_the_exact_f_test():
    *_, test = slopes_test(40, jg.Homoskedastic(small=True))
    assert_allclose(test.pvalue, stats.f.sf(test.statistic / 5, 5, 34))


def test_few_clusters_get_hotellings_pvalue_for_the_same_statistic():
    frame, fit, test = slopes_test(400, jg.Cluster("firm"))
    x = np.c_[np.ones(400), frame[NAMES]]
    influence = np.linalg.pinv(x)[1:] * (frame.y - x @ fit.params).to_numpy()
    sums = influence.reshape(5, 10, 40).sum(1)
    slopes = fit.params[NAMES].to_numpy()
    assert_allclose(test.statistic, slopes @ np.linalg.solve(sums @ sums.T, slopes))
    leverages = np.diag(sums.T @ np.linalg.solve(sums @ sums.T, sums))
    df = 1 / (1 / 39 + max(leverages @ leverages - 35 / 42, 0) / 30)
    scaled = test.statistic * 39 / 40 * 394 / 399 * (df - 4) / (5 * df)
    assert_allclose(test.pvalue, stats.f.sf(scaled, 5, df - 4))
    assert test.df == 5 and "Uncorrected p-value" in test.summary()


def test_far_too_many_restrictions_get_a_warning():
    with pytest.warns(jg.EstimationWarning, match="even the corrected p-value is rough"):
        slopes_test(100, jg.HAC(15))


@pytest.mark.slow
@pytest.mark.parametrize(
    "title",
    [
        "Two states, 4 horizons, 4 lags, HAC(22)",
        "Switchback, 200 periods, 10 lags",
        "10 restrictions, 400 periods, HAC(12)",
    ],
)
@pytest.mark.filterwarnings("ignore::jaxgmm.EstimationWarning")
def test_joint_tests_hold_their_size(title):
    rng = np.random.default_rng(1)
    rates = pd.DataFrame([size.JOINT_DESIGNS[title](rng, 0.0) for _ in range(300)]).mean()
    assert (rates < 0.1).all()


def events(count, n=200):
    rng = np.random.default_rng(3)
    marked = np.arange(n) % (n // count) == 3
    return pd.DataFrame({"y": rng.normal(size=n), "event": 1.0 * marked, "firm": np.arange(n) // 5})


def mean_shift(theta, row):
    return (row["y"] - theta["a"] - theta["event"] * row["event"]) * jnp.array([1, row["event"]])


def two_moments_of_one(frame):
    return jg.GMM(mean_shift, frame, {"a": 0.0, "event": 0.0}).fit("onestep")


@pytest.mark.parametrize(
    "estimate",
    [
        lambda frame: jg.iv("y ~ event", frame).fit(),
        lambda frame: jg.local_projection(frame, "y", "event", horizons=2, lags=1),
        lambda frame: jg.switchback(frame, "y", "event", lags=1, probability=frame.event.mean()),
        two_moments_of_one,
    ],
)
@pytest.mark.filterwarnings("ignore:.*(assignments|treatment) ")
def test_rare_events_get_a_warning_and_common_ones_do_not(estimate):
    with pytest.warns(jg.EstimationWarning, match="A few rows carry") as caught:
        estimate(events(4))
    (count,) = re.findall(r"as few as (\d\.\d)", " ".join(str(each.message) for each in caught))
    assert 2.9 < float(count) < 4.5
    assert "A few rows" not in estimate(events(20)).summary()


def test_one_treated_cluster_gets_a_warning_and_a_rare_category_a_note():
    frame = events(20).assign(event=lambda f: 1.0 * (f.firm == 7))
    with pytest.warns(jg.EstimationWarning, match="A few clusters carry the estimate of 'event'"):
        jg.iv("y ~ event", frame, cov=jg.Cluster("firm")).fit()
    assert "A few rows carry" in jg.iv("y ~ C(event)", frame).fit().summary()


def persistent(root, n=1000):
    series = lfilter([1], [1, -root], np.random.default_rng(0).normal(size=(2, n)))
    return pd.DataFrame({"y": series[0], "x": series[1]})


@pytest.mark.parametrize(
    "call",
    [
        lambda frame, cov: jg.iv("y ~ x", frame, cov=cov).fit(),
        lambda frame, cov: jg.iv("y ~ x", frame, cov=cov).test({"x": 0.0}),
        lambda frame, cov: jg.iv("y ~ x", frame, cov=cov).confidence_set("x"),
        lambda frame, cov: jg.local_projection(frame, "y", "x", horizons=1, cov=cov),
        lambda frame, cov: jg.GMM(lambda t, r: r["y"] - t["m"], frame, {"m": 0.0}, cov=cov).fit(),
    ],
)
def test_a_short_bandwidth_gets_a_warning_whose_remedies_work(call):
    with pytest.warns(jg.EstimationWarning, match="more persistent") as caught:
        call(persistent(0.9), jg.HAC(4))
    (lags,) = re.findall(r"lags=(\d+)", str(caught[0].message))
    call(persistent(0.9), jg.HAC(int(lags), small=True))
    call(persistent(0.9), jg.HAC(prewhiten=True))
    call(persistent(0.5), jg.HAC(4))


@pytest.mark.filterwarnings("ignore::jaxgmm.EstimationWarning")
@pytest.mark.parametrize(
    ("cov", "reason"),
    [
        (jg.Cluster(np.arange(300) % 3), "3 clusters for 6 moments"),
        (jg.HAC(299, small=True), "only about"),
    ],
)
def test_a_j_test_that_cannot_be_computed_says_why(cov, reason):
    formula = FORMULA.replace("z2", "z2 + z3")
    fit = jg.iv(formula, iv_frame(), cov=cov).fit("onestep")
    assert np.isnan(fit.j_test.pvalue)
    for summary in (fit.summary(), fit.j_test.summary()):
        assert reason in " ".join(summary.split())


def test_a_set_that_the_bandwidth_leaves_unbounded_does_not_blame_the_instruments():
    def words(cov, strength=0.5):
        found = jg.iv(FORMULA, iv_frame(strength=strength), cov=cov).confidence_set("x")
        return found.is_bounded, " ".join(found.summary().split())

    is_bounded, text = words(jg.HAC(45))
    assert not is_bounded and "because of the long bandwidth" in text and "is weak" not in text
    assert words(jg.HAC(4))[0]
    is_bounded, text = words(jg.HAC(4), strength=0.01)
    assert not is_bounded and "identification is weak" in text


@pytest.mark.parametrize("cov", [jg.Robust(), jg.HAC(4), jg.Robust(small=True)])
@pytest.mark.filterwarnings("ignore:A few rows")
def test_a_set_that_rare_events_leave_unbounded_blames_neither_lags_nor_strength(cov):
    rng = np.random.default_rng(0)
    z = 1.0 * (np.arange(300) % 100 == 50)
    x = 10 * z + rng.normal(size=300)
    frame = {"y": x + rng.normal(size=300), "x": x, "z": z}
    found = jg.iv("y ~ [x ~ z]", frame, cov=cov).confidence_set("x")
    text = " ".join(found.summary().split())
    assert not found.is_bounded and "because of too few informative rows" in text
    assert "bandwidth" not in text and "is weak" not in text
