"""One horizon of a panel projection: the regression, and its scores summed for inference.

After the effects are removed, one pass gives the series' coordinates. The regressions run on those,
and only their results are turned back into rows.
"""

from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Places
from jaxgmm.core.backend.linalg import orthonormalize
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.errors import InputError
from jaxgmm.core.inference.horizons import Regression, bind_horizon
from jaxgmm.core.linear.coordinates import Coordinates
from jaxgmm.core.linear.effects import Effects
from jaxgmm.core.linear.leverage import refinement
from jaxgmm.core.linear.projections import VANISHED, CrossProducts
from jaxgmm.core.linear.regression import LinearFit, regress
from jaxgmm.core.linear.strength import Strength
from jaxgmm.frames.selection import Selection
from jaxgmm.models.projections.panel_data import PanelColumns, PanelData
from jaxgmm.models.projections.panel_inference import Inference, Observations
from jaxgmm.models.projections.responses import HorizonFit

SPARE_PERIODS = 3  # that a regression needs beyond its lags
_EXPLAINED = 1e-11  # of a series' sum of squares: cross-products cannot resolve a smaller rest
_EXACT = 1e-24  # of the outcome's sum of squares: a residual that is rounding error
_FULL_LEVERAGE = 1 - 1e-8


class _Roles(NamedTuple):
    """Places among the series. Without an instrument, its places are the regressor's."""

    x: Places
    z: Places
    x_lags: Places
    z_lags: Places
    others: Places  # the controls, and the outcome's lags


class _Sample(NamedTuple):
    """One horizon's series, net of the effects. The outcome is the last."""

    h: int
    series: np.ndarray  # (k, rows)
    former_squares: np.ndarray  # (k,): before the effects were removed
    coordinates: Coordinates
    roles: _Roles
    rows: slice | Places  # of the timeline
    starts: Places  # of each period among those rows

    def controls(self, *places: Places) -> CrossProducts:
        chosen = np.concatenate(places)
        lengths = np.sqrt(self.coordinates.squares[chosen])[:, None]
        return CrossProducts(self.coordinates.vectors[chosen] / np.where(lengths > 0, lengths, 1.0))


class PanelRegression:
    """Lags are added as the horizons need them, and kept."""

    def __init__(
        self, data: PanelData, columns: PanelColumns, inference: Inference, refined: bool
    ) -> None:
        self._timeline = data.timeline
        self._columns = columns
        self._inference = inference
        self._refined = refined
        self._is_instrumented = columns.instrument is not None
        self._exposures = data.exposures
        self._factors = list(data.effects.values()) or [np.zeros(data.timeline.n, int)]
        regressors = (data.aggregates[:, None] * data.exposures).reshape(-1, data.timeline.n)
        self._to_lag = np.concatenate([regressors, data.outcome[None]])
        self._series = [*self._to_lag[:-1], *data.controls]
        self._first_lag = len(self._series)
        self.lags = 0
        self.has_absorbed_control = False
        self.period_counts: list[int] = []  # of each horizon so far

    def add_lag(self) -> np.ndarray:
        self.lags += 1
        lagged = self._timeline.lag(self._to_lag, self.lags)
        self._series += list(lagged)
        return lagged

    def fit(self, h: int, outcome: np.ndarray, selection: Selection) -> HorizonFit:
        kept = selection.rows(len(self._series) + 2, f"The regression at horizon {h}")
        sample = self._sample(h, outcome, kept)
        observations = self._inference.observations(self._timeline, kept, sample.starts)
        main, partialled = self._regressions(sample)
        estimate = main.estimate[: len(self._exposures)]
        products, influence = self._sums(sample, observations, main, partialled)
        df = None
        if self._refined:
            influence, df = self._refine(sample, influence)

        places, rows, cov, _ = observations
        regression = Regression(places, rows, estimate, products, own_influence=influence)
        horizon, errors = bind_horizon(regression, cov)
        strength = None
        if self._is_instrumented:
            strength = _strength(sample, observations, partialled, horizon.long_run)
        return HorizonFit(horizon, errors, round(len(kept) * selection.weight), strength, df)

    def _sample(self, h: int, outcome: np.ndarray, kept: Places) -> _Sample:
        is_unbroken = kept[-1] - kept[0] + 1 == len(kept)
        rows = slice(kept[0], kept[-1] + 1) if is_unbroken else kept
        starts = np.flatnonzero(np.diff(self._timeline.periods[rows], prepend=-1))
        self.period_counts.append(len(starts))
        if len(starts) < self.lags + SPARE_PERIODS:
            raise InputError(
                f"There are too few periods at horizon {h}: {len(starts)}, with {self.lags} lags. "
                "Use fewer horizons or lags."
            )
        series = np.array([values[rows] for values in (*self._series, outcome)])
        former_squares = np.einsum("kn,kn->k", series, series)
        Effects([codes[rows] for codes in self._factors]).subtract(series)
        coordinates = Coordinates(series, former_squares)

        roles = self._roles()
        varies = (coordinates.squares > VANISHED * former_squares)[roles.others]
        self.has_absorbed_control |= not varies.all()
        roles = roles._replace(others=roles.others[varies])
        return _Sample(h, series, former_squares, coordinates, roles, rows, starts)

    def _roles(self) -> _Roles:
        terms = len(self._exposures)
        width = len(self._to_lag)  # the regressors, any instruments, and the outcome
        now = np.arange(width - 1)
        lagged = self._first_lag + np.arange(self.lags * width).reshape(-1, width)
        return _Roles(
            x=now[:terms],
            z=now[-terms:],
            x_lags=lagged[:, :terms].ravel(),
            z_lags=lagged[:, -1 - terms : -1].ravel(),
            others=np.r_[width - 1 : self._first_lag, lagged[:, -1]],
        )

    def _regressions(self, sample: _Sample) -> tuple[LinearFit, LinearFit]:
        """The one that gives the estimate, and the one whose moments the AR test uses.

        The first instruments the regressor's lags by the instrument's. The second takes all lags as
        controls, which the instrument's exogeneity allows. It then has no nuisance parameter that a
        weak instrument would leave unidentified.
        """
        roles = sample.roles
        vectors = sample.coordinates.vectors
        y = vectors[-1]
        if not self._is_instrumented:
            fit = regress(y, vectors[roles.x], controls=sample.controls(roles.others, roles.x_lags))
            self._check_varies(sample, fit.instrument_triangle, roles.x, self._shock_names)
            return fit, fit

        main = regress(
            y,
            vectors[np.r_[roles.x, roles.x_lags]],
            instruments=vectors[np.r_[roles.z, roles.z_lags]],
            controls=sample.controls(roles.others),
        )
        self._check_instrumented(sample, main)
        everything = sample.controls(roles.x_lags, roles.z_lags, roles.others)
        other = regress(y, vectors[roles.x], instruments=vectors[roles.z], controls=everything)
        gap = other.estimate - main.estimate[: len(roles.x)]
        return main, other._replace(residual=other.residual + gap @ other.regressors)

    def _sums(
        self, sample: _Sample, observations: Observations, main: LinearFit, partialled: LinearFit
    ) -> tuple[Array, Array]:
        """The AR test's products and the estimate's influence, summed into observations."""
        terms = len(self._exposures)
        vectors = [partialled.instruments, -partialled.regressors, partialled.residual[None]]
        rows = np.asarray(sample.coordinates.series(np.concatenate(vectors)))
        if rows[-1] @ rows[-1] <= _EXACT * sample.former_squares[-1]:
            rows[-1] = 0.0
        products = observations.sums(rows[terms:, None] * rows[:terms])
        if not self._is_instrumented or not rows[-1].any():
            return products, partialled.bread @ products[-1]
        weights = main.bread[:terms] @ main.instruments
        rows = np.asarray(sample.coordinates.series(np.vstack([weights, main.residual])))
        return products, observations.sums(rows[:-1] * rows[-1])

    @property
    def _shock_names(self) -> list[str]:
        shock = self._columns.shock
        names = [f"{shock!r} times the exposure {name!r}" for name in self._columns.exposures]
        return names or [f"the shock {shock!r}"]

    def _check_varies(
        self, sample: _Sample, triangle: Array, places: Places, names: list[str]
    ) -> None:
        explained = _is_explained(sample, triangle, places)
        if explained.any():
            raise InputError(
                f"At horizon {sample.h}, {names[explained.argmax()]} has no variation beyond what "
                "the effects, the controls, the lags and any other exposure explain. Remove the "
                "effect or the control that absorbs it."
            )

    def _check_instrumented(self, sample: _Sample, fit: LinearFit) -> None:
        roles = sample.roles
        _, triangle = orthonormalize(fit.regressors[: len(roles.x)])
        self._check_varies(sample, triangle, roles.x, self._shock_names)
        names = [f"the instrument {self._columns.instrument!r}"] * len(roles.z)
        self._check_varies(sample, fit.instrument_triangle, roles.z, names)
        if _is_explained(sample, fit.instrument_triangle, np.r_[roles.z, roles.z_lags]).any():
            raise InputError(
                f"At horizon {sample.h}, the instrument's lags are collinear. Use fewer lags."
            )
        if not np.diag(fit.fitted_triangle).all():
            raise InputError(
                f"At horizon {sample.h}, the instrument and its lags cannot tell the shock and its "
                "lags apart. Use another instrument, or fewer lags."
            )

    def _refine(self, sample: _Sample, influence: Array) -> tuple[Array, Array]:
        """Imbens and Kolesár's leverage correction and degrees of freedom, for each term."""
        roles = sample.roles
        series = sample.series
        used = np.concatenate([roles.z, roles.z_lags, roles.others])
        typical = np.sqrt(sample.coordinates.squares[used] / series.shape[1])
        exposures = self._exposures[:, sample.rows]
        periods = map(slice, sample.starts, [*sample.starts[1:], series.shape[1]])
        sums = np.array([exposures[:, rows] @ series[:, rows].T for rows in periods])[..., used]

        scaled = np.empty_like(influence)
        df = np.empty(len(influence))
        for j, exposure in enumerate(exposures):
            mass = np.add.reduceat(exposure**2, sample.starts)[:, None]
            # Each period's slopes on the exposure, in units that make the columns comparable.
            slopes = sums[:, j] / mass / typical * np.sqrt(mass.sum() / len(exposure))
            leverage, df[j] = refinement(np.nan_to_num(slopes, posinf=0, neginf=0), j)
            if leverage.max() > _FULL_LEVERAGE:
                raise InputError(
                    f"At horizon {sample.h}, the regressors fit one of the {len(mass)} periods "
                    "exactly, so the small-sample refinement is not defined. There are too few "
                    "periods with a shock: use fewer lags or horizons."
                )
            scaled[j] = influence[j] / np.sqrt(1 - leverage)
        return scaled, df


def _is_explained(sample: _Sample, triangle: Array, places: Places) -> np.ndarray:
    """For the series at `places`, which are the first of those that the triangle is of."""
    floor = _EXPLAINED * sample.coordinates.squares + VANISHED * sample.former_squares
    return ~(np.diag(triangle)[: len(places)] ** 2 > floor[places])


def _strength(
    sample: _Sample, observations: Observations, fit: LinearFit, long_run: LongRun
) -> list[float]:
    def variance(long_run: LongRun, instruments: Array, residual: Array) -> Array:
        rows = sample.coordinates.series(np.vstack([instruments, residual]))
        return long_run.variance(observations.sums(rows[:-1] * rows[-1]))

    return Strength(fit.instruments, fit.regressors, long_run, variance=variance).effective
