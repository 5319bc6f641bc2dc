"""Kleibergen's (2005) KLM, JKLM and CLR tests.

All three start from D, the moments' Jacobian less what the moments explain of it. KLM is the part
of Q that lies along D, and JKLM is the rest. CLR moves between Q and KLM as D's rank statistic
grows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, backend_of, diagonal, namespace, transpose
from jaxgmm.core.backend.arrays import RIDGE
from jaxgmm.core.backend.linalg import apply, inverse_root, orthonormalize, product
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.criteria.interface import Criterion
from jaxgmm.core.criteria.reduction import Reduction, Whitened
from jaxgmm.core.criteria.sphere import shift_minima
from jaxgmm.core.distributions import ChiSquared, clr_pvalue
from jaxgmm.core.errors import InputError
from jaxgmm.core.estimators.estimation import Estimation
from jaxgmm.core.inference.interface import AsAndersonRubin, RobustTest, TabulatedTest, Verdict
from jaxgmm.core.solvers.solution import Solution

_POINT_ENTRIES = 2e7  # that the points which are handled together may need
# A ridge makes an entry of the Jacobian that is not random count as precise. It rests on the
# column's variance, plus this share of its square in case all of it is fixed.
_RIDGE_FROM_MEAN = 1e-6

_RANK_SHARES = np.append(0, 0.7 ** np.arange(20))  # of an upper bound on r, that a set tries
_CLEAR_OF_CUTOFF = 0.2  # of the cutoff, by which all of those must miss it


class _Scores(NamedTuple):
    """A batch of tangents, split into the moments and a Jacobian that is independent of them."""

    tangent: Reduction
    root: Array  # (batch, d, d), which whitens the moments
    cross: Array  # (batch, p, d, d): each whitened derivative's covariance with them; one-sided
    jacobian: Array  # D, (batch, p, d)
    ar: Array
    klm: Array

    @classmethod
    def of(cls, tangent: Reduction) -> "_Scores":
        root = inverse_root(tangent.variance[:, 0, 0])
        moments = apply(root, tangent.total[:, 0])
        cross = _whitened(tangent.variance[:, 1:, 0], root[:, None])
        jacobian = product(tangent.total[:, 1:], transpose(root)) - apply(cross, moments[:, None])
        basis, _ = orthonormalize(jacobian)
        klm = (apply(basis, moments) ** 2).sum(-1)
        return cls(tangent, root, cross, jacobian, (moments**2).sum(-1), klm)

    def for_rank(self) -> Reduction:
        """Its Q at φ is (Dφ)' Var(Dφ | g)⁻¹ Dφ, whose minimum is the rank statistic r."""
        xp = namespace(self.jacobian)
        batch, p, d = self.jacobian.shape
        spread = _whitened(self.tangent.variance[:, 1:, 1:], self.root[:, None, None])
        conditional = spread - product(self.cross[:, :, None], transpose(self.cross)[:, None])
        size = diagonal(diagonal(spread).sum(-1)) + _RIDGE_FROM_MEAN * (self.jacobian**2).sum(-1)
        identity = xp.broadcast_to(xp.eye(p), (batch, p, p))
        ridge = identity * xp.where(size > 0, RIDGE * size, 1.0)[:, None]
        variance = conditional + ridge[..., None, None] * xp.eye(d)[None, None, None]
        metric = diagonal(conditional).sum(-1) + d * ridge
        return Reduction(self.jacobian, variance).combine(inverse_root(metric))


def _rank(even: Reduction) -> Array:
    """Only the value at the lowest direction is differentiated, by the envelope theorem."""
    backend = backend_of(even.total)
    xp = backend.xp
    batch, p, _ = even.total.shape
    identity = xp.broadcast_to(xp.eye(p), (batch, p, p))
    found = shift_minima(Whitened(backend.stop_gradient(even), identity), None).best()
    direction = xp.concatenate([found.params, xp.ones((batch, 1))], 1)
    rank = even.values(direction[:, None])[:, 0]
    return xp.where(rank < np.inf, rank, 0.0)  # r = 0 gives the AR test, which needs no r


def _whitened(matrices: Array, root: Array) -> Array:
    return product(root, product(matrices, transpose(root)))


def _from_scores(criterion: Criterion, at: Solution, compute: Callable[[_Scores], Array]) -> Array:
    """compute(the scores) at each point, in pieces that fit in memory. Points are the last axis."""
    entries = (20 * criterion.size**2 + 600) * criterion.moments**2
    step = max(int(_POINT_ENTRIES / entries), 1)
    pieces = (at.params[k : k + step] for k in range(0, len(at.params), step))
    parts = [compute(_Scores.of(criterion.tangent(piece))) for piece in pieces]
    return namespace(*parts).concatenate(parts, -1)


@dataclass(frozen=True)
class ScoreTest(RobustTest):
    critical = "subset"
    is_default = True
    has_derivative = True

    def __post_init__(self) -> None:
        if not self.references.is_exact:
            raise InputError(
                f"The {self.name} test has no known distribution under {self.references.name}. Use "
                "method='auto' or method='ar', or a covariance without that, such as HAC()."
            )

    @property
    def df(self) -> int:
        return len(self.tested)

    def simplified(self, long_run: LongRun | None = None) -> RobustTest:
        """With as many moments as parameters, D spans them all, and the statistic is Q.

        It is then taken as Q, since a projection would drop to zero wherever D is singular.
        """
        return self if self.excess else AsAndersonRubin.standing_for(self)


class KLM(ScoreTest, TabulatedTest):
    """The part of the AR statistic that lies along D."""

    method = "klm"
    name = "KLM"

    def statistic(self, estimation: Estimation, at: Solution) -> Array:
        return _from_scores(estimation.criterion, at, lambda scores: scores.klm)

    def spurious_above(self, level: float) -> float | None:
        return ChiSquared(self.df + self.excess).critical_value(level)


class JKLM(ScoreTest, TabulatedTest):
    """The rest of it."""

    method = "jklm"
    name = "JKLM"
    caveat = (
        "JKLM tests the overidentifying restrictions at each value. It says little about the "
        "parameter."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.excess:
            raise InputError("JKLM needs more moments than parameters. Use method='ar'.")

    @property
    def df(self) -> int:
        return self.excess

    def statistic(self, estimation: Estimation, at: Solution) -> Array:
        rest = _from_scores(estimation.criterion, at, lambda scores: scores.ar - scores.klm)
        return namespace(rest).maximum(rest, 0.0)


class CLR(ScoreTest):
    """Between AR and KLM, by the rank statistic r, on which its p-value is conditional."""

    method = "clr"
    name = "CLR"

    def __call__(self, estimation: Estimation, at: Solution) -> Verdict:
        def verdicts(scores: _Scores) -> Array:
            found = self._verdict(scores.ar, scores.klm, _rank(scores.for_rank()))
            return namespace(scores.ar).stack(found)

        return Verdict(*_from_scores(estimation.criterion, at, verdicts))

    def statistic(self, estimation: Estimation, at: Solution) -> Array:
        return self(estimation, at).statistic

    def excess_of_curve(self, estimation: Estimation, at: Solution, level: float) -> Array:
        """The search for r is spared where every r up to a first guess gives the same verdict."""
        cutoff = self.cutoff(level)

        def excess_at(ar: Array, klm: Array, rank: Array) -> Array:
            return ChiSquared(self.df).statistic_at(self._verdict(ar, klm, rank).pvalue) - cutoff

        def excess(scores: _Scores) -> Array:
            even = scores.for_rank()
            rank = np.nan_to_num(even.values(even.pooled_directions()), nan=np.inf).min(1)
            tried = excess_at(scores.ar[:, None], scores.klm[:, None], np.outer(rank, _RANK_SHARES))
            margin = _CLEAR_OF_CUTOFF * cutoff
            is_clear = (tried > margin).all(1) | (tried < -margin).all(1)
            if len(unclear := np.flatnonzero(~is_clear)):
                rank[unclear] = _rank(even.take(unclear))
            return excess_at(scores.ar, scores.klm, rank)

        return _from_scores(estimation.criterion, at, excess)

    def _verdict(self, ar: Array, klm: Array, rank: Array) -> Verdict:
        xp = namespace(klm)
        gap = ar - rank
        radical = xp.sqrt(gap**2 + 4 * rank * klm)
        # The second form is the same number, without the cancellation when r is large.
        without_cancelling = 2 * rank * klm / (radical + abs(gap))
        statistic = xp.where(gap >= 0, (gap + radical) / 2, without_cancelling)
        return Verdict(statistic, clr_pvalue(statistic, rank, self.df, self.excess))

    def describe_cutoff(self, level: float) -> str:
        return "conditional on the rank statistic"
