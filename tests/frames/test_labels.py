"""Labels that decide a result: of weights, of categories and of units."""

import unicodedata

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, iv_frame, linear
from numpy.testing import assert_allclose
from pytest import approx

import jaxgmm as jg


def distance(index):
    statistics = pd.Series([1.0, 0.7, 0.55, 0.3], index)
    return jg.minimum_distance(lambda t: t["r"] ** jnp.arange(4), statistics, np.eye(4), {"r": 0.5})


@pytest.mark.parametrize(
    "build",
    [
        lambda: distance(range(4)),
        lambda: distance(range(1, 5)),
        lambda: jg.GMM(linear, iv_frame(), {"b": 0.0, "g": 0.0}),
        lambda: jg.iv(FORMULA, iv_frame()),
    ],
)
def test_a_weight_frame_is_matched_by_label(build):
    model = build()
    labels = model.fit().moments.index
    weight = pd.DataFrame(np.diag(4.0 ** np.arange(len(labels))), labels, labels)
    expected = model.fit("onestep", weight=weight.to_numpy()).params
    assert_allclose(model.fit("onestep", weight=weight.iloc[::-1, ::-1]).params, expected)
    with pytest.raises(jg.InputError, match="in other places"):
        model.fit("onestep", weight=weight.iloc[::-1, ::-1].rename({labels[0]: "other"}))


def test_a_category_of_digits_gives_dummies_and_still_does_arithmetic():
    frame = iv_frame().assign(code=lambda rows: (rows.t % 3 * 5).astype(str).astype("category"))
    numbers = frame.assign(code=frame.code.astype(int))
    for ours, theirs in [("code", "C(code)"), ("I(code**2)", "I(code**2)")]:
        fit = jg.iv(f"y ~ x + {ours}", frame).fit()
        assert_allclose(fit.fitted, jg.iv(f"y ~ x + {theirs}", numbers).fit().fitted)


@pytest.mark.parametrize("other", [unicodedata.normalize("NFD", "São"), "São\u200b", "Ｓão"])
def test_labels_that_only_unicode_tells_apart_get_a_remedy_that_works(other):
    frame = iv_frame().assign(city=["São", "Rio", other] * 100)
    with pytest.warns(jg.EstimationWarning, match="differ in Unicode") as said:
        jg.iv("y ~ x", frame, absorb="city")
    cleaned = eval("frame.city" + str(said[0].message).split("as with ")[1].rstrip("."))
    assert cleaned.nunique() == 2


def test_a_projection_says_when_a_category_is_one_slope_and_its_dummies_mend_it(rng):
    codes, (u, v) = rng.integers(3, size=400), rng.normal(size=(2, 400))
    frame = pd.DataFrame({"k": pd.Categorical(codes.astype(str)), "x": 2.0 * (codes == 1) + u + v})
    frame = frame.assign(y=frame.x + u).join(pd.get_dummies(frame.k, prefix="k"))
    with pytest.warns(jg.EstimationWarning, match="'k' is a category"):
        jg.local_projection(frame, "y", "x", instruments="k", horizons=0)
    mended = jg.local_projection(frame, "y", "x", instruments=["k_1", "k_2"], horizons=0)
    assert mended.table.estimate[0] == approx(jg.iv("y ~ [x ~ k]", frame).fit("2sls").params["x"])
