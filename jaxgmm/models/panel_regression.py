"""One horizon of a panel projection: the regression, and its scores summed for inference."""

from typing import Any, NamedTuple

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.backend.linalg import inverse_root
from jaxgmm.core.covariances import EWC, HAC, Cluster, Covariance, Robust
from jaxgmm.core.errors import InputError
from jaxgmm.core.freezing import Rows
from jaxgmm.core.leverage import refinement
from jaxgmm.core.long_run import group_sums, renumber
from jaxgmm.frames.effects import Effects
from jaxgmm.frames.selection import Selection
from jaxgmm.models.horizons import Horizon, summarize
from jaxgmm.models.panel_data import PanelData
from jaxgmm.models.regression import pseudo_inverse

INFERENCE = {
    "t-lahr": "t-LAHR (lags, and clustered by period)",
    "t-hr": "t-HR (clustered by period)",
    "t-har": "t-HAR",
    "driscoll-kraay": "Driscoll-Kraay",
    "two-way": "clustered by unit and by period",
    "unit": "clustered by unit",
}


def time_covariance(inference: str, periods: int) -> Covariance:
    """Of the scores summed by period. Driscoll-Kraay's lags are those of xtscc and linearmodels."""
    if inference == "driscoll-kraay":
        return HAC(lags=int(4 * (periods / 100) ** (2 / 9)))
    return EWC() if inference == "t-har" else Robust()


def lag_rule(periods: int, horizons: int) -> int:
    return int(np.ceil(max(periods - horizons, 0) ** (1 / 3) - 1e-9))


class Specification(NamedTuple):
    inference: str
    small_sample: bool
    names: list[str]  # of the regressors, for messages
    instrument: Any

    @property
    def by_period(self) -> bool:
        return self.inference not in ("unit", "two-way")

    @property
    def refines(self) -> bool:
        return self.small_sample and self.inference in ("t-lahr", "t-hr")


class _Roles(NamedTuple):
    """Places among the series. Without an instrument, its places are the regressor's."""

    x: Array
    z: Array
    x_lags: Array
    z_lags: Array
    others: Array  # the controls, and the outcome's lags


class Panel:
    def __init__(self, data: PanelData, spec: Specification) -> None:
        self.timeline = timeline = data.timeline
        self.spec, self.exposures = spec, data.exposures
        self.factors = list(data.effects.values()) or [np.zeros(timeline.n, int)]
        regressors = (data.aggregates[:, None] * data.exposures).reshape(-1, timeline.n)
        self.current = np.concatenate([regressors, data.outcome[None]])
        self.series = [*self.current[:-1], *data.controls]
        self.first_lag, self.lags = len(self.series), 0
        self.has_absorbed_control = False
        self.period_counts: list[int] = []
        if spec.by_period:
            self.rows = Rows(timeline.periods[-1] + 1, np.arange(timeline.periods[-1] + 1))
        elif spec.inference == "unit":
            self.rows = Rows(timeline.width)
        else:
            self.rows = Rows(timeline.n, clusters=(timeline.units, timeline.periods))

    def add_lag(self) -> Array:
        self.lags += 1
        lagged = self.timeline.lag(self.current, self.lags)
        self.series += list(lagged)
        return lagged

    def _roles(self) -> _Roles:
        terms, width = len(self.exposures), len(self.current)
        lagged = self.first_lag + np.arange(self.lags * width).reshape(-1, width)
        own, last = slice(0, terms), slice(width - 1 - terms, width - 1)
        now = np.arange(width - 1)
        return _Roles(
            now[own],
            now[last],
            lagged[:, own].ravel(),
            lagged[:, last].ravel(),
            np.r_[width - 1 : self.first_lag, lagged[:, -1]],
        )

    def regress(self, h: int, left: Array, selection: Selection) -> Horizon:
        kept, roles = (
            selection.rows(len(self.series) + 2, f"The regression at horizon {h}"),
            self._roles(),
        )
        take = slice(kept[0], kept[-1] + 1) if kept[-1] - kept[0] + 1 == len(kept) else kept
        periods = self.timeline.periods[take]
        starts = np.flatnonzero(np.diff(periods, prepend=-1))
        self.period_counts.append(len(starts))
        if len(starts) < self.lags + 3:
            raise InputError(
                f"There are too few periods at horizon {h}: {len(starts)}, with {self.lags} lags. "
                "Use fewer horizons or lags."
            )
        series = np.array([row[take] for row in (*self.series, left)])
        size = np.einsum("kn,kn->k", series, series)
        Effects([codes[take] for codes in self.factors]).remove(series)
        gram = series @ series.T
        # What the effects leave of a control that they absorb is rounding error, not a regressor.
        varies = np.diag(gram)[roles.others] > 1e-20 * size[roles.others]
        self.has_absorbed_control |= not varies.all()
        roles = roles._replace(others=roles.others[varies])
        z, x, y = self._partialled(h, gram, size, roles)
        estimate = np.linalg.solve(z @ gram @ x.T, z @ gram @ y)
        bread = np.linalg.inv(z @ gram @ x.T)

        nobs = round(len(kept) * selection.weight)
        places, rows, cov, summed = self._units(kept, starts)
        residual = y - estimate @ x
        if (
            residual @ gram @ residual <= 1e-13 * gram[-1, -1]
            and np.linalg.norm(residual @ series) ** 2 <= 1e-24 * size[-1]
        ):
            residual = residual * 0

        def products(z: Array, x: Array, residual: Array) -> Array:
            both = np.concatenate([z, -x, residual[None]]) @ series
            return summed(both[len(z) :, None] * both[: len(z)])

        moments = products(z, x, residual)
        influence, df = bread @ moments[-1], None
        if self.spec.refines:
            influence, df = self._refine(h, influence, series, gram, roles, take, starts)
        if self.spec.instrument is None:
            return _with_df(
                summarize(places, rows, cov, estimate, bread, moments, nobs, influence), df
            )
        # The AR test takes all lags as controls, which the instrument's exogeneity allows. It then
        # has no nuisance parameter that a weak instrument would leave unidentified.
        every = np.concatenate([roles.x_lags, roles.z_lags, roles.others])
        clear = np.eye(len(gram))
        clear[:, every] -= gram[:, every] @ pseudo_inverse(gram[np.ix_(every, every)], size[every])
        z, x = (
            inverse_root(clear[roles.z] @ gram @ clear[roles.z].T) @ clear[roles.z],
            clear[roles.x],
        )
        horizon = summarize(
            places,
            rows,
            cov,
            estimate,
            bread,
            products(z, x, clear[-1] - estimate @ x),
            nobs,
            influence,
        )
        slopes = x @ gram @ z.T
        stage = products(z, x - slopes @ z, residual)[:-1]
        return _with_df(horizon._replace(effective_f=_effective_f(slopes, stage, horizon)), df)

    def _partialled(
        self, h: int, gram: Array, size: Array, roles: _Roles
    ) -> tuple[Array, Array, Array]:
        """The instruments, regressors and outcome net of the controls, as combinations of the
        series.
        """
        unit = np.eye(len(gram))

        def net(targets: Array, controls: Array) -> Array:
            return (
                targets
                - targets
                @ gram[:, controls]
                @ pseudo_inverse(gram[np.ix_(controls, controls)], size[controls])
                @ unit[controls]
            )

        instrumented = self.spec.instrument is not None
        clear = net(
            unit, roles.others if instrumented else np.concatenate([roles.others, roles.x_lags])
        )
        z, x, y = clear[roles.z], clear[roles.x], clear[-1]
        checks = [
            (x, roles.x, self.spec.names),
            (z, roles.z, [f"the instrument {self.spec.instrument!r}"] * len(z)),
        ]
        for rows, places, names in checks[: 1 + instrumented]:
            for k, name in enumerate(names):
                rest = rows[k] - rows[k] @ gram @ rows[:k].T @ np.linalg.solve(
                    rows[:k] @ gram @ rows[:k].T, rows[:k]
                )
                if (
                    not rest @ gram @ rest
                    > 1e-11 * gram[places[k], places[k]] + 1e-20 * size[places[k]]
                ):
                    raise InputError(
                        f"At horizon {h}, {name} has no variation beyond what the effects, the "
                        "controls, the lags and any other exposure explain. Remove the effect or "
                        "the control that absorbs it."
                    )
        if instrumented and self.lags:  # the regressor's lags are instrumented by the instrument's
            lagged, lagged_z = clear[roles.x_lags], clear[roles.z_lags]
            try:
                inverse = np.linalg.inv(lagged_z @ gram @ lagged.T)
            except np.linalg.LinAlgError:
                raise InputError(
                    f"At horizon {h}, the instrument's lags are collinear. Use fewer lags."
                ) from None
            z = z - z @ gram @ lagged.T @ inverse @ lagged_z
            x, y = (part - part @ gram @ lagged_z.T @ inverse.T @ lagged for part in (x, y))
        return z, x, y

    def _units(
        self, kept: np.ndarray, starts: np.ndarray
    ) -> tuple[np.ndarray, Rows, Covariance, Any]:
        """What the covariance treats as observations, and how rows are summed into them."""
        inference = self.spec.inference
        if inference == "two-way":
            clusters = tuple(renumber(codes[kept]) for codes in self.rows.clusters)
            return (
                kept,
                Rows(len(kept), clusters=clusters),
                Cluster(("unit", "period")),
                lambda rows: rows,
            )
        if inference == "unit":
            units = self.timeline.units[kept]
            places = np.flatnonzero(np.bincount(units))
            if len(places) < 2:
                raise InputError(
                    "There is one unit, so it cannot be clustered on. Use inference='t-lahr'."
                )
            return (
                places,
                Rows(len(places)),
                Robust(),
                lambda rows: group_sums(rows, units, self.rows.n)[..., places],
            )
        places = self.timeline.periods[kept[starts]]
        return (
            places,
            Rows(len(places), places),
            time_covariance(inference, len(places)),
            lambda rows: np.add.reduceat(rows, starts, -1),
        )

    def _refine(
        self,
        h: int,
        influence: Array,
        series: Array,
        gram: Array,
        roles: _Roles,
        take: Any,
        starts: np.ndarray,
    ) -> tuple[Array, Array]:
        """Imbens and Kolesár's leverage correction and degrees of freedom, with
        no T-by-T matrix.
        """
        used = np.concatenate([roles.z, roles.z_lags, roles.others])
        typical = np.sqrt(np.diag(gram)[used] / series.shape[1])
        exposures, ends = self.exposures[:, take], [*starts[1:], series.shape[1]]
        sums = np.array(
            [exposures[:, a:b] @ series[:, a:b].T for a, b in zip(starts, ends, strict=True)]
        )[..., used]
        scaled, df = np.empty_like(influence), np.empty(len(influence))
        for j, exposure in enumerate(exposures):
            mass = np.add.reduceat(exposure**2, starts)[:, None]
            design = np.nan_to_num(
                sums[:, j] / mass / typical * np.sqrt(mass.sum() / len(exposure)),
                posinf=0,
                neginf=0,
            )
            leverage, df[j] = refinement(design, j)
            if leverage.max() > 1 - 1e-8:
                raise InputError(
                    f"At horizon {h}, the regressors fit one of the {len(starts)} periods "
                    "exactly, so the small-sample refinement is not defined. There are too few "
                    "periods with a shock: use fewer lags or horizons."
                )
            scaled[j] = influence[j] / np.sqrt(1 - leverage)
        return scaled, df


def _with_df(horizon: Horizon, df: Array) -> Horizon:
    return horizon if df is None else horizon._replace(df=df)


def _effective_f(slopes: Array, stage: Array, horizon: Horizon) -> Array:
    """For each regressor given the others.

    As the model is exactly identified, it is a squared t.
    """
    found = []
    for direction in np.linalg.inv(slopes).T:  # orthogonal to the other regressors' slopes
        combination = np.linalg.solve(slopes.T, direction)
        scores = direction @ np.tensordot(combination, stage, 1)
        found.append(
            (direction @ direction) ** 2 / abs(horizon.long_run.variance(scores[None])[0, 0])
        )
    return np.array(found)
