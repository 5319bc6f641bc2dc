"""Series are matched by their labels, and never by position in silence."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_series_equal
from pytest import approx

import jaxgmm as jg

RNG = np.random.default_rng(5)
MONTHS = pd.period_range("2001-01", periods=40, freq="M", name="month")
X = pd.Series(RNG.normal(size=40), MONTHS)
Y = 3 * X + RNG.normal(size=40)
GROUPS = pd.Series(np.arange(40) // 4, MONTHS)


def slope(theta, row):
    return (row["y"] - theta["b"] * row["x"]) * row["x"]


@pytest.mark.parametrize(
    "data",
    [
        {"y": Y.iloc[2:], "x": X.iloc[:-2]},
        {"y": Y.iloc[::-1].iloc[3:], "x": X.drop(MONTHS[7])},
        {"y": Y, "x": X.iloc[5:]},
        {"y": Y.reset_index(drop=True)[1:], "x": X.reset_index(drop=True)[:-1]},
    ],
    ids=["shifted", "reversed", "shorter", "numbered"],
)
def test_a_dict_of_series_is_the_frame_that_pandas_makes(data):
    found = jg.iv("y ~ x", data, cov=jg.HAC(lags=2)).fit()
    expected = jg.iv("y ~ x", pd.DataFrame(data), cov=jg.HAC(lags=2)).fit()
    assert_series_equal(found.params, expected.params)
    assert_series_equal(found.std_errors, expected.std_errors)
    assert found.nobs == len(pd.DataFrame(data).dropna())


def test_a_frame_in_a_dict_is_matched_too():
    data = {"y": Y.iloc[1:], "x": X.to_frame().iloc[:-1]}
    x, y = X.iloc[1:-1], Y.iloc[1:-1]
    assert jg.GMM(slope, data, {"b": 0.0}, time="month").fit().params["b"] == approx(
        x @ y / (x @ x)
    )


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ({"y": Y, "x": X.reset_index(drop=True)}, "no label in common"),
        ({"y": Y[1:], "x": X[:-1], "w": np.ones(39)}, "'w' has no index"),
        ({"y": Y, "x": X.iloc[[0, *range(39)]]}, "repeated labels"),
    ],
)
def test_what_cannot_be_matched_is_refused(data, words):
    with pytest.raises(jg.InputError, match=words):
        jg.iv("y ~ x", data)


def test_cluster_labels_beside_the_data_are_matched_or_refused():
    def error(labels):
        return jg.iv("y ~ x", {"y": Y, "x": X}, cov=jg.Cluster(labels)).fit().std_errors["x"]

    expected = error(GROUPS.to_numpy())
    assert error(GROUPS.sample(frac=1, random_state=0)) == approx(expected)
    assert error(GROUPS.reset_index(drop=True)) == approx(expected)
    with pytest.raises(jg.InputError, match="other labels"):
        error(GROUPS.set_axis(MONTHS + 1))


def test_core_matches_by_label_and_takes_no_missing_row():
    def fit(data, labels):
        return jg.core.fit(slope, data, {"b": 0.0}, method="onestep", cov=jg.Cluster(labels))

    expected = fit({"y": Y.to_numpy(), "x": X.to_numpy()}, GROUPS.to_numpy())
    for labels in (GROUPS.sample(frac=1, random_state=0), GROUPS.reset_index(drop=True)):
        found = fit({"y": Y, "x": X.sort_values()}, labels)
        assert (found.params["b"], found.cov) == (approx(X @ Y / (X @ X)), approx(expected.cov))
    with pytest.raises(jg.InputError, match="'x' cannot be matched"):
        fit({"y": Y[1:], "x": X[:-1]}, GROUPS[1:])
