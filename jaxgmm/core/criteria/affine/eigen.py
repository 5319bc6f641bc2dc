"""Where Q crosses a level on the circle, from an eigenvalue problem and with no grid.

JAX has no QZ algorithm, so these take known arrays only.
"""

import numpy as np

from jaxgmm.core.backend import Array, diagonal
from jaxgmm.core.backend.linalg import rescaled
from jaxgmm.core.criteria.reduction import Reduction
from jaxgmm.core.solvers.intervals import Intervals, runs

_NEARLY_REAL = 1e-6  # such a root counts as real: an angle too many costs one evaluation
_AT_INFINITY = 1e-10  # an angle this near to ±π/2
_WHOLE_CIRCLE = (-np.pi / 2, np.pi / 2)


def crossings(reduction: Reduction, cutoffs: Array) -> list[Array]:
    """For each of a batch, the sorted angles in (-π/2, π/2] where Q at (sin, cos) is its cutoff.

    They solve det(cutoff V - S S') = 0.
    """
    from scipy.linalg.lapack import dggev

    total, variance = reduction
    batch, _, d = total.shape
    scaled = total / np.sqrt(cutoffs)[:, None, None]
    squares = scaled[:, :, None, :, None] * scaled[:, None, :, None, :]
    scale = (diagonal(variance[:, 0, 0] + variance[:, 1, 1]) + (scaled**2).sum(1)) ** -0.5
    pencil = rescaled(variance - squares, scale[:, None, None])
    # The quadratic problem in tan(angle), as a linear one of twice the size.
    left = np.zeros((batch, 2 * d, 2 * d))
    left[:, :d, d:] = np.eye(d)
    left[:, d:, :d] = -pencil[:, 1, 1]
    left[:, d:, d:] = -pencil[:, 0, 1] - pencil[:, 1, 0]
    right = np.zeros_like(left)
    right[:, :d, :d] = np.eye(d)
    right[:, d:, d:] = pencil[:, 0, 0]

    roots = np.full((3, batch, 2 * d), np.nan)
    for k in np.flatnonzero(np.isfinite(pencil).reshape(batch, -1).all(1)):
        roots[:, k] = dggev(left[k], right[k], compute_vl=0, compute_vr=0)[:3]
    real, imaginary, denominator = roots
    is_real = np.abs(imaginary) <= _NEARLY_REAL * np.hypot(real, denominator)
    angles = np.sort(np.where(is_real, np.arctan2(real, denominator), np.nan))
    return [row[:count] for row, count in zip(angles, is_real.sum(1), strict=True)]


def accepted_arcs(reduction: Reduction, cutoff: float) -> Intervals | None:
    """The arcs on which Q is at most `cutoff`, for a reduction of two columns.

    None if Q cannot be computed on one of the arcs, which must not pass for a rejection.
    """
    (inner,) = crossings(reduction.as_batch(), np.array([cutoff]))
    finite = inner[np.abs(inner) < np.pi / 2 - _AT_INFINITY]
    ends = np.array(sorted({*_WHOLE_CIRCLE, *finite.tolist()}))
    middles = (ends[1:] + ends[:-1]) / 2
    values = reduction.values(np.column_stack([np.sin(middles), np.cos(middles)]))
    if not np.isfinite(values).all():
        return None
    return [(ends[first], ends[last]) for first, last in runs(values <= cutoff)]


def separable_arcs(reduction: Reduction, cutoff: float) -> Intervals:
    """The same with nuisance parameters in all but the last two columns, when V is Σ ⊗ I.

    Then Q ≤ cutoff is one quadratic inequality, which the nuisance leaves by a Schur complement.
    """
    form = reduction.total @ reduction.total.T - cutoff * reduction.variance[:, :, 0, 0]
    nuisance = form[:-2, :-2]
    if len(nuisance) and np.linalg.eigvalsh(nuisance)[0] <= 0:
        return [_WHOLE_CIRCLE]
    (a, b), (_, c) = form[-2:, -2:] - form[-2:, :-2] @ np.linalg.solve(nuisance, form[:-2, -2:])
    if b * b <= a * c:
        return [] if a + c > 0 else [_WHOLE_CIRCLE]
    q = -(b + np.copysign(np.sqrt(b * b - a * c), b))  # the form of the roots that never cancels
    low, high = sorted(np.arctan([q / a, c / q]))
    return [(low, high)] if a >= 0 else [(-np.pi / 2, low), (high, np.pi / 2)]
