"""The global minimum over any number of affine parameters.

The parameters are shifts δ from an origin. With a = (δ, 1), Q depends only on the direction b = T
a. So the parameter space is a sphere, on which infinity is an ordinary point, and a search scans
directions and needs no box.

Q is the squared length of a projection on the space that the moments' series span, so it changes as
that space turns. `recentred` finds coordinates in which a unit step in any direction turns it
equally, around the point where log det V is least. For one equation that is the whitening by least
squares. With several, whitening alone can leave a minimum too narrow for any scan: when their
errors are strongly correlated, or when a distant null makes one of them huge.
"""

from typing import NamedTuple

from jaxgmm.core.backend import Array, Indices, diagonal, namespace, transpose, with_entries
from jaxgmm.core.backend.arrays import outer
from jaxgmm.core.backend.linalg import apply, inverse_root, product, solve_triangle
from jaxgmm.core.criteria.circle import Arc, CircleSearch, minimize_on_circle
from jaxgmm.core.criteria.reduction import Reduction, Whitened
from jaxgmm.core.solvers.newton import newton
from jaxgmm.core.solvers.scans import cube_pattern, scan_minima, sphere_pattern
from jaxgmm.core.solvers.solution import Bounds, Derivatives, Solution, Tolerance

_POOLED_STARTS = 3  # the lowest directions under a pooled weight, which join a scan's minima
_NEAR_INFINITY = 1e-14  # the least last entry of a direction, so that its δ is finite
_SAME_ANGLE = 1e-12  # an angle this near to the end of its arc is on that bound

_CENTRAL = Tolerance(relative=0.0, absolute=0.05)  # a decrement of log det V that is near enough
_MOST_CENTRING_STEPS = 12  # where V is singular at some point, the search would never end
_LEAST_TURNING = 1e-4  # gives a scale to a column that does not turn the space at all


class _ShiftBounds(NamedTuple):
    """The bounds of the shifts, (batch, m) each."""

    lower: Array
    upper: Array


def affine_minima(
    whitened: Whitened,
    origin: Array,
    free: Indices,
    bounds: Bounds,
    search: CircleSearch = minimize_on_circle,
) -> Solution:
    """Local minima (batch, starts) over the free parameters, with the global one among them.

    `whitened` has a column for the shift of each free parameter from `origin` (batch, p), and then
    the moments there. `search` serves a single free parameter.
    """
    xp = namespace(whitened.triangle)
    start = origin[:, free]
    if not bounds.restrict_any(free):
        found = shift_minima(whitened, None, search)
        moved = start[:, None] + found.params
    else:
        lower = bounds.lower[None, free]
        upper = bounds.upper[None, free]
        room = _ShiftBounds(lower - start, upper - start)
        found = shift_minima(whitened, room, search)
        # Adding the shift back would miss a bound by a rounding error.
        moved = start[:, None] + found.params
        moved = xp.where(found.params <= room.lower[:, None], lower[:, None], moved)
        moved = xp.where(found.params >= room.upper[:, None], upper[:, None], moved)
    copies = xp.broadcast_to(origin[:, None], (*moved.shape[:2], origin.shape[-1]))
    return found._replace(params=with_entries(copies, free, moved))


def shift_minima(
    whitened: Whitened, room: _ShiftBounds | None, search: CircleSearch = minimize_on_circle
) -> Solution:
    """The same, as shifts (batch, starts, m)."""
    reduction, triangle = whitened
    xp = namespace(reduction.total)
    batch = len(reduction.total)
    free = triangle.shape[-1] - 1
    if free == 0:
        return Solution.at(xp.zeros((batch, 1, 0)), reduction.values(xp.ones((batch, 1, 1))))
    if free == 1:
        return _on_circle(whitened, room, search)
    if room is not None:
        return _in_box(whitened, room)
    found = _on_sphere(reduction)
    return found._replace(params=shifts_of(triangle, found.params))


def shifts_of(triangle: Array, directions: Array) -> Array:
    """δ for directions (batch, points, m + 1). The point at infinity becomes a very distant one."""
    xp = namespace(directions)
    last = directions[..., -1:]
    last = xp.where(xp.abs(last) < _NEAR_INFINITY, _NEAR_INFINITY, last)
    target = directions[..., :-1] / last * triangle[:, None, -1:, -1] - triangle[:, None, :-1, -1]
    return transpose(solve_triangle(triangle[:, :-1, :-1], transpose(target)))


def _directions_of(triangle: Array, shifts: Array) -> Array:
    return product(shifts, transpose(triangle[:, :, :-1])) + triangle[:, None, :, -1]


def _on_circle(whitened: Whitened, room: _ShiftBounds | None, search: CircleSearch) -> Solution:
    reduction, triangle = whitened
    xp = namespace(triangle)

    def angle_of(bound: Array) -> Array:
        slope = triangle[:, 0, 0]
        first = xp.where(slope > 0, slope * bound[:, 0], 0.0) + triangle[:, 0, 1]
        return xp.arctan2(first, triangle[:, 1, 1])

    arc = None if room is None else Arc(angle_of(room.lower), angle_of(room.upper))
    found = search(reduction, arc)
    angles = found.params
    shifts = shifts_of(triangle, xp.stack([xp.sin(angles), xp.cos(angles)], -1))
    if room is not None and arc is not None:
        has_length = (arc.low < arc.high)[:, None]
        for bound, end in zip(room, arc, strict=True):
            at_end = (xp.abs(angles - end[:, None]) < _SAME_ANGLE) & xp.isfinite(bound) & has_length
            shifts = xp.where(at_end[..., None], bound[:, None], shifts)
    return found._replace(params=shifts)


def _on_sphere(reduction: Reduction) -> Solution:
    """Unit vectors (batch, starts, k) at which Q is locally lowest."""
    xp = namespace(reduction.total)
    batch, k, _ = reduction.total.shape
    pattern = sphere_pattern(k - 1)
    scanned = scan_minima(
        pattern, pattern.points, reduction.values(xp.asarray(pattern.points)[None])
    )
    starts = xp.concatenate([reduction.pooled_directions()[:, :_POOLED_STARTS], scanned], 1)
    rivals = starts.shape[1]

    def along_sphere(a: Array, rows: Array) -> Derivatives:
        value, gradient, hessian = reduction.take(rows // rivals).derivatives(a)
        tangent = xp.eye(k)[None] - outer(a)
        hessian = product(tangent, product(hessian, tangent))
        # Q is flat along a itself. A curvature there keeps the Hessian regular.
        radial = outer(a) * xp.abs(diagonal(hessian)).max(-1)[:, None, None]
        return Derivatives(value, apply(tangent, gradient), hessian + radial)

    found = newton(along_sphere, starts.reshape(-1, k), on_sphere=True, rivals=rivals)
    return found.grouped(batch)


def _in_box(whitened: Whitened, room: _ShiftBounds) -> Solution:
    reduction, triangle = whitened
    xp = namespace(triangle)
    batch, free = room.lower.shape
    starts = _starts_in_box(whitened, room)
    rivals = starts.shape[1]

    def in_shifts(shifts: Array, rows: Array) -> Derivatives:
        own = triangle[rows // rivals]
        direction = _directions_of(own, shifts[:, None])[:, 0]
        value, gradient, hessian = reduction.take(rows // rivals).derivatives(direction)
        chain = transpose(own[:, :, :-1])
        hessian = product(chain, product(hessian, transpose(chain)))
        return Derivatives(value, apply(chain, gradient), hessian)

    lower = xp.repeat(room.lower, rivals, 0)
    upper = xp.repeat(room.upper, rivals, 0)
    return newton(in_shifts, starts.reshape(-1, free), lower, upper, rivals=rivals).grouped(batch)


def _starts_in_box(whitened: Whitened, room: _ShiftBounds) -> Array:
    """The minima of a scan that is even in the directions, and of one that is even in the box."""
    reduction, triangle = whitened
    xp = namespace(triangle)
    batch, free = room.lower.shape
    lower = room.lower[:, None]
    upper = room.upper[:, None]

    def inside(directions: Array) -> Array:
        return xp.clip(shifts_of(triangle, directions), lower, upper)

    sphere = sphere_pattern(free)
    cube = cube_pattern(free)
    anywhere = inside(xp.broadcast_to(sphere.points, (batch, *sphere.points.shape)))
    width = upper - lower
    even = xp.where(xp.isfinite(width), lower + width * cube.points[None], anywhere)
    starts = [inside(reduction.pooled_directions()[:, :_POOLED_STARTS])]
    for pattern, points in ((sphere, anywhere), (cube, even)):
        starts.append(
            scan_minima(pattern, points, reduction.values(_directions_of(triangle, points)))
        )
    return xp.concatenate(starts, 1)


def recentred(whitened: Whitened) -> Whitened:
    """The same batch of moments in the chart. One whose V is singular keeps its coordinates."""
    reduction, triangle = whitened
    xp = namespace(triangle)
    batch, k, _ = triangle.shape

    def volume(shifts: Array, rows: Array) -> Derivatives:
        return _log_determinant(reduction.take(rows), _with_one(shifts))

    shifts = newton(
        volume, xp.zeros((batch, k - 1)), steps=_MOST_CENTRING_STEPS, precision=_CENTRAL
    ).params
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
    axes = inverse_root(turning + _LEAST_TURNING * xp.eye(own.shape[-1])[None])

    # An axis that enters few of the moments must turn each of those as far as any other does.
    free = Reduction(reduction.total[:, :-1], reduction.variance[:, :-1, :-1])
    spread = product(root[:, None], product(free.variances(axes), transpose(root)[:, None]))
    shared = product(axes, cross.reshape(*cross.shape[:2], -1)).reshape(cross.shape)
    each = spread - product(shared, transpose(shared))
    entered = diagonal(each).sum(-1) ** 2 / (each**2).sum((-1, -2))  # the effective rank
    entered = xp.clip(xp.nan_to_num(entered, nan=1.0), 1.0, root.shape[-1])
    return axes * xp.sqrt(entered)[..., None]
