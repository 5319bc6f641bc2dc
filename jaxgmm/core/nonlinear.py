"""The criterion for any moment function, evaluated on the rows.

Under a trace, a batch of points is a vmap. Called with NumPy points, the same kernels run compiled,
a few points at a time, so that one compile serves batches of every size.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array, namespace
from jaxgmm.core.backend.linalg import inverse_root, quadratic_form
from jaxgmm.core.long_run import LongRun
from jaxgmm.core.newton import Solution, newton
from jaxgmm.core.parameters import Bounds, place
from jaxgmm.core.reduced import Reduced, reduce, reduce_whitened
from jaxgmm.core.search import MOST_SCANNED, grouped, scan_dips, scan_points
from jaxgmm.core.tracing import Program, Sample

_ENTRIES = 4_000_000  # of the largest array that a batch of points or of tangents may make
_POINTS = 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Nonlinear:
    sample: Sample
    long_run: LongRun
    program: Program | None = field(metadata={"static": True})

    def scores(self, theta: Array) -> Array:
        """g, d by n."""
        assert self.program is not None
        scores, real = self.program.scores(self.sample, theta), self.long_run.real
        return scores if real is None else scores * real[None]

    def scores_at(self, theta: Array) -> Array:
        """The same, compiled unless it is being traced."""
        return self.once(Nonlinear.scores, theta)

    def columns(self, theta: Array, free: tuple[int, ...]) -> Array:
        """The derivatives of g in the free parameters, then g: (m + 1, d, n)."""
        directions = np.eye(len(theta) + 1)[[*free, -1]]

        def along(direction: Array) -> Array:
            # One formula for both, since XLA is slow to join large arrays.
            scores, change = jax.jvp(self.scores, (theta,), (direction[:-1],))
            return jnp.where(direction[-1] > 0, scores, change)

        return jax.vmap(along)(directions)

    def objective(self, theta: Array, root: Array) -> Array:
        """Q, or the criterion under the fixed weight root'root."""
        scores = self.scores(theta)
        if root is None:
            return quadratic_form(self.long_run.variance(scores), scores.sum(-1))
        return ((root @ scores.sum(-1)) ** 2).sum()

    def summary(self, theta: Array) -> tuple[Array, Array, Array]:
        """The moments' sum, its Jacobian and its variance."""
        if namespace(theta) is np:  # the kernel that the solver has already compiled
            return tuple(part[0] for part in self._run(_derivatives, theta[None], None)[3:])
        scores = self.scores(theta)
        jacobian = jax.jacfwd(lambda at: self.scores(at).sum(-1))(theta)
        return scores.sum(-1), jacobian, self.long_run.variance(scores)

    def values(self, thetas: Array, root: Array = None) -> Array:
        return self._run(_value, thetas, root)

    def derivatives(self, thetas: Array, root: Array = None) -> tuple[Array, Array, Array]:
        return self._run(_derivatives, thetas, root)[:3]

    def expand(self, thetas: Array) -> Reduced:
        """The reduction of the moments, then their derivatives."""
        return self._run(_expand, thetas, None)

    def restricted(self, thetas: Array, free: np.ndarray) -> tuple[Reduced, Array]:
        """For each θ, the reduction and the triangle in free parameters that enter affinely."""
        return self._run(_restrict, thetas, None, free=tuple(free.tolist()))

    def once(self, kernel: Callable[..., Any], theta: Array, *others: Array, **static: Any) -> Any:
        """kernel(self, θ, *others) at one point."""
        if namespace(theta) is not np:
            return kernel(self, theta, *others, **static)
        return jax.tree.map(
            np.asarray, self._jit(kernel, False, static)(self._bare, theta, *others)
        )

    def polish(
        self, starts: Array, free: np.ndarray, root: Array, limits: Bounds, rough: bool = False
    ) -> Solution:
        """Local minima over the free parameters, from each of (batch, starts, p)."""
        xp, (batch, group, size) = namespace(starts), starts.shape
        starts = starts.reshape(-1, size)
        lower, upper = limits.lower[None, free], limits.upper[None, free]

        def derivatives(x: Array, rows: Array) -> tuple[Array, Array, Array]:
            value, gradient, hessian = self.derivatives(place(starts[rows], free, x), root)
            return value, gradient[:, free], hessian[:, free][:, :, free]

        inside = xp.clip(starts[:, free], lower, upper)
        found = newton(derivatives, inside, lower, upper, enough=1e-2 * rough, group=group)
        return grouped(found._replace(params=place(starts, free, found.params)), batch)

    def minima(
        self, anchors: Array, free: np.ndarray, root: Array, box: Bounds, limits: Bounds
    ) -> Solution:
        """Local minima (batch, starts, p), from the anchors and from a scan of `box`."""
        if len(free) > MOST_SCANNED:
            return self.polish(anchors[:, :1], free, root, limits)
        points = scan_points(anchors[:, 0], free, box)
        values = self.values(points.reshape(-1, points.shape[-1]), root)
        starts = scan_dips(points, values.reshape(points.shape[:-1]), len(free))
        return self.polish(namespace(anchors).concatenate([anchors, starts], 1), free, root, limits)

    @functools.cached_property
    def _bare(self) -> "Nonlinear":
        """On the device, and without the program, which JAX's global caches would keep alive."""
        with jax.ensure_compile_time_eval():
            return jax.device_put(Nonlinear(self.sample, self.long_run, None))

    def _jit(self, kernel: Callable[..., Any], batched: bool, static: dict[str, Any]) -> Any:
        program = self.program
        assert program is not None

        def run(bare: Nonlinear, theta: Array, *others: Array) -> Any:
            criterion = Nonlinear(bare.sample, bare.long_run, program)

            def at(point: Array) -> Any:
                return kernel(criterion, point, *others, **static)

            return jax.vmap(at)(theta) if batched else at(theta)

        return program.compiled((kernel, batched, *static.items()), lambda: jax.jit(run))

    def _run(self, kernel: Callable[..., Any], thetas: Array, root: Array, **static: Any) -> Any:
        assert self.program is not None
        moments, (count, size) = self.program.moments, thetas.shape
        entries = len(self.sample.columns[0]) * moments * (1 if kernel is _value else size + 1)
        if namespace(thetas) is not np:
            at = functools.partial(kernel, self, root=root, updating=root is None, **static)
            width = max(_ENTRIES // entries, 1)
            return (
                jax.vmap(at)(thetas)
                if width >= count
                else jax.lax.map(at, thetas, batch_size=width)
            )
        width = _POINTS if entries * _POINTS <= _ENTRIES // 10 else 1
        weight = np.eye(moments) if root is None else root
        return self.in_batches(kernel, thetas, width, weight, np.bool_(root is None), **static)

    def in_batches(
        self, kernel: Callable[..., Any], thetas: Array, width: int, *others: Array, **static: Any
    ) -> Any:
        """kernel(self, θ, *others) at NumPy points, by a program compiled for `width` of them."""
        run, count = self._jit(kernel, True, static), len(thetas)
        padded = thetas[np.minimum(np.arange(-(-count // width) * width), count - 1)]
        parts = [run(self._bare, padded[k : k + width], *others) for k in range(0, count, width)]
        if len(parts) == 1:
            return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], parts[0])
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def _value(criterion: Nonlinear, theta: Array, root: Array, updating: Array) -> Array:
    if isinstance(updating, bool):
        return criterion.objective(theta, root)
    return jax.lax.cond(
        updating, lambda: criterion.objective(theta, None), lambda: criterion.objective(theta, root)
    )


def _derivatives(
    criterion: Nonlinear, theta: Array, root: Array, updating: Array
) -> tuple[Array, ...]:
    """Q, its gradient and Hessian, then the moments' sum, Jacobian and variance.

    Q is the maximum over v of L = 2 v'S - v'V v. Autodiff goes through L alone, which filters one
    series and holds no Cholesky factor: several times cheaper to compile and to run than Q's own.
    """
    long_run, scores = criterion.long_run, criterion.scores(theta)
    total, variance = scores.sum(-1), long_run.variance(scores)
    if updating is True:
        root = inverse_root(variance)
    elif updating is not False:
        root = jnp.where(updating, inverse_root(variance), root)
    whitened = root @ total

    def dual(at: Array, v: Array) -> tuple[Array, Array]:
        scores = criterion.scores(at)
        total, spread = scores.sum(-1), jnp.zeros(())
        if updating is not False:
            left, right = long_run.factors((v[:, None] * long_run.prepare(scores)).sum(0))
            spread = jnp.where(updating, long_run.scale * (left * right).sum(), 0.0)
        return 2 * (v * total).sum() - spread, total

    def slopes(at: Array) -> Any:
        return jax.grad(dual, (0, 1), has_aux=True)(at, whitened @ root)

    ((gradient, _), _), linear = jax.linearize(slopes, theta)
    width = max(_ENTRIES // scores.size, 1)
    axes = jnp.eye(len(theta))
    (curvature, mixed), jacobian = (
        jax.vmap(linear)(axes)
        if width >= len(theta)
        else jax.lax.map(linear, axes, batch_size=width)
    )
    mixed = mixed @ root.T
    return (
        whitened @ whitened,
        gradient,
        curvature + mixed @ mixed.T / 2,
        total,
        jacobian.T,
        variance,
    )


def _expand(criterion: Nonlinear, theta: Array, root: Array, updating: Array) -> Reduced:
    return reduce(criterion.columns(theta, tuple(range(len(theta))))[::-1], criterion.long_run)


def _restrict(
    criterion: Nonlinear, theta: Array, root: Array, updating: Array, free: tuple[int, ...]
) -> tuple[Reduced, Array]:
    return reduce_whitened(lambda at: criterion.columns(at, free), criterion.long_run, theta)
