"""`iv` on panels: lags and kernels within units, Driscoll and Kraay, and interacted effects."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.core.covariance.interface import smoothed

FORMULA = "y ~ 0 + [x ~ z1 + z2]"
PANEL = {"unit": "firm", "time": "year"}
KERNELS = {
    "bartlett": lambda u: np.maximum(1 - u, 0),
    "qs": lambda u: (
        np.where(u, 3 * (np.sinc(1.2 * u) - np.cos(1.2 * np.pi * u)), 1)
        / np.where(u, (1.2 * np.pi * u) ** 2, 1)
    ),
}


@pytest.fixture(scope="module")
def frame():
    """Unbalanced and shuffled, with a year that no firm has."""
    rng = np.random.default_rng(0)
    firm, year = np.indices((8, 40)).reshape(2, -1)
    frame = pd.DataFrame(rng.normal(size=(320, 3)), columns=["z1", "z2", "u"])
    frame = frame.assign(firm=firm, year=1980 + year, sector=firm // 4)
    frame["x"] = frame.z1 + frame.z2 + frame.u
    frame["y"] = frame.x + frame.u + rng.normal(size=40)[year]
    return frame.query("year != 1990").sample(frac=0.8, random_state=0)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize(("kernel", "bandwidth"), [("bartlett", 4), ("bartlett", 12.5), ("qs", 2)])
@pytest.mark.parametrize("kind", [jg.HAC, jg.DriscollKraay])
def test_the_criterion_and_the_cue_follow_the_dense_formula(frame, kind, kernel, bandwidth, center):
    cov = kind(kernel=kernel, bandwidth=bandwidth, center=center)
    model = jg.iv(FORMULA, frame, cov=cov, **PANEL)
    years, firms = frame.year.to_numpy(), frame.firm.to_numpy()
    weights = KERNELS[kernel](abs(years[:, None] - years) / bandwidth)
    if kind is jg.HAC:
        weights = weights * (firms[:, None] == firms)

    def criterion(beta):
        scores = frame[["z1", "z2"]].to_numpy() * (frame.y - beta * frame.x).to_numpy()[:, None]
        spread = scores - center * scores.mean(0)
        return scores.sum(0) @ np.linalg.solve(spread.T @ weights @ spread, scores.sum(0))

    assert model.criterion({"x": 0.8}) == pytest.approx(criterion(0.8))
    fit = model.fit()
    assert fit.j_test.statistic == pytest.approx(criterion(fit.params["x"]))
    series = np.random.default_rng(0).normal(size=(2, len(frame)))
    long_run = model._long_run
    assert_allclose(series @ smoothed(long_run, series).T, long_run.variance(series))


@pytest.mark.parametrize("options", [{}, {"lags": 3}, {"lags": 3, "center": True}])
def test_driscoll_kraay_of_one_unit_is_hac(frame, options):
    one = frame.query("firm == 0")
    fits = [
        jg.iv(FORMULA, one, cov=kind(**options), time="year").fit()
        for kind in (jg.HAC, jg.DriscollKraay)
    ]
    assert_allclose(fits[0].tidy(), fits[1].tidy())


def test_an_automatic_bandwidth_survives_pickling(frame):
    fit = jg.iv(FORMULA, frame, cov=jg.DriscollKraay(small=True), **PANEL).fit()
    again = pickle.loads(pickle.dumps(fit))
    assert again.adjust("z1").cov.equals(fit.adjust("z1").cov)
    assert "Driscoll-Kraay (39 periods)" in fit.summary()


def test_lags_stay_within_units(frame):
    before = (
        frame[["firm", "year", "y"]].assign(year=frame.year + 2).rename(columns={"y": "before"})
    )
    by_hand = jg.iv("y ~ before", frame.merge(before)).fit()
    fit = jg.iv("y ~ lag(y, 2)", frame, **PANEL).fit()
    assert_allclose(fit.tidy(), by_hand.tidy())
    with pytest.raises(jg.InputError, match="steps of 5. Include"):
        fit.predict(frame.query("year % 5 == 0"))
    assert_allclose(fit.predict(frame), fit.fitted)


def test_interacted_effects_are_those_of_the_combined_labels(frame):
    cells = frame.assign(cell=frame.sector * 10_000 + frame.year)
    fit = jg.iv(FORMULA, frame, absorb=["sector:year", "firm"]).fit()
    assert_allclose(fit.tidy(), jg.iv(FORMULA, cells, absorb=["cell", "firm"]).fit().tidy())
    with pytest.warns(jg.EstimationWarning, match="new label in sector:year"):
        assert_allclose(fit.predict(frame), fit.fitted)


@pytest.mark.parametrize(("formula", "cov"), [("y ~ lag(x)", None), ("y ~ x", jg.HAC(2))])
def test_a_panel_without_its_unit_gets_a_warning_that_names_it(frame, formula, cov):
    for data in (frame, frame.set_index(["firm", "year"])):
        with pytest.warns(jg.EstimationWarning, match="unit='firm'"):
            jg.iv(formula, data, cov=cov)
    with pytest.raises(jg.InputError, match="more than one row.*unit="):
        jg.iv(formula, frame, cov=cov, time="year")
    jg.iv(formula, frame, cov=cov, **PANEL).fit()
    jg.iv(formula, frame.query("firm == 0"), cov=cov).fit()


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ x", {"unit": "firm"}, "needs `time`"),
        ("y ~ x", PANEL | {"cov": jg.HAC()}, "lags="),
        ("y ~ x", PANEL | {"cov": jg.EWC()}, "DriscollKraay"),
        ("y ~ I(x.shift(1))", PANEL, r"lag\(x, k\)"),
    ],
)
def test_what_needs_one_series_is_refused(frame, formula, options, words):
    with pytest.raises(jg.InputError, match=words):
        jg.iv(formula, frame, **options).fit()
