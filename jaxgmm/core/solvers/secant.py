"""Learning the part of a Hessian that first derivatives do not give.

A step that moves the gradient by more than the known part explains has measured the rest. The
update is Dennis, Gay and Welsch's (1981). As in Fletcher and Xu (1987), it is dropped while the
known part alone makes fast progress.
"""

from typing import NamedTuple, Self

from jaxgmm.core.backend import Array, backend_of, diagonal, namespace, transpose
from jaxgmm.core.backend.arrays import outer
from jaxgmm.core.backend.linalg import apply
from jaxgmm.core.solvers.solution import Derivatives

# The least share of its curvature, beside the value's, that a parameter keeps at each step. One
# whose effect fades would otherwise take ever longer steps, and be lost where it has none.
_KEPT = 0.5
_FAST = 0.2  # a share of the value; a step that changes it by more was too long to measure with
_SHORTEST = 1e-20  # a squared length on the value's scale, at which a difference is rounding
_ALIGNED = 0.05  # the least cosine between a step and the change in the gradient


class NoMemory(NamedTuple):
    """For a solver whose Hessian is exact."""

    units: Array  # (batch, p): the curvatures against which steps are measured

    def after(self, step: Array, before: Derivatives, tried: Derivatives, done: Array) -> Self:
        return self

    def completed(self, local: Derivatives) -> Derivatives:
        return local

    def with_units(self, units: Array, ratio: Array, taken: Array) -> Self:
        return self._replace(units=units)


class Memory(NamedTuple):
    """What a solver keeps from its earlier steps."""

    units: Array
    rest: Array  # (batch, p, p): what the Hessian lacks, as far as that is known

    def after(self, step: Array, before: Derivatives, tried: Derivatives, done: Array) -> Self:
        """A step that is refused has measured the curvature too."""
        backend = backend_of(step)
        measures = ~done & backend.xp.isfinite(before.value)
        if not backend.possibly(measures.any()):
            return self
        rest = _learnt(self.rest, step, before, tried)
        return self._replace(rest=backend.xp.where(measures[:, None, None], rest, self.rest))

    def completed(self, local: Derivatives) -> Derivatives:
        return local._replace(hessian=local.hessian + self.rest)

    def with_units(self, units: Array, ratio: Array, taken: Array) -> Self:
        """`ratio` is of the value after a step that is `taken` to that before."""
        xp = namespace(units)
        kept = xp.where(taken, _KEPT * ratio, 1.0)
        return self._replace(units=xp.fmax(units, self.units * kept[:, None]))


def _learnt(rest: Array, step: Array, before: Derivatives, after: Derivatives) -> Array:
    """The unknown part (batch, p, p), updated by a step (batch, p) between two points."""
    xp = namespace(rest, step)
    known = (before.hessian + after.hessian) / 2
    change = after.gradient - before.gradient
    unexplained = change - apply(known, step)

    # What was learnt elsewhere may be far too large here.
    expected = (step * apply(rest, step)).sum(-1)
    measured = (step * unexplained).sum(-1)
    is_stale = abs(expected) > abs(measured)
    shrunk = rest * xp.where(is_stale, abs(measured / expected), 1.0)[:, None, None]

    # Any axis would fit the step. The gradient's change does so best, if it points along the step.
    units = xp.abs(diagonal(known)) + xp.abs(diagonal(shrunk))
    length = (units * step**2).sum(-1)
    size = xp.where(units > 0, change**2 / units, 0.0).sum(-1)
    is_aligned = (change * step).sum(-1) > _ALIGNED * xp.sqrt(length * size)
    axis = xp.where(is_aligned[:, None], change, units * step)
    axis = axis / (axis * step).sum(-1, keepdims=True)
    error = unexplained - apply(shrunk, step)
    half = error[:, :, None] * axis[:, None, :]
    updated = shrunk + half + transpose(half) - (error * step).sum(-1)[:, None, None] * outer(axis)

    gain = before.value - after.value
    is_usable = xp.isfinite(updated).all((1, 2)) & (length > _SHORTEST * before.value)
    is_usable &= xp.abs(gain) <= _FAST * before.value
    updated = xp.where(is_usable[:, None, None], updated, rest)
    return xp.where((gain > _FAST * before.value)[:, None, None], 0.0, updated)
