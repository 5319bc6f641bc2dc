"""The coverage of six kinds of interval, as in Figure C.2 of Almuzara and Sancibrián (2024).

A trial must be a JAX function, so its samples are built here for a balanced panel, with masks in
place of dropped rows and lags. A test holds the results equal to `panel_projection`.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array
from jaxgmm.core.covariance import EWC, Rows
from jaxgmm.core.distributions import Hotelling
from jaxgmm.core.linear.leverage import Refinement, refinement
from jaxgmm.core.linear.regression import cholesky_basis, regress
from jaxgmm.designs.panels import EXPOSURES, panel
from jaxgmm.models.projections.panel import lag_rule
from jaxgmm.models.projections.panel_regression import INFERENCE, driscoll_kraay
from jaxgmm.replications.study import (
    Grid,
    StudyOptions,
    mark_nominal_rate,
    save_figure,
    tiled_figure,
)
from jaxgmm.results.plots.style import COLORS, labelled_axes
from jaxgmm.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_SIZE = 0.1  # of the test that a 90% interval inverts
_NORMAL_DF = 1e5  # stands in for infinity, at which the t distribution's formula fails
_VAR_LAGS = 3  # with which the paper estimates its VAR design

LEVEL = 0.9  # of the intervals that `panel_coverage` checks
R2 = [0.99, 0.66, 0.33]
CELLS = pd.MultiIndex.from_product([EXPOSURES, R2], names=["exposure", "R2"])

# The first method is the one that the paper recommends, so its line is thickest and on top.
_FIRST_LINE_WIDTH = 2.2
_OTHER_LINE_WIDTH = 1.1
_TOP_LAYER = 9


class Interval(NamedTuple):
    estimate: Array
    variance: Array
    df: Array | float


class _PanelFit(NamedTuple):
    estimate: Array
    influence: Array  # (periods, units)
    refinement: Refinement

    @property
    def refined(self) -> Interval:
        leverage, df = self.refinement
        return Interval(self.estimate, (self.influence.sum(1) ** 2 / (1 - leverage)).sum(), df)


class _PeriodWeights(NamedTuple):
    """By horizon: the weight on each pair of periods, (horizons, periods, periods)."""

    cosines: Array
    cosine_df: Array
    bartlett: Array


def _fit(
    data: dict[str, Array],
    h: Array,
    lags: Array | int,
    most: int,
    time_effects: bool,
    instrumented: bool,
) -> _PanelFit:
    """At horizon h with some lags, in arrays that have room for `most` of them."""
    periods, units = data["y"].shape
    kept = ((jnp.arange(periods) >= lags) & (jnp.arange(periods) < periods - h))[:, None]
    is_used = jnp.concatenate([jnp.arange(most + 1), jnp.arange(1, most + 1)]) <= lags
    exposure = data["exposure"]

    def within(series: Array) -> Array:
        if time_effects:
            series = series - series.mean(-1, keepdims=True)
        return (series - (series * kept).sum(-2, keepdims=True) / kept.sum()) * kept

    def columns(shock: Array) -> Array:
        own = [jnp.roll(exposure * shock[:, None], lag, 0) for lag in range(most + 1)]
        past = [jnp.roll(data["y"], lag, 0) for lag in range(1, most + 1)]
        return within(jnp.stack(own + past)) * is_used[:, None, None]

    x = columns(data["x"])
    z = columns(data["instrument"]) if instrumented else x
    fit = regress(
        within(jnp.roll(data["y"], -h, 0)).ravel(),
        x.reshape(len(x), -1),
        instruments=z.reshape(len(z), -1) if instrumented else None,
        basis_of=cholesky_basis,
    )
    influence = (fit.bread[0] @ fit.instruments) * fit.residual
    slopes = (z * exposure).sum(-1).T / (exposure**2).sum(-1, keepdims=True)
    return _PanelFit(fit.estimate[0], influence.reshape(periods, units), refinement(slopes, 0))


def _weights(periods: int, horizons: int) -> _PeriodWeights:
    """A covariance applied to the identity gives its weights on each pair of periods."""
    cosines, bartlett = np.zeros((2, horizons, periods, periods))
    df = np.zeros(horizons)
    for h in range(horizons):
        n = periods - h
        long_run = EWC().bind(Rows(n))
        cosines[h, :n, :n] = long_run.variance(np.eye(n))
        df[h] = long_run.references.cov_df
        bartlett[h, :n, :n] = driscoll_kraay(n).bind(Rows(n)).variance(np.eye(n))
    return _PeriodWeights(cosines, df, bartlett)


def intervals(
    data: dict[str, Array], time_effects: bool, instrumented: bool, lags: int | None = None
) -> dict[str, Interval]:
    """For each kind of inference, by horizon."""
    periods = len(data["y"])
    horizons = len(data["truth"])
    most = lag_rule(periods, horizons - 1) if lags is None else lags

    def at(inputs: tuple[Array, _PeriodWeights]) -> dict[str, Interval]:
        h, weights = inputs
        count = jnp.minimum(h, most) if lags is None else lags
        augmented = _fit(data, h, count, most, time_effects, instrumented)
        plain = _fit(data, h, 0, 0, time_effects, instrumented)
        sums = plain.influence.sum(1)
        by_unit = (plain.influence.sum(0) ** 2).sum()
        one_way_sum = by_unit + sums @ sums
        two_way = one_way_sum - (plain.influence**2).sum()
        return {
            "t-lahr": augmented.refined,
            "t-hr": plain.refined,
            "t-har": Interval(plain.estimate, sums @ weights.cosines @ sums, weights.cosine_df),
            "driscoll-kraay": Interval(plain.estimate, sums @ weights.bartlett @ sums, np.inf),
            "two-way": Interval(
                plain.estimate, jnp.where(two_way > 0, two_way, one_way_sum), np.inf
            ),
            "unit": Interval(plain.estimate, by_unit, np.inf),
        }

    return jax.lax.map(at, (np.arange(horizons), _weights(periods, horizons)))


def panel_coverage(key: Array, **design: Any) -> dict[str, Array]:
    data = panel(key, **design)
    found = intervals(
        data,
        time_effects=design["exposure"] != "none",
        instrumented=design["kind"] == "lp-iv",
        lags=_VAR_LAGS if design["kind"] == "var" else None,
    )
    estimate, variance, df = map(jnp.stack, zip(*(found[name] for name in INFERENCE), strict=True))
    squared_t = (estimate - data["truth"]) ** 2 / variance
    pvalues = Hotelling(1, jnp.minimum(df, _NORMAL_DF)).pvalue(squared_t)
    covered = jnp.where(jnp.isnan(pvalues), jnp.nan, pvalues >= _SIZE)
    return dict(zip(INFERENCE, covered, strict=True))


def run(options: StudyOptions, kinds: Sequence[str], units: int, periods: int) -> None:
    """Print a table and save a figure for each kind of design."""
    for kind in kinds:
        _run_design(options, kind, units, periods)


def _run_design(options: StudyOptions, kind: str, units: int, periods: int) -> None:
    grid: Grid = {
        "exposure": list(EXPOSURES),
        "r2": R2,
        "kind": [kind],
        "units": [units],
        "periods": [periods],
    }
    rates = options.simulate(panel_coverage, grid).summary()
    coverage = rates["mean"].to_numpy().reshape(len(CELLS), len(INFERENCE), -1)

    title = f"Coverage of {LEVEL:.0%} intervals, averaged over horizons: the {kind} design"
    facts = [
        ("Panel", f"{units:,} units, {periods} periods"),
        ("Replications", f"{options.reps:,} a cell"),
        ("Failed", f"{rates['failed'].max()} at most in a cell"),
    ]
    print(Summary(title, facts, _coverage_table(coverage)), end="\n\n")

    figure = _coverage_figure(coverage)
    figure.suptitle(
        f"Coverage of {LEVEL:.0%} intervals: {kind} design, N = {units:,}, T = {periods}, "
        f"{options.reps:,} replications"
    )
    save_figure(figure, options.out / f"panel-{kind}.png")


def _coverage_table(coverage: np.ndarray) -> pd.DataFrame:
    """Average the coverage (cells, methods, horizons) over horizons."""
    averages = pd.DataFrame(coverage.mean(axis=-1), CELLS, list(INFERENCE))
    return averages.map("{:.3f}".format)


def _coverage_figure(coverage: np.ndarray) -> "Figure":
    """Draw the coverage (cells, methods, horizons), with a plot for each cell."""
    figure, tiles = tiled_figure(rows=len(EXPOSURES), columns=len(R2))
    for ax, (exposure, r2), own_coverage in zip(tiles.flat, CELLS, coverage, strict=True):
        _draw_cell(ax, own_coverage, f"Exposure: {exposure}; R² = {r2}")
    handles, labels = tiles[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(INFERENCE), frameon=False)
    return figure


def _draw_cell(ax: "Axes", coverage: np.ndarray, title: str) -> None:
    """Draw one cell's coverage (methods, horizons), with a line for each method."""
    labelled_axes(ax, "Horizon", "Coverage")
    ax.set_title(title, fontsize="medium")
    for rank, method in enumerate(INFERENCE):
        ax.plot(
            coverage[rank],
            color=COLORS[rank],
            linewidth=_FIRST_LINE_WIDTH if rank == 0 else _OTHER_LINE_WIDTH,
            label=method,
            zorder=_TOP_LAYER - rank,
        )
    mark_nominal_rate(ax, LEVEL)
    ax.set_ylim(0, 1)
    ax.label_outer()
