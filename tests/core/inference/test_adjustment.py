"""Design-based errors, against the dense projection and by their coverage."""

import numpy as np
import pandas as pd
import pytest
from helpers import bartlett
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxgmm as jg
from jaxgmm.replications.adjustment import coverage


@pytest.fixture
def frame(rng):
    state, (z1, z2, u, noise) = (
        lfilter([0.6], [1, -0.8], rng.standard_normal(1000)),
        rng.standard_normal((4, 1000)),
    )
    x = z1 + z2
    return pd.DataFrame(
        {"y": (1 + state) * x + u, "x": x, "z1": z1, "z2": z2, "state": state, "noise": noise}
    )


def test_equals_the_dense_projection(frame):
    fit = jg.iv("y ~ 0 + [x ~ z1 + z2]", frame, cov=jg.HAC(lags=10)).fit()
    z, kernel = frame[["z1", "z2"]].to_numpy(), bartlett(1000, 10)
    g, slope = z * (frame.y - fit.params["x"] * frame.x).to_numpy()[:, None], z.T @ frame.x
    bread = np.linalg.solve(g.T @ kernel @ g, slope)
    joint = np.c_[g @ bread / (bread @ slope), frame[["state", "noise"]]]
    omega = (joint - joint.mean(0)).T @ kernel @ (joint - joint.mean(0))
    table = fit.adjust(["state", "noise"]).tidy()
    assert_allclose(table.unadjusted_error**2, omega[0, 0])
    assert_allclose(
        table.std_error**2,
        omega[0, 0] - omega[0, 1:] @ np.linalg.solve(omega[1:, 1:], omega[1:, 0]),
    )
    assert_allclose(table.ratio, table.std_error / table.unadjusted_error)
    assert_allclose(fit.adjust(frame[["state", "noise"]][::-1]).tidy(), table)
    assert "ratio" in fit.adjust("state").summary() and "ratio" not in fit.summary()


def test_every_result_adjusts_alike(frame):
    cov = jg.HAC(lags=10)
    expected = jg.iv("y ~ x", frame, cov=cov).fit().adjust("state").std_errors["x"]
    response = jg.local_projection(frame, "y", "x", horizons=1, cov=cov).adjust("state")
    lags = jg.switchback(frame, "y", "x", lags=0, mean=0, variance=2, cov=cov).adjust("state")
    general = jg.GMM(
        lambda t, row: [e := row["y"] - t["a"] - t["b"] * row["x"], e * row["x"]],
        frame,
        {"a": 0.0, "b": 0.0},
        cov=cov,
    )
    assert_allclose(
        [
            response.table.std_error[0],
            response.cov.loc[0, 0] ** 0.5,
            lags.table.std_error[0],
            general.fit().adjust("state").std_errors["b"],
        ],
        expected,
    )


@pytest.mark.slow
def test_coverage_and_warnings_with_each_kind_of_covariate():
    deviation, table = coverage(400, seed=0)
    plain, valid, useless, invalid = (row for _, row in table.iterrows())
    assert plain["coverage"] > 0.99 and useless["coverage"] > 0.99
    assert abs(valid["coverage"] - 0.95) < 0.033 and abs(valid["mean error"] / deviation - 1) < 0.11
    assert invalid["coverage"] < 0.7 and invalid["share warned"] == 1
    assert max(valid["share warned"], useless["share warned"]) < 0.03


def test_doubtful_covariates_warn_and_bad_ones_are_refused(frame, rng):
    frame = frame.assign(late=frame.state.mask(frame.index == 0), twin=2 * frame.state, flat=1.0)
    fit = jg.iv("y ~ x", frame, cov=jg.HAC(lags=30)).fit()
    with pytest.warns(jg.EstimationWarning, match="too many covariates"):
        fit.adjust(rng.standard_normal((1000, 6)))
    with pytest.warns(jg.EstimationWarning, match="'late': missing"):
        fit.adjust("late")
    for names, words in (
        (["state", "twin"], "collinear"),
        (["flat"], "does not vary"),
        (["nope"], "no column"),
        ([], "at least one"),
    ):
        with pytest.raises(jg.InputError, match=words):
            fit.adjust(names)
