"""What newcomers write by habit, and the messages that set them right."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxgmm as jg

START = {"a": 0.0, "b": 1.0}


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    firm, year = np.indices((30, 8)).reshape(2, -1)
    x, noise = rng.normal(size=(2, len(firm)))
    columns = {"firm": firm, "year": year, "x": x, "y": 1 + 2 * x + noise}
    return pd.DataFrame(columns).assign(region=np.array(["N", "E", "S"])[firm % 3])


def error(theta, row):
    return row["y"] - theta["a"] - theta["b"] * row["x"]


def times(instrument):
    return lambda theta, row: error(theta, row) * jnp.array([1.0, row["x"], instrument(row)])


@pytest.mark.parametrize(
    ("moments", "message"),
    [
        (times(lambda row: row["x"] ^ 2), r"Write a power with \*\*"),
        (times(lambda row: row["x"].shift(1)), r'read row\["lag\(x\)"\]'),
        (times(lambda row: row["L2.x"]), r"Write lag\(x, 2\)"),
        (times(lambda row: row.x), r'row\["x"\]'),
        (times(lambda row: row["region"] == "N"), "Make a dummy"),
        (times(lambda row: row["a"]), "reads the parameter 'a' from the row"),
        (lambda row, theta: error(theta, row), r"\(theta, row\), in that order"),
        (lambda theta, row: error(theta, row) * [1, row["x"]], r"Wrap the list in jnp.array"),
        (lambda theta, row: error(theta, row) * row[["x", "y"]], "one column at a time"),
        (lambda theta, row: error(theta, row) * np.arange(240.0), "a whole column from outside"),
        (error, "has 1 moment for 2 parameters"),
    ],
)
def test_in_a_moment_function(frame, moments, message):
    with pytest.raises(jg.InputError, match=message):
        jg.GMM(moments, frame, START)


def test_in_the_options(frame):
    moments = times(lambda row: row["x"] ** 2)
    with pytest.raises(jg.InputError, match="give start as a dict"):
        jg.GMM(moments, frame, np.zeros(2))
    with pytest.raises(jg.InputError, match=r"jnp.column_stack.*jnp.ones_like"):
        jg.GMM(moments, frame, START, vectorized=True)


@pytest.mark.parametrize(
    ("formula", "absorb", "message"),
    [
        ("y ~ L.x", None, r"Write lag\(x\)"),
        ("y ~ F3.x", None, r"Write lead\(x, 3\)"),
        ("y ~ D.x", None, r"Subtract lag\(x\) from x"),
        ("y ~ x + i.year", None, r"C\(year\), or pass absorb='year'"),
        ("y ~ ln(x)", None, r"Write log\(x\)"),
        ("y ~ x", "region#year", "'region:year' for their interaction"),
        ("y ~ x", "firm year", r"\['firm', 'year'\] for each"),
    ],
)
def test_statas_spellings(frame, formula, absorb, message):
    with pytest.raises(jg.InputError, match=message):
        jg.iv(formula, frame, absorb=absorb, unit="firm", time="year")


def test_a_caret_on_whole_numbers_is_no_power(frame):
    with pytest.warns(jg.EstimationWarning, match=r"computes x\^2, which is no power"):
        jg.GMM(times(lambda row: row["year"] ^ 2), frame, START)
    flipped = jg.GMM(times(lambda row: row["odd"] ^ 1), frame.eval("odd = firm % 2"), START)
    assert flipped.fit().params["b"] == approx(2, abs=0.2)


def test_a_parameter_that_the_moments_never_read(frame):
    with pytest.warns(jg.EstimationWarning, match="do not depend on 'spare'"):
        model = jg.GMM(times(lambda row: row["x"] ** 2), frame, START | {"spare": 1.0})
    assert "do not depend on 'spare'" in model.test({"b": 2.0}).summary()


def test_a_table_of_sets_tells_of_a_second_minimum(frame):
    def moments(theta, row):
        return (row["y"] - 1 - theta["b"] ** 2 * row["x"]) * jnp.array([1.0, row["x"]])

    model = jg.GMM(moments, frame, {"b": 1.0}, bounds={"b": (-3, 3)})
    sets = model.confidence_sets(method="ar")
    assert "A second minimum fits about as well" in sets.summary()

    with pytest.warns(jg.EstimationWarning, match="second minimum"):
        fits = {"CUE": model.fit()}
    with pytest.warns(jg.EstimationWarning, match="pass its sets in rows"):
        jg.compare(fits, method="auto")
    first, second = (f"[{low:.3f}, {high:.3f}]" for low, high in sets["b"].intervals)
    assert f"{first} ∪ {second}" in jg.compare(fits, rows={"Set": [sets["b"]]})


def mean_and_slope(theta, row):
    return (row["y"] - theta["a"] - theta["b"] * row["x"]) * jnp.array([1.0, row["x"]])


def test_a_kernel_over_a_panel_without_its_unit_warns(rng):
    firm, year = np.indices((10, 20)).reshape(2, -1)
    panel = {"firm": firm, "year": year, "y": rng.normal(size=200), "x": rng.normal(size=200)}
    with pytest.warns(jg.EstimationWarning, match="look like a panel's.*unit='firm'"):
        jg.GMM(mean_and_slope, panel, START, cov=jg.HAC(2))
    jg.GMM(mean_and_slope, panel, START, cov=jg.HAC(2), unit="firm", time="year")


def test_a_lag_may_name_its_arguments_in_any_order(frame):
    named, plain = (
        jg.iv(f"y ~ {lag}", frame, unit="firm", time="year").fit()
        for lag in ("lag(k=2, values=x)", "lag(x, 2)")
    )
    assert named.params.to_numpy() == approx(plain.params.to_numpy())


def test_a_weight_or_a_bound_of_the_wrong_kind_is_named(frame):
    with pytest.raises(jg.InputError, match="weight is not an array of numbers"):
        jg.GMM(mean_and_slope, frame, START).fit("onestep", weight={"a": 1})
    with pytest.raises(jg.InputError, match="must be .lower, upper."):
        jg.GMM(mean_and_slope, frame, START, bounds={"a": np.array(1.0)})
