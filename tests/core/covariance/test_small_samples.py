"""`small=True`: the factors for estimates, and the F references for tests."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, TWO, iv_frame, linear, residualize
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

import jaxgmm as jg

FRAME = iv_frame(120).assign(firm=lambda f: f.firm % 12, year=lambda f: f.year % 15)
ZEROS = {"b": 0.0, "g": 0.0}
CHOICES = {
    "robust": lambda **options: jg.Robust(**options),
    "cluster": lambda **options: jg.Cluster("firm", **options),
    "two-way": lambda **options: jg.Cluster(("year", "firm"), **options),
    "hac": lambda **options: jg.HAC(lags=3, **options),
    "automatic": lambda **options: jg.HAC(kernel="qs", **options),
}


def hotelling(statistic, restrictions, df):
    left = df - restrictions + 1
    return stats.f.sf(statistic * left / (df * restrictions), restrictions, left)


def partialled_moments(value):
    controls = np.c_[np.ones(len(FRAME)), FRAME.w]
    series = residualize(np.c_[FRAME.y - value * FRAME.x, FRAME[["z0", "z1", "z2"]]], controls)
    return series[:, :1], series[:, 1:]


@pytest.mark.parametrize(
    ("cov", "options", "df"),
    [
        (jg.Homoskedastic(small=True), {"cov_type": "unadjusted"}, 117),
        (jg.Robust(small=True), {"cov_type": "robust"}, 117),
        (jg.HAC(lags=3, small=True), {"cov_type": "kernel", "bandwidth": 3}, 117),
        (jg.Cluster("firm", small=True), {"cov_type": "clustered", "clusters": FRAME.firm}, 11),
    ],
)
def test_errors_are_those_of_linearmodels_with_t_intervals(cov, options, df):
    peer = IV2SLS.from_formula("y ~ 1 + w + [x ~ z0 + z1 + z2]", FRAME).fit(
        debiased=True, **options
    )
    fit = pickle.loads(pickle.dumps(jg.iv(FORMULA, FRAME, cov=cov).fit("onestep")))
    assert_allclose(fit.std_errors, peer.std_errors[fit.params.index])
    assert_allclose(fit.conf_int().upper - fit.params, stats.t.ppf(0.975, df) * fit.std_errors)
    assert "small-sample" in fit.summary()


def test_absorbed_effects_count_as_their_dummies_do():
    cov = jg.Robust(small=True)
    absorbed = jg.iv(FORMULA, FRAME, cov=cov, absorb="firm").fit("onestep").tidy()
    dummies = jg.iv(f"{FORMULA} + C(firm)", FRAME, cov=cov).fit("onestep").tidy()
    assert_allclose(absorbed, dummies.loc[absorbed.index])


@pytest.mark.parametrize("groups", [np.arange(120), FRAME.firm.to_numpy()])
def test_ar_is_hotellings_test_on_the_clusters_sums(groups):
    error, z = partialled_moments(0.7)
    sums = pd.DataFrame(error * z).groupby(groups).sum().to_numpy()
    mean = sums.mean(0)
    wald = len(sums) * mean @ np.linalg.solve(np.cov(sums.T), mean)
    cov = jg.Robust(small=True) if len(sums) == 120 else jg.Cluster("firm", small=True)
    found = jg.iv(FORMULA, FRAME, cov=cov).test({"x": 0.7})
    assert_allclose(found.pvalue, hotelling(wald, 3, len(sums) - 1))


def test_under_a_kernel_the_centred_statistic_gives_the_pvalue():
    def test(**options):
        return jg.iv(TWO, FRAME, cov=jg.HAC(lags=3, **options)).test({"x": 0.7})

    expected = hotelling(test(center=True).statistic * (1 - 1 / 30), 3, 45)
    assert_allclose([test(small=True).pvalue, test(small=True, center=True).pvalue], expected)


def test_the_classical_ar_test_is_the_f_test_and_sargans_stays():
    error, z = partialled_moments(0.7)
    left = (residualize(error, z) ** 2).sum()
    ratio = ((error**2).sum() - left) / 3 / (left / 115)
    model = jg.iv(FORMULA, FRAME, cov=jg.Homoskedastic(small=True))
    assert_allclose(model.test({"x": 0.7}).pvalue, stats.f.sf(ratio, 3, 115))
    assert_allclose(model.fit().j_test.pvalue, stats.chi2.sf(model.fit().j_test.statistic, 2))


@pytest.mark.parametrize("name", CHOICES)
@pytest.mark.filterwarnings("ignore:The two-way")
def test_statistics_stay_and_a_set_ends_where_its_test_turns(name):
    plain = jg.iv(FORMULA, FRAME, cov=CHOICES[name]())
    model = jg.iv(FORMULA, FRAME, cov=CHOICES[name](small=True))
    assert_allclose(model.test({"x": 0.7}).statistic, plain.test({"x": 0.7}).statistic)
    assert_allclose(model.fit().j_test.statistic, plain.fit().j_test.statistic)
    assert model.criterion({"x": 0.7}) == plain.criterion({"x": 0.7})
    ends = np.ravel(model.confidence_set("x", level=0.8).intervals)
    assert_allclose([model.test({"x": end}).pvalue for end in ends], [0.2, 0.2], rtol=1e-6)
    with pytest.raises(jg.InputError, match="no known distribution under small=True"):
        model.test({"x": 0.7}, method="klm")


@pytest.mark.parametrize("name", ["robust", "cluster", "hac"])
def test_j_is_the_test_of_no_parameter(name):
    """So a fixed parameter's J has the p-value of the test of that value."""
    cov = CHOICES[name](small=True)
    j_test = jg.GMM(linear, FRAME, {"g": 0.0}, fixed={"b": 0.7}, cov=cov).fit().j_test
    test = jg.GMM(linear, FRAME, ZEROS, cov=cov).test({"b": 0.7})
    assert_allclose(j_test.pvalue, test.pvalue, rtol=1e-7)


def test_a_pickled_region_keeps_its_reference():
    model = jg.iv(TWO, FRAME, cov=jg.Cluster("firm", small=True))
    pvalue = model.test({"x": 0.7, "v": 0.2}).pvalue
    for change, is_inside in [(0.99, True), (1.01, False)]:
        region = model.confidence_region(("x", "v"), level=1 - change * pvalue)
        assert ((0.7, 0.2) in pickle.loads(pickle.dumps(region))) == is_inside


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cluster", "hac", "automatic"])
def test_core_agrees_with_the_model(name):
    cov = CHOICES[name](small=True)
    model = jg.GMM(linear, FRAME, ZEROS, cov=cov)

    def both(data):  # which traces the clusters' labels too
        test = jg.core.test(linear, data, ZEROS, {"b": 0.7}, cov=cov)
        return test.statistic, test.pvalue, jg.core.fit(linear, data, ZEROS, cov=cov).cov[0, 0]

    with jax.enable_x64(True):
        found = jax.jit(both)({name: FRAME[name].to_numpy() for name in FRAME})
    test = model.test({"b": 0.7})
    assert_allclose(found, [test.statistic, test.pvalue, model.fit().cov.iloc[0, 0]], rtol=1e-6)


@pytest.mark.parametrize("name", ["robust", "cluster", "hac"])
def test_a_projection_on_impact_is_its_regression(name):
    cov = CHOICES[name](small=True)
    irf = jg.local_projection(
        FRAME, "y", "x", instruments=["z0", "z1", "z2"], controls="w", horizons=0, cov=cov
    )
    irf = pickle.loads(pickle.dumps(irf))
    model = jg.iv(FORMULA, FRAME, cov=cov)
    columns = ["estimate", "std_error", "lower", "upper"]
    assert_allclose(irf.table[columns].iloc[0], model.fit("onestep").tidy().loc["x", columns])
    assert_allclose(
        irf.confidence_sets(0.8)[0].intervals, model.confidence_set("x", level=0.8).intervals
    )
    assert_allclose(irf.test(0.7).pvalue, model.test({"x": 0.7}).pvalue)


def test_a_switchback_gets_the_factor():
    data = jg.designs.switchback(jax.random.key(1), 100)
    plain, small = (
        jg.switchback(data, "y", "z", lags=2, probability=0.5, cov=jg.HAC(2, small=flag)).table
        for flag in (False, True)
    )
    assert_allclose(small.std_error, plain.std_error * (98 / 94) ** 0.5)
    assert_allclose(small.upper - small.estimate, stats.t.ppf(0.975, 94) * small.std_error)


def test_small_shows_in_a_repr_only_when_it_is_set():
    assert repr(jg.Robust()) == "Robust(center=False)"
    assert repr(jg.Homoskedastic()) == "Homoskedastic()"
    assert repr(jg.Cluster("firm", small=True)) == "Cluster(by='firm', center=False, small=True)"
    with pytest.raises(jg.InputError, match="small must be True or False"):
        jg.HAC(small="yes")


def test_too_long_a_bandwidth_is_refused():
    with pytest.raises(jg.InputError, match="shorter bandwidth"):
        jg.iv(FORMULA, FRAME, cov=jg.HAC(lags=80, small=True)).test({"x": 1.0})


def dependent_sample(rng, design):
    """Four instruments and two regressors, of which the second is a strong nuisance."""
    if design == "hac":
        noise = lfilter([1], [1, -0.5], rng.standard_normal((7, 100)))
        columns = {}
    else:
        # With two ways of 10 and 12, the matrix needs its repair and the test hardly ever rejects.
        firms = 10 if design == "cluster" else 20
        firm, year = np.indices((firms, firms + 2)).reshape(2, -1)
        noise = rng.standard_normal((7, len(firm))) + rng.standard_normal((7, firms))[:, firm]
        noise += (design == "two-way") * rng.standard_normal((7, firms + 2))[:, year]
        columns = {"firm": firm, "year": year}
    *z, u, e1, e2 = noise
    columns |= {"x": z[0] + u / 2 + e1, "v": 2 * z[1] + u / 2 + e2, "y": u}
    return pd.DataFrame(columns | {f"z{k}": z[k] for k in range(4)})


@pytest.mark.slow
@pytest.mark.parametrize("design", ["cluster", "two-way", "hac"])
@pytest.mark.filterwarnings("ignore::jaxgmm.EstimationWarning")
def test_the_ar_test_holds_its_size_and_has_power(design):
    rng = np.random.default_rng(0)
    rejected = []
    for _ in range(400):
        frame = dependent_sample(rng, design)
        model = jg.iv("y ~ 0 + [x + v ~ z0 + z1 + z2 + z3]", frame, cov=CHOICES[design](small=True))
        rejected.append([model.test({"x": value}).pvalue < 0.05 for value in (0.0, -1.0)])
    size, power = np.mean(rejected, 0)
    assert size <= 0.05 + 3 * np.sqrt(0.05 * 0.95 / 400) and power > 3 * 0.05
