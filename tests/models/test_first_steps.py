"""A fit in `fixed`, against the stacked moments of both steps and against influence functions."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import jaxgmm as jg


def sample(n=400, seed=0):
    rng = np.random.default_rng(seed)
    z, w, u, v = rng.normal(size=(4, n))
    x = 1 + z + 0.5 * w + v
    columns = {"y": np.exp(0.3 * (x - v)) + u / 2 + v / 4, "x": x, "z": z, "w": w}
    firm = [f"f{k}" for k in rng.integers(40, size=n)]
    return pd.DataFrame(columns).assign(firm=firm, t=np.arange(n), n=rng.integers(1, 4, n))


FRAME = sample()
START = {"a": 0.0, "b": 0.2}
FORMULA = "x ~ z + w"  # not in the order of the alphabet, in which JAX keeps a dict


def fitted_value(first, row):
    return first["Intercept"] + first["z"] * row["z"] + first["w"] * row["w"]


def second(theta, row):
    fitted = fitted_value(theta["first"], row)
    return (row["y"] - theta["a"] - jnp.exp(theta["b"] * fitted)) * jnp.array([1.0, fitted])


def stacked(frame, in_first, in_second, function=second, **options):
    def moments(theta, row):
        residual = row["x"] - fitted_value(theta["first"], row)
        own = residual * jnp.array([1.0, row["z"], row["w"]])
        return jnp.concatenate([own * row["one"], function(theta, row) * row["two"]])

    start = START | {"first": {"Intercept": 1.0, "z": 1.0, "w": 0.5}}
    data = frame.assign(one=in_first, two=in_second)[in_first | in_second]
    return jg.GMM(moments, data, start, search="local", **options).fit("onestep")


ALL = np.ones(len(FRAME), bool)
EARLY, LATE = FRAME.t.to_numpy() < 250, FRAME.t.to_numpy() >= 150
ROWS = {"same": (ALL, ALL), "more": (ALL, LATE), "overlap": (EARLY, LATE), "other": (EARLY, ~EARLY)}
OPTIONS = {
    "robust": {},
    "clusters": {"cov": jg.Cluster("firm")},
    "hac": {"cov": jg.HAC(3), "time": "t"},
    "sampling": {"sample_weights": "n"},
    "counts": {"frequency_weights": "n"},
}


@pytest.mark.parametrize(
    ("rows", "options"),
    [*(("overlap", name) for name in OPTIONS), *((name, "clusters") for name in ROWS)],
)
def test_the_errors_are_those_of_the_stacked_moments(rows, options):
    (one, two), options = ROWS[rows], OPTIONS[options]
    first = jg.iv(FORMULA, FRAME[one].sample(frac=1, random_state=0), **options).fit()
    fit = jg.GMM(second, FRAME[two], START, fixed={"first": first}, **options).fit("onestep")
    expected = stacked(FRAME, one, two, **options)
    assert_allclose(fit.params, expected.params[:2], rtol=1e-6)
    assert_allclose(fit.cov, expected.cov.iloc[:2, :2], rtol=1e-5)
    assert fit.nobs == (FRAME.n[two].sum() if "frequency_weights" in options else two.sum())

    def product(theta):
        return theta["b"] * theta["first"]["w"]

    for copy in (fit, pickle.loads(pickle.dumps(fit))):
        assert_allclose(copy.transform(product).tidy(), expected.transform(product).tidy(), 1e-5)
        assert copy.wald(product).statistic == approx(expected.wald(product).statistic, rel=1e-5)


def test_rows_that_the_second_step_drops_for_a_missing_value_still_count():
    first = jg.iv(FORMULA, FRAME).fit()
    fit = jg.GMM(second, FRAME.assign(y=FRAME.y.where(LATE)), START, fixed={"first": first}).fit()
    assert_allclose(fit.std_errors, stacked(FRAME, ALL, LATE).std_errors[:2], rtol=1e-5)


def test_an_inner_solver_gets_the_same_errors_by_differences():
    def with_a_loop(theta, row):
        fitted = fitted_value(theta["first"], row)
        root = jax.lax.while_loop(
            lambda r: abs(r - fitted) > 1e-13, lambda r: (r + fitted) / 2, 0.0 * fitted + 9
        )
        return (row["y"] - theta["a"] - jnp.exp(theta["b"] * root)) * jnp.array([1.0, root])

    fixed = {"first": jg.iv(FORMULA, FRAME).fit()}
    fits = (
        jg.GMM(function, FRAME, START, fixed=fixed, search="local").fit("onestep")
        for function in (with_a_loop, second)
    )
    assert_allclose(*(fit.std_errors for fit in fits), rtol=1e-4)


def test_the_set_from_two_samples_is_fiellers():
    first = jg.GMM(lambda m, row: row["x"] - m, FRAME[:30], 0.0).fit()
    other = FRAME[30:60]
    model = jg.GMM(
        lambda t, row: row["y"] - t["ratio"] * t["x"],
        other,
        {"ratio": 1.0},
        fixed={"x": first},
        cov=jg.Robust(),
    )
    mean, error = first.params.iloc[0], first.std_errors.iloc[0]
    for end in model.confidence_set("ratio").intervals[0]:
        gaps = other.y - end * mean
        variance = (gaps**2).sum() / 30**2 + (end * error) ** 2
        assert gaps.mean() ** 2 / variance == approx(stats.chi2.ppf(0.95, 1))


def test_a_poverty_line_from_a_median_passes_its_noise_through_a_step():
    y = np.random.default_rng(0).lognormal(0, 0.7, 20_000)
    first = jg.GMM(lambda m, row: 0.5 - (row["y"] <= m), {"y": y}, 1.0).fit()
    model = jg.GMM(
        lambda t, row: (row["y"] <= 0.6 * t["median"]) - t["rate"],
        {"y": y},
        {"rate": 0.0},
        fixed={"median": first},
    )
    density = stats.lognorm(0.7).pdf
    influence = (y <= 0.6) - 0.6 * density(0.6) / density(1.0) * (y <= 1)
    assert model.fit().std_errors["rate"] == approx(influence.std() / len(y) ** 0.5, rel=0.05)


def test_steps_can_be_chained():
    mean = jg.GMM(lambda m, row: row["y"] - m, FRAME, 0.0).fit()
    spread = jg.GMM(
        lambda t, row: abs(row["y"] - t["mean"]) ** 3 - t["third"],
        FRAME,
        {"third": 1.0},
        fixed={"mean": mean},
    ).fit()
    last = jg.GMM(
        lambda t, row: row["x"] - t["ratio"] * t["spread"]["third"] - t["mean"],
        FRAME[LATE],
        {"ratio": 1.0},
        fixed={"spread": spread, "mean": mean},
    ).fit()

    def together(t, row):
        late = (row["x"] - t["ratio"] * t["third"] - t["mean"]) * (row["t"] >= 150)
        return jnp.array([row["y"] - t["mean"], abs(row["y"] - t["mean"]) ** 3 - t["third"], late])

    start = {"ratio": 1.0, "third": 1.0, "mean": 1.0}
    expected = jg.GMM(together, FRAME, start, search="local").fit("onestep")
    assert last.std_errors["ratio"] == approx(expected.std_errors["ratio"], rel=1e-4)


def gap(theta, row):
    return row["y"] - theta["first"]["Intercept"] - theta["gap"]


@pytest.mark.parametrize(
    ("first", "data", "options", "words"),
    [
        (FRAME, FRAME[LATE].reset_index(drop=True), {}, "differs between.*reset_index"),
        (FRAME, FRAME.set_axis(FRAME.index + 1000), {}, "same values, but no label in common"),
        (FRAME, {"y": FRAME.y.to_numpy()[:99]}, {}, "must be equally long"),
        (FRAME.set_index("firm"), FRAME[LATE].set_index("firm"), {}, "repeats some labels"),
        (FRAME, FRAME[LATE], {"cov": jg.HAC(2)}, "Give `time`"),
        (FRAME[["y"]], FRAME[LATE], {"cov": jg.Cluster("firm")}, "150 rows that this model lacks"),
        (FRAME, FRAME[LATE], {"cov": jg.Cluster(FRAME.firm[LATE])}, "by named columns"),
        (FRAME, FRAME, {"frequency_weights": "n"}, "the same frequency_weights"),
    ],
)
def test_rows_that_cannot_be_matched_or_placed_are_refused(first, data, options, words):
    with pytest.raises(jg.InputError, match=words):
        jg.GMM(gap, data, {"gap": 0.0}, fixed={"first": jg.iv("y ~ 1", first).fit()}, **options)


def test_a_pickled_first_step_serves_unless_its_lost_text_must_place_rows():
    first = jg.iv("y ~ 1", FRAME).fit()
    stored = pickle.loads(pickle.dumps(first))

    def error(fit, data, cov):
        return (
            jg.GMM(gap, data, {"gap": 0.0}, fixed={"first": fit}, cov=cov).fit().std_errors["gap"]
        )

    assert error(stored, FRAME[LATE], jg.Robust()) == approx(error(first, FRAME[LATE], jg.Robust()))
    with pytest.raises(jg.InputError, match="pickled without the text of 'firm'"):
        error(stored, FRAME[LATE], jg.Cluster("firm"))


def test_what_would_lose_the_noise_is_refused_or_warned_of():
    first = jg.iv("y ~ 1", FRAME, cov=jg.Cluster("firm")).fit()
    with pytest.warns(jg.EstimationWarning, match="Give this model the same `cov`"):
        model = jg.GMM(gap, FRAME[LATE], {"gap": 0.0}, fixed={"first": first})
    for ask in (model.confidence_set, model.test):
        with pytest.raises(jg.InputError, match="Make its value a parameter"):
            ask(lambda theta: theta["gap"] / theta["first"]["Intercept"])
    with pytest.raises(jg.InputError, match="a key of its own"):
        jg.GMM(gap, FRAME, {"gap": 0.0}, fixed={"nested": {"first": first}})
    with pytest.raises(jg.InputError, match="no rows to match"):
        jg.minimum_distance(lambda t: t["a"], [1.0], [[1.0]], {"a": 0.0}, fixed={"first": first})


def test_a_functions_value_can_be_made_a_parameter():
    first = jg.iv("x ~ 1", FRAME).fit()

    def moments(theta, row):
        return [row["y"] - theta["m"], theta["value"] - theta["m"] * theta["first"]["Intercept"]]

    fit = jg.GMM(moments, FRAME, {"m": 1.0, "value": 1.0}, fixed={"first": first}).fit()
    direct = fit.transform(lambda theta: theta["m"] * theta["first"]["Intercept"])
    assert fit.std_errors["value"] == approx(direct.std_errors["value"])


def test_clusters_may_be_the_index_of_one_step_and_a_column_of_the_other():
    first = jg.iv("y ~ 1", FRAME).fit()
    means = FRAME.groupby("firm")[["y"]].mean()
    errors = [
        jg.GMM(gap, data, {"gap": 0.0}, fixed={"first": first}, unit="firm").fit().std_errors
        for data in (means, means.reset_index().set_axis(range(-40, 0)))
    ]
    assert_allclose(*errors)


def test_absorbed_effects_in_a_first_step_need_their_clusters():
    pairs = FRAME.assign(pair=FRAME.t // 2)
    first = jg.iv("y ~ x", pairs, absorb="pair", cov=jg.Robust()).fit()

    def copied(theta, row):
        return 0 * row["y"] + theta["b"] - theta["first"]["x"]

    with pytest.warns(jg.EstimationWarning, match="absorbed 'pair'"):
        jg.GMM(copied, pairs, {"b": 0.0}, fixed={"first": first})
    fit = jg.GMM(copied, pairs, {"b": 0.0}, fixed={"first": first}, unit="pair").fit()
    assert fit.std_errors["b"] == approx(first.std_errors["x"], rel=0.01)
