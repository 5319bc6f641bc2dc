"""Each row's derivatives in the parameters, by whichever mode of autodiff the function allows.

A `while_loop` has forward mode alone, and a `custom_vjp` reverse mode alone. `differentiation_for`
tries forward mode and then the reverse ones, and takes the first that JAX can trace. Nothing here
needs a second derivative.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgmm.core.backend import Array
from jaxgmm.core.errors import InputError
from jaxgmm.core.tracing.jaxprs import equations

_DIFFERENCE_STEP = 1e-5  # relative; about the cube root of the rounding error


def jacobian_of(function: Callable[[Array], Array], at: Array) -> Array:
    """(..., p) at a vector (p,). jax.jacfwd gives the same, but raises if a ref is in the way."""

    def along(axis: Array) -> Array:
        return jax.jvp(function, (at,), (axis,))[1]

    return jax.vmap(along, out_axes=-1)(jnp.eye(len(at)))


class Moments(NamedTuple):
    """The user's function with its data."""

    function: Callable[..., Array]  # (θ, *columns) -> (d,) for one row, or (n, d) for all
    columns: list[Array]
    vectorized: bool

    def scores(self, theta: Array) -> Array:
        """g (d, n)."""
        if self.vectorized:
            return self.function(theta, *self.columns).T
        return self.by_row(self.function, theta)

    def by_row(self, function: Callable[..., Array], theta: Array) -> Array:
        """With the rows along the last axis."""
        return jax.vmap(functools.partial(function, theta), out_axes=-1)(*self.columns)


class Differentiation(ABC):
    @abstractmethod
    def columns(self, moments: Moments, theta: Array, which: Array) -> Array:
        """(k, d, n): the derivative of g in each parameter of `which` (k,), or for p, g itself."""

    def combined(self, moments: Moments, theta: Array, which: Array, weights: Array) -> Array:
        """The combinations, by `weights` (k, k), of columns that end with g itself."""
        return jnp.tensordot(weights, self.columns(moments, theta, which), 1)


class _Forward(Differentiation):
    def combined(self, moments: Moments, theta: Array, which: Array, weights: Array) -> Array:
        """As derivatives along other directions, which spares a pass over the rows."""

        def along(own: Array) -> Array:
            direction = jnp.zeros(len(theta)).at[which[:-1]].set(own[:-1])
            scores, change = jax.jvp(moments.scores, (theta,), (direction,))
            return change + own[-1] * scores

        return jax.vmap(along)(weights)

    def columns(self, moments: Moments, theta: Array, which: Array) -> Array:
        def along(index: Array) -> Array:
            direction = (jnp.arange(len(theta)) == index).astype(float)
            # One formula for both, since XLA is slow to join large arrays.
            scores, change = jax.jvp(moments.scores, (theta,), (direction,))
            return jnp.where(index == len(theta), scores, change)

        return jax.vmap(along)(which)


class _Reverse(Differentiation):
    def columns(self, moments: Moments, theta: Array, which: Array) -> Array:
        scores, slopes = self._with_slopes(moments, theta)
        return jnp.concatenate([slopes, scores[None]])[which]

    @abstractmethod
    def _with_slopes(self, moments: Moments, theta: Array) -> tuple[Array, Array]:
        """g (d, n) and its derivatives (p, d, n)."""


class _ReverseByRow(_Reverse):
    """One pass for each moment of a row."""

    def _with_slopes(self, moments: Moments, theta: Array) -> tuple[Array, Array]:
        def of_row(at: Array, *row: Array) -> tuple[Array, Array]:
            scores, pull_back = jax.vjp(lambda point: moments.function(point, *row), at)
            (slopes,) = jax.vmap(pull_back, out_axes=1)(jnp.eye(len(scores)))
            return scores, slopes

        scores, slopes = moments.by_row(of_row, theta)  # type: ignore[arg-type]
        return scores, slopes


class _ReverseTransposed(_Reverse):
    """The backward pass is linear, so its own backward pass runs forward again."""

    def _with_slopes(self, moments: Moments, theta: Array) -> tuple[Array, Array]:
        scores, pull_back = jax.vjp(moments.scores, theta)
        _, push = jax.vjp(lambda weights: pull_back(weights)[0], jnp.zeros_like(scores))
        return scores, jax.lax.map(push, jnp.eye(len(theta)))[0]


class _ReverseWithDifferences(_Reverse):
    """Reverse mode gives the derivatives' sums, and differences say how the rows share them.

    It serves where all rows are computed at once and the backward pass has a loop of its own.
    Exact rows would take a pass for each.
    """

    def _with_slopes(self, moments: Moments, theta: Array) -> tuple[Array, Array]:
        scores, pull_back = jax.vjp(moments.scores, theta)
        count, n = scores.shape

        def summed(weights: Array) -> Array:
            return pull_back(jnp.broadcast_to(weights[:, None], scores.shape))[0]

        sums = jax.lax.map(summed, jnp.eye(count)).T  # (p, d)
        # The change in each parameter that would move some moment by its own size.
        reach = jnp.nanmin(jnp.abs(scores).sum(-1)[None] / abs(sums), -1)
        steps = _DIFFERENCE_STEP * jnp.fmin(reach, jnp.maximum(jnp.abs(theta), 1.0))

        def difference(shift: Array) -> Array:
            ahead, behind = jax.lax.map(moments.scores, jnp.stack([theta + shift, theta - shift]))
            return (ahead - behind) / (2 * shift.sum())

        slopes = jax.lax.map(difference, jnp.diag(steps))
        return scores, slopes + (sums - slopes.sum(-1))[..., None] / n


def differentiation_for(
    bind: Callable[..., Moments], shapes: object, size: int, vectorized: bool
) -> Differentiation:
    """The first that JAX can trace. `bind` gives the moments of a sample with these shapes."""

    def columns(mode: Differentiation, sample: object, theta: Array) -> Array:
        return mode.columns(bind(sample), theta, jnp.arange(size + 1))

    reverse = [_ReverseTransposed(), _ReverseWithDifferences()] if vectorized else [_ReverseByRow()]
    reasons = []
    for mode in [_Forward(), *reverse]:
        trace = jax.make_jaxpr(functools.partial(columns, mode))
        try:
            closed = trace(shapes, jax.ShapeDtypeStruct((size,), float))
        except Exception as error:  # a rule of the user's may raise anything
            sentence = str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".")
            reasons.append(f"{sentence or type(error).__name__}.")
            continue
        # JAX traces this stand-in for a forward rule, and refuses it only as it compiles.
        if all(equation.primitive.name != "custom_lin" for equation in equations(closed)):
            return mode
        reasons.append("a custom_vjp has none.")
    raise InputError(
        "JAX cannot differentiate the moment function in the parameters. "
        f"Forward mode: {reasons[0]} Reverse mode: {reasons[-1]} "
        "Give the step that fails a derivative with jax.custom_jvp, or write an inner solver "
        "with jax.lax.custom_root. A while_loop and a custom_vjp cannot stand side by side. "
        "Or pass smooth=False, to do without derivatives."
    )
