"""One-step, two-step and iterated GMM, and the CUE.

Each estimator says which of an `Estimation`'s steps is its estimate, which weight it ends with, and
what its errors are. Weights are held as roots R, with R'R the weight, and `weight_root` reads a
user's.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array, backend_of, diagonal, is_traced, namespace
from jaxgmm.core.backend.linalg import apply, inverse_root, rescaled, sandwich
from jaxgmm.core.checks import listing, numeric
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.covariance.interface import repaired
from jaxgmm.core.criteria.linearization import Bread, Linearization
from jaxgmm.core.errors import NOT_CONVERGED, NOT_FINITE, UNIDENTIFIED, InputError
from jaxgmm.core.estimators.estimation import Estimation
from jaxgmm.core.solvers.solution import Solution

_MOST_ITERATIONS = 500
# Standard errors; an iteration that stops gaining below this has met rounding.
_SETTLED_ESTIMATE = 1e-6
_FITTED_EXACTLY = 1e-6  # of a moment's own error; with less left, the estimate sets it to zero
_NEGATIVE_ZERO = 1e-13  # of its terms: how far rounding can take a variance of zero below that

# For the weight scaled to a unit diagonal.
ASYMMETRY = 1e-6  # that a computed inverse may have
_NEGATIVE_IN_WEIGHT = -1e-10  # an eigenvalue that is not a rounded zero


class Estimate(NamedTuple):
    params: Array  # (p,)
    cov: Array  # (p, p)
    statistic: Array  # Hansen's J
    status: Array
    bread: Array  # (p, d): the estimate's error is -bread @ (the moments' sum)
    there: Linearization  # at the estimate
    through_weight: Array | None = None  # (p, d): what an estimated weight adds to the bread

    @property
    def loadings(self) -> Array:
        """The bread, with any such addition."""
        return self.bread if self.through_weight is None else self.bread + self.through_weight

    @property
    def sandwich(self) -> Array:
        """`cov` with V at the estimate, and with no mark on what is not identified."""
        return sandwich(self.bread, self.there.variance)


class Estimator(ABC):
    title: str
    is_efficient = True
    keeps_first_step = False  # whether the estimate moves with the first step's
    weight_label: str | None = None  # for the first step's weight, if the estimate depends on it
    minimizes_q = False  # and not the criterion under a fixed weight
    takes_optimizer = True
    may_run_away = True  # to where a rare dummy's coefficient is huge
    statistic_name: str | None = None  # of what stands in for Hansen's J

    def check(self, long_run: LongRun) -> None:  # noqa: B027  (most suit every covariance)
        """Refuse a covariance that it does not suit."""

    @abstractmethod
    def solve(self, estimation: Estimation) -> Solution: ...

    @abstractmethod
    def final_root(self, estimation: Estimation, theta: Array) -> Array | None:
        """The fixed weight under which the estimate θ is the minimum, or None for Q itself."""

    def rivals(self, estimation: Estimation) -> Solution | None:
        """The local minima (starts,) among which `solve` has chosen, as far as they are known."""
        return estimation.second_minima

    def misfit(self, estimation: Estimation, thetas: Array) -> Array:
        """The statistic by which those compare, at some points (batch, p)."""
        return estimation.criterion.values(thetas)

    def rests_on(self, estimation: Estimation, estimate: Estimate) -> Array:
        """The matrices that must be positive definite: by default, V at both steps."""
        return namespace(estimate.cov).stack(
            [estimation.at_first.variance, estimate.there.variance]
        )

    def estimate(self, estimation: Estimation) -> Estimate:
        return self.conclude(estimation, self.solve(estimation))

    def conclude(self, estimation: Estimation, found: Solution) -> Estimate:
        """Standard errors and J at a solution."""
        there = estimation.criterion.linearized(found.params)
        variance = self._variance(estimation, there)
        root = estimation.criterion.efficient_root(variance)
        statistic = (apply(root, there.total) ** 2).sum()
        return estimate_at(found, there, there.bread(root), variance, statistic)

    def _variance(self, estimation: Estimation, there: Linearization) -> Array:
        """The V of an efficient estimator's errors."""
        return there.variance


class OneStep(Estimator):
    title = "One-step GMM"
    is_efficient = False
    weight_label = "Weight"

    def solve(self, estimation: Estimation) -> Solution:
        return estimation.first

    def rivals(self, estimation: Estimation) -> Solution:
        return estimation.first_minima

    def final_root(self, estimation: Estimation, theta: Array) -> Array:
        return estimation.first_root

    def rests_on(self, estimation: Estimation, estimate: Estimate) -> Array:
        return estimate.sandwich

    def conclude(self, estimation: Estimation, found: Solution) -> Estimate:
        criterion = estimation.criterion
        there = criterion.linearized(found.params)
        # Only an efficient weight gives a χ², so J is taken after one linearised efficient step.
        variance = repaired(
            criterion.long_run,
            there.variance,
            lambda: estimation.criterion.rows.scores(found.params),
        )
        statistic = there.efficient_j(criterion.efficient_root(variance))
        return estimate_at(
            found, there, there.bread(estimation.first_root), there.variance, statistic
        )


class TwoStep(Estimator):
    title = "Two-step GMM"
    keeps_first_step = True
    weight_label = "First weight"

    def solve(self, estimation: Estimation) -> Solution:
        return estimation.second

    def final_root(self, estimation: Estimation, theta: Array) -> Array:
        return estimation.second_root

    def rests_on(self, estimation: Estimation, estimate: Estimate) -> Array:
        return estimation.at_first.variance

    def _variance(self, estimation: Estimation, there: Linearization) -> Array:
        return estimation.at_first.variance  # as in Stata's ivreg2


class _Iteration(NamedTuple):
    found: Solution
    change: Array  # in standard errors
    former_change: Array
    number: Array


class Iterated(Estimator):
    title = "Iterated GMM"

    def solve(self, estimation: Estimation) -> Solution:
        """Update the weight until the estimate stops moving."""
        backend = backend_of(estimation.second.params)
        xp = backend.xp
        precision = estimation.search.precision

        def step(state: _Iteration) -> _Iteration:
            before = state.found.params
            there = estimation.criterion.linearized(before)
            root = inverse_root(there.variance)
            found = estimation.search.weighted(
                estimation.criterion, root, before, scans=False
            ).take(0)
            change = xp.linalg.norm(root @ there.jacobian @ (found.params - before))
            # Where V has no root the iteration stays, so that the fit can see that V.
            found = found._replace(params=xp.where(xp.isfinite(root).all(), found.params, before))
            return _Iteration(_for_a_loop(found), change, state.change, state.number + 1)

        def running(state: _Iteration) -> Array:
            at_rounding = (state.change < _SETTLED_ESTIMATE) & (state.change >= state.former_change)
            return (state.change > precision) & ~at_rounding & (state.number < _MOST_ITERATIONS)

        unknown = xp.asarray(np.float64(np.inf))
        start = _Iteration(_for_a_loop(estimation.second), unknown, unknown, xp.zeros((), int))
        end = backend.while_loop(running, step, start)
        settled = end.change <= max(precision, _SETTLED_ESTIMATE)
        return end.found._replace(status=xp.where(settled, end.found.status, NOT_CONVERGED))

    def final_root(self, estimation: Estimation, theta: Array) -> Array:
        return inverse_root(estimation.criterion.linearized(theta).variance)


class ContinuouslyUpdated(Estimator):
    title = "CUE"
    minimizes_q = True

    def solve(self, estimation: Estimation) -> Solution:
        return estimation.search.cue(estimation)

    def rivals(self, estimation: Estimation) -> Solution | None:
        return estimation.search.rivals(estimation)

    def final_root(self, estimation: Estimation, theta: Array) -> None:
        return None


ONE_STEP = OneStep()
ESTIMATORS = {
    "cue": ContinuouslyUpdated(),
    "twostep": TwoStep(),
    "iterated": Iterated(),
    "onestep": ONE_STEP,
}


def _for_a_loop(found: Solution) -> Solution:
    """A loop's state must keep its types, and a status may be weakly typed."""
    return found._replace(status=found.status.astype(int))


def estimate_at(
    found: Solution, there: Linearization, bread: Bread, variance: Array, statistic: Array
) -> Estimate:
    xp = namespace(variance, found.params)
    plain = sandwich(bread.matrix, variance)
    terms = apply(xp.abs(bread.matrix), xp.sqrt(xp.abs(diagonal(variance)))) ** 2
    is_sound = xp.isfinite(plain).all() & (diagonal(plain) >= -_NEGATIVE_ZERO * terms).all()
    status = found.flagged(bread.unidentified.any(), UNIDENTIFIED).status
    status = xp.where(is_sound, status, NOT_FINITE)
    cov = bread.cov(variance)
    return Estimate(found.params, cov, statistic, status, bread.matrix, there)


class MomentFit(NamedTuple):
    means: Array  # (d,), at the estimate
    errors: Array  # (d,): of those means, given that the estimate has been fitted to them
    sensitivity: Array  # (p, d): the estimate's derivative in the means


def moment_fit(estimate: Estimate, n: int, to_user: Array | None = None) -> MomentFit:
    """The user's moments are `to_user` (d, d) times the criterion's."""
    total, jacobian, variance = estimate.there
    bread = estimate.bread
    if to_user is not None:
        total = to_user @ total
        jacobian = to_user @ jacobian
        variance = to_user @ variance @ to_user.T
        bread = np.linalg.solve(to_user.T, bread.T).T
    left = np.eye(len(total)) - jacobian @ bread
    squares = ((left @ variance) * left).sum(1)
    errors = np.sqrt(np.where(squares > _FITTED_EXACTLY**2 * np.diag(variance), squares, 0.0))
    is_identified = np.isfinite(np.diag(estimate.cov))
    return MomentFit(total / n, errors / n, np.where(is_identified[:, None], -n * bread, np.nan))


def weight_root(weight: Any, labels: Sequence[Any], name: str = "weight") -> Array:
    """R with R'R = weight, for any positive semi-definite weight of moments with these labels."""
    moments = len(labels)
    if hasattr(weight, "reindex"):
        weight = in_order(weight, labels, "weight")
    if isinstance(weight, str):
        raise InputError(f"weight={weight!r} must be a matrix, such as numpy.eye({moments}).")
    weight = numeric(weight, "weight")
    can_be_checked = not is_traced(weight)
    matrix = np.asarray(weight, float) if can_be_checked else jnp.asarray(weight, float)
    if matrix.shape != (moments, moments):
        raise InputError(
            f"weight has shape {matrix.shape}. It must be {moments} by {moments}, one row a moment."
        )
    xp = namespace(matrix)
    scale = xp.sqrt(xp.where(diagonal(matrix) > 0, diagonal(matrix), 1.0))
    unit = rescaled(matrix, 1 / scale)
    root = _checked_root(unit, name) if can_be_checked else xp.linalg.cholesky(unit).T
    return root * scale[None]


def in_order(matrix: Any, labels: Sequence[Any], name: str) -> Any:
    """A pandas frame, with its rows and columns in the order of some labels.

    Without all of those it keeps its order, unless a label that it does have says otherwise.
    """
    wanted = list(labels)
    axes = [list(axis) for axis in matrix.axes]
    if len(axes) != 2 or all(axis == wanted for axis in axes):
        return matrix
    if all(len(set(axis)) == len(axis) for axis in [wanted, *axes]) and all(
        set(wanted) <= set(axis) for axis in axes
    ):
        return matrix.reindex(index=wanted, columns=wanted)
    for axis in axes:
        is_numbered = axis == list(range(len(wanted)))
        pairs = zip(axis, wanted, strict=False)
        if not is_numbered and any(own != label and own in wanted for own, label in pairs):
            raise InputError(
                f"The rows and columns of {name} have some of the labels {listing(wanted)}, in "
                f"other places. Give it all of them, or give {name}.to_numpy() if the order is "
                "the same."
            )
    return matrix


def _checked_root(weight: Array, name: str) -> Array:
    if np.isfinite(weight).all() and np.allclose(weight, weight.T, atol=ASYMMETRY):
        values, vectors = np.linalg.eigh((weight + weight.T) / 2)
        if values[0] >= _NEGATIVE_IN_WEIGHT and weight.any():
            return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
    raise InputError(f"{name} must be finite, symmetric, positive semi-definite and not zero.")
