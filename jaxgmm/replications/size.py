"""The size and the power of every test that the library offers.

The tests of one parameter and of the moment conditions run in compiled batches. The tests of many
restrictions run one sample at a time, through the models that give them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxgmm import core
from jaxgmm.core.api import FitResult
from jaxgmm.core.api.inputs import rows_of
from jaxgmm.core.backend import Array
from jaxgmm.core.covariance import HAC, Cluster, Covariance
from jaxgmm.core.covariance.interface import small_sample_correction
from jaxgmm.core.distributions import reference
from jaxgmm.core.errors import InputError, quietly
from jaxgmm.models.iv import iv
from jaxgmm.models.projections import local_projection, panel_projection
from jaxgmm.models.switchback import switchback
from jaxgmm.replications.size_designs import DESIGNS, SimulatedSample, SizeDesign
from jaxgmm.replications.study import StudyOptions
from jaxgmm.results.response import ImpulseResponse
from jaxgmm.results.summary import Summary

_JOINT_THINNING = 4  # those tests do not run in batches

SIZE = 0.05
TAINT = 0.15
_BOOTSTRAP_DRAWS = 1024  # of a bootstrap, which with ten clusters or blocks are all the patterns
_ROBUST_TESTS: dict[str, dict[str, Any]] = {
    "auto": {"method": "auto", "reps": _BOOTSTRAP_DRAWS},
    "QLR": {"method": "qlr"},
    "bootstrap": {"critical": "bootstrap", "reps": _BOOTSTRAP_DRAWS},
    **{critical: {"critical": critical} for critical in ("subset", "conditional", "projection")},
    **{method.upper(): {"method": method} for method in ("klm", "clr", "jklm")},
}
_COLUMNS = [*list(_ROBUST_TESTS)[:-1], "t", "J", "JKLM"]
_TITLES = {
    0.0: "Size: percent of true nulls rejected at 5%",
    1.0: "Power: percent of false nulls rejected at 5%",
}
_NOTES = [
    "bootstrap, subset, conditional and projection are the AR test's critical values. t and J come "
    "from the two-step fit. A dash marks a test that is refused, or has no degrees of freedom.",
    "Strength is the nuisance's concentration parameter. The power of J and JKLM is against one "
    "false moment, and that of the others against another value of the parameter.",
]

Random = np.random.Generator
Verdicts = dict[str, bool]  # whether each test rejects

_ROOT = 0.8  # of the outcomes of projections


PARTS = (*dict.fromkeys(design.part for design in DESIGNS), "joint")


def run(options: StudyOptions, parts: Sequence[str]) -> None:
    """Print the tables for some of `PARTS`."""
    if designs := [design for design in DESIGNS if design.part in parts]:
        for table in tables(options, designs):
            print(table, end="\n\n")
    if "joint" in parts:
        print(joint_table(max(options.reps // _JOINT_THINNING, 1), options.seed))


def tables(options: StudyOptions, designs: Sequence[SizeDesign]) -> list[Summary]:
    rates = pd.concat([_rates(options, design) for design in designs])
    facts = [
        ("Replications", f"{options.reps:,} a cell"),
        ("Error at 5%", f"{100 * (SIZE * (1 - SIZE) / options.reps) ** 0.5:.1f} points"),
        ("Failed", f"{rates['failed'].sum():,}"),
    ]
    summaries = []
    for is_false, title in _TITLES.items():
        own = rates[rates["is_false"] == is_false]
        table = own.pivot(index="design", columns="outcome", values="mean")
        table = table.reindex(index=own["design"].unique(), columns=_COLUMNS)
        table = table.rename_axis(None, axis=1)
        entries = table.map(lambda rate: "-" if pd.isna(rate) else f"{100 * rate:.1f}")
        summaries.append(Summary(title, facts, entries, _NOTES))
    return summaries


def _rates(options: StudyOptions, design: SizeDesign) -> pd.DataFrame:
    titles = {float(knob): title for title, knob in design.rows.items()}
    grid: dict[str, list[Any]] = {"knob": list(titles), "is_false": list(_TITLES)}
    rates = options.simulate(_trial_for(design), grid).summary().reset_index()
    return rates.assign(design=rates["knob"].map(titles))


def _trial_for(design: SizeDesign) -> Callable[..., dict[str, Array]]:
    def trial(key: Array, knob: Array, is_false: Array) -> dict[str, Array]:
        shifted = design.draw(key, knob, design.shift * is_false, 0.0 * is_false)
        tainted = design.draw(key, knob, 0.0 * is_false, TAINT * is_false)
        both = jax.tree.map(lambda *parts: jnp.stack(parts), shifted.data, tainted.data)
        start = {"b": 0.0, "g": shifted.nuisance}
        shared: dict[str, Any] = {"cov": design.cov, "bounds": shifted.bounds}

        def pvalue(data: Any, **choice: Any) -> Array:
            return core.test(design.moments, data, start, {"b": 0.0}, **shared, **choice).pvalue

        def fit(data: Any) -> FitResult:
            # Such a covariance takes J's p-value from the centred fit, and `core.fit` gives none.
            cov = design.cov.centered() if design.cov.centres_for_tests else design.cov
            return core.fit(
                design.moments, data, start, method="twostep", cov=cov, bounds=shifted.bounds
            )

        pvalues = _from_fits(design, jax.vmap(fit)(both), shifted)
        for name, choice in _ROBUST_TESTS.items():
            with suppress(InputError):  # the table shows what is refused
                pvalues[name] = pvalue(tainted.data if name == "JKLM" else shifted.data, **choice)
        return {name: jnp.where(jnp.isnan(p), jnp.nan, p < SIZE) for name, p in pvalues.items()}

    trial.__name__ = "".join(filter(str.isalnum, next(iter(design.rows))))  # its checkpoint's
    return trial


def _from_fits(design: SizeDesign, fits: FitResult, sample: SimulatedSample) -> dict[str, Array]:
    """The t test from the first of two fits, and J from the second."""
    n = len(sample.data["y"])
    row = {name: column[0] for name, column in sample.data.items()}
    size = 1 + len(sample.nuisance)
    excess = len(design.moments({"b": 0.0, "g": sample.nuisance}, row)) - size
    long_run = design.cov.bind(rows_of(design.cov, None, n))
    squared_ratio = fits.params["b"][0] ** 2 / fits.cov[0, 0, 0]
    pvalues = {"t": reference(1, small_sample_correction(long_run, size).df).pvalue(squared_ratio)}
    if excess:
        pvalues["J"] = long_run.references.of(excess).pvalue(fits.statistic[1])
    return pvalues


def _autoregression(shocks: np.ndarray, root: float) -> np.ndarray:
    """Along the first axis."""
    from scipy.signal import lfilter

    return lfilter([1], [1, -root], shocks, axis=0)


def _response_verdicts(response: ImpulseResponse, path: np.ndarray) -> Verdicts:
    """For two terms, which under the null both follow `path`."""
    both = np.tile(path, 2)
    bands = response.bands(1 - SIZE)
    terms = response.table.index.get_level_values(0).unique()
    verdicts = {
        "test_equal": response.test_equal(*terms).pvalue < SIZE,
        "bands": bool(((both < bands["lower"]) | (both > bands["upper"])).any()),
    }
    try:
        return verdicts | {"test(path)": response.test(both).pvalue < SIZE}
    except InputError:  # the sample cannot support so many moments
        return verdicts


def _projection(horizons: int, options: dict[str, Any], rng: Random, effect: float) -> Verdicts:
    shock, noise = rng.normal(size=(2, 500))
    state = np.arange(500) // 25 % 2
    outcome = _autoregression((1 + 0.35 * effect * state) * shock + noise, _ROOT)
    data = {"y": outcome, "x": shock, "s": state}
    response = local_projection(data, "y", "x", horizons=horizons, state="s", **options)
    return _response_verdicts(response, _ROOT ** np.arange(horizons + 1))


def _panel(inference: str, rng: Random, effect: float) -> Verdicts:
    """30 units have two exposures to the shock, and to a common factor that is not observed."""
    shock, factor = rng.normal(size=(2, 100, 1))
    a, b = rng.normal(size=(2, 1, 30))
    news = ((1 + 0.4 * effect) * a + b) * shock + (a - b) / 2 * factor + rng.normal(size=(100, 30))
    columns = {"y": _autoregression(news, _ROOT), "x": shock, "a": a, "b": b}
    data = {name: np.broadcast_to(column, news.shape).ravel() for name, column in columns.items()}
    data["t"], data["i"] = np.indices(news.shape).reshape(2, -1)
    response = panel_projection(
        data, "y", "x", unit="i", time="t", horizons=5, exposure=["a", "b"], inference=inference
    )
    return _response_verdicts(response, _ROOT ** np.arange(6))


def _switchback(periods: int, lags: int, rng: Random, effect: float) -> Verdicts:
    treated = rng.integers(2, size=periods)
    outcome = _autoregression(effect * 8 / periods**0.5 * treated + rng.normal(size=periods), 0.5)
    effects = switchback({"y": outcome, "z": treated}, "y", "z", lags=lags, probability=0.5)
    return {"joint_test": effects.joint_test().pvalue < SIZE}


def _wald(series: np.ndarray, cov: Covariance, effect: float) -> Verdicts:
    """That all slopes are zero, where the first series is the error."""
    names = [f"x{k}" for k in range(1, series.shape[1])]
    frame = pd.DataFrame(series, columns=["y", *names])
    frame["y"] += 0.3 * effect * frame["x1"]
    fit = iv("y ~ " + " + ".join(names), frame, cov=cov).fit()
    return {"wald": fit.wald(lambda theta: [theta[name] for name in names]).pvalue < SIZE}


def _wald_in_time(restrictions: int, rng: Random, effect: float) -> Verdicts:
    series = _autoregression(rng.normal(size=(400, restrictions + 1)), 0.5)
    return _wald(series, HAC(12), effect)


def _wald_in_clusters(clusters: int, restrictions: int, rng: Random, effect: float) -> Verdicts:
    labels = np.arange(600) * clusters // 600
    own, shared = rng.normal(size=(2, 600, restrictions + 1))
    return _wald(own + 0.5 * shared[labels], Cluster(labels), effect)


JOINT_DESIGNS: dict[str, Callable[[Random, float], Verdicts]] = {
    "Two states, 20 horizons, no lags": partial(_projection, 20, {}),
    "Two states, 20 horizons, 4 lags": partial(_projection, 20, {"lags": 4}),
    "Two states, 4 horizons, 4 lags, HAC(22)": partial(_projection, 4, {"lags": 4, "cov": HAC(22)}),
    "Panel, 5 horizons, t-lahr": partial(_panel, "t-lahr"),
    "Panel, 5 horizons, two-way": partial(_panel, "two-way"),
    "Switchback, 1,000 periods, 5 lags": partial(_switchback, 1000, 5),
    "Switchback, 200 periods, 10 lags": partial(_switchback, 200, 10),
    "10 restrictions, 400 periods, HAC(12)": partial(_wald_in_time, 10),
    "5 restrictions, 15 clusters": partial(_wald_in_clusters, 15, 5),
    "10 restrictions, 50 clusters": partial(_wald_in_clusters, 50, 10),
}


def joint_table(reps: int, seed: int) -> Summary:
    parts = {title: _joint_rates(draw, reps, seed) for title, draw in JOINT_DESIGNS.items()}
    entries = pd.concat(parts, names=["design", "test"]).map(lambda rate: f"{100 * rate:.1f}")
    facts = [
        ("Replications", f"{reps:,} a cell"),
        ("Error at 5%", f"{100 * (SIZE * (1 - SIZE) / reps) ** 0.5:.1f} points"),
    ]
    note = "Bands reject where they miss the null's path. A test that is refused is left out."
    return Summary("Joint tests: percent rejected at 5%", facts, entries, [note])


def _joint_rates(draw: Callable[[Random, float], Verdicts], reps: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    with quietly():
        rates = {
            name: pd.DataFrame([draw(rng, effect) for _ in range(reps)]).mean()
            for name, effect in (("size", 0.0), ("power", 1.0))
        }
    return pd.DataFrame(rates)
