"""The moments near one point: the sandwich, and the last steps to a minimum under a fixed weight.

Such a criterion has no natural scale, so a small gain says nothing of convergence. Its Hessian also
squares the Jacobian's condition number, and with instruments in levels Newton's method crawls along
a narrow, curved valley. Gauss-Newton steps by least squares have neither fault. They are measured
in standard errors, which do not depend on the weight's scale or the parameters' units.

A step along a curved valley lands on its wall. So a few further steps may lead back to the floor
before the criterion must be lower. If it is not, the step is shortened.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, backend_of, diagonal, namespace
from jaxgmm.core.backend.linalg import (
    apply,
    inverse_root,
    least_squares_map,
    orthonormalize,
    product,
    sandwich,
    solve_triangle,
)
from jaxgmm.core.errors import NOT_CONVERGED, SUCCESS
from jaxgmm.core.solvers.solution import Bounds, Solution

_INVOLVED = 1e-7  # a smaller share of a dependent column is rounding

# Lengths of a step, in standard errors.
_NEGLIGIBLE_STEP = 1e-5  # a solution with no longer one is left as it is
_FINAL_STEP = 1e-9  # once steps are being taken
_CONVERGED_STEP = 3e-4  # no printed digit depends on the rest
_LEAST_ERROR = 1e-8  # of a parameter's size; it stands in for a standard error that is smaller
# Shares of the criterion's value.
_SAME_CRITERION = 1e-13
_CLEAR_FALL = 1e-7

_CORRECTIONS = 3  # steps back to the valley's floor
_SHORTEST_SHARE = 1e-3  # of a full step
_MOST_GAUSS_NEWTON_STEPS = 200


class Bread(NamedTuple):
    matrix: Array  # (p, d): an estimate's error is -matrix @ (the moments' sum)
    unidentified: Array  # (p,): the parameters that the Jacobian does not tell apart

    def cov(self, variance: Array) -> Array:
        """The sandwich, with an infinite variance for each parameter that is not identified."""
        xp = namespace(self.matrix, variance)
        lost = self.unidentified
        cov = xp.where(lost[:, None] | lost[None], np.nan, sandwich(self.matrix, variance))
        return xp.where(xp.diag(lost), np.inf, cov)


class Linearization(NamedTuple):
    total: Array  # S, (d,)
    jacobian: Array  # G, (d, p)
    variance: Array  # V, (d, d)

    def bread(self, root: Array) -> Bread:
        """(G'WG)⁻¹G'W for W = root'root."""
        to_coefficients, triangle = least_squares_map(product(root, self.jacobian).T)
        lost = diagonal(triangle) == 0
        # A lost column is a combination of earlier ones, and takes those down with it.
        lengths = namespace(triangle).sqrt((triangle**2).sum(0))
        shares = abs(solve_triangle(triangle, triangle)) * lengths[:, None]
        involved = (lost[None] & (shares > _INVOLVED * lengths[None])).any(-1)
        return Bread(product(to_coefficients, root), lost | involved)

    def efficient_j(self, root: Array | None = None) -> Array:
        """Hansen's J after one efficient step on these linear moments. `root` is that of V⁻¹."""
        root = inverse_root(self.variance) if root is None else root
        whitened = apply(root, self.total)
        basis, _ = orthonormalize(product(root, self.jacobian).T)
        return ((whitened - apply(basis.T, apply(basis, whitened))) ** 2).sum()

    def efficient_cov(self) -> Array:
        """(G'V⁻¹G)⁻¹."""
        return self.bread(inverse_root(self.variance)).cov(self.variance)


class _Point(NamedTuple):
    theta: Array  # (p,)
    value: Array
    total: Array  # (d,): the moments' sum
    bread: Array  # (p, d), with zeros for a parameter that stays on its bound
    distance: Array  # the full step's longest entry, in standard errors


class _GaussNewtonState(NamedTuple):
    best: _Point
    trial: Array  # (p,)
    share: Array  # of the full step from `best`
    corrections: Array  # that this step has had
    done: Array
    number: Array


def finished(
    linearized: Callable[[Array], Linearization], root: Array, found: Solution, bounds: Bounds
) -> Solution:
    """A solution for |root S|², moved to the minimum if it is short of it, with its true status."""
    backend = backend_of(found.params)
    xp = backend.xp

    def step(state: _GaussNewtonState) -> _GaussNewtonState:
        tried = _gauss_newton_point(linearized(state.trial), root, state.trial, bounds)
        is_first = state.number == 0
        is_level = tried.value <= state.best.value * (1 + _SAME_CRITERION)
        is_lower = tried.value < state.best.value * (1 - _SAME_CRITERION)
        is_taken = is_first | is_lower | (is_level & (tried.distance < state.best.distance / 2))
        best = _Point(*(xp.where(is_taken, *pair) for pair in zip(tried, state.best, strict=True)))

        corrects = ~is_taken & (state.corrections < _CORRECTIONS) & xp.isfinite(tried.distance)
        share = xp.where(is_taken, xp.minimum(2 * state.share, 1.0), state.share / 4)
        share = xp.where(corrects, state.share, share)
        # A step of this share aims to leave the rest of the moments.
        corrected = tried.theta - apply(tried.bread, tried.total - (1 - share) * best.total)
        fresh = best.theta - share * apply(best.bread, best.total)

        has_arrived = ~(best.distance > xp.where(is_first, _NEGLIGIBLE_STEP, _FINAL_STEP))
        at_rounding = ~is_taken & (best.distance < _CONVERGED_STEP)
        return _GaussNewtonState(
            best=best,
            trial=bounds.clip(xp.where(corrects, corrected, fresh)),
            share=share,
            corrections=xp.where(corrects, state.corrections + 1, 0),
            done=has_arrived | at_rounding | (share < _SHORTEST_SHARE),
            number=state.number + 1,
        )

    zero = xp.zeros(())
    count = xp.zeros((), int)
    moments = xp.zeros(root.shape[1])
    unknown = _Point(found.params, zero, moments, xp.outer(found.params, moments), zero)
    start = _GaussNewtonState(unknown, found.params, zero + 1, count, zero > 0, count)
    best = backend.while_loop(
        lambda at: ~at.done & (at.number < _MOST_GAUSS_NEWTON_STEPS), step, start
    ).best

    # Where the Jacobian is singular at the minimum, the step stays long and gains nothing.
    status = xp.where(best.value < found.value * (1 - _CLEAR_FALL), NOT_CONVERGED, found.status)
    status = xp.where(best.distance < _CONVERGED_STEP, SUCCESS, status)
    is_known = xp.isfinite(found.value) & xp.isfinite(best.value)
    reached = Solution(best.theta, best.value, status)
    return Solution(*(xp.where(is_known, *pair) for pair in zip(reached, found, strict=True)))


def _gauss_newton_point(there: Linearization, root: Array, theta: Array, bounds: Bounds) -> _Point:
    xp = namespace(theta, there.total)
    whitened = apply(root, there.total)

    def bread_without(is_held: Array) -> Array:
        return there._replace(jacobian=there.jacobian * ~is_held[None]).bread(root).matrix

    def leaves_bounds(move: Array) -> Array:
        return ((theta <= bounds.lower) & (move < 0)) | ((theta >= bounds.upper) & (move > 0))

    if any(bounds.sides):
        # In a narrow valley the step can leave a bound that the gradient leads away from.
        is_held = leaves_bounds(-whitened @ root @ there.jacobian)
        is_held |= leaves_bounds(-apply(bread_without(is_held), there.total))
        bread = bread_without(is_held)
    else:
        bread = there.bread(root).matrix
    errors = xp.sqrt(xp.abs(diagonal(sandwich(bread, there.variance))))
    errors = xp.maximum(errors, _LEAST_ERROR * xp.abs(theta) + np.finfo(float).tiny)
    distance = (xp.abs(apply(bread, there.total)) / errors).max()
    return _Point(theta, whitened @ whitened, there.total, bread, distance)
