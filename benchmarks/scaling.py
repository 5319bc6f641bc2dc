"""Time and memory at one size and at ten times it, and models that are large in other ways."""

import gc
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxgmm as jg
from benchmarks import data
from benchmarks.peers import subset_test, system_gmm
from benchmarks.timing import in_turns, peak_gigabytes, shown

COLUMNS = (
    "Work",
    "Size",
    "First call",
    "Later calls",
    "Peak memory",
    "At ten times the size",
    "Peak memory",
)
Work = Callable[[], Any]


def exponential(theta: Any, row: Any) -> Any:
    return (row["y"] - jnp.exp(row["x"] @ theta["b"])) * row["z"]


def _exponential(n: int, size: int, moments: int) -> Callable[[], jg.GMM]:
    rng = np.random.default_rng(0)
    z = rng.standard_normal((n, moments))
    x = (z[:, :size] + rng.standard_normal((n, size)) / 2) / size**0.5
    sample = {"y": np.exp(x.sum(1) / 3) + rng.standard_normal(n), "x": x, "z": z}
    return lambda: jg.GMM(exponential, sample, {"b": np.zeros(size)})


def gmm(n: int, size: int = 2, moments: int = 5) -> Work:
    model = _exponential(n, size, moments)
    return lambda: model().fit()


def nuisance(n: int) -> Work:
    model = _exponential(n, 6, 10)
    return lambda: model().test({"b[0]": 1 / 3})


def iv(n: int, regressors: int = 1, instruments: int = 20, absorb: bool = False) -> Work:
    frame, formula = data.linear(n, regressors, instruments, n // 10)

    def work() -> None:
        model = jg.iv(formula, frame, absorb="group" if absorb else None)
        model.fit()
        model.confidence_set("x0")

    return work


def absorbed(n: int) -> Work:
    frame = data.firms(n)
    return lambda: jg.iv("y ~ w + [x ~ z]", frame, absorb=["firm", "year"]).fit("2sls")


def dummies(n: int) -> Work:
    frame = data.firms(n).assign(group=np.arange(n) % 2000)
    return lambda: jg.iv("y ~ C(group) + [x ~ z]", frame).fit()


def projection(n: int) -> Work:
    return partial(
        jg.local_projection, data.series(n), "y", "x", instruments=["z"], horizons=12, lags=4
    )


def panel(n: int, kept: float = 1.0) -> Work:
    frame = data.panel(round(n / kept) // 100).sample(frac=kept, random_state=0)
    return partial(
        jg.panel_projection,
        frame,
        "y",
        "x",
        unit="unit",
        time="time",
        exposure="s",
        horizons=12,
    )


def switchback(n: int) -> Work:
    return partial(jg.switchback, data.series(n), "y", "treated", lags=5, probability=0.5)


def many_models(count: int) -> Work:
    """Each model has its own function, so each is traced and compiled anew."""
    frame = data.series(200)

    def work() -> None:
        for power in 1 + np.random.default_rng().random(count):
            jg.GMM(
                lambda t, row, p=power: (
                    (row["y"] - t["b"] * row["x"]) * jnp.array([row["z"], abs(row["z"]) ** p])
                ),
                frame,
                {"b": 0.0},
            ).fit()

    return work


CASES: dict[str, tuple[str, int, Callable[[int], Work], bool]] = {
    "scale_gmm": ("Nonlinear CUE", 10_000, gmm, True),
    "scale_iv": (
        "`iv` CUE and set: 20 instruments, a factor with a level for every 10 rows",
        100_000,
        partial(iv, absorb=True),
        True,
    ),
    "scale_absorbed": ("2SLS with two absorbed factors and clusters", 100_000, absorbed, True),
    "scale_dummies": ("2SLS with 2,000 dummies", 10_000, dummies, False),
    "scale_dynamic": (
        "Two-step system GMM with time effects, by units of 10 periods",
        2000,
        lambda n: partial(system_gmm, data.dynamic(n)),
        True,
    ),
    "scale_projection": ("Local projection, 12 horizons", 50_000, projection, True),
    "scale_panel": ("Panel projection, 12 horizons, t-LAHR, balanced", 500_000, panel, True),
    "scale_unbalanced": (
        "The same, with 2% of the rows missing at random",
        500_000,
        partial(panel, kept=0.98),
        True,
    ),
    "scale_switchback": ("Switchback, 5 lags", 100_000, switchback, True),
    "scale_reps": (
        "Phillips-curve replications",
        50_000,
        lambda n: partial(jg.monte_carlo, subset_test, n, grid={"n": [100]}),
        True,
    ),
    "scale_models": ("A loop over models with different functions", 100, many_models, True),
    "wide_iv": ("`iv` CUE and set with 100 instruments", 5000, partial(iv, instruments=100), False),
    "wide_gmm": (
        "Nonlinear CUE with 100 moments and 50 parameters",
        5000,
        partial(gmm, size=50, moments=100),
        False,
    ),
    "wide_nuisance": (
        "Subset AR test with five nonlinear nuisance parameters",
        1000,
        nuisance,
        False,
    ),
}


def _timed(work: Work) -> tuple[str, str, str]:
    """The first call, a later one, and the peak of memory so far."""
    (timing,) = in_turns(work)
    return shown(timing.first), shown(timing.later), f"{peak_gigabytes():.2f} GB"


def measure(name: str) -> list[str]:
    title, size, make, grows = CASES[name]
    row = [title, f"{size:,}", *_timed(make(size))]
    gc.collect()
    return [*row, *(_timed(make(10 * size))[1:] if grows else ("", ""))]
