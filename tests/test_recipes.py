"""The recipes in docs/contributing.md, in every model, against dense formulas."""

import pickle
import re
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import iv_frame
from numpy.testing import assert_allclose
from scipy import sparse

import jaxgmm as jg
from jaxgmm.core.backend import eager
from jaxgmm.core.criteria.interface import grouped_moments
from jaxgmm.core.estimators import estimation
from jaxgmm.core.inference import choice
from jaxgmm.core.inference.interface import SubsetAR

PAGE = (Path(__file__).parents[1] / "docs/contributing.md").read_text(encoding="utf-8")
# The firms appear in order, so that every model gives each the same signs.
FRAME = iv_frame(200).assign(mile=lambda rows: 0.37 * rows.t**0.9, firm=lambda rows: rows.t % 25)
Z = FRAME[["z0", "z1", "z2"]].to_numpy()
FORMULAS = {1: "y ~ 0 + [x ~ z0 + z1 + z2]", 2: "y ~ 0 + [x + w ~ z0 + z1 + z2]"}
STARTS = {1: {"x": 0.0}, 2: {"x": 0.0, "w": 0.0}}


def moments(theta, row):
    error = row["y"] - sum(theta[name] * row[name] for name in theta)
    return error * jnp.array([row["z0"], row["z1"], row["z2"]])


@pytest.fixture(scope="module")
def recipes():
    """What the page defines, having printed what it shows."""
    scope = {"__name__": __name__}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choice, "TESTS", list(choice.TESTS))
        patch.setattr(estimation, "FORMS", list(estimation.FORMS))
        for source in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
            exec(source.partition("\ncov = ")[0], scope)
        yield SimpleNamespace(**scope)


def distances(frame):
    return np.maximum(1 - abs(np.subtract.outer(frame.mile.values, frame.mile.values)) / 2, 0)


def dense_error(frame):
    """Of y on x, with no constant."""
    x, y = frame.x.values, frame.y.values
    scores = x * (y - x * (x @ y) / (x @ x))
    return (scores @ distances(frame) @ scores) ** 0.5 / (x @ x)


def least_squares(theta, row):
    return row["x"] * (row["y"] - theta["x"] * row["x"])


@pytest.mark.parametrize("given", ["name", "Series", "array"])
def test_a_covariances_numbers_are_dropped_and_sorted_with_the_rows(recipes, given):
    frame = FRAME.assign(y=FRAME.y.mask(FRAME.t % 9 == 0)).sample(frac=1, random_state=0)
    source = {"name": "mile", "Series": frame.mile.sort_index(), "array": frame.mile.values}[given]
    cov = recipes.Nearby(source, 2)
    fits = [
        jg.iv("y ~ 0 + x", frame, cov=cov, time="t").fit(),
        jg.GMM(least_squares, frame, STARTS[1], cov=cov, time="t").fit(),
    ]
    assert_allclose([fit.std_errors["x"] for fit in fits], dense_error(frame.dropna()))
    assert pickle.loads(pickle.dumps(fits[0])).adjust("z3").std_errors["x"] > 0
    response = jg.local_projection(frame, "y", "x", horizons=1, cov=cov, time="t")
    linear = jg.iv("y ~ x", frame, cov=cov).fit()
    assert_allclose(response.cov.iloc[0, 0], linear.cov.loc["x", "x"])


def test_core_takes_them_traced(recipes, x64):
    data = {name: FRAME[name].values for name in "xy"}

    def variance(mile):
        cov = recipes.Nearby(mile, 2)
        return jg.core.fit(least_squares, data, STARTS[1], cov=cov, method="onestep").cov[0, 0]

    assert_allclose(jax.jit(variance)(FRAME.mile.values), dense_error(FRAME) ** 2)


@pytest.mark.parametrize("convert", [np.asarray, pd.DataFrame, sparse.csc_array])
def test_a_covariance_can_ask_for_a_matrix(recipes, convert):
    class Shared(recipes.Nearby):
        def bind(self, rows, pilot=None):
            (members,) = rows.numbers
            kernel = members @ members.T
            kernel = kernel.toarray() if sparse.issparse(kernel) else kernel
            return recipes.DenseKernel(preparation=recipes.Preparation.of(rows), kernel=kernel)

        def describe(self, long_run):
            return "shared"

    frame = FRAME.assign(y=FRAME.y.mask(FRAME.t % 9 == 0), t=-FRAME.t)
    members = convert(pd.get_dummies(frame.firm, dtype=float).to_numpy())
    found, expected = (
        jg.iv("y ~ x", frame, cov=cov, time="t").fit().std_errors
        for cov in (Shared(members, 0), jg.Cluster("firm"))
    )
    assert_allclose(found, expected)
    with pytest.raises(jg.InputError, match="rows of data|199"):
        jg.iv("y ~ x", frame.iloc[1:], cov=Shared(convert(np.ones((5, 2))), 0))


def test_a_missing_number_is_named(recipes):
    frame = FRAME.assign(mile=FRAME.mile.mask(FRAME.index == 7))
    with pytest.raises(jg.InputError, match="Nearby needs 'mile', and 1 of .* row 7"):
        jg.iv("y ~ x", frame, cov=recipes.Nearby("mile", 2))
    with pytest.raises(jg.InputError, match="Give finite values"):
        jg.core.fit(least_squares, frame, STARTS[1], cov=recipes.Nearby("mile", 2))


def flipped_pvalue(test):
    """With each draw minimised over the linearised nuisance by least squares."""
    scores = Z * (FRAME.y - FRAME[test.params.index] @ test.params).values[:, None]
    sums = pd.DataFrame(scores).groupby(FRAME.firm.values).sum().values
    root = np.linalg.inv(np.linalg.cholesky(sums.T @ sums))
    draws = root @ (np.random.RandomState(0).choice([-1.0, 1.0], (500, len(sums))) @ sums).T
    slopes = root @ Z.T @ FRAME[test.params.index.drop("x")].values
    left = draws - slopes @ np.linalg.lstsq(slopes, draws)[0]
    return (1 + ((left**2).sum(0) >= test.statistic).sum()) / 501


@pytest.mark.parametrize("size", [1, 2])
def test_a_new_critical_value_is_the_one_that_runs(recipes, size):
    cov = jg.Cluster("firm")
    options = {"critical": "sign-flip"}
    linear = jg.iv(FORMULAS[size], FRAME, cov=cov)
    test = linear.test({"x": 0.8}, **options)
    assert str(test).startswith("Sign-flip Anderson-Rubin test")
    general = jg.GMM(moments, FRAME, STARTS[size], cov=cov).test({"x": 0.8}, **options)
    compiled = jg.core.test(moments, FRAME, STARTS[size], {"x": 0.8}, cov=cov, **options)
    assert_allclose([test.pvalue, general.pvalue, compiled.pvalue], flipped_pvalue(test))

    found = linear.confidence_set("x", level=0.9, **options)
    for value in np.append(
        np.linspace(-1, 3, 9), np.ravel(found.intervals)[:, None] + [-1e-5, 1e-5]
    ):
        if np.isfinite(value):
            assert (value in found) == (linear.test({"x": value}, **options).pvalue >= 0.1)


@pytest.mark.slow
def test_its_compiled_set_is_not_cut_off_at_the_usual_critical_value(recipes):
    options = {"level": 0.9, "critical": "sign-flip"}
    cov = jg.Cluster("firm")
    expected = jg.iv(FORMULAS[1], FRAME, cov=cov).confidence_set("x", **options).intervals
    found = jg.core.confidence_set(moments, FRAME, STARTS[1], "x", cov=cov, **options)
    assert found.status == 0
    assert_allclose(found.intervals[: found.count], expected, atol=1e-3)


def test_it_has_a_region_and_no_set_for_a_function(recipes):
    model = jg.iv(FORMULAS[2], FRAME, cov=jg.Cluster("firm"))
    pvalues = model.confidence_region(("x", "w"), critical="sign-flip").pvalues
    for (x, w), pvalue in pvalues.iloc[5::10, 5::10].stack().items():
        assert pvalue == model.test({"x": x, "w": w}, critical="sign-flip").pvalue
    with pytest.raises(jg.InputError, match="for a function"):
        model.confidence_set(lambda theta: theta["x"] / theta["w"], critical="sign-flip")


def test_it_is_refused_with_another_statistic_or_with_no_rows(recipes):
    with pytest.raises(jg.InputError, match="exists for method='ar' only"):
        jg.iv(FORMULAS[1], FRAME).test({"x": 1.0}, method="klm", critical="sign-flip")
    model = jg.minimum_distance(lambda t: t["a"] * jnp.ones(2), [1.0, 1.2], np.eye(2), {"a": 0.0})
    with pytest.raises(jg.InputError, match="row by row"):
        model.test({"a": 1.0}, critical="sign-flip")


def test_a_dynamic_panel_has_its_rows_by_unit(recipes, rng):
    unit, time = np.indices((400, 4)).reshape(2, -1)
    panel = {"y": rng.normal(size=1600), "i": unit, "t": time}
    model = jg.dynamic_panel("y ~ lag(y)", panel, unit="i", time="t", gmm={"y": (2, None)})
    flipped, usual = (
        model.test({"lag(y)": 0.1}, critical=c).pvalue for c in ("sign-flip", "subset")
    )
    assert flipped != usual and flipped == pytest.approx(usual, abs=0.08)  # 3.5 errors of 500 draws


def test_a_new_criterion_serves_every_model(recipes, monkeypatch):
    asked = []
    minima = recipes.ExactlyIdentified.minima
    monkeypatch.setattr(
        recipes.ExactlyIdentified, "minima", lambda *a, **k: asked.append(1) or minima(*a, **k)
    )
    expected = jg.iv("infl ~ [unemp ~ z]", recipes.us).fit("2sls").params
    linear, general = recipes.models(jg.Robust())
    cues = [
        lambda: linear.confidence_region(list(expected.index))._wald[0],
        lambda: general.fit().params,
        lambda: list(jg.core.fit(recipes.moments, recipes.us, recipes.start).params.values()),
    ]
    for cue in cues:
        asked.clear()
        assert_allclose(cue(), expected)
        assert asked


def test_a_test_that_its_set_would_never_call_is_refused():
    with pytest.raises(TypeError, match="derive it from RobustTest"):
        type("Own", (SubsetAR,), {"__call__": lambda *_: None})


def test_blocks_follow_the_periods_across_a_gap():
    frame = FRAME[~FRAME.t.isin([3, 4, 5])]
    model = jg.iv("y ~ 0 + x", frame, time="t", cov=jg.HAC(lags=2))
    criterion = eager(model._profiled_for)(np.arange(1), model._long_run).criterion
    found = grouped_moments(criterion, np.ones(1), block=5)
    by_block = (frame.x * (frame.y - frame.x) / np.linalg.norm(frame.x)).groupby(frame.t // 5)
    assert_allclose(found.moments[0], by_block.sum())
    assert_allclose(found.sizes, by_block.size())
