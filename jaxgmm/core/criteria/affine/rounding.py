"""Far out, a system's V is a small difference, and a search can find a dip in its noise."""

import numpy as np

from jaxgmm.core.backend import Array, Indices, backend_of, namespace
from jaxgmm.core.backend.linalg import inverse_root
from jaxgmm.core.criteria.affine.form import AffineForm
from jaxgmm.core.criteria.reduction import Reduction
from jaxgmm.core.errors import NOT_CONVERGED, NOT_FINITE
from jaxgmm.core.solvers.bounds import Bounds
from jaxgmm.core.solvers.solution import Solution

# Relative errors of Q.
ROUGH = 1e-4  # past this, a minimum does not count as converged
NOISE = 1e-2  # and past this, it is no witness either
_RETREATS = 4.0 ** -np.arange(24)  # shares of the way out; the last undoes any finite shift


def checked(form: AffineForm, found: Solution, free: Indices, bounds: Bounds) -> Solution:
    """With each minimum that lies in the noise moved back to where Q is known, if there is such."""
    backend = backend_of(found.value)
    xp = backend.xp
    thetas = found.params.reshape(-1, len(form.centre))
    value = found.value.ravel()
    error = _relative_error(form, thetas)
    is_rough = xp.isfinite(value) & ~(error < ROUGH)
    if backend.surely(is_rough.any() & (len(free) > 0)):
        thetas = thetas.copy()
        value = value.copy()
        for k in np.flatnonzero(is_rough):
            thetas[k] = _retreated(form, thetas[k], free, bounds)
        value[is_rough] = form.reduction.values(form.direction(thetas[is_rough]))
        error = _relative_error(form, thetas)

    is_known = error < NOISE
    status = xp.where(is_rough, NOT_CONVERGED, found.status.ravel())
    return Solution(
        thetas.reshape(found.params.shape),
        xp.where(is_known, value, np.inf).reshape(found.value.shape),
        xp.where(is_known, status, NOT_FINITE).reshape(found.value.shape),
    )


def _retreated(form: AffineForm, theta: Array, free: Indices, bounds: Bounds) -> Array:
    """The first precise point on the line to the free parameters' least squares, or else θ."""
    shift, *_ = np.linalg.lstsq(form.triangle[:, free], form.direction(theta), rcond=0.0)
    line: Array = np.tile(theta, (len(_RETREATS), 1))
    line[:, free] -= np.outer(1 - _RETREATS, shift)
    line = bounds.clip(line)
    return line[(_relative_error(form, line) < ROUGH).argmax()]


def _relative_error(form: AffineForm, thetas: Array) -> Array:
    return relative_error(form.reduction, form.direction(thetas))


def relative_error(reduction: Reduction, directions: Array) -> Array:
    """Of Q at directions (..., points, k), roughly."""
    xp = namespace(directions, reduction.total)
    sizes = xp.sqrt(xp.abs(xp.einsum("...iidd->...id", reduction.variance)))
    root = inverse_root(reduction.variances(directions))
    parts = xp.abs(directions) @ sizes
    return np.finfo(float).eps * ((root * parts[..., None, :]) ** 2).sum((-1, -2))


def graded(found: Solution, error: Array) -> Solution:
    """With the status and the value that so large a relative error leaves each minimum."""
    xp = namespace(error)
    is_known = error < NOISE
    status = xp.where(error < ROUGH, found.status, NOT_CONVERGED)
    return Solution(
        found.params,
        xp.where(is_known, found.value, np.inf),
        xp.where(is_known & xp.isfinite(found.value), status, NOT_FINITE),
    )
