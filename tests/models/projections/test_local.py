"""`local_projection`, against one regression for each horizon."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_rate, bartlett, criterion, residualize
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats
from scipy.signal import lfilter

import jaxgmm as jg


def series(n=300, strength=0.8, seed=0):
    """The response of y to x is 0.6^h, and to the confounder u it is too."""
    z, z2, u, v, c, s = np.random.default_rng(seed).standard_normal((6, n))
    x = strength * (z + z2 / 2) + 0.8 * u + 0.6 * v
    return pd.DataFrame(
        {
            "y": lfilter([1], [1, -0.6], x + u),
            "x": x,
            "z": z,
            "z2": z2,
            "c": c,
            "on": 1.0 * (s > 0.3),
            "soft": 1 / (1 + np.exp(s)),
            "t": np.arange(n),
        }
    )


def sample(frame, h, lagged=("y", "x", "z"), lags=2, response="level"):
    def ahead(name):
        return frame[name].rolling(h + 1).sum().shift(-h)

    left = {"level": frame.y.shift(-h), "difference": frame.y.shift(-h) - frame.y.shift()}.get(
        response, ahead("y")
    )
    controls = pd.concat(
        [frame.c, *(frame[list(lagged)].shift(k).add_suffix(f"_{k}") for k in range(1, lags + 1))],
        axis=1,
    ).assign(one=1.0)
    rows = frame.assign(left=left, x=ahead("x") if response == "multiplier" else frame.x)
    keep = rows[["left", "x", "z"]].notna().all(axis=1) & controls.notna().all(axis=1)
    return rows[keep], controls[keep]


@pytest.mark.parametrize("response", ["level", "difference", "sum", "multiplier"])
def test_iv_equals_linearmodels_at_each_horizon(response):
    frame = series().assign(z=lambda f: f.z.mask(f.t < 40))
    table = jg.local_projection(
        frame,
        "y",
        "x",
        horizons=5,
        instruments=["z", "z2"],
        controls="c",
        lags=2,
        lagged=["y", "x", "z"],
        response=response,
        cov=jg.HAC(lags=3),
    ).table
    for h in range(6):
        rows, controls = sample(frame, h, response=response)
        fit = IV2SLS(rows.left, controls, rows.x, rows[["z", "z2"]]).fit(
            cov_type="kernel", bandwidth=3
        )
        assert table.loc[h, ["estimate", "std_error", "nobs"]].to_list() == approx(
            [fit.params["x"], fit.std_errors["x"], fit.nobs]
        )


@pytest.mark.parametrize("lags", [0, 2])
def test_ols_and_its_default_covariance_equal_statsmodels(lags):
    frame = series()
    found = jg.local_projection(frame, "y", "x", horizons=4, controls=["c"], lags=lags)
    for h in range(5):
        rows, controls = sample(frame, h, ("y", "x"), lags)
        fit = sm.OLS(rows.left, controls.assign(x=rows.x)).fit(
            cov_type="HAC", cov_kwds={"maxlags": 0 if lags else h + 1}
        )
        assert found.table.loc[h, ["estimate", "std_error"]].to_list() == approx(
            [fit.params["x"], fit.bse["x"]]
        )
    assert_allclose(np.diag(found.cov), found.table.std_error**2)
    assert np.linalg.eigvalsh(found.cov).min() > 0


@pytest.mark.parametrize(
    "cov",
    [
        jg.Robust(),
        jg.HAC(lags=3, center=True),
        jg.HAC(lags=2, prewhiten=True),
        jg.EWC(),
        jg.Cluster(np.arange(300) // 10),
    ],
)
def test_each_horizon_equals_iv(cov):
    frame = series()
    found = jg.local_projection(
        frame, "y", "x", horizons=2, instruments=["z", "z2"], lags=1, lagged="y", cov=cov
    )
    model = jg.iv("lead(y, 2) ~ lag(y, 1) + [x ~ z + z2]", frame, cov=cov)
    assert_allclose(
        found.confidence_sets(0.9)[2].intervals, model.confidence_set("x", level=0.9).intervals
    )
    assert found.table.effective_f[2] == approx(model.first_stage().effective_f)
    assert_allclose(np.diag(found.cov), found.table.std_error**2)
    if not getattr(cov, "prewhiten", False):  # iv's VAR has the controls' scores too
        assert_allclose(found.conf_int().loc[2], model.fit("onestep").conf_int().loc["x"])


def test_joint_covariance_and_path_test_equal_dense_formulas():
    frame = series().drop(index=[100, 101])
    found = jg.local_projection(
        frame,
        "y",
        "x",
        horizons=2,
        instruments=["z"],
        controls="c",
        lags=2,
        cov=jg.HAC(lags=3),
        time="t",
    )
    path, influence, moments = [1.0, 0.5, 0.3], np.zeros((300, 3)), np.zeros((300, 3))
    for h in range(3):
        rows, controls = sample(frame.set_index("t").reindex(range(300)), h)
        y, x, z = residualize(rows[["left", "x", "z"]], controls).T
        influence[rows.index, h], moments[rows.index, h] = (
            z * (y - x * (z @ y) / (z @ x)) / (z @ x),
            z * (y - path[h] * x),
        )
    assert_allclose(found.cov, influence.T @ bartlett(300, 3) @ influence)
    assert (found.test(path).statistic, found.test(path).df) == (
        approx(criterion(moments, bartlett(300, 3))),
        3,
    )


@pytest.mark.parametrize("state", ["on", "soft"])
def test_a_state_is_interacted_with_everything(state):
    frame = series()
    found = jg.local_projection(
        frame, "y", "x", horizons=1, instruments=["z"], controls="c", lags=2, state=state
    )
    rows, controls = sample(frame, 1)

    def both(columns):
        return pd.concat(
            [
                columns.mul(rows[state], axis=0).add_suffix("1"),
                columns.mul(1 - rows[state], axis=0).add_suffix("0"),
            ],
            axis=1,
        )

    fit = IV2SLS(rows.left, both(controls), both(rows[["x"]]), both(rows[["z"]])).fit()
    keys = [(f"{state}=1", 1), (f"{state}=0", 1)]
    assert_allclose(found.table.loc[keys, "estimate"], fit.params[["x1", "x0"]])
    assert_allclose(found.cov.loc[keys, keys], fit.cov.loc[["x1", "x0"], ["x1", "x0"]], atol=1e-12)

    regressors = np.c_[both(controls), both(rows[["x"]])]
    fitted = regressors - residualize(regressors, np.c_[both(controls), both(rows[["z"]])])
    to_estimates = np.linalg.pinv(fitted)
    refined = fit.resids / np.sqrt(1 - np.diag(fitted @ to_estimates))
    error = np.linalg.norm((to_estimates[-2] - to_estimates[-1]) * refined)
    ratio = (fit.params["x1"] - fit.params["x0"]) / error
    alone = found.test_equal(f"{state}=1", f"{state}=0", horizons=[1])
    shares = ((to_estimates[-2] - to_estimates[-1]) * refined / error) ** 2
    df = 1 / (1 / (len(rows) - 1) + ((shares**2).sum() - 3 / (len(rows) + 2)) / 2)
    assert_allclose([alone.statistic, alone.pvalue], [abs(ratio), 2 * stats.t.sf(abs(ratio), df)])
    assert_allclose(found.test_equal(f"{state}=1", f"{state}=0").table.statistic[1], ratio)
    assert all(found.table.estimate[key] in own for key, own in found.confidence_sets().items())


def test_the_shocks_own_response_is_exact_on_impact():
    found = jg.local_projection(series(), "x", "x", horizons=3, instruments=["z"], lags=1)
    assert found.table.loc[0, ["estimate", "std_error"]].to_list() == approx([1, 0])
    assert_allclose(found.confidence_sets()[0].intervals, [(1, 1)])
    assert np.isfinite(found.bands()).all().all() and found.test([1, 0, 0, 0]).df == 3
    assert found.adjust("c").table.std_error[0] == 0


def test_restrict_is_minimum_distance():
    found = jg.local_projection(series(), "y", "x", horizons=3, lags=1)
    matrix, cov, path = (
        np.array([[0.6, -1, 0, 0], [0, 0, 0, 1]]),
        found.cov.to_numpy(),
        found.table.estimate.to_numpy(),
    )
    gain = cov @ matrix.T @ np.linalg.inv(matrix @ cov @ matrix.T)
    restricted = found.restrict(matrix, [0, 0.2])
    assert_allclose(restricted.table.estimate, path - gain @ (matrix @ path - [0, 0.2]))
    assert_allclose(restricted.cov, cov - gain @ matrix @ cov, atol=1e-14)
    assert np.isfinite(restricted.bands()).all().all()


@pytest.mark.slow
def test_coverage_of_ar_sets_and_the_path_test_under_a_weak_instrument():
    truth, hits = 0.6 ** np.arange(3), []
    for seed in range(700):
        found = jg.local_projection(
            series(300, 0.05, seed), "y", "x", horizons=2, instruments=["z", "z2"], lags=1
        )
        hits.append(
            [
                truth[0] in found.confidence_sets()[0],
                found.test(truth).pvalue >= 0.05,
                found.table.lower[0] < 1 < found.table.upper[0],
            ]
        )
    sets, paths, wald = np.transpose(hits)
    assert_rate(sets, 0.95)
    assert_rate(paths, 0.95, 0.005)
    assert wald.mean() < 0.8


@pytest.mark.slow
def test_coverage_of_sup_t_bands():
    truth, hits = 0.6 ** np.arange(7), []
    for seed in range(400):
        found = jg.local_projection(
            series(800, 1.0, seed), "y", "x", horizons=6, instruments=["z"], lags=1
        )
        hits.append(
            [
                ((band.lower < truth) & (truth < band.upper)).all()
                for band in (found.bands(0.9), found.conf_int(0.9))
            ]
        )
    bands, pointwise = np.transpose(hits)
    assert_rate(bands, 0.9)
    assert pointwise.mean() < 0.75


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (
            {},
            {"horizons": 299},
            "horizon 298 needs at least 3 rows and has 2.*298 missing y at the horizon",
        ),
        ({}, {"horizons": 10**9}, "limit"),
        ({}, {"lags": 400}, "lags"),
        ({"x": 2.0}, {}, "shock 'x' has no variation"),
        ({"z": 0.0}, {"instruments": ["z"]}, "instrument 'z' has no variation"),
        ({"z2": lambda f: 2 * f.z}, {"instruments": ["z", "z2"]}, "'z2' is collinear"),
        ({"on": 0}, {"state": "on"}, "'on' is never on"),
        ({"on": True}, {"state": "on"}, "'on' is always on"),
        ({"on": 3}, {"state": "on"}, "from 0 to 1"),
        ({}, {"response": "cumulative"}, "not known"),
        ({}, {"cov": jg.Homoskedastic()}, "iv"),
    ],
)
def test_bad_input_names_the_cause(change, options, words):
    with pytest.raises(jg.InputError, match=words):
        jg.local_projection(series().assign(**change), "y", "x", **{"horizons": 3} | options)


def test_a_joint_test_with_too_many_moments_is_refused():
    found = jg.local_projection(series(60), "y", "x", horizons=20, instruments=["z", "z2"], lags=1)
    with pytest.raises(jg.InputError, match="42 moments"):
        found.test(0)
    with pytest.raises(jg.InputError, match="21 of them"):
        found.test([0, 1])


def test_labelled_paths_and_restrictions_are_aligned():
    found = jg.local_projection(series(), "y", "x", horizons=2, lags=1)
    assert found.test({2: 0.3, 1: 0.5, 0: 1.0}).statistic == found.test([1.0, 0.5, 0.3]).statistic
    assert found.restrict(pd.DataFrame({2: [1], 1: [0], 0: [0]})).table.estimate[2] == approx(0)
    with pytest.raises(jg.InputError, match="labels of path"):
        found.test({1: 1.0, 2: 0.5, 3: 0.3})


@pytest.mark.parametrize("strength", [0.05, 0.15, 0.8])
@pytest.mark.parametrize("seed", range(4))
def test_a_states_set_is_that_of_its_own_rows_even_at_infinity(strength, seed):
    frame = series(strength=strength, seed=seed)
    sets = jg.local_projection(
        frame, "y", "x", horizons=0, instruments=["z"], state="on", cov=jg.Robust()
    ).confidence_sets()
    for value in (0, 1):
        own = jg.iv("y ~ [x ~ z]", frame[frame.on == value]).confidence_set("x")
        assert_allclose(sets[f"on={value}", 0].intervals, own.intervals, rtol=1e-6)


def alike_states(rng, periods=500):
    x, u = rng.standard_normal((2, periods))
    y = lfilter([1], [1, -0.8], x + u)
    return pd.DataFrame({"y": y, "x": x, "s": np.arange(periods) // 25 % 2, "c": np.roll(u, -9)})


def test_the_largest_t_has_the_tail_of_a_multivariate_normal_in_a_long_sample(rng):
    found = jg.local_projection(alike_states(rng, 5000), "y", "x", horizons=3, lags=1, state="s")
    contrast = np.c_[np.eye(4), -np.eye(4)]
    for result in (found, found.adjust("c")):
        test = result.test_equal("s=1", "s=0")
        cov = contrast @ result.cov.to_numpy() @ contrast.T
        reach = test.statistic * np.sqrt(np.diag(cov))
        inside = stats.multivariate_normal(cov=cov, seed=0).cdf(reach, lower_limit=-reach)
        assert test.pvalue == approx(1 - inside, abs=0.01)
        assert test.pvalue == test.table.joint_pvalue.min()


def test_comparing_states_skips_what_is_restricted_and_checks_its_horizons(rng):
    found = jg.local_projection(alike_states(rng), "y", "x", horizons=1, lags=1, state="s")
    restricted = found.restrict([1, 0, -1, 0])
    assert restricted.test_equal("s=1", "s=0").table.index.tolist() == [1]
    with pytest.raises(jg.EstimationError, match="no sampling error"):
        restricted.test_equal("s=1", "s=0", [0])
    for horizons, message in [(1, "must list"), ([2], "from 0 to 1"), ([], "from 0 to 1")]:
        with pytest.raises(jg.InputError, match=message):
            found.test_equal("s=1", "s=0", horizons)


@pytest.mark.slow
def test_states_that_are_alike_are_told_apart_one_time_in_twenty(rng):
    def rejects():
        found = jg.local_projection(alike_states(rng), "y", "x", horizons=12, state="s")
        return found.test_equal("s=1", "s=0").pvalue < 0.05

    assert_rate([rejects() for _ in range(200)], 0.05)
