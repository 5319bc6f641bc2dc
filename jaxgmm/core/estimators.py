"""What the four estimators share: the iteration, the sandwich and the J statistic."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, backend_of, diagonal, is_traced, namespace, transpose
from jaxgmm.core.backend.linalg import apply, inverse_root, orthonormalize, product, solve_triangle
from jaxgmm.core.errors import NOT_CONVERGED, NOT_FINITE, SUCCESS, UNIDENTIFIED, InputError
from jaxgmm.core.newton import Solution

METHODS = {
    "cue": "CUE",
    "twostep": "Two-step GMM",
    "iterated": "Iterated GMM",
    "onestep": "One-step GMM",
}


class Estimate(NamedTuple):
    params: Array
    cov: Array
    statistic: Array  # Hansen's J
    status: Array
    bread: Array  # p by d: the estimate's error is -bread @ (the moments' sum)


def weight_root(weight: Any, moments: int) -> Array:
    """R with R'R = weight, for any positive semi-definite weight."""
    xp = namespace(weight) if is_traced(weight) else np
    if isinstance(weight, str):
        raise InputError(f"weight={weight!r} must be a matrix, such as numpy.eye({moments}).")
    weight = xp.asarray(weight, float)
    if weight.shape != (moments, moments):
        raise InputError(
            f"weight has shape {weight.shape}. It must be {moments} by {moments}, one row a moment."
        )
    scale = xp.sqrt(xp.where(diagonal(weight) > 0, diagonal(weight), 1.0))
    weight = weight / scale[:, None] / scale[None]
    if xp is not np:
        return xp.linalg.cholesky(weight).T * scale[None]
    valid = np.isfinite(weight).all() and np.allclose(weight, weight.T, atol=1e-6) and weight.any()
    values, vectors = np.linalg.eigh((weight + weight.T) / 2 if valid else -np.eye(moments))
    if values[0] < -1e-10:
        raise InputError("weight must be finite, symmetric, positive semi-definite and not zero.")
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * scale


def sandwich(bread: Array, meat: Array) -> Array:
    cov = product(bread, product(meat, transpose(bread)))
    return (cov + transpose(cov)) / 2


def bread_of(jacobian: Array, root: Array) -> tuple[Array, Array]:
    """(G'WG)⁻¹G'W for W = root'root, and which parameters G fails to identify."""
    xp = namespace(jacobian, root)
    basis, triangle = orthonormalize(product(root, jacobian).T)
    lost = diagonal(triangle) == 0
    # A lost column is a combination of earlier ones, and takes those down with it.
    lengths = xp.sqrt((triangle**2).sum(0))
    shares = abs(solve_triangle(triangle, triangle)) * lengths[:, None]
    involved = lost | (lost[None] & (shares > 1e-7 * lengths[None])).any(-1)
    return solve_triangle(triangle, product(basis, root)), involved


def conclude(
    method: str,
    found: Solution,
    summary: tuple[Array, Array, Array],
    root: Array,
    first_variance: Array,
) -> Estimate:
    """Standard errors and J at a solution. `root` and `first_variance` are the first step's."""
    total, jacobian, variance = summary
    xp = namespace(total, found.params)
    variance = first_variance if method == "twostep" else variance
    efficient = inverse_root(variance)
    bread, unidentified = bread_of(jacobian, root if method == "onestep" else efficient)
    residual = apply(efficient, total)
    if method == "onestep":
        # Only an efficient weight gives a χ², so J is taken after one linearised efficient step.
        basis = orthonormalize(product(efficient, jacobian).T)[0]
        residual = residual - apply(basis.T, apply(basis, residual))
    cov = sandwich(bread, variance)
    status = xp.where(unidentified.any(), UNIDENTIFIED, SUCCESS)
    status = xp.where(found.status == SUCCESS, status, found.status)
    status = xp.where(xp.isfinite(cov).all() & (diagonal(cov) >= 0).all(), status, NOT_FINITE)
    cov = xp.where(unidentified[:, None] | unidentified[None], np.nan, cov)
    cov = xp.where(xp.diag(unidentified), np.inf, cov)
    return Estimate(found.params, cov, (residual**2).sum(), status, bread)


def iterate(
    summary: Callable[[Array], tuple[Array, Array, Array]],
    minimize: Callable[[Array, Array], Solution],
    found: Solution,
    tolerance: float = 1e-9,
) -> Solution:
    """Update the weight until the estimate moves by under `tolerance` standard errors."""
    xp = namespace(found.params)

    def step(state: tuple[Solution, Array, Array, Array]) -> tuple[Solution, Array, Array, Array]:
        before, change, _, count = state
        _, jacobian, variance = summary(before.params)
        root = inverse_root(variance)
        after = minimize(root, before.params)
        moved = xp.linalg.norm(root @ jacobian @ (after.params - before.params))
        return after._replace(status=after.status.astype(int)), moved, change, count + 1

    def running(state: tuple[Solution, Array, Array, Array]) -> Array:
        _, change, former, count = state
        at_rounding = (change < 1e-6) & (change >= former)
        return (change > tolerance) & ~at_rounding & (count < 500)

    far = xp.asarray(np.float64(np.inf))
    start = found._replace(status=found.status.astype(int)), far, far, xp.zeros((), int)
    found, change, _, _ = backend_of(xp.zeros(())).while_loop(running, step, start)
    return found._replace(
        status=xp.where(change <= max(tolerance, 1e-6), found.status, NOT_CONVERGED)
    )
