"""The global minimum over affine parameters.

With a = (δ, 1) and b = T a in whitened coordinates, the parameter space is a sphere on which
infinity is an ordinary point.
"""

from jaxgmm.core.backend import Array, diagonal, namespace, transpose
from jaxgmm.core.backend.linalg import apply, product, solve_triangle
from jaxgmm.core.circle import Crossings, minimize_on_circle
from jaxgmm.core.errors import NOT_FINITE, SUCCESS
from jaxgmm.core.newton import Solution, newton
from jaxgmm.core.reduced import Reduced
from jaxgmm.core.search import box_design, dips, grouped, sphere_design

_CERTIFIED_BATCH = 4


def local_minima(
    reduced: Reduced,
    triangle: Array,
    bounds: tuple[Array, Array] | None = None,
    crossings: Crossings | None = None,
) -> Solution:
    """Minima δ (batch, starts, m) of a batch of reductions in orthonormal coordinates."""
    xp, batch, free = namespace(reduced.total), len(reduced.total), triangle.shape[-1] - 1
    if free == 0:
        value = reduced.values(xp.ones((batch, 1, 1)))
        status = xp.where(xp.isfinite(value), SUCCESS, NOT_FINITE)
        return Solution(xp.zeros((batch, 1, 0)), value, status)
    if free == 1:
        return _on_circle(
            reduced, triangle, bounds, crossings if batch <= _CERTIFIED_BATCH else None
        )
    if bounds is not None:
        return _in_box(reduced, triangle, *bounds)
    found = minima_on_sphere(reduced)
    return found._replace(params=chart(triangle, found.params))


def minima_on_sphere(reduced: Reduced) -> Solution:
    """Unit vectors (batch, starts, k) at which Q is locally lowest."""
    xp, (batch, k, _) = namespace(reduced.total), reduced.total.shape
    design = sphere_design(k - 1)
    scanned = dips(design, design.points, reduced.values(xp.asarray(design.points)[None]))
    starts = xp.concatenate([reduced.pooled_directions()[:, :3], scanned], 1)

    def derivatives(a: Array, rows: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = reduced.take(rows // starts.shape[1]).derivatives(a)
        radial = a[:, :, None] * a[:, None, :]
        tangent = xp.eye(k)[None] - radial
        hessian = product(tangent, product(hessian, tangent))
        size = abs(diagonal(hessian)).max(-1)
        return value, apply(tangent, gradient), hessian + radial * size[:, None, None]

    return grouped(
        newton(derivatives, starts.reshape(-1, k), on_sphere=True, group=starts.shape[1]), batch
    )


def chart(triangle: Array, directions: Array) -> Array:
    """δ for each direction. The point at infinity becomes a very distant one."""
    xp = namespace(directions)
    last = directions[..., -1:]
    last = xp.where(abs(last) < 1e-14, 1e-14, last)
    target = directions[..., :-1] / last * triangle[:, None, -1:, -1] - triangle[:, None, :-1, -1]
    return transpose(solve_triangle(triangle[:, :-1, :-1], transpose(target)))


def _on_circle(
    reduced: Reduced,
    triangle: Array,
    bounds: tuple[Array, Array] | None,
    crossings: Crossings | None,
) -> Solution:
    xp, arc = namespace(triangle), None
    if bounds is not None:
        slope, offset, last = triangle[:, 0, 0], triangle[:, 0, 1], triangle[:, 1, 1]
        ends = [xp.where(slope > 0, slope * bound[:, 0], 0.0) + offset for bound in bounds]
        arc = xp.arctan2(ends[0], last), xp.arctan2(ends[1], last)
    found = minimize_on_circle(reduced, arc, crossings)
    angles = found.params
    shift = chart(triangle, xp.stack([xp.sin(angles), xp.cos(angles)], -1))
    if bounds is not None and arc is not None:
        for bound, end in zip(bounds, arc, strict=True):
            at_end = (
                (abs(angles - end[:, None]) < 1e-12)
                & xp.isfinite(bound)
                & (arc[0] < arc[1])[:, None]
            )
            shift = xp.where(at_end[..., None], bound[:, None], shift)
    return found._replace(params=shift)


def _in_box(reduced: Reduced, triangle: Array, lower: Array, upper: Array) -> Solution:
    xp, (batch, free) = namespace(triangle), lower.shape
    lower, upper = lower[:, None], upper[:, None]

    def whitened(shift: Array, triangle: Array) -> Array:
        return product(shift, transpose(triangle[:, :, :-1])) + triangle[:, None, :, -1]

    sphere, box = sphere_design(free), box_design(free)
    directions = xp.broadcast_to(sphere.points, (batch, *sphere.points.shape))
    anywhere = xp.clip(chart(triangle, directions), lower, upper)
    even = xp.where(
        xp.isfinite(upper - lower), lower + (upper - lower) * box.points[None], anywhere
    )
    starts = xp.concatenate(
        [
            xp.clip(chart(triangle, reduced.pooled_directions()[:, :3]), lower, upper),
            dips(sphere, anywhere, reduced.values(whitened(anywhere, triangle))),
            dips(box, even, reduced.values(whitened(even, triangle))),
        ],
        1,
    )
    count = starts.shape[1]

    def derivatives(shift: Array, rows: Array) -> tuple[Array, Array, Array]:
        own = triangle[rows // count]
        point = whitened(shift[:, None], own)[:, 0]
        value, gradient, hessian = reduced.take(rows // count).derivatives(point)
        chain = transpose(own[:, :, :-1])
        return value, apply(chain, gradient), product(chain, product(hessian, transpose(chain)))

    limits = (xp.repeat(bound[:, 0], count, 0) for bound in (lower, upper))
    return grouped(newton(derivatives, starts.reshape(-1, free), *limits, group=count), batch)
