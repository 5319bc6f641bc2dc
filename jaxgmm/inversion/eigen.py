"""Where an affine criterion crosses a level, from an eigenvalue problem and with no grid."""

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.circle import circle_values
from jaxgmm.core.reduced import Reduced

Arcs = list[tuple[float, float]]


def crossings(reduced: Reduced, level: float) -> Array:
    """The sorted angles that solve det(level V(a) - S(a) S(a)') = 0 for a = (sin, cos).

    A nearly real root counts as real: an angle too many costs one evaluation.
    """
    from scipy.linalg.lapack import dggev

    total, variance = reduced
    d = total.shape[-1]
    scale = np.diag(variance[0, 0] + variance[1, 1] + (total.T @ total) / level) ** -0.5
    pencil = (variance - total[:, None, :, None] * total[None, :, None, :] / level) * np.outer(
        scale, scale
    )
    if not np.isfinite(pencil).all():
        return np.empty(0)
    # The quadratic problem in tan(angle), as a linear one of twice the size.
    left, right = np.zeros((2 * d, 2 * d)), np.eye(2 * d)
    left[:d, d:], left[d:, :d], left[d:, d:] = (
        np.eye(d),
        -pencil[1, 1],
        -pencil[0, 1] - pencil[1, 0],
    )
    right[d:, d:] = pencil[0, 0]
    real, imaginary, denominator = dggev(left, right, compute_vl=0, compute_vr=0)[:3]
    is_real = abs(imaginary) <= 1e-6 * np.hypot(real, denominator)
    return np.sort(np.arctan2(real, denominator)[is_real])


def accepted_arcs(reduced: Reduced, level: float) -> Arcs:
    """The arcs of [-π/2, π/2] on which Q is at most `level`, with no nuisance parameter."""
    inner = crossings(reduced, level)
    ends = np.unique(
        np.concatenate([[-np.pi / 2], inner[abs(inner) < np.pi / 2 - 1e-10], [np.pi / 2]])
    )
    inside = circle_values(reduced.as_batch(), (ends[None, 1:] + ends[None, :-1]) / 2)[0] <= level
    edges = np.flatnonzero(np.diff(np.concatenate([[False], inside, [False]])))
    return [(ends[a], ends[b]) for a, b in edges.reshape(-1, 2)]


def homoskedastic_arcs(reduced: Reduced, level: float) -> Arcs:
    """The same with nuisance parameters in all but the last two columns, when V is Σ ⊗ I.

    Then Q ≤ level is one quadratic inequality, which the nuisance leaves by a Schur complement.
    """
    form = reduced.total @ reduced.total.T - level * reduced.variance[:, :, 0, 0]
    if len(form) > 2 and np.linalg.eigvalsh(form[:-2, :-2])[0] <= 0:
        return [(-np.pi / 2, np.pi / 2)]
    (a, b), (_, c) = form[-2:, -2:] - form[-2:, :-2] @ np.linalg.solve(
        form[:-2, :-2], form[:-2, -2:]
    )
    if b * b <= a * c:
        return [] if a + c > 0 else [(-np.pi / 2, np.pi / 2)]
    q = -(b + np.copysign(np.sqrt(b * b - a * c), b))
    low, high = sorted(np.arctan([q / a, c / q]))
    return [(low, high)] if a >= 0 else [(-np.pi / 2, low), (high, np.pi / 2)]
