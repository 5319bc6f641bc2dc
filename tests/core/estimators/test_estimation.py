"""The local search, the cost of the global one, and the display of progress."""

import sys
import time

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import count_frame, exponential
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.core.backend import runtime
from jaxgmm.core.criteria import nonlinear
from jaxgmm.core.solvers.newton import newton
from jaxgmm.core.solvers.solution import Derivatives

START = {"a": 0.0, "b": 0.0}


def two_wells(start, **options):
    """The mean of x is a² + a at 1 and at -2, and a weak second moment prefers 1."""
    x, noise = np.random.default_rng(0).standard_normal((2, 400))
    data = {"x": 2 + x, "w": 1 + 12 * noise}

    def moments(theta, row):
        return jnp.array([row["x"] - theta["a"] ** 2 - theta["a"], row["w"] - theta["a"]])

    return jg.GMM(moments, data, {"a": start}, bounds={"a": (-5, 5)}, **options)


@pytest.mark.parametrize("method", ["cue", "twostep", "onestep"])
def test_a_local_search_stays_in_the_basin_of_its_start(method):
    assert two_wells(-2.5).fit(method).params["a"] == pytest.approx(1, abs=0.1)
    assert two_wells(-2.5, search="local").fit(method).params["a"] == pytest.approx(-2, abs=0.1)


def test_with_one_basin_both_searches_agree_and_every_local_result_says_so():
    results = []
    for search in ("global", "local"):
        model = jg.GMM(exponential, count_frame(), START, search=search)
        fit = model.fit()
        test = model.test({"b": 0.9}, method="klm")
        found = model.confidence_set("b")
        total = model.confidence_set(lambda theta: theta["a"] + theta["b"])
        results.append([*fit.params, test.statistic, *found.intervals[0], *total.intervals[0]])
        for result in (fit, test, found, total):
            assert ("search was local" in result.summary()) == (search == "local")
    assert_allclose(*results, rtol=1e-6)


def test_a_local_search_leaves_a_start_that_has_no_slope():
    data = {"x": 2 + np.random.default_rng(0).standard_normal(400)}
    model = jg.GMM(lambda t, row: row["x"] - t["a"] ** 2, data, {"a": 0.0}, search="local")
    for method in ("cue", "onestep"):
        assert_allclose(model.fit(method).params, data["x"].mean() ** 0.5)


def evaluations(call):
    with runtime.recorded() as record:
        call()
    return record.evaluations


def test_no_search_is_made_twice():
    model = jg.GMM(exponential, count_frame(), START)
    calls = [
        model.fit,
        lambda: model.fit("twostep", weight=np.eye(4)),
        lambda: model.test({"b": 0.4}),
        lambda: model.confidence_set("b"),
    ]
    for call in calls:
        assert evaluations(call) > 40
        assert evaluations(call) < 5


def test_a_subsample_screens_a_large_scan_and_changes_no_answer(monkeypatch):
    frame = count_frame(10_000)
    screened = jg.GMM(exponential, frame, START)
    whole = []
    values = nonlinear.Scanner.values

    def counting(self, points, root):
        whole.append(len(points))
        return values(self, points, root)

    monkeypatch.setattr(nonlinear.Scanner, "values", counting)
    fits = [screened.fit(method).params for method in ("cue", "onestep")]
    assert sum(whole) < 50
    monkeypatch.setattr(nonlinear, "_SUBSAMPLE", 10_000)
    plain = jg.GMM(exponential, frame, START)
    assert_allclose(fits, [plain.fit(method).params for method in ("cue", "onestep")], rtol=1e-7)
    assert sum(whole) > 300


def test_the_solver_learns_the_curvature_that_gauss_newton_lacks():
    """Dennis and Schnabel's residuals x + 1 and -2x² + x - 1, on which plain steps diverge."""
    calls = []

    def objective(points, _):
        (x,) = points.T
        residuals = np.array([x + 1, -2 * x**2 + x - 1])
        slopes = np.array([x**0, 1 - 4 * x])
        calls.append(x)
        gradient = 2 * (residuals * slopes).sum(0)[:, None]
        return Derivatives((residuals**2).sum(0), gradient, 2 * (slopes**2).sum(0)[:, None, None])

    with np.errstate(all="ignore"):
        found = newton(objective, np.array([[1.0]]), learns=True)
    assert found.status == 0 and abs(found.params) < 1e-8 and len(calls) < 15


def test_progress_is_shown_when_asked_for(capsys):
    jg.GMM(exponential, count_frame(), START).fit()
    assert capsys.readouterr().err == ""
    jg.GMM(exponential, count_frame(), START, progress=True).confidence_set("b")
    shown = capsys.readouterr().err
    assert "Finding the set" in shown and "evaluations" in shown


@pytest.mark.parametrize("where", ["terminal", "notebook"])
def test_a_long_call_shows_progress_where_someone_watches(where, capsys, monkeypatch):
    if where == "terminal":
        monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    else:
        monkeypatch.setitem(sys.modules, "ipykernel", sys)
    monkeypatch.setattr(runtime, "QUIET_SECONDS", 1000.0)
    with runtime.progress("Short", None):
        pass
    monkeypatch.setattr(runtime, "QUIET_SECONDS", 0.001)
    with runtime.progress("Refused", False):
        time.sleep(0.01)
    shown = ""
    with runtime.progress("Long", None), runtime.stage("first step"):
        while "first step" not in shown:
            shown += capsys.readouterr().err
    assert "Long" in shown and "Short" not in shown and "Refused" not in shown


@pytest.mark.filterwarnings("ignore::jaxgmm.EstimationWarning")
@pytest.mark.parametrize("search", ["global", "local"])
def test_a_region_follows_the_profile_and_agrees_with_a_search_at_each_pair(search, monkeypatch):
    rng = np.random.default_rng(4)
    z = rng.normal(size=(300, 3))
    x = z[:, :2] + 0.5 * rng.normal(size=(300, 2))
    data = {"z": z, "x": x, "y": x[:, 0] + np.exp(0.5 * x[:, 1]) + rng.normal(size=300)}

    def moments(theta, row):
        fitted = theta["a"] + theta["b"] * row["x"][0] + jnp.exp(theta["c"] * row["x"][1])
        return (row["y"] - fitted) * jnp.append(row["z"], 1.0)

    def model(search):
        start = {"a": 0.0, "b": 1.0, "c": 0.4}
        return jg.GMM(moments, data, start, bounds={"c": (-3, 3)}, search=search)

    searched = []
    original = nonlinear.Nonlinear.profile

    def counting(self, thetas, free, earlier):
        searched.extend(thetas if len(free) == 1 else [])
        return original(self, thetas, free, earlier)

    monkeypatch.setattr(nonlinear.Nonlinear, "profile", counting)
    pvalues = model(search).confidence_region(("a", "b")).pvalues
    assert len(searched) <= (0.15 * pvalues.size if search == "global" else 0)
    reference = model("global")
    for (a, b), pvalue in pvalues.iloc[3::4, 3::4].stack().items():
        assert pvalue == pytest.approx(reference.test({"a": a, "b": b}).pvalue, abs=1e-8)
