"""UJIVE, its test and sparse instruments, against matrices of rows by rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import residualize
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import jaxgmm as jg
from jaxgmm.core.linear import dummies
from jaxgmm.core.linear.dummies import Dummies, SparseSpan
from jaxgmm.frames import conversion
from jaxgmm.models.iv import reading

pytestmark = pytest.mark.filterwarnings("ignore:With .* instruments of this strength")

FORMULA = "y ~ w + [x ~ C(judge)]"
ROBUST = jg.Robust()


@pytest.fixture(params=["dense", "sparse", "too many"])
def form(request, monkeypatch):
    if request.param != "dense":
        monkeypatch.setattr(reading, "_MOST_DENSE_DUMMIES", 0)
    if request.param == "too many":
        monkeypatch.setattr(conversion, "MOST_LEVELS", 20)
    return request.param


def cases(seed=0, n=300, judges=40, spread=1.0):
    """The judges lie within courts and cross the years. The first three have one case each."""
    rng = np.random.default_rng(seed)
    judge = np.append(np.arange(3), rng.integers(3, judges, n - 3))
    w, z, u, v, v2 = rng.standard_normal((5, n))
    lenience, other = spread * rng.standard_normal((2, judges))[:, judge]
    x = lenience + (w + z) * spread / 2 + u + v
    columns = {"judge": judge, "court": judge % 5, "year": rng.integers(4, size=n), "w": w, "z": z}
    frame = pd.DataFrame(columns).assign(x=x, x2=other + v2, y=50 + x + w + u * np.exp(w / 2))
    return frame.assign(survey=rng.lognormal(size=n), count=rng.integers(1, 4, n))


def maker(columns):
    return residualize(np.eye(len(columns)), columns)


def by_definition(frame, controls, instruments, regressors=("x",), null=None):
    """The estimates, their covariance, the statistic at a null, and the rows kept."""
    roots = np.sqrt(frame[["survey"]].to_numpy())
    kept = np.diag(maker(np.c_[controls, instruments] * roots)) > 1e-9
    on_w = maker((controls * roots)[kept])
    on_x = maker((np.c_[controls, instruments] * roots)[kept])
    s = (np.diag(on_w) - np.diag(on_x)) / np.diag(on_x)
    g = on_w - on_x - s[:, None] * on_x
    x, y = (frame[list(regressors)].to_numpy() * roots)[kept], (frame.y * roots[:, 0])[kept]
    a = on_w @ g @ x
    estimate = np.linalg.solve(a.T @ x, a.T @ y)
    e = on_w @ (y - x @ (estimate if null is None else null))
    scores = a * e[:, None] + (g.T @ e)[:, None] * (on_x @ x)
    influence = np.linalg.solve(a.T @ x, scores.T)
    statistic = a.T @ e @ np.linalg.solve(scores.T @ scores, a.T @ e)
    return estimate, influence @ influence.T, statistic, kept


def dummies_of(frame, *names):
    return np.column_stack([pd.get_dummies(frame[name]) for name in names]).astype(float)


DESIGNS = {
    "C(judge)": lambda f: dummies_of(f, "judge"),
    "C(judge) + z": lambda f: np.c_[dummies_of(f, "judge"), f.z],
    "C(judge) + C(court):C(year)": lambda f: dummies_of(
        f.assign(cell=4 * f.court + f.year), "judge", "cell"
    ),
    "C(judge) + C(year):z": lambda f: np.c_[
        dummies_of(f, "judge"), dummies_of(f, "year") * f[["z"]].to_numpy()
    ],
}


@pytest.mark.parametrize("absorb", [[], ["court"], ["court", "year"]], ids=str)
@pytest.mark.parametrize("instruments", DESIGNS)
def test_the_fit_the_test_and_the_set(form, instruments, absorb):
    frame = cases()
    formula = f"y ~ w + [x ~ {instruments}]"
    model = jg.iv(formula, frame, absorb=absorb, cov=ROBUST, sample_weights="survey")
    controls = np.c_[frame.w, dummies_of(frame.assign(one=1), "one", *absorb)]
    design = frame, controls, DESIGNS[instruments](frame)
    estimate, cov, _, kept = by_definition(*design)
    fit = model.fit("ujive")
    assert (fit.params["x"], fit.std_errors["x"]) == approx((estimate[0], cov[0, 0] ** 0.5))
    assert f"{(~kept).sum()} with a leverage of one" in fit.summary()
    roots = np.sqrt(frame.survey.to_numpy())
    rest = (frame.y - estimate[0] * frame.x) * roots
    assert fit.params["w"] == approx(
        np.linalg.lstsq((controls * roots[:, None])[kept], rest[kept])[0][0]
    )
    statistic = by_definition(*design, null=[0.7])[2]
    assert model.test({"x": 0.7}, method="jackknife").pvalue == approx(stats.chi2.sf(statistic, 1))
    for end in model.confidence_set("x", method="jackknife").intervals[0]:
        assert by_definition(*design, null=[end])[2] == approx(3.841458821)


def test_two_endogenous_regressors(form):
    frame = cases().assign(survey=1.0)
    model = jg.iv("y ~ [x + x2 ~ C(judge)]", frame)
    design = frame, np.ones((len(frame), 1)), dummies_of(frame, "judge"), ("x", "x2")
    estimate, cov, statistic, kept = by_definition(*design, null=None)
    fit = model.fit("ujive")
    assert_allclose(fit.params[1:], estimate)
    assert_allclose(fit.cov.iloc[1:, 1:], cov)
    assert fit.nobs == kept.sum()
    statistic = by_definition(*design, null=[1.0, 0.0])[2]
    assert model.test({"x": 1.0, "x2": 0.0}, method="jackknife").statistic == approx(statistic)


def test_frequency_weights_are_repeated_rows(form):
    frame = cases()
    options = {"absorb": "year", "cov": ROBUST}
    weighted = jg.iv(FORMULA, frame, frequency_weights="count", **options).fit("ujive")
    repeated = jg.iv(FORMULA, frame.loc[frame.index.repeat(frame["count"])], **options).fit("ujive")
    assert_allclose(weighted.tidy(), repeated.tidy(), rtol=1e-7)
    assert weighted.nobs == repeated.nobs


@pytest.mark.parametrize("cov", [ROBUST, jg.Cluster("year", small=True), jg.Robust(small="hc2")])
@pytest.mark.filterwarnings("ignore::jaxgmm.EstimationWarning")
def test_sparse_2sls_is_dense_2sls(cov, monkeypatch):
    def fit():
        return jg.iv(FORMULA, cases(), absorb="court", cov=cov, sample_weights="survey").fit("2sls")

    dense = fit()
    monkeypatch.setattr(conversion, "MOST_LEVELS", 20)
    sparse = pickle.loads(pickle.dumps(fit()))
    assert_allclose(sparse.tidy(), dense.tidy(), rtol=1e-7)
    assert_allclose(sparse.predict(cases()), dense.fitted)
    assert "too many for a J test" in sparse.summary() and np.isnan(sparse.j_test.statistic)
    if cov is ROBUST:
        assert sparse._regression.effective_f == approx(dense._regression.effective_f)


def test_dummies_that_were_kept_sparse_are_made_when_they_are_needed(monkeypatch):
    def answers():
        model = jg.iv(FORMULA, cases()[3:], absorb="court", cov=ROBUST)
        tests = model.test({"x": 1.0}), model.test_exogeneity(), model.fit("2sls").j_test
        others = model.first_stage().effective_f, model.criterion({"x": 1.0})
        return [*(test.statistic for test in tests), *others, *model.fit("liml").params]

    dense = answers()
    monkeypatch.setattr(reading, "_MOST_DENSE_DUMMIES", 0)
    assert_allclose(answers(), dense)


@pytest.mark.parametrize(
    "call",
    [
        lambda model: model.fit(),
        lambda model: model.fit("2sls", misspecified=True),
        lambda model: model.confidence_set("x"),
        lambda model: model.first_stage(),
        lambda model: model.criterion({"x": 1.0}),
        lambda model: model.test_exogeneity(),
    ],
)
def test_what_needs_too_many_dummies_is_refused(call, monkeypatch):
    monkeypatch.setattr(conversion, "MOST_LEVELS", 20)
    with pytest.raises(jg.InputError, match=r"too many for that. Use fit\('ujive'\)"):
        call(jg.iv(FORMULA, cases()))


def test_dependent_rows_controls_and_other_models_are_refused(form):
    with pytest.raises(jg.InputError, match=r"independent rows.*Robust\(\)"):
        jg.iv(FORMULA, cases(), absorb="court").fit("ujive")
    with pytest.raises(jg.InputError, match="for 'x' only"):
        jg.iv(FORMULA, cases()).test({"w": 0.0}, method="jackknife")
    with pytest.raises(jg.InputError, match=r"Use iv\(\)"):
        jg.GMM(lambda b, row: row["y"] - b, cases(), 0.0).test({"theta": 0.0}, method="jackknife")


def test_many_instruments_lead_to_the_jackknife(form):
    model = jg.iv(FORMULA, cases(spread=0.5)[3:])
    assert "fit('ujive')" in model.fit("2sls").summary()
    sets = model.confidence_sets()
    assert sets["x"].intervals == model.confidence_set("x", method="jackknife").intervals
    assert sets.to_frame().estimate["x"] == model.fit("ujive").params["x"]
    assert "instruments" in dict(sets["x"]._facts)["Chosen because"]


def test_a_control_that_only_dropped_rows_identify_has_no_error():
    frame = cases().assign(rare=lambda f: f.judge < 2)
    with pytest.warns(jg.EstimationWarning, match="no standard error for 'rare'"):
        fit = jg.iv("y ~ w + rare + [x ~ C(judge)]", frame).fit("ujive")
    assert_allclose(fit.tidy().drop("rare"), jg.iv(FORMULA, frame).fit("ujive").tidy())


def test_a_span_in_several_blocks(rng, monkeypatch):
    monkeypatch.setattr(dummies, "_SMALLEST_BLOCK", 4)
    monkeypatch.setattr(dummies, "_LEVERAGE_ENTRIES", 300)
    court = rng.integers(6, size=400)
    codes = [size * court + rng.integers(size, size=400) for size in (9, 4, 3)]
    roots = rng.random(400) * (rng.random(400) < 0.9)
    dense = rng.standard_normal((2, 400))
    span = SparseSpan([*map(Dummies, codes)], dense * roots, roots)
    columns = np.column_stack([*map(pd.get_dummies, codes), dense.T]) * roots[:, None]
    assert span.rank == np.linalg.matrix_rank(columns)
    assert_allclose(span.leverage, 1 - np.diag(maker(columns)), atol=1e-10)
    assert_allclose(span.remove(np.eye(400)), maker(columns), atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0, 1])
def test_the_size_is_at_most_the_level(spread):
    models = (jg.iv(FORMULA, cases(seed, spread=spread)) for seed in range(400))
    rate = np.mean([model.test({"x": 1.0}, method="jackknife").pvalue < 0.05 for model in models])
    assert 0 < rate < 0.05 + 2 * (0.05 * 0.95 / 400) ** 0.5


def test_absorbing_the_judges_is_named(monkeypatch):
    monkeypatch.setattr(conversion, "MOST_LEVELS", 20)
    with pytest.raises(jg.InputError, match="such as the courts and not the judges"):
        jg.iv(FORMULA, cases(), absorb="judge")
