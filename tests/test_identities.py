"""Two identities in every entry point: any kind of frame, and weights that count rows."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxgmm as jg

pytestmark = pytest.mark.filterwarnings("ignore::jaxgmm.EstimationWarning")
seeds = st.integers(0, 10_000)
UNITS, DAYS = 30, 12


def panel(seed):
    """Shuffled, with gaps, a change of clocks, and categories whose order is not the alphabet's."""
    rng = np.random.default_rng(seed)
    day, unit = np.indices((DAYS, UNITS)).reshape(2, -1)
    n = len(day)
    frame = pd.DataFrame(rng.normal(size=(n, 4)), columns=["z", "w", "u", "v"])
    frame["day"] = pd.bdate_range("2022-03-21", periods=DAYS, tz="Europe/Paris")[day]
    frame["unit"] = [f"firm {k}" for k in unit]
    frame["shock"] = rng.normal(size=DAYS)[day]
    frame["on"] = rng.random(n) < 0.5
    frame["region"] = pd.Categorical.from_codes(rng.integers(3, size=n), ["30", "4", "12"], True)
    frame["kind"] = rng.choice(["b", "c", "a"], n)
    frame["group"] = np.where(rng.random(n) < 0.1, np.nan, rng.integers(15, size=n))
    frame["id"] = pd.array(np.where(rng.random(n) < 0.05, None, 2**60 + unit), "Int64")
    frame["x"] = frame.z + frame.v
    frame["y"] = frame.x + frame.w + frame.shock + frame.u + frame.region.cat.codes
    frame.loc[rng.random(n) < 0.03, "w"] = np.nan
    return frame.sample(frac=1, random_state=seed).reset_index(drop=True)


def in_every_library(frame):
    """With NaN kept as a value where a library can tell it from null."""
    floats = {name: pa.array(frame[name], from_pandas=False) for name in ("w", "group")}
    table = pa.table({name: floats.get(name, pa.array(frame[name])) for name in frame})
    half = len(frame) // 2
    polars = pl.from_arrow(table).with_columns(
        pl.col("region").cast(pl.String).cast(pl.Enum(list(frame.region.cat.categories))),
        pl.col("kind").cast(pl.Categorical),
    )
    return {
        "Arrow": pa.concat_tables([table[:half], table[half:]]),
        "Polars": polars,
        "pandas on Arrow": table.to_pandas(types_mapper=pd.ArrowDtype),
        "Arrow's arrays": {name: table[name] for name in table.column_names},
        "Polars' series": polars.to_dict(),
        "pandas' arrays": {name: frame[name].array for name in frame},
    }


def moments(theta, row):
    error = row["y"] - theta["a"] - theta["b"] * row["x"]
    return error * jnp.array([1.0, row["z"], row["w"] * row["on"]])


def regression(data):
    formula = "y ~ lag(w) + region + kind + on + [x ~ z]"
    fit = jg.iv(formula, data, unit="unit", time="day", absorb="group").fit("2sls")
    return pd.concat([fit.params, fit.std_errors, fit.predict(data).rename(str)])


def with_given_columns(data):
    return jg.iv("y ~ x", data, cov=jg.Cluster(data["unit"])).fit().adjust(data["region"]).tidy()


PANEL = {"unit": "unit", "time": "day"}
START = {"a": 0.0, "b": 0.0}
CALLS = {
    "iv": regression,
    "long ids": lambda data: jg.iv("y ~ x", data, absorb="id").fit().adjust("region").tidy(),
    "given columns": with_given_columns,
    "GMM": lambda data: jg.GMM(moments, data, START, cov=jg.Cluster("unit")).fit().tidy(),
    "dynamic_panel": lambda data: jg.dynamic_panel(
        "y ~ lag(y) + w + region", data, **PANEL, gmm={"y": (2, 3)}, collapse=True
    ).fit().tidy(),
    "local_projection": lambda data: jg.local_projection(
        data, "y", "x", horizons=1, instruments="z", controls=["region", "kind", "w"], state="on",
        cov=jg.Cluster("unit"),
    ).table,
    "panel_projection": lambda data: jg.panel_projection(
        data, "y", "shock", **PANEL, horizons=1, controls="region", effects=["unit", "group"]
    ).table,
    "switchback": lambda data: jg.switchback(
        data, "y", "on", **PANEL, lags=1, probability=0.5, covariates=["region", "w"]
    ).table,
    "switchback_power": lambda data: jg.switchback_power(
        data, "y", **PANEL, effects=[0.3], periods=[10], lags=0, covariates="region", reps=5
    ).draws,
}  # fmt: skip


@pytest.mark.parametrize("name", CALLS)
@settings(max_examples=3)
@given(seeds)
def test_every_kind_of_frame_gives_the_same_result(name, seed):
    frame = panel(seed)
    expected = CALLS[name](frame)
    for library, data in in_every_library(frame).items():
        found = CALLS[name](data)
        assert found.index.equals(expected.index), library
        assert_allclose(found.astype(float), expected.astype(float), rtol=1e-8, err_msg=library)


@pytest.mark.slow
def test_core_reads_every_kind_of_frame_alike():
    frame = panel(0).dropna().reset_index(drop=True)
    frames = [frame, *in_every_library(frame).values()]
    cov = jg.Cluster("unit")
    first, *others = (jg.core.fit(moments, data, START, cov=cov).cov for data in frames)
    assert_allclose(others, [first] * len(others))


def counted(seed):
    """The counts depend on the data, and are zero at its extremes."""
    frame = panel(seed).drop(columns="day").dropna().iloc[:120]
    counts = np.random.default_rng(seed).integers(1, 4, len(frame)) + 4 * (frame.w > 0.5)
    frame = frame.assign(copies=counts * (frame.w.abs() < frame.w.abs().max()))
    return frame, frame.loc[frame.index.repeat(frame.copies)]


def figures(fit):
    tested = fit.wald(lambda theta: jnp.array(list(theta.values()))[-2:])
    parts = fit.tidy(), fit.nobs, fit.j_test.statistic, fit.moments.iloc[:, :2], tested.pvalue
    return np.concatenate([np.ravel(part) for part in parts])


COVARIANCES = [
    jg.Robust(),
    jg.Robust(center=True, small=True),
    jg.Cluster("unit", center=True),
    jg.Cluster(("unit", "group")),
]
FITS = [
    ("cue", {}),
    ("iterated", {}),
    ("twostep", {"windmeijer": True}),
    ("onestep", {"misspecified": True}),
]
TERMS = [
    "center(w)",
    "scale(w) + standardize(v)",
    "poly(w, 3)",
    "bs(w, df=5)",
    "cr(w, df=3, constraints='center')",
    "I(w - w.mean())",
    "I(w > w.median())",
    "C(pd.qcut(w, 3, labels=False))",
]


@pytest.mark.parametrize("term", TERMS)
@settings(max_examples=3)
@given(seeds, st.sampled_from(COVARIANCES[:3]), st.sampled_from(FITS))
def test_frequency_weights_are_repeated_rows_under_any_term(term, seed, cov, how):
    frame, repeated = counted(seed)
    formula = f"y ~ {term} + [x ~ z + I(z**2)]"
    weighted = jg.iv(formula, frame, cov=cov, frequency_weights="copies")
    plain = jg.iv(formula, repeated, cov=cov)
    method, options = how
    found, expected = (figures(model.fit(method, **options)) for model in (weighted, plain))
    assert_allclose(found, expected, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("cov", COVARIANCES, ids=repr)
@settings(max_examples=3)
@given(seeds)
@example(569)  # under two ways, a fit with the controls partialled out meets an indefinite matrix
def test_frequency_weights_are_repeated_rows_in_every_fit_and_test(cov, seed):
    frame, repeated = counted(seed)

    def results(data, **weights):
        models = [
            jg.GMM(moments, data, START, cov=cov, **weights),
            jg.iv("y ~ [x ~ z + w]", data, cov=cov, **weights),
        ]
        parts = []
        for model, name in zip(models, ("b", "x"), strict=True):
            fits = FITS if len(cov.ways) > 1 else [*FITS, ("el", {})]
            parts += [figures(model.fit(method, **options)) for method, options in fits]
            parts += [
                [model.test({name: 1.0}).pvalue],
                np.ravel(model.confidence_set(name).intervals),
            ]
        return np.concatenate(parts)

    found = results(frame, frequency_weights="copies")
    assert_allclose(found, results(repeated), rtol=1e-5, atol=1e-8)


def test_huge_counts_are_never_spelt_out():
    frame, repeated = counted(0)
    formula = "y ~ x * center(w) + bs(u, df=4) + poly(z, 2)"
    huge = jg.iv(formula, frame, frequency_weights=frame.copies * 10**9).fit()
    assert huge.params["x"] == pytest.approx(jg.iv(formula, repeated).fit().params["x"], rel=1e-3)
    with pytest.raises(jg.InputError, match="Use center"):
        jg.iv("y ~ I(w - w.mean())", frame, frequency_weights=frame.copies * 10**9)
