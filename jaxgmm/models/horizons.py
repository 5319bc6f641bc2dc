"""A regression at each horizon, and inference across them: for time series and panels alike."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.core.affine import Affine
from jaxgmm.core.backend import Array
from jaxgmm.core.backend.linalg import quadratic_form
from jaxgmm.core.covariances import EWC, HAC, Covariance
from jaxgmm.core.distributions import critical_value, pvalue
from jaxgmm.core.errors import EstimationError, InputError, warn
from jaxgmm.core.estimators import sandwich
from jaxgmm.core.freezing import Rows, freeze, independent_pieces, pinned, shortfall
from jaxgmm.core.long_run import LongRun
from jaxgmm.core.reduced import reduce_whitened
from jaxgmm.core.statistics import Procedure
from jaxgmm.frames.covariates import Covariates
from jaxgmm.inversion.surface import Surface
from jaxgmm.models import reports
from jaxgmm.models.model import TWO_WAY, is_indefinite
from jaxgmm.results import adjustment
from jaxgmm.results.first_stage import weakness
from jaxgmm.results.hypothesis import Test
from jaxgmm.results.response import ImpulseResponse
from jaxgmm.results.sets import ConfidenceSet
from jaxgmm.results.summary import Facts


class Horizon(NamedTuple):
    """One regression, reduced to the units that its covariance treats as observations."""

    places: np.ndarray  # of those units, among all horizons' units
    rows: Rows
    cov: Covariance
    long_run: LongRun
    estimate: Array
    variance: Array
    influence: Array  # terms by units, or None if `bread` gives it
    bread: Array
    products: (
        Array  # (terms + 1, d, units): instruments times minus each regressor, then the residual
    )
    nobs: int
    df: Array = None
    effective_f: Array = None

    def scores(self, prepared: bool = False) -> Array:
        if self.influence is not None:
            return self.long_run.prepare(self.influence) if prepared else self.influence
        return self.bread @ (
            self.long_run.prepare(self.products[-1]) if prepared else self.products[-1]
        )


def summarize(
    places: np.ndarray,
    rows: Rows,
    cov: Covariance,
    estimate: Array,
    bread: Array,
    products: Array,
    nobs: int,
    influence: Array = None,
) -> Horizon:
    exact = not products[
        -1
    ].any()  # the shock's impact on itself; any series serves a bandwidth rule
    long_run = freeze(cov, rows, products[0] if exact else products[-1])
    horizon = Horizon(
        places,
        rows,
        pinned(cov, long_run),
        long_run,
        estimate,
        None,
        influence,
        bread,
        products,
        nobs,
    )
    variance = long_run.gram(horizon.scores(prepared=True))
    if is_indefinite(long_run, variance):
        horizon = horizon._replace(long_run=long_run.without_intersection())
        variance = horizon.long_run.gram(horizon.scores(prepared=True))
    if (np.diag(variance) < 0).any():
        raise EstimationError(
            "A variance is negative, so the kernel is not positive definite. Use a built-in kernel."
        )
    return horizon._replace(
        variance=variance,
        df=None if long_run.terms is None else np.full(len(estimate), long_run.terms),
    )


@dataclass(eq=False)
class Horizons:
    """All horizons. Vectors run over horizons within terms, like the table."""

    horizons: list[Horizon]
    rows: Rows  # of all horizons' units
    index: pd.Index
    read: Covariates | None
    facts: Facts

    @property
    def terms(self) -> int | None:
        """B for a joint test under EWC."""
        return min((h.long_run.terms for h in self.horizons if h.long_run.terms), default=None)

    def _by_term(self, field: str) -> Array:
        parts = [getattr(horizon, field) for horizon in self.horizons]
        return None if parts[0] is None else np.array(parts, float).T.ravel()

    def _stack(self, series: Sequence[Array]) -> tuple[Array, LongRun]:
        """Prepared series on one axis, and the one covariance for them: the longest kernel's."""
        cov, rows, in_time = (
            self.horizons[0].cov,
            self.rows,
            isinstance(self.horizons[0].cov, HAC | EWC),
        )
        if isinstance(cov, HAC):
            cov = HAC(
                kernel=cov.kernel, bandwidth=max(float(h.long_run.bandwidth) for h in self.horizons)
            )
        elif isinstance(cov, EWC):
            cov = EWC(self.terms)
        long_run = replace(
            freeze(cov, Rows(int(np.ptp(rows.periods)) + 1) if in_time else rows), center=False
        )
        if any(len(h.long_run.groups) == 2 for h in self.horizons):
            long_run = long_run.without_intersection()
        stacked = np.zeros((len(series[0]), len(series), long_run.count))
        for k, (horizon, part) in enumerate(zip(self.horizons, series, strict=True)):
            end = horizon.rows.periods[-1] - rows.periods[0] + 1 if in_time else 0
            stacked[:, k, slice(end - part.shape[-1], end) if in_time else horizon.places] = part
        return stacked.reshape(-1, long_run.count), long_run

    def _gram(self, stacked: Array, long_run: LongRun) -> Array:
        variance = long_run.gram(stacked)
        if is_indefinite(long_run, variance):
            warn(TWO_WAY.format(where="across horizons"))
            return long_run.without_intersection().gram(stacked)
        return variance

    def correlation(self, residuals: Sequence[Array] | None = None) -> Array:
        """Of the estimates.

        Mixed kernels need not give a positive definite matrix, so one is used.
        """
        if residuals is None:
            series = [horizon.scores(prepared=True) for horizon in self.horizons]
        else:
            series = [
                replace(h.long_run, var=None).prepare(r)
                for h, r in zip(self.horizons, residuals, strict=True)
            ]
        variance = self._gram(*self._stack(series))
        scale = np.where(np.diag(variance) > 0, np.diag(variance) ** -0.5, 0.0)
        return sandwich(np.diag(scale), variance)

    def sets(self, level: float) -> dict[Any, ConfidenceSet]:
        found, count = {}, len(self.horizons)
        for h, horizon in enumerate(self.horizons):
            terms, moments = len(horizon.estimate), horizon.products.shape[1]
            if reason := shortfall(horizon.long_run, moments):
                raise InputError(f"At horizon {h}: {reason}")
            plan = Procedure("ar", moments - terms + 1, moments - terms, horizon.long_run.terms)
            keys = [self.index[term * count + h] for term in range(terms)]
            names = [f"horizon {h}" if terms == 1 else f"{key[0]} at horizon {h}" for key in keys]
            if not horizon.products[-1].any():
                notes = ["The regression fits exactly, so the set is one point."]
                for key, name, value in zip(keys, names, horizon.estimate.tolist(), strict=True):
                    found[key] = ConfidenceSet(
                        [(value, value)],
                        None,
                        name,
                        "Anderson-Rubin",
                        level,
                        self.facts,
                        notes,
                        0.0,
                        None,
                        None,
                    )
                continue
            criterion = Affine(
                *reduce_whitened(horizon.products, horizon.long_run), horizon.estimate
            )
            surface, notes = Surface.unbounded(criterion, horizon.long_run), []
            if len(horizon.long_run.groups) == 3 and not np.isfinite(surface.probe()).all():
                safe, notes = (
                    horizon.long_run.without_intersection(),
                    [warn(TWO_WAY.format(where="at some values of the response"))],
                )
                surface = Surface.unbounded(
                    Affine(*reduce_whitened(horizon.products, safe), horizon.estimate), safe
                )
            for term, (key, name) in enumerate(zip(keys, names, strict=True)):
                found[key] = reports.parameter_set(
                    surface, term, name, plan, "subset", level, self.facts, notes
                )
        return {key: found[key] for key in self.index.tolist()}

    def test(self, path: Array) -> Test:
        """The AR test that stacks every horizon's moments at the null."""
        moments = []
        for horizon, null in zip(
            self.horizons, path.reshape(-1, len(self.horizons)).T, strict=True
        ):
            shift = null - horizon.estimate
            if not horizon.products[-1].any():
                shift = np.where(abs(shift) > 1e-9 * (1 + abs(null)), shift, 0.0)
            moments.append(np.tensordot(np.append(shift, 1), horizon.products, 1))
        totals = np.array([part.sum(-1) for part in moments]).T.ravel()
        stacked, long_run = self._stack(
            [h.long_run.prepare(part) for h, part in zip(self.horizons, moments, strict=True)]
        )
        live = stacked.any(1)  # an exact fit that the path agrees with restricts nothing
        df, fewest, notes = int(live.sum()), min(h.rows.n for h in self.horizons), []
        pieces = independent_pieces(replace(long_run, count=self.rows.n))
        if df >= fewest or df > pieces or (df == pieces and long_run.terms is None):
            raise InputError(
                f"The joint test has {df} moments, more than the sample supports: the shortest "
                f"regression has {fewest} observations, and there are about {pieces:.0f} "
                "independent pieces. Use fewer horizons, instruments or HAC lags."
            )
        statistic = float(quadratic_form(self._gram(stacked[live], long_run), totals[live]))
        if not np.isfinite(statistic):
            raise EstimationError(
                f"The covariance of the joint test's {df} moments is singular. Use fewer horizons "
                "or instruments."
            )
        if not self.horizons[0].long_run.center and pieces < critical_value(0.95, df):
            notes.append(
                warn(
                    f"With {df} moments the uncentred statistic cannot exceed about {pieces:.0f}, "
                    "so this test cannot reject at 5%."
                )
            )
        return Test(
            statistic,
            df,
            float(pvalue(statistic, df, long_run.terms)),
            None,
            "Joint Anderson-Rubin test of the path",
            self.facts,
            notes,
        )

    def adjust(self, covariates: Any) -> tuple[Array, Array, Array, tuple[str, str], list[str]]:
        """The adjusted errors, the unadjusted ones, the correlations, and what to say."""
        if self.read is None:
            raise InputError(
                "adjust needs scores that are summed by period. Use inference='t-lahr'."
            )
        names, values = self.read(covariates)
        alarm = 0.01 / len(self.horizons)
        found = [
            adjustment.adjust(
                adjustment.Influence(h.scores(), h.cov, h.rows), names, values[:, h.places], alarm
            )
            for h in self.horizons
        ]
        errors, plain = (
            np.sqrt([np.diag(getattr(one, part)) for one in found]).T.ravel()
            for part in ("cov", "plain")
        )
        concerns = {
            re.sub(r"about \d+", "", concern): concern for one in found for concern in one.concerns
        }
        return (
            errors,
            plain,
            self.correlation([one.residuals for one in found]),
            *adjustment.report(names, list(concerns.values())),
        )


def impulse_response(
    horizons: list[Horizon],
    rows: Rows,
    terms: Sequence[str],
    outcome: str,
    title: str,
    facts: Facts,
    read: Covariates | None,
    notes: Sequence[str] = (),
) -> ImpulseResponse:
    steps = pd.RangeIndex(len(horizons), name="horizon")
    index = (
        steps
        if len(terms) == 1
        else pd.MultiIndex(
            [list(terms), steps],
            np.indices((len(terms), len(steps))).reshape(2, -1),
            names=["term", "horizon"],
        )
    )
    every = Horizons(horizons, rows, index, read, facts)
    strength, notes = every._by_term("effective_f"), list(notes)
    if strength is not None:
        notes += weakness(strength.min(), "confidence_sets()")
    if repaired := [h for h, horizon in enumerate(horizons) if len(horizon.long_run.groups) == 2]:
        notes.append(warn(TWO_WAY.format(where=f"at horizons {repaired}")))
    return ImpulseResponse(
        _index=index,
        _values=every._by_term("estimate"),
        _df=every._by_term("df"),
        _title=title,
        _facts=facts,
        _notes=notes,
        _errors=np.sqrt([np.diag(horizon.variance) for horizon in horizons]).T.ravel(),
        _outcome=outcome,
        _nobs=np.tile([horizon.nobs for horizon in horizons], len(terms)),
        _effective_f=strength,
        _horizons=every,
    )
