"""Minimum distance."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import assert_rate, grid_minimum, simplex
from numpy.testing import assert_allclose
from scipy.stats import chi2

import jaxgmm as jg

LABELS = list("pqrs")
OBSERVED = pd.Series([1.0, 0.75, 0.42, 0.35], LABELS)
COV = pd.DataFrame(0.002 * (np.diag([1.0, 2, 3, 4]) + 0.5), LABELS, LABELS)
START = {"impact": 0.5, "decay": 0.5}


def response(theta):
    return theta["impact"] * theta["decay"] ** np.arange(4)


def q(impact, decay, weight=None):
    gap = OBSERVED.to_numpy() - response({"impact": impact, "decay": decay})
    return gap @ (np.linalg.inv(COV) if weight is None else weight) @ gap


@pytest.fixture(scope="module")
def model():
    return jg.minimum_distance(response, OBSERVED, COV, START)


def test_a_line_is_generalised_least_squares():
    design = np.vander(np.arange(4.0), 2, True)
    weight = np.linalg.inv(COV)
    variance = np.linalg.inv(design.T @ weight @ design)
    sensitivity = variance @ design.T @ weight
    for simulations, factor in [(None, 1), (1, 2), (4, 1.25)]:
        line = jg.minimum_distance(
            lambda t: design @ t["b"], OBSERVED, COV, {"b": np.zeros(2)}, simulations=simulations
        )
        fit = line.fit()
        assert_allclose(fit.params, sensitivity @ OBSERVED)
        assert_allclose(fit.cov, factor * variance)
        assert_allclose(fit.sensitivity[LABELS], sensitivity)
        assert_allclose(fit.moments.fitted, design @ fit.params)
        left = np.diag(COV - design @ variance @ design.T)
        assert_allclose(fit.moments.std_error, np.sqrt(factor * left))
    for method in ("klm", "clr"):  # with a known Jacobian, both are the Wald test
        assert_allclose(
            line.confidence_set("b[1]", method=method).intervals[0], fit.conf_int().iloc[1], 1e-5
        )


@pytest.mark.parametrize("method", ["cue", "twostep", "iterated", "onestep"])
def test_each_fit_equals_a_simplex_search(model, method):
    weight = np.diag(1 / np.diag(COV)) if method == "onestep" else None
    assert_allclose(model.fit(method).params, simplex(lambda x: q(*x, weight), [1, 0.7]).x, 1e-6)


def test_misspecified_errors_follow_the_estimate_as_the_statistics_move(model):
    def estimate(values):
        return jg.minimum_distance(response, values, COV, START).fit("onestep").params.to_numpy()

    slopes = np.array([estimate(OBSERVED + h) - estimate(OBSERVED - h) for h in 1e-5 * np.eye(4)])
    slopes /= 2e-5
    assert_allclose(model.fit("onestep", misspecified=True).cov, slopes.T @ COV @ slopes, 1e-5)


def test_the_set_is_where_a_dense_profile_is_under_the_critical_value(model):
    ((low, high),) = model.confidence_set("decay").intervals
    for end in (low, high):
        assert_allclose(grid_minimum(lambda a, end=end: q(a, end), 0, 2).fun, chi2.ppf(0.95, 3))
        assert_allclose(model.test({"decay": end}).pvalue, 0.05)


def test_labels_decide_the_order(model):
    order = list("srpq")

    def by_label(theta):
        return dict(zip(LABELS, response(theta), strict=True))

    fit = jg.minimum_distance(by_label, OBSERVED[order], COV, START).fit()
    assert_allclose(fit.params, model.fit().params)
    weight = pd.DataFrame(np.diag([1.0, 2, 3, 4]), LABELS, LABELS)
    both = [model.fit("onestep", weight=each).params for each in (weight, weight.iloc[::-1, ::-1])]
    assert_allclose(*both)
    copy = pickle.loads(pickle.dumps(fit))
    assert_allclose(copy.sensitivity[LABELS], model.fit().sensitivity, rtol=1e-7)
    assert copy.nobs is None
    with pytest.raises(jg.InputError, match="no rows to adjust"):
        copy.adjust("x")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cov": np.diag(COV)}, "numpy.diag"),
        ({"cov": jg.Robust()}, "covariance matrix"),
        ({"cov": np.ones((4, 4))}, "'q' is a linear combination of 'p'"),
        ({"cov": np.diag([0.0, 1, 1, 1])}, "'p' have no positive"),
        ({"cov": np.triu(np.ones((4, 4)))}, "symmetric"),
        ({"cov": 2 * np.eye(4) - np.ones((4, 4))}, "negative eigenvalue"),
        ({"cov": COV.rename(index={"p": "x"})}, "labels"),
        ({"statistics": OBSERVED.where(OBSERVED < 1)}, "'p' are not finite"),
        ({"statistics": np.ones((2, 2))}, "one vector"),
        ({"statistics": [1.0], "cov": 1.0}, "1 statistics for 2 parameters"),
        ({"function": lambda t: response(t)[:3]}, "shape \\(3,\\) for 4 statistics"),
        ({"function": lambda t: jnp.log(response(t) - 0.3)}, "not finite at the start, for 'q'"),
        ({"simulations": 0}, "positive number"),
        ({"search": "wide"}, "not known"),
    ],
)
def test_bad_input_is_refused(changes, message):
    given = {"function": response, "statistics": OBSERVED, "cov": COV, "start": START}
    with pytest.raises(jg.InputError, match=message):
        jg.minimum_distance(**given | changes).fit()


@pytest.mark.slow
def test_simulated_moments_hold_their_size_with_one_simulation():
    def powers(values):
        return jnp.stack([values, values**2, jnp.tanh(values)])

    rng = np.random.default_rng(0)
    rejected = []
    for _ in range(400):
        real, draws = rng.standard_normal((2, 1000))
        observed = np.asarray(powers(1 + real), float)

        def function(theta, draws=draws):
            return powers(theta["mean"] + theta["sd"] * draws).mean(1)

        cov = np.cov(observed) / 1000
        start = {"mean": 1.0, "sd": 1.0}
        model = jg.minimum_distance(
            function, observed.mean(1), cov, start, simulations=1, search="local"
        )
        lower, upper = model.fit().conf_int().loc["mean"]
        rejected.append([not lower < 1 < upper, model.test({"mean": 1.0}).pvalue < 0.05])
    for hits in np.transpose(rejected):
        assert_rate(hits, 0.05)
