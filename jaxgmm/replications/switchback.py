"""Table 1 and Figures 1 to 3 of Lin and Ding (2025), on switchback experiments.

One replication gives the errors of the lag effects, and their covariance at each bandwidth. `run`
repeats it at each length of the experiment, and prints our coverage beside the paper's.
"""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxgmm.core import long_run_cov
from jaxgmm.core.backend import Array
from jaxgmm.core.covariance import HAC
from jaxgmm.core.distributions import multiplier
from jaxgmm.core.experiments.assignment import Discrete
from jaxgmm.core.experiments.estimator import Experiment, LagTerms
from jaxgmm.designs.processes import switchback
from jaxgmm.models.switchback.model import default_lags
from jaxgmm.replications.study import StudyOptions, save_figure, single_figure, tiled_figure
from jaxgmm.results.plots.style import BLUE, COLORS, INK, labelled_axes, legend_on_top
from jaxgmm.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


LAGS = 5
_TRUTH = 0.5 * 0.5 ** np.arange(LAGS + 1)  # the design's effect, which halves with each lag

BANDWIDTHS = ("L = 0", "L = 1", "L = 5", "L = T^(1/4)")  # in the order of the trial's `cov`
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
HISTOGRAM_PERIODS = 1000  # the T of the paper's Figure 1
_HISTOGRAM_BINS = 40
_COVERAGE_VARIANCE = 0.0475  # 0.95 × 0.05, the variance of whether one interval covers


def switchback_errors(key: Array, n: int) -> dict[str, Array]:
    """The paper's estimator, which has no intercept, with its covariance at each bandwidth."""
    data = switchback(key, n)
    rows = n - LAGS
    assignment = Discrete(data["z"], probabilities=np.full((2, n), 0.5))
    sources = np.arange(LAGS, n) - np.arange(LAGS + 1)[:, None]
    terms = LagTerms(assignment, sources, interactions=False)
    no_controls = np.empty((0, rows))
    experiment = Experiment(terms, np.ones(n), data["y"][LAGS:], no_controls, "full")
    estimate, influence = experiment.estimate(data["z"])
    error = estimate - _TRUTH
    choices = [HAC(lags) for lags in (0, 1, 5, default_lags(n))]
    covs = jnp.stack([rows * long_run_cov(influence.T, cov) for cov in choices])
    covered = jnp.abs(error) <= multiplier(0.95) * jnp.sqrt(jnp.diag(covs[-1]))
    return {"error": error, "covered": covered, "cov": covs}


def run(options: StudyOptions) -> None:
    """Print the table and save the three figures."""
    lengths = list(PRINTED)
    draws = options.simulate(switchback_errors, {"n": lengths}).draws

    def output(name: str) -> np.ndarray:
        """Gather the columns of an array output into (lengths, reps, entries)."""
        columns = draws.filter(regex=rf"^{name}\[")
        return columns.to_numpy().reshape(len(lengths), options.reps, -1)

    print(_coverage_table(lengths, output("covered")))

    errors = output("error")
    histograms = _histograms(errors[lengths.index(HISTOGRAM_PERIODS)])
    save_figure(histograms, options.out / "switchback-figure-1.png")
    violins = _violins(lengths, errors)
    save_figure(violins, options.out / "switchback-figure-2.png")
    accuracy = _covariance_accuracy(lengths, errors, output("cov"))
    save_figure(accuracy, options.out / "switchback-figure-3.png")


def _coverage_table(lengths: list[int], covered: np.ndarray) -> Summary:
    """Set the coverage beside the paper's, given which intervals covered (lengths, reps, lags)."""
    rows = []
    for periods, coverage in zip(lengths, covered.mean(axis=1), strict=True):
        pairs = zip(coverage, PRINTED[periods], strict=True)
        rows.append([f"{ours:.3f} {paper / 1000:.3f}" for ours, paper in pairs])
    columns = [f"lag {lag}" for lag in range(LAGS + 1)]
    table = pd.DataFrame(rows, pd.Index(lengths, name="T"), columns)

    reps = covered.shape[1]
    mc_error = (_COVERAGE_VARIANCE / reps) ** 0.5
    facts = [("Replications", f"{reps:,}"), ("Monte Carlo error", f"about {mc_error:.3f}")]
    note = "Each entry is our coverage, then the printed one."
    return Summary("Table 1: coverage of 95% intervals", facts, table, [note])


def _histograms(errors: np.ndarray) -> "Figure":
    """Draw the errors (reps, lags) at each lag, under a normal density."""
    figure, tiles = tiled_figure(rows=2, columns=3)
    for lag, (ax, own_errors) in enumerate(zip(tiles.flat, errors.T, strict=True)):
        labelled_axes(ax, "Estimate less truth", "Density")
        ax.set_title(f"Lag {lag}", fontsize="medium")
        _, edges, _ = ax.hist(own_errors, _HISTOGRAM_BINS, density=True, color=BLUE, alpha=0.5)
        deviation = own_errors.std()
        density = np.exp(-((edges / deviation) ** 2) / 2) / (deviation * (2 * np.pi) ** 0.5)
        ax.plot(edges, density, color=INK)
        ax.label_outer()
    figure.suptitle(f"Errors at T = {HISTOGRAM_PERIODS:,}, with a centred normal density")
    return figure


def _violins(lengths: list[int], errors: np.ndarray) -> "Figure":
    """Draw the distribution of the norm of the errors (lengths, reps, lags) at each T."""
    figure, ax = single_figure()
    labelled_axes(ax, "T", "Length of the vector of errors")
    norms = np.linalg.norm(errors, axis=-1)
    ax.violinplot(list(norms), showmedians=True)
    ax.set_xticks(range(1, len(lengths) + 1), [f"{periods:,}" for periods in lengths])
    return figure


def _covariance_accuracy(lengths: list[int], errors: np.ndarray, covs: np.ndarray) -> "Figure":
    """Draw how far each bandwidth's covariance lies from the covariance across replications.

    `errors` is (lengths, reps, lags), and `covs` is (lengths, reps, bandwidths × lags × lags).
    """
    reps = errors.shape[1]
    estimates = covs.reshape(len(lengths), reps, len(BANDWIDTHS), -1)
    truth = np.array([np.cov(own_errors.T).ravel() for own_errors in errors])
    truth = truth[:, None, None, :]
    distances = np.linalg.norm(estimates - truth, axis=-1) / np.linalg.norm(truth, axis=-1)
    mean_distances = distances.mean(axis=1)  # (lengths, bandwidths)

    figure, ax = single_figure()
    labelled_axes(ax, "T", "Relative error of the covariance")
    for bandwidth, color, curve in zip(BANDWIDTHS, COLORS, mean_distances.T, strict=False):
        ax.semilogx(lengths, curve, "o-", color=color, markersize=4, label=bandwidth)
    ax.set_ylim(bottom=0)
    legend_on_top(ax)
    return figure
