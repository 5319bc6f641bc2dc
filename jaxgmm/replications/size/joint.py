"""The tests of many restrictions, through the models that give them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core.covariance import HAC, Cluster, Covariance
from jaxgmm.core.errors import InputError, quietly
from jaxgmm.models.iv import iv
from jaxgmm.models.projections import local_projection, panel_projection
from jaxgmm.models.switchback import switchback
from jaxgmm.replications.size.single import SIZE
from jaxgmm.results.response import ImpulseResponse
from jaxgmm.results.summary import Summary

Random = np.random.Generator
Verdicts = dict[str, bool]  # whether each test rejects

_ROOT = 0.8  # of the outcomes of projections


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


DESIGNS: dict[str, Callable[[Random, float], Verdicts]] = {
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


def table(reps: int, seed: int) -> Summary:
    parts = {title: _rates(draw, reps, seed) for title, draw in DESIGNS.items()}
    entries = pd.concat(parts, names=["design", "test"]).map(lambda rate: f"{100 * rate:.1f}")
    facts = [
        ("Replications", f"{reps:,} a cell"),
        ("Error at 5%", f"{100 * (SIZE * (1 - SIZE) / reps) ** 0.5:.1f} points"),
    ]
    note = "Bands reject where they miss the null's path. A test that is refused is left out."
    return Summary("Joint tests: percent rejected at 5%", facts, entries, [note])


def _rates(draw: Callable[[Random, float], Verdicts], reps: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    with quietly():
        rates = {
            name: pd.DataFrame([draw(rng, effect) for _ in range(reps)]).mean()
            for name, effect in (("size", 0.0), ("power", 1.0))
        }
    return pd.DataFrame(rates)
