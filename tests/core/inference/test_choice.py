"""What `method="auto"` chooses, the table of all sets, and the combinations that are refused."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, TWO, dynamic_model, iv_frame
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxgmm as jg

FRAME = iv_frame().assign(few=lambda rows: rows.t % 10, lopsided=lambda rows: rows.t.clip(0, 39))
BOOTSTRAP = {"critical": "bootstrap"}
QLR = {"method": "qlr"}


def persistent(root):
    frame = pd.DataFrame(lfilter([1], [1, -root], iv_frame(), axis=0), columns=iv_frame().columns)
    return frame.drop(columns="t")


@pytest.mark.parametrize(
    ("frame", "cov", "expected", "reason"),
    [
        (FRAME, jg.Robust(), QLR, "enough degrees"),
        (FRAME, jg.Homoskedastic(), QLR, "enough degrees"),
        (FRAME, jg.Cluster("firm", small=True), QLR, "enough degrees"),
        (FRAME, jg.HAC(4, small=True), QLR, "enough degrees"),
        (FRAME, jg.Cluster("few"), BOOTSTRAP, "about 9 degrees of freedom, and QLR needs 20"),
        (FRAME, jg.Cluster("few", small=True), BOOTSTRAP, "about 9 degrees"),
        (FRAME, jg.Cluster("lopsided"), BOOTSTRAP, "about 1 degrees"),
        (FRAME, jg.EWC(), BOOTSTRAP, "about 18 degrees"),
        (persistent(0.9), jg.HAC(4), BOOTSTRAP, "autocorrelation of"),
        (FRAME[:16], jg.Homoskedastic(), {"critical": "projection"}, "about 16 degrees"),
    ],
)
def test_it_says_what_it_chose_and_why_whatever_the_null(frame, cov, expected, reason):
    model = jg.iv(FORMULA, frame, cov=cov)
    for value in (1.0, 30.0):
        found, same = (
            model.test({"x": value}, **asked) for asked in ({"method": "auto"}, expected)
        )
        assert (found.statistic, found.pvalue) == (same.statistic, same.pvalue)
        assert found._title == same._title and reason in dict(found._facts)["Chosen because"]


@pytest.mark.slow
def test_a_compiled_batch_makes_each_samples_own_choice(x64):
    def moments(theta, row):
        return (row["y"] - theta["b"] * row["x"]) * jnp.array([row["z0"], row["z1"]])

    frames = [persistent(root).eval("y = y - y.mean()") for root in (0.0, 0.9)]
    batch = {name: np.stack([frame[name] for frame in frames]) for name in ("y", "x", "z0", "z1")}
    arguments = {"b": 0.0}, {"b": 0.9}
    found = jax.vmap(
        lambda data: jg.core.test(moments, data, *arguments, cov=jg.HAC(4), method="auto")
    )(batch)
    tests = [
        jg.GMM(moments, frame, arguments[0], cov=jg.HAC(4)).test(arguments[1], method="auto")
        for frame in frames
    ]
    assert [test._title[:3] for test in tests] == ["QLR", "Boo"]
    assert_allclose(found.statistic, [test.statistic for test in tests], 1e-6)
    assert_allclose(found.pvalue, [test.pvalue for test in tests], atol=5e-4)


def test_one_table_has_each_estimate_beside_both_intervals():
    model = jg.iv(TWO, FRAME)
    sets = model.confidence_sets(level=0.9)
    table = sets.to_frame()
    fit = model.fit()
    assert list(sets) == ["x", "v"]
    assert sets["v"].intervals == model.confidence_set("v", level=0.9, **QLR).intervals
    assert_allclose(table[["wald_lower", "wald_upper"]], fit.conf_int(0.9).loc[["x", "v"]])
    assert_allclose(table[["lower", "upper"]], [found.intervals[0] for found in sets.values()])
    assert str(sets).startswith("90% QLR") and f"J test: {fit.j_test.statistic:.4f}" in str(sets)
    assert str(pickle.loads(pickle.dumps(sets))) == str(sets)


def test_it_covers_the_parameters_that_matter_or_those_that_are_named(firms):
    assert list(jg.iv("y ~ w + x + C(few)", FRAME).confidence_sets()) == ["w", "x"]
    assert list(jg.iv(FORMULA, FRAME).confidence_sets("w", method="ar")) == ["w"]
    panel = dynamic_model("y ~ lag(y) + z", firms, collapse=True, time_effects=False)
    assert list(panel.confidence_sets(method="ar")) == ["lag(y)"]
    match = jg.minimum_distance(lambda t: t["b"], [1.0, 2.0], np.eye(2), {"b": np.zeros(2)})
    assert list(match.confidence_sets("b", method="ar")) == ["b[0]", "b[1]"]
    with pytest.raises(jg.InputError, match="'x'"):
        jg.iv(FORMULA, FRAME).confidence_sets("xx")


def test_a_leverage_correction_shows_2sls():
    sets = jg.iv(FORMULA, FRAME, cov=jg.Cluster("few", small="cr2")).confidence_sets()
    assert "2SLS" in str(sets) and "bootstrap" in str(sets)


def test_a_comparison_and_a_response_take_the_method():
    model = jg.iv(FORMULA, FRAME)
    fits = {"IV": model.fit()}
    ((low, high),) = model.confidence_set("x", **QLR).intervals
    assert f"[{low:.3f}, {high:.3f}]" in jg.compare(fits, method="auto")
    with pytest.raises(jg.InputError, match="fit the model again"):
        jg.compare(pickle.loads(pickle.dumps(fits)), method="auto")

    cov = jg.HAC(2)
    response = jg.local_projection(FRAME, "y", "x", instruments=["z0", "z1"], horizons=1, cov=cov)
    expected = jg.iv("y ~ [x ~ z0 + z1]", FRAME, cov=cov).confidence_set("x", **QLR)
    sets = response.confidence_sets(method="auto")
    assert str(sets).startswith("95% QLR")
    assert_allclose(sets[0].intervals, expected.intervals, atol=2e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "auto", "critical": "subset"}, "Leave `critical` out"),
        ({"method": "qlr", "critical": "subset"}, "use critical='conditional'"),
        ({"method": "qlr", **BOOTSTRAP}, "exists for method='ar', 't' only"),
        ({"method": "clr", **BOOTSTRAP}, "leave it out"),
        ({"method": "t", "critical": "projection"}, "use critical='bootstrap'"),
        ({"method": "wald"}, "'auto'"),
    ],
)
def test_a_combination_that_does_not_exist_names_one_that_does(options, words):
    with pytest.raises(jg.InputError, match=words):
        jg.iv(FORMULA, FRAME).test({"x": 1.0}, **options)


def test_qlr_with_too_few_clusters_points_to_the_bootstrap():
    with pytest.raises(jg.InputError, match="critical='bootstrap'"):
        jg.iv(FORMULA, FRAME, cov=jg.Cluster("few", small=True)).test({"x": 1.0}, **QLR)
    with pytest.warns(jg.EstimationWarning, match="Use method='auto'"):
        jg.iv(FORMULA, FRAME, cov=jg.Cluster("few")).test({"x": 1.0}, **QLR)
