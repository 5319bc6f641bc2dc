"""Corrected two-step errors, against differences of the second estimate in the first."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    FORMULA,
    assert_rate,
    bartlett,
    count_frame,
    exponential,
    exponential_scores,
    iv_frame,
    same,
)
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tools.numdiff import approx_fprime

import jaxgmm as jg


def dense_cov(scores_at, kernel, first_weight, start):
    def jacobian(theta):
        return approx_fprime(theta, lambda at: scores_at(at).sum(0), centered=True)

    def variance(theta):
        return scores_at(theta).T @ kernel @ scores_at(theta)

    def step(weight):
        return optimize.root(lambda at: jacobian(at).T @ weight @ scores_at(at).sum(0), start).x

    def bread(theta, weight):
        return np.linalg.solve(
            jacobian(theta).T @ weight @ jacobian(theta), jacobian(theta).T @ weight
        )

    def second(theta):
        return step(np.linalg.inv(variance(theta)))

    first = step(first_weight)
    derivative = approx_fprime(first, second, 1e-3, centered=True)
    whole = bread(second(first), np.linalg.inv(variance(first)))
    whole += derivative @ bread(first, first_weight)
    return whole @ variance(first) @ whole.T


FRAME = iv_frame(150).assign(one=1.0)
CENTRING = np.eye(150) - 1 / 150


@pytest.mark.parametrize(
    ("cov", "kernel"),
    [
        (jg.Robust(), np.eye(150)),
        (jg.Cluster("firm"), same(FRAME.firm)),
        (jg.HAC(lags=3, center=True), CENTRING @ bartlett(150, 3) @ CENTRING),
    ],
    ids=["robust", "clusters", "hac"],
)
def test_a_linear_model(cov, kernel):
    x, z = FRAME[["one", "w", "x"]].to_numpy(), FRAME[["one", "w", "z0", "z1", "z2"]].to_numpy()
    model = jg.iv(FORMULA, FRAME, cov=cov, time="t")
    plain, fit = model.fit("twostep"), model.fit("twostep", windmeijer=True)
    expected = dense_cov(
        lambda theta: z * (FRAME.y.to_numpy() - x @ theta)[:, None],
        kernel,
        np.linalg.inv(z.T @ z),
        fit.params,
    )
    assert_allclose(fit.cov, expected, rtol=1e-4)
    assert_allclose(fit.params, plain.params)
    assert_allclose(fit.sensitivity, plain.sensitivity)
    assert "Windmeijer" in fit.summary()


def test_nonlinear_moments_equal_the_direct_computation():
    frame = count_frame(100)
    model = jg.GMM(exponential, frame, {"a": 0.0, "b": 0.0})
    fit = model.fit("twostep", weight=np.eye(4), windmeijer=True)
    expected = dense_cov(
        lambda at: exponential_scores(frame, *at), np.eye(100), np.eye(4), fit.params
    )
    assert_allclose(fit.cov, expected, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::jaxgmm.EstimationWarning")
def test_a_dummy_for_one_row_leaves_the_correction_in_place():
    frame = FRAME.assign(first=1.0 * (FRAME.t == 0))
    model = jg.iv("y ~ 0 + first + [x ~ z0 + z1 + z2]", frame)
    without = jg.iv("y ~ 0 + [x ~ z0 + z1 + z2]", frame.iloc[1:])
    found, expected = (each.fit("twostep", windmeijer=True) for each in (model, without))
    assert_allclose(found.tidy().loc["x"], expected.tidy().loc["x"], rtol=1e-6)


def test_a_weight_that_is_not_estimated_needs_none():
    classical = jg.iv(FORMULA, FRAME, cov=jg.Homoskedastic())
    distance = jg.minimum_distance(
        lambda t: jnp.exp(t["m"]) * jnp.ones(2), np.array([1.0, 2.0]), np.diag([1, 2]), {"m": 0.0}
    )
    for model in (classical, distance):
        assert_allclose(model.fit("twostep", windmeijer=True).cov, model.fit("twostep").cov)


@pytest.mark.parametrize("method", ["cue", "iterated", "onestep", "liml", "el"])
def test_other_estimators_are_refused(method):
    with pytest.raises(jg.InputError, match=r"fit\('twostep', windmeijer=True\)"):
        jg.iv(FORMULA, FRAME).fit(method, windmeijer=True)


@pytest.mark.slow
def test_it_restores_the_size_of_a_t_test(rng):
    formula = f"y ~ 0 + [x ~ {' + '.join(f'z{k}' for k in range(20))}]"
    ratios = []
    for _ in range(1000):
        z = rng.standard_normal((20, 100))
        x = z.sum(0) + rng.standard_normal(100)
        data = {"y": rng.standard_normal(100), "x": x} | {f"z{k}": z[k] for k in range(20)}
        model = jg.iv(formula, data)
        ratios.append(
            [model.fit("twostep", windmeijer=w).tidy().statistic["x"] for w in (False, True)]
        )
    plain, corrected = (np.abs(ratios) > 1.96).T
    assert plain.mean() > 0.1
    assert_rate(corrected, 0.05)
