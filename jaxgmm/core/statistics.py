"""Kleibergen's (2005) KLM, JKLM and CLR statistics, and their place beside the AR test."""

from typing import NamedTuple

import jax
import numpy as np

from jaxgmm.core.backend import Array, diagonal, namespace, transpose
from jaxgmm.core.backend.linalg import apply, inverse_root, orthonormalize, product
from jaxgmm.core.checks import choice
from jaxgmm.core.distributions import clr_pvalue, pvalue
from jaxgmm.core.errors import InputError
from jaxgmm.core.reduced import Reduced
from jaxgmm.core.search import best
from jaxgmm.core.sphere import local_minima

NAMES = {"ar": "Anderson-Rubin", "klm": "KLM", "jklm": "JKLM", "clr": "CLR"}


class Procedure(NamedTuple):
    """A test with its degrees of freedom."""

    method: str
    df: int
    excess: int  # d - p
    terms: int | None


def procedure(
    method: str, critical: str, moments: int, params: int, tested: int, terms: int | None
) -> Procedure:
    choice("method", method, NAMES)
    choice("critical", critical, ("subset", "projection"))
    excess = moments - params
    if method == "ar":
        return Procedure(
            method, excess + tested if critical == "subset" else moments, excess, terms
        )
    if terms is not None:
        raise InputError(
            f"The {NAMES[method]} test has no known distribution under EWC. Use method='ar', or "
            "HAC."
        )
    if critical == "projection" and tested < params:
        raise InputError("critical='projection' exists for method='ar' only.")
    if method == "jklm" and excess == 0:
        raise InputError("JKLM needs more moments than parameters. Use method='ar'.")
    return Procedure(method, excess if method == "jklm" else tested, excess, terms)


def score_statistic(test: Procedure, local: Reduced) -> tuple[Array, Array]:
    """The statistic and p-value from a batch of reductions of (g, its p derivatives)."""
    xp = namespace(local.total)
    root = inverse_root(local.variance[:, 0, 0])
    moments = apply(root, local.total[:, 0])
    # The covariance of each whitened derivative with the whitened moments: one-sided.
    cross = product(root[:, None], product(local.variance[:, 1:, 0], transpose(root)[:, None]))
    jacobian = product(local.total[:, 1:], transpose(root)) - apply(cross, moments[:, None])
    ar = (moments**2).sum(-1)
    klm = (apply(orthonormalize(jacobian)[0], moments) ** 2).sum(-1)
    jklm = xp.maximum(ar - klm, 0.0)
    if test.method != "clr" or test.excess == 0:
        statistic = jklm if test.method == "jklm" else klm
        return statistic, pvalue(statistic, test.df)

    root = root[:, None, None]
    spread = product(root, product(local.variance[:, 1:, 1:], transpose(root)))
    rank = _rank_statistic(jacobian, spread, product(cross[:, :, None], transpose(cross)[:, None]))
    gap = ar - rank
    radical = xp.sqrt(gap**2 + 4 * rank * klm)
    # The second form is the same number, without the cancellation when r is large.
    statistic = xp.where(gap >= 0, (gap + radical) / 2, 2 * rank * klm / (radical + abs(gap)))
    return statistic, clr_pvalue(statistic, rank, test.df, test.excess)


def _rank_statistic(jacobian: Array, spread: Array, explained: Array) -> Array:
    """min over φ of (Dφ)' Var(Dφ | g)⁻¹ Dφ: the affine criterion, with D in place of G."""
    xp, (batch, p, d) = namespace(jacobian), jacobian.shape
    identity = xp.eye(p)[None]
    metric = diagonal(spread - explained).sum(-1)
    size = diagonal(diagonal(spread).sum(-1)) + 1e-6 * (jacobian**2).sum(-1)
    # The ridge makes an entry of the Jacobian that is not random count as precise.
    ridge = identity * xp.where(size > 0, 1e-10 * size, 1.0)[:, None]
    variance = spread - explained + ridge[..., None, None] * xp.eye(d)[None, None, None]
    even = Reduced(jacobian, variance).combine(inverse_root(metric + d * ridge))
    # Only the value at the lowest direction is differentiated, by the envelope theorem.
    fixed = even if xp is np else jax.lax.stop_gradient(even)
    found = best(local_minima(fixed, xp.broadcast_to(identity, (batch, p, p))))
    rank = even.values(xp.concatenate([found.params, xp.ones((batch, 1))], 1)[:, None])[:, 0]
    return xp.where(rank < np.inf, rank, 0.0)  # r = 0 gives the AR test, which needs no r
