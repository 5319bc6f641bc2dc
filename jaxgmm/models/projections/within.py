"""One horizon of a local projection with units or absorbed effects.

It gives what `iv` would at that horizon. The series are swept of the effects once, and each horizon
only corrects for the rows that leave or join. Under one-way clusters, only each cluster's sums of
the scores are kept.
"""

import numpy as np

from jaxgmm.core.backend import NUMPY, Array, Indices
from jaxgmm.core.backend.linalg import orthonormalize
from jaxgmm.core.covariance import Covariance, LongRun, Rows
from jaxgmm.core.distributions import ChiSquared
from jaxgmm.core.errors import InputError
from jaxgmm.core.inference.horizons import HorizonRegression, bind_horizon
from jaxgmm.core.linear.effects import Effects, singletons
from jaxgmm.core.linear.regression import LinearFit, regress
from jaxgmm.core.linear.strength import Strength, first_stage_factor, misses_noise
from jaxgmm.core.linear.subsamples import NetSeries, Subsamples, grouping
from jaxgmm.frames.timeline import Selection
from jaxgmm.models.projections.local_data import LocalData, OutcomeSeries
from jaxgmm.models.projections.responses import HorizonFit, exact_estimates

_COMOVEMENT_SIZE = 1e-3  # of the test that a period's units move together


class WithinRegression:
    """On all rows of the timeline, of which `used` are in some horizon and sit as in `rows`."""

    def __init__(
        self, data: LocalData, base: Selection, used: Indices, rows: Rows, cov: Covariance
    ) -> None:
        n = base.timeline.n
        self._data = data
        self._base = base
        self._used = used
        self._factors = [np.maximum(codes, 0) for codes in data.effects.values()]
        self._weights = None
        if base.weights is not None:
            self._weights = base.weights.values / base.weights.values[used].mean()

        self._is_summed = len(rows.clusters) == 1 and not rows.numbers
        codes, count = (
            NUMPY.encode(rows.clusters[0]) if self._is_summed else (np.arange(rows.n), rows.n)
        )
        self.rows = Rows(count, clusters=(np.arange(count),)) if self._is_summed else rows
        observations = np.zeros(n, int)  # a row that is never used has no weight
        observations[used] = codes
        self._groups = grouping(observations, count)

        # Effects within clusters cost no degrees of freedom, as in `iv`.
        self._costly: list[Array] = []
        self._repeated = 0  # of the costly effects, which others explain
        if self._factors:
            effects = Effects([codes[used] for codes in self._factors])
            pools = cov.pools(rows)
            is_nested = dict(zip(effects.order, effects.nested_in(pools), strict=True))
            self._costly = [codes for k, codes in enumerate(self._factors) if not is_nested[k]]
            levels = sum(_levels(codes[used]) for codes in self._costly)
            self._repeated = levels - effects.rank_outside(pools)
        self._start(base.keep)

    def _start(self, keep: np.ndarray) -> None:
        """Sweep the controls and the instruments on these rows."""
        data = self._data
        controls, instruments = map(data.by_state, (data.controls, data.instruments))
        room = len(controls) + len(instruments) + len(data.states)
        factors = self._factors or [np.zeros(len(keep), int)]
        self._samples = Subsamples(factors, self._weights, room)
        added = self._samples.add(list(controls), keep)
        is_lost = np.isin(added, self._samples.separate(added))
        self.is_collinear = is_lost.reshape(len(data.states), -1)
        self._controls = added[~is_lost]
        self._instruments = self._samples.add(list(instruments), keep) if len(instruments) else None
        self._shock: Array | None = None  # the last that was added
        self._x = self._samples.count + np.arange(len(data.states))

    def _net(self, y: Array, x: Array, keep: np.ndarray) -> NetSeries:
        if x is not self._shock:
            self._samples.count = int(self._x[0])
            self._samples.add(list(self._data.by_state(x[None])), self._base.keep & ~np.isnan(x))
            self._shock = x
        return NetSeries(self._samples.within(y, keep))

    def fits(
        self, steps: range, outcome: OutcomeSeries, covs: list[Covariance]
    ) -> tuple[list[HorizonFit], float]:
        """At each horizon, and the last one's `_understatement` if the errors are by unit."""
        fits = []
        horizons = steps, outcome.values, self._data.shocks, outcome.selections, covs
        for horizon in zip(*horizons, strict=True):
            found, net, fit = self._fit(*horizon)
            fits.append(found)
        return fits, self._understatement(net, fit, found.errors) if self._is_summed else 1.0

    def _fit(
        self, h: int, y: Array, x: Array, selection: Selection, cov: Covariance
    ) -> tuple[HorizonFit, NetSeries, LinearFit]:
        if self._factors:
            selection.drop(
                singletons(self._factors, 1.0 * selection.keep), "alone in an absorbed group"
            )
        keep = selection.keep
        costly = sum(_levels(codes, keep) for codes in self._costly)
        costly -= self._repeated
        least = self._samples.count + costly + 2
        nobs = selection.count(least, f"The regression at horizon {h}")
        indices, rows = self._present(keep, nobs)
        net = self._net(y, x, keep)
        if net.within.is_stale:
            self._start(keep)
            net = self._net(y, x, keep)

        controls = net.controls(self._controls)
        z = None if self._instruments is None else net.vectors[self._instruments]
        fit = regress(net.vectors[-1], net.vectors[self._x], instruments=z, controls=controls)
        self._check(h, net, fit)
        found = net.products(fit, self._groups, indices, z is not None)
        if not found.by_row.any():
            fit = fit._replace(estimate=exact_estimates(fit, net.within.former_squares[-1] ** 0.5))
        spent = costly + int(controls.basis.any(1).sum())
        has_constant = len(self._costly) < len(self._factors) or not self._factors
        left = nobs - spent - (len(fit.estimate) if z is None else 0)
        regression = HorizonRegression(
            indices,
            rows,
            fit.estimate,
            found.products,
            fit.bread,
            coefficients=spent + has_constant + len(fit.estimate),
            squares=found.squares,
            scale=nobs / left if costly else 1.0,
        )
        horizon, errors = bind_horizon(
            regression, cov, np.diag(fit.bread @ found.by_row @ fit.bread.T)
        )
        if z is None:
            return HorizonFit(horizon, errors, nobs), net, fit

        def variance(long_run: LongRun, residual: Array, instruments: Array) -> Array:
            totals, _, by_row = net.summed(instruments, residual, self._groups, indices)
            own = long_run.variance(totals[-1]) / long_run.scale
            return own * np.nan if misses_noise(own, np.trace(by_row)) else own

        long_run = horizon.long_run
        factor = first_stage_factor(long_run, nobs, spent + len(z) + (not self._factors))
        strength = Strength(fit.instruments, fit.regressors, long_run, factor, variance)
        threshold = strength.threshold(strength.effective[0], fit.residual, "2sls")
        result = HorizonFit(horizon, errors, nobs, strength.effective, threshold=threshold)
        return result, net, fit

    def _understatement(self, net: NetSeries, fit: LinearFit, errors: Array) -> float:
        """How many times a fit's errors would grow, if a period's units could covary.

        It is 1 unless the periods' sums of the influence vary clearly more than their rows would
        on their own.
        """
        periods = grouping(*NUMPY.encode(self._base.timeline.periods))
        totals, _, by_row = net.summed(
            fit.instruments, fit.residual, periods, np.arange(periods.size)
        )
        by_period = ((fit.bread @ totals[-1]) ** 2).sum(-1)
        alone = np.diag(fit.bread @ by_row @ fit.bread.T)
        df = max(int(totals[-1].any(0).sum()) - 1, 1)
        is_clear = by_period / alone > ChiSquared(df).critical_value(1 - _COMOVEMENT_SIZE) / df
        growth = np.sqrt(1 + (by_period - alone) / errors**2)
        return float(growth[is_clear & (errors > 0)].max(initial=1.0))

    def _present(self, keep: np.ndarray, nobs: int) -> tuple[Indices, Rows]:
        """A cluster weighs as much as its rows, which centring and small samples need."""
        if not self._is_summed:
            indices = np.flatnonzero(keep[self._used])
            return indices, self.rows.take(indices)
        weights = keep if self._weights is None else np.where(keep, self._weights, 0.0)
        sizes = np.bincount(self._groups.codes, weights)
        indices = np.flatnonzero(sizes)
        sizes = sizes[indices] * nobs / sizes.sum()
        return indices, self.rows.take(indices)._replace(weights=sizes)

    def _check(self, h: int, net: NetSeries, fit: LinearFit) -> None:
        data = self._data
        series = [(orthonormalize(fit.regressors)[1], self._x, data.shock_names)]
        if self._instruments is not None:
            series.append((fit.instrument_triangle, self._instruments, data.instrument_names))
        for triangle, indices, names in series:
            if (is_explained := net.lacks_variation(triangle, indices)).any():
                raise InputError(
                    f"The {names[is_explained.argmax()]} has no variation at horizon {h}, beyond "
                    "what the effects, the controls and any other instrument explain. Remove the "
                    "one that absorbs it, or use fewer horizons."
                )
        if not np.diag(fit.fitted_triangle).all():
            raise InputError(
                f"The instruments are exactly unrelated to the shock at horizon {h}. Use others."
            )


def _levels(codes: Array, keep: Array | None = None) -> int:
    return int(np.count_nonzero(np.bincount(codes, keep)))
