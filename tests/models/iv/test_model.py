"""`iv`, against linearmodels and dense formulas."""

import warnings

import ivmodels.tests
import numpy as np
import optax
import pandas as pd
import pytest
from helpers import (
    FORMULA,
    TWO,
    assert_rate,
    bartlett,
    criterion,
    iv_frame,
    residualize,
    same,
    simplex,
)
from linearmodels.iv import IV2SLS, IVGMM, IVGMMCUE, IVLIML
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import jaxgmm as jg
from jaxgmm.core import iv

FRAME = iv_frame()
COVS = {
    "robust": (jg.Robust(), "robust", {}),
    "hac": (jg.HAC(lags=3), "kernel", {"bandwidth": 3}),
    "cluster": (jg.Cluster("firm"), "clustered", {"clusters": FRAME.firm}),
}


def peer(kind, formula=TWO, frame=FRAME, **options):
    return kind.from_formula(formula.replace("~", "~ 1 +", 1), frame, **options)


def assert_same(fit, theirs, errors=True, rtol=1e-8):
    assert_allclose(fit.params, theirs.params[fit.params.index], rtol=rtol, atol=rtol)
    if errors:
        assert_allclose(fit.std_errors, theirs.std_errors[fit.params.index], rtol=rtol)


@pytest.mark.parametrize(("cov", "name", "options"), COVS.values(), ids=COVS)
def test_estimators_equal_linearmodels(cov, name, options):
    model, weights = jg.iv(TWO, FRAME, cov=cov), {"weight_type": name, "center": False, **options}
    assert_same(model.fit("onestep"), peer(IV2SLS).fit(cov_type=name, **options))
    assert_same(
        jg.iv("y ~ x + w", FRAME, cov=cov).fit(),
        peer(IV2SLS, "y ~ x + w").fit(cov_type=name, **options),
    )
    two_step = peer(IVGMM, **weights).fit()
    assert_same(model.fit("twostep"), two_step, errors=False)
    assert (
        model.fit("twostep").j_test.statistic
        == approx(two_step.j_stat.stat)
        == model.fit("onestep").j_test.statistic
    )
    assert_same(
        model.fit("iterated"),
        peer(IVGMM, **weights).fit(iter_limit=99, tol=1e-20, cov_type=name, **options),
        rtol=1e-6,
    )
    cue = peer(IVGMMCUE, **weights).fit(cov_type=name, **options)
    assert_same(model.fit(), cue, rtol=1e-4)
    assert model.fit().j_test.statistic <= cue.j_stat.stat + 1e-9


def test_homoskedastic_estimators_equal_linearmodels():
    model, two_stage = (
        jg.iv(TWO, FRAME, cov=jg.Homoskedastic()),
        peer(IV2SLS).fit(cov_type="unadjusted"),
    )
    assert_same(model.fit(), peer(IVLIML).fit(cov_type="unadjusted"))
    assert_same(model.fit("twostep"), two_stage)
    assert model.fit("onestep").j_test.statistic == approx(two_stage.sargan.stat)


def test_a_weight_is_in_the_users_units():
    z = np.c_[np.ones(300), FRAME[["w", "z0", "z1", "z2"]]]
    x, weight = np.c_[np.ones(300), FRAME[["w", "x"]]], np.diag([1.0, 2, 3, 4, 5])
    expected = np.linalg.solve(x.T @ z @ weight @ z.T @ x, x.T @ z @ weight @ z.T @ FRAME.y)
    assert_allclose(jg.iv(FORMULA, FRAME).fit("onestep", weight=weight).params, expected)


@pytest.mark.parametrize(
    "cov",
    [jg.Robust(center=True), jg.HAC(lags=3), jg.HAC(prewhiten=True), jg.Cluster("firm"), jg.EWC()],
)
def test_the_cue_is_the_same_by_every_route(cov, monkeypatch):
    frame = FRAME.assign(y=FRAME.y.mask(FRAME.t == 99))
    reduced = jg.iv(TWO, frame, cov=cov)
    fit, test = reduced.fit(), reduced.test({"x": 1.0})
    assert reduced.criterion(fit.params) == approx(fit.j_test.statistic)
    monkeypatch.setattr(iv, "_SMALL_SIDE", 0)
    assert_same(jg.iv(TWO, frame, cov=cov).fit(), fit, rtol=1e-7)
    assert jg.iv(TWO, frame, cov=cov).test({"x": 1.0}).statistic == approx(test.statistic)


def test_an_optax_optimizer():
    assert_same(jg.iv(TWO, FRAME).fit(optimizer=optax.lbfgs()), jg.iv(TWO, FRAME).fit(), rtol=1e-5)


@pytest.mark.parametrize("strength", [0.5, 0.08])
def test_homoskedastic_tests_equal_ivmodels(strength):
    frame = iv_frame(strength=strength)
    z, x, y, w, v = (
        frame[names].to_numpy() for names in (["z0", "z1", "z2", "z3"], ["x"], "y", ["w"], ["v"])
    )
    one, two = (
        jg.iv(f, frame, cov=jg.Homoskedastic()) for f in (FORMULA.replace("z2", "z2 + z3"), TWO)
    )
    null = np.array([0.7])
    for method, test in [
        ("ar", ivmodels.tests.anderson_rubin_test),
        ("klm", ivmodels.tests.lagrange_multiplier_test),
        ("clr", ivmodels.tests.conditional_likelihood_ratio_test),
    ]:
        assert one.test({"x": 0.7}, method=method).pvalue == approx(
            test(z, x, y, null, C=w)[1], rel=1e-4, abs=1e-7
        )
    assert two.test({"x": 0.7}).pvalue == approx(
        ivmodels.tests.anderson_rubin_test(z, x, y, null, W=v, C=w)[1]
    )
    # Its own inversion leaves out values that its test accepts when the nuisance is weak.
    ours = two.confidence_set("x")
    grid = [
        *np.linspace(-9, 9, 37),
        *np.ravel(ours.intervals) - 1e-6,
        *np.ravel(ours.intervals) + 1e-6,
    ]
    for b in filter(np.isfinite, grid):
        assert (b in ours) == (
            ivmodels.tests.anderson_rubin_test(z, x, y, np.array([b]), W=v, C=w)[1] > 0.05
        )


def test_subset_statistics_equal_dense_formulas():
    frame, kernel = iv_frame(other=0.15), bartlett(300, 2)
    y, x, v, *z = residualize(
        frame[["y", "x", "v", "z0", "z1", "z2", "z3"]], np.c_[np.ones(300), frame.w]
    ).T
    z, model = np.array(z).T, jg.iv(TWO, frame, cov=jg.HAC(lags=2))
    ar = model.test({"x": 0.8})
    g = z * (y - 0.8 * x - ar.params["v"] * v)[:, None]
    inverse, slopes = np.linalg.inv(g.T @ kernel @ g), [-z * x[:, None], -z * v[:, None]]
    d = np.array([q.sum(0) - q.T @ kernel @ g @ inverse @ g.sum(0) for q in slopes]).T
    score = d.T @ inverse @ g.sum(0)
    klm = score @ np.linalg.solve(d.T @ inverse @ d, score)

    def rank(angle):
        phi = np.array([np.sin(angle), np.cos(angle)])
        q = phi[0] * slopes[0] + phi[1] * slopes[1]
        return (
            d
            @ phi
            @ np.linalg.solve(
                q.T @ kernel @ q - q.T @ kernel @ g @ inverse @ g.T @ kernel @ q, d @ phi
            )
        )

    r, q = (
        simplex(lambda a: rank(a[0]), [min(np.linspace(0, np.pi, 60), key=rank)]).fun,
        criterion(g, kernel),
    )
    clr = (q - r + np.sqrt((q + r) ** 2 - 4 * r * (q - klm))) / 2
    found = [model.test({"x": 0.8}, method=method) for method in ("ar", "klm", "jklm", "clr")]
    assert [test.statistic for test in found] == approx([q, klm, q - klm, clr], rel=1e-6)
    assert [test.df for test in found] == [3, 1, 2, 1]


def test_a_control_under_test_stays_in():
    y, x, w, *z = (
        (FRAME[["y", "x", "w", "z0", "z1", "z2"]] - FRAME[["y", "x", "w", "z0", "z1", "z2"]].mean())
        .to_numpy()
        .T
    )
    found = jg.iv(FORMULA, FRAME).test({"w": 0.9, "x": 1.1})
    assert (found.statistic, found.df) == (
        approx(criterion(np.array([w, *z]).T * (y - 1.1 * x - 0.9 * w)[:, None])),
        4,
    )
    assert found.params["Intercept"] == approx((FRAME.y - 1.1 * FRAME.x - 0.9 * FRAME.w).mean())
    profiled = jg.iv(FORMULA, FRAME, controls="profile")
    assert profiled.test({"x": profiled.fit().params["x"]}).statistic == approx(
        profiled.fit().j_test.statistic
    )


def test_first_stage_equals_dense_formulas():
    x, v, *z = residualize(
        FRAME[["x", "v", "z0", "z1", "z2", "z3"]], np.c_[np.ones(300), FRAME.w]
    ).T
    z = np.array(z).T

    def stage(series):
        slopes = np.linalg.lstsq(z, series, rcond=None)[0]
        scores = z * (series - z @ slopes)[:, None] @ np.linalg.inv(z.T @ z)
        return slopes, scores.T @ scores * 300 / 294

    slopes, cov = stage(x)
    one = jg.iv(FORMULA.replace("z2", "z2 + z3"), FRAME).first_stage()
    assert one.effective_f == approx(slopes @ z.T @ z @ slopes / np.trace(cov @ z.T @ z))
    assert one.kleibergen_paap_f == approx(slopes @ np.linalg.solve(cov, slopes) / 4)

    fitted = v - residualize(v, z)
    slopes, cov = stage(x - v * (fitted @ x) / (fitted @ v))
    assert jg.iv(TWO, FRAME).first_stage().table.loc["x", "conditional_f"] == approx(
        slopes @ np.linalg.solve(cov, slopes) / 3
    )
    classical = jg.iv(TWO, FRAME, cov=jg.Homoskedastic()).first_stage()
    rank = ivmodels.tests.rank_test(
        FRAME.filter(like="z").to_numpy(), FRAME[["x", "v"]].to_numpy(), C=FRAME[["w"]].to_numpy()
    )[0]
    assert classical.cragg_donald_f == approx(rank / 4) == classical.kleibergen_paap_f


def test_large_ordinary_fs_do_not_hide_weak_identification(rng):
    model = jg.iv(TWO, FRAME.assign(v=FRAME.x + rng.standard_normal(300) / 2))
    table = model.first_stage().table
    assert table.f.min() > 10 and table.conditional_f.max() < 4
    assert (
        "Identification is weak" in model.fit().summary()
        and "confidence_set" in model.fit().summary()
    )
    assert "weak" not in jg.iv(TWO, FRAME).fit().summary()


@pytest.mark.parametrize("absorb", [["firm"], ["firm", "year"], ["firm", "year", "third"]])
def test_absorbing_equals_dummies(absorb):
    frame = iv_frame(600).assign(third=lambda f: f.t % 7)
    dummies = FORMULA + "".join(f" + C({name})" for name in absorb)
    theirs = peer(IV2SLS, dummies, frame)
    fit = jg.iv(FORMULA, frame, absorb=absorb, cov=jg.Robust()).fit("onestep")
    assert_same(fit, theirs.fit(), errors=False)
    assert_allclose(
        fit.std_errors,
        theirs.fit().std_errors[["w", "x"]] * (600 / (600 - theirs.exog.shape[1])) ** 0.5,
    )
    if absorb == ["firm"]:
        assert_same(
            jg.iv(FORMULA, frame, absorb="firm").fit("onestep"),
            theirs.fit(cov_type="clustered", clusters=frame.firm),
        )


def test_singletons_are_dropped_and_counted():
    fit = jg.iv(
        FORMULA, FRAME.assign(firm=FRAME.firm.where(FRAME.t > 2, -1 - FRAME.t)), absorb="firm"
    ).fit()
    assert fit.nobs == 297 and "3 alone" in fit.summary()


@pytest.mark.parametrize("rows", [1, 2, 3])
@pytest.mark.parametrize("method", ["cue", "twostep", "onestep"])
def test_a_rare_dummy_stays_finite(rows, method):
    frame = FRAME.assign(rare=FRAME.t < rows, y=FRAME.y + 2 * FRAME.z2 * (rows > 1))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = jg.iv(FORMULA + " + rare", frame).fit(method)
    assert (
        abs(fit.params["rare"]) < 15
        and np.isfinite(fit.std_errors).all()
        and np.isfinite(fit.j_test.statistic)
    )
    assert fit.params["x"] == approx(
        jg.iv(FORMULA, frame[rows:]).fit(method).params["x"], abs=fit.std_errors["x"] / 2
    )
    if rows == 1 and method != "onestep":
        assert "partialled" in str(caught[0].message) and "partialled" in fit.summary()


def test_two_way_clusters_and_their_repair():
    frame = iv_frame(2000)
    fit = jg.iv("y ~ x", frame, cov=jg.Cluster(["firm", "year"])).fit()
    assert_same(
        fit,
        peer(IV2SLS, "y ~ x", frame).fit(cov_type="clustered", clusters=frame[["firm", "year"]]),
    )
    # Scores that cancel along every row and column of a chessboard leave only the subtracted term.
    board = pd.DataFrame(np.indices((8, 8)).reshape(2, -1).T, columns=["a", "b"])
    board["y"] = (-1.0) ** (board.a + board.b) + board.a / 100
    model, error = (
        jg.iv("y ~ 1", board, cov=jg.Cluster(("a", "b"))),
        (board.y - board.y.mean()).to_numpy(),
    )
    with pytest.warns(jg.EstimationWarning, match="not positive definite"):
        fit = model.fit()
    assert fit.std_errors.iloc[0] == approx(
        np.sqrt(error @ (same(board.a) + same(board.b)) @ error) / 64
    )
    assert "one-way" in fit.summary()
    with pytest.warns(jg.EstimationWarning, match="not positive definite"):
        assert board.y.mean() in model.confidence_set("Intercept")


@pytest.mark.slow
def test_size_under_ewc():
    from scipy.signal import lfilter

    rng, rejections = np.random.default_rng(0), []
    for _ in range(1200):
        y, x, *z = lfilter([1], [1, -0.3], rng.standard_normal((7, 150)))
        model = jg.iv(
            "y ~ [x ~ a + b + c + d + e]",
            dict(zip("yxabcde", [y, x, *z], strict=True)),
            cov=jg.EWC(),
        )
        rejections.append(model.test({"x": 0.0}).pvalue < 0.05)
    assert_rate(rejections, 0.05)


def test_wald_under_ewc_is_read_against_f():
    fit = jg.iv("y ~ x + w + v", FRAME, cov=jg.EWC(12)).fit()
    test = fit.wald(lambda t: [t["v"] - 0.1, t["w"] - 0.9])
    assert test.pvalue == approx(stats.f.sf(test.statistic * 11 / 24, 2, 11))
    assert_allclose(fit.conf_int().upper - fit.params, stats.t.ppf(0.975, 12) * fit.std_errors)


@pytest.mark.filterwarnings("ignore:The two-way")
@pytest.mark.slow
def test_size_under_two_way_clusters():
    rng, (a, b), rejections = np.random.default_rng(0), np.indices((40, 40)).reshape(2, -1), []
    for _ in range(600):
        y, x, z1, z2 = (
            rng.standard_normal((4, 40))[:, a]
            + rng.standard_normal((4, 40))[:, b]
            + rng.standard_normal((4, 1600))
        )
        model = jg.iv(
            "y ~ [x ~ z1 + z2]", {"y": y, "x": x, "z1": z1, "z2": z2}, cov=jg.Cluster((a, b))
        )
        rejections.append(model.test({"x": 0.0}).pvalue < 0.05)
    assert_rate(rejections, 0.05, 0.005)


@pytest.mark.slow
def test_misspecified_errors_cover_with_an_invalid_instrument():
    rng, draws = np.random.default_rng(0), []
    for _ in range(800):
        a, b, u, e = rng.standard_normal((4, 600))
        model = jg.iv(
            "y ~ [x ~ a + b]",
            {"y": u + 1.5 * (a - b), "x": (a + b) / 3 + e + u / 2, "a": a, "b": b},
        )
        fit = model.fit("onestep", misspecified=True)
        draws.append([fit.params["x"], fit.std_errors["x"], model.fit("onestep").std_errors["x"]])
    estimate, robust, plain = np.transpose(draws)
    assert_rate(abs(estimate) < 1.96 * robust, 0.95, 0.01)
    assert np.mean(abs(estimate) < 1.96 * plain) < 0.8


@pytest.mark.parametrize(
    ("formula", "change", "options", "words"),
    [
        ("y ~ [x + v ~ z0]", {}, {}, r"1 \('z0'\) for 2"),
        (FORMULA, {"z2": FRAME.z0 - FRAME.z1}, {}, "'z2' is a combination of 'z0', 'z1'"),
        (FORMULA + " + q", {"q": 2 * FRAME.w + 1}, {}, "controls are collinear: 'q'"),
        (TWO, {"v": 3 * FRAME.x}, {}, "'v' is a combination of 'x'"),
        (FORMULA, {"z1": FRAME.w}, {}, "controls 'w' explain the instrument 'z1'"),
        (FORMULA, {"z1": FRAME.firm / 7}, {"absorb": "firm"}, "absorbed effects explain 'z1'"),
        (FORMULA, {"y": FRAME.x + FRAME.w}, {}, "fit the outcome 'y' exactly"),
        (FORMULA, {"firm": FRAME.t % 4}, {"cov": jg.Cluster("firm")}, "4 clusters for 5 moments"),
        (
            FORMULA,
            {"firm": FRAME.firm.mask(FRAME.t == 7)},
            {"cov": jg.Cluster("firm")},
            "'firm' is missing in 1 .*row 7",
        ),
        ("y ~ w + [x ~ z0", {}, {}, "does not parse"),
        ("y + x", {}, {}, "does not parse"),
        ("y ~ x | firm", {}, {}, "absorb="),
        ("y ~ w + [x ~ w + z0]", {}, {}, "'w' is among both"),
        ("y ~ np.log(abs(t))", {}, {}, "infinite in row 0"),
        ("y ~ lag(xx, 1)", {}, {}, "no column 'xx'. Did you mean 'x'"),
        (FORMULA, {}, {"controls": "drop"}, "not known"),
    ],
)
def test_bad_input_names_the_cause(formula, change, options, words):
    with pytest.raises(jg.InputError, match=words):
        jg.iv(formula, FRAME.assign(**change), **options).fit()
