"""One horizon of a panel projection: the regression, and its scores summed for inference.

The series are swept of the effects once, and grow by a lag as the horizons need one. The regression
runs on their coordinates, and only its results are turned back into rows. Each kind of inference is
an ordinary covariance of those rows. Where that depends only on the sums in each period or unit,
the sums are all that is kept.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Indices
from jaxgmm.core.backend.linalg import orthonormalize
from jaxgmm.core.checks import check_memory
from jaxgmm.core.covariance import EWC, HAC, Cluster, Covariance, LongRun, Robust, Rows
from jaxgmm.core.covariance.interface import centring
from jaxgmm.core.errors import InputError
from jaxgmm.core.inference.horizons import Horizon, HorizonRegression, bind_horizon
from jaxgmm.core.linear.leverage import inflation, refinement, without_faint
from jaxgmm.core.linear.regression import LinearFit, regress
from jaxgmm.core.linear.strength import Strength, misses_noise
from jaxgmm.core.linear.subsamples import NetSeries, Subsamples, Within, grouping
from jaxgmm.frames.timeline import Selection, Timeline
from jaxgmm.models.projections.panel_data import PanelColumns, PanelData
from jaxgmm.models.projections.responses import (
    HorizonFit,
    check_both_occur,
    check_size,
    state_names,
)

_BESIDE_SERIES = 20  # vectors with an entry for each row, that a fit holds

SPARE_PERIODS = 3  # that a regression needs beyond its lags
_FULL_LEVERAGE = 1 - 1e-8


class Inference(NamedTuple):
    title: str
    cov_for: Callable[[int], Covariance]  # from the number of periods
    uses_lags: bool = False  # by default
    can_be_refined: bool = False  # by Imbens and Kolesár's method
    caveat: str | None = None

    @property
    def summed_by(self) -> str | None:
        """Either "period" or "unit", if the covariance needs only those sums of the scores."""
        cov = self.cov_for(0)
        if cov.uses_time:
            return "period"
        return cov.ways[0] if len(cov.ways) == 1 else None

    def describe(self, impact: Horizon, refined: bool) -> str:
        if impact.cov.uses_time:
            return f"{self.title}: at horizon 0, {impact.cov.describe(impact.long_run)}"
        words = ", with the Imbens-Kolesár refinement" if refined else ""
        return f"{self.title}{words}, {centring(impact.long_run)}"


def driscoll_kraay(periods: int) -> Covariance:
    """With the lags of xtscc and linearmodels."""
    return HAC(lags=int(4 * (periods / 100) ** (2 / 9)))


INFERENCE = {
    "t-lahr": Inference(
        "t-LAHR (lags, and clustered by period)",
        lambda _: Cluster("period"),
        uses_lags=True,
        can_be_refined=True,
    ),
    "t-hr": Inference(
        "t-HR (clustered by period)", lambda _: Cluster("period"), can_be_refined=True
    ),
    "t-har": Inference("t-HAR", lambda _: EWC()),
    "driscoll-kraay": Inference("Driscoll-Kraay", driscoll_kraay),
    "two-way": Inference("clustered by unit and by period", lambda _: Cluster(("unit", "period"))),
    "unit": Inference(
        "clustered by unit",
        lambda _: Cluster("unit"),
        caveat=(
            "Clustering by unit ignores that all units face the same shocks, so these errors may "
            "be far too small. Nor can it measure an instrument's strength. Use inference='t-lahr'."
        ),
    ),
}


class SeriesIndices(NamedTuple):
    """Indices among the series. Without an instrument, its indices are the regressor's."""

    x: Indices
    z: Indices
    x_lags: Indices
    z_lags: Indices
    others: Indices  # the controls, and the outcome's lags
    levels: Indices  # the states, alone and times the exposures


class PanelSeries:
    """Lags are added as the horizons need them, up to `most_lags`."""

    def __init__(self, data: PanelData, most_lags: int) -> None:
        timeline = data.timeline
        self._timeline = timeline
        self._data = data
        self._states = data.states
        self.selection = data.selection.copy()  # the rows that have all the series so far
        self.exposures = np.nan_to_num(self._by_state(data.exposures))  # (terms, n)
        self._to_lag = [*(data.aggregates[:, None] * data.exposures), data.outcome[None]]
        self._levels = [*data.states[1:], *self.exposures] if len(data.states) > 1 else []
        lagged = sum(map(len, self._to_lag))
        room = len(data.states) * (lagged * (1 + most_lags) - 1 + len(data.controls))
        room += len(self._levels)
        request = f"{room:,} series of {timeline.n:,} rows"
        check_memory(
            (2 * room + _BESIDE_SERIES) * timeline.n, request, "Use fewer lags or controls."
        )
        self._room = room
        self._start(self.selection)

    def _start(self, selection: Selection) -> None:
        """With no lags, and swept on these rows."""
        data = self._data
        self.lags = 0
        factors = list(data.effects.values()) or [np.zeros(data.timeline.n, int)]
        weights = data.selection.weights
        self._samples = Subsamples(factors, None if weights is None else weights.values, self._room)
        *now, others = self._added([*self._to_lag[:-1], data.controls], selection)
        none = np.arange(0)
        extra = self._samples.add(self._levels, selection.keep) if self._levels else none
        is_lost = np.isin(others, self._samples.separate(np.append(extra, others)))
        self.is_collinear = is_lost.reshape(len(data.states), -1)  # for each state and control
        self.roles = SeriesIndices(now[0], now[-1], none, none, others[~is_lost], extra)

    @property
    def count(self) -> int:
        return self._samples.count

    def add_lags(self, count: int, selection: Selection | None = None) -> None:
        """Up to so many in all. By default they are swept on all rows that have them."""
        if count == self.lags:
            return
        new = range(self.lags + 1, count + 1)
        self.lags = count
        blocks = [self._timeline.lag(block, lag) for lag in new for block in self._to_lag]
        for block in blocks:
            self.selection.require(block, "a lag")
        indices = self._added(blocks, selection or self.selection)
        step = len(self._to_lag)
        self.roles = self.roles._replace(
            x_lags=np.concatenate([self.roles.x_lags, *indices[::step]]),
            z_lags=np.concatenate([self.roles.z_lags, *indices[step - 2 :: step]]),
            others=np.concatenate([self.roles.others, *indices[step - 1 :: step]]),
        )
        lost = self._samples.separate(np.append(self.roles.levels, self.roles.others))
        self.roles = self.roles._replace(others=np.setdiff1d(self.roles.others, lost))

    def within(self, outcome: Array, selection: Selection) -> Within:
        found = self._samples.within(outcome, selection.keep)
        if not found.is_stale:
            return found
        lags = self.lags
        self._start(selection)
        self.add_lags(lags, selection)
        return self._samples.within(outcome, selection.keep)

    def _added(self, blocks: Sequence[Array], selection: Selection) -> list[Indices]:
        """Each block's indices."""
        selection.count(1, "The regression")
        blocks = [self._by_state(block) for block in blocks]
        indices = self._samples.add([row for block in blocks for row in block], selection.keep)
        return np.split(indices, np.cumsum([len(block) for block in blocks[:-1]]))

    def _by_state(self, series: Array) -> Array:
        if len(self._states) == 1:
            return series
        return (self._states[:, None] * series).reshape(-1, self._timeline.n)


class _HorizonSample(NamedTuple):
    """One horizon's series, net of the effects. The outcome is the last."""

    h: int
    net: NetSeries
    roles: SeriesIndices
    periods: Indices  # those that it has rows in
    nobs: int  # before any compression


class PanelRegression:
    def __init__(
        self,
        data: PanelData,
        columns: PanelColumns,
        inference: Inference,
        refined: bool,
        lag_counts: list[int],
    ) -> None:
        timeline = data.timeline
        self._timeline = timeline
        self._states = data.states
        self._exposures = data.exposures  # not yet times the states
        self._columns = columns
        self._inference = inference
        self._refined = refined
        self._is_instrumented = columns.instrument is not None
        periods = timeline.periods
        codes, self.rows = _observations(timeline, inference.summed_by)
        self._groups = grouping(codes, self.rows.n)
        self._ends = periods.searchsorted(np.arange(periods[-1] + 2))  # of each period's rows
        self._terms = len(data.states) * len(data.exposures)
        regressors = self._terms * (1 + self._is_instrumented * lag_counts[-1])
        check_size(len(lag_counts), self.rows.n, regressors, regressors)
        self.series = PanelSeries(data, lag_counts[-1])
        self.has_absorbed_control = False
        self.period_counts: list[int] = []  # of each horizon so far

    def fit(self, h: int, outcome: np.ndarray, selection: Selection) -> HorizonFit:
        count = selection.count(self.series.count + 2, f"The regression at horizon {h}")
        check_both_occur(self._columns.state, self._states, selection.keep, h)
        sample = self._sample(h, outcome, selection, round(count * selection.weight))
        indices, rows, cov = self._present(selection.keep, sample.periods)

        fit = self._regression(sample)
        products, squares, by_row = sample.net.products(
            fit, self._groups, indices, self._is_instrumented
        )
        bread = fit.bread[: self._terms]
        influence = bread @ products[-1]
        df = None
        if self._refined:
            influence, df = self._refine(sample, influence)
        estimate = fit.estimate[: self._terms]
        regression = HorizonRegression(
            indices, rows, estimate, products, own_influence=influence, squares=squares
        )
        horizon, errors = bind_horizon(regression, cov, np.diag(bread @ by_row @ bread.T))

        def variance(long_run: LongRun, residual: Array, instruments: Array) -> Array:
            totals, _, by_row = sample.net.summed(instruments, residual, self._groups, indices)
            found = long_run.variance(totals[-1])
            # The first stage's noise is the shocks that all units share.
            is_blind = self._inference.summed_by == "unit" or misses_noise(found, np.trace(by_row))
            return found * np.nan if is_blind else found

        strengths = threshold = None
        if self._is_instrumented:
            strength = Strength(
                fit.instruments, fit.regressors, horizon.long_run, variance=variance
            )
            strengths = [strength.effective_of(j) for j in range(self._terms)]
            threshold = strength.threshold(strengths[0], fit.residual, "2sls")
        return HorizonFit(horizon, errors, sample.nobs, strengths, df, threshold)

    def _present(self, keep: np.ndarray, periods: Indices) -> tuple[Indices, Rows, Covariance]:
        """The observations that some rows fall in, and the covariance that applies to those."""
        cov = self._inference.cov_for(len(periods))
        if self._inference.summed_by == "period":
            return periods, Rows(len(periods), periods), cov if cov.uses_time else Robust()
        indices = np.flatnonzero(np.bincount(self._groups.codes[keep]))
        rows = self.rows.take(indices)._replace(periods=None)
        if rows.clusters:
            return indices, rows, cov
        if rows.n < 2:
            raise InputError(
                "There is one unit, so it cannot be clustered on. Use inference='t-lahr'."
            )
        return indices, rows, Robust()  # as each cluster is now one observation

    def _sample(
        self, h: int, outcome: np.ndarray, selection: Selection, nobs: int
    ) -> _HorizonSample:
        occupied = np.flatnonzero(np.diff(self._ends))
        periods = occupied[np.logical_or.reduceat(selection.keep, self._ends[occupied])]
        self.period_counts.append(len(periods))
        lags = self.series.lags
        if len(periods) < lags + SPARE_PERIODS:
            raise InputError(
                f"There are too few periods at horizon {h}: {len(periods)}, with {lags} lags. "
                "Use fewer horizons or lags."
            )
        net = NetSeries(self.series.within(outcome, selection))
        roles = self.series.roles
        varies = net.varies
        self.has_absorbed_control |= not varies[roles.others].all()
        others = np.append(roles.others, roles.levels)
        roles = roles._replace(others=others[varies[others]])
        return _HorizonSample(h, net, roles, periods, nobs)

    def _regression(self, sample: _HorizonSample) -> LinearFit:
        """With an instrument, its lags instrument the regressor's, which follow the terms."""
        roles = sample.roles
        vectors = sample.net.vectors
        y = vectors[-1]
        if not self._is_instrumented:
            fit = regress(
                y, vectors[roles.x], controls=sample.net.controls(roles.others, roles.x_lags)
            )
            self._check_varies(sample, fit.instrument_triangle, roles.x, self._shock_names)
            return fit
        fit = regress(
            y,
            vectors[np.r_[roles.x, roles.x_lags]],
            instruments=vectors[np.r_[roles.z, roles.z_lags]],
            controls=sample.net.controls(roles.others),
        )
        self._check_instrumented(sample, fit)
        return fit

    @property
    def _shock_names(self) -> list[str]:
        shock = self._columns.shock
        names = [f"{shock!r} times the exposure {name!r}" for name in self._columns.exposures]
        states = [f" in state {name}" for name in state_names(self._columns.state)]
        return [
            name + state for state in states or [""] for name in names or [f"the shock {shock!r}"]
        ]

    def _check_varies(
        self, sample: _HorizonSample, triangle: Array, indices: Indices, names: list[str]
    ) -> None:
        explained = sample.net.lacks_variation(triangle, indices)
        if explained.any():
            raise InputError(
                f"At horizon {sample.h}, {names[explained.argmax()]} has no variation beyond what "
                "the effects, the controls, the lags and any other exposure explain. Remove the "
                "effect or the control that absorbs it."
            )

    def _check_instrumented(self, sample: _HorizonSample, fit: LinearFit) -> None:
        roles = sample.roles
        _, triangle = orthonormalize(fit.regressors[: len(roles.x)])
        self._check_varies(sample, triangle, roles.x, self._shock_names)
        names = [f"the instrument {self._columns.instrument!r}"] * len(roles.z)
        self._check_varies(sample, fit.instrument_triangle, roles.z, names)
        if sample.net.lacks_variation(fit.instrument_triangle, np.r_[roles.z, roles.z_lags]).any():
            raise InputError(
                f"At horizon {sample.h}, the instrument's lags are collinear. Use fewer lags."
            )
        if not np.diag(fit.fitted_triangle).all():
            raise InputError(
                f"At horizon {sample.h}, the instrument and its lags cannot tell the shock and its "
                "lags apart. Use another instrument, or fewer lags."
            )

    def _refine(self, sample: _HorizonSample, influence: Array) -> tuple[Array, Array]:
        """Imbens and Kolesár's leverage correction and degrees of freedom, for each term."""
        scaled = np.empty_like(influence)
        df = np.empty(len(influence))
        for j in range(len(influence)):
            leverage, df[j] = refinement(self._slopes(sample, j), j)
            if leverage.max() > _FULL_LEVERAGE:
                raise InputError(
                    f"At horizon {sample.h}, the regressors fit one of the {len(leverage)} periods "
                    "exactly, so the small-sample refinement is not defined. There are too few "
                    "periods with a shock: use fewer lags or horizons, or small_sample=False."
                )
            scaled[j] = influence[j] * inflation(leverage)
        return scaled, df

    def _slopes(self, sample: _HorizonSample, term: int) -> Array:
        """Each period's slopes (periods, regressors) on a term's exposure, in comparable units.

        A period counts by the weight that it gives to the term's state.
        """
        roles = sample.roles
        used = np.concatenate([roles.z, roles.z_lags, roles.others])
        lengths = np.sqrt(sample.net.squares[used])
        sums, mass = sample.net.within.sums_in_runs(self.series.exposures[term], self._ends)
        whole = mass
        if len(self._states) > 1:
            exposure = np.nan_to_num(self._exposures[term % len(self._exposures)])
            _, whole = sample.net.within.sums_in_runs(exposure, self._ends)
        projected = _over_root(sums[:, used] / lengths, mass)[sample.periods]
        slopes = _over_root(projected, whole[sample.periods]) * np.sqrt(whole.sum())
        gram = sample.net.within.gram[np.ix_(used, used)] / np.outer(lengths, lengths)
        return without_faint(slopes, projected, gram, sample.nobs / len(sample.periods))


def _observations(timeline: Timeline, summed_by: str | None) -> tuple[Indices, Rows]:
    """Each row's observation, and the observations of all horizons."""
    if summed_by == "period":
        count = int(timeline.periods[-1]) + 1
        return timeline.periods, Rows(count, np.arange(count))
    if summed_by == "unit":
        return timeline.units, Rows(timeline.width)
    return np.arange(timeline.n), Rows(timeline.n, clusters=(timeline.units, timeline.periods))


def _over_root(values: Array, mass: Array) -> Array:
    return values / np.sqrt(np.where(mass > 0, mass, np.inf))[:, None]
