"""The wild bootstrap: of the Anderson-Rubin statistic in any model, and of a regression's t.

Both flip the signs of the moments under the null, by cluster, by row, or in blocks of periods that
outlast the scores' memory. Each draw gets its own covariance, by the model's own formula. The signs
are the same at every null, so results are reproducible and a set's ends are sharp. A draw that ties
with the sample counts as exceeding it, and so does one that cannot be computed.

With nuisance parameters, a draw of AR is a minimum over a step δ in them. Their Jacobian J is split
into the part B g that the moments explain, and the rest. Only the first part is flipped, so a
draw's moments are w g + (J + (w - 1) B g) δ. Flipping g alone would reject far too often where a
nuisance is weak and endogenous.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from jaxgmm.core.backend import (
    Array,
    Indices,
    backend_of,
    diagonal,
    is_traced,
    namespace,
    transpose,
)
from jaxgmm.core.backend.arrays import RIDGE, symmetric
from jaxgmm.core.backend.linalg import inverse_root, pseudo_inverse, quadratic_form, solve_triangle
from jaxgmm.core.backend.runtime import stage
from jaxgmm.core.checks import WHOLE_NUMBER, counted
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.covariance.flips import Flipped, Flips, ScoreFactors
from jaxgmm.core.covariance.interface import small_sample_correction
from jaxgmm.core.criteria.circle import scan_circle
from jaxgmm.core.criteria.reduction import Reduction, Whitened
from jaxgmm.core.criteria.sphere import affine_minima
from jaxgmm.core.errors import InputError
from jaxgmm.core.estimators.estimation import Estimation
from jaxgmm.core.inference.interface import RobustTest, SimulatedTest, Verdict
from jaxgmm.core.inference.sets import FAR_UNDER
from jaxgmm.core.inference.support import persistence_of
from jaxgmm.core.solvers.newton import newton
from jaxgmm.core.solvers.solution import Bounds, Derivatives, Solution, Tolerance, finite_or_inf

_BLOCK_LENGTH = 5  # over 1 - ρ: the periods in a block
_FEWEST_BLOCKS = 8
_MOST_BLOCKS = 64  # past this, longer blocks cost no power
_TOO_SHORT = 2  # times a block; a longer memory gets a warning
_TIED_DRAW = 1e-7  # relative
_NO_SHARE = 1e-6  # of the rows' variance, where the covariance does not see a constant
_REDUCTION_COPIES = 4  # of a draw's reduction, that its search holds
_STEPS_PER_DRAW = 12  # of a draw's search over several nuisance parameters
# With so many draws expected in a tail, a p-value outside these multiples of the test's size is on
# the wrong side of it with a chance under 1e-6.
_IN_A_TAIL = 30
_IN_DOUBT = (0.2, 2.2)
_NEAR_ENOUGH = Tolerance(relative=1e-3, absolute=1e-3)


@dataclass(frozen=True)
class WildBootstrap(RobustTest):
    # From `ready_for`.
    flips: Any = field(default=None, compare=False)
    flipped: Any = field(default=None, compare=False)  # gives some scores under any signs
    memory: Any = field(default=0.0, compare=False)  # the periods that a block should have

    critical = "bootstrap"
    resamples = True

    def _with_flips(self, estimation: Estimation) -> Self:
        criterion = estimation.criterion
        long_run = criterion.long_run
        if long_run.parts is None:
            raise InputError(
                f"The wild bootstrap cannot flip {long_run.why_no_parts} Or use method='qlr', or "
                "method='ar' with a tabulated critical value."
            )
        codes, size, count, are_periods = long_run.parts
        backend = backend_of(estimation.anchor)
        memory = 0.0
        if are_periods:
            rho, _, _ = persistence_of(criterion.rows.scores(estimation.anchor), long_run)
            bandwidth = 1.0 if long_run.bandwidth is None else long_run.bandwidth
            memory = backend.xp.maximum(_BLOCK_LENGTH / (1 - rho), bandwidth)
            count = (size // memory).clip(min(_FEWEST_BLOCKS, size), _MOST_BLOCKS).astype(int)
            codes = codes * count // size
            size = min(_MOST_BLOCKS, size) if is_traced(count) else int(count)
        flips = Flips(long_run, codes, size, count, *self.sampling, backend)
        return replace(self, flips=flips, memory=memory)

    @property
    def _block(self) -> float:
        """Its periods."""
        return self.flips.long_run.parts.size / self.flips.count

    @property
    def _groups(self) -> str:
        flips = self.flips
        if self.memory:
            return f"{flips.count} blocks of about {counted(round(self._block), 'period')}"
        return f"{flips.count:,} {flips.long_run.unit_name}"

    def facts(self) -> list[tuple[str, str]]:
        flips = self.flips
        draws = f"{flips.reps:,} patterns of signs for {self._groups}, from seed {flips.seed}"
        if flips.is_complete:
            draws = f"all {flips.draws:,} patterns of signs for {self._groups}"
        return [*super().facts(), ("Draws", draws)]

    def concerns(self, level: float) -> list[str]:
        flips = self.flips
        concerns = []
        if self.memory > _TOO_SHORT * self._block:
            concerns.append(
                f"The scores' memory calls for blocks of {self.memory:.0f} periods, and the sample "
                f"has room only for {self._groups}. So even the bootstrap may reject far too "
                "often. Add lags as controls, or difference the series."
            )
        cause, least, remedy = f"{flips.reps} draws", 1 / flips.draws, "Raise reps."
        if flips.is_complete:
            cause, least = self._groups, 2 * least
            remedy = "Use more of them, or a lower confidence level, such as 0.8."
        if least > 1 - level + WHOLE_NUMBER:
            concerns.append(
                f"With only {cause}, the bootstrap's p-value is never under {least:.3g}. So it "
                f"cannot reject at {100 * (1 - level):.3g}%, whatever the data. {remedy}"
            )
        return concerns

    def describe_cutoff(self, level: float) -> str:
        return "bootstrapped at each value"

    def _counting(self, values: Array, statistic: Array) -> Array:
        """The draws' values, with infinity for those that always count, and -inf for spare ones."""
        flips = self.flips
        xp = namespace(values, statistic)
        number = np.arange(len(values))
        is_tied = xp.abs(values - statistic) <= _TIED_DRAW * xp.abs(statistic)
        is_reversed = flips.is_complete & (number == flips.draws - 1)
        is_own = (number == 0) | (is_reversed & self._is_symmetric)
        values = xp.where(is_tied | is_own, np.inf, finite_or_inf(values))
        return xp.where(number < flips.draws, values, -np.inf)

    @property
    def _is_symmetric(self) -> bool:
        """Whether the draw with all signs reversed counts as the sample's own."""
        return True

    def _share_reaching(self, values: Array, statistic: Array) -> Array:
        share = (self._counting(values, statistic) >= statistic).sum() / self.flips.draws
        return namespace(statistic).where(namespace(statistic).isfinite(statistic), share, np.nan)

    def _needed(self, size: float) -> Any:
        """How many draws must reach the statistic for a test of this size to accept."""
        xp = namespace(self.flips.count)
        return xp.floor(size * self.flips.draws + WHOLE_NUMBER).astype(int) + 1

    def _quantile(self, values: Array, statistic: Array, size: float) -> Array:
        """The highest statistic that is accepted."""
        return namespace(values).sort(self._counting(values, statistic))[-self._needed(size)]


# The Anderson-Rubin test


@dataclass(frozen=True)
class BootstrapAR(WildBootstrap, SimulatedTest):
    method = "ar"
    name = "Anderson-Rubin"

    @property
    def df(self) -> int:
        return self.excess + len(self.tested)

    def ready_for(self, estimation: Estimation) -> RobustTest:
        criterion = estimation.criterion
        rows = criterion.rows
        test = self._with_flips(estimation)
        flips = test.flips

        def at_point(theta: Array) -> Flipped:
            return flips.family(lambda _: rows.flippable(theta, flips), 1)(np.ones(1))

        if criterion.affine_form() is None:
            return replace(test, flipped=at_point)

        # Affine moments are flipped at p + 1 points, about a standard error apart.
        centre = estimation.anchor
        xp = namespace(centre)
        there = criterion.linearized(centre)
        steps = 1 / xp.linalg.norm(inverse_root(there.variance) @ there.jacobian, axis=0)
        steps = xp.where(xp.isfinite(steps), steps, 1.0)
        family = flips.family(
            lambda weights: rows.flippable(centre + weights[1:] * steps, flips), self.size + 1
        )

        def combined(theta: Array) -> Flipped:
            shifts = (theta - centre) / steps
            return family(xp.concatenate([1 - shifts.sum(keepdims=True), shifts]))

        return replace(test, flipped=combined)

    def __call__(self, estimation: Estimation, at: Solution) -> Verdict:
        pvalues = [
            self._share_reaching(self._draws(estimation, one, None), one.value)
            for one in map(at.take, range(len(at.value)))
        ]
        return Verdict(at.value, namespace(at.value).stack(pvalues))

    def critical_value(self, estimation: Estimation, at: Solution, level: float) -> Array:
        return self._quantile(self._draws(estimation, at, 1 - level), at.value, 1 - level)

    def _draws(self, estimation: Estimation, at: Solution, size: float | None) -> Array:
        """Each draw's statistic, or a bound on it where that leaves the answer as it is.

        The answer is the p-value, or with a `size` the critical value. A draw's Q at δ = 0 is such
        a bound, so on known arrays most draws need no search.
        """
        flips = self.flips
        patterns = flips.patterns
        flipped = self.flipped(at.params)
        entries = flipped.entries

        def unmoved(signs: Array) -> Array:
            total, variance, _ = flipped.covariances(signs)
            return quadratic_form(variance, total)

        with stage("bootstrap"):
            if not len(self.free):
                return flips.each(unmoved, patterns, entries)
            minima = _nuisance_minima(estimation, at.params, self.free, flipped)
            entries += _REDUCTION_COPIES * ((len(self.free) + 1) * self.moments) ** 2
            if is_traced(at.value):
                return flips.each(minima, patterns, entries)

            values = finite_or_inf(flips.each(unmoved, patterns, entries))
            is_bound = np.ones(len(values), bool)
            while True:
                if size is None:
                    due = np.flatnonzero(is_bound & (values >= at.value * (1 - _TIED_DRAW)))
                else:
                    needed = self._needed(size)
                    highest = np.argsort(-values, kind="stable")
                    due = highest[: 2 * needed][is_bound[highest[: 2 * needed]]]
                    due = due if is_bound[highest[:needed]].any() else due[:0]
                if not len(due):
                    return values
                values[due] = np.fmin(values[due], flips.each(minima, patterns[due], entries))
                is_bound[due] = False


def _nuisance_minima(
    estimation: Estimation, theta: Array, free: Indices, flipped: Flipped
) -> Callable[[Array], Array]:
    """From signs (batch, groups) to each draw's least Q over a step in the free parameters."""
    criterion = estimation.criterion
    long_run = criterion.long_run
    scores = criterion.rows.scores(theta)
    xp = namespace(scores)
    d = len(scores)
    slopes = [slope for k, slope in enumerate(criterion.rows.slopes(theta)) if k in free]
    columns = xp.stack([*slopes, scores])
    k = len(columns)

    # Column i of a draw is fixed_i + loadings_i times the flipped moments.
    loadings = xp.concatenate([_explained(columns, long_run), np.eye(d)[None]])
    observed = ScoreFactors.of(columns, long_run)
    parts = observed.total[..., None], observed.left, observed.right
    total, left, right = (part - loadings @ part[-1:] for part in parts)
    to_basis, root = _even_basis(observed, long_run)

    def in_basis(part: Array) -> Array:
        mixed = (to_basis @ part.reshape(k, -1)).reshape(part.shape)
        return (root[None] @ mixed).reshape(k * d, -1)

    loadings, total, left, right = map(in_basis, (loadings, total, left, right))
    fixed_variance = symmetric(long_run.scale * left @ right.T)
    triangle = solve_triangle(to_basis.T, xp.eye(k))
    bounds = criterion.bounds.take(free)

    def minima(signs: Array) -> Array:
        sums, variance, cross = flipped.covariances(signs, left)
        half = (cross + loadings[None] @ variance / 2) @ loadings.T
        totals = (total.T + sums @ loadings.T).reshape(-1, k, d)
        reduction = Reduction.from_gram(totals, fixed_variance[None] + half + transpose(half))
        return _least(reduction, triangle, theta[free], bounds)

    return minima


def _explained(columns: Array, long_run: LongRun) -> Array:
    """B (m, d, d): from the regression of each slope on the moments and on a constant."""
    xp = namespace(columns)
    preparation = long_run.preparation
    k, d, n = columns.shape
    constant = xp.ones((1, n)) if preparation.weights is None else preparation.weights[None]
    gram = long_run.gram(preparation.spaced(xp.concatenate([columns.reshape(-1, n), constant])))
    with_constant = gram[:-1, -1]
    gram = gram[:-1, :-1] - xp.outer(with_constant, with_constant) / (gram[-1, -1] + _NO_SHARE)
    return (gram[:-d, -d:] @ pseudo_inverse(gram[-d:, -d:])).reshape(k - 1, d, d)


def _even_basis(observed: ScoreFactors, long_run: LongRun) -> tuple[Array, Array]:
    """Lower triangles that make the sample's own columns orthonormal, and its moments."""
    total, left, right = observed
    xp = namespace(left)
    root = inverse_root(symmetric(long_run.covariance(left[-1], right[-1])))
    left, right = ((root[None] @ part).reshape(len(part), -1) for part in (left, right))
    means = total @ root.T / long_run.n**0.5  # so that a constant slope has a length too
    metric = symmetric(long_run.scale * left @ right.T) + means @ means.T
    sizes = xp.where(diagonal(metric) > 0, diagonal(metric), 1.0)
    to_basis = inverse_root(metric + xp.diag(RIDGE * sizes))
    return xp.where(xp.isfinite(to_basis).all(), to_basis, xp.diag(sizes**-0.5)), root


def _least(reduction: Reduction, triangle: Array, origin: Array, bounds: Bounds) -> Array:
    """One step is searched globally. Several go down from zero, which errs towards accepting."""
    xp = namespace(reduction.total)
    batch = len(reduction.total)
    origins = xp.broadcast_to(origin, (batch, len(origin)))
    if len(origin) == 1:
        whitened = Whitened(reduction, xp.broadcast_to(triangle, (batch, *triangle.shape)))
        return affine_minima(whitened, origins, np.arange(1), bounds, scan_circle).value.min(1)
    chain = triangle[None, :, :-1]

    def in_steps(steps: Array, rows: Array) -> Derivatives:
        directions = steps @ chain[0].T + triangle[None, :, -1]
        value, gradient, hessian = reduction.take(rows).derivatives(directions)
        return Derivatives(value, gradient @ chain[0], transpose(chain) @ hessian @ chain)

    room = (bounds.lower - origin)[None], (bounds.upper - origin)[None]
    return newton(
        in_steps, 0.0 * origins, *room, steps=_STEPS_PER_DRAW, precision=_NEAR_ENOUGH
    ).value


# The t test


@dataclass(frozen=True)
class BootstrapT(WildBootstrap):
    """The restricted bootstrap of OLS, with a symmetric p-value, and of 2SLS, with equal tails.

    The latter is Davidson and MacKinnon's (2010) WRE. It regresses x on the instruments and the
    residual under the null, and rebuilds x from the instruments' part and the flipped rest.
    """

    equation: Any = field(default=None, compare=False)  # from `ready_for`

    method = "t"
    name = "t"
    is_default = True

    @property
    def df(self) -> int:
        return 1

    @property
    def title(self) -> str:
        return "wild bootstrap t"

    @property
    def _is_symmetric(self) -> bool:
        return bool(self.equation.is_least_squares)

    def ready_for(self, estimation: Estimation) -> RobustTest:
        equation = estimation.criterion.rows.equation
        if equation is None or self.size > 1:
            raise InputError(
                "method='t' tests one coefficient of iv() with controls='partial': any in OLS, or "
                "that of the only endogenous regressor. Use method='auto', which suits any model."
            )
        test = self._with_flips(estimation)
        flips = test.flips
        series = equation.variables
        if not equation.is_least_squares:
            series = np.concatenate([series, equation.instruments])
        family = flips.family(
            lambda weights: equation.products(weights @ series, flips), len(series)
        )
        return replace(test, flipped=family, equation=equation)

    def statistic(self, estimation: Estimation, at: Solution) -> Array:
        equation = self.equation
        long_run = estimation.criterion.long_run
        fit = equation.regression()
        loadings = np.linalg.pinv(equation.jacobian)
        variance = loadings @ long_run.variance(equation.scores(fit.estimate)) @ loadings.T
        factor = small_sample_correction(long_run, equation.coefficients).factor
        return (fit.estimate - at.params[:, 0]) / np.sqrt(factor * variance[0, 0])

    def __call__(self, estimation: Estimation, at: Solution) -> Verdict:
        pvalues = [self._pvalue(self._tails(theta)) for theta in at.params]
        return Verdict(self.statistic(estimation, at), np.array(pvalues))

    def excess_of_curve(self, estimation: Estimation, at: Solution, level: float) -> Array:
        """A few draws settle the values that are far from a set's ends."""
        size = 1 - level
        sides = 1 if self._is_symmetric else 2
        reps = min(self.flips.reps, round(_IN_A_TAIL * sides / size))
        rough = replace(self, flips=replace(self.flips, reps=reps))

        def margin(theta: Array) -> float:
            tails = rough._tails(theta)
            if _IN_DOUBT[0] < rough._pvalue(tails) / size < _IN_DOUBT[1]:
                return self._margin(self._tails(theta), size)
            return rough._margin(tails, size)

        return np.array([margin(theta) for theta in at.params])

    def _pvalue(self, tails: list[Array]) -> Array:
        return np.minimum(len(tails) * min(self._share_reaching(t, t[0]) for t in tails), 1.0)

    def _margin(self, tails: list[Array], size: float) -> float:
        """Of t over its critical value. asinh keeps it moderate where t is huge."""
        pairs = [(own[0], self._quantile(own, own[0], size / len(tails))) for own in tails]
        return np.max([np.arcsinh(t) - np.arcsinh(min(c, abs(t) + FAR_UNDER)) for t, c in pairs])

    def _tails(self, theta: Array) -> list[Array]:
        """Each draw's |t|, or its t and minus that. The first draw is the sample itself."""
        with stage("bootstrap"):
            ratios = self._ratios(theta)
        return [np.abs(ratios)] if self.equation.is_least_squares else [ratios, -ratios]

    def _ratios(self, theta: Array) -> Array:
        equation = self.equation
        flips = self.flips
        z = equation.instruments
        # The regressor and the residual, as weights on the equation's two variables.
        x = -equation.triangle[:, 0]
        u = equation.point(theta)
        first_stage = x @ equation.total
        rest = None
        if equation.is_least_squares:
            residuals = self.flipped(u)
        else:
            explained = u @ equation.total
            beyond = (x @ u - first_stage @ explained) / (u @ u - explained @ explained)
            first_stage = first_stage - beyond * explained
            residuals = self.flipped(np.append(u, np.zeros(len(z))))
            rest = self.flipped(np.append(x, -first_stage))
        fitted = ScoreFactors.of((z * (first_stage @ z))[None], flips.long_run)

        def ratios(signs: Array) -> Array:
            errors = residuals.factors(signs)
            regressor = fitted
            if rest is not None:
                regressor = ScoreFactors(*map(np.add, fitted, rest.factors(signs)))
            slopes = regressor.total
            numerator = (slopes * errors.total).sum(1)
            shift = (numerator / (slopes**2).sum(1))[:, None, None]
            left, right = (
                slopes[:, None] @ (own - shift * other)
                for own, other in zip(errors[1:], regressor[1:], strict=True)
            )
            return numerator / np.sqrt((left * right).sum((1, 2)))

        return flips.each(ratios, flips.patterns, 4 * fitted.left.size)
