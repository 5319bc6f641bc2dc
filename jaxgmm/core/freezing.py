"""From a covariance choice to a `LongRun`.

An automatic bandwidth and a prewhitening VAR are estimated once, from preliminary scores, and then
held fixed. Otherwise the criterion would not be smooth, and tests and sets could disagree.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxgmm.core import kernels
from jaxgmm.core.backend import Array, namespace
from jaxgmm.core.backend.linalg import orthonormalize, solve_triangle
from jaxgmm.core.covariances import (
    EWC,
    HAC,
    Cluster,
    Covariance,
    bandwidth_of,
    is_adaptive,
    ways_of,
)
from jaxgmm.core.errors import EstimationError, InputError
from jaxgmm.core.long_run import LongRun, renumber

_MOST_SHIFTS = 8  # beyond this many lags an FFT is faster than shifted copies


class Rows(NamedTuple):
    """Where the rows of a sample sit: in time, and in clusters."""

    n: int
    periods: Array = None  # increasing integers; None if the rows are consecutive
    clusters: tuple[Array, ...] = ()  # integer labels
    sizes: tuple[int, ...] = ()  # the numbers of clusters, if the labels count from zero


def freeze(cov: Covariance, rows: Rows, scores: Array = None, emphasis: Array = None) -> LongRun:
    """`scores` (d by n) are needed if `cov` is adaptive. The rules see `emphasis @ scores`."""
    if isinstance(cov, Cluster):
        return _clustered(cov, rows)
    base = LongRun(rows.n, center=bool(getattr(cov, "center", False)))
    if not isinstance(cov, HAC | EWC):
        return base
    span = rows.n
    if rows.periods is not None and rows.periods[-1] - rows.periods[0] >= rows.n:
        span = int(rows.periods[-1] - rows.periods[0]) + 1
        source, present = np.zeros(span, int), np.zeros(span)
        source[rows.periods - rows.periods[0]] = np.arange(rows.n)
        present[rows.periods - rows.periods[0]] = 1
        base = replace(base, source=source, present=present)
    if isinstance(cov, EWC):
        terms = cov.terms or int(np.ceil(0.4 * rows.n ** (2 / 3) - 1e-9))
        if terms >= rows.n:
            raise InputError(f"EWC has {terms} terms for {rows.n} rows. Use fewer terms than rows.")
        return replace(base, kind="cosine", width=terms, center=True)

    bandwidth = bandwidth_of(cov)
    if is_adaptive(cov):
        base, bandwidth = _adapt(cov, base, scores, emphasis)
    elif float(bandwidth) > rows.n * 1e3:
        raise InputError(f"The bandwidth {bandwidth:g} dwarfs the {rows.n} rows. Use fewer lags.")
    base = replace(base, bandwidth=bandwidth)
    known = namespace(bandwidth) is np
    if (
        known
        and cov.kernel == "bartlett"
        and float(bandwidth) % 1 == 0
        and float(bandwidth) <= span
    ):
        return base if bandwidth == 1 else replace(base, kind="window", width=int(bandwidth))
    weights = kernels.lag_weights(cov.kernel, bandwidth, span)
    return replace(
        base, kind="lags" if len(weights) <= _MOST_SHIFTS + 1 else "fft", weights=weights
    )


def _adapt(cov: HAC, base: LongRun, scores: Array, emphasis: Array) -> tuple[LongRun, Array]:
    xp = namespace(scores)
    scores = base.prepare(scores)
    pairs = base.pairs(scores.shape[-1])
    if cov.prewhiten:
        basis, triangle = orthonormalize(scores[:, :-1] * pairs)
        base = replace(base, var=solve_triangle(triangle, basis @ scores[:, 1:].T).T)
        scores, pairs = base.innovations(scores, base.var), pairs[1:]
    rule = bandwidth_of(cov)
    if not isinstance(rule, str):
        return base, rule
    if emphasis is not None:
        scores = emphasis @ scores
    if rule == "andrews":
        found = kernels.andrews(str(cov.kernel), scores, pairs, base.count - cov.prewhiten)
    else:
        found = kernels.newey_west(str(cov.kernel), scores, base.count, cov.prewhiten)
    if xp is np and not np.isfinite(found):
        raise EstimationError(
            f"The {rule} bandwidth is not finite: the scores are constant or have a unit root. "
            "Give HAC(lags=...) instead."
        )
    return base, xp.maximum(found, 1e-3)


@dataclass(frozen=True, eq=False)
class _Tabulated:
    """A user's kernel at the lags that were used. Unlike a lambda, it can be pickled."""

    weights: Array
    bandwidth: float

    def __call__(self, x: Array) -> Array:
        lags = np.minimum(np.rint(x * self.bandwidth).astype(int), len(self.weights))
        return np.append(self.weights, 0.0)[lags]


def pinned(cov: Covariance, long_run: LongRun) -> Covariance:
    """The same choice for a result to keep, with the bandwidth and weights that were found."""
    if isinstance(cov, HAC) and callable(cov.kernel):
        return replace(cov, kernel=_Tabulated(long_run.weights, long_run.bandwidth))
    if isinstance(cov, HAC) and isinstance(bandwidth_of(cov), str):
        return replace(cov, bandwidth=float(long_run.bandwidth))
    return cov


def _clustered(cov: Cluster, rows: Rows) -> LongRun:
    ways = list(
        zip(rows.clusters, rows.sizes, strict=True) if rows.sizes else map(_codes, rows.clusters)
    )
    if min(size for _, size in ways) < 2:
        raise InputError("All rows are in one cluster. Cluster on a column that varies.")
    if len(ways) == 2:
        ways.append(_codes(ways[0][0] * ways[1][1] + ways[1][0]))
    groups, sizes = zip(*ways, strict=True)
    return LongRun(rows.n, kind="cluster", center=bool(cov.center), groups=groups, sizes=sizes)


def _codes(labels: Array) -> tuple[Array, int]:
    xp = namespace(labels)
    if xp is np and 0 <= labels.min() <= labels.max() <= 4 * len(labels):  # no sort is needed
        codes = renumber(labels)
        return codes, int(codes.max()) + 1
    if xp is np:
        distinct, codes = np.unique(labels, return_inverse=True)
        return codes, len(distinct)
    return xp.unique(labels, return_inverse=True, size=len(labels))[1].astype(int), len(labels)


def shortfall(long_run: LongRun, moments: int) -> str | None:
    """Why this covariance cannot be inverted for that many moments, if it cannot."""
    if long_run.count <= moments:
        return (
            f"There are {long_run.count} rows for {moments} moments. Use more rows than moments, "
            "and preferably many more."
        )
    if long_run.kind == "cluster" and min(long_run.sizes) <= moments:
        return (
            f"There are {min(long_run.sizes)} clusters for {moments} moments, so the moments' "
            "covariance cannot be inverted. Use fewer moments or finer clusters."
        )
    if long_run.kind == "cosine" and long_run.width < moments:
        return (
            f"EWC has {long_run.width} terms for {moments} moments. Use EWC(terms={moments}) or "
            "more, or fewer moments."
        )
    return None


def independent_pieces(long_run: LongRun) -> float:
    """About n/b, or the clusters or cosine terms.

    An uncentred Q cannot be much larger than this.
    """
    if long_run.kind == "cluster":
        return min(long_run.sizes)
    if long_run.kind in ("lags", "fft"):
        return long_run.count / max(2 * long_run.weights.sum() - 1, 1)
    return long_run.width if long_run.kind == "cosine" else long_run.count / max(long_run.width, 1)


def describe(cov: Covariance, long_run: LongRun) -> str:
    """The covariance in words, for summaries."""
    centring = "centred" if long_run.center else "uncentred"
    if isinstance(cov, EWC):
        return f"EWC, {long_run.width} cosine terms, {centring}, F and t critical values"
    if isinstance(cov, Cluster):
        ways = zip(ways_of(cov), long_run.sizes, strict=False)
        parts = [
            f"{way if isinstance(way, str) else 'given labels'} ({size:,} clusters)"
            for way, size in ways
        ]
        return f"clustered by {' and '.join(parts)}, {centring}"
    if not isinstance(cov, HAC):
        return f"{type(cov).__name__.lower()}, no lags, {centring}"
    names_of = {"bartlett": "Bartlett", "parzen": "Parzen", "qs": "quadratic-spectral"}
    kernel = names_of[cov.kernel] if isinstance(cov.kernel, str) else "user's"
    rule, width = bandwidth_of(cov), f"bandwidth {long_run.bandwidth:.4g}"
    if cov.kernel in ("bartlett", "parzen"):
        lags = int(np.ceil(long_run.bandwidth)) - 1
        width = f"{lags} lag{'s' * (lags != 1)}" + ("" if cov.lags is not None else f" ({width})")
    if isinstance(rule, str):
        width += f" by the {rule.title()} rule"
    return f"HAC, {kernel} kernel, {width}, {'prewhitened, ' * cov.prewhiten}{centring}"
