"""Several outcomes, weights, states in panels, and the tables of an impulse response."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import bartlett, residualize
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.core import checks
from jaxgmm.core.inference import horizons
from jaxgmm.core.linear import subsamples
from jaxgmm.models.projections import responses

from .test_panel import dense, panel, project


def series(n=300):
    rng = np.random.default_rng(0)
    z, v, a, b = rng.standard_normal((4, n))
    frame = pd.DataFrame({"z": z, "x": z + v, "y": z + v + a, "w": (z + v) / 2 + a + b})
    frame.loc[:29, "w"] = np.nan
    return frame.assign(high=1.0 * (rng.random(n) < 0.5), k=rng.integers(1, 4, n))


FRAME = series()


def local(outcome, frame=FRAME, **options):
    return jg.local_projection(frame, outcome, "x", **{"horizons": 2} | options)


@pytest.mark.parametrize("state", [None, "high"])
def test_each_of_several_outcomes_is_as_it_would_be_alone(state):
    options = {"instruments": "z", "state": state, "lags": 1, "lagged": ["y", "x"]}
    both = pickle.loads(pickle.dumps(local(["y", "w"], **options)))
    sets = both.confidence_sets().to_frame()
    for name in "yw":
        alone = local(name, **options)
        terms = [f"{name}, high={k}" for k in (1, 0)] if state else [name]
        assert_allclose(both.table.loc[terms], alone.table)
        assert_allclose(both.cov.loc[terms, terms], alone.cov)
        assert sets.loc[terms, "set"].tolist() == alone.confidence_sets().to_frame()["set"].tolist()
    assert both.test(both.table.estimate).statistic < 1e-12


def test_the_sets_pickle_as_a_plain_dict():
    sets = local("y", instruments="z").confidence_sets()
    loaded = pickle.loads(pickle.dumps(sets))
    assert type(loaded) is dict
    assert loaded[2].intervals == sets[2].intervals


def test_outcomes_covary_and_compare_on_their_own_samples():
    both = local(["y", "w"], horizons=0)
    influence = []
    for name in "yw":
        rows = FRAME.dropna(subset=name)
        x = (rows.x - rows.x.mean()).to_numpy()
        error = residualize(rows[name], np.c_[np.ones(len(x)), x])
        influence.append(pd.Series(x * error / (x @ x), rows.index).reindex(FRAME.index).fillna(0))
    cov = influence @ bartlett(300, 1) @ np.transpose(influence)
    assert_allclose(both.cov, cov)
    found = both.test_equal("y", "w").table.iloc[0]
    expected = both.table.estimate @ [1, -1], np.sqrt([1, -1] @ cov @ [1, -1])
    assert_allclose([found.difference, found.std_error], expected)


def test_weights_equal_those_of_iv():
    found = local("y", instruments="z", lags=1, lagged="y", sample_weights="k")
    model = jg.iv("lead(y, 2) ~ lag(y) + [x ~ z]", FRAME, sample_weights="k")
    assert_allclose(found.tidy().iloc[2, :6], model.fit("2sls").tidy().loc["x"])
    assert_allclose(found.confidence_sets()[2].intervals, model.confidence_set("x").intervals)


@pytest.mark.parametrize("inference", ["t-lahr", "unit", "two-way"])
@pytest.mark.filterwarnings("ignore:The instruments' strength cannot be measured")
def test_a_panels_weights_equal_repeated_units(inference):
    frame = panel().assign(k=lambda f: 1 + f.i % 2)
    copies = pd.concat([frame, frame.query("k == 2").eval("i = i + 100")])
    options = {"exposure": "s", "instrument": "z", "inference": inference, "lags": 1}
    weighted, repeated = project(frame, sample_weights="k", **options), project(copies, **options)
    # A copy counts as another unit, so only sums by period give the same errors.
    columns = (
        ["estimate", "std_error", "df", "effective_f"] if inference == "t-lahr" else "estimate"
    )
    assert_allclose(weighted.table[columns], repeated.table[columns])


@pytest.mark.parametrize("by_unit", [False, True])
def test_a_panels_states_equal_a_dense_regression(by_unit, monkeypatch):
    monkeypatch.setattr(subsamples, "_CHUNK", 100)
    frame = panel(periods=60).assign(on=lambda f: np.sin(f.t + by_unit * f.i) ** 2)
    found = project(frame, exposure="s", state="on", controls="c", lags=1, small_sample=False)
    rows, dummies = dense(frame, 2, 1, ["s"])
    states = np.c_[rows.on, 1 - rows.on]
    levels = rows[["x0_1", "y_1", "c", "s"]].to_numpy()
    controls = np.c_[dummies, states, states[:, :1] * levels, states[:, 1:] * levels]
    x, y = residualize(states * rows[["x0"]].to_numpy(), controls), residualize(rows.left, controls)
    solver = np.linalg.pinv(x)
    sums = solver * (y - x @ solver @ y) @ pd.get_dummies(rows.t).to_numpy(float)
    table = found.table.xs(2, level="horizon").loc[["on=1", "on=0"]]
    assert_allclose(table[["estimate", "std_error"]].T, [solver @ y, np.linalg.norm(sums, axis=1)])
    assert found.test_equal("on=1", "on=0").df == 4


def test_an_aggregate_state_survives_the_rotation_of_a_balanced_panel():
    frame = panel(400, 80, 0).assign(on=lambda f: 1.0 * (f.t % 2), one=1.0)
    options = {"exposure": "s", "state": "on", "max_lags": 1}
    assert_allclose(
        project(frame, **options).table, project(frame, sample_weights="one", **options).table
    )


def test_large_levels_cost_a_panel_few_digits():
    frame = panel()
    shifted = frame.assign(y=frame.y + 1e7 * frame.i + 1e6 * frame.t)
    assert_allclose(project(shifted, exposure="s").table, project(frame, exposure="s").table, 1e-5)


def test_a_panel_in_a_call_for_one_series():
    with pytest.raises(jg.InputError, match="unit=, to panel_projection"):
        local("y", panel(), time="t")
    with pytest.warns(jg.EstimationWarning, match="Use panel_projection if.*pass unit='i'"):
        local("y", panel(), cov=jg.Cluster("t"))


def test_the_sets_print_as_one_table():
    found = local("y", instruments="z").confidence_sets(0.9)
    assert isinstance(found, dict)
    assert repr(found).startswith("90% Anderson-Rubin confidence sets")
    assert repr(found).count("Covariance") == 1
    assert_allclose(found.to_frame().loc[1, ["lower", "upper"]].tolist(), found[1].intervals[0])


@pytest.mark.parametrize(
    "call",
    [
        lambda n: local("y", series(n), horizons=10_000),
        lambda n: local("y", series(n), lags=1000),
        lambda n: local("y", series(n // 100), horizons=1900, cov=jg.Robust()).cov,
        lambda n: project(panel(100, n // 100), horizons=1000, inference="two-way"),
        lambda n: jg.switchback(series(n), "y", "high", lags=1000, probability=0.5),
        lambda n: jg.monte_carlo(lambda key: {"x": key.size}, 1000 * n),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxgmm.EstimationWarning")
def test_what_would_not_fit_in_memory_is_refused(call, monkeypatch):
    monkeypatch.setattr(checks, "memory_limit", lambda: 3e8)
    with pytest.raises(jg.InputError, match=r"would need about .* GB of memory, and there are 0.3"):
        call(200_000)


def test_a_state_of_labels_is_told_to_become_a_dummy():
    frame = FRAME.assign(cycle=FRAME.high.map({1: "boom", 0: "bust"}).mask(FRAME.index == 5))
    with pytest.raises(jg.InputError, match=r"\.eq\('b...'\)\.where\(data\['cycle'\]"):
        local("y", frame, state="cycle")
    dummy = frame.assign(cycle=frame.cycle.eq("boom").where(frame.cycle.notna()))
    known = FRAME.assign(high=FRAME.high.mask(FRAME.index == 5))
    assert_allclose(local("y", dummy, state="cycle").table, local("y", known, state="high").table)


def firms():
    rng = np.random.default_rng(0)
    unit, time = np.divmod(np.arange(50 * 100), 100)
    x, common, index = rng.standard_normal((3, 100))[:, time]
    s, other = rng.standard_normal((2, 50))[:, unit]
    c = s * x + rng.standard_normal(len(x))
    y = s * (x + common) + c + rng.standard_normal(len(x))
    states = {"boom": index > 0, "smooth": 1 / (1 + np.exp(-3 * index)), "large": other > 0}
    return pd.DataFrame(
        {"unit": unit, "time": time, "x": x, "s": s, "other": other, "c": c, "y": y} | states
    )


def of_firms(frame, **options):
    options = {"unit": "unit", "time": "time", "horizons": 2, "exposure": "s"} | options
    return jg.panel_projection(frame, "y", "x", **options).table


@pytest.mark.parametrize("lost", [1, 3, 10])
@pytest.mark.parametrize(
    "options",
    [{"exposure": ["s", "other"]}, {"state": "boom"}, {"state": "large"}, {"state": "smooth"}],
    ids=str,
)
def test_a_few_missing_rows_barely_move_the_refinement(options, lost):
    frame = firms()
    whole = of_firms(frame, **options)
    found = of_firms(frame.sample(len(frame) - lost, random_state=12), **options)
    assert_allclose(found[["std_error", "df"]], whole[["std_error", "df"]], rtol=0.1)
    assert (whole.std_error < 1.25 * of_firms(frame, small_sample=False, **options).std_error).all()


@pytest.mark.parametrize("code", [99_999_999, 1e15])
@pytest.mark.parametrize("row", [0, 150, 199])
def test_a_huge_control_does_no_harm_at_a_horizon_that_leaves_its_row_out(code, row):
    frame = firms()
    h = int(row == 199)  # a unit's last row has no outcome one period on
    frame.loc[row, "y"] = frame.y[row] if h else np.nan
    tables = [
        of_firms(frame.assign(c=frame.c.mask(frame.index == row, c)), controls="c", lags=0).loc[h]
        for c in (code, 0)
    ]
    assert_allclose(*tables)


@pytest.mark.parametrize("column", ["y", "w"])
def test_a_column_that_barely_moves_beside_its_level_keeps_its_part(column):
    raised = FRAME.assign(**{column: FRAME[column] + 1e12})
    expected = local("y", controls="w").table
    assert_allclose(local("y", raised, controls="w").table, expected, atol=1e-4)  # an ulp of 1e12


def test_a_control_that_is_constant_but_for_rounding_plays_no_part():
    frame = FRAME.assign(c=np.where(FRAME.high, 0.1 + 0.2, 0.3))
    with pytest.warns(jg.EstimationWarning, match="'c' to within rounding"):
        found = local("y", frame, controls="c")
    assert_allclose(found.table.estimate, local("y").table.estimate)


def test_a_bandwidth_that_outgrows_the_rows_gets_a_warning():
    frame = series(120)
    local("y", frame, horizons=22)  # 24 of 98 rows
    with pytest.warns(jg.EstimationWarning, match="From horizon 23 the bandwidth covers"):
        local("y", frame, horizons=40)
    local("y", frame, horizons=40, lags=2)
    local("y", frame, horizons=40, cov=jg.EWC())


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_long_response_takes_no_more_memory_than_its_guard_counts(monkeypatch):
    frame = series(4000)
    monkeypatch.setattr("jaxgmm.models.projections.local._HORIZON_ENTRIES", 4e5)
    counted = []
    monkeypatch.setattr(responses, "check_memory", lambda entries, *_: counted.append(entries))
    local("y", frame, lags=1)  # so that imports are not counted
    peak = peak_bytes(lambda: local("y", frame, instruments="z", horizons=300, cov=jg.Robust()))
    assert peak < 8 * counted[-1]


@pytest.mark.filterwarnings("ignore::jaxgmm.EstimationWarning")
@pytest.mark.parametrize("cov", [jg.HAC(lags=2046), jg.HAC(kernel="parzen", lags=2046), jg.EWC()])
def test_a_joint_covariance_takes_no_more_memory_than_its_guard_counts(cov, monkeypatch):
    counted = []
    monkeypatch.setattr(horizons, "check_memory", lambda entries, *_: counted.append(entries))
    response = local("y", series(2500), horizons=200, cov=cov)
    assert peak_bytes(lambda: response.cov) < 8 * counted[-1]
