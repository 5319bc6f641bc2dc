"""Coordinates in which a scan of directions is even, whatever the units, the start and the null.

Q is the squared length of a projection on the space that the moments' series span, so it changes
as that space turns. The chart is centred where log det V is least, and a unit step in any
direction turns the space equally. For one equation this is the whitening by least squares. With
several, whitening alone can leave a well too narrow for any scan: when their errors are strongly
correlated, or when a distant null makes one of them huge.
"""

from jaxgmm.core.backend import Array, diagonal, namespace, transpose
from jaxgmm.core.backend.linalg import inverse_root, product, solve_triangle
from jaxgmm.core.criteria.reduction import Reduction
from jaxgmm.core.criteria.whitening import Whitened
from jaxgmm.core.solvers.newton import newton
from jaxgmm.core.solvers.solution import Derivatives
from jaxgmm.core.solvers.tolerance import Tolerance

_CENTRAL = Tolerance(relative=0.0, absolute=0.05)  # a decrement of log det V that is near enough
_MOST_STEPS = 12  # where V is singular at some point, the search would never end
_RIDGE = 1e-4  # gives a scale to a column that does not turn the space at all


def recentred(whitened: Whitened) -> Whitened:
    """The same batch of moments in the chart. One whose V is singular keeps its coordinates."""
    reduction, triangle = whitened
    xp = namespace(triangle)
    batch, k, _ = triangle.shape

    def volume(shifts: Array, rows: Array) -> Derivatives:
        return _log_determinant(reduction.take(rows), _with_one(shifts))

    shifts = newton(volume, xp.zeros((batch, k - 1)), steps=_MOST_STEPS, precision=_CENTRAL).params
    centre = _with_one(shifts)
    axes = _even_axes(reduction, centre)
    rows = xp.concatenate([axes, xp.zeros((batch, k - 1, 1))], -1)
    basis = xp.concatenate([rows, centre[:, None]], 1)
    is_sound = xp.isfinite(basis).all((1, 2), keepdims=True)
    basis = xp.where(is_sound, basis, xp.eye(k)[None])
    return Whitened(reduction.combine(basis), solve_triangle(transpose(basis), triangle))


def _with_one(shifts: Array) -> Array:
    xp = namespace(shifts)
    return xp.concatenate([shifts, xp.ones((len(shifts), 1))], 1)


def _whitened_cross(reduction: Reduction, a: Array) -> tuple[Array, Array]:
    """V's inverse root at a (batch, k), and each free column's covariance with the moments."""
    cross = reduction.cross(a)
    root = inverse_root((cross * a[..., None, None]).sum(1))
    return root, product(root[:, None], product(cross[:, :-1], transpose(root)[:, None]))


def _inner_products(matrices: Array) -> Array:
    """tr(A_i A_j') for matrices (batch, m, d, d)."""
    flat = matrices.reshape(*matrices.shape[:2], -1)
    return product(flat, transpose(flat))


def _log_determinant(reduction: Reduction, a: Array) -> Derivatives:
    root, cross = _whitened_cross(reduction, a)
    own = reduction.traces(product(transpose(root), root))[:, :-1, :-1]
    hessian = own + transpose(own) - _inner_products(cross + transpose(cross))
    value = -2 * namespace(root).log(diagonal(root)).sum(-1)
    return Derivatives(value, 2 * diagonal(cross).sum(-1), hessian)


def _even_axes(reduction: Reduction, centre: Array) -> Array:
    """A lower triangle (batch, m, m), whose rows are combinations of the free columns."""
    xp = namespace(centre)
    root, cross = _whitened_cross(reduction, centre)
    own = reduction.traces(product(transpose(root), root))[:, :-1, :-1]
    # Only the part of a column that the moments do not span turns their space.
    turning = own - _inner_products(cross)
    axes = inverse_root(turning + _RIDGE * xp.eye(own.shape[-1])[None])

    # An axis that enters few of the moments must turn each of those as far as any other does.
    free = Reduction(reduction.total[:, :-1], reduction.variance[:, :-1, :-1])
    spread = product(root[:, None], product(free.variances(axes), transpose(root)[:, None]))
    shared = product(axes, cross.reshape(*cross.shape[:2], -1)).reshape(cross.shape)
    each = spread - product(shared, transpose(shared))
    entered = diagonal(each).sum(-1) ** 2 / (each**2).sum((-1, -2))  # the effective rank
    entered = xp.clip(xp.nan_to_num(entered, nan=1.0), 1.0, root.shape[-1])
    return axes * xp.sqrt(entered)[..., None]
