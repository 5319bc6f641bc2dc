"""What is done to scores before they are weighted: centring, spacing in time and prewhitening."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from jaxgmm.core.backend import Array, backend_of, namespace
from jaxgmm.core.backend.arrays import on_host_if_known, spread_over
from jaxgmm.core.backend.linalg import least_squares_map
from jaxgmm.core.backend.pytrees import pytree, static
from jaxgmm.core.covariance.rows import Rows


class TimeGrid(NamedTuple):
    """An absent period counts as a zero score, so that lags keep their distance."""

    source: Array  # (periods,): the row that holds each
    present: Array  # (periods,): zero where there is none


@pytree
class Preparation:
    """A linear map from scores (..., d, n) to series (..., d, periods)."""

    n: int  # the real rows
    center: bool = static(default=False)
    real: Array | None = None  # (n,): zero on rows that only pad the sample
    grid: TimeGrid | None = None
    var: Array | None = None  # (d, d): the prewhitening VAR(1)

    @classmethod
    def in_time(cls, rows: Rows, center: bool) -> Self:
        if rows.periods is None or not rows.has_gaps:
            return cls(n=rows.n, center=center)
        offsets = rows.periods - rows.periods[0]
        source = np.zeros(rows.span, int)
        source[offsets] = np.arange(rows.n)
        present = np.zeros(rows.span)
        present[offsets] = 1
        return cls(n=rows.n, center=center, grid=TimeGrid(source, present))

    @property
    def is_identity(self) -> bool:
        return not self.center and self.grid is None and self.var is None

    def __call__(self, scores: Array) -> Array:
        series = self.spaced(scores)
        if self.var is None:
            return series
        xp = namespace(series, self.var)
        recolor = xp.linalg.inv(xp.eye(len(self.var)) - self.var)
        return recolor @ self.innovations(series)

    def spaced(self, scores: Array) -> Array:
        """Centred and on the time grid, and not prewhitened."""
        if self.center:
            mean = scores.sum(-1, keepdims=True) / self.n
            scores = scores - (mean if self.real is None else mean * spread_over(self.real, mean))
        if self.grid is not None:
            scores = scores[..., self.grid.source] * spread_over(self.grid.present, scores)
        return scores

    def transposed(self, series: Array) -> Array:
        """The transpose of `spaced`, from periods back to rows, for a sample with no padding."""
        if self.grid is not None:
            series = series[..., self.grid.present > 0]
        return series - series.mean(-1, keepdims=True) if self.center else series

    def follows(self, span: int) -> Array:
        """(1, span - 1): one for each period after the first, or zero if it is padding."""
        return np.ones((1, span - 1)) if self.real is None else self.real[None, 1:]

    def innovations(self, series: Array) -> Array:
        """What the VAR leaves of spaced series. The first period is lost."""
        assert self.var is not None
        innovations = series[..., 1:] - self.var @ series[..., :-1]
        return innovations * spread_over(self.follows(series.shape[-1]), innovations)

    def prewhitening(self, scores: Array) -> Self:
        """The same, with a VAR(1) fitted to these scores (d, n)."""
        series = self.spaced(scores)
        to_coefficients, _ = least_squares_map(series[:, :-1] * self.follows(series.shape[-1]))
        return replace(self, var=on_host_if_known(to_coefficients @ series[:, 1:].T).T)

    def padded(self, length: int) -> Self:
        real = np.ones(self.n)
        return replace(self, real=backend_of(real).pad(real, 0, length - self.n))
