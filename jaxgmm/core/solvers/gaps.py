"""What the values and slopes of a function at sorted points say about it between them."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgmm.core.backend import Array, backend_of, namespace

CLOSE = 1e-7  # a value from which one more Newton step leaves about its square
FIRST_LOOKS = 2  # rounds in which every turn is followed: a narrow well shows little at its rim
TURNING_ROUNDS = 10  # noisy slopes would suggest turns without end
SLOW_ROUNDS = 4  # after which a crossing that the cubic has not settled is also cut

_FLAT = 1e-7  # a relative change over a gap that is noise in the slopes
_MARGIN = 0.05  # of a gap; a new point stays this far from its ends, so that it tells something new
_CUBIC_STEPS = 8


class Samples(NamedTuple):
    x: Array  # increasing
    value: Array  # infinite where it cannot be computed
    slope: Array

    def zeros(self) -> Array:
        """For each gap, where the sign changes in it, if it does."""
        xp = namespace(self.x)
        left = Samples(*(part[:-1] for part in self))
        right = Samples(*(part[1:] for part in self))
        is_left = xp.abs(left.value) <= xp.abs(right.value)
        x, value, slope = (xp.where(is_left, *pair) for pair in zip(left, right, strict=True))
        step = xp.nan_to_num(value / slope, posinf=0, neginf=0)
        # A crossing that was not settled is put at its positive side, so that no stretch shrinks.
        positive = xp.where(left.value <= 0, right.x, left.x)
        return xp.clip(xp.where(xp.abs(value) <= CLOSE, x - step, positive), left.x, right.x)


class Gaps(NamedTuple):
    """Between neighbouring samples, the cubic in t from 0 to 1 that matches both ends."""

    left: Array
    width: Array
    cubic: tuple[Array, Array, Array, Array]  # from the highest power down
    nearest: Array  # the end value that is nearer zero, without its sign
    change: Array  # over the gap, at the steeper end's slope
    crosses: Array
    has_failure: Array  # whether an end is not finite

    @classmethod
    def between(cls, samples: Samples) -> "Gaps":
        xp = namespace(samples.x)
        width = xp.diff(samples.x)
        first = samples.value[:-1]
        last = samples.value[1:]
        first_slope = samples.slope[:-1] * width
        last_slope = samples.slope[1:] * width
        cube = 2 * (first - last) + first_slope + last_slope
        square = 3 * (last - first) - 2 * first_slope - last_slope
        return cls(
            left=samples.x[:-1],
            width=width,
            cubic=(cube, square, first_slope, first),
            nearest=xp.minimum(xp.abs(first), xp.abs(last)),
            change=xp.maximum(xp.abs(first_slope), xp.abs(last_slope)),
            crosses=((first <= 0) != (last <= 0)) & xp.isfinite(width),
            has_failure=xp.isinf(first) | xp.isinf(last),
        )

    def take(self, indices: Array) -> "Gaps":
        return jax.tree.map(lambda part: part[indices], self)

    def at(self, shares: Array | float) -> Array:
        return self.left + self.width * shares

    def are_open(self, resolution: Array | float) -> Array:
        """Whether each holds a crossing that is not settled."""
        return self.crosses & (self.width > resolution) & (self.nearest > CLOSE)

    def roots(self) -> Array:
        """The cubic's, as shares of gaps over which the sign changes. NaN where an end failed."""
        backend = backend_of(self.left)
        xp = backend.xp
        cube, square, slope, first = self.cubic

        def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
            t, low, high, number = state
            value = ((cube * t + square) * t + slope) * t + first
            is_before = (value <= 0) == (first <= 0)
            low = xp.where(is_before, t, low)
            high = xp.where(is_before, high, t)
            trial = t - value / ((3 * cube * t + 2 * square) * t + slope)
            t = xp.where((trial >= low) & (trial <= high), trial, (low + high) / 2)
            return t, low, high, number + 1

        chord = -first / (cube + square + slope)
        start = chord, xp.zeros_like(chord), xp.ones_like(chord), xp.zeros((), int)
        shares = backend.while_loop(lambda state: state[-1] < _CUBIC_STEPS, step, start)[0]
        return xp.where(xp.isfinite(chord) & (shares > 0) & (shares < 1), shares, np.nan)

    def turns(self) -> Array:
        """Where the cubic comes nearest to zero, as shares of the gaps, or NaN if at an end."""
        xp = namespace(self.left)
        cube, square, slope, value = self.cubic
        side = xp.where(value <= 0, -1.0, 1.0)
        turn = slope / (-square - side * xp.sqrt(square * square - 3 * cube * slope))
        return xp.where((turn > 0) & (turn < 1), xp.clip(turn, _MARGIN, 1 - _MARGIN), np.nan)

    def prospects(self, number: Array | int, resolution: Array | float) -> Array:
        """The lower, the likelier that a turn hides two crossings. Infinite if not worth a look."""
        xp = namespace(self.left)
        worthwhile = ~self.crosses & (self.width > resolution) & xp.isfinite(self.turns())
        worthwhile &= (self.change > _FLAT * (1 + self.nearest)) & (number < TURNING_ROUNDS)
        is_steep = (2 * self.change > self.nearest) & (self.nearest > CLOSE)
        worthwhile &= is_steep | (number < FIRST_LOOKS)
        return xp.where(worthwhile, self.nearest - self.change, np.inf)
