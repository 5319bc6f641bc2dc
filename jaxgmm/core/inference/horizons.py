"""A regression at each horizon, and inference across them: for time series and panels alike.

An *observation* is what the covariance counts as one: a row, or in a panel a period or a cluster.
Vectors over all horizons run over horizons within terms, like an impulse response's table.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Indices, cached_property
from jaxgmm.core.backend.linalg import quadratic_form, rescaled
from jaxgmm.core.checks import check_memory
from jaxgmm.core.covariance import (
    Covariance,
    LongRun,
    Pilot,
    Rows,
    definite,
    repair_notes,
    with_fallback,
)
from jaxgmm.core.covariance.interface import (
    CANCELLED,
    Correction,
    ceiling_of,
    centred,
    small_sample_correction,
    variances_by_row,
)
from jaxgmm.core.criteria.affine import Affine
from jaxgmm.core.criteria.interface import NoRows
from jaxgmm.core.criteria.reduction import Reduction
from jaxgmm.core.distributions import ChiSquared
from jaxgmm.core.errors import EstimationError, InputError, warn
from jaxgmm.core.estimators.estimation import Estimation, probed
from jaxgmm.core.inference.adjustment import FALSE_ALARMS, Adjusted, Influence, adjust
from jaxgmm.core.inference.choice import Request
from jaxgmm.core.inference.interface import WaldAR
from jaxgmm.core.inference.profiles import ProfiledCriterion
from jaxgmm.core.inference.sets import Inversion, invert
from jaxgmm.core.inference.support import Support, support_of
from jaxgmm.core.inference.wald import Differences
from jaxgmm.core.linear.leverage import inflation
from jaxgmm.core.solvers.solution import Tolerance

_JOINT_COPIES = 7  # of the stacked series and of their covariance, that joint inference holds
_SAME_AS_FIT = Tolerance(relative=1e-9, absolute=1e-9)  # a null that agrees with an exact fit


@dataclass(frozen=True, eq=False)
class HorizonRegression:
    """One horizon's estimates and moments, summed into observations."""

    indices: Indices  # of its observations, among those of all horizons
    rows: Rows
    estimate: Array  # (terms,)
    # (m + 1, d, observations): the instruments times minus each regressor, then the residual. Any
    # regressors after the terms are instrumented too, and are nuisance parameters in a test.
    products: Array
    # One of these gives the influence on the estimates. Prewhitening needs it through the moments.
    bread: Array | None = None  # (terms, d)
    own_influence: Array | None = None  # (terms, observations)
    coefficients: int = 0  # with the controls', for a small sample's correction
    leverage: Array | None = None  # (observations,), where there are terms to compare
    squares: Array | None = None  # (d, d, observations): of any instruments, which are orthonormal
    scale: float = 1.0  # of its covariance, for absorbed effects

    def bound(self, cov: Covariance) -> LongRun:
        return replace(cov.bind(self.rows, self.pilot), scale=self.scale)

    def scaled(self, factor: float) -> "HorizonRegression":
        """For regressors that are so many times smaller."""
        products = np.array(self.products)
        products[: len(self.estimate)] /= factor
        bread, own = (None if x is None else factor * x for x in (self.bread, self.own_influence))
        estimate = factor * self.estimate
        return replace(self, estimate=estimate, products=products, bread=bread, own_influence=own)

    def as_least_squares(self) -> "HorizonRegression":
        """With the `squares` of regressors that are their own instruments."""
        slopes = self.products[:-1]
        return replace(self, squares=np.tensordot(np.linalg.inv(slopes.sum(-1)), slopes, 1))

    def wald_criterion(self, long_run: LongRun) -> Affine:
        """Its variance is that of the residuals on the instruments."""
        if self.squares is None:
            raise InputError(
                "This response was pickled by jaxgmm 0.2 or earlier, which did not keep what the "
                "Wald form needs. Fit it again."
            )
        form = Affine.of_columns(self.products, self.centre, long_run).form
        columns = np.tensordot(np.linalg.inv(form.triangle.T), self.products, 1)
        residuals = columns - np.tensordot(form.reduction.total, self.squares, 1)
        reduction = form.reduction._replace(variance=Reduction.of(residuals, long_run).variance)
        return Affine(replace(form, reduction=reduction), NoRows(), centred(long_run))

    @property
    def is_exact(self) -> bool:
        """As the shock's response to itself is on impact."""
        return not self.products[-1].any()

    @property
    def pilot(self) -> Pilot:
        """An exact fit has no scores, and then any series serves a bandwidth rule."""
        return Pilot(self.products[0 if self.is_exact else -1])

    def with_leverage(self) -> "HorizonRegression":
        if self.leverage is None:
            return self
        return replace(self, products=self.products * inflation(self.leverage), leverage=None)

    @property
    def shares(self) -> Array:
        """Each observation's part (terms, observations) in the information about each term."""
        slopes = self.products[:-1]
        inverse = np.linalg.pinv(slopes.sum(-1).T) if self.bread is None else -self.bread
        terms = slice(len(self.estimate))
        return np.einsum("kd,kdn->kn", inverse[terms], slopes[terms])

    @property
    def centre(self) -> Array:
        """(m,). A nuisance parameter is measured from its estimate."""
        return np.append(self.estimate, np.zeros(len(self.products) - 1 - len(self.estimate)))

    def influence(self, long_run: LongRun | None = None) -> Array:
        """(terms, observations), or prepared for a covariance."""
        series = self.products[-1] if self.own_influence is None else self.own_influence
        if long_run is not None:
            series = long_run.preparation(series)
        return series if self.bread is None else self.bread @ series


@dataclass(frozen=True, eq=False)
class Horizon:
    regression: HorizonRegression
    cov: Covariance  # detached, and with its bandwidth pinned
    long_run: LongRun

    @property
    def correction(self) -> Correction:
        return small_sample_correction(self.long_run, self.regression.coefficients)

    def support(self, series: Array) -> Support:
        """For the influence (q, observations) of some of its estimates."""
        coefficients = self.regression.coefficients
        return support_of(series, self.long_run, coefficients, self.factor)

    @property
    def factor(self) -> float:
        """By which its errors' variance exceeds the plain one."""
        return float(self.correction.factor * self.regression.scale)

    def confidence_sets(self, level: float, request: Request) -> list[Inversion]:
        """The set of each term."""
        is_wald = request.method == WaldAR.method
        profiled = self._in_wald_form if is_wald else self._profiled
        request = replace(request, has_own_criterion=is_wald)
        indices = range(len(self.regression.estimate))
        tests = (request.test_for(profiled.criterion, np.array([index])) for index in indices)
        return [invert(profiled, test.tested[0], profiled.ready(test), level) for test in tests]

    @cached_property
    def _profiled(self) -> ProfiledCriterion:
        """Kept with its sets, which a plot asks for again."""
        regression = self.regression
        return self._on(partial(Affine.of_columns, regression.products, regression.centre))

    @cached_property
    def _in_wald_form(self) -> ProfiledCriterion:
        return self._on(self.regression.wald_criterion)

    def _on(self, criterion: Callable[[LongRun], Affine]) -> ProfiledCriterion:
        _, found = definite(
            self.long_run.for_tests(), lambda used: Estimation(criterion(used)), probed
        )
        return ProfiledCriterion(found)

    def moments_at(self, null: Array) -> Array:
        """(d, observations), less one for each nuisance parameter."""
        shift = null - self.regression.estimate
        if self.regression.is_exact:
            shift = np.where(_SAME_AS_FIT.covers(np.abs(shift), scale=null), 0.0, shift)
        terms = len(shift)
        products = self.regression.products
        scores = np.tensordot(shift, products[:terms], 1) + products[-1]
        if len(products) == terms + 1:
            return scores
        return _beyond_nuisance(np.concatenate([products[terms:-1], scores[None]]), self.long_run)


def _beyond_nuisance(columns: Array, long_run: LongRun) -> Array:
    """The combinations of the moments that carry all of Q, at its minimum over m nuisances.

    `columns` (m + 1, d, observations) has the moments' derivatives in those, and then the moments.
    At the minimum, V⁻¹S is orthogonal to what the moments do not explain of those derivatives.
    """
    free = len(columns) - 1
    if not columns[-1].any():
        return columns[-1, free:]
    criterion = Affine.of_columns(columns, np.zeros(free), long_run)
    whitened = criterion.form
    found = Estimation(criterion).minima.in_order().params[0]
    direction = np.append(found, 1) / np.linalg.norm(whitened.triangle @ np.append(found, 1))
    total, _ = whitened.reduction
    cross = whitened.reduction.cross(whitened.triangle @ direction)
    scores = np.tensordot(direction, columns, 1)
    unexplained = total - np.linalg.solve(long_run.variance(scores), scores.sum(-1)) @ cross
    return np.linalg.svd(unexplained).Vh[free:] @ scores


def bind_horizon(
    regression: HorizonRegression, cov: Covariance, by_row: Array | None = None
) -> tuple[Horizon, Array]:
    """The regression under a covariance, and its errors, with NaN for any that cancels.

    Where observations are sums of rows, `by_row` has the variances if those were independent.
    """
    long_run, variance = definite(
        regression.bound(cov),
        lambda long_run: long_run.gram(regression.influence(long_run)),
    )
    check_variances(variance)
    kept = cov.detached(regression.rows).pinned(long_run)
    horizon = Horizon(regression, kept, long_run)
    variances = np.diag(variance)
    if by_row is None:
        by_row = variances_by_row(regression.influence(), long_run)
    is_lost = np.abs(variances) < CANCELLED * by_row
    return horizon, np.sqrt(horizon.correction.factor * np.where(is_lost, np.nan, variances))


def check_variances(cov: Array) -> None:
    if not (np.diag(cov) >= 0).all():
        raise EstimationError(
            "A variance is negative, so the kernel is not positive definite. Use a built-in kernel."
        )


class PathTest(NamedTuple):
    statistic: float
    df: int
    pvalue: float
    concerns: list[str]


@dataclass(frozen=True, eq=False)
class Horizons:
    each: Sequence[Horizon]  # all the horizons of one outcome, and then of the next
    rows: Rows  # of all horizons' observations
    outcomes: int = 1

    @property
    def count(self) -> int:
        return len(self.each) // self.outcomes

    @property
    def cov_df(self) -> float | None:
        """For a joint test."""
        each = [horizon.long_run.references.cov_df for horizon in self.each]
        return min(filter(None, each), default=None)

    def mapped(self, change: Callable[[HorizonRegression], HorizonRegression]) -> "Horizons":
        each = [replace(one, regression=change(one.regression)) for one in self.each]
        return replace(self, each=each)

    def correlation(self, adjusted: Sequence[Adjusted] | None = None) -> Array:
        """Of the estimates, from one covariance for all horizons."""
        if adjusted is None:
            series = [horizon.regression.influence(horizon.long_run) for horizon in self.each]
        else:
            pairs = zip(self.each, adjusted, strict=True)
            series = [horizon.long_run.preparation.spaced(one.residuals) for horizon, one in pairs]
        return self._correlation_of(self._stacked(series))

    def _correlation_of(self, stacked: Array) -> Array:
        variance = _joint_variance(self._long_run(), stacked)
        return rescaled(variance, np.where(np.diag(variance) > 0, np.diag(variance) ** -0.5, 0.0))

    def differences(self, weights: Array) -> Differences:
        """Of the terms, by weights (terms,). Each residual is divided by √(1 - its leverage)."""
        by_outcome = weights.reshape(-1, self.outcomes).T
        blocks = [(one, by_outcome[k // self.count]) for k, one in enumerate(self.each)]
        blocks = [(one, own[None]) for one, own in blocks if own.any()]
        compared = Horizons([one for one, _ in blocks], self.rows)
        values = []
        series = []
        df = []
        for horizon, own in blocks:
            refined = horizon.regression.with_leverage()
            values.append(own @ refined.estimate)
            series.append(own @ refined.influence(horizon.long_run))
            df.append(horizon.support(own @ refined.influence()).df)
        stacked = compared._stacked(series)
        summed = stacked.reshape(-1, self.count, stacked.shape[-1]).sum(0)
        if len(blocks) == self.count:
            pairs = zip(compared.each, series, strict=True)
            variances = [horizon.long_run.gram(part) for horizon, part in pairs]
        else:  # the outcomes' samples may differ
            alike = (Horizons(compared.each[h :: self.count], self.rows) for h in range(self.count))
            pairs_of = zip(alike, summed, strict=True)
            variances = [_joint_variance(one._long_run(), row[None]) for one, row in pairs_of]
        check_variances(np.diag(np.ravel(variances)))
        return Differences(
            values=np.reshape(values, (-1, self.count)).sum(0),
            errors=np.sqrt(np.ravel(variances)),
            correlation=compared._correlation_of(summed),
            df=np.reshape(df, (-1, self.count)).min(0),
        )

    def supports(self) -> tuple[Array, Array]:
        """The bias and the degrees of freedom of each estimate's variance."""
        each = [
            [horizon.support(series[None]) for series in horizon.regression.influence()]
            for horizon in self.each
        ]
        bias, df = np.moveaxis(np.array(each), -1, 0)
        return by_term(bias), by_term(df)

    def support(self, matrix: Array) -> Support:
        """For some combinations (q, estimates) of the estimates."""
        series = [horizon.regression.influence(horizon.long_run) for horizon in self.each]
        coefficients = max(horizon.regression.coefficients for horizon in self.each)
        scale = self.each[0].factor
        return support_of(matrix @ self._stacked(series), self._long_run(), coefficients, scale)

    def test(self, path: Array) -> PathTest:
        """The AR test that stacks every horizon's moments at the null."""
        nulls = path.reshape(-1, len(self.each)).T
        moments = [horizon.moments_at(null) for horizon, null in zip(self.each, nulls, strict=True)]
        totals = by_term([part.sum(-1) for part in moments])
        pairs = list(zip(self.each, moments, strict=True))
        stacked = self._stacked([horizon.long_run.preparation(part) for horizon, part in pairs])
        live = stacked.any(1)  # an exact fit that the path agrees with restricts nothing
        df = int(live.sum())
        long_run = self._long_run()
        concerns = self._check_support(df, long_run)
        statistic = quadratic_form(_joint_variance(long_run, stacked[live]), totals[live])
        if not np.isfinite(statistic):
            raise EstimationError(
                f"The covariance of the joint test's {df} moments is singular. Use fewer horizons "
                "or instruments."
            )
        tested = statistic
        if self.each[0].cov.centres_for_tests:
            centred = [horizon.long_run.for_tests().preparation(part) for horizon, part in pairs]
            tested = quadratic_form(long_run.gram(self._stacked(centred)[live]), totals[live])
        if self.each[0].long_run.preparation.center:
            # Centred, it is a Wald statistic, for which χ² is far too small with many moments.
            long_run = replace(long_run, is_small=True)
        pvalue = long_run.references.of(df).pvalue(tested)
        return PathTest(float(statistic), df, float(pvalue), concerns)

    def adjust(self, names: list[str], covariates: Array) -> list[Adjusted]:
        """For covariates (c, all observations)."""
        alarms = FALSE_ALARMS / len(self.each)
        found = []
        for horizon in self.each:
            regression = horizon.regression
            scale = horizon.factor
            influence = Influence(regression.influence(), horizon.cov, regression.rows, scale)
            found.append(adjust(influence, names, covariates[:, regression.indices], alarms))
        return found

    @property
    def _in_time(self) -> bool:
        return self.each[0].cov.uses_time and self.rows.units is None

    def _joint_cov(self) -> Covariance:
        return self.each[0].cov.joint([horizon.long_run for horizon in self.each])

    def _long_run(self) -> LongRun:
        """For `_stacked` series, which are prepared already."""
        long_run = self._joint_cov().bind(Rows(self.rows.span) if self._in_time else self.rows)
        long_run = replace(long_run, scale=max(horizon.regression.scale for horizon in self.each))
        return with_fallback(long_run, any(horizon.long_run.repair for horizon in self.each))

    def _stacked(self, series: Sequence[Array]) -> Array:
        """Each horizon's prepared series, on the observations or the periods of them all."""
        length = self.rows.span if self._in_time else self.rows.n
        count = len(series[0]) * len(series)
        request = f"The joint covariance of {count:,} estimates"
        check_memory(_JOINT_COPIES * count * (length + count), request, "Use fewer horizons.")
        stacked = np.zeros((len(series[0]), len(series), length))
        for h, (horizon, part) in enumerate(zip(self.each, series, strict=True)):
            if self._in_time:  # counted from the end, since prewhitening loses the first period
                end = horizon.regression.rows.period_of(-1) - self.rows.period_of(0) + 1
                stacked[:, h, end - part.shape[-1] : end] = part
            else:  # a panel's kernel lays out each horizon's rows in its own way
                grid = horizon.long_run.preparation.grid
                stacked[:, h, horizon.regression.indices] = (
                    part if grid is None else part[..., grid.slots]
                )
        flat = stacked.reshape(-1, length)
        if self._in_time or not self.each[0].cov.uses_time:
            return flat
        return replace(self._long_run().preparation, center=False).spaced(flat)

    def _check_support(self, df: int, long_run: LongRun) -> list[str]:
        fewest = min(horizon.regression.rows.n for horizon in self.each)
        pieces = self._joint_cov().bind(self.rows).pieces
        # Only an F reference is still valid with as many moments as pieces.
        room = long_run.references.cov_df or pieces
        if (
            df >= fewest
            or df > min(room, pieces)
            or (df == pieces and long_run.references.is_exact)
        ):
            raise InputError(
                f"The joint test has {df} moments, more than the sample supports: the shortest "
                f"regression has {fewest} observations, and there are about {pieces:.0f} "
                "independent pieces. Use fewer horizons, instruments or HAC lags."
            )
        can_reject = pieces >= ChiSquared(df).critical_value(0.95)
        if can_reject or ceiling_of(self.each[0].long_run) is None:
            return []
        return [
            f"With {df} moments the uncentred statistic cannot exceed about {pieces:.0f}, "
            "so this test cannot reject at 5%."
        ]


def by_term(parts: Sequence[Array | Sequence[float]]) -> np.ndarray:
    """From a vector over terms for each horizon to one in the table's order."""
    return np.array(parts, float).T.ravel()


def _joint_variance(long_run: LongRun, stacked: Array) -> Array:
    used, variance = definite(long_run, lambda long_run: long_run.gram(stacked))
    if used is not long_run:
        warn(*repair_notes(used, "across horizons"))
    return variance
