"""Tables of functions of the estimates, against the delta method by hand."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import iv_frame
from numpy.testing import assert_allclose

import jaxgmm as jg

FIT = jg.iv("y ~ w + [x ~ z0 + z1]", iv_frame(), cov=jg.Cluster("firm", small=True)).fit()


def ratios(theta):
    return {"sum": theta["x"] + theta["w"], "powers": theta["x"] ** jnp.arange(3)}


def test_values_errors_and_names():
    x, w = FIT.params[["x", "w"]]
    slopes = np.array([[0, 1, 1], [0, 0, 0], [0, 0, 1], [0, 0, 2 * x]])
    for found in (FIT.transform(ratios), pickle.loads(pickle.dumps(FIT.transform(ratios)))):
        assert list(found.params.index) == ["sum", "powers[0]", "powers[1]", "powers[2]"]
        assert_allclose(found.params, [x + w, 1, x, x**2])
        assert_allclose(found.cov, slopes @ FIT.cov.to_numpy() @ slopes.T)
        assert_allclose(found.tidy(0.9).loc["powers[1]"], FIT.tidy(0.9).loc["x"])
        assert "powers[2]" in found.summary()


def test_a_bare_result_takes_the_functions_name():
    def effect(theta):
        return jnp.array([[theta["x"], theta["w"]]])

    assert list(FIT.transform(effect).params.index) == ["effect[0,0]", "effect[0,1]"]
    assert list(FIT.transform(lambda t: (t["x"], t["w"])).params.index) == ["value[0]", "value[1]"]


def test_many_values_need_no_square_matrix():
    grid = np.linspace(0, 1, 200_000)
    found = FIT.transform(lambda theta: theta["x"] * grid)
    assert_allclose(found.std_errors, FIT.std_errors["x"] * grid)


def test_compare_shows_them_beside_fits():
    table = jg.compare({"IV": FIT, "Functions": FIT.transform(ratios)})
    assert "powers[2]" in table
    assert [line.split()[1:] for line in table.splitlines() if "Observations" in line] == [
        ["300"] * 2
    ]


def test_only_what_reads_an_unidentified_parameter_loses_its_error():
    def moments(theta, row):
        return jnp.array([row["y"] - theta["a"], row["x"] - theta["a"] + 0 * theta["b"]])

    with pytest.warns(jg.EstimationWarning, match="not identified"):
        fit = jg.GMM(moments, iv_frame(), {"a": 0.0, "b": 0.0}).fit("onestep")
    errors = fit.transform(lambda t: {"a": 2 * t["a"], "sum": t["a"] + t["b"]}).std_errors
    assert_allclose(errors, [2 * fit.std_errors["a"], np.inf])


def test_a_function_that_fails_or_jumps_says_so():
    with pytest.raises(jg.EstimationError, match="for 'bad'"):
        FIT.transform(lambda t: {"good": t["x"], "bad": jnp.log(-t["x"])})
    with pytest.warns(jg.EstimationWarning, match="leave out any jump"):
        FIT.transform(lambda t: (t["x"] > np.linspace(0, 2, 50)).mean())
