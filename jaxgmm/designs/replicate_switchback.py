"""Table 1 and Figures 1 to 3 of Lin and Ding (2025)."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxgmm.core.api import long_run_cov
from jaxgmm.core.backend import Array
from jaxgmm.core.covariances import HAC, Robust
from jaxgmm.core.distributions import multiplier
from jaxgmm.core.freezing import Rows
from jaxgmm.designs.options import Options, panels
from jaxgmm.designs.processes import switchback
from jaxgmm.models.assignment import Design
from jaxgmm.models.experiment import Experiment
from jaxgmm.results.plots import COLORS, INK, axes, legend
from jaxgmm.results.summary import Summary

LAGS = 5
BANDWIDTHS = ("L = 0", "L = 1", "L = 5", "L = T^(1/4)")
# The paper's coverage in thousandths, by T and lag.
PRINTED = {
    100: [934, 935, 932, 933, 934, 934],
    200: [944, 943, 940, 943, 942, 943],
    500: [943, 946, 947, 945, 948, 945],
    1000: [949, 947, 946, 947, 946, 950],
    2000: [949, 949, 948, 949, 950, 950],
    5000: [949, 949, 950, 949, 951, 951],
    10000: [950, 950, 950, 949, 950, 950],
}


def switchback_errors(key: Array, n: int) -> dict[str, Array]:
    """The paper's estimator, which has no intercept, with its covariance at each bandwidth."""
    data, rows = switchback(key, n), n - LAGS
    design = Design(["z"], data["z"], "", np.full((2, n), 0.5))
    sources = np.arange(LAGS, n) - np.arange(LAGS + 1)[:, None]
    experiment = Experiment(
        design,
        np.ones(n),
        sources,
        data["y"][LAGS:],
        np.empty((0, rows)),
        None,
        False,
        "full",
        Robust(),
        Rows(rows),
    )
    estimate, influence = experiment.estimate(data["z"])
    error = estimate - 0.5 * 0.5 ** np.arange(LAGS + 1)
    cov = jnp.stack(
        [
            rows * long_run_cov(influence.T, HAC(lags=lags))
            for lags in (0, 1, 5, int(n**0.25 + 1e-9))
        ]
    )
    return {
        "error": error,
        "covered": abs(error) <= multiplier(0.95) * jnp.sqrt(jnp.diag(cov[-1])),
        "cov": cov,
    }


def run(options: Options) -> None:
    sizes = list(PRINTED)
    draws = options.run(switchback_errors, {"n": sizes}).draws
    errors, covered, covs = (
        draws.filter(regex=rf"^{name}\[").to_numpy().reshape(len(sizes), options.reps, -1)
        for name in ("error", "covered", "cov")
    )
    cells = [
        [f"{ours:.3f} {paper / 1000:.3f}" for ours, paper in zip(row, PRINTED[n], strict=True)]
        for n, row in zip(sizes, covered.mean(1), strict=True)
    ]
    table = pd.DataFrame(cells, pd.Index(sizes, name="T"), [f"lag {k}" for k in range(LAGS + 1)])
    facts = [
        ("Replications", f"{options.reps:,}"),
        ("Monte Carlo error", f"about {(0.0475 / options.reps) ** 0.5:.3f}"),
    ]
    print(
        Summary(
            "Table 1: coverage of 95% intervals",
            facts,
            table,
            ["Each entry is our coverage, then the printed one."],
        )
    )

    figure, grid = panels(2, 3, sharex=True, sharey=True)
    for lag, (ax, error) in enumerate(zip(grid.flat, errors[sizes.index(1000)].T, strict=True)):
        axes(ax, "Estimate less truth", "Density").set_title(f"Lag {lag}", fontsize="medium")
        x, spread = ax.hist(error, 40, density=True, color=COLORS[0], alpha=0.5)[1], error.std()
        ax.plot(x, np.exp(-((x / spread) ** 2) / 2) / (spread * (2 * np.pi) ** 0.5), color=INK)
        ax.label_outer()
    figure.suptitle("Errors at T = 1,000, with a centred normal density")
    options.save(figure, "switchback-figure-1.png")

    figure, grid = panels(1, 1)
    ax = axes(grid[0, 0], "T", "Length of the vector of errors")
    ax.violinplot(list(np.linalg.norm(errors, axis=2)), showmedians=True)
    ax.set_xticks(range(1, len(sizes) + 1), [f"{n:,}" for n in sizes])
    options.save(figure, "switchback-figure-2.png")

    figure, grid = panels(1, 1)
    ax = axes(grid[0, 0], "T", "Relative error of the covariance")
    truth = np.array([np.cov(error.T).ravel() for error in errors])[:, None, None]
    gaps = np.linalg.norm(
        covs.reshape(len(sizes), options.reps, len(BANDWIDTHS), -1) - truth, axis=-1
    ) / np.linalg.norm(truth, axis=-1)
    for label, color, gap in zip(BANDWIDTHS, COLORS, gaps.mean(1).T, strict=False):
        ax.semilogx(sizes, gap, "o-", color=color, markersize=4, label=label)
    ax.set_ylim(0)
    legend(ax, 4)
    options.save(figure, "switchback-figure-3.png")
