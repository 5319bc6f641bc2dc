"""The long-run covariance, with every data-dependent setting already fixed.

Scores are laid out as series by rows, with the rows last. The result is the variance of their
*sum*, V = Σ_t Σ_s k(t, s) g_t g_s', which is n times the paper's Ω. With S = Σ_t g_t the criterion
is then S'V⁻¹S, and n drops out of every formula.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxgmm.core.backend import Array, namespace, transpose

_BLOCK = 40_000  # entries that stay in the processor's cache across the moving sums


def static(default: Any) -> Any:
    return field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LongRun:
    count: Array  # the number of real rows
    kind: str = static("robust")  # or "window", "lags", "fft", "cosine", "cluster"
    center: bool = static(False)
    width: int = static(0)  # rows in a Bartlett window, or cosine terms
    sizes: tuple[int, ...] = static(())  # clusters in each of `groups`
    groups: tuple[Array, ...] = ()  # a third one, the intersection, is subtracted
    weights: Array = None  # of lags 0, 1, ...
    bandwidth: Array = None
    real: Array = None  # zero on rows that only pad the sample
    source: Array = None  # the row that holds each period, where periods are absent
    present: Array = None  # zero in absent periods
    var: Array = None  # the prewhitening VAR(1)
    scale: Array = 1.0

    @property
    def terms(self) -> int | None:
        """B under EWC, where statistics are read against F."""
        return self.width if self.kind == "cosine" else None

    def variance(self, scores: Array) -> Array:
        """V for scores of shape (..., d, n)."""
        return self.gram(self.prepare(scores))

    def prepare(self, scores: Array) -> Array:
        """Centre the scores, put them on the time grid and prewhiten them. This is linear."""
        xp = namespace(scores)
        if self.center:
            mean = scores.sum(-1, keepdims=True) / self.count
            scores = scores - (mean if self.real is None else mean * self.real)
        if self.source is not None:
            scores = scores[..., self.source] * self.present
        if self.var is not None:
            recolor = xp.linalg.inv(xp.eye(len(self.var)) - self.var)
            scores = recolor @ self.innovations(scores, self.var)
        return scores

    def pairs(self, span: int) -> Array:
        """Zero for each period after the first that is padding.

        An absent period is a zero score.
        """
        return np.ones(span - 1) if self.real is None else self.real[1:]

    def innovations(self, scores: Array, var: Array) -> Array:
        return (scores[..., 1:] - var @ scores[..., :-1]) * self.pairs(scores.shape[-1])

    def gram(self, series: Array) -> Array:
        """V for prepared series of shape (..., k, periods)."""
        if self.kind == "window" and namespace(series) is np and series.size > 4 * _BLOCK:
            blocks = _window_gram_in_blocks(
                lambda at: series[..., at], series.shape[-1], self.width
            )
            return self.scale * blocks
        left, right = self.factors(series)
        gram = left @ transpose(right)
        return self.scale * (gram if left is right else (gram + transpose(gram)) / 2)

    def product_variance(self, left: Array, right: Array) -> Array:
        """V of all products of two sets of NumPy series, in blocks of rows where possible."""

        def products(at: slice) -> Array:
            return (left[:, None, at] * right[:, at]).reshape(len(left) * len(right), -1)

        plain = not self.center and self.source is None and self.var is None
        if plain and self.kind in ("robust", "window"):
            return self.scale * _window_gram_in_blocks(products, left.shape[-1], max(self.width, 1))
        return self.gram(self.prepare(left[:, None] * right).reshape(len(left) * len(right), -1))

    def factors(self, series: Array) -> tuple[Array, Array]:
        """Two linear images of the series whose product is V, up to `scale`."""
        xp, span = namespace(series, *self.groups), series.shape[-1]
        if self.kind == "robust":
            return series, series
        if self.kind == "window":
            sums = _moving_sums(_pad(series, self.width - 1, self.width - 1), self.width)
            sums = sums * self.width**-0.5
            return sums, sums
        if self.kind == "cosine":
            projections = _dct(series)[..., 1 : self.width + 1] * (span / self.width) ** 0.5
            return projections, projections
        if self.kind == "cluster":
            parts = [group_sums(series, *way) for way in zip(self.groups, self.sizes, strict=True)]
            left = parts[0] if len(parts) == 1 else xp.concatenate(parts, -1)
            return left, left if len(parts) < 3 else xp.concatenate([*parts[:2], -parts[2]], -1)
        lags = len(self.weights) - 1
        if self.kind == "lags":
            padded = _pad(series, lags, lags)
            shifts = range(2 * lags + 1)
            return series, sum(
                self.weights[abs(j - lags)] * padded[..., j : j + span] for j in shifts
            )
        length = _fast_length(span + lags)
        spectrum = 2 * xp.fft.rfft(self.weights, length).real - self.weights[0]
        return series, xp.fft.irfft(xp.fft.rfft(series, length) * spectrum, length)[..., :span]

    def smooth(self, series: Array) -> Array:
        """K x for NumPy series that are not prewhitened, so that V is x @ smooth(x).T."""
        span = series.shape[-1] if self.source is None else len(self.source)
        smoothed = self.factors(self.prepare(series))[1]
        if self.kind == "window":
            smoothed = _moving_sums(smoothed, self.width) * self.width**-0.5
        elif self.kind == "cluster":
            parts = np.split(smoothed, np.cumsum(self.sizes[:-1], dtype=int), -1)
            smoothed = sum(part[..., codes] for part, codes in zip(parts, self.groups, strict=True))
        elif self.kind == "cosine":
            from scipy.fft import idct

            smoothed = idct(_pad(smoothed, 1, 0), n=span, norm="ortho") * (span / self.width) ** 0.5
        if self.source is not None:
            smoothed = smoothed[..., self.present > 0]
        return self.scale * (
            smoothed - smoothed.mean(-1, keepdims=True) if self.center else smoothed
        )

    def without_intersection(self) -> "LongRun":
        """Two-way clustering as the sum of the one-way matrices, which is never indefinite."""
        return replace(self, groups=self.groups[:2], sizes=self.sizes[:2])

    def padded(self, rows: int) -> "LongRun":
        """The same covariance for scores followed by zeros, up to that many rows."""
        extra = rows - self.count
        weights = self.weights
        if self.kind == "fft":
            weights = _pad(weights, 0, round_up(len(weights)) - len(weights))
        return replace(
            self,
            real=_pad(np.ones(self.count), 0, extra),
            weights=weights,
            groups=tuple(_pad(codes, 0, extra) for codes in self.groups),
            sizes=tuple(round_up(size) for size in self.sizes),
        )


def round_up(size: int) -> int:
    """The next of a few standard sizes, so that nearby sizes share a compiled program."""
    step = max(1 << max(size.bit_length() - 3, 0), 32)
    return -(-size // step) * step


def renumber(codes: np.ndarray) -> np.ndarray:
    """The same groups, counted from 0 with none empty."""
    present = np.bincount(codes) > 0
    return codes if present.all() else (np.cumsum(present) - 1)[codes]


def group_sums(series: Array, codes: Array, size: int) -> Array:
    """Sums over the last axis within groups 0 to size - 1."""
    xp = namespace(series, codes)
    if xp is not np:
        return xp.moveaxis(jax.ops.segment_sum(xp.moveaxis(series, -1, 0), codes, size), 0, -1)
    if (codes[1:] >= codes[:-1]).all():  # sorted: runs are summed several times faster
        starts, runs = (
            np.flatnonzero(np.diff(codes, prepend=-1)),
            np.zeros((*series.shape[:-1], size)),
        )
        runs[..., codes[starts]] = np.add.reduceat(series, starts, -1)
        return runs
    sums = [np.bincount(codes, row, size) for row in series.reshape(-1, series.shape[-1])]
    return np.array(sums).reshape(*series.shape[:-1], size)


def _pad(series: Array, before: int, after: int) -> Array:
    xp = namespace(series)
    if xp is not np:
        return xp.pad(series, [(0, 0)] * (series.ndim - 1) + [(before, after)])
    padded = np.zeros((*series.shape[:-1], before + series.shape[-1] + after), series.dtype)
    padded[..., before : before + series.shape[-1]] = series
    return padded


def _moving_sums(series: Array, width: int) -> Array:
    """Sums of `width` consecutive entries, by doubling: differences of a cumsum lose digits."""
    if width <= 16 and namespace(series) is not np:  # XLA fuses the slices below badly
        window, strides = (1,) * (series.ndim - 1) + (width,), (1,) * series.ndim
        return jax.lax.reduce_window(series, 0.0, jax.lax.add, window, strides, "VALID")
    count = series.shape[-1] - width + 1
    total, offset, reach = None, 0, 1
    while reach <= width:
        if width & reach:
            part = series[..., offset : offset + count]
            total, offset = part if total is None else total + part, offset + reach
        if 2 * reach <= width:
            series = series[..., :-reach] + series[..., reach:]
        reach *= 2
    return total


def _window_gram_in_blocks(part: Callable[[slice], Array], span: int, width: int) -> Array:
    """`part` gives the series over a range of periods."""
    step = max(_BLOCK // part(slice(1)).size, 4 * width, 512)
    total: Array = 0.0
    for start in range(1 - width, span, step):
        stop = min(start + step, span) + width - 1
        block = part(slice(max(start, 0), stop))
        if start < 0 or stop > span:
            block = _pad(block, max(-start, 0), max(stop - span, 0))
        sums = _moving_sums(block, width)
        total = total + sums @ transpose(sums)
    return total / width


def _fast_length(least: int) -> int:
    return min(base << (-(-least // base) - 1).bit_length() for base in (2, 6, 10, 18))


def _dct(series: Array) -> Array:
    if namespace(series) is np:
        from scipy.fft import dct

        return dct(series, norm="ortho")
    return jax.scipy.fft.dct(series, norm="ortho")
