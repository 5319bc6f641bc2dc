"""`dynamic_panel`, against a loop over units that builds each Z_i in full."""

import pickle
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from helpers import assert_rate, criterion
from numpy.testing import assert_allclose
from scipy import optimize

import jaxgmm as jg

FORMULA = "y ~ lag(y) + x + w"
GMM = {"y": (2, None), "x": (1, 3)}


def panel(units=300, periods=7, root=0.5, seed=0, kept=1.0, slope=1.0, spread=1.0):
    """x is predetermined and w strictly exogenous. The process starts at its stationary law."""
    rng = np.random.default_rng(seed)
    effect = spread * rng.standard_normal(units)
    y, x, error = effect.copy(), np.zeros(units), np.zeros(units)
    rows = []
    for t in range(-100, periods):
        w, z = rng.standard_normal((2, units))
        x = 0.5 * x + 0.3 * error + z + rng.standard_normal(units)
        error = rng.standard_normal(units)
        y = root * y + (1 - root) * effect + slope * (x + w) + error
        if t >= 0:
            columns = {"i": range(units), "t": 2000 + t, "y": y + np.sin(t), "x": x, "w": w, "z": z}
            rows.append(pd.DataFrame(columns))
    return pd.concat(rows, ignore_index=True).sample(frac=kept, random_state=seed)


FRAME = panel(kept=0.9)


def model(frame=FRAME, formula=FORMULA, **options):
    return jg.dynamic_panel(formula, frame, **{"unit": "i", "time": "t", "gmm": GMM} | options)


class Dense(NamedTuple):
    z: np.ndarray  # (units, equations, d)
    x: np.ndarray
    y: np.ndarray
    h: np.ndarray
    names: list

    @classmethod
    def of(cls, frame, system=False, collapse=False, instruments=(), time_effects=True):
        wide = {
            name: frame.pivot(index="i", columns="t", values=name).to_numpy() for name in "yxwz"
        }
        units, periods = wide["y"].shape

        def at(name, t):
            return wide[name][:, t] if 0 <= t < periods else np.full(units, np.nan)

        def levels(t):
            dummies = [np.full(units, 1.0 * (t == s)) for s in range(2, periods)] * time_effects
            own = [at("y", t - 1), at("x", t), at("w", t), *dummies, at("y", t)]
            return np.column_stack([np.ones(units)] * system + own)

        equations = [("d", t) for t in range(2, periods)]
        equations += [("l", t) for t in range(1, periods)] * system
        data = np.stack([levels(t) - (levels(t - 1) if k == "d" else 0) for k, t in equations], 1)
        columns = {}
        for row, (kind, t) in enumerate(equations):
            found = {}
            for name, (first, last) in GMM.items():
                when = None if collapse else t
                if kind == "l":
                    found[name, when] = at(name, t - first + 1) - at(name, t - first)
                for lag in range(first, (last or periods) + 1) if kind == "d" else ():
                    found[name, when, lag] = at(name, t - lag)
            for name in ["w", *instruments]:
                found[name,] = at(name, t) - (at(name, t - 1) if kind == "d" else 0)
            if (kind == "l") == system:
                places = [0] * system + list(range(3 + system, data.shape[-1] - 1))
                found |= {("time", k): data[:, row, k] for k in places}
            for key, values in found.items():
                columns.setdefault((kind, *key), np.zeros((units, len(equations))))[:, row] = values
        present = np.isfinite(data).all(-1, keepdims=True)
        z = np.nan_to_num(np.stack(list(columns.values()), -1)) * present
        data = np.nan_to_num(data) * present
        signs = np.array(
            [np.eye(periods)[t] - (k == "d") * np.eye(periods)[t - 1] for k, t in equations]
        )
        used, filled = present.any((1, 2)), z.any((0, 1))
        names = [name for name, is_kept in zip(columns, filled, strict=True) if is_kept]
        return cls(
            z[used][..., filled], data[used, :, :-1], data[used, :, -1], signs @ signs.T, names
        )

    def scores(self, theta):
        return np.array([z.T @ (y - x @ theta) for z, x, y in zip(*self[:3], strict=True)])

    def step(self, weight):
        slopes = np.einsum("ied,iep->dp", self.z, self.x)
        solver = np.linalg.solve(slopes.T @ weight @ slopes, slopes.T @ weight)
        return solver @ np.einsum("ied,ie->d", self.z, self.y), solver

    def estimation(self):
        """Each step's estimate, covariance and map from Z'y, and Hansen's J."""
        one, first = self.step(np.linalg.inv(sum(z.T @ self.h @ z for z in self.z)))
        g = self.scores(one)
        weight = np.linalg.pinv(g.T @ g, rcond=1e-12)
        two, second = self.step(weight)
        v1, v2 = (solver @ g.T @ g @ solver.T for solver in (first, second))
        total = self.scores(two).sum(0)
        zx = np.einsum("ied,iep->pid", self.z, self.x)
        d = np.array([second @ (each.T @ g + g.T @ each) @ weight @ total for each in zx]).T
        corrected = v2 + d @ v2 + v2 @ d.T + d @ v1 @ d.T
        return (one, v1, first), (two, corrected, second), v2, total @ weight @ total

    def serial(self, order, theta, cov, solver, differences=5):
        errors = (self.y - self.x @ theta)[:, :differences]
        lagged = np.pad(errors, [(0, 0), (order, 0)])[:, :differences]
        s = (lagged * errors).sum(1)
        a = np.einsum("ie,iep->p", lagged, self.x[:, :differences])
        return s.sum() / np.sqrt(s @ s - 2 * a @ solver @ self.scores(theta).T @ s + a @ cov @ a)


VARIANTS = [
    {},
    {"system": True},
    {"collapse": True, "instruments": ["z"]},
    {"system": True, "collapse": True, "instruments": ["z"], "time_effects": False},
]
every_variant = pytest.mark.parametrize("options", VARIANTS, ids=str)


@every_variant
def test_both_steps_and_their_tests_equal_the_loop(options):
    dense = Dense.of(FRAME, **options)
    first, second, plain, hansen = dense.estimation()
    built = model(**options)
    for fit, step in ((built.fit("onestep"), first), (built.fit(), second)):
        assert_allclose(fit.params, step[0], rtol=1e-8)
        assert_allclose(fit.cov, step[1], rtol=1e-7, atol=1e-12)
        assert_allclose(
            [fit.j_test.statistic, fit.j_test.df], [hansen, len(dense.names) - len(step[0])]
        )
        found = [fit.serial_correlation(order).statistic for order in (1, 2, 3)]
        assert_allclose(found, [dense.serial(order, *step) for order in (1, 2, 3)], rtol=1e-7)
        facts = dict(fit._facts)
        assert (facts["Units"], facts["Instruments"]) == (str(len(dense.z)), str(len(dense.names)))
    assert_allclose(built.fit(windmeijer=False).cov, plain, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("options", VARIANTS[2:], ids=str)
def test_the_other_estimators_and_the_robust_tests_equal_gmm_on_the_units(options):
    dense = Dense.of(FRAME, **options)
    built = model(**options)
    start = {"b": built.fit().params.to_numpy()}
    data = {"z": dense.z, "x": dense.x, "y": dense.y}
    by_hand = jg.GMM(lambda t, row: row["z"].T @ (row["y"] - row["x"] @ t["b"]), data, start)
    for method in ("iterated", "cue", "el"):
        assert_allclose(built.fit(method).tidy(), by_hand.fit(method).tidy(), rtol=1e-5, atol=1e-8)
    place = int(options.get("system", False))
    for choice in ({}, {"method": "klm"}):
        ours, theirs = (
            built.test({"lag(y)": 0.4}, **choice),
            by_hand.test({f"b[{place}]": 0.4}, **choice),
        )
        assert_allclose([ours.statistic, ours.pvalue], [theirs.statistic, theirs.pvalue], rtol=1e-6)

    def at_null(rest):
        return criterion(dense.scores(np.insert(rest, place, 0.4)))

    least = optimize.minimize(at_null, np.delete(start["b"], place)).fun
    assert_allclose(built.test({"lag(y)": 0.4}).statistic, least, rtol=1e-6)


@pytest.mark.slow
def test_sets_invert_the_tests():
    built = model(collapse=True)
    for critical in ("subset", "conditional"):
        (ends,) = built.confidence_set("lag(y)", critical=critical).intervals
        pvalues = [built.test({"lag(y)": end}, critical=critical).pvalue for end in ends]
        assert_allclose(pvalues, 0.05, atol=2e-3 if critical == "conditional" else 1e-6)


@pytest.mark.parametrize(
    ("which", "is_suspect"),
    [
        ("levels", lambda name: name[0] == "l" and name[1] != "time"),
        ("x", lambda name: name[1] == "x"),
        (["z", "w for levels"], lambda name: name[1] == "z" or name == ("l", "w")),
    ],
)
def test_the_c_test_is_the_difference_of_two_j_under_one_covariance(which, is_suspect):
    dense = Dense.of(FRAME, system=True, instruments=["z"])
    (one, *_), _, _, hansen = dense.estimation()
    trusted = [not is_suspect(name) for name in dense.names]
    fewer = dense._replace(z=dense.z[..., trusted])
    weight = np.linalg.inv(fewer.scores(one).T @ fewer.scores(one))
    total = fewer.scores(fewer.step(weight)[0]).sum(0)
    found = model(system=True, instruments="z").test_moments(which)
    assert_allclose(
        [found.statistic, found.df], [hansen - total @ weight @ total, trusted.count(False)]
    )


@every_variant
def test_residuals_and_predictions_are_those_of_the_equation_that_is_reported(options):
    fit = pickle.loads(pickle.dumps(model(**options).fit()))
    dense = Dense.of(FRAME, **options)
    errors = (dense.y - dense.x @ fit.params.to_numpy())[:, 5 if options.get("system") else 0 :]
    in_order = fit.residuals[FRAME.sort_values(["i", "t"]).index].dropna()
    assert_allclose(in_order, errors[errors != 0])
    assert len(in_order) == fit.nobs
    assert_allclose(fit.predict(FRAME), fit.fitted)
    assert fit.serial_correlation(1).pvalue < 0.001


def test_a_later_period_has_no_time_effect_to_predict_with():
    fit = model(FRAME.query("t < 2006")).fit()
    with pytest.warns(jg.EstimationWarning, match="new label in t"):
        assert fit.predict(FRAME)[FRAME.t == 2006].isna().all()


def test_units_spellings_and_dates_change_nothing():
    expected = model(system=True).fit().tidy()
    frame = FRAME.assign(
        t=pd.to_datetime(FRAME.t.astype(str)), i="firm " + FRAME.i.astype(str), e=np.exp(FRAME.y)
    ).assign(x=1e6 * FRAME.x)
    gmm = {"log(e)": (2, None), "x": (1, 3)}
    found = model(frame, "log(e) ~ lag(log(e)) + x + w", gmm=gmm, system=True).fit().tidy()
    assert_allclose(found.statistic, expected.statistic, rtol=1e-7)


def test_a_bracket_instruments_a_regressor_by_another_column():
    bracket = model(formula="y ~ lag(y) + w + [x ~ z]", gmm={"y": (2, 2)}).fit()
    assert "diff(z) for differences" in bracket.moments.index
    assert not bracket.moments.index.str.contains("x").any()
    assert abs(bracket.params["x"] - 1) < 3 * bracket.std_errors["x"]


def test_a_constant_trait_needs_the_levels():
    frame = FRAME.assign(large=FRAME.i % 2)
    with pytest.raises(jg.InputError, match=r"'large' does not change.*system=True"):
        model(frame, FORMULA + " + large")
    built = model(frame, FORMULA + " + large", system=True)
    assert built.test_moments("levels").df == model(system=True).test_moments("levels").df


def test_small_has_statas_factor():
    plain, small = (model(system=True, small=small).fit("onestep") for small in (False, True))
    n, units = plain.nobs, int(dict(plain._facts)["Units"])
    assert_allclose(small.cov, plain.cov * (n - 1) / (n - len(plain.params)) * units / (units - 1))


def test_many_instruments_get_a_note_that_collapsing_ends():
    frame = panel(units=100)
    assert "collapse=True" in model(frame).fit().summary()
    assert "collapse=True" in model(frame).test({"x": 1.0}).summary()
    assert "collapse" not in model(frame, collapse=True).fit().summary()


@pytest.mark.filterwarnings("ignore:A few clusters")
def test_more_instruments_than_units():
    frame = panel(units=30)
    crowded = model(frame)
    with pytest.warns(jg.EstimationWarning, match="35 instruments for 30 units.*pseudo-inverse"):
        fit = crowded.fit(windmeijer=False)
    _, (two, *_), plain, _ = Dense.of(frame).estimation()
    assert_allclose(fit.params, two, rtol=1e-6)
    assert np.isnan([fit.j_test.statistic, fit.j_test.pvalue]).all()
    assert_allclose(fit.cov, plain, rtol=1e-5)
    for call in (
        lambda built: built.test({"x": 1.0}),
        lambda built: built.test_moments("x"),
        lambda built: built.fit("iterated"),
    ):
        with pytest.raises(jg.InputError, match="collapse=True"):
            call(crowded)
        call(model(frame, collapse=True))


@pytest.mark.filterwarnings("ignore:A few clusters")
def test_periods_that_one_unit_has_to_itself():
    frame = panel(periods=9).query("t < 2007 or i == 0")
    with pytest.warns(jg.EstimationWarning, match="very few units"):
        found = model(frame).fit("onestep")
    assert_allclose(
        found.params[:3], model(frame.query("t < 2007")).fit("onestep").params[:3], 0.01
    )


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (FRAME.query("t < 2002"), {}, "too few periods for the lags"),
        (FRAME, {"gmm": {"y": (7, None)}}, "lag 7 of 'y'. Start at an earlier lag"),
        (pd.concat([FRAME, FRAME.iloc[:1]]), {}, "more than one row for i .* and t"),
        (FRAME, {"gmm": GMM | {"ww": (2, 3)}}, "gmm names 'ww'.*Did you mean 'w'"),
        (FRAME, {"instruments": ["zz"]}, "instruments names 'zz'"),
        (FRAME, {"gmm": {"x": (1, 3)}}, r"'lag\(y\)' would instrument itself.*'y': \(2, None\)"),
        (FRAME, {"formula": "y ~ lag(y):w", "gmm": {}}, "would instrument itself"),
        (FRAME, {"gmm": {"y": (1, None)}}, "Start its lags in gmm at 2"),
        (FRAME, {"gmm": {"lag(y)": (0, None)}}, "Start its lags in gmm at 1"),
        (FRAME, {"gmm": {"y": 2}}, "first and last lag"),
        (FRAME, {"gmm": {"y": (3, 2)}}, "at least 3"),
        (FRAME, {"gmm": ["y"]}, "must be a dict"),
        (FRAME, {"system": "yes"}, "True or False"),
        (FRAME, {"formula": FORMULA + " + t"}, "time effects explain 't'.*time_effects=False"),
        (FRAME, {"formula": FORMULA + " + I(2 * w)"}, "collinear"),
        (
            FRAME,
            {"formula": "y ~ lag(y) + lag(y, 2)", "gmm": {"y": (2, 2)}, "collapse": True},
            "too few instruments",
        ),
        (panel(units=3, periods=90), {}, "too many. Give gmm a last lag"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_names_its_cause(frame, options, message):
    with pytest.raises(jg.InputError, match=message):
        model(frame, **options)


def test_bad_requests_name_their_cause():
    built = model()
    with pytest.raises(jg.InputError, match="system=True"):
        built.test_moments("levels")
    with pytest.raises(jg.InputError, match="no instrument 'q'"):
        built.test_moments("q")
    with pytest.raises(jg.InputError, match="can be tested are: 1, 2, 3, 4"):
        built.fit().serial_correlation(5)
    with pytest.raises(jg.InputError, match="from dynamic_panel"):
        jg.iv("y ~ x", FRAME).fit().serial_correlation(2)
    with pytest.warns(jg.EstimationWarning, match="holds the outcome"):
        model(instruments="lag(y, 2)")


def test_a_level_that_dwarfs_the_changes_gets_a_warning():
    with pytest.warns(jg.EstimationWarning, match="subtract its mean"):
        model(panel().eval("y = y + 1e8"), system=True)


def test_a_table_has_the_rows_that_papers_report():
    fit = model().fit()
    rows = {
        line[:22].strip(): line.split()[-1] for line in jg.compare({"": fit}).splitlines() if line
    }
    assert rows["Instruments"] == "35"
    assert not any("=" in label for label in rows)  # as a time effect's has
    assert rows["AR(2) test, p-value"] == f"{fit.serial_correlation(2).pvalue:.3f}"


@pytest.mark.slow
def test_the_robust_set_covers_a_root_near_one_and_the_wald_interval_does_not():
    covers = []
    for seed in range(200):
        frame = panel(units=200, periods=6, root=0.95, seed=seed, slope=0.0, spread=20.0)
        built = model(frame, "y ~ lag(y)", gmm={"y": (2, None)})
        low, high = built.fit().conf_int().loc["lag(y)"]
        covers.append([built.test({"lag(y)": 0.95}).pvalue > 0.05, low <= 0.95 <= high])
        if seed < 10:
            assert (0.95 in built.confidence_set("lag(y)")) == covers[-1][0]
    robust, wald = np.mean(covers, 0)
    assert robust >= 0.93
    assert wald < 0.85


@pytest.mark.slow
def test_the_specification_tests_have_their_size():
    pvalues = []
    for seed in range(300):
        built = model(panel(units=400, periods=5, seed=seed), system=True, collapse=True)
        fit = built.fit()
        tests = fit.j_test, fit.serial_correlation(2), built.test_moments("levels")
        wald = fit.conf_int().loc["lag(y)"]
        pvalues.append([*(test.pvalue < 0.05 for test in tests), not wald.lower < 0.5 < wald.upper])
    for rejections in np.transpose(pvalues):
        assert_rate(rejections, 0.05)


def test_a_full_set_of_dummies_loses_its_base_to_differencing():
    full, coded = (
        jg.dynamic_panel(
            f"y ~ {start} + lag(y) + C(w > 0)", FRAME, unit="i", time="t", gmm=GMM
        ).fit()
        for start in "01"
    )
    assert "Dropped as redundant" in str(full)
    assert_allclose(full.params, coded.params)
