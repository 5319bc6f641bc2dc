"""`switchback`, against statsmodels, full enumeration and redrawn assignments."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_rate
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from pytest import approx
from scipy.signal import lfilter

import jaxgmm as jg

N, EFFECTS = 40_000, np.array([1.0, 0.5, 0.25])


def experiment(n=N, seed=0):
    """Potential outcomes with the effects EFFECTS at lags 0 to 2, and a daily cycle."""
    rng, hour = np.random.default_rng(seed), np.arange(n) % 24
    p = 0.3 + 0.4 * hour / 23
    z = 1.0 * (rng.random(n) < p)
    base = 5 + 2 * np.cos(hour / 3) + rng.standard_normal(n)
    return pd.DataFrame(
        {
            "y": base + lfilter(EFFECTS, [1], z),
            "base": base,
            "z": z,
            "p": p,
            "hour": pd.Categorical(hour),
        }
    )


def run(frame, **options):
    return jg.switchback(frame, "y", "z", **{"lags": 2, "probability": "p"} | options)


def assert_recovers(found, truth):
    table = found.table
    assert (
        abs(table.estimate - truth) < 3.5 * table.std_error
    ).all() and table.std_error.max() < 0.1


@pytest.mark.parametrize("method", ["full", "marginal", "wls"])
@pytest.mark.parametrize("options", [{}, {"intercept": False}, {"covariates": ["hour"]}])
def test_each_method_recovers_the_effects(method, options):
    assert_recovers(run(experiment(), method=method, **options), EFFECTS)


@pytest.mark.parametrize("method", ["full", "marginal", "wls"])
def test_each_method_equals_statsmodels(method):
    frame = experiment(500)
    table, variance = run(frame, method=method, covariates="base").table, frame.p * (1 - frame.p)
    lagged, weights = (
        pd.concat([x.shift(k) for k in range(3)], axis=1, keys=range(3))[2:]
        for x in ((frame.z - frame.p) / variance, 1 / variance)
    )
    for k in range(3):
        x = lagged / weights if method == "wls" else lagged / weights.mean()
        x = (x if method == "full" else x[[k]]).assign(one=1.0, base=frame.base)
        fit = sm.WLS(frame.y[2:], x, weights[k] if method == "wls" else 1.0).fit(
            cov_type="HAC", cov_kwds={"maxlags": 4}
        )
        assert table.loc[k, ["estimate", "std_error", "pvalue"]].to_list() == approx(
            [fit.params[k], fit.bse[k], fit.pvalues[k]]
        )


@pytest.mark.slow
def test_intervals_cover_when_only_the_assignments_are_redrawn():
    base, rng, hits = experiment(1500).base, np.random.default_rng(1), []
    for _ in range(700):
        z = rng.integers(2, size=1500)
        found = run({"y": base + lfilter(EFFECTS, [1], z), "z": z}, probability=0.5)
        hits.append(
            [
                found.table.lower[1] < 0.5 < found.table.upper[1],
                found.total().lower < 1.75 < found.total().upper,
            ]
        )
    for own in np.transpose(hits):
        assert_rate(own, 0.95)


@pytest.mark.parametrize("method", ["full", "marginal", "wls"])
def test_weights_follow_the_assignments_period(method):
    frame = experiment().assign(h=lambda f: 2.0 * (f.index % 2))
    frame["y"] = frame.base + lfilter(
        EFFECTS, [1], frame.z * frame.h / 2
    )  # only odd periods' treatments act
    assert_recovers(run(frame, weights="h", method=method), EFFECTS)
    assert_recovers(run(frame, method=method), EFFECTS / 2)


def test_interactions_of_neighbouring_lags_are_recovered():
    frame = experiment().assign(y=lambda f: f.base + f.z + 2 * f.z * f.z.shift(fill_value=0))
    found = run(frame, interactions=True, covariates="hour")
    assert list(found.table.index) == [
        ("z", 0),
        ("z", 1),
        ("z", 2),
        ("interaction", 1),
        ("interaction", 2),
    ]
    assert_recovers(found, [2, 1, 0, 2, 0])
    assert list(found.total().index) == ["z", "interaction"] and found.joint_test([1]).df == 2


def test_effects_of_exposure_mappings_are_recovered():
    frame = experiment()
    frame["y"] = (
        frame.base + 2 * frame.z * (1 - frame.z.shift()) + (frame.z.shift(2) + frame.z.shift(3) > 0)
    )
    exposures = {
        "switched on": ([0, 1], lambda z: z[0] * (1 - z[1])),
        "earlier": (range(2, 4), lambda z: z.any()),
    }
    found = run(frame, lags=3, exposures=exposures, covariates="hour")
    assert_recovers(found, [2, 1])
    assert found.randomization_test(reps=19).pvalue == 1 / 20
    single = run(experiment(300), exposures={k: ([k], lambda z: z[0]) for k in range(3)})
    assert_allclose(single.table, run(experiment(300)).table)


def test_several_arms_are_recovered_and_share_the_control(rng):
    frame = experiment().assign(z=rng.choice(["old", "a", "b"], N, p=[0.5, 0.2, 0.3]))
    frame["y"] = frame.base + lfilter(EFFECTS, [1], 1.0 * (frame.z == "a") - 2 * (frame.z == "b"))
    found = run(frame, probability={"b": 0.3, "a": 0.2}, control="old")
    assert_recovers(found, np.r_[-2 * EFFECTS, EFFECTS])
    assert found.cov.loc[("a", 0), ("b", 0)] > 0  # they share the control periods
    null = run(
        frame[:2000].assign(y=frame.base),
        probability={"b": 0.3, "a": 0.2, "old": 0.5},
        control="old",
    )
    assert null.randomization_test(reps=1999).pvalue == approx(null.joint_test().pvalue, abs=0.05)


def test_a_continuous_treatment(rng):
    frame = experiment().assign(z=lambda f: rng.normal(f.p, np.sqrt(f.p)))
    frame["y"] = frame.base + lfilter(EFFECTS, [1], frame.z)
    design = {"probability": None, "mean": "p", "variance": "p"}
    assert_recovers(run(frame, **design), EFFECTS)
    null, p = run(frame[:2000].assign(y=frame.base), **design), frame.p.to_numpy()[:2000]
    found = null.randomization_test(
        [1], reps=1999, sampler=lambda key: p + p**0.5 * jax.random.normal(key, (2000,))
    )
    assert found.pvalue == approx(null.joint_test([1]).pvalue, abs=0.05)
    with pytest.raises(jg.InputError, match="sampler"):
        null.randomization_test()


def test_labels_of_any_kind_and_missing_outcomes():
    frame = experiment(300)
    expected = run(frame).table
    assert_frame_equal(run(frame.assign(z=frame.z > 0)).table, expected)
    assert_frame_equal(
        run(frame.assign(z=frame.z.map({0: "off", 1: "on"})), control="off").table, expected
    )
    assert "295" in run(frame.assign(z=frame.z.mask(frame.index == 50))).summary()
    holed = run(frame.assign(y=frame.y.mask(frame.index == 50)), probability=0.5)
    lagged = (
        pd.concat([frame.z.shift(k) for k in range(3)], axis=1).assign(one=1.0).drop([0, 1, 50])
    )
    assert_allclose(
        holed.table.estimate, np.linalg.lstsq(lagged, frame.y[lagged.index], rcond=None)[0][:3]
    )


def test_the_randomization_test_equals_full_enumeration():
    p, y = (
        np.linspace(0.35, 0.65, 10),
        np.array([0.3, 2.1, -0.4, 1.2, 3.0, 0.1, -1.0, 1.7, 0.6, 2.4]),
    )

    def wald(z):
        x = np.c_[((z - p) / (p * (1 - p)))[1:], ((z - p) / (p * (1 - p)))[:-1], np.ones(9)]
        fit = sm.OLS(y[1:], x).fit(cov_type="HAC", cov_kwds={"maxlags": 1})
        return fit.params[:2] @ np.linalg.solve(fit.cov_params()[:2, :2], fit.params[:2])

    paths, observed = (
        np.array(list(itertools.product([0, 1], repeat=10))),
        np.array([0, 1, 0, 0, 1, 1, 0, 1, 0, 1]),
    )
    exact = np.where(paths, p, 1 - p).prod(1) @ (
        np.array([wald(z) for z in paths]) >= wald(observed) * (1 - 1e-9)
    )
    result = run({"y": y, "z": observed, "p": p}, lags=1)
    found = result.randomization_test(reps=200_000)
    assert found.statistic == approx(wald(observed))
    assert found.pvalue == approx(exact, abs=3 * np.sqrt(exact * (1 - exact) / 200_000))
    assert (
        result.randomization_test(reps=999).pvalue
        == result.randomization_test(reps=999).pvalue
        != result.randomization_test(reps=999, seed=1).pvalue
    )


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({}, {"probability": 0.3}, "share treated"),
        (
            {"z": lambda f: f.z[f.index // 4].to_numpy()},
            {"probability": 0.5},
            "finer than the switches",
        ),
        (
            {"z": lambda f: f.base - f.base.mean()},
            {"probability": None, "mean": 0, "variance": 1},
            "variance is",
        ),
    ],
)
def test_implausible_assignments_warn(change, options, words):
    with pytest.warns(jg.EstimationWarning) as caught:
        run(experiment(1000).assign(**change), **options)
    assert any(words in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({"p": lambda f: f.p.mask(f.t == 1007, 1.0)}, {"time": "t"}, "is 1 in t 1007"),
        (
            {"t": lambda f: f.t.mask(f.t == 1007, 1008)},
            {"time": "t"},
            "more than one row for t 1008",
        ),
        ({}, {"probability": None}, "State the design"),
        ({"z": 1}, {}, "never varies"),
        ({"z": lambda f: f.z.mask(f.t == 1003, 2)}, {}, "unknown label"),
        ({"z": lambda f: f.z.map({0: "a", 1: "b"})}, {}, "control="),
        ({"z": lambda f: f.z.map({0: "a", 1: "b"})}, {"control": "A"}, "'A' is not among"),
        ({}, {"probability": {1: 0.5, 0: 0.4}}, "add up to 1"),
        ({}, {"lags": 60}, "60 lags are too many"),
        (
            {},
            {"exposures": {"a": ([0, 1], max), "b": ([1, 2], max)}},
            "'a' and 'b' overlap at lag 1",
        ),
        ({}, {"covariates": ["z"], "probability": 0.5}, "collinear"),
    ],
)
def test_bad_input_names_the_cause(change, options, words):
    with pytest.raises(jg.InputError, match=words):
        run(experiment(100).assign(t=1000 + np.arange(100)).assign(**change), **options)


def test_a_sampler_must_use_its_key_and_the_designs_codes():
    found = run(experiment(100))
    for sampler, words in [
        (lambda key: np.arange(100) % 2, "ignores its key"),
        (lambda key: jax.random.uniform(key, (100,)), "codes"),
        (jax.random.uniform, "100 assignments"),
    ]:
        with pytest.raises(jg.InputError, match=words):
            found.randomization_test(sampler=sampler)


@pytest.mark.slow
def test_a_sampler_is_traced_as_it_is_now():
    found = run(experiment(100))
    share = [0.5]

    def turn(_, key):
        return None, jax.random.bernoulli(key, share[0])

    def sampler(key):
        return jax.lax.scan(turn, None, jax.random.split(key, 100))[1]

    def without_a_loop(key):
        return jax.vmap(lambda own: turn(None, own)[1])(jax.random.split(key, 100))

    with jax.enable_x64(True):
        sampler(jax.random.key(0))  # JAX now remembers the loop's body
    share[0] = 0.1
    tests = [
        found.randomization_test([2], reps=499, sampler=each) for each in (sampler, without_a_loop)
    ]
    assert tests[0].pvalue == tests[1].pvalue
