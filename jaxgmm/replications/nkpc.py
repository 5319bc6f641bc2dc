"""Tables 1 and 2 and the power curves of Inoue, Jordà and Kuersteiner (2025)."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxgmm import core
from jaxgmm.core.backend import Array
from jaxgmm.core.distributions import ChiSquared
from jaxgmm.designs.processes import VOLATILITIES, nkpc, nkpc_moments
from jaxgmm.replications.study import (
    Grid,
    StudyOptions,
    mark_nominal_rate,
    save_figure,
    tiled_figure,
)
from jaxgmm.results.plots.style import BLUE, GREEN, RED, labelled_axes
from jaxgmm.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TESTS = ("t", "AR", "KLM")
NULL_GAMMA = 0.5
LEVEL = 0.95
SIZE = 0.05
INSTRUMENTS = {1: 6, 2: 2}  # by the number of the paper's table, and of its figure

GRID: Grid = {
    "n": [100, 500],
    "rho2": [0.0, -0.05, -0.65],
    "correlation": [0.0, 0.2, 0.99],
}
# The paper's rejection rates in thousandths, by the number of instruments. There is a row for each
# (n, rho2), which holds the three tests at each correlation in turn.
PRINTED = {
    6: [
        [148, 41, 22, 158, 43, 23, 970, 33, 75],
        [139, 41, 20, 155, 43, 17, 970, 34, 75],
        [99, 34, 16, 102, 33, 17, 172, 30, 26],
        [124, 58, 17, 131, 53, 18, 978, 46, 43],
        [123, 57, 16, 140, 56, 22, 971, 49, 47],
        [86, 38, 14, 66, 41, 12, 70, 50, 42],
    ],
    2: [
        [14, 44, 44, 16, 60, 60, 450, 44, 44],
        [12, 43, 43, 14, 54, 54, 329, 50, 50],
        [1, 10, 10, 5, 13, 13, 56, 44, 44],
        [10, 47, 47, 13, 67, 67, 453, 51, 51],
        [10, 46, 46, 11, 63, 63, 185, 54, 54],
        [0, 7, 7, 12, 11, 11, 50, 50, 50],
    ],
}
PRINTED_REPS = 5000
_STAR_DISTANCE = 3  # standard errors, which chance alone seldom gives even in a table of 54 rates

# The cells in each row of a figure
POWER_ROWS: list[Grid] = [
    {"rho2": [-0.05, -0.65, -0.99], "correlation": [0.2]},
    {"rho2": [-0.65], "correlation": [0.0, 0.2, 0.99]},
]
POWER_GAMMAS = [tenths / 10 for tenths in range(11)]
POWER_PERIODS = 1000
_POWER_THINNING = 5  # the curves have more cells and longer samples, so fewer replications
_CURVE_STYLES = {"t": (RED, ":"), "AR": (BLUE, "-"), "KLM": (GREEN, "--")}


def run(options: StudyOptions, volatility: str, figures: bool, conditional: bool = False) -> None:
    """Print the tables and save the figures, for one kind of volatility or for "both"."""
    kinds = VOLATILITIES if volatility == "both" else (volatility,)
    for kind in kinds:
        for number in INSTRUMENTS:
            print(size_table(options, number, kind, conditional), end="\n\n")
    if not figures:
        return
    thinned = options._replace(reps=max(options.reps // _POWER_THINNING, 1))
    for kind in kinds:
        for number in INSTRUMENTS:
            save_power_curves(thinned, number, kind)


def nkpc_tests(key: Array, n: int, **design: Any) -> dict[str, Array]:
    """Draw one sample, and say whether each test rejects gamma = 0.5 at 5%."""
    data = nkpc(key, n, **design)
    start = {"gamma": NULL_GAMMA, "slope": 0.0}
    null = {"gamma": NULL_GAMMA}
    instruments = data["z"].shape[1]

    two_stage_weight = jnp.linalg.inv(data["z"].T @ data["z"])
    fit = core.fit(nkpc_moments, data, start, method="twostep", weight=two_stage_weight)
    ar = core.test(nkpc_moments, data, start, null)
    if instruments == len(start):
        klm = ar  # with as many moments as parameters the two statistics are the same
    else:
        klm = core.test(nkpc_moments, data, start, null, method="klm")

    squared_miss = (fit.params["gamma"] - NULL_GAMMA) ** 2
    ar_df = instruments - 1  # one is spent on the slope
    return {
        "t": squared_miss > ChiSquared(1).critical_value(LEVEL) * fit.cov[0, 0],
        "AR": ar.statistic > ChiSquared(ar_df).critical_value(LEVEL),
        "KLM": klm.statistic > ChiSquared(1).critical_value(LEVEL),
        "t_status": fit.status,
        "AR_status": ar.status,
        "KLM_status": klm.status,
    }


def nkpc_conditional(key: Array, n: int, **design: Any) -> dict[str, Array]:
    """Draw the same sample, and say whether the conditional test rejects."""
    start = {"gamma": NULL_GAMMA, "slope": 0.0}
    data = nkpc(key, n, **design)
    found = core.test(nkpc_moments, data, start, {"gamma": NULL_GAMMA}, critical="conditional")
    return {"conditional": found.pvalue < SIZE, "status": found.status}


def nkpc_power(key: Array, **design: Any) -> dict[str, Array]:
    """Run the same tests on a sample as long as the power curves use."""
    return nkpc_tests(key, POWER_PERIODS, **design)


def size_table(
    options: StudyOptions, number: int, volatility: str, conditional: bool = False
) -> Summary:
    """Simulate Table 1 or 2, and set each rate beside the paper's."""
    instruments = INSTRUMENTS[number]
    shared: Grid = {"instruments": [instruments], "volatility": [volatility]}
    rates = options.simulate(nkpc_tests, GRID | shared).summary()
    printed = np.ravel(PRINTED[instruments]) / 1000
    entries = _entries(rates, printed, options.reps)

    # `rates` has a row for each test in each cell, and the table has one for each cell.
    cells = [labels[: len(GRID)] for labels in rates.index[:: len(TESTS)]]
    index = pd.MultiIndex.from_tuples(cells, names=["T", "rho2", "correlation"])
    table = pd.DataFrame(np.reshape(entries, (-1, len(TESTS))), index, list(TESTS))
    failed = rates["failed"].sum()
    if conditional:  # which the paper does not have
        own = options.simulate(nkpc_conditional, GRID | shared).summary()
        table["conditional"] = list(map("{:.3f} ({:.3f})".format, own["mean"], own["mc_error"]))
        failed += own["failed"].sum()

    title = (
        f"Table {number}: size of {SIZE:.0%} tests, {instruments} instruments, "
        f"{volatility} volatility"
    )
    facts = [
        ("Replications", f"{options.reps:,} a cell"),
        ("Failed", f"{failed:,}"),
    ]
    note = (
        "Each entry is our rate, its Monte Carlo error, and the printed rate. A star marks a "
        "gap of over three standard errors."
    )
    return Summary(title, facts, table, [note])


def _entries(rates: pd.DataFrame, printed: np.ndarray, reps: int) -> list[str]:
    """Write each rate with its error and the printed rate, and star it if the two are far apart."""
    entries = []
    for rate, error, paper in zip(rates["mean"], rates["mc_error"], printed, strict=True):
        # The printed rate has a Monte Carlo error too.
        pooled = (rate + paper) / 2
        gap_error = np.sqrt(pooled * (1 - pooled) * (1 / PRINTED_REPS + 1 / reps))
        star = "*" if abs(rate - paper) > _STAR_DISTANCE * gap_error else " "
        entries.append(f"{rate:.3f} ({error:.3f}) {paper:.3f}{star}")
    return entries


def save_power_curves(options: StudyOptions, number: int, volatility: str) -> None:
    """Simulate and save Figure 1 or 2."""
    instruments = INSTRUMENTS[number]
    shared: Grid = {
        "gamma": POWER_GAMMAS,
        "instruments": [instruments],
        "volatility": [volatility],
    }
    figure, tiles = tiled_figure(rows=len(POWER_ROWS), columns=3)
    for row, grid in zip(tiles, POWER_ROWS, strict=True):
        rates = options.simulate(nkpc_power, grid | shared).summary().reset_index()
        by_design = rates.groupby(["rho2", "correlation"], sort=False)
        for ax, ((rho2, correlation), own_rates) in zip(row, by_design, strict=True):
            _draw_power(ax, own_rates, f"rho2 = {rho2}, correlation = {correlation}")
    tiles[0, 0].legend(frameon=False)
    figure.suptitle(
        f"Power against gamma = {NULL_GAMMA}: {instruments} instruments, "
        f"T = {POWER_PERIODS:,}, {volatility} volatility"
    )
    save_figure(figure, options.out / f"nkpc-figure-{number}-{volatility}.png")


def _draw_power(ax: "Axes", rates: pd.DataFrame, title: str) -> None:
    """Draw each test's rejection rate against the true gamma."""
    labelled_axes(ax, "True gamma", "Rejection rate")
    ax.set_title(title, fontsize="medium")
    for test in TESTS:
        curve = rates[rates["outcome"] == test]
        color, dashes = _CURVE_STYLES[test]
        ax.plot(curve["gamma"], curve["mean"], dashes, color=color, label=test)
    mark_nominal_rate(ax, SIZE)
    ax.label_outer()
