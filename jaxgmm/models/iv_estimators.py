"""The estimators of a linear model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxgmm.core.affine import Affine
from jaxgmm.core.backend import Array
from jaxgmm.core.backend.linalg import inverse_root
from jaxgmm.core.errors import LOCAL_MINIMUM, NOT_FINITE, SUCCESS, UNIDENTIFIED
from jaxgmm.core.estimators import Estimate, bread_of, conclude, iterate, sandwich
from jaxgmm.core.linear import Linear, OnRows, follow
from jaxgmm.core.long_run import LongRun
from jaxgmm.core.newton import Solution
from jaxgmm.core.optimizers import descend
from jaxgmm.core.search import best, grouped
from jaxgmm.inversion.surface import Surface

_PARTIALLED = (
    "{cause}, as happens with a dummy that marks very few rows. So the controls were "
    "partialled out first, and their coefficients come from least squares given the others."
)


class Outcome(NamedTuple):
    estimate: Estimate
    variances: list[Array]  # that the estimate rests on
    concerns: list[str]


@dataclass(eq=False)
class Task:
    linear: Linear
    controls: int
    long_run: LongRun
    affine: Callable[[tuple[int, ...]], Affine]  # the reduction in some of the parameters
    is_small: bool
    refreeze: Callable[[Array], LongRun]

    def estimate(self, method: str, root: Array, optimizer: Any) -> Outcome:
        linear, size = self.linear, len(self.linear.variables) - 1
        everything, first = tuple(range(size)), linear.weighted(root)
        exact = len(linear.instruments) == size
        reduces = (
            method == "cue"
            and not exact
            and (self.is_small or self.long_run.var is not None or optimizer is not None)
        )
        criterion = self.affine(everything) if reduces else OnRows(linear, self.long_run)
        summary = criterion.summary(first.params)
        if method == "onestep" or exact:
            estimate = conclude("onestep", first, summary, root, None)
            if not exact and not np.isfinite(estimate.statistic):
                estimate = estimate._replace(
                    statistic=self._partialled("onestep", first)[0].statistic
                )
            return Outcome(estimate, [summary[2]], [])
        if _is_singular(summary[2]):
            return self._fall_back(
                method, first, "The covariance of all the moments is singular", [summary[2]]
            )
        found = linear.weighted(inverse_root(summary[2]))
        if method == "iterated":
            found = iterate(criterion.summary, lambda root, _: linear.weighted(root), found)
        elif method == "cue":
            found = self._cue(criterion, found, optimizer)
        final = criterion.summary(found.params)
        if (
            self.controls
            and optimizer is None
            and (found.status != SUCCESS or self._ran_away(found.params))
        ):
            return self._fall_back(
                method, first, "The controls' coefficients ran away", [summary[2]]
            )
        return Outcome(conclude(method, found, final, root, summary[2]), [summary[2], final[2]], [])

    def _endogenous(self) -> Surface:
        inner = tuple(range(self.controls, len(self.linear.variables) - 1))
        return Surface.unbounded(self.affine(inner), self.long_run)

    def _cue(self, criterion: Affine | OnRows, two_step: Solution, optimizer: Any) -> Solution:
        """Global in the endogenous coefficients, through the partialled model, and local in the
        rest.
        """
        surface = self._endogenous()
        values = surface.criterion.values(surface.minima)
        distinct = np.append(True, np.diff(values) > 1e-6) & (values <= 1.5 * values[0] + 5)
        distinct[0] = True
        offset = two_step.params - self.linear.with_controls(two_step.params[self.controls :])
        starts = np.array(
            [self.linear.with_controls(rest) + offset for rest in surface.minima[distinct]]
        )
        found = Solution(
            *(part[0] for part in best(grouped(follow(criterion, self.linear, starts), 1)))
        )
        if optimizer is None:
            return found
        assert isinstance(criterion, Affine)
        bounds, rows = (
            Surface.unbounded(criterion, self.long_run).bounds,
            self.linear.variables.shape[1],
        )
        theirs = descend(criterion, optimizer, two_step.params, None, bounds, rows)
        missed = theirs.status == SUCCESS and theirs.value > found.value + 1e-3
        return theirs._replace(status=LOCAL_MINIMUM) if missed else theirs

    def _ran_away(self, theta: Array) -> bool:
        """Whether the controls move some row's fit by more than any least-squares residual."""
        plain = self.linear.residual(self.linear.with_controls(theta[self.controls :]))
        return not abs(self.linear.residual(theta) - plain).max() <= abs(plain).max()

    def _partialled(self, method: str, first: Solution) -> tuple[Estimate, Array]:
        linear = self.linear.partialled(self.controls)
        first = first._replace(params=first.params[self.controls :])
        criterion = OnRows(linear, self.refreeze(linear.scores(first.params)))
        variance = criterion.summary(first.params)[2]
        found = first if method == "onestep" else linear.weighted(inverse_root(variance))
        if method == "iterated":
            found = iterate(criterion.summary, lambda root, _: linear.weighted(root), found)
        elif method == "cue":
            surface = self._endogenous()
            assert isinstance(surface.criterion, Affine)
            found = Solution(
                *(part[0] for part in follow(surface.criterion, linear, surface.minima[:1]))
            )
        root = np.eye(len(linear.instruments))
        return conclude(method, found, criterion.summary(found.params), root, variance), variance

    def _fall_back(
        self, method: str, first: Solution, cause: str, variances: list[Array]
    ) -> Outcome:
        inner, _ = self._partialled(method, first)
        if inner.status == NOT_FINITE:
            return Outcome(inner, variances, [])
        count, linear = self.controls, self.linear
        theta = linear.with_controls(inner.params)
        # The controls' own moments hold exactly, and the rest are combined as in the
        # partialled fit.
        selector = np.zeros((len(theta), len(linear.instruments)))
        selector[:count, :count] = np.eye(count)
        selector[count:, count:] = inner.bread / np.linalg.norm(inner.bread, axis=1, keepdims=True)
        bread = bread_of(linear.jacobian, selector)[0]
        variance = self.long_run.variance(
            linear.scores(first.params if method == "twostep" else theta)
        )
        estimate = Estimate(theta, sandwich(bread, variance), inner.statistic, inner.status, bread)
        return Outcome(estimate, [*variances, variance], [_PARTIALLED.format(cause=cause)])


def _is_singular(variance: Array) -> bool:
    """The instruments are orthonormal, so the eigenvalues can be compared."""
    values = np.linalg.eigvalsh(variance)
    return bool(values[0] <= 1e-13 * values[-1])


def classical(linear: Linear, controls: int, method: str, root: Array, scale: float) -> Outcome:
    """Under homoskedasticity: 2SLS, or LIML with the k-class covariance. J is Sargan's."""
    moments, rows = linear.instruments.shape
    root = root if method == "onestep" else np.eye(moments)
    found, is_liml = linear.weighted(root), method == "cue" and moments >= len(linear.variables)
    if is_liml:
        inner = linear.partialled(controls)
        shares, directions = np.linalg.eigh(inner.total @ inner.total.T)
        coefficients = np.linalg.solve(inner.triangle, directions[:, 0])
        found = found._replace(params=linear.with_controls(coefficients[:-1] / coefficients[-1]))
    point = linear.point(found.params)
    variance = scale * point @ point / rows
    estimate = conclude(
        method,
        found,
        (point @ linear.total, linear.jacobian, variance * np.eye(moments)),
        root,
        variance * np.eye(moments),
    )
    if is_liml and estimate.status != UNIDENTIFIED:
        kappa, slopes = 1 / (1 - shares[0]), linear.total[:-1]
        middle = np.linalg.inv((1 - kappa) * np.eye(len(slopes)) + kappa * slopes @ slopes.T)
        estimate = estimate._replace(
            cov=variance * sandwich(np.linalg.inv(linear.triangle[:-1, :-1]), middle)
        )
    return Outcome(estimate, [], [])


def misspecified_influence(linear: Linear, root: Array, theta: Array, two_stage: bool) -> Array:
    """Each row's effect on the solution of J'A S = 0, when S does not vanish."""
    weight, slopes, residual = root.T @ root, linear.total[:-1], linear.residual(theta)
    fitted = slopes @ weight @ linear.instruments
    violation = linear.point(theta) @ linear.total @ weight @ linear.instruments
    rows = fitted * residual + linear.variables[:-1] * violation
    if two_stage:  # its weight is estimated too
        rows -= fitted * violation
    return -np.linalg.solve(
        linear.triangle[:-1, :-1], np.linalg.solve(slopes @ weight @ slopes.T, rows)
    )
