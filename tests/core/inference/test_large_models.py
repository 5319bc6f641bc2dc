"""The shortcuts that large models take give the answers of the plain searches."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import count_frame, criterion, exponential, grid_minimum
from numpy.testing import assert_allclose
from pytest import approx
from scipy.stats import chi2

import jaxgmm as jg
from jaxgmm.core.backend.arrays import Remembered
from jaxgmm.core.criteria import affine, circle, evaluators
from jaxgmm.core.inference import score
from jaxgmm.core.linear import strength


def many_instruments(count, concentration, n=900, seed=0):
    rng = np.random.default_rng(seed)
    z, (u, v) = rng.standard_normal((n, count)), rng.standard_normal((2, n))
    x = z.sum(1) * (concentration / n / count) ** 0.5 + 0.7 * u + v
    frame = pd.DataFrame(z).add_prefix("z")
    formula = f"y ~ 0 + [x ~ {' + '.join(frame)}]"
    frame = frame.assign(x=x, y=x + u * np.exp(z[:, 0] / 2))
    return jg.iv(formula, frame), frame, z


@pytest.mark.parametrize("concentration", [0, 60, 3000])
def test_a_scan_over_many_instruments_finds_the_exact_set(concentration, monkeypatch):
    count = circle.MOST_PROVED + 5
    model, frame, z = many_instruments(count, concentration)
    scanned = model.confidence_set("x").intervals
    for end in filter(np.isfinite, np.ravel(scanned)):
        scores = z * (frame.y - end * frame.x).to_numpy()[:, None]
        assert criterion(scores) == approx(chi2.ppf(0.95, count), rel=1e-8)
    monkeypatch.setattr(circle, "MOST_PROVED", count)
    exact = many_instruments(count, concentration)[0].confidence_set("x").intervals
    assert_allclose(scanned, exact, rtol=1e-7)


def test_the_cue_with_many_instruments_is_the_lowest_point():
    model, frame, z = many_instruments(circle.MOST_PROVED + 5, 300)

    def dense(b):
        return criterion(z * (frame.y - b * frame.x).to_numpy()[:, None])

    assert model.fit().params["x"] == approx(grid_minimum(dense, -3, 5, 40).x, abs=1e-5)


@pytest.mark.parametrize("estimator", ["2sls", "liml"])
def test_the_critical_f_needs_only_the_extreme_axes(estimator, monkeypatch):
    first_stage = many_instruments(80, 500)[0].first_stage()
    found = first_stage.critical_value(estimator=estimator)
    monkeypatch.setattr(strength, "_EXTREME_AXES", 80)
    assert found == approx(first_stage.critical_value(estimator=estimator), rel=1e-4)


def factor_model(loading):
    rng = np.random.default_rng(0)
    factors = rng.standard_normal((300, 3))
    betas = rng.standard_normal((3, 6)) * np.c_[[1, 1, loading]]
    returns = (factors + 0.3) @ betas + rng.standard_normal((300, 6))

    def errors(theta, row):
        return (1 - row["f"] @ theta["b"]) * row["r"]

    return jg.GMM(errors, {"f": factors, "r": returns}, {"b": jnp.zeros(3)})


@pytest.mark.parametrize("loading", [0.05, 1.0])
def test_a_followed_affine_profile_gives_the_searched_set(loading, monkeypatch):
    searched = factor_model(loading).confidence_set("b[0]").intervals
    monkeypatch.setattr(affine, "_LARGE_REDUCTION", 0)
    assert_allclose(factor_model(loading).confidence_set("b[0]").intervals, searched, rtol=1e-6)


def test_a_clr_set_is_the_same_with_every_search_for_the_rank(monkeypatch):
    spared = factor_model(1.0).confidence_set("b[0]", method="clr").intervals
    monkeypatch.setattr(score, "_CLEAR_OF_CUTOFF", np.inf)
    full = factor_model(1.0).confidence_set("b[0]", method="clr").intervals
    assert len(full)
    assert_allclose(spared, full, rtol=1e-6)


def test_rows_that_are_reduced_in_the_compiled_function_give_the_same_set(monkeypatch):
    def ends():
        model = jg.GMM(exponential, count_frame(), {"a": 0.0, "b": 0.0})
        return model.confidence_set("b").intervals

    on_host = ends()
    monkeypatch.setattr(evaluators, "LIGHT_CALL", 0)
    monkeypatch.setattr(evaluators, "_ENTRIES_PER_COMPILE", 0)
    assert_allclose(ends(), on_host, rtol=1e-7)


def test_a_remembered_function_computes_each_point_once():
    asked = []
    squares = Remembered(lambda points: asked.extend(points) or points**2)
    assert squares(np.array([1.0, 2.0])).tolist() == [1, 4]
    assert squares(np.array([3.0, 2.0, 1.0])).tolist() == [9, 4, 1]
    assert asked == [1, 2, 3]
