"""`panel_projection`, against dense regressions on dummies."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_rate, criterion, grid_minimum, residualize
from linearmodels.panel import PanelOLS
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from pytest import approx

import jaxgmm as jg
from jaxgmm.models.projections import panel as panel_module


def panel(units=12, periods=40, missing=0.08, seed=0):
    rng = np.random.default_rng(seed)
    i, t = np.indices((units, periods)).reshape(2, -1)
    (z, other, noise), s, (c, v, u) = (
        rng.standard_normal((3, periods)),
        rng.normal(1, 1, (2, units)),
        rng.standard_normal((3, len(i))),
    )
    x = z + noise / 2
    y = s[0, i] * (x[t] + other[t]) + u + i
    frame = pd.DataFrame(
        {
            "i": i,
            "t": t,
            "y": y,
            "x": x[t],
            "z": z[t],
            "other": other[t],
            "s": s[0, i],
            "s2": s[1, i],
            "v": s[0, i] + v,
            "c": c,
        }
    )
    return frame[rng.random(len(frame)) >= missing]


def project(frame, **options):
    return jg.panel_projection(
        frame, "y", "x", **{"unit": "i", "time": "t", "horizons": 3} | options
    )


def dense(frame, h, lags, exposures, response="level"):
    """The rows of horizon h, with lags by a merge, and the effects as dummies."""
    frame = frame.assign(
        **{
            f"{a}{k}": frame[a] * (frame[s] if s else 1)
            for a in "xz"
            for k, s in enumerate(exposures)
        }
    )

    def at(name, shift):
        return (
            frame[["i", "t"]]
            .merge(frame.assign(t=frame.t + shift), how="left", on=["i", "t"])[name]
            .to_numpy()
        )

    left = {
        "level": at("y", -h),
        "difference": at("y", -h) - at("y", 1),
        "sum": sum(at("y", -k) for k in range(h + 1)),
    }[response]
    names = ["y", *(f"{a}{k}" for a in "xz" for k in range(len(exposures)))]
    rows = frame.assign(
        left=left, **{f"{name}_{k}": at(name, k) for name in names for k in range(1, lags + 1)}
    ).dropna()
    return rows, pd.get_dummies(rows[["i", "t"] if exposures[0] else ["i"]].astype(str)).to_numpy(
        float
    )


@pytest.mark.parametrize(
    ("exposures", "response"), [([None], "level"), (["s"], "sum"), (["s", "v"], "difference")]
)
@pytest.mark.parametrize("instrument", [None, "z"])
def test_equals_a_dense_dummy_regression(exposures, response, instrument):
    frame = panel()
    shuffled = frame.sample(frac=1, random_state=0).assign(i=lambda f: "unit " + f.i.astype(str))
    options = {
        "exposure": exposures[0] and exposures,
        "controls": ["c"],
        "max_lags": 2,
        "response": response,
        "instrument": instrument,
    }
    refined, plain = (
        project(shuffled, small_sample=flag, **options)
        .table.to_numpy()
        .reshape(len(exposures), 4, -1)
        for flag in (True, False)
    )
    for h in range(4):
        rows, dummies = dense(frame, h, min(h, 2), exposures, response)
        x, z = (
            residualize(rows.filter(regex=rf"^{a}\d").join(rows.filter(regex="^y_|^c$")), dummies)
            for a in ("x", instrument or "x")
        )
        y, inverse = residualize(rows.left, dummies), np.linalg.inv(z.T @ x)
        slopes, periods = inverse @ z.T @ y, pd.get_dummies(rows.t).to_numpy(float).T
        sums = periods @ (z * (y - x @ slopes)[:, None]) @ inverse.T
        for j, name in enumerate(exposures):
            s = rows[name].to_numpy() if name else np.ones(len(rows))
            design = periods @ (s[:, None] * z) / (periods @ s**2)[:, None]
            p = np.eye(len(design)) - design @ np.linalg.pinv(design)
            g = p * np.linalg.pinv(design)[j] / np.sqrt(np.diag(p))
            df = np.trace(g.T @ g) ** 2 / ((g.T @ g) ** 2).sum()
            assert plain[j, h, [0, 1, 4]] == approx(
                [slopes[j], np.linalg.norm(sums[:, j]), len(rows)]
            )
            assert refined[j, h, [0, 1, 5]] == approx(
                [slopes[j], np.linalg.norm(sums[:, j] / np.sqrt(np.diag(p))), df]
            )


@pytest.mark.parametrize(
    ("inference", "options"),
    [
        ("unit", {"cov_type": "clustered", "cluster_entity": True}),
        ("t-hr", {"cov_type": "clustered", "cluster_time": True}),
        ("two-way", {"cov_type": "clustered", "cluster_entity": True, "cluster_time": True}),
        ("driscoll-kraay", {"cov_type": "kernel"}),
    ],
)
def test_rivals_equal_linearmodels(inference, options):
    frame = panel(30)
    found = project(frame, exposure="s", inference=inference, small_sample=False, horizons=1)
    rows = dense(frame, 1, 0, ["s"])[0].set_index(["i", "t"])
    fit = PanelOLS(rows.left, rows.x0, entity_effects=True, time_effects=True).fit(
        debiased=False, auto_df=False, count_effects=False, **options
    )
    assert found.table.loc[1, ["estimate", "std_error"]].to_list() == approx(
        [fit.params.iloc[0], fit.std_errors.iloc[0]]
    )
    assert_allclose(np.diag(found.cov), found.table.std_error**2)


def test_t_har_is_ewc_on_the_means_by_period():
    frame = panel(missing=0)
    series = jg.local_projection(frame.groupby("t").mean(), "y", "x", horizons=3, cov=jg.EWC())
    assert_allclose(project(frame, inference="t-har").conf_int(), series.conf_int())


def test_ar_sets_and_strength_come_from_the_estimates_own_moments():
    frame = panel()
    found = project(frame, exposure="s", instrument="z", lags=1)
    rows, dummies = dense(frame, 2, 1, ["s"])
    series = residualize(rows[["left", "x0", "x0_1", "z0", "z0_1"]], np.c_[dummies, rows.y_1])
    y, x, lagged = series.T[:3]
    z = series[:, 3:]
    periods = pd.get_dummies(rows.t).to_numpy(float).T

    def profile(value):
        def at(angle):
            error = np.cos(angle) * (y - value * x) - np.sin(angle) * lagged
            return criterion(periods @ (z * error[:, None]))

        return grid_minimum(at, -np.pi / 2, np.pi / 2).fun

    ends = np.ravel(found.confidence_sets()[2].intervals)
    assert list(map(profile, ends)) == approx([3.841459] * 2)
    assert found.test(found.table.estimate).statistic == approx(0, abs=1e-12)
    impact = project(frame, exposure="s", instrument="z", lags=1, horizons=0)
    ((end, _),) = impact.confidence_sets()[0].intervals
    assert impact.test(end).pvalue == approx(0.05)

    # Sanderson and Windmeijer's: of what the lag's first stage does not explain of the shock's
    fitted = z @ np.linalg.lstsq(z, np.c_[x, lagged])[0]
    own = residualize(fitted[:, 0], fitted[:, 1:])
    left = residualize(x - lagged * np.linalg.lstsq(fitted[:, 1:], fitted[:, 0])[0], z)
    assert found.table.effective_f[2] == approx(
        (own @ own) ** 2 / ((periods @ (own * left)) ** 2).sum()
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"exposure": ["s", "s2"], "lags": 2},
        {"exposure": "v", "response": "sum"},
        {"effects": (), "controls": ["other"]},
        {"exposure": "s", "instrument": "z", "controls": ["c"], "effects": "time"},
    ],
)
def test_compressing_a_balanced_panel_changes_nothing(options, monkeypatch):
    frame = panel(200, 30, 0).query("t != 11").assign(y=lambda f: f.y.mask(f.t == 20) + 1e3)
    widths, compress = [], panel_module.compressed
    monkeypatch.setattr(
        panel_module,
        "compressed",
        lambda data: widths.append(compress(data).timeline.width) or compress(data),
    )
    fast = project(frame, horizons=2, **options)
    monkeypatch.setattr(panel_module, "compressed", lambda data: data)
    plain = project(frame, horizons=2, **options)
    assert widths[0] < 100
    assert_frame_equal(fast.table, plain.table, rtol=1e-8)
    assert_allclose(fast.cov, plain.cov, rtol=1e-7)
    assert fast.summary() == plain.summary()


def test_compressing_keeps_the_variation_beside_huge_unit_effects():
    frame = panel(200, 30, 0)
    raised = frame.assign(y=frame.y + 2e11 * np.cos(frame.i))
    plain, found = (project(each, exposure="s", lags=0).table for each in (frame, raised))
    assert_allclose(found[["estimate", "std_error"]], plain[["estimate", "std_error"]], atol=1e-4)


def test_a_sparse_panel_never_lags_across_units():
    frame = panel(20, 12, 0).assign(t=lambda f: f.t + 12 * f.i, x=lambda f: f.c)
    rows, dummies = dense(frame, 1, 1, [None])
    x = residualize(rows[["x0", "x0_1", "y_1"]], dummies)
    assert project(frame, horizons=1).table.estimate[1] == approx(
        np.linalg.lstsq(x, rows.left, rcond=None)[0][0]
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A few rows")  # among 400 samples, some have an outlying shock
def test_t_lahr_covers_where_unit_clusters_fail():
    hits = []
    for seed in range(400):
        frame = panel(30, 50, 0.05, seed)
        intervals = (
            project(frame, exposure="s", horizons=1, inference=name).conf_int(0.9).loc[1]
            for name in ("t-lahr", "unit")
        )
        hits.append([band.lower < 0 < band.upper for band in intervals])
    assert_rate(np.array(hits)[:, 0], 0.9)
    assert np.mean(hits, 0)[1] < 0.6


def test_summary_and_adjustment_by_period():
    found = project(panel(periods=200), exposure="s")
    assert "200 at horizon 0" in found.summary() and "real sample size" in found.summary()
    assert found.adjust("other").table.ratio.between(0.9, 1 + 1e-12).all()
    with pytest.raises(jg.InputError, match="'c' differs across units"):
        found.adjust("c")


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda f: pd.concat([f, f.query("i == 3 and t == 7")]), {}, "i 3 and t 7"),
        (lambda f: f.assign(x=f.x * f.s), {}, "'x' differs across units within a period"),
        (lambda f: f, {"effects": ["unit", "time"]}, "Time effects absorb"),
        (lambda f: f.assign(s=2.0), {"exposure": "s"}, "'s' has no variation across units"),
        (
            lambda f: f.assign(s2=2 * f.s + 1),
            {"exposure": ["s", "s2"]},
            "'s2' has no variation beyond",
        ),
        (lambda f: f.assign(c=f.x), {"controls": "c"}, "shock 'x' has no variation beyond"),
        (lambda f: f, {"horizons": 37}, "too few periods"),
        (lambda f: f, {"lags": 10**9}, "too few periods"),
        (lambda f: f, {"inference": "hac"}, "t-lahr"),
    ],
)
def test_bad_input_names_the_cause(change, options, words):
    with pytest.raises(jg.InputError, match=words):
        project(change(panel(missing=0)), **options)


def test_a_control_that_the_effects_absorb_changes_nothing():
    found = project(panel(), exposure="s", controls=["other", "s2"])
    assert_frame_equal(found.table, project(panel(), exposure="s").table)
    assert "absorb a control" in found.summary()
