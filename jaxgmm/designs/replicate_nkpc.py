"""Tables 1 and 2 and the power curves of Inoue, Jordà and Kuersteiner (2025)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxgmm import core
from jaxgmm.core.backend import Array
from jaxgmm.core.distributions import critical_value
from jaxgmm.designs.options import Options, panels
from jaxgmm.designs.processes import nkpc, nkpc_moments
from jaxgmm.results.plots import COLORS, axes
from jaxgmm.results.summary import Summary

TESTS = ("t", "AR", "KLM")
GRID: dict[str, list[Any]] = {
    "n": [100, 500],
    "rho2": [0.0, -0.05, -0.65],
    "correlation": [0.0, 0.2, 0.99],
}
# The paper's rejection rates in thousandths: a row for each (n, rho2), and the tests
# within correlations.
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


def nkpc_tests(key: Array, n: int, **design: Any) -> dict[str, Array]:
    """Whether each test rejects gamma = 0.5 at 5%."""
    data, start, null = nkpc(key, n, **design), {"gamma": 0.5, "slope": 0.0}, {"gamma": 0.5}
    moments = data["z"].shape[1]
    fit = core.fit(
        nkpc_moments, data, start, method="twostep", weight=jnp.linalg.inv(data["z"].T @ data["z"])
    )
    ar = core.test(nkpc_moments, data, start, null)
    # With as many moments as parameters the two statistics are the same.
    klm = ar if moments == 2 else core.test(nkpc_moments, data, start, null, method="klm")
    return {
        "t": (fit.params["gamma"] - 0.5) ** 2 > critical_value(0.95, 1) * fit.cov[0, 0],
        "AR": ar.statistic > critical_value(0.95, moments - 1),
        "KLM": klm.statistic > critical_value(0.95, 1),
        "t_status": fit.status,
        "AR_status": ar.status,
        "KLM_status": klm.status,
    }


def tables(options: Options, volatility: str) -> None:
    for number, instruments in ((1, 6), (2, 2)):
        found = options.run(
            nkpc_tests, GRID | {"instruments": [instruments], "volatility": [volatility]}
        ).summary()
        printed = np.ravel(PRINTED[instruments]) / 1000
        # The printed rates have the error of 5,000 replications too.
        pooled = (found["mean"] + printed) / 2
        differs = abs(found["mean"] - printed) > 3 * np.sqrt(
            pooled * (1 - pooled) * (1 / 5000 + 1 / options.reps)
        )
        parts = zip(found["mean"], found["mc_error"], printed, differs, strict=True)
        cells = [
            f"{rate:.3f} ({error:.3f}) {paper:.3f}{'*' if far else ' '}"
            for rate, error, paper, far in parts
        ]
        index = pd.MultiIndex.from_tuples(
            [key[:3] for key in found.index[::3]], names=["T", "rho2", "correlation"]
        )
        facts = [
            ("Replications", f"{options.reps:,} a cell"),
            ("Failed", f"{found['failed'].sum():,}"),
        ]
        note = (
            "Each entry is our rate, its Monte Carlo error, and the printed rate. A star marks a "
            "gap of over three standard errors."
        )
        title = (
            f"Table {number}: size of 5% tests, {instruments} instruments, {volatility} volatility"
        )
        print(
            Summary(
                title, facts, pd.DataFrame(np.reshape(cells, (-1, 3)), index, list(TESTS)), [note]
            ),
            end="\n\n",
        )


def power_curves(options: Options, volatility: str, reps: int) -> None:
    rows: list[dict[str, list[Any]]] = [
        {"rho2": [-0.05, -0.65, -0.99], "correlation": [0.2]},
        {"rho2": [-0.65], "correlation": [0.0, 0.2, 0.99]},
    ]

    def nkpc_power(key: Array, **design: Any) -> dict[str, Array]:
        return nkpc_tests(key, 1000, **design)

    for number, instruments in ((1, 6), (2, 2)):
        figure, grid = panels(2, 3, sharex=True, sharey=True)
        for row, cells in zip(grid, rows, strict=True):
            shared = {
                "gamma": np.arange(11) / 10,
                "instruments": [instruments],
                "volatility": [volatility],
            }
            found = options.run(nkpc_power, cells | shared, reps).summary().reset_index()
            for ax, ((rho2, correlation), part) in zip(
                row, found.groupby(["rho2", "correlation"], sort=False), strict=True
            ):
                axes(ax, "True gamma", "Rejection rate").set_title(
                    f"rho2 = {rho2}, correlation = {correlation}", fontsize="medium"
                )
                for test, color, style in zip(
                    TESTS, (COLORS[1], COLORS[0], COLORS[2]), (":", "-", "--"), strict=True
                ):
                    ax.plot(
                        *part.loc[part["outcome"] == test, ["gamma", "mean"]].to_numpy().T,
                        style,
                        color=color,
                        label=test,
                    )
                ax.axhline(0.05, color="grey", linewidth=0.6)
                ax.label_outer()
        grid[0, 0].legend(frameon=False)
        figure.suptitle(
            f"Power against gamma = 0.5: {instruments} instruments, T = 1,000, {volatility} "
            "volatility"
        )
        options.save(figure, f"nkpc-figure-{number}-{volatility}.png")


def run(options: Options, volatility: str, figures: bool) -> None:
    kinds = ("constant", "stochastic") if volatility == "both" else (volatility,)
    for kind in kinds:
        tables(options, kind)
    for kind in kinds if figures else ():
        power_curves(options, kind, max(options.reps // 5, 1))
